"""Drafts of an explicit window that build on a study's earlier calls.

An explicit window keeps no snapshots, so what lasts is its modes, each at its typical size. They join a later draft as
if they were one more group of columns. So they count for less with each call that has no use for them.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.methods.learnt import Learnt, LearntModes
from tdbcur_wrap.methods.projected.explicit.bases import END_SHARE, StackedSnapshots
from tdbcur_wrap.methods.projected.explicit.columns import Group
from tdbcur_wrap.methods.projected.explicit.draft import StepDraft

# The share of a window's cut down to which its modes are kept. A later window may need to cut lower.
KEPT_CUT = 0.5


@dataclass(eq=False)
class StudyStepDraft(StepDraft):
    """When all the samples have been taken through it, it is noted in `learnt`, as far as `memory` allows."""

    learnt: Learnt = field(default_factory=Learnt)
    memory: float = 0.0
    earlier: tuple[LearntModes, ...] = ()

    @cached_property
    def snapshots(self) -> StackedSnapshots:
        inherited, found, start, end = self.inherited, super().snapshots, self.steps[0][0], self.ends[-1]
        for each in self.earlier if found is not inherited else ():
            if (overlap := min(each.end, end) - max(each.start, start)) > 0:
                count = each.modes.shape[1]
                modes = each.modes * float(np.sqrt(overlap / (end - start) * count / END_SHARE))
                found.add(Group(np.arange(count), [], np.array([0 * modes, modes]), np.empty((0, *modes.shape))))
                found.groups -= 1  # it counts this ensemble's
        return found

    def results(self) -> list[Rebuilt]:
        basis, start = self.snapshots.basis(KEPT_CUT * self.cut), self.steps[0][0]
        kept = tuple(each for each in self.learnt.modes if each.start < start)
        if sum(each.modes.nbytes for each in kept) < self.memory:
            fields = max(len(stack[0]) for stack, _ in basis.stacks)  # a snapshot's weight is shared among them
            kept += (LearntModes(start, self.ends[-1], basis.lift(np.diag(basis.sizes * fields**0.5))),)
        self.learnt.modes = kept
        return super().results()
