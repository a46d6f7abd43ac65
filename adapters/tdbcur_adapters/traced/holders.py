"""Find where a function keeps things, so that they can be swapped while it is recorded and then put back.

A *holder* is a module's globals, an object's attributes, a closure's cell, a dict, a list, a deque or a set. The
search follows only the names that occur in the code which it has found, and stays out of the libraries.
"""

import functools
import operator
import sys
import types
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tdbcur_adapters.traced.refusal import is_library

MISSING: Any = object()
# A longer list or dict is taken to be data.
MOST_ITEMS = 10_000
IMMUTABLE_TYPE = 1 << 8  # the flag of a compiled class, whose attributes cannot be set


class Holder:
    """`read` gives the items by key, and `write` stores one, or removes it if it is `MISSING`."""

    def __init__(self, read: Callable[[], dict[Any, Any]], write: Callable[[Any, Any], None]) -> None:
        self.read, self.write = read, write


class Holders:
    def __init__(self, function: Any) -> None:
        self.names: set[str] = {"__call__", "__init__", "__post_init__"}
        self.globals: list[dict[str, Any]] = []
        self.functions: list[types.FunctionType] = []
        self.all: list[Holder] = []
        self._seen: dict[int, Any] = {}
        self._visit(function)
        size = 0
        while size < len(self.names) + len(self._seen):
            size = len(self.names) + len(self._seen)
            imported = [sys.modules.get(name) for name in list(self.names)]  # a function may import its own
            for value in [*imported, *(value for holder in self.all for value in holder.read().values())]:
                self._visit(value)

    @property
    def values(self) -> list[Any]:
        """All that the search has met, but for numbers and texts."""
        return list(self._seen.values())

    def contents(self) -> list[dict[Any, Any]]:
        return [holder.read() for holder in self.all]

    def changes(self, before: list[dict[Any, Any]]) -> Iterator[tuple[Holder, Any, Any, Any]]:
        """(holder, key, old, new) for each item that is no longer the object it was."""
        for holder, old in zip(self.all, before, strict=True):
            new = holder.read()
            for key in [*old, *reversed([key for key in new if key not in old])]:
                if old.get(key, MISSING) is not new.get(key, MISSING):
                    yield holder, key, old.get(key, MISSING), new.get(key, MISSING)

    def restore(self, before: list[dict[Any, Any]]) -> None:
        for holder, key, old, _ in list(self.changes(before)):
            holder.write(key, old)

    def _visit(self, value: Any) -> None:
        if id(value) in self._seen or isinstance(value, int | float | complex | str | bytes | None):
            return
        self._seen[id(value)] = value
        inside: list[Any] = []
        if isinstance(value, types.FunctionType):
            inside = [*(value.__closure__ or ()), value.__kwdefaults__]
            if not is_library(value.__globals__):
                self.names.update(_names(value.__code__))
                self.functions.append(value)
                self._add_globals(value.__globals__)
                self.all.append(
                    Holder(lambda: {"__defaults__": value.__defaults__}, functools.partial(set_attribute, value))
                )
                self._add_attributes(value)
        elif isinstance(value, types.MethodType):
            inside = [value.__func__, value.__self__]
        elif isinstance(value, staticmethod | classmethod | property | functools.cached_property):
            inside = [getattr(value, name, None) for name in ("__func__", "fget", "func")]
        elif isinstance(value, functools.partial):
            self.all.append(Holder(lambda: attributes(value, ["func", "args"]), functools.partial(_set_part, value)))
            inside = [value.keywords]
        elif isinstance(value, types.CellType):
            self.all.append(
                Holder(lambda: attributes(value, ["cell_contents"]), functools.partial(set_attribute, value))
            )
        elif isinstance(value, types.ModuleType):
            if not is_library(vars(value)):
                self._add_globals(vars(value))
        elif isinstance(value, tuple | list | dict | deque | set):
            if len(value) <= MOST_ITEMS:
                inside = self._add_container(value)
        elif isinstance(value, types.SimpleNamespace) or _is_users(value if isinstance(value, type) else type(value)):
            self._add_attributes(value)
            inside = list(value.__mro__ if isinstance(value, type) else [type(value)])
        elif isinstance(value, type(functools.cache(print))):
            inside = [value.__wrapped__]
        elif isinstance(value, np.vectorize):
            inside = [value.pyfunc]
        else:
            inside = [python_function(value)]
        for each in inside:
            self._visit(each)

    def _add_container(self, value: Any) -> list[Any]:
        if isinstance(value, tuple):
            return list(value)
        if isinstance(value, deque | set):  # as one item, which is the same object until they change
            self.all.append(_as_one_item(value))
            return []
        read = (lambda: dict(value)) if isinstance(value, dict) else (lambda: dict(enumerate(value)))
        self.all.append(Holder(read, functools.partial(_store, value)))
        return []

    def _add_globals(self, namespace: dict[str, Any]) -> None:
        if not any(namespace is each for each in self.globals):
            self.globals.append(namespace)
            self.all.append(Holder(lambda: self._named(namespace), functools.partial(_store, namespace)))

    def _add_attributes(self, value: Any) -> None:
        if isinstance(value, type) and value.__flags__ & IMMUTABLE_TYPE:
            return
        kind = type(value)
        slots = [name for name in dir(kind) if isinstance(getattr(kind, name, None), types.MemberDescriptorType)]
        slots = [name for name in slots if not name.startswith("__")]
        self.all.append(
            Holder(
                lambda: self._named(getattr(value, "__dict__", {})) | attributes(value, slots),
                functools.partial(set_attribute, value),
            )
        )

    def _named(self, namespace: Any) -> dict[str, Any]:
        return {name: namespace[name] for name in self.names & namespace.keys() if name != "__dict__"}


def python_function(value: Any) -> Any:
    """The function under `numba.jit` or `numba.stencil`, or None for any other value."""
    if (kind := type(value).__name__) == "StencilFunc":
        return value.kernel_ir.func_id.func
    return value.py_func if kind == "CPUDispatcher" else None


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
        elif isinstance(constant, str) and constant.isidentifier():  # as for getattr
            yield constant


def _is_users(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    return not is_library(vars(module) if module else {"__name__": kind.__module__})


def attributes(value: Any, names: list[str]) -> dict[str, Any]:
    found = {}
    for name in names:
        try:
            found[name] = getattr(value, name)
        except (AttributeError, ValueError):  # not yet set
            continue
    return found


def set_attribute(owner: Any, name: str, value: Any) -> None:
    """Goes round a frozen dataclass's guard."""
    base: Any = type if isinstance(owner, type) else object
    if value is MISSING:
        base.__delattr__(owner, name)
    else:
        base.__setattr__(owner, name, value)


def _as_one_item(container: Any) -> Holder:
    held = tuple(container)

    def read() -> dict[Any, Any]:
        nonlocal held
        if len(held) != len(container) or not all(map(operator.is_, held, container)):
            held = tuple(container)
        return {"items": held}

    def write(_: str, items: tuple[Any, ...]) -> None:
        nonlocal held
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(items)
        held = items if isinstance(container, deque) else tuple(container)

    return Holder(read, write)


def _set_part(call: Any, name: str, value: Any) -> None:
    parts = {"func": call.func, "args": call.args} | {name: value}
    call.__setstate__((*parts.values(), call.keywords, vars(call)))


def _store(container: Any, key: Any, value: Any) -> None:
    if value is MISSING:
        del container[key]
    elif isinstance(container, list) and key == len(container):
        container.append(value)
    else:
        container[key] = value
