"""The route through `loop`: put together the method, the estimator and the controller that serve a model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from tdbcur_wrap.arguments.error_norm import STATE
from tdbcur_wrap.base.arrays import NO_INDICES, Array
from tdbcur_wrap.base.memory import may_hold
from tdbcur_wrap.controllers.cost import RESTORE_POINTS, require_room
from tdbcur_wrap.errors import HookError, InputError, NoLowRank, OtherRows, SeriesMissed
from tdbcur_wrap.estimators.series import Series
from tdbcur_wrap.estimators.validation import validation_for
from tdbcur_wrap.history import History, Kept, Plan, Reading, Saved, Window
from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.linalg.selection import leverage
from tdbcur_wrap.loop import Loop
from tdbcur_wrap.methods.learnt import Learnt
from tdbcur_wrap.models.initial import newest
from tdbcur_wrap.models.model import Model
from tdbcur_wrap.models.unused import require_no_marker
from tdbcur_wrap.pipeline.causes import cause, strictness
from tdbcur_wrap.pipeline.observing import carried, eased, make_series, tightened
from tdbcur_wrap.pipeline.recipes import RECIPES, choices, make_loop
from tdbcur_wrap.pipeline.request import Settings, require_precision
from tdbcur_wrap.pipeline.run import Answer, Run
from tdbcur_wrap.results.lowrank import shaped
from tdbcur_wrap.results.record import Course
from tdbcur_wrap.stepping.hidden import Guarded
from tdbcur_wrap.stepping.runs import march_quickly
from tdbcur_wrap.stepping.setup import Setup

# With no more samples or unknowns than this, an ensemble is merely small, and is run in full with no warning.
SMALL_ENSEMBLE = 40
# A run that has failed is tried again without the bound on the spread, if that tightened `tol` by this factor.
BINDING = 0.7
# Samples whose step limits are looked at, from the rebuilt ensemble.
REVIEWED = 500
# Samples that are searched for new no-data markers after each window.
MARKER_SAMPLES = 2
TOO_SMALL = "It may be too small, or vary too little, beside the rest of the state."
# The times in a run at which the error of the observations so far is looked at.
SERIES_LOOKS = 8
# From so many steps, a solver that has refused its rows is tried by long ones. Fewer would not repay their drafts.
LONG_RUN = 500
REMEDY = "Loosen tol, shorten t_span, narrow the parameters' range, give rank=, or call solve_full on fewer samples."


def in_windows(run: Run) -> Answer:
    return _or_in_full(run, lambda: windows_for(run)())


def _or_in_full(run: Run, windows: Callable[[], Answer]) -> Answer:
    """`Traced` may refuse the rows of a function whose whole steps are right, at the start or later."""
    try:
        return windows()
    except InputError as error:
        setup, settings = run.setup, run.settings
        if not (isinstance(setup, Guarded) and getattr(setup.solver, "_without_rows", lambda _: False)(error)):
            raise
        try:
            apart = setup.runs_apart()
        except HookError:
            raise error from None
        whole_grid = setup.given.without_rows()
        long = settings.tol and settings.method != "classic" and not apart and setup.clock.total >= LONG_RUN
        if not ((long and whole_grid and not run.latest.history) or may_hold(setup.full_bytes)):
            raise
        reason = str(error)
    return run.unrecorded(reason, partial(_by_long_steps, run, whole_grid) if long and whole_grid else None)


def _by_long_steps(run: Run, model: Model) -> Answer:
    run.source = setup = replace(cast(Guarded, run.setup), given=model, stepper=run.setup.stepper.with_model(model))
    answer = windows_for(run)()
    if answer.method == "full" or not setup.runs_apart():
        return answer
    return run.in_full_instead()


def windows_for(run: Run) -> Callable[[], Answer]:
    """Raise if the solver cannot run in windows. The result runs it."""
    settings, setup = run.settings, run.setup
    require_precision(settings.tol, setup.model.dtype)
    require_room(setup, min(settings.rank or 1, setup.full_rank), RESTORE_POINTS if settings.tol else 1)
    if (learning := run.request.learning) and learning.earlier.windows:
        run.source = setup.examined()
    else:
        run.check(rows=True)
    run.setup.model.require(asked := "classic" if settings.method == "classic" else "windowed")
    run.setup.model.require("tol" if settings.tol else "rank")
    methods, options = run.setup.model.methods, settings.options
    kind = RECIPES[methods.get(asked) or methods["projected"]].options
    options = options if isinstance(options, kind) else kind(extra_rows=options.extra_rows)
    settings = replace(settings, method=kind.__name__.lower(), options=options)
    return partial(_or_in_full, run, partial(_through_loop, run, asked, settings))


def _through_loop(run: Run, asked: str, settings: Settings) -> Answer:
    """The first kind of rows may give way to the other, and interpolated rows may give way back.

    A kind that fails is tried again without the default bound on the spread, if that is binding.
    """
    run.resume(settings.described())
    if run.latest.done is not None:
        return run.fall_back(run.latest.reason)
    setup, tol, fits = run.setup, settings.tol or 0, may_hold(run.setup.full_bytes)
    names = choices(setup, asked, settings)
    learning = run.request.learning
    if learning and learning.earlier.rows in names and not run.latest.tried:
        run.latest = Saved(tried=(learning.earlier.rows,), tightening=learning.earlier.tightening)
    if not run.latest.tried:  # a checkpoint of format 2 knew only one kind
        run.latest = replace(run.latest, tried=(setup.model.methods[asked] if run.latest.history else names[0],))
    refusals = []  # one for each kind of rows that gave up, with the time that it had reached
    series, method = make_series(setup, settings, RECIPES[run.latest.tried[-1]].short_cut), None
    while True:
        relaxed, tried, failed = run.latest.relaxed, run.latest.tried, run.latest.failed
        afresh = partial(Saved, relaxed=relaxed, tightening=run.latest.tightening)
        other = next((each for each in names if each not in (tried[-1], *failed)), None)
        rival = bool(other) and (len(tried) == 1 or (len(tried) == 2 and not RECIPES[tried[-1]].quick))
        turn = {"rival": rival, "second": bool(failed)}
        norm = STATE if relaxed else settings.norm
        loop = make_loop(setup, RECIPES[tried[-1]], settings, norm, series, run.latest.tightening, learning, **turn)
        loop, method, missed = replace(loop, method=method or loop.method), None, ""
        try:
            history = _run_loop(run, loop, series)
            series_errors = series.errors(history.suspects) if series else np.nan
        except OtherRows:
            run.latest = afresh(tried=(*tried, str(other)))
            continue
        except SeriesMissed as error:
            if factor := tightened(setup, tol, run.latest.tightening, error):
                control = carried(loop.controller.state, run.latest.history, error, factor / run.latest.tightening)
                run.latest = afresh(control=control, tried=tried, failed=failed, tightening=factor)
                method = loop.method  # which has the columns
                continue
            exhausted, reached, missed = NoLowRank(setup.full_rank), None, error.name
        except NoLowRank as error:
            exhausted, reached = error.with_traceback(None), run.latest.history
        else:
            answer = _answer(setup, settings, history, history.kept)
            if learning:
                learning.now.rows, learning.now.tightening = tried[-1], eased(run.latest.tightening, series)
            tested = _tested(setup, settings, history.kept[-1])
            return replace(answer, dropped=relaxed, tested=tested, series_errors=series_errors)
        if fits and setup.full_rank <= SMALL_ENSEMBLE:
            return run.fall_back("")
        if learning and (learning.earlier.windows or learning.earlier.modes or learning.earlier.tightening < 1):
            learning.earlier, run.latest = Learnt(), Saved(tried=(names[0],))  # that may be what is in the way
            continue
        other = other if reached else None  # if y0 has no low rank, no rows will help
        if other and exhausted.unstable:
            run.latest = afresh(tried=(*tried, other), failed=(*failed, tried[-1]))
            continue
        if not (relaxed or settings.relative_to) and min(
            strictness(setup, settings.norm, reached), series.strictness if series else 1
        ) < (BINDING if fits else 1):
            run.latest = Saved(relaxed=True, tried=tried, failed=failed)
            continue
        t, so_far = (
            reached.now.t if reached else setup.clock.start,
            _so_far(loop, settings, reached) if reached and not fits else None,
        )
        if missed:
            reason, rows_at_fault = f"The series {missed} misses tol = {tol:g} at any rank. {TOO_SMALL}", False
        else:
            own = tol * run.latest.tightening
            reason, rows_at_fault = cause(setup, own, settings.norm if settings.relative_to else STATE, exhausted, t)
            reason = f"The observed series need the state to within {own:.1e}. {reason}" if own < tol else reason
        if not fits:
            refusals.append((t, partial(run.out_of_reach, reason, REMEDY, so_far, t, exhausted.rank)))
        if not other or (fits and not rows_at_fault):
            break
        run.latest = afresh(tried=(*tried, other), failed=(*failed, tried[-1]))
    if not fits:
        raise max(refusals, key=lambda each: each[0])[1]()
    setup.runs.task = march_quickly if RECIPES[tried[-1]].quick else setup.runs.task
    return run.fall_back(reason)


def _run_loop(run: Run, loop: Loop, series: Series | None) -> History:
    setup, clock = run.setup, run.setup.clock

    def report(history: History) -> None:
        now = history.now
        _review_markers(setup, now.t)
        _review_steps(setup, run.latest.history or history, history)
        before = (run.latest.history or history).now.t
        if series and np.ptp([SERIES_LOOKS * clock.position(t) // max(clock.total, 1) for t in (before, now.t)]):
            series.require_so_far(now.t)
        note = f"t = {now.t:.4g}, rank {now.state.rank}"
        run.report(
            replace(run.latest, history=history, control=loop.controller.state), clock.share(clock.start, now.t), note
        )

    loop.controller.state = run.latest.control or loop.controller.state
    history = run.latest.history or loop.start()
    if setup.observed and not run.latest.history:
        setup.observed.values[0] = setup.y0.project(setup.observed.matrix)
    with run.saving():
        return loop.run(history, report)


def _tested(setup: Setup, settings: Settings, kept: Kept) -> tuple[Array, Array] | None:
    """The validation samples."""
    if not settings.witnesses or not len(
        samples := setup.model.alone(validation_for(setup, settings.witnesses, settings.seed)[0])
    ):
        return None
    return setup.runs.at(samples, kept.t)[: setup.given.size], kept.state.columns(samples)[: setup.given.size]


def _review_markers(setup: Setup, t: float) -> None:
    """In a few of the samples that have been run in full to the latest time, which may be past a rejected window."""
    if states := setup.runs.states.get(t := max(setup.runs.states, default=t)):
        some = np.array([*states.values()][-MARKER_SAMPLES:]).T
        require_no_marker(setup.given.layout, some[: setup.given.size], setup.missing, t)


def _review_steps(setup: Setup, before: History, history: History) -> None:
    """Whether the steps suit the samples that are least like the others, and after a rollback those run in full."""
    now, pilots, runs = history.now, setup.pilots, setup.runs
    if any(before.now.t < t <= now.t for t in pilots.reviews):
        pilots.review(now.t, np.argsort(-leverage(now.state.Y))[:REVIEWED], now.state.columns)
    if history.redone_windows > before.redone_windows and runs.states:
        t = max(runs.states)
        pilots.review(t, np.array([*runs.states[t]], np.intp), partial(runs.at, t=t))


def _so_far(loop: Loop, settings: Settings, history: History) -> Answer | None:
    """The kept results, and the last state as well if it is within `tol`."""
    now, kept, norm = history.now, history.kept, settings.norm if settings.relative_to else STATE
    result = Rebuilt(now.state, NO_INDICES, NO_INDICES, np.zeros(len(now.row_residual)))
    _, measure = loop.estimator.measure(
        history, Window(Plan(now.state.rank, 0, norm=norm), now.state, [], now.t, result)
    )
    if not measure.upper > (settings.tol or 0) and not (kept and kept[-1].t == now.t):
        kept += (Kept(now.t, now.state, measure.estimate, NO_INDICES, NO_INDICES, measure.over_spread),)
    return _answer(loop.setup, settings, history, kept) if kept else None


def _answer(setup: Setup, settings: Settings, history: History, kept: tuple[Kept, ...]) -> Answer:
    layout = setup.given.layout
    trace = history.trace or (Reading(kept[0].t, kept[0].state.S, kept[0].estimate),)
    course = Course(
        np.array([each.t for each in trace]),
        [each.S for each in trace],
        np.array([each.estimate for each in trace]),
        [each.rows[each.rows < layout.size] for each in kept],
        [each.columns for each in kept],
    )
    return Answer(
        settings.method,
        settings.described(),
        np.array([each.t for each in kept]),
        np.array([each.estimate for each in kept]),
        np.array([each.over_spread for each in kept]),
        [shaped(*newest(each.state, layout.size).unscaled(), setup.layout_at(each.t, layout)) for each in kept],
        course,
        windows=history.windows,
        redone_windows=history.redone_windows,
        max_rank=history.max_rank,
        reached=history.now.t,
    )
