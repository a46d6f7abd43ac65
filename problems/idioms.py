"""Small solvers in the idioms of public codes. Each maker takes s and returns (step, y0, samples, dt, steps)."""

import numpy as np
from scipy.integrate import solve_ivp

from problems.implicit_cases import uniform


def guard(s, n=1000):
    """A test of a parameter that comes out the same for every sample."""

    def step(t, dt, u, p):
        u = u - dt * p["drift"] * (u - np.roll(u, 1))
        if p["mix"] > 0:
            u = u + dt * p["mix"] * (np.roll(u, 1) - 2 * u + np.roll(u, -1))
        return u

    return (
        step,
        lambda p: np.sin(2 * np.pi * np.arange(n) / n) ** 5,
        uniform(s, drift=(0.2, 0.4), mix=(0.05, 0.2)),
        1.0,
        100,
    )


def cell_loop(s, n=400):
    """A limiter written cell by cell, with if and else."""

    def step(t, dt, u, p):
        slope = np.zeros_like(u)
        for j in range(1, n - 1):
            back, ahead = u[j] - u[j - 1], u[j + 1] - u[j]
            if back * ahead > 0:
                slope[j] = back if abs(back) < abs(ahead) else ahead
        face = p["speed"] * (u + slope / 2)
        return u - dt * n * (face - np.roll(face, 1)) - dt * p["decay"] * u

    return (
        step,
        lambda p: np.exp(-200 * (np.linspace(0, 1, n) - 0.3) ** 2),
        uniform(s, speed=(0.8, 1), decay=(0, 0.5)),
        0.4 / n,
        100,
    )


def line_loop(s, m=80):
    """A stencil filled one grid line at a time, and a source read from a table by step number."""
    pulse = np.gradient(np.exp(-(((np.arange(400) - 40) / 12.0) ** 2)))

    def step(t, dt, u, p):
        w, lap = u["now"], np.zeros((m, m))
        for j in range(1, m - 1):
            lap[j] += w[j - 1] - 2 * w[j] + w[j + 1]
            lap[:, j] += w[:, j - 1] - 2 * w[:, j] + w[:, j + 1]
        new = 2 * w - u["before"] + p["courant"] ** 2 * lap
        new[m // 2, m // 2] += p["gain"] * pulse[int(round(t / dt))]  # noqa: RUF046
        return {"now": new, "before": w}

    return (
        step,
        lambda p: {"now": np.zeros((m, m)), "before": np.zeros((m, m))},
        uniform(s, courant=(0.29, 0.31), gain=(0.9, 1.1)),
        1.0,
        120,
    )


def nan_ghosts(s, n=1000):
    """The state's unused ghost cells hold NaN, and still do at the end."""
    start = np.sin(np.linspace(0, 3, n + 2))
    start[[0, -1]] = np.nan

    def step(t, dt, u, p):
        u[1:-1] += dt * (p["mix"] * np.diff(np.pad(u[1:-1], 1, mode="edge"), 2) - p["loss"] * u[1:-1])
        return u

    return step, lambda p: start.copy(), uniform(s, mix=(0.1, 0.4), loss=(0, 0.01)), 1.0, 100


def substeps(s, n=1000):
    """Each sample divides the step by its own stability limit."""

    def step(t, dt, u, p):
        left = dt
        while left > 0:
            k = min(0.5 / n / max(abs(u)), left)
            u, left = u - k * n * (u**2 - np.roll(u, 1) ** 2) / 2, left - k
        return u

    return (
        step,
        lambda p: p["mean"] + p["amp"] * np.sin(2 * np.pi * np.arange(n) / n),
        uniform(s, mean=(0.9, 1.1), amp=(0.1, 0.2)),
        1e-3,
        50,
    )


def inner_integrator(s, n=200):
    """SciPy's stiff integrator inside the step."""

    def slope(t, u, p):
        return p["mix"] * (np.roll(u, 1) - 2 * u + np.roll(u, -1)) + p["grow"] * u * (1 - u)

    def step(t, dt, u, p):
        return solve_ivp(slope, (t, t + dt), u, method="BDF", args=(p,)).y[:, -1]

    return (
        step,
        lambda p: 0.5 + 0.4 * np.cos(2 * np.pi * np.arange(n) / n),
        uniform(s, mix=(5, 10), grow=(0.5, 1)),
        0.5,
        4,
    )


def alternating(s, n=400):
    """Strang splitting, whose order is a flag that each step flips."""
    x, flip = np.arange(n) / n, False

    def step(t, dt, u, p):
        nonlocal flip
        parts = [
            lambda v: v + p["mix"] * (np.roll(v, 1) - 2 * v + np.roll(v, -1)),
            lambda v: v + dt * np.sin(40 * x) * v * (1 - v),
        ]
        for part in parts[::-1] if flip else parts:
            u = part(u)
        flip = not flip
        return u

    return step, lambda p: 0.5 + 0.3 * np.sin(6 * np.pi * x), uniform(s, mix=(0.1, 0.2)), 0.05, 100
