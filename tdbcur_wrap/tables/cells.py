"""Turn the cells of a table's columns into arrays, refusing any that could be read two ways."""

import re
import unicodedata
from collections import Counter
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array

# Fortran writes D for E, and drops the letter before an exponent of three digits.
NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[eEdD]([+-]?\d+))?", re.ASCII)
FORTRAN = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)
INTEGER = re.compile(r"[+-]?\d+", re.ASCII)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
LONGEST_NUMBER = 1000
# How NumPy 2 prints one of its scalars.
SCALAR = re.compile(r"np\.(?:(?:float|u?int)\d+\((.*)\)|str_\('([^'\\]*)'\)|(True|False)_)")
BOOLEANS = {"true": True, "false": False}

# What people and programs write where a number is missing. ABSENT's words mean that only among numbers.
MISSING = re.compile(r"\W*|#[A-Z/0]+[!?]|#N/?[AV]|<NA>|[+-]?(nan|inf|infinity|n/?a|null)", re.IGNORECASE)
ABSENT = re.compile(r"none|nil|missing|unknown|undefined|tbd|error|failed|n\.[ad]\.", re.IGNORECASE)
UNIT = (
    r"(?:[%°‰].*|(?:[kMGmcdnuµμ]?(?:m|g|s|Pa|N|J|W|K|V|A|L|l|Hz|mol|bar)|min|h|hr|days?|yr|years?|deg|rad|ft|in|psi|ppm"
    r"|[CFkM])(?:[-\d²³/^*· ].*)?)"
)
# A number was meant, and has a unit, a grouping mark or other formatting. Names such as 3D and 2019_wind.dat are words.
MEANT = re.compile(
    rf"""(?!\d{{1,4}}([-./])\d\d?\1\d{{1,4}}\b) (?:[^\w\#]|USD|EUR|GBP|CHF)* (?:
        \d[\d.,_'’\s]* (?:[eEdD][+-]?\d+)? (?:\s?{UNIT}|\s[^\W\d]{{1,3}}|\W*)
        | \d*[.,]\d+ (?![^_]*_|.*\.[A-Za-z]\w*$) .*
        | \d+ (?:\s?[/^*×±]\s?\d.*|(?:[+-][\d.]+)?[ij]\W*)
    ) | [\[({{]+\s*[-+]?\.?\d.* | (?:np\.\w+|numpy\.\w+|[aA]rray|tensor|float|Decimal|Fraction|mpf)\(.*""",
    re.VERBOSE | re.DOTALL,
)
# The last word in the name of a column of labels, in which whole numbers and words may mix.
LABEL = re.compile(
    r"(?i:(?:^|[\W_])(?:name|id|label|tag|key|code|case|run|real|reali[sz]ation|member|scenario|sample|file|index)s?"
    r"|^\w*name)$|[a-z](?:Id|ID)$"
)

# Whole chunks of cells, one on a line, that need no look at each.
PLAIN = re.compile(r"[-+0-9.,eEdD\n]*")
SHORT_INTEGERS = re.compile(r"(?:[+-]?(?:0|[1-9][0-9]{0,17})\n)*")
NUMBERED_WORDS = re.compile(r"(?:(?!USD|EUR|GBP|CHF)[A-Za-z][A-Za-z_ ./-]*[0-9][\w ./-]*\n)*")


class BadCell(Exception):
    """The cell at `position` in a chunk. The table knows its line."""

    def __init__(self, position: int, problem: str) -> None:
        self.position, self.problem = position, problem


class Column:
    """One parameter's cells, or a vector's. All are surveyed, a chunk at a time, before any is converted."""

    def __init__(self, name: str, places: list[int], *, vector: bool = False) -> None:
        self.name, self.places, self.vector = name, places, vector
        self.kinds: Counter[str] = Counter()
        self.longest = ""
        self._padded, self._least, self._most = False, 0, 0

    @property
    def settled(self) -> bool:
        """Whether it holds floats, whatever else comes."""
        return "real" in self.kinds

    def survey(self, cells: list[str]) -> None:
        self.longest = max(self.longest, max(cells, key=len), key=len)
        joined = "\n".join(cells) + "\n"
        if SHORT_INTEGERS.fullmatch(joined) and joined.count("\n") == len(cells):
            self.kinds["integer"] += len(cells)
            self._least = min(self._least, -("-" in joined))
            return
        if NUMBERED_WORDS.fullmatch(joined):
            self.kinds["word"] += len(cells)
            return
        for cell, count in Counter(cells).items():
            self.kinds[each := kind(cell)] += count
            if each == "real":
                return
            if each == "integer":
                whole = int(_bare(cell))
                self._padded |= len(cell) > 1 and cell[0] == "0"
                self._least, self._most = min(self._least, whole), max(self._most, whole)

    def dtype(self) -> np.dtype[Any]:
        kinds = self.kinds
        if not self.vector and not self.settled and self._is_text():
            return np.dtype(f"U{max(len(self.longest), 1)}")
        if kinds["boolean"] and not kinds["integer"] and not self.settled:
            return np.dtype(bool)
        if set(kinds) <= ({"integer", "boolean"} if self.vector else {"integer"}):
            for whole in np.iinfo(np.int64), np.iinfo(np.uint64):
                if whole.min <= self._least and self._most <= whole.max:
                    return whole.dtype
        return np.dtype(float)

    def convert(self, cells: list[str], dtype: np.dtype[Any]) -> Array:
        if dtype.kind == "U":
            return _words(cells, dtype)
        if dtype.kind == "b":
            truths = [BOOLEANS.get(_bare(cell).lower()) for cell in cells]
            if None in truths:
                raise BadCell(truths.index(None), "where others are true or false. Write one of those.")
            return np.array(truths)
        if not PLAIN.fullmatch("\n".join(cells)):
            cells = list(map(_bare, cells))
            cells = self._without_booleans(cells) if self.vector else cells
        return _floats(cells) if dtype.kind == "f" else np.fromiter(map(int, cells), dtype, len(cells))

    def _without_booleans(self, cells: list[str]) -> list[str]:
        """A vector's component counts as 0 and 1 if it is true or false throughout."""
        truths, width = [BOOLEANS.get(cell.lower()) for cell in cells], len(self.places)
        for position, truth in enumerate(truths):
            if (truth is None) != (truths[position % width] is None):
                raise BadCell(position, "in a column that mixes true and false with other values. Write numbers.")
        return [cell if truth is None else str(int(truth)) for cell, truth in zip(cells, truths, strict=True)]

    def _is_text(self) -> bool:
        kinds, labels = self.kinds, bool(LABEL.search(self.name[-40:]))
        if not kinds["integer"]:
            return bool(kinds["word"] or (labels and kinds["meant"]) or (kinds["absent"] and not kinds["meant"]))
        if len(kinds) == 1:
            return self._padded
        return kinds["word"] > (0 if labels else kinds["integer"])


