"""The paper's nonlinear Burgers run at t = 5: both integrators against plain NumPy/SciPy, on the same draws."""

import sys

import numpy as np
from plain import PlainBurgers

import tdbcur_wrap as tw
from tdbcur_problems import burgers_nonlinear

BOUNDS = {6: 3e-3, 12: 1e-4, 18: 6e-6}
MOST_OVER_CLASSIC = 1.5


def main() -> int:
    problem = burgers_nonlinear()
    what, samples = (problem.solver, problem.t_span, problem.y0, problem.samples), problem.samples
    exact = PlainBurgers(401).run(problem.y0.to_dense(), samples["xi"], samples["xi_nu"], 2.5e-4, 20000)
    S = np.linalg.svdvals(exact)
    missed = False
    for rank, bound in BOUNDS.items():
        solutions = (tw.solve(*what, dt=problem.dt, rank=rank, method=m, witnesses=0) for m in ("windowed", "classic"))
        windowed, classic = (np.linalg.norm(each.final.to_dense() - exact) / np.linalg.norm(S) for each in solutions)
        best = np.linalg.norm(S[rank:]) / np.linalg.norm(S)
        print(f"rank {rank:2}: windowed {windowed:.1e}, classic {classic:.1e}, best possible {best:.1e}", flush=True)
        missed |= bool(windowed > min(bound, MOST_OVER_CLASSIC * classic))
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
