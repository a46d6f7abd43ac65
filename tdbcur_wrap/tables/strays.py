"""Notice lines that would pass for samples and are not, such as totals; and samples that would pass for comments."""

import re
from collections import Counter, deque
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import InputError, warn
from tdbcur_wrap.tables.cells import Column, is_number, kind
from tdbcur_wrap.tables.header import UNITS, Header, is_comment, is_count, is_title, names_in, trimmed
from tdbcur_wrap.tables.text import TextFile

TOTAL = re.compile(
    r"\W*(?:\w+ )?(?:(?:sub-?)?tota(?:l[se]?|al|ux)|sum[sa]?|summ[ae]|somme|gesamt\w*|σ|∑|итого|合计|合計)"
    r"(?: .{1,30})?\W*",
    re.IGNORECASE,
)
STATISTIC = re.compile(
    r"\W*(?:mean|average|avg|median|min(?:imum)?|max(?:imum)?|std?[. _]*(?:dev\w*)?|sd|standard deviation|var(?:iance)?"
    r"|count|all|overall|\d\d?%|mittelwert|moyenne|media|promedio)\W*",
    re.IGNORECASE,
)
STATISTICS: list[Any] = [np.sum, np.mean, np.median, np.min, np.max, np.std, partial(np.std, ddof=1), np.var, np.size]
# Summaries come in a few rows. Labels past this many are not followed.
MOST_LABELS = 100
# The lines that a footer may have.
MOST_FOOTER = 6
SUMMARY = "which marks a row of totals or statistics, not a sample. Remove the row, or rename it if it is a sample."


def explain(line: int, cells: list[str], header: Header) -> str | None:
    """What a row that cannot be read seems to be."""
    filled = [cell for cell in cells if cell]
    if any(TOTAL.fullmatch(cell) or (STATISTIC.fullmatch(cell) and "%" not in cell) for cell in filled[:1]):
        return "The line seems to hold totals or statistics, not a sample. Remove it."
    if header.names and filled == [name for name in header.names if name]:
        return "The line repeats the header. Remove it."
    kinds = set(map(kind, filled))
    if max(len(cells), len(header.rows[0].cells)) > 1 and not kinds & {"integer", "real"}:
        if line == header.rows[0].line and header.names and all(map(UNITS.fullmatch, filled)):
            return "The line holds no number, and seems to give the units. Remove it, or start it with #."
        if "word" in kinds and not kinds & {"meant", "boolean"}:
            return "The line holds no number. If it is a note or a header, remove it or start it with #."
    return None


def footer(text: TextFile) -> int | None:
    """The first of a few lines of words that end a table of points, such as END or "200 rows exported"."""
    last = deque(((line, each) for line, each in text.records() if not is_comment(each)), 3 * MOST_FOOTER)
    kinds = [list(map(kind, re.findall(r'[^\s,;|"]+', record[:1000]))) for _, record in last]
    shapes = [(own.count("integer") + own.count("real"), own.count("word")) for own in kinds]
    (numbers, words), start = Counter(shapes).most_common(1)[0][0] if shapes else (0, 0), len(last)
    while start > max(len(last) - MOST_FOOTER, 2) and kinds[start - 1][:1] != ["real"]:
        own_numbers, own_words = shapes[start - 1]
        is_note = own_words and (own_numbers < numbers or not words)
        if not (is_note or not re.search(r"\w", last[start - 1][1])):
            break
        start -= 1
    if start == len(last) or not numbers:
        return None
    line, record = last[start]
    if any(re.search(r"\d", each) for _, each in list(last)[start:]):
        warn(f"{text.at(line)} starts with {record[:40]!r}, and was taken for a footer. Correct it if it is a point.")
    return line


def check_comment(line: int, comment: str, after_gap: bool, header: Header, text: TextFile) -> None:
    """Of a comment among the samples."""
    first, start = header.rows[0].cells, comment.lstrip()
    if header.marker and after_gap and line > header.rows[0].line:
        names = names_in(comment, header.delimiter, len(first), text, line)
        if names and names != header.names and not is_title(names):
            raise InputError(
                f"{text.at(line)} seems to start a second table, of {', '.join(names)}. Put all the parameters "
                "side by side under one line of names, or remove this comment."
            )
    if start[1:2].isalnum() and not is_number(first[0]):
        cells = text.split(comment, header.delimiter, line)
        if list(map(is_number, cells)) == list(map(is_number, first)):
            doubt = (
                f"{text.at(line)} could be a comment, or a sample labelled {cells[0][:40]!r}. "
                f"Put the label in quotes, or a blank after the {start[0]}."
            )
            if start[1].isdigit():
                raise InputError(doubt)
            warn(f"{doubt} It was taken for a comment.")


