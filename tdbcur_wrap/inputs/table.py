"""Find the table in a text file of samples: its delimiter, its header and its rows.

>>> parse_table("Run 3\\n\\n;nu;xi[0];xi[1]\\n0;1,5D-3;1;2\\n1;2,5D-3;3;4", "a.csv")
{'nu': array([0.0015, 0.0025]), 'xi': array([[1, 2],
       [3, 4]])}
"""

import csv
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from tdbcur_wrap.arrays import Array
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.inputs.cells import MISSING, Column, convert, is_number, require_one_decimal_mark

# Lines at the end of the file that show what a row of data looks like.
EVIDENCE = 50
COMPONENT = re.compile(r"(.+)\[(\d+)\]")
INDEX_NAMES = ("", "Unnamed: 0")
TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": "", "\ufeff": "", "\x1a": ""})


class Row(NamedTuple):
    line: int
    cells: list[str]


def parse_table(text: str, source: str) -> dict[str, Array] | Array:
    """The named columns, or one (s, d) array if there is no header."""
    lines = re.split(r"\r\n?|\n", unicodedata.normalize("NFC", text).translate(TIDY))
    filled = {number: line for number, line in enumerate(lines, 1) if line.strip(' \t,;|"')}
    comments = {number: line for number, line in filled.items() if re.match(r'\s*"?#(?![A-Z/0]+[!?]|N/A)', line)}
    body = {number: line for number, line in filled.items() if number not in comments}
    evidence = [line for line in list(body.values())[-EVIDENCE:] if re.search(r"\d", line)]
    if not evidence:
        raise InputError(f"{source} holds no numbers. Give a line of names, then one line for each sample.")
    delimiter = _delimiter(evidence[len(evidence) // 2 :])
    rows = [Row(number, _split(line, delimiter, f"{source}, line {number}")) for number, line in body.items()]

    above, rows = _separate(rows, source)
    names = _header(above, rows, source) if above else None
    if names is None:
        last_comment = [line for number, line in comments.items() if number < rows[0].line][-1:]
        names = _commented_header(last_comment, delimiter, len(rows[0].cells))
    if names is None:
        _require_plainly_headless(above, rows, delimiter, source)
    columns = _columns(names, rows, source)
    require_one_decimal_mark(columns, delimiter)
    if names is None or [column.name for column in columns] == [str(i) for i in range(len(columns))]:
        return np.column_stack([_numbers(column) for column in columns])
    return _gathered(columns, source)


def _delimiter(lines: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines]
    for delimiter in ";|\t":
        padding = delimiter == "\t" and all(re.search(r",\s*\t|\t\s*,", line) for line in bare)
        if 2 * sum(delimiter in line for line in bare) >= len(bare) and not padding:
            return delimiter
    # Commas are decimal marks only where blanks alone part the numbers.
    parted = all(sum(map(is_number, line.split())) > 1 and not re.search(r",\s|\s,", line) for line in bare)
    return "," if not parted and any("," in line for line in bare) else " "


def _split(line: str, delimiter: str, where: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    tidy = " ".join(line.split()) if delimiter == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([tidy], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise InputError(f"{where} cannot be split into cells ({error}). Check its quotes.") from None


def _separate(rows: list[Row], source: str) -> tuple[list[Row], list[Row]]:
    """The rows above the data, and the data. Where in doubt a row is data, so a bad one is never skipped."""
    recent = rows[-EVIDENCE:]
    numbers, width = max((sum(map(is_number, row.cells)), len(row.cells)) for row in recent[len(recent) // 2 :])
    whole = [len(row.cells) == width and sum(map(is_number, row.cells)) >= numbers for row in rows[:EVIDENCE]]
    if not numbers:
        raise InputError(f"{source}, line {rows[-1].line} holds no number. Write plain numbers, such as 1.5e-3.")
    start = whole.index(True) if any(whole) else min(len(rows), EVIDENCE)
    while start and _looks_like_data(rows[start - 1].cells):
        if rows[start - 1].cells == ["", *map(str, range(width - 1))]:  # a DataFrame's own column numbers
            break
        start -= 1
    return rows[:start], rows[start:]


def _header(above: list[Row], rows: list[Row], source: str) -> list[str] | None:
    width = len(rows[0].cells)
    names = above[-1].cells
    counts_up = any(all(row.cells[0] == str(i) for i, row in enumerate(rows, first)) for first in (0, 1))
    if len(names) == width - 1 > 1 and counts_up:  # an index with no cell in the header
        return ["", *names]
    if len(_trimmed(names)) > width or len(names) < len(_trimmed(rows[0].cells)):
        return None
    for other in above[:-1]:
        cells = _trimmed(other.cells)
        if len(cells) == len(_trimmed(names)) and all(cells[1:]) and not _looks_like_data(cells):
            raise InputError(
                f"{source}: lines {other.line} and {above[-1].line} could each be the header. "
                "Start the one that is not with #."
            )
    return (names + [""] * width)[:width]


def _commented_header(comment: list[str], delimiter: str, width: int) -> list[str] | None:
    for line in comment:
        for separator in (delimiter, ",", " "):
            names = _split(re.sub(r"#+ *", "", line, count=1), separator, "The header")
            if len(names) == width and not any(map(is_number, names)):
                return names
    return None


def _require_plainly_headless(above: list[Row], rows: list[Row], delimiter: str, source: str) -> None:
    first = rows[0]
    if above:
        raise InputError(
            f"{source}: line {above[-1].line} has {len(above[-1].cells)} names but line {first.line} has "
            f"{len(first.cells)} cells. Give each column one name, start a title with #, and do not use commas "
            "both between cells and as decimal marks."
        )
    whole = all(cell.lstrip("+-").isdigit() for row in rows for cell in row.cells)
    numbered = len(first.cells) > 1 and first.cells == [str(i) for i in range(len(first.cells))]
    if numbered or (whole and delimiter == "," and len(first.cells) == 2):
        doubt = "column numbers" if numbered else "one number with a decimal comma"
        raise InputError(f"{source}, line {first.line} could be a sample or {doubt}. Add a line of names.")


def _columns(names: list[str] | None, rows: list[Row], source: str) -> list[Column]:
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise InputError(
                f"{source}, line {row.line} has {len(row.cells)} cells where line {rows[0].line} has {width}. "
                "Give every sample one value in each column, and start any other line with #."
            )
    lines = [row.line for row in rows]
    columns: list[Column] = []
    for i, cells in enumerate(zip(*(row.cells for row in rows), strict=True)):
        name = "" if names is None else names[i]
        is_index = names is not None and i == 0 and name in INDEX_NAMES
        if is_index or not (name or any(cells)):
            continue
        if names is not None and not name:
            raise InputError(f"{source}: column {i + 1} has no name. Name it in the header, or remove it.")
        columns.append(Column(source, name or f"column {i + 1}", cells, lines))
    return columns


def _numbers(column: Column) -> Array:
    values = convert(column)
    if values.dtype.kind == "U":
        raise column.error(0, "which is not a number. Words need a column of their own name.")
    return values


def _gathered(columns: list[Column], source: str) -> dict[str, Array]:
    """The columns by name, with `xi[0]`, `xi[1]` and so on joined into `xi`."""
    groups: dict[str, list[tuple[int, Column]]] = {}
    for column in columns:
        component = COMPONENT.fullmatch(column.name)
        name, index = (component[1], int(component[2])) if component else (column.name, -1)
        groups.setdefault(name, []).append((index, column))
    values = {}
    for name, group in groups.items():
        indices = sorted(index for index, _ in group)
        if indices == [-1]:
            values[name] = convert(group[0][1])
        elif indices == list(range(len(group))):
            values[name] = np.column_stack([_numbers(column) for _, column in sorted(group)])
        else:
            raise InputError(
                f"{source} has the columns {[column.name for _, column in group]}. Use each name once, and "
                f"number a vector's components from {name}[0] with no gap."
            )
    return values


def _looks_like_data(cells: list[str]) -> bool:
    return any(map(is_number, cells)) or all(map(MISSING.fullmatch, cells))


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]
