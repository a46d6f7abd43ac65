"""A CSV file with a line for each sample: its parameters, its weight and chosen quantities.

A spreadsheet runs a cell that starts with =, +, - or @, and turns others into numbers or dates, even within quotes.
An apostrophe before the text stops both.

>>> [guarded(text) for text in ("slip", "=1+1", "007", "MAR1")]
['slip', "'=1+1", "'007", "'MAR1"]
"""

import csv
import numbers
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.base.memory import require_memory
from tdbcur_wrap.base.values import plain_array
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.results.lowrank import ALL, LowRank
from tdbcur_wrap.results.observations import Observations
from tdbcur_wrap.results.quantities import UNUSED_CELLS
from tdbcur_wrap.storage.atomic import replacing, require_writable

MOST_COLUMNS = 16_384  # a spreadsheet's
LINES_AT_A_TIME = 1024
MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
# The second part is for a spreadsheet that expects semicolons or tabs, and so starts a cell within the quotes.
NOT_TEXT = re.compile(
    rf"^(?=[\W\d]|(?:true|false|{MONTH}\W*\d[\d\W]*)$)|(?<=[;\t\r\n])(?=[ \"]*[=+\-@])", re.IGNORECASE
)


def guarded(text: str) -> str:
    return NOT_TEXT.sub("'", text)


def write_table(path: Path, state: LowRank, samples: Mapping[str, Array], quantities: Mapping[str, Any]) -> None:
    require_writable(path)
    if not isinstance(quantities, Mapping) or not all(isinstance(name, str) and name for name in quantities):
        raise InputError(f"quantities is {quantities!r:.60}. Give a dict with names, such as {{'peak': np.max}}.")
    kept, taken = state._kept, {*samples, *quantities}
    weights = [] if state._weights is None else [(_free("weight", taken), state._weights[kept])]
    given = [(_free("sample", taken), kept), *((name, values[kept]) for name, values in samples.items()), *weights]
    examples = [(name, _example(name, each, state)[None]) for name, each in quantities.items()]
    _require_fitting(given + examples, len(kept))
    columns = [column for name, values in given + _evaluated(state, quantities) for column in _columns(name, values)]
    _write(path, columns)


def write_observations(path: Path, observed: Observations, samples: Index) -> None:
    """A line for each time and each of the `samples`, with a column for each series."""
    require_writable(path)
    require_memory(2 * observed.values.nbytes, "The table", "Export a .nc file.")
    given = [("time", observed.times.repeat(len(samples))), ("sample", np.tile(samples, len(observed.times)))]
    given += [(name, observed.values[:, i, samples].ravel()) for i, name in enumerate(observed.names)]
    _write(path, [column for each in given for column in _columns(*each)])


def _write(path: Path, columns: list[tuple[str, Array]]) -> None:
    # The byte-order mark tells Excel the encoding.
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow([guarded(name) for name, _ in columns])
        for start in range(0, len(columns[0][1]), LINES_AT_A_TIME):
            writer.writerows(zip(*(_cells(each[start : start + LINES_AT_A_TIME]) for _, each in columns), strict=True))


def _free(name: str, taken: set[str]) -> str:
    return _free(name + "_", taken) if name in taken else name


def _example(name: str, quantity: Any, state: LowRank) -> Array:
    if isinstance(quantity, numbers.Integral):
        if state._layout.unused_flags[row := state._rows(int(quantity))[0], 0]:
            raise InputError(f"{name!r} is {state._layout.describe(row)}, which is an unused cell. Choose another.")
        return np.zeros((), state._dtype)
    if not callable(quantity):
        raise InputError(f"{name!r} is {quantity!r:.60}. Give a function of one sample's state, or the index of a row.")
    return _checked(name, quantity(state.sample(int(state._kept[0]))))


def _checked(name: str, result: Any) -> Array:
    values = plain_array(f"The quantity {name!r}", result)
    if values.dtype.kind not in "biufcU":
        raise InputError(f"The function for {name!r} gives a {type(result).__name__}. Return numbers or a text.")
    return values


def _require_fitting(arrays: list[tuple[str, Array]], count: int) -> None:
    if (width := sum(values[0].size * (1 + (values.dtype.kind == "c")) for _, values in arrays)) > MOST_COLUMNS:
        raise InputError(f"That is {width:,} columns, and a spreadsheet takes {MOST_COLUMNS:,}. Ask for fewer values.")
    require_memory(16 * width * count, "The table", "Ask for fewer values.")
    names = Counter(name for each in arrays for name, _ in _columns(*each))
    if repeated := [name for name, times in names.items() if times > 1]:
        raise InputError(f"Two columns would be named {repeated[0]!r}. Give the quantity another name.")


def _evaluated(state: LowRank, quantities: Mapping[str, Any]) -> list[tuple[str, Array]]:
    """All the functions share one pass over the states. A row needs none."""
    found: dict[str, Any] = {name: [] for name, each in quantities.items() if callable(each)}
    for values in state._states(state._kept) if found else ():
        for name, results in found.items():
            results.append(_checked(name, quantities[name](state._layout.unflatten(values.copy()))).copy())
    for name, each in quantities.items():
        if callable(each):
            found[name] = plain_array(f"The quantity {name!r}", found[name])
            if found[name].dtype.kind in "fc" and np.isnan(found[name]).all():
                raise InputError(f"{name!r} is NaN for every sample. {UNUSED_CELLS}")
        else:
            found[name] = state._block(state._rows(each), ALL)[0, state._kept]
    return [(name, found[name]) for name in quantities]


def _columns(name: str, values: Array) -> list[tuple[str, Array]]:
    if values.dtype.kind == "c":
        return _columns(f"{name}.real", values.real) + _columns(f"{name}.imag", values.imag)
    if values.ndim == 1:
        return [(name, values)]
    return [(f"{name}[{i}]", column) for i, column in enumerate(values.reshape(len(values), -1).T)]


def _cells(values: Array) -> list[Any]:
    return list(map(guarded, values.tolist())) if values.dtype.kind == "U" else values.tolist()
