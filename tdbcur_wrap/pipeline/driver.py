"""Take a request by its route, and start again whenever a sample needs shorter steps or a no-data marker turns up."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tdbcur_wrap.arguments.clock import kept_times
from tdbcur_wrap.arguments.problem import Problem
from tdbcur_wrap.base.conditions import run_conditions
from tdbcur_wrap.errors import InputError, MovingMarker, NonFiniteError, warn
from tdbcur_wrap.hooks.binding import marked
from tdbcur_wrap.methods.learnt import LearntRuns, taken
from tdbcur_wrap.models.kinds.sealed import COARSE
from tdbcur_wrap.models.solver import kind_of
from tdbcur_wrap.parallel.pool import built
from tdbcur_wrap.pipeline.auto import by_the_cheaper
from tdbcur_wrap.pipeline.fitting import Fitting, by_fitting
from tdbcur_wrap.pipeline.progress import showing_progress
from tdbcur_wrap.pipeline.reference import reference_run, require_same_solver
from tdbcur_wrap.pipeline.request import DEFAULT_TOL, Request
from tdbcur_wrap.pipeline.run import Answer, Run
from tdbcur_wrap.pipeline.windows import in_windows
from tdbcur_wrap.results.solution import Solution
from tdbcur_wrap.stepping.hidden import guarded
from tdbcur_wrap.stepping.pilots import StepTooLong
from tdbcur_wrap.stepping.sealed import Source, sealed_setup
from tdbcur_wrap.stepping.setup import make_setup

# Samples that are made pilots for turning NaN, before the steps are taken not to be the cause.
MOST_PILOTS = 12


class Route(NamedTuple):
    answer: Callable[[Run], Answer]
    need_rows: bool = False
    logged: bool = False  # whether it makes only whole runs, which go through a `Store` and its log
    reason: str = ""  # for "auto", if it had no choice


def solved(request: Request) -> Solution:
    problem, t_eval = completed(request.problem, request.t_eval)
    own, learnt = replace(request, problem=problem, t_eval=t_eval), request.learning and request.learning.now
    with run_conditions(), watching(problem.solver):
        if learnt and learnt.reference:
            recognise(own, learnt.reference)
        solution = _attempted(replace(own, problem=replace(problem, solver=request.problem.solver)), problem)
        if learnt and not learnt.reference:  # at random, as the first or the middle sample often has a zero
            sample = np.random.default_rng(0).choice(solution.final._kept, 1)
            learnt.reference = reference_run(_alone(own, taken(solution.samples, sample)))
        return solution


def recognise(request: Request, reference: LearntRuns) -> None:
    """For a study, whose `request` is `completed`."""
    require_same_solver(_alone(request, reference.params), reference)


def _alone(request: Request, sample: Any) -> Source:
    problem = replace(request.problem, samples=sample)
    passed = request.learning and request.learning.now.windows  # so the solver keeps nothing between calls
    make: Callable[..., Source] = make_setup if passed and kind_of(problem.solver).takes_steps else set_up
    return make(problem, request.t_eval, request.scheme, need_rows=False, tol=DEFAULT_TOL, missing=request.missing)


def _attempted(request: Request, problem: Problem) -> Solution:
    """The `problem` is the request's, with its solver built."""
    route, file, more = _route(request, problem.solver), None, tuple[int, ...]()
    if request.checkpoint is not None and not route.logged:
        from tdbcur_wrap.checkpoints.file import Checkpoint  # HDF5 is slow to import

        more = (file := Checkpoint(request.checkpoint)).pilots
    options: dict[str, Any] = {"tol": request.settings.tol or DEFAULT_TOL, "missing": request.missing}
    options["relative_to"] = "state" if file and file.predates_spread else request.settings.relative_to
    options["observer"] = request.observer
    probe = request.missing is not None
    with showing_progress(request.progress) as show:
        while True:
            source, given = None, {"more": more, "need_rows": route.need_rows, "probe": probe}
            try:
                source = set_up(problem, request.t_eval, request.scheme, request.weights, **given, **options)
                with source.with_workers(request.problem.solver, request.workers, request.executor):
                    run = Run(request, source, show, file, len(more))
                    answer = route.answer(run)
                    return run.solution(answer.explained(route.reason) if route.reason else answer)
            except StepTooLong as error:
                more += tuple(error.samples)
            except MovingMarker as error:
                if probe:
                    route, file = _without_rows(problem.solver, route, str(error)), None
                probe = True
            except NonFiniteError as error:
                if source is None:
                    raise
                if not probe and source.has_just_begun:  # it may have marked cells with NaN
                    probe = True
                elif not len(pilots := source.pilot_samples) or error.sample in pilots or len(more) > MOST_PILOTS:
                    raise
                else:
                    more += (error.sample,)
            if file:
                file.pilots = more


