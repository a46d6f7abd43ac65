"""Each sample's fields: made by the user's function, and neither made at every step nor all held at once.

Shared calls read a few cells of a field, and other cells in each window. Most random fields are affine in their inputs,
or their logarithm is, so a few coefficients give them back to round-off. Every sample's field is made once and compared
with that fit. A sample that does not fit is made again in each window.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.linalg

from tdbcur_adapters.graph.nodes import Array, Index, Params
from tdbcur_adapters.states import some_samples, timed_once
from tdbcur_wrap import InputError

# Whole fields that are held for the samples that are run in full: the bytes, and the fewest and the most samples.
HELD_BYTES, LEAST_HELD, MOST_HELD = 2**27, 16, 256
# The modes of a field's basis beyond the number of inputs, and the most bytes in a basis.
SPARE_MODES, BASIS_BYTES = 8, 2**28
# The root mean square misfit that counts as round-off, in machine epsilons of a field's size: double, and single.
DOUBLE_MISFIT, SINGLE_MISFIT = 1e4, 30


class SampleFields:
    """`given` is the function, or the one dict that serves every sample. `order` is for the arrays that it returns."""

    def __init__(self, given: Callable[..., Any] | Mapping[str, Any], params: Params, order: Any) -> None:
        self._function = given if callable(given) else None
        self._order: Any = order or "K"
        everyone = getattr(params, "ensemble", params).values()
        self._count, self._inputs = max(map(len, everyone)), sum(each[0].size for each in everyone)
        self.first: dict[str, Any] = self._copy(self._make(params, 0)) if callable(given) else dict(given)
        size = sum(np.size(each) * 8 for each in self.first.values())
        self._most_held = int(np.clip(HELD_BYTES // max(size, 1), LEAST_HELD, MOST_HELD))
        self._held: dict[bytes, dict[str, Any]] = {}  # by the values of the parameters
        self._bases: dict[str, list[FieldBasis]] = {}
        self._fitted = np.zeros(self._count, bool)

    def whole(self, params: Params, *, hold: bool = True) -> list[dict[str, Any]]:
        """For each sample of a call. Those that are to be held push out the ones that have waited longest."""
        if not self._function:
            return [self.first] * len(next(iter(params.values())))
        keys, found = _keys(params), dict[bytes, dict[str, Any]]()
        for position, key in enumerate(keys):
            if key not in found:
                found[key] = self._held[key] if key in self._held else self.afresh(params, position)
        if hold and not found.keys() <= self._held.keys():
            others = [item for item in self._held.items() if item[0] not in found]
            self._held = dict(others[max(len(others) + len(found) - self._most_held, 0) :]) | found
        return [found[key] for key in keys]

    def afresh(self, params: Params, position: int) -> dict[str, Any]:
        return self._copy(self._make(params, position)) if self._function else self.first

    def at(self, params: Params, columns: Index, entries: Mapping[str, Index]) -> dict[str, Array]:
        """These `entries` of some fields, in C order: (k, entries). Any other field must be the same in all samples."""
        found = {name: np.empty((len(columns), len(own)), self._array(name).dtype) for name, own in entries.items()}
        if not self._function:
            for name, values in found.items():
                values[:] = self._array(name).take(entries[name])
            return found
        known = self._fitted[columns]
        for name, values in found.items():
            for basis in self._bases.get(name, ()):
                if (own := known & basis.has[columns]).any():
                    values[own] = basis.at(columns[own], entries[name])
        for position, key in zip(np.flatnonzero(~known).tolist(), _keys(some_samples(params, ~known)), strict=True):
            sample = int(columns[position])
            made, fits = self._held.get(key) or self._make(params, position), []
            for name, each in made.items():
                if name in found:
                    flat = np.asarray(each).ravel()
                    found[name][position] = flat[entries[name]]
                    fits.append(self._fit(name, sample, flat))
                elif not same(each, self.first[name]):
                    raise InputError(
                        f"fields[{name!r}] differs between samples, but is no array over the grid, so samples cannot "
                        "share a call. Give it a value for each cell, or leave out reach."
                    )
            self._fitted[sample] = all(fits)
        return found

    def _fit(self, name: str, sample: int, flat: Array) -> bool:
        if name not in self._bases:
            first, most = self._array(name).ravel(), self._inputs + SPARE_MODES
            worth = first.dtype.kind in "biuf" and 8 * most * first.size <= BASIS_BYTES and 4 * most < first.size
            forms = (True, False) if first.dtype.kind == "f" else (False,)
            self._bases[name] = [FieldBasis(first, self._count, most, logarithmic) for logarithmic in forms if worth]
        return any(basis.has[sample] or basis.fits(sample, flat) for basis in self._bases[name])

    def _array(self, name: str) -> Array:
        return np.asarray(self.first[name])

    def _make(self, params: Params, position: int) -> Mapping[str, Any]:
        own = some_samples(params, position)
        try:
            made = timed_once(params, self._function, own)
        except Exception as error:
            shown = ", ".join(f"{name} = {np.array2string(np.asarray(x), threshold=8)}" for name, x in own.items())
            error.add_note(f"Raised in fields(params) for {shown}.")
            raise
        if not isinstance(made, Mapping):
            raise InputError(f"fields(params) returned {type(made).__name__}. Return a dict of one sample's arrays.")
        if (shapes := _shapes(made)) != (usual := _shapes(getattr(self, "first", made))):
            raise InputError(f"fields(params) gave {shapes} for one sample and {usual} for another. Give all the same.")
        return made

    def _copy(self, made: Mapping[str, Any]) -> dict[str, Any]:
        """The function may fill the same arrays for every sample."""
        return {name: np.array(x, order=self._order) if type(x) is np.ndarray else x for name, x in made.items()}


class FieldBasis:
    """A field less the `first`, or the logarithm of their ratio, by the empirical interpolation method.

    A field that the basis does not give back joins it, until it has the `most` modes.
    """

    def __init__(self, first: Array, count: int, most: int, logarithmic: bool) -> None:
        self._dtype, self._logarithmic, self.has = first.dtype, logarithmic, np.zeros(count, bool)
        self._credit = 2 * most  # misses that it may yet have, beyond its hits
        self._zeros = (first == 0) * 1.0 if logarithmic and not first.all() else None  # which stay exactly zero
        self._first = first.astype(float) + (0 if self._zeros is None else self._zeros)
        self._modes, self._cells = np.empty((most, len(first))), list[int]()
        self._coefficients, self._inverse = np.zeros((count, most)), np.empty((0, 0))
        self._probe = np.random.default_rng(0).standard_normal(len(first)) / np.sqrt(len(first))
        self._probed = np.empty(0)
        single = first.dtype.kind == "f" and first.dtype.itemsize < 8
        misfit = SINGLE_MISFIT * np.finfo(np.float32).eps if single else DOUBLE_MISFIT * np.finfo(float).eps
        self._allowed = misfit * (1 if logarithmic else abs(self._first).max())

    def fits(self, sample: int, flat: Array) -> bool:
        """Whether the basis gave it back as it stood. One random sum over all the cells shows any difference."""
        if self._credit < 0:
            return False
        if self._logarithmic:
            with np.errstate(all="ignore"):
                values = np.divide(flat if self._zeros is None else flat + self._zeros, self._first)
                np.log(values, out=values)
        else:
            values = flat - self._first
        rank, own = len(self._cells), values[self._cells] @ self._inverse
        if abs(gap := values @ self._probe - own @ self._probed) <= self._allowed:
            self._coefficients[sample, :rank], self.has[sample], self._credit = own, True, self._credit + 1
            return True
        self._credit -= 1
        if np.isfinite(gap) and rank < len(self._modes):
            rest = values - own @ self._modes[:rank]
            self._cells.append(cell := int(abs(rest).argmax()))
            self._modes[rank] = rest / rest[cell]
            self._probed = np.append(self._probed, self._modes[rank] @ self._probe)
            self._inverse = scipy.linalg.inv(self._modes[: rank + 1, self._cells])
        return False

    def at(self, samples: Index, entries: Index) -> Array:
        rank = len(self._cells)
        values = self._coefficients[samples, :rank] @ self._modes[:rank, entries]
        if self._logarithmic:
            return np.exp(values) * self._first[entries] - (0 if self._zeros is None else self._zeros[entries])
        return values + self._first[entries] if self._dtype.kind == "f" else np.rint(values + self._first[entries])


def same(first: Any, second: Any) -> bool:
    try:
        return first is second or np.array_equal(first, second, equal_nan=np.asarray(first).dtype.kind in "fc")
    except (TypeError, ValueError):  # no array, such as a sparse matrix
        return False


def _keys(params: Params) -> list[bytes]:
    each = ([values[i : i + 1].tobytes() for i in range(len(values))] for values in params.values())
    return [b"".join(own) for own in zip(*each, strict=True)]


def _shapes(made: Mapping[str, Any]) -> dict[str, Any]:
    return {name: getattr(each, "shape", ()) for name, each in made.items()}
