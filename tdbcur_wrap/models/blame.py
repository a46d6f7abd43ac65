"""Name the sample for which a solver raised an error."""

import re
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import SolveError, TdbCurError
from tdbcur_wrap.models.caller import Caller
from tdbcur_wrap.sampling.samples import Batch

T = TypeVar("T")
# What SciPy says of a solve that fails, where it does not raise a `LinAlgError`.
SINGULAR = re.compile("singular|ill-conditioned|failed to factorize", re.IGNORECASE)


def blaming(model: Caller, call: Callable[..., T], t: float, dt: float, state: Array, batch: Batch) -> T:
    """`call` on a copy of `state`. If that raises, each sample is tried alone.

    The solver's error keeps its type and gains a note. One from a failed solve becomes a `SolveError` as well.
    """
    try:
        return call(t, dt, state.copy(), batch)
    except Exception as error:
        sample = None if isinstance(error, TdbCurError) else _culprit(model, call, t, dt, state, batch)
        if sample is None:
            raise
        where = f"{model.samples.describe(sample)} in the step from t = {t:.10g} to {t + dt:.10g}"
        ordinary = type(error) is RuntimeError or isinstance(error, Warning)
        if type(error) is np.linalg.LinAlgError or (ordinary and SINGULAR.search(str(error))):
            message = f"A solve failed for {where}: {str(error).rstrip('.')}. Correct that sample or leave it out."
            raise SolveError(message, sample, t + dt) from error
        error.add_note(f"It was raised for {where}.")
        raise


def _culprit(model: Caller, call: Callable[..., T], t: float, dt: float, state: Array, batch: Batch) -> int | None:
    for position, sample in enumerate(model.alone(batch.columns).tolist()):
        try:
            if len(batch.columns) > 1:
                call(t, dt, state[:, [position]].copy(), model.samples.batch(batch.columns[[position]]))
                continue
        except Exception:
            pass
        return sample
    return None
