"""Whole runs fitted to the parameters: `Sealed` alone, "regression" and "auto"; failures, checkpoints and weights."""

import re
import shutil
import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct

import tdbcur_wrap as tw
from problems import explicit_cases, whole_problems
from tdbcur_adapters import Sealed, Traced
from tdbcur_wrap.linalg import regression
from tdbcur_wrap.methods.regression.fit import LEAST_CHECKS
from tests.support import STORED
from tests.support.solvers import Rhs, draws, relative, ring, run

RNG = np.random.default_rng(0)
POINTS, OTHERS = RNG.normal(size=(25, 3)), RNG.normal(size=(40, 3))
VALUES = np.sin(POINTS @ RNG.normal(size=(3, 4)))
KERNEL = regression.Kernel(regression.FAMILIES[0], np.log([1, 2, 3, 3, 1, 1, 1e-3]))


def test_the_posterior_is_scikit_learns():
    theirs = GaussianProcessRegressor(RBF([1, 2, 3]) + DotProduct(1), alpha=1e-3, optimizer=None)
    mean, deviation = theirs.fit(POINTS, VALUES - VALUES.mean(0)).predict(OTHERS, return_std=True)
    ours = regression.Regression(KERNEL, POINTS)
    assert_allclose(ours.predict(OTHERS, VALUES), mean + VALUES.mean(0), atol=1e-8)
    assert_allclose(ours.variances(OTHERS), deviation[:, 0] ** 2 + 1e-3, atol=1e-8)
    without = theirs.fit(POINTS[1:], (VALUES - VALUES.mean(0))[1:]).predict(POINTS[:1])
    assert_allclose(ours.left_out(VALUES)[0][0], VALUES[0] - VALUES.mean(0) - without[0], atol=1e-8)


def test_each_next_run_takes_the_most_from_the_variance():
    weights, points = RNG.random(40), POINTS
    for chosen in regression.Regression(KERNEL, POINTS).most_telling(OTHERS, weights, 3):
        left = [regression.Regression(KERNEL, np.vstack([points, x])).variances(OTHERS) @ weights for x in OTHERS]
        assert chosen == np.argmin(left)
        points = np.vstack([points, OTHERS[chosen]])


@pytest.mark.parametrize("family", regression.FAMILIES)
def test_the_likelihoods_gradient(family):
    def both(logs):
        return regression._unlikelihood(regression.Kernel(family, logs), POINTS, VALUES)

    logs = np.log([1, 2, 0.5, 0.3, 2, 1e-2])
    assert_allclose(both(logs)[1], approx_fprime(logs, lambda each: both(each)[0], 1e-6), atol=1e-4)


def alone(function, samples, **options):
    return tw.solve(Sealed(fine=function), (0, 1), None, samples, t_eval=[1], **options)


@pytest.mark.parametrize("make", [each for each in whole_problems.SMOOTH if each is not whole_problems.darcy])
def test_a_black_box_meets_tol(make):
    function, samples, tol = make(500)
    solution = alone(function, samples, tol=5 * tol)
    error = relative(solution.final, whole_problems.every_run(function, samples))
    assert error < 5 * tol and error / 3 < solution.error_estimates[0] < 5 * error
    assert solution.stats.method == "regression" and solution.stats.fine_runs < 150


@pytest.mark.parametrize("share", [0.3, 0.02, 0.007])
def test_a_jump_is_not_smoothed_over(share):
    function, samples, tol = whole_problems.ignition(150, share)
    with warnings.catch_warnings(action="ignore"):
        solution = alone(function, samples, tol=tol)
    assert relative(solution.final, whole_problems.every_run(function, samples)) < tol


