"""Turn `NAME`, `file.py:name` or a file that a plugin opens, and the options that change it, into a `Problem`."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from tdbcur_wrap.arguments.problem import Problem
from tdbcur_wrap.base.arrays import Index
from tdbcur_wrap.errors import InputError, suggest
from tdbcur_wrap.hooks.discovery import opened_problem, registered_problems
from tdbcur_wrap.results.lowrank import LowRank, shaped
from tdbcur_wrap.sampling.samples import MOST_SAMPLES, Params, make_samples

# The module that a problem file runs as. Numba's cache imports a function's module by name, in whatever process reads
# it. This one is multiprocessing's for a script that is not the main program, which `tdbcur_wrap.parallel` provides.
SCRIPT = "__mp_main__"


def load_problem(target: str, samples: str | None) -> Problem:
    """`samples` is a count or a file.

    A function that takes `samples` gets the count, and one that takes `params` gets the file's values.
    Otherwise the problem's own samples are cut short or replaced.
    """
    wanted = "a Problem or a function that returns one"
    found = defined_in_file(target, wanted) if file_of(target) else _registered(target)
    make = found if callable(found) else lambda: found
    if samples is None:
        return _made(target, make)
    accepted = inspect.signature(make).parameters
    if samples.lstrip("+-").isdecimal():
        count = int(samples)
        if not 1 <= count <= MOST_SAMPLES:
            raise InputError(f"--samples is {count:,}. Give from 1 to {MOST_SAMPLES:,}, or a file.")
        if "samples" in accepted:
            return _made(target, make, samples=count)
        more = f"give more in {target}" if Path(target).is_file() else "let its function take `samples`"
        return _first(_made(target, make), count, more)
    params = Params(make_samples(samples).values)
    if "params" in accepted:
        return _made(target, make, params=params)
    problem = _made(target, make)
    if isinstance(problem.y0, LowRank):
        raise InputError(
            f"The y0 of {target} is a LowRank, which is tied to its own samples. To read samples from a file, "
            "make y0 a function, or let the problem's function take `params`."
        )
    return replace(problem, samples=params)


def _registered(name: str) -> Callable[..., Problem]:
    problems = registered_problems()
    matches = [problem for problem in problems if problem.name == name]
    if not matches and Path(name).is_file() and (opened := opened_problem(Path(name))):
        return lambda: opened
    if not matches:
        known = [problem.name for problem in problems]
        raise InputError(
            f"There is no problem {name!r}.{suggest(name, known)} Give one of {', '.join(known)}, file.py:name, "
            "or a .toml file that exists."
        )
    if len(matches) > 1:
        sources = " and ".join(match.source for match in matches)
        raise InputError(f"{name!r} is registered by {sources}. Uninstall one, or rename its problem.")
    return matches[0].make


def file_of(target: str) -> str:
    """The file in `file.py:name`, or nothing if `target` has another form."""
    return target if target.endswith(".py") else target.rpartition(":")[0] if ".py:" in target else ""


def defined_in_file(target: str, wanted: str) -> Any:
    name = target[len(file := file_of(target)) + 1 :]
    if not Path(file).is_file():
        raise InputError(f"There is no file {file}. Check the path.")
    sys.path.insert(0, str(Path(file).resolve().parent))  # so that it can import its neighbours
    contents = _executed(file)
    if name not in contents:
        raise InputError(
            f"{file} defines no {name!r}.{suggest(name, contents)} Give {file}:NAME, where NAME is {wanted}."
        )
    return contents[name]


def _executed(file: str) -> dict[str, Any]:
    module = sys.modules[SCRIPT] = ModuleType(SCRIPT)
    sys.modules["<dynamic>"] = module  # the name in a cache that release 0.1 left
    module.__file__ = file
    cloudpickle.register_pickle_by_value(module)  # a worker does not have the file
    arguments, sys.argv = sys.argv, [file, *sys.argv[1:]]
    try:
        exec(compile(Path(file).read_bytes(), file, "exec"), vars(module))
    finally:
        sys.argv = arguments
    return vars(module)


def _made(target: str, make: Callable[..., Any], **arguments: Any) -> Problem:
    try:
        inspect.signature(make).bind(**arguments)
    except TypeError as error:
        raise InputError(f"Cannot call {target}: {error}. Give its arguments defaults.") from None
    problem = make(**arguments)
    if not isinstance(problem, Problem):
        raise InputError(
            f"{target} gives a {type(problem).__name__}. Give a tdbcur_wrap.Problem(solver, t_span, y0, samples, dt)."
        )
    return problem


def _first(problem: Problem, count: int, more: str) -> Problem:
    samples = make_samples(problem.samples)
    if count > samples.count:
        raise InputError(f"The problem has only {samples.count:,} samples. Ask for no more, or {more}.")
    return with_samples(replace(problem, samples=samples.values), slice(count))


def with_samples(problem: Problem, which: Index | slice) -> Problem:
    y0 = problem.y0
    if isinstance(y0, LowRank):
        y0 = shaped(y0.U, y0.S, y0.Y[which], y0._layout)
    return replace(problem, y0=y0, samples=make_samples(problem.samples).batch(which).params)
