"""Read named variables from NetCDF and HDF5 files."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array
from tdbcur_wrap import InputError

# What NetCDF leaves in a real variable that was never written.
DEFAULT_FILL = 9.969209968386869e36
BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
TIME_NAMES = "time", "times", "t", "time_step", "time_counter"


@dataclass(frozen=True)
class Variable:
    """`dimensions` has "" for an axis with no name."""

    dimensions: tuple[str, ...]
    attributes: Mapping[str, Any]
    load: Callable[[], Array]

    def values(self) -> Array:
        """Unpacked, and masked where the file marks a value as missing."""
        stored = np.asarray(self.load())
        if stored.dtype.kind not in "iufc":
            return stored
        empty = stored == np.array(DEFAULT_FILL, stored.dtype) if stored.dtype.str[1:] in ("f4", "f8") else False
        for name in "_FillValue", "missing_value":
            for mark in np.ravel(self.attributes.get(name, [])).astype(stored.dtype):
                empty = empty | (np.isnan(stored) if np.isnan(mark) else stored == mark)
        if "scale_factor" in self.attributes or "add_offset" in self.attributes:
            if stored.dtype.kind == "i" and _text(self.attributes.get("_Unsigned")) == "true":
                stored = stored.view(stored.dtype.str.replace("i", "u"))
            scale, offset = self.attributes.get("scale_factor", 1), self.attributes.get("add_offset", 0)
            stored = stored * np.asarray(scale, float).item() + np.asarray(offset, float).item()
        return np.ma.masked_array(stored, empty)


@contextlib.contextmanager
def variables(path: Path) -> Iterator[dict[str, Variable]]:
    """By name, with a slash after each group. The contents decide the format."""
    import h5py  # slow to import

    with path.open("rb") as file:
        start = file.read(4)
    if start == b"CDF\x05":
        raise InputError(f"{path} is in NetCDF's CDF-5 format, which is not read. Write NetCDF-4 or the classic one.")
    if not start.startswith(b"CDF") and not h5py.is_hdf5(path):
        raise InputError(f"{path} is neither NetCDF nor HDF5. Check output and format.")
    try:
        with (_classic if start.startswith(b"CDF") else _hdf5)(path) as found:
            yield found
    except (InputError, MemoryError):
        raise
    except Exception as error:  # damage is reported under many types
        raise InputError(f"{path} is cut short or damaged ({error}). See that the program closes it.") from None


def time_of(variable: Variable, found: Mapping[str, Variable]) -> tuple[int | None, str | None]:
    """The axis along which the file says that time runs, and the variable that holds its times."""
    for axis, name in enumerate(variable.dimensions):
        attributes = found[name].attributes if name in found else {}
        marked = _text(attributes.get("axis")) == "T" or " since " in _text(attributes.get("units"))
        if marked or _is_time(name):
            along = (each for each, other in found.items() if other.dimensions == (name,))
            return axis, next((each for each in along if each == name or _is_time(each)), None)
    return None, None


def _is_time(name: str) -> bool:
    return name.rpartition("/")[2].lower() in TIME_NAMES


@contextlib.contextmanager
def _classic(path: Path) -> Iterator[dict[str, Variable]]:
    from scipy.io import netcdf_file

    with path.open("rb") as raw, netcdf_file(raw, mmap=False) as file:
        stored: Any = file.variables
        yield {name: Variable(each.dimensions, each._attributes, each.data.copy) for name, each in stored.items()}


@contextlib.contextmanager
def _hdf5(path: Path) -> Iterator[dict[str, Variable]]:
    import h5py

    found = {}

    def visit(name: str, item: Any) -> None:
        def load() -> Array:
            if item.size and not item.is_virtual and not item.id.get_storage_size():
                raise InputError(f"{path} has {name!r}, but nothing was written to it. See the program's log.")
            return item[()]

        if isinstance(item, h5py.Dataset) and BARE_DIMENSION not in _text(item.attrs.get("NAME")):
            own = name if item.is_scale else ""
            names = (axis[0].name.lstrip("/") if len(axis) else axis.label or own for axis in item.dims)
            found[name] = Variable(tuple(names), item.attrs, load)

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(visit)
        yield found


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
