"""The kinds of boundary, and the ways in which a user may list them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_adapters.arguments import choice, numbers
from tdbcur_adapters.graph.nodes import Array
from tdbcur_wrap import InputError


@dataclass(frozen=True, eq=False)
class Wall:
    """A side of the grid that is not periodic."""

    value: Any = 0.0
    at: float = 0.5

    def __post_init__(self) -> None:
        kind = type(self).__name__
        choice(f"{kind}'s at", self.at, (0.5, 1 if isinstance(self, Dirichlet) else 0))
        if not callable(self.value):
            value = numbers(f"{kind}'s value", self.value, "Give numbers, or a function of (t, params).", finite=True)
            object.__setattr__(self, "value", value)

    @property
    def is_zero(self) -> bool:
        return not callable(self.value) and not self.value.any()

    def values(self, t: float, params: Mapping[str, Array], side: tuple[int, ...], width: int) -> Array:
        """(points on the side, k or 1)."""
        value = np.asarray(self.value(t, params)) if callable(self.value) else self.value[..., None]
        count = value.shape[-1] if value.ndim else 1
        try:
            if value.dtype.kind not in "biufc" or count not in (1, width):
                raise ValueError
            return np.broadcast_to(value, (*side, count)).reshape(-1, count)
        except ValueError:
            raise InputError(
                f"A {type(self).__name__} side of shape {side} has values of shape {value.shape}, for {width} samples. "
                "Give an array the side's shape. A function's result has one more axis, the last, for the samples."
            ) from None

    def ghost(self, depth: int) -> tuple[int, float, float]:
        """(i, a, b): the ghost `depth` cells beyond the last point is a · u[i] + b · value, with i counted inwards."""
        raise NotImplementedError


class Dirichlet(Wall):
    """A wall for `Stencil`, on which the state is given.

    Parameters
    ----------
    value : float, array in the shape of the side, or callable
        The state on the wall. A function `value(t, params)` has the k samples on the last axis of its result: a number,
        (k,), or the side's shape and then k or 1.
    at : {0.5, 1}
        Cells from the last point to the wall: 0.5 for cell centres, or 1 for interior nodes.

    Raises
    ------
    InputError
        If `value` is not finite, or `at` is neither of those.

    Examples
    --------
    >>> inlet = Dirichlet(lambda t, params: params["speed"] * np.sin(t))
    >>> boundary = [(inlet, Dirichlet(0.0, at=1)), "periodic"]
    """

    def ghost(self, depth: int) -> tuple[int, float, float]:
        mirror = depth - round(2 * self.at)
        return (mirror, -1, 2) if mirror >= 0 else (0, 0, 1)


class Neumann(Wall):
    """A wall for `Stencil`, on which the outward derivative is given.

    Parameters
    ----------
    value : float, array in the shape of the side, or callable
        The derivative, in any form that `Dirichlet` takes. Unless it is zero, `Stencil` needs `spacing`.
    at : {0.5, 0}
        Cells from the last point to the wall: 0.5 for cell centres, or 0 for a node on the wall.

    Raises
    ------
    InputError
        If `value` is not finite, or `at` is neither of those.

    Examples
    --------
    >>> boundary = [(Neumann(lambda t, params: params["flux"]), Neumann(at=0))]
    """

    def ghost(self, depth: int) -> tuple[int, float, float]:
        """b is in cells."""
        mirror = depth - round(2 * self.at)
        return mirror, 1, depth + mirror


Sides = tuple[Wall, Wall] | None  # None is periodic
NAMED = {"periodic": None, "dirichlet": Dirichlet(), "neumann": Neumann()}


def sides_by_axis(boundary: Any, dimensions: int) -> tuple[Sides, ...]:
    """`boundary` is one kind for every side, or has for each axis a kind or a (low, high) pair of them."""
    if not isinstance(boundary, list | tuple):
        return (_sides(boundary),) * dimensions
    if dimensions == 1 and len(boundary) == 2:
        return (_sides(boundary),)
    if len(boundary) != dimensions:
        raise InputError(
            f"boundary has {len(boundary)} entries, but the grid has {dimensions} axes. "
            "Give each axis one kind of boundary, or a (low, high) pair."
        )
    return tuple(map(_sides, boundary))


def _sides(entry: Any) -> Sides:
    pair = entry if isinstance(entry, list | tuple) else (entry, entry)
    if len(pair) != 2:
        raise InputError(f"An axis has the boundary {entry!r}. Give one kind, or a (low, high) pair.")
    low, high = map(_kind, pair)
    if low is None and high is None:
        return None
    if low is None or high is None:
        raise InputError("An axis is periodic at one end only. Make it periodic at both ends, or at neither.")
    return low, high


def _kind(kind: Any) -> Wall | None:
    if isinstance(kind, Wall):
        return kind
    if isinstance(kind, str) and kind.lower() in NAMED:
        return NAMED[kind.lower()]
    raise InputError(
        f"There is no boundary {kind!r}. Give {', '.join(map(repr, NAMED))}, Dirichlet(value) or Neumann(value)."
    )
