"""Register one solver or plugin with a manager of its own, refusing what pluggy would let pass."""

import functools
import inspect
from collections.abc import Callable
from operator import itemgetter
from types import SimpleNamespace
from typing import Any

import pluggy

from tdbcur_wrap.errors import HookError, suggest
from tdbcur_wrap.hooks import spec
from tdbcur_wrap.hooks.markers import PROJECT, hookimpl

PLUGIN_HOOKS = "register_problems", "open_problem"
HOOKS = tuple(name for name, each in vars(spec).items() if hasattr(each, f"{PROJECT}_spec"))
MARK = f"{PROJECT}_impl"


def bind(plugin: object, *, skip_optional: bool = False) -> dict[str, pluggy.HookCaller]:
    """A caller for each hook that `plugin` implements."""
    functions = marked(plugin, skip_optional=skip_optional)
    hooks = {name: _implementation(plugin, name, function) for name, function in functions.items()}
    manager = pluggy.PluginManager(PROJECT)
    manager.add_hookspecs(spec)
    # Given the plugin itself, pluggy would evaluate its properties and compare it with ==.
    manager.register(SimpleNamespace(**hooks), name="plugin")
    return {name: getattr(manager.hook, name) for name in hooks}


def direct(hook: pluggy.HookCaller) -> tuple[Callable[..., Any], Callable[[dict[str, Any]], Any]]:
    """The hook's one implementation, and a function that picks its arguments by name."""
    (implementation,) = hook.get_hookimpls()
    function, names = getattr(implementation.function, "direct", (implementation.function, implementation.argnames))
    return function, itemgetter(*names)


def marked(plugin: object, *, skip_optional: bool = False) -> dict[str, Callable[..., Any]]:
    """The marked functions by hook name, found without running any of the plugin's code.

    With `skip_optional`, a hook that is marked `optionalhook` may be one that this release lacks.
    """
    hooks: dict[str, Callable[..., Any]] = {}
    for attribute in dir(plugin):
        raw = inspect.getattr_static(plugin, attribute, None)
        inner = raw.__func__ if isinstance(raw, staticmethod | classmethod) or inspect.ismethod(raw) else raw
        options = inspect.getattr_static(inner, MARK, None) or inspect.getattr_static(raw, MARK, None)
        if not isinstance(options, dict):
            continue
        name = options.get("specname") or attribute
        if name not in HOOKS:
            if skip_optional and options.get("optionalhook"):
                continue
            raise HookError(
                f"{label(plugin)} marks {name!r} as a hook, but there is none of that name."
                f"{suggest(name, HOOKS)} Rename it to one of {', '.join(HOOKS)}, or remove the mark."
            )
        if name in hooks:
            raise HookError(f"{label(plugin)} implements {name} twice. Keep one.")
        if options.get("wrapper") or options.get("hookwrapper"):
            raise HookError(f"{name} is marked as a wrapper, but has nothing to wrap. Use a plain @hookimpl.")
        hooks[name] = getattr(plugin, attribute)
    return hooks


def _implementation(plugin: object, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """A plain function with the spec's signature that calls `function`.

    pluggy's releases differ in how they read decorated and compiled functions, so they never see one.
    """
    offered = list(inspect.signature(getattr(spec, name)).parameters)
    parameters = inspect.signature(function).parameters.values()
    if inspect.isgeneratorfunction(function) or inspect.iscoroutinefunction(function):
        raise HookError(f"{name} is a generator or a coroutine. Make it a plain function that returns.")
    for parameter in parameters:
        _check_argument(plugin, name, parameter, offered)
    named = [offered.index(p.name) for p in parameters if p.name in offered]
    takes_rest = any(p.kind is p.VAR_KEYWORD for p in parameters)
    rest = {argument: i for i, argument in enumerate(offered) if takes_rest and i not in named}

    @functools.wraps(getattr(spec, name), updated=())
    def hook(*values: Any) -> Any:
        return function(*[values[i] for i in named], **{argument: values[i] for argument, i in rest.items()})

    if not takes_rest and len(named) > 1:  # spares a call that may take as long as the hook does
        vars(hook)["direct"] = function, [offered[i] for i in named]
    return hookimpl(hook)


def _check_argument(plugin: object, name: str, parameter: inspect.Parameter, offered: list[str]) -> None:
    about = f"The argument {parameter.name!r} of {name}"
    remedy = f"List plainly those that it uses of ({', '.join(offered)})."
    if parameter.kind is parameter.VAR_POSITIONAL:
        raise HookError(f"{name} takes {parameter}, but hooks get their arguments by name. {remedy}")
    if parameter.default is not parameter.empty:
        # An unrelated name is the solver's own setting, and keeps its default.
        if suggest(parameter.name, offered, likeness=0.85):
            raise HookError(f"{about} has a default, so it would never get a value. {remedy}")
    elif parameter.kind is parameter.KEYWORD_ONLY:
        raise HookError(f"{about} is keyword-only, so it would never get a value. {remedy}")
    elif parameter.name == "self" and inspect.isclass(plugin):
        raise HookError(f"{plugin.__name__} is a class. Pass an instance: {plugin.__name__}(...).")
    elif parameter.name not in offered and parameter.kind is not parameter.VAR_KEYWORD:
        raise HookError(f"{about} is not one that the hook offers.{suggest(parameter.name, offered)} {remedy}")


def unmarked(solver: object, wanted: tuple[str, ...]) -> str:
    """A sentence on the attributes that look like the `wanted` hooks but carry no mark."""
    hooks = marked(solver)
    alike = [name for name in dir(solver) if name not in hooks and suggest(name, wanted)]
    return f" It has {', '.join(alike)} without the mark." if alike else ""


def label(plugin: object) -> str:
    named = inspect.ismodule(plugin) or inspect.isclass(plugin) or inspect.isroutine(plugin)
    return repr(getattr(plugin, "__name__", "") if named else type(plugin).__name__)
