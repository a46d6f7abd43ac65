"""Let samples share the kernel's calls, for as long as that gives what separate calls give.

A parameter that differs among the samples of a stack reaches the kernel as an array over the grid. If the kernel then
raises, or gives another result, that parameter is a *scalar*: only samples that agree on it share a call.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from tdbcur_adapters.errors import warn
from tdbcur_adapters.graph.nodes import Array, Index, Params
from tdbcur_adapters.legacy.kernel import AGREEMENT_POWER, LocalKernel
from tdbcur_adapters.legacy.stacks import Stacks, StepBatch
from tdbcur_adapters.states import like

# Samples for each call, below which laying them out and checking them costs more than it saves.
FEWEST = 4
# With fewer samples in a step than this, a call for each is not worth a warning.
MANY = 100
# Steps in which a costly kernel is called for each of many samples, before the user is told why.
SLOW_STEPS = 25


class Sharing:
    def __init__(self, kernel: LocalKernel) -> None:
        self._kernel = kernel
        self.scalars: set[str] = set()
        self.possible = True  # False once a stack has failed with no parameter to blame
        self._tried = self._relied_on = False
        self._slow_steps = 0
        self._rng = np.random.default_rng(0)

    def advance(self, stacks: Stacks, samples: StepBatch) -> Array:
        """The rows of `samples` after a step, (k, rows)."""
        while self._pays(stacks, samples):
            spread: set[str] = set()
            result = self._stacked(stacks, samples, spread)
            if result is not None and self._confirmed(stacks, samples, spread, result):
                self._relied_on = True
                return result
            blamed = self._narrow(stacks, samples, spread)
            # An error cannot have gone unseen before, but a difference can.
            slowed = self._kernel.costly and (self._tried or self._relied_on) and self.obstacle(samples.params)
            if slowed or (self._relied_on and result is not None):
                warn(
                    f"At t = {samples.t:.6g} the kernel no longer gave samples side by side the result of each alone. "
                    f"That step was redone, and the samples compared at earlier steps agreed. {_remedy(blamed)}"
                )
        if self._kernel.costly and samples.count >= MANY:
            self._slow_steps += 1
            if self._slow_steps == SLOW_STEPS:
                self._tell_why_slow(stacks, samples)
        return stacks.separately(samples)

    def try_out(self, stacks: Stacks, samples: StepBatch) -> None:
        """Find what stands in the way of sharing, on a few samples."""
        spread: set[str] = set()
        self._tried = True
        while self.possible and not self._works(stacks, samples, spread):
            self._narrow(stacks, samples, spread)
            spread.clear()

    def obstacle(self, params: Params) -> str:
        """Why hardly any samples can share a call, or nothing.

        Text, truth values and whole numbers are taken to be options, which many samples agree on.
        """
        continuous = {name for name in self.scalars if self.possible and params[name].dtype.kind in "fc"}
        return _remedy(continuous) if continuous or not self.possible else ""

    def _labels(self, samples: StepBatch) -> Index:
        """Each sample's group, counted from 0. Those of a group agree on every scalar."""
        labels = np.zeros(samples.count, np.intp)
        for name in self.scalars & samples.params.keys():
            values = samples.params[name].reshape(samples.count, -1)
            own = np.unique(values, return_inverse=True, axis=0 if values.shape[1] > 1 else None)[1].ravel()
            labels = np.unique(labels * samples.count + own, return_inverse=True)[1]
        return labels

    def _pays(self, stacks: Stacks, samples: StepBatch) -> bool:
        most = samples.count / FEWEST - 1  # one call at least is for the check
        if not self.possible or most < 1 or stacks.calls(samples) > most:
            return False
        return FEWEST * (int(self._labels(samples).max()) + 1) * len(stacks.kinds) <= samples.count

    def _stacked(self, stacks: Stacks, samples: StepBatch, spread: set[str]) -> Array | None:
        # The samples that may be checked go first, so that a parameter's two ends meet in one stack.
        labels, ordinary = self._labels(samples), np.ones(samples.count, bool)
        ordinary[_ends(samples, samples.params)] = False
        order = np.lexsort([ordinary, labels])
        groups = np.split(order, np.cumsum(np.bincount(labels))[:-1])
        try:
            result = np.concatenate([stacks.together(samples.some(group), spread) for group in groups])
        except Exception:  # separate calls raise it again, unless the stack was its cause
            return None
        return result[np.argsort(order)]

    def _confirmed(self, stacks: Stacks, samples: StepBatch, spread: set[str], result: Array) -> bool:
        chosen = self._to_check(samples, spread)
        return _agree(stacks, samples.some(chosen), result[chosen])

    def _works(self, stacks: Stacks, samples: StepBatch, spread: set[str]) -> bool:
        result = self._stacked(stacks, samples, spread)
        return result is not None and self._confirmed(stacks, samples, spread, result)

    def _to_check(self, samples: StepBatch, spread: set[str]) -> Index:
        """One sample at random, and those at the ends of each parameter in `spread`.

        A kernel that takes one value from a parameter's array, or branches on it as a whole, gets an end wrong.
        """
        return np.union1d(_ends(samples, spread), self._rng.integers(samples.count))

    def _narrow(self, stacks: Stacks, samples: StepBatch, spread: set[str]) -> set[str]:
        """Make scalars of the parameters that fail as the only array, or else of all that were arrays."""

        def fails(some: StepBatch, varied: str | None) -> bool:
            params = {name: each if name == varied else each[[0] * some.count] for name, each in some.params.items()}
            return not self._works(stacks, replace(some, params=like(some.params, params)), set())

        if not spread or fails(samples, None):
            self.possible = False
            return set()
        few = samples.some(self._to_check(samples, spread))
        blamed = {name for name in sorted(spread) if fails(few, name)} or spread
        self.scalars |= blamed
        return blamed

    def _tell_why_slow(self, stacks: Stacks, samples: StepBatch) -> None:
        """Give any cause that could not be known before the run."""
        start = f"By t = {samples.t:.6g}, the kernel has been called for each sample in {SLOW_STEPS} steps."
        if self.obstacle(samples.params):
            return
        if FEWEST * (int(self._labels(samples).max()) + 1) > samples.count:
            warn(f"{start} {_remedy(self.scalars)}")
        elif stacks.in_corner:
            warn(
                f"{start} At a fixed rank, samples cannot share a call for rows in a corner or at an end of the grid. "
                "Give tol= in place of rank=, and leave out method=."
            )


