"""The parameter samples, and the views of them that a solver gets."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index, read_only
from tdbcur_wrap.base.values import checked_weights, plain_array
from tdbcur_wrap.errors import InputError, MissingNameError, suggest
from tdbcur_wrap.tables.files import read_samples, warn_if_transposed

MOST_SAMPLES = 10**8


class Params(dict[str, Any]):
    """Parameter values by name, with a useful error for a name that is not there."""

    ensemble: Mapping[str, Array]  # in a hook's argument: the values of every sample
    _own_seconds: list[float]  # there too: our adapters add the time of each call of the user's function
    _timed_once: Callable[[float], None]  # and report that of making one sample's fields

    def __missing__(self, name: str) -> Any:
        raise MissingNameError(
            f"The samples have no parameter {name!r}; they have {', '.join(map(repr, self))}."
            f"{suggest(name, self)} Add it to the samples, or ask for one of those."
        )


@dataclass(frozen=True, eq=False)
class Batch:
    """The samples of one call: their indices and their parameters."""

    columns: Index
    params: Params


@dataclass(frozen=True, eq=False)
class Samples:
    """`values` maps each name to a read-only array whose first axis has length `count`."""

    values: dict[str, Array]
    count: int
    weights: Array | None = None

    @cached_property
    def importance(self) -> Array:
        """Each sample's part in the error norm: the magnitude of its weight, over their mean."""
        sizes = np.ones(self.count) if self.weights is None else np.abs(checked_weights(self.weights, self.count))
        return sizes / sizes.mean()

    def batch(self, which: Index | slice) -> Batch:
        columns = np.arange(*which.indices(self.count)) if isinstance(which, slice) else which
        params = Params({name: read_only(values[which]) for name, values in self.values.items()})
        return Batch(read_only(columns), params)

    def blocks(self, size: int) -> list[slice]:
        """All the samples, in nearly equal runs of at most `size`."""
        return runs(self.count, size)

    def one(self, sample: int) -> Params:
        return Params({name: values[sample] for name, values in self.values.items()})

    def describe(self, sample: int) -> str:
        shown = (
            f"{name} = {' '.join(np.array2string(np.asarray(value), threshold=8).split())}"
            for name, value in self.one(sample).items()
        )
        return f"sample {sample} ({', '.join(shown)})"

    def points(self) -> Array:
        """The samples as (s, d) points in parameter space. Each coordinate varies, with unit variance."""
        coordinates = []
        for values in self.values.values():
            if values.dtype.kind == "U":
                values = np.unique(values, return_inverse=True)[1]
            flat = values.reshape(self.count, -1)
            coordinates += [flat.real, flat.imag] if flat.dtype.kind == "c" else [flat]
        points = np.hstack(coordinates, dtype=float)
        points = points[:, points.max(axis=0) > points.min(axis=0)]
        points /= np.abs(points).max(axis=0)
        points -= points.mean(axis=0)
        points /= points.std(axis=0)
        return points


def runs(total: int, size: int, unit: int = 1) -> list[slice]:
    """Nearly equal runs of about `size` at most. All but the last are whole `unit`s."""
    count = -(-total // size)
    ends = [i * total // count // unit * unit for i in range(count)] + [total]
    return [slice(start, stop) for start, stop in pairwise(ends)]


def make_samples(samples: Any, weights: Any = None) -> Samples:
    """`weights` may name one of the parameters, which is then no longer one."""
    values = {name: _parameter(name, value) for name, value in _named(samples).items()}
    if isinstance(weights, str):
        if weights not in values:
            raise InputError(
                f"weights is {weights!r}, but the samples have {', '.join(map(repr, values))}."
                f"{suggest(weights, values)} Name one of those, or give the numbers."
            )
        weights = values.pop(weights)
    if not values:
        raise InputError("samples names no parameter. Give at least one, such as {'nu': array}.")
    first, *others = values
    count = len(values[first])
    for name in others:
        if len(values[name]) != count:
            shapes = values[first].shape, values[name].shape
            transposed = count in shapes[1][1:] or shapes[1][0] in shapes[0][1:]
            raise InputError(
                f"Parameter {first!r} has shape {shapes[0]} but {name!r} has shape {shapes[1]}. "
                "Give each one entry per sample along its first axis"
                + (": one of the two seems to need transposing." if transposed else ".")
            )
    if not 1 <= count <= MOST_SAMPLES:
        raise InputError(f"There are {count:,} samples. Give from 1 to {MOST_SAMPLES:,}.")
    copy = None if isinstance(samples, str | os.PathLike) else True  # nobody else holds a file's arrays
    values = {name: read_only(np.array(array, order="C", copy=copy)) for name, array in values.items()}
    if weights is not None:
        checked_weights(weights, count)
        weights = read_only(np.array(weights, float))  # as given, since a result stores them
    result = Samples(values, count, weights)
    _require_finite(result)
    return result


def require_same_parameters(
    given: Mapping[str, Array], known: Mapping[str, Array], ours: str, theirs: str, otherwise: str
) -> None:
    """The message names them as `ours` and `theirs`, and ends with what to do `otherwise`."""

    def forms(values: Mapping[str, Array]) -> list[str]:
        shapes = {name: f" of shape {each.shape[1:]}" * (each.ndim > 1) for name, each in values.items()}
        return [f"{name!r}{shapes[name]}{' as text' * (values[name].dtype.kind == 'U')}" for name in sorted(values)]

    if forms(given) != forms(known):
        raise InputError(
            f"{ours} have the parameters {', '.join(forms(given))}, but {theirs} are {', '.join(forms(known))}. "
            f"Give the same, or {otherwise}."
        )


def _named(samples: Any) -> Mapping[Any, Any]:
    if isinstance(samples, str | os.PathLike):
        samples = read_samples(Path(samples))
    if isinstance(samples, Mapping):
        return samples
    if hasattr(samples, "columns"):  # a DataFrame
        names = [str(name) for name in samples.columns]
        if len(set(names)) < len(names):
            raise InputError(f"The samples' columns are {names}. Give each column its own name.")
        return {str(name): samples[name] for name in samples.columns}
    array = plain_array("samples", samples)
    if array.ndim == 0:
        raise InputError(f"samples is {samples!r}. Give the parameter values themselves, such as {{'nu': array}}.")
    warn_if_transposed(array)
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else {"xi": array}


def _parameter(name: Any, value: Any) -> Array:
    if not isinstance(name, str):
        raise InputError(f"A parameter is named {name!r}. Name each with a string.")
    array = plain_array(f"Parameter {name!r}", value)
    if array.ndim == 0:
        raise InputError(f"Parameter {name!r} is one value. Give one per sample, with np.full if all agree.")
    if array.dtype.kind == "O":
        if all(isinstance(item, str) for item in array.flat):
            return array.astype(str)
        for index, item in np.ndenumerate(array):
            if np.asarray(item).dtype.kind not in "biufc":
                raise InputError(f"Parameter {name!r} is {item!r} in sample {index[0]}. Give a number.")
        array = plain_array(f"Parameter {name!r}", array.tolist())
    if array.dtype.kind not in "biufcU":
        raise InputError(f"Parameter {name!r} has type {array.dtype}. Give numbers or text.")
    return array


def _require_finite(samples: Samples) -> None:
    for name, values in samples.values.items():
        if values.dtype.kind in "fc" and not np.isfinite(values).all():
            sample = int(np.argwhere(~np.isfinite(values))[0, 0])
            raise InputError(
                f"Parameter {name!r} is NaN or infinite in {samples.describe(sample)}, before the first "
                "time step. Correct that sample or leave it out."
            )
