"""The full-order model: every sample on every row."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.base.memory import require_memory
from tdbcur_wrap.errors import NonFiniteError
from tdbcur_wrap.linalg.factors import Factors
from tdbcur_wrap.stepping.setup import Setup
from tdbcur_wrap.stepping.stepper import Stepper

# Bytes in one block of samples, and the fewest samples in it. Larger blocks leave the cache, and narrower ones make
# NumPy's inner loops too short.
BLOCK_BYTES = 2**19
LEAST_BLOCK = 16


def run_full(
    blocks: Iterable[tuple[Index, Array]], count: int, done: Array | None, report: Callable[[Array], None]
) -> Array:
    """Gather `blocks`, each some samples and their values, into the values of all `count`: (times, n, s).

    `done` holds the first samples if they have been run already. `report` is shown such an array as it grows.
    """
    values = None
    for samples, block in chain([] if done is None else [(np.arange(done.shape[2]), done)], blocks):
        if values is None:
            _require_room(len(block), block.shape[1], count, block.dtype)
            values = block if len(samples) == count else np.zeros((*block.shape[:2], count), block.dtype)
        values = values.astype(np.result_type(values, block), copy=False)
        if values is not block:
            values[..., samples] = block
        if block is not done:
            report(values[..., : samples[-1] + 1])
    assert values is not None
    return values


def stepped_blocks(setup: Setup, first: int) -> Iterator[tuple[Index, Array]]:
    """For `run_full`, from the sample `first` on."""
    model = setup.model
    _require_room(len(setup.times), model.size, model.samples.count, model.dtype)
    width = max(LEAST_BLOCK, BLOCK_BYTES // (model.size * model.dtype.itemsize)) * setup.pool.count
    for block in model.samples.blocks(model.together(width)):
        if block.stop > first:
            yield (samples := np.arange(block.start, block.stop)), setup.whole(samples)


def require_finite_alone(setup: Setup, error: NonFiniteError, state: Factors, end: float) -> None:
    """Raise if the solver is at fault, not the approximation.

    Run in full, and some way past `end`, both the sample that failed and the largest. One that is blowing up swamps the
    others in the factors, and one of those may fail first.
    """
    clock, largest = setup.clock, np.argmax(np.linalg.norm(state.Y * (state.S / (state.S[0] or 1)), axis=1))
    samples = setup.model.alone(np.unique([error.sample, largest]))
    try:
        horizon = clock.after(end, clock.position(end) + 100)
        setup.runs.march(samples, setup.initial.columns(samples), clock.start, horizon, Stepper.march_solving)
    except NonFiniteError as confirmed:
        raise confirmed from None


def _require_room(times: int, size: int, count: int, dtype: np.dtype[Any]) -> None:
    what = f"Keeping {size:,} × {count:,} values at {times:,} times"
    require_memory(times * size * count * dtype.itemsize, what, "Keep fewer times, run fewer samples, or use solve.")
