"""What a function held as a run began. A sample that starts from there is right, whatever the function keeps."""

import dis
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse import issparse

from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.traced.holders import Holders
from tdbcur_adapters.traced.intercept import ONE_AT_A_TIME
from tdbcur_adapters.traced.refusal import Place

# Bytes of arrays that are copied, the smallest first. More would double the memory of large constant tables.
MOST_BYTES = 2**26
STORES = "STORE_GLOBAL", "STORE_ATTR", "STORE_DEREF"


class Originals:
    """`forget` drops whatever has been made from them. The framework's `stepping.hidden` is their main user."""

    def __init__(self, function: Any, forget: Callable[[], None]) -> None:
        self.harmless: bool | None = None  # whether a recording has shown that no result depends on what is kept
        self._forget = forget
        with ONE_AT_A_TIME:
            self._holders = Holders(function)
            self._items = self._holders.contents()
        values = [each.data if issparse(each) and hasattr(each, "data") else each for each in self._holders.values]
        arrays = [each for each in values if type(each) is np.ndarray and each.flags.writeable]
        arrays = sorted((each for each in arrays if each.dtype.kind in "biufc"), key=lambda each: each.nbytes)
        count = np.searchsorted(np.cumsum([each.nbytes for each in arrays]), MOST_BYTES)
        self._arrays = [(each, each.copy()) for each in arrays[:count]]
        self._kept: set[Any] = set()  # the names of all that has ever been seen to change

    def look(self) -> bool:
        """Whether any item has been seen to change. A flag that flips is seen only between single calls."""
        self._kept.update(key for _, key, _, _ in self._holders.changes(self._items))
        return bool(self._kept)

    def changed(self) -> bool:
        """`look`, and at the contents of the arrays."""
        return bool(self._kept or self._written()) or self.look()

    def note_a_change(self) -> None:
        """One that is known of, though it has not been seen."""
        self._kept.add(None)

    def restore(self) -> None:
        with ONE_AT_A_TIME:
            for array, original in self._written():
                array[...] = original
            self.look()
            self._holders.restore(self._items)
            self._forget()

    @contextmanager
    def restored(self) -> Iterator[None]:
        """All is afterwards as it was just before, so that a log loses nothing."""
        items, arrays = self._holders.contents(), [(array, array.copy()) for array, _ in self._written()]
        self.restore()
        try:
            yield
        finally:
            self._holders.restore(items)
            for array, contents in arrays:
                array[...] = contents
            self._forget()

    def _written(self) -> list[tuple[Array, Array]]:
        written = [
            (array, original)
            for array, original in self._arrays
            if array.shape == original.shape
            and (array != original).any()
            and not np.array_equal(array, original, equal_nan=True)
        ]
        self._kept.update([None] * bool(written))
        return written

    def assignment(self) -> Place | None:
        """A line that assigns to something that the function keeps."""
        self.look()
        for code in (function.__code__ for function in self._holders.functions):
            for each in dis.get_instructions(code):
                name = "cell_contents" if each.argval in code.co_freevars else each.argval
                if each.opname in STORES and name in self._kept and each.positions and each.positions.lineno:
                    return Place(code.co_filename, each.positions.lineno)
        return None
