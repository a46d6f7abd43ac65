"""Rows from a kernel that takes whole grids. Many samples may share a call, each on its own cells.

The adapter offers some ways to seat them, the cheapest first. The first is taken whose rows fit the examples, and whose
calls give what those of whole samples do.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import HookError
from tdbcur_wrap.methods.projected.explicit.long_steps import Increment
from tdbcur_wrap.methods.projected.explicit.rows import RowFitter, RowWeights, StepRows, increment_from
from tdbcur_wrap.models.caller import Patch, make_patch
from tdbcur_wrap.models.model import Model
from tdbcur_wrap.sampling.samples import Batch
from tdbcur_wrap.stepping.stepper import Stepper

# The most misfit of rows that are not freely chosen: in a first round of the ways, and in a second. Either way it may
# be so many times that of the free choice.
MISFITS, OVER_FREE = (0.4, 1.0), 2
# The examples at each time whose shared call is compared with their own. The results may differ by a share of the
# change in a step, and by some machine epsilons of the lifted state.
AUDITED, OF_CHANGE, OF_STATE = 2, 1e-3, 30
# The fewest samples of a part in a block. Fewer leave the matrix products waiting for memory.
LEAST_OF_PART = 48
# The most unknowns that the calls of a block advance. Each call has its fields held.
MOST_ENTRIES = 2**23


@dataclass(frozen=True, eq=False)
class SeatedRows:
    """Sample j has the rows of part j modulo their number."""

    parts: list[StepRows]
    seating: Any

    @property
    def patch(self) -> Patch:
        return self.parts[0].patch

    @property
    def misfit(self) -> float:
        return max(part.misfit for part in self.parts)

    @property
    def products(self) -> int:
        return self.parts[0].products

    @property
    def stepped(self) -> float:
        return self.seating.size / (len(self.parts) * self.seating.each)

    def blocks(self, count: int) -> list[slice]:
        """All but the last fill their calls."""
        calls = -(-max(LEAST_OF_PART, self.parts[0].block) // self.seating.each)
        size = max(min(calls, MOST_ENTRIES // self.seating.size), 1) * len(self.parts) * self.seating.each
        return [slice(start, min(start + size, count)) for start in range(0, count, size)]

    def increment(self, stepper: Stepper, batch: Batch) -> Increment:
        members, changes = self.changes(stepper.model, batch)

        def change(call: int, t: float, dt: float, few: Array) -> Array:
            total = np.zeros(few.shape[::-1], few.dtype)
            for part, own, result in zip(self.parts, members, changes(t, dt, few), strict=True):
                for place, rows, fit in part.fits:
                    total[own, place] += result[:, rows] @ fit.T
            return total.T

        return increment_from(change, stepper, self.parts[0].steps, self.parts[0].precision)

    def changes(self, model: Model, batch: Batch) -> tuple[list[Any], Any]:
        """Each part's samples; and a function that gives their change on its rows in a step, (samples, rows)."""
        parts, each, short = self.parts, self.seating.each, self.parts[0].precision
        members = [np.flatnonzero(batch.columns % len(parts) == i) for i in range(len(parts))]
        calls = -(-max(map(len, members)) // each)
        slots = np.hstack([np.resize(own if len(own) else 0, (calls, each)) for own in members])
        given = {"seating": self.seating, "slots": slots, "dtype": model.dtype, "columns": batch.columns}
        compute = model.call("seated_rows", parts[0].steps[0][0], batch, **given)
        values = np.empty((calls, each * sum(len(part.patch.support) for part in parts)), short)
        lifted = _by_part(values, each, [part.patch.support for part in parts])
        layout, chosen = model.layout, [slice(None)] if len(parts) == 1 else members
        unused = [np.flatnonzero(layout.unused_flags[part.patch.support]) if layout.unused else None for part in parts]

        def changes(t: float, dt: float, few: Array) -> list[Array]:
            for part, own, into, gaps in zip(parts, members, lifted, unused, strict=True):
                z = few.T[own if len(own) else [0]]
                for rows, place, fill in part.fills:
                    np.matmul(z[:, place], fill.T, out=into[: len(z), rows])
                into[len(z) :] = into[0] if each == 1 else np.resize(into[: len(z)], into[len(z) :].shape)
                if gaps is not None:
                    into[:, gaps] = layout.marks_by_row[part.patch.support[gaps], 0]
            results = _by_part(compute(t, dt, values), each, [part.patch.rows for part in parts])
            model.meter.add(rows=calls * self.seating.size)
            return [
                np.subtract(new[: len(own)], old[: len(own)].take(part.patch.own, axis=1), dtype=model.dtype).astype(
                    short
                )
                for part, own, new, old in zip(parts, members, results, lifted, strict=True)
            ]

        return chosen, changes


def _by_part(values: Array, each: int, rows: list[Index]) -> list[Array]:
    """Views (samples, rows). There is one part, or each has one sample in a call."""
    ends = np.cumsum([each * len(own) for own in rows]).tolist()
    return [values[:, end - each * len(own) : end].reshape(-1, len(own)) for own, end in zip(rows, ends, strict=True)]


def seated_rows(fitter: RowFitter, doubts: int) -> SeatedRows:
    """After one of the `doubts`, the misfit must be low. After two, the rows are chosen freely."""
    model, free = fitter.stepper.model, cache(fitter.weights)
    ways = model.call("seat_rows", fitter.steps[0][0], model.samples.batch(slice(1)), count=fitter.count)
    restricted = [i for i, (candidates, _) in enumerate(ways) if len(candidates[0]) < model.size]

    @cache
    def weights(way: int, part: int) -> RowWeights:
        return fitter.weights(ways[way][0][part]) if way in restricted else free()

    tries = [(way, most) for most in MISFITS[: max(len(MISFITS) - doubts, 0)] for way in restricted]
    refused = set[int]()
    for way, most in tries + [(way, np.inf) for way in range(len(ways)) if way not in restricted]:
        parts = range(len(ways[way][0]))
        misfits = (weights(way, part).misfit for part in parts)
        if way in refused or not all(each <= most or each <= OVER_FREE * free().misfit for each in misfits):
            continue
        chosen = [weights(way, part) for part in parts]
        if seating := ways[way][1]([each.rows for each in chosen]):
            patches = map(make_patch, seating.rows, seating.supports)
            found = SeatedRows([*map(fitter.step_rows, chosen, patches)], seating)
            if way == len(ways) - 1 or _agrees(found, fitter):
                return found
        refused.add(way)
    raise HookError("seat_rows offered no way that could be used. Let the last take any rows.")


def _agrees(rows: SeatedRows, fitter: RowFitter) -> bool:
    """On some examples from across the window. An error that whole samples do not raise is a disagreement."""
    model, short = fitter.stepper.model, rows.parts[0].precision
    z = np.hstack([each.z[:, :AUDITED] for each in fitter.examples])
    batch = model.samples.batch(np.concatenate([each.samples[:AUDITED] for each in fitter.examples]))
    try:
        members, changes = rows.changes(model, batch)
        found = [changes(*each.step, z.astype(short)) for each in fitter.examples]
    except Exception:
        return False
    for call, (example, results) in enumerate(zip(fitter.examples, found, strict=True)):
        old = fitter.basis.lift(example.z[:, :AUDITED])
        change = model.rebuilt_columns(*example.step, old, model.samples.batch(example.samples[:AUDITED]))[0] - old
        noise = OF_STATE * np.finfo(short).eps * model.layout.peaks(old)
        allowed = model.layout.spread(OF_CHANGE * model.layout.peaks(np.nan_to_num(change)) + noise)
        for part, own, result in zip(rows.parts, members, results, strict=True):
            times, which = np.divmod(np.arange(len(batch.columns))[own], AUDITED)
            expected = change[part.patch.rows][:, which[times == call]]
            if not (
                ~np.isfinite(expected) | (abs(result[times == call].T - expected) <= allowed[part.patch.rows])
            ).all():
                return False
    return True
