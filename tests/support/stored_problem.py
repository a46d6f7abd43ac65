"""The run behind the files in `stored/`. Every later release must open them, so neither may change."""

import numpy as np

import tdbcur_wrap as tw
from tdbcur_adapters import Sparse

RATE = np.linspace(1, 2, 60)
START = {"u": np.linspace(1, 2, 40).reshape(5, 8), "v": 1e-6 * np.linspace(2, 3, 30)}
SPEED = np.linspace(0.5, 1, 70)


def exact(t):
    return np.r_[START["u"].ravel(), START["v"]][:, None] * np.exp(-np.outer(SPEED, RATE) * t)


def solve(before_call=lambda t: None, **options):
    def rhs(t, u, ops, params):
        before_call(t)
        return -ops.speed * params["rate"] * u

    solver, samples = Sparse(rhs, fields={"speed": SPEED}), {"rate": RATE, "id": np.arange(60)}
    return tw.solve(solver, (0, 1), START, samples, dt=0.01, t_eval=[0, 0.25, 1], **options)
