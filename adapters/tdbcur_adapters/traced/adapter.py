"""Hooks for a NumPy function of one sample, which is not rewritten."""

import inspect
import timeit
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np

from tdbcur_adapters.arguments import numbers
from tdbcur_adapters.errors import Escape, warn
from tdbcur_adapters.form import broadcast
from tdbcur_adapters.graph.guide import guide
from tdbcur_adapters.graph.nodes import Array, Index, Params
from tdbcur_adapters.graph.solves import Solve
from tdbcur_adapters.states import Fields, flattened, some_samples, timed, transposed
from tdbcur_adapters.traced.capture import capturing
from tdbcur_adapters.traced.direct import DirectSteps
from tdbcur_adapters.traced.example import Example, Test
from tdbcur_adapters.traced.implicit import SampledColumns, reduce, require_seen, result_of, with_loops_settled
from tdbcur_adapters.traced.intercept import SolversReplaced
from tdbcur_adapters.traced.kept import RecentSamples, Sample
from tdbcur_adapters.traced.memory import HIDDEN, HIDDEN_STATE
from tdbcur_adapters.traced.originals import Originals
from tdbcur_adapters.traced.real_fields import real_fields, require_still_real, with_real
from tdbcur_adapters.traced.recording import Trace, TracedCall, record
from tdbcur_adapters.traced.refusal import OTHER_ADAPTERS, Branch, NeedsExample, Refusal, Wrong, refusal, start_of
from tdbcur_adapters.traced.reuse import Reuse, reusing
from tdbcur_adapters.traced.setup import SetUp, carried
from tdbcur_adapters.traced.summary import slower_than_plain, summary
from tdbcur_wrap import InputError, hookimpl

# Recordings kept at a time: one for each branch on t, and for each dt.
KEPT = 32
# The recording equals the function within eps to this power, of each field's size. A solve magnifies round-off.
AGREEMENT_POWER, IMPLICIT_POWER = 0.7, 0.4
# The steps of a march between two tests for NaN. Each takes as long as a cheap operation of the function.
FINITE_EVERY = 16
# After so many calls whose matrices were all new, no more factors are kept. Keeping them slows each small solve.
IN_VAIN = 64
# The arguments that each function may take before its last.
FORMS: dict[str, list[list[str]]] = {
    "step": [["t", "dt", "u"]],
    "rhs": [["t", "u"]],
    "steady": [[], ["guess"]],
    "setup": [[]],
}


