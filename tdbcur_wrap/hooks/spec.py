"""The hooks: all that a solver or a plugin can implement.

An ensemble is a matrix of n unknowns (rows) by s samples (columns). A solver gives `adjacency` and one pair:

- `step_columns` and `step_rows`, if it does its own time stepping;
- `rhs_columns` and `rhs_rows`, if it gives dV/dt for `solve`'s Runge–Kutta scheme.

Mark each with `@tdbcur_wrap.hookimpl`, and list only the arguments that it uses, by these names:

t, dt     floats.
state     a C-ordered array with one column for each of the k samples at hand. The hook may overwrite it.
params    each parameter's read-only values for those samples, first axis k. A scalar parameter has shape
          (k,), so it broadcasts against `state`.
columns   the indices of those samples.
rows      the rows wanted, sorted.
support   `rows` together with `adjacency(rows)`, sorted.
size      n, the number of rows in a whole sample.

A hook's result must depend on its arguments alone, and each column of it on that sample alone. Hooks are
called for any block of samples, and for the same time more than once.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pluggy

from tdbcur_wrap.arrays import Array, Index

if TYPE_CHECKING:
    from tdbcur_wrap.problem import Problem

PROJECT = "tdbcur"

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


@hookspec(firstresult=True)
def step_columns(t: float, dt: float, state: Array, params: Mapping[str, Array], columns: Index) -> Any:
    """Advance whole samples: `state` (n, k) at t gives (n, k) at t + dt.

    Return None after updating `state` in place.
    """


@hookspec(firstresult=True)
def step_rows(
    t: float, dt: float, state: Array, params: Mapping[str, Array], rows: Index, support: Index, size: int
) -> Any:
    """Advance some rows: `state` (len(support), k) at t gives (len(rows), k) at t + dt.

    Return None after updating those rows of `state` in place.
    """


@hookspec(firstresult=True)
def rhs_columns(t: float, state: Array, params: Mapping[str, Array], columns: Index) -> Any:
    """dV/dt of whole samples: `state` (n, k) gives (n, k)."""


@hookspec(firstresult=True)
def rhs_rows(t: float, state: Array, params: Mapping[str, Array], rows: Index, support: Index, size: int) -> Any:
    """dV/dt of some rows: `state` (len(support), k) gives (len(rows), k)."""


@hookspec(firstresult=True)
def adjacency(rows: Index, times: tuple[float, ...], params: Mapping[str, Array], size: int) -> Any:
    """Every row that one call of the row hook reads to produce `rows`, in any order.

    Most solvers need only `rows`. For one whose reach changes, `times` lists each t at which the row hook
    is about to be called, and `params` holds one sample as an example.
    """


@hookspec
def register_problems() -> "Mapping[str, Callable[..., Problem]] | None":
    """Name problems for the `tdbcur` command. Each value is a function that returns a `Problem`.

    The command finds this hook through the entry-point group `tdbcur`.
    """
