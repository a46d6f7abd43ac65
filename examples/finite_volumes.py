"""A solute that diffuses and drifts through a lognormal medium, with FiPy's implicit finite volumes.

The equation is written as for FiPy alone. It needs the plugin: `pip install ./plugins/fipy`.
"""

from typing import Any

import fipy
import numpy as np
from numpy.typing import NDArray

import tdbcur_wrap as tw
from tdbcur_fipy import from_equation

Array = NDArray[Any]
INPUTS, END, DT = 6, 0.5, 0.05


class Medium:
    """An ordinary FiPy model. The concentration is one on the left side."""

    def __init__(self, cells: int) -> None:
        self.mesh = mesh = fipy.Grid2D(nx=cells, ny=cells, dx=1 / cells, dy=1 / cells)
        x, y = np.asarray(mesh.faceCenters)
        self.modes = np.stack([np.cos(np.pi * i * x) * np.cos(np.pi * j * y) for i in range(3) for j in range(2)], -1)
        self.diffusivity, self.solute = fipy.FaceVariable(mesh=mesh, value=1.0), fipy.CellVariable(mesh=mesh, value=0.0)
        self.solute.constrain(1.0, mesh.facesLeft)
        drift = fipy.UpwindConvectionTerm(coeff=(0.5, 0.0))
        self.equation = fipy.TransientTerm() + drift == fipy.DiffusionTerm(coeff=self.diffusivity)

    def field(self, xi: Array) -> Array:
        return 0.2 * np.exp(0.25 * (self.modes @ xi))


def problem(samples: int = 2000, cells: int = 40) -> tw.Problem:
    xi = np.random.default_rng(0).standard_normal((samples, INPUTS))
    medium = Medium(cells)
    solver = from_equation(medium.equation, medium.solute, [(medium.diffusivity, lambda p: medium.field(p["xi"]))])
    return tw.Problem(solver, (0.0, END), solver.y0, {"xi": xi}, DT, {"tol": 1e-3})


if __name__ == "__main__":
    p = problem(500, 16)
    sol = tw.solve(p.solver, p.t_span, p.y0, p.samples, dt=p.dt, tol=1e-3)
    content = sol.final.map(np.mean)
    print(f"The mean concentration is {content.mean():.3f} ± {content.std():.3f}, for {sol.stats.plain_runs:.0f} runs.")
    mesh = Medium(16).mesh
    lower_left = np.flatnonzero((mesh.vertexCoords < 0.99).all(axis=0))  # each cell's corner, of 17 × 17
    sol.plot(mesh=(mesh.vertexCoords.T, lower_left[:, None] + [0, 1, 18, 17])).savefig("finite_volumes.png")
