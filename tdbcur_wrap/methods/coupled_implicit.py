"""An implicit scheme's step for samples that interact.

The columns and the rows take it in turn, each by Newton's method and GMRES. The columns C stand for the ensemble
C B[c]⁺ Bᵀ, where B spans the rows' stages, and the rows R for Q Q[p]⁺ R, where Q spans the columns' stages. Each is
linear in its unknowns, as their CUR product is not, so Newton's method sees a smooth system.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import numpy as np

from tdbcur_kernels.svd import pinv, thin_svd
from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.history import Plan
from tdbcur_wrap.linalg.cur import Rebuilt, rebuild
from tdbcur_wrap.linalg.factors import Factors, from_product, rank_for, round_off, scaled
from tdbcur_wrap.methods.coupled import CoupledMethod
from tdbcur_wrap.models.initial import newest
from tdbcur_wrap.models.jacobians import solve_together
from tdbcur_wrap.models.kinds.scheme import SchemeModel

# Turns that the rows take, each between two of the columns. More bring the two nearer, and cost a step each.
TURNS = 2
# Newton's method stops at eps to this power.
TOLERANCE_POWER = 0.7


@dataclass
class _Half:
    """The space of the columns or of the rows. It notes its stages."""

    slope: Callable[[float, Array], Array]
    failure: Exception
    stages: list[Array] = field(default_factory=list)

    def stage(self, t: float, h: float, known: Array, guess: Array) -> Array:
        tolerance = float(np.finfo(guess.dtype).eps) ** TOLERANCE_POWER
        x = solve_together(lambda x: x - known - h * self.slope(t, x), guess, tolerance)
        if not np.isfinite(x).all():
            raise self.failure
        self.stages.append(x)
        return x


class CoupledSchemeMethod(CoupledMethod):
    def _step(self, state: Factors, plan: Plan, step: Step, *, audited: bool) -> Rebuilt:
        model = cast(SchemeModel, self.stepper.model)
        rows, columns = self._choose(newest(state, model.given.size), plan, step[0], model.given.layout)
        result = _coupled_step(model, state, rows, columns, step)
        return replace(result, state=result.state.truncated(plan.rank))


def _coupled_step(model: SchemeModel, state: Factors, rows: Index, columns: Index, step: Step) -> Rebuilt:
    """`rows` are of one level, and `state` has all the scheme's levels."""
    layout, (t, dt), real = model.given.layout, step, state.S.dtype
    lefts = np.vsplit(state.left(np.arange(model.size)), model.scheme.levels)
    on_rows, on_columns = [left[rows] @ state.Y.T for left in lefts], [left @ state.Y[columns].T for left in lefts]

    def slope(part: int, left: Array | None, right: Array | None, t: float, x: Array) -> Array:
        U, Y = x if left is None else left, x.T if right is None else right
        return model.cross(t, U, np.ones(U.shape[1], real), Y, rows, columns)[part]

    def advance(part: int, left: Array | None, right: Array | None, start: list[Array]) -> tuple[Array, list[Array]]:
        half = _Half(partial(slope, part, left, right), model.unsolved(int(columns[0]), t + dt))
        new = model.scheme.step(half, t, dt, start)[0]
        return new, [*start, *half.stages, new]

    first = model.cross(t, lefts[0], np.ones(state.rank, real), state.Y, rows, columns)[0]
    R, across = on_rows[0], _dominant([state.Y, first.T / (np.abs(first).max() or 1)], len(columns))
    for turn in range(TURNS + 1):
        C, seen = advance(1, None, across @ pinv(across[columns]), on_columns)
        scale = layout.scale(np.hstack(seen))
        if turn < TURNS:
            down = _dominant([scaled(each, scale) for each in seen], len(columns))
            R, seen = advance(0, scale * down @ scaled(pinv(down[rows]), scale[rows].T), None, on_rows)
            across = _dominant([scaled(each, scale[rows]).T for each in seen], len(columns))
    basis, sizes, _ = thin_svd(scaled(C, scale))
    result = rebuild(basis, columns, rows, R, scale, sizes)
    if model.scheme.levels == 1:
        return result
    new = result.state
    both = np.block([[new.left(np.arange(layout.size)), 0 * lefts[0]], [0 * new.U, lefts[0]]])
    return replace(result, state=from_product(both, np.hstack([new.Y, state.Y]), np.tile(scale, (2, 1))))


def _dominant(blocks: list[Array], most: int) -> Array:
    U, S, _ = thin_svd(np.hstack(blocks))
    return U[:, : int(np.clip(rank_for(S, 1e3 * round_off(S)), 1, most))]
