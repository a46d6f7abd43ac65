"""Run a PDE solver for thousands of parameter samples at a small part of the cost."""

import argparse
import inspect
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_wrap.api import check, describe, load, solve, solve_full
from tdbcur_wrap.arguments.error_norm import CHOICES
from tdbcur_wrap.arguments.scheme import NAMED
from tdbcur_wrap.base.extras import optional
from tdbcur_wrap.base.values import whole_number
from tdbcur_wrap.errors import InputError, TdbCurError, ToleranceError
from tdbcur_wrap.hooks.discovery import registered_problems
from tdbcur_wrap.models.solver import kind_of
from tdbcur_wrap.parallel.pool import built
from tdbcur_wrap.pipeline.driver import completed
from tdbcur_wrap.pipeline.request import DEFAULT_TOL, METHODS
from tdbcur_wrap.results.solution import Solution
from tdbcur_wrap.stepping.setup import make_setup
from tdbcur_wrap.terminal import answers, report
from tdbcur_wrap.terminal.outputs import check_outputs
from tdbcur_wrap.terminal.scaffold import write_plugin
from tdbcur_wrap.terminal.targets import file_of, load_problem, with_samples

INTERRUPTED = 130
CONNECT_SECONDS = 10
SOLVE_OPTIONS = (
    *("tol", "rank", "method", "scheme", "witnesses", "seed", "t_eval"),
    *("workers", "checkpoint", "weights", "on_failure", "relative_to", "missing", "observe"),
)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            options.command(options)
        except TdbCurError as error:
            print(f"error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            resumable = getattr(options, "checkpoint", None)
            print("Interrupted." + (" The same command carries on." if resumable else ""), file=sys.stderr)
            return INTERRUPTED
    return 0


def _list(options: argparse.Namespace) -> None:
    for problem in registered_problems():
        about = (inspect.getdoc(problem.make) or "").partition("\n")[0]
        print(f"{problem.name:<20} {about} [{problem.source}]")


def _new(options: argparse.Namespace) -> None:
    folder = write_plugin(options.name)
    print(f"Wrote {folder}/. Install and run it with:\n\n    pip install -e ./{folder}\n    tdbcur run {options.name}")


def _check(options: argparse.Namespace) -> None:
    problem = load_problem(options.problem, options.samples)
    what = problem.solver, problem.t_span, problem.y0, problem.samples
    when: dict[str, Any] = {"dt": problem.dt, "t_eval": problem.options.get("t_eval")}
    if description := describe(*what, **when):
        print(description, flush=True)
    check(*what, **when)
    print("The hooks agree with each other, and calls repeat.")


def _run(options: argparse.Namespace) -> None:
    inputs = options.samples, file_of(options.problem) or (options.problem.endswith(".toml") and options.problem)
    check_outputs(options.plot, options.out, options.checkpoint, reading=inputs)
    problem = load_problem(options.problem, options.samples)
    if options.verify is not None:
        whole_number("--verify", options.verify, 1)
        kind_of(built(problem.solver)).require("--verify")
    if options.t_end is not None and problem.t_span is None:
        problem = replace(problem, t_span=completed(problem, None)[0].t_span)
    t_span = problem.t_span if options.t_end is None else (problem.t_span[0], options.t_end)
    what = problem.solver, t_span, problem.y0, problem.samples
    given = {name: value for name in SOLVE_OPTIONS if (value := getattr(options, name)) is not None}
    given |= {"observe": _cells(options.observe)} if options.observe else {}
    # An option on the command line replaces the problem's own, and its rival.
    rivals = {"tol", "rank", "relative_to"} if "rank" in given else {"rank"} if "tol" in given else set()
    chosen = {name: value for name, value in problem.options.items() if name not in rivals} | given
    with _cluster(options.scheduler) as executor:
        shared: dict[str, Any] = {"dt": problem.dt, "executor": executor, "progress": True}
        try:
            solution = solve(*what, **shared | chosen)
        except ToleranceError as error:
            if options.out and error.solution:
                partial = options.out.with_suffix(".partial" + options.out.suffix)
                error.solution.save(partial)
                error.add_note(f"They are saved in {partial}.")
            raise
        _present(solution, options.plot, options.out)
        if problem.write and (written := problem.write(solution)):
            report.show({label: str(path) for label, path in written.items()})
        problem = replace(problem, samples=solution.samples)  # without any column of weights
        what = problem.solver, t_span, problem.y0, problem.samples
        shared |= {
            name: chosen[name]
            for name in ("t_eval", "scheme", "workers", "on_failure", "missing", "observe")
            if name in chosen
        }
        if isinstance(problem.dt, str):  # the reference must be well within tol itself
            shared["tol"] = (solution.settings["tol"] or DEFAULT_TOL) / 10
        if options.compare:
            report.show(report.comparison(solution, solve_full(*what, **shared)))
        elif options.verify:
            others = np.setdiff1d(np.arange(solution.final._count), solution._course.columns[-1])
            shuffled = np.random.default_rng(1).permutation(others if len(others) else solution.final._count)
            few, shared["progress"] = with_samples(problem, some := shuffled[: options.verify]), False
            if callable(problem.dt):  # a few samples would allow longer steps
                whole = completed(replace(problem, t_span=t_span), chosen.get("t_eval"))
                shared["dt"] = make_setup(*whole, chosen.get("scheme", "rk4")).clock
            full = solve_full(few.solver, t_span, few.y0, few.samples, **shared)
            report.show(report.spot_check(solution, some, full))


def _cells(words: list[str]) -> dict[str | None, list[int]]:
    """As `observe` takes them. Those of one field come together."""
    cells: dict[str | None, list[int]] = {}
    for word in words:
        field, colon, indices = word.rpartition(":")
        if not re.fullmatch(r"-?\d{1,18}(,-?\d{1,18})*,?", indices):
            raise InputError(f"--observe has {word!r}. Give flat indices, such as 17 240, or with fields h:17 h:240.")
        cells.setdefault(field if colon else None, []).extend(map(int, indices.rstrip(",").split(",")))
    return cells


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    distributed = optional("distributed", "dask", "--scheduler")
    try:
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}. Check the address.") from None


