"""Stand in for the library functions that NumPy's protocols do not reach, while a function is recorded.

Each replacement calls the original unless the recording thread gives it a stand-in, or the user's code asks it for a
new array, so it is harmless to anything else that runs meanwhile.
"""

import functools
import importlib
import math
import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from tdbcur_adapters.graph.nodes import Function
from tdbcur_adapters.traced import (
    lookups,  # noqa: F401  (for its rules)
    sparse,
    sums,  # noqa: F401  (for its rules)
)
from tdbcur_adapters.traced.built_in import BUILT_IN, FOR_LIBRARIES, LITERAL
from tdbcur_adapters.traced.filters import convolution, image_filter
from tdbcur_adapters.traced.functions import among_zeros, full_like
from tdbcur_adapters.traced.holders import MISSING, Holders
from tdbcur_adapters.traced.jitted import number_types, uncompiled
from tdbcur_adapters.traced.linear import CONSTANT, FFTS, linear_in
from tdbcur_adapters.traced.marks import in_a_region
from tdbcur_adapters.traced.memory import active
from tdbcur_adapters.traced.paths import RecordingMode
from tdbcur_adapters.traced.refusal import OTHER_ADAPTERS, is_library
from tdbcur_adapters.traced.rewrite import rewritten
from tdbcur_adapters.traced.signatures import following
from tdbcur_adapters.traced.solvers import SOLVERS, with_real_factors
from tdbcur_adapters.traced.stand_ins import (
    RULES,
    StandIn,
    as_array,
    has_stand_in,
    in_order,
    known,
    lifted,
    pointwise,
    refuse,
    watched,
)

ONE_AT_A_TIME = threading.RLock()  # the replacements are the whole process's
RANDOM = "Draw them beforehand and put them in the samples."
MATH = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2", "pow": "float_power"}


def _when_traced(original: Function, record: Function) -> Function:
    @functools.wraps(original)
    def replacement(*arguments: Any, **options: Any) -> Any:
        if active() and has_stand_in((arguments, options)):
            return following(original, record)(*arguments, **options)
        return original(*arguments, **options)

    return replacement


def _for_users(original: Function, record: Function) -> Function:
    @functools.wraps(original)
    def replacement(*arguments: Any, **options: Any) -> Any:
        caller = sys._getframe(1)
        if active() and not is_library(caller.f_globals) and caller.f_code.co_name != "<module>":
            return record(*arguments, **options)
        return original(*arguments, **options)

    return replacement


def _of_known(what: str, remedy: str = "") -> Callable[[Function], Function]:
    """For a function that makes an array from plain numbers. `what` describes a call with others, around its name."""

    def replace(original: Function) -> Function:
        def record(*arguments: Any, **options: Any) -> Any:
            arguments, options = known((arguments, options), what.format(original.__name__), remedy)
            return watched(original(*arguments, **options))

        return _for_users(original, record)

    return replace


def _of_array(original: Function) -> Function:
    """For a function that NumPy's protocols do reach, if it is given a stand-in."""
    return _for_users(original, lambda *arguments, **options: watched(original(*arguments, **options)))


def _of_list(original: Function) -> Function:
    """The protocols do not look into a list, as in np.max([a, b], axis=0)."""
    return _when_traced(original, lambda first, *others, **options: original(as_array(first), *others, **options))


def _conversion(original: Function) -> Function:
    name = original.__name__
    layout = {"ascontiguousarray": "C", "asfortranarray": "F"}.get(name)

    def convert(a: Any, dtype: Any = None, order: Any = layout, copy: Any = name == "array", ndmin: int = 0) -> Any:
        array = as_array(a)
        array = in_order(array.astype(dtype or array.dtype, copy=bool(copy)), order)
        return array.reshape((1,) * (max(ndmin, bool(layout)) - array.ndim) + array.shape)

    return _new_array(original, convert)


def _full(original: Function) -> Function:
    def fill(shape: Any, fill_value: Any, dtype: Any = None, order: Any = None) -> Any:
        return full_like(as_array(fill_value), fill_value, dtype, order, shape)

    return _new_array(original, fill)


def _new_array(original: Function, rule: Function) -> Function:
    def record(*arguments: Any, **options: Any) -> Any:
        make = following(original, rule) if has_stand_in((arguments, options)) else original
        return watched(make(*lifted(arguments), **lifted(options)))

    return _for_users(original, record)


