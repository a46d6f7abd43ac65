"""Condition a Gaussian field f on measurements v at some of its points P, by simple kriging of the misfit:

    f | v = f + W (v − f(P) − noise),    W = C(·, P) (C(P, P) + N)⁻¹.

C is the whole covariance, and not the truncated one. So the mean is exactly the kriging mean, and exact measurements
are honoured however many they are. The noise of each inexact one is a further input.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.base.memory import require_memory
from tdbcur_wrap.errors import InputError, warn
from tdbcur_wrap.inputs.expansion import covariance

# A measurement is off the field if it is this many correlation lengths from the nearest point, and this many times as
# far as that point is from its own nearest.
FAR, SPACINGS = 0.5, 2
# Added to the diagonal of the correlations, which are singular for a smooth kernel and close points.
NUGGET = 1e-12
# The root mean square of the whitened values above which they do not look like the field's. One is usual.
UNLIKELY = 5
# Exact measurements are honoured to within this share of `std`.
HONOURED = 1e-5


@dataclass(frozen=True, eq=False)
class Measurements:
    places: Index  # among the field's points
    values: Array
    noise: Array  # standard deviations


def nearest(points: Array, measured: Array) -> Index:
    """Both are in correlation lengths."""
    places = []
    for i, point in enumerate(measured):
        distances = np.linalg.norm(points - point, axis=1)
        places.append(place := int(distances.argmin()))
        if distances[place] > FAR:
            others = np.linalg.norm(points - points[place], axis=1)
            if distances[place] > SPACINGS * others[others > 0].min(initial=np.inf):
                raise InputError(
                    f"Measurement {i} lies {distances[place]:.3g} correlation lengths from the field's nearest point. "
                    "Give its coordinates in the units and the order of the field's own."
                )
    return np.array(places, np.intp)


def kriging_weights(kernel: str, points: Array, mean: Array, std: Array, data: Measurements) -> tuple[Array, float]:
    """W, (n, m), and the variance that is left, summed over the points."""
    require_memory(32 * len(points) * len(data.places), f"Conditioning on {len(data.places):,} values", "Give fewer.")
    cross = std[:, None] * covariance(kernel, points, points[data.places]) * std[data.places]
    misfit, among = data.values - mean[data.places], cross[data.places] + np.diag(data.noise**2)
    diagonal = np.diagonal(among)
    factor = scipy.linalg.cho_factor(among + np.diag(NUGGET * np.where(diagonal > 0, diagonal, 1)))
    weights = scipy.linalg.cho_solve(factor, cross.T).T
    gaps = np.abs(weights[data.places] @ misfit - misfit) * (data.noise == 0)
    if len(bad := np.flatnonzero(gaps > HONOURED * std[data.places] + 1e-12 * np.abs(data.values))):
        raise InputError(
            f"No such field takes the value {data.values[bad[0]]:g} of measurement {bad[0]} together with the others. "
            "It may share its nearest point with another, or differ too much from one close by. Give noise=, a rougher "
            "kernel or a shorter length."
        )
    if (size := np.sqrt(misfit @ scipy.linalg.cho_solve(factor, misfit) / len(misfit))) > UNLIKELY:
        warn(
            f"The measurements are {size:.3g} times as far from the field's mean, or from each other, as its "
            "covariance makes likely, so it may swing widely between them. Check their units, and whether the field is "
            "of their logarithms. Or give noise=."
        )
    return weights, float(std @ std - np.vdot(weights, cross))
