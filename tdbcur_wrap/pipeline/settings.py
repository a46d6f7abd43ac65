"""The arguments of `solve` that say how to solve, checked, and the loop that they make."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from tdbcur_wrap.base.values import positive_number, whole_number
from tdbcur_wrap.controllers.cost import RESTORE_POINTS, Cost, require_room
from tdbcur_wrap.controllers.explicit import ExplicitTolerance
from tdbcur_wrap.controllers.fixed import FixedRank
from tdbcur_wrap.controllers.implicit import ImplicitTolerance
from tdbcur_wrap.errors import InputError, suggest
from tdbcur_wrap.estimators.reference import Reference
from tdbcur_wrap.estimators.validation import Unchecked, Validation
from tdbcur_wrap.loop import Controller, Loop, Method
from tdbcur_wrap.methods.classic import Classic, ClassicMethod
from tdbcur_wrap.methods.coupled import CoupledMethod
from tdbcur_wrap.methods.implicit.integrator import ImplicitMethod
from tdbcur_wrap.methods.implicit.trial import EDGE_COLUMNS, HELD_OUT
from tdbcur_wrap.methods.own_code import OwnCode
from tdbcur_wrap.methods.windowed import Windowed, WindowedMethod
from tdbcur_wrap.stepping.study import Study

DEFAULT_TOL = 1e-4
# The least `tol`, in machine epsilons of the state.
LEAST_TOL = 64
METHODS: dict[str, type[Windowed] | type[Classic]] = {
    "windowed": Windowed,
    "classic": Classic,
    "regression": Windowed,  # which uses none of its options
    "auto": Windowed,
}


@dataclass(frozen=True)
class Settings:
    """With neither `tol` nor `rank`, the classic method's thresholds choose the rank."""

    options: Windowed | Classic
    tol: float | None
    rank: int | None
    witnesses: int
    seed: int

    @property
    def method(self) -> str:
        return "classic" if isinstance(self.options, Classic) else "windowed"

    def suited_to(self, study: Study) -> "Settings":
        """Samples that interact cannot go through a window on their own, so they take the classic method."""
        if study.model.coupled and isinstance(self.options, Windowed):
            return replace(self, options=Classic(extra_rows=self.options.extra_rows))
        return self

    def describe(self) -> dict[str, Any]:
        return {"method": self.method} | asdict(self)


def make_settings(method: Any, tol: Any, rank: Any, witnesses: Any, seed: Any) -> Settings:
    options = METHODS[method]() if isinstance(method, str) and method in METHODS else method
    if not isinstance(options, Windowed | Classic):
        raise InputError(
            f"method is {method!r}.{suggest(method, METHODS)} Give 'windowed', 'classic', 'regression', 'auto', "
            "Windowed(...) or Classic(...)."
        )
    if tol is not None and (rank is not None or _thresholds(options)):
        other = "rank" if rank is not None else "Classic's thresholds"
        raise InputError(f"tol and {other} would each set the rank. Give one of the two.")
    if rank is not None:
        rank = whole_number("rank", rank, 1)
    elif not _thresholds(options):
        tol = checked_tol(tol)
    return Settings(options, tol, rank, whole_number("witnesses", witnesses, 0), whole_number("seed", seed, 0))


def checked_tol(tol: Any) -> float:
    checked = DEFAULT_TOL if tol is None else positive_number("tol", tol)
    if checked >= 1:
        raise InputError(f"tol is {checked:g}, but it is a relative error. Give one below 1, such as 1e-4.")
    return checked


def require_feasible(study: Study, settings: Settings) -> None:
    """What can be refused before the solver is tried."""
    require_precision(settings.tol, study.model.dtype)
    require_room(study, min(settings.rank or 1, study.full_rank), RESTORE_POINTS if settings.tol else 1)


def make_loop(study: Study, settings: Settings) -> Loop:
    options, tol, model = settings.options, settings.tol, study.model
    tol = tol and tol - float(np.max(study.pilots.errors))  # what time stepping has left
    estimator = Unchecked(study)
    if settings.witnesses:
        estimator = (Reference if model.coupled else Validation)(study, settings.witnesses, settings.seed, tol or 0)
    method: Method
    controller: Controller = FixedRank(study, settings.rank, options.extra_rows, _thresholds(options))
    if isinstance(options, Classic):
        if model.implicit:
            raise InputError("The classic method has no rows for a step that solves a system. Use method='windowed'.")
        method = (CoupledMethod if model.coupled else ClassicMethod)(options, study.stepper)
    elif model.implicit:
        method = ImplicitMethod(options, study, settings.seed)
    else:
        method = WindowedMethod(options, study.stepper, OwnCode(study))
    if tol:
        cost = Cost(study, estimator.side_columns + model.implicit * (2 * HELD_OUT + EDGE_COLUMNS))
        kind = ImplicitTolerance if model.implicit else ExplicitTolerance
        controller = kind(study, tol, cost, options.extra_rows, method.longest_window(1))
    return Loop(study, method, estimator, controller)


def require_precision(tol: float | None, dtype: np.dtype[Any]) -> None:
    least = LEAST_TOL * float(np.finfo(dtype).eps)
    if tol is not None and tol < least:
        raise InputError(
            f"tol = {tol:g} is below the precision of a {dtype} state. Give at least {least:.1e}, "
            "or give y0 in higher precision."
        )


def _thresholds(options: Windowed | Classic) -> tuple[float, float] | None:
    return options.thresholds if isinstance(options, Classic) else None