class Traced:
    """A solver made from unchanged NumPy and SciPy code for one sample, explicit or implicit.

    Validation samples run the function itself. Rows come from a recording of it. Give `rhs`, `step` or `steady`.

    Parameters
    ----------
    rhs : callable, optional
        `rhs(t, u, params)` returns du/dt, for the `scheme` of `solve`. `u` has the shape of `y0`, or is a dict of its
        fields. The result is the same, or a tuple of the fields in order. `params` holds one sample's values by name.
    step : callable, optional
        `step(t, dt, u, params)` returns the state at t + dt. It may instead update `u` in place and return None.
    steady : callable, optional
        `steady(params)` returns the solution of a problem with no time. Call `solve(solver, samples=samples)`. To start
        from a guess, write `steady(guess, params)`, and give the guess as `y0`.
    setup : callable, optional
        `setup(params)` makes what a sample needs only once, such as arrays, matrices and factorisations. The function
        then gets that in place of `params`.

    Raises
    ------
    InputError
        If the function does not take those arguments. For code that cannot be recorded, `solve` runs every sample, and
        a warning gives the file, the line and the remedy. `check` raises that as an error.

    Examples
    --------
    >>> import tdbcur_wrap as tw
    >>> def step(t, dt, u, params):
    ...     return u + dt * params["nu"] * (np.roll(u, 1) - 2 * u + np.roll(u, -1))
    >>> tw.solve(Traced(step=step), (0, 1), np.arange(200.0), {"nu": np.linspace(1, 2, 300)}, dt=0.1).stats.method
    'windowed'
    """

    _traces: list[tuple[Any, Trace]]
    _implicit: bool | None  # not known on a worker, which is asked for solutions only if it is
    _approved: dict[Test, float]  # tests of convergence, with the visits that leave an iteration to spare
    _replaced: SolversReplaced | None
    _direct: list[tuple[float, Trace, DirectSteps]] | None  # by dt. None if the recordings cannot take whole steps
    _factorises: bool  # whether a call of the function has been seen to factorise a sparse matrix
    _in_vain = 0  # calls in a row that could reuse none of the factors from earlier ones
    _real: tuple[str, ...] = ()  # fields of a complex state that the function needs as real arrays
    _originals: Originals | None = None  # while a run lasts

    def __new__(cls, *, rhs: Any = None, step: Any = None, steady: Any = None, setup: Any = None) -> "Traced":
        kind = _TracedSteady if steady is not None else _TracedRhs if step is None else _TracedStep
        return super().__new__(kind if cls is Traced else cls)

    def __init__(
        self,
        *,
        rhs: Callable[..., Any] | None = None,
        step: Callable[..., Any] | None = None,
        steady: Callable[..., Any] | None = None,
        setup: Callable[..., Any] | None = None,
    ) -> None:
        given = {name: each for name, each in {"rhs": rhs, "step": step, "steady": steady}.items() if each is not None}
        if len(given) != 1:
            raise InputError(
                "Traced takes one function. Give rhs=f(t, u, params), step=f(t, dt, u, params) or steady=f(params)."
            )
        ((self._name, self._function),) = given.items()
        self._stepping, self._setup = rhs is None, None if setup is None else SetUp(setup)
        self._leading = _leading_arguments(self._name, self._function, "made" if self._setup else "params")
        if setup is not None:
            _leading_arguments("setup", setup, "params")
        self._code, self._kept = self._function if setup is None else (self._function, setup), RecentSamples()
        vars(self).update(_unexamined())

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | _unexamined() | {"_originals": None}

    @property
    def _loosest_solve(self) -> tuple[str, float] | None:
        """The name and the rtol of the least accurate iteration. A run that fails looks for its cause here."""
        nodes = (node for _, trace in self._traces for node in trace.hoisted.program.graph)
        solves = [(node.operation.name, node.operation.rtol) for node in nodes if isinstance(node.operation, Solve)]
        return max(solves, key=lambda solve: solve[1], default=None)

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """The framework holds this open from before the first call of a run until after the last."""
        self._originals = originals = Originals(self._code, self._kept.clear)
        self._forget()
        try:
            yield
        except Refusal:
            originals.restore()
            raise
        finally:
            self._originals, self._real = None, ()
            self._forget()

    def _forget(self) -> None:
        """The functions' constants may change between runs."""
        self._kept.clear()
        self._direct, self._factorises, self._in_vain = [], False, 0
        if self._setup:
            self._setup.reset()

    def _without_rows(self, error: Exception) -> bool:
        """Whether `error` refuses only the rows."""
        if not isinstance(error, Refusal) or isinstance(error, Wrong) or not self._originals:
            return False
        self._originals.harmless = False
        return True

    @hookimpl
    def examine(self, calls: list[tuple[float, float]], state: Array, params: Params, y0_shape: Any, count: int) -> str:
        vars(self).update(_unexamined())  # the function's constants may have changed since the last run
        self._implicit, starts, originals = False, Fields(y0_shape).bounds[:-1], self._originals

        def first() -> Array:
            return self._columns(*calls[0], state[:, -1:].copy(), some_samples(params, slice(-1, None)), y0_shape)

        differs = False
        if calls and originals and originals.changed():  # a recording cannot see what only the first call did
            later = first()
            with originals.restored():
                differs = not _alike(first(), later, starts)
            if differs and originals.assignment():  # otherwise the recording may find a better line to name
                raise self._hidden_state()
        try:
            traces = self._examined(calls, state, params, y0_shape)
        except Refusal as error:
            if originals and HIDDEN_STATE in str(error):  # perhaps on a branch that no call here has taken
                originals.note_a_change()
            raise
        if differs:
            raise self._hidden_state()
        if self._setup and calls and len(traces) > 1:  # only one of the branches on t may change what was made
            used = first()
            self._kept.clear()
            if not _alike(first(), used, starts):
                raise carried(self._function)
        if originals:
            originals.harmless = True
        if not self._implicit and calls:
            (t, dt), one = calls[0], some_samples(params, slice(1))
            plain = min(timeit.repeat(partial(self._columns, t, dt, state[:, :1], one, y0_shape), number=1, repeat=2))
            if doubt := slower_than_plain(traces, calls, plain, count):
                warn(doubt)
        return summary(traces, Fields(y0_shape), count, implicit=self._implicit)

    @hookimpl
    def solve_columns(self, t: float, dt: float, state: Array, params: Params, y0_shape: Any) -> Any:
        if self._implicit is False:
            return None
        steps = self._direct_steps(t, dt, state, params, y0_shape)
        found = steps and steps(t, state, params, self._kept.of(params, state.shape[1]))
        return found or self._solving(t, dt, state, params, y0_shape)

    @hookimpl
    def reduce_solves(
        self,
        calls: list[tuple[float, float]],
        states: list[Array],
        solutions: list[Any],
        examples: list[tuple[int, int]],
        basis: Array,
        rows: Index,
        project: Any,
        params: Params,
        y0_shape: Any,
    ) -> Any:
        columns = SampledColumns(calls, states, solutions, params)
        traces = [self._beside(t, dt, columns.slowest(call), y0_shape) for call, (t, dt) in enumerate(calls)]
        return reduce(columns, traces, examples, basis, rows, project)

    @hookimpl
    def guide_rows(
        self, rows: Index, calls: list[tuple[float, float]], states: Array, params: Params, y0_shape: Any
    ) -> Any:
        parts = []
        for call, (t, dt) in enumerate(calls):
            trace = self._trace(t, dt, states.dtype, params, y0_shape)
            trace = trace if trace.verified else self._verified(t, dt, states[call], params, y0_shape)
            parts.append(trace.hoisted)
        programs = {each.program for each in parts}
        if any(program.dense for program in programs):
            with _quiet(trace):
                recordings = [(each.program, each.values(t, params)) for each, (t, _) in zip(parts, calls, strict=True)]
                return guide(recordings, states, rows)
        return np.unique(np.concatenate([program.reads(rows) for program in programs])), None

    @hookimpl
    def filled_rows(
        self,
        t: float,
        dt: float,
        fill: Any,
        values: Array,
        params: Params,
        rows: Index,
        support: Index,
        y0_shape: Any,
        guidance: Any,
    ) -> Any:
        trace = self._trace(t, dt, values.dtype, params, y0_shape)
        hoisted = trace.hoisted
        with _quiet(trace):
            given = hoisted.values(t, params, hoisted.program.needed(rows, guidance.picks if guidance else ()))
            result = hoisted.program.rows(given, values, fill, rows, support, guidance)
        return broadcast(result, (len(rows), values.shape[1]))

    @hookimpl
    def rebuilt_columns(self, t: float, dt: float, state: Array, params: Params, y0_shape: Any) -> Array | None:
        trace = self._trace(t, dt, state.dtype, params, y0_shape)
        hoisted = trace.hoisted
        if not trace.checks and (trace.slow or (hoisted.program.dense and not trace.loops)):
            return None  # compiled code, transforms or solves are most of its time, and would be no quicker
        with _quiet(trace):
            return broadcast(hoisted.program.whole(hoisted.values(t, params), state), state.shape)

    def _columns(
        self, t: float, dt: float, state: Array, params: Params, y0_shape: Any, solutions: Any = None
    ) -> Array:
        fields, samples, function = Fields(y0_shape), transposed(state), partial(timed, params, self._function)
        kept = self._kept.of(params, len(samples)) if self._setup or solutions or self._factorises else []
        for position, flat in enumerate(samples):
            given, solved = self._given(kept, params, position, nullcontext if solutions else self._solvers)
            if solutions:
                solutions[position] += solved
            try:
                with self._solves(kept[position], params, solutions and solutions[position]) if kept else nullcontext():
                    parts = self._call(function, fields, dt, t, fields.split(flat), given)
            except Escape as escape:  # it has kept a stand-in from a recording
                escape.reraise()
            except TypeError:
                call = partial(self._call, function, fields, dt, t, params=given)
                if self._real or not (real := real_fields(call, fields, state[:, position])):
                    raise
                self._real = real
                for each in solutions or ():
                    each.clear()
                return self._columns(t, dt, state, params, y0_shape, solutions)
            result = flattened(parts)
            if result.dtype.kind == "c" != flat.dtype.kind:
                raise InputError(f"{self._name} returned complex values. Make y0 complex, or return the real part.")
            if len(samples) == 1:  # the function may have kept its argument. Several parts make a new array already
                return result.astype(flat.dtype, copy=len(parts) == 1)[:, None]
            flat[:] = result
        if self._setup and self._setup.shared is None:
            self._test_setup(self._setup, t, dt, state, params, fields)
        return transposed(samples)

    def _given(self, kept: list[Sample], params: Params, position: int, watched: Any) -> tuple[Any, list[Any]]:
        """The function's last argument for one sample of a call, and the solutions that went into it."""
        if self._setup:
            return self._setup.made(kept[position], params, position, watched)
        return some_samples(params, position), []

    @contextmanager
    def _solves(self, sample: Sample, params: Params, solutions: list[Any] | None) -> Iterator[None]:
        """Around one call. The time that reused factors save still counts, as the user's own loop would take it."""
        reuse, has_factors = Reuse(sample, timed=solutions is None), Reuse in sample.values
        if reuse.timed and self._in_vain >= IN_VAIN:
            yield
            return
        watched = self._solvers() if reuse.timed and self._factorises else nullcontext()
        with watched, capturing(solutions), reusing(reuse):
            yield
        self._factorises |= reuse.used
        if reuse.timed and has_factors:
            self._in_vain = 0 if reuse.saved else self._in_vain + 1
        getattr(params, "_own_seconds", []).append(reuse.saved)

    def _test_setup(self, setup: SetUp, t: float, dt: float, state: Array, params: Params, fields: Fields) -> None:
        def call(j: int, made: Any) -> Array:
            start = fields.split(state[:, -j].copy())
            return flattened(self._call(self._function, fields, dt, t, start, made)).astype(state.dtype)

        alike = partial(_alike, starts=fields.bounds[:-1])
        setup.test(lambda j: setup.function(some_samples(params, -j)), call, alike, self._function)
        self._kept.clear()

    def _solvers(self) -> AbstractContextManager[None]:
        self._replaced = self._replaced or SolversReplaced(self._code)
        return self._replaced()

    def _call(self, function: Any, fields: Fields, dt: float, t: Any, state: Any, params: Any) -> list[Any]:
        state = with_real(state, self._real) if self._real else state
        result = function(*[{"t": t, "dt": dt}.get(name, state) for name in self._leading], params)
        parts = fields.parts(state if result is None and self._stepping and self._leading else result, self._name)
        if self._real:
            require_still_real(dict(zip(fields.shapes, parts, strict=True)), self._real)
        return parts

    def _hidden_state(self) -> Refusal:
        place = self._originals and self._originals.assignment()
        return refusal(place or start_of(self._function), HIDDEN_STATE, HIDDEN)

    def _trace(
        self,
        t: float,
        dt: float,
        dtype: Any,
        params: Params,
        y0_shape: Any,
        example: Example | None = None,
        may_iterate: bool = True,
    ) -> Trace:
        """dt is a plain number to the function, since matrices are often built from it.

        With `may_iterate`, a loop may end on a test of the state with no example beside it.
        """
        key = (
            dt * self._stepping,
            dtype,
            y0_shape,
            [(name, each.shape[1:], each.dtype) for name, each in params.items()],
            example and [key for key, _ in example.solutions],
        )
        for made_for, trace in self._traces:
            if made_for == key and trace.holds_for(params) and trace.holds_at(t):
                return trace
        fields = Fields(y0_shape)
        call = partial(self._call, self._setup.before(self._function) if self._setup else self._function, fields, dt)
        make = partial(record, TracedCall(self._code, call, self._stepping, t, fields, dtype, params, may_iterate))
        settled = partial(with_loops_settled, make, t, example, self._approved) if example else make
        trace = self._setup.recorded(settled, params) if self._setup else settled()
        self._traces = [(key, trace), *self._traces[: KEPT - 1]]
        return trace

    def _verified(
        self, t: float, dt: float, state: Array, params: Params, y0_shape: Any, example: Example | None = None
    ) -> Trace:
        """A new recording is compared with the function on every row of one sample."""
        trace = self._trace(t, dt, state.dtype, params, y0_shape, example)
        if not trace.verified:
            state, params = given = state[:, -1:], some_samples(params, slice(-1, None))
            with np.errstate(all="ignore"):
                try:
                    own = self._columns(t, dt, state, params, y0_shape)
                except Exception:
                    if trace.checks and not example:  # an approximate state may fail them
                        return trace
                    raise
                ours = result_of(trace, t, example) if example else trace.result.evaluate(t, params, state)
            bounds, unused = Fields(y0_shape).bounds[:-1], np.isnan(state) & (np.isnan(own) | (not self._stepping))
            state, own, ours = (np.where(unused, 0, each) for each in (np.nan_to_num(state), own, ours))
            sizes = np.maximum.reduceat(np.maximum(abs(own), abs(state) / (1 if self._stepping else dt)), bounds)
            power = IMPLICIT_POWER if example else AGREEMENT_POWER
            allowed = np.finfo(state.dtype).eps ** power * (sizes + 1e-3 * sizes.max())
            if np.isfinite(own).all() and not (np.maximum.reduceat(abs(ours - own), bounds) <= allowed).all():
                for place, call in trace.overwrites[:1]:
                    raise refusal(place, f"what {call} leaves in its argument", "Use only the array that it returns.")
                if self._originals:
                    self._originals.look()  # before a flag flips back
                if not _alike(own, np.where(unused, 0, self._columns(t, dt, *given, y0_shape)), bounds):
                    raise self._hidden_state()
                raise refusal(
                    start_of(self._function),
                    "this function: its recording gives other numbers than it does",
                    f"Look for compiled code, a test of an argument's type, or hidden state. {HIDDEN} {OTHER_ADAPTERS}",
                )
            if example:
                require_seen(trace, example)
            trace.verified = True
        return trace

    def _beside(self, t: float, dt: float, example: Example, y0_shape: Any) -> Trace:
        return self._verified(t, dt, example.state, example.params, y0_shape, example)

    def _solving(self, t: float, dt: float, state: Array, params: Params, y0_shape: Any) -> tuple[Array, list[Any]]:
        solutions: list[Any] = [[] for _ in range(state.shape[1])]
        with self._solvers():
            return self._columns(t, dt, state, params, y0_shape, solutions), solutions

    def _direct_steps(self, t: float, dt: float, state: Array, params: Params, y0_shape: Any) -> DirectSteps | None:
        """They are given up for good if a recording cannot serve, or if the steps need many recordings."""
        if (known := self._direct) is None or state.dtype.char not in "dD":
            return None
        for made_for, trace, steps in known:
            if made_for == dt * self._stepping and trace.holds_for(params) and trace.holds_at(t):
                return steps
        last = state[:, -1:], some_samples(params, slice(-1, None))
        with suppress(Refusal):  # which `reduce_solves` raises in its turn
            trace = self._beside(t, dt, Example(*last, self._solving(t, dt, *last, y0_shape)[1][0]), y0_shape)
            if len(known) < KEPT // 2 and trace.verified and (steps := DirectSteps(trace)).serves:
                self._direct = [(dt * self._stepping, trace, steps), *known]
                return steps
        self._direct = None
        return None

    def _examined(self, calls: list[tuple[float, float]], state: Array, params: Params, y0_shape: Any) -> list[Trace]:
        """The function is implicit if its plain recording fails at a solve, or at a branch in a call that solves."""
        state, params = state[:, -1:], some_samples(params, slice(-1, None))
        traces: dict[Trace, None] = {}
        for t, dt in calls:
            if len(traces) >= KEPT // 2:
                break
            if self._implicit and any(key[0] == dt * self._stepping and own.holds_at(t) for key, own in self._traces):
                continue
            if not self._implicit:
                try:
                    self._trace(t, dt, state.dtype, params, y0_shape, may_iterate=False)
                    traces[self._verified(t, dt, state, params, y0_shape)] = None
                    continue
                except (NeedsExample, Branch) as error:
                    refused = error
            (solutions,) = self._solving(t, dt, state, params, y0_shape)[1]
            if not self._implicit and not solutions and isinstance(refused, Branch):
                traces[self._verified(t, dt, state, params, y0_shape)] = None
                continue
            self._implicit = True
            traces[self._beside(t, dt, Example(state, params, solutions), y0_shape)] = None
        return list(traces)