def _remedy(scalars: set[str]) -> str:
    """Why samples have a call each, and the change that would let them share one."""
    if not scalars:
        return "The kernel fails on a grid that holds many samples. To share calls, let it take a grid of any size."
    return (
        f"The kernel takes only one value of {' and '.join(map(repr, sorted(scalars)))} in a call, so only samples "
        "that agree on that can share one. Let it also take an array with a value for each cell, whose last axes are "
        f"the grid's. In Devito, make the Constant a Function, and set its .data[:] = params[{min(scalars)!r}]."
    )


def _ends(samples: StepBatch, names: Iterable[str]) -> Index:
    """The samples that hold the least and the greatest number of each parameter, among its numbers that vary."""
    ends = []
    for name in names:
        values = samples.params[name].reshape(samples.count, -1)
        values = values[:, (values != values[0]).any(axis=0)]
        ends += [values.argmin() // values.shape[1], values.argmax() // values.shape[1]] if values.size else []
    return np.array(ends, np.intp)


def _agree(stacks: Stacks, samples: StepBatch, got: Array) -> bool:
    """Whether separate calls give `got`, to round-off in each field."""
    expected, bounds = stacks.separately(samples), stacks.fields.bounds
    before = samples.states(np.arange(samples.count), np.arange(len(stacks.support)))
    field, sizes = np.searchsorted(bounds, stacks.rows, "right"), np.zeros(len(bounds))
    np.fmax.at(sizes, np.searchsorted(bounds, stacks.support, "right"), np.fmax.reduce(abs(before)))
    np.fmax.at(sizes, field, np.fmax.reduce(abs(expected)))
    allowed = np.finfo(got.dtype).eps ** AGREEMENT_POWER * np.nan_to_num(sizes, posinf=0)[field]
    return bool(((abs(got - expected) <= allowed) | ~(np.isfinite(got) | np.isfinite(expected))).all())
