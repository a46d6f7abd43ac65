"""What every kind of solver declares, and the choice of a kind from a solver's hooks."""

import pkgutil
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any, ClassVar, dataclass_transform

import pluggy

from tdbcur_wrap.errors import HookError, InputError
from tdbcur_wrap.hooks.binding import HOOKS, PLUGIN_HOOKS, label, marked, unmarked
from tdbcur_wrap.models.meter import Meter
from tdbcur_wrap.sampling.samples import Samples

SOLVES = frozenset({"solve_columns", "reduce_solves"})
KINDS: list[type["Solver"]] = []


@dataclass_transform(frozen_default=True, eq_default=False)
@dataclass(frozen=True, eq=False)
class Solver:
    """A solver bound to its samples. A subclass that defines `claims` is a kind of solver."""

    hooks: Mapping[str, pluggy.HookCaller]
    samples: Samples
    meter: Meter

    precedence: ClassVar[int] = 0  # of the kinds that claim a solver, the highest has it
    takes_steps: ClassVar[bool] = True
    column_hook: ClassVar[str]  # all that whole samples need
    row_hook: ClassVar[str] = ""  # what windows need too, with the `reach_hooks`
    reach_hooks: ClassVar[tuple[str, ...]] = ("adjacency",)
    meant_hooks: ClassVar[tuple[str, ...]] = ()  # with no row hook: those that it is a mistake to have left unmarked
    excluded: ClassVar[frozenset[str]]  # hooks that it must not have
    advice: ClassVar[str]  # for a solver that has one of them
    methods: ClassVar[Mapping[str, str]] = {}  # what serves "windowed", "classic" or "projected", from `RECIPES`
    refusals: ClassVar[Mapping[str, str]] = {}  # what it cannot be asked for, and the error's message

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False)(cls)  # or it would take new attributes
        if "claims" in vars(cls):
            KINDS.append(cls)

    @classmethod
    def claims(cls, hooks: Collection[str]) -> bool:
        """Whether a solver with these hooks is meant to be of this kind, though it may lack some."""
        raise NotImplementedError

    @property
    def keeps_runs(self) -> bool:
        """Whether the solver keeps its own whole runs. It can tell when a program has changed, as we cannot."""
        return False

    @property
    def coarse_cost(self) -> float | None:
        """Of a low-fidelity run, in fine runs, if the user has given it."""
        return None

    @classmethod
    def require(cls, use: str, preface: str = "") -> None:
        if use in cls.refusals:
            raise InputError(preface + cls.refusals[use])


def kind_for(hooks: Collection[str]) -> Any:
    """The class that claims these hooks, or None."""
    _import_kinds()
    return max((kind for kind in KINDS if kind.claims(hooks)), key=lambda kind: kind.precedence, default=None)


def kind_of(solver: object, *, need_rows: bool = False) -> Any:
    """The class for `solver`. The hooks `SOLVES` may decline, so they count only after `Model.examined`."""
    hooks = [name for name in marked(solver) if name not in PLUGIN_HOOKS]
    if (kind := kind_for({*hooks} - SOLVES)) is None:
        raise HookError(
            f"{label(solver)} implements neither step_columns and step_rows, nor rhs_columns and rhs_rows."
            f"{unmarked(solver, HOOKS)} Give one pair and adjacency, each marked with "
            "@tdbcur_wrap.hookimpl, or use an adapter from tdbcur_adapters."
        )
    if kind.excluded.intersection(hooks):
        raise HookError(f"{label(solver)} implements {', '.join(hooks)}. {kind.advice}")
    if len(SOLVES.intersection(hooks)) == 1:
        raise HookError(
            f"{label(solver)} implements only one of solve_columns and reduce_solves. Give both, or neither."
        )
    needed = (
        (kind.column_hook, kind.row_hook, *kind.reach_hooks) if need_rows and kind.row_hook else (kind.column_hook,)
    )
    if need_rows and not kind.row_hook and any(callable(getattr(solver, name, None)) for name in kind.meant_hooks):
        needed += kind.meant_hooks
    present = {*hooks, "adjacency"} if "guide_rows" in hooks else hooks
    if missing := tuple(name for name in needed if name not in present):
        raise HookError(
            f"{label(solver)} lacks the hook {' and '.join(missing)}.{unmarked(solver, missing)} "
            f"Implement {', '.join(needed)}, each marked with @tdbcur_wrap.hookimpl."
        )
    return kind


@cache
def _import_kinds() -> None:
    package = import_module("tdbcur_wrap.models.kinds")
    for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
        import_module(module.name)
