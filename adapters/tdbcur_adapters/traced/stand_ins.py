"""The two kinds of array that the user's function meets while it is recorded.

A `StandIn` holds no numbers, so whatever would escape the recording fails at the user's line. A `WatchedArray` is a
real one that NumPy and SciPy accept anywhere. Once a stand-in is stored in it, it and all its views act as stand-ins.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.lib.stride_tricks import as_strided
from scipy.sparse import issparse

from tdbcur_adapters.errors import Escape
from tdbcur_adapters.graph.nodes import Array, Function, Pointwise
from tdbcur_adapters.traced.loops import MOST_OPERANDS, PARAMETER, STATE, TIME
from tdbcur_adapters.traced.memory import HIDDEN, HIDDEN_STATE, Memory, Recorder, active
from tdbcur_adapters.traced.refusal import (
    OTHER_ADAPTERS,
    OWN_STEP,
    SAME_STEP,
    Branch,
    Refusal,
    here,
    refusal,
    users_frame,
)
from tdbcur_adapters.traced.signatures import bound, by_rule

# What each NumPy function records, and each ufunc's method other than a call. `functions` and others fill it.
RULES: dict[Any, Callable[..., Any]] = {}
# Array methods that do what the function of the same name does.
METHODS = {
    *("all", "any", "clip", "conj", "conjugate", "copy", "cumprod", "cumsum", "diagonal", "dot", "max", "mean", "min"),
    *("prod", "ravel", "repeat", "round", "squeeze", "std", "sum", "swapaxes", "take", "var"),
}
WHOLE_NUMBERS = {int, np.int32, np.int64}
_shape = np.ndarray.shape.__get__
INDEX = (
    "Choose with np.where on whole arrays. To add q at a cell i that differs by sample, add q * (np.arange(n) == i)."
)


@dataclass(frozen=True)
class Cast:
    dtype: np.dtype[Any]

    def __call__(self, value: Any) -> Any:
        return np.asarray(value).astype(self.dtype)


class StandIn(NDArrayOperatorsMixin):
    """An array or a number. `ids` is a view of `memory`."""

    __slots__ = ("dtype", "ids", "memory", "recorder")
    holds_stand_in = True

    def __init__(self, recorder: Recorder, memory: Memory, ids: Array, dtype: np.dtype[Any]) -> None:
        self.recorder, self.memory, self.ids, self.dtype = recorder, memory, ids, dtype

    shape = property(lambda self: self.ids.shape)
    ndim = property(lambda self: self.ids.ndim)
    size = property(lambda self: self.ids.size)
    flags = property(lambda self: self.ids.flags)
    T = property(lambda self: self.transpose())
    A = property(lambda self: self)  # these two are np.matrix's, which a sparse matrix's sums are
    A1 = flat = property(lambda self: self.ravel())
    real = property(lambda self: _read_only(pointwise(np.real, self)) if self.dtype.kind == "c" else self)
    imag = property(lambda self: _read_only(pointwise(np.imag, self)))

    def require_current(self) -> None:
        if self.recorder is not active():
            raise Escape(refusal(here(), HIDDEN_STATE, HIDDEN))
        if self.recorder.loop and self.ndim:
            self.recorder.loop.give_up()
        if self.recorder.twins and self.ndim:
            self.recorder.twins.read(self)

    def node(self, shape: tuple[int, ...] | None = None) -> int:
        self.require_current()
        return self.recorder.read(self.memory, self.ids, self.shape if shape is None else shape)

    def rows(self) -> int:
        """A node with one row for each entry."""
        return self.recorder.with_rows(self.node(), self.size)

    @property
    def sources(self) -> int:
        return self.recorder.sources[self.node()]

    def moved(self, move: Callable[[Array], Any]) -> Any:
        """The result of a function that only moves entries about, such as a slice. It is a view if NumPy's is."""
        ids = move(self.ids)
        if isinstance(ids, np.ndarray) and np.may_share_memory(ids, self.memory.ids):
            return StandIn(self.recorder, self.memory, ids, self.dtype)
        return from_ids(move(ids_of(self, self.dtype)), self.dtype)

    def reshape(self, *shape: Any, **options: Any) -> Any:
        return self.moved(lambda ids: ids.reshape(*shape, **options))

    def transpose(self, *axes: Any) -> Any:
        return self.moved(lambda ids: ids.transpose(*axes))

    def flatten(self, order: Any = "C") -> Any:
        return self.ravel(order).copy()

    def astype(self, dtype: Any, order: Any = "K", casting: Any = None, subok: Any = None, copy: bool = True) -> Any:
        if np.dtype(dtype) != self.dtype:
            return in_order(pointwise(Cast(np.dtype(dtype)), self), order)
        return in_order(self.copy() if copy else self, order)

    def fill(self, value: Any) -> None:
        self[...] = value

    def item(self, *index: int) -> Any:
        return self.reshape(())[()] if not index else self.ravel()[index] if len(index) == 1 else self[index]

    def tolist(self) -> Any:
        return [part.tolist() for part in self] if self.ndim else self

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        if self.recorder.loop and self.ndim:
            return self.recorder.loop.read(self, key)
        if self.recorder.twins and self.ndim:
            self.recorder.twins.read(self)
        if not _is_entry(key, self.ids.ndim):
            if has_stand_in(key) and (found := RULES["read by index"](self, key)) is not None:
                return found
            if not _is_entry(key := _index(key), self.ndim):
                return self.moved(lambda ids: ids[key])
        self.memory.fill(self.recorder)
        return RULES["number"](self.recorder, int(self.ids[key]), self.dtype)

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.recorder.loop:
            return self.recorder.loop.write(self, key, value)
        if not _is_entry(key, self.ids.ndim):
            if has_stand_in(key) and RULES["write by index"](self, key, value):
                return
            key = _index(key)
        if type(value) is RULES["number"] and value.dtype == self.dtype and value.recorder is self.recorder:
            ids: Any = value.id
        elif isinstance(value := lifted(value), StandIn) and value.dtype.kind == "c" != self.dtype.kind:
            ids = ids_of(value.real, self.dtype)
        else:
            ids = ids_of(value, self.dtype)
        if self.recorder.journal:
            self.recorder.journal.note(self, key)
        self.memory.fill(self.recorder)
        self.memory.node = None
        self.ids[key] = ids

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        return _follow(ufunc if ufunc.signature else method, f"np.{ufunc.__name__}", (ufunc, *operands), options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return _follow(function, f"{function.__module__}.{function.__name__}", arguments, options)

    def __getattr__(self, name: str) -> Any:
        if name in METHODS:
            return partial(_method, name, self)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        what = "a call into compiled code" if name in ("ctypes", "data") else f"the array's .{name}"
        return getattr(self.known(what), name)

    def known(self, what: str, remedy: str = "", kind: type[Refusal] = Refusal) -> Any:
        """The numbers, if t or a choice among the samples settles them. Otherwise refuse `what` needed them."""
        self.require_current()
        return self.recorder.paths.value(self, what, remedy, kind)

    def __bool__(self) -> bool:
        if self.size != 1:
            raise ValueError("The truth value of an array with more than one element is ambiguous.")
        truth = self.item() if self.ndim else self
        return bool((truth if self.dtype.kind == "b" else truth != 0).known("a Python branch", "", Branch))

    def __int__(self) -> int:
        whole = self.astype(int, copy=False)
        return int(whole.known("an index or a count that depends", INDEX))

    def __index__(self) -> int:
        if self.sources in (TIME, PARAMETER, TIME | PARAMETER) and self.recorder.paths.settled(self) is self:
            self.recorder.paths.prefer_rewritten()  # which reads a list as a table
        return int(self)

    def __hash__(self) -> int:
        return hash(self.known("a key of a dict or a cache that depends", "Compute the value itself."))

    def __float__(self) -> float:
        return float(self.known("a function of one Python number, used", "Use NumPy's function of that name."))

    def __complex__(self) -> complex:
        return complex(self.known("complex(), used", "Write a + 1j * b."))

    def __round__(self, digits: int | None = None) -> Any:
        return np.rint(self).astype(int) if digits is None else np.round(self, digits)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if self.sources & (STATE | PARAMETER):
            self.recorder.paths.prefer_rewritten()
        remedy = f"If an array is being filled, make it with np.zeros or np.empty in the function. {OTHER_ADAPTERS}"
        return np.asarray(self.known("a call into compiled code, or a copy into a plain array, used", remedy), dtype)

    def __copy__(self, *_: Any) -> Any:
        return self.copy()

    __deepcopy__ = __copy__

    def __format__(self, form: str) -> str:
        if self.dtype.kind == "i" and not self.ndim and not self.sources & (STATE | PARAMETER):
            return format(int(self), form)  # a step's number may name a file or a key
        return f"<recorded {self.dtype}{list(self.shape)}>"


class WatchedArray(np.ndarray[Any, Any]):
    def __getattribute__(self, name: str) -> Any:
        if not name.startswith("_") and name not in ("base", "dtype", "ndim", "shape", "size"):
            if isinstance(stand_in := lifted(self), StandIn):
                return getattr(stand_in, name)
            if name == "fill":
                return partial(self.__setitem__, ...)
            if name in ("dot", "clip"):
                return partial(_method, name, self)
        return super().__getattribute__(name)

    def __getitem__(self, key: Any) -> Any:
        if (recorder := active()) and recorder.loop:
            return recorder.loop.read(self, key)
        stand_in = lifted(self)
        if isinstance(stand_in, StandIn) or _is_entry(key, stand_in.ndim):
            return stand_in[key]
        if has_stand_in(key) and (found := RULES["read by index"](stand_in, key)) is not None:
            return found
        return super().__getitem__(_index(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        if (recorder := active()) and recorder.loop:
            recorder.loop.write(self, key, value)
        elif isinstance(value, StandIn) or has_stand_in((self, key, value)):
            writable(self)[key] = value
        else:
            _note_write(self, key)
            np.asarray(self)[lifted(key)] = lifted(value)

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if has_stand_in((operands, options)):
            return StandIn.__array_ufunc__(self, ufunc, method, *operands, **options)  # type: ignore[arg-type]
        targets = operands[:1] if method == "at" else options.get("out", ())
        for target in targets:
            _note_write(target)
        result = getattr(ufunc, method)(*lifted(operands), **lifted(options))
        return targets[0] if len(targets) == 1 and method != "at" else watched(result)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if has_stand_in((arguments, options)):
            return StandIn.__array_function__(self, function, types, arguments, options)  # type: ignore[arg-type]
        required, named = bound(function, arguments, options)
        _note_write(required[0] if function in (np.copyto, np.put, np.putmask, np.place) else named.get("out"))
        return watched(function(*lifted(arguments), **lifted(options)))


def recording() -> Recorder:
    recorder = active()
    if recorder is None:
        raise Escape(refusal(here(), HIDDEN_STATE, HIDDEN))
    return recorder


def refuse(what: str, remedy: str) -> NoReturn:
    recording().refuse(what, remedy)


def fresh(node: int, shape: tuple[int, ...], dtype: Any) -> StandIn:
    ids = np.empty(math.prod(shape), np.int64)
    return StandIn(recording(), Memory(ids, node), ids.reshape(shape), np.dtype(dtype))


def from_ids(ids: Any, dtype: np.dtype[Any]) -> Any:
    flat = np.asarray(ids).flatten()
    if isinstance(ids, np.integer):
        return RULES["number"](recording(), int(ids), dtype)
    return (
        StandIn(recording(), Memory(flat), flat.reshape(np.shape(ids)), dtype)
        if flat.size
        else np.empty_like(ids, dtype)
    )


def ids_of(value: Any, dtype: np.dtype[Any]) -> Array:
    value = as_array(value)
    if not isinstance(value, StandIn):
        if not value.size:
            return value.astype(np.int64)
        value = fresh(recording().constant(value.astype(dtype)), value.shape, dtype)
    elif value.dtype != dtype:
        value = value.astype(dtype)
    value.require_current()
    value.memory.fill(value.recorder)
    return value.ids


def as_array(value: Any) -> Any:
    """A stand-in or a plain array, from nested lists of either."""
    value = lifted(value)
    if isinstance(value, list | tuple) and has_stand_in(value):
        return np.stack([as_array(part) for part in value])
    return value if isinstance(value, StandIn) else np.asarray(value)


def pointwise(function: Function, *operands: Any) -> Any:
    for each in operands:
        if hasattr(type(each), "own_pointwise"):
            return each.own_pointwise(function, operands)
    recorder = recording()
    given = [each if each is None or type(each) in (int, float, complex) else as_array(each) for each in operands]
    shape = np.broadcast_shapes(*(getattr(each, "shape", ()) for each in given))
    if not math.prod(shape):
        return np.empty(shape, result_type(function, given))
    few = not shape or math.prod(shape) <= recorder.small
    if few and len(given) <= MOST_OPERANDS and not any(each is None for each in given):
        return RULES["few entries"](function, given, shape)
    nodes = [
        each.node(shape)
        if isinstance(each, StandIn)
        else recorder.spread(recorder.constant(each), np.shape(each), shape)
        for each in given
    ]
    require_shared_step(given)
    sized = any(recorder.nodes[node].size is not None for node in nodes)
    node = recorder.add(Pointwise(function), nodes, math.prod(shape) if sized else None)
    return fresh(node, shape, result_type(function, given))


def result_type(function: Function, operands: Any) -> np.dtype[Any]:
    with np.errstate(all="ignore"):
        return np.asarray(function(*[np.ones(1, x.dtype) if hasattr(x, "dtype") else x for x in operands])).dtype


def in_order(array: Any, order: str | None) -> Any:
    """`array`, or a copy if it is not laid out in the order "C" or "F" that is asked for."""
    if order in ("F", "f") and not array.flags.f_contiguous:
        return array.T.copy().T
    return array.copy() if order in ("C", "c") and not array.flags.c_contiguous else array


def frozen(value: Any) -> Any:
    """A copy of an array's entries, which makes no node."""
    value = lifted(value)
    if isinstance(value, StandIn) and value.ndim:
        return from_ids(ids_of(value, value.dtype), value.dtype)
    if isinstance(value, StandIn):
        return value[()]
    return watched(value.copy()) if isinstance(value, np.ndarray) else value


def lifted(value: Any) -> Any:
    """`value`, with each `WatchedArray` in it replaced by a plain one, or by a stand-in if one was stored there."""
    if type(value) in (list, tuple):
        return type(value)(map(lifted, value))
    if type(value) is dict:
        return {key: lifted(each) for key, each in value.items()}
    if not isinstance(value, np.ndarray):
        return RULES["sparse"](value) if issparse(value) and active() else value
    if (recorder := active()) and recorder.twins:
        recorder.twins.read(value)
    if recorder and (seen := recorder.lifted.get(id(value))) and seen[1].shape == _shape(value):
        return seen[1]
    array = np.ndarray.view(value, np.ndarray) if type(value) is WatchedArray else value
    if recorder is None or id(root := owner(array)) not in recorder.shadows:
        return array
    memory = recorder.shadows[id(root)][1]
    if array.dtype != root.dtype:
        refuse("a view of another type, such as .real, of a plain array that the state was stored in", "Copy it.")
    first = memory.ids[(array.ctypes.data - root.ctypes.data) // array.itemsize :]
    ids = as_strided(first, array.shape, [stride // array.itemsize * first.itemsize for stride in array.strides])
    recorder.lifted[id(value)] = value, StandIn(recorder, memory, ids, array.dtype)
    return recorder.lifted[id(value)][1]


def watched(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(watched, value))
    return value.view(WatchedArray) if type(value) is np.ndarray and value.dtype.kind in "biufc" and active() else value


def has_stand_in(value: Any) -> bool:
    if isinstance(value, list | tuple | dict) and not issparse(value):  # a DOK matrix is a dict
        return any(map(has_stand_in, value.values() if isinstance(value, dict) else value))
    return hasattr(type(lifted(value)), "holds_stand_in")


def known(value: Any, what: str, remedy: str = "") -> Any:
    """`value` with numbers for the stand-ins in it. They must depend on t alone."""
    value = lifted(value)
    if type(value) in (list, tuple):
        return type(value)(known(each, what, remedy) for each in value)
    if type(value) is dict:
        return {key: known(each, what, remedy) for key, each in value.items()}
    return value.known(what, remedy) if has_stand_in(value) else value


def writable(target: Any) -> StandIn:
    """`target` as a stand-in that shares its memory."""
    array = lifted(target)
    if isinstance(array, StandIn):
        return array
    recorder, root = recording(), owner(array)
    if not array.flags.writeable or not (root.flags.c_contiguous or root.flags.f_contiguous):
        raise ValueError("assignment destination is read-only")
    contents = fresh(recorder.constant(root.ravel("K")), (root.size,), root.dtype)
    recorder.shadows[id(root)] = root, contents.memory
    recorder.originals.setdefault(id(root), (root, root.copy("K")))
    if root.dtype.kind in "fc" and root.flags.writeable:
        root[...] = np.nan  # so that code which reads the real memory cannot go unnoticed
    return lifted(target)


def owner(array: Array) -> Array:
    """The array whose memory `array` is a view of."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array if type(array) is np.ndarray else _plain(array)


def _plain(array: Array) -> Array:
    """One plain view for each `WatchedArray` that owns its memory."""
    own = object.__getattribute__(array, "__dict__")
    if "plain" not in own:
        own["plain"] = np.ndarray.view(array, np.ndarray)
    return own["plain"]


def _note_write(target: Any, key: Any = ...) -> None:
    if (recorder := active()) and isinstance(target, np.ndarray):
        if id(root := owner(target)) not in recorder.originals:
            recorder.originals[id(root)] = root, root.copy("K")
        if recorder.journal:
            recorder.journal.note(watched(target), key)


def _method(name: str, /, *arguments: Any, **options: Any) -> Any:
    arguments, options = bound(getattr(np.ndarray, name), arguments, options)
    return getattr(np, name)(*arguments, **options)


def _follow(key: Any, name: str, arguments: Any, options: Any) -> Any:
    """Record a NumPy function by its rule. One that has none may still be given numbers that depend on t alone."""
    if key in RULES and not isinstance(key, str | np.ufunc):  # NumPy has bound a ufunc's arguments
        arguments, options = bound(key, arguments, options)
    targets = options.pop("out", None)
    target, *others = targets if isinstance(targets, tuple) else [targets]
    if others:
        refuse(f"{name} with several arrays in out=", "Assign its results.")
    if key not in RULES:
        function = getattr(arguments[0], key) if isinstance(key, str) else key
        given = arguments[1:] if isinstance(key, str | np.ufunc) else arguments
        result = function(*known(tuple(given), f"{name}, used"), **known(options, f"{name}, used"))
    else:
        chosen = options.pop("where", True) if key == "__call__" or options.get("where") is True else True
        result = by_rule(name, RULES[key], lifted(tuple(arguments)), lifted(options))
        if chosen is not True:
            result = np.where(chosen, result, 0 if target is None else target)
    if target is None or (isinstance(target, StandIn) and not target.ndim):
        return watched(result)
    writable(target)[...] = result
    return target


def _is_entry(key: Any, dimensions: int) -> bool:
    if type(key) is tuple:
        return len(key) == dimensions and all(isinstance(part, int | np.integer) for part in key)
    return dimensions == 1 and type(key) in WHOLE_NUMBERS


def _index(key: Any) -> tuple[Any, ...]:
    parts = key if isinstance(key, tuple) else (key,)
    return known(tuple(parts), "an index or a mask that depends", INDEX)


def _read_only(stand_in: StandIn) -> StandIn:
    """NumPy's would be a view, and a write to this would be lost."""
    stand_in.ids.flags.writeable = False
    return stand_in


def require_shared_step(operands: Any) -> None:
    if not recording().stepping or not any(isinstance(each, StandIn) and not each.ndim for each in operands):
        return
    frame = users_frame()
    step = frame and frame.f_locals.get("dt", frame.f_globals.get("dt"))
    if isinstance(step, StandIn) and any(step is each for each in operands) and step.sources & (STATE | PARAMETER):
        place = here()
        refuse(OWN_STEP, SAME_STEP + (place.assignment_of("dt") if place else ""))
