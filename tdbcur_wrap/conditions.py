"""The settings under which a solver is run, in this process or on a worker."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


@contextmanager
def run_conditions() -> Iterator[None]:
    """One BLAS thread, since threads slow down thin matrices, and no floating-point warnings.

    A window that overflows may be redone, and a value that is not finite never goes unreported.
    """
    from threadpoolctl import threadpool_limits

    quiet: Any = {kind: "ignore" for kind, action in np.geterr().items() if action == "warn"}
    with threadpool_limits(1, user_api="blas"), np.errstate(**quiet):
        yield
