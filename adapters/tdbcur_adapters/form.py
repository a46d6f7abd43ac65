"""The form of right-hand side that several adapters share: rhs(t, u, ops, params)."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tdbcur_adapters.compiled.loops import available, patience
from tdbcur_adapters.errors import AdapterError
from tdbcur_adapters.graph.nodes import Array, Index, stacked
from tdbcur_adapters.graph.program import Guidance, Programs, Recording
from tdbcur_adapters.graph.record import Tape
from tdbcur_adapters.operators import Operator, Ops, as_field, by_name

Params = Mapping[str, Array]
Rhs = Callable[[float, Any, Any, Params], Any]


class Form:
    """Runs `rhs` as it is, or records it. It is recorded at every call, so it may branch on `t`."""

    def __init__(self, rhs: Rhs, operators: Mapping[str, Operator], fields: Any) -> None:
        if not callable(rhs):
            raise AdapterError(f"rhs is {type(rhs).__name__}. Give a function rhs(t, u, ops, params).")
        self.rhs, self.operators = rhs, operators
        self.fields = {name: as_field(name, values) for name, values in by_name(fields).items()}
        for name in operators.keys() & self.fields.keys():
            raise AdapterError(f"{name!r} names both an operator and a field. Rename one.")
        self._programs = Programs()
        self._patience = patience()

    def columns(self, t: float, state: Array, params: Params, new_tape: Callable[[], Tape]) -> Any:
        """Whole samples: by `rhs` itself, or by compiled loops once those have been seen to agree with it."""
        self._patience -= state.size
        if self._patience > 0 or state.shape[1] == 1 or state.dtype != np.float64 or not available():
            return self.plain(t, state, params)
        try:
            program, values = self.record(t, params, new_tape())
        except Exception:  # solve_full accepts a function that cannot be recorded, and the row hook reports it
            self._patience = math.inf
            return self.plain(t, state, params)
        if program.trusted is None:
            program.hasten()
            ours, own = program.whole(values, state), self.plain(t, state.copy(), params)
            program.trusted = program.is_compiled and _agree(ours, own)
            return own
        return program.whole(values, state) if program.trusted else self.plain(t, state, params)

    def plain(self, t: float, state: Array, params: Params) -> Any:
        result = self.rhs(t, state, Ops(self.operators, self.fields, None), params)
        return broadcast(stacked(*map(np.atleast_2d, result)) if isinstance(result, tuple) else result, state.shape)

    def record(self, t: float, params: Params, tape: Tape) -> Recording:
        result = self.rhs(t, tape.state(), Ops(self.operators, self.fields, tape), params)
        graph = tape.finish(tape.concatenate(result) if isinstance(result, tuple) else result)
        return self._programs[graph], tape.values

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
        programs = {self.record(t, params, new_tape())[0] for t in times}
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
