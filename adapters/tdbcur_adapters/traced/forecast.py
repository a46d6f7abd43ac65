"""Foresee a run that would take longer than the plain loop, and say why."""

import numpy as np

from tdbcur_adapters.graph.nodes import MOVES
from tdbcur_adapters.traced.recording import Trace
from tdbcur_adapters.traced.summary import needed_for_some_rows

# Rough seconds for NumPy: one entry of a node, one call of a node, and a node's share of planning a window.
ENTRY, CALL, PLANNING = 1e-9, 2e-6, 6e-6
# Recordings that each new one stands for, with its comparison and its plans.
RECORDINGS_EACH = 3
# A run that loses less than these seconds is not worth a warning.
AT_STAKE = 3.0


def slower_than_plain(traces: list[Trace], calls: list[tuple[float, float]], plain: float, count: int) -> str | None:
    """`plain` is the seconds of one call of the function, and `count` the number of samples."""
    (first, dt), (last, _) = calls[0], calls[-1]
    trace = max(traces, key=lambda each: len(each.result.program.used))
    graph, needed = trace.result.program.graph, needed_for_some_rows(trace.hoisted.program)
    entries = sum(
        len(rows) for i, rows in needed.items() if graph[i].size and not isinstance(graph[i].operation, MOVES)
    )
    short_lived = [each for each in traces if each.guarded and not each.holds_at(each.t + dt)]
    again = len(short_lived) / len(traces) * (len(short_lived) > 2)
    line = short_lived[0].guarded if short_lived else None
    costs = {
        f"It must be recorded again at every step, as {line and line.file}, line {line and line.line} needs a "
        "function of t as a plain number. Read a NumPy array by it, use np.interp, or choose with np.where:\n"
        f"    {line and line.source}": again * RECORDINGS_EACH * np.median([each.seconds for each in traces]),
        f"It has {len(needed):,} operations, one after another, as when each iteration of a loop reads the last. "
        "Write that with slices, np.sum or a library's solver.": len(needed) * (2 * CALL + PLANNING),
        f"A few rows of its result read {len(needed[0]):,} of the {graph[0].size:,} unknowns, so they cost about as "
        "much as whole samples. Take fewer sweeps or substeps in one step.": entries * count * ENTRY,
    }
    ours, theirs, steps = sum(costs.values()), plain * count, (last - first) / dt + 1
    if (ours - theirs) * steps < AT_STAKE:
        return None
    cause = max(costs, key=costs.__getitem__)
    return (
        f"This solver is likely to run about {ours / theirs:.2g} times slower than a plain loop over the {count:,} "
        f"samples, which is what solve_full does. {cause}"
    )
