"""The uncertain inputs: which of MODFLOW's variables each key names, and the values that its function gives."""

import difflib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_modflow.simulation import ARRAYS, BOUNDARIES, Array, FlowModel, Package, Stress
from tdbcur_wrap import InputError

Function = Callable[[Mapping[str, Any]], Any]
# What MODFLOW asks of a file, but cannot of what is put into its memory.
POSITIVE, NOT_NEGATIVE = {"k", "k22", "k33"}, {"ss", "sy", "cond", "depth"}


@dataclass(frozen=True, eq=False)
class Uncertain:
    key: str
    model: FlowModel
    package: Package
    variable: str
    function: Function
    multiplies: bool  # whether it is a factor on the files' values
    periods: int

    @property
    def on_grid(self) -> bool:
        return self.package.kind in ARRAYS

    def applied(self, given: Array, own: Any) -> Array:
        """`own` are the files' values, which stay where NaN is given."""
        if self.on_grid:
            return given * own if self.multiplies else given
        return np.where(np.isnan(given), own, given * own if self.multiplies else given)


class Drawn:
    """One sample's value of an input. `about` names the sample in an error."""

    def __init__(self, uncertain: Uncertain, params: Mapping[str, Any], about: str) -> None:
        self.input, self._about = uncertain, f"{uncertain.key!r} of {about}"
        given = uncertain.function(params)
        self._by_period = isinstance(given, Mapping) and not uncertain.on_grid
        if self._by_period and not all(
            isinstance(key, int | np.integer) and 0 <= key < uncertain.periods for key in given
        ):
            raise InputError(f"{self._about} has the keys {list(given)}. Give periods 0 to {uncertain.periods - 1}.")
        pairs = given.items() if self._by_period else [(0, given)]
        self._values = {key: None if each is None and self._by_period else self._numbers(each) for key, each in pairs}

    def cells(self) -> Array:
        """For an array of NPF or STO: its value in each cell."""
        model, value = self.input.model, self._values[0]
        assert value is not None
        if value.shape == model.shape[:1] and len(model.shape) > 1 and model.shape[1:] != value.shape:
            value = value.reshape(-1, *[1] * (len(model.shape) - 1))
        if (grid := _on_grid(value, model.shape)) is None:
            raise InputError(
                f"{self._about} has shape {value.shape}. Give the model's shape {model.shape}, one layer's, a value "
                "for each layer, or one number."
            )
        return self._checked(grid if model.count == model.size else grid[model.places], None)

    def entries(self, period: int, stress: Stress) -> Array:
        """For a boundary: its value at each entry in this period, or NaN where the files' values stay."""
        value, count = (
            self._values.get(max((key for key in self._values if key <= period), default=-1)),
            len(stress.cells),
        )
        if value is None or not count:
            return np.full(count, np.nan)
        found, periods = self._at_entries(value, stress), self.input.periods
        if value.ndim > 1 and len(value) == periods and not self._by_period:
            own = self._at_entries(value[period], stress)
            if found is not None and own is not None and periods > 1:
                raise InputError(
                    f"{self._about} has shape {value.shape}, whose first axis could be the stress periods or the "
                    "grid's. Give a dict by period, such as {0: values}."
                )
            found = own if found is None else found
        if found is None:
            raise InputError(
                f"{self._about} has shape {value.shape}, and {self.input.package.name} has {count} entries in stress "
                f"period {period + 1}. Give one number, one for each entry, or an array in the shape of the model "
                f"{self.input.model.shape} or of a layer. To vary in time, give a dict of those by period, from 0."
            )
        return self._checked(np.where(stress.cells < 0, 0, found), stress.cells)

    def _at_entries(self, value: Array, stress: Stress) -> Array | None:
        model, count = self.input.model, len(stress.cells)
        if value.shape == (count,) or value.size == 1:
            return np.broadcast_to(value.reshape(-1), count)
        grid = _on_grid(value, model.shape)
        return None if grid is None else grid[model.places[stress.cells]]

    def _numbers(self, given: Any) -> Array:
        try:
            array = np.asarray(given.filled(np.nan) if np.ma.isMaskedArray(given) else given)
        except (ValueError, TypeError):
            array = np.empty(0, object)
        if array.dtype.kind not in "fiu":
            raise InputError(f"{self._about} is {given!r:.60}. Return a real number, or an array of them.")
        return array.astype(float)  # a copy, as the function may write the next sample's values into its own

    def _checked(self, values: Array, cells: Array | None) -> Array:
        variable = self.input.variable
        least = (
            np.finfo(float).tiny if variable in POSITIVE else 0 if variable in NOT_NEGATIVE else -np.finfo(float).max
        )
        if values.min() >= least and values.max() < np.inf:
            return values
        bad = int(np.argmin((values >= least) & (values < np.inf)))
        wanted = " above zero" if variable in POSITIVE else ", not negative" if variable in NOT_NEGATIVE else ""
        where = self.input.model.describe(bad if cells is None else cells[bad])
        raise InputError(f"{self._about} is {values[bad]:g} in {where}. Give finite values{wanted}.")


