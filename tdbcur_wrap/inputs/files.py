"""Open a file of samples. Its first bytes say what it is; its name plays no part."""

import codecs
import zipfile
import zlib
from pathlib import Path

import numpy as np

from tdbcur_wrap.arrays import Array
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.inputs.memory import require_memory
from tdbcur_wrap.inputs.table import parse_table

# Parsing text takes some fifteen times its size in memory.
MOST_TEXT_BYTES = 256 * 10**6
# UTF-32's marks come first, because one of them begins with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
REMEDY = "Save the samples as CSV in UTF-8, or with np.save or np.savez."


def read_samples(path: Path) -> dict[str, Array] | Array:
    try:
        with path.open("rb") as file:
            start = file.read(6)
            if start.startswith((b"\x93NUMPY", b"PK\x03\x04")):
                return _read_numpy(path)
            data = start + file.read(MOST_TEXT_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read the samples in {path}: {error.strerror}. Check the path.") from None
    if len(data) > MOST_TEXT_BYTES:
        raise InputError(
            f"{path} is {path.stat().st_size / 1e6:,.0f} MB, and the limit for text is "
            f"{MOST_TEXT_BYTES / 1e6:,.0f} MB. Save the samples with np.savez."
        )
    return parse_table(_decode(data, path), str(path))


def _read_numpy(path: Path) -> dict[str, Array] | Array:
    what, remedy = f"Reading {path}", "Use fewer samples."
    try:
        if not zipfile.is_zipfile(path):
            require_memory(2 * path.stat().st_size, what, remedy)
            with path.open("rb") as file:
                return np.lib.format.read_array(file, allow_pickle=False)
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            require_memory(2 * sum(member.file_size for member in members), what, remedy)
            if not all(member.filename.endswith(".npy") for member in members):
                raise InputError(f"{path} is a spreadsheet or an archive, but not one of NumPy's. {REMEDY}")
        with np.load(path, allow_pickle=False) as arrays:
            return arrays["arr_0"] if list(arrays) == ["arr_0"] else dict(arrays)
    except InputError:
        raise
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged or holds Python objects ({error}). {REMEDY}") from None


def _decode(data: bytes, path: Path) -> str:
    encodings = [encoding for mark, encoding in MARKS.items() if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:200]:
        encodings = ["utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"]
    # Numbers read alike in every code page, so a wrong guess at one can only garble a name.
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252, or is cut short. {REMEDY}")
