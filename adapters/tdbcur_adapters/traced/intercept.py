"""Stand in for the library functions that NumPy's protocols do not reach, while a function is recorded.

Each replacement calls the original unless the recording thread gives it a stand-in, or the user's code asks it for a
new array, so it is harmless to anything else that runs meanwhile.
"""

import functools
import importlib
import math
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_adapters.traced.filters import convolution, image_filter
from tdbcur_adapters.traced.functions import full_like
from tdbcur_adapters.traced.holders import MISSING, Holders
from tdbcur_adapters.traced.linear import CONSTANT, FFTS, Matrices, linear_in, sparse_product
from tdbcur_adapters.traced.memory import active
from tdbcur_adapters.traced.refusal import OTHER_ADAPTERS, is_library
from tdbcur_adapters.traced.stand_ins import StandIn, as_array, has_stand_in, known, lifted, pointwise, refuse, watched
from tdbcur_adapters.traced.sums import matmul

Function = Callable[..., Any]
RANDOM = "Draw them beforehand and put them in the samples."
MATH = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2", "pow": "float_power"}


def _when_traced(original: Function, record: Function) -> Function:
    @functools.wraps(original)
    def replacement(*arguments: Any, **options: Any) -> Any:
        if active() and has_stand_in((arguments, options)):
            return record(*arguments, **options)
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


def _creation(original: Function) -> Function:
    def record(*arguments: Any, **options: Any) -> Any:
        what = f"np.{original.__name__} with an argument that depends"
        return watched(original(*known(arguments, what), **known(options, what)))

    return _for_users(original, record)


def _of_array(original: Function) -> Function:
    """For a function that NumPy's protocols do reach, if it is given a stand-in."""
    return _for_users(original, lambda *arguments, **options: watched(original(*arguments, **options)))


def _of_list(original: Function) -> Function:
    """The protocols do not look into a list, as in np.max([a, b], axis=0)."""
    return _when_traced(original, lambda first, *others, **options: original(as_array(first), *others, **options))


def _conversion(original: Function) -> Function:
    def record(value: Any, dtype: Any = None, *others: Any, **options: Any) -> Any:
        if not has_stand_in(value):
            return watched(original(lifted(value), dtype, *others, **options))
        array = as_array(value)
        copies = options.get("copy", original.__name__ == "array") or (
            "contiguous" in original.__name__ and not array.flags.c_contiguous
        )
        array = array.astype(dtype or array.dtype, copy=bool(copies))
        return array.reshape((1,) * (options.get("ndmin", 0) - array.ndim) + array.shape)

    return _for_users(original, record)


def _full(original: Function) -> Function:
    def record(shape: Any, fill_value: Any, dtype: Any = None, *_: Any, **__: Any) -> Any:
        return watched(full_like(as_array(fill_value), fill_value, dtype, shape=shape))

    return _for_users(original, record)


def _full_like(original: Function) -> Function:
    return _for_users(original, lambda *arguments, **options: watched(full_like(*lifted(arguments), **options)))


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

    def record(*arguments: Any) -> Any:
        if isinstance(ufunc, np.ufunc) and ufunc.nin == len(arguments) and name != "remainder":
            return ufunc(*arguments)
        return pointwise(np.vectorize(functools.partial(_or_nan, original), otypes=[float]), *arguments)

    return _when_traced(original, record)


def _or_nan(function: Function, *numbers: Any) -> float:
    try:
        return function(*numbers)
    except (ArithmeticError, ValueError):
        return math.nan


class _FloatType(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float)


class Float(float, metaclass=_FloatType):
    """Stands in for `float` in the user's modules, and lets a stand-in through."""

    dtype = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        return value.astype(float).item() if isinstance(value, StandIn) else float(value)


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


class _Factorisation:
    def __init__(self, original: Any) -> None:
        self._original, self.solve = original, _solve(original.solve)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)


def _solve(original: Function) -> Function:
    return _when_traced(original, linear_in(original, 0, "rhs"))


def _factorising(original: Function) -> Function:
    def record(*arguments: Any, **options: Any) -> Any:
        what = f"{original.__name__} of a matrix that depends"
        return substitute(original(*known(arguments, what, CONSTANT), **known(options, what, CONSTANT)), {})

    return _for_users(original, record)


def _product(name: str, kind: type) -> Function:
    """A method of a class of sparse matrices."""

    def record(matrix: Any, other: Any) -> Any:
        other = other if isinstance(other, Matrices) else as_array(other)
        if name == "__truediv__":
            return Matrices.of(matrix) / other
        if name in ("__mul__", "__rmul__") and not other.ndim:
            return Matrices.of(matrix) * other
        if name in ("__mul__", "__rmul__") and not scipy.sparse.isspmatrix(matrix):
            refuse("a sparse matrix whose entries differ by sample", "Apply the matrix first: c * (A @ u).")
        return matmul(None, other, matrix) if name.startswith("__r") else sparse_product(matrix, other)

    return _when_traced(getattr(kind, name), record)


