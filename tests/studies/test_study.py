"""A study's later calls, against the full model and against the work of its first."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tdbcur_wrap as tw
from problems import explicit_cases, implicit_cases
from tdbcur_adapters import Sealed, Traced
from tdbcur_wrap.pipeline import windows
from tests.studies.test_observe import worst
from tests.support import STORED
from tests.support.kinds import CASES
from tests.support.solvers import draws, relative, ring, run
from tests.support.stored_study import STUDIES, Y0, X, normal, step, whole


def work(solution):
    return solution.stats.fine_runs or solution.stats.column_entries


def study_of(problem, **options):
    return tw.Study(problem.solver, problem.t_span, problem.y0, dt=problem.dt, **options)


def test_a_steady_study_reuses_its_columns_and_follows_samples_that_move():
    flow, y0, *_ = implicit_cases.aquifer(1, 14, 8)
    solver, wells = Traced(steady=lambda params: flow(0, 1e3, y0(params), params)), [30, 100, 190]
    study, rng = tw.Study(solver, tol=1e-2, relative_to="spread", observe=wells), np.random.default_rng(0)
    solutions = []
    for mean, std in (0, 1), (0, 1), (1.5, 0.05), (-4, 1):
        samples = {"xi": rng.normal(mean, std, (400, 8))}
        solutions.append(sol := study.solve(samples))
        exact = np.array([flow(0, 1e3, np.zeros(196), {"xi": xi}) for xi in samples["xi"][:60]]).T
        assert sol.stats.method == "windowed" and sol.t.tolist() == [1]
        assert worst(sol.observations[-1:, :, :60], exact[None, wells], spread=True) < 1e-2
        assert np.linalg.norm(sol.final.to_dense()[:, :60] - exact) < 1e-2 * np.linalg.norm(
            exact.T - exact.mean(axis=1)
        )
    assert work(solutions[1]) < work(solutions[0]) / 2


@pytest.mark.parametrize("kind", ["rhs", "scheme", "residual", "solving step", "solving rhs", "coupled", "sealed"])
def test_every_kind_of_solver_meets_tol_in_a_later_call_and_after_loading(kind, tmp_path):
    problem, options, _ = CASES[kind]
    study = study_of(problem, tol=1e-3, **options)
    first = study.solve(problem.samples)
    study.save(tmp_path / "study.nc")
    moved = draws(150, 1) | {"rate": np.linspace(1.5, 2.5, 150)}
    exact = tw.solve_full(problem.solver, problem.t_span, problem.y0, moved, dt=problem.dt, **options).final.to_dense()
    for each in study, tw.Study.load(tmp_path / "study.nc", problem.solver, problem.y0):
        later = each.solve(moved)
        assert relative(later.final, exact) < 1e-3 and later.stats.method == first.stats.method


def test_explicit_windows_reuse_their_modes(monkeypatch, tmp_path):
    monkeypatch.setattr(windows, "choices", lambda *_: ["projected steps"])
    heat, y0, _, dt, _ = explicit_cases.slab(1, 20, 12)
    problem, first, later = (Traced(step=heat), (0, 40 * dt), y0), *(implicit_cases.normal(i, 400, 12) for i in (0, 1))
    study = tw.Study(*problem, dt=dt, tol=1e-3)
    cold = study.solve(first)
    study.save(tmp_path / "study.nc")
    sol = tw.Study.load(tmp_path / "study.nc", problem[0], y0).solve(later)
    exact = tw.solve_full(*problem, {"xi": later["xi"][:30]}, dt=dt).final.to_dense()
    assert relative(sol.final.to_dense()[:, :30], exact) < 1e-3 and work(sol) < 0.8 * work(cold)


@pytest.mark.long
def test_a_regression_reuses_its_runs_even_for_the_same_samples():
    def run(params, times):
        return np.tanh(times[:, None] * X + np.sin(0.5 * params["xi"]).sum() * X + 0.2 * params["xi"][0])

    study, rng = tw.Study(Sealed(run), (0, 1), tol=1e-2, observe=[100]), np.random.default_rng(0)
    first, second, far = ({"xi": rng.normal(mean, 1, (400, 3))} for mean in (0, 0, 6))
    solutions = [study.solve(each) for each in (first, second, second, far)]
    for sol in solutions:
        exact = np.array([run({"xi": xi}, sol.t) for xi in sol.samples["xi"]]).transpose(1, 2, 0)
        assert relative(sol.final, exact[-1]) < 1e-2 and worst(sol.observations, exact[:, [100]]) < 1e-2
    cold = tw.solve(Sealed(run), (0, 1), None, second, tol=1e-2, observe=[100], seed=1)
    assert work(solutions[1]) < 0.8 * work(cold) and work(solutions[2]) < work(cold) / 4
    assert solutions[1].emulator().error < 0.1


@pytest.mark.parametrize("name", STUDIES)
def test_the_stored_studies_of_format_1_open_and_save_work(name):
    solver, y0, options = STUDIES[name]
    sol = tw.Study.load(STORED / name, solver, y0).solve(normal(1))
    exact = tw.solve_full(solver, (0, 1), y0, normal(1), dt=options.get("dt"), observe=options["observe"])
    assert relative(sol.final, exact.final.to_dense()) < 1e-3 and worst(sol.observations, exact.observations) < 1e-3
    assert work(sol) < 0.8 * work(tw.solve(solver, (0, 1), y0, normal(1), **options))


def test_bad_input_leaves_a_study_usable(tmp_path):
    def changing(t, dt, u, params):
        return step(t, dt, u * gain[0], params)

    gain = [1.0]
    study = tw.Study(solver := Traced(step=changing), (0, 1), Y0, dt=0.5, tol=1e-3)
    first = study.solve(normal(0))
    study.save(path := tmp_path / "study.nc")
    for samples in {"k": np.ones(50)}, {"xi": np.ones((50, 3))}, normal(1) | {"k": np.ones(300)}:
        with pytest.raises(tw.InputError, match=r"but the study's are 'xi' of shape \(2,\)"):
            study.solve(samples)
    with pytest.raises(tw.InputError, match="solver or y0 has changed"):
        tw.Study.load(path, solver, 1.001 * Y0)
    gain[0] = 1.001
    for call in lambda: tw.Study.load(path, solver, Y0), lambda: study.solve(normal(1)):
        with pytest.raises(tw.InputError, match="solver or y0 has changed.*differs from the saved one"):
            call()
    gain[0] = 1.0
    assert work(study.solve(normal(1))) < work(first)
    assert study.solve(normal(2, 3)).final.to_dense().shape == (150, 3)
    with pytest.raises(tw.InputError, match="keeps its own observe"):
        tw.Study.load(path, solver, Y0, observe=[1])
    with pytest.raises(tw.InputError, match="not a tdbcur-wrap study.*Study.save"):
        tw.Study.load(STORED / "result-1.nc", solver, Y0)
    with pytest.raises(tw.InputError, match="outside the grid"):
        tw.Study(solver, (0, 1), Y0, dt=0.5, observe=[150])


def test_a_change_is_seen_beside_cells_with_no_data():
    def marked(gain):
        return Sealed(lambda params, times: np.where(X[::10] > 0.9, [[1e30], [np.nan]], gain[0] * whole(params, times)))

    study = tw.Study(marked(gain := [1.0]), (0, 1))
    study.solve(normal(0, 5))
    gain[0] = 1.01
    with pytest.raises(tw.InputError, match="has changed"):
        study.solve(normal(1, 5))


def test_options_and_odd_parameters_come_back(tmp_path):
    def limit(t, u, params):
        return 0.01

    problem, path = ring(t_span=(0, 0.1), dt=limit), tmp_path / "study.nc"
    samples = draws(60) | {"name": np.array(["a", "é"] * 30), "on": np.arange(60) > 9}
    options = {"method": tw.Classic(thresholds=(1e-7, 1e-5)), "scheme": ([[0]], [1]), "t_eval": np.array([0.05, 0.1])}
    study = study_of(problem, **options, missing=np.nan, observe={None: range(3)})
    study.solve(samples)
    study.save(path)
    with pytest.raises(tw.InputError, match="Pass it again as dt="):
        tw.Study.load(path, problem.solver, problem.y0)
    loaded, own = tw.Study.load(path, problem.solver, problem.y0, dt=limit).solve(samples), study.solve(samples)
    assert loaded.settings == own.settings
    assert_array_equal(loaded.observations, own.observations)


def test_joined_solutions_hold_every_sample_as_it_was(tmp_path):
    def failing(params, times):
        assert params["xi"][0] < 9
        return {"large": 1e9 * whole(params, times), "small": 1e-9 * whole(params, times) ** 2}

    study = tw.Study(Sealed(failing), (0, 1), tol=1e-3, observe={"small": [3]}, on_failure="skip")
    parts = [study.solve(normal(0, 200), weights=np.full(200, 2.0))]
    with pytest.warns(tw.TdbCurWarning, match="skipped"):
        parts.append(study.solve({"xi": [[0.0, 1.0], [10, 0], [1, 1]]}, weights=np.ones(3)))
    tw.join(iter(parts)).save(tmp_path / "joined.nc")
    joined, dense = tw.load(tmp_path / "joined.nc"), np.hstack([each.final.to_dense() for each in parts])
    assert joined.failed.tolist() == [201] and joined.stats.fine_runs == sum(map(work, parts))
    assert_allclose(joined.final.to_dense(), dense, rtol=1e-9)
    assert_array_equal(joined.observations, np.concatenate([each.observations for each in parts], axis=2))
    mean = np.average(np.delete(dense, 201, axis=1), axis=1, weights=np.delete(joined.weights, 201))
    assert_allclose(joined.final.mean()["small"], mean[15:], rtol=1e-9)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"t_eval": [0.01]}, "kept times"),
        ({"observe": [1]}, "observations"),
        ({"weights": np.ones(200)}, "weights"),
        ({"samples": draws() | {"k": np.ones(200)}}, "parameters 'k'"),
    ],
)
def test_solutions_of_other_problems_are_not_joined(other, message):
    options = dict(other)
    problem = ring(t_span=(0, 0.01), samples=options.pop("samples", draws()))
    with pytest.raises(tw.InputError, match=message):
        tw.join([run(ring(t_span=(0, 0.01)), tw.solve_full), run(problem, tw.solve_full, **options)])
