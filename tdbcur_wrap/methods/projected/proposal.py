"""A projected window that can be tried on a few samples before all of them are taken through it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.history import Plan
from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.linalg.factors import Factors, from_basis, rank_for
from tdbcur_wrap.linalg.projection import Basis
from tdbcur_wrap.linalg.span import Span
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

    def hand_on(self, results: list[Rebuilt]) -> Rebuilt:
        """The first of `results`. The others are kept for `later`."""
        self.later = {(leg[0], leg[-1]): result for leg, result in zip(self.legs[1:], results[1:], strict=True)}
        return results[0]

    def factors(self, basis: Basis, coefficients: Array, exact: Index, truth: Array, cut: float) -> Factors:
        """The samples `exact` take their `truth` (n, k). With no `cut`, the rank is the plan's."""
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
        new = from_basis(modes, coefficients, basis.scale)
        new, real = new.truncated(max(1, rank_for(new.S, cut)) if cut else self.plan.rank), np.finfo(dtype).dtype
        return Factors(np.array(new.U, dtype), new.S.astype(real), np.array(new.Y, dtype), new.scale.astype(real))

    @cached_property
    def _first(self) -> Rebuilt:
        return self.hand_on(self.results())
