"""Correlate parameters and keep their own distributions, by a Gaussian copula."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.base.values import numeric_array, real_number
from tdbcur_wrap.errors import InputError, suggest
from tdbcur_wrap.inputs.distributions import symmetric_root


def make_correlation(given: Any, names: list[str]) -> tuple[list[str], Array]:
    """The names that it is among, out of those that may be correlated, and its matrix."""
    if hasattr(given, "columns"):  # a DataFrame
        if list(given.index) != list(given.columns):
            raise InputError("correlation's rows and columns have different labels. Give both the same, in one order.")
        names, given = _known(list(given.columns), names), given.to_numpy()
    elif isinstance(given, Mapping):
        names, given = _from_pairs(given, names)
    matrix = numeric_array("correlation", given)
    if matrix.shape != (len(names), len(names)) or matrix.dtype.kind == "c":
        raise InputError(
            f"correlation has shape {matrix.shape}. Give a real matrix with a row and a column for each of "
            f"{names[:20]}, or pairs, as in {{('a', 'b'): 0.7}}."
        )
    matrix = matrix.astype(float)
    if not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1) and (abs(matrix) <= 1 + 1e-12).all()):
        raise InputError("correlation must be symmetric, with ones on its diagonal and the rest from −1 to 1.")
    if names and (least := np.linalg.eigvalsh(matrix)[0]) < -1e-10:
        raise InputError(
            f"No parameters can have all these correlations at once: the matrix has the eigenvalue {least:.2g}. "
            "Weaken some. A pair that is not given counts as 0."
        )
    linked = np.count_nonzero(matrix, axis=0) > 1
    return [name for name, used in zip(names, linked, strict=True) if used], matrix[np.ix_(linked, linked)]


def correlated(levels: Array, matrix: Array, *, keep_strata: bool) -> Array:
    """To keep the strata, each column is only put in the order of its correlated scores, after Iman and Conover."""
    from scipy import special  # slow to import

    scores = special.ndtri(levels) @ symmetric_root(matrix)
    if keep_strata:
        return np.take_along_axis(np.sort(levels, axis=0), scores.argsort(axis=0).argsort(axis=0), axis=0)
    return special.ndtr(scores)


def _from_pairs(pairs: Mapping[Any, Any], known: list[str]) -> tuple[list[str], Array]:
    for pair in pairs:
        if not isinstance(pair, tuple) or len(set(pair)) != 2 or len(pair) != 2:
            raise InputError(f"correlation has the key {pair!r}. Give two different names, as in {{('a', 'b'): 0.7}}.")
        if pairs.get(pair[::-1], pairs[pair]) != pairs[pair]:
            raise InputError(f"correlation gives {pair} two different values. Give it once.")
    names = _known(list(dict.fromkeys(name for pair in pairs for name in pair)), known)
    matrix = np.eye(len(names))
    for pair, value in pairs.items():
        i, j = map(names.index, pair)
        matrix[i, j] = matrix[j, i] = real_number(f"The correlation of {pair}", value)
    return names, matrix


def _known(names: list[Any], known: list[str]) -> list[str]:
    for name in names:
        if name not in known or names.count(name) > 1:
            raise InputError(
                f"correlation names {name!r}.{suggest(name, known)} Choose among {known[:20]}, once each. "
                "Constants, fields and joint distributions cannot be correlated."
            )
    return names
