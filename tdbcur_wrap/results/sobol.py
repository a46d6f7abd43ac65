"""Sobol indices from the samples of Saltelli's design.

With a, b and c the centred values at A, B and a parameter's AB, and V = mean(|a|² + |b|²) / 2,

    first = mean(Re b̄ (c − a)) / V,    total = mean(|c − a|²) / 2V,

as in SALib and SciPy. Each sum is bilinear in the samples, so for V = U S Yᵀ it is an r × r form in the rows of U S.

An index is a ratio ΣP / ΣQ of sums over random batches of the design's rows. The scatter of P − index · Q among the
batches gives its interval. That takes the rows as independent, as SALib's bootstrap does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import InputError, warn
from tdbcur_wrap.linalg.factors import round_off
from tdbcur_wrap.results.lowrank import ALL, FullRank, LowRank, pieces
from tdbcur_wrap.results.quantities import Function, Quantity
from tdbcur_wrap.sampling.saltelli import Saltelli

# Each batch costs n·r² for each index. With fewer, an interval's own width would scatter by over a sixth.
BATCHES = 20
CONFIDENCE = 0.95
# The solution's error over the spread, past which the indices may be out by 0.1 and more.
DOUBTFUL = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Sobol:
    """Sobol indices for each parameter that varies, in the shape or fields of what was analysed.

    Attributes
    ----------
    first, total : dict
        The share of the variance from that parameter alone, and with all its interactions. NaN where nothing varies.
    first_interval, total_interval : dict of (low, high)
        95% confidence intervals for the error of sampling.
    groups : list of tuple of str
        The names in one tuple vary together, and each has the indices of the whole group.
    """

    first: dict[str, Any]
    total: dict[str, Any]
    first_interval: dict[str, tuple[Any, Any]]
    total_interval: dict[str, tuple[Any, Any]]
    groups: list[tuple[str, ...]]

    def __repr__(self) -> str:
        return f"Sobol({', '.join(map(repr, self.first))})"


@dataclass(frozen=True, eq=False)
class _Outputs:
    """`centred(samples)` is (k, width), and `inner` sums the product of two such over k, for each output.

    Both are in units that keep fourth powers in range. `unit` is that unit and `size` the magnitude that the solution's
    relative error refers to, for each output.
    """

    layout: Layout
    width: int
    centred: Callable[[Index], Array]
    inner: Callable[[Array, Array], Array]
    unit: Array
    size: Array


def sobol_indices(state: LowRank, design: Saltelli | None, names: list[str], function: Function | None) -> Sobol:
    blocks = _blocks(state, design, names)
    assert design
    if pair := design.dependent:
        warn(
            f"The samples of {pair[0]!r} and {pair[1]!r} are correlated, or depend on each other in another way. Sobol "
            "indices need independent parameters, so these are not shares of the variance. Draw the two independently, "
            "or as one joint distribution, which then has one index."
        )
    if function is not None:
        quantity = Quantity(state, function)
        outputs = _of_values(quantity, quantity.layout, blocks[:2].ravel())
    elif isinstance(state, FullRank):
        outputs = _of_values(lambda samples: state._block(ALL, samples).T, state._layout, blocks[:2].ravel())
    else:
        outputs = _of_factors(state, blocks[:2].ravel())
    indices, margins, variance = _estimates(outputs, blocks)
    indices[..., ~_resolved(state, outputs, outputs.unit * np.sqrt(variance))] = np.nan

    def shaped(values: Array) -> Any:
        fields = outputs.layout.unflatten(values)
        return {name: field[()] for name, field in fields.items()} if isinstance(fields, dict) else fields[()]

    places = [(name, i) for i, group in enumerate(design.groups) for name in group]
    first, total = ({name: shaped(each[i]) for name, i in places} for each in indices)
    first_interval, total_interval = (
        {name: (shaped(low[i]), shaped(high[i])) for name, i in places}
        for low, high in zip(indices - margins, indices + margins, strict=True)
    )
    return Sobol(first, total, first_interval, total_interval, design.groups)


def _blocks(state: LowRank, design: Saltelli | None, names: list[str]) -> Index:
    """(2 + groups, N): the samples of A, B and each AB, in a random order, less the rows with a skipped sample."""
    if design is None:
        wanted = ", ".join([f"{name!r}: distribution" for name in names[:6]] + ["..."] * (len(names) > 6))
        raise InputError(
            "Sobol indices need all the samples of Saltelli's design, in their order, and these are not that. "
            f'Solve for the samples of tw.draw({{{wanted}}}, 1024, design="saltelli").'
        )
    if state._weights is not None and np.ptp(state._weights):
        raise InputError("Saltelli's estimates give every sample the same weight. Solve again without weights.")
    blocks = np.array([design.a, design.b, *(design.ab[group[0]] for group in design.groups)])
    whole = ~np.isin(blocks, state._failed).any(axis=0)
    lost = f"{np.count_nonzero(~whole):,} of the design's {len(design.a):,} rows have a skipped sample"
    if whole.sum() < 2:
        raise InputError(
            f"{lost}, which leaves too few for Sobol indices. Narrow the ranges to where the solver works."
        )
    if not whole.all():
        warn(f"{lost}, and are left out. If failure depends on the parameters, that biases the Sobol indices.")
    return blocks[:, np.random.default_rng(0).permutation(np.flatnonzero(whole))]


def _of_factors(state: LowRank, base: Index) -> _Outputs:
    precise, layout = np.promote_types(state._dtype, float), state._layout
    left, Y = (state.U * state.S).astype(precise), state.Y.astype(precise)
    norms = layout.norms(left @ np.transpose(np.linalg.qr(Y[base], mode="r")))
    counts = np.array([max(np.count_nonzero(~layout.unused_flags[rows]), 1) for rows in layout.slices])
    size = layout.spread(np.hypot.reduce(norms, axis=1) / np.sqrt(counts * len(base)))[:, 0]
    Y -= Y[base[0]]
    # In an orthonormal basis of the deviations, a spread that is tiny beside the mean survives being squared.
    Y, triangle = np.linalg.qr(Y - Y[base].mean(axis=0))
    left = left @ triangle.T
    unit = np.abs(left).max(axis=1)
    left /= np.where(unit > 0, unit, 1)[:, None]
    conjugate = left.conj()

    def inner(first: Array, second: Array) -> Array:
        return np.einsum("ij,ij->i", conjugate @ (first.conj().T @ second), left).real

    return _Outputs(layout, Y.shape[1], Y.__getitem__, inner, unit, size)


def _of_values(values: Callable[[Index], Array], layout: Layout, base: Index) -> _Outputs:
    """This passes over A and B once more, so that no value need be kept."""
    origin = values(base[:1])[0]
    origin = origin.astype(np.promote_types(origin.dtype, float))
    total, peak = np.zeros(layout.size), np.zeros(layout.size)
    for samples in pieces(base, layout.size):
        shifted = values(samples) - origin
        total, peak = total + shifted.sum(axis=0), np.maximum(peak, np.abs(shifted).max(axis=0))
    mean, divisor = origin + total / len(base), np.where(peak > 0, peak, 1)

    def inner(first: Array, second: Array) -> Array:
        return np.einsum("ij,ij->j", first.conj(), second).real

    return _Outputs(layout, layout.size, lambda samples: (values(samples) - mean) / divisor, inner, peak, np.abs(mean))


def _estimates(outputs: _Outputs, blocks: Index) -> tuple[Array, Array, Array]:
    """The first and total indices (2, groups, outputs), the half-widths of their intervals, and the variance."""
    from scipy.special import stdtrit  # slow to import

    batches = np.array_split(blocks, min(BATCHES, blocks.shape[1]), axis=1)
    sum_p, sum_pp, sum_pq = np.zeros((3, 2, len(blocks) - 2, outputs.layout.size))
    sum_q, sum_qq = np.zeros((2, outputs.layout.size))
    for batch in batches:
        p, q = np.zeros_like(sum_p), np.zeros_like(sum_q)
        for of_a, of_b, *of_ab in pieces(batch, outputs.width):
            a, b = np.split(both := outputs.centred(np.append(of_a, of_b)), 2)
            q += outputs.inner(both, both) / 2
            for i, samples in enumerate(of_ab):
                change = outputs.centred(samples) - a
                p[0, i] += outputs.inner(b, change)
                p[1, i] += outputs.inner(change, change) / 2
        for total, term in (sum_p, p), (sum_pp, p * p), (sum_pq, p * q), (sum_q, q), (sum_qq, q * q):
            total += term
    divisor, freedom = np.where(sum_q > 0, sum_q, 1), len(batches) - 1
    indices = sum_p / divisor
    scatter = np.maximum(sum_pp - 2 * indices * sum_pq + indices**2 * sum_qq, 0) * len(batches) / freedom
    margins = stdtrit(freedom, (1 + CONFIDENCE) / 2) * np.sqrt(scatter) / divisor
    return indices, margins, np.maximum(sum_q, 0) / blocks.shape[1]


def _resolved(state: LowRank, outputs: _Outputs, spread: Array) -> Array:
    """Which outputs vary by more than the solution's error. It warns of a field that hardly does."""
    layout, noise = outputs.layout, 4 * round_off(np.empty(0, state._dtype))
    norms = layout.norms(np.column_stack([spread, outputs.size * ~layout.unused_flags[:, 0]]))
    for name, (varying, size) in zip(layout.shapes, norms, strict=True):
        if noise * size < varying < state._error * size / DOUBTFUL:
            warn(
                f"The spread{'' if name is None else f' of {name!r}'} is {varying / size:.1e} of the values, and the "
                f"solution's error is {state._error:.1e}, so the Sobol indices may be that error's. Solve with "
                f"tol={varying / size / 100:.0e} or less."
            )
    return spread > max(state._error, noise) * outputs.size
