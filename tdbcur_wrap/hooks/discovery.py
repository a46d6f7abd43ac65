"""Find the problems that installed plugins register."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from tdbcur_wrap.errors import TdbCurWarning
from tdbcur_wrap.hooks.binding import bind
from tdbcur_wrap.hooks.spec import PROJECT
from tdbcur_wrap.problem import Problem


@dataclass(frozen=True)
class Registered:
    name: str
    make: Callable[..., Problem]
    source: str


def registered_problems() -> list[Registered]:
    """Every plugin's problems, by name. A broken plugin is named in a warning and the rest still load."""
    found = [Registered(name, make, source) for source, _, problems in _plugins() for name, make in problems]
    return sorted(found, key=lambda problem: (problem.name, problem.source))


def opened_problem(path: Path) -> Problem | None:
    """What the first plugin that knows this kind of file makes of it."""
    problems = (hooks["open_problem"](path=path) for _, hooks, _ in _plugins() if "open_problem" in hooks)
    return next((problem for problem in problems if problem is not None), None)


def _plugins() -> Iterator[tuple[str, dict[str, Any], list[tuple[str, Callable[..., Problem]]]]]:
    for entry in sorted(entry_points(group=PROJECT), key=lambda entry: entry.value):
        source = f"{entry.value} in {entry.dist.name}" if entry.dist else entry.value
        try:
            hooks = bind(entry.load())
            results = hooks["register_problems"]() if "register_problems" in hooks else []
            problems = [pair for result in results for pair in result.items()]
            if not all(isinstance(name, str) and callable(make) for name, make in problems):
                raise TypeError("register_problems must map names to functions that return a Problem")
        except (Exception, SystemExit) as error:
            message = f"The plugin {source} did not load: {error!r}. Repair or uninstall it."
            warnings.warn(message, TdbCurWarning, stacklevel=2)
        else:
            yield source, hooks, problems
