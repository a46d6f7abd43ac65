"""The stochastic Burgers equation of Donello et al., on [0, 1] up to t = 5.

    dV/dt = −½ D1 (V²) + ν D2 V + B(t)
    B(t)  = −2π cos 2πt + Σᵢ (π/i) cos(iπt) ξᵢ, in the first row only
    V(0)  = sin 2πx · [½ (exp(cos 2πx) − 1.5) + Σᵢ √λᵢ ψᵢ(x) ξᵢ]

D1 and D2 are central differences with zero first and last rows. λ and ψ are the eigenpairs of a
squared-exponential kernel. The nonlinear form has ν (1 + ξ′ tanh V) for ν; ξ′ is the parameter `xi_nu`.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from tdbcur_adapters import Sparse
from tdbcur_wrap import InputError, LowRank, Problem

Array = NDArray[Any]

VISCOSITY = 2.5e-3
MODES = np.arange(1, 18)
AMPLITUDES, FREQUENCIES = np.pi / MODES, np.pi * MODES
XI_STD = 1e-3
XI_NU_STD = 1e-2
CORRELATION_LENGTH = 0.6
PAPER_POINTS = 401
PAPER_DT = 2.5e-4
# dt over Δx²/ν on grids too fine for the paper's dt. RK4 is stable up to 0.69.
DIFFUSION_NUMBER = 0.6


def burgers(
    samples: int = 256, *, points: int = PAPER_POINTS, seed: int = 0, params: Mapping[str, Array] | None = None
) -> Problem:
    """Burgers' equation with a random initial state and inflow.

    `params` gives the samples themselves, in place of `samples` draws from `seed`.
    """
    return _problem(_constant_diffusion, params or {"xi": _draw(samples, seed)["xi"]}, points)


def burgers_nonlinear(
    samples: int = 256, *, points: int = PAPER_POINTS, seed: int = 0, params: Mapping[str, Array] | None = None
) -> Problem:
    """Burgers' equation with a random, state-dependent viscosity as well."""
    return _problem(_nonlinear_diffusion, params or _draw(samples, seed), points)


def _constant_diffusion(t: float, u: Any, ops: Any, params: Mapping[str, Array]) -> Any:
    return ops.advection(u * u) + ops.diffusion(u) + ops.first_row(_inflow(t, params))


def _nonlinear_diffusion(t: float, u: Any, ops: Any, params: Mapping[str, Array]) -> Any:
    factor = 1 + params["xi_nu"] * np.tanh(u)
    return ops.advection(u * u) + factor * ops.diffusion(u) + ops.first_row(_inflow(t, params))


def _inflow(t: float, params: Mapping[str, Array]) -> Array:
    """B(t) as one row, (1, k)."""
    random = params["xi"] @ (AMPLITUDES * np.cos(FREQUENCIES * t))
    return (random - 2 * math.pi * math.cos(2 * math.pi * t))[None, :]


def _draw(samples: int, seed: int) -> dict[str, Array]:
    normal = np.random.default_rng(seed).standard_normal((samples, len(MODES) + 1))
    return {"xi": XI_STD * normal[:, :-1], "xi_nu": XI_NU_STD * normal[:, -1]}


def _problem(rhs: Callable[..., Any], params: Mapping[str, Array], points: int) -> Problem:
    if (shape := np.shape(params.get("xi", ())))[1:] != MODES.shape:
        raise InputError(f"xi has shape {shape}. Give {len(MODES)} values for each sample.")
    x, dx = np.linspace(0, 1, points, retstep=True)
    interior = scipy.sparse.diags_array(np.r_[0.0, np.ones(points - 2), 0.0])
    ahead, here, behind = (scipy.sparse.eye_array(points, k=offset) for offset in (1, 0, -1))
    operators = {
        "advection": interior @ (ahead - behind) * (-0.5 / (2 * dx)),
        "diffusion": interior @ (ahead - 2 * here + behind) * (VISCOSITY / dx**2),
        "first_row": scipy.sparse.eye_array(points, 1),
    }
    shapes = np.column_stack([0.5 * (np.exp(np.cos(2 * np.pi * x)) - 1.5), _random_modes(x)])
    weights = np.column_stack([np.ones(len(params["xi"])), params["xi"]])
    y0 = LowRank(np.sin(2 * np.pi * x)[:, None] * shapes, np.ones(shapes.shape[1]), weights)
    dt = min(PAPER_DT, float(DIFFUSION_NUMBER * dx**2 / VISCOSITY))
    return Problem(Sparse(rhs, operators), (0.0, 5.0), y0, params, dt)


def _random_modes(x: Array) -> Array:
    """√λᵢ ψᵢ(x), (len(x), 17). These hardly depend on the grid, so they come from the paper's."""
    from scipy.interpolate import CubicSpline  # slow to import, and `tdbcur list` does not need it

    grid = np.linspace(0, 1, PAPER_POINTS)
    kernel = np.exp(-((grid[:, None] - grid) ** 2) / (2 * CORRELATION_LENGTH**2))
    vectors, values, _ = np.linalg.svd(kernel, hermitian=True)
    modes = (vectors * np.sqrt(values))[:, : len(MODES)]
    return CubicSpline(grid, modes * np.copysign(1, modes[0]))(x)
