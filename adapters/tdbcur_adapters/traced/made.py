"""A `setup` that cannot be recorded, such as one that draws a field from a seed or calls a library.

It is one node of the recording, which calls it for each sample and keeps the entries that the rows read. Its result may
hold arrays, numbers, sparse matrices and their factors, in any containers and objects. These are its *parts*.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from itertools import accumulate
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_adapters.graph.nodes import Array, Params
from tdbcur_adapters.traced.capture import capturing
from tdbcur_adapters.traced.entries import Entries
from tdbcur_adapters.traced.holders import set_attribute
from tdbcur_adapters.traced.intercept import SolversReplaced
from tdbcur_adapters.traced.matrices import Matrix
from tdbcur_adapters.traced.memory import paused
from tdbcur_adapters.traced.refusal import is_library, refusal, start_of
from tdbcur_adapters.traced.reuse import reusing
from tdbcur_adapters.traced.solvers import Factorisation, with_real_factors
from tdbcur_adapters.traced.stand_ins import watched
from tdbcur_adapters.traced.unrecorded import Unrecorded

# The samples that show which parts vary, and how deeply the parts may be nested.
PROBES, DEPTH = 4, 6
SAME_FORM = "Return arrays of the same shapes, and sparse matrices of the same pattern, for every sample."


class Deferred:
    """Sparse factors that are computed only if they are used. The rows need just the matrix."""

    def __init__(self, matrix: Any, how: Any, factorise: Callable[[Any], Any]) -> None:
        self.matrix, self._factorise = matrix.copy(), factorise

    @cached_property
    def factors(self) -> Any:
        return self._factorise(self.matrix)

    def solve(self, *arguments: Any, **options: Any) -> Any:
        return getattr(self.factors, "solve", self.factors)(*arguments, **options)

    __call__ = solve


class UnrecordedSetUp:
    """The entries of the parts that vary, one after another, are the result of one `Unrecorded` function."""

    def __init__(self, function: Callable[..., Any], ensemble: Params) -> None:
        self._function = function
        self._solvers: SolversReplaced | None = None
        chosen = np.linspace(0, len(next(iter(ensemble.values()))) - 1, PROBES).astype(int)
        probe, *others = ({name: each[j] for name, each in ensemble.items()} for j in chosen)
        self._first = self._parts(probe)
        found = [self._parts(each) for each in others]
        self._varies = [
            any(not _same(own[1], each[i][1]) for each in found if i < len(each)) for i, own in enumerate(self._first)
        ]
        values, self._example = self._values(self._first), self._made(probe)
        self._entries = Unrecorded(self._of_sample, values.shape, values.dtype)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_solvers": None, "_example": None}

    def stand_in(self, params: Any) -> Any:
        """What the step is given while it is recorded."""
        sizes = [np.size(values) * varies for (_, values), varies in zip(self._first, self._varies, strict=True)]
        entries, spans = self._entries(params), zip(self._varies, accumulate(sizes), sizes, strict=True)

        def traced(part: Any) -> Any:
            varies, stop, size = next(spans)
            return _with_entries(part, entries[stop - size : stop]) if varies else _as_it_is(part)

        return _mapped(self._example, traced)

    def _of_sample(self, params: Params) -> Array:
        return self._values(self._parts(params, kept=False))

    def _made(self, params: Params) -> Any:
        with paused(), capturing(None), reusing(SimpleNamespace(factors=Deferred, timed=True)):
            self._solvers = self._solvers or SolversReplaced(self._function)
            with self._solvers():
                return self._function(dict(params))

    def _parts(self, params: Params, *, kept: bool = True) -> list[tuple[Any, Any]]:
        """Each as its form, which all samples must share, and its values."""
        parts: list[tuple[Any, Any]] = []
        with paused():
            _mapped(self._made(params), lambda part: parts.append(_split(part)))
            return [(form, np.copy(values) if kept else values) for form, values in parts]

    def _values(self, parts: list[tuple[Any, Any]]) -> Array:
        alike = len(parts) == len(self._first) and all(
            _same_form(form, first[0]) and (varies or _same(values, first[1]))
            for (form, values), first, varies in zip(parts, self._first, self._varies, strict=True)
        )
        if not alike or not any(self._varies):
            raise refusal(start_of(self._function), "setup, whose result differs in form between samples", SAME_FORM)
        return np.concatenate(
            [np.empty(0), *(np.ravel(own[1]) for own, v in zip(parts, self._varies, strict=True) if v)]
        )


def _mapped(value: Any, change: Callable[[Any], Any], depth: int = DEPTH) -> Any:
    """A copy of the containers and the user's objects in `value`, with a `change` to each part."""
    kind = type(value)
    if depth and kind is dict:
        return {key: _mapped(each, change, depth - 1) for key, each in value.items()}
    if depth and (kind in (list, tuple) or (isinstance(value, tuple) and hasattr(value, "_make"))):
        return getattr(kind, "_make", kind)([_mapped(each, change, depth - 1) for each in value])
    users = not is_library({"__name__": kind.__module__}) and kind.__module__ != "builtins"
    if depth and hasattr(value, "__dict__") and (users or kind is SimpleNamespace):
        twin = copy.copy(value)
        for name, each in vars(value).items():
            set_attribute(twin, name, _mapped(each, change, depth - 1))
        return twin
    return change(value)


def _factors_in(part: Any) -> Deferred | None:
    """The part may be the factors, or their method `solve`."""
    owner = getattr(part, "__self__", part) if callable(part) else part
    return owner if isinstance(owner, Deferred) else None


def _split(part: Any) -> tuple[tuple[Any, ...], Any]:
    if (factors := _factors_in(part)) or bool(scipy.sparse.issparse(part)):
        matrix = (factors.matrix if factors else part).tocoo()
        return (matrix.shape, matrix.dtype, matrix.row, matrix.col), matrix.data
    if (
        isinstance(part, np.ndarray | np.generic | int | float | complex)
        and (own := np.asarray(part)).dtype.kind in "biufc"
    ):
        return (own.shape, own.dtype), own
    return (part,), 0


def _with_entries(part: Any, entries: Any) -> Any:
    (shape, dtype, *places), _ = _split(part)
    entries = (entries if dtype.kind == "c" else entries.real).astype(dtype)
    if not places:
        return entries.reshape(shape) if isinstance(part, np.ndarray) else entries[0]
    own = Entries(places[0].astype(np.intp), places[1].astype(np.intp), entries, shape)
    if not (factors := _factors_in(part)):
        return Matrix(type(part), own)
    return CallableFactors(own) if part is factors else Factorisation(own).solve


class CallableFactors(Factorisation):
    """For the result of `splu` or of `factorized`."""

    __call__ = Factorisation.solve


def _as_it_is(part: Any) -> Any:
    if factors := _factors_in(part):
        with paused():
            real = with_real_factors(factors.factors)
        return real if part is factors else real.solve
    return watched(np.array(part)) if isinstance(part, np.ndarray) else part


def _same(first: Any, second: Any) -> bool:
    return np.array_equal(first, second, equal_nan=True)


def _same_form(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    return len(first) == len(second) and all(a is b or np.array_equal(a, b) for a, b in zip(first, second, strict=True))
