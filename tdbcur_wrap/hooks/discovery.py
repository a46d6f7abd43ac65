"""Find the problems that installed plugins register."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.metadata import Distribution, EntryPoint, distributions
from pathlib import Path
from typing import Any

from tdbcur_wrap.arguments.problem import Problem
from tdbcur_wrap.errors import InputError, TdbCurError, warn
from tdbcur_wrap.hooks.binding import bind
from tdbcur_wrap.hooks.markers import PROJECT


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
    """What the first plugin that can open this file makes of it. One that fails is named, and the next is asked."""
    faults: dict[str, BaseException] = {}
    problem = None
    for source, hooks, _ in _plugins():
        try:
            found = hooks["open_problem"](path=path) if "open_problem" in hooks else None
            if found is not None and not isinstance(found, Problem):
                raise TypeError(f"open_problem must return a Problem or None, not a {type(found).__name__}")
        except (Exception, SystemExit) as error:
            faults[source] = error
        else:
            if (problem := found) is not None:
                break
    # An error of ours is a plugin's word on a file that it knows, so it is the likeliest cause.
    causes = [] if problem else sorted(faults, key=lambda source: not isinstance(faults[source], TdbCurError))
    failed = {source: f"The plugin {source} failed to open {path}: {error!r}." for source, error in faults.items()}
    for source in [each for each in faults if each not in causes[:1]]:
        warn(f"{failed[source]} Repair or uninstall it.")
    if not causes:
        return problem
    if isinstance(cause := faults[causes[0]], TdbCurError):
        cause.add_note(f"The file was read by the plugin {causes[0]}.")
        raise cause
    raise InputError(f"{failed[causes[0]]} No other opens it. Check the file, or repair the plugin.") from cause


def _plugins() -> Iterator[tuple[str, dict[str, Any], list[tuple[str, Callable[..., Problem]]]]]:
    for entry, package in sorted(_entry_points(), key=lambda pair: pair[0].value):
        source = f"{entry.value} in {package}"
        try:
            hooks = bind(entry.load(), skip_optional=True)
            results = hooks["register_problems"]() if "register_problems" in hooks else []
            problems = [pair for result in results for pair in result.items()]
            if not all(isinstance(name, str) and callable(make) for name, make in problems):
                raise TypeError("register_problems must map names to functions that return a Problem")
        except (Exception, SystemExit) as error:
            warn(f"The plugin {source} did not load: {error!r}. Repair or uninstall it.")
        else:
            yield source, hooks, problems


def _entry_points() -> Iterator[tuple[EntryPoint, str]]:
    """Ours, each with its package. `importlib.metadata.entry_points` gives none if any package's are malformed."""
    seen = set()
    for package in distributions():
        name = _name(package)
        if (normal := re.sub(r"[-_.]+", "-", name).lower()) not in seen:  # the first on the path hides the others
            seen.add(normal)
            try:
                entries = list(package.entry_points.select(group=PROJECT))
            except Exception as error:
                warn(
                    f"The package {name} in {package.locate_file('')} has a malformed entry_points.txt ({error!r}), "
                    "so any plugin in it is left out. Reinstall or uninstall it."
                )
            else:
                yield from ((entry, name) for entry in entries)


def _name(package: Distribution) -> str:
    try:
        return package.metadata.get_all("Name", [])[0]
    except Exception:
        return Path(getattr(package, "_path", "with no name")).name
