"""The ensemble as a function of the parameters: a regression of Y, in the basis U S.

Its error is measured on samples that are held out of the fit and of the choice of kernel. A whole cluster is held out
at a time: the samples of one row of Saltelli's design, or those that are equal. The solution's own error is then added.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import TINY, Array, Index
from tdbcur_wrap.errors import InputError, warn
from tdbcur_wrap.linalg.factors import round_off
from tdbcur_wrap.linalg.regression import Kernel, Regression, likeliest
from tdbcur_wrap.results.domain import Domain
from tdbcur_wrap.results.lowrank import LowRank, shaped
from tdbcur_wrap.results.sampling import clusters
from tdbcur_wrap.sampling.saltelli import Saltelli
from tdbcur_wrap.sampling.samples import make_samples

# Samples in the fit, which costs their cube.
MOST_FITTED = 2500
# One of these parts is held out, and then the next, until the error rests on enough samples.
FOLDS, ENOUGH_TESTED, MOST_TESTED = 5, 200, 4000
# An error above this share of the spread is not much better than the mean's.
POOR = 0.5
# A regression runs every sample once fewer than this share are left.
LEAST_UNRUN = 0.1


class Emulator:
    """What `Solution.emulator` returns: a function from new samples to their states.

    Attributes
    ----------
    error : float
        The relative Frobenius error in the worst field, as for `tol`, on samples that it was not fitted to. It includes
        the solution's own.
    """

    def __init__(self, state: LowRank, samples: Mapping[str, Array], design: Saltelli | None, runs: Index) -> None:
        """`runs` are the samples that the solution was itself fitted to, if any."""
        kept = state._kept
        self._domain = Domain({name: values[kept] for name, values in samples.items()})
        points, importance, was_run = self._domain.points, np.abs(state._shares(None))[kept], np.isin(kept, runs)
        distinct = np.unique(points, axis=0, return_inverse=True)[1].ravel()
        labels = np.unique(clusters(design, state._count)[kept] if design else distinct, return_inverse=True)[1]
        if labels.max() + 1 < FOLDS:
            raise InputError(
                f"An emulator needs {FOLDS} independent samples, and has {labels.max() + 1}. Solve for more."
            )
        metrics, modes = _metrics(state, importance)
        self._basis, self._layout = (state.U[:, modes], state.S[modes]), state._layout
        Y = state.Y[kept][:, modes].astype(np.promote_types(state._dtype, float))

        # The runs are exact, and A and B repeat no value, so those tell the most. The first fold goes last.
        rng = np.random.default_rng(0)
        folds = rng.permutation(labels.max() + 1)[labels] % FOLDS
        repeats = ~np.isin(kept, [design.a, design.b]) if design else np.zeros(len(kept), bool)
        order = np.lexsort([rng.random(len(kept)), folds == 0, repeats, ~was_run])
        order = order[np.sort(np.unique(distinct[order], return_index=True)[1])]  # a repeat misleads the likelihood
        kernel, errors = _validated(points, Y, metrics, order, folds, importance * ~was_run, rng)
        self._regression, self._known = Regression(kernel, points[order[:MOST_FITTED]]), Y[order[:MOST_FITTED]]

        # A fitted solution has no error at its runs, and less in their clusters, but new samples are never those.
        unrun = max(1 - np.isin(labels, labels[was_run]).sum() / len(labels), LEAST_UNRUN)
        self.error = float(errors.max() + state._error / np.sqrt(unrun))
        spreads = np.sqrt(
            _squares(Y - np.average(Y, axis=0, weights=importance), metrics) @ importance / importance.sum()
        )
        if (errors > POOR * spreads + state._error + round_off(state.S)).any():
            warn(
                f"The emulator's error, {self.error:.1e}, is not far below the spread of the samples. The state may "
                "jump with the parameters or depend on something else, or more samples are needed."
            )

    def __call__(self, samples: Any, *, weights: Any = None) -> LowRank:
        """The states of new samples.

        Parameters
        ----------
        samples : dict of arrays of shape (k, ...), DataFrame or path
            As for `solve`. A parameter that did not vary may be left out.
        weights : array of shape (k,) or str, optional
            As for `solve`: the default of the result's statistics.

        Returns
        -------
        LowRank
            Of k samples. Its factors are not an SVD.

        Raises
        ------
        InputError
            If a parameter is missing or unknown, has another shape, changes where it was constant, or is a new text.

        Warns
        -----
        TdbCurWarning
            If a sample is outside the range of those that were solved for.
        """
        new = make_samples(samples, weights)
        Y = self._regression.predict(self._domain(new), self._known)
        state = shaped(*self._basis, Y.astype(self._basis[0].dtype), self._layout)
        state._weights, state._error = new.weights, self.error
        return state

    def __repr__(self) -> str:
        return f"Emulator(error={self.error:.1e})"


def _metrics(state: LowRank, importance: Array) -> tuple[list[Array], Array]:
    """For each field, the M for which |y M| is the relative norm of U S y. Only the modes that count are kept."""
    usual: Any = np.linalg.qr(state.Y[state._kept] * np.sqrt(importance / importance.sum())[:, None], mode="r")
    metrics = []
    for rows in state._layout.slices:
        left = (state.U[rows] * state.S).astype(usual.dtype)
        metric = np.transpose(np.linalg.qr(left / (np.abs(left).max() or 1), mode="r"))
        metrics.append(metric / max(float(np.linalg.norm(usual @ metric)), TINY))
    sizes = np.max([np.linalg.norm(each, axis=1) for each in metrics], axis=0) * np.abs(state.Y).max(axis=0)
    modes = sizes >= round_off(state.S) * sizes.max()
    return [each[modes] for each in metrics], modes


def _squares(Y: Array, metrics: list[Array]) -> Array:
    """(fields, k)."""
    return np.array([(np.abs(Y @ each) ** 2).sum(axis=1) for each in metrics])


def _validated(
    points: Array, Y: Array, metrics: list[Array], order: Index, folds: Index, weights: Array, rng: np.random.Generator
) -> tuple[Kernel, Array]:
    """The best kernel, and each field's error on the held-out samples, under their `weights`."""
    kernels, squares, tested = [], np.zeros(len(metrics)), np.empty(0)
    for fold in range(FOLDS):
        fitted = order[folds[order] != fold][:MOST_FITTED]
        held = rng.permutation(np.flatnonzero((folds == fold) & (weights > 0)))[:MOST_TESTED]
        if not len(held) or not len(fitted):
            continue
        values = Y[fitted] @ np.hstack(metrics)
        kernels.append(likeliest(points[fitted], values.view(float), points.shape[1])[0])
        predicted = Regression(kernels[-1], points[fitted]).predict(points[held], Y[fitted])
        squares += _squares(predicted - Y[held], metrics) @ weights[held]
        tested = np.append(tested, weights[held])
        if tested.sum() ** 2 >= ENOUGH_TESTED * (tested**2).sum():
            break
    if not kernels:
        raise InputError("No sample with any weight is left to test an emulator on. Solve for more samples.")
    return kernels[0], np.sqrt(squares / tested.sum())
