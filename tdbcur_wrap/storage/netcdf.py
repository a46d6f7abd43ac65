"""What every stored file shares: NetCDF-4, a kind, a format version and checksums."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import InputError, TdbCurError
from tdbcur_wrap.storage.atomic import replacing
from tdbcur_wrap.storage.forgiving import forgiving

File = Any  # h5netcdf has no type annotations

VERSIONS = {"result": 5, "checkpoint": 3, "study": 1}
REMEDIES = {"result": "Give a file that save() or --out wrote.", "study": "Give a file that Study.save wrote."}
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Values in one checksummed chunk of a variable.
CHUNK_VALUES = 2**17


@contextmanager
def writing(path: Path, kind: str, version: int = 0) -> Iterator[File]:
    """The format is the newest, unless an older `version` is given."""
    with replacing(path) as temporary, forgiving(temporary) as raw, h5netcdf.File(raw, "w") as file:
        file.attrs.update(format=f"tdbcur-wrap {kind}", format_version=version or VERSIONS[kind])
        yield file


@contextmanager
def reading(path: Path, kind: str) -> Iterator[File]:
    """The open file, if it is of this kind and not too new. A failure inside the block means damage."""
    foreign = f"{path} is not a tdbcur-wrap {kind}"
    remedy = REMEDIES.get(kind, "Move it, or choose another path.")
    try:
        with path.open("rb") as raw:
            signature = raw.read(len(HDF5_SIGNATURE))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if signature != HDF5_SIGNATURE:
        raise InputError(f"{foreign}: it is {'not NetCDF-4' if signature else 'empty'}. {remedy}")
    try:
        with h5py.File(path, "r") as hdf5, h5netcdf.File(hdf5, "r") as file:
            found = str(file.attrs.get("format", "something else"))
            if found != f"tdbcur-wrap {kind}":
                raise InputError(f"{foreign}: it holds {found[:60]!r}. {remedy}")
            if (version := int(file.attrs["format_version"])) > VERSIONS[kind]:
                raise InputError(
                    f"{path} has format version {version}, which is newer than the {VERSIONS[kind]} that this "
                    "release reads. Upgrade tdbcur-wrap."
                )
            yield file
    except (TdbCurError, MemoryError):
        raise
    except Exception as error:  # HDF5 reports damage under many types
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again, or redo the run.") from error


def create(file: File, name: str, dimensions: dict[str, int], dtype: np.dtype[Any]) -> Any:
    """An empty variable. NetCDF has no complex numbers, so those get a last dimension, `part`, of two."""
    if dtype.kind == "c":
        dimensions, dtype = dimensions | {"part": 2}, np.finfo(dtype).dtype
    for dimension, size in dimensions.items():
        if dimension not in file.dimensions:
            file.dimensions[dimension] = size
    if dtype.kind == "U":
        return file.create_variable(name, tuple(dimensions), h5py.string_dtype())
    chunks: list[int] = []
    for dimension, size in reversed(dimensions.items()):
        chunks.insert(0, 1 if dimension == "time" else max(1, min(size, CHUNK_VALUES // int(np.prod(chunks)))))
    return file.create_variable(name, tuple(dimensions), dtype, chunks=tuple(chunks), fletcher32=True)


def put(file: File, name: str, dimensions: tuple[str, ...], values: Array) -> None:
    create(file, name, dict(zip(dimensions, values.shape, strict=True)), values.dtype)[...] = storable(values)


def storable(values: Array) -> Array:
    if values.dtype.kind == "c":
        return np.stack([values.real, values.imag], axis=-1)
    return values.astype(object) if values.dtype.kind == "U" else values


def get(file: File, name: str, index: Any = ...) -> Array:
    variable = file.variables[name]
    values = np.asarray(variable[index])
    if variable.dimensions[-1] == "part":
        return np.ascontiguousarray(values).view(np.result_type(values, np.complex64))[..., 0]
    return np.char.decode(values.astype(bytes), "utf-8") if values.dtype.kind == "O" else values
