"""The form of right-hand side that several adapters share: rhs(t, u, ops, params)."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from tdbcur_adapters.arguments import function
from tdbcur_adapters.compiled.choices import compile_threshold
from tdbcur_adapters.errors import Escape
from tdbcur_adapters.graph.nodes import Array, Index, Params, stacked
from tdbcur_adapters.graph.program import Guidance, Program, Programs, Recording
from tdbcur_adapters.graph.record import Tape
from tdbcur_adapters.graph.replay import Replay
from tdbcur_adapters.operators import Operator, Ops, ReplayedOps, as_field, by_name, ops_class
from tdbcur_kernels import available
from tdbcur_wrap import InputError

MOST_TIMES = 4096
Rhs = Callable[[float, Any, Any, Params], Any]


class Form:
    """Runs `rhs` as it is, or records it. It is recorded at every call, so it may branch on `t`."""

    def __init__(self, rhs: Rhs, operators: Mapping[str, Operator], fields: Any) -> None:
        self.rhs, self.operators = function("rhs", rhs, "a function rhs(t, u, ops, params)"), operators
        self.fields = {name: as_field(name, values) for name, values in by_name("fields", fields).items()}
        for name in operators.keys() & self.fields.keys():
            raise InputError(f"{name!r} names both an operator and a field. Rename one.")
        self._programs = Programs()
        self._entries_left = compile_threshold()
        self._last: tuple[Any, Any, Program, list[Any]] | None = None
        self._by_time: dict[float, Program] = {}  # what the columns have just used, which spares `reads` recording

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "_ops"} | {"_last": None, "_by_time": {}}

    @cached_property
    def _ops(self) -> type[Ops]:
        return ops_class(self.operators, self.fields)

    def columns(self, t: float, state: Array, params: Params, new_tape: Callable[[], Tape]) -> Any:
        """Whole samples: by `rhs` itself, or by compiled loops once those have been seen to agree with it."""
        self._entries_left -= state.size
        if self._entries_left > 0 or state.shape[1] == 1 or state.dtype != np.float64 or not available():
            return self.plain(t, state, params)
        try:
            program, values = self.record(t, params, new_tape())
        except Exception:  # solve_full accepts a function that cannot be recorded, and the row hook reports it
            self._entries_left = math.inf
            return self.plain(t, state, params)
        self.note([t], program)
        if self.trusts(program, values, t, state, params):
            return program.whole(values, state)
        return self.plain(t, state, params)

    def note(self, times: list[float], program: Program) -> None:
        if len(self._by_time) > MOST_TIMES:
            self._by_time.clear()
        self._by_time.update(dict.fromkeys(times, program))

    def trusts(self, program: Program, values: list[Any], t: float, state: Array, params: Params) -> bool:
        """Whether the compiled `program` may stand in for `rhs`. The two are compared once."""
        if program.trusted is None:
            program.compile_now()
            ours, own = program.whole(values.copy(), state), self.plain(t, state.copy(), params)
            program.trusted = program.is_compiled and _agree(ours, own)
        return program.trusted

    def plain(self, t: float, state: Array, params: Params) -> Any:
        try:
            result = self.rhs(t, state, self._ops(None), params)
        except Escape as escape:
            escape.reraise()
        return broadcast(stacked(*map(np.atleast_2d, result)) if isinstance(result, tuple) else result, state.shape)

    def record(self, t: float, params: Params, tape: Tape) -> Recording:
        """A Runge–Kutta scheme often makes two calls in a row at one time, and they share a recording."""
        arrays = list(params.values())
        key = t, tape.width, tape.nodes[0].size, [*params], [*map(id, arrays)]
        if self._last is None or self._last[0] != key:
            program = self.record_afresh(t, params, tape)
            # The arrays are held, so that no others take their ids. Those that `solve` passes cannot change.
            frozen = arrays and all(isinstance(each, np.ndarray) and not each.flags.writeable for each in arrays)
            self._last = key if frozen else None, arrays, program, tape.values
        return self._last[2], self._last[3].copy()

    def record_afresh(self, t: float, params: Params, tape: Tape) -> Program:
        try:
            return self._program(tape, self.rhs(t, tape.state(), self._ops(tape), params))
        except Escape as escape:
            escape.reraise()

    def replayable(self, t: float, params: Params, tape: Tape) -> tuple[Program, Callable[[float], list[Any]]]:
        """A recording, and a quicker function that gives its values at other times. Either may raise `ReplayFailed`."""
        replay = Replay(tape)
        ops = ReplayedOps(self._ops(tape), replay, self.operators, self.fields)
        program = self._program(tape, replay.close(self.rhs(t, replay.state, ops, params)))
        return program, partial(replay.rerun, self.rhs, ops, params)

    def _program(self, tape: Tape, result: Any) -> Program:
        return self._programs[tape.finish(tape.concatenate(result) if isinstance(result, tuple) else result)]

    def rows(
        self,
        t: float,
        state: Array,
        fill: Array | None,
        params: Params,
        rows: Index,
        support: Index,
        tape: Tape,
        guidance: Guidance | None = None,
    ) -> Any:
        program, values = self.record(t, params, tape)
        return broadcast(program.rows(values, state, fill, rows, support, guidance), (len(rows), state.shape[1]))

    def reads(self, rows: Index, times: tuple[float, ...], params: Params, new_tape: Callable[[], Tape]) -> Index:
        programs = {self._by_time.get(t) or self.record(t, params, new_tape())[0] for t in times}
        self._by_time.clear()
        return np.unique(np.concatenate([program.reads(rows) for program in programs]))


def _agree(ours: Array, own: Any) -> bool:
    return np.shape(own) == ours.shape and bool(np.abs(ours - own).max() <= 1e-13 * np.abs(own).max())


def broadcast(result: Any, shape: tuple[int, ...]) -> Any:
    """Spread a result that is the same for all samples or all rows. `solve` reports any other mismatch."""
    if getattr(result, "shape", None) == shape:
        return result
    if result is None or np.shape(result) not in ((), (1, 1), (shape[0], 1), shape[1:], (1, shape[1])):
        return result
    return np.broadcast_to(result, shape)
