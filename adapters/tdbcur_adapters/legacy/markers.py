"""Find the values that stand for "no data" in a program's output."""

from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array

# What programs write without declaring it. MODFLOW-2005 leaves the choice to its user, and flopy's is -999.99.
NINES = 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 999999, 9999900
USUAL = *NINES, *(-each for each in (*NINES, 99, 99.9, 99.99, 777, 888, 8888, 999.25))
HUGE = 1e20, 1e21, 1e30, 1e35, 1e36, 1e37, 1e38, 1.70141e38, float(np.finfo("f4").max)
KNOWN = np.array([*USUAL, *HUGE, *(-each for each in HUGE)])
# A marker lies beyond all the other values, by this share of its size. So a head of 999 m above one of 990 m is data.
APART = 0.1


def equal_to(values: Array, marker: Any) -> Array:
    """In single precision, and to six digits if it is huge: a header and its values are often written differently."""
    return np.isclose(values, marker, rtol=np.where(np.abs(marker) < min(HUGE), 1e-7, 1e-5), atol=0, equal_nan=True)


def undeclared(values: Array) -> dict[float, Array]:
    """The well-known markers that stand apart from the rest of these values, and where each is."""
    data, places = np.ma.getdata(values), {}
    rest = ~np.ma.getmaskarray(values) & np.isfinite(data) & (data.dtype.kind in "iuf")
    while rest.any():
        low, high = float(data[rest].min()), float(data[rest].max())
        if not (ends := KNOWN[equal_to(np.array([[low], [high]]), KNOWN).any(axis=0)].tolist()):
            break
        for marker in ends:
            places[marker] = rest & equal_to(data.astype(float), marker)
            rest &= ~places[marker]

    def is_apart(marker: float) -> bool:
        near = marker * (1 - APART if marker in USUAL else 1e-6)
        return (low > near if marker < 0 else high < near) if rest.any() else marker < 0

    return {marker: where for marker, where in places.items() if is_apart(marker)}
