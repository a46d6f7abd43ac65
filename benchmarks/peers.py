"""What a user would fit to some full runs instead. Each takes points (m, d), values (m, n) and points to predict at."""

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

KERNELS = "gaussian", "matern"


def standardised(samples: dict[str, Any]) -> Any:
    """A parameter that is positive and skewed is taken by its logarithm, as a careful user would."""
    columns = np.hstack([each.reshape(len(each), -1) for each in samples.values()]).astype(float)
    for column in columns.T:
        if column.min() > 0 and np.mean((column - column.mean()) ** 3) > 0.5 * column.std() ** 3:
            column[:] = np.log(column)
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)


def polynomials(points: Any, values: Any, at: Any) -> list[Any]:
    """By least squares, for each total degree that the runs determine."""
    d, found = points.shape[1], []
    for degree in itertools.takewhile(lambda degree: math.comb(d + degree, d) <= len(points), range(40)):
        powers = _powers(d, degree)
        tables = (np.polynomial.hermite_e.hermevander(each, degree) for each in (points, at))
        known, wanted = (table[:, np.arange(d), powers].prod(axis=2) for table in tables)
        scale = np.linalg.norm(wanted, axis=0)
        found.append(wanted / scale @ np.linalg.lstsq(known / scale, values)[0])
    return found


def _powers(d: int, degree: int) -> Any:
    """(terms, d): each input's power in every term up to this total degree."""
    choices = itertools.combinations_with_replacement(range(d + 1), degree)
    return np.array([np.bincount(np.array(each, int), minlength=d + 1)[1:] for each in choices])


def gaussian_process(points: Any, values: Any, at: Any, kinds: Sequence[str] = KERNELS) -> list[Any]:
    """scikit-learn's, on the leading modes, with a length for each input: for a Gaussian and a Matérn kernel."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

    mean, d = values.mean(axis=0), points.shape[1]
    U, S, Vh = np.linalg.svd(values - mean, full_matrices=False)
    coefficients, unit, found = U * S, S[0] / np.sqrt(len(U)), []
    lengths = np.full(d, 2 * np.sqrt(d)) if d <= 40 else 2 * np.sqrt(d)
    for radial in (
        Matern(lengths, (1e-2, 1e3), nu=2.5) if kind == "matern" else RBF(lengths, (1e-2, 1e3)) for kind in kinds
    ):
        with warnings.catch_warnings(action="ignore"):
            tuned = GaussianProcessRegressor(ConstantKernel(1, (1e-3, 1e4)) * radial, alpha=1e-10)
            tuned.fit(points[:300], coefficients[:300, :8] / unit)
            nugget = max(1e-10, 1e-15 * len(points) * tuned.kernel_.k1.constant_value)  # or there may be no factor
            fit = GaussianProcessRegressor(tuned.kernel_, alpha=nugget, optimizer=None).fit(points, coefficients / unit)
        found.append(mean + unit * fit.predict(at).reshape(len(at), -1) @ Vh)
    return found


def chaos_bases(points: Any, uniform: bool, most_terms: int) -> list[Any]:
    """chaospy's orthonormal polynomials at `points`: (samples, terms) and their degrees, for each total degree."""
    import chaospy

    d, law = points.shape[1], chaospy.Uniform(-(3**0.5), 3**0.5) if uniform else chaospy.Normal()
    degree = max(each for each in range(1, 21) if math.comb(d + each, d) <= most_terms or each == 1)
    table = chaospy.generate_expansion(degree, law, normed=True)(points)  # the basis is a product of these
    powers = _powers(d, degree)
    basis = np.transpose([table[each[each > 0], :, np.flatnonzero(each)].prod(axis=0) for each in powers])
    degrees = powers.sum(axis=1)
    return [(basis[:, degrees <= each], degrees[degrees <= each]) for each in range(1, degree + 1)]


def chaos(basis: Any, degrees: Any, values: Any) -> Any:
    """Least squares on the first samples. With too few, it takes the least coefficients, the higher the degree."""
    weighted = basis * 0.3**degrees
    return weighted @ np.linalg.lstsq(weighted[: len(values)], values)[0]


def sparse_chaos(basis: Any, degrees: Any, values: Any, terms: int) -> Any:
    """scikit-learn's orthogonal matching pursuit, for each column of `values`. It favours the low degrees."""
    from sklearn.linear_model import orthogonal_mp

    known = basis[: len(values)]
    scale = 0.6**degrees / np.linalg.norm(known, axis=0)
    found = orthogonal_mp(np.asfortranarray(known * scale), values, n_nonzero_coefs=min(terms, len(degrees)))
    used = np.flatnonzero(found.any(axis=1))
    return basis[:, used] @ (scale[used, None] * found[used])


def reduced_basis(operator: Any, fields: Any, trajectories: Any, loads: Any, dt: float, modes: int) -> Any:
    """pyMOR's POD and Galerkin projection for u′ + operator(k) u = load by backward Euler, with DEIM of the fields k.

    `fields(samples, cells)` gives k. The reduced systems are solved in batches, far quicker than pyMOR's own loop.
    """
    from pymor.algorithms.ei import deim
    from pymor.algorithms.pod import pod
    from pymor.algorithms.projection import project
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    space = NumpyVectorSpace(trajectories.shape[0])
    basis = pod(space.from_numpy(trajectories), modes=modes)[0]
    cells, collateral, _ = deim(space.from_numpy(fields(slice(8 * modes), slice(None))), modes=2 * modes)
    terms = np.array([project(NumpyMatrixOperator(operator(k)), basis, basis).matrix for k in collateral.to_numpy().T])
    shares, V = np.linalg.solve(collateral.to_numpy()[cells], fields(slice(None), cells)).T, basis.to_numpy()
    found = []
    for block in np.array_split(shares, len(shares) // 200):
        inverses = np.linalg.inv(np.eye(V.shape[1]) + dt * np.tensordot(block, terms, 1))
        z = np.zeros((len(block), V.shape[1], 1))
        for load in loads @ V:
            z = inverses @ (z + dt * load[:, None])
        found.append(z[..., 0] @ V.T)
    return np.concatenate(found)
