"""A saved study: its options, and what it has learnt. `docs/studies.md` lists the names, which are its format."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.arguments.observer import make_observer
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.methods.classic import Classic
from tdbcur_wrap.methods.learnt import Learnt, LearntModes, LearntRuns, LearntWindow, Values
from tdbcur_wrap.methods.projected.columns import Track
from tdbcur_wrap.methods.windowed import Windowed
from tdbcur_wrap.models.kinds.sealed import WholeRun
from tdbcur_wrap.storage.netcdf import reading, writing
from tdbcur_wrap.storage.records import read_records, write_records

Record = dict[str, Any]

# The options that are stored. The others belong to a machine or to one ensemble.
OPTIONS = (
    *("t_span", "dt", "tol", "rank", "t_eval", "method", "scheme", "witnesses", "seed"),
    *("weights", "on_failure", "relative_to", "missing", "observe"),
)
FUNCTION = "function"  # in place of a `dt` that is one


def write_study(path: Path, options: Record, calls: int, parameters: Values | None, learnt: Learnt) -> None:
    """`parameters` are those of no sample, which show their names, types and shapes."""
    windows = (each for each in learnt.windows.values() if all(map(_is_plain, _keys(each.tracks))))
    contents = {
        "options": {name: _option(name, options[name]) for name in OPTIONS},
        "calls": calls,
        "parameters": parameters and _values(parameters),
        "reference": _runs(learnt.reference),
        "fitted_runs": _runs(learnt.fitted),
        "windows": tuple(map(_window, windows)),
        "explicit_windows": tuple({"start": each.start, "end": each.end, "modes": each.modes} for each in learnt.modes),
        "rows": learnt.rows,
        "tol_factor": learnt.tightening,
    }
    with writing(path, "study") as file:
        write_records(file, contents)


def read_study(path: Path) -> tuple[Record, int, Values | None, Learnt]:
    with reading(path, "study") as file:
        found = read_records(file)
        windows = {each["steps"][0, 0].item(): _built_window(each) for each in found["windows"]}
        fitted, reference = (_built_runs(found[name]) for name in ("fitted_runs", "reference"))
        options = {name: _built_option(name, value) for name, value in found["options"].items()}
        modes = tuple(
            LearntModes(each["start"], each["end"], each["modes"]) for each in found.get("explicit_windows", ())
        )
        learnt = Learnt(windows, fitted, found["rows"], found["tol_factor"], reference, modes)
        return options, found["calls"], found["parameters"] and _built_values(found["parameters"]), learnt


def _option(name: str, value: Any) -> Any:
    if name == "observe" and value is not None:
        parts = make_observer(value).parts.items()
        return tuple((field, part if part.ndim == 1 else _matrix(part)) for field, part in parts)
    if isinstance(value, Windowed | Classic):
        return {"classic": isinstance(value, Classic), "options": asdict(value)}
    if value is None or isinstance(value, str):
        return value
    if name == "scheme":
        return tuple(np.array(each, float) for each in value)
    if name == "weights":
        return None
    return FUNCTION if callable(value) else np.asarray(value).tolist()


def _built_option(name: str, value: Any) -> Any:
    if name == "observe" and value:
        return {field: _built_matrix(part) if isinstance(part, dict) else part for field, part in value}
    if isinstance(value, dict):
        return (Classic if value["classic"] else Windowed)(**value["options"])
    return value


def _matrix(matrix: Any) -> Record:
    return {"data": matrix.data, "indices": matrix.indices, "starts": matrix.indptr, "shape": matrix.shape}


def _built_matrix(record: Record) -> Any:
    return scipy.sparse.csr_array((record["data"], record["indices"], record["starts"]), record["shape"])


def _values(params: Values) -> Record:
    """As bytes, since NetCDF lacks some of their types."""
    return {
        name: {"type": each.dtype.str, "shape": each.shape, "bytes": np.frombuffer(each.tobytes(), np.uint8)}
        for name, each in params.items()
    }


def _built_values(record: Record) -> Values:
    return {name: np.frombuffer(each["bytes"], each["type"]).reshape(each["shape"]) for name, each in record.items()}


def _runs(learnt: LearntRuns | None) -> Record | None:
    if not learnt:
        return None
    return {
        "parameters": _values(learnt.params),
        "times": learnt.times,
        "fields": tuple(learnt.runs[0].layout.shapes.items()),
        "runs": tuple({"states": run.values, "observations": run.observed} for run in learnt.runs),
    }


def _built_runs(record: Record | None) -> LearntRuns | None:
    if not record:
        return None
    layout = Layout(dict(record["fields"]))
    runs = [WholeRun(layout, each["states"], 0.0, each["observations"]) for each in record["runs"]]
    return LearntRuns(_built_values(record["parameters"]), runs, record["times"])


def _window(window: LearntWindow) -> Record:
    return {
        "steps": np.array(window.steps),
        "parameters": _values(window.params),
        "columns": tuple(map(_track, window.tracks)),
        "in_bases": tuple(window.in_bases.tolist()),
        "cut": window.cut,
        "refinements": window.refinements,
    }


def _built_window(record: Record) -> LearntWindow:
    steps, tracks = [(t, dt) for t, dt in record["steps"].tolist()], list(map(_built_track, record["columns"]))
    params, in_bases = _built_values(record["parameters"]), np.array(record["in_bases"], bool)
    return LearntWindow(steps, params, tracks, in_bases, record["cut"], record["refinements"])


def _track(track: Track) -> Record:
    """The solutions of one type lie end to end, as a file takes long to write many small arrays."""
    by_type: dict[str, list[Array]] = {}
    for _, x in (each for call in track.solutions for each in call):
        by_type.setdefault(x.dtype.name, []).append(x.ravel())
    return {
        "states": track.states,
        "solves": tuple(tuple((key, x.dtype.name, x.shape) for key, x in call) for call in track.solutions),
        "solutions": {name: np.concatenate(each) for name, each in by_type.items()},
    }


def _built_track(record: Record) -> Track:
    left = dict(record["solutions"])

    def next_of(name: str, shape: tuple[int, ...]) -> Array:
        x, left[name] = np.split(left[name], [int(np.prod(shape))])
        return x.reshape(shape)

    return Track(0, record["states"], [[(key, next_of(*form)) for key, *form in call] for call in record["solves"]])


def _keys(tracks: list[Track]) -> set[Any]:
    return {key for track in tracks for call in track.solutions for key, _ in call}


def _is_plain(key: Any) -> bool:
    """Whether it comes back from the file as it went in."""
    return (
        all(map(_is_plain, key)) if isinstance(key, tuple) else isinstance(key, str | int | float | np.integer | None)
    )
