"""The initial state, in each of the forms that `y0` may take."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from tdbcur_wrap.arguments.layout import Layout, layout_of
from tdbcur_wrap.arguments.markers import marked
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import InputError, MovingMarker
from tdbcur_wrap.linalg.compress import compress
from tdbcur_wrap.linalg.factors import Factors, from_basis, from_product
from tdbcur_wrap.results.lowrank import LowRank
from tdbcur_wrap.sampling.samples import Params, Samples

# Samples compressed at a time when y0 is a function. More amortise the projection; fewer save memory.
COMPRESSION_BLOCK = 32


class Initial(Protocol):
    layout: Layout
    dtype: np.dtype[Any]

    def columns(self, samples: Index) -> Array:
        """The exact initial states of `samples`, (n, k)."""

    def factors(self, keep: Callable[[Array], int]) -> Factors:
        """All the samples. Where that takes compression, `keep` maps singular values to the modes to keep."""

    def project(self, directions: Array) -> Array:
        """`directions` (q, n) times the exact initial states of all the samples: (q, s)."""


Unused = Callable[[Layout, Array], Layout]  # given the first sample's state


def unused_by(missing: float | None, *, numbers: bool) -> Unused:
    """Without `numbers`, only NaN marks a cell. A field that is all NaN is a mistake, which `_finite` reports."""

    def find(layout: Layout, state: Array) -> Layout:
        flags = marked(layout, state, missing) if numbers else np.isnan(state)
        for rows in layout.slices:
            flags[rows] &= not flags[rows].all()
        return layout.without(flags, state)

    return find


def make_initial(y0: Any, samples: Samples, unused: Unused | None = None) -> Initial:
    unused = unused or unused_by(None, numbers=False)
    if isinstance(y0, LowRank):
        if len(y0.Y) != samples.count:
            raise InputError(
                f"y0 holds {len(y0.Y)} samples (its Y has shape {y0.Y.shape}) but samples holds "
                f"{samples.count}. Give Y one row per sample."
            )
        return _Product(y0.U * y0.S, y0.Y, y0._layout)
    if callable(y0):
        return _Function(y0, samples, unused)
    layout = layout_of("y0", y0)
    layout = unused(layout, state := layout.flatten("y0", y0))
    state = _finite(lambda: "y0", state, layout)
    return _Product(state[:, None], np.ones((samples.count, 1), state.dtype), layout)


class _Product:
    """left · rightᵀ."""

    def __init__(self, left: Array, right: Array, layout: Layout) -> None:
        self.layout = layout
        self.dtype = left.dtype
        self._left, self._right = left, right

    def columns(self, samples: Index) -> Array:
        return self._left @ self._right[samples].T

    def factors(self, keep: Callable[[Array], int]) -> Factors:
        scale = self.layout.scale(self._left * np.abs(self._right).max(axis=0))
        return from_product(self._left, self._right, scale)

    def project(self, directions: Array) -> Array:
        return directions @ self._left @ self._right.T


class _Function:
    """A function of one sample's parameters."""

    def __init__(self, function: Callable[[Params], Any], samples: Samples, unused: Unused) -> None:
        self._function, self._samples = function, samples
        first = self._call(0)
        layout = layout_of("y0(params)", first)
        state = layout.flatten("y0(params)", first)
        self.layout, self.dtype = unused(layout, state), state.dtype

    def columns(self, samples: Index) -> Array:
        states = np.empty((len(samples), self.layout.size), self.dtype)
        for target, sample in zip(states, samples.tolist(), strict=True):
            state = self.layout.flatten(f"y0 of sample {sample}", self._call(sample))
            if not np.can_cast(state.dtype, self.dtype):
                raise InputError(
                    f"y0 is {self.dtype} for sample 0 but {state.dtype} for sample {sample}. "
                    f"Return {state.dtype} for every sample."
                )
            if self.layout.unused or not np.isfinite(state).all():
                state = _finite(partial(self._name, sample), state, self.layout)
            target[:] = state
        return states.T.copy()

    def factors(self, keep: Callable[[Array], int]) -> Factors:
        count = self._samples.count
        scale = self.layout.scale(self.columns(np.arange(0, count, -(-count // COMPRESSION_BLOCK))))
        scale[scale == 0] = 1  # the samples not yet seen may differ
        seen = np.zeros(len(self.layout.shapes))

        def watched(block: Array) -> Array:
            np.maximum(seen, self.layout.peaks(block), out=seen)
            return block / scale

        basis, coefficients = compress(map(watched, self._blocks()), keep)
        return from_basis(basis, coefficients, scale * self.layout.spread(seen > 0))

    def project(self, directions: Array) -> Array:
        return np.hstack([directions @ block for block in self._blocks()])

    def _name(self, sample: int) -> str:
        return f"y0 of {self._samples.describe(sample)}"

    def _blocks(self) -> Iterator[Array]:
        for block in self._samples.blocks(COMPRESSION_BLOCK):
            yield self.columns(np.arange(block.start, block.stop))

    def _call(self, sample: int) -> Any:
        try:
            return self._function(self._samples.one(sample))
        except Exception as error:
            error.add_note(f"Raised in y0(params) for {self._samples.describe(sample)}.")
            raise


def _finite(what: Callable[[], str], state: Array, layout: Layout) -> Array:
    """`state`, with zero in the unused rows."""
    unused, marks = layout.unused_flags[:, 0], layout.marks_by_row[:, 0]
    if len(moved := np.flatnonzero(unused & ~np.isnan(marks) & (state != marks.astype(state.dtype)))):
        raise MovingMarker(f"y0 is {marks[moved[0]]:g} in {layout.describe(moved[0])} for some samples only")
    bad = np.flatnonzero(np.where(np.isnan(marks), ~np.isnan(state), ~np.isfinite(state)))
    if bad.size:
        other = ", where y0 of sample 0 is NaN" if unused[bad[0]] else ""
        raise InputError(
            f"{what()} is {state[bad[0]]} in {layout.describe(int(bad[0]))}{other}. Give every unknown a finite "
            "value. Only cells that the solver never reads may be NaN, and then for every sample."
        )
    return np.where(unused, 0, state)


class Levels:
    """An initial state, repeated for each level of a scheme."""

    def __init__(self, given: Initial, levels: int) -> None:
        self._given, self._levels = given, levels
        self.layout, self.dtype = given.layout.stacked(levels), given.dtype

    def columns(self, samples: Index) -> Array:
        return np.tile(self._given.columns(samples), (self._levels, 1))

    def factors(self, keep: Callable[[Array], int]) -> Factors:
        one, root = self._given.factors(keep), self._levels**0.5
        U, scale = (np.tile(each, (self._levels, 1)) for each in (one.U, one.scale))
        return replace(one, U=U / root, S=one.S * root, scale=scale)

    def project(self, directions: Array) -> Array:
        return self._given.project(directions[:, : self._given.layout.size])


def newest(state: Factors, size: int) -> Factors:
    """The first `size` rows of a state that may have several levels."""
    return state if len(state.U) == size else from_product(state.left(np.arange(size)), state.Y, state.scale[:size])