def check_count_line(header: Header, count: int, text: TextFile) -> None:
    """Of the table's size, above its `count` rows or as the first of them."""
    first, width = header.rows[0], len(trimmed(header.rows[0].cells))
    if header.names is None and header.above:
        line, cells, _ = header.above[0]
        if [int(cell) for cell in trimmed(cells)] not in ([count], [count, width], [width, count]):
            raise InputError(
                f"{text.at(line)} has {len(cells)} cells where line {first.line} has {width}, and does not give the "
                f"number of samples, which is {count:,}. Complete it, or remove it."
            )
    elif is_count(first.cells) and count > 2:
        sizes = [int(cell) for cell in trimmed(first.cells)]
        reals = all("real" in map(kind, row.cells) for row in header.rows[1:3])
        fits = sizes in ([count - 1], [count - 1, width], [width, count - 1])
        if fits and (reals or (header.names is None and width > 1)):
            raise InputError(
                f"{text.at(first.line)} could be a sample, or the size of the table below it. "
                f"Remove it, or write {sizes[0]}.0 if it is a sample."
            )


class Summaries:
    """Rows of totals or statistics. A label alone is not proof: the cases of a study may be min, mean and max."""

    def __init__(self, text: TextFile) -> None:
        self._text = text
        self._rows: dict[tuple[Column, str], list[tuple[int, int]]] = {}

    def look(self, column: Column, labels: list[str], start: int, lines: Sequence[int]) -> None:
        numbered = column.kinds["integer"] > column.kinds["word"]
        # Numbered labels are too many to look at each, so only the last are, as in "Total 2024".
        for label in dict.fromkeys([each for each in labels if not each[-1:].isdigit()] + labels[-4:]):
            if len(label) > 60:
                continue
            if TOTAL.fullmatch(label) or STATISTIC.fullmatch(label) or (numbered and not label):
                position = labels.index(label)
                if column.kinds["integer"] > (not label) or re.search("sub-?total|grand total", label.lower()):
                    raise self._error(column, label, lines[position])
                if len(self._rows) < MOST_LABELS:
                    rows = self._rows.setdefault((column, label), [])
                    rows += [(start + position, lines[position])] * min(labels.count(label), 2 - len(rows))

    def check(self, arrays: Iterable[Array], count: int, last_line: int) -> None:
        numbers = [array.reshape(count, -1) for array in arrays if array.dtype.kind in "iuf"]
        labelled = {rows[0][0]: (*key, rows[0][1]) for key, rows in self._rows.items() if len(rows) == 1}
        described = {"count", "mean", "std"} <= {label for _, label, _ in labelled.values()}  # by pandas
        end = count
        while end - 1 in labelled:
            end -= 1
        with np.errstate(all="ignore"):
            for row, (column, label, line) in sorted(labelled.items(), key=lambda item: item[0]):
                if TOTAL.fullmatch(label):
                    others = slice(1, end) if row == 0 else slice(min(row, end))
                    stray = (row >= end > 0) or _sums_up(numbers, row, others, [np.sum])
                else:
                    stray = described or (row >= end and _sums_up(numbers, row, slice(end), STATISTICS))
                if stray:
                    raise self._error(column, label, line)
            if not self._text.of_points and _ends_in_its_sum(numbers, count):
                raise InputError(
                    f"{self._text.at(last_line)} is the sum of the lines above it, and so seems to hold totals. "
                    "Remove it, or move it up if it is a sample."
                )

    def _error(self, column: Column, label: str, line: int) -> InputError:
        return InputError(f"{self._text.at(line)}: {column.name} is {label!r}, {SUMMARY}")


def _sums_up(numbers: list[Array], row: int, others: slice, statistics: list[Any]) -> bool:
    """Whether half the row's numbers are one statistic of the other rows', as rounded for print."""
    if not numbers or len(numbers[0][others]) < 2:
        return False
    for statistic in statistics:
        near = [np.isclose(each[row], statistic(each[others], axis=0), rtol=0.02, atol=0) for each in numbers]
        if np.concatenate(near).mean() >= 0.5:
            return True
    return False


def _ends_in_its_sum(numbers: list[Array], count: int) -> bool:
    """With too few numbers, such as 1, 2 and 3, that is chance. A design's centre point is no larger than the rest."""
    if count == 3:
        telling = [each[1] != 2 * each[0] for each in numbers if each.dtype.kind == "f"]
        if sum(map(np.count_nonzero, telling)) < 2:
            return False
    elif count < 3 or (count - 1) * sum(each.shape[1] for each in numbers) < 5:
        return False
    larger = False
    for each in numbers:
        above, last = each[:-1], each[-1].astype(float)
        size = np.maximum(above.max(axis=0).astype(float), -above.min(axis=0).astype(float))
        if not (np.abs(last - above.sum(axis=0, dtype=float)) <= 1e-6 * np.maximum(size, np.abs(last))).all():
            return False
        larger |= bool((np.abs(last) > size).any())
    return larger