class _Joiner:
    """np.r_ or np.c_."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if not has_stand_in(parts):
            result = self._original[key]
            return result if is_library(sys._getframe(1).f_globals) else watched(result)
        if any(isinstance(part, str | slice) for part in parts):
            refuse("np.r_ or np.c_ with a text or a slice", "Use np.concatenate.")
        arrays = [np.atleast_1d(as_array(part)) for part in parts]
        return np.column_stack(arrays) if self._original.axis else np.concatenate(arrays)


def _math(original: Function) -> Function:
    name = original.__name__
    ufunc = getattr(np, MATH.get(name, name), None)
    each = np.vectorize(functools.partial(_or_nan, original), otypes=[float])

    def record(*arguments: Any) -> Any:
        if isinstance(ufunc, np.ufunc) and ufunc.nin == len(arguments) and name != "remainder":
            return ufunc(*arguments).astype(int) if name in ("floor", "ceil", "trunc") else ufunc(*arguments)
        return pointwise(each, *arguments)

    return _when_traced(original, record)


def _or_nan(function: Function, *numbers: Any) -> float:
    try:
        return function(*numbers)
    except (ArithmeticError, ValueError):
        return math.nan


def _entry_by_entry(vectorised: Any, *arguments: Any) -> Any:
    """A function under `np.vectorize` is a loop over cells."""
    arrays = np.broadcast_arrays(*map(as_array, arguments))
    function = functools.partial(in_a_region, vectorised.pyfunc.__code__, vectorised.pyfunc)
    results = [function(*(each[index] for each in arrays)) for index in np.ndindex(arrays[0].shape)]
    array = as_array(results).reshape(arrays[0].shape)
    return array.astype(vectorised.otypes[0]) if vectorised.otypes else array


class _Random:
    def __getattr__(self, name: str) -> Any:
        refuse("random numbers", RANDOM)


def _random(original: Function) -> Function:
    return _for_users(original, lambda *_, **__: refuse("random numbers", RANDOM))


def _generator(original: Function) -> Function:
    """With a constant seed it gives the same numbers at every call."""

    def record(seed: Any = None) -> Any:
        return refuse("random numbers", RANDOM) if seed is None or has_stand_in(seed) else original(seed)

    return _for_users(original, record)


def _operator(original: Function) -> Function:
    """With no type given, `LinearOperator` would try its function on plain numbers."""

    def initialise(operator: Any) -> None:
        if active() and operator.dtype is None:
            operator.dtype = np.dtype(float)
        original(operator)

    return initialise


def _linear(position: int) -> Callable[[Function], Function]:
    return _by(functools.partial(linear_in, position))


def _by(rule: Function) -> Callable[[Function], Function]:
    return lambda original: _when_traced(original, functools.partial(rule, original))


_of_constant_matrix = _of_known("{} of a matrix that depends", CONSTANT)
TRANSFORMS = FFTS + " dct idct dst idst dctn idctn dstn idstn"
REPLACED: dict[str, dict[str, Callable[[Any], Any]]] = {
    "numpy": {
        "zeros ones empty arange eye identity indices": _of_known("np.{} with an argument that depends"),
        "zeros_like ones_like empty_like copy linspace meshgrid tile repeat concatenate stack pad kron": _of_array,
        "diag": lambda original: _of_array(_of_list(original)),
        "array asarray asanyarray ascontiguousarray asfortranarray": _conversion,
        "sum prod mean std var max min amax amin any all ravel reshape transpose diagflat tril triu": _of_list,
        "interp": lambda original: _when_traced(original, RULES[original]),
        "isscalar": _by(lambda _, element: isinstance(element, StandIn) and not element.ndim),
        "full": _full,
        "full_like": lambda original: _new_array(original, full_like),
        "r_ c_": _Joiner,
    },
    "numpy.linalg": {"norm": _of_list, "inv": _of_constant_matrix},
    "math": {
        "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh exp exp2 expm1 log log2 log10 log1p sqrt "
        "cbrt pow hypot fabs floor ceil trunc fmod remainder copysign degrees radians erf erfc gamma lgamma isnan "
        "isinf isfinite": _math
    },
    "numpy.random": {
        " ".join(name for name in dir(np.random.RandomState) if name[0] != "_" and "state" not in name): _random,
        "default_rng": _generator,
    },
    "random": {"random uniform gauss normalvariate randint randrange choice expovariate": _random},
    "scipy.fft": {TRANSFORMS: _linear(0)},
    "scipy.fftpack": {TRANSFORMS + " diff hilbert": _linear(0)},
    "scipy.integrate": {"trapezoid simpson cumulative_trapezoid": _linear(0)},
    "scipy.linalg": {
        "solve_circulant solve_toeplitz": _linear(1),
        "inv expm": _of_constant_matrix,
        "toeplitz hankel circulant block_diag": _by(among_zeros),
        "norm": _by(lambda _, a, ord=None, axis=None, keepdims=False: np.linalg.norm(a, ord, axis, keepdims)),
    },
    "scipy.sparse": {
        "diags diags_array spdiags": _by(sparse.from_diagonals),
        "bmat block_array block_diag hstack vstack tril triu": _by(sparse.from_blocks),
        "kron kronsum": _by(sparse.kronecker),
    },
    "scipy.sparse.linalg": {"inv expm": _of_constant_matrix, "aslinearoperator": _by(lambda _, A: A)},
    "scipy.signal": {"convolve fftconvolve oaconvolve convolve2d correlate correlate2d": _by(convolution)},
    "scipy.ndimage": {
        "convolve convolve1d correlate correlate1d laplace sobel prewitt gaussian_filter gaussian_filter1d "
        "gaussian_laplace uniform_filter uniform_filter1d": _by(image_filter)
    },
}


def substitute(value: Any, replacements: dict[int, Any]) -> Any:
    """What the user's code should find in place of `value` while it is recorded."""
    if id(value) in replacements:
        return replacements[id(value)]
    if isinstance(value, tuple) and len(value) < 100:
        parts = [substitute(each, replacements) for each in value]
        same = all(new is old for new, old in zip(parts, value, strict=True))
        return (
            value
            if same or not (type(value) is tuple or hasattr(value, "_make"))
            else tuple.__new__(type(value), parts)
        )
    if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
        return _Random()
    kind, owner = type(value).__name__, getattr(value, "__self__", None) if callable(value) else None
    if (factors := with_real_factors(value)) is not value:
        return factors
    if scipy.sparse.issparse(owner) and value.__name__ in sparse.METHODS:
        return getattr(owner, value.__name__)
    if (
        isinstance(value, np.vectorize)
        and hasattr(value.pyfunc, "__code__")
        and not (value.signature or value.excluded)
    ):
        return _when_traced(value, functools.partial(_entry_by_entry, value))
    if isinstance(value, staticmethod) and (inner := substitute(value.__func__, replacements)) is not value.__func__:
        return staticmethod(inner)
    if replacement := uncompiled(value):
        return replacement
    if kind in ("fortran", "cython_function_or_method"):
        return _when_traced(value, lambda *_, **__: refuse("a call into compiled code", OTHER_ADAPTERS))
    return watched(value) if type(value) is np.ndarray else value


