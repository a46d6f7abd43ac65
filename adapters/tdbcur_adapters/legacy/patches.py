"""Hooks for a compiled, local step routine that accepts a grid of any size."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from tdbcur_adapters.arguments import choice, function, listed, mapping, whole
from tdbcur_adapters.errors import warn
from tdbcur_adapters.graph.nodes import Array, Index, Params
from tdbcur_adapters.legacy.cutter import Cut, Cutter
from tdbcur_adapters.legacy.kernel import (
    AGREEMENT_POWER,
    COSTLY_LINES,
    COSTLY_SECONDS,
    LINES_PER_CELL,
    LocalKernel,
    least_lines,
    least_seconds,
)
from tdbcur_adapters.legacy.sharing import MANY, Sharing
from tdbcur_adapters.legacy.stacks import Stacks, StepBatch
from tdbcur_adapters.legacy.stitch import near_walls
from tdbcur_adapters.opaque.adapter import Opaque
from tdbcur_adapters.states import Fields, flattened, like, some_samples, timed, transposed
from tdbcur_wrap import InputError, hookimpl

# Cells tried when the kernel is examined, in groups: a small grid holds one group.
GROUPS, GROUP = 24, 48
MOST_REACH = 64
# Times across the run at which sharing is tried beforehand, and the rows that it is tried on.
TRIED_TIMES, TRIED_ROWS = 5, 4
# About how many samples a run takes on the whole grid: the columns and the validation samples.
WHOLE_SAMPLES = 20
# The fewest seconds that a step takes for each unknown, if that is lost in the noise of timing a costly call.
FASTEST_UNKNOWN = 5e-10

ROW_HOOKS = "step_rows", "filled_rows", "adjacency"
SEATED_HOOKS = "step_columns", "march_columns", "examine", "seat_rows", "seated_rows"


class Patches:
    """A solver made from an explicit, local kernel that takes a grid of any size, as in C, Fortran or Numba.

    Samples are laid side by side, to share a call, where separate calls confirm the result. A parameter that differs
    among them is then an array with a value for each cell.

    Parameters
    ----------
    step : callable
        `step(t, dt, u, fields, params)` advances one sample. `u` is an array or a dict of them, as `y0` is. The step
        may update it in place and return None.
    reach : int
        How many cells away one step reads, all its stages and its ghost cells included.
    fields : dict of arrays in the shape of the grid, or callable, optional
        Coefficients or coordinates. The kernel gets them cut like `u`. A function `fields(params)` gives that dict for
        one sample. The run then goes as for `Opaque`, but on small grids, and needs `tol`.
    axes : tuple of int, optional
        The grid's axes, if `u` also has components: (1, 2) for the shape (3, nx, ny).
    order : {"C", "F"}
        How the arrays lie in memory when the kernel gets them. They are always contiguous.
    costly : bool, optional
        Whether a call has a large fixed cost, so that samples should share few and large grids. By default a call is
        costly if it runs 1,000 lines of Python or more on a few cells, as one through Devito does. Pass True if the
        cost lies outside Python, as in starting a process.

    Raises
    ------
    InputError
        If an argument cannot be used. A `reach` that is too small is refused as a run begins.

    Examples
    --------
    >>> import tdbcur_wrap as tw
    >>> def kernel(t, dt, u, fields, params):
    ...     u[1:-1] += dt * params["nu"] * np.diff(u, 2)
    >>> tw.check(Patches(kernel, reach=1), (0, 1), np.arange(50.0), {"nu": [1.0, 1.5, 2.0]}, dt=0.1)
    """

    def __init__(
        self,
        step: Callable[..., Any],
        reach: int = 2,
        fields: Callable[..., Mapping[str, Any]] | Mapping[str, Any] | None = None,
        *,
        axes: tuple[int, ...] | None = None,
        order: str = "C",
        costly: bool | None = None,
    ) -> None:
        self._step = function("step", step, "a function step(t, dt, u, fields, params)")
        self._reach, self._order = whole("reach", reach, 1), choice("order", order, ("C", "F"))
        self._costly = None if costly is None else choice("costly", costly, (True, False))
        self._seated = Opaque(step, fields, reach, axes=axes, order=order)
        self._seated._numpy_only, self._seated._any_size = True, callable(fields) and not costly
        if callable(fields):  # a hook that is None is no longer one
            own = {name: getattr(self._seated, name) for name in SEATED_HOOKS}
            vars(self).update(dict.fromkeys(ROW_HOOKS), **own)
            return
        given = mapping("fields", fields)
        try:
            self._coefficients = {name: np.array(each, order=self._order) for name, each in given.items()}
        except ValueError as error:
            raise InputError(f"fields holds what is no array: {error} Give arrays over the grid.") from None
        grid_axes = None if axes is None else [whole("An axis", axis) for axis in listed(axes)]
        self._cutter = Cutter(self._coefficients, grid_axes, order)
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._kernel = LocalKernel(self._step, self._reach, self._cutter, self._order, self._costly)
        self._sharing = Sharing(self._kernel)
        self._window: Any = None
        self._kept: dict[bytes, Stacks] = {}
        self._seats = False

    @hookimpl
    def step_columns(self, t: float, dt: float, state: Array, params: Params, y0_shape: Any) -> Array:
        fields, samples = Fields(y0_shape), transposed(state)
        self._cutter.grid(fields)
        for position, flat in enumerate(samples):
            given = fields.split(flat, partial(np.asarray, order=self._order))
            result = timed(params, self._step, t, dt, given, self._coefficients, some_samples(params, position))
            parts = fields.parts(given if result is None else result, "step")
            flat[:] = flattened(parts)
        return transposed(samples)

    @hookimpl
    def step_rows(
        self, t: float, dt: float, state: Array, params: Params, rows: Index, support: Index, y0_shape: Any
    ) -> Array:
        samples = _given(t, dt, state, params)
        return self._sharing.advance(self._stacks(samples, rows, support, y0_shape), samples).T

    @hookimpl
    def filled_rows(
        self,
        t: float,
        dt: float,
        fill: Array,
        values: Array,
        params: Params,
        rows: Index,
        support: Index,
        y0_shape: Any,
    ) -> Array | None:
        """With this hook the samples come in far larger blocks, so that more of them can share a call."""
        if self._overridden:
            return None
        samples = StepBatch(t, dt, lambda which, at: values.T[which] @ fill[at].T, params, values.shape[1])
        return self._sharing.advance(self._stacks(samples, rows, support, y0_shape), samples).T

    @hookimpl
    def seat_rows(self, count: int) -> Any:
        """Under `tol`, a costly kernel is best served as an opaque one: on its own grid, and in long steps."""
        return self._seated.seat_rows(count) if self._seats else None

    @hookimpl
    def seated_rows(self, seating: Any, slots: Index, dtype: Any, params: Params, columns: Index, y0_shape: Any) -> Any:
        return self._seated.seated_rows(seating, slots, dtype, params, columns, y0_shape)

    @hookimpl
    def adjacency(self, rows: Index, y0_shape: Any) -> Index:
        return np.unique(self._cutter.cut(Fields(y0_shape), rows, self._reach).reads)

    @hookimpl
    def examine(self, calls: list[tuple[float, float]], state: Array, params: Params, y0_shape: Any, count: int) -> str:
        """Compare small grids with the whole one, and name the cause of a difference. Then try sharing calls."""
        self._start_afresh()
        fields, rng, (t, dt) = Fields(y0_shape), np.random.default_rng(0), calls[0]
        first = some_samples(params, slice(1))
        whole_grid = self.step_columns(t, dt, state[:, :1], first, y0_shape)[:, 0]
        sizes = np.fmax.reduceat(np.fmax(abs(whole_grid), abs(state[:, 0])), fields.bounds[:-1])
        allowed = np.repeat(np.finfo(state.dtype).eps ** AGREEMENT_POWER * sizes, np.diff(fields.bounds))
        if (abs(self.step_columns(t, dt, state[:, :1], first, y0_shape)[:, 0] - whole_grid) > allowed).any():
            raise InputError(
                "The kernel is not repeatable: it carries state from one call to the next, as in a COMMON block or a "
                "SAVE or static variable. Set all such state in every call, and put earlier time levels in y0."
            )
        ends = [np.array(fields.bounds[:-1]), np.array(fields.bounds[1:]) - 1]
        overhead = partial(self._overhead, _given(t, dt, state, params), fields, ends[0], np.arange(fields.size))
        self._count_a_call(overhead)
        for rows in [*ends, *(np.unique(rng.integers(fields.size, size=GROUP)) for _ in range(GROUPS))]:
            cut = self._kernel.cut(fields, rows)
            got = self._kernel.on_each(cut, t, dt, state[cut.reads, :1].T.copy(), first)[0]
            wrong = ~(abs(got - whole_grid[rows]) <= allowed[rows]) & ~np.isnan(whole_grid[rows])
            if wrong.any():
                self._explain(t, dt, state[:, :1], first, fields, int(rows[wrong][0]), allowed)
        cut = self._kernel.cut(fields, np.union1d(rows, ends))  # a parameter may act only at a wall
        self._warn_of_frozen(cut, calls, state[cut.reads, :1].T, params)
        share = fields.size / len(self._cutter.cut(fields, rows[:15], self._reach).reads)
        obstacle, scalars = self._try_sharing(calls, state, params, fields), sorted(self._sharing.scalars)
        shared = f"shared by samples that agree on {' and '.join(map(repr, scalars))}" if scalars else "shared"
        if self._kernel.costly and count >= MANY and not (scalars or obstacle or self._overridden):
            self._seats = bool(self._seated.examine(calls, state, params, y0_shape))
        if count >= MANY and (call := overhead(least_seconds, COSTLY_SECONDS)):
            whole_seconds = least_seconds(lambda: self.step_columns(t, dt, state[:, :1], first, y0_shape))
            self._warn_of_cost(call, whole_seconds, fields.size, count, obstacle)
        return (
            f"{'grid':<16} {self._cutter.grid(fields)}, which is {share:.3g} times the stitched grid of 15 rows\n"
            f"{'calls':<16} {f'one for each sample and step. {obstacle}' if obstacle else shared}"
        )

    @property
    def _overridden(self) -> bool:
        """Whether a subclass has its own rows, which the short cuts would pass by."""
        return (type(self).step_rows, type(self).adjacency) != (Patches.step_rows, Patches.adjacency)

    def _stacks(self, samples: StepBatch, rows: Index, support: Index, y0_shape: Any) -> Stacks:
        """They are kept for as long as the support is the same."""
        if self._kernel.costly is None:  # a worker has not examined the kernel
            self._count_a_call(partial(self._overhead, samples, Fields(y0_shape), rows, support))
        if self._window != (window := (support.tobytes(), y0_shape)) or len(self._kept) > 2:
            self._window, self._kept = window, {}
        if rows.tobytes() not in self._kept:
            self._kept[rows.tobytes()] = Stacks(self._kernel, Fields(y0_shape), rows, support)
        return self._kept[rows.tobytes()]

    def _count_a_call(self, overhead: Callable[..., float]) -> None:
        if self._kernel.costly is None:
            self._kernel.costly = overhead(least_lines, COSTLY_LINES, LINES_PER_CELL) > 0

    def _overhead(
        self, samples: StepBatch, fields: Fields, rows: Index, support: Index, cost: Any, *limits: float
    ) -> float:
        """`LocalKernel.overhead` for the first of `samples`, where `cost` measures a call."""

        def cost_on(cut: Cut) -> float:
            start = samples.states(np.arange(1), np.searchsorted(support, cut.reads))
            return cost(lambda: self._kernel.on_each(cut, samples.t, samples.dt, start.copy(), samples.params))

        return self._kernel.overhead(fields, rows[:1], cost_on, *limits)

    def _try_sharing(self, calls: list[tuple[float, float]], state: Array, params: Params, fields: Fields) -> str:
        """Why hardly any samples can share a call, or nothing."""
        rows = np.unique(np.random.default_rng(0).integers(fields.size, size=GROUP))
        near = near_walls(self._cutter.grid(fields), self._cutter.cells(fields, rows), self._reach).sum(axis=1)
        stacks = Stacks(self._kernel, fields, rows[near == near.min()][:TRIED_ROWS], np.arange(fields.size))
        if stacks.calls(_given(*calls[0], state, params)) == np.inf:
            return f"The grid is too small to lay samples side by side at reach={self._reach}."
        for i in np.unique(np.linspace(0, len(calls) - 1, TRIED_TIMES).astype(int)):
            self._sharing.try_out(stacks, _given(*calls[i], state, params))
        return self._sharing.obstacle(params)

    def _warn_of_cost(self, call: float, whole_seconds: float, size: int, count: int, obstacle: str) -> None:
        """Compare with a loop that takes all of a sample's steps in one call."""
        plain = count * max(whole_seconds - call, FASTEST_UNKNOWN * size)
        if WHOLE_SAMPLES * whole_seconds + (count * call if obstacle else 0) >= plain:
            advice = obstacle or (
                f"About {WHOLE_SAMPLES} samples run on the whole grid, a call for each step, which is too many for "
                f"{count:,} samples. Let the kernel take several steps in a call, and multiply dt and reach by as many."
            )
            warn(
                f"A call of the kernel takes {1e3 * call:.2g} ms on a few cells, and {1e3 * whole_seconds:.2g} ms on "
                "the whole grid. So expect this run to be slower than a loop that takes all of a sample's steps in one "
                f"call. {advice}"
            )
        elif self._costly is None and not (self._kernel.costly or obstacle):
            warn(
                f"A call of the kernel takes {1e3 * call:.2g} ms on a few cells. Pass costly=True to Patches, so that "
                "more samples share each call, on grids that may be larger than the whole one; or pass costly=False."
            )

    def _explain(
        self, t: float, dt: float, state: Array, params: Params, fields: Fields, row: int, allowed: Array
    ) -> None:
        before = self.step_columns(t, dt, state, params, fields.y0_shape)[row, 0]
        for reach in range(self._reach, MOST_REACH + 1):
            changed = state * (1 - 1e-2 * np.random.default_rng(reach).random(state.shape)).astype(state.dtype)
            reads = self._cutter.cut(fields, np.array([row]), reach).reads
            changed[reads] = state[reads]
            if abs(self.step_columns(t, dt, changed, params, fields.y0_shape)[row, 0] - before) <= allowed[row]:
                break
        if reach > self._reach:
            raise InputError(
                f"reach={self._reach} is too small: at row {row} one step reads {reach} cells away or more. Count "
                "every stage of the step. If it reads the whole grid, as an implicit step does, write the "
                "hook residual_rows or use Sealed."
            )
        raise InputError(
            f"The kernel gives another result for row {row} on a small grid that holds all it reads. It seems to "
            "derive its spacing or a position from the array's size or index. Pass the spacing as a constant, and "
            "positions and coefficients through `fields`."
        )

    def _warn_of_frozen(self, cut: Cut, calls: list[tuple[float, float]], start: Array, params: Params) -> None:
        """A parameter that the step asks for and that changes nothing was most likely frozen by a compiler."""
        for name, values in params.items():
            if np.array_equal(values[0], values[-1]):
                continue
            pair = {key: each[[0, -1 if key == name else 0]] for key, each in params.items()}
            results = (self._kernel.on_each(cut, t, dt, start[[0, 0]], like(params, pair)) for t, dt in calls)
            if all(np.array_equal(*result) for result in results):
                without = {key: each[:1] for key, each in params.items() if key != name}
                try:
                    self._kernel.on_each(cut, *calls[0], start.copy(), without)
                except KeyError:
                    warn(
                        f"The step asks for the parameter {name!r}, but changing it had no effect near y0. If it "
                        "should have, look for compiled code that froze it as a global, and pass it as an argument."
                    )


def _given(t: float, dt: float, state: Array, params: Params) -> StepBatch:
    return StepBatch(t, dt, lambda which, at: state.T[which].take(at, axis=1), params, state.shape[1])
