"""Decide the branches of a function that is being recorded.

A condition on t alone has one value, and the recording holds for as long as it keeps it. One on the parameters alone is
evaluated for every sample, and may come out the same for all. Any other *forks* the innermost *region* of code around
it: the region is run once for each way through it, and what the runs wrote is joined by `np.where`. A way that raises
an error is a check, and is left out. The whole function is a region, and `rewrite` marks smaller ones.
"""

import dis
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from types import TracebackType
from typing import Any, NamedTuple, NoReturn

from tdbcur_adapters.errors import Escape
from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.traced.ensemble import Ensemble
from tdbcur_adapters.traced.example import Example
from tdbcur_adapters.traced.journal import Journal, Slot, Snapshot, Unlike, Writes, joined, snapshot
from tdbcur_adapters.traced.loops import PARAMETER, STALE, STATE
from tdbcur_adapters.traced.memory import HIDDEN, HIDDEN_STATE, Recorder
from tdbcur_adapters.traced.numbers import Number
from tdbcur_adapters.traced.refusal import (
    OTHER_ADAPTERS,
    Branch,
    Place,
    Refusal,
    TooLarge,
    Wrong,
    here,
    is_library,
    located,
    users_frame,
)
from tdbcur_adapters.traced.source import ends_a_loop
from tdbcur_adapters.traced.stand_ins import StandIn

# Ways through one region, and values of one count or option. Each is computed for every sample.
MOST_WAYS, MOST_VALUES = 64, 16
# Different conditions that one place in the code may have evaluated. More are taken for a loop over cells.
MOST_ASKED = 8
# A region with more than a few ways may take this much work in all, which is some seconds.
FEW_WAYS, WORK_OF_WAYS = 4, 2_000_000
WHOLE = "the whole function"
FIXED_COUNT = "If it iterates until it converges, give it a fixed number of iterations."
SEPARATE = "Choose with np.where, np.minimum or np.maximum."


class Restart(Refusal):
    """Start the recording again, in the `RecordingMode` that has just been changed."""


class Rejected(Wrong):
    """Some samples fail a check of their parameters."""


class Failed(BaseException):
    """This way ends in an error of the user's own."""


@dataclass
class RecordingMode:
    """How to record, as far as the earlier tries have shown."""

    literal: bool = False  # leave the code and Python's built-in functions as they are
    rewritten: bool = False
    may_iterate: bool = True  # whether a test that ends a loop may fork
    passed_over: set[Hashable] = field(default_factory=set)  # regions whose ways cannot be joined
    in_loops: set[Hashable] = field(default_factory=set)  # places that ask too many conditions to evaluate each


class Way(NamedTuple):
    condition: Any  # not needed for the last
    value: Any
    samples: Array | None  # which take it, if that is known


class Choice(NamedTuple):
    ways: list[Way]
    taken: int
    entry: Hashable  # the id of what was asked
    site: Hashable


class Ending(NamedTuple):
    choices: list[Choice]
    before: Writes
    after: Writes


class Region:
    """The context of one run of some code. `result` is joined like a variable."""

    def __init__(self, paths: "Paths | None", site: Hashable) -> None:
        self.paths, self.site = paths, site
        self.choices: list[Choice] = []
        self.script: list[int] = []
        self.count = 0  # of the earlier runs
        self.failed = False

    def __enter__(self) -> None:
        if self.paths:
            self.samples = self.paths.samples
            self.paths.regions.append(self)

    def __exit__(self, _: Any, error: BaseException | None, trace: TracebackType | None) -> bool:
        if not self.paths:
            return False
        try:
            self.failed = bool(self.choices and error and self.paths.is_check(self, error, trace))
        finally:
            self.paths.regions.pop()
            self.paths.samples = self.samples
            for choice in self.choices:
                self.paths.facts.pop(choice.entry, None)
        return self.failed

    def next_way(self) -> bool:
        """Set out the next way, if there is one."""
        while self.choices and self.choices[-1].taken == len(self.choices[-1].ways) - 1:
            self.choices.pop()
        self.script, self.choices = [choice.taken for choice in self.choices], []
        self.script[-1:] = [taken + 1 for taken in self.script[-1:]]
        return bool(self.script)


