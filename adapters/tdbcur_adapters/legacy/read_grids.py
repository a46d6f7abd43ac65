"""Find the arrays in text that describes itself: ESRI and Surfer grids, GRDECL records and GSLIB tables."""

import math
import re
from dataclasses import dataclass, field
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.legacy.cells import NUMBER, TextCell
from tdbcur_adapters.legacy.markers import equal_to
from tdbcur_adapters.legacy.read_text import read_text
from tdbcur_wrap import InputError

# A header is looked for in this many lines that are not empty. Up to MOST_TITLES of them may stand above GSLIB's.
HEAD_LINES, MOST_TITLES = 40, 4
BLANK = ' \t\xa0,;|"'
VALUE = r"""[\s:=,;|"']+([-+]?(?:[\d.,]*\d\.?(?:[ed][-+]?\d+)?|nan))(?![\w.])"""
ESRI_ENTRY = re.compile(rf"\W*(ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata\w*){VALUE}", re.I)
NO_DATA = re.compile(rf"(?:(?:no.?data|missing|fill|null).?value|^\W*(?:no_?data|null(?=:))){VALUE}", re.IGNORECASE)
KEYWORD = re.compile(r'[\s"]*([a-z][\w+-]*)"?((?:[\s,;=]+[-+.\d][-+.\d*ed]*)*)[\s,;]*', re.IGNORECASE)
CLOSED = re.compile(r"(?:\s*(?:[A-Za-z]\w*\s+)?[-+.\d][-+.\d*eEdD\s,;]*|\s*)/(?:[\s,;]*|\s+[^\d\s].*)")
# The start of a record's values, of which the first may be one that went wrong.
VALUES = re.compile(r'[\s"]*(?:[-+]?(?:\.?\d|(?:nan|inf|infinity|na)\b)|\*+[\s*]*[-+.\d])', re.IGNORECASE)
DEFAULTED = re.compile(r"(?<=\d\*)(?![^\s,;])")
SURFER = re.compile(r"\W*DSAA\W*", re.IGNORECASE)
# Surfer blanks a node with this value or any above it. Its header has nx, ny, and the ranges of x, y and z.
BLANKED, SURFER_NUMBERS = 1.70141e38, 8
# These records describe the grid, and are read only if they are asked for.
GEOMETRY = "SPECGRID", "DIMENS", "COORD", "COORDSYS", "ZCORN", "MAPAXES", "GRIDUNIT", "GDORIENT", "PINCH", "ACTNUM"


@dataclass(frozen=True)
class Part:
    """One variable's values, on the file's `lines`, counted from 0. With a `shape`, they are one or more such grids."""

    name: str
    lines: range
    shape: tuple[int, ...] | None = None
    column: int | None = None
    marker: float | None = None


@dataclass(frozen=True)
class Contents:
    """A file's `lines`, with nothing but the values left of a `format` that is known; and its declared `markers`."""

    path: Path
    lines: list[str]
    markers: list[float]
    format: str = ""
    parts: list[Part] = field(default_factory=list)

    def called(self, name: str = "") -> str:
        """The values of one name, or of all, for a message."""
        return f" of {name!r}" if name else f" of its {self.format} grid" * bool(self.format)

    def arrays(self, part: Part) -> list[Array]:
        """Masked where the file declares that there is no value."""
        wanted = None if part.column is None else (part.column,)
        lines, counted = self.lines[: part.lines.stop], part.shape is not None
        values = np.concatenate(read_text(self.path, lines, part.lines.start, wanted, None, counted).rows)
        size = math.prod(part.shape or values.shape)
        if len(values) % size or (part.column is None and len(values) > size):
            raise InputError(
                f"{self.path} has {len(values):,} values from line {part.lines.start + 1}, but its {self.format} "
                f"header gives a grid of {size:,}. It may be cut short: see the program's log."
            )
        markers = self.markers if part.marker is None else [part.marker]
        return list(masked(values, markers).reshape(-1, *(part.shape or values.shape)))

    def inactive(self) -> Array | None:
        """The cells that a GRDECL file's ACTNUM switches off. It gives a cell with no value the default, 1."""
        found = [part for part in self.parts if part.name.upper() == "ACTNUM" and self.format == "GRDECL"]
        return np.ma.filled(self.arrays(found[0])[0], 1) == 0 if found else None

    def columns(self, wanted: tuple[int | str, ...] | None) -> tuple[int | str, ...] | None:
        """With the places of those that the header names."""
        places = {part.name.lower(): part.column for part in self.parts if part.column is not None}
        for name in (each for each in wanted or () if places and isinstance(each, str) and each.lower() not in places):
            raise InputError(f"{self.path} has no column {name!r}. Name one of {', '.join(places)}.")
        return wanted and tuple(places.get(each.lower(), each) if isinstance(each, str) else each for each in wanted)


