"""Arrays that are computed later, by NumPy alone, so that `Traced` can record them. Constants are plain arrays."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Formula:
    """`function` of the `arguments`, or a value from outside if it is None. It `varies` if it changes during a run."""

    function: Callable[..., Any] | None = None
    arguments: tuple[Any, ...] = ()
    varies: bool = True


def apply(function: Callable[..., Any], *arguments: Any) -> Any:
    """A formula, or the result itself if all the arguments are constants."""
    formulas = [each for each in arguments if isinstance(each, Formula)]
    return Formula(function, arguments, any(each.varies for each in formulas)) if formulas else function(*arguments)


def evaluate(formula: Any, known: dict[Formula, Any]) -> Any:
    """`known` has the values from outside, and gains all that is computed."""
    if not isinstance(formula, Formula):
        return formula
    if formula not in known:
        assert formula.function
        known[formula] = formula.function(*[evaluate(each, known) for each in formula.arguments])
    return known[formula]


def lasting(results: Iterable[Any]) -> list[Formula]:
    """The largest parts of `results` that do not vary, which a sample need compute only once."""
    seen, waiting = dict[Formula, None](), list(results)
    while waiting:
        if isinstance(each := waiting.pop(), Formula) and each not in seen:
            seen[each] = None
            waiting += each.arguments if each.varies else ()
    return [each for each in seen if not each.varies]
