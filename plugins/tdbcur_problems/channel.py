"""Advection, diffusion and reaction in a channel, after Donello et al., up to t = 5.

    ∂v/∂t + u · ∇v = ∇²v / ξ + v² / (10 + v)   on [0, 10] × [−1, 1]
    v(0) = ½ [tanh((y + 0.5) / 0.1) − tanh((y − 0.5) / 0.1)]

The inlet x = 0 keeps its first values, and no species diffuses through any other side. ξ is normal with mean 100 and
standard deviation 25, cut off below 10: the explicit step is unstable below about 6.

The paper's velocity is not published. This one is a parabolic flow with a travelling wave on it. It is free of
divergence and does not slip at the walls: u = (∂ψ/∂y, −∂ψ/∂x) with

    ψ = 3/2 (y − y³/3) + 0.3 (1 − y²)² sin(k (x − t)),   k = 2π / 2.5.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from numpy.polynomial import Legendre
from numpy.typing import NDArray

from tdbcur_adapters import Sparse
from tdbcur_wrap import InputError, Problem

Array = NDArray[Any]

ORDER = 5
AMPLITUDE, WAVENUMBER = 0.3, 2 * math.pi / 2.5
XI_MEAN, XI_STD, LEAST_XI = 100, 25, 10
DT = 5e-4


def adr(
    samples: int = 50, *, elements: tuple[int, int] = (50, 15), seed: int = 0, params: Mapping[str, Array] | None = None
) -> Problem:
    """Advection, diffusion and reaction on 2D spectral elements, with a random diffusivity.

    `params` gives the samples themselves, in place of `samples` draws from `seed`.
    """
    params = params or {"xi": _draw(samples, seed)}
    if np.ndim(params.get("xi", 0)) != 1 or np.min(params["xi"]) < LEAST_XI:
        raise InputError(f"xi is one over the diffusivity. Give each sample one value of {LEAST_XI} or more.")
    (x, Dx, Lx), (y, Dy, Ly) = line_operators(0, 10, elements[0]), line_operators(-1, 1, elements[1])
    along, across = (scipy.sparse.eye_array(len(line)) for line in (x, y))
    operators = {
        "dx": scipy.sparse.kron(Dx, across),
        "dy": scipy.sparse.kron(along, Dy),
        "laplacian": scipy.sparse.kron(Lx, across) + scipy.sparse.kron(along, Ly),
    }
    x, y = np.meshgrid(x, y, indexing="ij")
    slope, height = -4 * AMPLITUDE * y * (1 - y**2), AMPLITUDE * WAVENUMBER * (1 - y**2) ** 2
    sin, cos = np.sin(WAVENUMBER * x), np.cos(WAVENUMBER * x)
    fields = {
        "inside": 1.0 * (x > 0),
        "mean_flow": 1.5 * (1 - y**2),
        **{"ux_cos": slope * sin, "ux_sin": -slope * cos, "uy_cos": -height * cos, "uy_sin": -height * sin},
    }
    y0 = (np.tanh((y + 0.5) / 0.1) - np.tanh((y - 0.5) / 0.1)) / 2
    return Problem(Sparse(_rhs, operators, fields), (0.0, 5.0), y0, params, DT)


def _rhs(t: float, v: Any, ops: Any, params: Mapping[str, Array]) -> Any:
    cos, sin = math.cos(WAVENUMBER * t), math.sin(WAVENUMBER * t)
    ux, uy = ops.mean_flow + ops.ux_cos * cos + ops.ux_sin * sin, ops.uy_cos * cos + ops.uy_sin * sin
    return ops.inside * (ops.laplacian(v) * (1 / params["xi"]) - ux * ops.dx(v) - uy * ops.dy(v) + v * v / (10 + v))


def line_operators(start: float, end: float, elements: int) -> tuple[Array, Any, Any]:
    """The nodes of continuous Gauss–Lobatto elements, and M⁻¹C and −M⁻¹K: the first and second derivatives."""
    legendre = Legendre.basis(ORDER)
    nodes = np.r_[-1, legendre.deriv().roots(), 1]
    at_nodes, half = legendre(nodes), (end - start) / elements / 2
    weights = half * 2 / (ORDER * (ORDER + 1) * at_nodes**2)
    D = at_nodes[:, None] / at_nodes / (nodes[:, None] - nodes + np.eye(ORDER + 1))
    D = (D - np.diag(D.sum(axis=1))) / half

    size = elements * ORDER + 1
    x, mass = np.zeros((2, size))
    convection, stiffness = np.zeros((2, size, size))
    for element in range(elements):
        own = slice(element * ORDER, (element + 1) * ORDER + 1)
        x[own] = start + half * (2 * element + 1 + nodes)
        mass[own] += weights
        convection[own, own] += weights[:, None] * D
        stiffness[own, own] += D.T @ (weights[:, None] * D)
    convection[np.abs(convection) < 1e-13] = 0  # the diagonal, apart from round-off
    return x, scipy.sparse.csr_array(convection / mass[:, None]), scipy.sparse.csr_array(-stiffness / mass[:, None])


def _draw(samples: int, seed: int) -> Array:
    from scipy.special import ndtr, ndtri  # `tdbcur list` does not need them

    return XI_MEAN + XI_STD * ndtri(
        np.random.default_rng(seed).uniform(ndtr((LEAST_XI - XI_MEAN) / XI_STD), 1, samples)
    )
