"""Take one sample through one time step in the library, and compare our equations with the library's matrix.

The library only goes forward. So it waits in a time step while each sample's heads and inputs are put into its memory,
and starts again when an earlier step is asked for.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import spsolve

from tdbcur_modflow.balance import Balance, Situation
from tdbcur_modflow.faces import Barriers, Conductances, Neighbourhood
from tdbcur_modflow.inputs import Drawn, Uncertain, boundary_values, grid_arrays
from tdbcur_modflow.library import Library, Request
from tdbcur_modflow.simulation import HDRY, Array, FlowModel, Forcing, TimeSteps
from tdbcur_wrap import InputError

# The residuals agree within these shares of a cell's flows, and of the products that cancel in the library's row.
OF_FLOWS, OF_PRODUCTS = 1e-6, 1e-10
# The time steps at which the equations are compared before a run, at most. The columns test all the others.
TRIED_STEPS = 12


class RowsDiffer(InputError):
    """Our equations are not the library's."""


class Stepping:
    """Making one reads every time step's input. It raises `RowsDiffer` unless the equations agree, at random heads."""

    def __init__(self, library: Library, model: FlowModel, schedule: TimeSteps, inputs: list[Uncertain]) -> None:
        self.library, self.model, self.schedule, self.inputs = library, model, schedule, inputs
        self.forcings: list[Forcing] = []
        self._latest: tuple[Any, Situation] | None = None
        firsts, rng = np.flatnonzero(schedule.numbers == 0), np.random.default_rng(0)
        tried = {*firsts[np.linspace(0, len(firsts) - 1, TRIED_STEPS - 1).astype(int)].tolist(), len(schedule.ends) - 1}
        library.do(("put", "SLN_1/IMSLINEAR/ITER1", 0))  # so that it assembles without solving
        for step in range(len(schedule.ends)):
            library.advance()
            self.forcings.append(forcing := model.forcing(library, schedule, self.forcings[-1] if step else None))
            model.never_wet &= forcing.status > 0
            if step in tried:
                low = np.where(model.may_dry, 0.05, -0.2)
                old, new = model.bottom + (model.top - model.bottom) * rng.uniform(low, 1.5, (2, model.count))
                start = self._put("x", old), self._put("ibound", forcing.status), ("call", "prepare_solve", 1)
                new = np.where(forcing.status > 0, new, library.do(*start, ("get", self._path("x")))[-1][0])
                library.do(self._put("x", new), ("call", "solve", 1))
                self._compare(forcing, [], old)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "whole"} | {"_latest": None}

    @cached_property
    def whole(self) -> Neighbourhood:
        return Neighbourhood(self.model, np.arange(self.model.count))

    def step_of(self, t: float, dt: float) -> int:
        step = self.schedule.ending_at(t + dt)
        if self.schedule.ending_at(t) != step - 1:
            raise InputError(
                f"The simulation has no time step from {t:.10g} to {t + dt:.10g}. Take dt from the Modflow object."
            )
        return step

    def drawn(self, params: Mapping[str, Any], about: str = "a sample") -> list[Drawn]:
        return [Drawn(each, params, about) for each in self.inputs]

    def take(self, step: int, state: Array, drawn: list[Drawn], *, compare: bool) -> Array:
        """The state after the step."""
        library, model, forcing = self.library, self.model, self.forcings[step]
        old, arrays = state[model.places], grid_arrays(model, drawn)
        dry = model.is_dry(old) & (forcing.status > 0)
        if not np.isfinite(old[~model.may_dry]).all():
            return np.full_like(state, np.nan)
        given = [self._put("x", np.where(model.is_dry(old), HDRY, old)), self._put("ibound", forcing.status * ~dry)]
        given += [self._put(f"sto/{key}", arrays[key]) for key in arrays.keys() & {"ss", "sy"}]
        if new_k := not arrays.keys().isdisjoint(("k", "k22", "k33")):
            given += self._conductivities(step, model.arrays | arrays)
        # The next period may reuse what is in memory: the files' values, and the cells of entries that have sunk.
        sinking = (each for each in forcing.stresses.values() if each.package.sinks and model.may_dry.any())
        restored = [self._put(f"{each.package.name}/nodelist", each.cells + 1) for each in sinking]
        for each in drawn:
            if not each.input.on_grid and len((stress := forcing.stresses[each.input.package.name]).cells):
                name = f"{stress.package.name}/{each.input.variable}"
                given.append(self._put(name, boundary_values(each, forcing.period, stress)))
                restored.append(self._put(name, stress.values[each.input.variable]))
        with library.lock:
            if not library.is_running or library.step is None or library.step > step:
                library.begin()
            while library.step != step:
                library.advance()
            library.do(*given, ("call", "prepare_solve", 1))
            if new_k and len(forcing.barriers[0]):
                self._restore_barriers(forcing)
            converged, (heads,), *_ = library.do(("iterate",), ("get", self._path("x")), *restored)
            if not converged:
                library.do(("call", "finalize_solve", 1))
                library.not_converged()
            if compare:
                self._compare(forcing, drawn, np.where(model.is_dry(old), model.bottom, old))
        return model.state(heads)

    def unknowns(self, step: int, state: Array, drawn: list[Drawn]) -> Array:
        """What the rows solve for, given the state after a step: the heads, with those that conduits would have."""
        model = self.model
        heads = np.where(model.never_wet, model.bottom, state[model.places])
        if (dry := model.is_dry(heads)).any() and (conduits := model.conduits(dry)).any():
            balance, own = (
                self.balance(self.forcings[step], drawn, heads, ~dry | conduits, conduits),
                np.flatnonzero(conduits),
            )
            for _ in range(2):  # only evapotranspiration is not linear
                entries, diagonal = balance.jacobian(heads[:, None])
                residual = balance.residual(heads[:, None]) / diagonal
                heads[own] -= spsolve(self.whole.matrix(entries[:, 0])[own][:, own], residual[own, 0])
        return heads

    def balance(
        self, forcing: Forcing, drawn: list[Drawn], old: Array, wet: Array, conduits: Array | None = None
    ) -> Balance:
        """Of every cell, for one sample."""
        key, changes = (forcing, wet.tobytes(), conduits is None or conduits.tobytes()), {}
        if not (latest := self._latest) or latest[0] != key:  # the columns of a step come one after another
            latest = self._latest = key, Situation(self.whole, forcing, wet, conduits)
        situation = latest[1]
        arrays = {key: each[:, None] for key, each in (self.model.arrays | grid_arrays(self.model, drawn)).items()}
        for each in drawn:
            if entries := situation.entries.get(name := each.input.package.name):
                values = boundary_values(each, forcing.period, entries.stress)
                changes[name, each.input.variable] = values[entries.chosen, None]
        return Balance(situation, Conductances(self.whole, arrays), arrays, changes, old[:, None])

    def _conductivities(self, step: int, arrays: dict[str, Array]) -> list[Request]:
        """The library forms its conductances anew only if it is told that K changes in this very step."""
        values: dict[str, Any] = dict(zip(("k11", "k22", "k33"), self.model.conductivities(arrays), strict=True))
        values |= {"kchangeper": self.schedule.periods[step] + 1, "kchangestp": self.schedule.numbers[step] + 1}
        values |= {"nodekchange": 1, "ik22": "k22" in arrays, "ik33": "k33" in arrays}
        return [self._put(f"npf/{key}", each) for key, each in values.items()]

    def _restore_barriers(self, forcing: Forcing) -> None:
        """The library leaves them out of the conductances that it has formed anew."""
        around = self.whole
        saturated = self.library.get(self.model.name, "npf/condsat")["npf/condsat"][around.faces, None]
        Barriers(around, *forcing.barriers).lower(saturated)
        faces = forcing.barriers[0]
        self.library.do(("put", self._path("npf/condsat"), saturated[around.places(faces), 0], faces))

    def _compare(self, forcing: Forcing, drawn: list[Drawn], old: Array) -> None:
        """With the matrix that the library formed last."""
        model = self.model
        (heads, theirs, sizes), (status,) = self.library.do(("residual",), ("get", self._path("ibound")))
        heads = np.where(status == 0, model.bottom, heads)[:, None]
        balance = self.balance(forcing, drawn, old, status != 0)
        gaps = np.abs(balance.residual(heads)[:, 0] - np.where(status > 0, theirs, 0))
        heights = np.abs([heads[:, 0], model.top, model.bottom]).max(axis=0)
        products = np.where(status > 0, sizes, model.usual_conductance) * heights
        if (gaps <= OF_PRODUCTS * products).all():
            return
        allowed = OF_FLOWS * balance.turnover(heads)[:, 0] + OF_PRODUCTS * products
        if not len(wrong := np.flatnonzero(~(gaps <= allowed))):
            return
        suspects = {name: each.cells for name, each in forcing.stresses.items()}
        suspects["hfb"] = np.concatenate([model.faces[end][forcing.barriers[0]] for end in ("first", "second")])
        names = [name for name, cells in suspects.items() if np.isin(wrong, cells).all()]
        names += ["npf"] if forcing.steady else ["npf", "sto"]
        raise RowsDiffer(
            f"an option of {' or '.join(names).upper()}, which changes the library's equation "
            f"in {model.describe(wrong[0])} in stress period {forcing.period + 1}"
        )

    def _path(self, name: str) -> str:
        return f"{self.model.name}/{name}".upper()

    def _put(self, name: str, values: Any) -> Request:
        return "put", self._path(name), values
