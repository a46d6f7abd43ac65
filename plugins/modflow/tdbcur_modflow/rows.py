"""Take every other sample through a window's time steps, from the water balance of a few cells.

The heads are V z, in the basis V of the columns' heads. Each step solves the projected balance for z, by Newton's
method with a Jacobian that is kept for as long as it serves, and with Anderson's acceleration.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_modflow.balance import Balance, Changes, Situation
from tdbcur_modflow.columns import Stepping
from tdbcur_modflow.faces import Conductances, Neighbourhood
from tdbcur_modflow.inputs import Drawn, Uncertain, grid_arrays, one_sample
from tdbcur_modflow.simulation import Array, FlowModel
from tdbcur_wrap import InputError

KEY = "head"
# An iteration ends at a correction below this share of what the basis cuts from a column, or of its last mode.
OF_CUT, OF_LAST_MODE = 0.3, 0.02
# A Jacobian costs about ten iterations. It is renewed after so many, and if the step's length changes by this factor.
PATIENCE, LONGER = 8, 1.6
MOST_ITERATIONS, REMEMBERED = 48, 4

Solve = Callable[..., Array]


@dataclass(frozen=True, eq=False)
class ReducedWindow:
    """The state's coefficients c give the old heads `before @ c`, and the first guess `shifts[i] + carried @ c`."""

    inputs: list[Uncertain]
    situations: list[Situation]
    system: Any
    before: Array
    carried: Array
    shifts: list[Array]
    tolerance: float
    on_support: Array  # V there
    on_rows: Array  # and on the rows of the state that are wanted
    lowest: Array  # the bounds of the state on those, as a dry cell has the height of its bottom
    highest: list[Array]

    def __call__(self, params: Mapping[str, Array], solve: Solve) -> Callable[[int, Array], Array]:
        return SampleBlock(self, params, solve)


def reduced(
    stepping: Stepping,
    steps: list[int],
    states: list[Array],
    solutions: list[Any],
    examples: list[tuple[int, int]],
    basis: Array,
    rows: Array,
    project: Callable[..., Any],
    params: Mapping[str, Array],
) -> ReducedWindow:
    """The arguments are those of the hook `reduce_solves`."""
    model, whole = stepping.model, stepping.whole
    forcings, heads = [stepping.forcings[step] for step in steps], [[call[0][1] for call in each] for each in solutions]

    def old(call: int, column: int) -> Array:
        return np.where(model.never_wet, model.bottom, states[column][call][model.places])

    wetness = [_wetness(model, [each[i + 1][model.places] for each in states]) for i in range(len(steps))]
    matrices = []
    for i, j in examples:
        balance = stepping.balance(forcings[i], stepping.drawn(one_sample(params, j)), old(i, j), *wetness[i])
        matrices.append(whole.matrix(balance.jacobian(heads[j][i][:, None])[0][:, 0]))
    projection = project(KEY, matrices)
    around, vectors = Neighbourhood(model, projection.rows), projection.basis.vectors
    coefficients, before = projection.basis.coefficients, np.where(model.never_wet[:, None], 0, basis[model.places])
    shifts = []
    for i in range(len(steps)):
        change = np.mean([heads[j][i] - old(i, j) * ~model.never_wet for j in range(len(heads))], axis=0)
        shifts.append(coefficients(change[:, None]))
    cells = model.places.searchsorted(rows).clip(max=model.count - 1)  # any serves for a row that is inactive
    return ReducedWindow(
        stepping.inputs,
        [Situation(around, forcing, *each) for forcing, each in zip(forcings, wetness, strict=True)],
        projection.system(*around.pattern[:2]),
        before[around.support],
        coefficients(before),
        shifts,
        _tolerance(projection.basis, np.array([heads[j][i] for i, j in examples]).T),
        vectors[around.support],
        vectors[cells],
        np.where(model.may_dry, model.bottom, -np.inf)[cells, None],
        [np.where(wet & ~conduits, np.inf, model.bottom)[cells, None] for wet, conduits in wetness],
    )


def _wetness(model: FlowModel, columns: list[Array]) -> tuple[Array, Array]:
    """The cells that are wet for the rows, and the conduits, given the columns' heads after a step.

    A cell that is dry in only some columns is left wet if it would be a conduit. If not, the majority decides.
    """
    dry = np.array([model.is_dry(each) for each in columns])
    if not dry.any():
        return ~dry[0], dry[0]
    passes = np.all([model.conduits(each) == each for each in dry], axis=0)
    return passes | (2 * dry.sum(axis=0) <= len(dry)), passes & dry.all(axis=0)


