"""Projected rows and long steps for explicit solvers, against plain loops and closed forms."""

import numpy as np
import pytest

import tdbcur_wrap as tw
from problems import random_fields
from problems.outcomes import measure
from tdbcur_adapters import Patches, Traced
from tdbcur_adapters.graph.dense import Dense
from tdbcur_wrap.checkpoints import file as checkpoint
from tdbcur_wrap.estimators import trial
from tdbcur_wrap.methods.projected import method
from tdbcur_wrap.methods.projected.explicit import long_steps
from tdbcur_wrap.methods.projected.explicit.families import families
from tdbcur_wrap.pipeline import recipes, windows
from tests.checkpoints.test_checkpoint import assert_same
from tests.support.kinds import kernel
from tests.support.solvers import Y0, Rhs, Step, X, relative, ring, run, slope, with_hooks

TOL = 1e-3


@pytest.fixture(autouse=True)
def drafts(monkeypatch):
    """Small problems take projected rows too. The result lists the drafts that were made."""
    made, advance = [], method.ProjectedSteps.advance
    monkeypatch.setattr(windows, "choices", lambda *_: ["projected steps"])
    monkeypatch.setattr(method.ProjectedSteps, "advance", lambda *given: made.append(advance(*given)) or made[-1])
    return made


def solved(problem, solver=None, **options):
    step, y0, samples, dt, steps = problem
    return tw.solve(solver or Traced(step=step), (0, dt * steps), y0, samples, dt=dt, **{"tol": TOL} | options)


def error(problem, solution, count=24):
    """Of the worst field, on the last samples."""
    pairs = [(solution.final.sample(-1 - j), random_fields.plain_run(problem, -1 - j)) for j in range(count)]
    pairs = [pair if isinstance(pair[0], dict) else ({0: pair[0]}, {0: pair[1]}) for pair in pairs]
    norm = np.linalg.norm
    return max(norm([a[k] - b[k] for a, b in pairs]) / norm([b[k] for _, b in pairs]) for k in pairs[0][0])


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("staggered_wave", {"n": 600, "steps": 300}),
        ("driven_string", {"n": 300, "steps": 250}),
        ("wave_in_random_medium", {"n": 30, "steps": 60}),
        ("carried_tendencies", {"ny": 16, "nx": 24, "steps": 40}),
        ("slab", {"n": 20, "steps": 200}),
        ("spectral", {"n": 256, "steps": 40}),
        ("shock", {"n": 256, "steps": 100}),
        ("moving_margin", {"n": 24, "steps": 100}),
    ],
)
def test_waves_and_random_fields_meet_tol_with_few_columns(name, size, drafts):
    solution = solved(problem := getattr(random_fields, name)(600, **size))
    assert drafts and solution.stats.method == "windowed" and error(problem, solution) < TOL
    assert len(solution._course.columns[-1]) < 150


def test_global_terms_are_not_fitted_to_the_round_off_of_a_basis_in_single_precision(monkeypatch):
    shares, picks = [], Dense.picks_from_examples
    monkeypatch.setattr(Dense, "picks_from_examples", lambda *given: shares.append(given[2]) or picks(*given))
    solved(random_fields.spectral(600, n=256, steps=40))
    assert min(each for each in shares if each < 1) > np.finfo(np.float32).eps


def test_long_steps_spare_most_of_the_rows_calls_on_a_wave(monkeypatch):
    problem = random_fields.staggered_wave(2000, n=1500, steps=600)
    entries = solved(problem).stats.row_entries
    monkeypatch.setattr(long_steps, "SHORTEST", 10**6)
    assert solved(problem).stats.row_entries > 2 * entries


SOURCES = {
    "brief": lambda i: 0.2 * (i == 177),
    "periodic": lambda i: 0.02 * (i % 50 == 7),
    "switched": lambda i: 1e-3 * (i >= 311),
    "by parity": lambda i: 1e-3 * (i % 2),
}


@pytest.mark.parametrize("source", SOURCES)
def test_long_steps_pass_over_no_source(source, drafts):
    problem = random_fields.heated_ring(300, SOURCES[source], n=400, steps=500)
    assert error(problem, solved(problem), 8) < TOL
    assert source == "by parity" or max(max(vars(each).get("schedule", [1])) for each in drafts) > 10


@pytest.mark.parametrize("N", [5, 9, 31, 101])
def test_a_long_step_is_exact_to_fourth_order(N):
    """For z ← (1 + h) z, and for an increment that is a cubic in the step's number."""
    errors = [
        abs(long_steps.long_step(lambda _, z, h=h: h * z, 0, N, np.ones(1))[0] - (1 + h) ** N)
        for h in (0.1 / N, 0.05 / N)
    ]
    assert 25 < errors[0] / errors[1] < 40
    total = long_steps.long_step(lambda i, z: np.full(1, float(i**3)), 2, N, np.zeros(1))
    assert total[0] == pytest.approx(sum(i**3 for i in range(2, 2 + N)))


