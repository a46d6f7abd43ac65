"""Make N of the solver's steps from four increments, by a multi-revolution Runge–Kutta method of fourth order.

The method is that of Calvo, Jay, Montijano and Rández. N is odd, so every stage falls on one of the solver's own steps.
A *schedule* lists the lengths of a window's steps, long or single.
"""

from collections.abc import Callable, Collection, Iterator
from itertools import accumulate, pairwise

import numpy as np

from tdbcur_wrap.base.arrays import Array

# The shortest long step. It takes four calls.
SHORTEST = 5
# The ratio of one trial length to the next.
RUNG = 1.25
# A schedule with more than this share of the fine one's calls is not worth its error.
WORTH = 0.85
# How much looser the test of one long step is than that of the schedule. Stiff modes' errors die away.
LOCAL = 3
# A step of the fine march is shorter than the time so far by about this factor.
GRADING = 4

Schedule = list[int]
Increment = Callable[[int, Array], Array]  # of coefficients (q, k), in the window's step of that number


def long_step(d: Increment, first: int, N: int, z: Array) -> Array:
    d1 = d(first, z)
    if N == 1:
        return z + d1
    half, last = (N - 1) // 2, N - 1
    d2 = d(first + half, z + half * d1)
    outer = N * (N + 1) / (6 * last)
    a32, b3 = (N - 3) * last / (2 * (N + 1)), N * (N - 2) * (N + 1) / (3 * last**2)
    d3 = d(first + half, z + (half - a32) * d1 + a32 * d2)
    d4 = d(first + last, z + d1 + (N - 2) * d3)
    return z + outer * (d1 + d4) + (N - 2 * outer - b3) * d2 + b3 * d3


def trajectory(d: Increment, schedule: Schedule, z: Array, wanted: Collection[int] | None = None) -> dict[int, Array]:
    """The states by the number of steps taken: at first and after each step, or only those `wanted`."""
    return {done: state for done, state in along(d, schedule, z) if wanted is None or done in wanted or not done}


def along(d: Increment, schedule: Schedule, z: Array) -> Iterator[tuple[int, Array]]:
    """The number of steps taken and the state, at first and after each step."""
    yield 0, z
    for first, N in zip(accumulate(schedule, initial=0), schedule, strict=False):
        z = long_step(d, first, N, z) if np.isfinite(z[0]).any() else z  # unless every sample has blown up
        yield first + N, z


def calls_in(schedule: Schedule) -> int:
    return sum(1 if N == 1 else 4 for N in schedule)


def split(length: int, most: int) -> Schedule:
    """Odd steps of `most` at most, and single ones for what is left."""
    schedule = []
    while (N := min(most, length) - 1 | 1) >= SHORTEST:
        schedule.append(N)
        length -= N
    return schedule + [1] * length


def halved(schedule: Schedule) -> Schedule:
    return [part for N in schedule for part in split(N, N // 2)]


def fine_schedule(stops: list[int], calls: int) -> Schedule:
    """Single steps, unless there are many more than `calls`. No step passes any of the `stops`.

    They are short at first, where a transient may be brief.
    """
    most, schedule = 4 * stops[-1] // calls, list[int]()
    if most <= 9:
        return [1] * stops[-1]
    early = [each for each in GRADING * 2 ** np.arange(2, most.bit_length() - 1) if each < stops[-1]]
    for start, stop in pairwise(sorted({0, *map(int, early), *stops})):
        schedule += split(stop - start, min(most, 2 * start // GRADING))
    return schedule


def chosen(
    d: Increment, fine: dict[int, Array], stops: list[int], gap: Callable[[Array], float], per_step: float, guess: int
) -> Schedule:
    """The longest steps that each follow the `fine` trajectory to within `per_step` for every step that they replace.

    A local test does not show an instability, so the longest are shortened until the whole schedule follows it too.
    """
    most, finest = stops[-1], np.diff(list(fine)).tolist()
    while True:
        schedule = _greedy(d, fine, stops, gap, LOCAL * per_step, min(guess, most), most)
        if calls_in(schedule) > WORTH * calls_in(finest):
            return finest
        if gap(trajectory(d, schedule, fine[0], stops[-1:])[stops[-1]] - fine[stops[-1]]) <= per_step * stops[-1]:
            return schedule
        most = int(max(schedule) / RUNG)


def _greedy(
    d: Increment,
    fine: dict[int, Array],
    stops: list[int],
    gap: Callable[[Array], float],
    per_step: float,
    trial: float,
    most: int,
) -> Schedule:
    marks, schedule, at, wait, pause = np.array(list(fine)), list[int](), 0, 0, 1
    while at < stops[-1]:
        lengths = marks[marks > at] - at
        room = min(each for each in stops if each > at) - at
        N, below = int(lengths[0]), room
        while not wait:
            even = room / np.ceil(room / min(trial, most)) + 1  # so that little is left over
            fitting = lengths[(lengths <= min(even, below, most)) & (lengths % 2 == 1) & (lengths >= SHORTEST)]
            if not len(fitting) or fitting[-1] == N:
                wait, pause, trial = pause, 2 * pause, max(3 * N, SHORTEST + 2)
                break
            own = int(fitting[-1])
            ratio = gap(long_step(d, at, own, fine[at]) - fine[at + own]) / (per_step * own)
            trial = own * float(np.clip(0.95 * max(ratio, 1e-9) ** -0.25, 0.4, 3))
            if ratio <= 1:
                N, pause, trial = own, 1, max(trial, own)
                break
            trial, below = min(trial, own - 2), own - 2
        schedule.append(N)
        at, wait = at + N, max(wait - 1, 0)
    return schedule