def _tolerance(basis: Any, some: Array) -> float:
    """For corrections, given `some` columns' heads."""
    z, count = basis.coefficients(some), np.sqrt(some.shape[1])
    cut, last, whole = (float(np.linalg.norm(each) / count) for each in (some - basis.vectors @ z, z[-1], z))
    return max(OF_CUT * cut, min(OF_LAST_MODE * last, 1e-6 * whole), 1e-12 * whole)


class SampleBlock:
    """It calls each input's function once for each sample, and keeps the values that the rows read."""

    def __init__(self, window: ReducedWindow, params: Mapping[str, Array], solve: Solve) -> None:
        self._window, self._solve, around = window, solve, window.situations[0].around
        model, count = around.model, len(next(iter(params.values())))
        arrays = {each.variable: np.ones((count, len(around.support))) for each in window.inputs if each.on_grid}
        wanted = {
            (each, situation.forcing.period, entries.chosen.tobytes()): entries
            for situation in window.situations
            for each in window.inputs
            if (entries := situation.entries.get(each.package.name))
        }
        given = {key: np.zeros((count, len(entries.chosen))) for key, entries in wanted.items()}
        self._refused = np.zeros(count, bool)
        for j in range(count):
            try:
                drawn = {each: Drawn(each, one_sample(params, j), "a sample") for each in window.inputs}
                for key, values in grid_arrays(model, list(drawn.values())).items():
                    arrays[key][j] = values[around.support]
                for (each, period, chosen), entries in wanted.items():
                    given[each, period, chosen][j] = drawn[each].entries(period, entries.stress)[entries.chosen]
            except InputError:  # its result is NaN, so it is run in full, and that error has its number
                self._refused[j] = True
        self._given = {key: np.ascontiguousarray(each.T) for key, each in given.items()}
        self._arrays = {key: each[around.support, None] for key, each in model.arrays.items()}
        self._arrays |= {key: np.ascontiguousarray(each.T) for key, each in arrays.items()}
        self._conductances = Conductances(around, self._arrays)
        self._linearised: tuple[Situation, Array, Array] | None = None

    def __call__(self, call: int, coefficients: Array) -> Array:
        window, situation = self._window, self._window.situations[call]
        balance = Balance(
            situation, self._conductances, self._arrays, self._changes(situation), window.before @ coefficients
        )
        if self._linearised and not _alike(self._linearised[0], situation):
            self._linearised = None
        with np.errstate(all="ignore"):
            z = self._root(situation, balance, window.shifts[call] + window.carried @ coefficients)
        return np.clip(window.on_rows @ np.where(self._refused, np.nan, z), window.lowest, window.highest[call])

    def _changes(self, situation: Situation) -> Changes:
        changes = {}
        for each in self._window.inputs:
            if entries := situation.entries.get(each.package.name):
                given = self._given[each, situation.forcing.period, entries.chosen.tobytes()]
                own = entries.stress.values[each.variable][entries.chosen, None]
                changes[each.package.name, each.variable] = each.applied(given, own)
        return changes

    def _root(self, situation: Situation, balance: Balance, z: Array) -> Array:
        """NaN for a sample whose iteration fails."""
        window, going, age = self._window, ~self._refused, 0
        points: list[Array] = []
        corrections: list[Array] = []
        for _ in range(MOST_ITERATIONS):
            heads = window.on_support @ z
            if not self._linearised or age == PATIENCE:
                self._linearised, age, points, corrections = (situation, *balance.jacobian(heads)), 0, [], []
            entries, diagonal = self._linearised[1:]
            rhs = np.where(going, -balance.residual(heads) / diagonal, 0)
            correction = self._solve(window.system, entries, rhs, True)
            points, corrections, age = [*points[-REMEMBERED:], z], [*corrections[-REMEMBERED:], correction], age + 1
            z = np.where(going, _accelerated(points, corrections), z)
            going &= np.linalg.norm(correction, axis=0) > window.tolerance
            if not going.any():
                return z
        return np.where(going, np.nan, z)


def _alike(first: Situation, second: Situation) -> bool:
    """Whether the Jacobian of one may serve the other."""
    a, b = first.forcing, second.forcing
    near = a.steady == b.steady and (a.steady or 1 / LONGER < a.length / b.length < LONGER)
    return near and np.array_equal(first.fixed, second.fixed)


def _accelerated(points: list[Array], corrections: list[Array]) -> Array:
    """Anderson's next point for each sample: the mix of the last few with the least correction, corrected."""
    following = points[-1] + corrections[-1]
    if len(points) == 1:
        return following
    changes = np.nan_to_num(np.diff(corrections, axis=0)).transpose(2, 0, 1)
    moves = changes + np.diff(points, axis=0).transpose(2, 0, 1)
    gram = changes @ changes.mT
    gram += np.eye(len(points) - 1) * (1e-8 * gram + 1e-300)
    weights = np.linalg.solve(gram, changes @ corrections[-1].T[..., None])
    return following - (weights.mT @ moves)[:, 0].T
