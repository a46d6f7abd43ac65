"""A JAX kernel's steps as one compiled loop give what its own loop does, and any other kernel keeps its own loop."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tdbcur_wrap as tw
from tdbcur_adapters import Opaque

CELLS, STEPS, DT = 40, 700, 0.01
SAMPLES = {"a": np.array([0.5, 1.0, 1.5]), "year": 2e8 + np.array([1.0, 2.0, 3.0])}
Y0 = np.sin(np.linspace(0, 6, CELLS))


def advance(u, k, t, dt, rate):
    return u + dt * (k * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) + rate * jnp.sin(3 * t) * (t > 2.005))


step, donating = jax.jit(advance), jax.jit(advance, donate_argnums=0)
both = jax.jit(lambda u, k, t, dt: {"v": u["v"] - dt * u["u"], "u": advance(u["u"], k, t, dt, u["v"])})

TRACED = {
    "a source that is switched on": (lambda t, dt, u, f, p: step(u, f["k"], t, dt, p["a"]), Y0),
    "single precision": (lambda t, dt, u, f, p: step(u, f["k"], t, dt, p["a"]), Y0.astype(np.float32)),
    "a donated state": (lambda t, dt, u, f, p: donating(u, f["k"], t, dt, p["a"]), Y0),
    "two fields": (lambda t, dt, u, f, p: both(u, f["k"], t, dt), {"v": Y0, "u": 2 * Y0}),
}
NOT_TRACED = {
    "a branch": (lambda t, dt, u, f, p: step(u, f["k"], t, dt, 1.0 if t < 4 else 0.0), Y0),
    "NumPy": (lambda t, dt, u, f, p: step(u, f["k"], t, dt, np.cos(t)), Y0),
    "doubles that cancel, in a late source": (lambda t, dt, u, f, p: step(u, f["k"], t * 0.5, dt, p["year"] - 2e8), Y0),
    "another way for a tracer": (
        lambda t, dt, u, f, p: step(u, f["k"], t, dt, 1.0) if isinstance(t, float) else step(u, f["k"], t, dt, 2.0),
        Y0,
    ),
}


def fields(params):
    return {"k": params["a"] * (1 + Y0**2)}


def flat(u):
    return np.concatenate([u["v"], u["u"]]) if isinstance(u, dict) else np.asarray(u)


def plain(kernel, u, params):
    for i in range(STEPS):
        u = kernel(i * DT, DT, u, fields(params), params)
    return flat(u)


def counted(calls, kernel, *arguments):
    calls.append(None)
    return kernel(*arguments)


@pytest.mark.parametrize("name", [*TRACED, *NOT_TRACED])
def test_every_sample_is_as_in_the_kernels_own_loop(name):
    (kernel, y0), calls = (TRACED | NOT_TRACED)[name], []
    solution = tw.solve_full(Opaque(partial(counted, calls, kernel), fields), (0, STEPS * DT), y0, SAMPLES, dt=DT)
    for j in range(3):
        exact = plain(kernel, y0, {key: values[j] for key, values in SAMPLES.items()})
        np.testing.assert_allclose(flat(solution.final.sample(j)), exact, atol=1e-5)
    assert len(calls) in (range(STEPS) if name in TRACED else range(3 * STEPS, 5 * STEPS))
