"""A Gaussian random field, as a function of a few standard normal inputs."""

import math
import os
from collections.abc import Iterator
from copy import copy
from pathlib import Path
from typing import Any, Self

import numpy as np

from tdbcur_wrap.base.arrays import NO_INDICES, Array
from tdbcur_wrap.base.memory import require_memory
from tdbcur_wrap.base.values import numeric_array, real_number, whole_number
from tdbcur_wrap.errors import InputError, suggest, warn
from tdbcur_wrap.inputs.expansion import KERNELS, Truncation, expand
from tdbcur_wrap.inputs.kriging import Measurements, kriging_weights, nearest
from tdbcur_wrap.inputs.points import MOST_AXES, read_points

USUAL_SHARE = 0.99
# Below this share of the variance, the field's spread is over 5% short of `std`.
LOW_SHARE = 0.9
# The same for what measurements leave, where more is lost; and the share of the variance that is only round-off.
LOW_SHARE_LEFT, NONE_LEFT = 0.8, 1e-9
# Modes that are formed at a time.
AT_ONCE = 16


class RandomField:
    """A Gaussian random field on given points, by its truncated Karhunen–Loève expansion.

    `field(xi)` is the field for `field.terms` standard normal inputs, which `draw({"xi": field}, count)` supplies.
    The same arguments give the same field.

    Parameters
    ----------
    points : array, tuple of arrays or path
        A line, of shape (n,). Or a grid: a tuple of its axes, as in `(x, y)`, or the arrays of `np.meshgrid`. Or any
        points, of shape (..., d), with up to three coordinates along the last axis. Or a file with a line for each
        point, which is read as a file of samples is.
    kernel : {"gaussian", "exponential", "matern32", "matern52"}
        The correlation at a distance of r lengths: exp(−r²/2), exp(−r), (1 + √3 r) exp(−√3 r) or
        (1 + √5 r + 5r²/3) exp(−√5 r).
    length : float or array of shape (d,)
        The correlation length, or one for each axis.
    std, mean : float or array in the shape of the values
        Those of the field before it is truncated.
    variance : float
        The share of the variance to keep, on average over the points.
    terms : int, optional
        The number of terms to keep, in place of `variance`. If they keep under 90% of it, a warning says so.

    Attributes
    ----------
    terms : int
        The number of inputs. The first have the most effect.
    shape : tuple of int
        The shape of the values: that of the points, less the axis of coordinates.
    variance : float
        The share of the variance that is kept.

    Raises
    ------
    InputError
        If an argument cannot be used, or if the field needs too many terms or more memory than there is.

    Examples
    --------
    >>> x = np.linspace(0, 1, 50)
    >>> field = RandomField((x, x[:30]), kernel="gaussian", length=0.3, std=0.5, mean=2)
    >>> field.terms, field(np.ones(field.terms)).shape
    (11, (50, 30))
    """

    def __init__(
        self,
        points: Any,
        *,
        kernel: str = "gaussian",
        length: Any,
        std: Any = 1,
        mean: Any = 0,
        variance: float = USUAL_SHARE,
        terms: int | None = None,
    ) -> None:
        from threadpoolctl import threadpool_limits  # slow to import

        if not isinstance(kernel, str) or kernel not in KERNELS:
            raise InputError(f"kernel is {kernel!r}.{suggest(kernel, KERNELS)} Give one of {', '.join(KERNELS)}.")
        coordinates = _coordinates(points)
        self.shape: tuple[int, ...] = coordinates.shape[:-1]
        lengths = _spread_over("length", length, coordinates.shape[-1:], "axis")
        self._std = _spread_over("std", std, self.shape, "point")
        self._mean = _spread_over("mean", mean, self.shape, "point")
        if np.min(lengths) <= 0:
            raise InputError(f"length is {length!r}. Give a number above zero.")
        if np.min(self._std) < 0:
            raise InputError(f"std is as low as {np.min(self._std):g}. Give zero or more.")
        flat = coordinates.reshape(-1, coordinates.shape[-1])
        if (np.ptp(flat, axis=0) / 1e12 > lengths).any():
            raise InputError(f"length is {length!r}, which is nothing beside the points' extent. Use the same units.")
        self._kernel, self._origin, self._lengths = kernel, flat.min(axis=0), lengths
        self._points = (flat - self._origin) / lengths
        # Once it is conditioned: the field before that, the measurements, and the two factors of its correction.
        self._prior: RandomField | None = None
        self._measured = Measurements(NO_INDICES, np.empty(0), np.empty(0))
        self._correction: tuple[Array, ...] = ()
        with threadpool_limits(1):  # the same bits on any number of cores
            self._modes = expand(self._points, kernel, _truncation(variance, terms, len(flat)))
        self.terms: int = len(self._modes.shares)
        self.variance: float = min(float(self._modes.shares.sum()), 1.0)
        if terms is not None and self.variance < LOW_SHARE:
            warn(
                f"terms={self.terms} keeps only {int(100 * self.variance)}% of the random field's variance, so the "
                f"field is too smooth and its spread is {self.variance**0.5:.0%} of std. Give more terms, or replace "
                "terms by variance, the share to keep."
            )

    def __call__(self, xi: Any) -> Array:
        """The field's values.

        Parameters
        ----------
        xi : array of shape (terms,) or (s, terms)
            The inputs of one sample, or of s.

        Returns
        -------
        array of shape `shape`, or (s, *shape)

        Raises
        ------
        InputError
            If `xi` has another shape, or if the values would not fit in memory.
        """
        if not hasattr(xi, "__array_function__"):  # an array, or what stands in for one while a step is recorded
            xi = numeric_array("xi", xi)
        if xi.ndim not in (1, 2) or xi.shape[-1] != self.terms:
            raise InputError(
                f"xi has shape {xi.shape}, and this field has {self.terms} terms. Give shape ({self.terms},), or one "
                "such row for each sample. draw({'xi': field}, count) makes them."
            )
        if xi.ndim == 2:
            require_memory(24 * len(xi) * math.prod(self.shape), f"The field of {len(xi):,} samples", "Pass fewer.")
        return self._mean + self._deviation(xi)

    def conditioned(self, points: Any, values: Any, *, noise: Any = 0) -> Self:
        """The field, given measurements of it. Its mean is their simple kriging, and it varies only as they allow.

        Parameters
        ----------
        points : array of shape (m, d) or path
            Where they were made, or for a line their positions, (m,). Each counts at the field's nearest point.
        values : array of shape (m,)
            Of the field itself. For a lognormal conductivity, they are its logarithms.
        noise : float or array of shape (m,)
            The standard deviation of their errors. With none, every sample takes the value. Each measurement that has
            some adds one term.

        Returns
        -------
        RandomField
            A new one. Its `variance` is the share that its terms keep of what the measurements leave.

        Raises
        ------
        InputError
            If a point lies outside the field, or exact values contradict each other.

        Warns
        -----
        TdbCurWarning
            If the values are very unlikely for this field, or its terms keep under 80% of the variance that is left.

        Examples
        --------
        >>> field = RandomField(np.linspace(0, 1, 51), length=0.2, variance=0.9999).conditioned([0.1, 0.5], [1.0, -0.5])
        >>> field(np.ones(field.terms))[[5, 25]].round(6)
        array([ 1. , -0.5])
        """
        from threadpoolctl import threadpool_limits  # slow to import

        prior, data = self._prior or self, self._with(points, values, noise)
        mean, std = (np.broadcast_to(each, self.shape).ravel() for each in (prior._mean, prior._std))
        with threadpool_limits(1):
            weights, left = kriging_weights(self._kernel, self._points, mean, std, data)
            seen = np.hstack([each[:, data.places].T for each in prior._in_blocks()])
            field = copy(self)
            field._prior, field._measured = prior, data
            field._mean = (mean + weights @ (data.values - mean[data.places])).reshape(self.shape)
            field._correction = weights, np.hstack([seen, np.diag(data.noise)[:, data.noise > 0]])
            field.terms = field._correction[1].shape[1]
            kept = sum(float(np.vdot(each, each)) for each in field._in_blocks())
        field.variance = min(kept / left, 1.0) if left > NONE_LEFT * (std @ std) else 1.0
        if field.variance < LOW_SHARE_LEFT:
            warn(
                f"The field's terms keep only {int(100 * field.variance)}% of the variance that the measurements "
                "leave, so it is too smooth between them. Give it more terms, or a variance nearer to 1."
            )
        return field

    def _with(self, points: Any, values: Any, noise: Any) -> Measurements:
        """These measurements, after any earlier ones."""
        at = _real("points", read_points(Path(points)) if isinstance(points, str | os.PathLike) else points)
        values, axes = np.atleast_1d(_real("values", values)), self._points.shape[1]
        given = at.shape
        at = at.reshape(-1, 1) if axes == 1 and at.ndim < 2 else np.atleast_2d(at)
        if values.ndim != 1 or at.shape != (len(values), axes):
            raise InputError(
                f"points has shape {given}, and values has shape {values.shape}. Give a row of {axes} coordinates for "
                "each value."
            )
        noise = np.broadcast_to(_spread_over("noise", noise, values.shape, "value"), values.shape)
        if noise.min() < 0:
            raise InputError(f"noise is as low as {noise.min():g}. Give a standard deviation, which is zero or more.")
        new, old = (nearest(self._points, (at - self._origin) / self._lengths), values, noise), self._measured
        return Measurements(*map(np.concatenate, zip((old.places, old.values, old.noise), new, strict=True)))

    def _deviation(self, xi: Any) -> Any:
        """From the mean."""
        shape = *xi.shape[:-1], *self.shape
        if not self._prior:
            return self._std * self._modes.times(xi).reshape(shape)
        weights, seen = self._correction
        correction = weights @ (seen @ xi) if xi.ndim == 1 else xi @ seen.T @ weights.T
        return self._prior._deviation(xi[..., : self._prior.terms]) - correction.reshape(shape)

    def _in_blocks(self) -> Iterator[Array]:
        """What each input adds to the field, a few at a time: (inputs, points)."""
        for first in range(0, self.terms, AT_ONCE):
            count = min(AT_ONCE, self.terms - first)
            yield self._deviation(np.eye(count, self.terms, first)).reshape(count, -1)

    def __repr__(self) -> str:
        return f"<RandomField of shape {self.shape}: {self.terms} terms keep {self.variance:.2%} of the variance>"


