"""Open a study file that has a table `[modflow]`, for `tdbcur run study.toml`."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from tdbcur_adapters.legacy.study import plugin_study
from tdbcur_modflow.heads import checked_paths
from tdbcur_modflow.solver import Modflow
from tdbcur_wrap import InputError, Problem, Solution, hookimpl

KEYS = "folder", "library", "inputs", "factors", "mean", "std"
FORMS = 'Give the name of a parameter or of a random field, or a table such as { name = "k", times = 0.1 }.'


@hookimpl
def open_problem(path: Path) -> Problem | None:
    return plugin_study(path, "modflow", partial(_problem, f"{path}, [modflow]"))


def _problem(where: str, table: Any, fields: Mapping[str, Callable[..., Any]]) -> Problem:
    if not isinstance(table, dict) or "folder" not in table:
        raise InputError(f"{where} lacks 'folder'. Add the simulation's folder, as in folder = \"valley\".")
    for key in table.keys() - KEYS:
        raise InputError(f"{where} has the unknown key {key!r}. The keys are {', '.join(KEYS)}.")
    if ("mean" in table) != ("std" in table):
        raise InputError(f"{where} names only one head file. Give both mean and std.")
    inputs, factors = (_functions(f"{where}, {key}", table.get(key, {}), fields) for key in ("inputs", "factors"))
    model = Modflow(table["folder"], inputs, factors=factors, library=table.get("library"))
    paths = checked_paths([table[key] for key in ("mean", "std") if key in table], model._library.files.sources)

    def write(solution: Solution) -> dict[str, Path]:
        model.write_heads(solution, *paths)
        return {"mean heads": paths[0], "std of heads": paths[1]}

    return Problem(model, model.t_span, model.y0, None, model.dt, write=write if paths else None)


def _functions(where: str, table: Any, fields: Mapping[str, Callable[..., Any]]) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f'{where} is {table!r:.60}. Give a table, such as {{ "npf/k" = "k" }}.')
    functions = {}
    for key, given in table.items():
        own = given if isinstance(given, dict) else {"name": given}
        name, times = own.get("name"), own.get("times", 1)
        if own.keys() - {"name", "times"} or not isinstance(name, str) or type(times) not in (int, float):
            raise InputError(f"{where}: {key!r} is {given!r:.60}. {FORMS}")
        functions[key] = partial(_value, fields.get(name), name, times)
    return functions


def _value(field: Callable[..., Any] | None, name: str, times: float, params: Mapping[str, Any]) -> Any:
    return times * (field(params) if field else params[name])