def _show(options: argparse.Namespace) -> None:
    check_outputs(options.plot, reading=[options.file])
    _present(load(options.file), options.plot)


def _present(solution: Solution, plot: Path | None, out: Path | None = None) -> None:
    try:
        report.show(report.summary(solution))
    finally:  # the summary takes statistics, and a fault in those must not lose the run
        if out:
            solution.save(out)
            report.show({"result": str(out)})
    if plot:
        from tdbcur_wrap.terminal.figure import make_figure, save_figure  # Matplotlib is slow to import

        save_figure(make_figure(solution), plot)
        report.show({"figure": str(plot)})


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="tdbcur", description=__doc__)
    parser.add_argument("--version", action="version", version=version("tdbcur-wrap"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    made = {}
    for command, about in (
        (_list, "list the problems that installed plugins register"),
        (_new, "write a plugin package with one working problem"),
        (_check, "test a problem's hooks against each other"),
        (_run, "solve a problem"),
        (_show, "describe a saved result"),
        *answers.COMMANDS.items(),
    ):
        # An abbreviation that works today could clash with a later option.
        made[command] = commands.add_parser(command.__name__[1:], help=about, description=about, allow_abbrev=False)
        made[command].set_defaults(command=command)
    made[_new].add_argument("name", metavar="NAME", help="the name of the problem, and of the new folder")
    for each in made[_check], made[_run]:
        each.add_argument("problem", metavar="PROBLEM", help="a name from `tdbcur list`, file.py:name, or study.toml")
        each.add_argument("--samples", metavar="COUNT|FILE", help="how many samples, or a file of them")

    add = made[_run].add_argument
    add("--tol", type=float, help=f"the relative error allowed (default: {DEFAULT_TOL:g})")
    add("--relative-to", choices=CHOICES, help="what --tol is a share of (default: the state, and 5%% of the spread)")
    add("--missing", type=float, metavar="VALUE", help="the number, or nan, that marks cells with no data")
    add("--observe", nargs="+", metavar="CELL", help="record these at every step: flat indices, or FIELD:INDEX")
    add("--rank", type=int, help="a fixed rank, in place of --tol")
    add("--method", choices=METHODS, help="the method (default: windowed)")
    add("--weights", metavar="COLUMN", help="the column of the samples that holds their weights")
    add("--on-failure", choices=("raise", "skip"), help="for whole runs: what to do when one fails (default: raise)")
    add("--scheme", help=f"for rhs_ hooks: {', '.join(NAMED)} (default: rk4)")
    add("--witnesses", type=int, help="samples run in full to measure the error (default: 8)")
    add("--seed", type=int, help="chooses the witnesses")
    add("--t-end", type=float, metavar="T", help="end here, not at the problem's last time")
    add("--t-eval", type=float, nargs="+", metavar="T", help="the times to keep (default: the first and last)")
    add("--workers", type=int, metavar="N", help="local processes (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--compare", action="store_true", help="also run every sample, for the true error and speed-up")
    add("--verify", type=int, metavar="N", help="also run N samples in full, for their true error")
    add("--checkpoint", type=Path, metavar="FILE", help="save progress here, and carry on from it")
    add("--out", type=Path, metavar="FILE", help="save the result as NetCDF")
    made[_show].add_argument("file", metavar="FILE", help="a saved result")
    for each in made[_run], made[_show]:
        each.add_argument("--plot", type=Path, metavar="FILE", help="draw a figure: .png, .pdf or .svg")
    answers.add_options(made)
    return parser
