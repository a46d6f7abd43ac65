"""Read a table of samples from text, in two passes: one for its size and types, and one that fills the arrays.

>>> import io
>>> read_table(TextFile(io.BytesIO(b"Run 3\\n\\n;nu;xi[0];xi[1]\\n0;1,5D-3;1;2\\n1;2,5D-3;3;4"), "a.csv"))
{'nu': array([0.0015, 0.0025]), 'xi': array([[1, 2],
       [3, 4]])}
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.base.memory import require_memory
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.tables.cells import BadCell, Column, DecimalMarks, kind
from tdbcur_wrap.tables.header import Header, find_header, is_comment, trimmed
from tdbcur_wrap.tables.strays import Summaries, check_comment, check_count_line, explain, footer
from tdbcur_wrap.tables.text import Records, TextFile

COMPONENT = re.compile(r"(.{1,200})\[(\d{1,9})\]")
INDEX_NAMES = ("", "Unnamed: 0")
DAKOTA_NAMES = ("eval_id", "interface")
# NumPy pads every text to the longest. Past this many bytes, that may cost only a few times the text itself.
MOST_PADDING = 2**26


@dataclass(frozen=True)
class Schema:
    """What becomes of the cells. `unused` maps a column's place to all that it may hold."""

    parameters: list[Column]
    index: list[Column]
    unused: dict[int, str]
    named: bool


@dataclass(frozen=True)
class Block:
    """Some samples' cells, row after row."""

    lines: Sequence[int]
    cells: list[str]
    width: int

    def of(self, places: list[int]) -> list[str]:
        if len(places) == 1:
            return self.cells[places[0] :: self.width]
        return np.array(self.cells, object).reshape(-1, self.width)[:, places].ravel().tolist()


def read_table(text: TextFile) -> dict[str, Array] | Array:
    """The named columns, or one (s, d) array if there is no header."""
    text.stop = footer(text) if text.of_points else None
    header = find_header(text)
    schema = _schema(header, text)
    width, rows = sum(len(column.places) for column in schema.parameters), header.rows
    expected = (text.lines - rows[0].line) * len(rows) / (rows[-1].line - rows[0].line + 1)
    require_memory(8 * width * expected, f"Reading {text.source}", "Use fewer samples.")

    count = 0
    for records in _samples(text, header, check=True):
        count += len(records.texts)
        if unsettled := [column for column in schema.parameters + schema.index if not column.settled]:
            block = _block(records, header, schema, text)
            for column in unsettled:
                column.survey(block.of(column.places))
    check_count_line(header, count, text)
    for column in schema.parameters:
        if not column.longest:
            raise InputError(f"{text.source}: the column {column.name} is empty. Fill it in, or remove it.")
    arrays = _allocate(schema.parameters, count, text)
    _fill(arrays, count, header, schema, text)
    if not schema.named:
        return arrays[schema.parameters[0]]
    values = {column.name: array for column, array in arrays.items()}
    return header.gslib.samples(values, text) if header.gslib else values


def _schema(header: Header, text: TextFile) -> Schema:
    names, unused, index = header.names, {}, []
    used: list[int] = []
    for place in range(len(header.rows[0].cells)):
        name = names[place] if names else ""
        cells = {row.cells[place] for row in header.rows if place < len(row.cells)}
        # Dakota's header starts with %. It numbers the samples, and leaves N/A for the responses to come.
        if (not name and cells == {""}) or (header.marker == "%" and cells == {"N/A"}):
            unused[place] = cells.pop()
        elif names and not used and name in DAKOTA_NAMES and header.marker == "%":
            index.append(Column(name, [place]))
        elif names and not used and not index and name in INDEX_NAMES:
            index.append(Column("the index", [place]))
        elif names and not name:
            raise InputError(f"{text.source}: column {place + 1} has no name. Name it in the header, or remove it.")
        else:
            used.append(place)
    if not used:
        raise InputError(f"{text.source} has no column but an index. Give each parameter a named column.")
    if names is None or [names[place] for place in used] == [str(i) for i in range(len(used))]:
        _require_no_labels(header, used, text)
        return Schema([Column("xi", used, vector=True)], index, unused, named=False)
    return Schema(_gathered({place: names[place] for place in used}, text), index, unused, named=True)


def _require_no_labels(header: Header, used: list[int], text: TextFile) -> None:
    for place in used:
        if all(place < len(row.cells) and kind(row.cells[place]) == "word" for row in header.rows):
            raise InputError(
                f"{text.at(header.rows[0].line)}: column {place + 1} is {header.rows[0].cells[place][:40]!r}, and "
                "words need a named column. Put a line of names first, and start any note above it with #. "
                "If each line is a parameter, transpose the table."
            )


def _gathered(names: dict[int, str], text: TextFile) -> list[Column]:
    """A column for each name, with `xi[0]`, `xi[1]` and so on joined into `xi`."""
    groups: dict[str, list[tuple[int, int]]] = {}
    for place, name in names.items():
        component = COMPONENT.fullmatch(name)
        stem, number = (component[1], int(component[2])) if component else (name, -1)
        groups.setdefault(stem, []).append((number, place))
    columns = []
    for stem, group in groups.items():
        numbers, places = map(list, zip(*sorted(group), strict=True))
        if numbers not in ([-1], list(range(len(group))), list(range(1, len(group) + 1))):
            raise InputError(
                f"{text.source} has the columns {[names[place] for _, place in group[:20]]}. Use each name once, and "
                f"number a vector's components from {stem}[0] or {stem}[1] with no gap."
            )
        columns.append(Column(stem, places, vector=numbers != [-1]))
    return columns


