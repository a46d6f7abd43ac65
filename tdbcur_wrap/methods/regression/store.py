"""Whole runs: each is made once, and a failed one may be skipped. Cells with no data are given out as zeros."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.arguments.markers import NoData
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import HookError, NonFiniteError
from tdbcur_wrap.models.kinds.sealed import FINE, NAMES, WholeRun, not_finite
from tdbcur_wrap.stepping.sealed import Source

# Runs handed out at a time, for each worker. More keep the workers busier.
RUNS_AT_ONCE = 32
# If this many runs fail before any succeeds, the fault is not the samples'.
HOPELESS = 16
# Other samples that must have NaN in the same cells as the first, for those to count as having no data.
CONFIRMING = 2


class Log(Protocol):
    """Where runs are kept from call to call."""

    def runs(self) -> Iterator[dict[str, Any]]: ...

    def require_same_solver(self, source: Source, model: str, saved: Mapping[int, WholeRun]) -> None: ...

    def add(self, run: dict[str, Any]) -> None: ...


class Store:
    def __init__(self, source: Source, skipping: bool, log: Log | None) -> None:
        self.source, self.samples, self._skipping, self._log = source, source.model.samples, skipping, log
        self.layouts: dict[str, Layout] = {}
        self.seconds: dict[str, dict[int, float]] = {model: {} for model in NAMES}  # of each run that was asked for
        self.failed: dict[int, Exception] = {}
        self.no_data: dict[str, NoData] = {}
        self.revision = 0  # rises whenever the cells with no data change
        self._nan: dict[str, tuple[int, Array]] = {}  # a sample, and the cells in which every run is to have NaN
        self._held: dict[tuple[str, int], WholeRun] = {}
        for run in log.runs() if log else ():
            layout = Layout({name: tuple(shape) for name, shape in run["fields"]})
            self._held[run["model"], run["sample"]] = WholeRun(
                layout, run["values"], run["seconds"], run.get("observed")
            )
        for model in NAMES:
            if log and (model == FINE or model in source.model.hooks):
                log.require_same_solver(source, model, {j: run for (own, j), run in self._held.items() if own == model})

    def count(self, model: str) -> int:
        """The runs that were asked for, failed ones included."""
        return len(self.seconds[model])

    def run(self, model: str, samples: Any) -> Index:
        """Make the runs that are lacking. The result is those of `samples` that have not failed."""
        wanted = [j for j in dict.fromkeys(map(int, samples)) if j not in self.failed]
        new = np.array([j for j in wanted if (model, j) not in self._held], np.intp)
        width = self.source.pool.count * (1 if self._log else RUNS_AT_ONCE)
        for some in np.split(new, range(width, len(new), width)) if len(new) else ():
            for sample, run in zip(some.tolist(), self.source.many(model, some, self._skipping), strict=True):
                self._take(model, sample, run)
        done = [j for j in wanted if j not in self.failed]
        for sample in done:
            self._require_same_layout(model, sample)
            if sample not in self.seconds[model]:
                self._note(model, sample)
            self.seconds[model][sample] = self._held[model, sample].seconds
        return np.array(done, np.intp)

    def adopt(self, sample: int, run: WholeRun) -> None:
        """A fine run from an earlier call. If it is of none of these samples, its index lies past theirs."""
        if (FINE, sample) not in self._held:
            self._held[FINE, sample] = run
            self._require_same_layout(FINE, sample)
            self._note(FINE, sample)

    def held(self, sample: int) -> WholeRun:
        return self._held[FINE, sample]

    def values(self, model: str, samples: Index) -> Array:
        """(times, n, len(samples)), of runs that are held."""
        return self.no_data[model].zeroed(self._as_run(model, samples))

    def one(self, model: str, sample: int) -> Array:
        return self.no_data[model].zeroed(self._held[model, sample].values)

    def blocks(self, model: str) -> Iterator[tuple[Index, Array]]:
        """Every sample's run as it was made, a few at a time. Those that were not held before are not held after."""
        for block in self.samples.blocks(RUNS_AT_ONCE * self.source.pool.count):
            new = [j for j in range(block.start, block.stop) if j not in self.seconds[model]]
            if len(done := self.run(model, range(block.start, block.stop))):
                yield done, self._as_run(model, done)
            for sample in new:
                self._held.pop((model, sample), None)

    def _as_run(self, model: str, samples: Index) -> Array:
        return np.stack([self._held[model, j].values for j in samples.tolist()], axis=-1)

    def observed(self, samples: Index) -> Array:
        """(len(samples), observation times, m), of fine runs that are held."""
        return np.array([self._held[FINE, j].observed for j in samples.tolist()])

    def _note(self, model: str, sample: int) -> None:
        """Its observations, and its cells with no data."""
        run, observed = self._held[model, sample], self.source.observed
        if observed and run.observed is not None:
            observed.begin(run.layout, run.observed.dtype)
            observed.values[..., sample : sample + 1] = run.observed[..., None]
        if model not in self.no_data:
            self.no_data[model] = NoData(run.layout, self.source.missing, run.values)
        self.revision += self.no_data[model].add(run.values[..., None])

    def _stray_nan(self, model: str, sample: int, run: WholeRun) -> NonFiniteError | None:
        """Unless NaN is the given marker, it must be in the same cells of every run."""
        if self.source.missing is not None and np.isnan(self.source.missing):
            return None
        own = np.isnan(run.values)
        if model not in self._nan:
            others = np.setdiff1d(np.linspace(0, self.samples.count - 1, CONFIRMING + 1).astype(np.intp), sample)
            runs = self.source.many(model, others[:CONFIRMING], True) if own.any() and len(others) else []
            alike = [np.isnan(each.values) for each in runs if isinstance(each, WholeRun) and each.layout == run.layout]
            self._nan[model] = sample, np.all([own, *alike], axis=0) & bool(alike or not len(others))
        first, cells = self._nan[model]
        if cells.shape != own.shape or (cells == own).all():
            return None
        extra = own & ~cells
        blamed, when = (sample, extra.any(axis=1)) if extra.any() else (first, (cells & ~own).any(axis=1))
        what = f"The {NAMES[model]} run of {self.samples.describe(blamed)}"
        remedy = " If NaN marks cells with no data that differ between samples, give missing=np.nan."
        error = not_finite(what, blamed, float(self.source.times[np.argmax(when)]), remedy)
        if not self._skipping or blamed != sample:
            raise error
        return error

    def _take(self, model: str, sample: int, run: WholeRun | Exception) -> None:
        run = run if isinstance(run, Exception) else self._stray_nan(model, sample, run) or run
        if isinstance(run, Exception):
            self.failed[sample], self.seconds[model][sample] = run, np.nan
            if model not in self.layouts and self.count(model) >= min(HOPELESS, self.samples.count):
                run.add_note(f"All {self.count(model)} runs so far have failed, so they are not skipped.")
                raise run
            return
        self._held[model, sample] = run
        self._require_same_layout(model, sample)
        if self._log:
            about = {"model": model, "sample": sample, "fields": list(run.layout.shapes.items())}
            about |= {} if run.observed is None else {"observed": run.observed}
            self._log.add(about | {"values": run.values, "seconds": run.seconds})

    def _require_same_layout(self, model: str, sample: int) -> None:
        own = self._held[model, sample].layout.shapes
        if (first := self.layouts.setdefault(model, Layout(own)).shapes) != own:
            raise HookError(
                f"The {NAMES[model]} run of sample {sample} has shape {own.get(None, own)} at each time, but an "
                f"earlier one has {first.get(None, first)}. Give every sample's result on the same grid."
            )