class _TracedStep(Traced):
    def _march(self, steps: list[tuple[float, float]], state: Array, params: Params, y0_shape: Any) -> Array | None:
        """`step_columns` for each of `steps`, one sample after another. None if a value is not finite."""
        fields, samples, function = Fields(y0_shape), transposed(state), self._function
        kept = self._kept.of(params, len(samples)) if self._setup else []
        bare = None in fields.shapes and len(self._leading) == 3  # the usual form, which needs least between steps
        for position, flat in enumerate(samples):
            given, u = self._given(kept, params, position, nullcontext)[0], fields.split(flat.copy())
            for count, (t, dt) in enumerate(steps, 1 - len(steps)):
                if bare:
                    new = u if (new := function(t, dt, u, given)) is None else new
                    if getattr(new, "shape", None) != y0_shape:
                        fields.parts(new, self._name)
                    u = np.asarray(new).astype(flat.dtype, "C", "same_kind")
                else:
                    parts = self._call(function, fields, dt, t, u, given)
                    u = fields.split(flattened(parts).astype(flat.dtype, "C", "same_kind"))
                if not count % FINITE_EVERY:
                    flat[:] = flattened(fields.parts(u, self._name))
                    if not np.isfinite(flat).all():
                        return None
        return transposed(samples)

    @hookimpl
    def step_columns(self, t: float, dt: float, state: Array, params: Params, y0_shape: Any) -> Array:
        return self._columns(t, dt, state, params, y0_shape)

    @hookimpl
    def step_rows(
        self,
        t: float,
        dt: float,
        state: Array,
        params: Params,
        rows: Index,
        support: Index,
        y0_shape: Any,
        guidance: Any,
    ) -> Any:
        return self.filled_rows(t, dt, None, state, params, rows, support, y0_shape, guidance)


