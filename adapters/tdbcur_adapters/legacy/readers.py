"""Read a program's output as one state for each time."""

import math
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_adapters.arguments import choice, listed, number_type, whole
from tdbcur_adapters.errors import warn
from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.legacy import read_binary, read_named
from tdbcur_adapters.legacy.arrange import Arrangement, picked
from tdbcur_adapters.legacy.markers import undeclared
from tdbcur_adapters.legacy.read_grids import GEOMETRY, Contents, Part, contents_of, masked
from tdbcur_adapters.legacy.read_text import Table, read_text, text_lines
from tdbcur_wrap import InputError

NAMED = "netcdf", "hdf5", "modflow"
FORMATS = "text", "npy", "raw", "fortran", *NAMED
# The formats for which an option has a meaning.
USED_BY = {"width": ("text",), "header": ("raw", "fortran"), "variable": ("text", *NAMED), "missing": ("text", *NAMED)}
GIVE_MISSING = (
    "give the program missing=nan, which leaves cells that are empty in every run out of the statistics, or another "
    "value to put in their place"
)
BINARY_SURFER = {b"DSBB": "skip=56, dtype='<f4'", b"DSRB": "skip=100, dtype='<f8'"}
SIGNATURES = {b"\x93NUMPY": "npy", b"\x89HDF\r\n": "hdf5", b"CDF\x01": "netcdf", b"CDF\x02": "netcdf"}


