"""Fit a graph's dense nodes for each call of a window, from the sampled columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Index
from tdbcur_adapters.graph.plan import needed_rows
from tdbcur_adapters.graph.program import Guidance, Program, Recording


def are_examples(states: Any) -> bool:
    """Whether the `states` of `guide_rows` are the same examples at every call, and not the columns' history."""
    return isinstance(states, np.ndarray) and len(states) > 1 and not states.strides[0]


def guide(recordings: Sequence[Recording], states: Array, rows: Index) -> tuple[Index, list[Guidance]] | None:
    """The result of the hook `guide_rows`, given a recording of each call for the sampled columns."""
    calls: dict[Program, list[int]] = {}
    for call, (program, _) in enumerate(recordings):
        calls.setdefault(program, []).append(call)
    if not any(program.dense for program in calls):
        return None
    reads, guidance = [], dict[int, Guidance]()
    for program, own in calls.items():
        if are_examples(states):  # so one fit serves every call
            seen = program.dense_values(recordings[own[0]][1], states[0])
            sizes = np.linalg.svdvals(states[0])
            least = sizes[sizes >= 1e-12 * sizes[0]][-1] / (sizes[0] or 1)  # their weakest direction
            chosen = {i: dense.picks_from_examples(seen[i][0], least) for i, dense in program.dense.items()}
            picks = tuple((i, each.tobytes()) for i, each in chosen.items())
            reads.append((needed := needed_rows(program.graph, rows, picks))[0])
            fits = {i: dense.fit(*seen[i], chosen[i], needed[i]) for i, dense in program.dense.items()}
            guidance |= dict.fromkeys(own, Guidance(picks, fits))
            continue
        ends = {call: program.dense_values(recordings[call][1], states[call]) for call in {own[0], own[-1]}}
        chosen = {i: dense.picks(ends[own[0]][i][0], ends[own[-1]][i][0]) for i, dense in program.dense.items()}
        picks = tuple((i, rows.tobytes()) for i, rows in chosen.items())
        needed = needed_rows(program.graph, rows, picks)
        reads.append(needed[0])
        for call in own:
            seen = ends.get(call) or program.dense_values(recordings[call][1], states[call])
            fits = {i: dense.fit(*seen[i], chosen[i], needed[i]) for i, dense in program.dense.items()}
            guidance[call] = Guidance(picks, fits)
    return np.unique(np.concatenate(reads)), [guidance[call] for call in range(len(recordings))]
