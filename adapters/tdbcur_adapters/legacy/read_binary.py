"""Read a program's binary output: bare values, Fortran records, records with headers, and MODFLOW's arrays."""

from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array
from tdbcur_wrap import InputError

# What MODFLOW writes for a cell that is inactive or dry is ±1e30.
MODFLOW_EMPTY = 1e29
# How many times likelier pairs of single-precision numbers must be than doubles. At most one in so many files of
# doubles is refused.
ODDS = 500
MOST_JUDGED_BYTES = 2**16


def records(data: bytes, order: Any) -> tuple[list[bytes], bool]:
    """Fortran's sequential records, each between two copies of its length; and whether they are all of `data`."""
    found: list[bytes] = []
    start = 0
    while start < len(data):
        marker = data[start : start + 4]
        end = start + 4 + int.from_bytes(marker, order)
        if len(marker) < 4 or data[end : end + 4] != marker:
            return found, False
        found.append(data[start + 4 : end])
        start = end + 4
    return found, True


def is_sequential(data: bytes) -> bool:
    return any(data[:4]) and any(records(data, order)[1] for order in ("little", "big"))


def fortran_records(path: Path, dtype: np.dtype[Any]) -> list[bytes]:
    data, big = path.read_bytes(), dtype.str[0] == ">"
    found, whole = records(data, "big" if big else "little")
    if not whole and is_sequential(data):
        raise InputError(f"{path} has the other byte order. Give dtype='{'<' if big else '>'}{dtype.str[1:]}'.")
    if not whole:
        raise InputError(
            f"{path}: record {len(found) + 1} is cut short or has no markers. For access='stream' use format='raw'."
        )
    return found


def numbers(path: Path, data: bytes, dtype: np.dtype[Any]) -> Array:
    if len(data) % dtype.itemsize:
        raise InputError(
            f"{path} has {len(data):,} bytes where whole {dtype} values belong, so it is cut short or of another "
            "type. Check dtype, skip and header."
        )
    return np.frombuffer(data, dtype)


def with_headers(path: Path, data: bytes, header: np.dtype[Any], dtype: np.dtype[Any], size: int) -> Array:
    """Records of a `header` and `size` `values`."""
    record = np.dtype([("header", header), ("values", dtype, (size,))])
    if len(data) % record.itemsize:
        raise InputError(
            f"{path} has {len(data):,} bytes, which are not whole records of {header.itemsize} bytes of header and "
            f"{size:,} {dtype} values. It is cut short, or header, shape, dtype or skip is wrong."
        )
    return np.frombuffer(data, record)


def likelier_type(data: bytes, dtype: np.dtype[Any], size_is_open: bool) -> str | None:
    """Another type in which these bytes look far more like a program's results, if there is one."""
    data = data[:MOST_JUDGED_BYTES]
    if dtype.kind != "f":
        return None
    if _share_wild(data, dtype) > 1 / 3:
        others = [dtype.newbyteorder().str, *(("<f4", ">f4", "<i8", "<i4", ">i8", ">i4") if size_is_open else ())]
        return next((other for other in others if not _share_wild(data, np.dtype(other))), None)
    return "float32" if size_is_open and _odds_of_singles(data) > np.log(ODDS) else None


def _share_wild(data: bytes, dtype: np.dtype[Any]) -> float:
    with np.errstate(all="ignore"):
        sizes = np.abs(np.frombuffer(data, dtype, len(data) // dtype.itemsize).astype(float))
    sizes = sizes[sizes != 0]
    most = 2.0**24 if dtype.kind == "i" else 10.0 ** (5 * dtype.itemsize)
    return float(np.mean(~((sizes > 1 / most) & (sizes < most)))) if len(sizes) else 0.0


def _odds_of_singles(data: bytes) -> float:
    """The log of the odds. Neighbouring singles have like exponents, while a double's lower half is random."""
    doubles = np.unique(np.frombuffer(data, "<u8", len(data) // 8))
    doubles = doubles[doubles % 2**29 != 0]  # others have too few digits for a random lower half
    lower, upper = ((half >> 23).astype(int) % 256 for half in (doubles % 2**32, doubles >> 32))
    odds = np.log(0.1 + 0.9 * 256 / 3 * 0.5 ** np.abs(lower - upper))
    return float(odds.sum() + np.log(ODDS) * np.sum((doubles % 2**32 == doubles >> 32) & (lower > 0)))


def modflow_arrays(path: Path) -> dict[str, tuple[Array, Array]]:
    """The times and the states of each variable in a file of heads, drawdowns or concentrations.

    A state has shape (layers, rows, columns), less the axes of length 1. Empty cells are masked.
    """
    data = path.read_bytes()
    data = b"".join(records(data, "little")[0]) if is_sequential(data) else data
    real = next((real for real in ("<f8", "<f4") if _modflow_header(data, 0, real) is not None), None)
    if real is None:
        raise InputError(f"{path} does not start as MODFLOW's heads or concentrations do. Check output and format.")
    layers: dict[str, dict[float, list[Array]]] = {}
    start = 0
    while start < len(data):
        head = _modflow_header(data, start, real)
        shape = (0, 0) if head is None else (int(head["rows"]), int(head["columns"]))
        end = start + (0 if head is None else head.nbytes) + shape[0] * shape[1] * np.dtype(real).itemsize
        if head is None or end > len(data):
            raise InputError(f"{path} is cut short or damaged in the record at byte {start:,}. See the program's log.")
        values = np.frombuffer(data, real, shape[0] * shape[1], start + head.nbytes).reshape(shape)
        layers.setdefault(head["text"].decode().strip(), {}).setdefault(float(head["time"]), []).append(values)
        start = end
    return {name: _stacked(path, by_time, real) for name, by_time in layers.items()}


def _modflow_header(data: bytes, start: int, real: str) -> Any:
    entries = {"step": "<i4", "period": "<i4", "in_period": real, "time": real, "text": "S16"}
    header = np.dtype([*entries.items(), ("columns", "<i4"), ("rows", "<i4"), ("layer", "<i4")])
    if start + header.itemsize > len(data):
        return None
    head = np.frombuffer(data, header, 1, start)[0]
    text = bytes(head["text"])
    named = len(text) == 16 and text.isascii() and text.decode().isprintable() and text.strip()[:1].isalpha()
    return head if named and min(head["columns"], head["rows"], head["layer"]) > 0 else None


def _stacked(path: Path, by_time: dict[float, list[Array]], real: str) -> tuple[Array, Array]:
    if len({(len(layers), layer.shape) for layers in by_time.values() for layer in layers}) > 1:
        raise InputError(f"{path} has more layers or cells at one time than at another. It may be cut short.")
    states = np.array(list(by_time.values()))
    states = states.reshape(len(states), *([size for size in states.shape[1:] if size > 1] or [1]))
    return np.array(list(by_time), real), np.ma.masked_where(np.abs(states) > MODFLOW_EMPTY, states)
