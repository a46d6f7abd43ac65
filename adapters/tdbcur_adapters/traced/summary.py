"""Say what a recording has understood, and foresee a run that would take longer than the plain loop."""

import numpy as np

from tdbcur_adapters.graph.nodes import MOVES, Graph, Index
from tdbcur_adapters.graph.plan import needed_rows
from tdbcur_adapters.graph.program import Program
from tdbcur_adapters.states import Fields
from tdbcur_adapters.traced.implicit import solves_of
from tdbcur_adapters.traced.recording import Trace

# The run that the saving is worked out for: its rank, its rows, and the samples run on the side.
RANK, ROWS, SIDE_COLUMNS = 10, 15, 12
# Rough seconds for NumPy: one entry of a node, one call of a node, and a node's share of planning a window.
ENTRY, CALL, PLANNING = 1e-9, 2e-6, 6e-6
# Recordings that each new one stands for, with its comparison and its plans.
RECORDINGS_EACH = 3
# A run that loses less than these seconds is not worth a warning.
AT_STAKE = 3.0


def summary(traces: list[Trace], fields: Fields, count: int, *, implicit: bool) -> str:
    programs = [trace.result.program for trace in traces]
    used = {name for trace in traces for name in (*trace.result.inputs, *trace.deciding) if name is not None}
    dense = dict.fromkeys(operation.name for program in programs for operation in program.dense.values())
    guards = any(trace.guards for trace in traces)
    lines = {
        "fields": ", ".join(f"{name or 'u'} {shape}" for name, shape in fields.shapes.items()),
        "parameters used": ", ".join(sorted(used)) or "none",
        **(_solves(traces) if implicit else {"reach": "; ".join(_reach(programs, *span) for span in fields.spans)}),
        "global": "; ".join(dense) or "none",
        "branches on t": f"{len(traces)} recordings so far" if guards else "none",
    }
    if any(trace.checks for trace in traces):
        lines["checks"] = "of the state, made by whole samples only"
    if not implicit:
        share = max(map(_share, programs)) + (RANK * (1 + bool(dense)) + SIDE_COLUMNS) / count
        lines["expected saving"] = f"{1 / share:.3g} times less arithmetic for {count:,} samples, if the rank is {RANK}"
    return "\n".join(f"{label:<16} {text}" for label, text in lines.items())


def slower_than_plain(traces: list[Trace], calls: list[tuple[float, float]], plain: float, count: int) -> str | None:
    """`plain` is the seconds of one call of the function, and `count` the number of samples."""
    if slow := max(trace.slow for trace in traces):
        return slow
    (first, dt), (last, _) = calls[0], calls[-1]
    trace = max(traces, key=lambda each: len(each.result.program.used))
    graph, needed = trace.result.program.graph, _needed_for_some_rows(trace.hoisted.program)
    entries = sum(len(needed[i]) for i in _computed(graph, needed))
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


def _solves(traces: list[Trace]) -> dict[str, str]:
    found = [solve for trace in traces for solve in solves_of(trace).values()]
    sizes = {solve.name: f"{solve.pattern.shape[0]:,} unknowns, {solve.pattern.nnz:,} entries" for solve in found}
    return {
        "solves": "; ".join(f"{name} ({size})" for name, size in sizes.items()) or "none that differ by sample",
        "iteration": "as often as the slowest sampled column" if any(each.iterates for each in traces) else "none",
    }


def _reach(programs: list[Program], name: str | None, shape: tuple[int, ...], start: int, stop: int) -> str:
    """What the middle point of a field reads, global operations aside."""
    middle = np.array(shape, int) // 2
    row = np.array([start + np.ravel_multi_index(tuple(middle), shape) if shape else start])
    reads = np.unique(np.concatenate([_needed(program, row, row[:0])[0] for program in programs]))
    own = reads[(reads >= start) & (reads < stop)] - start
    cells = np.abs(np.transpose(np.unravel_index(own, shape or 1)) - middle).max(axis=0, initial=0)
    return f"{name or 'u'} reads {len(reads)} values, up to {tuple(cells.tolist())} cells away"


def _needed_for_some_rows(program: Program) -> dict[int, Index]:
    size = program.graph[0].size or 1
    rows = np.sort(np.random.default_rng(0).choice(size, min(size, ROWS), replace=False))
    return _needed(program, rows, np.arange(2 * RANK))


def _computed(graph: Graph, needed: dict[int, Index]) -> list[int]:
    return [i for i in needed if graph[i].size and not isinstance(graph[i].operation, MOVES)]


def _share(program: Program) -> float:
    """The entries computed for some rows, over those computed for all."""
    needed = _needed_for_some_rows(program)
    nodes = _computed(program.graph, needed)
    return sum(len(needed[i]) for i in nodes) / sum(program.graph[i].size or 0 for i in nodes)


def _needed(program: Program, rows: Index, picks: Index) -> dict[int, Index]:
    sizes = {i: program.graph[program.graph[i].arguments[0]].size or 1 for i in program.dense}
    chosen = tuple((i, np.unique(picks * size // max(len(picks), 1)).tobytes()) for i, size in sizes.items())
    return needed_rows(program.graph, rows, chosen)
