"""Bind a call to the library's own signature, so that a rule sees the same whichever way an argument was given.

A *rule* records a function. It gets the required arguments by position, and the others by the library's names. It
names those that it honours, or takes `**options` if it hands them all to the library. Any other is refused.
"""

import inspect
from collections.abc import Callable, Collection
from functools import lru_cache
from inspect import Parameter
from typing import Any

from tdbcur_adapters.traced.memory import active

# These change no number. Whole samples raise the errors that they ask for.
WITHOUT_EFFECT = {"casting", "check_finite", "device", "like", "ndmax", "optimize", "subok"}


@lru_cache(maxsize=1024)
def _signature(function: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):  # some compiled functions have none, and more in older releases
        return None


def bound(function: Any, arguments: Any, options: dict[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The same call, in the form that a rule takes. Options that are at their defaults are left out."""
    try:
        given = (signature := _signature(function)) and signature.bind(*arguments, **options)
    except TypeError:  # a compiled function may take more than it declares
        given = None
    if not given:
        return tuple(arguments), dict(options)
    positional, named = list[Any](), dict[str, Any]()
    for name, value in given.arguments.items():
        kind, default = (parameter := given.signature.parameters[name]).kind, parameter.default
        if kind is Parameter.VAR_POSITIONAL:
            positional += value
        elif kind is Parameter.VAR_KEYWORD:
            named |= value
        elif kind is Parameter.POSITIONAL_ONLY or (kind is not Parameter.KEYWORD_ONLY and default is Parameter.empty):
            positional.append(value)
        elif value is not default and not (type(value) is type(default) and value == default):
            named[name] = value
    return tuple(positional), named


def require_honoured(name: str, options: Collection[str], honoured: Collection[str]) -> None:
    for option in options:
        if option not in honoured and option not in WITHOUT_EFFECT and (recorder := active()):
            recorder.refuse(f"{name} with the argument {option}=", "Leave it out, and write out what it does.")


def by_rule(name: str, rule: Callable[..., Any], arguments: Any, options: dict[str, Any]) -> Any:
    """Record a `bound` call of the function `name`."""
    signature = _signature(rule)
    if signature and not any(each.kind is Parameter.VAR_KEYWORD for each in signature.parameters.values()):
        require_honoured(name, options, signature.parameters)
        options = {key: each for key, each in options.items() if key in signature.parameters}
    return rule(*arguments, **options)


def following(function: Any, rule: Callable[..., Any]) -> Callable[..., Any]:
    """`rule`, with the signature of `function`."""
    name = getattr(function, "__name__", "a function")
    return lambda *arguments, **options: by_rule(name, rule, *bound(function, arguments, options))
