"""Tell the user's code from the libraries', and refuse an operation at the user's line."""

import linecache
import re
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import Any, NamedTuple

from tdbcur_adapters.errors import AdapterError

LIBRARIES = {"numpy", "scipy", "numba", "matplotlib", "pandas", "pluggy", "tdbcur_adapters", "tdbcur_wrap"}
STANDARD = sysconfig.get_paths()["stdlib"]
OTHER_ADAPTERS = "For a compiled kernel use Patches, and for anything else Sealed."
SAME_STEP = "All samples must take the same step. Use the smallest dt for all of them, or use Sealed."


class Place(NamedTuple):
    file: str
    line: int

    @property
    def source(self) -> str:
        return linecache.getline(self.file, self.line).strip()


class Refusal(AdapterError):
    """The function cannot be recorded."""


def refusal(place: Place | None, what: str, remedy: str) -> Refusal:
    if place and "the state" in what + remedy and re.match(r"(self\.)?dt *=[^=]", place.source):
        what, remedy = "a step size that differs by sample", SAME_STEP
    where = f"{place.file}, line {place.line}: " if place else ""
    quoted = f"\n    {place.source}" if place and place.source else ""
    return Refusal(f"{where}cannot record {what}. {remedy}{quoted}")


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
    frame = users_frame()
    return Place(frame.f_code.co_filename, frame.f_lineno) if frame else None


def innermost(frames: Iterable[tuple[FrameType, int]]) -> Place | None:
    own = [Place(frame.f_code.co_filename, line) for frame, line in frames if not is_library(frame.f_globals)]
    return own[-1] if own else None
