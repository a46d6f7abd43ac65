"""Save a run as it goes, and take it up again only if the inputs are the same."""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_wrap.checkpoints.rerun import require_same_runs
from tdbcur_wrap.checkpoints.schema import decode, encode, from_format_1
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.history import Saved
from tdbcur_wrap.models.kinds.sealed import FINE, WholeRun
from tdbcur_wrap.stepping.setup import Setup
from tdbcur_wrap.storage.atomic import require_writable
from tdbcur_wrap.storage.netcdf import reading, writing
from tdbcur_wrap.storage.records import read_records, write_records

# Seconds between saves, and the most of the run's time that saving may take.
INTERVAL = 3.0
SAVING_SHARE = 0.05
# y0 and the solver are recognised within eps to this power, as another machine rounds differently.
LIKENESS_POWER = 0.6

Spent = tuple[float, int, int]  # seconds, column entries and row entries


class Checkpoint:
    def __init__(self, path: Any) -> None:
        self._path, self._due, self._found, self._version = checkpoint_path(path), 0.0, dict[str, Any](), 0
        if self._path.exists():
            with reading(self._path, "checkpoint") as file:
                self._found, self._version = read_records(file), int(file.attrs["format_version"])
        self.pilots: tuple[int, ...] = self._found.get("pilot_samples", ())  # added to those that choose the steps

    def resume(self, setup: Setup, settings: dict[str, Any]) -> tuple[Saved, Spent]:
        """What the file held when the call began. A second run in one call, with other steps, starts afresh."""
        self._setup, self._identity, found, self._found = setup, setup.identity(settings), self._found, {}
        if not found:
            return Saved(), (0, 0, 0)
        require_same_inputs(self._path, {"weights": None} | self._identity, found)
        saved = decode(from_format_1(found, setup, settings) if self._version == 1 else found, setup)
        if saved.done is not None:
            given, done = setup.given, saved.done
            alone = setup.model.alone(np.arange(done.shape[2])).tolist()
            runs = {j: WholeRun(given.layout, done[:, : given.size, j], 0.0) for j in alone}
            require_same_runs(self._path, setup, FINE, runs)
        return saved, found["spent"]

    @property
    def predates_spread(self) -> bool:
        """Whether its steps were chosen with no regard for the spread."""
        return 0 < self._version < 3

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, saved: Saved, spent: Spent) -> None:
        start, more = time.monotonic(), {"spent": spent, "pilot_samples": self.pilots}
        with writing(self._path, "checkpoint") as file:
            write_records(file, self._identity | encode(saved, self._setup) | more)
        end = time.monotonic()
        self._due = end + max(INTERVAL, (end - start) / SAVING_SHARE)


def checkpoint_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"checkpoint is {path!r}. Give the path of a file.")
    require_writable(Path(path))
    return Path(path)


def require_same_inputs(path: Path, inputs: dict[str, Any], found: dict[str, Any]) -> None:
    for name, ours in inputs.items():
        if not _alike(ours, found.get(name)):
            raise InputError(
                f"The checkpoint {path} is from a run with other inputs: it differs in {name}. "
                "Restore them to carry on, or choose another path to start afresh. The file is untouched."
            )


def _alike(ours: Any, saved: Any) -> bool:
    if not isinstance(ours, np.ndarray):
        return bool(ours == saved)
    allowed = np.finfo(ours.dtype).eps ** LIKENESS_POWER * np.abs(ours).max(axis=1, keepdims=True, initial=0)
    return np.shape(saved) == ours.shape and bool((np.abs(ours - saved) <= allowed).all())
