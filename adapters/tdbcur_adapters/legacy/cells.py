"""Split a line of a program's text output into numbers and other cells."""

import re
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

from tdbcur_wrap import InputError

MOST_REPEATS, JUDGED_CHARACTERS = 2**26, 2**14
REAL = r"(?:\d+\.?\d*|\.\d+)(?:[edq][+-]?\d+)?|nan|inf(?:inity)?"
NUMBER = re.compile(rf"[+-]?(?:{REAL})", re.IGNORECASE | re.ASCII)
# Fortran drops the letter before three digits of exponent, and may write 3*0.5 for three values.
NO_LETTER = r"\d?\.\d+[+-][1-3]\d\d(?![\d.])"
SIGNED = re.compile(rf"[+-]?(?:({NO_LETTER})|{REAL})(?=[+-]|$)", re.IGNORECASE | re.ASCII)
REPEATED = re.compile(r"(\d{1,9})\*(.+)", re.ASCII)
COMPLEX = re.compile(
    rf"\(\s*([+-]?(?:{REAL}))\s*,\s*([+-]?(?:{REAL}))\s*\)|\(?([+-]?(?:{REAL}))\+?([+-](?:{REAL}))[ij]\)?",
    re.IGNORECASE | re.ASCII,
)
# What must not be split: a quotation, a complex number, and digits grouped by a space that does not break.
WHOLE = r""""[^"]*"|(?<!\w)'[^']*'|\([^()]*\)|\d[\xa0\u202f\u2009](?=\d{3})"""
WORDS = re.compile(rf"(?:{WHOLE}|\S)+")
DATE = re.compile(r"(?:\d{4}-[01]?\d(?:-[0-3]?\d)?|[0-3]?\d-[0-3]?\d-(?:\d\d){1,2})", re.ASCII)
DECIMAL_COMMA = re.compile(r"[+-]?[\d.]*\d,\d+(?:[ed][+-]?\d+)?|[+-]?\d{1,3}(?:,\d{3})+(?:\.\d*)?", re.IGNORECASE)
NO_VALUE = re.compile(r"|-|\?+|\*+|n/?a|null|none|missing|dry|true|false|#.*|[+-]?nan\(.*|\.\.\.", re.IGNORECASE)
POINTS = "seems to have decimal commas, or commas between thousands. Start the command with env LC_ALL=C"


class TextCell(str):
    """A cell that is not a number."""

    @property
    def may_be_numbers(self) -> bool:
        """Whether it could be several numbers that touch, so that the columns after it cannot be counted."""
        return bool(re.fullmatch(r"(?=.*\d)[\d.*+-]*(?:[ed][\d.*+-]+)*", self, re.I)) and not DATE.fullmatch(self)

    @property
    def is_word(self) -> bool:
        """Whether it is a label, and not a number that went wrong."""
        return not NO_VALUE.fullmatch(self) and not re.match(r"[^\w\s]{0,2}\d(?!(?:\S*\s+){3})", self)

    def fault(self) -> str:
        if re.fullmatch(r"[\d.+-]*\*+[\d.*+-]*", self) and not REPEATED.fullmatch(self):
            cause = "a number that did not fit its field. Widen the program's format"
        elif DECIMAL_COMMA.fullmatch(self):
            cause = f"not a number: it {POINTS}"
        elif re.fullmatch(r"[+-]?\d{1,3}(?:[\s'’_]\d{3})+(?:[.,]\d*)?", self):
            cause = "not a number: it has marks between thousands. Have the program leave them out"
        elif re.fullmatch(r"[\d.]+-|\([\d.]+\)", self):
            cause = "not a number. Have the program write a minus sign before a negative one"
        elif self.may_be_numbers:
            cause = "not a number: several seem to touch. Give width=, the width of their fields"
        elif re.fullmatch(r"[\d.eE+-]+(?: +[\d.eE+-]+)+", self):
            cause = "not a number, but parts of two. Check width="
        elif NO_VALUE.fullmatch(self):
            cause = "not a number: a value is missing. Have the program write every value, or pick others with columns="
        else:
            cause = "not a number. Pick the columns that hold bare numbers with columns=, or leave out words and units"
        return f"has {self[:40]!r}, which is {cause}."


@dataclass(frozen=True)
class Dialect:
    """How a file parts its cells. `marks` lists the separators, the likeliest first.

    `has_exponents` says that it has numbers such as 1.5E+03, beside which 1.5-100 is one number.
    """

    widths: tuple[int, ...] | None
    marks: str
    has_exponents: bool


