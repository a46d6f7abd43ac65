"""Steps for `Opaque`, one of each kind that it must serve. Each maker takes the number of samples.

It gives the kernel, `fields`, y0, the samples, dt and the number of steps, as those of `compiled` do.
"""

import numpy as np
from scipy.linalg import solve_banded

from problems.implicit_cases import expansion, normal


def lognormal(n, dims, std=0.3, terms=6):
    modes = expansion(n, 0.3, terms, dims)
    return lambda p: {"k": np.exp(std * modes @ p["xi"])}


def hill(n, dims=2):
    wave = np.sin(np.linspace(0, np.pi, n)) ** 2
    return wave if dims == 1 else np.outer(wave, wave)


def conduct(u, k):
    """Inside the walls of a plate."""
    x, y = (k[1:] + k[:-1]) * np.diff(u, axis=0), (k[:, 1:] + k[:, :-1]) * np.diff(u, axis=1)
    return (np.diff(x[:, 1:-1], axis=0) + np.diff(y[1:-1], axis=1)) / 2


def plate(s, n=48, change=None, fields=None, steps=300, more=None):
    """In place. `change(t, dt, u, fields, params)` may add to the step."""

    def kernel(t, dt, u, fields, params):
        u[1:-1, 1:-1] += dt * conduct(u, fields["k"])
        if change:
            change(t, dt, u, fields, params)

    return kernel, fields or lognormal(n, 2), hill(n), normal(1, s, 6) | (more or {}), 0.03, steps


def by_position(s, n=64):
    """A coefficient that the kernel holds itself."""
    decay = 0.02 * np.random.default_rng(0).random(n)[:, None] * np.linspace(0, 1, n)

    def change(t, dt, u, fields, params):
        u -= dt * decay * u

    return plate(s, n, change)


def late_source(s):
    """It acts at a fixed place, between the times at which the kernel is first examined."""

    def change(t, dt, u, fields, params):
        u[20:30, 10:25] += (
            dt * 0.02 * max(0.0, 1 - ((t - 4.5) / 1.2) ** 2) ** 2 * np.hanning(10)[:, None] * np.hanning(15)
        )

    return plate(s, change=change)


def hot_wall(s, n=96):
    """One wall is held far from y0, and another is insulated. The rows must include some at the walls."""

    def change(t, dt, u, fields, params):
        u[0], u[-1] = np.linspace(1, 2, n), u[-2]

    return plate(s, n, change, steps=150)


def scalar_rate(s):
    """A parameter that it takes only as one number."""

    def change(t, dt, u, fields, params):
        u *= 1 - dt * float(params["rate"])

    return plate(s, change=change, more={"rate": np.random.default_rng(2).uniform(0.01, 0.02, s)})


def rate_per_cell(s):
    def change(t, dt, u, fields, params):
        u *= 1 - dt * params["rate"]

    return plate(s, change=change, more={"rate": np.random.default_rng(2).uniform(0.01, 0.02, s)})


def bounded_field(s, n=48):
    """Neither the field nor its logarithm is affine in the inputs. It is written into one buffer, beside a mask."""
    made, buffer, mask = lognormal(n, 2), np.empty((n, n)), np.ones((n, n), bool)

    def fields(p):
        np.add(0.5, np.tanh(made(p)["k"]), out=buffer)
        return {"k": buffer, "wet": mask, "table": np.arange(3.0)}

    def change(t, dt, u, fields, params):
        u *= fields["wet"] * fields["table"][1]

    return plate(s, n, change, fields)


def rare_fault(s, n=48):
    """One sample in a hundred has a barrier in its field."""
    made = lognormal(n, 2)

    def fields(p):
        k = made(p)["k"]
        k[14:18, 10:30] *= 0.05 if p["xi"][4] * p["xi"][5] > 3 else 1
        return {"k": k}

    return plate(s, n, fields=fields)


def island(s, n=48):
    """Cells with no data, which hold NaN."""
    land = np.zeros((n, n), bool)
    land[20:26, 28:36] = True
    made = lognormal(n, 2)

    def kernel(t, dt, u, fields, params):
        k = fields["k"]
        x, y = (np.nan_to_num(np.diff(u, axis=axis)) for axis in (0, 1))
        u[1:-1] += dt * np.diff((k[1:] + k[:-1]) / 2 * x, axis=0)
        u[:, 1:-1] += dt * np.diff((k[:, 1:] + k[:, :-1]) / 2 * y, axis=1)

    return kernel, made, np.where(land, np.nan, hill(n)), normal(3, s, 6), 0.03, 250


def ring(s, n=3000):
    """Periodic through ghost cells, with two stages. It returns one buffer at every call, and is of reach 2."""
    modes, out = expansion(n, 0.2, 6), np.empty(n)

    def kernel(t, dt, u, fields, params):
        half = u - dt / 4 * fields["c"] * (np.roll(u, -1) - np.roll(u, 1))
        out[1:-1] = -dt / 2 * fields["c"][1:-1] * (half[2:] - half[:-2])
        out[2:-2] += u[2:-2]
        out[:2], out[-2:] = out[-4:-2], out[2:4]
        return out

    y0 = 1 + np.sin(2 * np.pi * (np.arange(n) - 2) / (n - 4))
    return kernel, lambda p: {"c": 1 + 0.1 * modes @ p["xi"]}, y0, normal(4, s, 6), 0.4, 400


def inflow(s, n=1500):
    """A wall whose value each sample sets."""

    def kernel(t, dt, u, fields, params):
        u[1:] -= dt * fields["k"][1:] * np.diff(u)
        u[0] = 1 + 0.3 * params["xi"][0] * np.sin(t / 60) ** 2

    return kernel, lognormal(n, 1, 0.05), np.ones(n), normal(5, s, 6), 0.5, 600


def block(s, n=18):
    """Two species in three dimensions, as components of one array. It is periodic."""
    made = lognormal(n, 2)

    def kernel(t, dt, u, fields, params):
        bend = sum(np.roll(u, 1, axis) + np.roll(u, -1, axis) - 2 * u for axis in range(3))
        return u + dt * fields["k"][..., None] * bend + dt * 0.05 * u[..., ::-1] * [-1, 1] * u

    y0 = np.stack([0.2 + hill(n)[..., None] * hill(n, 1), np.full((n, n, n), 0.3)], axis=-1)
    return kernel, lambda p: {"k": np.repeat(made(p)["k"][None], n, axis=0)}, y0, normal(6, s, 6), 0.02, 80


def implicit_rod(s, n=300):
    """Backward Euler, and then a global sum. It has no reach."""

    def kernel(t, dt, u, fields, params):
        k = dt * fields["k"]
        new = solve_banded((1, 1), [-k, 1 + 2 * k, -k], u, check_finite=False)
        return new + 1e-3 * dt * (new.mean() - new)

    return kernel, lognormal(n, 1), hill(n, 1) ** 3, normal(7, s, 6), 0.5, 600
