"""Run a py-pde equation through tdbcur-wrap."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tdbcur_wrap import Problem, hookimpl

__all__ = ["brusselator", "from_pde"]


def from_pde(equation: Any, grid: Any) -> Any:
    """A solver made from an equation for py-pde.

    Parameters
    ----------
    equation : pde.PDE, or one of py-pde's own such as pde.DiffusionPDE
        A parameter of the samples replaces the constant or the attribute of that name.
    grid : py-pde grid
        `y0` has its shape, or is a dict of such fields in the equation's order.

    Returns
    -------
    object
        A right-hand side for `solve`, `solve_full` or `check`.

    Raises
    ------
    InputError
        If the equation cannot be run as py-pde would run it.

    Examples
    --------
    >>> import pde, tdbcur_wrap as tw
    >>> heat = from_pde(pde.DiffusionPDE(), pde.UnitGrid([3]))
    >>> y0, samples = np.array([0.0, 4.0, 0.0]), {"diffusivity": [0.25]}
    >>> tw.solve_full(heat, (0, 1), y0, samples, dt=1, scheme="euler").final.sample(0)
    array([1., 2., 1.])
    """
    # py-pde is slow to import, and `tdbcur list` does not need it.
    from tdbcur_pypde.equation import read_equation
    from tdbcur_pypde.solver import PdeSolver

    return PdeSolver(read_equation(equation, grid), grid)


def brusselator(samples: int = 1000) -> Problem:
    """The Brusselator in 2D, written for py-pde, with a random feed and diffusivity.

    Parameters
    ----------
    samples : int
        How many to draw.

    Returns
    -------
    Problem
        With the fields `u` and `v`, each of shape (48, 48).

    Examples
    --------
    >>> brusselator(5).samples["b"].shape
    (5,)
    """
    import pde

    grid = pde.UnitGrid([48, 48])
    rates = {"u": "d * laplace(u) + 1 - (b + 1) * u + u**2 * v", "v": "0.1 * laplace(v) + b * u - u**2 * v"}
    x, y = np.moveaxis(grid.cell_coords, -1, 0)
    y0 = {"u": 1 + 0.5 * np.exp(-((x - 20) ** 2 + (y - 28) ** 2) / 40), "v": np.full(grid.shape, 1.7)}
    rng = np.random.default_rng(0)
    params = {"b": rng.uniform(1.6, 1.9, samples), "d": rng.uniform(0.8, 1.2, samples)}
    return Problem(from_pde(pde.PDE(rates, consts={"b": 1.7, "d": 1}), grid), (0.0, 5.0), y0, params, 0.02)


@hookimpl
def register_problems() -> dict[str, Callable[..., Problem]]:
    return {"pypde-brusselator": brusselator}
