"""Each of the controller's and the estimator's rules, on a problem that goes wrong without it."""

from contextlib import nullcontext

import numpy as np
import pytest

import tdbcur_wrap as tw
from problems import course_codes, course_solvers, rare
from problems.ensembles import ensemble
from tdbcur_adapters import Sparse, Traced
from tdbcur_wrap import loop
from tdbcur_wrap.controllers import cost, steering, tolerance
from tdbcur_wrap.estimators import rotation, suspects, validation
from tdbcur_wrap.stepping import runs
from tests.controllers.test_tolerance import chaos
from tests.support.solvers import relative, ring, run


def test_very_large_states_keep_only_the_first_and_the_latest_restore_points(monkeypatch):
    decide, counts = tolerance.Tolerance.decide, []
    monkeypatch.setattr(
        tolerance.Tolerance, "decide", lambda *given: counts.append(len(given[1].points)) or decide(*given)
    )
    options = {"tol": 1e-3, "method": tw.Windowed(window=2)}
    usual, most, counts[:] = run(ring(), **options), max(counts), []
    monkeypatch.setattr(cost, "RESTORE_BYTES", 1)
    assert relative(run(ring(), **options).final, usual.final.to_dense()) < 1e-3 and max(counts) == 2 < most


def nobody(*_):
    return []


@pytest.mark.filterwarnings("ignore:.*Running every sample")
@pytest.mark.parametrize(
    ("kind", "seed", "tol", "removed"),
    [
        ("last", 0, 1e-2, (suspects, "missed_by_the_columns", nobody)),
        ("slight", 1, 1e-4, (suspects, "worst_fitted", nobody)),
        ("faint", 0, 1e-5, (suspects, "leaning_on_one_column", nobody)),
        ("varied", 3, 1e-2, (suspects, "solitary", nobody)),
        ("varied", 1, 1e-2, (validation, "ALONE", 2)),
        ("corner", 3, 1e-2, (rotation, "edge", nobody)),
    ],
    ids=lambda value: value[1] if isinstance(value, tuple) else None,
)
def test_a_rare_effect_is_found_and_is_lost_without_its_rule(kind, seed, tol, removed, monkeypatch):
    problem = rare.make(kind, seed)
    exact = run(problem, tw.solve_full).final.to_dense()

    def met():
        solution = run(problem, tol=tol, seed=seed)
        return solution.stats.method == "windowed" and relative(solution.final, exact) < tol

    assert met()
    monkeypatch.setattr(*removed)
    assert not met()


def outcome(problem, **options):
    options = {"tol": 1e-3} | dict(problem.options) | options
    solution, full = run(problem, **options), run(problem, tw.solve_full, t_eval=options.get("t_eval"))
    assert solution.stats.method == "windowed"
    return solution.stats, max(relative(solution.at(t), full.at(t).to_dense()) for t in full.t) / options["tol"]


@pytest.mark.parametrize("seed", [4, 9, 10])
def test_a_random_field_is_steered_to_about_half_of_tol(seed):
    assert 0.15 < outcome(ensemble(seed)[1])[1] < 0.9


def test_oversampling_rises_for_a_wave_and_not_for_heat(monkeypatch):
    advance, seen = loop.Loop._advanced, []
    monkeypatch.setattr(loop.Loop, "_advanced", lambda *given: seen.append(given[-1].oversampling) or advance(*given))
    run(ring(), tol=1e-4)
    heat, seen[:] = max(seen), []
    run(course_codes.problem(course_codes.lattice_boltzmann, 16, 200, 200), tol=1e-3)
    assert heat < 8 and max(seen) > 15


@pytest.mark.parametrize(
    ("seed", "removed"),
    [
        pytest.param(24, (tolerance.Tolerance, "_amplified", lambda *_: 0), id="a growing error goes back once"),
        pytest.param(28, (steering, "DEEPER", np.inf), id="the rank does not jump"),
    ],
)
def test_a_rule_saves_work(seed, removed, monkeypatch):
    problem = ensemble(seed)[1]
    saved = run(problem, **problem.options).stats.work_saved
    monkeypatch.setattr(*removed)
    assert saved > 1.05 * run(problem, **problem.options).stats.work_saved


