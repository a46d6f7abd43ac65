"""One small problem for each kind of solver, with its options and the name of its class."""

import numpy as np
from scipy.linalg import solve_banded

import tdbcur_wrap as tw
from tdbcur_adapters import Patches, Sealed, Traced
from tests.support.fault_cases import diffuses
from tests.support.solvers import N, Rhs, Step, X, draws, formula, ring, slope


class Residual:
    """Backward Euler for a decay whose rate varies along the ring."""

    @tw.hookimpl
    def step_columns(self, dt, state, params):
        return state / (1 + dt * X[:, None] * params["rate"])

    @tw.hookimpl
    def residual_rows(self, dt, new, state, params, rows):
        return new * (1 + dt * X[rows, None] * params["rate"]) - state

    @tw.hookimpl
    def adjacency(self, rows):
        return rows


class MeanField:
    @tw.hookimpl
    def rhs_columns(self, state, params):
        return state.mean(axis=1, keepdims=True) - state * X[:, None] * params["rate"]

    @tw.hookimpl
    def rhs_cross(self, ensemble, params, rows, columns):
        slopes = self.rhs_columns(ensemble.to_dense(), params)
        return slopes[rows], slopes[:, columns]


def smoothed(t, u, params):
    a = np.full(N, 1e3) * params["nu"]
    return solve_banded((1, 1), np.array([-a, 1 + 2 * a, -a]), u) - u


def kernel(t, dt, u, fields, params):
    return u + dt * formula(t, np.roll(u, 1), u, np.roll(u, -1), params)


def on_grid(points):
    x = np.linspace(0, 1, points)
    return lambda params, times: np.tanh(5 * params["rate"] * times[:, None] * x - 1e3 * params["nu"] * x**2)


def short(solver):
    return ring(solver=solver, t_span=(0, 0.3))


CASES = {
    "step": (short(Step()), {}, "StepModel"),
    "kernel": (short(Patches(kernel, 1)), {}, "StepModel"),
    "rhs": (short(Rhs()), {}, "RhsModel"),
    "traced": (short(Traced(rhs=slope)), {}, "RhsModel"),
    "scheme": (ring(dt=0.2), {"scheme": "bdf2"}, "SchemeModel"),
    "residual": (short(Residual()), {}, "ResidualModel"),
    "solving step": (short(Traced(step=diffuses)), {}, "SolvingStepModel"),
    "solving rhs": (short(Traced(rhs=smoothed)), {"scheme": "heun"}, "SolvingRhsModel"),
    "coupled": (ring(solver=MeanField(), dt=0.2), {}, "CoupledModel"),
    "coupled scheme": (ring(solver=MeanField(), dt=0.5), {"scheme": "backward-euler"}, "CoupledSchemeModel"),
    "sealed": (tw.Problem(Sealed(on_grid(400), on_grid(120)), (0, 1), None, draws(300), None), {}, "SealedModel"),
}
