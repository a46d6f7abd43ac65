"""Implicit solvers for one sample. Each maker takes s and returns (step, y0, samples, dt, steps)."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve, solve_banded
from scipy.sparse.linalg import spsolve


def expansion(n, length, terms, dims=1):
    """Karhunen-Loeve modes of a Gaussian kernel on the unit line or square, scaled to unit variance."""
    z = np.linspace(0, 1, 129)
    lam, psi = np.linalg.eigh(np.exp(-((z[:, None] - z) ** 2) / (2 * length**2)))
    lam, psi = lam[::-1][:64].clip(0), psi[:, ::-1][:, :64]
    psi = psi * np.sign(psi[0])
    line = np.stack([np.interp(np.linspace(0, 1, n), z, p) for p in psi.T], 1) * lam**0.5
    if dims == 1:
        return line[:, :terms]
    i, j = np.unravel_index(np.argsort(-np.outer(lam, lam), axis=None, kind="stable")[:terms], (64, 64))
    return line[:, None, i] * line[None, :, j]


def normal(seed, s, d):
    return {"xi": np.random.default_rng(seed).standard_normal((s, d))}


def aquifer(s, n=64, d=30):
    """Backward Euler for groundwater: the matrix is assembled from a lognormal field at every step."""
    modes, x = expansion(n, 0.25, d, 2), np.linspace(0, 1, n)
    D, E = sp.diags([-1.0, 1.0], [0, 1], (n - 1, n)), sp.eye(n)
    G = sp.vstack([sp.kron(D, E), sp.kron(E, D)]).tocsr() * n
    faces = abs(G) / (2 * n)
    river = np.zeros((n, n))
    river[0] = 2.0 * n * n
    well = 40 * np.exp(-((x[:, None] - 0.6) ** 2 + (x - 0.4) ** 2) / 0.01).ravel()

    def step(t, dt, head, p):
        k = np.exp(0.7 * (modes @ p["xi"])).ravel()
        A = sp.eye(n * n) + dt * (G.T @ sp.diags(faces @ k) @ G + sp.diags(river.ravel() * k))
        return spsolve(A.tocsc(), head - dt * well * (1 + np.sin(20 * t)))

    return step, lambda p: np.zeros(n * n), normal(33, s, d), 0.01, 20


def soil(s, n=3000, d=12):
    """Infiltration with a lagged nonlinear diffusivity: a banded matrix that depends on the state and on a field."""
    modes, h = expansion(n - 1, 0.15, d), 1 / n

    def step(t, dt, w, p):
        a = dt / h**2 * 0.05 * np.exp(0.4 * (modes @ p["xi"])) * np.exp(w[1:] + w[:-1])
        band = np.zeros((3, n))
        band[1] = 1
        band[1, :-1] += a
        band[1, 1:] += a
        band[0, 1:] = -a
        band[2, :-1] = -a
        b = w.copy()
        band[1, 0], band[0, 1], b[0] = 1, 0, 1 - np.exp(-20 * t)
        return solve_banded((1, 1), band, b)

    return step, lambda p: np.zeros(n), normal(34, s, d), 4e-3, 150


def uniform(s, **ranges):
    g = np.random.default_rng(0)
    return {name: g.uniform(*bounds, s) for name, bounds in ranges.items()}


def dense_matrix(s, n=300):
    """A banded matrix stored dense, built from a parameter."""

    def step(t, dt, u, p):
        r = p["kappa"] * dt * (n + 1) ** 2
        M = np.diag(np.full(n, 2.0) + np.ones(n) / r) - np.eye(n, k=1) - np.eye(n, k=-1)
        return solve(M, (u + dt * p["heat"]) / r)

    return (
        step,
        lambda p: np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) ** 3,
        uniform(s, kappa=(0.5, 1.5), heat=(0, 1)),
        1e-3,
        20,
    )


def triplets(s, n=2000):
    """A matrix from (values, (rows, columns)), with its row sums on the diagonal."""
    left, right = np.arange(n - 1), np.arange(1, n)

    def step(t, dt, u, p):
        link = p["perm"] * np.ones(n - 1)
        W = sp.csc_matrix((np.r_[link, link], (np.r_[left, right], np.r_[right, left])), (n, n))
        M = sp.diags(np.asarray(W.sum(1)).ravel() + 1 / dt) - W
        return spsolve(M.tocsc(), u / dt - p["pump"] * (np.arange(n) == n // 2))

    return step, lambda p: np.zeros(n), uniform(s, perm=(5, 20), pump=(0.5, 1.5)), 1.0, 20


def time_pair(s, n=2000):
    """The matrix is the same for all samples, but its step is a difference of two times."""
    K, store = sp.diags([-5.0, 10.0, -5.0], [-1, 0, 1], shape=(n, n)), np.ones(n)

    def step(t, dt, u, p):
        times = np.array([t, t + dt])
        k = times[1] - times[0]
        return spsolve(
            (K + sp.diags(store / k)).tocsc(), store * u / k + p["rain"] - p["pump"] * (np.arange(n) == n // 2)
        )

    return step, lambda p: np.zeros(n), uniform(s, rain=(0, 0.1), pump=(0.5, 1.5)), 1.0, 20
