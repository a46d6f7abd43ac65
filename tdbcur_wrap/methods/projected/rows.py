"""Every sample's steps in the bases of a window, from a few rows of its systems.

The state of a block of samples is its coefficients (q, k). Each of the three `reduce_` functions prepares one kind of
solver, and gives a `Rows` that is small enough to send to the workers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from tdbcur_kernels.svd import pinv
from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.linalg.batched import Factorised, inverted
from tdbcur_wrap.linalg.projection import Basis, Projection, RowMap, System, pivot_rows, project
from tdbcur_wrap.methods.projected.columns import Track
from tdbcur_wrap.methods.projected.snapshots import Snapshots
from tdbcur_wrap.methods.projected.systems import Equations, LinearSolves, ProjectedJacobians, equations, widened
from tdbcur_wrap.models.caller import NEW, Patch
from tdbcur_wrap.models.integrators import Hook
from tdbcur_wrap.models.jacobians import nudges
from tdbcur_wrap.models.kinds.scheme import STAGE, SchemeModel
from tdbcur_wrap.models.model import Model
from tdbcur_wrap.parallel.pool import WorkerPool
from tdbcur_wrap.sampling.samples import Batch
from tdbcur_wrap.stepping.stepper import Stepper

# The pairs of a call and a column whose matrices a projection is fitted to. Each costs an assembly.
EXAMPLES = 48


@dataclass(frozen=True, eq=False)
class Rows(ABC):
    rows: Index  # some rows of the state that are computed
    modes: int  # the most unknowns in a projected system

    @abstractmethod
    def begin(self, stepper: Stepper, batch: Batch, gains: Array | None = None) -> tuple[Hook, Array]:
        """A hook on coefficients, for the window's calls in order; and the samples' row residual, to add to.

        If the solver shows its solves, what each finds is multiplied by the `gains` (k,), as they stand at that call.
        """

    def march(self, stepper: Stepper, values: Array, steps: list[Step], samples: Index) -> tuple[list[Array], Array]:
        """The coefficients of `samples` at first and after each step, and their row residual."""
        batch = stepper.model.samples.batch(samples)
        (hook, row_residual), states = self.begin(stepper, batch), [values]
        for step in steps:
            states.append(stepper.march(hook, states[-1], [step], batch, pure=True).copy())
        return states, row_residual

    def nudged(
        self, stepper: Stepper, states: list[Array], steps: list[Step], samples: Index, nudges: Array
    ) -> list[Array]:
        """The result of each step from its own of the `states`, made larger by the shares `nudges` (steps, k)."""
        batch, gains, results = stepper.model.samples.batch(samples), np.ones(len(samples), states[0].real.dtype), []
        hook, _ = self.begin(stepper, batch, gains)
        for state, step, shares in zip(states, steps, nudges, strict=False):
            gains[:] = 1 + shares
            results.append(stepper.march(hook, state * gains, [step], batch, pure=True).copy())
        return results


@dataclass(frozen=True, eq=False)
class Bases:
    """What the rows are made from. `accuracy` and `magnified` go to `project`, and `tolerance` ends an iteration."""

    stepper: Stepper
    steps: list[Step]
    snapshots: Snapshots
    basis: Basis
    most_modes: int
    accuracy: float
    magnified: bool
    tolerance: float
    shown: Callable[[Sequence[Any]], None] = lambda _: None  # each solve's matrices

    @property
    def batch(self) -> Batch:
        return self.stepper.model.samples.batch(np.array([track.sample for track in self.snapshots.tracks]))

    def examples(self) -> list[tuple[int, int]]:
        """Pairs of a call and a column, spread over both."""
        calls, columns = len(self.snapshots.tracks[0].solutions), len(self.snapshots.tracks)
        count = min(EXAMPLES, calls * columns)
        spread = np.random.default_rng(0).permutation(np.arange(count) * calls // count)
        return [(call, turn % columns) for turn, call in enumerate(spread.tolist())]

    def project(self, key: Hashable, matrices: Sequence[Any]) -> Projection:
        self.shown(matrices)
        return project(self.snapshots.basis(key, self.most_modes), matrices, self.accuracy, self.magnified)


@dataclass(frozen=True, eq=False)
class SolveRows(Rows):
    """For `reduce_solves`: the solver computes `rows` of its result, and `fit` turns them into coefficients."""

    calls: int
    fit: RowMap
    start: Callable[..., Callable[[int, Array], Array]]

    def begin(self, stepper: Stepper, batch: Batch, gains: Array | None = None) -> tuple[Hook, Array]:
        few = isinstance(stepper.pool, WorkerPool)  # the workers take all but the trials, which repay no loading
        solves = LinearSolves(
            len(batch.columns), stepper.model.meter, compiled=not few and stepper.compiles(self.modes)
        )
        solve = solves if gains is None else lambda *given: solves(*given) * gains
        compute, order = self.start(batch.params, solve), iter(range(self.calls))

        def hook(t: float, dt: float, coefficients: Array) -> Array:
            call = next(order)
            with solves.call(self.calls - 1 - call):
                result = widened(self.fit(compute(call, coefficients)), coefficients.shape[1])
            stepper.model.meter.add(rows=len(self.rows) * result.shape[1])
            return result

        return hook, solves.row_residual


def reduce_solves(bases: Bases) -> SolveRows:
    basis, tracks, sizes = bases.basis, bases.snapshots.tracks, [1]
    pool = bases.stepper.pool
    if isinstance(pool, WorkerPool) and bases.stepper.compiles(len(basis.sizes)):
        pool.prepare(_load_kernels)

    def projected(key: Hashable, matrices: Sequence[Any]) -> Projection:
        projection = bases.project(key, matrices)
        sizes.append(len(projection.basis.sizes))
        return projection

    rows = _fitting_rows(basis.modes)
    start = bases.stepper.model.call(
        "reduce_solves",
        bases.steps[0][0],
        bases.batch,
        calls=bases.stepper.calls(bases.steps),
        states=[track.states for track in tracks],
        solutions=[track.solutions for track in tracks],
        examples=bases.examples(),
        basis=basis.vectors,
        rows=rows,
        project=projected,
    )
    fit = RowMap(pinv(basis.modes[rows]) / basis.scale[rows].T)
    return SolveRows(rows, max(sizes), len(tracks[0].solutions), fit, start)


def _load_kernels(*_: object) -> None:
    system = System(np.ones((1, 1)), np.arange(2), np.arange(1), np.ones((1, 1)), 1.0)
    Factorised(system, np.ones((1, 2)), compiled=True).solve(np.ones((1, 2)))


def _fitting_rows(modes: Array) -> Index:
    """Three sets of DEIM rows, each from the rows that are left, which steadies a fit as oversampling does."""
    free, chosen = np.arange(len(modes)), []
    for _ in range(3):
        own = pivot_rows(modes[free]) if len(free) else free
        chosen.append(free[own])
        free = np.delete(free, own)
    return np.sort(np.concatenate(chosen))


@dataclass(frozen=True, eq=False)
class ResidualRows(Rows):
    """For `residual_rows`. `into` and `back` turn coefficients of the state into those of the new state, and back."""

    equations: Equations
    patch: Patch
    fill: Array
    into: Array
    back: Array

    def begin(self, stepper: Stepper, batch: Batch, gains: Array | None = None) -> tuple[Hook, Array]:
        model, jacobians = stepper.model, ProjectedJacobians(self.equations, len(batch.columns), stepper.model.meter)

        def hook(t: float, dt: float, coefficients: Array) -> Array:
            state = (self.fill @ coefficients).astype(model.dtype, copy=False)

            def residual(new: Array, which: Index) -> Array:
                own = model.samples.batch(batch.columns[which])
                return model.residual(t, dt, new, state.take(which, axis=1), own, self.patch)

            return self.back @ jacobians.newton(residual, self.into @ coefficients)

        return hook, jacobians.row_residual


def reduce_residual(bases: Bases) -> ResidualRows:
    model, sparsity = bases.stepper.model, bases.stepper.model.sparsity
    assert sparsity
    matrices: list[Any] = []
    for call, column in bases.examples():
        track = bases.snapshots.tracks[column]
        function = partial(model.whole_residual, *bases.steps[call], track.sample, track.states[call])
        new = track.states[call + 1]
        matrices.append(sparsity.jacobian(function, new, nudges(model.layout, new), formed=not matrices))
    projection = bases.project(NEW, matrices)
    patch = model.patch(projection.rows, bases.steps, None, bases.batch)
    own, basis = projection.basis, bases.basis
    return ResidualRows(
        patch.rows,
        len(own.sizes),
        equations(projection, patch, sparsity, model, bases.tolerance),
        patch,
        basis.vectors[patch.support],
        own.coefficients(basis.vectors),
        basis.coefficients(own.vectors),
    )


@dataclass(frozen=True, eq=False)
class SchemeRows(Rows):
    """For an implicit scheme. `into[i]` and `back[i]` pass between the state and the stages' basis, for level i.

    The stages are those of the scheme for M dz/dt = W f(V z)[p], where M is W V[p]. `per_slope` is M⁻¹ W.
    """

    equations: Equations
    patch: Patch
    into: list[Array]
    back: list[Array]
    per_slope: Array

    def begin(self, stepper: Stepper, batch: Batch, gains: Array | None = None) -> tuple[Hook, Array]:
        model = cast(SchemeModel, stepper.model)
        space = _Projected(self, model, batch)

        def hook(t: float, dt: float, coefficients: Array) -> Array:
            levels = model.scheme.step(space, t, dt, [into @ coefficients for into in self.into])
            return np.sum([back @ level for back, level in zip(self.back, levels, strict=True)], axis=0)

        return hook, space.jacobians.row_residual


class _Projected:
    """The space of a block of samples. Its Jacobians last from stage to stage while they serve."""

    def __init__(self, rows: SchemeRows, model: SchemeModel, batch: Batch) -> None:
        self._rows, self._model, self._samples, self.call = rows, model, batch.columns, 0
        self.jacobians = ProjectedJacobians(rows.equations, len(batch.columns), model.meter)

    def slope(self, t: float, x: Array) -> Array:
        result = self._rows.per_slope @ self._f(t, self._rows.equations.filled(x), np.arange(x.shape[1]))
        self.call += 1
        return result

    def stage(self, t: float, h: float, known: Array, guess: Array) -> Array:
        own = self._rows.patch.own
        on_rows = self._rows.equations.fill[own] @ known

        def residual(x: Array, which: Index) -> Array:
            result = x[own] - on_rows.take(which, axis=1)
            result -= h * self._f(t, x, which)
            return result

        x = self.jacobians.newton(residual, guess)
        self.call += 1
        return x

    def _f(self, t: float, x: Array, which: Index) -> Array:
        patch, batch = self._rows.patch, self._model.samples.batch(self._samples[which])
        self._model.meter.add(rows=len(patch.rows) * len(which))
        return self._model.given.rows(t, 1.0, x, batch, patch, self.call)


def reduce_scheme(bases: Bases) -> SchemeRows:
    model = cast(SchemeModel, bases.stepper.model)
    given, levels, sparsity, tracks = model.given, model.scheme.levels, model.sparsity, bases.snapshots.tracks
    assert sparsity
    stages = [model.scheme.stages(*step) for step in bases.steps]
    matrices: list[Any] = []
    for turn, (call, column) in enumerate(bases.examples()):
        implicit = [i for i, (_, h) in enumerate(stages[call]) if h]
        stage = implicit[turn % len(implicit)]
        x = np.ascontiguousarray(tracks[column].solutions[call][levels + stage][1])
        function = partial(_stage_residual, given, *stages[call][stage], tracks[column].sample)
        matrices.append(sparsity.jacobian(function, x, nudges(given.layout, x), formed=not matrices))
    projection = bases.project(STAGE, matrices)
    own, basis = projection.basis, bases.basis
    calls = [(t, dt) for (_, dt), step in zip(bases.steps, stages, strict=True) for t, _ in step]
    samples, states = _spanning(tracks, own)
    every_call = np.broadcast_to(states, (len(calls), *states.shape))
    patch = given.patch(projection.rows, calls, every_call, model.samples.batch(samples))
    parts = [
        Basis(modes, basis.sizes, scale)
        for modes, scale in zip(*(np.vsplit(each, levels) for each in (basis.modes, basis.scale)), strict=True)
    ]
    mass = projection.weights @ own.vectors[patch.rows]
    return SchemeRows(
        patch.rows,
        len(own.sizes),
        equations(projection, patch, sparsity, given, bases.tolerance),
        patch,
        [own.coefficients(part.vectors) for part in parts],
        [part.coefficients(own.vectors) for part in parts],
        inverted(mass[None])[0] @ projection.weights,
    )


def _stage_residual(model: Model, t: float, h: float, sample: int, x: Array) -> Array:
    return x - h * model.columns(t, h, x.copy(), model.samples.batch(np.full(x.shape[1], sample)))


def _spanning(tracks: list[Track], basis: Basis) -> tuple[Index, Array]:
    """Stages (n, about 2q) that span the basis, and their samples. Global terms are fitted to them at every call."""
    found = [(track.sample, x) for track in tracks for call in track.solutions for _, x in call]
    pool = np.random.default_rng(0).permutation(len(found))[: 8 * len(basis.sizes)]
    states = np.array([found[i][1] for i in pool]).T
    chosen = _fitting_rows(basis.coefficients(states).T)
    return np.array([found[i][0] for i in pool[chosen]]), np.ascontiguousarray(states[:, chosen])