def _linear(position: int, keyword: str) -> Callable[[Function], Function]:
    return lambda original: _when_traced(original, linear_in(original, position, keyword))


def _by(rule: Function) -> Callable[[Function], Function]:
    return lambda original: _when_traced(original, functools.partial(rule, original))


TRANSFORMS = " ".join(FFTS) + " dct idct dst idst dctn idctn dstn idstn"
REPLACED: dict[str, dict[str, Callable[[Any], Any]]] = {
    "numpy": {
        "zeros ones empty arange eye identity indices": _creation,
        "zeros_like ones_like empty_like copy linspace meshgrid tile repeat concatenate stack pad": _of_array,
        "array asarray asanyarray ascontiguousarray asfortranarray": _conversion,
        "sum prod mean std var max min amax amin any all": _of_list,
        "full": _full,
        "full_like": _full_like,
        "r_ c_": _Joiner,
    },
    "numpy.linalg": {"norm": _of_list},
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
    "scipy.fft": {TRANSFORMS: _linear(0, "x")},
    "scipy.fftpack": {TRANSFORMS + " diff hilbert": _linear(0, "x")},
    "scipy.integrate": {"trapezoid simpson cumulative_trapezoid": _linear(0, "y")},
    "scipy.linalg": {
        "solve lu_solve cho_solve cho_solve_banded solveh_banded solve_triangular solve_circulant solve_toeplitz": (
            _linear(1, "b")
        ),
        "solve_banded": _linear(2, "b"),
        "lu_factor cho_factor inv expm": _factorising,
    },
    "scipy.sparse.linalg": {"spsolve spsolve_triangular": _linear(1, "b"), "splu factorized": _factorising},
    "scipy.signal": {"convolve fftconvolve oaconvolve convolve2d correlate correlate2d": _by(convolution)},
    "scipy.ndimage": {
        "convolve convolve1d correlate correlate1d laplace sobel prewitt gaussian_filter gaussian_filter1d "
        "gaussian_laplace uniform_filter uniform_filter1d": _by(image_filter)
    },
}
SPARSE_KINDS = [
    f"{layout}_{kind}" for layout in ("csr", "csc", "coo", "dia", "bsr", "lil", "dok") for kind in ("array", "matrix")
]
SPARSE_METHODS = "__matmul__", "__rmatmul__", "__mul__", "__rmul__", "__truediv__", "dot"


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
    if kind == "SuperLU":
        return _Factorisation(value)
    if type(owner).__name__ == "SuperLU":
        return _solve(value)
    if scipy.sparse.issparse(owner) and value.__name__ in SPARSE_METHODS:
        return getattr(owner, value.__name__)
    if kind in ("CPUDispatcher", "fortran", "cython_function_or_method"):
        return _when_traced(value, lambda *_, **__: refuse("a call into compiled code", OTHER_ADAPTERS))
    return watched(value) if type(value) is np.ndarray else value


@contextmanager
def intercepted(holders: Holders) -> Iterator[None]:
    """Replace the libraries' functions, and what `holders` hold. The caller restores the holders."""
    undo: list[tuple[Any, str, Any]] = []
    replacements: dict[int, Any] = {}

    def replace(owner: Any, name: str, new: Any) -> None:
        undo.append((owner, name, vars(owner).get(name, MISSING)))
        setattr(owner, name, new)

    modules = {
        path: importlib.import_module(path)
        for path in REPLACED
        if path in sys.modules or path.rpartition(".")[2] in holders.names or path in holders.names
    }
    try:
        for path, module in modules.items():
            for names, make in REPLACED[path].items():
                for name in names.split():
                    if (original := getattr(module, name, None)) is not None:
                        replace(module, name, replacements.setdefault(id(original), make(original)))
        for kind in (getattr(scipy.sparse, name) for name in SPARSE_KINDS):
            for name in SPARSE_METHODS:
                replace(kind, name, _product(name, kind))
        for holder in holders.all:
            for key, value in holder.read().items():
                if (new := substitute(value, replacements)) is not value:
                    holder.write(key, new)
        for namespace in holders.globals if "float" in holders.names else ():
            namespace.setdefault("float", Float)
        yield
    finally:
        for owner, name, old in reversed(undo):
            delattr(owner, name) if old is MISSING else setattr(owner, name, old)