def test_texts_and_whole_numbers_are_inputs():
    def function(p, times):
        return [np.cos(p["a"] * whole_problems.X) * {"sand": 1, "clay": 3}[p["soil"]] + p["layers"]]

    samples = {"a": RNG.random(400), "soil": RNG.choice(["sand", "clay"], 400), "layers": RNG.integers(3, size=400)}
    solution = alone(function, samples | {"name": np.arange(400).astype(str)}, tol=1e-3)
    assert relative(solution.final, whole_problems.every_run(function, samples)) < 1e-3
    assert solution.stats.fine_runs < 80


def with_cheap_model(every, pace, monkeypatch, **given):
    """The cheap model returns one cell in `every`. Only runs advance the clock: a fine one by 1, a cheap by `pace`."""
    (function, samples, tol), now = whole_problems.reactor(1500), [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])

    def taking(seconds, every, power):
        def timed(p, times):
            now[0] += seconds
            return np.array(function(p, times))[:, ::every] ** power

        return timed

    solver = Sealed(taking(1, 1, 1), taking(pace, every, 1.001), **given)
    solution = tw.solve(solver, (0, 1), None, samples, tol=2 * tol, t_eval=[1])
    assert relative(solution.final, whole_problems.every_run(function, samples)) < 2 * tol
    return solution.stats.coarse_runs == 1500, now[0]


@pytest.mark.parametrize(
    ("every", "cost", "given", "used"),
    [
        (4, 0.3, True, False),
        (4, 0.002, True, True),
        (2, 0.3, False, False),
        (20, 0.002, False, True),
        (1, 0.01, False, True),
    ],
)
def test_the_cheap_model_is_run_only_if_it_pays(every, cost, given, used, monkeypatch):
    was_used, seconds = with_cheap_model(every, cost, monkeypatch, coarse_cost=cost if given else None)
    assert was_used == used and seconds < (60 + LEAST_CHECKS if used else cost * 1500)


@pytest.mark.parametrize(("every", "cost", "used"), [(20, 0.3, True), (2, 0.002, False)])
def test_a_misjudged_cost_is_named_with_the_right_one(every, cost, used, monkeypatch):
    with pytest.warns(tw.TdbCurWarning, match=f"coarse_cost={cost}"):
        assert with_cheap_model(every, cost, monkeypatch)[0] == used


@pytest.mark.parametrize("cost", [0, -1, 2, np.nan, "0.1", True])
def test_a_cost_is_a_share_of_a_fine_run(cost):
    with pytest.raises(tw.InputError, match="coarse_cost"):
        Sealed(np.outer, np.outer, coarse_cost=cost)


class ColumnsOnly:
    rhs_columns = Rhs.rhs_columns


def sorts(t, dt, u, p):
    return u + dt * p["rate"] * (np.sort(u) - u) * p["nu"] * 100


@pytest.mark.parametrize(
    ("solver", "method", "reason"),
    [
        (Rhs(), "regression", None),
        (Rhs(), "auto", "auto chose regression, as .* whole runs met tol"),
        (ColumnsOnly(), "auto", "no row hook"),
        (Traced(step=sorts), "regression", None),
    ],
)
def test_any_solver_can_be_fitted(solver, method, reason):
    problem = ring(solver=solver, t_span=(0, 0.3))
    solution, full = (
        run(problem, method=method, tol=1e-3, t_eval=[0.1, 0.3]),
        run(problem, tw.solve_full, t_eval=[0.1, 0.3]),
    )
    assert all(relative(solution.at(t), full.at(t).to_dense()) < 1e-3 for t in solution.t)
    assert solution.stats.method == "regression" and solution.stats.fine_runs < 25
    assert reason is None or re.search(reason, solution.settings["choice"])


def test_auto_turns_to_windows_and_runs_no_trial_sample_again():
    step, y0, samples, dt, _ = explicit_cases.patterns(1000, 1500)
    calls = []
    problem = tw.Problem(Traced(step=step), (0, 60 * dt), y0, samples, dt)
    for method in "windowed", "auto":
        calls.append(run(problem, method=method, tol=1e-3))
    windowed, auto = calls
    assert "auto chose windowed, as there are 24 inputs" in auto.settings["choice"]
    assert auto.stats.column_entries < windowed.stats.column_entries + 60 * 1500
    assert_allclose(auto.final.to_dense(), windowed.final.to_dense(), atol=1e-9)


