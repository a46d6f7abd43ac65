"""Each recorded operation on matrices, and each solver, against SciPy itself."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose

import tdbcur_wrap as tw
from tdbcur_adapters import Traced
from tdbcur_adapters.traced.example import Example
from tdbcur_adapters.traced.implicit import result_of

N = 36
RNG = np.random.default_rng(0)
ROW, COL = RNG.integers(N, size=(2, 120))
FREE, ORDER, VECTOR = RNG.random(N) < 0.7, RNG.permutation(N), RNG.random(N)
DENSE, KEPT = RNG.random((N, N)), sp.random_array((N, N), density=0.1, rng=RNG).tocsr()


def equals_scipy(function):
    """Recorded for one sample, it gives the function's own result for another, and solves for itself."""
    solver, (states, rates) = Traced(step=lambda t, dt, u, p: function(u, p["k"] + t)), (RNG.random((N, 2)), [0.7, 1.3])
    first, second = (Example(states[:, [j]], {"k": np.array(rates[j : j + 1])}, []) for j in range(2))
    trace = solver._trace(0.0, 1.0, states.dtype, first.params, (N,), first)
    expected = function(states[:, 1].copy(), rates[1] + 0.5)
    assert_allclose(result_of(trace, 0.5, second)[:, 0], expected, rtol=1e-8, atol=1e-10)


def assigned(A, u, k):
    A = A.tolil()
    A[3, :], A[:, 5] = 0, 0
    A[3, 3], A[ROW[:9], COL[:9]] = k, u[:9]
    A[10:12, 20:23] = u[:6].reshape(2, 3)
    A[7, 7] += u[0]
    A.setdiag(u[1:], -1)
    return A


def filled(A, u, k):
    new = sp.dok_array((N, N)) if sp.issparse(A) and not sp.isspmatrix(A) else sp.lil_matrix((N, N))
    for i in range(N):
        new[i, i - 1], new[i, i] = u[i], 2.0
    return new.tocsr() + A


def by_data(A, u, k):
    A, B, C = A.tocsc(), KEPT.copy(), KEPT.tocoo()
    A.data[A.indptr[4] : A.indptr[6]] = k
    A.data *= u[A.indices]
    B.data[::2] = k
    C.data = u[C.row] * C.data
    B *= k
    return A + B + C


def matrix_operations(kind):
    return [
        assigned,
        filled,
        by_data,
        lambda A, u, k: 2 * A - A.T / k + (-A).conj() + abs(A) + KEPT,
        lambda A, u, k: KEPT @ A @ A.T + k * KEPT - sum([A, KEPT]),
        lambda A, u, k: A.multiply(KEPT + A.T) + A.multiply(u[:, None]).tocsr() + A.power(2),
        lambda A, u, k: A.tocsr()[ORDER][:, ORDER[::-1]],
        lambda A, u, k: sp.block_diag([A.tocsc()[FREE][:, FREE], A.tocsr()[np.ix_(~FREE, ~FREE)]]),
        lambda A, u, k: sp.bmat([[A.tocsr()[:30, :30], None], [KEPT[30:, :30], sp.eye(6) * k]], format="csc"),
        lambda A, u, k: (
            sp.vstack([sp.hstack([A.tocsr()[:9, 4:], KEPT[:9, :4]]), sp.triu(A, 1).tocsr()[9:]]) + sp.tril(A)
        ),
        lambda A, u, k: (
            sp.kron(A.tocsr()[:6, :6], KEPT[:6, :6] + sp.diags(u[:6])) + sp.kronsum(sp.diags(u[:4]), A.tocsr()[:9, :9])
        ),
        lambda A, u, k: sp.diags([u[1:], k, 3.0], [1, 0, -2], shape=(N, N)) + sp.diags_array(A.diagonal(2), offsets=-2),
        lambda A, u, k: sp.spdiags(np.array([u, u * u]), [1, -3], N, N) + sp.dia_array((u[None], [2]), shape=(N, N)),
        lambda A, u, k: sp.diags(np.asarray(A.sum(axis=0)).ravel() + np.ravel(A.sum(1)) + A.sum()),
        lambda A, u, k: kind((k * KEPT.data, KEPT.indices, KEPT.indptr), shape=(N, N)) + sp.coo_array(A),
        lambda A, u, k: kind(np.diag(u) @ A.toarray() + np.tril(np.outer(u, VECTOR)) + A @ DENSE),
        lambda A, u, k: kind(
            np.block([[la.toeplitz(u[:30]), np.zeros((30, 6))], [np.kron(u[:6, None], VECTOR[:30]), k * np.eye(6)]])
        ),
        lambda A, u, k: (G := sp.diags([-1.0, 1.0], [0, 1], (N - 1, N))).T @ sp.diags_array(k * u[1:]) @ G,
        lambda A, u, k: (A * A if sp.isspmatrix(A) else A * u) + sp.diags(u @ A + VECTOR * (A @ VECTOR) + A.dot(u)),
    ]


