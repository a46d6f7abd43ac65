"""`observe=` on every route, against the states of the full model at every step."""

import numpy as np
import pytest
import scipy.sparse
from scipy import stats

import tdbcur_wrap as tw
from problems import explicit_cases, implicit_cases
from tdbcur_adapters import Sealed, Traced
from tdbcur_wrap.pipeline import observing, windows
from tests.support.kinds import CASES, on_grid
from tests.support.solvers import DT, Y0, N, Rhs, draws, reference, ring, run, with_hooks

CELLS = [3, 40, 77]


def worst(found, exact, *, spread=False):
    """Of the series (times, m, s)."""
    scale = exact - exact.mean(axis=2, keepdims=True) if spread else exact
    return (np.linalg.norm(found - exact, axis=(0, 2)) / np.linalg.norm(scale, axis=(0, 2))).max()


def every_state(problem, times, **options):
    full = run(problem, tw.solve_full, t_eval=times, **options)
    return np.array([full.at(t).to_dense() for t in full.t])


def looped(case, cells):
    step, y0, samples, dt, steps = case
    found = np.empty((steps + 1, len(cells), len(samples["xi"])))
    for j, xi in enumerate(samples["xi"]):
        u = y0({"xi": xi})
        for i in range(steps + 1):
            found[i, :, j] = u.ravel()[cells]
            u = step(i * dt, dt, u, {"xi": xi}) if i < steps else u
    return found


def problem_of(case):
    step, y0, samples, dt, steps = case
    return tw.Problem(Traced(step=step), (0, dt * steps), y0, samples, dt)


@pytest.mark.parametrize("kind", CASES)
def test_every_kind_of_solver_is_observed_at_every_step(kind):
    problem, options, _ = CASES[kind]
    matrix = np.zeros((2, 400 if kind == "sealed" else N))
    matrix[0, 50], matrix[1, 10:30] = 1, np.linspace(-1, 2, 20)
    sol = run(problem, tol=1e-3, observe=matrix, **options)
    exact = matrix @ every_state(problem, sol.observation_times, **options)
    assert len(exact) == (sol.stats.steps or 1) + 1 and len(sol.t) == 2 and sol.stats.method != "full"
    assert sol.observations.shape == exact.shape
    assert worst(sol.observations, exact) < 1e-3 and sol.observation_errors.max() < 1e-3
    assert worst(run(problem, tw.solve_full, observe=matrix, **options).observations, exact) < 1e-11


@pytest.mark.parametrize("method", ["windowed", "classic", "regression", "auto"])
def test_every_method_meets_tol_of_each_series_spread(method):
    problem = ring(t_span=(0, 0.5))
    sol = run(problem, tol=1e-3, relative_to="spread", observe=CELLS, method=method, t_eval=[0.125, 0.5])
    assert sol.observation_times[12:15].tolist() == pytest.approx([0.12, 0.125, 0.135]) and sol.stats.method != "full"
    exact = every_state(problem, sol.observation_times)[:, CELLS]
    error = worst(sol.observations, exact, spread=True)
    assert error < 1e-3 and error / 4 < sol.observation_errors.max() < 1e-3


def test_a_fixed_rank_is_observed_and_measured():
    sol = run(ring(), rank=6, observe=CELLS)
    error = worst(sol.observations[-1:], reference(draws())[None, CELLS])
    assert 1e-9 < error < 1e-2 and error / 10 < sol.observation_errors.max() < 10 * error


@pytest.mark.long
def test_a_far_well_with_a_small_signal_is_right_too(monkeypatch):
    case, wells = (*implicit_cases.aquifer(150, 16, 4)[:4], 3), [15, 150, 255]
    exact, sol = looped(case, wells), run(problem_of(case), tol=1e-2, relative_to="state", observe=wells)
    assert np.abs(exact[:, 0]).max() < 1e-2 * np.abs(exact).max()
    assert worst(sol.observations, exact) < 1e-2 and sol.stats.method == "windowed"
    monkeypatch.setattr(observing.Series, "_require", lambda *_: None)
    assert worst(run(problem_of(case), tol=1e-2, relative_to="state", observe=wells).observations, exact) > 1e-2


def test_long_steps_are_observed_between_their_ends(monkeypatch):
    monkeypatch.setattr(windows, "choices", lambda *_: ["projected steps"])
    case, cells = (*explicit_cases.slab(200, 20, 4)[:4], 200), [110, 250]
    sol = run(problem_of(case), tol=1e-2, relative_to="spread", observe=cells)
    some = case[0], case[1], {"xi": case[2]["xi"][:30]}, *case[3:]
    assert sol.stats.method == "windowed" and worst(sol.observations[..., :30], looped(some, cells), spread=True) < 1e-2


def test_fields_are_observed_in_the_order_given():
    def step(t, dt, u, params):
        return {"h": params["a"] * u["h"], "q": u["q"] + 1}

    y0, observe = {"h": np.arange(6.0).reshape(2, 3), "q": np.ones(4)}, {"q": scipy.sparse.eye(2, 4) * 2, "h": [5]}
    sol = tw.solve_full(Traced(step=step), (0, 2), y0, {"a": [2.0, 3.0]}, dt=1, observe=observe)
    assert sol.observations[-1].tolist() == [[6, 6], [6, 6], [20, 45]]
    assert list(sol.to_pandas()) == ["q, functional 0", "q, functional 1", "h[1, 2]"]


