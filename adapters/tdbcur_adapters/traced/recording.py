"""Call the user's function on stand-ins, and keep the graph that results."""

import math
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tdbcur_adapters.errors import Escape
from tdbcur_adapters.graph.chains import collapsed
from tdbcur_adapters.graph.hoist import Hoisted
from tdbcur_adapters.graph.nodes import Array, Node, Params
from tdbcur_adapters.graph.plan import needed_rows
from tdbcur_adapters.graph.template import Inputs, Template
from tdbcur_adapters.states import Fields, like
from tdbcur_adapters.traced.ensemble import Ensemble, with_options
from tdbcur_adapters.traced.example import Example
from tdbcur_adapters.traced.holders import Holders
from tdbcur_adapters.traced.intercept import ONE_AT_A_TIME, intercepted
from tdbcur_adapters.traced.journal import Held, Item, Writes
from tdbcur_adapters.traced.loops import PARAMETER, STALE, STATE, TIME
from tdbcur_adapters.traced.memory import HIDDEN, HIDDEN_STATE, Recorder
from tdbcur_adapters.traced.numbers import number
from tdbcur_adapters.traced.paths import WHOLE, Failed, Paths, RecordingMode, Rejected, Restart
from tdbcur_adapters.traced.refusal import (
    OTHER_ADAPTERS,
    NeedsExample,
    Place,
    Raised,
    Refusal,
    TooLarge,
    innermost,
    refusal,
)
from tdbcur_adapters.traced.stand_ins import as_array, fresh, lifted, owner, writable
from tdbcur_wrap import TdbCurError

# (t, one sample's state, its parameters) gives the result's fields, in order.
SampleFunction = Callable[[Any, Any, Any], list[Any]]


@dataclass(eq=False)
class Trace:
    """The function's graph, at any t for which each guard has the value that it had."""

    result: Template
    guards: list[tuple[Template, Array]]
    iterates: bool  # whether it followed an example through a loop
    loops: bool  # whether the function works entry by entry, or makes a long chain of sweeps
    checks: bool  # whether the function tests the state and may raise, which the graph does not
    ensemble: Params | None  # the samples that it holds for, if they decided a branch
    deciding: set[str]  # the parameters that did
    guarded: Place | None  # the last line that needed a function of t as a number
    forks: bool  # whether it holds more than one way through a branch
    overwrites: list[tuple[Place | None, str]]  # calls that may overwrite an argument
    slow: str  # a warning of a compiled helper that loops over cells
    t: float
    seconds: float = 0.0  # that it took to make
    verified: bool = False

    def holds_for(self, params: Params) -> bool:
        return self.ensemble is None or self.ensemble is getattr(params, "ensemble", params)

    def holds_at(self, t: float) -> bool:
        return not self.guards or all(np.array_equal(guard.evaluate(t, {}), value) for guard, value in self.guards)

    @cached_property
    def hoisted(self) -> Hoisted:
        return Hoisted(self.result)


@dataclass(frozen=True, eq=False)
class TracedCall:
    """`call` calls the user's `function`."""

    function: Any
    call: SampleFunction
    stepping: bool
    t: float
    fields: Fields
    dtype: Any
    params: Params
    may_iterate: bool = True


def record(request: TracedCall, example: Example | None = None) -> Trace:
    """Everything that the function touches is put back afterwards.

    The code is rewritten only once it has shown the need. If it is refused, it is tried once more exactly as it is.
    """
    mode, refused, started = RecordingMode(may_iterate=request.may_iterate), None, time.process_time()
    while True:
        try:
            return replace(_attempt(request, example, mode), seconds=time.process_time() - started)
        except Restart:
            continue
        except (NeedsExample, Rejected, TooLarge):
            raise
        except Refusal as error:
            if mode.literal:
                raise refused or error from None
            mode, refused = RecordingMode(literal=True, may_iterate=request.may_iterate), error


def _attempt(request: TracedCall, example: Example | None, mode: RecordingMode) -> Trace:
    with ONE_AT_A_TIME:
        holders, recorder = Holders(request.function), Recorder(request.fields.size, example)
        recorder.paths = paths = Paths(recorder, Ensemble(request.params), mode)
        recorder.stepping, before = request.stepping, holders.contents()
        Recorder.current = recorder
        try:
            with intercepted(holders, mode):
                prepared, kept = holders.contents(), _kept_memory(before)
                state, result = _once(recorder, holders, request)
                if _make_stale(recorder, holders, prepared, kept):
                    state, result = _once(recorder, holders, request)
        except Escape as escape:
            escape.reraise()
        finally:
            Recorder.current = None
            holders.restore(before)
            for root, contents in recorder.originals.values():
                if root.flags.writeable:
                    root[...] = contents

    if recorder.sources[result] & STALE:
        _drop_stale(recorder, recorder.template(state, result), request.fields.size)
    whole = direct = recorder.template(state, result)
    while not example and request.dtype == np.float64 and (shorter := collapsed(whole)):
        whole = shorter
    guards = [(recorder.template(None, node), value) for node, value in recorder.guards]
    iterates = example is not None and max(example.visits.values(), default=0) > 1
    ensemble = paths.ensemble.params if paths.ensemble.read else None
    return Trace(
        whole,
        guards,
        iterates,
        whole is not direct or mode.rewritten or len(recorder.pending) > request.fields.size,
        paths.checks,
        ensemble,
        paths.ensemble.read,
        recorder.guarded,
        paths.forks,
        recorder.overwrites,
        recorder.slow,
        request.t,
    )


