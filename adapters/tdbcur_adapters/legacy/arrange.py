"""Arrange the numbers of an output as one state for each time and field, refusing what could be read two ways."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.legacy.read_text import Table
from tdbcur_wrap import InputError

# A time in the file is one that was asked for, if they differ by this share of its size at most.
SAME_TIME = 1e-6
LAST_ONLY = "if the program writes only its last state, pass t_eval=[that time]"


@dataclass(frozen=True)
class Arrangement:
    """Its methods return (times, fields, *shape). `axis` is the one along which time runs, where that is known."""

    path: Path
    times: int
    fields: int
    shape: tuple[int, ...] | None
    order: Any
    axis: int | None
    advice: str  # the options that bear on the count of numbers

    def of_table(self, table: Table, *, is_text: bool) -> Array:
        rows, states = table.rows, self.times * self.fields
        lengths = {len(row) for row in rows}
        if self.axis not in (None, 0):
            return self._of_columns(table, lengths)
        by_block = len(table.blocks) == states > 1 and len(set(table.blocks)) == 1
        if self.shape is None and not by_block:
            self._require_plain(table, lengths)
        values = np.concatenate(rows) if rows else np.empty(0)
        result = self.of_values(values, table.note)
        if (
            is_text
            and self.axis is None
            and len(rows) > 1
            and len(lengths) == 1
            and not (by_block and self.fields == 1)
        ):
            self._require_not_across(len(rows), len(rows[0]), result.shape[2:])
        return result

    def of_array(self, array: Array) -> Array:
        """An array that has axes of its own, which `shape` must not contradict."""
        if self.axis is not None:
            if not -array.ndim <= self.axis < array.ndim or array.shape[self.axis] != self.times:
                raise InputError(
                    f"{self.path} holds shape {array.shape}, whose axis {self.axis} does not have the {self.times} "
                    f"times. Check time=; {LAST_ONLY}."
                )
            array = np.moveaxis(array, self.axis, 0)
        found = array.shape
        if found[:1] != (self.times,):
            if array.ndim > 1 and found[0] == self.times * self.fields:
                array = array.reshape(self.times, self.fields, *found[1:])
            elif self.times == 1:
                array = array[None]
            elif self.shape and found == (*self.shape, self.times):
                array = np.moveaxis(array, -1, 0)
            elif array.ndim == 1 and self.shape:
                return self.of_values(array)
            else:
                raise InputError(
                    f"{self.path} holds shape {found}, whose first axis does not have the {self.times} times. Give "
                    f"time=, the axis along which they run, or shape= for a flat array; {LAST_ONLY}."
                )
        state = array.shape[1:]
        if self.fields > 1 and len(state) > 1:
            if state[0] != self.fields:
                raise InputError(
                    f"{self.path} holds shape {found}, whose axis after time does not have the {self.fields} fields. "
                    "Leave out fields=, or give format= a function, in Python."
                )
            state = state[1:]
        elif self.fields > 1:
            return self.of_values(array.ravel())
        own, asked = ([size for size in each if size > 1] for each in (state, self.shape or state))
        turned = self.order == "F" and self.shape is not None and own == asked[::-1]
        if own == asked and not turned:
            return array.reshape(self.times, self.fields, *(self.shape or state))
        if min(len(own), len(asked)) > 1 and not turned:
            raise InputError(
                f"{self.path} holds states of shape {state}, but shape is {self.shape}. Leave shape out, or give "
                "order='F' if the axes are in reverse."
            )
        return self.of_values(array.ravel())

    def of_values(self, values: Array, note: str = "") -> Array:
        """Values in turn: by time, then by field."""
        states = self.times * self.fields
        shape = self.shape or (max(1, len(values) // states),)
        if len(values) != states * math.prod(shape):
            raise InputError(
                f"{self.path} holds {len(values):,} numbers, but {self.times} times of {self.fields} field(s) of shape "
                f"{shape} make {states * math.prod(shape):,}.{note} Check {self.advice}, and that the program writes "
                "one whole state for each of {{times}}."
            )
        each = [state.reshape(shape, order=self.order) for state in values.reshape(states, -1)]
        return np.array(each).reshape(self.times, self.fields, *shape)

    def _of_columns(self, table: Table, lengths: set[int]) -> Array:
        if self.axis not in (1, -1) or lengths != {self.times * self.fields}:
            raise InputError(
                f"{self.path} does not have one column for each of the {self.times} times and {self.fields} field(s), "
                f"as time={self.axis} needs. Check time and columns."
            )
        return self.of_values(np.array(table.rows).T.ravel(), table.note)

    def _require_plain(self, table: Table, lengths: set[int]) -> None:
        """With no shape to count by, the lines or records must show the states."""
        rows, blocks, states = table.rows, table.blocks, self.times * self.fields
        one_each = len(rows) == states
        if (one_each and len(lengths) > 1) or (not one_each and self.times > 1):
            raise InputError(
                f"{self.path} does not have one line or record for each of the {self.times} times"
                f"{' and each field' * (self.fields > 1)}, all of one length.{table.note} Give shape=, the shape of "
                f"one state, or time=1 if each time has a column; {LAST_ONLY}."
            )
        if self.times > 1 or self.axis == 0:
            return
        if len(blocks) > 1 and (table.firm or (len(set(blocks)) == 1 and blocks[0] > 1)):
            raise InputError(
                f"{self.path} has {len(blocks)} blocks, parted by empty lines or text, but one time is asked for. If "
                "each is a time, ask for them all in t_eval; if they make one state, give shape=."
            )
        if len(rows) > 1 and (len(rows[0]) < len(rows[1]) or _counts_the_rest(rows)):
            raise InputError(
                f"The first line or record of {self.path} looks like a header, such as a count or a time. Pass over "
                "it with skip=, or give shape= if it belongs to the state."
            )
        if (
            self.fields > 1
            and len(rows) not in (1, self.fields)
            and len(lengths) == 1
            and len(rows[0]) not in (1, self.fields)
        ):
            raise InputError(
                f"{self.path} does not show where each field is. Give columns=, one for each field, or shape= if the "
                "fields come in turn."
            )

    def _require_not_across(self, count: int, width: int, shape: tuple[int, ...]) -> None:
        """Refuse a table that has as many columns as fields or times, unless its lines plainly suit the states."""
        if width == self.fields > 1 and count != self.times:
            raise InputError(
                f"{self.path} has {width} columns, and there are {width} fields. Give columns={list(range(width))} if "
                "each field has a column, or time=0 if the fields come in turn."
            )
        suited = math.prod(shape), self.fields * math.prod(shape), shape[0 if self.order == "F" else -1]
        if self.times > 1 and width == self.times * self.fields and width not in suited:
            raise InputError(
                f"{self.path} has {width} columns, and there are {self.times} times. Give time=1 if each time has a "
                "column, or time=0 if the states come in turn."
            )


def picked(path: Path, held: Array, asked: Array) -> list[int]:
    """Where each time that is `asked` for is among those `held`."""
    held = np.ma.filled(np.ravel(held).astype(float), np.nan)
    places = []
    for t in asked.tolist():
        gaps = np.nan_to_num(np.abs(held - t), nan=np.inf)
        near = SAME_TIME * (abs(t) or np.ptp(asked))
        if not len(held) or gaps.min() > near:
            listed = [f"{each:.10g}" for each in (held if len(held) < 9 else held[[0, 1, 2, -2, -1]])]
            listed[3:3] = ["…"] * (len(held) >= 9)
            raise InputError(
                f"{path} has no state at t = {t:.10g}: its times are {', '.join(listed) or 'none'}. Ask for some of "
                "those in t_eval, have the program write {{times}}, or give time= an axis to take the states in order."
            )
        places.append(int(np.flatnonzero(gaps == gaps.min())[-1]))
    if len(set(places)) < len(places):
        raise InputError(f"{path} has one state for two of the times. Ask for times that are further apart.")
    return places


def _counts_the_rest(rows: list[Array]) -> bool:
    """Whether the first row is just the number of values below it, which are not whole numbers themselves."""
    if len(rows[0]) > 1 or rows[0][0] != sum(map(len, rows[1:])):
        return False
    return len(rows) > 2 and all((row.real % 1).all() for row in rows[1:])