def fails_at_the_edge(function):
    def failing(p, times):
        if p["speed"] > 0.59:
            raise RuntimeError("no convergence")
        return function(p, times) if p["speed"] > 0.302 else np.full((1, 200), np.nan)

    return failing


@pytest.mark.parametrize("entry", [tw.solve, tw.solve_full])
def test_failed_samples_are_skipped_loudly(entry, tmp_path):
    function, samples, _ = whole_problems.tracer(300)
    given = Sealed(fine=fails_at_the_edge(function)), (0, 1), None, samples
    with pytest.raises((RuntimeError, tw.NonFiniteError)):
        entry(*given, t_eval=[1])
    with pytest.warns(tw.TdbCurWarning, match="runs failed.*left out of every statistic"):
        entry(*given, t_eval=[1], on_failure="skip").save(tmp_path / "a.nc")
    solution, bad = (
        tw.load(tmp_path / "a.nc"),
        np.flatnonzero(~((samples["speed"] > 0.302) & (samples["speed"] <= 0.59))),
    )
    assert {*bad} >= {*solution.failed} and len(solution.failed) >= (len(bad) if entry is tw.solve_full else 2)
    exact, final = np.delete(whole_problems.every_run(function, samples), solution.failed, 1), solution.final
    found = final.mean(), final.std(), final.quantile(0.9), final.exceedance(0.5), final.covariance([90])[0]
    wanted = exact.mean(1), exact.std(1), np.quantile(exact, 0.9, 1), (exact > 0.5).mean(1), exact[90].var()
    for ours, theirs in zip(found, wanted, strict=True):
        assert_allclose(ours, theirs, atol=4e-3)
    assert_array_equal(np.flatnonzero(np.isnan(final.map(np.max))), solution.failed)
    assert_array_equal(np.flatnonzero(np.isnan(final.to_dense()[0])), solution.failed)


def test_what_is_not_skipped():
    samples = whole_problems.tracer(99)[1]
    with pytest.raises(tw.TdbCurError, match="ZeroDivisionError") as caught:
        alone(lambda p, times: 1 / 0, samples, on_failure="skip")
    assert "so they are not skipped" in caught.value.__notes__[-1]
    for options, message in (
        ({"on_failure": "skip"}, "method='regression'"),
        ({"on_failure": "go"}, "'raise' or 'skip'"),
    ):
        with pytest.raises(tw.TdbCurError, match=message):
            run(ring(), **options)


def test_a_sample_that_blows_up_is_skipped_in_a_stepped_solver():
    samples = draws()
    samples["nu"][17] = 9e-3
    with pytest.warns(tw.TdbCurWarning, match="left out of every statistic: 17. "):
        solution = run(ring(samples=samples), method="auto", on_failure="skip", tol=1e-3)
    exact = run(ring(samples={k: np.delete(v, 17) for k, v in samples.items()}), tw.solve_full).final
    assert relative(np.delete(solution.final.to_dense(), 17, 1), exact.to_dense()) < 1e-3


@pytest.mark.parametrize("torn", [0, 30])
def test_a_stopped_study_repeats_only_one_finished_run(torn, tmp_path):
    (function, samples, _), seen, path = whole_problems.tracer(300), [], tmp_path / "runs"

    def stopping(p, times):
        if len(seen) == 20 and not seen.count(None):
            seen.append(None)
            raise KeyboardInterrupt
        seen.append(p["speed"])
        return function(p, times)

    with pytest.raises(KeyboardInterrupt):
        alone(stopping, samples, tol=1e-2, checkpoint=path)
    path.write_bytes(path.read_bytes()[: -torn or None])
    resumed = alone(stopping, samples, tol=1e-2, checkpoint=path)
    assert len(seen) - len(set(seen)) == 1 + bool(torn)
    assert_array_equal(resumed.final.to_dense(), alone(function, samples, tol=1e-2).final.to_dense())
    before = path.read_bytes()
    with pytest.raises(tw.TdbCurError, match="differs in samples"):
        alone(function, {name: values[::-1] for name, values in samples.items()}, checkpoint=path)
    assert path.read_bytes() == before


