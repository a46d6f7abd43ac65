"""The text formats of geostatistics and of gridded data. GSLIB's is read, and the others are named."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice, takewhile

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import InputError, warn
from tdbcur_wrap.tables.cells import is_number, kind
from tdbcur_wrap.tables.text import BLANK, TextFile

MOST_TITLES = 4
SIMULATED = re.compile(r"reali[sz]ation|sim\b|\d ?x ?\d+ ?x ?\d|real_*\d", re.IGNORECASE)
# What GSLIB's programs write for a cell with no estimate, besides any value of 1e21 or more.
UNESTIMATED = -99, -999, -9999, -99999, -999.25, -999.99
ESRI = re.compile(r"^\W*ncols\W+\d+\W*^\W*nrows\b", re.IGNORECASE | re.MULTILINE)
SURFER = re.compile(r"^\W*DSAA\W*$", re.IGNORECASE | re.MULTILINE)
GRDECL_START = re.compile(r"^\s*[a-z]\w*\s*(?:--.*\n\s*)*^\s*[-+.]?\d", re.IGNORECASE | re.MULTILINE)
GRDECL_END = re.compile(r"[-+\d\s.*eEdD]*/[\s,;]*(?:--.*)?")


@dataclass(frozen=True)
class Gslib:
    """The top of a GSLIB (Geo-EAS) file: a title, the number of variables, and a line that names each.

    `sizes` is the rest of the number's `line`: nothing, or nx ny nz, the grid's origin and spacing, and the number of
    realisations. The values begin at the line `start`.
    """

    title: str
    line: int
    sizes: list[str]
    names: list[str]
    start: int

    def samples(self, columns: dict[str, Array], text: TextFile) -> dict[str, Array]:
        """A sample for each line of a table, or for each realisation of a grid, in the shape (nz, ny, nx)."""
        for name, values in columns.items():
            if values.dtype.kind in "if":
                for marker in values[np.isin(values, UNESTIMATED) | (np.abs(values) >= 1e21)][:1]:
                    warn(
                        f"{text.source}: {name} holds {marker:g}, which marks a missing value in a GSLIB file. It was "
                        "read as a number. Fill in or remove those values."
                    )
        grid = [int(size) for size in self.sizes[2::-1] if size.isdigit() and int(size)]
        if len(grid) == 3:
            return self._realisations(columns, grid, text)
        if len(self.names) == 1 or SIMULATED.search(" ".join([self.title, *self.names])):
            raise InputError(
                f"{text.source} seems to be a GSLIB file, which may hold realisations of a grid, but line {self.line} "
                f"does not give the grid's size. Write '{len(self.names)} nx ny nz' there, or "
                f"'{len(self.names)} 1 1 1' if each line is a sample. In any other table, line {self.line + 1} "
                f"needs a number in place of {self.names[0][:40]!r}."
            )
        return columns

    def _realisations(self, columns: dict[str, Array], grid: list[int], text: TextFile) -> dict[str, Array]:
        rows, stems = (
            len(next(iter(columns.values()))),
            {re.sub(r"(?:[\W_]+real)?[\W_]*\d+$", "", name) for name in columns},
        )
        count, left = divmod(rows, math.prod(grid))
        across = count == 1 and len(stems) == 1 < len(columns)  # as SGeMS writes them, a column for each
        if left or (self.sizes[9:] and self.sizes[9] not in map(str, (0, count, len(columns) if across else count))):
            raise InputError(
                f"{text.source} has {rows:,} lines of values, which are not the whole GSLIB realisations of "
                f"{math.prod(grid):,} cells that line {self.line} announces. Complete the file, or correct that line."
            )
        shape = [size for size in grid if size > 1]
        if across:
            return {stems.pop() or "xi": np.reshape(list(columns.values()), (len(columns), *shape))}
        if count == 1 < rows:
            warn(
                f"{text.source} was read as one sample: a GSLIB realisation of {rows:,} cells. If each line is a "
                f"sample, write '{len(self.names)} 1 1 1' on line {self.line}."
            )
        return {name: values.reshape(count, *shape, *values.shape[1:]) for name, values in columns.items()}


def find_gslib(records: dict[int, str]) -> Gslib | None:
    """From a file's first records, by their lines."""
    lines, texts = list(records), [record.strip(BLANK) for record in records.values()]
    for at, line in enumerate(lines[: MOST_TITLES + 1]):
        for marks in ",", "":  # a comma may part the numbers, or mark their decimals
            count, *sizes = list(takewhile(is_number, _words(texts[at], marks))) or [""]
            if re.fullmatch(r"[1-9]\d{0,4}", count) and (len(sizes) > 1 or (line > 1 and not sizes)):
                names, below = texts[at + 1 :][: int(count)], at + 1 + int(count)
                row = _words("".join(texts[below : below + 1]), marks)
                named = all(kind(word) == "word" for name in names for word in _words(name)[:1])
                if named and len(row) == int(count) and all(map(is_number, row)):
                    return Gslib(" ".join(texts[:at]), line, sizes, names, lines[below])
        if at and all(map(is_number, _words(texts[at]))):
            break
    return None


@contextmanager
def naming_grids(text: TextFile, what: str) -> Iterator[None]:
    """These formats never pass for a table, so they are looked for only once it has been refused."""
    try:
        yield
    except InputError:
        head = "\n".join(record[:200] for _, record in islice(text.records(), 200))
        if ESRI.search(head):
            name = "an ESRI ASCII grid"
        elif SURFER.search(head):
            name = "a Surfer grid"
        elif GRDECL_START.search(head) and any(GRDECL_END.fullmatch(record) for _, record in text.records()):
            name = "a GRDECL (Eclipse) keyword file"
        else:
            raise
        raise InputError(
            f"{text.source} is {name}, which holds a field and not a table of {what}. Give a table with a line for "
            f"each of the {what}, or an array from np.save with a row for each."
        ) from None


def _words(record: str, marks: str = ",") -> list[str]:
    return re.findall(rf'[^\s;|"{marks}]+', record)