class Reader:
    """`Executable` describes the options."""

    def __init__(
        self,
        format: Any,
        shape: Any,
        order: Any,
        dtype: Any,
        skip: Any,
        columns: Any,
        width: Any,
        header: Any,
        fields: Any,
        variable: Any,
        time: Any,
        missing: Any,
    ) -> None:
        self.format: str = choice("format", format, FORMATS)
        for name, value in {"width": width, "header": header, "variable": variable, "missing": missing}.items():
            if value is not None and format not in USED_BY[name]:
                raise InputError(f"{name} has no use with format={format!r}. It is for {' and '.join(USED_BY[name])}.")
        if format != "text" and columns is not None:
            raise InputError(
                f"columns has no use with format={format!r}. Leave it out, or read with a Python function."
            )
        names = tuple(map(str, listed(fields)))
        if isinstance(fields, str) or not (fields is None or np.iterable(fields)) or len(set(names)) < len(names):
            raise InputError(f"fields is {fields!r}. Give a list of distinct names.")
        if variable is not None and (names or columns is not None or not isinstance(variable, str)):
            raise InputError(f"variable is {variable!r}. Give one name, and no fields or columns.")
        if missing is not None and not (isinstance(missing, int | float | np.number) and not np.isinf(missing)):
            raise InputError(f"missing is {missing!r}. Give a finite number, or NaN for cells with no data.")
        header = None if header is None else _header(header, shape)
        if not isinstance(time, str):
            time = None if time is None else whole("time", time)
            if time and (header is not None or format == "modflow"):
                raise InputError(f"time is {time}, but records follow one another. Give 0, or leave it out.")
        elif format not in ("netcdf", "hdf5") and (header is None or time not in (header.names or ())):
            raise InputError(f"time is {time!r}. Give an axis, an entry of header, or a NetCDF or HDF5 variable.")
        self.shape, self.widths = _wholes("A size in shape", shape, 1), _wholes("A width", width, 1)
        self.order, self.skip = choice("order", order, ("C", "F")), whole("skip", skip, 0)
        self.dtype = number_type("float64" if dtype is None else dtype)
        self.columns = tuple(c if isinstance(c, str) else whole("A column", c) for c in listed(columns)) or None
        self.header, self.fields, self.variable, self.time = header, names, variable, time
        self.missing = None if missing is None else float(missing)
        # What the user has left open of a binary type. The first output that suits the type settles it.
        self.size_is_open, self.order_is_open = dtype is None, not str(dtype).startswith(("<", ">"))
        self._warned_of: set[float | str] = set()

    def __call__(self, path: Path, times: Array) -> Any:
        axis = self.time if isinstance(self.time, int) else None
        advice = {"text": "shape, skip and columns", "raw": "shape, skip, header and dtype"}
        advice["fortran"] = advice["raw"]
        count = len(self.fields or [None])
        plan = Arrangement(path, len(times), count, self.shape, self.order, axis, advice.get(self.format, "shape"))
        self._require_format(path)
        if self.format in NAMED:
            each = (self._modflow if self.format == "modflow" else self._named)(replace(plan, fields=1), times)
        elif self.format == "text":
            each = self._text(plan)
        else:
            states = plan.of_array(_npy(path)) if self.format == "npy" else self._binary(plan, times)
            each = list(np.moveaxis(states, 1, 0))
        each = [field.astype(field.dtype.newbyteorder("=")) for field in each]
        return dict(zip(self.fields, each, strict=True)) if self.fields else each[0]

    def _require_format(self, path: Path) -> None:
        with path.open("rb") as file:
            start = file.read(8)
        if (options := BINARY_SURFER.get(start[:4])) and not self.skip:
            raise InputError(
                f"{path} is a binary Surfer grid. Give format='raw', {options} and shape=(ny, nx), or write it as "
                "text. Its blanked nodes hold 1.70141e38."
            )
        for signature, name in SIGNATURES.items():
            suits = self.format == name or {name, self.format} == {"netcdf", "hdf5"}
            if start.startswith(signature) and not suits and not self.skip:
                raise InputError(f"{path} is in the {name} format, not {self.format}. Give format={name!r}.")

    def _text(self, plan: Arrangement) -> list[Array]:
        contents = contents_of(plan.path, text_lines(plan.path), self.skip)
        as_table = self.skip or self.columns or self.widths or plan.axis not in (None, 0)
        if self.variable or (contents.parts and not as_table):
            return self._grids(plan, contents)
        columns, counted = contents.columns(self.columns), self.shape is not None
        fields = self._table(plan, read_text(plan.path, contents.lines, self.skip, columns, self.widths, counted))
        if not (contents.format or contents.markers or self.missing is not None):
            return fields
        by_time = replace(plan, axis=0)
        return [
            self._filled(by_time, contents.called(), masked(each, contents.markers), contents.markers)
            for each in fields
        ]

    def _grids(self, plan: Arrangement, contents: Contents) -> list[Array]:
        """Each field's arrays by name, if the fields have the file's names; or else all the arrays in turn."""
        held = {part.name.lower(): part.name for part in contents.parts if part.name}
        asked = (self.variable,) if self.variable else self.fields
        parts = [part for part in contents.parts if part.name.upper() not in GEOMETRY] or contents.parts
        kinds: dict[str, list[Part]] = {}
        for part in parts:  # P1 and P2 are one variable at two times
            kinds.setdefault(re.sub(r"\d+$", "", part.name.lower()), []).append(part)
        if self.variable or any(name.lower() in held for name in asked):
            names = [_one_of(plan.path, held.get(name.lower(), name), held.values()).lower() for name in asked]
            groups = [[part for part in contents.parts if part.name.lower() == name] for name in names]
        elif len(kinds) == plan.fields:
            groups = list(kinds.values())
        elif len(kinds) == 1 or plan.fields == len(parts) or (self.shape or ())[:-1][:1] == (len(kinds),):
            return list(np.moveaxis(self._in_turn(plan, contents, parts), 1, 0))
        else:
            raise InputError(
                f"{plan.path} is a {contents.format} file that holds {', '.join(held.values())}. Name one in "
                "variable=, or some in fields=."
            )
        return [self._in_turn(replace(plan, fields=1), contents, group)[:, 0] for group in groups]

    def _in_turn(self, plan: Arrangement, contents: Contents, parts: list[Part]) -> Array:
        """Where parts are columns, each may hold several grids, and those on the same lines come together."""
        arrays = [array for together in zip(*map(contents.arrays, parts), strict=True) for array in together]
        one_each = len(arrays) == plan.times * plan.fields
        if len({array.shape for array in arrays}) > 1 or not (one_each or self.shape):
            raise InputError(
                f"{plan.path} holds {len(arrays)} {contents.format} array(s) or realisation(s), where {plan.times} "
                f"time(s) of {plan.fields} field(s) need one each, all of one size. Ask for each time in t_eval, name "
                "one in variable=, or give shape=, the shape of one state."
            )
        values: Array = np.ma.stack(arrays)
        if parts[0].name.upper() not in GEOMETRY and (inactive := contents.inactive()) is not None and inactive.any():
            values = self._without(plan.path, inactive, values)
        values = self._filled(replace(plan, axis=0), contents.called(parts[0].name), values, contents.markers)
        if one_each:
            states = values.reshape(plan.times, *[plan.fields] * (plan.fields > 1), *values.shape[1:])
            return replace(plan, axis=0).of_array(states)
        return plan.of_values(values.ravel())

    def _without(self, path: Path, inactive: Array, values: Array) -> Array:
        """`values` (arrays, cells), masked where ACTNUM is 0. They may be given for the active cells alone."""
        cells, active = len(inactive), np.count_nonzero(~inactive)
        if self.missing is None:
            if values.shape[1] == cells and "ACTNUM" not in self._warned_of:
                self._warned_of.add("ACTNUM")
                warn(
                    f"{path}: ACTNUM marks {cells - active:,} of the {cells:,} cells as inactive, but their values "
                    f"were read as data. To leave them out, {GIVE_MISSING}."
                )
        elif values.shape[1] == cells:
            return np.ma.masked_where(np.broadcast_to(inactive, values.shape), values)
        elif values.shape[1] == active and math.prod(self.shape or [cells]) == cells:
            whole_grid = np.ma.masked_array(np.zeros((len(values), cells)), True)
            whole_grid[:, ~inactive] = values
            return whole_grid
        return values

    def _table(self, plan: Arrangement, table: Table) -> list[Array]:
        if self.columns and len(self.columns) == plan.fields > 1:
            tables = (replace(table, rows=[row[[i]] for row in table.rows]) for i in range(plan.fields))
            return [replace(plan, fields=1).of_table(each, is_text=True)[:, 0] for each in tables]
        by_line = len(table.rows) in (plan.times, plan.times * plan.fields)
        if len(self.columns or ()) > plan.fields > 1 and plan.axis is None and not by_line:
            raise InputError(
                f"columns picks more of {plan.path} than there are fields. Pick one column for each field, or give "
                "time=0 if the fields come in turn."
            )
        return list(np.moveaxis(plan.of_table(table, is_text=True), 1, 0))

    def _binary(self, plan: Arrangement, times: Array) -> Array:
        path = plan.path
        if self.format == "fortran":
            parts = read_binary.fortran_records(path, self.dtype)[self.skip :]
        else:
            parts = [path.read_bytes()[self.skip :]]
            if read_binary.is_sequential(parts[0]):
                raise InputError(f"{path} holds Fortran records, with their lengths. Give format='fortran'.")
        if self.header is not None:
            return self._headed(plan, b"".join(parts), times)
        rows = [read_binary.numbers(path, part, self.dtype) for part in parts]
        if plan.axis not in (None, 0) and len(rows) == 1 and not len(rows[0]) % (plan.times * plan.fields):
            rows = list(rows[0].reshape(-1, plan.times * plan.fields))
        fits = sum(map(len, rows)) == plan.times * plan.fields * math.prod(self.shape or [0])
        self._require_type(path, b"".join(parts), fits)
        return plan.of_table(Table(rows, [len(rows)]), is_text=False)

    def _headed(self, plan: Arrangement, data: bytes, times: Array) -> Array:
        """A record holds all of a time, one field, or one layer of a field."""
        assert self.header is not None and self.shape is not None
        size, layers = math.prod(self.shape), self.shape[-1 if self.order == "F" else 0]
        sizes = dict.fromkeys([size, size * plan.fields, size // layers if len(self.shape) > 1 else size])
        errors = []
        for each in sizes:
            try:
                records = read_binary.with_headers(plan.path, data, self.header, self.dtype, each)
                if isinstance(self.time, str):
                    records = _at_times(plan.path, records, self.time, size * plan.fields // each, times)
                states = plan.of_values(records["values"].ravel())
            except InputError as error:
                errors.append(error)
            else:
                self._require_type(plan.path, records["values"].tobytes(), fits=True)
                return states
        raise next((error for error in errors if "not whole records" not in str(error)), errors[0])

    def _require_type(self, path: Path, data: bytes, fits: bool) -> None:
        """`fits` says that the count of values agrees with `shape`, which confirms their size."""
        if self.order_is_open and data.strip(b"\0"):
            if other := read_binary.likelier_type(data, self.dtype, self.size_is_open and not fits):
                raise InputError(
                    f"{path} does not look like {self.dtype} values. Give dtype={other!r}, or "
                    f"dtype={self.dtype.str!r} if they are right as they are; and check skip and header."
                )
            self.order_is_open = False

    def _named(self, plan: Arrangement, times: Array) -> list[Array]:
        with read_named.variables(plan.path) as found:
            data = [name for name, each in found.items() if each.dimensions not in ((), (name,))]
            states = []
            for name in self._chosen(plan.path, found, [name for name in data if name != self.time]):
                axis, clock = read_named.time_of(found[name], found)
                values = found[name].values()
                if isinstance(self.time, str):
                    clock = _one_of(plan.path, self.time, found)
                    axis = _axis_along(plan.path, name, found[name], found[clock], values.shape)
                elif self.time is not None:
                    axis, clock = self.time, None
                if clock is not None and axis is not None:
                    values = values.take(picked(plan.path, _numeric(plan.path, found[clock].values()), times), axis)
                own = replace(plan, axis=axis)
                values = self._filled(own, f" of {name!r}", _numeric(plan.path, values), found[name].declared())
                states.append(own.of_array(values)[:, 0])
            return states

    def _modflow(self, plan: Arrangement, times: Array) -> list[Array]:
        found, states = read_binary.modflow_arrays(plan.path), []
        for name in self._chosen(plan.path, found, list(found)):
            held, values = found[name]
            values = values if self.time == 0 else values[picked(plan.path, held, times)]
            own = replace(plan, axis=0)
            states.append(own.of_array(self._filled(own, f" of {name!r}", values, ()))[:, 0])
        return states

    def _chosen(self, path: Path, found: Collection[str], likely: list[str]) -> list[str]:
        asked = self.fields or ([self.variable] if self.variable else likely)
        if not (self.fields or self.variable) and len(likely) != 1:
            raise InputError(
                f"{path} holds {', '.join(found) or 'nothing'}. Name one in variable=, or some in fields=."
            )
        return [_one_of(path, name.upper() if self.format == "modflow" else name, found) for name in asked]

    def _filled(self, plan: Arrangement, of: str, values: Array, declared: Collection[float]) -> Array:
        """With `missing` in the masked cells. If the file has `declared` no number, in those with a usual one too."""
        mask = np.ma.getmaskarray(values)
        if mask.any() and self.missing is None:
            raise InputError(
                f"{plan.path} marks {mask.sum():,} of the {values.size:,} values{of} as missing, inactive or dry, "
                f"such as {np.ma.getdata(values)[mask][0]:g}. If it should, {GIVE_MISSING}."
            )
        for marker, where in undeclared(values).items() if np.isnan(list(declared)).all() else ():
            if self.missing is not None:
                mask = mask | where
            elif marker not in self._warned_of:
                self._warned_of.add(marker)
                warn(
                    f"{plan.path} has {marker:g} in {where.sum():,} of the {values.size:,} values{of}. That usually "
                    f"marks an inactive cell with no data, but it was read as a number. If it does, {GIVE_MISSING}; "
                    f"missing={marker:g} leaves them as they are."
                )
        by_time = mask[None] if plan.axis is None or not mask.any() else np.moveaxis(mask, plan.axis, 0)
        if mask.any() and by_time.reshape(len(by_time), -1).all(axis=1).any():
            raise InputError(f"{plan.path} has a state{of} with no values at all. See the program's log.")
        return np.where(mask, self.missing or 0, np.ma.getdata(values))


def _wholes(what: str, values: Any, least: float = -math.inf) -> tuple[int, ...] | None:
    return tuple(whole(what, each, least) for each in listed(values)) or None


def _header(header: Any, shape: Any) -> np.dtype[Any]:
    if shape is None:
        raise InputError("header needs shape=, the shape of one state, to tell where each record ends. Give it.")
    if not isinstance(header, Mapping):
        return np.dtype(f"V{whole('header', header, 1)}")
    with suppress(TypeError, ValueError, SyntaxError):
        if (dtype := np.dtype(list(header.items()))).itemsize and not dtype.hasobject:
            return dtype
    raise InputError(f"header is {header!r}. Give a count of bytes, or each entry's name and type, such as 'i4'.")


def _at_times(path: Path, records: Array, name: str, per_time: int, times: Array) -> Array:
    held = records["header"][name]
    if len(held) % per_time or (held.reshape(-1, per_time) != held[::per_time, None]).any():
        raise InputError(f"{path} does not have {per_time} record(s) for each time. Check header, shape and fields.")
    return records.reshape(-1, per_time)[picked(path, held[::per_time], times)]


def _one_of(path: Path, name: str, found: Collection[str]) -> str:
    if name.lstrip("/") not in found:
        raise InputError(f"{path} has no variable {name!r}. It holds {', '.join(found) or 'nothing'}. Name one.")
    return name.lstrip("/")


def _axis_along(path: Path, name: str, variable: read_named.Variable, clock: read_named.Variable, shape: Any) -> int:
    """The variable's axis that has the clock's dimension, or else the first that has its length."""
    if any(clock.dimensions) and clock.dimensions[0] in variable.dimensions:
        return variable.dimensions.index(clock.dimensions[0])
    if (count := clock.values().size) not in shape:
        raise InputError(f"{path} has {count} times, but {name!r} has shape {shape}. Check time and variable.")
    return int(shape.index(count))


def _numeric(path: Path, values: Array) -> Array:
    if values.dtype.kind not in "biufc":
        raise InputError(
            f"{path} holds {values.dtype} where numbers belong. Name another, or read it with a Python function."
        )
    return values


def _npy(path: Path) -> Array:
    try:
        with path.open("rb") as file:
            array, more = np.lib.format.read_array(file, allow_pickle=False), file.read(1)
    except Exception as error:  # a damaged header is reported under many types
        raise InputError(f"{path} is not a whole .npy file of numbers: {error}. Check format.") from None
    if more:
        raise InputError(f"{path} has more after its first array. Save the states as one array.")
    return _numeric(path, array)
