"""The hooks that the author of a solver or a plugin writes. `adapter_spec` has those that only adapters need.

An ensemble is a matrix of n unknowns (rows) by s samples (columns). Three hooks wrap a solver: `step_columns`,
`step_rows` and `adjacency`. They come first, and most readers can stop there.

Mark each with `@tdbcur_wrap.hookimpl`, and list only the arguments that it uses, by the names here. A hook's result
must depend on its arguments alone, and each column of it on that sample alone. Hooks are called for any block of
samples, and for the same time more than once.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.hooks.adapter_spec import *  # noqa: F403 (every hook can be imported from this module)
from tdbcur_wrap.hooks.markers import PROJECT, hookimpl, hookspec  # noqa: F401

if TYPE_CHECKING:
    from tdbcur_wrap.arguments.problem import Problem
    from tdbcur_wrap.results.lowrank import LowRank

# The three hooks that wrap a solver


@hookspec(firstresult=True)
def step_columns(t: float, dt: float, state: Array, params: Mapping[str, Array], columns: Index, y0_shape: Any) -> Any:
    """Advance whole samples by one step. This is the solver as it is.

    Parameters
    ----------
    t, dt : float
        The time at the start of the step, and its length.
    state : array of shape (n, k)
        The k samples at hand, in C order. The hook may overwrite it.
    params : mapping of arrays of shape (k, ...)
        Their parameters, read-only. A scalar one has shape (k,), so it broadcasts against `state`. `params.ensemble`
        holds those of all s samples.
    columns : array of shape (k,)
        Their indices.
    y0_shape : tuple or dict of tuples
        The shape of one sample's `y0`, or its fields' shapes in the order of the rows.

    Returns
    -------
    array of shape (n, k), or None
        The state at t + dt, or None after updating `state` in place.

    Examples
    --------
    >>> import numpy as np
    >>> @hookimpl
    ... def step_columns(dt, state, params):  # upwind advection on a ring
    ...     return state - dt * params["c"] * (state - np.roll(state, 1, axis=0))
    >>> step_columns(0.5, np.array([[4.0], [0.0], [0.0]]), {"c": np.ones(1)}).T
    array([[2., 2., 0.]])
    """


@hookspec(firstresult=True)
def step_rows(
    t: float,
    dt: float,
    state: Array,
    params: Mapping[str, Array],
    rows: Index,
    support: Index,
    size: int,
    y0_shape: Any,
    guidance: Any,
) -> Any:
    """Advance some rows by one step, to the same values as `step_columns` gives there.

    Parameters
    ----------
    t, dt, params, y0_shape
        As for `step_columns`.
    state : array of shape (len(support), k)
        The samples at hand, on `support` only. The hook may overwrite it.
    rows : array of int
        The rows wanted, sorted.
    support : array of int
        `rows` together with `adjacency(rows)`, sorted.
    size : int
        n, the number of rows in a whole sample.
    guidance : object
        What `guide_rows` gave for this call, or None.

    Returns
    -------
    array of shape (len(rows), k), or None
        Those rows at t + dt, or None after updating them in `state`.

    Examples
    --------
    >>> import numpy as np
    >>> @hookimpl
    ... def step_rows(dt, state, params, rows, support, size):
    ...     own, left = (state[np.searchsorted(support, each)] for each in (rows, (rows - 1) % size))
    ...     return own - dt * params["c"] * (own - left)
    >>> step_rows(0.5, np.array([[4.0], [0.0]]), {"c": np.ones(1)}, np.array([1]), np.array([0, 1]), 3)
    array([[2.]])
    """


@hookspec(firstresult=True)
def adjacency(rows: Index, times: tuple[float, ...], params: Mapping[str, Array], size: int, y0_shape: Any) -> Any:
    """Name the rows that one call of the row hook reads. Most solvers need only the argument `rows`.

    Parameters
    ----------
    rows, size, y0_shape
        As for `step_rows`.
    times : tuple of float
        Each t at which the row hook is about to be called, for a solver whose reach changes.
    params : mapping of arrays of shape (1, ...)
        One sample, as an example.

    Returns
    -------
    array of int
        Every row that is read to produce `rows`, in any order.

    Examples
    --------
    >>> import numpy as np
    >>> @hookimpl
    ... def adjacency(rows, size):
    ...     return np.concatenate([rows, (rows - 1) % size])
    >>> adjacency(np.array([0, 5]), 10)
    array([0, 5, 9, 4])
    """


# Other kinds of solver


@hookspec(firstresult=True)
def residual_rows(
    t: float,
    dt: float,
    new: Array,
    state: Array,
    params: Mapping[str, Array],
    rows: Index,
    support: Index,
    size: int,
    y0_shape: Any,
) -> Any:
    """For an implicit step, in place of `step_rows`: its equations on some rows.

    An equation may have any scale and sign, and may be nonlinear. The hook is also called for all the rows.

    Parameters
    ----------
    t, dt, state, params, rows, support, size, y0_shape
        As for `step_rows`.
    new : array of shape (len(support), k)
        A candidate for the state at t + dt.

    Returns
    -------
    array of shape (len(rows), k)
        The residual, which is zero when `new` is the result of `step_columns`.

    Examples
    --------
    >>> import numpy as np
    >>> @hookimpl
    ... def residual_rows(dt, new, state, rows, support):  # backward Euler for du/dt = -u³
    ...     return (new - state + dt * new**3)[np.searchsorted(support, rows)]
    >>> residual_rows(0.5, np.array([[1.0]]), np.array([[1.5]]), [7], [7])
    array([[0.]])
    """


@hookspec(firstresult=True)
def rhs_columns(t: float, state: Array, params: Mapping[str, Array], columns: Index, y0_shape: Any) -> Any:
    """In place of `step_columns`: the right-hand side of whole samples, for the `scheme` of `solve`.

    Parameters
    ----------
    t, state, params, columns, y0_shape
        As for `step_columns`.

    Returns
    -------
    array of shape (n, k)
        dV/dt.

    Examples
    --------
    >>> import numpy as np
    >>> @hookimpl
    ... def rhs_columns(state, params):
    ...     return -params["k"] * state
    >>> rhs_columns(np.ones((1, 2)), {"k": np.array([2.0, 3.0])})
    array([[-2., -3.]])
    """


@hookspec(firstresult=True)
def rhs_rows(
    t: float,
    state: Array,
    params: Mapping[str, Array],
    rows: Index,
    support: Index,
    size: int,
    y0_shape: Any,
    guidance: Any,
) -> Any:
    """In place of `step_rows`: the right-hand side on some rows.

    Parameters
    ----------
    t, state, params, rows, support, size, y0_shape, guidance
        As for `step_rows`.

    Returns
    -------
    array of shape (len(rows), k)
        dV/dt.

    Examples
    --------
    >>> import numpy as np
    >>> @hookimpl
    ... def rhs_rows(state, params, rows, support):
    ...     return -params["k"] * state[np.searchsorted(support, rows)]
    >>> rhs_rows(np.ones((1, 2)), {"k": np.array([2.0, 3.0])}, [7], [7])
    array([[-2., -3.]])
    """


@hookspec(firstresult=True)
def rhs_cross(t: float, ensemble: "LowRank", params: Mapping[str, Array], rows: Index, columns: Index) -> Any:
    """For samples that interact, with `rhs_columns` alone: the right-hand side on some rows and some columns.

    Both results must be exact when `columns` is every sample, and must always agree where they cross. `rhs_columns` is
    then only ever given every sample, by `solve_full` and `check`.

    Parameters
    ----------
    t : float
        The time.
    ensemble : LowRank
        The state V, of shape (n, s), read-only.
    params : mapping of arrays of shape (s, ...)
        The parameters of every sample.
    rows, columns : array of int
        Those wanted.

    Returns
    -------
    on_rows : array of shape (len(rows), s)
        dV/dt on `rows`.
    on_columns : array of shape (n, len(columns))
        dV/dt on `columns`.

    Examples
    --------
    >>> @hookimpl
    ... def rhs_cross(ensemble, rows, columns):  # each sample relaxes to the mean
    ...     left, right = ensemble.U * ensemble.S, ensemble.Y.mean(axis=0) - ensemble.Y
    ...     return left[rows] @ right.T, left @ right[columns].T
    """


@hookspec(firstresult=True)
def run_fine(params: Mapping[str, Any], times: Array) -> Any:
    """For a solver that gives only whole runs, in place of all the hooks above: one sample's run.

    Parameters
    ----------
    params : mapping
        That one sample's values.
    times : array of shape (m,)
        The times to return.

    Returns
    -------
    array of shape (m, ...), list of m states, or dict of fields
        Its state at each of `times`.

    Examples
    --------
    >>> import numpy as np
    >>> @hookimpl
    ... def run_fine(params, times):
    ...     return np.exp(-params["k"] * np.outer(times, np.linspace(0, 1, 1000)))
    >>> run_fine({"k": 2.0}, np.array([0.5, 1.0])).shape
    (2, 1000)
    """


@hookspec(firstresult=True)
def run_coarse(params: Mapping[str, Any], times: Array) -> Any:
    """With `run_fine`: the same run by a low-fidelity model.

    Parameters
    ----------
    params, times
        As for `run_fine`.

    Returns
    -------
    array of shape (m, ...), list of m states, or dict of fields
        Its states may have any shape.

    Examples
    --------
    >>> import numpy as np
    >>> @hookimpl
    ... def run_coarse(params, times):
    ...     return np.exp(-params["k"] * np.outer(times, np.linspace(0, 1, 20)))
    """


# Plugins for the command


@hookspec
def register_problems() -> "Mapping[str, Callable[..., Problem]] | None":
    """Name problems for the `tdbcur` command, which finds this hook through the entry-point group `tdbcur`.

    Returns
    -------
    dict of callables, or None
        Each returns a `Problem`. The first line of its docstring appears in `tdbcur list`.

    Examples
    --------
    >>> from tdbcur_problems import burgers
    >>> @hookimpl
    ... def register_problems():
    ...     return {"my-burgers": burgers}
    """


@hookspec(firstresult=True)
def open_problem(path: Path) -> "Problem | None":
    """Read a kind of file, for `tdbcur run FILE`.

    Parameters
    ----------
    path : Path
        The file.

    Returns
    -------
    Problem or None
        None if the file is not of this plugin's kind.

    Examples
    --------
    >>> @hookimpl
    ... def open_problem(path):
    ...     return read_deck(path) if path.suffix == ".deck" else None
    >>> open_problem(Path("study.toml")) is None
    True
    """
