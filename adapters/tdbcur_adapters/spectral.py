"""Hooks for a right-hand side with operators that read the whole grid, and the two usual kinds of them."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from tdbcur_adapters.arguments import axis_of, grid_shape, numbers, positive, whole
from tdbcur_adapters.form import Form, Rhs
from tdbcur_adapters.graph.guide import guide
from tdbcur_adapters.graph.nodes import Array, Index, Params
from tdbcur_adapters.graph.record import Tape
from tdbcur_adapters.operators import by_name, sparse_or_dense
from tdbcur_wrap import InputError, hookimpl


class Spectral:
    """A solver for a right-hand side with dense operators, such as FFTs or a constant solve.

    Parameters
    ----------
    rhs, fields
        As for `Sparse`.
    operators : dict, optional
        Each is a sparse or dense matrix, a `LinearOperator`, or a linear function from (rows, k) to (rows, k). A dense
        one is only ever applied to the few samples that are advanced whole.

    Raises
    ------
    InputError
        If an argument cannot be used. A function that is not linear is refused as a run begins.

    Examples
    --------
    >>> import tdbcur_wrap as tw
    >>> heat = Spectral(lambda t, u, ops, params: params["nu"] * ops.D2(u), {"D2": fourier(4, 2 * np.pi, 2)})
    >>> tw.solve_full(heat, (0, 1), np.array([1.0, 1.0, -1.0, -1.0]), {"nu": [1.0]}, dt=0.1).final.sample(0).round(3)
    array([ 0.368,  0.368, -0.368, -0.368])
    """

    def __init__(
        self, rhs: Rhs, operators: Mapping[str, Any] | None = None, fields: Mapping[str, Any] | None = None
    ) -> None:
        self._form = Form(
            rhs, {name: sparse_or_dense(name, each) for name, each in by_name("operators", operators).items()}, fields
        )

    @hookimpl
    def rhs_columns(self, t: float, state: Array, params: Params) -> Any:
        return self._form.plain(t, state, params)

    @hookimpl
    def rhs_rows(
        self, t: float, state: Array, params: Params, rows: Index, support: Index, size: int, guidance: Any
    ) -> Any:
        return self._form.rows(t, state, None, params, rows, support, Tape(size, state.shape[1]), guidance)

    @hookimpl
    def filled_rows(
        self,
        t: float,
        fill: Array,
        values: Array,
        params: Params,
        rows: Index,
        support: Index,
        size: int,
        guidance: Any,
    ) -> Any:
        return self._form.rows(t, values, fill, params, rows, support, Tape(size, values.shape[1]), guidance)

    @hookimpl
    def adjacency(self, rows: Index, times: tuple[float, ...], params: Params, size: int) -> Index:
        return self._form.reads(rows, times, params, lambda: Tape(size, 1))

    @hookimpl
    def guide_rows(self, rows: Index, calls: list[tuple[float, float]], states: Array, params: Params) -> Any:
        return guide([self._form.record(t, params, Tape(*states.shape[1:])) for t, _ in calls], states, rows)


def fourier(shape: Any, length: float, derivative: int = 1, *, axis: int = 0) -> Callable[[Array], Array]:
    """The derivative by FFT along one axis of a periodic grid.

    Parameters
    ----------
    shape : int or tuple of int
        The grid, of n points in all.
    length : float
        Its period along `axis`.
    derivative : int
        Which derivative, from 1.
    axis : int
        The axis to differentiate along.

    Returns
    -------
    callable
        An operator for `Spectral`, from (n, k) to (n, k).

    Raises
    ------
    InputError
        If an argument is out of range.

    Examples
    --------
    >>> x = np.arange(16)[:, None] / 16
    >>> np.allclose(fourier(16, 1.0)(np.sin(2 * np.pi * x)), 2 * np.pi * np.cos(2 * np.pi * x))
    True
    """
    shape = grid_shape(shape)
    axis = axis_of(axis, len(shape))
    points, derivative = shape[axis], whole("derivative", derivative, 1)
    factors = (2j * np.pi * np.fft.fftfreq(points, positive("length", length) / points)) ** derivative
    if derivative % 2 and points % 2 == 0:
        factors[points // 2] = 0  # the shortest wave has no direction
    return partial(_by_fft, factors[:, None], math.prod(shape[:axis]), math.prod(shape))


def _by_fft(factors: Array, before: int, size: int, values: Array) -> Array:
    if len(values) % size:
        raise InputError(f"The grid has {size} points, but the argument has {len(values)} rows. Give whole fields.")
    lines = values.reshape(len(values) // size * before, len(factors), -1)
    if np.iscomplexobj(values):
        return scipy.fft.ifft(factors * scipy.fft.fft(lines, axis=1), axis=1).reshape(values.shape)
    half = factors[: len(factors) // 2 + 1] * scipy.fft.rfft(lines, axis=1)
    return scipy.fft.irfft(half, len(factors), axis=1).reshape(values.shape)


def chebyshev(points: int, interval: tuple[float, float] = (-1.0, 1.0)) -> tuple[Array, Array]:
    """The Chebyshev–Lobatto points, and the matrix that differentiates on them.

    Parameters
    ----------
    points : int
        How many, from 2.
    interval : (float, float)
        The first and the last point.

    Returns
    -------
    x : array of shape (points,)
        In rising order.
    D : array of shape (points, points)
        An operator for `Spectral`.

    Raises
    ------
    InputError
        If there are too few points, or the interval does not rise.

    Examples
    --------
    >>> x, D = chebyshev(5, (0, 2))
    >>> np.allclose(D @ x**3, 3 * x**2)
    True
    """
    if numbers("interval", interval, "Give its two ends.").shape != (2,):
        raise InputError(f"interval is {interval!r}. Give its two ends.")
    degree, length = whole("points", points, 2) - 1, positive("The interval's length", interval[1] - interval[0])
    x = interval[0] + length * np.sin(np.pi / 2 * np.arange(points) / degree) ** 2
    weights = (-1.0) ** np.arange(points) * np.r_[0.5, np.ones(points - 2), 0.5]
    D = weights / weights[:, None] / (x[:, None] - x + np.eye(points))
    return x, D - np.diag(D.sum(axis=1))  # so that a constant's derivative is zero
