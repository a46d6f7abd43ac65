"""Read a text file as records, a few at a time, whatever its encoding and its size."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import IO, NamedTuple

from tdbcur_wrap.errors import InputError

MOST_CELL, MOST_LINE, MOST_COLUMNS = 32_767, 4_000_000, 100_000
# Characters that are read at a time. As cells they take up to thirty times as many bytes.
CHUNK = 2**15
# UTF-32's marks come first, because one of them begins with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
TIDY = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": "", "\ufeff": "", "\x1a": ""}
BLANK = ' \t,;|"'
# A spreadsheet's error, such as #DIV/0! or ####, is a cell. So is the first of several names that start with %.
COMMENT = re.compile(r'\s*"?(?:#(?![A-Z/0]+[!?]|N/A|#*[,;|][-+.]?\d)|%(?![,;|]|.*[,;|\t ]"?%\w))')
# Excel's note of the delimiter, and Markdown's fence around pasted text.
WRAPPING = re.compile(r'^(?:"?sep=."?|```\w*)$', re.MULTILINE)
QUOTED = re.compile(r'(?<![^,;|\t ])"[^"]*(?:""[^"]*)*("|\Z)')
CLOSING = re.compile(r'[^"]*(?:""[^"]*)*(?:"(.?)|\Z)')
REMEDY = "Save the samples as CSV in UTF-8, or with np.save or np.savez."


class Records(NamedTuple):
    """Lines that are not empty, and their numbers. A quoted cell may join several lines into one record."""

    numbers: Sequence[int]
    texts: list[str]


class TextFile:
    """A file that can be gone through many times. In one made from a sheet, each record counts as one row.

    `of_points` says that its rows are points, for which a table of whole numbers is nothing odd. The records end
    before the line `stop`, if that is set.
    """

    def __init__(self, file: IO[bytes], source: str, *, sheet: bool = False, of_points: bool = False) -> None:
        self.source, self.sheet, self.of_points = source, sheet, of_points
        self._file, self.size = file, file.seek(0, io.SEEK_END)
        self.stop: int | None = None
        self._encoding, self.lines = self._survey()

    def at(self, line: int) -> str:
        return f"{self.source}, {'row' if self.sheet else 'line'} {line}"

    def chunks(self) -> Iterator[Records]:
        self._file.seek(0)
        stream = io.TextIOWrapper(self._file, self._encoding)
        try:
            first = 1
            while chunk := stream.read(CHUNK):
                chunk = _tidy(chunk + stream.readline(MOST_LINE + 1))
                if first == 1 or "```" in chunk:
                    chunk = WRAPPING.sub("", chunk)
                lines = chunk.removesuffix("\n").split("\n")
                if len(lines[-1]) > MOST_LINE:
                    raise InputError(
                        f"{self.at(first + len(lines) - 1)} is longer than the limit of {MOST_LINE:,} characters. "
                        "Give each sample a line of its own, or save the samples with np.savez."
                    )
                numbers: Sequence[int] = range(first, first + len(lines))
                if '"' in chunk:
                    numbers, lines, first = self._joined(lines, first, stream)
                else:
                    first += len(lines)
                filled = [i for i, line in enumerate(lines) if line.strip(BLANK)]
                if self.stop:
                    filled = [i for i in filled if numbers[i] < self.stop]
                if len(filled) < len(lines):
                    numbers, lines = [numbers[i] for i in filled], [lines[i] for i in filled]
                yield Records(numbers, lines)
        finally:
            if not self._file.closed:
                stream.detach()

    def records(self) -> Iterator[tuple[int, str]]:
        for chunk in self.chunks():
            yield from zip(*chunk, strict=True)

    def split(self, record: str, delimiter: str, line: int) -> list[str]:
        try:
            cells = _rows([record], delimiter)[0]
        except csv.Error:
            raise self._unclosed(line) from None
        if len(cells) > MOST_COLUMNS:
            raise InputError(
                f"{self.at(line)} has more than the limit of {MOST_COLUMNS:,} cells. "
                "Give each sample a line of its own, or save the samples with np.savez."
            )
        if len(record) > MOST_CELL and max(map(len, cells), default=0) > MOST_CELL:
            raise InputError(f"{self.at(line)} has a cell over the limit of {MOST_CELL:,} characters. Shorten it.")
        return list(map(str.strip, cells))

    def split_all(self, records: Records, delimiter: str) -> list[list[str]]:
        """Quicker than `split`, where it can be, and with the blanks around the cells left on."""
        if max(map(len, records.texts)) <= MOST_CELL:
            with suppress(csv.Error):
                rows = _rows(records.texts, delimiter)
                if len(rows) == len(records.texts):
                    return rows
        return [self.split(record, delimiter, line) for line, record in zip(*records, strict=True)]

    def _joined(self, lines: list[str], number: int, stream: IO[str]) -> tuple[list[int], list[str], int]:
        """The records that start in these lines, with their numbers and that of the next line."""
        numbers, records, rest = [], [], iter(lines)
        for line in rest:
            parts, size = [line], 0
            is_open = _opens(line) and not line.lstrip().startswith(("#", "%"))
            while is_open:
                more = next(rest, None)
                if more is None:
                    if not (more := stream.readline(MOST_LINE)):
                        raise self._unclosed(number)
                    more = _tidy(more).removesuffix("\n")
                parts.append(more)
                size += len(more) + 1
                closing = CLOSING.match(more)
                assert closing
                if size > MOST_LINE or (closing[1] or " ") not in ",;|\t ":
                    raise self._unclosed(number)
                is_open = closing[1] is None or _opens(more[closing.end() :])
            numbers.append(number)
            records.append("\n".join(parts))
            number += 1 if self.sheet else len(parts)
        return numbers, records, number

    def _unclosed(self, line: int) -> InputError:
        return InputError(
            f"{self.at(line)} has a quote that is not closed, or a cell over the limit of {MOST_CELL:,} characters. "
            "Close the quote, and double any that is part of the text."
        )

    def _survey(self) -> tuple[str, int]:
        """The encoding, and about the number of lines."""
        self._file.seek(0)
        start = self._file.read(200)
        encodings = [encoding for mark, encoding in MARKS.items() if start.startswith(mark)][:1]
        if not encodings and start.count(0) > len(start) // 8:
            encodings = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
        # Numbers read alike in every code page, so a wrong guess at one can only garble a name.
        for encoding in encodings or ["utf-8", "cp1252"]:
            self._file.seek(0)
            lines = 0
            try:
                for chunk in codecs.iterdecode(iter(lambda: self._file.read(CHUNK), b""), encoding):
                    if "\0" in chunk:
                        line = lines + chunk.count("\n", 0, chunk.index("\0")) + 1
                        raise InputError(f"{self.at(line)} has a NUL byte: the file is damaged or not text. {REMEDY}")
                    lines += max(chunk.count("\n"), chunk.count("\r"))
            except UnicodeError:
                continue
            return encoding, lines
        raise InputError(f"{self.source} is not text in UTF-8, UTF-16 or Windows-1252, or is cut short. {REMEDY}")


def _rows(records: list[str], delimiter: str) -> list[list[str]]:
    """The cells of each record. A delimiter of " " stands for any run of blanks."""
    if '"' not in "".join(records):
        return [record.split(None if delimiter == " " else delimiter, MOST_COLUMNS) for record in records]
    tidy = [record.replace("\t", " ").strip() for record in records] if delimiter == " " else records
    return list(csv.reader(tidy, delimiter=delimiter, skipinitialspace=True))


def _tidy(text: str) -> str:
    for character, plain in TIDY.items():
        text = text.replace(character, plain)
    return text


def _opens(line: str) -> bool:
    """Whether the line ends within a quoted cell."""
    return line.count('"') % 2 == 1 and QUOTED.findall(line)[-1:] == [""]
