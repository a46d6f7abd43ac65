"""Samples that are run in full from the start. No stretch of one is run twice while its state is held here."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.clock import Clock, Step
from tdbcur_wrap.base.arrays import NO_INDICES, Array, Index, joined
from tdbcur_wrap.models.initial import Initial
from tdbcur_wrap.parallel.pool import WorkerPool
from tdbcur_wrap.parallel.worker import Task
from tdbcur_wrap.stepping.stepper import Stepper

# Bounds the list of steps, which a long run could not hold whole.
STEPS_AT_ONCE = 1000


class Runs:
    """States at the times `lasting` are never dropped. They serve if every sample has to be run after all."""

    def __init__(self, stepper: Stepper, initial: Initial, clock: Clock, lasting: Iterable[float]) -> None:
        self.stepper, self._initial, self._clock, self.lasting = stepper, initial, clock, sorted(lasting)
        self._ahead: tuple[float, Index, Callable[[], list[Any]]] | None = None
        self.states: dict[float, dict[int, Array]] = {}
        self.awaited: set[float] = set()  # times whose states are held until the run has passed them
        self.task: Task = Stepper.march_columns  # how samples are taken through steps, by default
        self.remembered = NO_INDICES  # samples whose whole runs leave their states at those times

    def march(self, samples: Index, state: Array, start: float, stop: float, task: Task | None = None) -> Array:
        """Take whole samples from any `state` (n, k). Nothing is held."""
        while len(samples) and (steps := self._clock.steps(start, STEPS_AT_ONCE, stop)):
            state = joined(self.stepper.pool.over(task or self.task, samples, state, steps))
            start = self._clock.after(start, len(steps))
        return state

    def at(self, samples: Index, t: float, task: Task | None = None) -> Array:
        """(n, k). Each sample goes on from the latest state that is held for it."""
        if t == self._clock.start or not len(samples):
            return self._initial.columns(samples)
        behind = self._lacking(samples, t)
        for start in sorted({self._clock.start, *(each for each in self.states if each < t)}, reverse=True):
            if not len(behind):
                break
            later = self._lacking(behind, start) if start > self._clock.start else NO_INDICES
            if len(some := np.setdiff1d(behind, later)):
                state = self.at(some, start)
                for stop in [*(each for each in self.lasting if start < each < t), t]:
                    state, start = self.march(some, state, start, stop, task), stop
                    self.put(some, stop, state)
            behind = later
        return np.stack([self.states[t][j] for j in samples.tolist()], axis=1)

    def beside(self, samples: Index, others: Index, state: Array, start: float, stop: float) -> Array:
        """`march` for `others`, rebuilt from the factors, in calls that may also bring `samples` to `stop`."""
        if self.stepper.model.rebuilds:
            return self.march(others, state, start, stop, _march_rebuilt)
        behind = self._lacking(samples, stop)
        both = self.march(np.concatenate([behind, others]), np.hstack([self.at(behind, start), state]), start, stop)
        self.put(behind, stop, both[:, : len(behind)].copy())
        return both[:, len(behind) :]

    def onward(self, samples: Index, state: Array, start: float, stop: float) -> Array:
        """`march` from the true `state`. A sample that is held further on goes on from there."""
        held = np.isin(samples, [j for t, states in self.states.items() if start < t <= stop for j in states])
        if not held.any():
            return self.march(samples, state, start, stop)
        self.put(samples[held], start, state[:, held])
        state = state.copy()
        state[:, ~held] = self.march(samples[~held], state[:, ~held], start, stop)
        state[:, held] = self.at(samples[held], stop)
        return state

    def send_ahead(self, samples: Index, steps: list[Step]) -> None:
        """Queue `steps` of `samples` on any workers, unless an earlier draft of this window has."""
        pool = self.stepper.pool
        if not steps or not isinstance(pool, WorkerPool):
            return
        stop = self._clock.after(steps[0][0], len(steps))
        if not (self._ahead and self._ahead[0] == stop) and len(some := self._lacking(samples, stop)):
            self._ahead = stop, some, pool.later(Stepper.march_columns, some, self.at(some, steps[0][0]), steps)

    def put(self, samples: Iterable[int], t: float, states: Array) -> None:
        self.states.setdefault(t, {}).update(zip(map(int, samples), states.T, strict=True))

    def keep_only(self, times: list[float]) -> None:
        ahead = (t for t in self.awaited if t > times[-1])
        self.states = {t: self.states[t] for t in self.states.keys() & {*times, *self.lasting, *ahead}}

    def _lacking(self, samples: Index, t: float) -> Index:
        if self._ahead and self._ahead[0] == t:
            (_, sent, parts), self._ahead = self._ahead, None
            self.put(sent, t, joined(parts()))
        return np.array([j for j in samples.tolist() if j not in self.states.get(t, ())], np.intp)


def march_quickly(stepper: Stepper, samples: Index, state: Array, steps: list[Step], checked: bool = True) -> Array:
    """By the solver's short cut, if it has one. That makes a random field once, and none of the solver's own checks.

    If the march is to be `checked`, the solver's own code takes the last step.
    """
    model = stepper.model
    if not model.rebuilds or (stepper.long and "march_columns" in model.marches):
        return stepper.march_columns(samples, state, steps)
    quick, own = steps[: len(steps) - checked], steps[len(steps) - checked :]
    batch = model.samples.batch(samples)

    def hook(t: float, dt: float, state: Array) -> Array:
        return model.rebuilt_columns(t, dt, state, batch)[0]

    state = stepper.march(hook, state, quick, batch, pure=True) if quick else state
    return stepper.march_columns(samples, state, own) if own else state


def _march_rebuilt(stepper: Stepper, samples: Index, state: Array, steps: list[Step]) -> Array:
    model = stepper.model
    return stepper.march_whole(
        lambda *call: model.rebuilt_columns(*call)[0], state, steps, model.samples.batch(samples)
    )
