"""Whole runs, for a simulation that rows cannot serve.

Lakes, multi-aquifer wells and exchanges read K once, at the start. So a sample's arrays go into the files here.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdbcur_modflow.inputs import Drawn, Uncertain, boundary_values, grid_arrays
from tdbcur_modflow.library import Library
from tdbcur_modflow.simulation import ARRAYS, Array, FlowModel, TimeSteps
from tdbcur_wrap import NonFiniteError, hookimpl


class WholeRunHooks:
    def __init__(self, library: Library, models: list[FlowModel], schedule: TimeSteps, inputs: list[Uncertain]) -> None:
        self._library, self._models, self._schedule, self._inputs = library, models, schedule, inputs
        self._solutions = [
            f"SLN_{i + 1}/ICNVG" for i in range(len(library.get("__input__/sim/nam", "slntype")["slntype"]))
        ]
        for model in models:  # a lake, for one, may wet a cell
            model.never_wet[:] = False

    @hookimpl
    def run_fine(self, params: Mapping[str, Any], times: Array) -> Any:
        steps = [self._schedule.ending_at(t) for t in times.tolist()]
        drawn, states = [Drawn(each, params, "this sample") for each in self._inputs], []
        with self._library.lock:
            try:
                self._library.begin(self._files(drawn))
                for step in steps:
                    while not self._has_reached(step):
                        self._take_step(drawn)
                    heads = (self._library.get(model.name, "x")["x"][: model.count] for model in self._models)
                    states.append(
                        {m.name: m.state(x).reshape(m.shape) for m, x in zip(self._models, heads, strict=True)}
                    )
            except np.linalg.LinAlgError as error:
                raise NonFiniteError(
                    f"{str(error).rstrip('.')}. Correct that sample, or give on_failure='skip'."
                ) from None
        return states if len(self._models) > 1 else [each[self._models[0].name] for each in states]

    def _has_reached(self, step: int) -> bool:
        if not self._schedule.adaptive or step < 0:
            return self._library.step == step
        return bool(self._library.do(("call", "get_current_time"))[0] >= self._schedule.ends[step] * (1 - 1e-12))

    def _files(self, drawn: list[Drawn]) -> dict[str, bytes]:
        files = {}
        for model in self._models:
            arrays = {key: np.ones(model.size) for key in grid_arrays(model, drawn)}
            for key, values in grid_arrays(model, drawn).items():
                arrays[key][model.places] = values
            for package in model.packages:
                if own := {key: arrays[key] for key in ARRAYS.get(package.kind, "").split() if key in arrays}:
                    files[package.file] = self._library.files.with_arrays(package.file, own)
        return files

    def _take_step(self, drawn: list[Drawn]) -> None:
        library, given, restored = self._library, [], []
        library.advance()
        for each in drawn:
            model, package, variable = each.input.model, each.input.package, each.input.variable
            if not each.input.on_grid and len((stress := model.stress(library, package)).cells):
                name, period = (
                    f"{model.name}/{package.name}/{variable}".upper(),
                    library.get("tdis", "kper")["kper"][0] - 1,
                )
                given.append(("put", name, boundary_values(each, period, stress)))
                restored.append(("put", name, stress.values[variable]))
        flags = library.do(*given, ("call", "do_time_step"), ("get", *self._solutions))[-1]
        if not all(flag is None or flag[0] for flag in flags):
            library.not_converged()
        library.do(("call", "finalize_time_step"), *restored)
