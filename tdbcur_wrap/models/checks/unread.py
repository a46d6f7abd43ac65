"""Refuse a parameter that nothing reads, where the solver has said which ones it does."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.problem import Problem
from tdbcur_wrap.errors import InputError, suggest
from tdbcur_wrap.models.caller import Caller
from tdbcur_wrap.models.initial import Initial
from tdbcur_wrap.results.lowrank import LowRank
from tdbcur_wrap.sampling.samples import Params


class Watched(Mapping[str, Any]):
    """Strikes each name that is read off `unread`. A dict's `**` and `values` would pass by `__getitem__`."""

    def __init__(self, params: Params, unread: set[str]) -> None:
        self._params, self._unread = params, unread

    def __getitem__(self, name: str) -> Any:
        self._unread.discard(name)
        return self._params[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._params)

    def __len__(self) -> int:
        return len(self._params)


def require_all_read(problem: Problem, model: Caller, initial: Initial, start: float) -> None:
    if "parameter_names" not in model.hooks or isinstance(problem.y0, LowRank):  # any may have gone into such a y0
        return
    known = list(model.call("parameter_names", start, (samples := model.samples).batch(slice(1))))
    unread = samples.values.keys() - known

    def step_limit(params: Watched) -> Any:
        return problem.dt(start, initial.layout.unflatten(initial.columns(np.arange(1))[:, 0]), params)

    readers: list[Callable[[Watched], Any]] = [problem.y0] if callable(problem.y0) else []
    readers += [step_limit] if callable(problem.dt) else []
    for sample in range(samples.count if readers else 0):  # a branch may read a name for only some of them
        if not unread:
            return
        try:
            for reader in readers:
                reader(Watched(samples.one(sample), unread))
        except Exception:  # it needs a real dict, or the run will report the same fault
            return
    for name in sorted(unread):
        likely = suggest(name, set(known) - samples.values.keys())
        case = " Match the case." if name.lower() in map(str.lower, known) else ""
        raise InputError(
            f"The samples have {name!r}, which neither the solver nor y0 reads. The solver's parameters are "
            f"{known}.{likely}{case} Rename it, or leave it out."
        )
