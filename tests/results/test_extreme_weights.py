"""Only the ratios of the weights matter, from the least float to the largest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tdbcur_wrap as tw
from tdbcur_adapters import Traced

X, RATES = np.linspace(0, 1, 200), np.linspace(0, 1, 300)
COUNTS = np.random.default_rng(0).integers(1, 8, len(RATES))
EXACT = np.exp(-np.outer(X, RATES))
REPEATED = np.repeat(EXACT, COUNTS, axis=1)
UNITS = pytest.mark.parametrize("unit", [2.0**1021, 2.0**-1074], ids=["huge", "subnormal"])


def assert_statistics(state, atol, **given):
    assert_allclose(state.mean(**given), REPEATED.mean(axis=1), atol=atol)
    assert_allclose(state.std(**given), REPEATED.std(axis=1), atol=atol)
    assert_allclose(state.covariance([50, 199], **given), np.cov(REPEATED[[50, 199]], bias=True), atol=atol)
    assert_allclose(state.modes(**given)[1].sum(), REPEATED.var(axis=1).sum(), atol=10 * atol)
    assert_allclose(state.quantile(0.3137, **given), np.quantile(REPEATED, 0.3137, 1, method="inverted_cdf"), atol=atol)
    assert_allclose(state.exceedance(0.6, rows=[199], **given), (REPEATED[199] > 0.6).mean())


@UNITS
def test_given_to_a_statistic(unit):
    assert_statistics(tw.LowRank(np.eye(len(X)), np.ones(len(X)), EXACT.T), 1e-12, weights=COUNTS * unit)


@UNITS
@pytest.mark.parametrize("method", ["windowed", "regression", "full"])
def test_given_to_a_run_in_a_file(unit, method, tmp_path):
    weights, path = COUNTS * unit, tmp_path / "samples.csv"
    path.write_text("a,w\n" + "".join(f"{a},{w}\n" for a, w in zip(RATES, weights, strict=True)))

    def solve(samples, weights):
        entry, options = (tw.solve_full, {}) if method == "full" else (tw.solve, {"method": method, "tol": 1e-5})
        solver = Traced(step=lambda t, dt, u, p: u * np.exp(-dt * X * p["a"]))
        return entry(solver, (0, 1), np.ones(len(X)), samples, dt=0.25, weights=weights, **options)

    solve(path, "w").save(tmp_path / "result.nc")
    solution, plain = tw.load(tmp_path / "result.nc"), solve({"a": RATES}, COUNTS)
    assert solution.stats.method == method
    assert_array_equal(solution.weights, weights)
    assert_statistics(solution.final, 1e-4)
    assert_allclose(solution.error_estimates, plain.error_estimates, atol=1e-12)
    assert_allclose(solution.sampling_error(), plain.sampling_error())


def test_signed_weights_whose_partial_sums_overflow():
    state = tw.LowRank([[1.0]], [1.0], [[1.0], [2.0], [4.0]])
    assert_allclose(state.mean(weights=[1.5e308, 1.5e308, -1.5e308]), 1 + 2 - 4)
    with pytest.raises(tw.InputError, match="sum to -inf"):
        state.mean(weights=[1e308, -1.7e308, -1.7e308])
