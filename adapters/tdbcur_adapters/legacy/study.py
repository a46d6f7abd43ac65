"""Read a study of a program from a TOML file, for `tdbcur run study.toml`. Paths are relative to that file."""

import contextlib
import inspect
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_adapters.errors import AdapterError
from tdbcur_adapters.legacy.executable import Executable
from tdbcur_adapters.legacy.sealed import Sealed
from tdbcur_wrap import Problem, draw, hookimpl

OPTIONS = "t_eval", "tol", "rank", "witnesses", "seed", "workers"
TABLES = "program", "fine", "coarse"
MOST_BYTES = 2**20


@hookimpl
def open_problem(path: Path) -> Problem | None:
    if path.suffix.lower() != ".toml":
        return None
    study = _loaded(path)
    _require_keys(f"{path}", study, ("t_span", "samples", *TABLES, *OPTIONS), ("t_span", "samples", "fine", "coarse"))
    with contextlib.chdir(path.parent):
        solver = Sealed(
            *(_executable(f"{path}, [{name}]", study.get("program", {}), study[name]) for name in TABLES[1:])
        )
    options = {name: study[name] for name in OPTIONS if name in study}
    return Problem(solver, study["t_span"], None, _samples(path, study["samples"]), None, options)


def _loaded(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise AdapterError(f"{path} is over {MOST_BYTES:,} bytes. Put the samples in a file of their own.")
        raw = path.read_bytes()
        return tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except (OSError, ValueError, RecursionError) as error:
        raise AdapterError(f"Cannot read {path}: {error}. Correct it, and save it as UTF-8.") from None


def _executable(where: str, shared: Any, own: Any) -> Executable:
    for table in shared, own:
        _require_keys(where, table, inspect.signature(Executable).parameters, ())
    try:
        constants = shared.get("constants", {}) | own.get("constants", {})
        return Executable(**{"command": ""} | shared | own | {"constants": constants})
    except (AdapterError, TypeError, ValueError) as error:
        raise AdapterError(f"{where}: {error}") from None


def _samples(path: Path, samples: Any) -> Any:
    """A file's name, or a table of count, design and seed with one distribution of scipy.stats for each parameter."""
    if isinstance(samples, str):
        return path.parent / samples
    from scipy import stats  # slow to import

    distributions: Any = (
        {name: each for name, each in samples.items() if isinstance(each, dict)} if isinstance(samples, dict) else {}
    )
    _require_keys(f"{path}, [samples]", samples, ("count", "design", "seed", *distributions), ("count",))
    for name, table in distributions.items():
        kind = getattr(stats, str(table.get("distribution")), None)
        try:
            if not isinstance(kind, stats.rv_continuous | stats.rv_discrete):
                raise TypeError(f"scipy.stats has no distribution {table.get('distribution')!r}")
            distributions[name] = kind(
                **{key: np.asarray(each, float) for key, each in table.items() if key != "distribution"}
            )
        except (TypeError, ValueError) as error:
            raise AdapterError(
                f'{path}, parameter {name!r}: {error}. Write it as {{ distribution = "norm", loc = 1, scale = 0.1 }}.'
            ) from None
    return draw(distributions, **{key: each for key, each in samples.items() if key not in distributions})


def _require_keys(where: str, table: Any, known: Collection[str], needed: Collection[str]) -> None:
    if not isinstance(table, dict):
        raise AdapterError(f"{where} is {table!r:.60}. Give a table.")
    for key in table.keys() - set(known):
        raise AdapterError(f"{where} has the unknown key {key!r}. The keys are {', '.join(known)}.")
    for key in set(needed) - table.keys():
        raise AdapterError(f"{where} lacks {key!r}. Add it.")
