"""Read named variables from NetCDF and HDF5 files."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array
from tdbcur_wrap import InputError

# What NetCDF leaves where nothing was written. Bytes have too few values to spare one.
REAL_FILL = 9.969209968386869e36
WHOLE_FILLS = {"i2": 1 - 2**15, "u2": 2**16 - 1, "i4": 1 - 2**31, "u4": 2**32 - 1, "i8": 2 - 2**63, "u8": 2**64 - 2}
MARKERS = "fillvalue", "missingvalue", "nodata", "nodatavalue"
WRITTEN = r"(?i)[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan"
BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
TIME_NAMES = "time", "times", "t", "time_step", "time_counter"


@dataclass(frozen=True)
class Variable:
    """`dimensions` has "" for an axis with no name."""

    dimensions: tuple[str, ...]
    attributes: Mapping[str, Any]
    load: Callable[[], Array]

    def values(self) -> Array:
        """Unpacked, and masked where the file marks a value as missing, by the NetCDF User Guide's conventions."""
        stored = np.asarray(self.load())
        if stored.dtype.kind not in "iufc":
            return stored
        kind = {"true": "u", "false": "i"}.get(_text(self.attributes.get("_Unsigned")).lower(), stored.dtype.kind)
        markers = self._numbers(*MARKERS)
        if stored.dtype.str[1:] in ("f4", "f8"):
            markers.append(REAL_FILL)
        elif kind != stored.dtype.kind in "iu":
            stored = stored.view(stored.dtype.str.replace(stored.dtype.kind, kind))
        elif stored.dtype.str[1:] in WHOLE_FILLS and any(self.dimensions) and not self._numbers("fillvalue"):
            markers.append(WHOLE_FILLS[stored.dtype.str[1:]])  # plain HDF5 has no dimensions, and no such default
        (scale, *_), (offset, *_) = self._numbers("scalefactor") or [1], self._numbers("addoffset") or [0]
        is_packed = bool(self._numbers("scalefactor", "addoffset"))
        values = stored * float(scale) + float(offset) if is_packed else stored
        empty = np.zeros(stored.shape, bool)
        for marker in markers:
            empty |= np.isnan(stored) if np.isnan(marker) else stored == self._as(stored.dtype, marker)
        if limits := self._limits():
            low, high = (self._as(stored.dtype, limit) for limit in limits)
            # Limits belong to the packed values. Many writers give real ones for the unpacked values instead.
            given = [limit for limit in limits if np.isfinite(limit)]
            unpacked = is_packed and stored.dtype.kind in "iu" and all(isinstance(limit, float) for limit in given)
            if unpacked and all(abs(limit - offset) <= abs(scale) * 256.0**stored.itemsize for limit in given):
                empty |= (values < limits[0] - abs(scale) / 2) | (values > limits[1] + abs(scale) / 2)
            else:
                empty |= (stored < low) | (stored > high)
        return np.ma.masked_array(values, empty)

    def declared(self) -> list[Any]:
        """The numbers by which the file says what is missing."""
        return self._numbers(*MARKERS, "validrange", "validmin", "validmax")

    def _limits(self) -> list[Any]:
        if len(both := self._numbers("validrange")) == 2:
            return both
        low, high = self._numbers("validmin"), self._numbers("validmax")
        return [(*low, -np.inf)[0], (*high, np.inf)[0]] if low or high else []

    def _numbers(self, *names: str) -> list[Any]:
        """Those in the attributes of these names, whatever their case and underscores. Some writers give text."""
        found = []
        for key in self.attributes:
            for each in np.ravel(self.attributes[key]).tolist() if key.lower().replace("_", "") in names else ():
                is_number = isinstance(each, int | float)
                found += [each] if is_number else [float(word) for word in re.findall(WRITTEN, _text(each))]
        return found

    def _as(self, dtype: np.dtype[Any], number: Any) -> Any:
        """An attribute's number, as it would be read from among the values."""
        if dtype.kind in "fc":
            with np.errstate(over="ignore"):
                return dtype.type(number)
        wraps = "_Unsigned" in self.attributes and isinstance(number, int) and abs(number) < 256**dtype.itemsize
        return np.array(number).astype(dtype) if wraps else number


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
