"""Solutions whose states are known functions of the parameters."""

import numpy as np
from scipy import stats

import tdbcur_wrap as tw
from tdbcur_adapters import Sealed
from tdbcur_wrap.arguments.layout import layout_of
from tdbcur_wrap.results.lowrank import FullRank, shaped
from tdbcur_wrap.results.record import Course, Stats
from tdbcur_wrap.results.solution import Solution

X = np.linspace(0, 1, 21)
NORMALS = {"a": stats.norm(), "b": stats.norm(), "xi": stats.norm(scale=np.ones(2))}


def linear(p):
    return 5 + p["a"] * X + 2 * p["b"] * X**2 + p["xi"].sum() * np.sin(3 * X)


def states_of(function, samples):
    count = len(next(iter(samples.values())))
    return [function({name: values[j] for name, values in samples.items()}) for j in range(count)]


def solved(function, samples, entry=tw.solve_full, **options):
    """The state is (1 + t) / 2 times `function`, so at the end it is that itself."""

    def fine(params, times):
        state = function(params)
        scaled = [(1 + t) / 2 for t in times.tolist()]
        return [{k: v * c for k, v in state.items()} if isinstance(state, dict) else state * c for c in scaled]

    return entry(Sealed(fine), (0, 1), None, samples, **options)


def known(function, samples, *, full=False, error=0.0, weights=None, failed=()):
    """As if solved, at the one time 1: by its SVD, or in `full`. Cells that are NaN are unused."""
    states = states_of(function, samples)
    layout = layout_of("A state", states[0])
    values = np.column_stack([layout.flatten("A state", state) for state in states])
    layout, values = layout.without(np.isnan(values[:, 0])), np.nan_to_num(values)
    values[:, list(failed)] = 0
    state = FullRank(values, layout)
    state = state if full else shaped(state.U, state.S, state.Y, layout)
    counts = dict.fromkeys(["steps", "windows", "redone_windows", "column_entries", "row_entries", "full_entries"], 1)
    work = Stats(method="full" if full else "windowed", max_rank=state.rank, seconds=1.0, **counts)
    t, errors, none = np.ones(1), np.array([error]), [np.empty(0, int)]
    course = Course(t, [state.S], errors, none, none)
    return Solution(t, errors, work, samples, {}, [state], course, weights, np.array(failed, int))
