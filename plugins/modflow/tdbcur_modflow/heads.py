"""Write statistics as MODFLOW's binary head files, in double precision."""

import os
import struct
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from tdbcur_modflow.simulation import HDRY, HNOFLO, Array, FlowModel, TimeSteps
from tdbcur_wrap import InputError

# A cell counts as dry if its mean head is within this share of its thickness from its bottom.
DRY = 1e-3


def head_records(model: FlowModel, schedule: TimeSteps, t: float, values: Array, mean: Array) -> bytes:
    """One for each layer. The `mean` shows which cells are dry."""
    step, marked = schedule.ending_at(t), np.full(model.size, HNOFLO)
    dry = model.is_dry(mean.reshape(-1)[model.places] - DRY * (model.top - model.bottom))
    marked[model.places] = np.where(dry, HDRY, np.nan_to_num(values.reshape(-1)[model.places], nan=HNOFLO))
    layers = model.shape[0] if len(model.shape) > 1 else 1
    period, end, columns = schedule.periods[step], schedule.ends[step], model.shape[-1]
    when = struct.pack(
        "<2i2d16s", schedule.numbers[step] + 1, period + 1, end - schedule.period_starts[period], end, b"HEAD".ljust(16)
    )
    return b"".join(
        when + struct.pack("<3i", columns, len(layer) // columns, i + 1) + layer.astype("<f8").tobytes()
        for i, layer in enumerate(marked.reshape(layers, -1))
    )


def checked_paths(given: Iterable[str | os.PathLike[str]], inputs: Iterable[Path]) -> list[Path]:
    paths, taken = [], {each.resolve() for each in inputs}
    for each in given:
        if not isinstance(each, str | os.PathLike):
            raise InputError(f"A head file is named {each!r:.60}. Give a path.")
        if (path := Path(each).resolve()) in taken:
            raise InputError(
                f"{path} is named twice, or is an input of the simulation. Give the head file another name."
            )
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise InputError(
                f"Cannot write the head file {path}. Name a file in a folder that exists and can be written."
            )
        paths.append(path)
        taken.add(path)
    return paths


def write_whole(path: Path, records: Iterable[bytes]) -> None:
    """An earlier file stays as it was unless the new one is complete."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with open(partial, "wb") as file:
            file.writelines(records)
        partial.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Give another path.") from None
    finally:
        partial.unlink(missing_ok=True)
