"""A study that the `tdbcur` command can run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class Problem:
    """A study that the `tdbcur` command can run.

    Parameters
    ----------
    solver, t_span, y0, samples, dt
        As for `solve`.
    options : dict, optional
        Defaults for `tdbcur run`, such as `tol` or `t_eval`. The command line overrides them.
    write : callable, optional
        `tdbcur run` calls `write(solution)` to write files of the problem's own. It returns their paths, by label.

    Examples
    --------
    >>> import numpy as np
    >>> from tdbcur_adapters import Traced
    >>> decay = Traced(rhs=lambda t, u, params: -params["k"] * u)
    >>> problem = Problem(decay, (0, 1), np.ones(200), {"k": np.linspace(0, 1, 300)}, 0.1, {"tol": 1e-3})
    """

    solver: Any
    t_span: Any = None
    y0: Any = None
    samples: Any = None
    dt: Any = None  # a number, a function, "auto", or None for a sealed solver
    options: Mapping[str, Any] = field(default_factory=dict)  # defaults for `tdbcur run`, such as tol or t_eval
    write: Callable[[Any], Mapping[str, Any]] | None = None
