"""The full-order model: every sample on every row."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.base.memory import require_memory
from tdbcur_wrap.errors import NonFiniteError
from tdbcur_wrap.linalg.factors import Factors
from tdbcur_wrap.stepping.stepper import Stepper
from tdbcur_wrap.stepping.study import Study

# Bytes in one block of samples, and the fewest samples in it. Larger blocks leave the cache, and narrower ones make
# NumPy's inner loops too short.
BLOCK_BYTES = 2**19
LEAST_BLOCK = 16


def run_full(study: Study, done: Array | None, report: Callable[[Array], None]) -> Array:
    """Every sample at every kept time, (times, n, s).

    `done` holds the first samples if they have been run already. `report` is shown such an array as it grows.
    """
    model, times = study.model, study.clock.kept.tolist()
    what = f"Keeping {model.size:,} × {model.samples.count:,} values at {len(times):,} times"
    require_memory(study.full_bytes, what, "Keep fewer times, run fewer samples, or use solve.")
    values = np.empty((len(times), model.size, model.samples.count), model.dtype)
    first = 0 if done is None else done.shape[2]
    values[:, :, :first] = done if first else 0
    width = max(LEAST_BLOCK, BLOCK_BYTES // (model.size * values.itemsize))
    for block in model.samples.blocks(model.samples.count if model.coupled else width * study.stepper.pool.count):
        if block.stop > first:
            samples = np.arange(block.start, block.stop)
            state, start = study.initial.columns(samples), study.clock.start
            for kept, stop in zip(values, times, strict=True):
                for end in [*(t for t in study.pilots.reviews if start < t < stop), stop]:
                    state, start = _advanced(study, samples, state, start, end), end
                    if end in study.pilots.reviews:
                        study.pilots.review(end, samples, partial(_columns, state, block.start))
                kept[:, block] = state
            report(values[:, :, : block.stop])
    return values


def require_finite_alone(study: Study, error: NonFiniteError, state: Factors, end: float) -> None:
    """Raise if the solver is at fault, not the approximation.

    Run in full, and some way past `end`, both the sample that failed and the largest. One that is blowing up swamps the
    others in the factors, and one of those may fail first.
    """
    if study.model.coupled:
        return
    clock, largest = study.clock, np.argmax(np.linalg.norm(state.Y * (state.S / (state.S[0] or 1)), axis=1))
    samples, task = np.unique([error.sample, largest]), Stepper.march_solving if study.model.implicit else None
    try:
        horizon = clock.after(end, clock.position(end) + 100)
        study.runs.march(samples, study.initial.columns(samples), clock.start, horizon, task)
    except NonFiniteError as confirmed:
        raise confirmed from None


def _columns(state: Array, first: int, samples: Index) -> Array:
    return state[:, samples - first]


def _advanced(study: Study, samples: Index, state: Array, start: float, stop: float) -> Array:
    """A sample that a low-rank run has taken some of the way goes on from there."""
    runs = study.runs
    held = np.isin(samples, [j for t, states in runs.states.items() if start < t <= stop for j in states])
    if not held.any():
        return runs.march(samples, state, start, stop)
    state[:, ~held] = runs.march(samples[~held], state[:, ~held], start, stop)
    runs.put(samples[held], start, state[:, held])
    state[:, held] = runs.at(samples[held], stop)
    return state
