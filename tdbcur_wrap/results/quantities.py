"""A user's function of the state, applied to some of the samples."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.layout import layout_of
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.results.lowrank import LowRank

Function = Callable[[Any], Any]

UNUSED_CELLS = "If the state has unused cells, which are NaN, use np.nanmax, np.nanmean or the like."


class Quantity:
    """`layout` is that of the results. An entry may be NaN, as for an unused cell, if it is so for every sample."""

    def __init__(self, state: LowRank, function: Function) -> None:
        if not callable(function):
            raise InputError(f"function is {function!r:.60}. Give a function of one sample's state, such as np.max.")
        self._state, self._function, first = state, function, int(state._kept[0])
        example = function(state.sample(first))
        self.layout = layout_of("The function's result", example)
        self._blank = ~np.isfinite(self.layout.flatten("The function's result", example))
        if self._blank.all():
            raise InputError(f"The function gives no finite value for sample {first}. {UNUSED_CELLS}")
        self.layout = self.layout.without(self._blank)

    def __call__(self, samples: Index) -> Array:
        """(k, entries), with zero in those that are always NaN."""
        results = (self._function(self._state._layout.unflatten(each)) for each in self._state._states(samples))
        values = np.array([self.layout.flatten("The function's result", each) for each in results])
        if (odd := (np.isfinite(values) == self._blank).any(axis=1)).any():
            raise InputError(
                f"The function gives NaN or infinity for some samples and not for others: compare sample "
                f"{samples[np.argmax(odd)]} with sample {self._state._kept[0]}. Make it finite for all of them."
            )
        return np.where(self._blank, 0, values)
