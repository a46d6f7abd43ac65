"""Read a program's output as one state for each time."""

import codecs
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_adapters.errors import AdapterError
from tdbcur_adapters.graph.nodes import Array

FORMATS = "text", "npy", "raw", "fortran"
MOST_TEXT_BYTES = 2**30
# Fortran writes D for E, drops the letter before three digits of exponent, and may write 3*0.5 for three values.
NUMBER = re.compile(
    r"(?:(\d{1,9})\*)?([+-]?(?:(?:\d+\.?\d*|\.\d+)|nan|inf(?:inity)?))(?:[edq]([+-]?\d+)|(?<=[\d.])([+-]\d{3})(?![\d.]))?",
    re.IGNORECASE | re.ASCII,
)
PLAIN = re.compile(r"[\d\s.eE+-]*", re.ASCII)
COMMENT = re.compile(r"(^|\s)#.*")  # not the # in Windows's 1.#INF
# A comma between digits is a decimal mark if something else parts the cells, and may be one if no line has another.
OTHER_SEPARATOR = re.compile(r";|[^\s,]\s+[^\s,]")
LONE_COMMA = re.compile(r"[+-]?\d+,\d+([ed][+-]?\d+)?", re.IGNORECASE)
POINTS = "seems to have decimal commas. Run the program with LC_ALL=C, so that it writes points."


@dataclass(frozen=True)
class Reader:
    """`skip` counts lines of text, bytes of a raw file, or Fortran records. `columns` picks from each line of text."""

    format: str
    shape: tuple[int, ...] | None
    order: Any
    dtype: np.dtype[Any]
    skip: int
    columns: tuple[int, ...] | None
    fields: tuple[str, ...] | None

    def __call__(self, path: Path, times: int) -> Any:
        if self.format == "npy":
            values = _npy(path)
            if self.shape is None and self.fields is None and (times == 1 or values.shape[:1] == (times,)):
                return values if values.shape[:1] == (times,) else values[None]
            pieces = list(np.atleast_2d(values).reshape(len(np.atleast_2d(values)), -1))
        else:
            pieces = {"text": self._lines, "raw": self._raw, "fortran": self._records}[self.format](path)
        if self.columns and self.fields and len(self.columns) == len(self.fields) > 1:
            return {
                name: self._states(path, [piece[[i]] for piece in pieces], times, 1)[:, 0]
                for i, name in enumerate(self.fields)
            }
        states = self._states(path, pieces, times, len(self.fields or [None]))
        return dict(zip(self.fields, np.moveaxis(states, 1, 0), strict=True)) if self.fields else states[:, 0]

    def _states(self, path: Path, pieces: list[Array], times: int, fields: int) -> Array:
        """(times, fields, *shape)."""
        values = np.concatenate(pieces) if pieces else np.empty(0)
        if self.shape is None and times > 1 and (len(pieces) != times * fields or len({*map(len, pieces)}) > 1):
            raise AdapterError(
                f"{path} does not have one line or record for each of the {times} times. Give shape=, the shape of "
                "one state; if the program writes only its last state, pass t_eval=[that time]."
            )
        shape = self.shape or (len(values) // (times * fields),)
        if not len(values) or len(values) != times * fields * math.prod(shape):
            raise AdapterError(
                f"{path} holds {len(values):,} numbers, but {times} times of {fields} field(s) of shape {shape} make "
                f"{times * fields * math.prod(shape):,}. Check shape, skip, columns and dtype, and that the program "
                "writes one state for each of {{times}}."
            )
        flat = values.astype(values.dtype.newbyteorder("=")).reshape(times * fields, -1)
        return np.array([each.reshape(shape, order=self.order) for each in flat]).reshape(times, fields, *shape)

    def _lines(self, path: Path) -> list[Array]:
        if path.stat().st_size > MOST_TEXT_BYTES:
            raise AdapterError(f"{path} is over {MOST_TEXT_BYTES:,} bytes of text. Write a binary format.")
        raw = path.read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        rows, only_commas = [], True
        for number, line in enumerate(
            re.split(r"\r\n|\r|\n", raw.decode("utf-16" if wide else "utf-8-sig", "replace")), 1
        ):
            line = COMMENT.sub("", line).strip()
            if line.strip(",;") and number > self.skip:
                only_commas = only_commas and bool(LONE_COMMA.fullmatch(line))
                row = _numbers(line, f"{path}, line {number}")
                if self.columns and not all(-len(row) <= column < len(row) for column in self.columns):
                    raise AdapterError(f"{path}, line {number} has {len(row)} numbers. Check columns={self.columns}.")
                rows.append(row[list(self.columns)] if self.columns else row)
        if rows and only_commas:
            raise AdapterError(f"{path} {POINTS}")
        return rows

    def _raw(self, path: Path) -> list[Array]:
        return [self._binary(path, path.read_bytes()[self.skip :])]

    def _records(self, path: Path) -> list[Array]:
        """Each record stands between two copies of its length."""
        data, start = path.read_bytes(), 0
        records: list[bytes] = []
        order: Any = "big" if self.dtype.str[0] == ">" else "little"
        while start < len(data):
            marker = data[start : start + 4]
            end = start + 4 + int.from_bytes(marker, order)
            if len(marker) < 4 or data[end : end + 4] != marker:
                raise AdapterError(
                    f"{path}: record {len(records) + 1} is cut short or has no markers. For access='stream' use "
                    "format='raw', and for big-endian data dtype='>f8'."
                )
            records.append(data[start + 4 : end])
            start = end + 4
        return [self._binary(path, record) for record in records[self.skip :]]

    def _binary(self, path: Path, data: bytes) -> Array:
        if len(data) % self.dtype.itemsize:
            raise AdapterError(
                f"{path} has {len(data):,} bytes where whole {self.dtype} values belong. Check dtype and skip."
            )
        return np.frombuffer(data, self.dtype)


def _npy(path: Path) -> Array:
    try:
        with path.open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except Exception as error:  # a damaged header is reported under many types
        raise AdapterError(f"{path} is not a whole .npy file of numbers: {error}. Check format.") from None


def _numbers(line: str, place: str) -> Array:
    if PLAIN.fullmatch(line):
        try:
            return np.array(line.split(), float)
        except ValueError:
            pass
    if re.search(r"\d,\d", line) and OTHER_SEPARATOR.search(line):
        raise AdapterError(f"{place} {POINTS}")
    values: list[float] = []
    for cell in re.split(r"\s*[,;]\s*|\s+", line.rstrip(",;").rstrip()):
        start = 0
        while start < len(cell) or not cell:
            match = NUMBER.match(cell, start)
            if not match or (start and cell[start] not in "+-") or int(match[1] or 1) > MOST_TEXT_BYTES // 16:
                cause = (
                    "a number that did not fit its field. Widen the program's format"
                    if "*" in cell
                    else "not a number. Pass over a header with skip="
                )
                raise AdapterError(f"{place} has {cell[:40]!r}, which is {cause}.")
            exponent = match[3] or match[4]
            values += [float(match[2] + (f"e{exponent}" if exponent and not match[2][-1].isalpha() else ""))] * int(
                match[1] or 1
            )
            start = match.end()
    return np.array(values)
