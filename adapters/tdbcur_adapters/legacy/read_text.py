"""Read the rows of numbers in a program's text output, and pass over its captions."""

import codecs
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.legacy.cells import POINTS, Dialect, TextCell, cells, dialect_of
from tdbcur_wrap import InputError

MOST_BYTES = 2**30
PLAIN = re.compile(r"[\d\s.eE+-]*", re.ASCII)
# Not the # in Windows's 1.#INF, nor in a spreadsheet's #N/A.
COMMENT = re.compile(r"(^|\s)#(?!N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?).*")
# A comma between digits may be a decimal mark if no line has another.
LONE_COMMA = re.compile(r"\s*[+-]?\d+,\d+([ed][+-]?\d+)?\s*", re.IGNORECASE)
SUMMARY = re.compile(r"(?:totals?|sum|mean|average)\W*", re.IGNORECASE)
COLOUR = re.compile(r"\x1b\[[\d;]*m")


@dataclass(frozen=True)
class Table:
    """`blocks` counts the rows between one break and the next. A `firm` break is more than one empty line."""

    rows: list[Array]
    blocks: list[int]
    firm: bool = False
    note: str = ""  # on what was passed over, for an error about the count


@dataclass(frozen=True)
class _Line:
    number: int
    cells: Any
    parted: bool
    gap: int  # the empty lines before it, where a comment counts as two
    labels: tuple[int, ...] = ()  # the places of its words

    @property
    def is_caption(self) -> bool:
        """Whether it starts with a word, and has more words than numbers."""
        if not self.labels or self.labels[0]:
            return False
        words = sum(len(self.cells[i].split()) for i in self.labels)
        return 2 * words > len(self.cells) - len(self.labels) + words


def read_text(
    path: Path,
    whole_lines: list[str],
    skip: int,
    wanted: tuple[int | str, ...] | None,
    widths: tuple[int, ...] | None,
    counted: bool,
) -> Table:
    """`wanted` gives columns by place or by heading.

    `counted` says that the caller knows how many numbers to expect, so that a row lost or gained would show.
    """
    dialect = dialect_of("\n".join(whole_lines[skip:]), widths)
    columns: Any = wanted
    headings: list[Any] = []
    if wanted and any(isinstance(column, str) for column in wanted):
        skip, headings, columns = _headings(path, whole_lines, skip, wanted, dialect)
    lines = _lines(path, whole_lines, skip, dialect, headings, 1 in (columns or ()))
    if columns and max(columns) < 0:
        lines = [_with_one_label(line) for line in lines]
    usable = [line for line in lines if _fault(line, columns) is None]
    kinds = Counter(line.labels for line in usable)
    usual = () if () in kinds else max(kinds, key=kinds.__getitem__, default=())
    first = next((line for line in usable if line.labels == usual), None)
    last = next((line for line in reversed(usable) if line.labels == usual), None)
    if first is None or last is None:
        if worst := next((line for line in lines if not line.is_caption), None) or next(
            filter(_has_numbers, lines), None
        ):
            raise InputError(f"{path}, line {worst.number} {_fault(worst, columns)}")
        raise InputError(f"{path} holds no numbers. Check output and skip.")
    if headings and len(first.cells) != len(headings):
        raise InputError(
            f"{path}, line {first.number} has {len(first.cells)} columns, but there are {len(headings)} headings. "
            "Give columns by their places, counted from 0."
        )
    if usual and not counted and SUMMARY.fullmatch(label := last.cells[usual[0]]) and last is not first:
        raise InputError(f"{path}, line {last.number} is a {label!r} of the others. Leave it out, or give shape=.")

    def is_passed_over(line: _Line) -> bool:
        if counted:
            return line.labels[:1] == (0,)
        if not line.is_caption or len(usable) > 2 * kinds[usual]:  # what outnumbers the rows is not a caption
            return False
        other_length = len(line.cells) != len(first.cells)
        if len(line.labels) < len(line.cells) and not other_length:
            return False
        return line.number > last.number if columns is None else other_length or not usual

    rows: list[Array] = []
    blocks, passed, firm, gap = [0], [], False, 0
    for line in lines:
        fault, gap = _fault(line, columns), gap + line.gap
        if fault or line.labels != usual:
            if not is_passed_over(line):
                wordy = not _has_numbers(line) and bool(line.labels or len(line.cells) > 1)
                captions = [each.number for each in lines if each.labels[:1] == (0,) and not (usual or columns)]
                among = any(first.number < number < last.number for number in captions)
                is_header = line.number < first.number and (wordy or (line.labels and not (usual or columns)))
                if is_header or (among and line.number in captions):
                    remedy = f"Pass over a header with skip={first.number - 1}."
                    remedy = "If such lines are captions, give shape=, the shape of one state." if among else remedy
                    fault = f"has {line.cells[(*line.labels, 0)[0]][:40]!r}, which is not a number. {remedy}"
                fault = fault or (
                    f"has words and numbers in other columns than line {first.number}. If it is a caption, pass over "
                    "it with skip= or give shape=; if not, give format= a function, in Python."
                )
                raise InputError(f"{path}, line {line.number} {fault}")
            passed.append(line.number)
            gap += 2
            continue
        if columns and len(line.cells) != len(first.cells) and not counted and (not usual or max(columns) >= 0):
            raise InputError(
                f"{path}, line {line.number} has {len(line.cells)} columns, and line {first.number} has "
                f"{len(first.cells)}. Pass over a header with skip=, or give shape= if the lines may differ."
            )
        if gap and rows:
            blocks.append(0)
            firm = firm or gap > 1
        blocks[-1], gap = blocks[-1] + 1, 0
        rows.append(np.array([line.cells[i] for i in columns]) if columns else np.asarray(line.cells))
    lengths = {len(line.cells) for line in usable if line.labels == usual}
    if usual and columns and max(columns) >= 0 and len(lengths) > 1:
        raise InputError(f"{path} has labels, and lines of different lengths. Count columns from the end, as in -1.")
    some = ", ".join(map(str, passed[:8])) + ", …" * (len(passed) > 8)
    return Table(rows, blocks, firm, f" These lines were taken for captions: {some}." * bool(passed))