Replacements = list[tuple[Any, str, Any]]  # an owner, a name and its replacement


def replacing(tables: list[dict[str, dict[str, Any]]], holders: Holders) -> tuple[Replacements, dict[int, Any]]:
    """For the functions in `tables` that may be in use: their replacements by name, and by the originals' ids."""
    patches: Replacements = []
    replacements: dict[int, Any] = {}
    for path, table in (item for each in tables for item in each.items()):
        if path in sys.modules or path.rpartition(".")[2] in holders.names or path in holders.names:
            module = importlib.import_module(path)
            for name, make in ((name, make) for names, make in table.items() for name in names.split()):
                if (original := getattr(module, name, None)) is not None:
                    patches.append((module, name, replacements.setdefault(id(original), make(original))))
    return patches, replacements


@contextmanager
def patched(patches: Replacements) -> Iterator[None]:
    undo = [
        (owner, name, owner.__code__ if name == "__code__" else vars(owner).get(name, MISSING))
        for owner, name, _ in patches
    ]
    try:
        for owner, name, new in patches:
            setattr(owner, name, new)
        yield
    finally:
        for owner, name, old in reversed(undo):
            if old is not MISSING:
                setattr(owner, name, old)
            elif name in vars(owner):
                delattr(owner, name)


@contextmanager
def intercepted(holders: Holders, mode: RecordingMode) -> Iterator[None]:
    """Replace the libraries' functions, and what `holders` hold. The caller restores the holders."""
    patches, replacements = replacing([REPLACED, SOLVERS], holders)
    if infer := getattr(LinearOperator, "_init_dtype", None):
        patches.append((LinearOperator, "_init_dtype", _operator(infer)))
    if mode.rewritten and not mode.literal:
        patches += [(function, "__code__", code) for function in holders.functions if (code := rewritten(function))]
    with patched([*patches, *sparse.patches(), *number_types()]):
        for holder in holders.all:
            for key, value in holder.read().items():
                if (new := substitute(value, replacements)) is not value:
                    holder.write(key, new)
        for namespace in holders.globals:
            built_in: dict[str, Any] = LITERAL if mode.literal else BUILT_IN
            built_in = built_in | FOR_LIBRARIES if "-packages" in str(namespace.get("__file__")) else built_in
            for name in holders.names & built_in.keys():
                namespace.setdefault(name, built_in[name])
        yield


class SolversReplaced:
    """A context in which a function runs as it is, but the linear solvers that it names let their solutions be seen."""

    def __init__(self, function: Any) -> None:
        with ONE_AT_A_TIME:
            holders = Holders(function)
            self._patches, replacements = replacing([SOLVERS], holders)
        found = [(holder, key, old) for holder in holders.all for key, old in holder.read().items()]
        slots = [(holder, key, old, replacements.get(id(old)) or with_real_factors(old)) for holder, key, old in found]
        self._slots = [slot for slot in slots if slot[2] is not slot[3]]

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with ONE_AT_A_TIME, patched(self._patches):
            self._swap(2, 3)
            try:
                yield
            finally:
                self._swap(3, 2)

    def _swap(self, old: int, new: int) -> None:
        for slot in self._slots:
            if slot[0].read().get(slot[1]) is slot[old]:
                slot[0].write(slot[1], slot[new])
