"""Read the samples in an Excel workbook, by the same rules as a table in text."""

import csv
import io
import tempfile
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.tables.cells import is_number
from tdbcur_wrap.tables.header import MOST_LINES, trimmed
from tdbcur_wrap.tables.table import read_table
from tdbcur_wrap.tables.text import TextFile


def read_workbook(file: IO[bytes], source: str, most_bytes: int) -> dict[str, Array] | Array:
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{source} is a spreadsheet, and reading one needs openpyxl. Run pip install 'tdbcur-wrap[excel]', "
            "or save the sheet as CSV."
        ) from None
    with tempfile.TemporaryFile() as table, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions, which are not read
        formulas, values = (openpyxl.load_workbook(file, read_only=True, data_only=only) for only in (False, True))
        name = _sheet(formulas, source)
        source = f"{source}, sheet {name!r}"
        stream = io.TextIOWrapper(table, "utf-8", newline="", write_through=True)
        writer = csv.writer(stream)
        for row in _rows(formulas[name], values[name], source):
            writer.writerow(trimmed(["" if value is None else str(value) for value in row]))
            if table.tell() > most_bytes:
                raise InputError(f"{source} is over the limit of {most_bytes / 1e6:,.0f} MB as text. Use np.savez.")
        stream.detach()
        return read_table(TextFile(table, source, sheet=True))


def _sheet(book: Any, source: str) -> str:
    """The one named Samples, or the only visible one with numbers."""
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    names = [sheet.title for sheet in sheets if sheet.title.strip().lower() == "samples"] or [
        sheet.title
        for sheet in sheets
        if any(
            is_number(str(value)) or _is_formula(value) for row in islice(_values(sheet), MOST_LINES) for value in row
        )
    ]
    if not names:
        raise InputError(f"{source} has no sheet with numbers. Give a row of names, then one row for each sample.")
    if len(names) > 1:
        raise InputError(f"{source} has numbers in the sheets {names}. Name the one to read Samples.")
    return names[0]


def _rows(formulas: Any, values: Any, source: str) -> Iterator[tuple[Any, ...]]:
    """The sheet is read a second time, for the formulas' results, only from the first formula on."""
    results = None
    for number, row in enumerate(_values(formulas), 1):
        if results is None and any(map(_is_formula, row)):
            results = islice(_values(values), number - 1, None)
        computed = row if results is None else next(results)
        # A formula that gives "" has no result either. Templates fill spare rows with those.
        if any(_is_formula(a) and b is None and '""' not in str(a) for a, b in zip(row, computed, strict=False)):
            raise InputError(
                f"{source}, row {number} has a formula that was never calculated. "
                "Open the file in a spreadsheet program, and save it again."
            )
        yield computed


def _values(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs record too few rows
    return sheet.iter_rows(values_only=True)


def _is_formula(value: Any) -> bool:
    return value.startswith("=") if isinstance(value, str) else type(value).__name__.endswith("Formula")
