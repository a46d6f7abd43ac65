"""Compiled kernels with a random field, as their owners have them, and the loop to beat.

Each maker takes the number of samples, and gives the kernel, `fields`, y0, the samples, dt and the number of steps.
With `fixed=True` the kernel takes only its own grid, as code with its array sizes built in does.
"""

import numba
import numpy as np

from problems.implicit_cases import expansion, normal


@numba.njit(fastmath=True)
def transport(u, k, mix, east, north, growth):
    new = u.copy()
    for i in range(1, u.shape[0] - 1):
        for j in range(1, u.shape[1] - 1):
            c, own = u[i, j], k[i, j]
            flux = (
                (own + k[i + 1, j]) * (u[i + 1, j] - c)
                + (own + k[i - 1, j]) * (u[i - 1, j] - c)
                + (own + k[i, j + 1]) * (u[i, j + 1] - c)
                + (own + k[i, j - 1]) * (u[i, j - 1] - c)
            )
            carried = east * (own * c - k[i - 1, j] * u[i - 1, j]) + north * (own * c - k[i, j - 1] * u[i, j - 1])
            new[i, j] = c + 0.5 * mix * flux - carried + growth * c * (1 - c)
    return new


def _made(s, n, fixed, std, start, dt, end, diffusion, east=0.0, north=0.0, growth=0.0):
    modes = np.ascontiguousarray(expansion(n, 0.25, 30, 2))

    def kernel(t, dt, u, fields, params):
        if fixed and u.shape != (n, n):
            raise ValueError(f"built for {n} by {n} cells")
        return transport(u, fields["k"], dt * diffusion * n * n, dt * east * n, dt * north * n, dt * growth)

    def fields(p):
        return {"k": np.exp(std * (modes @ p["xi"]).clip(-4, 4))}

    return kernel, fields, np.pad(start[1:-1, 1:-1], 1), normal(50, s, 30), dt, int(end / dt)


def slab(s, n=128, fixed=True):
    """Heat flow through a lognormal plate: 3,932 steps, held short by stability."""
    wave = np.sin(np.linspace(0, np.pi, n))
    return _made(s, n, fixed, 0.5, np.outer(wave, wave) ** 2, 1 / (40 * n * n), 0.006, 1.0)


def plume(s, n=320, fixed=True):
    """A reacting plume in a lognormal medium: about 1,500 steps."""
    x = np.linspace(0, 1, n)
    start = 0.8 * np.exp(-((x[:, None] - 0.3) ** 2 + (x - 0.35) ** 2) / 0.015)
    return _made(s, n, fixed, 0.15, start, min(0.12 / n, 20 / n**2), 0.3, 0.004, 1.0, 0.6, 2.0)


def plain(made, j):
    kernel, fields, y0, samples, dt, steps = made
    params = {name: values[j] for name, values in samples.items()}
    arrays, u = fields(params), y0.copy()
    for i in range(steps):
        u = kernel(i * dt, dt, u, arrays, params)
    return np.asarray(u)


def slab_in_jax(s, n=128):
    """The same plate, as a step under `jax.jit`, in single precision."""
    import jax
    import jax.numpy as jnp

    _, fields, y0, samples, dt, steps = slab(s, n)

    @jax.jit
    def step(u, k, dt):
        x, y = (k[1:] + k[:-1]) * jnp.diff(u, axis=0), (k[:, 1:] + k[:, :-1]) * jnp.diff(u, axis=1)
        return u + jnp.pad(0.5 * dt * n * n * (jnp.diff(x[:, 1:-1], axis=0) + jnp.diff(y[1:-1], axis=1)), 1)

    def on_device(p):
        return {"k": jnp.asarray(fields(p)["k"], np.float32)}

    return lambda t, dt, u, f, p: step(u, f["k"], dt), on_device, y0.astype(np.float32), samples, dt, steps
