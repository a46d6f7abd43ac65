"""What a simulation holds, as the library has read it. A *cell* is an active one, in the library's order, from zero."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdbcur_modflow.library import Library
from tdbcur_wrap import InputError

Array = NDArray[Any]
HDRY, HNOFLO = -1e30, 1e30
# The variables of each kind of boundary, by the names that MODFLOW's input guide gives them.
BOUNDARIES = {
    "chd": "head",
    "wel": "q",
    "rch": "recharge",
    "riv": "stage cond rbot",
    "drn": "elev cond",
    "ghb": "bhead cond",
    "evt": "surface rate depth",
}
ARRAYS = {"npf": "k k22 k33", "sto": "ss sy"}
SERVED = {"dis", "disv", "disu", "ic", "oc", "obs", "hfb", *ARRAYS, *BOUNDARIES}
# Options that rows do not serve, by the variable that shows each.
UNSERVED = {
    "npf/ixt3d": "XT3D",
    "npf/intvk": "TVK",
    "npf/ihighcellsat": "HIGHEST_CELL_SATURATION",
    "sto/intvs": "TVS",
}
NPF_OPTIONS = "inewton satomega icellavg ivarcv idewatcv iperched irewet ik22 ik33 ik22overk ik33overk iangle2"
STO_OPTIONS = "satomega istor_coef iconf_ss iorig_ss"
BOUNDARY_OPTIONS = "iauxmultcol iflowred flowred iflowredlen iafrauxcol iauxddrncol icubic_scaling nseg"
# A time this near the end of a step, as a share of the step, is that end.
NEAR = 1e-3


@dataclass(frozen=True, eq=False)
class Package:
    name: str
    kind: str  # as "wel"
    file: str
    options: dict[str, Any]

    @property
    def sinks(self) -> bool:
        """Whether an entry in a dry cell acts on the first wet cell below."""
        return self.kind in ("rch", "evt") and not self.options["fixed_cell"]


@dataclass(frozen=True, eq=False)
class Stress:
    """A boundary package in one time step. Its `values` have one for each entry, and a cell is −1 if it is inactive."""

    package: Package
    cells: Array
    values: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Forcing:
    """What one time step is given. `status` is negative in cells of constant head."""

    period: int
    length: float
    steady: bool
    status: Array
    stresses: dict[str, Stress]
    barriers: tuple[Array, Array]  # their faces, and their hydraulic characteristics


class TimeSteps:
    """The time steps. Adaptive ones are not known beforehand, so each period then counts as one."""

    def __init__(self, library: Library) -> None:
        tdis = library.get("tdis", "perlen nstp tsmult inats")
        self.adaptive = bool(tdis["inats"][0])
        counts = np.ones_like(tdis["nstp"]) if self.adaptive else tdis["nstp"]
        growth = [factor ** np.arange(count) for factor, count in zip(tdis["tsmult"], counts, strict=True)]
        self.lengths = np.concatenate(
            [total * each / each.sum() for total, each in zip(tdis["perlen"], growth, strict=True)]
        )
        self.periods = np.repeat(np.arange(len(counts)), counts)
        self.numbers = np.concatenate([np.arange(count) for count in counts])  # within the period
        self.period_starts = np.append(0, np.cumsum(tdis["perlen"]))
        self.ends = np.cumsum(self.lengths)
        self.ends[np.cumsum(counts) - 1] = self.period_starts[1:]
        if not self.ends[-1] > 0:
            raise InputError("The simulation takes no time. Give its stress period a PERLEN, such as 1.")

    def ending_at(self, t: float) -> int:
        """The last step that ends at t, or −1 for the start."""
        ends, near = np.append(0, self.ends), NEAR * self.lengths[self.lengths > 0].min()
        if len(found := np.flatnonzero(np.abs(ends - t) <= near)):
            return int(found[-1]) - 1
        after = int(np.clip(ends.searchsorted(t), 1, len(ends) - 1))
        raise InputError(
            f"No {'stress period' if self.adaptive else 'time step'} of the simulation ends at t = {t:.10g}; the "
            f"nearest end at {ends[after - 1]:.10g} and {ends[after]:.10g}. Take t_span and dt from the Modflow "
            "object, and keep only times from its `times`."
        )


class FlowModel:
    """One GWF model. `places` has each cell's flat index in the model's `shape`, and a *face* joins two cells."""

    def __init__(self, library: Library, name: str) -> None:
        self.name = name
        listed = library.get(f"__input__/{name}", "pkgnames pkgtypes")
        self.packages = [self._package(library, *each) for each in zip(*listed.values(), strict=True)]
        dis = library.get(f"{name}/dis", "mshape nodeuser top bot area")
        self.shape, self.top, self.bottom, self.area = (
            tuple(dis["mshape"].tolist()),
            dis["top"],
            dis["bot"],
            dis["area"],
        )
        self.size, self.count = int(np.prod(self.shape)), len(self.top)
        self.places = dis["nodeuser"].astype(np.intp) - 1 if self.count < self.size else np.arange(self.size)

        self.npf = _options(library, f"{name}/npf", NPF_OPTIONS)
        self.sto = _options(library, f"{name}/sto", STO_OPTIONS)
        npf = library.get(f"{name}/npf", "k11 k22 k33 icelltype sat condsat wetdry angle1 angle2 angle3")
        sto = library.get(f"{name}/sto", "ss sy iconvert")
        self.cell_type, self.converts = npf["icelltype"], sto["iconvert"]
        self.full_saturation = np.where(self.cell_type == 0, npf["sat"], 1)  # less than one under THICKSTRT
        self.angles = [npf[f"angle{i}"] if np.size(npf[f"angle{i}"]) == self.count else None for i in (1, 2, 3)]
        self.usual_conductance = float(np.median(npf["condsat"])) if len(npf["condsat"]) else 1.0
        # As the files give them: an array may be absent, or a ratio.
        self.arrays = {"k": npf["k11"]} | {key: sto[key] for key in ("ss", "sy") if sto[key] is not None}
        for key in ("k22", "k33"):
            if self.npf[f"i{key}"]:
                self.arrays[key] = npf[key] / npf["k11"] if self.npf[f"i{key}overk"] else npf[key]

        self.may_dry = (self.cell_type != 0) & (not self.npf["inewton"])
        self.start, status = (each[: self.count] for each in library.get(name, "x ibound").values())
        self.never_wet = self.may_dry & (status == 0) & (npf["wetdry"] == 0 if self.npf["irewet"] else True)
        self._con = library.get(f"{name}/con", "ia ja jas ihc cl1 cl2 hwva anglex")
        self.unserved = [
            f"the {each.kind.upper()} package ({each.name})" for each in self.packages if each.kind not in SERVED
        ]
        self.unserved += [
            f"the option {UNSERVED[key]}" for key, on in _options(library, name, " ".join(UNSERVED)).items() if on
        ]
        # When it reads new arrays, MODFLOW leaves an entry where it has sunk to. So the heads are not all of the state.
        self.unserved += [
            f"the option REWET together with arrays of {each.name} that change by period"
            for each in self.packages
            if self.npf["irewet"]
            and each.sinks
            and each.options["readasarrays"]
            and library.files.count(each.file, "begin period") > 1
        ]

    @cached_property
    def faces(self) -> dict[str, Array]:
        """For each: its `first` cell, which has the lower number and is above; its `second`; and its geometry."""
        con = self._con
        rows, columns = np.repeat(np.arange(self.count), np.diff(con["ia"])), con["ja"].astype(np.intp) - 1
        upper = np.flatnonzero(columns > rows)
        upper = upper[np.argsort(con["jas"][upper])]
        geometry = {key: con[key] for key in ("ihc", "cl1", "cl2", "hwva", "anglex")}
        return {"first": rows[upper], "second": columns[upper]} | geometry

    @cached_property
    def below(self) -> Array:
        """The cell under each, or itself."""
        cells, vertical = np.arange(self.count), self.faces["ihc"] == 0
        cells[self.faces["first"][vertical][::-1]] = self.faces["second"][vertical][::-1]
        return cells

    def conductivities(self, arrays: dict[str, Array]) -> list[Array]:
        """Along the three axes, from arrays as the files would give them."""
        k = arrays["k"]
        others = ((arrays.get(key), self.npf[f"i{key}overk"]) for key in ("k22", "k33"))
        return [k, *(k if own is None else own * k if ratio else own for own, ratio in others)]

    def state(self, heads: Array) -> Array:
        """Flat, for the library's heads. A dry cell has the height of its bottom, and one that is never wet NaN."""
        state = np.full(self.size, np.nan)
        state[self.places] = np.where(self.may_dry, np.maximum(heads, self.bottom), heads)
        state[self.places[self.never_wet]] = np.nan
        return state

    def is_dry(self, heads: Array) -> Array:
        return self.may_dry & ~(heads > self.bottom)

    def conduits(self, dry: Array) -> Array:
        """The `dry` cells that only hand recharge down: they lie above a wet cell, and below none."""
        over_water, under_water = ~dry, ~dry
        stacked = np.flatnonzero(self.below != np.arange(self.count))
        for _ in range(
            self.shape[0] if len(self.shape) > 1 and not (self.npf["ivarcv"] or self.npf["iperched"]) else 0
        ):
            over_water = over_water | over_water[self.below] & ~self.never_wet
            under_water[self.below[stacked]] |= under_water[stacked]
        return dry & over_water & ~under_water

    def describe(self, cell: int) -> str:
        names = {1: ["node"], 2: ["layer", "cell"], 3: ["layer", "row", "column"]}[len(self.shape)]
        return ", ".join(
            f"{name} {i + 1}" for name, i in zip(names, np.unravel_index(self.places[cell], self.shape), strict=True)
        )

    def stress(self, library: Library, package: Package) -> Stress:
        """In the step that the library has begun."""
        names = BOUNDARIES[package.kind] + " pxdp petm petm0" * (package.kind == "evt")
        found = library.get(f"{self.name}/{package.name}", f"nbound nodelist auxvar_idm {names}")
        count, cells, extra = found.pop("nbound")[0], found.pop("nodelist"), found.pop("auxvar_idm")
        if package.options["readasarrays"]:  # its entries are there before its first period is
            count *= library.get(f"__input__/{self.name}/{package.name}", "iper")["iper"][0] > 0
        values = {key: each[:count] for key, each in found.items() if each is not None and each.size}
        for key in ("iauxmultcol", "iauxddrncol", "iafrauxcol"):
            if package.options[key] > 0:
                values[key] = extra[:count, package.options[key] - 1]
        return Stress(package, np.maximum(cells[:count].astype(np.intp) - 1, -1), values)

    def forcing(self, library: Library, schedule: TimeSteps, before: Forcing | None) -> Forcing:
        """Of the step that the library has begun. What is as it was `before` is the same object, to save memory."""
        assert library.step is not None
        own, hfb = library.get(self.name, "iss ibound"), library.get(f"{self.name}/hfb", "nhfb idxloc hydchr")
        status, count = np.where(own["ibound"] < 0, own["ibound"], 1), hfb["nhfb"][0]
        barriers = (np.zeros(0, np.intp), np.zeros(0))
        if count:
            barriers = self._con["jas"][hfb["idxloc"][:count] - 1] - 1, hfb["hydchr"][:count]
        stresses = {each.name: self.stress(library, each) for each in self.packages if each.kind in BOUNDARIES}
        if before:
            status = _shared(status, before.status)
            for name, new in stresses.items():
                old = before.stresses[name]
                values = {key: _shared(each, old.values.get(key)) for key, each in new.values.items()}
                stresses[name] = Stress(new.package, _shared(new.cells, old.cells), values)
        period, length = int(schedule.periods[library.step]), float(schedule.lengths[library.step])
        return Forcing(period, length, bool(own["iss"][0]), status, stresses, barriers)

    def _package(self, library: Library, name: str, kind: str) -> Package:
        kind, path, file, options = kind.lower().removesuffix("6"), f"{self.name}/{name}", "", {}
        kind = kind[:3] if kind[:3] in BOUNDARIES else kind  # RCHA, WELG and the like differ only in their input
        if kind in BOUNDARIES or kind in ARRAYS:
            file = str(library.get(path, "input_fname")["input_fname"][0])
        if kind in BOUNDARIES:
            options = _options(library, path, BOUNDARY_OPTIONS)
            options |= {key: library.files.count(file, key) for key in ("readasarrays", "fixed_cell")}
        return Package(name.lower(), kind, file, options)


