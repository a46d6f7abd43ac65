"""Whole samples factorise a matrix once, and find an ordering once."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from scipy.sparse.linalg._dsolve import _superlu

import tdbcur_wrap as tw
from tdbcur_adapters import Traced
from tdbcur_adapters.traced.reuse import Reuse
from tdbcur_kernels.sparse_lu import SparseLU

CELLS, DT, STEPS = 16, 0.01, 30
N, X = CELLS**2, np.tile(np.linspace(0, 1, CELLS), CELLS)
LINE = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(CELLS, CELLS)) * CELLS
L = sp.csr_array(sp.kronsum(LINE, LINE))
SAMPLES = {"a": np.random.default_rng(0).uniform(0, 1, 300)}


def matrix(p, scale=1.0):
    return sp.eye_array(N) + DT * scale * sp.diags_array(np.exp(p["a"] * X)) @ L


def unchanged(t, dt, u, p):
    return scipy.sparse.linalg.spsolve(matrix(p).tocsr(), u + dt * np.sin(9 * t))


def checked(t, dt, u, p):
    """A check of the state keeps the columns on the function itself."""
    assert np.abs(u).max() < 10
    return scipy.sparse.linalg.splu(matrix(p).tocsc()).solve(unchanged(t, dt, u, p))


def switched(t, dt, u, p):
    return scipy.sparse.linalg.spsolve(matrix(p, 3.0 if t > 0.145 else 1.0).tocsc(), u)


def lagged(t, dt, u, p):
    return scipy.sparse.linalg.spsolve((matrix(p) + sp.diags_array(dt * u**2)).tocsc(), u)


@pytest.fixture
def factorisations(monkeypatch):
    """The ordering that each one asks SuperLU for."""
    orders = []

    def counted(original):
        def call(*arguments, options, **others):
            orders.append(options["ColPerm"])
            return original(*arguments, options=options, **others)

        return call

    for name in "gstrf", "gssv":
        monkeypatch.setattr(_superlu, name, counted(getattr(_superlu, name)))
    return orders


@pytest.mark.parametrize(("step", "each"), [(unchanged, 1), (checked, 2), (switched, 2), (lagged, None)])
def test_a_matrix_is_factorised_only_when_it_changes(step, each, factorisations):
    solution = tw.solve(Traced(step=step), (0, STEPS * DT), np.ones(N), SAMPLES, dt=DT, tol=1e-4)
    calls, ordered = solution.stats.column_entries / N, sum(order != "NATURAL" for order in factorisations)
    assert solution.stats.method == "windowed"
    assert len(factorisations) < 0.25 * each * calls if each else ordered < 0.65 * len(factorisations)
    for j in 3, 200:
        u = np.ones(N)
        for i in range(STEPS):
            u = step(i * DT, DT, u, {"a": SAMPLES["a"][j]})
        assert np.linalg.norm(solution.final.sample(j) - u) < 2e-4 * np.linalg.norm(u)


def test_factors_that_are_never_reused_are_not_kept_for_long(monkeypatch):
    kept, factors = [], Reuse.factors
    monkeypatch.setattr(Reuse, "factors", lambda reuse, *given: kept.append(reuse.timed) or factors(reuse, *given))
    tw.solve(Traced(step=lagged), (0, STEPS * DT), np.ones(N), SAMPLES, dt=DT, tol=1e-2)
    assert 0 < sum(kept) < 3 * STEPS + 20  # the validation samples take several times as many steps


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_matrix])
@pytest.mark.parametrize("kind", ["dominant", "saddle", "convective", "complex", "small diagonal"])
def test_an_ordering_serves_any_values(kind, form):
    rng, B = np.random.default_rng(1), sp.eye_array(40, N, k=3) - sp.eye_array(40, N)
    pattern = sp.block_array([[L, B.T], [B, None]]) if kind == "saddle" else L
    for _ in range(2):
        A = pattern.multiply(rng.uniform(0.9, 1.1, pattern.shape)).toarray()
        A = {
            "convective": A + 30 * (np.triu(A, 1) - np.tril(A, -1)),
            "complex": A + 1j * A.T**2,
            "small diagonal": A - (1 - 1e-12) * np.diag(np.diag(A)),
        }.get(kind, A)
        b = rng.standard_normal(len(A)) + 1j
        assert np.abs(A @ SparseLU(form(A)).solve(b) - b).max() < 1e-9


WET, MASS = X < 0.9, sp.eye_array(N) + 1e-3 * abs(L)


def solved(p, b):
    return scipy.sparse.linalg.spsolve(matrix(p).tocsc(), b)


FOLDED = {
    "a mass matrix": lambda t, dt, u, p: solved(p, MASS @ u / 1.1 + dt * np.cos(9 * t) * X),
    "two solves and the state": lambda t, dt, u, p: 2 * solved(p, 0.5 * (u + solved(p, u))) - u * 1.01,
    "a mask and a term by sample": lambda t, dt, u, p: np.where(WET, solved(p, np.roll(u, 1) - dt * p["a"]), p["a"]),
    "a part": lambda t, dt, u, p: np.r_[t + 0 * X[:5], solved(p, u[::-1] * (1 + 1e-2 * X))[5:]],
    "a factor by sample": lambda t, dt, u, p: solved(p, u * (1 - dt * p["a"])) * (1 + dt * t) + dt / (1 + u),
}


@pytest.mark.parametrize("kind", FOLDED)
def test_linear_parts_are_folded_without_loss(kind):
    problem = Traced(step=FOLDED[kind]), (0, 5 * DT), 1 + X, {"a": SAMPLES["a"][:120]}
    solution, u = tw.solve(*problem, dt=DT, tol=1e-6), 1 + X
    j = np.setdiff1d(np.arange(120), solution._course.columns[-1])[-1]
    for i in range(5):
        u = FOLDED[kind](i * DT, DT, u, {"a": SAMPLES["a"][j]})
    assert solution.stats.method == "windowed"
    assert np.linalg.norm(solution.final.sample(j) - u) < 3e-6 * np.linalg.norm(u)
