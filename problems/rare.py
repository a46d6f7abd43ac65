"""Heat flow on a ring, with a local source that few samples feel. Each kind is hard to find in its own way."""

import numpy as np
import scipy.sparse

import tdbcur_wrap as tw
from tdbcur_adapters import Sparse

N, SAMPLES = 200, 600
X = np.arange(N) / N
D = scipy.sparse.csr_array(N**2 * (np.roll(np.eye(N), 1, 0) - 2 * np.eye(N) + np.roll(np.eye(N), -1, 0)))


def bump(x, centre, width):
    return np.exp(-(((x - centre) / width) ** 2))


# The source, from t, x and three uniform inputs.
KINDS = {
    "corner": lambda t, x, a, b, c: 30 * np.maximum(a + b - 1.85, 0) * (t > 0.3) * bump(x, 0.8, 0.02),
    "brief": lambda t, x, a, b, c: 100 * (a > 0.992) * (0.5 < t < 0.52) * bump(x, 0.8, 0.02),
    "last": lambda t, x, a, b, c: 10 * (c < 0.004) * (t > 0.97) * bump(x, 0.8, 0.02),
    "faint": lambda t, x, a, b, c: 0.01 * (a > 0.97) * (1 + b) * bump(x, 0.8, 0.02),
    "varied": lambda t, x, a, b, c: 2.0 * (a > 0.985) * (t > 0.2) * bump(x, 0.7 + 0.2 * b, 0.02),
    "interior": lambda t, x, a, b, c: (abs(a - 0.5) < 0.004) * (t > 0.4) * bump(x, 0.2 + 0.3 * b, 0.03),
    "twice": lambda t, x, a, b, c: (
        (a > 0.99) * (t < 0.2) * bump(x, 0.8, 0.02) + (a > 0.99) * b * (t > 0.6) * bump(x, 0.6, 0.02)
    ),
    "midst": lambda t, x, a, b, c: 3 * (abs(a - 0.5) < 0.002) * (t > 0.9) * bump(x, 0.35, 0.04),
    "slight": lambda t, x, a, b, c: 0.1 * (abs(a - 0.5) < 0.002) * (t > 0.9) * bump(x, 0.35, 0.04),
    "tail": lambda t, x, a, b, c: 3 * a**200 * bump(x, 0.8 + 0.05 * c, 0.03),
}


def make(kind, seed):
    def rhs(t, u, ops, p):
        return p["nu"] * ops.D(u) - p["rate"] * u * u + KINDS[kind](t, ops.x, p["a"], p["b"], p["c"])

    a, b, c, nu, rate = np.random.default_rng(seed).random((5, SAMPLES))
    samples = {"a": a, "b": b, "c": c, "nu": 4e-4 * (1 + nu), "rate": 0.5 + rate}
    return tw.Problem(Sparse(rhs, {"D": D}, {"x": X}), (0, 1), bump(X, 0.3, 0.05), samples, 0.005)
