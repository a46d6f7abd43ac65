"""The hooks `march_columns` and `march_rows`, for the adapters that share a `Form`."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from tdbcur_adapters.compiled.marching import March, Scheme, Steps, Unsuited
from tdbcur_adapters.form import Form
from tdbcur_adapters.graph.nodes import Array, Index, Params
from tdbcur_adapters.graph.program import Program
from tdbcur_adapters.graph.record import Tape
from tdbcur_kernels import wanted

PER_CALL = "rhs_columns", "rhs_rows", "filled_rows"


class CompiledSteps:
    """Some steps of the samples in `state`. Each method gives None if they must be taken call by call."""

    def __init__(self, form: Form, state: Array, params: Params, tape_at: Callable[[float], Tape]) -> None:
        self._form, self._state, self._params, self._tape_at = form, state, params, tape_at
        self._rerun: Callable[[float], list[Any]] | None = None

    def columns(self, steps: Steps, scheme: Scheme, history: Array | None, *, compare: bool) -> Array | None:
        """With `compare`, the function can run unrecorded, and its recording is held to that."""
        with suppress(Unsuited):
            t, values = steps[0][0], self._begin(steps)
            fused = self._program.compiled_whole(self._signature)
            if fused and (not compare or self._form.trusts(self._program, values, t, self._state, self._params)):
                march = March(fused, self._values_at, steps, scheme)
                final = march.whole(self._state, history)
                self._form.note(march.times(steps) if history is not None else [], self._program)
                return final
        return None

    def rows(self, steps: Steps, scheme: Scheme, fills: Array, rows: Index, support: Index) -> Array | None:
        with suppress(Unsuited):
            self._begin(steps)
            if made := self._program.compiled_rows(self._signature, fills, rows, support):
                return March(made[0], self._values_at, steps, scheme).filled(self._state, made[1])
        return None

    def _begin(self, steps: Steps) -> list[Any]:
        if not wanted():
            raise Unsuited
        t, self._rerun = steps[0][0], None
        try:
            tape = self._tape_at(t)
            (self._program, self._rerun), values = self._form.replayable(t, self._params, tape), tape.values.copy()
        except Exception:
            self._program, values = self._record(t)
        self._signature = self._program.signature(values, self._state)
        return values

    def _values_at(self, t: float) -> list[Any]:
        if self._rerun:
            try:
                return self._rerun(t)
            except Exception:
                self._rerun = None
        program, values = self._record(t)
        if program is not self._program or program.signature(values, self._state) != self._signature:
            raise Unsuited  # a branch on t
        return values

    def _record(self, t: float) -> tuple[Program, list[Any]]:
        try:
            tape = self._tape_at(t)
            program = self._form.record_afresh(t, self._params, tape)
        except Exception as error:  # the call at this t raises it again, unless `rhs` merely cannot be recorded
            raise Unsuited from error
        return program, tape.values


def is_stock(solver: object, adapter: type) -> bool:
    """Whether a call still does what it does in `adapter`. Compiled steps would pass over any change to that."""
    return all(getattr(getattr(solver, name), "__func__", None) is getattr(adapter, name) for name in PER_CALL)
