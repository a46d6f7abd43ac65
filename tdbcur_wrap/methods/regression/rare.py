"""Samples that feel something which few others do, such as a switch. No smooth fit holds them, so they are set aside.

They keep their own runs. The others that are like them are sought among those that the fit puts beyond every ordinary
run, in the value of a cell or in a parameter, and among their neighbours.
"""

from collections.abc import Iterator

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.linalg.extremes import Ranking, beyond, both_ways, lively_cells
from tdbcur_wrap.linalg.regression import Regression
from tdbcur_wrap.methods.regression.store import Store
from tdbcur_wrap.models.kinds.sealed import FINE
from tdbcur_wrap.sampling.edge import along_ways

# A run is rare if its error is this many times what the fit expects there, and this many times `tol`.
UNEXPECTED, HARMFUL = 30, 3
# Runs in a fit are suspected if each accounts for this many times the mean misfit of the rest. They may be this share.
SUSPECTED, MOST_SUSPECTED = 40, 0.2
# The weight of all the parameters, beside that of all the cells.
PARAMETERS = 0.5
BLOCK = 2048


def suspected(regression: Regression, values: Array) -> Index:
    """The places of the few runs in a fit, if there are any, without which its misfit collapses."""
    precision, count = regression.precision(), len(values)
    centred = values - np.median(values, axis=0)
    solved = precision @ centred
    misfit, removed, found = float(np.vdot(centred, solved)), list[int](), 0
    for _ in range(int(MOST_SUSPECTED * count)):
        shares = (solved**2).sum(axis=1) / np.maximum(np.diagonal(precision), 1e-300)
        shares[removed] = 0
        removed.append(worst := int(np.argmax(shares)))
        misfit -= shares[worst]
        if not misfit > 0:
            break
        found = len(removed) if shares[worst] > SUSPECTED * misfit / (count - len(removed)) else found
        column = precision[:, worst] / precision[worst, worst]
        solved, precision = solved - np.outer(column, solved[worst]), precision - np.outer(column, precision[worst])
    return np.array(removed[:found], np.intp)


def unexpected(regression: Regression, fitted: Array, points: Array, values: Array, harmful: float) -> Array:
    """For each of some other runs, whether it is rare. An error below `harmful` never makes it so."""
    errors, expected = regression.left_out(fitted)
    usual = float(np.mean((errors**2).sum(axis=1) / expected)) * regression.variances(points)
    squares = ((regression.predict(points, fitted) - values) ** 2).sum(axis=1)
    return np.asarray(squares > np.maximum(UNEXPECTED**2 * usual, harmful**2))


def ranking(
    store: Store, regression: Regression, points: Array, chosen: Index, ordinary: Index, rare: Index, seed: int
) -> Ranking:
    """Of the samples that the fit to those `chosen` puts beyond the `ordinary` runs."""
    count, layout, rng = len(points), store.layouts[FINE], np.random.default_rng([seed, 1])
    first, lowest = store.one(FINE, chosen[0]), np.finfo(float).tiny
    deviations = np.max([np.abs(store.one(FINE, j) - first) for j in chosen[1:5]], axis=0)
    scales = np.array([layout.spread(np.maximum(layout.peaks(each[:, None]), lowest))[:, 0] for each in deviations])
    cells = lively_cells((deviations / scales).ravel(), count, rng)
    values = np.array([(store.one(FINE, j) - first).ravel()[cells] for j in chosen]).real / scales.ravel()[cells]
    limits = both_ways(regression.predict(points[ordinary], values).T).max(axis=1) + 1e-9
    blocks = np.split(np.arange(count), range(BLOCK, count, BLOCK))
    parts = [beyond(both_ways(regression.predict(points[own], values).T), limits, samples=own) for own in blocks]
    cells_end = end = len(limits)
    for reach in _in_parameters(regression, points, rare, seed):
        parts.append(beyond(reach, reach[:, ordinary].max(axis=1), end + np.arange(len(reach))))
        end += len(reach)
    weights = np.full(end, PARAMETERS / max(end - cells_end, 1))
    weights[:cells_end] = 1 / max(cells_end, 1)
    return Ranking(parts, weights)


def _in_parameters(regression: Regression, points: Array, rare: Index, seed: int) -> Iterator[Array]:
    inputs = points[:, : len(regression.kernel.logs) - 4]
    yield from along_ways(inputs, seed)
    for sample in rare:
        yield -np.linalg.norm(inputs - inputs[sample], axis=1)[None]
