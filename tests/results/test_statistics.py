from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tdbcur_wrap as tw
from tdbcur_adapters import Sparse
from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.results import lowrank
from tests.support.answer_cases import known
from tests.support.solvers import random_matrix, ring, run


def ensemble(kind, dtype=float):
    """Factors that are not orthonormal, or the same values in full; and the dense matrix."""
    rng = np.random.default_rng(0)
    U, S, Y = random_matrix(rng, (12, 4), dtype), rng.standard_normal(4), 1 + random_matrix(rng, (50, 4), dtype)
    dense = U * S @ Y.T
    return tw.LowRank(U, S, Y) if kind == "factors" else lowrank.FullRank(dense, Layout({None: (12,)})), dense


KINDS = pytest.mark.parametrize("kind", ["factors", "full"])
POSITIVE = np.random.default_rng(1).uniform(0, 3, 50)
WEIGHTS = pytest.mark.parametrize("weights", [None, POSITIVE], ids=["equal", "weighted"])


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(lowrank, "BLOCK_VALUES", 130)


@KINDS
@WEIGHTS
@pytest.mark.parametrize("dtype", [float, complex])
def test_moments_equal_numpy(kind, weights, dtype):
    V, dense = ensemble(kind, dtype)
    covariance = np.cov(dense, aweights=weights, ddof=0)
    assert_allclose(V.mean(weights=weights), np.average(dense, axis=1, weights=weights))
    assert_allclose(V.std(weights=weights), np.sqrt(covariance.diagonal().real))
    assert_allclose(V.covariance([1, 5], [0, 5, -1], weights=weights), covariance[np.ix_([1, 5], [0, 5, 11])])
    modes, variances = V.modes(weights=weights)
    assert_allclose(modes.T * variances @ modes.conj(), covariance, atol=1e-12)
    assert_allclose(modes @ modes.conj().T, np.eye(len(modes)), atol=1e-12)
    assert_allclose(V.U * V.S @ V.Y.T, dense)


@KINDS
@WEIGHTS
def test_order_statistics_equal_numpy(kind, weights):
    V, dense = ensemble(kind)
    method = "linear" if weights is None else "inverted_cdf"
    expected = np.quantile(dense, [0.05, 0.5], axis=1, weights=weights, method=method)
    assert_allclose(V.quantile([0.05, 0.5], weights=weights), expected)
    assert_allclose(V.quantile(0.5, rows=[7, 2], weights=weights), expected[1, [7, 2]])
    assert_allclose(V.exceedance(0.3, weights=weights), np.average(dense > 0.3, axis=1, weights=weights))
    assert_allclose(V.map(lambda u: [u.max(), u[3]]), np.column_stack([dense.max(axis=0), dense[3]]))


@KINDS
def test_negative_weights_give_moments_but_no_quantile(kind):
    V, dense = ensemble(kind)
    weights = POSITIVE - 0.3
    mean = dense @ weights / weights.sum()
    assert_allclose(V.std(weights=weights) ** 2, dense**2 @ weights / weights.sum() - mean**2)
    with pytest.raises(tw.TdbCurError, match="negative weights"):
        V.quantile(0.5, weights=weights)


def test_gauss_hermite_weights_give_the_lognormal_moments():
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    problem = ring(solver=Sparse(lambda t, u, ops, params: 0.2 * params["xi"] * u), y0=np.ones(96), samples=nodes)
    final = run(problem, tol=1e-8).final
    assert_allclose(final.mean(weights=weights), np.exp(0.02), rtol=1e-8)
    assert_allclose(final.std(weights=weights), np.sqrt(np.exp(0.08) - np.exp(0.04)), rtol=1e-8)


def test_a_tiny_spread_survives_a_huge_mean():
    noise = np.random.default_rng(0).standard_normal(1000)
    V = tw.LowRank(np.ones((3, 2)), [1e9, 1e-9], np.column_stack([np.ones(1000), noise]))
    assert_allclose(V.std(), 1e-9 * noise.std())


def test_statistics_come_in_the_fields_of_y0():
    y0 = {"h": np.ones((2, 3)), "q": np.arange(4.0)}
    final = run(ring(solver=Sparse(lambda t, u, ops, params: params["rate"]), y0=y0), rank=2).final
    assert final.quantile([0.1, 0.9])["h"].shape == (2, 2, 3)
    assert final.modes()[0]["q"].shape == (2, 4)
    assert_allclose(final.map(lambda state: state["q"][3] - state["h"][1, 2]), 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda V: V.sample(50), "no sample 50"),
        (lambda V: V.sample(0.5), "whole number"),
        (lambda V: V.mean(weights=np.ones(3)), "Give 50 real numbers"),
        (lambda V: V.mean(weights=np.zeros(50)), "positive sum"),
        (lambda V: V.std(weights=np.r_[2, -1, np.zeros(48)]), "negative variance"),
        (lambda V: V.quantile(95), "from 0 to 1"),
        (lambda V: V.covariance([12]), "below 12"),
        (lambda V: V.exceedance(0, rows=[0.5]), "row indices"),
        (lambda V: ensemble("factors", complex)[0].quantile(0.5), "no order"),
        (lambda V: tw.LowRank(V.U, V.S, V.Y.T), r"\(4, 50\). Give \(n, r\)"),
        (lambda V: tw.LowRank(V.U, V.S * np.nan, V.Y), "S is empty or holds a NaN"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(tw.TdbCurError, match=message):
        call(ensemble("factors")[0])


@pytest.mark.parametrize("case", ["random", "weighted", "saltelli"])
def test_the_sampling_error_is_the_scatter_among_ensembles(case):
    """Each of 3,000 rows is an ensemble of its own, of a skewed value with the mean 1 and the variance 1/2."""
    rng, weights = np.random.default_rng(0), np.linspace(0, 1, 400) ** 2 if case == "weighted" else None
    wanted = {"a": stats.norm(), "b": stats.norm()}
    samples = tw.draw(wanted, 100, design="saltelli") if case == "saltelli" else tw.draw(wanted, 400)
    labels = [np.unique(values, return_inverse=True)[1] for values in samples.values()]
    values = sum(rng.exponential(0.5, (3000, 400))[:, each] for each in labels)
    state = lowrank.FullRank(values, Layout({None: (3000,)}))
    solution = replace(known(lambda p: p["a"], samples, weights=weights), _states=[state])
    scatter = [np.sqrt(np.mean((found - exact) ** 2)) for found, exact in ((state.mean(), 1), (state.std(), 0.5**0.5))]
    assert_allclose(solution.sampling_error(), np.divide(scatter, 1.5**0.5), rtol=0.1)


def test_the_sampling_error_is_the_worst_fields_over_the_kept_samples():
    a = np.random.default_rng(0).standard_normal(200)
    fields = lambda p: {"h": 1e9 + p["a"], "q": np.array([np.nan, 2j + p["a"]], "complex64")}  # noqa: E731
    error = known(fields, {"a": a}, failed=(0,)).sampling_error()
    assert error.mean == pytest.approx(stats.sem(a[1:]) / np.sqrt(4 + np.mean(a[1:] ** 2)))
    with pytest.raises(tw.TdbCurError, match="quadrature"):
        known(fields, {"a": a}, weights=a + 1).sampling_error()