def flow_models(library: Library) -> tuple[list[FlowModel], list[str]]:
    """And what there is in the simulation that rows do not serve."""
    listed = library.get("__input__/sim/nam", "mtype mname exgtype")
    if listed["mtype"] is None or library.get("sln_1", "amat")["amat"] is None:
        version = library.do(("call", "get_version"))[0]
        raise InputError(f"{library.path} is MODFLOW {version}, whose variables are not known here. Install 6.8.")
    kinds = {str(name).lower(): kind.upper() for name, kind in zip(listed["mname"], listed["mtype"], strict=True)}
    models = [FlowModel(library, name) for name, kind in kinds.items() if kind == "GWF6"]
    if not models:
        raise InputError(f"The simulation in {library.files.folder} has no flow model (GWF6). Give one that has.")
    unserved = [each for model in models for each in model.unserved]
    unserved += [f"a second model, {name} ({kind})" for name, kind in kinds.items() if name != models[0].name]
    return models, unserved + [f"the exchange {kind.upper()}" for kind in dict.fromkeys(listed["exgtype"])]


def _options(library: Library, path: str, names: str) -> dict[str, Any]:
    return {key: 0 if value is None else value.item() for key, value in library.get(path, names).items()}


def _shared(new: Array, old: Array | None) -> Array:
    return old if old is not None and np.array_equal(new, old) else new
