"""The classic method for samples that interact. Rows and columns then need each other at every stage.

The solver sees each stage's state as the CUR product of that stage's rows and columns. A stage lies off the rank-r
matrices by a slope of rank 2r or so, and cutting it to rank r would leave a first-order error. So twice the rank is
sampled, and only the step's result is cut.
"""

from dataclasses import replace

import numpy as np

from tdbcur_kernels.svd import thin_svd
from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import NonFiniteError
from tdbcur_wrap.history import Plan
from tdbcur_wrap.linalg.cur import Rebuilt, rebuild
from tdbcur_wrap.linalg.factors import Factors, orthonormal, scaled
from tdbcur_wrap.linalg.selection import select
from tdbcur_wrap.methods.classic import ClassicMethod
from tdbcur_wrap.models.checks.agreement import Call
from tdbcur_wrap.models.checks.cross import audit_cross


class CoupledMethod(ClassicMethod):
    def _step(self, state: Factors, plan: Plan, step: Step, *, audited: bool) -> Rebuilt:
        model, tableau, rank, (t, dt) = self.stepper.model, self.stepper.model.tableau, plan.rank, step
        rows, columns = self._choose(state, plan, t, model.layout)
        start = state.rows(rows), state.columns(columns)
        slopes: list[tuple[Array, Array]] = []

        def after(weights: Array) -> Rebuilt:
            on_rows, on_columns = (
                part + sum(dt * weight * slope[i] for weight, slope in zip(weights.tolist(), slopes, strict=False))
                for i, part in enumerate(start)
            )
            self._require_finite(state, t + dt, on_rows, on_columns, columns)
            scale = model.layout.scale(on_columns)
            basis, sizes, _ = thin_svd(scaled(on_columns, scale))
            return rebuild(basis, columns, rows, on_rows, scale, sizes)

        for node, weights in zip(tableau.c.tolist(), tableau.A, strict=True):
            slopes.append(self._slope(t + node * dt, after(weights).state if slopes else state, rows, columns))
        result = after(tableau.b)
        if audited:
            audit_cross(model, Call(t, dt, model.samples.batch(columns), start[1], slopes[0][1]), rows, slopes[0][0])
        return replace(result, state=result.state.truncated(rank))

    def _choose(self, state: Factors, plan: Plan, t: float, layout: Layout) -> tuple[Index, Index]:
        """Rows and columns that suit both the state and its slope, which a first look shows."""
        options = self.options
        rows, columns = (np.sort(select(basis, plan.rank, options.selection)) for basis in (state.U, state.Y))
        pinned = np.array(plan.pinned, np.intp)
        columns = np.union1d(columns, pinned)
        on_rows, on_columns = self._slope(t, state, rows, columns)
        self._require_finite(state, t, on_rows, on_columns, columns)
        across = orthonormal(np.hstack([state.Y, on_rows.T]))
        down = orthonormal(np.hstack([state.U, scaled(on_columns, layout.scale(on_columns))]))
        columns = select(across, across.shape[1] + options.extra_columns, options.selection, options.inverse_bound)
        columns = np.union1d(columns, pinned)
        rows = select(down, len(columns) + plan.oversampling, options.selection, options.inverse_bound)
        return np.sort(rows), columns

    def _slope(self, t: float, state: Factors, rows: Index, columns: Index) -> tuple[Array, Array]:
        return self.stepper.model.cross(t, state.scale * state.U, state.S, state.Y, rows, columns)

    def _require_finite(self, state: Factors, t: float, on_rows: Array, on_columns: Array, columns: Index) -> None:
        with np.errstate(over="ignore"):  # nor may a norm overflow
            bad = [*columns[~np.isfinite((abs(on_columns) ** 2).sum(axis=0))]]
            bad += [*np.flatnonzero(~np.isfinite((abs(on_rows) ** 2).sum(axis=0)))]
        if bad:
            raise NonFiniteError(
                f"At rank {state.rank}, {self.stepper.model.samples.describe(int(bad[0]))} turned NaN or infinite at "
                f"t = {t:.10g}. Lower dt if the solver is unstable there, or raise the rank. solve_full tells which.",
                int(bad[0]),
                t,
            )
