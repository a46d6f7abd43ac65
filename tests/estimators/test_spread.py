"""`relative_to`, the default bound on the error over the spread, and quantities of unlike size in one vector."""

from dataclasses import replace

import numpy as np
import pytest

import tdbcur_wrap as tw
from problems import escapes
from tdbcur_adapters import Sealed, Traced
from tdbcur_wrap.arguments.error_norm import STATE, of_factors
from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.estimators.small_rows import warn_of_small_rows
from tdbcur_wrap.linalg.factors import from_product
from tdbcur_wrap.terminal.cli import main
from tests.support.fault_cases import diffuses
from tests.support.kinds import CASES
from tests.support.marks import long_but
from tests.support.solvers import Y0, relative, ring, run

STEP, START, SAMPLES, DT, STEPS = DATUM = escapes.datum(1200, n=200)
EXACT = escapes.every_sample(*DATUM)


def datum(**options):
    return tw.solve(Traced(step=STEP), (0, DT * STEPS), START, SAMPLES, dt=DT, **options)


def over_spread(state, exact):
    return np.linalg.norm(state.to_dense() - exact) / np.linalg.norm(exact - exact.mean(axis=1, keepdims=True))


@pytest.mark.parametrize("method", long_but(["windowed", "classic", "regression", "auto"], "windowed", "regression"))
def test_heads_above_a_datum_have_the_right_spread_and_tail(method):
    solution, level = datum(tol=1e-3, method=method), np.quantile(EXACT[100], 0.95)
    assert solution.stats.method != "full" and over_spread(solution.final, EXACT) < 0.05
    assert solution.final.exceedance(level, rows=[100]) == pytest.approx(0.05, abs=0.01)
    assert 0.4 < solution.errors_over_spread[-1] / over_spread(solution.final, EXACT) < 2.5
    assert 0.4 < solution.error_estimates[-1] / relative(solution.final, EXACT) < 2.5


def test_relative_to_the_state_alone_they_do_not_and_the_result_shows_it():
    solution = datum(tol=1e-3, relative_to="state")
    assert relative(solution.final, EXACT) < 1e-3
    assert min(over_spread(solution.final, EXACT), solution.errors_over_spread[-1]) > 0.2


@pytest.mark.long
@pytest.mark.parametrize("kind", CASES)
def test_every_kind_of_solver_meets_a_tol_of_the_spread(kind):
    problem, options, _ = CASES[kind]
    solution, full = run(problem, tol=3e-3, relative_to="spread", **options), run(problem, tw.solve_full, **options)
    assert over_spread(solution.final, full.final.to_dense()) < 3e-3 and solution.stats.method != "full"
    assert solution.errors_over_spread.max() < 3e-3 and solution.settings["relative_to"] == "spread"


def test_an_implicit_step_above_a_datum_has_the_right_spread():
    def step(t, dt, u, params):
        return diffuses(t, dt, u - 1e3, params) + 1e3

    problem = ring(solver=Traced(step=step), y0=Y0 + 1e3, t_span=(0, 0.3))
    exact = run(problem, tw.solve_full).final.to_dense()
    assert over_spread(run(problem, tol=1e-3).final, exact) < 0.05
    assert over_spread(run(problem, tol=1e-3, relative_to="state").final, exact) > 0.1


@pytest.mark.parametrize("method", ["windowed", "regression"])
@pytest.mark.parametrize("relative_to", long_but([None, "spread"], None))
def test_a_field_with_no_spread_is_judged_by_its_state(method, relative_to):
    def step(t, dt, y, params):
        return {"h": STEP(t, dt, y["h"], params), "bed": 0.99 * y["bed"]}

    y0, tol = {"h": START(None), "bed": np.linspace(1, 2, 90)}, 0.02 if relative_to else 1e-3
    solution = tw.solve(Traced(step=step), (0, 1), y0, SAMPLES, dt=DT, tol=tol, method=method, relative_to=relative_to)
    assert solution.stats.method == method and solution.stats.max_rank < 30
    assert np.allclose(solution.final.mean()["bed"], 0.99**STEPS * y0["bed"], rtol=tol)
    assert np.allclose(solution.final.std()["h"], EXACT.std(axis=1), atol=0.05 * EXACT.std(axis=1).max())


def noisy(count):
    """Each sample has its own small noise beside a large constant, so its spread has no low rank."""
    samples = {"xi": np.random.default_rng(0).standard_normal((count, 150))}
    return Traced(step=lambda t, dt, u, p: u + 1e-4 * p["xi"]), (0, 3), np.full(150, 10.0), samples


@pytest.mark.parametrize("memory", [None, 3e5])
def test_the_default_bound_is_dropped_with_a_warning_where_it_cannot_be_met(memory, monkeypatch):
    if memory:
        monkeypatch.setattr("tdbcur_wrap.pipeline.windows.may_hold", lambda size: size < memory)
    with pytest.warns(tw.TdbCurWarning, match="5% of the spread was dropped.*relative_to='spread'") as caught:
        solution = tw.solve(*noisy(400), dt=1, tol=1e-3)
    assert len(caught) == 1 and solution.stats.method == "windowed" and solution.errors_over_spread[-1] > 0.5


