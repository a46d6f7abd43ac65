"""Solvers whose statistics are easily wrong though random validation samples look right.

Each maker takes the number of samples, and gives the step, y0, the samples, dt and the number of steps. The counts of
rare samples are for 2,000.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import stats
from scipy.linalg import solve_banded
from scipy.sparse.linalg import spsolve

import tdbcur_wrap as tw


def every_sample(step: Any, y0: Any, samples: Any, dt: float, steps: int) -> Any:
    """The last states (n, s), by a plain loop."""
    states = []
    for j in range(len(next(iter(samples.values())))):
        params = {name: values[j] for name, values in samples.items()}
        u = y0(params) if callable(y0) else y0.copy()
        for i in range(steps):
            u = step(i * dt, dt, u, params)
        states.append(np.ravel(u))
    return np.array(states).T


def _rod(k: Any) -> Any:
    """The band of backward Euler, with fixed ends."""
    band = np.zeros((3, len(k) + 1))
    band[1] = 1
    band[1, 1:-1] += k[:-1] + k[1:]
    band[0, 2:], band[2, :-2] = -k[1:], -k[:-1]
    return band


def _bend(u: Any) -> Any:
    bend = np.zeros_like(u)
    bend[1:-1] = u[2:] - 2 * u[1:-1] + u[:-2]
    return bend


def switching_source(s: int, n: int = 600, level: float = 0.4642225861774293, draw: int = 0, at: int = 100) -> Any:
    """One cell's source turns on above a level, in 11 samples."""
    x, dx = np.linspace(0, 1, n, retstep=True)
    cell = (np.arange(n) == at) / dx
    field = tw.RandomField(x[1:] - dx / 2, kernel="matern52", length=0.2, std=0.3)

    def step(t: float, dt: float, u: Any, p: Any) -> Any:
        b = u + dt * cell * 10.0 * (u > level)
        b[1:-1] += dt * p["R"]
        return solve_banded((1, 1), _rod(np.exp(field(p["xi"])) / dx**2 * dt), b)

    return step, lambda p: np.zeros(n), tw.draw({"xi": field, "R": stats.norm(4, 0.3)}, s, seed=draw), 0.05, 10


