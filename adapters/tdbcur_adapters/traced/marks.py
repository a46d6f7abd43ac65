"""What rewritten code calls. On any thread that is not recording, none of it changes anything."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_adapters.traced.journal import Attribute, Item, variables
from tdbcur_adapters.traced.memory import active
from tdbcur_adapters.traced.numbers import Number
from tdbcur_adapters.traced.paths import Region
from tdbcur_adapters.traced.refusal import is_library
from tdbcur_adapters.traced.stand_ins import StandIn, as_array, recording, watched
from tdbcur_adapters.traced.vectorize import LEAST_ITERATIONS, LEAST_STATE, PerIteration, VectorizedLoop

CHANGES = {"append", "extend", "insert", "pop", "remove", "clear", "reverse", "sort"}


def _paths() -> Any:
    recorder = active()
    return recorder.paths if recorder and recorder.journal else None


def each_way(site: str, closure: Any, names: tuple[str, ...], in_a_loop: bool) -> Iterable[Region]:
    if not (paths := _paths()):
        return [Region(None, site)]
    key = closure.__code__.co_filename, site, in_a_loop
    return paths.each_way(key, variables(closure, names), in_a_loop=in_a_loop)


def iterations(counts: Any, site: str, closure: Any, names: tuple[str, ...]) -> Any:
    key = closure.__code__.co_filename, site, "iterations"
    long = type(counts) is range and len(counts) >= LEAST_ITERATIONS
    if long and (paths := _paths()) and recording().size >= LEAST_STATE and paths.may_take_at_once(key):
        return VectorizedLoop(recording(), key, counts).iterations(variables(closure, names))
    return recording().paced(counts) if long and _paths() else counts


def will_assign(closure: Any, names: tuple[str, ...]) -> None:
    for slot in variables(closure, names) if (paths := _paths()) else ():
        paths.journal.add(slot)


def will_fail() -> None:
    if (paths := _paths()) and paths.has_forked and not paths.catching:
        paths.fail()


def may_print() -> bool:
    return not _paths()


@contextmanager
def catching() -> Iterator[None]:
    paths = _paths() or SimpleNamespace(catching=0)
    paths.catching += 1
    try:
        yield
    finally:
        paths.catching -= 1


def callee(function: Any) -> Any:
    """A call of one of the user's functions is a region."""
    plain = function.__func__ if type(function) is MethodType else function
    if type(plain) is FunctionType:
        return function if is_library(plain.__globals__) else partial(in_a_region, plain.__code__, function)
    if type(function) is BuiltinMethodType and (paths := _paths()):
        owner, name = function.__self__, function.__name__
        if isinstance(owner, np.ufunc) and name == "reduce":  # NumPy's protocols do not look into a list
            return lambda first, *others, **options: function(as_array(first), *others, **options)
        if paths.loop and (function is next or not isinstance(owner, ModuleType | str | None)):
            paths.loop.give_up()  # it may change its owner in each iteration
        if type(owner) is list and name in CHANGES:
            paths.journal.note(owner, slice(len(owner) if name in ("append", "extend") else 0, None))
    return function


def in_a_region(code: Any, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    if not (paths := _paths()):
        return function(*arguments, **options)
    result: dict[None, Any] = {}
    for region in paths.each_way((code.co_filename, code.co_firstlineno, code.co_name), [Item(result, None)]):
        with region:
            result[None] = function(*arguments, **options)
    return result[None]


def items(container: Any) -> Any:
    if isinstance(container, StandIn | np.ndarray):
        return watched(container)
    plain = isinstance(container, list | tuple | dict) or scipy.sparse.issparse(container)
    return _Items(container) if plain else container


class _Items:
    """Notes what is written, and reads a list of numbers as a table."""

    __slots__ = ("_container",)

    def __init__(self, container: Any) -> None:
        self._container = container

    def __getitem__(self, key: Any) -> Any:
        container = self._container
        if type(key) in (Number, PerIteration) and isinstance(container, list | tuple) and _is_table(container):
            return watched(as_array(container))[key]
        return container[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        key = int(key) if isinstance(key, StandIn) else key
        if paths := _paths():
            paths.journal.note(self._container, key)
        self._container[key] = value

    def __delitem__(self, key: Any) -> None:
        del self._container[key]


def _is_table(entries: Any) -> bool:
    """Arrays in a list may be written to, so a few of them are chosen by a fork."""
    if all(isinstance(each, int | float | np.number | Number) for each in entries):
        return True
    arrays = all(isinstance(each, np.ndarray) and each.dtype.kind in "iufc" for each in entries)
    return arrays and len(entries) > 8 and len({each.shape for each in entries}) == 1


def attributes(owner: Any) -> Any:
    return owner if isinstance(owner, StandIn | np.ndarray) or scipy.sparse.issparse(owner) else _Attributes(owner)


class _Attributes:
    def __init__(self, owner: Any) -> None:
        object.__setattr__(self, "owner", owner)

    def __getattribute__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "owner"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        owner = object.__getattribute__(self, "owner")
        if paths := _paths():
            paths.journal.add(Attribute(owner, name))
        setattr(owner, name, value)
