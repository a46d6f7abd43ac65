"""The studies behind `stored/study-1*.nc`. Every later release must open them, so neither may change."""

import numpy as np
from scipy.linalg import solve_banded

from tdbcur_adapters import Sealed, Traced

X = np.linspace(0, 1, 150)
Y0 = np.sin(np.pi * X) ** 2


def step(t, dt, u, params):
    a = 1e3 * dt * np.exp(0.4 * params["xi"][0] * np.cos(3 * X) + 0.4 * params["xi"][1] * X)
    return solve_banded((1, 1), np.array([-a, 1 + 2 * a, -a]), u)


def whole(params, times):
    return np.tanh(times[:, None] + X[::10] * np.exp(0.3 * params["xi"][0]) + 0.2 * params["xi"][1])


def normal(seed, count=300):
    return {"xi": np.random.default_rng(seed).standard_normal((count, 2))}


# For each file: the solver, y0, and the options. Each study was saved after solving for `normal(0)`.
STUDIES = {
    "study-1.nc": (Traced(step=step), Y0, {"dt": 0.5, "tol": 1e-3, "observe": [20, 75]}),
    "study-1-runs.nc": (Sealed(whole), None, {"tol": 1e-3, "observe": np.ones((1, 15))}),
}
