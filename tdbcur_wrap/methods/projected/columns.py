"""The sampled columns of a window: whole samples, with what they solved for.

Under `tol` they are run from the very start. If they set off from the ensemble instead, they would bring its errors
into the snapshots, and where errors do not die away, as in a wave, each window would need more modes than the last.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.models.caller import Solutions
from tdbcur_wrap.parallel.pool import WorkerPool
from tdbcur_wrap.sampling.edge import edge
from tdbcur_wrap.sampling.samples import Batch
from tdbcur_wrap.stepping.runs import Runs
from tdbcur_wrap.stepping.setup import Setup
from tdbcur_wrap.stepping.stepper import Stepper

# The most columns that idle workers run in case they are wanted. More save waits, and waste more runs.
MOST_SPARE = 64
# Columns that are held out to test the rest, at least.
HELD_OUT = 4
# The samples at the edge of parameter space that are columns from the start. The others may be checked.
EDGE_COLUMNS = 4
# Samples at the head of the queue that idle workers may be given.
UPCOMING = 800


class TooLong(Exception):
    """The window must be halved, as its snapshots take too much memory or need too many `modes`."""

    def __init__(self, modes: int = 0) -> None:
        self.modes = modes


@dataclass(frozen=True, eq=False)
class Track:
    """One sample through a window: its state at each call and at the end, and each call's (key, solution) pairs."""

    sample: int
    states: Array
    solutions: list[list[tuple[Hashable, Array]]]

    def until(self, call: int) -> "Track":
        return Track(self.sample, self.states[: call + 1], self.solutions[:call])

    @property
    def nbytes(self) -> int:
        return self.states.nbytes + sum(x.nbytes for call in self.solutions for _, x in call)


class Columns:
    """It remembers each sample's track through the latest window. Spare tracks may take `memory` bytes.

    The column hook may round in another way than `solve_columns`, and round-off can choose between rows. So a column
    never goes on from a state that the hook has made, and a resumed run repeats the numbers of an unbroken one.
    """

    def __init__(self, setup: Setup, memory: float, seed: int) -> None:
        self._setup, self._t, self._memory = setup, setup.clock.start, memory
        self._tracks: dict[int, Track] = {}
        self._runs = Runs(setup.stepper, setup.initial, setup.clock, ()) if setup.model.reports_solves else setup.runs
        self._asked: set[int] = set()
        self._begun: dict[int, tuple[int, Callable[[], list[list[Track]]]]] = {}  # with the calls that each covers
        self.seed, self.edge = seed, edge(setup.points, seed)
        self._queue = np.random.default_rng([seed, 0]).permutation(setup.model.samples.count)
        self._upcoming = [*self.edge[:EDGE_COLUMNS], *self._queue[:UPCOMING].tolist()]

    def held_out(self, columns: list[int]) -> list[int]:
        """The next samples in a random order, to test the bases of `columns`."""
        return self._queue[~np.isin(self._queue, columns)][: HELD_OUT + len(columns) // 10].tolist()

    def require_room(self, tracks: list[Track], steps: list[Step]) -> None:
        if len(steps) > 1 and sum(track.nbytes for track in tracks) > 2 * self._memory:
            self.drop_tracks()
            raise TooLong

    def tracks(self, samples: list[int], steps: list[Step]) -> list[Track]:
        self.begin(samples, steps)
        self._asked.update(samples)
        calls, tracks = len(steps) * self._setup.stepper.stages, []
        if new := self._lacking(samples, calls):
            tracks = tracks_from(self._setup, np.array(new), self._start(new), steps)
        for j in sorted(samples):
            if self._begun.get(j, (0,))[0] >= calls:
                for track in (track for part in self._begun[j][1]() for track in part):
                    tracks.append(track)
                    self._begun.pop(track.sample, None)
        self._tracks |= {track.sample: track for track in tracks}
        for each in self._setup.runs.lasting:
            self._hand_over(tracks, each)
        return [self._tracks[j].until(calls) for j in samples]

    def known(self, steps: list[Step]) -> list[Track]:
        """All that have been asked for in this window."""
        return self.tracks(sorted(self._asked), steps)

    def begin(self, samples: list[int], steps: list[Step]) -> None:
        """Start any workers on `samples`, and any left idle on the likeliest next, which changes no result."""
        setup, pool, t = self._setup, self._setup.stepper.pool, steps[0][0]
        calls = len(steps) * setup.stepper.stages
        if t != self._t:
            self._hand_over(list(self._tracks.values()), t)
            self._runs.keep_only([*sorted(setup.runs.states), t])
            self._t = t
            self.drop_tracks()
        if not isinstance(pool, WorkerPool) or not (new := self._lacking(samples, calls)):
            return
        room = int(self._memory // (2 * (calls + 1) * setup.model.size * setup.model.dtype.itemsize))
        idle = min(-len(new) % pool.count, MOST_SPARE, room)
        held = self._runs.states.get(t, ())  # a spare one is not worth a run up to t
        known = (j for j in self._upcoming if t == setup.clock.start or j in held)
        spare = islice((j for j in known if j not in new and self._lacking([j], calls)), idle)
        self._begun |= dict.fromkeys(new, (calls, pool.begin(_run_tracks, np.array(new), self._start(new), steps)))
        for j in spare:  # one by one, so that a failure shows only if its own sample is wanted
            self._begun[j] = calls, pool.begin(_run_tracks, np.array([j]), self._start([j]), steps)

    def drop_tracks(self) -> None:
        self._asked.clear()
        self._tracks.clear()
        self._begun.clear()

    def _lacking(self, samples: list[int], calls: int) -> list[int]:
        """Those that are neither done nor begun, for so many calls."""
        short = (j for j in sorted(samples) if j not in self._tracks or len(self._tracks[j].solutions) < calls)
        return [j for j in short if self._begun.get(j, (0,))[0] < calls]

    def _start(self, samples: list[int]) -> Array:
        return self._runs.at(np.array(samples), self._t, Stepper.march_solving)

    def _hand_over(self, tracks: list[Track], t: float) -> None:
        """Hold the states at t of those tracks that pass it, for later columns and for any check."""
        clock = self._setup.clock
        call = (clock.position(t) - clock.position(self._t)) * self._setup.stepper.stages
        for track in tracks:
            if 0 < call < len(track.states):
                state = track.states[call, :, None].copy()
                self._runs.put([track.sample], t, state)
                self._setup.runs.put([track.sample], t, state)


def tracks_from(setup: Setup, samples: Index, start: Array, steps: list[Step]) -> list[Track]:
    return [track for part in setup.stepper.pool.over(_run_tracks, samples, start, steps) for track in part]


def _run_tracks(stepper: Stepper, samples: Index, start: Array, steps: list[Step]) -> list[Track]:
    model, batch = stepper.model, stepper.model.samples.batch(samples)
    states = np.empty((len(samples), len(steps) * stepper.stages + 1, model.size), model.dtype)
    solutions: list[Solutions] = []

    def hook(t: float, dt: float, state: Array, some: Batch) -> Array:
        if some is batch:  # any other only seeks the sample that failed
            states[:, len(solutions)] = state.T
        result, solved = model.solve_columns(t, dt, state, some)
        solutions.append(solved)
        return result

    states[:, -1] = stepper.march_whole(hook, start, steps, batch).T
    return [Track(int(sample), states[j], [call[j] for call in solutions]) for j, sample in enumerate(samples)]
