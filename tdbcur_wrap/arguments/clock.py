"""The time steps of a run.

Steps of `dt` start afresh from each kept time, and the last one before the next is shortened to land on it.

>>> clock = make_clock((0, 1), 0.25, [0.375, 1])
>>> clock.steps(0, 10, 0.375), clock.steps(0.375, 10, 1)
([(0.0, 0.25), (0.25, 0.125)], [(0.375, 0.25), (0.625, 0.25), (0.875, 0.125)])
"""

from bisect import bisect_right
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.base.values import numeric_array, positive_number, real_number
from tdbcur_wrap.errors import InputError

MOST_STEPS = 10**9
MOST_KEPT_TIMES = 10**5
# A kept time this near the end of a listed step, as a share of the shortest, means that end. It may have been rounded.
NEAR_END = 1e-3

Step = tuple[float, float]  # its start and its length


@dataclass(frozen=True, eq=False)
class Clock:
    """Stretch i runs from `edges[i]` to `edges[i + 1]` in steps of `sizes[i]`, with `marks[i]` steps before it.

    Every kept time is an edge. Times that it gives are exact, so they may be compared.
    """

    end: float  # of t_span. The run ends at the last kept time
    dt: float | str  # as it is stored with a result
    kept: Array
    edges: list[float]
    sizes: list[float]
    marks: list[int]
    slack: float  # times this close differ only by round-off

    @property
    def start(self) -> float:
        return self.edges[0]

    @property
    def total(self) -> int:
        return self.marks[-1]

    def share(self, start: float, stop: float) -> float:
        """Of the run's time."""
        return (stop - start) / (self.edges[-1] - self.start or 1)

    def steps(self, t: float, most: int, stop: float) -> list[Step]:
        """Up to `most` steps from t, and none past `stop`."""
        first = self.position(t)
        return [self._step(i) for i in range(first, min(first + most, self.position(stop)))]

    def legs(self, t: float, most: int) -> list[list[Step]]:
        """Up to `most` steps from t, in lists that each end at a kept time. Only the first may fall short of one."""
        legs: list[list[Step]] = []
        while t < self.edges[-1]:
            stop = self.kept[np.searchsorted(self.kept, t, side="right")]
            if not most or (legs and self.position(stop) - self.position(t) > most):
                break
            legs.append(self.steps(t, most, stop))
            t, most = self.after(t, len(legs[-1])), most - len(legs[-1])
        return legs

    def spread(self, most: int) -> list[Step]:
        """Up to `most` steps, evenly spread from the first to the last."""
        return [self._step(i) for i in np.linspace(0, self.total - 1, min(most, self.total)).astype(int).tolist()]

    def position(self, t: float) -> int:
        """The steps before t."""
        i = bisect_right(self.edges, t) - 1
        return self.total if i == len(self.sizes) else self.marks[i] + round((t - self.edges[i]) / self.sizes[i])

    def after(self, t: float, steps: int) -> float:
        """The time that many steps after t, or the run's last."""
        position = self.position(t) + steps
        return self.edges[-1] if position >= self.total else self._step(position)[0]

    def step_before(self, t: float) -> float:
        """The length of the step that ends at t, or zero at the start."""
        return self._step(self.position(t) - 1)[1] if t > self.start else 0.0

    def _step(self, position: int) -> Step:
        i = bisect_right(self.marks, position) - 1
        t, size = self.edges[i] + (position - self.marks[i]) * self.sizes[i], self.sizes[i]
        return t, self.edges[i + 1] - t if self.edges[i + 1] - t < size - self.slack else size