def triplets(kind, u, k):
    return kind((k * u[ROW] + u[COL] ** 2, (ROW, COL)), shape=(N, N))


@pytest.mark.parametrize("kind", [sp.csr_matrix, sp.csc_array], ids=lambda kind: kind.__name__)
@pytest.mark.parametrize("operation", range(len(matrix_operations(None))))
def test_each_operation_equals_scipy(kind, operation):
    equals_scipy(lambda u, k: matrix_operations(kind)[operation](triplets(kind, u, k), u, k) @ np.cos(u))


@pytest.mark.parametrize("seed", range(12))
def test_a_random_composition_equals_scipy(seed):
    rng, kind = np.random.default_rng(seed), [sp.csr_array, sp.csc_matrix][seed % 2]
    recipe = [matrix_operations(kind)[i] for i in rng.integers(3, len(matrix_operations(kind)), size=3)]

    def function(u, k):
        A = triplets(kind, u, k)
        for operation in recipe:
            A = kind(operation(A, u, k)) / 10
        return spla.spsolve((A.T @ A + sp.eye(N)).tocsc(), u)

    equals_scipy(function)


def band(u, k, lines=4, diagonal=1):
    ab = np.outer(np.arange(1, lines + 1), u) * k
    ab[diagonal] += 40
    return ab


TIGHT, HIDDEN = {"rtol": 1e-13}, partial(np.linalg.solve)
SOLVES = [
    lambda A, u, k: spla.spsolve(A, np.c_[u, VECTOR]).sum(axis=1) + spla.spsolve(A.tocsr(), VECTOR),
    lambda A, u, k: spla.splu(A).solve(u, "T") + spla.factorized(A)(u),
    lambda A, u, k: spla.spsolve_triangular(sp.tril(A).tocsr(), u),
    lambda A, u, k: spla.cg(A + A.T, u, x0=u, M=sp.diags(1 / A.diagonal()), **TIGHT)[0],
    lambda A, u, k: spla.gmres(A, u, M=spla.LinearOperator(A.shape, spla.spilu(A).solve), **TIGHT)[0],
    lambda A, u, k: spla.bicgstab(A, u, **TIGHT)[0] + spla.cg(KEPT.T @ KEPT + sp.eye(N), u, **TIGHT)[0],
    lambda A, u, k: np.linalg.solve(A.toarray(), u) + la.solve(A + DENSE, u, transposed=True),
    lambda A, u, k: la.solve(A.toarray(), u, assume_a="pos") + la.solve(A.toarray(), u, assume_a="sym", lower=True),
    lambda A, u, k: la.lu_solve(la.lu_factor(A.toarray()), u, trans=1) + la.cho_solve(la.cho_factor(A.toarray()), u),
    lambda A, u, k: la.solve_triangular(A.toarray() / 50, u, lower=True, unit_diagonal=True, trans="T"),
    lambda A, u, k: la.solve_banded((2, 1), band(u, k), u) + la.solveh_banded(band(u, k, 2), u),
    lambda A, u, k: la.cho_solve_banded((la.cholesky_banded(band(u, k, 3, 0), lower=True), True), u),
    lambda A, u, k: np.linalg.solve(u.reshape(9, 2, 2) + 3 * k * np.eye(2), u.reshape(9, 2, 2)).ravel(),
    lambda A, u, k: spla.spsolve((A + 1j * A.T).tocsc(), u).imag + spla.splu((1j * A).tocsc()).solve(u + 0j, "H").imag,
    lambda A, u, k: HIDDEN(A.toarray(), u),
]


@pytest.mark.parametrize("solve", range(len(SOLVES)))
def test_each_solver_equals_scipy(solve):
    equals_scipy(lambda u, k: SOLVES[solve](triplets(sp.csc_array, u, k) + 30 * sp.eye_array(N, format="csc"), u, k))


def test_a_dense_matrix_keeps_only_its_band():
    def step(t, dt, u, p):
        return la.solve(np.eye(N) + dt * p["k"] * (np.diag(2 + u) - np.eye(N, k=1)) / 2, u)

    assert f"{N} unknowns, {2 * N - 1} entries" in tw.describe(Traced(step=step), (0, 1), VECTOR, {"k": [1.0, 2]}, dt=1)


def test_scipy_and_the_users_matrices_are_left_as_they_were():
    kept, owners = KEPT.copy(), [sp, spla, la, np.linalg, sp.csr_array, sp.lil_matrix, spla.LinearOperator]

    def step(t, dt, u, p):
        kept.data[:] = p["k"] * u[kept.indices]
        return spla.spsolve(kept + sp.eye_array(N), u)

    before, solver = [dict(vars(owner)) for owner in owners], Traced(step=step)
    tw.solve(solver, (0, 1), VECTOR, {"k": np.linspace(0, 0.1, 30)}, dt=0.5, rank=3)
    assert [dict(vars(owner)) for owner in owners] == before
    assert type(kept.data) is np.ndarray and np.isfinite(kept.data).all()