def masked(values: Array, markers: list[float]) -> Array:
    found = [equal_to(values, marker) | ((marker == BLANKED) & (values > BLANKED)) for marker in markers]
    return np.ma.masked_array(values, np.any(found, axis=0))


def contents_of(path: Path, lines: list[str], skip: int) -> Contents:
    """Any text may declare a marker near its top, as in `# missing_value = -999`."""
    head = list(islice(((i, line) for i, line in enumerate(lines) if line.strip(BLANK)), HEAD_LINES))
    markers = [_number(match[1]) for _, line in head if (match := NO_DATA.search(line))]
    if not skip and [len(_words(line)) for _, line in head[:4]] == [4, 4, 4, 7] and _words(head[0][1])[0] == "-996":
        raise InputError(
            f"{path} is an IRAP classic grid. Give skip={head[3][0] + 1} and shape=(ny, nx), and missing= for the "
            "nodes that hold 9999900."
        )
    if any((match := ESRI_ENTRY.match(line)) and match[1].lower() == "ncols" for _, line in head):
        found = _esri(path, lines)
    elif any(SURFER.fullmatch(line) for _, line in head):
        found = _surfer(path, lines)
    else:
        found = _gslib(path, lines, head, markers, skip) or _grdecl(path, lines)
    return found or Contents(path, lines, markers)


def _esri(path: Path, lines: list[str]) -> Contents | None:
    """Grids may follow one another, each under its own header."""
    headers: list[dict[str, float]] = []
    starts, ends, cleaned = list[int](), list[int](), list(lines)
    for i, line in enumerate(lines):
        if match := ESRI_ENTRY.match(line):
            key = match[1].lower()[:6]
            if not headers or key in headers[-1]:
                headers.append({})
                ends.append(i)
                starts.append(i)
            headers[-1][key], starts[-1], cleaned[i] = _number(match[2]), i + 1, "#"
    parts = []
    for header, start, end in zip(headers, starts, [*ends[1:], len(lines)], strict=True):
        sizes = header.get("nrows", 0), header.get("ncols", 0)
        if not all(size >= 1 and size % 1 == 0 for size in sizes):
            return None
        parts.append(Part("", range(start, end), (int(sizes[0]), int(sizes[1])), marker=header.get("nodata")))
    cleaned[: ends[0]] = [""] * ends[0]
    return Contents(path, cleaned, [part.marker for part in parts if part.marker is not None], "ESRI", parts)


def _surfer(path: Path, lines: list[str]) -> Contents:
    """Grids may follow one another. The rows stay in the file's order, from the lowest y up."""
    tops = [i for i, line in enumerate(lines) if SURFER.fullmatch(line)]
    parts, cleaned = [], [""] * tops[0] + lines[tops[0] :]
    for top, end in pairwise([*tops, len(lines)]):
        header, start = list[str](), top + 1
        while len(header) < SURFER_NUMBERS and start < end:
            spaced = len(words := re.findall(r'[^\s;|"]+', lines[start])) > 1  # a comma may then mark decimals
            header, start = header + (words if spaced else _words(lines[start])), start + 1
        sizes = [word.strip(",") for word in header[1::-1]]
        if len(header) != SURFER_NUMBERS or not all(size.isdigit() and int(size) for size in sizes):
            raise InputError(
                f"{path}: the Surfer grid from line {top + 1} does not start with nx ny and the ranges of x, y and z. "
                "It may be cut short."
            )
        cleaned[top:start] = ["#"] * (start - top)
        parts.append(Part("", range(start, end), (int(sizes[0]), int(sizes[1])), marker=BLANKED))
    return Contents(path, cleaned, [BLANKED], "Surfer", parts)


