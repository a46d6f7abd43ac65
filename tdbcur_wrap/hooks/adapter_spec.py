"""The hooks that adapters use: for global terms, solves inside a step, better messages and speed.

A solver that is wrapped by hand needs none of them. They follow the rules in `spec`.
"""

from collections.abc import Callable, Mapping
from typing import Any

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.hooks.markers import hookimpl, hookspec  # noqa: F401 (the examples use hookimpl)

# Terms and solves that read every row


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
        The sampled columns at each call, read-only. With workers, `states[i]` is fetched when it is indexed. For
        projected rows they are examples that serve every call, and the array is broadcast along its first axis.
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
        gives an unknown's coefficients. `iterated` says that the solve is repeated until it converges. `b` and the
        result may also be a tuple `(offset, matrix, coefficients)`, for `offset + matrix @ coefficients`. If `matrix`
        is the same object at every call, the framework multiplies by it only once.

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


# Kernels that take whole grids


@hookspec(firstresult=True)
def seat_rows(count: int, y0_shape: Any) -> Any:
    """With `seated_rows`, and in place of the row hook: offer ways to put the rows of samples on a kernel's grid.

    The samples of one call fall into parts, each with its own rows. It is called in each window, after `examine`.

    Parameters
    ----------
    count : int
        About how many rows a sample needs.
    y0_shape
        As for `step_columns`.

    Returns
    -------
    list of (list of arrays of int, callable), or None
        None leaves it to the row hook, if there is one. The cheapest way comes first, and the last must take any rows.
        Each has the rows that each part may choose among, and `seat(rows)`, which takes those chosen and gives a
        *seating* or None. A seating can be pickled. It has the lists `rows` and `supports`; `each`, the samples of one
        part in a call, which is one unless there is only one part; and `size`, the unknowns that a call advances.

    Examples
    --------
    >>> import numpy as np, types
    >>> @hookimpl
    ... def seat_rows(y0_shape):  # one sample in each call, whole
    ...     every = np.arange(np.prod(y0_shape))
    ...     return [([every], lambda rows: types.SimpleNamespace(rows=rows, supports=[every], each=1, size=len(every)))]
    """


@hookspec(firstresult=True)
def seated_rows(
    seating: Any, slots: Index, dtype: Any, params: Mapping[str, Array], columns: Index, y0_shape: Any
) -> Any:
    """Prepare the calls that advance the rows of a block of samples.

    Parameters
    ----------
    seating : object
        From `seat_rows`.
    slots : array of shape (calls, parts * each)
        The samples in each call, as positions in the block.
    dtype : dtype
        Of the state. The values may have less precision.
    params, columns, y0_shape
        As for `step_columns`.

    Returns
    -------
    callable
        `compute(t, dt, values)`. A row of `values` has each sample of a call on its support, one after the other.
        The result has them on their rows after a step, likewise.

    Examples
    --------
    >>> @hookimpl
    ... def seated_rows(seating, slots, params):  # for u' = -k u
    ...     return lambda t, dt, values: (1 - dt * params["k"][slots]) * values[:, seating.rows[0]]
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

    Such a state may be a little out of range, so this hook should not test it. Validation samples never come here.
    The columns of projected rows do, but the column hook takes a step of theirs in each window.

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
    readings: tuple[Index, Array] | None,
) -> Any:
    """Many calls of `rhs_columns` in one, tried in long runs. With `seated_rows`, of `step_columns` in any run.

    Parameters
    ----------
    steps : list of (float, float)
        Each step's t and dt.
    scheme : tuple of arrays
        The Butcher tableau (A, b, c).
    state, params, columns, y0_shape
        As for `step_columns`, but `state` is read-only. With `seated_rows`, it may be in Fortran order.
    history : array of shape (calls, n, k), or None
        Write into `history[i]` the state that call i of `rhs_columns` would have had.
    readings : (rows, array of shape (len(steps), len(rows), k)), or None
        Only with `seated_rows`. Write into the array those sorted rows after each step.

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