def _coordinates(points: Any) -> Array:
    """The points as one array, with the coordinates along its last axis."""
    if isinstance(points, str | os.PathLike):
        points = read_points(Path(points))
    if _are_axes(points):
        axes = [_real("points", each) for each in points]
        if all(axis.ndim == 1 for axis in axes):
            if len(axes) > 1 and not all((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all() for axis in axes):
                raise InputError(
                    "points is taken for the axes of a grid, but one of them is not in order or repeats a value. "
                    "If they are the coordinates of scattered points, give np.column_stack(points)."
                )
            axes = list(np.meshgrid(*axes, indexing="ij", sparse=True))
        try:
            size = math.prod(np.broadcast_shapes(*(axis.shape for axis in axes)))
        except ValueError:
            shapes = [axis.shape for axis in axes]
            raise InputError(f"points has arrays of shapes {shapes}. Give a grid's axes, or np.meshgrid's.") from None
        require_memory(48 * size * len(axes), f"A random field on {size:,} points", "Use a coarser grid.")
        return np.stack(np.broadcast_arrays(*axes), axis=-1)
    array = _real("points", points)
    if array.ndim == 1:
        return array[:, None]
    if array.ndim == 0 or array.shape[-1] > MOST_AXES:
        first = array.ndim and len(array) <= MOST_AXES
        raise InputError(
            f"points has shape {array.shape}, but its last axis must hold up to {MOST_AXES} coordinates. "
            + ("Give np.moveaxis(points, 0, -1)." if first else "Give shape (n,) or (..., d), or a grid's axes (x, y).")
        )
    return array


def _are_axes(points: Any) -> bool:
    """Whether this is one array for each axis, and not a short list of points."""
    if not isinstance(points, tuple | list) or not 1 <= len(points) <= MOST_AXES:
        return False
    arrays = [numeric_array("points", each) for each in points]
    plainly = isinstance(points, tuple) and all(isinstance(each, np.ndarray) for each in points)
    return all(each.ndim for each in arrays) and (plainly or any(each.size > MOST_AXES for each in arrays))


def _real(name: str, value: Any) -> Array:
    array = numeric_array(name, value)
    if array.dtype.kind in "bc" or not array.size or not np.isfinite(array).all():
        raise InputError(f"{name} is empty, or holds something other than finite real numbers. Give only those.")
    return array.astype(float)


def _spread_over(name: str, value: Any, shape: tuple[int, ...], each: str) -> Any:
    array = _real(name, value)
    if array.shape not in ((), shape):
        raise InputError(f"{name} has shape {array.shape}. Give a number, or one for each {each}, in shape {shape}.")
    return array if array.ndim else float(array)


def _truncation(variance: Any, terms: Any, size: int) -> Truncation:
    share = real_number("variance", variance)
    if not 0 < share <= 1:
        raise InputError(f"variance is {variance!r}. Give the share to keep, such as 0.99. std sets the field's size.")
    if terms is None:
        return Truncation(None, share)
    if share != USUAL_SHARE:
        raise InputError("Both variance and terms are given. Give one of them.")
    if whole_number("terms", terms, 1) > size:
        raise InputError(f"terms is {terms:,}, but there are only {size:,} points. Give no more than that.")
    return Truncation(int(terms))
