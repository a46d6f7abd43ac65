"""A projected window that can be tried on a few samples before all of them are taken through it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.history import Plan
from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.linalg.factors import Factors, from_basis, rank_for
from tdbcur_wrap.linalg.projection import Basis
from tdbcur_wrap.linalg.span import Span
from tdbcur_wrap.stepping.runs import march_quickly
from tdbcur_wrap.stepping.setup import Setup


@dataclass(eq=False)
class Proposal(ABC):
    """The window from `start`, whose results are wanted after each of its `legs`.

    It stands in for the `Rebuilt` of the first leg: reading any field of that makes the pass over all the samples.
    """

    setup: Setup
    start: Factors
    legs: list[list[Step]]
    plan: Plan

    state = property(lambda self: self._first.state)
    rows = property(lambda self: self._first.rows)
    columns = property(lambda self: self._first.columns)
    row_residual = property(lambda self: self._first.row_residual)

    def __post_init__(self) -> None:
        self.later: dict[tuple[Step, Step], Rebuilt] = {}  # after the pass: further legs, by their first and last step

    @cached_property
    def steps(self) -> list[Step]:
        return [step for leg in self.legs for step in leg]

    @cached_property
    def ends(self) -> list[float]:
        """The time at the end of each leg."""
        return [self.setup.clock.after(leg[0][0], len(leg)) for leg in self.legs]

    @abstractmethod
    def results(self) -> list[Rebuilt]:
        """The ensemble at the end of each leg."""

    def gauge(self, basis: Basis) -> Array:
        """(m, q), which turns coefficients into observations. It has no rows if nothing is observed."""
        return self.setup.observed.of(basis.vectors) if self.setup.observed else basis.modes[:0]

    def observe(self, marks: Sequence[int], values: Array, exact: Index, truth: Sequence[Array] = ()) -> None:
        """Record every sample's `values` (marks, m, s) after some numbers of steps, which run from none to all.

        The samples `exact` take those of their `truth`, each (steps + 1, n). If that is not given, they are run again.
        """
        if observed := self.setup.observed:
            observed.interpolate(self.steps, marks, values)
            target = observed.after(self.steps)
            for sample, states in zip(exact.tolist(), truth, strict=False):
                target[..., sample] = observed.of(states[1:].T).T
            if len(exact) > len(truth):
                seen, runs, start = (
                    np.empty_like(target, shape=(*observed.values.shape[:2], len(exact))),
                    self.setup.runs,
                    self.steps[0][0],
                )
                observed.march(
                    runs,
                    self.setup.clock,
                    exact,
                    runs.at(exact, start, march_quickly),
                    (start, self.ends[-1]),
                    seen,
                    partial(march_quickly, checked=False),
                )
                target[..., exact] = seen[observed.positions(self.steps)]

    def hand_on(self, results: list[Rebuilt]) -> Rebuilt:
        """The first of `results`. The others are kept for `later`."""
        self.later = {(leg[0], leg[-1]): result for leg, result in zip(self.legs[1:], results[1:], strict=True)}
        return results[0]

    def factors(self, basis: Basis, coefficients: Array, exact: Index, truth: Array, cut: float) -> Factors:
        """The samples `exact` take their `truth` (n, k). With no `cut`, the rank is the plan's.

        It overwrites `coefficients`.
        """
        modes, dtype = basis.modes, self.setup.model.dtype
        if len(exact):
            truth, coefficients[:, exact] = truth / basis.scale, 0
            outside = truth - modes @ (inside := modes.conj().T @ truth)
            size = np.hypot(np.linalg.norm(coefficients), np.linalg.norm(inside))
            more = Span(len(modes), modes.dtype, cut * float(size) / 2)
            more.add(outside - modes @ (modes.conj().T @ outside))
            modes = np.hstack([modes, more.vectors])
            coefficients = np.pad(coefficients, [(0, modes.shape[1] - len(coefficients)), (0, 0)])
            coefficients[:, exact] = modes.conj().T @ truth
        new = from_basis(
            modes, coefficients, basis.scale, lambda S: max(1, rank_for(S, cut)) if cut else self.plan.rank
        )
        real = np.finfo(dtype).dtype
        return Factors(np.asarray(new.U, dtype), new.S.astype(real), np.asarray(new.Y, dtype), new.scale.astype(real))

    @cached_property
    def _first(self) -> Rebuilt:
        return self.hand_on(self.results())