def _headings(
    path: Path, whole_lines: list[str], skip: int, wanted: tuple[int | str, ...], dialect: Dialect
) -> tuple[int, list[Any], tuple[int, ...]]:
    """The number and the cells of the first line with the wanted headings, which may be a comment; and the columns."""
    names = [column for column in wanted if isinstance(column, str)]
    for number, line in enumerate(whole_lines[skip:], skip + 1):
        if all(name.lower() in line.lower() for name in names):
            row = cells(line if dialect.widths else line.lstrip("#%! "), f"{path}, line {number}", dialect)[0]
            for fold in str, str.lower:
                found = [fold(str(cell)) for cell in row]
                if all(found.count(fold(name)) == 1 for name in names):
                    return number, row, tuple(found.index(fold(c)) if isinstance(c, str) else c for c in wanted)
    raise InputError(f"{path} has no line with the headings {names}, once each. Check columns.")


def _lines(
    path: Path, whole_lines: list[str], skip: int, dialect: Dialect, headings: list[Any], second_is_wanted: bool
) -> list[_Line]:
    lines, gap, only_commas, open_ended = [], 0, True, []
    for number, whole in enumerate(whole_lines[skip:], skip + 1):
        line = COMMENT.sub("", whole) if "#" in whole else whole
        if not line.strip(',;|" \t\f\v\xa0'):
            gap += 1 if line == whole else 2
            continue
        lines.append(_line(number, line, gap, f"{path}, line {number}", dialect))
        open_ended.append(line.rstrip().endswith((",", ";")))
        only_commas, gap = only_commas and (bool(LONE_COMMA.fullmatch(line)) or lines[-1].is_caption), 0
    # Two headings show that a comma parts two columns.
    two_columns = second_is_wanted or len(headings) == 2 or any(line.parted and line.labels == (0, 1) for line in lines)
    if only_commas and not two_columns and not all(line.is_caption for line in lines):
        raise InputError(f"{path} {POINTS}. If the commas part two columns, give columns=[0, 1].")
    # A separator at the end of a line leaves an empty cell, if other lines have one there.
    closed = [len(line.cells) for line, end in zip(lines, open_ended, strict=True) if line.parted and not end]
    full = max([len(headings), *closed])
    return [
        replace(line, cells=[*line.cells, TextCell("")]) if end and len(line.cells) < full else line
        for line, end in zip(lines, open_ended, strict=True)
    ]


def _line(number: int, line: str, gap: int, place: str, dialect: Dialect) -> _Line:
    if not dialect.widths and PLAIN.fullmatch(line):
        try:
            return _Line(number, np.array(line.split(), float), False, gap)
        except ValueError:
            pass
    row, parted = cells(line, place, dialect)
    labels = tuple(i for i, cell in enumerate(row) if isinstance(cell, TextCell) and cell.is_word)
    return _Line(number, row, parted, gap, labels)


def _with_one_label(line: _Line) -> _Line:
    """Counted from the end of the line, a label may have any number of words."""
    count = len(line.labels)
    if count < 2 or line.parted or line.labels[-1] >= count or not _has_numbers(line):
        return line
    return replace(line, cells=[TextCell(" ".join(line.cells[:count])), *line.cells[count:]], labels=(0,))


def _has_numbers(line: _Line) -> bool:
    return not all(isinstance(cell, TextCell) for cell in line.cells)


def _fault(line: _Line, columns: tuple[int, ...] | None) -> str | None:
    """Why the line does not give the numbers that are asked for."""
    row = line.cells
    if columns and not all(-len(row) <= column < len(row) for column in columns):
        hidden = [cell for cell in row if isinstance(cell, TextCell) and cell.may_be_numbers]
        return hidden[0].fault() if hidden else f"has {len(row)} numbers or words. Check columns={list(columns)}."
    if isinstance(row, np.ndarray):
        return None
    for column in columns or range(len(row)):
        if isinstance(row[column], TextCell):
            return row[column].fault()
        if columns and not line.parted:
            for cell in row[:column] if column >= 0 else row[column:]:
                if isinstance(cell, TextCell) and cell.may_be_numbers:
                    return cell.fault()
    return None


def text_lines(path: Path) -> list[str]:
    if path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path} is over {MOST_BYTES:,} bytes of text. Write a binary format.")
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", "replace")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", "replace")
    if "\0" in text:
        raise InputError(f"{path} is binary, or UTF-16 with no byte-order mark. Give its format=, or write UTF-8.")
    return re.split(r"\r*\n|\r", COLOUR.sub("", text).rstrip("\x1a"))
