"""Tell the user's code from the libraries', and refuse an operation at the user's line."""

import ast
import linecache
import re
import sys
import sysconfig
import traceback
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import Any, NamedTuple

from tdbcur_adapters.traced.source import in_a_while_loop, start_of_loop
from tdbcur_wrap import InputError

LIBRARIES = {"numpy", "scipy", "numba", "matplotlib", "pandas", "pluggy", "tdbcur_adapters", "tdbcur_wrap"}
LIBRARIES |= {"pytest", "_pytest"}  # an assert in a test module names them
ENTRY = "tdbcur_adapters.traced.adapter"  # the module that calls the user's function
STANDARD = sysconfig.get_paths()["stdlib"]
OTHER_ADAPTERS = "For a compiled step use Opaque, or Patches if it takes any grid, and for a whole run use Sealed."
OWN_STEP = "a step size that differs by sample"
SAME_STEP = """All samples must take the same steps. Let the function take one step of the dt that it is given, and pass
its stability limit as a function:

    def limit(t, u, params):
        return 0.5 * dx / abs(u).max()

    solve(Traced(step=one_step), t_span, y0, samples, dt=limit)

The line is:"""
OWN_SCHEME = """Give the right-hand side itself, and let the steps be chosen for all samples:

    solve(Traced(rhs=f), t_span, y0, samples, dt="auto", scheme="sdirk4")

Here f(t, u, params) is what you integrate. If it is not stiff, leave out the scheme. The line is:"""
NEAR = 15  # lines
INTEGRATORS = re.compile(r"scipy\.integrate\._(ivp|ode)")


class Place(NamedTuple):
    file: str
    line: int
    inside: str = ""  # the installed package that this line called, if the trouble is in there

    @property
    def source(self) -> str:
        return linecache.getline(self.file, self.line).strip()

    def assignment_of(self, name: str) -> str:
        """The nearest line just above that assigns to `name`, as it is quoted; or nothing."""
        lines = (self._replace(line=self.line - back).source for back in range(1, NEAR))
        return next((f"\n    {line}" for line in lines if re.match(rf"{name} *=[^=]", line)), "")


class Refusal(InputError):
    """The function cannot be recorded."""


class NeedsExample(Refusal):
    """It can be, beside an example: it solves with a matrix that differs by sample."""


class Branch(Refusal):
    """It branches in a way that only an iteration may, beside an example."""


class Raised(Refusal):
    """It raised an error of its own."""


class TooLarge(Refusal):
    """Its recording would take too much work or memory, however it was made."""


class Wrong(Refusal):
    """Whole steps would not be right either."""


def refusal(place: Place | None, what: str, remedy: str, kind: type[Refusal] = Refusal) -> Refusal:
    if place and "the state" in what + remedy and re.match(r"(self\.)?dt *=[^=]", place.source):
        what, remedy = OWN_STEP, SAME_STEP
    elif place and place.inside == "scipy.integrate":
        what, remedy = "SciPy's integrator, which chooses its own steps for each sample", OWN_SCHEME
    elif place and re.search("the state|a parameter", what) and _divides_the_step(place):
        remedy = SAME_STEP if "a count" in what else f"{remedy} Or is this a choice of substeps? {SAME_STEP}"
    elif place and place.inside:
        what += f", inside {place.inside}"
        remedy = f"If it assembles a matrix or a vector, wrap that in tdbcur_adapters.assembler. {OTHER_ADAPTERS}"
    if what == OWN_STEP and kind is Refusal and not (place and start_of_loop(place.file, place.line)):
        kind = Wrong  # substeps may add up to the dt that it was given, but one step does not
    return kind(located(place, f"cannot record {what}. {remedy}"))


def located(place: Place | None, message: str) -> str:
    """The message, after the file and the line, and above the line's text."""
    quoted = f"\n    {place.source}" if place and place.source else ""
    return f"{place.file}, line {place.line}: {message}{quoted}" if place else message


def _divides_the_step(place: Place) -> bool:
    """Whether the line is in a `while` loop that does not test for convergence, or counts something made from dt."""
    if loop := in_a_while_loop(place.file, place.line):
        return not re.search("tol|err|res|diff|norm|eps|conv|change|done", ast.unparse(loop.test), re.IGNORECASE)
    counts = set(re.findall(r"\w+", place.source.partition("range(")[2]))
    lines = [place.source, *map(place.assignment_of, counts)]
    return any(re.search(r"\b(int|ceil|round)\(.*\bdt\b", line) for line in lines)


def is_library(namespace: Mapping[str, Any]) -> bool:
    """Whether these are the globals of a module that is not the user's."""
    name, file = str(namespace.get("__name__")), str(namespace.get("__file__"))
    if name.partition(".")[0] in LIBRARIES or name in sys.builtin_module_names:
        return True
    return file.startswith(STANDARD) and "-packages" not in file


def users_frame() -> FrameType | None:
    frame: FrameType | None = sys._getframe()
    while frame and is_library(frame.f_globals):
        frame = frame.f_back
    return frame


def here() -> Place | None:
    frames = []
    for frame, line in traceback.walk_stack(sys._getframe()):
        if frame.f_globals.get("__name__") == ENTRY:
            break
        frames.append((frame, line))
    return innermost(reversed(frames))


def users_line() -> Place | None:
    """`here`, outside a recording."""
    frame = users_frame()
    return frame and Place(frame.f_code.co_filename, frame.f_lineno)


def labelled(name: str) -> str:
    place = here()
    return f"{name} at {place.file}, line {place.line}" if place else name


def start_of(function: Any) -> Place | None:
    code = getattr(function, "__code__", None)
    return code and Place(code.co_filename, code.co_firstlineno)


def innermost(frames: Iterable[tuple[FrameType, int]]) -> Place | None:
    """The user's last line among `frames`, the outermost first. It may call into another installed package."""
    place, first = None, None
    for frame, line in frames:
        if place and INTEGRATORS.match(str(frame.f_globals.get("__name__"))):
            return place._replace(inside="scipy.integrate")
        if not is_library(frame.f_globals):
            file, package = frame.f_code.co_filename, str(frame.f_globals.get("__name__")).partition(".")[0]
            first = first or package
            if place and package != first and "-packages" in file:
                place = place._replace(inside=package)
            else:
                place = Place(file, line)
    return place
