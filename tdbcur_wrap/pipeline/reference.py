"""Recognise a study's solver again, by the whole run of one sample."""

import numpy as np

from tdbcur_wrap.arguments.markers import marked
from tdbcur_wrap.base.arrays import digest
from tdbcur_wrap.checkpoints.rerun import change_between, run_again
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.methods.learnt import LearntRuns, Values
from tdbcur_wrap.models.kinds.sealed import FINE, WholeRun
from tdbcur_wrap.stepping.sealed import Source


def times_of(source: Source) -> str:
    return digest({"kept": source.times} | ({"observed": source.observed.times} if source.observed else {}))


def reference_run(source: Source) -> LearntRuns | None:
    """`source` has only that sample."""
    run = _with_data(source)
    params: Values = dict(source.model.samples.values)
    return LearntRuns(params, [run], times_of(source)) if isinstance(run, WholeRun) else None


def require_same_solver(source: Source, reference: LearntRuns) -> None:
    """A solver whose runs have noise is run twice, to measure that."""
    old, new = reference.runs[0], _with_data(source)
    if isinstance(new, Exception):
        change = f"it now fails: {new}"
    elif times_of(source) != reference.times:
        change = "it now ends at other times"
    else:
        change = change_between(old, new) and change_between(old, new, _with_data(source))
    if change:
        raise InputError(
            f"The solver or y0 has changed since this study last ran. One of its samples was run again, and {change}. "
            "Restore them to carry on, or make a new Study. This one is as it was."
        ) from (new if isinstance(new, Exception) else None)


def _with_data(source: Source) -> WholeRun | Exception:
    """A marker of a cell with no data would hide any change in the others."""
    run = run_again(source, FINE, 0)
    if isinstance(run, Exception):
        return run
    flags = np.array([marked(run.layout, state, source.missing) for state in run.values])
    return WholeRun(run.layout, np.where(flags, 0, run.values), 0.0)
