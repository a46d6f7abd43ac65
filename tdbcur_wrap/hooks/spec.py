"""The hooks: all that a solver or a plugin can implement.

An ensemble is a matrix of n unknowns (rows) by s samples (columns). Three hooks wrap a solver: `step_columns`,
`step_rows` and `adjacency`. They come first, and most readers can stop there.

Mark each with `@tdbcur_wrap.hookimpl`, and list only the arguments that it uses, by the names here. A hook's result
must depend on its arguments alone, and each column of it on that sample alone. Hooks are called for any block of
samples, and for the same time more than once.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pluggy

from tdbcur_wrap.base.arrays import Array, Index

if TYPE_CHECKING:
    from tdbcur_wrap.arguments.problem import Problem
    from tdbcur_wrap.results.lowrank import LowRank

PROJECT = "tdbcur"

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)
"""Mark a function or a method as the hook of its name. It is pluggy's marker, and returns the function unchanged."""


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
def guide_rows(
    rows: Index, calls: list[tuple[float, float]], states: Array, params: Mapping[str, Array], size: int, y0_shape: Any
) -> Any:
    """Prepare the row hook's global terms, such as an FFT, from the sampled columns, which are known on every row.

    Parameters
    ----------
    rows, size, y0_shape
        As for `step_rows`.
    calls : list of (float, float)
        The t and dt of each call of the row hook that is about to be made.
    states : array of shape (len(calls), n, r)
        The sampled columns at each call, read-only. With workers, `states[i]` is fetched when it is indexed.
    params : mapping of arrays of shape (r, ...)
        Their parameters.

    Returns
    -------
    reads : array of int
        The rows that the row hook will read, in place of `adjacency(rows)`. With None for the pair, that hook serves.
    guidance : list or None
        One small object for each call, with which the row hook is exact for the sampled columns. None if there is no
        global term.

    Examples
    --------
    >>> import numpy as np
    >>> @hookimpl
    ... def guide_rows(rows, calls, states):  # weights on the rows that give a sample's mean
    ...     return rows, [states[i].mean(axis=0) @ np.linalg.pinv(states[i][rows]) for i in range(len(calls))]
    >>> guide_rows([0], [(0.0, 0.1)], np.array([[[1.0], [3.0]]]))
    ([0], [array([2.])])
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
def solve_columns(t: float, dt: float, state: Array, params: Mapping[str, Array], columns: Index, y0_shape: Any) -> Any:
    """For an adapter that sees inside linear solves, as `Traced` does: the column hook, and what it solved for.

    After `examine`, a result of None says that the solver has no such solve, and its row hook serves.

    Parameters
    ----------
    t, dt, state, params, columns, y0_shape
        As for `step_columns`.

    Returns
    -------
    result : array of shape (n, k)
        What the column hook gives.
    solutions : list of k lists
        A `(key, x)` for each solve of each sample. Solves with one key share a basis.

    Examples
    --------
    >>> import numpy as np
    >>> @hookimpl
    ... def solve_columns(dt, state, params):
    ...     new = [np.linalg.solve(M + dt * nu * K, M @ u) for u, nu in zip(state.T, params["nu"])]
    ...     return np.transpose(new), [[("heat", x)] for x in new]
    """


@hookspec(firstresult=True)
def reduce_solves(
    calls: list[tuple[float, float]],
    states: list[Array],
    solutions: list[Any],
    examples: list[tuple[int, int]],
    basis: Array,
    rows: Index,
    project: Callable[..., Any],
    params: Mapping[str, Array],
    y0_shape: Any,
) -> Any:
    """With `solve_columns`: prepare a window's projected systems.

    The row hook and `adjacency` must still be given, though this takes their place in a run.

    Parameters
    ----------
    calls : list of (float, float)
        The t and dt of each call in the window.
    states, solutions : list
        At call i, sampled column j had `states[j][i]`, of shape (n,), and `solutions[j][i]`.
    examples : list of (int, int)
        The pairs (i, j) whose matrices are wanted.
    basis : array of shape (n, q)
        The basis of the states.
    rows : array of int
        The rows of the result that are wanted.
    project : callable
        For each key, pass `project(key, matrices)` its CSR matrices at `examples`. The result has the `rows` of the
        system to form, and the unknown's `basis.vectors`. Its `system(starts, columns)` takes the CSR pattern of those
        rows.
    params, y0_shape
        As for `step_columns`, for the sampled columns.

    Returns
    -------
    callable
        `start(params, solve)`, which is called for each block of k samples. It returns `compute(i, coefficients)`: the
        result of call i on `rows`, for the states `basis @ coefficients`. In it, `solve(system, entries, b, iterated)`
        gives an unknown's coefficients. `iterated` says that the solve is repeated until it converges.

    Examples
    --------
    >>> import numpy as np, scipy.sparse
    >>> @hookimpl
    ... def reduce_solves(calls, examples, basis, rows, project, params):  # diag(1 + dt nu d) x = u
    ...     matrices = [scipy.sparse.diags_array(1 + calls[i][1] * params["nu"][j] * d).tocsr() for i, j in examples]
    ...     own = project("decay", matrices)
    ...     system = own.system(np.arange(len(own.rows) + 1), own.rows)
    ...     def start(params, solve):
    ...         def compute(i, coefficients):
    ...             entries = 1 + calls[i][1] * d[own.rows, None] * params["nu"]
    ...             return own.basis.vectors[rows] @ solve(system, entries, basis[own.rows] @ coefficients, False)
    ...         return compute
    ...     return start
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


# Better messages


