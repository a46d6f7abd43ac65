"""The usual finite-difference weights, by offset."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from tdbcur_adapters.arguments import axis_of, spacings, whole
from tdbcur_wrap import InputError

Weights = dict[tuple[int, ...], float]


def central(derivative: int, spacing: Any, *, order: int = 2, axis: int = 0) -> Weights:
    """A central difference.

    Parameters
    ----------
    derivative : int
        Which derivative, from 1.
    spacing : float or tuple of float
        The grid's spacing: one number for each axis.
    order : int
        The order of accuracy, which is even.
    axis : int
        The axis to differentiate along.

    Returns
    -------
    dict
        Weights by offset, as an operator for `Stencil`.

    Raises
    ------
    InputError
        If an argument is out of range.

    Examples
    --------
    >>> central(2, 0.5)
    {(-1,): 4.0, (0,): -8.0, (1,): 4.0}
    """
    if whole("order", order, 2) % 2:
        raise InputError(f"order is {order}, but a central difference has an even one. Give 2, 4 or 6.")
    reach = (whole("derivative", derivative, 1) - 1) // 2 + order // 2
    return _weights(derivative, range(-reach, reach + 1), spacing, axis)


def upwind(spacing: Any, *, order: int = 1, axis: int = 0, wind: int = 1) -> Weights:
    """An upwind first derivative.

    Parameters
    ----------
    spacing : float or tuple of float
        The grid's spacing: one number for each axis.
    order : int
        The order of accuracy. Above 2 the stencil is biased, not one-sided, as a one-sided one would be unstable.
    axis : int
        The axis of the flow.
    wind : {1, -1}
        The sign of the flow.

    Returns
    -------
    dict
        Weights by offset, as an operator for `Stencil`.

    Raises
    ------
    InputError
        If an argument is out of range.

    Examples
    --------
    >>> upwind((1.0, 0.5), axis=1)
    {(0, -1): -2.0, (0, 0): 2.0}
    """
    if np.iterable(wind) or wind not in (1, -1):
        raise InputError(f"wind is {wind!r}. Give 1 or -1, and choose between the two with np.where.")
    behind = whole("order", order, 1) // 2 + 1
    offsets = range(-behind, order - behind + 1) if wind > 0 else range(behind - order, behind + 1)
    return _weights(1, offsets, spacing, axis)


def laplacian(spacing: Any, *, order: int = 2) -> Weights:
    """The sum of the central second differences along every axis.

    Parameters
    ----------
    spacing : float or tuple of float
        The grid's spacing: one number for each axis.
    order : int
        The order of accuracy, which is even.

    Returns
    -------
    dict
        Weights by offset, as an operator for `Stencil`.

    Raises
    ------
    InputError
        If an argument is out of range.

    Examples
    --------
    >>> laplacian((1.0, 1.0))
    {(-1, 0): 1.0, (0, 0): -4.0, (1, 0): 1.0, (0, -1): 1.0, (0, 1): 1.0}
    """
    total: Weights = {}
    for axis in range(len(spacings(spacing))):
        for offset, weight in central(2, spacing, order=order, axis=axis).items():
            total[offset] = total.get(offset, 0.0) + weight
    return total


def _weights(derivative: int, offsets: range, spacing: Any, axis: int) -> Weights:
    """Each weight is the derivative at zero of its offset's Lagrange polynomial, found exactly."""
    steps = spacings(spacing)
    axis, weights = axis_of(axis, len(steps)), {}
    for offset in offsets:
        polynomial = [Fraction(1)]  # the lowest power first
        for other in set(offsets) - {offset}:
            pairs = zip([Fraction(0), *polynomial], [*polynomial, Fraction(0)], strict=True)
            polynomial = [Fraction(lower - other * same, offset - other) for lower, same in pairs]
        if weight := float(polynomial[derivative] * math.factorial(derivative)):
            weights[tuple(offset * (i == axis) for i in range(len(steps)))] = weight / steps[axis] ** derivative
    return weights
