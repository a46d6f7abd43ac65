"""A window's basis. Families of equal length form a *stack*: its modes cover one field of each, and serve every level.

For h, u, v with tendencies dh, du, dv there is one stack, whose levels are (h, u, v) and (dh, du, dv).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.linalg.projection import IN_CACHE, Basis
from tdbcur_wrap.linalg.span import Span
from tdbcur_wrap.methods.projected.explicit.columns import Group
from tdbcur_wrap.methods.projected.explicit.families import Family
from tdbcur_wrap.methods.projected.snapshots import LATER_SHARE, MOST_MODES, fields_of, positive

# The least scale of a field over its size.
LEAST_RATE = 1e-3
# The weight of the window's last state, and of its first, among a column's snapshots.
END_SHARE, START_SHARE = 0.25, 0.1
# The modes are in single precision if the least error that they must show is this many times its round-off.
SINGLE = 100

Stack = list[list[int]]  # the fields of each level


@dataclass(frozen=True, eq=False)
class Piece:
    """The `rows` of one field are `scale * modes @ z[place]`."""

    rows: slice
    place: slice
    modes: Array
    scale: float


@dataclass(frozen=True, eq=False)
class StackedBasis:
    pieces: list[Piece]  # in the order of the fields
    stacks: list[tuple[Stack, Array]]  # with their orthonormal modes
    sizes: Array  # of typical coefficients
    dtype: np.dtype[Any]  # of the state, which may have more precision than the modes

    @property
    def rank(self) -> int:
        """Counting shared modes once."""
        return max(modes.shape[1] for _, modes in self.stacks)

    def coefficients(self, values: Array) -> Array:
        z = np.zeros((len(self.sizes), values.shape[1]), values.dtype)
        for each in self.pieces:
            scaled = np.divide(values[each.rows], each.scale, out=np.empty_like(values[each.rows], each.modes.dtype))
            z[each.place] += each.modes.conj().T @ scaled
        return z

    def lift(self, z: Array, *, exactly: bool = False) -> Array:
        """Unless it is done `exactly`, the product has the round-off of the modes, which lies outside their span."""
        values = np.empty((self.pieces[-1].rows.stop, z.shape[1]), self.dtype)
        for each in self.pieces:
            product = each.modes @ z[each.place].astype(self.dtype if exactly else each.modes.dtype)
            np.multiply(product, each.scale, out=values[each.rows], dtype=self.dtype)
        return values

    def whole(self) -> Basis:
        """With the zeros between the levels and the stacks written out."""
        modes = np.zeros((self.pieces[-1].rows.stop, len(self.sizes)), self.dtype)
        scale = np.empty((len(modes), 1), modes.real.dtype)
        for each in self.pieces:
            modes[each.rows, each.place], scale[each.rows] = each.modes, each.scale
        if self.pieces[0].modes.dtype != self.dtype:  # one step of Newton's method makes them orthonormal again
            turn = 1.5 * np.eye(len(self.sizes)) - 0.5 * (modes.conj().T @ modes)
            for block in np.array_split(modes, modes.size // IN_CACHE + 1):
                block[:] = block @ turn
        return Basis(modes, self.sizes, scale)


def in_single(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)


def stacks_of(families: list[Family]) -> list[Stack]:
    lengths = sorted({len(each) for each in families})
    return [[list(level) for level in zip(*(f for f in families if len(f) == n), strict=True)] for n in lengths]


class StackedSnapshots:
    """It takes groups one at a time, and keeps none. `floor` is the error below which it keeps no mode.

    The `first` group and some `typical` last states set the sizes that count as one, with each field's `strictness`.
    The fields are scaled by their `change` in a step: in a wave that gives them equal shares of the energy, which the
    projection then keeps.
    """

    def __init__(
        self,
        layout: Layout,
        stacks: list[Stack],
        first: Group,
        typical: Array,
        change: Array,
        floor: float,
        strictness: Array,
    ) -> None:
        self._layout, self._fields, self.stacks, self.floor, self.groups = layout, fields_of(layout), stacks, floor, 0
        parts = Layout({str(i): (rows.stop - rows.start,) for i, rows in enumerate(self._fields)})
        self.sizes, self._scales = (_sizes(each, first, typical) for each in (layout, parts))
        sizes, rates = self._scales.copy(), _typical(parts, change) / self._scales
        self._scales *= np.where(rates > 0, np.maximum(rates / (rates.max() or 1), LEAST_RATE), 1)
        self.sizes, starts = self.sizes * strictness, [rows.start for rows in self._fields]
        self._scales *= min(1, (sizes * layout.spread(strictness)[starts, 0] / self._scales).min())
        for stack in stacks:  # a level is a multiple of the first, or the modes could not serve both
            for level in stack[1:]:
                ratio = np.exp(np.log(self._scales[level] / self._scales[stack[0]]).mean())
                self._scales[level] = ratio * self._scales[stack[0]]
        heights = [sum(self._fields[i].stop - self._fields[i].start for i in stack[0]) for stack in stacks]
        coarse = floor > SINGLE * np.finfo(np.float32).eps * (sizes / self._scales).max()
        self._dtype, self._short = typical.dtype, in_single(typical.dtype) if coarse else typical.dtype
        self._spans = [Span(height, self._short, floor, 2 * MOST_MODES) for height in heights]

    def add(self, group: Group) -> None:
        states = [*group.states[:-1], *group.between, group.states[-1]]
        shares = np.full(len(states), (1 - END_SHARE - START_SHARE) / max(len(states) - 2, 1))
        shares[0], shares[-1] = START_SHARE, END_SHARE
        for stack, span in zip(self.stacks, self._spans, strict=True):
            weights, count = np.sqrt(shares / (len(group.samples) * len(stack) * len(stack[0]))), len(group.samples)
            block, column = np.empty((len(stack) * len(states) * count, len(span.vectors)), self._short).T, 0
            for level in stack:
                for state, weight in zip(states, weights, strict=True):
                    first, own = 0, block[:, column : (column := column + count)]
                    for i in level:
                        part = state[self._fields[i]]
                        np.multiply(
                            part, float(weight / self._scales[i]), out=own[first : (first := first + len(part))]
                        )
            span.add(block)
        self.groups += 1

    def basis(self, cut: float) -> StackedBasis:
        pieces, stacks, sizes, top = {}, [], [], 0
        for stack, span in zip(self.stacks, self._spans, strict=True):
            modes, own = span.modes(cut)
            stacks.append((stack, modes))
            for level in stack:
                place, first = slice(top, top + len(own)), 0
                for i in level:
                    last = first + self._fields[i].stop - self._fields[i].start
                    pieces[i], first = Piece(self._fields[i], place, modes[first:last], float(self._scales[i])), last
                top = place.stop
                sizes.append(own)
        return StackedBasis(
            [pieces[i] for i in sorted(pieces)], stacks, np.concatenate(sizes, dtype=float), self._dtype
        )

    def errors(self, ours: Array, truth: Array) -> Array:
        """(fields, k), over the size of a typical sample. NaN counts as infinite."""
        if not (finite := np.isfinite(gaps := ours - truth)).all():
            return np.where(
                finite.all(axis=0), self._layout.norms(np.where(finite, gaps, 0)) / self.sizes[:, None], np.inf
            )
        return self._layout.norms(gaps) / self.sizes[:, None]

    def error(self, ours: Array, truth: Array) -> float:
        """Of the worst field, as a root mean square."""
        return float(np.sqrt(np.mean(self.errors(ours, truth) ** 2, axis=1)).max()) if ours.size else 0.0


def _typical(layout: Layout, states: Array) -> Array:
    """Each field's root mean square norm."""
    return np.asarray(np.hypot.reduce(layout.norms(states), axis=1) / np.sqrt(states.shape[1]))


def _sizes(layout: Layout, first: Group, typical: Array) -> Array:
    sizes = np.array([_typical(layout, each) for each in first.states])
    return positive(np.maximum(np.minimum(_typical(layout, typical), sizes[-1]), LATER_SHARE * sizes.max(axis=0)))