def _on_grid(value: Array, shape: tuple[int, ...]) -> Array | None:
    """Flat, if it has the shape of the model or of a layer, or is either of those flattened."""
    if value.ndim == 1 and value.size in (np.prod(shape), np.prod(shape[1:])):
        value = value.reshape(-1, *shape[1:])
    sizes = (1,) * (len(shape) - value.ndim) + value.shape
    fits = len(sizes) == len(shape) and all(own in (1, size) for own, size in zip(sizes, shape, strict=True))
    if not fits or (value.ndim == 1 and value.size > 1 and len(shape) == 3):
        return None
    return np.broadcast_to(value, shape).reshape(-1)


def uncertain_inputs(models: list[FlowModel], inputs: Any, factors: Any, periods: int) -> list[Uncertain]:
    found: dict[tuple[Package, str], Uncertain] = {}
    for label, table in ("inputs", inputs), ("factors", factors):
        if not isinstance(table, Mapping | None):
            raise InputError(f"{label} is {table!r:.60}. Give a dict, such as {{'npf/k': function}}.")
        for key, function in (table or {}).items():
            model, package, variable = _named(models, key)
            if not callable(function):
                raise InputError(f"{label}[{key!r}] is {function!r:.60}. Give a function of one sample's parameters.")
            if other := found.get((package, variable)):
                raise InputError(f"{other.key!r} and {key!r} are the same input. Keep one.")
            if label == "factors" and package.kind in ARRAYS and variable not in model.arrays:
                raise InputError(f"{package.file} has no {variable.upper()} for {key!r} to multiply. Put it in inputs.")
            if variable == "cond" and any(each.kind == "vsc" for each in model.packages):
                raise InputError(
                    f"The VSC package sets conductances itself, so {key!r} cannot be an input. Leave it out."
                )
            found[package, variable] = Uncertain(key, model, package, variable, function, label == "factors", periods)
    if not found:
        raise InputError(f"No input is uncertain. Give inputs={{key: function}}. The keys are {_keys(models)}.")
    return list(found.values())


def _variables(models: list[FlowModel]) -> Iterator[tuple[FlowModel, Package, str]]:
    for model in models:
        for package in model.packages:
            for variable in (ARRAYS | BOUNDARIES).get(package.kind, "").split():
                yield model, package, variable


def _keys(models: list[FlowModel], among: Any = None) -> list[str]:
    return [
        f"{model.name}/" * (len(models) > 1) + f"{package.name}/{name}"
        for model, package, name in among or _variables(models)
    ]


def _named(models: list[FlowModel], key: Any) -> tuple[FlowModel, Package, str]:
    """A package goes by its name, or else by its type, which is "rcha" or "evta" too if it is read as arrays."""
    parts = str(key).strip().lower().split("/")
    *owner, name, variable = parts if len(parts) > 1 else ["", ""]
    variable = {"k11": "k"}.get(variable, variable)
    fitting = [each for each in _variables(models) if each[2] == variable and owner in ([], [each[0].name])]
    matches = [each for each in fitting if each[1].name == name] or [
        each for each in fitting if name in (each[1].kind, each[1].kind + "a" * each[1].options.get("readasarrays", 0))
    ]
    if len(matches) > 1:
        raise InputError(f"{key!r} could be any of {_keys(models, matches)}. Give one of those.")
    if not matches:
        near = difflib.get_close_matches(str(key).lower(), known := _keys(models), 1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise InputError(f"The simulation has no input {key!r}.{hint} The keys are {known}.")
    return matches[0]


def one_sample(params: Mapping[str, Array], position: int) -> Mapping[str, Any]:
    """Of the same type, which has a helpful error for a name that is not there."""
    kind: Any = type(params)
    return kind({name: values[position] for name, values in params.items()})


def grid_arrays(model: FlowModel, drawn: list[Drawn]) -> dict[str, Array]:
    """The arrays of NPF and STO that this sample changes."""
    own = [each for each in drawn if each.input.on_grid and each.input.model is model]
    return {
        each.input.variable: each.input.applied(each.cells(), model.arrays.get(each.input.variable)) for each in own
    }


def boundary_values(drawn: Drawn, period: int, stress: Stress) -> Array:
    return drawn.input.applied(drawn.entries(period, stress), stress.values.get(drawn.input.variable, 0))
