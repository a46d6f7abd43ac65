"""Run a drawn ensemble or one of the zoo under `tol`, and compare it with its full model."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import tdbcur_wrap as tw
from problems.ensembles import ensemble
from problems.implicit_ensembles import implicit_ensemble
from problems.zoo import ZOO

DRAWN = {"drawn": ensemble, "implicit": implicit_ensemble}
TOLERANCES = (1e-2, 1e-4, 1e-6, 1e-8)
# Kept times, as shares of the span. The early ones catch a rank that peaks at once.
SHARES = np.array([0, 0.0125, 0.025, 0.05, *np.arange(1, 11) / 10])


@dataclass(frozen=True)
class Outcome:
    tol: float
    error: float  # the true one, at the worst kept time, over tol
    estimates: list[float]  # over the true error, wherever that is above tol / 100
    rank: int  # the highest in any accepted window
    best_rank: int  # r*: the least with which an SVD meets tol at every kept time
    work_saved: float
    ran_in_full: bool
    over_spread: float  # the true error over the spread, at the worst kept time

    @property
    def rank_share(self) -> float:
        return self.rank / (2 * (self.best_rank + 5))

    @property
    def sound(self) -> bool:
        return self.error <= 2 and all(1 / 3 <= ratio <= 3 for ratio in self.estimates) and self.rank_share <= 1


def by_field(state: tw.LowRank) -> list[Any]:
    mean = state.mean()
    sizes = [field.size for field in mean.values()] if isinstance(mean, dict) else [mean.size]
    return np.split(state.to_dense(), np.cumsum(sizes)[:-1])


def measure(name: str, seed: int, tolerances: tuple[float, ...] = TOLERANCES) -> list[Outcome]:
    problem = DRAWN[name](seed)[1] if name in DRAWN else ZOO[name](seed)
    what = problem.solver, problem.t_span, problem.y0, problem.samples
    times = problem.options.get("t_eval", SHARES * problem.t_span[1])
    tolerances = (problem.options["tol"],) if name in DRAWN else tolerances
    full = tw.solve_full(*what, dt=problem.dt, t_eval=times, progress=False)
    exact = [[(field, np.linalg.norm(field) or 1) for field in by_field(full.at(t))] for t in times]
    with threadpool_limits(1):
        spectra = [np.linalg.svdvals(np.vstack([field / norm for field, norm in fields])) for fields in exact]
    tails = np.array([np.sqrt(np.cumsum(S[::-1] ** 2)) / (np.linalg.norm(S) or 1) for S in spectra])

    outcomes = []
    for tol in tolerances:
        with warnings.catch_warnings(action="ignore", category=tw.TdbCurWarning):
            solution = tw.solve(*what, dt=problem.dt, t_eval=times, tol=tol, seed=seed, progress=False)
        errors, over_spread = np.zeros(len(times)), 0.0
        for i, t in enumerate(times):
            for got, (field, norm) in zip(by_field(solution.at(t)), exact[i], strict=True):
                error, spread = np.linalg.norm(got - field), np.linalg.norm(field - field.mean(axis=1, keepdims=True))
                errors[i] = max(errors[i], error / norm)
                over_spread = max(over_spread, error / (spread if spread > 1e-12 * norm else norm))
        judged, stats = errors > tol / 100, solution.stats
        ratios = (solution.error_estimates[judged] / errors[judged]).tolist()
        best_rank = int((tails > tol).sum(axis=1).max())
        cost = stats.work_saved, stats.method == "full"
        outcomes.append(Outcome(tol, errors.max() / tol, ratios, stats.max_rank, best_rank, *cost, over_spread))
    return outcomes