@pytest.mark.parametrize("method", ["windowed", "regression"])
def test_series_of_round_off_or_with_no_spread_cost_nothing(method):
    def step(t, dt, u, params):
        new = u + 100 * params["nu"] * (np.roll(u, 1) - 2 * u + np.roll(u, -1))
        return new

    totals = np.array([np.ones(N), np.zeros(N)])
    for y0 in Y0, Y0 - Y0.mean():
        problem = ring(solver=Traced(step=step), y0=y0, t_span=(0, 0.2))
        sol = run(problem, tol=1e-3, relative_to="spread", observe=totals, method=method)
        assert sol.stats.method == method
        np.testing.assert_allclose(sol.observations[:, 0], y0.sum(), rtol=1e-3, atol=1e-9)


def test_a_sealed_solver_is_observed_at_steps_of_dt_and_a_skipped_sample_is_nan():
    def fine(params, times):
        assert params["rate"] != samples["rate"][4]
        return on_grid(50)(params, times)

    samples = draws(12)
    with pytest.warns(tw.TdbCurWarning, match="skipped"):
        sol = tw.solve_full(Sealed(fine), (0, 1), None, samples, dt=0.25, observe=[7], on_failure="skip")
    assert sol.t.tolist() == [0, 1] and np.isnan(sol.observations).all(axis=(0, 1)).nonzero()[0].tolist() == [4]
    expected = on_grid(50)({name: each[5] for name, each in samples.items()}, np.linspace(0, 1, 5))
    np.testing.assert_allclose(sol.observations[:, 0, 5], expected[:, 7])


@pytest.mark.parametrize(
    "options", [{}, {"method": "regression"}, {"entry": tw.solve_full}], ids=["windows", "regression", "full"]
)
def test_a_checkpoint_holds_the_observations_so_far(tmp_path, options):
    def counted(t, state, params):
        work.append(state.shape[1])
        if sum(work) > most:
            raise KeyboardInterrupt
        return Rhs().rhs_columns(t, state, params)

    problem = ring(solver=with_hooks(rhs_columns=counted), samples=draws(800), t_span=(0, 0.6))
    work, most = [], np.inf
    whole = run(problem, observe=CELLS, **options)
    work, most = [], 0.8 * sum(work)
    with pytest.raises(KeyboardInterrupt):
        run(problem, observe=CELLS, checkpoint=tmp_path / "saved", **options)
    work = []
    resumed = run(problem, observe=CELLS, checkpoint=tmp_path / "saved", **options)
    np.testing.assert_allclose(resumed.observations, whole.observations, atol=1e-9)
    with pytest.raises(tw.InputError, match="differs in observe"):
        run(problem, observe=[5], checkpoint=tmp_path / "saved", **options)


def test_observations_are_saved_exported_drawn_and_analysed(tmp_path):
    solver = Traced(step=lambda t, dt, u, params: u + params["a"] * np.eye(50)[0] + params["b"] * np.arange(50.0))
    samples = tw.draw({"a": stats.norm(0, 2), "b": stats.norm()}, 512, design="saltelli")
    tw.solve(solver, (0, 3), np.zeros(50), samples, dt=1, observe=[0, 9]).save(tmp_path / "result.nc")
    sol = tw.load(tmp_path / "result.nc")
    np.testing.assert_allclose(sol.observations[2], [2 * samples["a"], 18 * samples["b"]], atol=1e-9)
    np.testing.assert_allclose(sol.to_pandas().loc[3.0, "y[9]"], 27 * samples["b"], atol=1e-9)
    np.testing.assert_array_equal(
        sol.to_xarray().observations.sel(observation_time=1, series="y[0]"), sol.observations[1, 0]
    )
    np.testing.assert_allclose(sol.sobol("observations").total["a"][1:], [[1, 0]] * 3, atol=0.05)
    np.testing.assert_allclose(sol.sobol("observations", t=2).first["b"], [0, 1], atol=0.05)
    panels = sol.plot("observations").axes
    assert [each.get_title() for each in panels] == ["y[0]", "y[9]"]
    np.testing.assert_allclose(panels[1].lines[0].get_ydata(), np.median(sol.observations[:, 1], axis=1), atol=0.1)


def test_a_solution_with_no_observations_says_so():
    sol = run(ring(t_span=(0, DT)), tw.solve_full)
    assert not hasattr(sol, "observations")
    for ask in sol.to_pandas, lambda: sol.plot("observations"), lambda: sol.sobol("observations"):
        with pytest.raises(tw.InputError, match="Solve with observe="):
            ask()


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        ([N], "index 96, which is outside the grid"),
        ([-1], "index -1, which is outside the grid"),
        ([1.5], "whole flat indices"),
        ([], "empty"),
        (Y0 > 0, "flatnonzero"),
        (np.ones((2, N + 1)), "97 columns, but the state has 96 cells"),
        ([[1, 2], [3, 4]], "ravel_multi_index"),
        (np.full((1, N), np.nan), "NaN"),
        ({"h": [1]}, "state is one array"),
        ("well", "whole flat indices"),
        ([7], "reads row 7 .* no data"),
    ],
)
@pytest.mark.parametrize("route", ["windows", "full", "sealed"])
def test_a_bad_observation_is_refused_at_once(observe, message, route):
    y0, calls = np.where(np.arange(N) == 7, -9999.0, Y0).reshape(8, 12), []
    stepping = Traced(step=lambda t, dt, u, params: calls.append(t) or u)
    sealed = Sealed(lambda params, times: calls.append(0) or np.array([y0] * len(times)))
    with pytest.raises(tw.InputError, match=message):
        if route == "sealed":
            tw.solve(sealed, (0, 1), None, draws(), observe=observe, on_failure="skip")
        else:
            (tw.solve if route == "windows" else tw.solve_full)(stepping, (0, 1), y0, draws(), dt=DT, observe=observe)
    assert len(calls) < 200  # of 20,000
