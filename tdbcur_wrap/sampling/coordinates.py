"""Samples as the points of a regression."""

from collections.abc import Mapping

import numpy as np

from tdbcur_wrap.base.arrays import Array

# A text with more values than this is a label, and tells nothing.
MOST_OPTIONS = 32
# A positive coordinate is taken by its logarithm if it is this skewed, and that is less so.
SKEWED = 0.5


class Coordinates:
    """Each has zero mean and unit variance in the samples `values`. Each value of a text is a coordinate."""

    def __init__(self, values: Mapping[str, Array]) -> None:
        options = {name: np.unique(each) for name, each in values.items() if each.dtype.kind == "U"}
        self._options = {name: each if len(each) <= MOST_OPTIONS else each[:0] for name, each in options.items()}
        self._complex = {name: each.dtype.kind == "c" for name, each in values.items()}
        raw = self._raw(values)
        self._varying = raw.max(axis=0) > raw.min(axis=0)
        self._constants, raw = raw[0, ~self._varying], raw[:, self._varying]
        self._units, self._least = np.abs(raw).max(axis=0), raw.min(axis=0)
        self._logged = (self._least > 0) & (_skewness(raw / self._units) > SKEWED)
        logs = np.log(raw[:, self._logged])
        self._logged[self._logged] = np.abs(_skewness(logs)) < _skewness((raw / self._units)[:, self._logged])
        warped = self._warped(raw)
        self._mean, self._deviation = warped.mean(axis=0), warped.std(axis=0)

    def __call__(self, values: Mapping[str, Array]) -> Array:
        """(k, d)."""
        return (self._warped(self._raw(values)[:, self._varying]) - self._mean) / self._deviation

    def covers(self, values: Mapping[str, Array]) -> Array:
        """For other samples: whether their coordinates tell all that they differ in."""
        raw = self._raw(values)
        same = (raw[:, ~self._varying] == self._constants).all(axis=1)
        same &= (raw[:, self._varying] >= self._least / 1e3)[:, self._logged].all(axis=1)
        for name, options in self._options.items():
            same &= np.isin(values[name], options).reshape(len(raw), -1).all(axis=1) & bool(len(options))
        return np.asarray(same)

    def _raw(self, values: Mapping[str, Array]) -> Array:
        columns = []
        for name, is_complex in self._complex.items():
            flat = values[name].reshape(len(values[name]), -1)
            if name in self._options:
                flat = (flat[..., None] == self._options[name]).reshape(len(flat), -1)
            columns += [flat.real, flat.imag] if is_complex else [flat]
        return np.hstack(columns, dtype=float)

    def _warped(self, raw: Array) -> Array:
        warped = raw / self._units
        warped[:, self._logged] = np.log(np.maximum(raw, self._least / 1e3)[:, self._logged])
        return warped


def _skewness(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    return (centred**3).mean(axis=0) / np.maximum(centred.std(axis=0) ** 3, 1e-300)
