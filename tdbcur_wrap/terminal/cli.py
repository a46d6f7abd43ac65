"""Run a PDE solver for thousands of parameter samples at a small part of the cost."""

import argparse
import inspect
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from tdbcur_wrap.api import check, load, solve, solve_full
from tdbcur_wrap.control.settings import DEFAULT_TOL, METHODS
from tdbcur_wrap.errors import InputError, TdbCurError, ToleranceError
from tdbcur_wrap.hooks.discovery import registered_problems
from tdbcur_wrap.inputs.scheme import NAMED
from tdbcur_wrap.results.solution import Solution
from tdbcur_wrap.storage.atomic import require_writable
from tdbcur_wrap.terminal import report
from tdbcur_wrap.terminal.scaffold import write_plugin
from tdbcur_wrap.terminal.targets import load_problem

INTERRUPTED = 130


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
    if description := check(problem.solver, problem.t_span, problem.y0, problem.samples, dt=problem.dt):
        print(description)
    print("The hooks agree: rows equal columns, adjacency covers them, samples are independent, calls repeat.")


def _run(options: argparse.Namespace) -> None:
    _check_outputs(options.plot, options.out, options.checkpoint, reading=options.samples)
    problem = load_problem(options.problem, options.samples)
    t_span = problem.t_span if options.t_end is None else (problem.t_span[0], options.t_end)
    what = problem.solver, t_span, problem.y0, problem.samples
    shared = {"dt": problem.dt, "t_eval": options.t_eval, "scheme": options.scheme, "progress": True}
    own = {name: getattr(options, name) for name in ("tol", "rank", "method", "witnesses", "seed", "checkpoint")}
    try:
        solution = solve(*what, **(shared | own))
    except ToleranceError as error:
        if options.out and error.solution:
            partial = options.out.with_suffix(".partial" + options.out.suffix)
            error.solution.save(partial)
            error.add_note(f"They are saved in {partial}.")
        raise
    _present(solution, options.plot, options.out)
    if options.compare:
        report.show(report.comparison(solution, solve_full(*what, **shared)))


def _show(options: argparse.Namespace) -> None:
    _check_outputs(options.plot, reading=options.file)
    _present(load(options.file), options.plot)


def _check_outputs(plot: Path | None, *others: Path | None, reading: str | None) -> None:
    outputs = [path for path in (plot, *others) if path]
    paths = [path.resolve() for path in outputs] + ([Path(reading).resolve()] if reading else [])
    if len(set(paths)) < len(paths):
        raise InputError("One file is named twice, and would be overwritten. Give each its own name.")
    for path in outputs:
        require_writable(path)
    if plot:
        from tdbcur_wrap.terminal.figure import require_figure_path  # Matplotlib is slow to import

        require_figure_path(plot)


def _present(solution: Solution, plot: Path | None, out: Path | None = None) -> None:
    report.show(report.summary(solution))
    if out:
        solution.save(out)
        report.show({"result": str(out)})
    if plot:
        from tdbcur_wrap.terminal.figure import save_figure

        save_figure(solution, plot)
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
    ):
        # An abbreviation that works today could clash with a later option.
        made[command] = commands.add_parser(command.__name__[1:], help=about, description=about, allow_abbrev=False)
        made[command].set_defaults(command=command)
    made[_new].add_argument("name", metavar="NAME", help="the name of the problem, and of the new folder")
    for each in made[_check], made[_run]:
        each.add_argument("problem", metavar="PROBLEM", help="a name from `tdbcur list`, or file.py:name")
        each.add_argument("--samples", metavar="COUNT|FILE", help="how many samples, or a file of them")

    add = made[_run].add_argument
    add("--tol", type=float, help=f"the relative error allowed (default: {DEFAULT_TOL:g})")
    add("--rank", type=int, help="a fixed rank, in place of --tol")
    add("--method", choices=METHODS, default="windowed", help="the integrator (default: %(default)s)")
    add("--scheme", default="rk4", help=f"for rhs_ hooks: {', '.join(NAMED)} (default: %(default)s)")
    add("--witnesses", type=int, default=8, help="samples run in full to measure the error (default: %(default)s)")
    add("--seed", type=int, default=0, help="chooses the witnesses")
    add("--t-end", type=float, metavar="T", help="end here, not at the problem's last time")
    add("--t-eval", type=float, nargs="+", metavar="T", help="the times to keep (default: the first and last)")
    add("--compare", action="store_true", help="also run every sample, for the true error and speed-up")
    add("--checkpoint", type=Path, metavar="FILE", help="save progress here, and carry on from it")
    add("--out", type=Path, metavar="FILE", help="save the result as NetCDF")
    made[_show].add_argument("file", metavar="FILE", help="a saved result")
    for each in made[_run], made[_show]:
        each.add_argument("--plot", type=Path, metavar="FILE", help="draw a figure: .png, .pdf or .svg")
    return parser