class _TracedSteady(_TracedStep):
    """One step, from the guess to the solution."""

    t_span, dt, steady = (0.0, 1.0), 1.0, True
    _blank: Any = None

    def y0(self, params: Params) -> Any:
        """Zeros in the shape of the solution, with its NaN. One call of the function shows that shape."""
        if self._leading:
            raise InputError("steady takes a first guess, but there is none. Pass it as y0=, or write steady(params).")
        if self._blank is None:
            result = self._function(self._setup.function(params) if self._setup else params)
            several = isinstance(result, Mapping)
            self._blank = {name: _blank(each) for name, each in result.items()} if several else _blank(result)
        return self._blank

    def _forget(self) -> None:
        super()._forget()
        self._blank = None


class _TracedRhs(Traced):
    @hookimpl
    def rhs_columns(self, t: float, state: Array, params: Params, y0_shape: Any) -> Array:
        return self._columns(t, 0.0, state, params, y0_shape)

    @hookimpl
    def rhs_rows(
        self, t: float, state: Array, params: Params, rows: Index, support: Index, y0_shape: Any, guidance: Any
    ) -> Any:
        return self.filled_rows(t, 0.0, None, state, params, rows, support, y0_shape, guidance)


def _alike(a: Array, b: Array, starts: list[int]) -> bool:
    """In each field, as closely as two solves agree. One may have started from the other's result."""
    a, b = np.nan_to_num(a), np.nan_to_num(b)
    sizes, gaps = (np.maximum.reduceat(abs(each), starts) for each in (a, a - b))
    return bool((gaps <= np.finfo(a.dtype).eps ** IMPLICIT_POWER * (sizes + 1e-3 * sizes.max())).all())


