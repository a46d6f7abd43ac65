"""Find the sparse affine map that a function computes, from few calls.

Each entry of an assembled matrix reads a few values of the coefficient. The values are dealt at random into groups,
and each group is switched on twice: with random heights, and with those times a code for each value. An entry that
reads just one value of a group then shows both its weight and, in the ratio of the two results, its code. What is found
is subtracted from the other groups, which frees more. New deals follow until nothing is left, or until it is cheaper to
switch on each value alone. The heights are random because an element's weights often cancel, and would then hide.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_adapters.graph.nodes import Array, Index

# Groups in the first deal. An entry can read about as many values as a deal has groups.
FIRST_GROUPS = 16
# The probes' size over the example's. A large one keeps the constant part's round-off out of them.
AMPLITUDE = 2.0**10
# In machine epsilons of a row's largest entry: the round-off of one call, and the least weight that is sought.
NOISE, NEGLIGIBLE = 64, 2**14
# The map equals the function within eps to this power, of each row's largest entry.
AGREEMENT_POWER = 0.6
NOT_AFFINE = (
    "build is not affine in its coefficient{}. Take any exp, square, harmonic mean or limit of the coefficient before "
    "the call, and pass the result as the coefficient."
)
WHOLE_RANGE = " over its whole range, from zero up"


class Unmapped(Exception):
    """The function has no such map."""


@dataclass(frozen=True, eq=False)
class AffineMap:
    """The entries at the flat `places` are `constant + linear @ k`. `kind` is a sparse class, or None for an array."""

    kind: Any
    shape: tuple[int, ...]
    places: Index
    constant: Array
    linear: Any


class _FlatBuild:
    """`build`, from a flat coefficient to the values at `places`."""

    def __init__(self, build: Callable[[Array], Any], shape: tuple[int, ...], trials: list[Array]) -> None:
        self._build, self._given = build, shape
        first = build(trials[0].reshape(shape).copy())
        self.kind = type(first) if scipy.sparse.issparse(first) else None
        self.shape: tuple[int, ...] = getattr(first, "shape", ())
        dtype = getattr(first, "dtype", None) if self.kind or isinstance(first, np.ndarray) else None
        if dtype is None or dtype.kind not in "iufc" or (self.kind and len(self.shape) != 2):
            raise Unmapped(
                f"build returned {type(first).__name__}. Return one SciPy sparse matrix or one NumPy array; for a "
                "matrix and a vector, make an assembler for each."
            )
        self.eps = float(np.finfo(np.result_type(dtype, np.float32)).eps)
        nearby = [trials[0] + i * np.sqrt(self.eps) / NOISE * trials[1] for i in range(5)]
        seen = [self._entries(k) for k in nearby + trials[1:]]
        self.places = np.unique(np.concatenate([places for places, _ in seen]))
        self._rows = self._row_of(self.places)
        # A row whose terms all cancel holds only round-off. It is tiny, and jumps about when k barely moves.
        values = np.array([self._placed(*each)[0] for each in seen[: len(nearby)]])
        sizes, jumps = (self._largest(np.abs(each).max(axis=0)) for each in (values, np.diff(values, 2, axis=0)))
        tiny = sizes <= NEGLIGIBLE * self.eps * sizes.max(initial=0)
        self._cancelled = tiny & (jumps >= np.sqrt(self.eps) * sizes)

    def __call__(self, k: Array) -> Array:
        places, values = self._entries(k)
        if np.array_equal(places, self.places):
            return values
        placed, new = self._placed(places, values)
        if (
            len(new)
            and (np.abs(values[new]) > NEGLIGIBLE * self.eps * self._sizes(placed)[self._row_of(places[new])]).any()
        ):
            raise Unmapped(NOT_AFFINE.format(": its sparsity pattern depends on it"))
        return placed

    def row_sizes(self, values: Array) -> Array:
        """For each entry, the magnitude that its round-off is a share of: as a rule, the largest in its row."""
        return self._sizes(values)[self._rows]

    def _sizes(self, values: Array) -> Array:
        sizes = self._largest(np.abs(values))
        sizes[self._cancelled] = sizes.max(initial=0)
        return sizes if self.kind else np.maximum(sizes, 1e-3 * sizes.mean())

    def _largest(self, magnitudes: Array) -> Array:
        sizes = np.zeros(self.shape[0] if self.kind else len(self.places))
        np.maximum.at(sizes, self._rows, magnitudes)
        return sizes

    def _row_of(self, places: Index) -> Index:
        return places // self.shape[1] if self.kind else places

    def _placed(self, places: Index, values: Array) -> tuple[Array, Index]:
        """The values at `self.places`, and which of them are at other places."""
        placed, where = np.zeros(len(self.places), values.dtype), np.searchsorted(self.places, places)
        known = np.append(self.places, -1)[where] == places
        placed[where[known]] = values[known]
        return placed, np.flatnonzero(~known)

    def _entries(self, k: Array) -> tuple[Index, Array]:
        result = self._build(k.reshape(self._given).copy())
        if np.shape(result) != self.shape:
            raise Unmapped(f"build gave shapes {self.shape} and {np.shape(result)}. Give one for every coefficient.")
        if self.kind:
            matrix = scipy.sparse.csr_array(result, copy=True)
            matrix.sum_duplicates()
            rows = np.arange(self.shape[0]).repeat(np.diff(matrix.indptr))
            places, values = rows * self.shape[1] + matrix.indices, matrix.data
        else:
            places, values = np.arange(np.size(result)), np.array(result).ravel()
        if not np.isfinite(values).all():
            raise Unmapped(NOT_AFFINE.format(": it gives NaN or infinity for some, such as zero"))
        return places, values


def _responses(respond: Callable[[Array], Array], probes: Iterable[Array]) -> Any:
    """A sparse column for each probe."""
    return scipy.sparse.vstack([scipy.sparse.csr_array(respond(probe)[None]) for probe in probes]).T.tocsr()


class _Deal:
    """The responses (entries, groups) to the heights and to the coded heights, in each of `count` random groups."""

    def __init__(self, respond: Callable[[Array], Array], size: int, count: int, rng: np.random.Generator) -> None:
        groups, (self._heights, codes) = rng.permutation(size) % count, 1 + rng.random((2, size))
        both = self._heights, self._heights * codes
        self._probes = [scipy.sparse.csr_array((w, (np.arange(size), groups)), (size, count)) for w in both]
        self._responses = [_responses(respond, (w * (groups == g) for g in range(count))) for w in both]
        self._order = np.argsort(2 * groups + codes)
        self._sorted, self._groups, self._codes = (2 * groups + codes)[self._order], groups, codes

    def peel(self, linear: Any, entries: Index, unit: Array) -> tuple[Any, Index]:
        """The weights that stand alone in a group once `linear` is taken out, and which of `entries` have any left.

        `unit` is each entry's machine epsilon.
        """
        plain, coded = (
            (seen[entries] - linear[entries] @ probe).tocsr()
            for seen, probe in zip(self._responses, self._probes, strict=True)
        )
        cells = plain.tocoo()
        felt = np.abs(cells.data) > NEGLIGIBLE * unit[entries[cells.row]]
        row, group, weight = cells.row[felt], cells.col[felt], cells.data[felt]
        if not len(row):
            return scipy.sparse.csr_array(linear.shape), row
        seen = coded[row, group]
        after = np.searchsorted(self._sorted, 2 * group + (seen / weight).real)
        near = self._order[np.clip([after - 1, after], 0, len(self._order) - 1)]
        gaps = np.where(self._groups[near] == group, np.abs(seen - self._codes[near] * weight), np.inf)
        value, alone = np.where(gaps[0] < gaps[1], *near), gaps.min(axis=0) <= NOISE * unit[entries[row]]
        value = value[alone]
        found = scipy.sparse.csr_array(
            (weight[alone] / self._heights[value], (entries[row[alone]], value)), linear.shape
        )
        return found, entries[np.unique(row[~alone])]


def affine_map(build: Callable[[Array], Any], example: Array) -> AffineMap:
    """Raises `Unmapped`."""
    rng, size = np.random.default_rng(0), example.size
    scale = float(np.abs(example).max()) or 1.0
    base = np.where(example == 0, scale, example).ravel()
    trials = [base * np.exp(rng.uniform(-spread, spread, size)) for spread in (0.5, 3)]
    with np.errstate(all="ignore"):
        function = _FlatBuild(build, example.shape, trials)
        ends = [function(trial) for trial in trials]
        _require_near(function, function(0.25 * trials[0] + 0.75 * trials[1]), 0.25 * ends[0] + 0.75 * ends[1], "")
        constant, amplitude = function(np.zeros_like(base)), AMPLITUDE * scale

        def respond(probe: Array) -> Array:
            return (function((amplitude * probe).astype(base.dtype)) - constant) / amplitude

        # What is not affine is refused here, before the many calls.
        _require_near(function, constant + respond(trials[1] / scale) * scale, ends[1], WHOLE_RANGE)
        unit = function.eps * function.row_sizes(np.abs(respond(1 + rng.random(size))) + np.abs(constant) / amplitude)
        linear = _decoded(respond, size, unit, constant.dtype, rng)
        for trial, end in zip(trials, ends, strict=True):
            _require_near(function, constant + linear @ trial, end, WHOLE_RANGE)
    return AffineMap(function.kind, function.shape, function.places, constant, linear)


def _decoded(respond: Callable[[Array], Array], size: int, unit: Array, dtype: Any, rng: np.random.Generator) -> Any:
    linear = scipy.sparse.csr_array((len(unit), size), dtype=np.result_type(dtype, float))
    deals: list[_Deal] = []
    count, unknown, calls = FIRST_GROUPS, np.arange(len(unit)), 0
    while 2 * (calls := calls + 2 * count) < size:
        deals.append(_Deal(respond, size, count, rng))
        before, stored = len(unknown), -1
        while linear.nnz > stored and len(unknown):
            stored, left = linear.nnz, []
            for deal in deals:
                found, own = deal.peel(linear, unknown, unit)
                linear = linear + found
                left.append(own)
            unknown = np.unique(np.concatenate(left))
        if not len(unknown):
            return linear
        count *= 2 if len(deals) > 1 and len(unknown) > before / 2 else 1
    return _responses(respond, (np.eye(1, size, i)[0] for i in range(size)))


def _require_near(function: _FlatBuild, got: Array, expected: Array, detail: str) -> None:
    if not (np.abs(got - expected) <= function.eps**AGREEMENT_POWER * function.row_sizes(expected)).all():
        raise Unmapped(NOT_AFFINE.format(detail))
