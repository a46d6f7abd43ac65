"""Count a solver's work, and time a plain run from the calls that are made anyway. No result depends on a time."""

import statistics
from dataclasses import dataclass, field
from typing import NamedTuple

# Samples that each cost this many times less in one call than alone gain from being together.
GAIN = 1.5
# A call this many times slower than the rest included set-up. Less would also leave out samples that are merely hard.
SET_UP = 3
# The timings that are kept of what a sample needs only once.
TIMED_ONCE = 64


class Timed(NamedTuple):
    """One call, in the order of its pace."""

    pace: float  # seconds for each sample
    own: float
    columns: int


@dataclass
class Stopwatch:
    """The time spent on whole samples, and how many were advanced in it, counted call by call.

    A solver may compile or load something once in each process, which a loop over thousands of samples would not feel.
    So the means leave out one call for each process, if it stands out.
    """

    seconds: float = 0.0
    own: float = 0.0  # the part inside the user's function, where an adapter reports it
    columns: int = 0
    calls: int = 0
    alone: float = 0.0  # of a call for one sample, if samples gain from being together
    processes: int = 1
    slowest: list[Timed] = field(default_factory=list)  # the slowest first
    once: list[float] = field(default_factory=list)  # of making a sample's fields, which a plain run does once

    def add(self, seconds: float, columns: int, own: float = 0.0) -> None:
        self.seconds += seconds
        self.own += own
        self.columns += columns
        self.calls += 1
        if columns and (len(self.slowest) < self.processes or seconds > self.slowest[-1].pace * columns):
            self._rank([Timed(seconds / columns, own, columns)])

    def add_once(self, seconds: float) -> None:
        if len(self.once) < TIMED_ONCE:
            self.once.append(seconds)

    def merge(self, job: "Stopwatch", workers: int) -> None:
        """Count the calls that one of `workers` has made."""
        self.seconds += job.seconds
        self.own += job.own
        self.columns += job.columns
        self.calls += job.calls
        self.processes = workers + 1
        self.once = (self.once + job.once)[:TIMED_ONCE]
        self._rank(job.slowest)

    def compare(self, alone: float, together: float) -> None:
        """Given the seconds for one sample, alone and as its share of a call with others."""
        self.alone = alone if alone > GAIN * together else 0.0

    @property
    def per_call(self) -> float:
        """For one sample alone. Where the samples take turns anyway, the mean over the run is the better measure."""
        return max(self.alone, self._steady()[0])

    @property
    def own_per_call(self) -> float:
        """The same, less an adapter's work in handing each sample to the user's function."""
        return self._steady()[1] if self.own else self.per_call

    def plain_run(self, calls: int) -> float:
        """The seconds of one sample that takes so many `calls`."""
        return self.own_per_call * calls + statistics.median_low(self.once or [0.0])

    def _rank(self, calls: list[Timed]) -> None:
        self.slowest = sorted(self.slowest + calls, reverse=True)[: self.processes]

    def _steady(self) -> tuple[float, float]:
        slowest = self.slowest[: self.calls // 2]
        usual, _ = self._means_without(slowest)
        return self._means_without([call for call in slowest if call.pace > SET_UP * usual])

    def _means_without(self, calls: list[Timed]) -> tuple[float, float]:
        """`seconds` and `own`, for one sample."""
        columns = self.columns - sum(call.columns for call in calls) or float("nan")
        seconds = self.seconds - sum(call.pace * call.columns for call in calls)
        return seconds / columns, (self.own - sum(call.own for call in calls)) / columns


@dataclass
class Meter:
    """An *entry* is one unknown of one sample, returned by one call of a hook."""

    column_entries: int = 0
    row_entries: int = 0
    watch: Stopwatch = field(default_factory=Stopwatch)
    factorisations: int = 0  # of projected matrices, in this process

    def add(self, *, columns: int = 0, rows: int = 0) -> None:
        self.column_entries += columns
        self.row_entries += rows

    def merge(self, job: "Meter", workers: int) -> None:
        self.add(columns=job.column_entries, rows=job.row_entries)
        self.watch.merge(job.watch, workers)

    def take(self) -> "Meter":
        """What it has counted so far. It then starts again."""
        taken = Meter(self.column_entries, self.row_entries, self.watch)
        self.column_entries, self.row_entries, self.watch = 0, 0, Stopwatch()
        return taken
