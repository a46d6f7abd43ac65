"""The FiPy plugin against FiPy's own loop, on 100 × 100 cells with a lognormal diffusivity of 30 terms.

Run `python benchmarks/fipy_plugin.py [samples]`. Times are CPU seconds, and the loop is timed on the samples that check
the result. It sets the variable and solves, with the equation made once and FiPy's default solver.
"""

import sys
import time
from collections.abc import Mapping
from typing import Any

import fipy
import numpy as np

import tdbcur_wrap as tw
from tdbcur_fipy import from_equation

CELLS, TERMS, TOL, TARGET, CHECKED = 100, 30, 1e-3, 50, 6
# The steps of each case, and their length.
CASES = {"transient": (20, 0.01), "steady": (1, 1.0)}


def measure(case: str, count: int) -> bool:
    (steps, dt), mesh = CASES[case], fipy.Grid2D(nx=CELLS, ny=CELLS, dx=1 / CELLS, dy=1 / CELLS)
    waves: Any = np.array(sorted(np.ndindex(8, 8), key=lambda wave: wave[0] ** 2 + wave[1] ** 2)[:TERMS])
    x, y = np.pi * np.asarray(mesh.cellCenters)[:, :, None]
    modes = np.cos(waves[:, 0] * x) * np.cos(waves[:, 1] * y) / (1 + (waves**2).sum(axis=1) / 4)
    modes *= 0.5 / np.sqrt((modes**2).sum(axis=1).mean())  # the standard deviation of log D

    def field(params: Mapping[str, Any]) -> Any:
        return np.exp(modes @ params["xi"])

    solute, diffusivity = fipy.CellVariable(mesh=mesh, value=0.0), fipy.CellVariable(mesh=mesh, value=1.0)
    solute.constrain(1.0, mesh.facesLeft)
    solute.constrain(0.0, mesh.facesRight)
    equation = fipy.DiffusionTerm(diffusivity.harmonicFaceValue)
    equation = fipy.TransientTerm() == equation if case == "transient" else equation
    xi = np.random.default_rng(0).standard_normal((count, TERMS))

    started = time.process_time()
    solver = from_equation(equation, solute, [(diffusivity, field)])
    sol = tw.solve(solver, (0, steps * dt), samples={"xi": xi}, dt=dt, tol=TOL)
    ours = time.process_time() - started

    exact, seconds = [], []
    for sample in range(CHECKED):
        started = time.process_time()
        diffusivity.value, solute.value = field({"xi": xi[sample]}), 0.0
        for _ in range(steps):
            equation.solve(var=solute, dt=dt)
        exact.append(solute.value.copy())
        seconds.append(time.process_time() - started)
    error = np.linalg.norm(np.array([sol.final.sample(j) for j in range(CHECKED)]) - exact) / np.linalg.norm(exact)
    gain = count * float(np.median(seconds)) / ours
    print(
        f"{case}: {ours:.1f} s, and {np.median(seconds):.3f} s for a sample of the loop. Gain {gain:.0f} (target "
        f"{TARGET}), rank {sol.stats.max_rank}, error {error:.1e}, estimate {sol.error_estimates.max():.1e}."
    )
    return bool(gain >= TARGET and error < 2 * TOL)


if __name__ == "__main__":
    met = [measure(case, int(sys.argv[1]) if sys.argv[1:] else 10_000) for case in CASES]
    sys.exit(not all(met))
