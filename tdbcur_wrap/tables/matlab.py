"""Read the variables that MATLAB or Octave saved. Each is a parameter, and so is each field of a struct."""

import math
import re
import warnings
from array import array
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import IO, Any

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.base.memory import require_memory
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.tables.text import TextFile

NUMERIC = re.compile(r"double|single|logical|u?int\d+")
OCTAVE_KEY = re.compile(r"[#%] (name|type|rows|columns|ndims): *(.*)")
OCTAVE_TYPES = re.compile(r"(global )?(float |bool )?(matrix|scalar)|bool")

Variables = Iterator[tuple[str, Array]]


def read_mat(file: Any, source: str) -> dict[str, Array]:
    """Versions 5 to 7."""
    from scipy.io import loadmat, whosmat  # slow to import

    size: float = sum(math.prod(shape) for _, shape, _ in whosmat(file))
    require_memory(24 * size, f"Reading {source}", "Save fewer samples or variables.")

    def variables(typed: bool) -> list[tuple[str, Array]]:
        loaded = {name: each for name, each in loadmat(file, mat_dtype=typed).items() if not name.startswith("__")}
        return [pair for name, each in loaded.items() for pair in _flattened(name, each, source)]

    # MATLAB stores a whole-valued double as an integer. SciPy can restore its type, but then drops imaginary parts.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = variables(typed=True)
    if any(issubclass(each.category, np.exceptions.ComplexWarning) for each in caught):
        found = [b if b[1].dtype.kind == "c" else a for a, b in zip(found, variables(typed=False), strict=True)]
    return _parameters(found, source)


def read_mat73(file: IO[bytes], source: str) -> dict[str, Array]:
    """Version 7.3, which is HDF5 with the axes reversed."""
    import h5py  # slow to import

    def value(name: str, item: Any) -> Array:
        kind = item.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if not isinstance(item, h5py.Dataset) or "MATLAB_empty" in item.attrs:
            raise _unreadable(name, source)
        require_memory(3 * item.nbytes, f"Reading {name} in {source}", "Save fewer samples.")
        data = np.atleast_2d(item[()]).T
        if kind == "char":
            return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in data])
        if data.dtype.kind == "O":
            return _cell(name, [value(name, root[each]) for each in data.ravel()], data.shape, source)
        if not NUMERIC.fullmatch(kind):
            raise _unreadable(name, source)
        return (
            data["real"] + 1j * data["imag"] if data.dtype.names else data.astype(bool) if kind == "logical" else data
        )

    def variables(group: Any) -> Variables:
        for name, item in group.items():
            if name.startswith("#"):
                continue
            if isinstance(item, h5py.Group) and item.attrs.get("MATLAB_class") in (b"struct", "struct"):
                yield from variables(item)
            else:
                yield name, value(name, item)

    with h5py.File(file, "r") as root:
        return _parameters(variables(root), source)


def is_octave(text: TextFile) -> bool:
    starts = [record[1:7] for _, record in islice(text.records(), 3)]
    return " name:" in starts and " type:" in starts


def read_octave(text: TextFile) -> dict[str, Array]:
    """Octave's own text, in which comments give each variable's name and size."""
    require_memory(4.5 * text.size, f"Reading {text.source}", "Save fewer samples.")
    blocks: list[tuple[dict[str, str], array[float]]] = []
    for line, record in text.records():
        if key := OCTAVE_KEY.match(record):
            if key[1] == "name" or not blocks:
                blocks.append(({}, array("d")))
            blocks[-1][0][key[1]] = key[2].strip()
            if key[1] == "ndims" or (key[1] == "type" and not OCTAVE_TYPES.fullmatch(key[2].strip())):
                raise InputError(
                    f"{text.at(line)}: only real matrices are read from Octave's text. Save the file with save -v7."
                )
        elif not record.startswith(("#", "%")):
            try:
                blocks[-1][1].extend(map(float, record.split()))
            except (ValueError, IndexError):
                raise InputError(f"{text.at(line)} holds something other than numbers. Correct it.") from None
    variables = []
    for keys, numbers in blocks:
        shape = int(keys.get("rows", 1)), int(keys.get("columns", 1))
        if math.prod(shape) != len(numbers):
            raise InputError(
                f"{text.source}: {keys['name']} has {len(numbers):,} numbers, but its size is given as {shape}. "
                "Save the file again."
            )
        values = np.frombuffer(numbers).reshape(shape)
        variables.append((keys["name"], values.astype(bool) if "bool" in keys.get("type", "") else values))
    return _parameters(variables, text.source)


def _flattened(name: str, value: Any, source: str) -> Variables:
    if type(value) is not np.ndarray:
        raise _unreadable("a variable" if name == "None" else name, source)
    if value.dtype.names:
        for field in value.dtype.names:
            yield from _flattened(field, value[field].item() if value.size == 1 else value[field], source)
    elif value.dtype.kind == "O":
        yield name, _cell(name, list(value.ravel()), value.shape, source)
    else:
        yield name, value


def _cell(name: str, items: list[Any], shape: tuple[int, ...], source: str) -> Array:
    """A list with one text, or one array, for each sample."""
    plain = all(type(item) is np.ndarray and item.dtype.kind in "biufcU" for item in items)
    if not plain or max(shape) != len(items) or len({(item.shape, item.dtype.kind == "U") for item in items}) != 1:
        raise _unreadable(name, source)
    return np.stack([item.squeeze() for item in items])


def _unreadable(name: str, source: str) -> InputError:
    return InputError(
        f"{source}: {name} is not an array of numbers or of texts. Save only those, with a row for each sample. "
        "Write a table with writetable, strings with cellstr, and a sparse matrix with full."
    )


def _parameters(variables: Iterable[tuple[str, Array]], source: str) -> dict[str, Array]:
    """MATLAB has no array of one axis, so a row or a column is one value for each sample. A scalar is a constant."""
    values: dict[str, Array] = {}
    for name, value in variables:
        if name in values:
            raise InputError(f"{source} has two variables or fields named {name!r}. Rename one.")
        value = np.char.rstrip(value) if value.dtype.kind == "U" else value
        value = value.astype(value.dtype.newbyteorder("="), copy=False)
        values[name] = value.ravel() if value.ndim == 2 and 1 in value.shape else value
    count = max(map(len, values.values()), default=0)
    return {name: np.repeat(value, count) if value.shape == (1,) else value for name, value in values.items()}
