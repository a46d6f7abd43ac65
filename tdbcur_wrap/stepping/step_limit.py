"""`dt=function`: steps within every sample's stability limit.

The first step is the least limit of all the samples. Later ones follow the pilots' least limit, with a margin, on a
ladder of few sizes, since `Traced` records a solver anew for each.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index, read_only
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.stepping.pilots import STRICTEST, Pilots, States, StepTooLong, blocks

# The share of the pilots' limit that a step may take, and the ratio of one size to the next.
MARGIN, RUNG = 0.92, 2**0.2
EDGE_PILOTS = 10
# Times at which the other samples' limits are looked at.
REVIEWS = 24


class StepLimit(Pilots):
    def plan(self, function: Callable[..., Any], more: tuple[int, ...]) -> None:
        self._function, clock, everyone = function, self.clock, np.arange(self._stepper.model.samples.count)
        limits = self._limits(clock.start, everyone, self._initial.columns)
        self._choose(everyone, limits, EDGE_PILOTS, more)
        first, longest = float(limits.min()), clock.end - clock.start
        state, last, edges, sizes, marks = self._initial.columns(self.samples), 0.0, [clock.start], list[float](), [0]
        for stop in clock.kept.tolist():
            while edges[-1] < stop:
                t, count = edges[-1], 0
                size = self._size(t, state, first, longest)
                while t < stop and (not count or size <= self._size(t, state, first, longest) < size * RUNG**1.5):
                    count += 1
                    end = edges[-1] + count * size
                    step: Step = t, stop - t if stop - t < size - clock.slack else size
                    state, last = self._march(self.samples, state, [step], last), step[1]
                    t = end if end < stop - clock.slack else stop
                edges.append(t)
                sizes.append(size)
                marks.append(marks[-1] + count)
        if sizes:
            self.clock = replace(clock, edges=edges, sizes=sizes, marks=marks)
        self.reviews = [t for t, _ in self.clock.spread(REVIEWS + 1)[1:]]

    def review(self, t: float, samples: Index, states: States) -> None:
        samples = np.setdiff1d(samples, self.samples)
        for _, dt in self.clock.steps(t, 1, self.clock.edges[-1]) if len(samples) else []:
            with np.errstate(all="ignore"):  # a rebuilt state may lie just outside the function's domain
                limits = self._limits(t, samples, states, strict=False)
            if len(late := np.flatnonzero(limits * (1 + 1e-6) < dt)):
                raise StepTooLong(samples[late[np.argsort(limits[late])[:STRICTEST]]].tolist())

    def _size(self, t: float, state: Array, first: float, longest: float) -> float:
        """A limit that has not changed is known for every sample, and needs no margin."""
        limits = self._limits(t, self.samples, lambda some: state[:, np.searchsorted(self.samples, some)])
        least, base = float(limits.min()), min(first, longest)
        self._require_progress(t, least, f"That is the limit of {self._describe(self.samples[np.argmin(limits)])}.")
        if least == first or MARGIN * least >= longest:
            return min(least, longest)
        return float(base * RUNG ** math.floor(math.log(MARGIN * least / base, RUNG)))

    def _limits(self, t: float, samples: Index, states: States, *, strict: bool = True) -> Array:
        model, limits = self._given, []
        for block in blocks(samples):
            for sample, u in zip(block.tolist(), read_only(states(block)[: model.size].T.copy()), strict=True):
                try:
                    limit = self._function(t, model.layout.unflatten(u), model.samples.one(sample))
                except Exception as error:
                    error.add_note(f"Raised in dt(t, u, params) at t = {t:.10g}, for {self._describe(sample)}.")
                    raise
                number = np.size(limit) == 1 and np.asarray(limit).dtype.kind in "iuf"
                if not number or (strict and not limit > 0):
                    raise InputError(
                        f"dt(t, u, params) returned {limit!r:.80} at t = {t:.10g}, for {self._describe(sample)}. "
                        "Return one positive number: that sample's largest stable step."
                    )
                limits.append(np.asarray(limit, float).item())
        return np.array(limits)

    def _describe(self, sample: Any) -> str:
        return self._stepper.model.samples.describe(int(sample))