def test_a_stepped_solvers_log_knows_its_solver(tmp_path):
    options = {"method": "regression", "tol": 1e-2, "checkpoint": tmp_path / "runs"}
    problem = ring(t_span=(0, 0.2))
    first, again = run(problem, **options), run(problem, **options)
    assert again.stats.column_entries < first.stats.column_entries
    assert_array_equal(again.final.to_dense(), first.final.to_dense())
    with pytest.raises(tw.TdbCurError, match="differs in y0"):
        run(replace(problem, y0=problem.y0 / 2), **options)


def test_the_stored_run_log_of_format_1_opens(tmp_path):
    path = shutil.copy(STORED / "run-log-1", tmp_path)
    solver = Sealed(fine=lambda p, times: 1 / 0)
    with pytest.warns(tw.TdbCurWarning, match="used unchecked.*division by zero"):
        solution = tw.solve_full(solver, (0, 1), None, {"a": [1.0, 2.0]}, checkpoint=path)
    assert_array_equal(solution.final.to_dense(), [[1, 2], [2, 4]])


@pytest.mark.parametrize("method", ["windowed", "regression"])
def test_a_quadrature_rule_gives_the_moments(method, tmp_path):
    """Gauss-Hermite rules of 20 and 21 points, combined with a negative weight, and a lognormal's closed form."""
    rules = [np.polynomial.hermite_e.hermegauss(count) for count in (20, 21)]
    nodes, weights = np.r_[rules[0][0], rules[1][0]], np.r_[2 * rules[0][1], -rules[1][1]]
    (tmp_path / "rule.csv").write_text("z,w\n" + "".join(f"{z},{w}\n" for z, w in zip(nodes, weights, strict=True)))
    x = np.linspace(0, 0.5, 300)
    solver = Traced(step=lambda t, dt, u, p: u * np.exp(dt * x * p["z"]))
    options = {"dt": 0.25, "weights": "w", "method": method, "witnesses": 4}
    tw.solve(solver, (0, 1), np.ones(300), tmp_path / "rule.csv", **options).save(tmp_path / "a.nc")
    solution = tw.load(tmp_path / "a.nc")
    assert solution.stats.method == method and list(solution.samples) == ["z"]
    assert_allclose(solution.final.mean(), np.exp(x**2 / 2), atol=5e-4)
    assert_allclose(solution.final.std(), np.sqrt(np.exp(x**2) * np.expm1(x**2)), atol=5e-4)


@pytest.mark.parametrize("method", ["windowed", "regression"])
def test_tol_holds_in_the_weighted_norm(method):
    """Nearly all the weight is on the samples that are smallest, which an unweighted norm hardly sees."""
    x, samples = np.linspace(0, 1, 400), {"a": np.linspace(0, 1, 500)}
    weights = np.where(samples["a"] > 0.9, 1, 1e-6)
    solver = Traced(step=lambda t, dt, u, p: u * np.exp(-dt * p["a"] * (4 + 3 * np.sin(9 * x * p["a"]))))
    solution = tw.solve(solver, (0, 1), np.ones(400), samples, dt=0.02, tol=1e-3, weights=weights, method=method)
    exact = np.exp(-samples["a"] * (4 + 3 * np.sin(9 * x[:, None] * samples["a"])))
    assert relative(solution.final.to_dense() * weights**0.5, exact * weights**0.5) < 1e-3
