"""Which parameter decides a pollutant's peak? Sobol indices from one low-rank run.

    ∂u/∂t = ν ∂²u/∂x² − wind ∂u/∂x − decay u²    on a periodic line

Saltelli's design needs N (d + 2) runs: two independent sets A and B, and A with each column in turn from B.
They go into one ensemble, and `map` turns it into one number for each sample.
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy import stats

import tdbcur_wrap as tw
from tdbcur_adapters import Sparse

POINTS = 500
DISTRIBUTIONS = {"nu": stats.uniform(1e-3, 1e-3), "wind": stats.uniform(0.2, 0.05), "decay": stats.uniform(0.5, 1)}


def rhs(t: float, u: Any, ops: Any, params: Any) -> Any:
    return params["nu"] * ops.D2(u) - params["wind"] * ops.D1(u) - params["decay"] * u * u


def problem(samples: int = 1024) -> tw.Problem:
    """`samples` is N."""
    twice = tw.draw(
        {side + name: each for side in "AB" for name, each in DISTRIBUTIONS.items()}, samples, design="sobol"
    )
    sides = {name: ["A", "B", *("B" if other == name else "A" for other in DISTRIBUTIONS)] for name in DISTRIBUTIONS}
    design = {name: np.concatenate([twice[side + name] for side in sides[name]]) for name in DISTRIBUTIONS}

    here = scipy.sparse.eye_array(POINTS, format="csr")
    ahead = here[np.roll(np.arange(POINTS), -1)]
    operators = {"D1": (ahead - ahead.T) * POINTS / 2, "D2": (ahead - 2 * here + ahead.T) * POINTS**2}
    y0 = np.exp(-(((np.arange(POINTS) / POINTS - 0.3) / 0.08) ** 2))
    return tw.Problem(Sparse(rhs, operators), (0.0, 1.0), y0, design, dt=1e-3)


def indices(ensemble: tw.LowRank) -> Any:
    peaks = ensemble.map(np.max).reshape(len(DISTRIBUTIONS) + 2, 1, -1)
    return stats.sobol_indices(func={"f_A": peaks[0], "f_B": peaks[1], "f_AB": peaks[2:]}, n=peaks.shape[-1])


if __name__ == "__main__":
    p = problem()
    result = indices(tw.solve(p.solver, p.t_span, p.y0, p.samples, dt=p.dt, tol=1e-4).final)
    for name, first, total in zip(DISTRIBUTIONS, result.first_order, result.total_order, strict=True):
        print(f"{name:<6} first order {first:6.3f}, total {total:6.3f}")