def completed(problem: Problem, t_eval: Any) -> tuple[Problem, Any]:
    """With the solver built, and with what the call has left out taken from the solver's attributes."""
    if problem.samples is None:
        raise InputError("samples is missing. Pass samples=: a dict of arrays with one entry for each sample.")
    solver = built(problem.solver)
    names = ("t_span", "y0", "dt") if kind_of(solver).takes_steps else ("t_span",)
    own: dict[str, Any] = {name: getattr(solver, name, None) for name in names if getattr(problem, name) is None}
    problem = replace(problem, solver=solver, **own)
    for name in ("t_span", "y0"):
        if name in own and own[name] is None:
            raise InputError(f"{name} is missing, and the solver has no attribute of that name. Pass {name}=.")
    if t_eval is None and getattr(solver, "steady", None) is True:
        t_eval = kept_times(problem.t_span, None)[-1:]
    return problem, t_eval


def watching(solver: Any) -> Any:
    """A context for all the calls of one run. `Traced` notes what its function holds before the first."""
    return getattr(solver, "_watching", nullcontext)()


def set_up(problem: Problem, t_eval: Any, scheme: Any, weights: Any = None, **options: Any) -> Source:
    """`options` are those of `make_setup`."""
    if kind_of(problem.solver).takes_steps:
        return guarded(make_setup(problem, t_eval, scheme, weights=weights, **options))
    return sealed_setup(problem, t_eval, weights, options.get("missing"), options.get("observer"))


def _without_rows(solver: Any, route: Route, seen: str) -> Route:
    """For markers that move. Whole runs carry them as they are."""
    reason = f"{seen}, which marks a cell with no data."
    if not route.need_rows:
        raise InputError(f"{reason} A y0 in factors needs the same such cells throughout. Give y0 as a function.")
    alone = "regression" not in kind_of(solver).refusals
    instead = "Fitting whole runs" if alone else "Running every sample"
    warn(f"{reason} Rows need the same such cells in every sample and at every time. {instead} instead.")
    return Route(lambda run: Fitting(run, run.store(".runs"), "regression").answer() if alone else _in_full(False, run))


def _route(request: Request, solver: Any) -> Route:
    kind, hooks, method = kind_of(solver), marked(solver), request.settings.method
    if method == "full":
        if kind.takes_steps and request.settings.tol is not None and not isinstance(request.problem.dt, str):
            raise InputError(
                "solve_full is exact for the given steps, so tol has no use. Leave it out, or give dt='auto'."
            )
        logged = request.skipping or not kind.takes_steps
        return Route(partial(_in_full, logged), logged=logged)
    if not kind.methods:
        name = "regression" if method in ("regression", "auto") or COARSE not in hooks else "sealed"
        return Route(partial(by_fitting, name), logged=True, reason="it has only whole runs" * (method == "auto"))
    fitting = Route(partial(by_fitting, "regression"), logged=True)
    if method == "regression":
        return fitting
    if method != "auto":
        if request.skipping:
            raise InputError("Windows advance every sample together, so none can be skipped. Use method='regression'.")
        return Route(in_windows, need_rows=True)
    if request.settings.tol is None:
        raise InputError("method='auto' compares what it takes to meet tol. Give tol, or name the method.")
    if request.skipping:
        return fitting._replace(reason="failed samples are to be skipped")
    if kind.row_hook not in hooks:
        return fitting._replace(reason="the solver has no row hook")
    return Route(in_windows if "regression" in kind.refusals else by_the_cheaper, need_rows=True)


def _in_full(logged: bool, run: Run) -> Answer:
    if logged:
        return run.in_full(run.store())
    run.check(rows=False)
    run.resume({"method": "full"})
    return run.in_full()