@hookspec(firstresult=True)
def examine(
    calls: list[tuple[float, float]], state: Array, params: Mapping[str, Array], size: int, y0_shape: Any, count: int
) -> str | None:
    """Refuse a problem, or drop a cache. It is called as `solve` or `check` begins, before any row hook.

    Parameters
    ----------
    calls : list of (float, float)
        Some t and dt from across the run.
    state : array of shape (n, k)
        A few samples near `y0`.
    params, size, y0_shape
        As for `step_rows`.
    count : int
        s, the number of samples.

    Returns
    -------
    str or None
        Any text for `describe` to show.

    Examples
    --------
    >>> @hookimpl
    ... def examine(size, count):
    ...     return f"{count} samples of a rod with {size} cells"
    >>> examine(50, 1000)
    '1000 samples of a rod with 50 cells'
    """


@hookspec(firstresult=True)
def parameter_names(params: Mapping[str, Array], y0_shape: Any) -> Any:
    """Name the parameters that the solver may read.

    Any other is then refused, unless a `y0` or `dt` function reads it, or `y0` is a `LowRank`.

    Parameters
    ----------
    params, y0_shape
        As for `step_columns`.

    Returns
    -------
    list of str

    Examples
    --------
    >>> @hookimpl
    ... def parameter_names():
    ...     return ["nu", "rate"]
    """


# Speed only: each may decline, and none changes a result


@hookspec(firstresult=True)
def filled_rows(
    t: float,
    dt: float,
    fill: Array,
    values: Array,
    params: Mapping[str, Array],
    rows: Index,
    support: Index,
    size: int,
    y0_shape: Any,
    guidance: Any,
) -> Any:
    """The row hook for `state = fill @ values`.

    A linear operator can be multiplied into `fill`, which spares interpolating a wide support for every sample.

    Parameters
    ----------
    t, dt, params, rows, support, size, y0_shape, guidance
        As for `step_rows`.
    fill : array of shape (len(support), m)
        Read-only weights, which interpolate the support.
    values : array of shape (m, k)
        What they act on, read-only.

    Returns
    -------
    array of shape (len(rows), k), or None
        None leaves it to the row hook.

    Examples
    --------
    >>> @hookimpl
    ... def filled_rows(fill, values, rows, support):  # for dV/dt = A V
    ...     return (A[rows][:, support] @ fill) @ values
    """


@hookspec(firstresult=True)
def rebuilt_columns(t: float, dt: float, state: Array, params: Mapping[str, Array], y0_shape: Any) -> Any:
    """The column hook for samples that start from the factors.

    Such a state may be a little out of range, so this hook should not test it. Validation samples never come here, and
    the column hook is compared with the rows once in each window.

    Parameters
    ----------
    t, dt, state, params, y0_shape
        As for `step_columns`, but `state` is read-only.

    Returns
    -------
    array of shape (n, k), or None
        None leaves it to the column hook.

    Examples
    --------
    >>> @hookimpl
    ... def rebuilt_columns(dt, state, params):  # `step_columns` would also assert that the state is positive
    ...     return state - dt * params["k"] * state
    """


@hookspec(firstresult=True)
def march_columns(
    steps: list[tuple[float, float]],
    scheme: tuple[Array, Array, Array],
    state: Array,
    params: Mapping[str, Array],
    history: Array | None,
    columns: Index,
    y0_shape: Any,
) -> Any:
    """Many calls of `rhs_columns` in one, tried in long runs.

    Parameters
    ----------
    steps : list of (float, float)
        Each step's t and dt.
    scheme : tuple of arrays
        The Butcher tableau (A, b, c).
    state, params, columns, y0_shape
        As for `step_columns`, but `state` is read-only.
    history : array of shape (calls, n, k), or None
        Write into `history[i]` the state that call i of `rhs_columns` would have had.

    Returns
    -------
    array of shape (n, k), or None
        The state after `steps`. None leaves it to `rhs_columns`.

    Examples
    --------
    >>> @hookimpl
    ... def march_columns(steps, scheme, state, history):  # dV/dt = -V, by forward Euler only
    ...     if len(scheme[1]) > 1:
    ...         return None
    ...     for i, (t, dt) in enumerate(steps):
    ...         if history is not None:
    ...             history[i] = state
    ...         state = state - dt * state
    ...     return state
    """


@hookspec(firstresult=True)
def march_rows(
    steps: list[tuple[float, float]],
    scheme: tuple[Array, Array, Array],
    fills: Array,
    values: Array,
    params: Mapping[str, Array],
    rows: Index,
    support: Index,
    size: int,
    y0_shape: Any,
) -> Any:
    """Many calls of `rhs_rows` in one, tried in long runs that have no `guidance`.

    Parameters
    ----------
    steps, scheme
        As for `march_columns`.
    fills : array of shape (calls, len(support), len(rows))
        At call i, the state on the support is `fills[i]` times the rows' values then.
    values : array of shape (len(rows), k)
        The rows at the start.
    params, rows, support, size, y0_shape
        As for `step_rows`.

    Returns
    -------
    array of shape (len(rows), k), or None
        The rows after `steps`. None leaves it to `rhs_rows`.

    Examples
    --------
    >>> @hookimpl
    ... def march_rows(steps, scheme, fills, values, rows, support):  # dV/dt = A V, by forward Euler only
    ...     if len(scheme[1]) > 1:
    ...         return None
    ...     for (t, dt), fill in zip(steps, fills):
    ...         values = values + dt * (A[rows][:, support] @ fill) @ values
    ...     return values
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