def _samples(text: TextFile, header: Header, *, check: bool = False) -> Iterator[Records]:
    start, previous = header.rows[0].line, 0
    for records in text.chunks():
        joined = "".join(records.texts)
        if joined and (records.numbers[0] < start or "#" in joined or "%" in joined):
            numbers, texts = [], []
            for line, record in zip(*records, strict=True):
                if not is_comment(record):
                    if line >= start:
                        numbers.append(line)
                        texts.append(record)
                elif check and line > header.line:
                    check_comment(line, record, line > previous + 1, header, text)
                previous = line
            records = Records(numbers, texts)
        if records.texts:
            previous = max(previous, records.numbers[-1])
            yield records


def _block(records: Records, header: Header, schema: Schema, text: TextFile) -> Block:
    width, rows = len(header.rows[0].cells), text.split_all(records, header.delimiter)
    if set(map(len, rows)) != {width}:
        rows = [_fitted(row, line, header, schema, text) for row, line in zip(rows, records.numbers, strict=True)]
    return Block(records.numbers, list(map(str.strip, chain.from_iterable(rows))), width)


def _fitted(cells: list[str], line: int, header: Header, schema: Schema, text: TextFile) -> list[str]:
    """The row at the table's width, if it differs only by empty cells at its end."""
    first, cells = header.rows[0], list(map(str.strip, cells))
    width = len(first.cells)
    spare = text.sheet or all(place in schema.unused for place in range(len(cells), width))
    if spare and len(trimmed(cells)) <= width:
        return (cells + [""] * width)[:width]
    remedy = "Give every sample one value in each column, and start any other line with #."
    if len(cells) > width and header.delimiter in ", ":
        remedy += f" Quote a cell that has a {'comma' if header.delimiter == ',' else 'blank'} in it."
    raise InputError(
        f"{text.at(line)} has {len(cells)} cells where line {first.line} has {width}. "
        f"{explain(line, cells, header) or remedy}"
    )


def _allocate(columns: list[Column], count: int, text: TextFile) -> dict[Column, Array]:
    sizes = {column: count * len(column.places) * column.dtype().itemsize for column in columns}
    for column, size in sizes.items():
        if column.dtype().kind == "U" and size > max(MOST_PADDING, 16 * text.size):
            raise InputError(
                f"{text.source}: {column.name} has a cell of {len(column.longest):,} characters that starts with "
                f"{column.longest[:20]!r}. Every sample would take as much room, {size / 1e6:,.0f} MB in all. "
                "Shorten it, or remove the column."
            )
    require_memory(1.125 * sum(sizes.values()), f"Reading {text.source}", "Use fewer samples.")
    return {c: np.empty((count, len(c.places)) if c.vector else count, c.dtype()) for c in columns}


def _fill(arrays: dict[Column, Array], count: int, header: Header, schema: Schema, text: TextFile) -> None:
    marks, summaries, start, line = DecimalMarks(header.delimiter), Summaries(text), 0, 0
    for records in _samples(text, header):
        block = _block(records, header, schema, text)
        end, line = start + len(block.lines), block.lines[-1]
        for column in schema.index + [column for column, array in arrays.items() if array.dtype.kind == "U"]:
            summaries.look(column, block.of(column.places), start, block.lines)
        for place, mark in schema.unused.items():
            for row in (row for row, cell in enumerate(block.of([place])) if cell not in (mark, "")):
                raise InputError(
                    f"{text.at(block.lines[row])} has a value in column {place + 1}, where the first samples have "
                    "none. Give every sample one, under a name, or remove the column."
                )
        for column, array in arrays.items():
            cells = block.of(column.places)
            try:
                array[start:end] = column.convert(cells, array.dtype).reshape(end - start, *array.shape[1:])
            except BadCell as bad:
                row = bad.position // len(column.places)
                cause = explain(block.lines[row], block.cells[row * block.width :][: block.width], header)
                where = _cell(bad.position, column, block, header, text)
                raise InputError(f"{where}. {cause}" if cause else f"{where}, {bad.problem}") from None
            if array.dtype.kind == "f":
                marks.first |= {
                    mark: _cell(i, column, block, header, text) for mark, i in marks.first_uses(cells).items()
                }
        start = end
    if start != count:
        raise InputError(f"{text.source} changed while it was read. Wait until it is written, and try again.")
    if doubt := marks.doubt():
        raise InputError(doubt)
    summaries.check(arrays.values(), count, line)


def _cell(position: int, column: Column, block: Block, header: Header, text: TextFile) -> str:
    row, component = divmod(position, len(column.places))
    place = column.places[component]
    name = header.names[place] if header.names else f"column {place + 1}"
    return f"{text.at(block.lines[row])}: {name} is {block.cells[row * block.width + place][:40]!r}"
