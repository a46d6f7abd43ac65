"""Explicit solvers with tens of inputs. Each maker takes s and returns (step, y0, samples, dt, steps)."""

import numpy as np

from problems.implicit_cases import expansion, normal


def patterns(s, n=4000, d=24):
    """Phase separation from a random start."""
    modes, h = expansion(n, 0.08, d), 1 / n

    def step(t, dt, u, p):
        return u + dt * (1e-5 * np.diff(np.pad(u, 1, mode="edge"), 2) / h**2 + u - u**3)

    return step, lambda p: 0.1 + 0.3 * modes @ p["xi"], normal(31, s, d), 2.5e-3, 600


def slab(s, n=56, d=30):
    """Explicit heat flow through a plate whose conductivity is a lognormal field."""
    modes, h = expansion(n, 0.25, d, 2), 1 / n

    def step(t, dt, u, p):
        k = np.exp(0.5 * (modes @ p["xi"]))
        new = u.copy()
        fx, fy = 0.5 * (k[1:] + k[:-1]) * (u[1:] - u[:-1]), 0.5 * (k[:, 1:] + k[:, :-1]) * (u[:, 1:] - u[:, :-1])
        new[1:-1, 1:-1] += dt / h**2 * (fx[1:, 1:-1] - fx[:-1, 1:-1] + fy[1:-1, 1:] - fy[1:-1, :-1])
        return new

    x = np.linspace(0, 1, n)
    return step, lambda p: np.outer(np.sin(np.pi * x), np.sin(np.pi * x)) ** 2, normal(32, s, d), h * h / 40, 1500


def basin(s, n=60, d=30):
    """Long waves in a closed basin whose bed friction is a lognormal field. The singular values fall slowly."""
    modes, x = expansion(n, 0.2, d, 2), (np.arange(n) + 0.5) / n

    def step(t, dt, w, p):
        keep = 1 - dt * 0.01 * np.exp(0.5 * (modes @ p["xi"]))
        east, north, level = keep * w["east"], keep * w["north"], w["level"]
        east[:-1] -= dt * np.diff(level, axis=0)
        north[:, :-1] -= dt * np.diff(level, axis=1)
        outflow = np.diff(np.pad(east, ((1, 0), (0, 0))), axis=0) + np.diff(np.pad(north, ((0, 0), (1, 0))), axis=1)
        return {"east": east, "north": north, "level": level - dt * outflow}

    hump = np.exp(-((x[:, None] - 0.85) ** 2 + (x - 0.75) ** 2) / 0.005)
    return step, lambda p: {"east": 0 * hump, "north": 0 * hump, "level": hump.copy()}, normal(35, s, d), 0.1, 300


def weather(s, n=2000, d=200):
    """A river reach with a random inflow history and a saturating reaction."""
    knots, h = np.linspace(0, 1, d), 1 / n
    smooth = np.exp(-(((knots[:, None] - knots) / 0.03) ** 2))
    smooth /= np.linalg.norm(smooth, axis=1, keepdims=True)

    def step(t, dt, u, p):
        new = u.copy()
        new[1:] += -dt / h * (u[1:] - u[:-1]) - dt * 2 * u[1:] ** 2 / (1 + u[1:])
        new[0] = np.exp(0.5 * (smooth[min(round(t * (d - 1)), d - 1)] @ p["xi"]))
        return new

    return step, lambda p: np.ones(n), normal(30, s, d), 0.5 * h, n
