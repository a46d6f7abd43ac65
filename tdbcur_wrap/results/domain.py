"""The parameters that an emulator was fitted on, against which new samples are checked."""

from collections.abc import Mapping

import numpy as np

from tdbcur_kernels.svd import thin_svd
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import InputError, suggest, warn
from tdbcur_wrap.sampling.coordinates import MOST_OPTIONS, Coordinates
from tdbcur_wrap.sampling.samples import Samples

# The share of a coordinate's range by which a sample may pass it, as a fresh draw from the same distribution does.
MARGIN = 0.05
# Correlated parameters fill only a part of their ranges. This is the Mahalanobis distance allowed, over the greatest.
FURTHEST = 1.5


class Domain:
    """`points` (s, d) are the coordinates of the samples `values`."""

    def __init__(self, values: Mapping[str, Array]) -> None:
        self._values = values
        coordinates = {name: Coordinates({name: each}) for name, each in values.items()}
        parts = {name: each({name: values[name]}) for name, each in coordinates.items()}
        self._coordinates = {name: each for name, each in coordinates.items() if parts[name].shape[1]}
        self._owners = [name for name, part in parts.items() for _ in part.T]
        self.points = points = np.hstack(list(parts.values()))
        if not self._owners:
            raise InputError("No parameter varies among these samples, so there is nothing to fit. Vary one.")
        margin = MARGIN * np.ptp(points, axis=0)
        self._low, self._high = points.min(axis=0) - margin, points.max(axis=0) + margin
        _, spreads, axes = thin_svd(np.asarray(np.linalg.qr(points, mode="r")))
        self._whitening = axes.T / (spreads + 1e-6 * spreads[0])
        self._reach = FURTHEST * np.linalg.norm(points @ self._whitening, axis=1).max()

    def __call__(self, samples: Samples) -> Array:
        """The coordinates of new samples. A parameter that the fit does not use may be left out."""
        for name, given in samples.values.items():
            self._check(name, given)
        if missing := [name for name in self._coordinates if name not in samples.values]:
            raise InputError(f"The samples lack {', '.join(map(repr, missing))}. Give every parameter that varied.")
        points = np.hstack([each(samples.values) for each in self._coordinates.values()])
        beyond = (points < self._low) | (points > self._high)
        if (outside := beyond.any(axis=1) | (np.linalg.norm(points @ self._whitening, axis=1) > self._reach)).any():
            names = list(dict.fromkeys(self._owners[i] for i in np.flatnonzero(beyond.any(axis=0))))
            warn(
                f"{outside.sum():,} of the {samples.count:,} samples lie outside the range that the emulator was "
                f"fitted on, in {', '.join(map(repr, names[:6])) or 'the way that their parameters combine'}. "
                f"The first is {samples.describe(int(np.argmax(outside)))}. The error may be far greater there: "
                "solve for a wider range."
            )
        return points

    def _check(self, name: str, given: Array) -> None:
        if name not in self._values:
            raise InputError(
                f"The run had no parameter {name!r}.{suggest(name, self._values)} Give "
                f"{', '.join(map(repr, self._values))}, and name any column of weights with weights=."
            )
        known = self._values[name]
        if given.shape[1:] != known.shape[1:]:
            wanted = str(("k", *known.shape[1:])).replace("'", "")
            raise InputError(f"Parameter {name!r} has shape {given.shape}. Give {wanted}, for k samples.")
        kinds = given.dtype.kind, known.dtype.kind
        if (kinds[0] == "U") != (kinds[1] == "U") or kinds[0] == "c" != kinds[1]:
            raise InputError(f"Parameter {name!r} is {given.dtype}, and was {known.dtype} in the run. Give the same.")
        if kinds[1] == "U":
            new = np.setdiff1d(given, options := np.unique(known))
            if len(new) and len(options) <= MOST_OPTIONS:
                raise InputError(f"The run never had {name} = {new[0].item()!r}. Give one of {options.tolist()}.")
        elif ((known == known[0]).all(axis=0) & ~np.isclose(given, known[0], rtol=1e-6, atol=0)).any():
            raise InputError(
                f"Parameter {name!r} differs where it was the same in every sample of the run, so its effect is not "
                "known. Keep that value, or solve for samples in which it varies."
            )
