"""Open a file of samples. Its first bytes say what it is; its name plays no part."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.base.memory import require_memory
from tdbcur_wrap.errors import InputError, TdbCurError, warn
from tdbcur_wrap.tables.grids import naming_grids
from tdbcur_wrap.tables.matlab import is_octave, read_mat, read_mat73, read_octave
from tdbcur_wrap.tables.spreadsheet import read_workbook
from tdbcur_wrap.tables.table import read_table
from tdbcur_wrap.tables.text import REMEDY, TextFile

# A file of this size takes up to a minute or so. It is also the limit for a workbook, once unpacked.
MOST_TEXT_BYTES = 256 * 10**6
FOREIGN = {
    (b"\xd0\xcf\x11\xe0",): "an Excel 97 workbook, or one with a password. Save it as .xlsx with none, or as CSV.",
    (b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed. Unpack it first.",
    (b"\x89HDF", b"CDF\x01", b"CDF\x02"): f"HDF5 or NetCDF. {REMEDY}",
    (
        b"DSBB",
        b"DSRB",
    ): "a binary Surfer grid, which holds a field and not a table. Give a table, or an array from np.save.",
    (b"PAR1\x15", b"ARROW1"): "Parquet or Arrow. Read it with pandas, and give the DataFrame.",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): f"a pickle, which can run code and is never read. {REMEDY}",
    (b'{"', b"{\n", b"{\r", b"[{", b"[\n", b"[\r", b"<?xml", b"<html", b"<!DOCTYPE"): f"JSON, XML or HTML. {REMEDY}",
}


def read_samples(path: Path, what: str = "samples") -> dict[str, Array] | Array:
    with opened(path, what) as file:
        start, source = file.read(128), str(path)
        file.seek(0)
        if start.startswith(b"\x93NUMPY"):
            require_memory(2 * _size(file), f"Reading {path}", "Use fewer samples.")
            with _damage(source, "is damaged or holds Python objects"):
                return np.lib.format.read_array(file, allow_pickle=False)
        if start.startswith(b"PK\x03\x04"):
            return _read_archive(file, source)
        if start.startswith(b"MATLAB") and (start[126:] in (b"IM", b"MI") or b"MAT-file" in start):
            with _damage(source, "is a damaged MATLAB file"):
                values = (read_mat73 if start.startswith(b"MATLAB 7.3") else read_mat)(file, source)
        else:
            for marks, kind in FOREIGN.items():
                if start.startswith(marks):
                    raise InputError(f"{path} is {kind}")
            text = as_text(file, source, of_points=what == "points")
            if not is_octave(text):
                with naming_grids(text, what):
                    return read_table(text)
            with _damage(source, "is a damaged Octave file"):
                values = read_octave(text)
    if len(values) == 1:
        warn_if_transposed(*values.values())
    return values


def warn_if_transposed(array: Array) -> None:
    """Of an array that nothing else gives the number of samples for."""
    if array.ndim == 2 and array.shape[1] >= max(6, len(array) * (3 if len(array) <= 3 else 10)):
        warn(
            f"The samples have shape {array.shape}, which is read as {len(array):,} samples of {array.shape[1]:,} "
            "values. If each column is a sample, transpose them. If not, give them as {'xi': array}, or with names."
        )


@contextmanager
def opened(path: Path, what: str) -> Iterator[IO[bytes]]:
    """The file, in a form that can be read twice even if it is a pipe."""
    try:
        with path.open("rb") as file:
            yield file if file.seekable() else io.BytesIO(file.read(MOST_TEXT_BYTES + 1))
    except OSError as error:
        raise InputError(f"Cannot read the {what} in {path}: {error.strerror}. Check the path.") from None
    except MemoryError:
        raise InputError(f"Reading {path} needs more memory than this process has left. Use fewer samples.") from None


def as_text(file: IO[bytes], source: str, *, of_points: bool = False) -> TextFile:
    _require_small(_size(file), source, "text")
    return TextFile(file, source, of_points=of_points)


def _read_archive(file: IO[bytes], source: str) -> dict[str, Array] | Array:
    with _damage(source, "is a damaged archive or spreadsheet"), zipfile.ZipFile(file) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    if "xl/workbook.xml" in sizes:
        _require_small(sum(sizes.values()), f"{source}, unpacked,", "a spreadsheet")
        require_memory(10 * sizes.get("xl/sharedStrings.xml", 0), f"Reading {source}", "Save the sheet as CSV.")
        with _damage(source, "is a damaged spreadsheet"):
            return read_workbook(file, source, MOST_TEXT_BYTES)
    if "content.xml" in sizes or "xl/workbook.bin" in sizes:
        raise InputError(f"{source} is an OpenDocument or binary spreadsheet. Save it as .xlsx or as CSV.")
    if not all(name.endswith(".npy") for name in sizes):
        raise InputError(f"{source} is an archive, but not NumPy's or Excel's. Unpack it first. {REMEDY}")
    require_memory(2 * sum(sizes.values()), f"Reading {source}", "Use fewer samples.")
    file.seek(0)
    with _damage(source, "is damaged or holds Python objects"), np.load(file, allow_pickle=False) as arrays:
        return arrays["arr_0"] if list(arrays) == ["arr_0"] else dict(arrays)


@contextmanager
def _damage(source: str, fault: str) -> Iterator[None]:
    """Other libraries' readers raise errors of every type on a damaged file."""
    try:
        yield
    except (TdbCurError, Warning):
        raise
    except MemoryError:
        raise InputError(f"{source} {fault}, or needs more memory than there is. Use fewer samples.") from None
    except Exception as error:
        raise InputError(f"{source} {fault} ({error!s:.200}). {REMEDY}") from None


def _require_small(size: int, source: str, form: str) -> None:
    if size > MOST_TEXT_BYTES:
        raise InputError(
            f"{source} is {size / 1e6:,.0f} MB, and the limit for {form} is {MOST_TEXT_BYTES / 1e6:,.0f} MB. "
            "Save the samples with np.savez."
        )


def _size(file: IO[bytes]) -> int:
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    return size
