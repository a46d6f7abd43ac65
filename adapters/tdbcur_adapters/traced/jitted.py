"""Record a helper that Numba compiles through its Python function. Whole samples still run the compiled one.

Numba is slow to import, so its objects are known by the names of their types.
"""

import inspect
import operator
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Function
from tdbcur_adapters.traced.holders import python_function
from tdbcur_adapters.traced.loops import STATE
from tdbcur_adapters.traced.marks import in_a_region
from tdbcur_adapters.traced.memory import active
from tdbcur_adapters.traced.stand_ins import (
    StandIn,
    as_array,
    has_stand_in,
    lifted,
    pointwise,
    recording,
    watched,
    writable,
)

OPAQUE = """Let Opaque call the compiled code as it is:

    from tdbcur_adapters import Opaque

    def fields(params):  # one sample's arrays, such as a random field
        return {{{fields}}}

    def kernel(t, dt, u, fields, params):  # one time step
        return {name}({arguments})

    solve(Opaque(kernel, fields=fields, reach=1), t_span, y0, samples, dt=dt)

reach is the number of cells that a step reads to each side. Leave it out if the step solves a system or reads the whole
grid. The line is:"""


def uncompiled(value: Any) -> Function | None:
    """What takes the place of `value` during a recording, if it is one of Numba's."""
    rule = RULES.get(type(value).__name__) if type(value).__module__.startswith("numba.") else None
    if not rule:
        return None

    def replacement(*arguments: Any, **options: Any) -> Any:
        return rule(value, *arguments, **options) if active() else value(*arguments, **options)

    vars(replacement).update(py_func=python_function(value))
    return replacement


def number_types() -> list[tuple[Any, str, Any]]:
    """Patches that let `numba.float64` and its kin serve as a dtype and as a cast, as they do in compiled code."""
    if not (types := sys.modules.get("numba.core.types")):
        return []

    def dtype(kind: Any) -> np.dtype[Any]:
        if not active() or str(sys._getframe(1).f_globals.get("__name__")).startswith("numba."):
            raise AttributeError("dtype")
        return np.dtype("bool" if kind.name == "boolean" else kind.name)

    def cast(kind: Any, *arguments: Any) -> Any:
        return arguments[0].astype(kind.dtype)[()] if has_stand_in(arguments) else types.Type.__call__(kind, *arguments)

    new = {"dtype": property(dtype), "__call__": cast}
    return [(kind, name, each) for kind in (types.Number, types.Boolean) for name, each in new.items()]


def _function(compiled: Any, /, *arguments: Any, **options: Any) -> Any:
    """Numba must not compile now, as it would see the replaced functions."""
    if not (options or has_stand_in(arguments)) and _is_compiled_for(compiled, lifted(arguments)):
        return watched(compiled(*lifted(arguments)))
    function = compiled.py_func
    with recording().hurried(partial(_opaque_lines, function, arguments, options)):
        return in_a_region(function.__code__, function, *arguments, **options)


def _is_compiled_for(compiled: Any, arguments: tuple[Any, ...]) -> bool:
    plain = all(isinstance(each, np.ndarray | np.generic | int | float | complex) for each in arguments)
    return plain and tuple(map(sys.modules["numba"].typeof, arguments)) in compiled.signatures


def _ufunc(ufunc: Any, /, *operands: Any, out: Any = None, **options: Any) -> Any:
    if not has_stand_in((operands, out)):
        return ufunc(*operands, **options, **({} if out is None else {"out": out}))
    for name in options:
        recording().refuse(f"{ufunc.__name__} with the argument {name}=", "Leave it out, and write out what it does.")
    result = pointwise(ufunc, *operands[: ufunc.nin])
    for target in operands[ufunc.nin :] or (() if out is None else out if isinstance(out, tuple) else (out,)):
        writable(target)[...] = result
        return target
    return result


class _Shifted:
    """An array as a stencil's kernel indexes it, by offsets. `read` gets the array and those."""

    def __init__(self, array: Any, read: Callable[[Any, list[int]], Any]) -> None:
        self._array, self._read = array, read

    def __getitem__(self, key: Any) -> Any:
        return self._read(self._array, [operator.index(each) for each in (key if type(key) is tuple else (key,))])


def _stencil(stencil: Any, /, *arguments: Any, out: Any = None) -> Any:
    """The kernel is called twice: to find how far it reaches, and then on slices of the interior."""
    kernel: Any = python_function(stencil)
    given, first = inspect.signature(kernel).bind(*arguments).arguments, as_array(arguments[0])
    relative = {name for name in given if np.ndim(given[name])} - {*stencil.options.get("standard_indexing", ())}
    offsets = [[0] * first.ndim, *np.transpose(stencil.options.get("neighborhood") or []).tolist()]

    def call(read: Callable[[Any, list[int]], Any]) -> Any:
        return kernel(*(_Shifted(each, read) if name in relative else each for name, each in given.items()))

    def note(_: Any, offset: list[int]) -> Any:
        offsets.append(offset)
        return np.float64(1)

    with np.errstate(all="ignore"):
        call(note)
    starts, stops = -np.min(offsets, axis=0), first.shape - np.max(offsets, axis=0)
    inside = as_array(call(lambda array, offset: array[tuple(map(slice, starts + offset, stops + offset))]))
    result = watched(np.zeros(first.shape, inside.dtype)) if out is None else out
    if "cval" in stencil.options:
        result[...] = stencil.options["cval"]
    result[tuple(map(slice, starts, stops))] = inside
    return result


def _without_a_rule(compiled: Any, /, *arguments: Any, **options: Any) -> Any:
    if has_stand_in((arguments, options)):
        remedy = _opaque_lines(compiled.__wrapped__, arguments, options)
        recording().refuse("a function under numba.guvectorize", remedy)
    return compiled(*arguments, **options)


def _opaque_lines(function: Any, arguments: Any, options: dict[str, Any]) -> str:
    """For this call of a helper. If one array depends on the state, it is taken to be the state."""
    given = inspect.signature(function).bind_partial(*arguments, **options).arguments
    arrays = {name: lifted(each) for name, each in given.items() if getattr(each, "ndim", 0)}
    moving = [name for name, each in arrays.items() if isinstance(each, StandIn) and each.sources & STATE]
    fields = [name for name in arrays if name not in moving]
    shown = {name: f'fields["{name}"]' for name in fields} | ({moving[0]: "u"} if len(moving) == 1 else {})
    return OPAQUE.format(
        fields=", ".join(f'"{name}": ...' for name in fields),
        name=function.__name__,
        arguments=", ".join(shown.get(name, name) for name in given),
    )


RULES: dict[str, Function] = {
    "CPUDispatcher": _function,
    "DUFunc": _ufunc,
    "StencilFunc": _stencil,
    "GUFunc": _without_a_rule,
}
