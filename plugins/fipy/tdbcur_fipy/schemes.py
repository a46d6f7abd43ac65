"""FiPy's convection schemes: the weight of a face's first cell, as a function of the Péclet number P.

Each takes |P| < SMALL as central differences, as FiPy does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

SMALL = 1e-3


def _upwind(P: Any) -> Any:
    return np.where(P > 0, 1.0, 0.0)


def _patankar(damping: Callable[[Any], Any], P: Any) -> Any:
    """The scheme that scales diffusion by `damping(|P|)` and takes the rest upwind."""
    size = np.maximum(np.abs(P), SMALL)
    downwind = np.where(size > SMALL, (1 - damping(size)) / size, 0.5)
    return np.where(P > 0, 1 - downwind, downwind)


def _hybrid(P: Any) -> Any:
    return _patankar(lambda size: np.maximum(1 - size / 2, 0.0), P)


def _power_law(P: Any) -> Any:
    return _patankar(lambda size: np.maximum(1 - size / 10, 0.0) ** 5, P)


def _exponential(P: Any) -> Any:
    return _patankar(lambda size: size / np.expm1(np.minimum(size, 200.0)) * (size < 200), P)


def van_leer_slope(centred: Any, upwind: Any) -> Any:
    """The limited slope in a cell, from its gradient and the difference to its neighbour."""
    behind = 2 * centred - upwind
    least = np.minimum(2 * np.minimum(np.abs(upwind), np.abs(behind)), (np.abs(upwind) + np.abs(behind)) / 2)
    return np.where(upwind * behind < 0, 0.0, np.where(behind > 0, least, -least))


IMPLICIT: dict[str, Callable[[Any], Any] | None] = {
    "CentralDifferenceConvectionTerm": None,  # always a half
    "UpwindConvectionTerm": _upwind,
    "HybridConvectionTerm": _hybrid,
    "PowerLawConvectionTerm": _power_law,
    "ExponentialConvectionTerm": _exponential,
}
SCHEMES = IMPLICIT | {"ExplicitUpwindConvectionTerm": _upwind, "VanLeerConvectionTerm": _upwind}
