"""The theorems of Donello et al., on the rebuild alone and on a step of each integrator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tdbcur_wrap as tw
from tdbcur_wrap.linalg.compress import compress
from tdbcur_wrap.linalg.cur import fill_weights, rebuild
from tdbcur_wrap.linalg.factors import orthonormal
from tdbcur_wrap.linalg.selection import select
from tests.support.solvers import DT, N, Step, draws, random_basis, reference, ring, run

RANK = 6


@pytest.fixture(params=[(seed, dtype) for seed in range(5) for dtype in (float, complex)])
def case(request):
    seed, dtype = request.param
    rng = np.random.default_rng(seed)
    left, right = random_basis(rng, (50, 30), dtype), random_basis(rng, (40, 30), dtype)
    V = left * 0.5 ** np.arange(30) @ right.T
    # As in a time step, the indices come from bases that are only near V's own.
    U, Y = (orthonormal(basis[:, :RANK] + 0.01 * rng.standard_normal((len(basis), RANK))) for basis in (left, right))
    p, c = select(U, RANK), select(Y, RANK)
    state = rebuild(orthonormal(V[:, c]), c, p, V[p], np.ones((50, 1))).state
    return V, p, c, state, state.U * state.S @ state.Y.T


def test_interpolates_the_sampled_rows_and_columns(case):
    V, p, c, _, rebuilt = case
    assert_allclose(rebuilt[p], V[p], atol=1e-14)
    assert_allclose(rebuilt[:, c], V[:, c], atol=1e-14)
    assert abs(rebuilt - V).max() > 1e-4


def test_equals_the_cur_product(case):
    V, p, c, _, rebuilt = case
    assert_allclose(rebuilt, V[:, c] @ np.linalg.inv(V[np.ix_(p, c)]) @ V[p], atol=1e-12)


def test_equals_the_oblique_projection(case):
    V, p, c, state, rebuilt = case
    onto_U = state.U @ np.linalg.inv(state.U[p]) @ np.eye(50)[p]
    onto_Y = np.eye(40)[:, c] @ np.linalg.inv(state.Y[c].T) @ state.Y.T
    assert_allclose(rebuilt, onto_U @ V @ onto_Y, atol=1e-13)


def test_obeys_the_error_bound(case):
    V, p, c, state, rebuilt = case
    U, Y = state.U, state.Y
    eta_p, eta_c = (np.linalg.norm(np.linalg.inv(block), 2) for block in (U[p], Y[c]))
    orthogonal = max(np.linalg.norm(V - U @ U.conj().T @ V, 2), np.linalg.norm(V - V @ Y.conj() @ Y.T, 2))
    bound = min(eta_p * (1 + eta_c), eta_c * (1 + eta_p)) * orthogonal
    assert 0.5**RANK <= np.linalg.norm(V - rebuilt, 2) <= bound


@pytest.mark.parametrize("method", [tw.Classic(extra_rows=0), tw.Windowed(extra_rows=0)])
def test_a_step_of_solve_is_the_cur_product_of_the_true_step(method):
    rng = np.random.default_rng(0)
    y0 = tw.LowRank(random_basis(rng, (N, 4)), [40.0, 20, 10, 5], random_basis(rng, (200, 4)))
    solution = run(ring(solver=Step(), y0=y0, t_span=(0, DT)), rank=4, method=method, witnesses=0)
    V = reference(draws(), y0.to_dense(), end=DT)
    p, c = solution._course.rows[-1], solution._course.columns[-1]
    assert len(p) == len(c) == 4
    assert_allclose(solution.final.to_dense(), V[:, c] @ np.linalg.solve(V[np.ix_(p, c)], V[p]), atol=1e-11)


@pytest.mark.parametrize("true_rank", [0, 2, 5])
def test_the_fill_is_exact_in_the_span_of_the_columns(true_rank):
    rng = np.random.default_rng(0)
    C = rng.standard_normal((3, 20, true_rank)) @ rng.standard_normal((true_rank, 5))
    own, samples = np.array([1, 4, 5, 9, 12, 17, 19]), C @ rng.standard_normal((5, 11))
    weights = fill_weights(C, own, np.ones((20, 1)))
    assert_allclose(weights @ samples[:, own], samples, atol=1e-12)
    assert abs(weights).max() < 100


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("most", [8, 100])
def test_compression_in_blocks_is_near_the_svd(most, dtype):
    rng = np.random.default_rng(0)
    S = 0.3 ** np.arange(20)
    V = random_basis(rng, (60, 20), dtype) * S @ random_basis(rng, (90, 20), dtype).T
    V[:, :18] = 0  # the first blocks show nothing
    U, Z = compress(np.hsplit(V, 10), lambda _: most)
    assert U.shape[1] <= most
    assert np.linalg.norm(U @ Z - V) <= 1.5 * np.linalg.norm(S[most:]) + 1e-13
