"""A `Solution` as a NetCDF-4 file. `docs/files.md` lists its variables."""

import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import Array, padded
from tdbcur_wrap.base.memory import require_memory
from tdbcur_wrap.base.values import to_json
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.results.lowrank import LowRank, fields_of, shaped
from tdbcur_wrap.results.observations import Observations
from tdbcur_wrap.results.record import Course, Record, Stats
from tdbcur_wrap.storage.netcdf import File, create, get, put, reading, storable, writing

PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,99}")
# Types that NetCDF lacks, and those that stand in for them.
STORED_AS = {"bool": "int8", "float16": "float32"}


R = TypeVar("R", bound=Record)


def write_solution(solution: Record, path: Path) -> None:
    layout, course = solution.final._layout, solution._course
    # A result takes the oldest version that holds it. 2 adds the counts of whole runs, 4 the marks, 5 the
    # observations, and 3 the rest.
    unused = np.array([state._layout.unused_flags[:, 0] for state in solution._states], np.int8)
    newer: dict[str, Any] = {"unused": (("time", "row"), unused)} if unused.any() else {}
    if any(state._layout.marks for state in solution._states):
        newer["marks"] = ("time", "row"), np.array([state._layout.marks_by_row[:, 0] for state in solution._states])
    if solution.weights is not None:
        newer["weights"] = ("sample",), solution.weights
    if len(solution.failed):
        newer["failed"] = ("failure",), solution.failed
    stats = {name: value for name, value in asdict(solution.stats).items() if value or not name.endswith("_runs")}
    # These have an attribute of their own, which a file may lack and a reader may ignore.
    cost = {name: value for name in ("plain_runs", "speedup") if np.isfinite(value := stats.pop(name, np.nan))}
    version = 4 if "marks" in newer else 3 if newer else 2 if "fine_runs" in stats else 1
    with writing(path, "result", 5 if solution._observed else version) as file:
        file.attrs.update(
            settings=to_json(solution.settings),
            stats=to_json(stats),
            cost=to_json(cost),
            fields=to_json(list(layout.shapes.items())),
            parameters=to_json([[name, values.dtype.str] for name, values in solution.samples.items()]),
        )
        if design := solution._design:  # for other programs: on loading, the samples show it again
            file.attrs["design"] = to_json({"name": "saltelli", "count": len(design.a), "groups": design.groups})
        put(file, "time", ("time",), solution.t)
        put(file, "rank", ("time",), solution.ranks)
        put(file, "error_estimate", ("time",), solution.error_estimates)
        put(file, "error_over_spread", ("time",), solution.errors_over_spread)  # which a reader may ignore
        _write_factors(file, solution._states)
        for name, (dimensions, values) in newer.items():
            put(file, name, dimensions, values)
        _write_moments(file, solution._states, layout)
        if seen := solution._observed:
            file.attrs["observe"] = seen.source
            put(file, "observation_time", ("observation_time",), seen.times)
            put(file, "series", ("series",), np.array(seen.names))
            put(file, "observations", ("observation_time", "series", "sample"), seen.values)
            put(file, "observation_error", ("series",), seen.errors[0])
            put(file, "observation_error_over_spread", ("series",), seen.errors[1])
        for i, (name, values) in enumerate(solution.samples.items()):
            axes = (f"param{i}_axis{axis}" for axis in range(1, values.ndim))
            stored = values.astype(STORED_AS.get(values.dtype.name, values.dtype.newbyteorder("=")))
            put(file, variable_name("param", name, i), ("sample", *axes), stored)
        put(file, "course_time", ("reading",), course.t)
        put(file, "course_error", ("reading",), course.errors)
        put(file, "course_S", ("reading", "course_mode"), padded(course.singular_values))
        put(file, "sampled_rows", ("time", "row_slot"), padded(course.rows))
        put(file, "sampled_columns", ("time", "column_slot"), padded(course.columns))


def read_solution(path: Path, kind: type[R]) -> R:
    with reading(path, "result") as file:
        factors = [file.variables[name] for name in ("U", "Y", "observations") if name in file.variables]
        needed = sum(np.prod(factor.shape, dtype=float) * factor.dtype.itemsize for factor in factors)
        require_memory(needed, f"Loading {path}", "Open it with xarray, which reads only what is used.")
        layout = Layout({name: tuple(shape) for name, shape in json.loads(file.attrs["fields"])})
        states = []
        for i, rank in enumerate(get(file, "rank")):
            U, S, Y = (np.ascontiguousarray(get(file, name, i)[..., :rank]) for name in "USY")
            cells = [get(file, name, i) for name in ("unused", "marks") if name in file.variables]
            own = layout.without(*cells) if cells else layout
            states.append(shaped(U, S, Y, own))
        samples = {
            name: get(file, variable_name("param", name, i)).astype(dtype)
            for i, (name, dtype) in enumerate(json.loads(file.attrs["parameters"]))
        }
        course = Course(
            get(file, "course_time"),
            _unpadded(get(file, "course_S")),
            get(file, "course_error"),
            _unpadded(get(file, "sampled_rows")),
            _unpadded(get(file, "sampled_columns")),
        )
        stats = Stats(**json.loads(file.attrs["stats"]), **json.loads(file.attrs.get("cost", "{}")))
        settings = json.loads(file.attrs["settings"])
        newer: dict[str, Any] = {name: get(file, name) for name in ("weights", "failed") if name in file.variables}
        if "error_over_spread" in file.variables:
            newer["_over_spread"] = get(file, "error_over_spread")
        if "observations" in file.variables:
            series = get(file, "observation_time"), get(file, "observations"), tuple(get(file, "series").tolist())
            errors = np.array([get(file, f"observation_error{end}") for end in ("", "_over_spread")])
            newer["_observed"] = Observations(*series, errors, str(file.attrs["observe"]))
        t, errors = get(file, "time"), get(file, "error_estimate")
        return kind(t, errors, stats, samples, settings, states, course, **newer)


def _write_factors(file: File, states: list[LowRank]) -> None:
    """U, S and Y, padded with zeros to the highest rank."""
    modes = max(state.rank for state in states)
    for name, axes in {"U": ("row",), "S": (), "Y": ("sample",)}.items():
        factors = [getattr(state, name) for state in states]
        sizes = {"time": len(states), **dict(zip(axes, factors[0].shape, strict=False)), "mode": modes}
        variable = create(file, name, sizes, factors[0].dtype)
        for i, factor in enumerate(factors):
            variable[i] = storable(np.pad(factor, [(0, 0)] * len(axes) + [(0, modes - factor.shape[-1])]))


def _write_moments(file: File, states: list[LowRank], layout: Layout) -> None:
    for statistic in ("mean", "std"):
        moments = [_moment(state, statistic) for state in states]
        for i, (name, shape) in enumerate(layout.shapes.items()):
            values = np.array([fields_of(moment)[name] for moment in moments])
            axes = (variable_name(f"axis{axis}", name, i) for axis in range(len(shape)))
            put(file, variable_name(statistic, name, i), ("time", *axes), values)


def _moment(state: LowRank, statistic: str) -> Any:
    """Weights that give a negative variance must not lose the result."""
    try:
        return getattr(state, statistic)()
    except InputError:
        return state._layout.unflatten(np.full(state._layout.size, np.nan))


def variable_name(prefix: str, name: str | None, index: int) -> str:
    """A user's name appears only if it is plain, since HDF5 gives some characters a meaning."""
    return prefix if name is None else f"{prefix}_{name if PLAIN_NAME.fullmatch(name) else index}"


def _unpadded(table: Array) -> list[Array]:
    return [row[row >= 0] for row in table]
