"""Turn the cells of a table's columns into arrays, refusing any that could be read two ways."""

import re
from dataclasses import dataclass

import numpy as np

from tdbcur_wrap.arrays import Array
from tdbcur_wrap.errors import InputError

# Fortran writes D for E, and drops the letter before an exponent of three digits.
NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[eEdD]([+-]?\d+))?", re.ASCII)
FORTRAN = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)
INTEGER = re.compile(r"[+-]?\d{1,18}", re.ASCII)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
# What people and programs write where a number is missing, or is meant. Neither is ever taken for a word.
MISSING = re.compile(r"\W*|#.*|[+-]?(nan|inf|infinity|n/?a|null)", re.IGNORECASE)
MEANT = re.compile(r"\W*\d")
BOOLEANS = {"true": True, "false": False}


@dataclass(frozen=True)
class Column:
    source: str
    name: str
    cells: tuple[str, ...]
    lines: list[int]

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.source}, line {self.lines[row]}: {self.name} is {self.cells[row][:40]!r}, {problem}")


def is_number(cell: str) -> bool:
    return _match(cell) is not None


def convert(column: Column) -> Array:
    """Integers if every cell is one, else floats. A column with no number at all may hold words."""
    if all(map(INTEGER.fullmatch, column.cells)):
        return np.array([int(cell) for cell in column.cells])
    if all(cell.lower() in BOOLEANS for cell in column.cells):
        return np.array([BOOLEANS[cell.lower()] for cell in column.cells])
    if not any(MISSING.fullmatch(cell) or MEANT.match(cell) for cell in column.cells):
        return np.array(column.cells)
    values = np.empty(len(column.cells))
    for row, cell in enumerate(column.cells):
        match = _match(cell)
        values[row] = float(f"{match[1].replace(',', '.')}e{match[2] or 0}") if match else np.nan
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        raise column.error(row, "which is not a finite number. Write one, with no unit or thousands mark.")
    return values


def require_one_decimal_mark(columns: list[Column], delimiter: str) -> None:
    """A mark that may be grouping thousands needs some other cell to show that it is a decimal mark."""
    first: dict[str, tuple[Column, int]] = {}
    proven = {"," if delimiter == ";" else "."}
    for column in columns:
        for row, cell in enumerate(column.cells):
            mark = "," if "," in cell else "." if "." in cell else ""
            if mark and (mark not in first or mark not in proven) and is_number(cell):
                first.setdefault(mark, (column, row))
                if not THOUSANDS.fullmatch(cell):
                    proven.add(mark)
    if len(first) == 2:
        column, row = first[","]
        raise column.error(row, "but other numbers have a point. Use one decimal mark and no thousands mark.")
    for mark in first.keys() - proven:
        column, row = first[mark]
        raise column.error(
            row, f"where {mark!r} may mark decimals or thousands. Use commas between cells and points in them."
        )


def _match(cell: str) -> re.Match[str] | None:
    return NUMBER.fullmatch(cell) or FORTRAN.fullmatch(cell)
