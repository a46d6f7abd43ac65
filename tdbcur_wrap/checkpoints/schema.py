"""The names in a checkpoint. They are its format, and stay as they are whatever becomes of the classes.

`docs/files.md` lists them.
"""

from typing import Any

import numpy as np

from tdbcur_wrap.controllers.steering import Control
from tdbcur_wrap.estimators.validation import validation_for
from tdbcur_wrap.history import History, Kept, Reading, RestorePoint, Revision, Saved
from tdbcur_wrap.linalg.factors import Factors
from tdbcur_wrap.stepping.setup import Setup

Record = dict[str, Any]

# For each type: the name in the file, and the attribute that it holds.
FIELDS: dict[type, dict[str, str]] = {
    Saved: {
        "history": "history",
        "controller": "control",
        "finished_samples": "done",
        "fallback_reason": "reason",
        "spread_bound_dropped": "relaxed",
        "rows_tried": "tried",
        "rows_failed": "failed",
        "tol_factor": "tightening",
    },
    History: {
        "restore_points": "points",
        "results": "kept",
        "curves": "trace",
        "suspects": "suspects",
        "all_suspects": "past_suspects",
        "accepted_windows": "windows",
        "rejected_windows": "redone_windows",
        "highest_rank": "max_rank",
    },
    RestorePoint: {
        "time": "t",
        "factors": "state",
        "row_residuals": "row_residual",
        "field_norms": "norms",
        "upper_error": "error",
        "reference_run": "reference",
        "strictness": "strictness",
    },
    Kept: {
        "time": "t",
        "factors": "state",
        "error_estimate": "estimate",
        "rows": "rows",
        "columns": "columns",
        "error_over_spread": "over_spread",
    },
    Reading: {"time": "t", "singular_values": "S", "error_estimate": "estimate"},
    Factors: {"U": "U", "S": "S", "Y": "Y", "row_scale": "scale"},
    Control: {
        "oversampling": "oversampling",
        "next_rank": "rank",
        "error_gain": "gain",
        "target_head_start": "head_start",
        "error_of_last_try": "retried",
        "work_share": "work",
        "steps_taken": "steps",
        "held_until": "hold",
        "failures": "failures",
        "target_divisor": "margin",
        "pinned_samples": "pinned",
        "draft": "revision",
        "halved_until": "short_until",
    },
    Revision: {
        "more_columns": "columns",
        "refinements": "refinements",
        "distance_to_try_rows_at": "near",
        "most_steps": "longest",
        "cut": "cut",
        "rows_per_mode": "rows_per_mode",
        "all_fields_shared": "shared",
        "long_step": "stride",
        "work_per_step": "rate",
        "held_out_distances": "curve",
        "stalls": "stalls",
    },
}
# An older file lacks these, and they take their defaults.
SINCE_FORMAT_3 = {
    "spread_bound_dropped",
    "strictness",
    "error_over_spread",
    "draft",
    "halved_until",
    "rows_tried",
    "rows_failed",
    "tol_factor",
}
# The type of the record, or of each record, under a name.
NESTED = {
    "history": History,
    "controller": Control,
    "restore_points": RestorePoint,
    "results": Kept,
    "curves": Reading,
    "factors": Factors,
    "draft": Revision,
}


def encode(saved: Saved, setup: Setup) -> Record:
    """Beside `saved` go the samples that have been run in full to each restore point."""
    times = [point.t for point in saved.history.points] if saved.history else []
    held = [(t, setup.runs.states[t]) for t in times if setup.runs.states.get(t)]
    runs = [{"time": t, "samples": tuple(each), "states": np.stack([*each.values()], axis=1)} for t, each in held]
    record = {"run": _record(saved), "full_runs": tuple(runs)}
    if setup.observed:
        steps = setup.clock.position(times[-1]) if times else None
        values = setup.observed.values
        record["observations"] = (
            values[..., : 0 if saved.done is None else saved.done.shape[2]] if steps is None else values[: steps + 1]
        )
    return record


def decode(record: Record, setup: Setup) -> Saved:
    for each in record["full_runs"]:
        setup.runs.put(each["samples"], each["time"], each["states"])
    if setup.observed:
        values = record["observations"]
        setup.observed.values[: len(values), :, : values.shape[2]] = values
    saved: Saved = _built(Saved, record["run"])
    return saved


def from_format_1(old: Record, setup: Setup, settings: Record) -> Record:
    """It counted time in steps, and each restore point held its own full runs. The controller starts afresh."""
    run: Record = {"history": None, "controller": None}
    run |= {"finished_samples": old.get("done"), "fallback_reason": old.get("reason", "")}
    if not (journal := old.get("journal")):
        return {"run": run, "full_runs": ()}

    def renamed(each: Record, **names: str) -> Record:
        new = {name: each[before] for name, before in names.items()}
        if "state" in each:
            new["factors"] = each["state"] | {"row_scale": each["state"]["scale"]}
        return new | {"time": setup.clock.after(setup.clock.start, each["position"])}

    points, runs, alone = [], [], len(setup.model.alone([0]))
    for each in journal["snapshots"]:
        point = renamed(each, row_residuals="misfit", field_norms="recent_norms", upper_error="strain")
        points.append(point | {"reference_run": None if alone else each["truth"]})
        if settings["witnesses"] and alone:
            drawn = validation_for(setup, settings["witnesses"], settings["seed"])[0]
            runs.append({"time": point["time"], "samples": (*drawn, *journal["probes"]), "states": each["truth"]})
    run["history"] = {
        "restore_points": tuple(points),
        "results": tuple(
            renamed(each, error_estimate="error", rows="rows", columns="columns") for each in journal["kept"]
        ),
        "curves": tuple(renamed(each, singular_values="S", error_estimate="error") for each in journal["trace"]),
        "suspects": journal["probes"],
        "all_suspects": journal["probed"],
        "accepted_windows": journal["windows"],
        "rejected_windows": journal["redone_windows"],
        "highest_rank": journal["max_rank"],
    }
    return {"run": run, "full_runs": runs}


def _record(value: Any) -> Any:
    if type(value) in FIELDS:
        return {name: _record(getattr(value, attribute)) for name, attribute in FIELDS[type(value)].items()}
    return tuple(map(_record, value)) if isinstance(value, tuple) else value


def _built(kind: type | None, record: Any) -> Any:
    if kind is None or record is None:
        return record
    if isinstance(record, tuple):
        return tuple(_built(kind, each) for each in record)
    names = (name for name in FIELDS[kind] if name in record or name not in SINCE_FORMAT_3)
    return kind(**{FIELDS[kind][name]: _built(NESTED.get(name), record[name]) for name in names})
