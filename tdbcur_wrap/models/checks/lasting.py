"""Find, from the first step, the cells that will have no data throughout."""

import numpy as np

from tdbcur_wrap.arguments.clock import Clock
from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.arguments.markers import marked
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.models.initial import Initial
from tdbcur_wrap.models.model import Model

# The steps within which NaN must stop spreading: one for each earlier tendency that a scheme carries.
SPREADING_STEPS = 3


def lasting_layouts(
    plain: Model, initial: Initial, clock: Clock, missing: float | None, *, numbers: bool
) -> tuple[Layout, Layout]:
    """The layouts of y0 and of later states. `plain` passes markers on. Without `numbers`, only NaN is one.

    A marker that the step overwrites stays unused in y0 if the step has not read it. If it has, a number was data.
    """
    layout, (t, dt) = initial.layout, (clock.spread(1) or [(clock.start, 1.0)])[0]
    flags, start = layout.unused_flags[:, 0], initial.columns(np.arange(1))[:, 0]
    given = np.where(flags, layout.marks_by_row[:, 0], start).astype(start.dtype)
    with np.errstate(all="ignore"):
        result = plain.first_result(t, dt, given)
        if plain.gives_slopes:
            lasting, marks = flags & (np.isnan(given) | (result == 0)), given
        else:
            found = marked(layout, result, missing) if numbers else np.isnan(result)
            written = found & ~flags & layout.spread(np.array([not found[rows].all() for rows in layout.slices]))[:, 0]
            if (written & np.isnan(result)).any() and np.isnan(given).any():  # that has spread from y0
                result, stops = _spread_to_its_end(plain, t, dt, given, result)
                written = np.where(np.isnan(result), stops & ~flags, written)
            for sample in {plain.samples.count // 2, plain.samples.count - 1} if written.any() else ():
                own = np.where(flags, given, initial.columns(np.array([sample]))[:, 0])
                own = plain.first_result(t, dt, np.where(np.isnan(result) & np.isnan(given).any(), np.nan, own), sample)
                written &= np.isclose(own, result, rtol=0, atol=0, equal_nan=True)
            lasting, marks = written | flags & (np.isnan(result) | (result == given)), result
        if (flags != lasting).any():  # the run will start from zeros in the one kind, and from the marker in the other
            again = plain.first_result(t, dt, np.where(lasting, marks, start))
            if (read := (again != result) & ~lasting).any() and not np.isnan(given[flags & ~lasting]).any():
                kept = flags & lasting
                if not np.isnan(result[~kept]).any():
                    return layout.without(kept, given), layout.without(kept, given)
            result[read] = np.nan
    if len(spread := np.flatnonzero(~np.isfinite(result) & ~lasting)):
        if not flags.any():  # the run will say which sample, and when
            return layout, layout
        nearest = layout.unused[np.argmin(np.abs(np.subtract(layout.unused, spread[0])))]
        raise InputError(
            f"y0 is {given[nearest]:g} in {layout.describe(nearest)}, and the solver's result in "
            f"{layout.describe(int(spread[0]))} depends on such a cell. Give a finite value to every cell that is read."
        )
    return layout, layout.without(lasting, marks)


def _spread_to_its_end(plain: Model, t: float, dt: float, given: Array, result: Array) -> tuple[Array, bool]:
    """The `result` with all the NaN that later steps will have, and whether it stops short of filling a field.

    NaN in a ghost cell may reach the wall's entry of a carried tendency, which no result then depends on.
    """
    latest = result
    for _ in range(SPREADING_STEPS):
        reached = np.isnan(latest)
        latest = plain.first_result(t, dt, np.where(reached, np.nan, given).astype(given.dtype))
        if (np.isnan(latest) == reached).all() and not any(reached[rows].all() for rows in plain.layout.slices):
            return np.where(reached, np.nan, result).astype(result.dtype), True
    return result, False