class Paths:
    def __init__(self, recorder: Recorder, ensemble: Ensemble, mode: RecordingMode) -> None:
        self._recorder, self.ensemble, self._mode, self.literal = recorder, ensemble, mode, mode.literal
        recorder.journal = self.journal = Journal() if mode.literal or mode.rewritten else None
        self.regions: list[Region] = []
        self.samples: Array | None = None  # which take the present way, if not all
        self.facts: dict[Hashable, Any] = {}  # by id
        self.loop: Any = None  # whose iterations are being recorded at once
        self.catching = 0  # `try` blocks that are open
        self.checks = False  # whether a way was left out that some sample might take
        self.forks = False
        self._asked: Counter[Hashable] = Counter()
        self._ways: dict[tuple[int, int], tuple[Any, list[Way] | None]] = {}
        self._counts: set[Hashable] = set()  # regions that joined two integers
        self._last: Place | None = None

    def value(self, x: StandIn, what: str, remedy: str, kind: type[Refusal]) -> Any:
        """The numbers of `x` on the present way."""
        recorder, sources, single = self._recorder, x.sources, type(x) is Number
        if single and x.id in self.facts:
            return self.facts[x.id]
        if sources & STALE:
            recorder.refuse(HIDDEN_STATE, HIDDEN)
        if not sources & STATE and not (kind is Branch and self._is_in_a_loop(x)):
            if not sources & PARAMETER:
                value = recorder.value_now(x.rows()).reshape(x.shape)[()]
                return self.facts.setdefault(x.id, value) if single else value
            if ways := self._by_samples(x):
                return ways[0].value if len(ways) == 1 else self._fork(x, ways)
        on, example = "the state" if sources & STATE else "a parameter", recorder.example
        iterating = kind is Branch and (example or not self._mode.may_iterate) and self._is_a_convergence_test()
        if example and iterating:
            outcome = example.decide(partial(self._in_example, example, x), bool(sources & STATE))
            return self.both_ways(x[()]) if outcome is None else outcome
        if example and example.turned and kind is not Branch:
            return self._in_example(example, x)
        if kind is Branch and not iterating:
            return self.both_ways(x[()])
        if x.dtype.kind == "i" and self._counts:  # as in k = j - 1 if u[j] > 0 else j + 1
            self.restart(passed_over=self._counts)
        recorder.refuse(f"{what} on {on}", remedy or f"Write it with supported operations. {OTHER_ADAPTERS}", kind)

    def settled(self, x: Any) -> Any:
        """Its value if the present way has one already, and otherwise `x`."""
        if type(x) is Number and x.id in self.facts:
            return self.facts[x.id]
        if isinstance(x, StandIn) and not x.sources:
            return x.known("")
        ways = self._by_samples(x) if type(x) is Number and x.sources == PARAMETER else None
        return ways[0].value if ways and len(ways) == 1 else x

    def option(self, x: Any) -> Any:
        """A text as itself, if there are few."""
        return x.known("") if type(x) is Number and x.dtype.kind == "U" and self._by_samples(x) else x

    def prefer_rewritten(self) -> None:
        if not self.journal:
            self.restart(rewritten=True)

    def may_take_at_once(self, site: Hashable) -> bool:
        return not self.loop and site not in self._mode.passed_over

    def both_ways(self, truth: Any) -> bool:
        """A test first goes as it did at its last visit, so that a loop with too many ways out soon shows that."""
        if (key := _key(truth)) in self.facts:
            return self.facts[key]
        site = (frame := users_frame()) and (id(frame.f_code), frame.f_lasti)
        last = next((each for each in reversed(self.regions[-1].choices) if each.site == site), None)
        first = not last or last.ways[last.taken].value
        return self._fork(truth, [Way(truth if first else ~truth, first, None), Way(None, not first, None)], site)

    def fail(self) -> NoReturn:
        raise Failed

    @property
    def has_forked(self) -> bool:
        return any(region.choices for region in self.regions)

    def each_way(
        self, site: Hashable, slots: list[Slot], written: Callable[[], Writes] = list, *, in_a_loop: bool = False
    ) -> Iterator[Region]:
        """Run the code once in each of these. `slots` and the result of `written` add to what the journal sees."""
        journal = self.journal
        if site in self._mode.passed_over:
            yield Region(None, site)
            return
        region, start, endings = Region(self, site), len(journal.entries) if journal else 0, []
        own, most = [(slot, slot.get()) for slot in slots], self._recorder.work + WORK_OF_WAYS
        for region.count in range(MOST_WAYS):
            yield region
            if not region.choices or not journal:
                return
            before = own + journal.taken_from(start) + written()
            after = [(slot, slot.get()) for slot, _ in before]
            endings += [] if region.failed else [Ending(region.choices.copy(), before, after)]
            journal.replay(reversed(before))
            if not region.next_way():
                break
            if region.count >= FEW_WAYS and self._recorder.work > most:
                what = "so many ways through this much code, which a test of the state or a parameter chooses among"
                self._recorder.refuse(what, f"{FIXED_COUNT} {SEPARATE}", TooLarge, self._last)
        else:
            self._refuse_ways()
        if not endings:
            self.fail()
        self._join(journal, endings, site, {slot.identity() for slot in slots}, in_a_loop)

    def is_check(self, region: Region, error: BaseException, trace: TracebackType | None) -> bool:
        """Whether this error ends only the way through `region` that led to it."""
        if self._recorder.refused or not (isinstance(error, Failed | SystemExit) or _was_raised_by_user(trace)):
            return False
        if self.catching:  # the code goes on elsewhere
            self.restart(passed_over={region.site})
        if any(choice.ways[0].samples is None for each in self.regions for choice in each.choices):
            self.checks = True
            return True
        assert self.samples is not None
        who = self.ensemble.describe(self.samples)
        message = f"this test leads to an error for {who}. Correct those samples or leave them out."
        self._recorder.refused = Rejected(located(self._last, message))
        raise Escape(self._recorder.refused)

    def _fork(self, x: Any, ways: list[Way], site: Hashable = None) -> Any:
        self.prefer_rewritten()
        region, self.forks = self.regions[-1], True
        depth = len(region.choices)
        taken = region.script[depth] if depth < len(region.script) else 0
        if ways[0].samples is not None or depth == MOST_WAYS or (region.count >= FEW_WAYS and not depth):
            self._last = here()
        if depth == MOST_WAYS:
            self._refuse_ways()
        region.choices.append(Choice(ways, taken, _key(x), site))
        self.samples = self.samples if ways[taken].samples is None else ways[taken].samples
        return self.facts.setdefault(_key(x), ways[taken].value)

    def _in_example(self, example: Example, x: StandIn) -> Any:
        return example.value(self._recorder.nodes, self._recorder.values, x.rows()).reshape(x.shape)[()]

    def _by_samples(self, x: Any) -> list[Way] | None:
        """The values that a function of the parameters takes, if they are few."""
        key = (x.id, id(self.samples)) if type(x) is Number else None
        if key and key in self._ways:
            return self._ways[key][1]
        most = MOST_VALUES if key and x.dtype.kind in "biuU" else 1
        found = self.ensemble.values(self._recorder, x, self.samples, most) if x.sources == PARAMETER else None
        ways = [Way(x == own if len(found) > 1 else None, own, samples) for own, samples in found] if found else None
        if key:
            self._ways[key] = self.samples, ways  # which keeps the id its own
        return ways

    def _is_in_a_loop(self, x: Any) -> bool:
        frame = users_frame()
        site = frame and (frame.f_code.co_filename, frame.f_lineno)
        if site in self._mode.in_loops:
            return True
        self._asked[site] += (getattr(x, "id", None), id(self.samples)) not in self._ways
        if self._asked[site] > MOST_ASKED and not self.literal and not self._is_a_convergence_test():
            self.restart(rewritten=True, in_loops={site})
        return False

    def _is_a_convergence_test(self) -> bool:
        frame = users_frame()
        return self.literal or not frame or ends_a_loop(frame.f_code.co_filename, frame.f_lineno) is not False

    def _join(self, journal: Journal, endings: list[Ending], site: Hashable, own: set[Hashable], loop: bool) -> None:
        slots = {slot.identity(): slot for ending in endings for slot, _ in ending.before}
        found = []
        for ending in endings:
            journal.replay(ending.after)
            found.append([snapshot(slot.get()) for slot in slots.values()])
            journal.replay(reversed(ending.before))
        copies = []

        def note(new: Any, a: Any, b: Any) -> None:
            if type(a) is type(b) is int and not loop and site != WHOLE:
                self._counts.add(site)
            if getattr(a, "ndim", 0) and site != WHOLE:
                copies.append((new, (a, b)))

        choices, results = [ending.choices for ending in endings], []
        for values in zip(*found, strict=True):
            try:
                results.append(_joined(list(zip(choices, values, strict=True)), 0, note).value)
            except Unlike:
                if site != WHOLE:
                    self.restart(passed_over={site})
                results.append(values[0].value)  # such as a message, which no result depends on
        for (identity, slot), result in zip(slots.items(), results, strict=True):
            if identity not in own:
                journal.add(slot)
            journal.replay([(slot, result)])
        for new, originals in copies:
            journal.pair(new, originals, site)

    def restart(self, *, rewritten: bool = False, **sites: set[Hashable]) -> NoReturn:
        self._mode.rewritten |= rewritten
        for name, more in sites.items():
            getattr(self._mode, name).update(more)
        self._recorder.refuse("this yet", "", Restart)

    def _refuse_ways(self) -> NoReturn:
        place = self._last
        loop = place and ends_a_loop(place.file, place.line)
        if loop:
            self._recorder.refuse("a loop that ends on a test of the state or a parameter", FIXED_COUNT, Branch, place)
        if loop is None:
            cause = "Its source cannot be read, so they cannot be taken one by one. Put the function in a file."
        else:
            cause = "They cannot be taken one by one, as they leave lists of other lengths, texts or other objects."
        what = f"more than {MOST_WAYS} ways through its Python branches on the state or a parameter"
        self._recorder.refuse(what, f"{cause} {SEPARATE}", Branch, place)


def _key(x: Any) -> Hashable:
    return x.id if type(x) is Number else ("iterations", id(x))


def _joined(found: list[tuple[list[Choice], Snapshot]], depth: int, made: Callable[..., None]) -> Snapshot:
    """One slot's value, from those at the end of each way. The ways agree in their first `depth` choices."""
    if len(found) == 1:
        return found[0][1]
    ways, groups = found[0][0][depth].ways, groupby(found, lambda each: each[0][depth].taken)
    *parts, (_, result) = [(taken, _joined(list(group), depth + 1, made)) for taken, group in groups]
    for taken, part in reversed(parts):
        result = joined(ways[taken].condition, part, result, made)
    return result


def _was_raised_by_user(trace: TracebackType | None) -> bool:
    """By a `raise` or an `assert`. Any other error may come from the recording itself."""
    while trace and trace.tb_next:
        trace = trace.tb_next
    if not trace or is_library(trace.tb_frame.f_globals):
        return False
    return dis.opname[trace.tb_frame.f_code.co_code[trace.tb_lasti]] == "RAISE_VARARGS"
