"""The runs of the toy study. Errors are against the closed form."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

import tdbcur_wrap as tw
from paper.store import once
from problems import baselines
from tdbcur_problems import toy, toy_rank5
from tdbcur_wrap.linalg.selection import inverse_norm, select

W1, W2 = ((W - W.T) / 2 for W in np.random.default_rng(0).random((2, 100, 100)))
EXTRA_ROWS = {"cur_deim": 0, "cur_oversampled": 10}
BY_RANK = "cur_deim", "cur_oversampled", "projector_splitting", "dlra_standard", "do"
RANKS = {False: (1, 4, 6, 8, 12, 16, 20, 24, 30, 36, 44, 60), True: (1, 2, 4, 5, 6, 10, 20, 60)}
STEPS = tuple(2.0**-power for power in range(1, 11))


class Run(NamedTuple):
    error: float  # infinite if the run diverged
    inverse_norm: float  # of the matrix that the method inverts, at the end


def exact(five: bool) -> Any:
    return np.e * scipy.linalg.expm(W1) @ (toy_rank5 if five else toy)().y0.to_dense() @ scipy.linalg.expm(W2).T


@once
def run(five: bool, method: str, rank: int, dt: float) -> Run:
    problem = (toy_rank5 if five else toy)()
    if method in EXTRA_ROWS:
        options = tw.Classic(selection="deim", extra_rows=EXTRA_ROWS[method])
        what = problem.solver, problem.t_span, problem.y0, problem.samples
        final = tw.solve(*what, dt=dt, rank=rank, method=options, witnesses=0, progress=False).final
        dense, norm = final.to_dense(), inverse_norm(final.U[select(final.U, rank + options.extra_rows, "deim")])
    else:
        start = baselines.State(np.eye(100, rank), problem.y0.to_dense()[:rank, :rank], np.eye(100, rank))
        state = baselines.march(method, _slope, start, dt, 0, round(1 / dt))
        if state is None:
            return Run(np.inf, np.inf)
        dense, norm = state.dense(), inverse_norm(state.S) ** (2 if method == "do" else 1)
    with np.errstate(over="ignore"):
        return Run(float(np.linalg.norm(dense - exact(five)) / np.linalg.norm(exact(five))), norm)


def _slope(t: float, left: Any, right: Any) -> baselines.Factored:
    return baselines.Factored(np.hstack([W1 @ left + left, left]), np.hstack([right, W2 @ right]))
