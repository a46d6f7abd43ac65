"""What whole samples keep from one step to the next. The steps of a few samples take turns, so each has its own."""

import gc
import types
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Params

# Beyond those of the present call, so many samples are kept at most, and so many bytes. More are made again less often.
MOST_SAMPLES, MOST_BYTES = 256, 2**28
# Of a small ensemble, only one sample in this many is kept.
ONE_IN = 8
# How many objects are looked at to weigh a value.
MOST_OBJECTS = 2000


@dataclass(eq=False)
class Sample:
    """`values` take about `nbytes`. With no `room`, it keeps only what it must."""

    values: dict[Hashable, Any] = field(default_factory=dict)
    nbytes: int = 0
    room: bool = True


class RecentSamples:
    """The samples that were run most lately, which are known by their parameters."""

    def __init__(self) -> None:
        self._samples: dict[bytes, Sample] = {}
        self._latest, self._largest = list[Sample](), 1

    def __reduce__(self) -> tuple[Any, ...]:
        return RecentSamples, ()

    def clear(self) -> None:
        self._samples, self._latest = {}, []

    def of(self, params: Params, count: int) -> list[Sample]:
        """Of the `count` samples of a call. Others are dropped to make room for them."""
        keys = [b"".join(values[j : j + 1].tobytes() for values in params.values()) for j in range(count)]
        for key in keys:
            self._samples[key] = self._samples.pop(key, Sample())
        self._largest = max(self._largest, *(each.nbytes for each in self._latest[:1]), 1)
        fitting = MOST_BYTES // self._largest
        everyone = len(next(iter(getattr(params, "ensemble", params).values()), ()))
        while len(self._samples) > max(count, min(fitting, MOST_SAMPLES, everyone // ONE_IN)):
            del self._samples[next(iter(self._samples))]
        self._latest = samples = [self._samples[key] for key in keys]
        for position, sample in enumerate(samples):
            sample.room = position < 2 * fitting
        return samples


def weight(value: Any) -> int:
    """About the bytes of the arrays and the factors that `value` leads to. Code and its globals are left out."""
    seen, waiting, total = set[int](), [value], 0
    while waiting and len(seen) < MOST_OBJECTS:
        if id(each := waiting.pop()) in seen or isinstance(each, type | types.ModuleType | types.CodeType):
            continue
        seen.add(id(each))
        if isinstance(each, np.ndarray):
            total += each.nbytes
        elif type(each).__name__ == "SuperLU":
            total += 12 * each.nnz
        else:
            waiting += (each.__closure__ or ()) if isinstance(each, types.FunctionType) else gc.get_referents(each)
    return total
