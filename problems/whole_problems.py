"""Models that give whole runs. Each maker takes s, and returns (run, samples, tol); a run is of the time 1 alone."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_banded
from scipy.sparse.linalg import spsolve
from scipy.special import erfc, exp1

from problems.implicit_cases import expansion, normal, uniform

X = np.linspace(0, 1, 200)


def tracer(s):
    """A front that is carried and spreads: 2 inputs."""

    def run(p, times):
        return erfc((X - p["speed"] * times[:, None]) / np.sqrt(4 * p["mixing"] * times[:, None])) / 2

    return run, uniform(s, speed=(0.3, 0.6), mixing=(2e-3, 8e-3)), 1e-4


def well(s):
    """Theis's drawdown, with lognormal properties: 3 inputs."""
    xi = normal(1, s, 3)["xi"]

    def run(p, times):
        return p["rate"] / p["T"] * exp1((0.02 + X) ** 2 * p["S"] / (4 * p["T"] * times[:, None]))

    return run, {"T": np.exp(0.4 * xi[:, 0]), "S": 5 * np.exp(0.5 * xi[:, 1]), "rate": 1 + 0.1 * xi[:, 2]}, 1e-3


def oscillator(s):
    """A damped spring's history: 4 inputs."""

    def run(p, times):
        root = np.sqrt(p["stiffness"] / p["mass"] - p["damping"] ** 2) * 1j - p["damping"]
        return ((1 - 1j * p["kick"]) * np.exp(10 * root * X * times[:, None])).real

    return run, uniform(s, stiffness=(0.8, 1.2), mass=(0.9, 1.1), damping=(0.05, 0.15), kick=(0, 0.5)), 1e-3


def rod(s):
    """Steady conduction with a lognormal conductivity: 6 inputs."""
    modes = expansion(len(X), 0.25, 6)

    def run(p, times):
        resistance = np.exp(-0.5 * modes @ p["xi"])
        return [np.cumsum((X @ resistance / resistance.sum() - X) * resistance) / len(X)]

    return run, normal(2, s, 6), 3e-3


def darcy(s, n=20):
    """Steady flow to a well in a plane: 8 inputs."""
    modes, D, eye = expansion(n, 0.4, 8, 2), sp.diags([-1.0, 1.0], [0, 1], (n - 1, n)), sp.eye(n)
    G = sp.vstack([sp.kron(D, eye), sp.kron(eye, D)]).tocsr()
    river, load = np.arange(n * n) < n, np.arange(n * n) == 13 * n + 8

    def run(p, times):
        k = np.exp(0.4 * modes @ p["xi"]).ravel()
        return [spsolve((G.T @ sp.diags(abs(G) @ k / 2) @ G + sp.diags(2 * k * river)).tocsc(), 1.0 * load)]

    return run, normal(3, s, 8), 3e-3


def reactor(s):
    """Steady transport with a random rate of decay: 12 inputs."""
    modes = expansion(len(X), 0.1, 12)

    def run(p, times):
        band = np.array([-400 + 0 * X, 1000 + 2 * np.exp(0.3 * modes @ p["xi"]), -600 + 0 * X])
        band[1, -1] -= 400
        return [solve_banded((1, 1), band, 600.0 * (X == 0))]

    return run, normal(4, s, 12), 1e-3


def ignition(s, share=0.3):
    """A response that jumps, for this share of the samples."""

    def run(p, times):
        return [np.exp(-p["loss"] * X) + 0.3 * (p["heat"] + 0.1 * p["loss"] > threshold) * np.sin(3 * X)]

    samples = uniform(s, heat=(0, 1), loss=(1, 2))
    threshold = np.quantile(samples["heat"] + 0.1 * samples["loss"], 1 - share)
    return run, samples, 1e-3


SMOOTH = tracer, well, oscillator, rod, darcy, reactor


def every_run(run, samples):
    """(n, s)."""
    count = len(next(iter(samples.values())))
    return np.transpose([run({k: v[j] for k, v in samples.items()}, np.ones(1))[0] for j in range(count)])
