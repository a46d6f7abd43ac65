"""Find the table in the first lines of a text: its delimiter, its names and its first sample.

Where in doubt a line is a sample, so that a bad one is refused and never skipped.
"""

import re
import unicodedata
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from tdbcur_wrap.errors import InputError, warn
from tdbcur_wrap.tables.cells import MISSING, UNIT, is_number, kind
from tdbcur_wrap.tables.grids import Gslib, find_gslib
from tdbcur_wrap.tables.text import COMMENT, TextFile

# The table is known by this many lines, or by fewer if they are long, but by FEWEST_LINES at least.
MOST_LINES, MOST_CHARACTERS, FEWEST_LINES = 1000, 2**16, 4
# Of those, the last ones show what a sample looks like.
EVIDENCE = 25
# If this many numbers after a comma have no leading zero, they are whole numbers, but for a chance of 1 in 40,000.
PROOF = 100
MARKER = re.compile(r'^(\s*"?)[#%]+ *')
PLAINLY_UNITS = re.compile(r"[\[(].*[\])]|.*[/^°²³].*|[-1]")
UNITS = re.compile(rf"{PLAINLY_UNITS.pattern}|deg[CFK]?|{UNIT}(?:\.\w+)?")
# One of the first makes a line read like a title. The second are also names, so it takes two of them.
TITLE_WORDS = re.compile(
    r"the|of|for|from|with|and|by|my|our|samples|sampling|draws|points|runs|parameters|values|inputs|results|ensemble|"
    r"generated|created|made|random|uniform|latin|hypercube|lhs|sobol|monte|carlo|.*[:.!]",
    re.IGNORECASE,
)
COMMON_WORDS = re.compile(r"sample|design|study|data|batch|test|model|matrix|set|input|first|second", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]
    quoted: bool = False


@dataclass(frozen=True)
class Header:
    """`names` has one for each cell of a sample, if there are any. `rows` are the first samples."""

    delimiter: str
    names: list[str] | None
    line: int
    marker: str
    above: list[Row]
    rows: list[Row]
    gslib: Gslib | None = None