def make_clock(t_span: Any, dt: Any, t_eval: Any) -> Clock:
    start, end = _span(t_span)
    if dt is None:
        raise InputError("dt is missing. Pass dt=: the solver's time step, a function that limits it, or 'auto'.")
    if isinstance(dt, Clock):
        return dt
    if callable(dt) or (isinstance(dt, str) and dt == "auto"):  # these steps serve until the pilots have chosen
        return replace(make_clock(t_span, (end - start) / 100, t_eval), dt="function" if callable(dt) else dt)
    if isinstance(dt, list | tuple) or (isinstance(dt, np.ndarray) and dt.ndim):
        return _listed(start, end, numeric_array("dt", dt), t_eval)
    dt = positive_number("dt", dt)
    resolution = float(np.spacing(max(abs(start), abs(end))))
    if end - start > MOST_STEPS * dt or dt < 64 * resolution:
        raise InputError(
            f"dt = {dt:g} is too small for t_span = ({start:g}, {end:g}): a run takes at most "
            f"{MOST_STEPS:,} steps, each well above the round-off in t. Raise dt or change t_span."
        )
    slack = 8 * resolution
    kept = np.array([start, end]) if t_eval is None else _kept_times(t_eval, start, end, slack)
    lengths = np.diff(kept, prepend=start)
    counts = np.maximum(np.ceil((lengths - slack) / dt), lengths > 0)
    marks = [0, *np.cumsum(counts).astype(int).tolist()]
    return Clock(end, dt, kept, [start, *kept.tolist()], [dt] * len(kept), marks, slack)


def _listed(start: float, end: float, lengths: Array, t_eval: Any) -> Clock:
    """Steps of these lengths, from `start`. A kept time inside one divides it.

    >>> make_clock((0, 7), [1, 2, 4], [3, 5]).steps(0, 10, 5)
    [(0.0, 1.0), (1.0, 2.0), (3.0, 2.0)]
    """
    if lengths.ndim != 1 or not lengths.size or lengths.dtype.kind in "bc" or not (lengths > 0).all():
        raise InputError("dt lists the steps' lengths. Give a flat list of positive numbers.")
    ends, near, whole = (
        start + np.cumsum(lengths),
        NEAR_END * lengths.min(),
        make_clock((start, end), end - start, t_eval),
    )
    if ends[-1] < end - near:
        raise InputError(f"dt is a list of steps that end at {ends[-1]:g}. List more, or shorten t_span.")
    kept = whole.kept
    between = ends[(ends < kept[-1]) & (kept.searchsorted(ends - near) == kept.searchsorted(ends + near))]
    edges = np.union1d([start, *kept], between)
    return Clock(end, "listed", kept, edges.tolist(), np.diff(edges).tolist(), list(range(len(edges))), whole.slack)


def kept_times(t_span: Any, t_eval: Any) -> Array:
    """For a solver that chooses its own steps."""
    start, end = _span(t_span)
    return make_clock((start, end), end - start, t_eval).kept


def _span(t_span: Any) -> tuple[float, float]:
    try:
        start, end = t_span
    except (TypeError, ValueError):
        raise InputError(f"t_span is {t_span!r}. Give two times, such as (0.0, 5.0).") from None
    start, end = real_number("The start of t_span", start), real_number("The end of t_span", end)
    if end <= start:
        raise InputError(f"t_span is ({start:g}, {end:g}). Give an end that is after the start.")
    return start, end


def _kept_times(t_eval: Any, start: float, end: float, slack: float) -> Array:
    kept = np.atleast_1d(numeric_array("t_eval", t_eval))
    if kept.ndim != 1 or kept.size == 0 or kept.dtype.kind in "bc":
        raise InputError(f"t_eval is {kept.dtype} of shape {kept.shape}. Give a flat list of real times.")
    if kept.size > MOST_KEPT_TIMES:
        raise InputError(f"t_eval has {kept.size:,} times. Keep at most {MOST_KEPT_TIMES:,}.")
    kept = kept.astype(float)
    outside = ~((kept >= start - slack) & (kept <= end + slack))
    if outside.any():
        raise InputError(
            f"t_eval holds {kept[outside][0]}, which is outside t_span = ({start}, {end}). "
            "Drop that time or widen t_span."
        )
    kept = np.clip(kept, start, end)
    backwards = np.flatnonzero(np.diff(kept) <= 0)
    if backwards.size:
        before, after = kept[backwards[0] : backwards[0] + 2]
        raise InputError(f"t_eval must increase, but {after} follows {before}. Pass np.unique(t_eval).")
    return kept
