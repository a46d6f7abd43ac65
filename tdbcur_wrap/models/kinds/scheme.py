"""A right-hand side under an implicit scheme, as a solver that takes its own steps. No hooks choose this kind."""

import time
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index, joined
from tdbcur_wrap.errors import SolveError
from tdbcur_wrap.linalg.newton import Residual, newton
from tdbcur_wrap.models.caller import Solutions
from tdbcur_wrap.models.initial import Initial, Levels
from tdbcur_wrap.models.jacobians import NOISE_POWER, WholeJacobians, of_one
from tdbcur_wrap.models.meter import Meter
from tdbcur_wrap.models.model import Implicit, Model
from tdbcur_wrap.models.schemes import Scheme
from tdbcur_wrap.sampling.samples import Batch, runs

# Newton's method stops at eps to this power: 1e-12 in double precision.
TOLERANCE_POWER = 0.77
# Unknowns whose factorised Jacobians are held at once.
GROUP_VALUES = 2**17
STAGE = "stage"


class SchemeModel(Implicit):
    """With two levels, its state is the new one above the one before."""

    _: KW_ONLY
    given: Model
    scheme: Scheme

    methods = {"windowed": "projected scheme"}
    reports_solves = True

    @classmethod
    def around(cls, given: Model, step_before: Callable[[float], float]) -> Self:
        scheme = Scheme(given.tableau, step_before)
        own = Meter(), given.layout.stacked(scheme.levels), given.dtype, given.tableau, given.sparsity
        return cls(given.hooks, given.samples, *own, given=given, scheme=scheme)

    def start(self, initial: Initial) -> Initial:
        return Levels(initial, self.scheme.levels)

    def columns(self, t: float, dt: float, state: Array, batch: Batch) -> Array:
        return self.solve_columns(t, dt, state, batch)[0]

    def solve_columns(self, t: float, dt: float, state: Array, batch: Batch) -> tuple[Array, Solutions]:
        """The solutions are the levels that the step starts from, and its stages."""
        started, count = time.perf_counter(), state.shape[1]
        self.meter.add(columns=self.given.size * count)
        results: list[Array] = []
        solutions: Solutions = []
        for group in runs(count, self.together(max(1, GROUP_VALUES // self.given.size))):
            space = _Whole(self, self.samples.batch(batch.columns[group]), t, dt)
            levels = np.vsplit(state[:, group], self.scheme.levels)
            results.append(np.vstack(self.scheme.step(space, t, dt, levels)))
            seen = [*levels, *space.stages]
            solutions += [[(STAGE, each[:, j]) for each in seen] for j in range(group.stop - group.start)]
        self.meter.watch.add(time.perf_counter() - started, count)
        return joined(results), solutions

    def solve_stage(self, residual: Residual, guess: Array, jacobians: WholeJacobians) -> Array:
        """(n, k), with NaN for the first sample that has no solution."""
        eps = float(np.finfo(guess.dtype).eps)
        limits = eps**TOLERANCE_POWER, eps**NOISE_POWER
        x = newton(residual, guess, jacobians, *limits)[0]
        for system in np.flatnonzero(np.isnan(x[0])).tolist():
            # The pattern may lack entries, or the function may not be linear over ℂ.
            def alone(own: Array, _: Any, system: int = system) -> Array:
                return of_one(residual, system, own)

            refined = WholeJacobians(self.given.layout, self.sparsity, 1, refine=True)
            x[:, [system]] = newton(alone, guess[:, [system]], refined, *limits)[0]
            if np.isnan(x[0, system]):
                break
        return x

    def unsolved(self, sample: int, t: float) -> SolveError:
        who = self.samples.describe(sample) if len(self.alone([sample])) else "the ensemble"
        return SolveError(
            f"Newton's method did not converge for {who} in the step to t = {t:.10g}: a stage's system is singular or "
            "has no solution nearby, or the right-hand side is NaN there. Lower dt; otherwise correct that sample.",
            sample,
            t,
        )


class _Whole:
    """The space of some whole samples, for one step. Jacobians do not outlive it, so a step depends on no other."""

    def __init__(self, model: SchemeModel, batch: Batch, t: float, dt: float) -> None:
        self._model, self._batch, self._t, self._dt = model, batch, t, dt
        self._jacobians: dict[float, WholeJacobians] = {}
        self.stages: list[Array] = []

    def slope(self, t: float, x: Array) -> Array:
        self.stages.append(x)
        return self._model.given.columns(t, self._dt, x.copy(), self._batch).copy()

    def stage(self, t: float, h: float, known: Array, guess: Array) -> Array:
        given, samples = self._model.given, self._batch.columns

        def residual(x: Array, which: Index) -> Array:
            slope = given.columns(t, self._dt, x.copy(), given.samples.batch(samples[which]))
            return x - known[:, which] - h * slope

        jacobians = self._jacobians.setdefault(h, WholeJacobians(given.layout, given.sparsity, len(samples)))
        x = self._model.solve_stage(residual, guess, jacobians)
        if (failed := np.isnan(x[0])).any():
            raise self._model.unsolved(int(samples[np.argmax(failed)]), self._t + self._dt)
        self.stages.append(x)
        return x
