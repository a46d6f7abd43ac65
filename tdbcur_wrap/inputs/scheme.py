"""Explicit Runge–Kutta tableaux: the named ones, and the check on a user's own."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_wrap.arrays import Array
from tdbcur_wrap.errors import InputError, suggest

NAMED = {
    "euler": ([[0]], [1]),
    "midpoint": ([[0, 0], [1 / 2, 0]], [0, 1]),
    "heun": ([[0, 0], [1, 0]], [1 / 2, 1 / 2]),
    "ssprk3": ([[0, 0, 0], [1, 0, 0], [1 / 4, 1 / 4, 0]], [1 / 6, 1 / 6, 2 / 3]),
    "rk4": ([[0, 0, 0, 0], [1 / 2, 0, 0, 0], [0, 1 / 2, 0, 0], [0, 0, 1, 0]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
}

# How far a tableau may miss its consistency conditions. Published decimal coefficients are this rough.
CONSISTENCY = 1e-8


@dataclass(frozen=True, eq=False)
class Tableau:
    """Butcher's A (stages, stages), b (stages,) and c (stages,)."""

    A: Array
    b: Array
    c: Array


def make_tableau(scheme: Any) -> Tableau:
    remedy = f"Give one of {', '.join(NAMED)}, or a tableau (A, b) or (A, b, c)."
    if isinstance(scheme, str):
        name = re.sub(r"[-_ ]", "", scheme.lower())
        if name not in NAMED:
            raise InputError(f"There is no scheme {scheme!r}.{suggest(name, NAMED)} {remedy}")
        scheme = NAMED[name]
    try:
        A, b, *rest = (np.array(part, dtype=float) for part in scheme)
        (c,) = rest or [A.sum(axis=-1)]
    except (TypeError, ValueError):
        raise InputError(f"scheme is {scheme!r}. {remedy}") from None
    if b.ndim != 1 or A.shape != (b.size, b.size) or c.shape != b.shape:
        raise InputError(
            f"The scheme's A, b and c have shapes {A.shape}, {b.shape} and {c.shape}. "
            "Give a square A, with one entry of b and of c for each of its rows."
        )
    if np.triu(A).any():
        raise InputError("The scheme is implicit: A has entries on or above its diagonal. Give an explicit tableau.")
    if not (abs(b.sum() - 1) < CONSISTENCY and np.abs(A.sum(axis=1) - c).max() < CONSISTENCY):
        raise InputError(
            "The scheme is inconsistent: b must sum to 1, and each row of A to its entry of c. "
            "Check the coefficients and their order, (A, b, c)."
        )
    return Tableau(A, b, c)
