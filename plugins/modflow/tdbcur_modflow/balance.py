"""The water balance of some cells in one time step: MODFLOW's equations on those rows, for many samples at once.

The residual is a cell's net inflow, which is A h − b in the library's system.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_modflow.faces import VERTICAL, Barriers, Conductances, Neighbourhood, smoothed
from tdbcur_modflow.simulation import Array, FlowModel, Forcing, Stress

# The change of head that derivatives are taken over, as a share of a cell's thickness.
NUDGE = 1e-6
# A row's diagonal counts as at least this share of a usual conductance. Newton's dry cells may have none at all.
LEAST_DIAGONAL = 1e-6

Changes = dict[tuple[str, str], Array]  # the samples' values at the chosen entries, by package and variable


class ActingEntries:
    """Those of a boundary package that act on a neighbourhood's wet cells. `chosen` are their places in its list."""

    def __init__(self, around: Neighbourhood, stress: Stress, wet: Array, free: Array, conduits: Array) -> None:
        model, cells, package = around.model, stress.cells, stress.package
        if package.sinks:
            while (lower := np.where(wet[cells] | (cells < 0), cells, model.below[cells])).size and (
                lower != cells
            ).any():
                cells = lower
            acts = free
        else:
            acts = wet if package.kind == "chd" else free & ~conduits
        self.stress, self.chosen = stress, np.flatnonzero((cells >= 0) & acts[cells] & (around.row[cells] >= 0))
        self.cells, count = cells[self.chosen], len(self.chosen)
        self.rows = around.row[self.cells]
        self.added: Any = scipy.sparse.csr_array(
            (np.ones(count), (self.rows, np.arange(count))), (len(around.cells), count)
        )

    def values(self, changes: Changes) -> dict[str, Array]:
        own = {key: each[self.chosen].reshape(len(self.chosen), -1) for key, each in self.stress.values.items()}
        return own | {key: each for (name, key), each in changes.items() if name == self.stress.package.name}


class Situation:
    """What all samples share: a neighbourhood in one time step, with the cells that are `wet`.

    MODFLOW takes a dry cell out of its system, so its equations jump as the cell dries. In `conduits`, which count as
    wet, a dry cell stays in the system and hands its recharge down. Its head is then what drives that flow. A wet cell
    whose head falls below its bottom does the same by itself, so the same rows serve samples on both sides of the jump.
    """

    def __init__(self, around: Neighbourhood, forcing: Forcing, wet: Array, conduits: Array | None = None) -> None:
        self.around, self.forcing = around, forcing
        conduits = np.zeros_like(wet) if conduits is None else conduits
        self.conduits = np.flatnonzero(conduits[around.cells])
        free = wet & (forcing.status > 0)
        self.fixed = np.flatnonzero(~free[around.cells])
        aside = (conduits[around.ends[0]] | conduits[around.ends[1]]) & (around.kind[:, 0] != VERTICAL)
        self.closed = np.flatnonzero(~(wet[around.ends[0]] & wet[around.ends[1]]) | aside)
        self.barriers = Barriers(around, *forcing.barriers)
        entries = {
            name: ActingEntries(around, stress, wet, free, conduits) for name, stress in forcing.stresses.items()
        }
        self.entries = {name: each for name, each in entries.items() if len(each.chosen)}


class Balance:
    """For some samples, with their `arrays` of STO and their `old` heads on the support."""

    def __init__(
        self, situation: Situation, conductances: Conductances, arrays: dict[str, Array], changes: Changes, old: Array
    ) -> None:
        around, forcing = self._around, _ = situation.around, situation.forcing
        self._situation, self._conductances, self._saturated = situation, conductances, conductances.saturated.copy()
        situation.barriers.lower(self._saturated)
        self._held = np.repeat(around.bottom[around.own], old.shape[1], axis=1)  # the heads of the fixed cells
        self._sources: list[tuple[ActingEntries, Callable[[Array], Array]]] = []
        for entries in situation.entries.values():
            values, kind = entries.values(changes), entries.stress.package.kind
            if kind == "chd":
                self._held[entries.rows] = values["head"] * values.get("iauxmultcol", 1)
            else:
                self._sources.append((entries, INFLOWS[kind](around.model, entries, values)))
        self._release = None if forcing.steady else _storage(around, arrays, old[around.own], forcing.length)

    def residual(self, heads: Array) -> Array:
        """`heads` are on the support. A cell of constant head, or a dry one, asks for the head that it is given."""
        around, fixed = self._around, self._situation.fixed
        result = around.inflow @ self._flows(heads, heads) + self._inflow(own := heads[around.own])
        result[fixed] = (self._held[fixed] - own[fixed]) * around.model.usual_conductance
        return result

    def turnover(self, heads: Array) -> Array:
        """The size of what the residual adds up."""
        return abs(self._around.inflow) @ np.abs(self._flows(heads, heads)) + np.abs(
            self._inflow(heads[self._around.own])
        )

    def jacobian(self, heads: Array) -> tuple[Array, Array]:
        """Its entries in the neighbourhood's pattern, once each row is divided by its diagonal; and those diagonals."""
        around, usual = self._around, self._around.model.usual_conductance
        (starts, _, diagonal, gather), nudge, own = around.pattern, NUDGE * (around.top - around.bottom), around.own
        flows, moved = self._flows(heads, heads), heads + nudge
        by_first = (self._flows(moved, heads) - flows) / nudge[around.first]
        by_second = (self._flows(heads, moved) - flows) / nudge[around.second]
        entries = gather @ np.concatenate([by_first, by_second])
        entries[diagonal] += (self._inflow(moved[own]) - self._inflow(heads[own])) / nudge[own]
        rows = np.repeat(np.arange(len(own)), np.diff(starts))
        entries[np.isin(rows, self._situation.fixed)] = 0
        entries[diagonal[self._situation.fixed]] = -usual
        entries[diagonal] = sizes = np.minimum(entries[diagonal], -LEAST_DIAGONAL * usual)
        return entries / sizes[rows], sizes

    def _flows(self, first: Array, second: Array) -> Array:
        """With the heads of the faces' first cells from one array, and those of their second cells from another."""
        around = self._around
        shares = around.saturation(first)
        other = shares if second is first else around.saturation(second)
        ends = [first[around.first], second[around.second]], [shares[around.first], other[around.second]]
        flows = self._conductances.flows(self._saturated, self._situation.barriers, *ends)
        flows[self._situation.closed] = 0
        return flows

    def _inflow(self, heads: Array) -> Array:
        """From storage and from the boundaries, given the cells' own heads."""
        result = self._release(heads) if self._release else np.zeros_like(heads)
        result[self._situation.conduits] = 0
        for entries, inflow in self._sources:
            result += entries.added @ inflow(heads[entries.rows])
        return result


