"""The runs of the advection–diffusion–reaction study."""

from typing import Any, NamedTuple

import numpy as np
from running import apart, peak_gb

import tdbcur_wrap as tw
from paper.store import once
from tdbcur_problems import adr

TIMES = np.linspace(0, 5, 21)
FEW, MANY = 50, 100_000


class Large(NamedTuple):
    few: Any  # the first samples at TIMES: they are those of the small study
    singular_values: list[Any]
    estimates: Any
    stats: Any
    peak_gb: float


def _run(entry: Any, samples: int, **options: Any) -> Any:
    problem = adr(samples)
    what = problem.solver, problem.t_span, problem.y0, problem.samples
    return entry(*what, dt=problem.dt, t_eval=TIMES, progress=False, **options)


@once
def full_model() -> Any:
    """(times, n, s)."""
    solution = _run(tw.solve_full, FEW)
    return np.array([solution.at(t).to_dense() for t in TIMES])


@once
def by_tol(tol: float) -> Any:
    return _run(tw.solve, FEW, tol=tol)


@once
def by_threshold(upper: float) -> Any:
    return _run(tw.solve, FEW, rank=1, method=tw.Classic(thresholds=(0, upper)), witnesses=0)


@once
def large(tol: float) -> Large:
    return apart(_large, tol)


def _large(tol: float) -> Large:
    solution = _run(tw.solve, MANY, tol=tol)
    peak = peak_gb()
    states = [solution.at(t) for t in TIMES]
    few = np.array([(state.U * state.S) @ state.Y[:FEW].T for state in states])
    return Large(few, [state.S for state in states], solution.error_estimates, solution.stats, peak)


def errors(states: Any) -> Any:
    """Of a solution or an array like it, against the full model at each of TIMES."""
    dense = (states.at(t).to_dense() for t in TIMES) if isinstance(states, tw.Solution) else states
    pairs = zip(dense, full_model(), strict=True)
    return np.array([np.linalg.norm(got - exact) / np.linalg.norm(exact) for got, exact in pairs])