def drain_cell(s: int, n: int = 24, level: float = 0.70, draw: int = 0) -> Any:
    """Steady groundwater by Picard's method. One cell drains in 8 samples."""
    x, D, one = (np.arange(n) + 0.5) / n, n * sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)), np.eye(n)
    G = sp.vstack([sp.kron(D, one), sp.kron(one, D)]).tocsr()
    faces, river = abs(G) / (2 * n), np.repeat((x < 1 / n) | (x > 1 - 1 / n), n) * 2.0 * n * n
    field = tw.RandomField((x, x), kernel="gaussian", length=0.4, std=0.3)
    drain = (np.arange(n * n) == n // 4 * n + 3 * n // 8) * 50.0 * n * n

    def step(t: float, dt: float, head: Any, p: Any) -> Any:
        k = np.exp(field(p["xi"])).ravel()
        A = G.T @ sp.diags_array(faces @ k) @ G + sp.diags_array(k * river)
        for _ in range(20):
            on = drain * (head > level)
            new = spsolve((A + sp.diags_array(on)).tocsc(), p["R"] + on * level)
            change, head = np.abs(new - head).max(), new
            if change < 1e-9:
                return head
        raise RuntimeError("Picard's method did not converge")

    return step, lambda p: np.zeros(n * n), tw.draw({"xi": field, "R": stats.norm(4, 0.3)}, s, seed=draw), 1.0, 1


def resonance(s: int, n: int = 500, draw: int = 0) -> Any:
    """Helmholtz's equation: a few samples are nearly singular."""
    z = np.linspace(0, 1, n + 2)[1:-1]
    h, field = z[0], tw.RandomField(z, kernel="matern52", length=0.2, std=0.1)

    def step(t: float, dt: float, u: Any, p: Any) -> Any:
        band = np.zeros((3, n))
        band[0] = band[2] = -1 / h**2
        band[1] = 2 / h**2 - p["w"] ** 2 * np.exp(field(p["xi"]))
        return solve_banded((1, 1), band, np.exp(-(((z - 0.3) / 0.05) ** 2)))

    return step, lambda p: np.zeros(n), tw.draw({"xi": field, "w": stats.uniform(10, 10)}, s, seed=draw), 1.0, 1


def rare_jump(s: int, n: int = 300, draw: int = 0, at: int = 240) -> Any:
    """Three inputs, an explicit step, and a cell that switches in three samples."""
    x, samples = np.linspace(0, 1, n), tw.draw({name: stats.norm() for name in "bcd"}, s, seed=draw)

    def advance(u: Any, p: Any, x: Any, level: float) -> Any:
        forcing = (1 + 0.1 * p["b"]) * np.sin(np.pi * x) + 0.1 * p["c"] * np.sin(2 * np.pi * x) - (1 + 0.1 * p["d"]) * u
        return u + 0.3 * _bend(u) + 0.05 * (forcing + 50 * (u > level) * (abs(x - at / (n - 1)) < 1e-4))

    V = np.zeros((n, s))
    for _ in range(20):
        V = advance(V, samples, x[:, None], np.inf)
    level = 0.99 * np.sort(V[at])[-5:-3].mean()
    return lambda t, dt, u, p: advance(u, p, x, level), lambda p: np.zeros(n), samples, 0.05, 20


def datum(s: int, n: int = 400, offset: float = 350.0, draw: int = 0) -> Any:
    """Heads of 350 m that vary by 0.4 m."""
    x = np.linspace(0, 1, n)

    def step(t: float, dt: float, u: Any, p: Any) -> Any:
        well = 0.1 * p["b"] * np.exp(-(((x - p["c"]) / 0.1) ** 2))
        return u + p["a"] * _bend(u) + dt * (well - p["d"] * (u - offset))

    laws = {
        "a": stats.uniform(0.1, 0.3),
        "b": stats.norm(20, 4),
        "c": stats.uniform(0.3, 0.4),
        "d": stats.uniform(1, 2),
    }
    return step, lambda p: np.full(n, offset), tw.draw(laws, s, seed=draw), 0.05, 20


def stacked_scales(s: int, n: int = 300, draw: int = 0) -> Any:
    """Mixed Darcy flow in SI units: n + 1 fluxes near 1e-7, then n pressures near 1e5, in one vector."""
    h, x, end = 1000 / n, (np.arange(n) + 0.5) / n, np.eye(n + 1)[0]
    B = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n, n + 1)).tocsr()
    field = tw.RandomField(np.arange(n + 1) * h, kernel="matern32", length=150.0, mean=np.log(1e-9))

    def step(t: float, dt: float, u: Any, p: Any) -> Any:
        A = sp.bmat([[sp.diags_array(h / np.exp(field(p["xi"]))), -B.T], [B, None]]).tocsc()
        well = h * p["q"] * np.exp(-(((x - p["c"]) / 0.05) ** 2))
        return spsolve(A, np.concatenate([2e5 * end - 1e5 * end[::-1], well]))

    laws = {"xi": field, "q": stats.norm(1e-9, 3e-10), "c": stats.uniform(0.3, 0.4)}
    return step, lambda p: np.zeros(2 * n + 1), tw.draw(laws, s, seed=draw), 1.0, 1


def rough_rod(s: int, n: int = 2000, draw: int = 0) -> Any:
    """A cheap banded solve with a rough field, whose projected systems cost more than it does."""
    x, dx = np.linspace(0, 1, n, retstep=True)
    field = tw.RandomField(x[1:] - dx / 2, kernel="exponential", length=0.2, std=2.0, terms=100)

    def step(t: float, dt: float, u: Any, p: Any) -> Any:
        b = u.copy()
        b[0] = 1
        return solve_banded((1, 1), _rod(np.exp(field(p["xi"])) / dx**2 * dt), b)

    return step, lambda p: np.zeros(n), tw.draw({"xi": field}, s, seed=draw), 0.01, 20
