"""Run a PDE solver for thousands of parameter samples by advancing a few of them, and a few grid points.

The names here are the public interface. The modules below are not.
"""

from tdbcur_wrap.api import check, describe, load, solve, solve_full
from tdbcur_wrap.arguments.problem import Problem
from tdbcur_wrap.errors import (
    HookError,
    InputError,
    NonFiniteError,
    TdbCurError,
    TdbCurWarning,
    ToleranceError,
    WorkerError,
)
from tdbcur_wrap.hooks.markers import hookimpl
from tdbcur_wrap.inputs.draw import draw
from tdbcur_wrap.inputs.field import RandomField
from tdbcur_wrap.methods.classic import Classic
from tdbcur_wrap.methods.windowed import Windowed
from tdbcur_wrap.parallel.pool import Factory
from tdbcur_wrap.results.join import join
from tdbcur_wrap.results.lowrank import LowRank
from tdbcur_wrap.results.solution import Solution
from tdbcur_wrap.study import Study

__version__ = "0.1.0"

__all__ = [
    "Classic",
    "Factory",
    "HookError",
    "InputError",
    "LowRank",
    "NonFiniteError",
    "Problem",
    "RandomField",
    "Solution",
    "Study",
    "TdbCurError",
    "TdbCurWarning",
    "ToleranceError",
    "Windowed",
    "WorkerError",
    "check",
    "describe",
    "draw",
    "hookimpl",
    "join",
    "load",
    "solve",
    "solve_full",
]
