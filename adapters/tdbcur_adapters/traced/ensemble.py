"""Every sample's parameters, on which a recording evaluates what depends on them alone."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.traced.memory import Recorder
from tdbcur_adapters.traced.stand_ins import StandIn

# A condition is evaluated if it takes this many entries for each sample, or that many for all. The rest is by block.
ENTRIES_EACH, ENTRIES_IN_ALL, BLOCK_ENTRIES = 4096, 10**8, 2**20


class Ensemble:
    def __init__(self, params: Mapping[str, Array]) -> None:
        self.params: Mapping[str, Array] = getattr(params, "ensemble", params)
        self.count = len(next(iter(self.params.values()), [0]))
        self.read: set[str] = set()  # the parameters that something was evaluated for

    def values(self, recorder: Recorder, x: StandIn, among: Array | None, most: int) -> list[tuple[Any, Array]] | None:
        """Each value of `x` in the samples `among`, and those that have it. None if there are more than `most`."""
        template = recorder.template(None, x.rows())
        entries = sum(node.size or 1 for node in template.program.graph if node.operation)
        if entries > max(ENTRIES_EACH, ENTRIES_IN_ALL / self.count):
            return None
        width, names = max(1, BLOCK_ENTRIES // (entries + 1)), [name for name in template.inputs if name is not None]
        self.read.update(names)
        found: list[tuple[Array, Array]] = []
        for start in range(0, self.count, width):
            block = slice(start, min(start + width, self.count))
            with np.errstate(all="ignore"):
                results = template.evaluate(0.0, {name: self.params[name][block] for name in names})
            results, known = np.broadcast_to(results, (x.size, block.stop - start)), iter(found.copy())
            left = np.ones(block.stop - start, bool) if among is None else among[block].copy()
            while left.any():
                if (pair := next(known, None)) is None:
                    found.append(pair := (results[:, [np.argmax(left)]], np.zeros(self.count, bool)))
                if len(found) > most:
                    return None
                pair[1][block] = left & (results == pair[0]).all(axis=0)
                left &= ~pair[1][block]
        return [(value.reshape(x.shape)[()], samples) for value, samples in found]

    def describe(self, samples: Array) -> str:
        first, count = int(np.argmax(samples)), int(samples.sum())
        shown = ", ".join(f"{name} = {np.array2string(each[first], threshold=8)}" for name, each in self.params.items())
        return f"sample {first} ({shown})" + (f" and {count - 1:,} more" if count > 1 else "")


def with_options(params: Any, value_of: Callable[[Any], Any]) -> Any:
    """A copy of one sample's `params`, which passes each value through `value_of` when it is read."""

    class Options(type(params)):  # type: ignore[misc]
        def __getitem__(self, name: str) -> Any:
            return value_of(super().__getitem__(name))

        def __iter__(self) -> Iterator[str]:  # so that ** and dict() read by name too
            return super().__iter__()

        get, items, values = Mapping.get, Mapping.items, Mapping.values

        def copy(self) -> Any:
            return dict(self)

    return Options(params)
