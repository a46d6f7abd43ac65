"""Find the problems that installed plugins register."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import entry_points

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
    found = []
    for entry in entry_points(group=PROJECT):
        source = f"{entry.value} in {entry.dist.name}" if entry.dist else entry.value
        try:
            hook = bind(entry.load()).get("register_problems")
            problems = [pair for result in (hook() if hook else []) for pair in result.items()]
            if not all(isinstance(name, str) and callable(make) for name, make in problems):
                raise TypeError("register_problems must map names to functions that return a Problem")
        except (Exception, SystemExit) as error:
            message = f"The plugin {source} did not load: {error!r}. Repair or uninstall it."
            warnings.warn(message, TdbCurWarning, stacklevel=2)
        else:
            found += [Registered(name, make, source) for name, make in problems]
    return sorted(found, key=lambda problem: (problem.name, problem.source))
