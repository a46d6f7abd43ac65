"""What a study keeps from one call for the next. It only ever saves work: each call measures its own error."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.linalg.projection import Projection
from tdbcur_wrap.methods.projected.columns import Track
from tdbcur_wrap.methods.projected.snapshots import Snapshots
from tdbcur_wrap.models.kinds.sealed import WholeRun

Values = dict[str, Array]  # of the parameters of some samples


@dataclass(frozen=True, eq=False)
class LearntWindow:
    """The `tracks` of a projected window, newest first, and their `params`. Those `in_bases` were its columns.

    The `snapshots` and the `projections` can be made again from the rest.
    """

    steps: list[Step]
    params: Values
    tracks: list[Track]
    in_bases: Array
    cut: float
    refinements: int
    snapshots: Snapshots | None = None
    projections: tuple[tuple[Hashable, Projection], ...] = ()

    @property
    def nbytes(self) -> int:
        return sum(track.nbytes for track in self.tracks)


@dataclass(frozen=True, eq=False)
class LearntModes:
    """Of an explicit window from `start` to `end`: its `modes` (n, q), each at its typical size."""

    start: float
    end: float
    modes: Array


@dataclass(frozen=True, eq=False)
class LearntRuns:
    """Whole runs, newest first. `times` is a digest of the times of their states and observations."""

    params: Values
    runs: list[WholeRun]
    times: str


@dataclass(eq=False)
class Learnt:
    windows: dict[float, LearntWindow] = field(default_factory=dict)  # by their first times
    fitted: LearntRuns | None = None
    rows: str = ""  # the recipe that served
    tightening: float = 1.0
    reference: LearntRuns | None = None  # one run, by which the solver is recognised
    modes: tuple[LearntModes, ...] = ()


@dataclass(eq=False)
class Learning:
    """One call of a study. It leaves `earlier` as it is, so a call that fails loses nothing."""

    earlier: Learnt
    now: Learnt


def taken(params: Mapping[str, Array], which: Index | slice) -> Values:
    return {name: values[which] for name, values in params.items()}


def stacked(first: Mapping[str, Array], second: Mapping[str, Array]) -> Values:
    return {name: np.concatenate([values, second[name]]) for name, values in first.items()}