def _blank(field: Any) -> Array:
    values = numbers("The result of steady", field, "Return the solution as an array, or as a dict of arrays.")
    return np.where(np.isnan(values), np.nan, 0).astype(np.result_type(values, 0.0))


def _quiet(trace: Trace) -> Any:
    """Every sample goes every way through a branch, and may leave a function's domain on a way that is not its own."""
    return np.errstate(all="ignore") if trace.forks else nullcontext()


def _unexamined() -> dict[str, Any]:
    return {
        "_traces": [],
        "_implicit": None,
        "_approved": {},
        "_replaced": None,
        "_direct": [],
        "_factorises": False,
    }


def _leading_arguments(name: str, function: Any, last: str) -> list[str]:
    """The names of those that come before the `last`. The function must take them."""
    forms = FORMS[name]
    wanted = " or ".join(f"({', '.join([*form, last])})" for form in forms)
    remedy = f"Give {name}=lambda {', '.join([*forms[0], last])}: ..., and call yours in it."
    if not callable(function):
        raise InputError(f"{name} is {type(function).__name__}. {remedy}")
    try:
        signature = inspect.signature(function)
    except ValueError:  # compiled code may have none
        return forms[0]
    for form in forms:
        with suppress(TypeError):
            names = list(signature.bind(*form, last).arguments)
            if any(own in names and names.index(own) != i for i, own in enumerate(form) if own != "u"):
                raise InputError(
                    f"{name} takes {signature}, but the order must be ({', '.join([*form, last])}). {remedy}"
                )
            return form
    raise InputError(f"{name} takes {signature}, but is called with {wanted}. {remedy}")
