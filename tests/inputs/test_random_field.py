import pickle

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special
from scipy.spatial.distance import cdist

import tdbcur_wrap as tw
from tdbcur_adapters import Traced
from tdbcur_wrap.base import memory
from tdbcur_wrap.inputs import expansion

X = np.linspace(0, 1, 24)
CLOUD = np.random.default_rng(0).random((600, 2))
SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}


def covariance(kernel, points, length):
    r = cdist(points / length, points / length)
    if kernel == "gaussian":
        return np.exp(-(r**2) / 2)
    nu = SMOOTHNESS[kernel]
    z, place = np.unique(np.sqrt(2 * nu) * np.maximum(r, 1e-30), return_inverse=True)
    return (2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z))[place]


def modes(field):
    return field(np.eye(field.terms)).reshape(field.terms, -1).T


def flat(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


@pytest.fixture
def as_if_large(monkeypatch):
    for name, value in {"FEWEST_NODES": 64, "MOST_NODES": 280, "KNOTS_PER_NODE": 3, "MOST_DENSE": 0}.items():
        monkeypatch.setattr(expansion, name, value)


@pytest.mark.parametrize("kernel", expansion.KERNELS)
@pytest.mark.parametrize("points", [X[:, None] ** 2, flat(X[::2], X[:9] ** 2), CLOUD[:90], flat(X[:4], X[::5], X[::6])])
def test_few_points_give_the_dense_eigendecomposition(kernel, points):
    length = np.array([0.3, 0.5, 0.4])[: points.shape[1]]
    field = tw.RandomField(points, kernel=kernel, length=length, std=2)
    K, M = 4 * covariance(kernel, points, length), modes(field)
    values = np.linalg.eigvalsh(K)[::-1]
    assert field.terms == np.searchsorted(np.cumsum(values), 0.99 * values.sum()) + 1
    assert_allclose(K @ M, M * values[: field.terms], atol=1e-9)
    assert_allclose(M.T @ M, np.diag(values[: field.terms]), atol=1e-9)
    assert field.variance == pytest.approx(values[: field.terms].sum() / values.sum())


@pytest.mark.parametrize("kernel", expansion.KERNELS)
@pytest.mark.parametrize("points", [CLOUD[:400], np.random.default_rng(1).permutation(flat(np.linspace(0, 1, 36), X))])
def test_many_points_keep_the_share_with_nearly_the_fewest_terms(as_if_large, kernel, points):
    share = 0.8 if kernel == "exponential" else 0.95
    field = tw.RandomField(points, kernel=kernel, length=0.5, variance=share)
    K, M = covariance(kernel, points, 0.5), modes(field)
    values = np.linalg.eigvalsh(K)[::-1]
    assert share <= (M**2).sum() / len(points) == pytest.approx(field.variance)
    assert field.terms <= np.searchsorted(np.cumsum(values), share * len(points)) + 2
    assert_allclose(M.T @ M, np.diag(values[: field.terms]), rtol=0.03, atol=1e-9)
    assert np.linalg.norm(K - M @ M.T) < 1.05 * np.linalg.norm(values[field.terms :])


def test_the_exponential_kernel_on_a_long_line_has_its_closed_form(monkeypatch):
    monkeypatch.setattr(expansion, "FEWEST_NODES", 300)
    x, c = (np.arange(50_000) + 0.5) / 50_000, 1 / 0.4
    M = modes(tw.RandomField(x, kernel="exponential", length=1 / c, terms=6))
    for k in range(6):
        w = optimize.brentq(
            lambda w: (w**2 - c**2) * np.sin(w) - 2 * c * w * np.cos(w), k * np.pi + 1e-3, k * np.pi + 3
        )
        shape = w * np.cos(w * x) + c * np.sin(w * x)
        assert_allclose(M[:, k], np.sqrt(2 * c / (w**2 + c**2) / np.mean(shape**2)) * shape, atol=2e-3)


def test_every_way_to_give_a_grid_agrees():
    x, y = X[::2], X[:7]
    expected = modes(tw.RandomField((x, y), length=0.3)).reshape(12, 7, -1)
    grid = np.meshgrid(x, y, indexing="ij")
    for points in [x, y], grid, np.meshgrid(x, y, indexing="ij", sparse=True), np.stack(grid, axis=-1):
        field = tw.RandomField(points, length=0.3)
        assert field.shape == field([0] * field.terms).shape == (12, 7)
        assert_array_equal(modes(field).reshape(expected.shape), expected)
    assert_array_equal(modes(tw.RandomField(np.meshgrid(x, y), length=0.3)).reshape(7, 12, -1), expected.swapaxes(0, 1))


def test_mean_and_std_may_vary_and_the_field_pickles():
    unit, field = tw.RandomField(X, length=0.2, terms=24), tw.RandomField(X, length=0.2, terms=24, mean=X, std=1 + X)
    xi = np.random.default_rng(0).standard_normal((3, 24))
    assert_allclose(pickle.loads(pickle.dumps(field))(xi[1]), X + (1 + X) * unit(xi)[1])


@pytest.mark.filterwarnings("ignore:terms=7 keeps only")
@pytest.mark.parametrize("kernel", ["gaussian", "matern32"])
def test_signs_and_tied_modes_do_not_depend_on_lapack(monkeypatch, kernel):
    """On a square most modes come in pairs, and the seventh term ends within one."""
    expected, eigh = modes(tw.RandomField((X[::2], X[::2]), kernel=kernel, length=0.3, terms=7)), scipy.linalg.eigh

    def reversed_eigh(matrix, **_):
        values, vectors = eigh(matrix[::-1, ::-1], driver="ev")
        return values, -vectors[::-1]

    monkeypatch.setattr(scipy.linalg, "eigh", reversed_eigh)
    assert_allclose(modes(tw.RandomField((X[::2], X[::2]), kernel=kernel, length=0.3, terms=7)), expected, atol=1e-9)


@pytest.mark.parametrize(("kernel", "large"), [("matern32", False), ("matern52", True), ("gaussian", True)])
def test_it_works_in_a_traced_step(request, kernel, large):
    if large:
        request.getfixturevalue("as_if_large")
    field = tw.RandomField(np.meshgrid(X, X[:20]), kernel=kernel, length=0.7, std=0.3, mean=1, terms=4)
    samples = {"xi": np.random.default_rng(0).standard_normal((150, 4))}
    solver = Traced(step=lambda t, dt, u, params: u + dt * (field(params["xi"]) - u))
    solution = tw.solve(solver, (0, 0.2), np.zeros((20, 24)), samples, dt=0.1, rank=5)
    assert_allclose(solution.final.to_dense().T, 0.19 * field(samples["xi"]).reshape(150, -1), atol=1e-10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"points": CLOUD.T}, "moveaxis"),
        ({"points": tuple(CLOUD.T)}, "column_stack"),
        ({"points": [0, np.nan]}, "finite"),
        ({"points": (np.arange(1e6), np.arange(1e6))}, "GB of memory"),
        ({"kernel": "matern"}, "Did you mean 'matern"),
        ({"length": 0}, "above zero"),
        ({"length": [1, 2]}, "one for each axis"),
        ({"std": -1}, "zero or more"),
        ({"mean": X[1:]}, "one for each point"),
        ({"variance": 4}, "std sets"),
        ({"variance": 0.9, "terms": 3}, "one of them"),
        ({"terms": 25}, "only 24 points"),
        ({"points": np.arange(5000), "terms": 2000}, "at most 1,024"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(tw.TdbCurError, match=message):
        tw.RandomField(**{"points": X, "length": 0.3} | changes)


def test_what_is_too_large_is_refused_with_a_remedy(as_if_large, monkeypatch):
    with pytest.raises(tw.TdbCurError, match="too many.*variance=.*smoother kernel"):
        tw.RandomField(CLOUD, kernel="exponential", length=0.1)
    monkeypatch.setattr(memory, "memory_limit", lambda: 140_000)
    with pytest.raises(tw.TdbCurError, match="terms on 600 points needs.*lower variance"):
        tw.RandomField(CLOUD, length=0.5)


def test_the_wrong_number_of_inputs_is_refused():
    with pytest.raises(tw.TdbCurError, match=r"shape \(4,\), and this field has 3 terms"):
        tw.RandomField(X, length=0.3, terms=3)(np.ones(4))


def test_terms_that_keep_little_variance_are_warned_of():
    with pytest.warns(tw.TdbCurWarning, match="terms=2 keeps only 68% of the .* spread is 83% of std"):
        field = tw.RandomField(X, kernel="exponential", length=0.35, terms=2)
    shares = np.linalg.eigvalsh(np.exp(-np.abs(X - X[:, None]) / 0.35)) / len(X)
    assert field.variance == pytest.approx(shares[-2:].sum())
    assert tw.RandomField(X, kernel="exponential", length=0.35, variance=0.68).terms == 2  # asked for, so no warning