def _gslib(
    path: Path, lines: list[str], head: list[tuple[int, str]], markers: list[float], skip: int
) -> Contents | None:
    """A title; the number of variables, and perhaps nx ny nz; a line that names each; and a column of each."""
    numeric = (
        (i, _words(line)) for i, line in head[: MOST_TITLES + 1] if _is_numbers(line) and (i or len(_words(line)) > 3)
    )
    at, (count, *sizes) = next(numeric, (0, [""]))
    if not re.fullmatch(r"[1-9]\d{0,4}", count) or len(sizes) == 1:
        return None
    below = list(islice((i for i in range(at + 1, len(lines)) if lines[i].strip(BLANK)), int(count) + 1))
    names, start = [lines[i].strip(BLANK) for i in below[:-1]], below[-1] if below else at
    named = len(names) == int(count) and all(map(_is_name, names))
    if not named or 0 < skip <= below[-2] or not _is_numbers(lines[start]) or len(_words(lines[start])) != len(names):
        return None
    grid = [int(size) for size in sizes[2::-1] if size.isdigit() and int(size)]
    shape = tuple(size for size in grid if size > 1) if len(grid) == 3 else ()
    parts = [Part(name, range(start, len(lines)), shape or None, column) for column, name in enumerate(names)]
    return Contents(path, [""] * start + lines[start:], markers, "GSLIB", parts)


def _grdecl(path: Path, lines: list[str]) -> Contents | None:
    """A keyword, its values, and a slash. A comment starts with two hyphens, and `3*` is three cells with no value."""
    if not any("/" in line and CLOSED.fullmatch(line.partition("--")[0]) for line in lines):
        return None
    parts, cleaned = [], [""] * len(lines)
    name, start = "", None  # the record that is open, and the line of its first value
    filled = ((i, line) for i, whole in enumerate(lines) if (line := whole.partition("--")[0]).strip(BLANK))
    for count, (i, whole) in enumerate(filled):
        line, slash, _ = whole.partition("/")
        if (start is None or count == 1) and (keyword := KEYWORD.fullmatch(line)) and _is_name(keyword[1]):
            if start is not None:  # the first line was a title, such as "Run 7"
                cleaned[start], start = "", None
            name, line = keyword[1], keyword[2].lstrip(" \t,;=")
        if start is None and VALUES.match(line):
            start = i
        if start is not None:
            cleaned[i] = (DEFAULTED.sub("nan", line) if "*" in line else line).rstrip(",; \t")
            if slash:
                parts.append(Part(name, range(start, i + 1)))
                start = None
    if not parts or (len(parts) + (start is not None) > 1 and not any(part.name for part in parts)):
        return None
    if start is not None:
        raise InputError(f"{path}: the GRDECL record from line {start + 1} has no closing /. It may be cut short.")
    for one, other in pairwise(parts):
        cleaned[one.lines.stop : other.lines.start] = ["#"] * (other.lines.start - one.lines.stop)
    return Contents(path, cleaned, [np.nan] * any("*nan" in line for line in cleaned), "GRDECL", parts)


def _words(line: str) -> list[str]:
    return re.findall(r'[^\s,;|"]+', line)


def _is_numbers(line: str) -> bool:
    return all(map(NUMBER.fullmatch, _words(line)))


def _is_name(text: str) -> bool:
    return TextCell(text).is_word and not _is_numbers(text)


def _number(text: str) -> float:
    return float(re.sub(r"[.,](?=.*[.,])", "", text.lower()).replace(",", ".").replace("d", "e"))