class DecimalMarks:
    """A mark that may be grouping thousands needs some other cell to show that it is a decimal mark."""

    def __init__(self, delimiter: str) -> None:
        self.first: dict[str, str] = {}
        self._proven = {"," if delimiter == ";" else "."}

    def first_uses(self, cells: list[str]) -> dict[str, int]:
        """The positions of the numbers that are the first with their mark."""
        joined, found = "".join(cells), {}
        for mark in ".,":
            if mark in joined and not (mark in self.first and mark in self._proven):
                marked = [i for i, cell in enumerate(cells) if mark in _bare(cell)]
                if marked and mark not in self.first:
                    found[mark] = marked[0]
                if not all(THOUSANDS.fullmatch(cells[i]) for i in marked):
                    self._proven.add(mark)
        return found

    def doubt(self) -> str | None:
        if len(self.first) == 2:
            return f"{self.first[',']}, but other numbers have a point. Use one decimal mark and no thousands mark."
        for mark in self.first.keys() - self._proven:
            remedy = "Use commas between cells and points in them, and no thousands mark."
            return f"{self.first[mark]}, where {mark!r} may mark decimals or thousands. {remedy}"
        return None


def is_number(cell: str) -> bool:
    return _match(_bare(cell)) is not None


def number(cell: str, delimiter: str) -> float:
    """One number on its own, with no column to show what its mark means."""
    marks = DecimalMarks(delimiter)
    marks.first = dict.fromkeys(marks.first_uses([cell]), f"a number is {cell!r}")
    if doubt := marks.doubt():
        raise ValueError(doubt)
    return _value(_bare(cell))


def kind(cell: str) -> str:
    cell = _bare(cell)
    if _match(cell):
        return "integer" if INTEGER.fullmatch(cell) else "real"
    if cell.lower() in BOOLEANS:
        return "boolean"
    if MISSING.fullmatch(cell):
        return "missing"
    if ABSENT.fullmatch(cell):
        return "absent"
    return "meant" if MEANT.fullmatch(unicodedata.normalize("NFKC", cell[:60])) else "word"


def _bare(cell: str) -> str:
    match = SCALAR.fullmatch(cell) if cell.startswith("np.") else None
    return match[match.lastindex or 0] if match else cell


def _match(cell: str) -> re.Match[str] | None:
    return (NUMBER.fullmatch(cell) or FORTRAN.fullmatch(cell)) if len(cell) <= LONGEST_NUMBER else None


def _value(cell: str) -> float:
    match = _match(cell)
    return float(f"{match[1].replace(',', '.')}e{match[2] or 0}") if match else np.nan


def _words(cells: list[str], dtype: np.dtype[Any]) -> Array:
    words = {}
    for cell in dict.fromkeys(cells):
        if MISSING.fullmatch(cell):
            remedy = "Write another word. Or remove the row, as you should if it holds totals."
            raise BadCell(cells.index(cell), f"which marks a missing value. {remedy}")
        normal = unicodedata.normalize("NFC", _bare(cell))
        words[cell] = normal if len(normal) <= len(cell) else cell
    return np.array([words[cell] for cell in cells], dtype)


def _floats(cells: list[str]) -> Array:
    values, joined = None, "\n".join(cells)
    if PLAIN.fullmatch(joined) and joined.count("\n") == len(cells) - 1:
        with suppress(ValueError):
            values = np.array(joined.replace(",", ".").replace("d", "e").replace("D", "e").split("\n"), float)
    if values is None:
        values = np.array(list(map(_value, cells)))
    for position in np.flatnonzero(~(np.abs(values) < 2**53)).tolist():
        cell, value = cells[position], float(values[position])
        if not np.isfinite(value):
            raise BadCell(position, _why_no_number(cell))
        if INTEGER.fullmatch(cell) and Decimal(cell) not in (Decimal(value), Decimal(repr(value))):
            raise BadCell(
                position,
                "which would lose digits as a float. Give it a named column of whole numbers within 64 bits, "
                "or end it with .0 to accept the loss.",
            )
    return values


def _why_no_number(cell: str) -> str:
    each = kind(cell)
    if each in ("integer", "real") or "inf" in cell.lower()[:4]:
        return "which is infinite as a float. Write a finite number."
    if each in ("missing", "absent"):
        return "which marks a missing value. Write a number, or remove the sample."
    if each == "meant":
        return "which is not a plain number. Write one, such as -1234.5, with no unit, brackets or thousands mark."
    return (
        "which is not a number, where numbers are expected. Correct it. "
        "If the column holds labels, give it a name that ends in _name or _id."
    )
