"""Groundwater flow to a well, through an aquifer whose conductivity K is a lognormal random field.

    ∂h/∂t = ∇·(K ∇h) − q(x, t)   on the unit square, from h = 0

A river holds h = 0 along x = 0, and the other sides are closed. log K has a Gaussian covariance, and is expanded in its
30 leading Karhunen–Loève modes, whose standard normal coefficients are the parameter `xi`. The solver is an ordinary
one for a single sample: finite volumes, harmonic means on the faces, and backward Euler. It factorises each
sample's matrix once, so the speed-up that a run reports is the gain over factorising once.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from tdbcur_adapters import Traced
from tdbcur_wrap import InputError, Problem, RandomField

Array = NDArray[Any]

INPUTS, CORRELATION_LENGTH, LOG_STD = 30, 0.25, 0.7
END, DT = 0.2, 0.01


def groundwater(
    samples: int = 5000, *, cells: int = 96, seed: int = 0, params: Mapping[str, Array] | None = None
) -> Problem:
    """Implicit groundwater flow through a lognormal field of 30 inputs.

    `params` gives the samples themselves, in place of `samples` draws from `seed`.
    """
    params = params or {"xi": np.random.default_rng(seed).standard_normal((samples, INPUTS))}
    if (shape := np.shape(params.get("xi", ())))[1:] != (INPUTS,):
        raise InputError(f"xi has shape {shape}. Give {INPUTS} values for each sample.")
    x, index = (np.arange(cells) + 0.5) / cells, np.arange(cells**2).reshape(cells, cells)
    log_k = RandomField((x, x), kernel="gaussian", length=CORRELATION_LENGTH, std=LOG_STD, terms=INPUTS)
    one, other = np.append(index[:-1], index[:, :-1]), np.append(index[1:], index[:, 1:])  # each face's two cells
    faces = np.arange(len(one))
    jump = scipy.sparse.csr_array((np.repeat([cells, -cells], len(one)), (np.tile(faces, 2), np.append(one, other))))
    bank = 2.0 * cells**2 * (index < cells).ravel()
    well = 40 * np.exp(-((x[:, None] - 0.6) ** 2 + (x - 0.4) ** 2) / 0.01)

    def factors(flow: Any, dt: float) -> Any:
        return splu((scipy.sparse.eye_array(cells**2) + dt * flow).tocsc())

    def setup(params: Mapping[str, Array]) -> tuple[Any, Any]:
        K = np.exp(log_k(params["xi"])).ravel()
        between = jump.T @ scipy.sparse.diags_array(2 / (1 / K[one] + 1 / K[other])) @ jump
        flow = between + scipy.sparse.diags_array(bank * K)
        return flow, factors(flow, DT)

    def step(t: float, dt: float, head: Array, made: tuple[Any, Any]) -> Array:
        lu = made[1] if np.isclose(dt, DT, 1e-12, 0) else factors(made[0], dt)  # a step may be cut short to keep a time
        pumped = dt * well * (1 + np.sin(20 * (t + dt)))
        return lu.solve((head - pumped).ravel()).reshape(cells, cells)

    return Problem(Traced(step=step, setup=setup), (0.0, END), np.zeros((cells, cells)), params, DT, {"tol": 1e-3})