def dialect_of(text: str, widths: tuple[int, ...] | None) -> Dialect:
    some = [re.sub(WHOLE, "x", line) for line in text[:JUDGED_CHARACTERS].splitlines()]
    marks = sorted(";|\t,", key=lambda mark: -sum(mark in line.strip() for line in some))
    return Dialect(widths, "".join(marks), bool(re.search(r"\d[eEdDqQ][+-]\d", text)))


def cells(line: str, place: str, dialect: Dialect) -> tuple[list[Any], bool]:
    """The line's numbers and `TextCell`, and whether marks or widths part them, so that no cell hides another."""
    line, has_exponents = line.replace("\u2212", "-"), dialect.has_exponents
    if dialect.widths:
        return [each for part in _cut(line, dialect.widths, place) for each in _cell(part, has_exponents)], True
    bare = re.sub(WHOLE, "x", line := line.strip())
    mark = next((mark for mark in dialect.marks if mark in bare), None)
    if mark == "\t" and re.search(r",\s|\s,", bare):
        mark = ","
    if mark and re.search(rf'(?:^|[{mark}])"', bare):
        raise InputError(f"{place} opens a quotation that it does not close. Write text with no line breaks.")
    if re.search(r"\d,\d", bare):
        words = re.split(r"[\s;|]+", re.sub(r"\s*,\s+|\s+,", ",", bare) if mark == "," else bare)
        numeric = not re.search(r"[^\d\s.,;eEdD+-]|\d-\d", bare)
        if len(words) > 1 and (numeric or any(map(DECIMAL_COMMA.fullmatch, words))):
            raise InputError(f"{place} {POINTS}.")
    if mark is None:
        return [each for word in WORDS.findall(line) for each in _cell(word, has_exponents)], False
    parts = re.findall(rf"((?:{WHOLE}|[^{mark}])*)[{mark}]", line.strip("|").rstrip(",; ") + mark)
    row = []
    for part in (part.strip() for part in parts if mark != "\t" or part.strip()):
        one = _cell(part, has_exponents)
        if isinstance(one[0], TextCell) and part:  # it may be several numbers
            several = [each for word in re.split(r"\s*[,;]\s*|[ \t]+", part) for each in _cell(word, has_exponents)]
            if not any(isinstance(each, TextCell) for each in several) and not DECIMAL_COMMA.fullmatch(part):
                one = several if mark == "\t" or not re.fullmatch(r"[+-]?\d{1,3}(?: \d{3})+[.\d]*", part) else one
        row += one
    return row, True


def _cut(line: str, widths: tuple[int, ...], place: str) -> list[str]:
    line = line.rstrip()
    ends = range(0, len(line) + widths[0], widths[0]) if len(widths) == 1 else [0, *accumulate(widths)]
    if len(line) > ends[-1] and not TextCell(line.split()[0]).is_word:
        raise InputError(f"{place} has {len(line)} characters, but width adds up to {ends[-1]}. Give every column's.")
    return [line[start:end].strip() for start, end in pairwise(ends) if start < len(line)]


def _cell(word: str, has_exponents: bool) -> list[Any]:
    if len(word) > 1 and word[0] == word[-1] and word[0] in "\"'":
        inner = _cell(word[1:-1].strip(), has_exponents)
        return inner if len(inner) == 1 else [TextCell(word[1:-1])]
    if NUMBER.fullmatch(word):
        return [_real(word)]
    if (repeated := REPEATED.fullmatch(word)) and 0 < int(repeated[1]) <= MOST_REPEATS:
        once = _cell(repeated[2], has_exponents)
        return once[:1] * int(repeated[1]) + once[1:] if not isinstance(once[0], TextCell) else [TextCell(word)]
    if pair := COMPLEX.fullmatch(word):
        return [complex(*(_real(part) for part in pair.groups() if part))]
    return _touching(word, has_exponents) or [TextCell(word)]


def _touching(word: str, has_exponents: bool) -> list[float]:
    """Numbers that only their signs part, where that can be read in one way. Two whole ones may be a date."""
    values, start, was_whole = [], 0, False
    while start < len(word):
        if not (match := SIGNED.match(word, start)):
            return []
        text, is_whole = match[0], match[0].lstrip("+-").isdigit()
        if match[1]:
            if not has_exponents and len(match[1]) < len("0.12345-100"):
                return []
            text = f"{text[:-4]}e{text[-4:]}"
        elif is_whole and start and (was_whole or len(text) == len("-100")):
            return []
        values.append(_real(text))
        start, was_whole = match.end(), is_whole
    return values


def _real(text: str) -> float:
    return float(re.sub("[dDqQ]", "e", text))
