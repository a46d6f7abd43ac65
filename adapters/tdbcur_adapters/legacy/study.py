"""Read a study of a program from a TOML file, for `tdbcur run study.toml`. Paths are relative to that file."""

import contextlib
import glob
import inspect
import json
import re
import tomllib
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_adapters.arguments import texts
from tdbcur_adapters.errors import warn
from tdbcur_adapters.legacy.executable import Executable
from tdbcur_adapters.legacy.grid_field import FIELD_KEYS, GridField
from tdbcur_adapters.legacy.sealed import Sealed
from tdbcur_wrap import InputError, Problem, draw, hookimpl

OPTIONS: tuple[str, ...] = "t_eval", "tol", "rank", "method", "on_failure", "weights", "witnesses", "seed", "workers"
OPTIONS += "relative_to", "missing", "observe"
MODELS = "fine", "coarse"
STUDY_KEYS = "t_span", "samples", "random_fields", "program", "coarse_cost", *MODELS, *OPTIONS
# A study with one of these tables is opened by the plugin of that name, through `plugin_study`.
PLUGIN_TABLES = ("modflow",)
PROGRAM_KEYS = [key for key in inspect.signature(Executable).parameters if key != "derived"]
# Of these, a model's own entries are added to the shared ones.
MERGED = "constants", "arrays"
MOST_BYTES = 2**20
# What a word processor or a web page puts in the place of a blank, a hyphen or a quote.
UNSEEN = "\xa0\xad\u2000-\u200f\u2028\u2029\u202f\u205f\u2060\u3000\ufeff"
LOOKALIKE = re.compile(f"[{UNSEEN}\u2010-\u2015\u2018-\u201e\u2212]")


@hookimpl
def open_problem(path: Path) -> Problem | None:
    if path.suffix.lower() != ".toml":
        return None
    study = _loaded(path)
    for name in study.keys() & PLUGIN_TABLES:
        if find_spec(f"tdbcur_{name}"):
            return None
        raise InputError(f"The table [{name}] in {path} needs a plugin. Install it: pip install ./plugins/{name}")
    _require_keys(f"{path}", study, STUDY_KEYS, ("t_span", "samples"))
    if "fine" not in study and ("coarse" in study or "program" not in study):
        raise InputError(f"{path} lacks 'fine'. Add a table [fine] with the program's command.")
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


def plugin_study(path: Path, name: str, make: Callable[[Any, dict[str, GridField]], Problem]) -> Problem | None:
    """A study whose solver is in the table `name`. In the file's folder, `make` gets that and the random fields."""
    try:
        if path.suffix.lower() != ".toml" or name not in (study := _loaded(path)):
            return None
    except InputError:  # `open_problem` has said why
        return None
    _require_keys(f"{path}", study, (name, "t_span", "samples", "random_fields", *OPTIONS), ("samples",))
    with contextlib.chdir(path.parent):
        problem = make(study[name], fields := _random_fields(path, study.get("random_fields", {})))
    samples, options = _samples(path, study["samples"], fields), {key: study[key] for key in OPTIONS if key in study}
    return replace(problem, t_span=study.get("t_span", problem.t_span), samples=samples, options=options)


def _loaded(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path} is over {MOST_BYTES:,} bytes. Put the samples in a file of their own.")
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        study = tomllib.loads(text)
    except (OSError, RecursionError) as error:
        raise InputError(f"Cannot read {path}: {error}. Check the file.") from None
    except UnicodeError as error:
        raise InputError(f"Cannot read {path}: {error}. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"Cannot read {path}: {error}. {_remedy(text, str(error))}") from None
    for character in sorted(set(re.findall(f"[{UNSEEN}]", json.dumps(study, ensure_ascii=False, default=str)))):
        warn(f"A text in {path} has {_called(character)}, which is kept as part of a word. Retype it if it is not.")
    return study


def _remedy(text: str, error: str) -> str:
    """For the line that TOML's error names."""
    place = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1].rstrip("\r") if place else text.rstrip().rpartition("\n")[2]
    if odd := LOOKALIKE.search(line.partition("#")[0]):
        return f"That line has {_called(odd[0])}, which TOML does not take. Retype it in plain characters."
    if "\\" in line:
        return "Write a path with /, or between single quotes."
    return f"Correct {line.strip()[:80]!r}. Text needs quotes, and decimals follow a point."


def _called(character: str) -> str:
    return f"a {unicodedata.name(character).lower()} (U+{ord(character):04X})"


def _executable(where: str, shared: Any, own: Any, fields: dict[str, GridField], study: str) -> Executable:
    for table in shared, own:
        _require_keys(where, table, PROGRAM_KEYS, ())
    if not (shared | own).get("command"):
        raise InputError(f"{where} lacks 'command'. Add the program to run, as in command = './model input.txt'.")
    try:
        given = {"derived": fields} | shared | own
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
        place = "under [fine]" if key in PROGRAM_KEYS else "above the first table" if key in STUDY_KEYS else ""
        remedy = f"Move it {place}." if place else f"The keys are {', '.join(known)}."
        raise InputError(f"{where} has the unknown key {key!r}. {remedy}")
    for key in set(needed) - table.keys():
        raise InputError(f"{where} lacks {key!r}. Add it.")
