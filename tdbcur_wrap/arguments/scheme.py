"""Time-stepping schemes: the named ones, and the check on a user's own Runge–Kutta tableau."""

import math
import re
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import InputError, suggest

# The L-stable method of order 4 in Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.6.
SDIRK4 = [
    [1 / 4, 0, 0, 0, 0],
    [1 / 2, 1 / 4, 0, 0, 0],
    [17 / 50, -1 / 25, 1 / 4, 0, 0],
    [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
]
NAMED: dict[str, Any] = {
    "euler": ([[0]], [1]),
    "midpoint": ([[0, 0], [1 / 2, 0]], [0, 1]),
    "heun": ([[0, 0], [1, 0]], [1 / 2, 1 / 2]),
    "ssprk3": ([[0, 0, 0], [1, 0, 0], [1 / 4, 1 / 4, 0]], [1 / 6, 1 / 6, 2 / 3]),
    "rk4": ([[0, 0, 0, 0], [1 / 2, 0, 0, 0], [0, 1 / 2, 0, 0], [0, 0, 1, 0]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
    "backward-euler": ([[1]], [1]),
    "crank-nicolson": ([[0, 0], [1 / 2, 1 / 2]], [1 / 2, 1 / 2]),
    "bdf2": ([[1]], [1]),  # its first step
    "sdirk4": (SDIRK4, SDIRK4[-1]),
}

# How far a tableau may miss its consistency conditions. Published decimal coefficients are this rough.
CONSISTENCY = 1e-8


@dataclass(frozen=True, eq=False)
class Tableau:
    """Butcher's A (stages, stages), b (stages,) and c (stages,)."""

    A: Array
    b: Array
    c: Array

    @property
    def implicit(self) -> bool:
        return bool(np.diag(self.A).any())

    def describe(self) -> Any:
        return asdict(self)


class Bdf2(Tableau):
    """The two-step backward differentiation formula. Its tableau is that of its first step, backward Euler."""

    def describe(self) -> Any:
        return "bdf2"


def make_tableau(scheme: Any) -> Tableau:
    remedy = f"Give one of {', '.join(NAMED)}, or a tableau (A, b) or (A, b, c)."
    name = None
    if isinstance(scheme, str):
        plain = re.sub(r"[-_ –]", "", scheme.lower())
        name = next((each for each in NAMED if each.replace("-", "") == plain), plain)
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
    if np.triu(A, 1).any() or (np.diag(A) < 0).any():
        raise InputError(
            "The scheme is fully implicit or unstable: A has entries above its diagonal, or negative ones on it. Give "
            "an explicit or a diagonally implicit tableau."
        )
    if not (abs(b.sum() - 1) < CONSISTENCY and np.abs(A.sum(axis=1) - c).max() < CONSISTENCY):
        raise InputError(
            "The scheme is inconsistent: b must sum to 1, and each row of A to its entry of c. "
            "Check the coefficients and their order, (A, b, c)."
        )
    return (Bdf2 if name == "bdf2" else Tableau)(A, b, c)


def order(tableau: Tableau) -> int:
    """On linear problems, which is never less than on others."""
    A, b = tableau.A, tableau.b
    met = [abs(b @ np.linalg.matrix_power(A, k).sum(axis=1) * math.factorial(k + 1) - 1) < 1e-6 for k in range(6)]
    return 2 if isinstance(tableau, Bdf2) else [*met, False].index(False)


def stability_radius(tableau: Tableau) -> float:
    """The reach of an explicit scheme along the negative real axis, or along the imaginary one if that is of use.

    >>> [round(stability_radius(make_tableau(name)), 1) for name in ("euler", "ssprk3", "rk4")]
    [2.0, 1.7, 2.8]
    """
    A, b = tableau.A, tableau.b
    terms, sizes = [1, *(b @ np.linalg.matrix_power(A, k).sum(axis=1) for k in range(len(b)))], np.arange(1, 2000) / 100
    real, imaginary = (sizes[np.argmax(abs(np.polyval(terms[::-1], way * sizes)) > 1 + 1e-9)] for way in (-1, 1j))
    return float(min(real, imaginary) if imaginary > 1 else real)