def _once(recorder: Recorder, holders: Holders, request: TracedCall) -> tuple[int, int]:
    """The nodes of the state and of the result."""
    paths, fields, params = recorder.paths, request.fields, request.params
    state = recorder.outside(None, fields.size, STATE)
    inputs = recorder.inputs
    inputs[None] = recorder.outside(request.t, None, TIME)
    for name, values in params.items():
        inputs[name] = recorder.outside(None, math.prod(values.shape[1:]) if values.ndim > 1 else None, PARAMETER)
    recorder.guards.clear()
    paths.facts.clear()
    if recorder.example:
        recorder.example.begin(state, inputs)
    before, result = holders.contents(), dict[None, Any]()

    def written() -> Writes:
        return [(Held(holder, key), old) for holder, key, old, _ in reversed([*holders.changes(before)])]

    try:
        for region in paths.each_way(WHOLE, [Item(result, None)], written):
            with region:
                start = fields.split(fresh(state, (fields.size,), request.dtype), np.copy)
                parts = request.call(number(inputs[None], float), start, _one_sample(params, inputs, paths))
                parts = [as_array(part).ravel() for part in parts]
                result[None] = np.concatenate(parts) if len(parts) > 1 else parts[0]
        joined = lifted(result[None])
        node = joined.rows() if hasattr(joined, "rows") else recorder.with_rows(recorder.constant(joined), 1)
    except (Exception, Failed) as error:
        if paths.loop and not isinstance(recorder.refused, Restart | TooLarge):
            recorder.refused = None
            paths.loop.give_up()
        if not recorder.refused and isinstance(error, TdbCurError):
            raise
        place = innermost(traceback.walk_tb(error.__traceback__))
        remedy = f"If it calls compiled code, that cannot be recorded. {OTHER_ADAPTERS}"
        raise recorder.refused or refusal(place, f"this line, which raised {error!r:.200}", remedy, Raised) from None
    if recorder.refused:
        raise recorder.refused
    return state, node


def _one_sample(params: Params, inputs: Inputs, paths: Paths) -> Any:
    """A text that names one of a few options is a real one, which forks the code that reads it."""
    given = {
        name: fresh(inputs[name], each.shape[1:], each.dtype) if each.ndim > 1 else number(inputs[name], each.dtype)
        for name, each in params.items()
    }
    if all(each.dtype.kind != "U" for each in params.values()):
        return like(params, given)
    return with_options(like(params, given), paths.option)


def _kept_memory(contents: list[dict[Any, Any]]) -> set[int]:
    values = [value for each in contents for value in each.values()]
    values += [part for value in values if isinstance(value, tuple) for part in value]
    return {id(owner(value)) for value in values if isinstance(value, np.ndarray)}


def _make_stale(recorder: Recorder, holders: Holders, before: list[dict[Any, Any]], kept: set[int]) -> bool:
    """Mark all that the first call left behind, and say whether it left anything.

    Scratch space is written before it is read, and a second call then does not depend on the first.
    """
    changes = list(holders.changes(before))
    written = [pair for key, pair in recorder.originals.items() if key in kept]
    for position, source in enumerate(recorder.sources if changes or written else []):
        recorder.sources[position] = source and STALE
    recorder.pending.stale = len(recorder.pending)
    for holder, key, old, new in changes:
        numbers = all(isinstance(each, int | float | np.number) and not isinstance(each, bool) for each in (old, new))
        if numbers and old != new:
            holder.write(key, number(recorder.outside(new, None, STALE), type(new)))
    for root, contents in written:
        if id(root) not in recorder.shadows and (changed := (root != contents) & (root == root)).any():
            writable(root)[changed] = fresh(recorder.outside(0, None, STALE), (), root.dtype)
    return bool(changes or written)


def _drop_stale(recorder: Recorder, template: Template, size: int) -> None:
    """Cut off the stale entries that nothing reads, such as unused ghost cells, and refuse any others."""
    moved, needed = template.moved, needed_rows(template.program.graph, np.arange(size))
    stale = {old for old, new in moved.items() if recorder.sources[old] & STALE and len(needed[new])}
    for old, new in moved.items():
        if recorder.sources[old] & STALE and not len(needed[new]):
            rows = recorder.nodes[old].size
            recorder.nodes[old], recorder.values[old] = Node(None, (), rows), np.broadcast_to(False, (rows or 1, 1))
    if any(recorder.nodes[node].operation is None for node in stale):
        place = next(filter(None, map(recorder.places.get, sorted(stale))), None)
        raise refusal(place, HIDDEN_STATE, HIDDEN)
