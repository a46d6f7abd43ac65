"""Write an array to a file of its own, for a program to read."""

import inspect
import io
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from tdbcur_adapters.arguments import choice, number_type, whole
from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.legacy.values import Values, has_width, is_text, spelt
from tdbcur_wrap import InputError

FORMATS = "text", "npy", "raw", "fortran"
BY_SUFFIX = {".npy": "npy", ".raw": "raw", ".bin": "raw"}


class ArrayFile:
    """The value `name`, as the contents of `file`."""

    def __init__(
        self,
        file: str,
        name: str,
        format: str | None = None,
        order: str = "C",
        dtype: Any = None,
        spec: str = "",
        per_line: int | None = None,
        coarsen: int = 1,
    ) -> None:
        suffix = PurePath(file).suffix.lower()
        self._what, self._name, self._spec = f"the array file {file}", name, str(spec)
        self._format = choice(f"The format of {file}", format or BY_SUFFIX.get(suffix, "text"), FORMATS)
        self._order = choice(f"The order of {file}", order, ("C", "F"))
        self._dtype = None if dtype is None else number_type(dtype)
        self._per_line = None if per_line is None else whole("per_line", per_line, 1)
        self._coarsen = whole("coarsen", coarsen, 1)
        self._between = "," if suffix == ".csv" else "" if has_width(self._spec) else " "

    def __call__(self, values: Values) -> bytes:
        array = np.atleast_1d(values[self._name])
        if is_text(array) or not array.size:
            raise InputError(f"{self._name!r} holds no numbers for {self._what}. Write text through a template.")
        array = self._converted(self._block_means(array))
        if self._format == "text":
            return self._lines(array.T if self._order == "F" else array).encode()
        if self._format == "npy":
            np.save(buffer := io.BytesIO(), np.asarray(array, order=self._order), allow_pickle=False)
            return buffer.getvalue()
        data = array.tobytes(self._order)
        marker = len(data).to_bytes(4, "big" if array.dtype.str[0] == ">" else "little")
        return marker + data + marker if self._format == "fortran" else data

    def _block_means(self, array: Array) -> Array:
        if (factor := self._coarsen) == 1:
            return array
        if any(size > 1 and size % factor for size in array.shape):
            raise InputError(f"coarsen is {factor} for {self._what}. Give a divisor of its sizes, {array.shape}.")
        blocks = [each for size in array.shape for each in ((size // factor, factor) if size > 1 else (1, 1))]
        return array.reshape(blocks).mean(axis=tuple(range(1, len(blocks), 2)))

    def _converted(self, array: Array) -> Array:
        if self._dtype is None:
            return array
        with np.errstate(all="ignore"):
            converted = (array if self._dtype.kind == "c" else array.real).astype(self._dtype)
        if not np.allclose(converted, array, rtol=1e-3 * (self._dtype.kind in "fc"), atol=1e-30, equal_nan=True):
            raise InputError(f"{self._name!r} does not fit the {self._dtype} of {self._what}. Give a wider dtype.")
        return converted

    def _lines(self, array: Array) -> str:
        """Each row starts a line, as a Fortran loop over the rows needs."""
        rows = array.reshape(-1, array.shape[-1] if array.ndim > 1 or self._per_line else 1).tolist()
        what, count = f"spec={self._spec!r} of {self._what}", self._per_line or len(rows[0])
        return "".join(
            self._between.join([spelt(value, self._spec, what) for value in row[start : start + count]]) + "\n"
            for row in rows
            for start in range(0, len(row), count)
        )


def array_file(file: str, description: Any) -> ArrayFile:
    """From a value's name, or a mapping of `ArrayFile`'s arguments."""
    table = description if isinstance(description, Mapping) else {"name": description}
    keys = list(inspect.signature(ArrayFile).parameters)[1:]
    if not isinstance(table.get("name"), str) or table.keys() - set(keys):
        raise InputError(
            f"arrays has {description!r:.80} for {file}. Give the name of a parameter, a constant or a derived value, "
            f"or a table of that name and any of {', '.join(keys[1:])}."
        )
    return ArrayFile(file, **table)
