"""The method, the estimator and the controller that serve each kind of rows, and the choice between two kinds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from tdbcur_wrap.arguments.error_norm import ErrorNorm
from tdbcur_wrap.base.arrays import NO_INDICES
from tdbcur_wrap.controllers.cost import Cost
from tdbcur_wrap.controllers.draft_cost import DraftCost
from tdbcur_wrap.controllers.drafts import DraftSteering, StepSteering
from tdbcur_wrap.controllers.fixed import FixedRank
from tdbcur_wrap.controllers.steering import LIMIT, Steering
from tdbcur_wrap.controllers.step_cost import StepCost
from tdbcur_wrap.controllers.tolerance import Tolerance
from tdbcur_wrap.estimators.held_out import HeldOut, Test, tested
from tdbcur_wrap.estimators.reference import Reference
from tdbcur_wrap.estimators.trial import tried
from tdbcur_wrap.estimators.validation import BY_OWN_CODE, Unchecked, Validation, validation_for
from tdbcur_wrap.loop import Loop, Method
from tdbcur_wrap.methods.classic import Classic, ClassicMethod
from tdbcur_wrap.methods.coupled import CoupledMethod
from tdbcur_wrap.methods.coupled_implicit import CoupledSchemeMethod
from tdbcur_wrap.methods.own_code import OwnCode
from tdbcur_wrap.methods.projected import rows
from tdbcur_wrap.methods.projected.explicit.families import by_size, families
from tdbcur_wrap.methods.projected.method import ProjectedMethod, ProjectedSteps
from tdbcur_wrap.methods.projected.snapshots import fields_of
from tdbcur_wrap.methods.windowed import Windowed, WindowedMethod
from tdbcur_wrap.pipeline.request import Settings
from tdbcur_wrap.stepping.setup import Setup

# Projected rows take more to set up. They are tried first from so many entries in the full model and so many steps.
MANY_ENTRIES, MANY_STEPS = 1e9, 100
# From so many entries, they are tried first if some fields are time levels or rates of others, as in a wave.
WAVE_ENTRIES = 3e7
# The columns of a first draft, and those that test it.
DRAFT_COLUMNS = 12

Budget = Callable[[Setup, int, bool], tuple[Cost, Test | None]]  # given the samples on the side, and `second`


@dataclass(frozen=True)
class Recipe:
    method: Callable[[Any, Setup, Settings], Method]  # from its options
    estimator: Callable[[Setup, int, int, float], Unchecked] = Validation  # from witnesses, the seed and tol
    options: type[Windowed] | type[Classic] = Windowed
    steering: type[Steering] = Steering
    modes_per_column: int = 1
    budget: Budget = lambda setup, side, _: (Cost(setup, side, 1), None)  # with the test of a draft, if it makes any
    quick: bool = False  # whether its columns take the solver's short cut


def _stepwise(method: type[ClassicMethod], estimator: Callable[..., Unchecked]) -> Recipe:
    return Recipe(lambda options, setup, _: method(options, setup.stepper), estimator, Classic)


def _implicit(reduce: Callable[[rows.Bases], rows.Rows]) -> Recipe:
    """Its bases hold the columns at every step, so they have about twice as many modes."""

    def budget(setup: Setup, side: int, second: bool) -> tuple[Cost, Test]:
        return Cost(setup, side + DRAFT_COLUMNS, 2), partial(tested, DraftCost(setup).require_gain)

    def method(options: Windowed, setup: Setup, settings: Settings) -> Method:
        return ProjectedMethod(reduce, options, setup, settings.seed)

    return Recipe(method, _without_spot_checks, Windowed, DraftSteering, 2, budget)


def _projected_steps(options: Windowed, setup: Setup, settings: Settings) -> Method:
    beside = validation_for(setup, settings.witnesses, settings.seed)[0] if settings.witnesses else NO_INDICES
    return ProjectedSteps(options, setup, settings.seed, beside[BY_OWN_CODE:])


def _of_steps(setup: Setup, side: int, second: bool) -> tuple[Cost, Test]:
    return (cost := StepCost(setup, side + DRAFT_COLUMNS, second=second)), partial(tried, cost)


_without_spot_checks = partial(Validation, spot_checks=False)
# A kind of solver names those that can serve it, in its `methods`.
RECIPES = {
    "windowed": Recipe(lambda options, setup, _: WindowedMethod(options, setup.stepper, OwnCode(setup))),
    "classic": _stepwise(ClassicMethod, Validation),
    "coupled": _stepwise(CoupledMethod, partial(Reference, CoupledMethod)),
    "coupled scheme": _stepwise(CoupledSchemeMethod, partial(Reference, CoupledSchemeMethod)),
    "projected residual": _implicit(rows.reduce_residual),
    "projected solves": _implicit(rows.reduce_solves),
    "projected scheme": _implicit(rows.reduce_scheme),
    "projected steps": Recipe(
        _projected_steps, partial(_without_spot_checks, quick=True), Windowed, StepSteering, 2, _of_steps, quick=True
    ),
}


def make_loop(setup: Setup, recipe: Recipe, settings: Settings, norm: ErrorNorm, *, second: bool) -> Loop:
    """It is the `second` if other rows have failed."""
    options, tol, witnesses = settings.options, settings.tol_left(setup.tol_used), settings.witnesses
    method = recipe.method(options, setup, settings)
    estimator = recipe.estimator(setup, witnesses, settings.seed, tol or 0) if witnesses else Unchecked(setup)
    if not tol:
        return Loop(setup, method, estimator, FixedRank(setup, settings.rank, options.extra_rows, settings.thresholds))
    cost, test = recipe.budget(setup, estimator.side_columns, second)
    steering = recipe.steering(setup.clock, tol, options.extra_rows, method.longest_window(1), norm)
    estimator = HeldOut(setup, estimator, LIMIT * tol, test) if test else estimator
    return Loop(setup, method, estimator, Tolerance(steering, cost))


def first_recipe(setup: Setup, asked: str, settings: Settings) -> str:
    """Options for interpolated rows, and a fixed rank, ask for those."""
    methods, clock = setup.model.methods, setup.clock
    if asked not in methods:
        return methods["projected"]
    free = (
        settings.tol
        and asked == "windowed"
        and settings.options == Windowed(memory=getattr(settings.options, "memory", 1))
    )
    if not free or "projected" not in methods:
        return methods[asked]
    entries = setup.work(clock.edges[-1], setup.model.size).entries
    large = entries >= MANY_ENTRIES and clock.total >= MANY_STEPS
    return methods["projected" if large or (entries >= WAVE_ENTRIES and _has_levels(setup, settings)) else asked]


def other_recipe(setup: Setup, asked: str, tried: tuple[str, ...]) -> str | None:
    methods = setup.model.methods
    both = [methods[each] for each in ("windowed", "projected") if each in methods and asked == "windowed"]
    return next((each for each in both if each not in tried), None)


def _has_levels(setup: Setup, settings: Settings) -> bool:
    """From a step of the validation samples, a little way into the run."""
    fields, clock = fields_of(setup.model.layout), setup.clock
    if len(by_size(fields)) == len(fields) or clock.total <= (window := Windowed().window):
        return False
    samples = validation_for(setup, max(settings.witnesses, 1), settings.seed)[0]
    before = setup.runs.at(samples, t := clock.after(clock.start, window))
    return len(families(fields, before, setup.runs.march(samples, before, t, clock.after(t, 1)))) < len(fields)
