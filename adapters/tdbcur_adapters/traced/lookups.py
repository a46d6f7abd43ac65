"""Indices that are computed: tables read by the step's number, parameters read by time, and masks on the state."""

import math
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.graph.tables import Lookup
from tdbcur_adapters.traced.functions import Applied, rule
from tdbcur_adapters.traced.loops import PARAMETER, STALE, STATE
from tdbcur_adapters.traced.stand_ins import (
    StandIn,
    as_array,
    fresh,
    frozen,
    has_stand_in,
    known,
    lifted,
    owner,
    pointwise,
    recording,
    refuse,
    watched,
)


class Masked(StandIn):
    """`array[mask]`, whose length differs by sample. It is computed everywhere, and can only go back under the mask."""

    __slots__ = ("array", "mask")
    ndim = 1

    def __init__(self, mask: int, array: Any) -> None:
        self.recorder, self.mask, self.array, self.dtype = recording(), mask, array, array.dtype
        self.recorder.paths.forks = True

    ids = memory = property(lambda self: self.under(None))

    def under(self, mask: int | None) -> Any:
        if mask != self.mask:
            on = "the state" if self.recorder.sources[self.mask] & STATE else "a parameter"
            refuse(f"this use of a mask that depends on {on}", "Write np.where(mask, new, old) on whole arrays.")
        return self.array

    def own_pointwise(self, function: Any, operands: Any) -> "Masked":
        whole = [
            each.under(self.mask) if type(each) is Masked else self.under(None) if np.ndim(each) else each
            for each in operands
        ]
        return Masked(self.mask, pointwise(function, *whole))

    def __setitem__(self, key: Any, value: Any) -> None:
        self.array = value.under(self.mask) if key is ... and type(value) is Masked else self.under(None)


def _is_a_mask(key: Any, array: Any) -> bool:
    return type(key) is StandIn and key.dtype == bool and key.shape == array.shape and bool(key.ndim)


@rule(np.searchsorted)
def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    return pointwise(Applied(_position, known(a, "np.searchsorted in a table that depends"), side=side), v)


def _position(values: Any, table: Array, side: Any) -> Any:
    return np.searchsorted(table, values, side)


@rule(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    """Values that are parameters are read as a table."""
    xp, period = known((xp, period), "np.interp between points that depend")
    if not has_stand_in((fp, left, right)) or period is not None or np.size(xp) < 2:
        fp, left, right = known((fp, left, right), "a periodic np.interp of values that depend")
        return pointwise(Applied(np.interp, xp, fp, left=left, right=right, period=period), x)
    x, xp, fp = as_array(x), watched(np.asarray(xp, float)), watched(as_array(fp))
    first = np.clip(np.searchsorted(xp, x, "right") - 1, 0, len(xp) - 2)
    share = np.clip((x - xp[first]) / np.maximum(xp[first + 1] - xp[first], np.finfo(float).tiny), 0, 1)
    result = fp[first] + share * (fp[first + 1] - fp[first])
    result = result if left is None else np.where(x < xp[0], left, result)
    return result if right is None else np.where(x > xp[-1], right, result)


@rule("read by index")
def _read(table: Any, key: Any) -> Any:
    """None if the index must be known after all. Any row of the state might be read, so that is no table."""
    key = lifted(key)
    if _is_a_mask(key, table) and key.sources & (STATE | PARAMETER) and not recording().paths.literal:
        return Masked(key.node(), frozen(table))
    if table.dtype.kind not in "biufc" or (isinstance(table, StandIn) and table.sources & (STATE | STALE)):
        return None
    if (places := _places(table.shape, key)) is None:
        return None
    if not isinstance(table, StandIn):
        return pointwise(_reader(table), places)
    rows = np.clip(places, 0, table.size - 1).rows()
    found = fresh(recording().add(Lookup(table.size), [table.rows(), rows], places.size), places.shape, table.dtype)
    return found if found.ndim else found[()]


@rule("write by index")
def _write(target: StandIn, key: Any, value: Any) -> bool:
    """Whether it could be done as a choice in every entry."""
    mask = lifted(key)
    if type(value) is Masked and _is_a_mask(mask, target):
        value = value.under(mask.node())
    elif np.ndim(value):
        return False
    if not _is_a_mask(mask, target):
        if (place := _places(target.shape, key)) is None or place.ndim:
            return False
        mask = np.arange(target.size).reshape(target.shape) == place
    target[...] = pointwise(np.where, mask, value, target)
    return True


def _places(shape: tuple[int, ...], key: Any) -> Any:
    """The flat position of each entry that `key` picks, if it has whole numbers that are not settled."""
    paths, parts = recording().paths, [*lifted(key if isinstance(key, tuple) else (key,))]
    parts = [paths.settled(as_array(part)) if isinstance(part, StandIn | list) else part for part in parts]
    computed = [i for i, part in enumerate(parts) if isinstance(part, StandIn)]
    kinds = {part.dtype.kind for part in parts if hasattr(part, "dtype")}
    if paths.literal or not computed or not kinds <= {"i", "u"} or any(_has_computed_ends(part) for part in parts):
        return None
    axes = _axes(parts, len(shape))
    zeroed = [np.zeros(part.shape, int) if i in computed else part for i, part in enumerate(parts)]
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    places = sum(_coordinates(shape, axis)[*zeroed] * stride for axis, stride in enumerate(strides))
    for i in computed:
        index, axis, length = parts[i].astype(int, copy=False), axes[i], shape[axes[i]]
        if index.sources == PARAMETER and not np.all((-length <= index) & (index < length)):
            paths.fail()
        numbered = [*zeroed[:i], np.arange(index.size).reshape(index.shape), *zeroed[i + 1 :]]
        which = _coordinates((*shape[:axis], index.size, *shape[axis + 1 :]), axis)[*numbered]
        offset = index % length * strides[axis]
        places = places + (offset.ravel()[which] if index.ndim else offset)
    return places


def _has_computed_ends(part: Any) -> bool:
    return isinstance(part, slice) and has_stand_in((part.start, part.stop, part.step))


def _axes(parts: list[Any], dimensions: int) -> list[int]:
    """The first axis that each part of a key indexes."""
    rest = dimensions - sum(part is not None and part is not ... for part in parts)
    widths = [rest if part is ... else int(part is not None) for part in parts]
    return [sum(widths[:i]) for i in range(len(parts))]


def _coordinates(shape: tuple[int, ...], axis: int) -> Array:
    return np.broadcast_to(np.arange(shape[axis]).reshape(-1, *[1] * (len(shape) - axis - 1)), shape)


def _reader(table: Array) -> Applied:
    """A loop may read a large table in every iteration, so it is copied once unless the function writes to it."""
    recorder, root = recording(), owner(table)
    key = table.ctypes.data, table.shape, table.strides, table.dtype
    if key not in recorder.tables or id(root) in recorder.originals:
        recorder.tables[key] = root, Applied(_entries, table.ravel())
    return recorder.tables[key][1]


def _entries(places: Any, table: Array) -> Any:
    """A branch that a sample does not take may be out of range."""
    return table.take(places, mode="clip")
