"""A study that the `tdbcur` command can run."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Problem:
    """The arguments of `solve` that say what to solve."""

    solver: Any
    t_span: tuple[float, float]
    y0: Any
    samples: Any
    dt: float | None