def test_time_levels_and_tendencies_are_found_and_other_fields_are_left_apart():
    rng, fields = np.random.default_rng(0), [slice(50 * i, 50 * i + 50) for i in range(5)]
    u, old, h, tendency, other = before = rng.standard_normal((5, 50, 8))
    new = np.roll(h, 1, axis=0) * h
    after = (
        2 * u - old + 0.1 * np.roll(u, 1, axis=0),
        u,
        h + 1.5 * new - 0.5 * tendency,
        new,
        np.roll(other * h, 1, axis=0),
    )
    assert [sorted(each) for each in families(fields, np.vstack(before), np.vstack(after))] == [[0, 1], [2, 3], [4]]


SOLVERS = {
    "step hooks": (Step, {}),
    "rhs hooks": (Rhs, {"scheme": "heun"}),
    "traced rhs": (lambda: Traced(rhs=slope), {"t_eval": [0, 0.07, 0.1, 0.5, 1]}),
    "kernel": (lambda: Patches(kernel, 1), {}),
    "weights": (Step, {"weights": np.arange(1.0, 201)}),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_every_way_to_give_a_solver_meets_tol_at_every_kept_time(name, drafts):
    make, options = SOLVERS[name]
    solution, full = run(ring(solver=make()), tol=1e-5, **options), run(ring(solver=make()), tw.solve_full, **options)
    assert drafts and solution.stats.method == "windowed"
    assert max(relative(solution.at(t), full.at(t).to_dense()) for t in full.t) < 1e-5


@pytest.mark.parametrize("dtype", ["complex128", "float32", "complex64"])
def test_complex_and_single_states_keep_their_type(dtype):
    turn = 1j if "complex" in dtype else 0
    solver = Traced(
        step=lambda t, dt, u, p: (u + dt * ((turn - 1) * p["rate"] * X * u + np.roll(u, 1) - u)).astype(dtype)
    )
    problem = ring(solver=solver, y0=Y0.astype(dtype))
    solution = run(problem, tol=TOL)
    assert (
        solution.final.U.dtype == dtype and relative(solution.final, run(problem, tw.solve_full).final.to_dense()) < TOL
    )


def test_cells_with_no_data_and_a_datum_are_handled():
    live = X > 0.1
    solver = Traced(step=lambda t, dt, u, p: np.where(live, u + dt * np.sin(9 * p["rate"] * X + 1e3 * p["nu"] * t), u))
    problem = ring(solver=solver, y0=np.where(live, 500.0, 1e30))
    got, exact = run(problem, tol=TOL, missing=1e30).final.std(), run(problem, tw.solve_full).final.std()
    assert np.isnan(got[~live]).all() and np.linalg.norm(got[live] - exact[live]) < 0.05 * np.linalg.norm(exact)


def test_a_solver_with_step_columns_alone_gains_by_long_steps():
    step, y0, samples, dt, steps = problem = random_fields.heated_ring(1500, SOURCES["switched"], n=200, steps=600)
    modes = 0.15 * random_fields.expansion(200, 0.2, 8)

    def step_columns(t, state, params):
        bend = np.roll(state, 1, 0) - 2 * state + np.roll(state, -1, 0)
        return state + 0.2 * np.exp(modes @ params["xi"].T) * bend + step(t, dt, 0 * y0, {"xi": np.zeros(8)})[:, None]

    solver = with_hooks(object, step_columns=step_columns)
    solution = solved(problem, solver)
    assert solution.stats.method == "windowed" and error(problem, solution, 8) < TOL
    assert solution.stats.column_entries < solution.stats.full_entries / 2 and not solution.stats.row_entries
    tw.check(solver, (0, dt * steps), y0, samples, dt=dt)
    for options in {"tol": None, "rank": 4}, {"method": "classic"}:
        with pytest.raises(tw.InputError, match="lacks the hooks step_rows and adjacency"):
            solved(problem, solver, **options)


def test_a_rare_switch_is_found_and_is_lost_without_the_search(monkeypatch):
    rng, x = np.random.default_rng(3), np.linspace(0, 1, 200)
    modes, xi = 0.1 * np.cos(np.outer(x, np.arange(6.0)) + rng.random(6)), rng.standard_normal((3000, 6))
    level, cell = np.sort(0.9 * (1 + xi @ modes[77]))[-8:-6].mean(), np.arange(200) == 77
    problem = (
        lambda t, dt, u, p: u + dt * (1 + modes @ p["xi"] + 9 * (u > level) * cell),
        np.zeros(200),
        {"xi": xi},
        0.01,
        100,
    )
    exact = tw.solve_full(
        Traced(step=problem[0]), (0, 1), problem[1], {"xi": xi[np.argsort(xi @ modes[77])[-60:]]}, dt=0.01
    )

    def highest(seed):
        return np.sort(solved(problem, seed=seed).final.to_dense()[77])[-60:]

    expected = np.sort(exact.final.to_dense()[77])
    assert all(np.allclose(highest(seed), expected, atol=0.1) for seed in range(2))
    monkeypatch.setattr(trial, "_rare_samples", lambda *_: ([], True, False))
    assert not all(np.allclose(highest(seed), expected, atol=0.1) for seed in range(4))


def test_a_stiff_sample_that_long_steps_would_blow_up_is_right():
    rates = np.append(np.linspace(1, 2, 999), 150.0)
    solver = Traced(step=lambda t, dt, u, p: u + dt * (np.sin(3 * X) - p["k"] * (1 + X) * u))
    got = tw.solve(solver, (0, 1), Y0, {"k": rates}, dt=1e-3, tol=TOL).final.to_dense()
    decay = np.outer(1 + X, rates)
    steady = np.sin(3 * X)[:, None] / decay
    assert relative(got, steady + (Y0[:, None] - steady) * (1 - 1e-3 * decay) ** 1000) < TOL


def test_no_low_rank_shows_in_the_columns_before_any_row_is_run():
    samples = {"xi": np.random.default_rng(0).standard_normal((300, 400))}
    with pytest.warns(tw.TdbCurWarning, match="has no low rank"):
        stats = tw.solve(
            Traced(step=lambda t, dt, u, p: u + p["xi"]), (0, 40), np.ones(400), samples, dt=1, tol=TOL
        ).stats
    assert stats.row_entries < stats.full_entries / 1000 and stats.column_entries < 1.1 * stats.full_entries


def test_a_run_carries_on_from_its_checkpoint_to_the_same_result(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    stop, times = [np.inf], []

    def rhs_rows(t, state, params, rows, support):
        if t > stop[0]:
            raise KeyboardInterrupt
        times.append(t)
        return Rhs().rhs_rows(t, state, params, rows, support)

    problem = ring(solver=with_hooks(rhs_rows=rhs_rows))
    expected, stop[0] = run(problem, tol=1e-5), 0.8
    with pytest.raises(KeyboardInterrupt):
        run(problem, tol=1e-5, checkpoint=tmp_path / "run.nc")
    stop[0], times[:] = np.inf, []
    solution = run(problem, tol=1e-5, checkpoint=tmp_path / "run.nc")
    assert not any(0 < t < 0.2 for t in times) and relative(solution.final, expected.final.to_dense()) < 1e-8
    assert_same(run(problem, tol=1e-5, checkpoint=tmp_path / "run.nc"), solution)


@pytest.mark.long
def test_workers_give_the_same_result():
    problem = random_fields.staggered_wave(400, n=400, steps=200)
    assert relative(solved(problem, workers=2).final, solved(problem).final.to_dense()) < 1e-5


def test_each_kind_of_rows_gives_way_to_the_other_where_that_is_cheaper(monkeypatch):
    monkeypatch.undo()
    taken, make_loop = [], windows.make_loop

    def rows_of(problem, **options):
        taken.clear()
        assert error(problem, solved(problem, **options), 4) < TOL
        return [next(name for name, recipe in recipes.RECIPES.items() if recipe is each) for each in taken]

    monkeypatch.setattr(
        windows, "make_loop", lambda *given, **turn: taken.append(given[1]) or make_loop(*given, **turn)
    )
    wave = random_fields.staggered_wave(300, n=3000, steps=400)
    monkeypatch.setattr(recipes, "SOME_ENTRIES", 0)
    assert rows_of(random_fields.driven_string(300, 300, 250)) == ["windowed", "projected steps"]
    monkeypatch.setattr(recipes, "MANY_ENTRIES", 0)
    assert rows_of(wave) == ["projected steps"]
    assert rows_of(random_fields.heated_ring(200, SOURCES["brief"], 300, 120), method=tw.Windowed(window=10)) == [
        "windowed"
    ]
    monkeypatch.setattr(recipes, "LONG_RUN", 0)
    shaken = lambda t, dt, u, p: u + (-1) ** t * np.sin(p["a"] * X + t), Y0, {"a": np.linspace(1, 2, 300)}, 1, 60
    assert rows_of(shaken) == ["projected steps", "windowed"]


@pytest.mark.long
@pytest.mark.parametrize("seed", [61, 66, 70, 109, 154, 176])
def test_drawn_waves_meet_tol_at_low_rank(seed, monkeypatch):
    monkeypatch.undo()
    (outcome,) = measure("drawn", seed)
    assert outcome.error < 1 and not outcome.ran_in_full