def test_errors_that_die_away_raise_the_target(monkeypatch):
    """The state follows a cusp that fades, so it soon forgets its errors. The rule is one of interpolated rows."""

    def rhs(t, u, ops, p):
        return 10 * (1 + np.exp(-3 * t) * abs(ops.x - p["c"]) - u)

    solver, samples = Sparse(rhs, fields={"x": np.linspace(0, 1, 300)}), {"c": np.random.default_rng(0).random(600)}
    problem = tw.Problem(solver, (0, 1), np.ones(300), samples, 0.0025)
    options = {"tol": 3e-3, "relative_to": "state", "scheme": "euler", "t_eval": np.linspace(0, 1, 17)}
    monkeypatch.setattr("tdbcur_wrap.pipeline.windows.choices", lambda setup, asked, _: [setup.model.methods[asked]])
    saved = run(problem, **options).stats.work_saved
    monkeypatch.setattr(steering, "HEAD_START", 0)
    assert saved > 1.05 * run(problem, **options).stats.work_saved


def test_a_pinned_sample_takes_its_true_values(monkeypatch):
    """One sample is just unstable, so it magnifies whatever is cut from it."""

    def rhs(t, u, ops, p):
        return p["nu"] * ops.D(u) - p["rate"] * u * u

    samples = rare.make("tail", 0).samples
    samples["nu"][7] = 1.06 * 2 / (4 * rare.N**2 * 0.005)
    y0 = rare.bump(rare.X, 0.3, 0.05) + 1e-12 * (-1) ** np.arange(rare.N)
    problem = tw.Problem(Sparse(rhs, {"D": rare.D}), (0, 1), y0, samples, 0.005)
    ours = run(problem, tol=1e-3, scheme="euler")
    assert relative(ours.final, run(problem, tw.solve_full, scheme="euler").final.to_dense()) < 1e-3
    monkeypatch.setattr(loop, "corrected", lambda state, *_: state)
    assert ours.stats.work_saved > run(problem, tol=1e-3, scheme="euler").stats.work_saved


def many_modes(count, n, s):
    rng = np.random.default_rng(0)
    y0 = tw.LowRank(np.linalg.qr(rng.normal(size=(n, count)))[0], np.ones(count), rng.normal(size=(s, count)))
    solver = Sparse(lambda t, u, ops, p: -ops.rate * u, fields={"rate": rng.random(n)})
    return tw.Problem(solver, (0, 0.1), y0, {"id": np.arange(s)}, 0.05)


def test_a_high_rank_is_kept_while_it_is_cheaper():
    stats, error = outcome(many_modes(170, 1000, 1000))
    assert error < 1 and stats.max_rank > 170 and stats.work_saved > 1.5


def test_the_algebra_stops_a_run_only_where_much_is_at_stake(monkeypatch):
    problem = many_modes(250, 1000, 1000)
    assert run(problem, method=tw.Windowed(window=1)).stats.method == "windowed"
    monkeypatch.setattr(cost, "AT_STAKE", 0)
    with pytest.warns(tw.TdbCurWarning, match="no low rank"):
        run(problem, method=tw.Windowed(window=1))


@pytest.mark.filterwarnings("ignore:The ensemble has no low rank")
def test_giving_up_costs_little_and_keeps_the_samples_already_run(monkeypatch):
    stats = run(chaos()).stats
    assert stats.method == "full" and stats.work_saved > 0.8
    monkeypatch.setattr(runs.Runs, "onward", runs.Runs.march)
    assert stats.column_entries < run(chaos()).stats.column_entries


@pytest.mark.long
@pytest.mark.parametrize("many", [8, 0])
def test_with_few_inputs_a_hard_start_does_not_send_the_run_to_projected_rows(many, monkeypatch):
    """They cost ten times as much on this problem. With no least number of inputs, they are tried."""

    class Tried(Exception):
        pass

    def tried(*_):
        raise Tried

    monkeypatch.setattr("tdbcur_wrap.controllers.cost.MANY_INPUTS", many)
    monkeypatch.setattr("tdbcur_wrap.methods.projected.method.ProjectedSteps.advance", tried)
    step, y0, samples, dt, steps = course_solvers.lattice_boltzmann(1000)
    with nullcontext() if many else pytest.raises(Tried):
        solution = tw.solve(Traced(step=step), (0, dt * steps), y0, samples, dt=dt, tol=1e-3)
        assert solution.stats.column_entries < 0.1 * solution.stats.full_entries
