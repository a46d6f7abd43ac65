"""The problems of Donello et al., registered like any other plugin's."""

from collections.abc import Callable

from tdbcur_problems.burgers import burgers, burgers_nonlinear
from tdbcur_wrap import Problem, hookimpl

__all__ = ["burgers", "burgers_nonlinear"]


@hookimpl
def register_problems() -> dict[str, Callable[..., Problem]]:
    return {"burgers": burgers, "burgers-nonlinear": burgers_nonlinear}