def test_a_fit_drops_it_too():
    x = np.linspace(0, 1, 50)
    solver = Sealed(lambda p, times: 10 + 1e-4 * np.sin(1e4 * p["a"] * (1 + x))[None])
    with pytest.warns(tw.TdbCurWarning, match="spread was dropped"):
        solution = tw.solve(solver, (0, 1), None, {"a": np.linspace(0, 1, 600)}, t_eval=[1], tol=1e-3)
    assert solution.stats.fine_runs < 120


def test_a_bound_that_was_asked_for_is_never_dropped():
    with pytest.warns(tw.TdbCurWarning, match="no low rank"):
        assert tw.solve(*noisy(400), dt=1, tol=0.05, relative_to="spread").stats.method == "full"


@pytest.mark.long
def test_steps_that_are_chosen_hold_the_spread_too():
    x, samples = np.linspace(0, 1, 100), {"k": np.linspace(3, 3.01, 300)}
    solver = Traced(rhs=lambda t, u, p: p["k"] * (1 + x) * np.cos(9 * t) + 0 * u)
    solution = tw.solve(solver, (0, 1), np.full(100, 50.0), samples, dt="auto", tol=1e-2, scheme="heun")
    assert over_spread(solution.final, 50 + np.outer(1 + x, samples["k"]) * np.sin(9) / 9) < 0.05


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"relative_to": "sprad"}, "'spread'"),
        ({"relative_to": 1}, "Give"),
        ({"relative_to": "state", "rank": 3}, "no tol"),
    ],
)
def test_a_wrong_relative_to_is_refused(options, words):
    with pytest.raises(tw.InputError, match=words):
        datum(**options)


def test_the_error_over_the_spread_is_saved_and_printed(tmp_path, capsys):
    (solution := datum(tol=1e-3)).save(tmp_path / "result.nc")
    assert tw.load(tmp_path / "result.nc").errors_over_spread[-1] == solution.errors_over_spread[-1]
    assert replace(solution, _over_spread=None).errors_over_spread[-1] == pytest.approx(solution.errors_over_spread[-1])
    assert main(["show", str(tmp_path / "result.nc")]) == 0
    assert f"over the spread  {solution.errors_over_spread[-1]:.2e}" in capsys.readouterr().out


@pytest.mark.parametrize("seed", range(6))
def test_the_spread_of_factors_is_that_of_their_product_even_when_tiny(seed):
    rng, layout = np.random.default_rng(seed), Layout({"a": (7,), "b": (5,)})
    left, right = rng.standard_normal((12, 4)) + 1j * (seed % 2), 1e-9 * rng.standard_normal((40, 4)) + 0j
    right[:, 0] += 1
    weights = rng.random(40) if seed > 2 else np.ones(40)
    values = left @ (right - np.average(right, axis=0, weights=weights)).T * np.sqrt(weights)
    spreads = of_factors(layout, from_product(left, right, np.ones((12, 1))), weights)[1]
    assert spreads == pytest.approx([np.linalg.norm(values[rows]) for rows in layout.slices], rel=1e-4)


@pytest.mark.parametrize("method", long_but(["windowed", "regression"], "windowed"))
def test_small_quantities_in_a_large_vector_are_named_and_the_advice_works(method):
    step, y0, samples, dt, _ = problem = escapes.stacked_scales(400, n=100)
    with pytest.warns(tw.TdbCurWarning, match=r"Rows 0 to 100 of the state.*'small': u\[0:101\], 'large': u\[101:\]"):
        tw.solve(
            Traced(step=step),
            (0, 1),
            y0,
            samples,
            dt=dt,
            tol=1e-3 if method == "windowed" else 3e-2,
            method=method,
            relative_to="state",
        )
    if method == "windowed":

        def split(t, dt, u, params):
            return dict(zip(u, np.split(step(t, dt, None, params), [101]), strict=True))

        fields = {"small": np.zeros(101), "large": np.zeros(100)}
        flux = tw.solve(Traced(step=split), (0, 1), fields, samples, dt=dt, tol=1e-3).final.to_dense()[:101]
        exact = escapes.every_sample(*problem)[:101]
        assert np.linalg.norm(flux - exact) < 1e-3 * np.linalg.norm(exact)


def test_interleaved_quantities_are_named_too():
    x, rows = np.linspace(0, 1, 200), np.arange(200) % 2

    def step(t, dt, u, p):
        return np.where(rows, 1e-9 * np.sin(20 * p["a"] * x), 1 + p["a"] * x)

    with pytest.warns(tw.TdbCurWarning, match=r"(99|100) rows \(1, 3, 5, 7, \.\.\., 199\)"):
        tw.solve(Traced(step=step), (0, 1), np.zeros(200), {"a": np.linspace(0, 1, 300)}, dt=1, tol=1e-3)


@pytest.mark.parametrize("shape", [(100,), (100, 3)])
def test_the_nodes_of_a_wave_are_not_a_small_quantity(shape):
    wave = np.cos(2 * np.pi * np.arange(100) / 100).repeat(np.prod(shape) // 100)
    truth, layout = np.outer(wave, [1, 2, 3]) + 1e-8, Layout({None: shape})
    warn_of_small_rows(layout, truth, truth + 1e-6, 1e-3, STATE)
    with pytest.warns(tw.TdbCurWarning, match="rows"):  # the same rows, where no sign changes
        warn_of_small_rows(layout, abs(truth), abs(truth) + 1e-6, 1e-3, STATE)
