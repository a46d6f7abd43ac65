"""The method, the estimator and the controller that serve each kind of rows, and the choice between two kinds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from tdbcur_wrap.arguments.error_norm import ErrorNorm
from tdbcur_wrap.base.arrays import NO_INDICES
from tdbcur_wrap.controllers.cost import MANY_INPUTS, Cost, InterpolationCost
from tdbcur_wrap.controllers.draft_cost import DraftCost
from tdbcur_wrap.controllers.drafts import DraftSteering, StepSteering
from tdbcur_wrap.controllers.fixed import FixedRank
from tdbcur_wrap.controllers.steering import LIMIT, Steering
from tdbcur_wrap.controllers.step_cost import StepCost
from tdbcur_wrap.controllers.tolerance import Tolerance
from tdbcur_wrap.estimators.held_out import HeldOut, Test, tested
from tdbcur_wrap.estimators.reference import Reference
from tdbcur_wrap.estimators.series import Series
from tdbcur_wrap.estimators.trial import tried
from tdbcur_wrap.estimators.validation import BY_OWN_CODE, Unchecked, Validation, validation_for
from tdbcur_wrap.loop import Loop, Method
from tdbcur_wrap.methods.classic import Classic, ClassicMethod
from tdbcur_wrap.methods.coupled import CoupledMethod
from tdbcur_wrap.methods.coupled_implicit import CoupledSchemeMethod
from tdbcur_wrap.methods.learnt import Learning
from tdbcur_wrap.methods.own_code import OwnCode
from tdbcur_wrap.methods.projected import rows
from tdbcur_wrap.methods.projected.method import ProjectedMethod, ProjectedSteps
from tdbcur_wrap.methods.windowed import Windowed, WindowedMethod
from tdbcur_wrap.parallel.worker import Task
from tdbcur_wrap.pipeline.request import Settings
from tdbcur_wrap.stepping.runs import march_quickly
from tdbcur_wrap.stepping.setup import Setup
from tdbcur_wrap.stepping.stepper import Stepper

# Projected rows take more to set up. They are tried first from so many entries in the full model and so many steps:
# with many inputs, or else for the sake of long steps in a far longer run.
MANY_ENTRIES, MANY_STEPS, LONG_RUN = 1e9, 100, 4000
# From so many entries, they take over from interpolated rows whose rank runs away.
SOME_ENTRIES = 3e7
# The columns of a first draft, and those that test it.
DRAFT_COLUMNS = 12


class Attempt(NamedTuple):
    """What a budget depends on."""

    setup: Setup
    side_columns: int
    tol: float
    rival: bool  # whether other rows may yet take over
    second: bool  # whether other rows have failed
    series: Series | None
    validation: Unchecked


Budget = Callable[[Attempt], tuple[Cost, Test | None]]


@dataclass(frozen=True)
class Recipe:
    method: Callable[[Any, Setup, Settings, Learning | None], Method]  # from its options
    estimator: Callable[[Setup, int, int, float], Unchecked] = Validation  # from witnesses, the seed and tol
    options: type[Windowed] | type[Classic] = Windowed
    steering: type[Steering] = Steering
    modes_per_column: int = 1
    budget: Budget = lambda attempt: (
        Cost(attempt.setup, attempt.side_columns, 1),
        None,
    )  # with the test of a draft, if it makes any
    quick: bool = False  # whether its columns take the solver's short cut
    short_cut: Task | None = None  # for most of the validation samples, when they are observed step by step


def _stepwise(method: type[ClassicMethod], estimator: Callable[..., Unchecked]) -> Recipe:
    def make(options: Classic, setup: Setup, *_: object) -> Method:
        return method(options, setup.stepper, setup.observed.see) if setup.observed else method(options, setup.stepper)

    return Recipe(make, estimator, Classic)


def _implicit(reduce: Callable[[rows.Bases], rows.Rows], short_cut: Task | None = None) -> Recipe:
    """Its bases hold the columns at every step, so they have about twice as many modes."""

    def budget(attempt: Attempt) -> tuple[Cost, Test]:
        return Cost(attempt.setup, attempt.side_columns + DRAFT_COLUMNS, 2), partial(
            tested, DraftCost(attempt.setup).require_gain, attempt.series, attempt.validation
        )

    def method(options: Windowed, setup: Setup, settings: Settings, learning: Learning | None) -> Method:
        return ProjectedMethod(reduce, options, setup, settings.seed, learning)

    return Recipe(
        method,
        partial(_without_spot_checks, short_cut=short_cut),
        Windowed,
        DraftSteering,
        2,
        budget,
        short_cut=short_cut,
    )


def _projected_steps(options: Windowed, setup: Setup, settings: Settings, learning: Learning | None) -> Method:
    beside = validation_for(setup, settings.witnesses, settings.seed)[0] if settings.witnesses else NO_INDICES
    return ProjectedSteps(options, setup, settings.seed, beside[BY_OWN_CODE:], learning)


def _of_steps(attempt: Attempt) -> tuple[Cost, Test]:
    cost = StepCost(attempt.setup, attempt.side_columns + DRAFT_COLUMNS, second=attempt.second, rival=attempt.rival)
    return cost, partial(tried, cost)


def _of_interpolation(attempt: Attempt) -> tuple[Cost, None]:
    if attempt.rival and _entries(attempt.setup) >= SOME_ENTRIES:
        return InterpolationCost(attempt.setup, attempt.side_columns, attempt.tol), None
    return Cost(attempt.setup, attempt.side_columns, 1), None


_without_spot_checks = partial(Validation, spot_checks=False)
# A kind of solver names those that can serve it, in its `methods`.
RECIPES = {
    "windowed": Recipe(
        lambda options, setup, *_: WindowedMethod(options, setup.stepper, OwnCode(setup), setup.observed),
        budget=_of_interpolation,
    ),
    "classic": _stepwise(ClassicMethod, Validation),
    "coupled": _stepwise(CoupledMethod, partial(Reference, CoupledMethod)),
    "coupled scheme": _stepwise(CoupledSchemeMethod, partial(Reference, CoupledSchemeMethod)),
    "projected residual": _implicit(rows.reduce_residual),
    "projected solves": _implicit(rows.reduce_solves, Stepper.march_solving),
    "projected scheme": _implicit(rows.reduce_scheme),
    "projected steps": Recipe(
        _projected_steps,
        partial(_without_spot_checks, short_cut=march_quickly),
        Windowed,
        StepSteering,
        2,
        _of_steps,
        quick=True,
        short_cut=partial(march_quickly, checked=False),
    ),
}


def make_loop(
    setup: Setup,
    recipe: Recipe,
    settings: Settings,
    norm: ErrorNorm,
    series: Series | None,
    tightening: float,
    learning: Learning | None,
    *,
    rival: bool,
    second: bool,
) -> Loop:
    """The state is held within `tol` times the `tightening`. `rival` and `second` are as in `Attempt`."""
    options, witnesses = settings.options, settings.witnesses
    tol = (settings.tol_left(setup.tol_used) or 0) * tightening
    method = recipe.method(options, setup, settings, learning)
    estimator = recipe.estimator(setup, witnesses, settings.seed, tol) if witnesses else Unchecked(setup)
    if series:
        series.norm, estimator.see = norm, series.see_reference
        norm = replace(norm, tol=norm.tol * tightening)
    if not tol:
        return Loop(setup, method, estimator, FixedRank(setup, settings.rank, options.extra_rows, settings.thresholds))
    cost, test = recipe.budget(Attempt(setup, estimator.side_columns, tol, rival, second, series, estimator))
    steering = recipe.steering(setup.clock, tol, options.extra_rows, method.longest_window(1), norm)
    estimator = HeldOut(setup, estimator, LIMIT * tol, test) if test else estimator
    return Loop(setup, method, estimator, Tolerance(steering, cost))


def choices(setup: Setup, asked: str, settings: Settings) -> list[str]:
    """The recipes that may serve, the likelier first. A fixed rank, or options for interpolated rows, ask for those."""
    methods, steps = setup.model.methods, setup.clock.total
    if asked not in methods:
        return [methods["projected"]]
    usual = isinstance(options := settings.options, Windowed) and options == Windowed(memory=options.memory)
    if not (settings.tol and usual and "projected" in methods):
        return [methods[asked]]
    large = _entries(setup) >= MANY_ENTRIES and steps >= (
        MANY_STEPS if setup.points.shape[1] >= MANY_INPUTS else LONG_RUN
    )
    return [methods[asked], methods["projected"]][:: -1 if large or setup.model.seats else 1]


def _entries(setup: Setup) -> int:
    return setup.work(setup.clock.edges[-1], setup.model.size).entries