def _storage(around: Neighbourhood, arrays: dict[str, Array], old: Array, length: float) -> Callable[[Array], Array]:
    model, cells = around.model, around.cells
    sto, bottom, converts = model.sto, model.bottom[cells, None], model.converts[cells, None] != 0
    thickness, per_time = model.top[cells, None] - bottom, model.area[cells, None] / length
    elastic = arrays["ss"][around.own] * per_time * (1 if sto["istor_coef"] else thickness)
    drainable = arrays["sy"][around.own] * per_time * thickness * converts if converts.any() else 0

    def stored(heads: Array) -> Array:
        share = np.where(converts, smoothed((heads - bottom) / thickness, sto["satomega"]), 1)
        if sto["iorig_ss"]:
            pressure = share * heads
        elif sto["iconf_ss"]:
            pressure = (share == 1) * (heads - bottom - thickness)
        else:
            pressure = share * (heads - bottom - share * (thickness / 2))
        return elastic * pressure + drainable * share

    before = stored(old)
    return lambda heads: before - stored(heads)


# Each gives the function from the heads at a package's entries to their inflows.
Inflow = Callable[[Array], Array]


def _wells(model: FlowModel, entries: ActingEntries, values: dict[str, Array]) -> Inflow:
    rate, options, cells = values["q"] * values.get("iauxmultcol", 1), entries.stress.package.options, entries.cells
    if not options["iflowred"]:
        return lambda heads: np.broadcast_to(rate, heads.shape)
    bottom, reduced = model.bottom[cells, None], (rate < 0) & (model.cell_type[cells, None] != 0)
    height = values.get("iafrauxcol", options["flowred"]) * (
        1 if options["iflowredlen"] else model.top[cells, None] - bottom
    )

    def inflow(heads: Array) -> Array:
        share = np.clip((heads - bottom) / height, 0, 1)
        return rate * np.where(reduced, share * share * (3 - 2 * share), 1)

    return inflow


def _recharge(model: FlowModel, entries: ActingEntries, values: dict[str, Array]) -> Inflow:
    rate = values["recharge"] * values.get("iauxmultcol", 1) * model.area[entries.cells, None]
    return lambda heads: np.broadcast_to(rate, heads.shape)


def _general_heads(model: FlowModel, entries: ActingEntries, values: dict[str, Array]) -> Inflow:
    conductance = values["cond"] * values.get("iauxmultcol", 1)
    return lambda heads: conductance * (values["bhead"] - heads)


def _rivers(model: FlowModel, entries: ActingEntries, values: dict[str, Array]) -> Inflow:
    conductance = values["cond"] * values.get("iauxmultcol", 1)
    return lambda heads: conductance * (values["stage"] - np.maximum(heads, values["rbot"]))


def _drains(model: FlowModel, entries: ActingEntries, values: dict[str, Array]) -> Inflow:
    conductance, depth = values["cond"] * values.get("iauxmultcol", 1), values.get("iauxddrncol")
    if depth is None:
        return lambda heads: conductance * np.minimum(values["elev"] - heads, 0)
    bottom, cubic = values["elev"] + np.minimum(depth, 0), entries.stress.package.options["icubic_scaling"]

    def inflow(heads: Array) -> Array:
        share = np.where(
            depth == 0, heads > bottom, np.clip((heads - bottom) / np.where(depth == 0, 1, abs(depth)), 0, 1)
        )
        return conductance * (share * share * (2 - share) if cubic else share) * (bottom - heads)

    return inflow


def _evapotranspiration(model: FlowModel, entries: ActingEntries, values: dict[str, Array]) -> Inflow:
    """The rate falls along straight segments, from its share `petm0` at the surface to none at the extinction depth."""
    rate = values["rate"] * values.get("iauxmultcol", 1) * model.area[entries.cells, None]
    count, depth = entries.stress.package.options["nseg"] - 1, np.maximum(values["depth"], 1e-100)
    knots: list[Any] = [0, *(values["pxdp"][:, [i]] for i in range(count)), 1]
    surface = values.get("petm0", 1)
    shares = [surface if count else 1, *(values["petm"][:, [i]] for i in range(count)), 0]

    def inflow(heads: Array) -> Array:
        down, share = (values["surface"] - heads) / depth, shares[0]
        for i in range(count + 1):
            along = np.clip((down - knots[i]) / np.maximum(knots[i + 1] - knots[i], 1e-100), 0, 1)
            share = share + (shares[i + 1] - shares[i]) * along
        return -rate * np.where(down > 0, share, surface)

    return inflow


INFLOWS = {
    "wel": _wells,
    "rch": _recharge,
    "ghb": _general_heads,
    "riv": _rivers,
    "drn": _drains,
    "evt": _evapotranspiration,
}
