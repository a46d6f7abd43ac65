"""Read a study of a program from a TOML file, for `tdbcur run study.toml`. Paths are relative to that file."""

import contextlib
import glob
import inspect
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_adapters.arguments import texts
from tdbcur_adapters.legacy.executable import Executable
from tdbcur_adapters.legacy.grid_field import FIELD_KEYS, GridField
from tdbcur_adapters.legacy.sealed import Sealed
from tdbcur_wrap import InputError, Problem, draw, hookimpl

OPTIONS = "t_eval", "tol", "rank", "method", "on_failure", "weights", "witnesses", "seed", "workers"
MODELS = "fine", "coarse"
# Of these, a model's own entries are added to the shared ones.
MERGED = "constants", "arrays"
MOST_BYTES = 2**20


@hookimpl
def open_problem(path: Path) -> Problem | None:
    if path.suffix.lower() != ".toml":
        return None
    study = _loaded(path)
    needed = "t_span", "samples", *(["fine"] if "coarse" in study or "program" not in study else [])
    _require_keys(
        f"{path}", study, ("t_span", "samples", "random_fields", "program", "coarse_cost", *MODELS, *OPTIONS), needed
    )
    own = glob.escape(path.name)
    with contextlib.chdir(path.parent):
        fields = _random_fields(path, study.get("random_fields", {}))
        programs = [
            _executable(f"{path}, [{name}]", study.get("program", {}), study.get(name, {}), fields, own)
            for name in MODELS[: 1 + ("coarse" in study)]
        ]
    options = {name: study[name] for name in OPTIONS if name in study}
    solver = Sealed(*programs, coarse_cost=study.get("coarse_cost"))
    return Problem(solver, study["t_span"], None, _samples(path, study["samples"], fields), None, options)


def _loaded(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size <= MOST_BYTES:
            raw = path.read_bytes()
            return tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"Cannot read {path}: {error}. Correct it, and save it as UTF-8.") from None
    raise InputError(f"{path} is over {MOST_BYTES:,} bytes. Put the samples in a file of their own.")


def _executable(where: str, shared: Any, own: Any, fields: dict[str, GridField], study: str) -> Executable:
    for table in shared, own:
        _require_keys(where, table, [key for key in inspect.signature(Executable).parameters if key != "derived"], ())
    try:
        given = {"command": "", "derived": fields} | shared | own
        given |= {key: shared.get(key, {}) | own.get(key, {}) for key in MERGED}
        if "case" in given:  # a new tol must not look like a new case
            given["ignore"] = [*texts("ignore", given.get("ignore", [])), study]
        return Executable(**given)
    except (TypeError, ValueError, OSError) as error:
        raise InputError(f"{where}: {error}") from None


def _random_fields(path: Path, tables: Any) -> dict[str, GridField]:
    _require_keys(f"{path}, [random_fields]", tables, tables, ())
    fields: dict[str, GridField] = {}
    for name, table in tables.items():
        _require_keys(where := f"{path}, [random_fields.{name}]", table, FIELD_KEYS, ("length",))
        try:
            fields[name] = GridField(**table)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    if len({field.inputs for field in fields.values()}) < len(fields):
        raise InputError(f"{path}: two random fields have the same inputs. Give each its own, as in inputs = 'eta'.")
    return fields


def _samples(path: Path, samples: Any, fields: dict[str, GridField]) -> Any:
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
            raise InputError(
                f'{path}, parameter {name!r}: {error}. Write it as {{ distribution = "norm", loc = 1, scale = 0.1 }}.'
            ) from None
    inputs = {field.inputs: stats.norm(scale=np.ones(field.terms)) for field in fields.values()}
    return draw(inputs | distributions, **{key: each for key, each in samples.items() if key not in distributions})


def _require_keys(where: str, table: Any, known: Collection[str], needed: Collection[str]) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{where} is {table!r:.60}. Give a table.")
    for key in table.keys() - set(known):
        raise InputError(f"{where} has the unknown key {key!r}. The keys are {', '.join(known)}.")
    for key in set(needed) - table.keys():
        raise InputError(f"{where} lacks {key!r}. Add it.")
