"""All that a run has done so far. It is immutable, so it is whole whenever the run is interrupted."""

from dataclasses import dataclass, replace

import numpy as np

from tdbcur_wrap.arrays import Array, Index
from tdbcur_wrap.linalg.factors import Factors

# Points on the curves of rank and error against time.
TRACE_POINTS = 400


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A point that the run can go on from."""

    position: int
    state: Factors
    truth: Array  # (n, watched): the witnesses and then the probes, run in full from the start
    misfit: Array  # (s,): the rebuilds' misfit, summed since the start
    recent_norms: Array  # (fields,): each field's norm, or a recent larger one
    strain: float  # the estimated error over `recent_norms`


@dataclass(frozen=True, eq=False)
class Kept:
    """The result at a time of `t_eval`, and the indices sampled to reach it."""

    position: int
    state: Factors
    error: float
    rows: Index
    columns: Index


@dataclass(frozen=True, eq=False)
class Reading:
    """A point on the curves."""

    position: int
    S: Array
    error: float


@dataclass(frozen=True)
class Control:
    """The settings of the next window. Those that a setback changes stay until the position `hold`."""

    aim: float  # the tolerance that the rank is chosen for; setbacks take it below `tol`
    window: int
    least_rank: int = 0
    redo_rank: int = 0  # the least for the next window only
    pinned: tuple[int, ...] = ()  # samples that must be among the columns
    companions: tuple[int, ...] = ()  # likewise, for one window only
    hold: int = 0
    setbacks: int = 0  # since the run last got past `hold`

    @property
    def forced(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(self.pinned + self.companions))


@dataclass(frozen=True, eq=False)
class Journal:
    snapshots: tuple[Snapshot, ...]  # oldest first, from the start to now
    control: Control
    kept: tuple[Kept, ...] = ()
    trace: tuple[Reading, ...] = ()
    probes: tuple[int, ...] = ()
    probed: tuple[int, ...] = ()  # every probe that was ever started
    windows: int = 0
    redone_windows: int = 0
    redone_steps: int = 0
    max_rank: int = 0

    @property
    def now(self) -> Snapshot:
        return self.snapshots[-1]

    def extended(self, snapshot: Snapshot, error: float, total: int, most_snapshots: int) -> "Journal":
        """The journal after an accepted window, in a run of `total` steps."""
        due = not self.trace or (snapshot.position - self.trace[-1].position) * TRACE_POINTS >= total
        reading = Reading(snapshot.position, snapshot.state.S, error)
        return replace(
            self,
            snapshots=_thinned((*self.snapshots, snapshot), most_snapshots),
            trace=(*self.trace, reading) if due or snapshot.position == total else self.trace,
            windows=self.windows + 1,
            max_rank=max(self.max_rank, snapshot.state.rank),
        )

    def rewound(self, snapshot: int, failed_at: int, control: Control) -> "Journal":
        """The journal back at one of its snapshots, after a failed window that ended at `failed_at`."""
        position = self.snapshots[snapshot].position
        return replace(
            self,
            snapshots=self.snapshots[: snapshot + 1 or None],
            control=control,
            # The result at the start is redone with the first window, as it has that window's rank.
            kept=tuple(kept for kept in self.kept if position and kept.position <= position),
            trace=tuple(reading for reading in self.trace if reading.position <= position),
            redone_windows=self.redone_windows + 1,
            redone_steps=self.redone_steps + failed_at - position,
        )


def _thinned(snapshots: tuple[Snapshot, ...], most: int) -> tuple[Snapshot, ...]:
    """At most `most` snapshots: the last, the first, and others whose gaps grow with their age."""
    if len(snapshots) <= most:
        return snapshots
    if most == 1:
        return snapshots[-1:]
    positions = np.array([snapshot.position for snapshot in snapshots])
    gaps = (positions[2:] - positions[:-2]) / (positions[-1] - positions[1:-1])
    drop = 1 + int(np.argmin(gaps))
    return snapshots[:drop] + snapshots[drop + 1 :]