def find_header(text: TextFile) -> Header:
    body, comments = _head(text)
    if gslib := find_gslib(body):
        body = {line: record for line, record in body.items() if line >= gslib.start}
    evidence = [record for record in list(body.values())[-2 * EVIDENCE :] if re.search(r"\d", record)]
    delimiter = "," if text.sheet or not evidence else find_delimiter(evidence[len(evidence) // 2 :])
    if gslib and is_number(body[gslib.start].strip()):  # one column, so a comma marks decimals
        delimiter = " "
    rows = [Row(line, text.split(each, delimiter, line), each.lstrip()[:1] == '"') for line, each in body.items()]
    if not any(is_number(cell) for row in rows for cell in row.cells):
        raise _no_numbers(rows, [comment for group in comments.values() for _, comment in group], text)
    if text.sheet:
        width = max(len(row.cells) for row in rows)
        rows = [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows]
    if gslib:
        spare = len(rows[0].cells) - len(gslib.names)
        return Header(delimiter, gslib.names + [""] * spare, gslib.start - 1, "", [], rows, gslib)

    above, rows = _separate(rows, text)
    names, line, marker = _names_above(above, rows, delimiter, text), above[-1].line if above else 0, ""
    if names is None:
        earlier = [comment for before, group in comments.items() if line < before <= rows[0].line for comment in group]
        names, line, marker = _names_in_comments(earlier, delimiter, len(rows[0].cells), text)
    if names is None:
        _require_plainly_headless(above, rows, delimiter, text)
        return Header(delimiter, None, 0, "", above, rows)
    if (marker or delimiter == " ") and not any(row.quoted for row in above[-1:]) and is_title(names):
        warn(
            f"{text.at(line)} reads like a title, but has a word for each column, and so was taken for the names "
            f"{', '.join(map(repr, names))}. If it is a title, remove it or put a line of names below it."
        )
    names = [unicodedata.normalize("NFC", name.replace("\n", " ")) for name in names]
    return Header(delimiter, names, line, marker, above, rows)


def find_delimiter(records: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"', "0", record).strip(" ") for record in records]
    for delimiter in ";|\t":
        padding = delimiter == "\t" and all(re.search(r",\t|\t,", line.replace(" ", "")) for line in bare)
        if 2 * sum(delimiter in line for line in bare) >= len(bare) and not padding:
            return delimiter
    # Commas are decimal marks only where blanks alone part the numbers.
    parted = all(sum(map(is_number, line.split(None, 99))) > 1 and not re.search(r",\s|\s,", line) for line in bare)
    return "," if not parted and any("," in line for line in bare) else " "


def is_comment(record: str) -> bool:
    """A spreadsheet quotes a comment that has a comma. Quotes before a number, though, guard a sample's label."""
    return bool(COMMENT.match(record)) and not re.match(r'\s*"[^"]*".*[,;|\t ]"?[-+.]?\d', record[:1000])


def is_title(words: list[str]) -> bool:
    first, *others = words
    sentence = re.fullmatch(r"[A-Z][a-z]{3,}", first) and others and all(re.fullmatch("[a-z]{4,}", w) for w in others)
    common = sum(bool(COMMON_WORDS.fullmatch(word)) for word in words)
    return bool(sentence) or common > 1 or any(map(TITLE_WORDS.fullmatch, words))


def names_in(comment: str, delimiter: str, width: int, text: TextFile, line: int) -> list[str] | None:
    for separator in (delimiter, ",", " "):
        names = text.split(MARKER.sub(r"\1", comment), separator, line)
        if names[:1] == ["eval_id"]:  # Dakota's may name responses that have no cells yet
            names = names[:width]
        if len(names) == width and not any(map(is_number, names)) and any(re.search(r"\w", name) for name in names):
            return names
    return None


def trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _head(text: TextFile) -> tuple[dict[int, str], dict[int, list[tuple[int, str]]]]:
    """The first records by their lines, and the last few comments before each."""
    body: dict[int, str] = {}
    comments, size = {}, 0
    recent: deque[tuple[int, str]] = deque(maxlen=4)
    for line, record in text.records():
        if is_comment(record):
            recent.append((line, record))
            continue
        body[line], comments[line] = record, list(recent)
        size += len(record) + sum(len(comment) for _, comment in recent)
        recent.clear()
        if len(body) >= MOST_LINES or (size > MOST_CHARACTERS and len(body) >= FEWEST_LINES):
            break
    comments[text.lines + 2] = list(recent)
    return body, comments


def _no_numbers(rows: list[Row], comments: list[str], text: TextFile) -> InputError:
    for line, cell in ((row.line, cell) for row in rows for cell in row.cells if kind(cell) == "meant"):
        return InputError(
            f"{text.at(line)} has {cell[:40]!r}, and no plain number. Write numbers such as -1234.5, with no unit or "
            "thousands mark, and with commas, semicolons, tabs or blanks between them."
        )
    hidden = any(re.search(r"[,;|\t ]\d", comment) for comment in comments)
    hint = ", and quote a first cell that starts with # or %" if hidden else ""
    return InputError(f"{text.source} holds no numbers. Give a line of names, then one line for each sample{hint}.")


def _separate(rows: list[Row], text: TextFile) -> tuple[list[Row], list[Row]]:
    """The rows above the samples, and the samples."""
    shapes = [(sum(map(is_number, row.cells)), len(row.cells)) for row in rows]
    filled = [shape for shape in shapes if shape[0]][-2 * EVIDENCE :]
    numbers, width = max(filled[len(filled) // 2 :])
    whole = [i for i, shape in enumerate(shapes) if shape[0] >= numbers and shape[1] == width]
    apart = whole[-1] > 1 and (shapes[0][1] < width or (width > 1 and not shapes[1][0]))
    counted = apart and is_count(rows[0].cells)
    start = next(i for i in whole if i >= counted)
    while start > counted and _looks_like_data(rows[start - 1].cells):
        if rows[start - 1].cells == ["", *map(str, range(width - 1))]:  # a DataFrame's own column numbers
            break
        start -= 1
    return rows[:start], rows[start:]


def is_count(cells: list[str]) -> bool:
    """Whether these could be the table's size, which some programs write above it."""
    cells = trimmed(cells)
    return 1 <= len(cells) <= 2 and all(re.fullmatch("[1-9][0-9]{0,9}", cell) for cell in cells)


def _names_above(above: list[Row], rows: list[Row], delimiter: str, text: TextFile) -> list[str] | None:
    if not above or is_count(above[-1].cells):
        return None
    width, names = len(rows[0].cells), above[-1].cells
    if len(names) == width - 1 and _have_row_names(above[-1], rows, delimiter):
        return ["", *names]
    used = len(trimmed(rows[0].cells))
    if len(trimmed(names)) > width or len(names) < used:
        return None
    for other in above[:-1]:
        cells = trimmed(other.cells)
        if len(cells) in (len(trimmed(names)), used) and all(cells[1:]) and not _looks_like_data(cells):
            raise InputError(
                f"{text.source}: lines {other.line} and {above[-1].line} could each be the header. "
                "Start the one that is not, such as a title or a line of units, with #."
            )
    if len(trimmed(names)) == 1 < used:  # a spreadsheet's title
        return None
    return (names + [""] * width)[:width]


def _have_row_names(header: Row, rows: list[Row], delimiter: str) -> bool:
    """R and pandas leave the column of row names out of the header. R quotes them, and pandas counts."""
    if not all(row.cells[-1] for row in rows):
        return False
    if header.quoted and all(row.quoted for row in rows) and len({row.cells[0] for row in rows}) == len(rows):
        return all(kind(row.cells[0]) != "real" for row in rows)
    counts_up = any(all(row.cells[0] == str(i) for i, row in enumerate(rows, first)) for first in (0, 1))
    return counts_up and (len(header.cells) > 1 or (delimiter != "," and len(rows) > 1))


def _names_in_comments(
    comments: list[tuple[int, str]], delimiter: str, width: int, text: TextFile
) -> tuple[list[str] | None, int, str]:
    """The names in the last comment, or in the one before a comment of units; their line; and the comment's mark."""
    comments = [(line, comment) for line, comment in comments if re.search(r"\w|\s-\s+-", comment)]  # not a rule
    if not comments:
        return None, 0, ""
    (before, earlier), (line, last) = comments[-2:][0], comments[-1]
    names, others = (names_in(each, delimiter, width, text, line) for each in (last, earlier))
    if others and before != line and not is_title(others) and (", " in earlier) == (", " in last):
        words = names or MARKER.sub(r"\1", last).replace(delimiter, " ").split()
        units = len(words) == width and 2 * sum(bool(UNITS.fullmatch(word)) for word in words) >= width
        doubt = f"{text.source}: lines {before} and {line} could each be the header. Remove the one that is not."
        if units and any(map(PLAINLY_UNITS.fullmatch, words)) and not any(map(PLAINLY_UNITS.fullmatch, others)):
            names, line = others, before
        elif units:
            raise InputError(doubt)
        elif names:
            warn(f"{doubt} The names were taken from line {line}.")
    return names, line, last.lstrip(' \t"')[0]


def _require_plainly_headless(above: list[Row], rows: list[Row], delimiter: str, text: TextFile) -> None:
    first = rows[0]
    if above and not (len(above) == 1 and is_count(above[0].cells)):
        raise InputError(
            f"{text.source}: line {above[-1].line} has {len(trimmed(above[-1].cells))} names but line {first.line} has "
            f"{len(first.cells)} cells. If it is a title, start it with #. If not, give each column one name, and do "
            "not use commas both between cells and as decimal marks."
        )
    whole = all(cell.lstrip("+-").isdigit() for row in rows for cell in row.cells)
    numbered = len(first.cells) > 1 and first.cells == [str(i) for i in range(len(first.cells))]
    paired = whole and delimiter == "," and len(first.cells) == 2 and not text.sheet
    if numbered or (paired and not (text.of_points and _are_no_decimals([row.cells[-1] for row in rows]))):
        doubt = "column numbers" if numbered else "one number with a decimal comma"
        if not (text.of_points and whole) or any(re.match(r"0\d", row.cells[-1]) for row in rows):
            row = "point" if text.of_points else "sample"
            raise InputError(f"{text.at(first.line)} could be a {row} or {doubt}. Add a line of names.")
        warn(f"{text.at(first.line)} was read as a point, but could be {doubt}. Add a header, such as x,y.")


def _are_no_decimals(cells: list[str]) -> bool:
    """Many decimals have no sign, and some of them start with a zero."""
    return not all(map(str.isdigit, cells)) or (
        sum(len(cell) > 1 for cell in cells) >= PROOF and not any(re.match(r"0\d", cell) for cell in cells)
    )


def _looks_like_data(cells: list[str]) -> bool:
    kinds = [kind(cell) for cell in cells if cell]
    return "integer" in kinds or "real" in kinds or all(map(MISSING.fullmatch, cells)) or set(kinds) == {"meant"}
