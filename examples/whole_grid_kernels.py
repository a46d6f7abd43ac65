"""`Opaque` on four steps that take only their own grid: in Numba, JAX and Fortran, and a component of Landlab.

Each maker gives the arguments of `Opaque`, and the rest of the problem.
"""

import ctypes
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

import tdbcur_wrap as tw
from tdbcur_adapters import Opaque

Named = Mapping[str, Any]


class Case(NamedTuple):
    kernel: Callable[..., Any]
    fields: Callable[[Named], Named]
    y0: Any
    dt: float
    steps: int


def lognormal(shape: tuple[int, int], std: float, terms: int) -> Callable[[Named], Any]:
    """A smooth random field, from the first `terms` of a sample's `xi`."""
    x, y = np.meshgrid(*(np.linspace(0, np.pi, size) for size in shape), indexing="ij")
    waves = sorted(np.ndindex(8, 8), key=lambda k: k[0] ** 2 + k[1] ** 2)[:terms]
    modes = np.stack([np.cos(i * x) * np.cos(j * y) * np.exp(-(i * i + j * j) / 8) for i, j in waves], axis=-1)
    return lambda params: np.exp(std / 2 * modes @ params["xi"][:terms])


def bump(shape: tuple[int, int], width: float) -> Any:
    x, y = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")
    return np.exp(-((x - 0.4) ** 2 + (y - 0.45) ** 2) / width**2)


def with_numba(n: int = 64, steps: int = 1500, terms: int = 12) -> Case:
    """Heat from a source in one cell. The grid's size and that cell are compiled in."""
    import numba

    def advance(u: Any, k: Any, dt: float) -> Any:
        new = u.copy()
        for i in range(1, n - 1):
            for j in range(1, n - 1):
                flow = (k[i, j] + k[i + 1, j]) * (u[i + 1, j] - u[i, j]) + (k[i, j] + k[i - 1, j]) * (
                    u[i - 1, j] - u[i, j]
                )
                flow += (k[i, j] + k[i, j + 1]) * (u[i, j + 1] - u[i, j]) + (k[i, j] + k[i, j - 1]) * (
                    u[i, j - 1] - u[i, j]
                )
                new[i, j] += 0.5 * dt * n * n * flow
        new[2 * n // 3, 2 * n // 3] += 0.2 * dt * n * n
        return new

    compiled, k = numba.njit(advance), lognormal((n, n), 0.4, terms)
    y0 = np.pad(bump((n, n), 0.2)[1:-1, 1:-1], 1)
    return Case(
        lambda t, dt, u, fields, params: compiled(u, fields["k"], dt), lambda p: {"k": k(p)}, y0, 0.03 / n**2, steps
    )


def with_jax(n: int = 64, steps: int = 1000, terms: int = 12) -> Case:
    """A population that spreads and grows on a torus, in JAX's single precision."""
    import jax
    import jax.numpy as jnp

    def advance(u: Any, k: Any, dt: float) -> Any:
        fluxes = [(k + jnp.roll(k, 1, axis)) / 2 * (jnp.roll(u, 1, axis) - u) for axis in (0, 1)]
        spread = sum(flux - jnp.roll(flux, -1, axis) for axis, flux in enumerate(fluxes))
        return u + dt * (n * n * spread + 40 * u * (1 - u))

    compiled, k = jax.jit(advance), lognormal((n, n), 0.4, terms)
    return Case(
        lambda t, dt, u, fields, params: compiled(u, fields["k"], dt),
        lambda params: {"k": jnp.asarray(k(params))},
        0.8 * bump((n, n), 0.15).astype(np.float32),
        0.03 / n**2,
        steps,
    )


def with_fortran(steps: int = 300, terms: int = 6) -> Case:
    """Waves over an uncertain bed. The arrays are staggered and in Fortran order, and are updated in place."""
    from compiled_kernels import library

    routine, (nx, ny) = library("gfortran", "basin.f90").step, (60, 48)
    routine.argtypes = [*[np.ctypeslib.ndpointer(np.float32, flags="F")] * 4, ctypes.c_float]

    def kernel(t: float, dt: float, u: Named, fields: Named, params: Named) -> None:
        routine(u["h"], u["u"], u["v"], fields["depth"], dt)

    depth, y0 = (
        lognormal((nx, ny), 0.1, terms),
        {"h": bump((nx, ny), 0.25), "u": np.zeros((nx + 1, ny)), "v": np.zeros((nx, ny + 1))},
    )
    return Case(
        kernel,
        lambda params: {"depth": np.asfortranarray(depth(params), np.float32)},
        {name: np.asfortranarray(each, np.float32) for name, each in y0.items()},
        0.05 / nx,
        steps,
    )


def with_landlab(n: int = 40, steps: int = 400, terms: int = 8) -> Case:
    """A rising hill with uncertain creep. The component keeps its state on its grid, so each call puts ours there."""
    from landlab import RasterModelGrid
    from landlab.components import LinearDiffuser

    grid = RasterModelGrid((n, n), xy_spacing=10.0)
    height, creep = grid.add_zeros("topographic__elevation", at="node"), grid.add_ones("creep", at="node")
    diffuser, k = LinearDiffuser(grid, linear_diffusivity="creep"), lognormal((n, n), 0.4, terms)

    def kernel(t: float, dt: float, u: Any, fields: Named, params: Named) -> Any:
        height[:], creep[:] = u.ravel(), fields["creep"].ravel()
        height[grid.core_nodes] += 2e-4 * dt
        diffuser.run_one_step(dt)
        return height.reshape(n, n)

    return Case(
        kernel, lambda params: {"creep": 0.01 * k(params)}, np.pad(20 * bump((n, n), 0.2)[1:-1, 1:-1], 1), 200.0, steps
    )


if __name__ == "__main__":
    case, samples = with_numba(), {"xi": np.random.default_rng(0).standard_normal((2000, 12))}
    solver = Opaque(case.kernel, case.fields, reach=1)
    sol = tw.solve(solver, (0, case.steps * case.dt), case.y0, samples, dt=case.dt, tol=3e-3)
    print(f"largest spread {sol.final.std().max():.4f}, estimate {sol.error_estimates[-1]:.0e}")
    sol.plot().savefig("whole_grid_kernels.png")
