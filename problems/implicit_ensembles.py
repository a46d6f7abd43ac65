"""Seeded ensembles whose steps solve a system. They are drawn as those of `ensembles` are, and one in three each has a
local switch or a large offset."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import solve_banded
from scipy.sparse.linalg import spsolve

from problems.ensembles import LAWS, drawn_inputs, drawn_size, random_bump, random_field
from tdbcur_adapters import Traced
from tdbcur_wrap import Problem

EQUATIONS = "heat", "transport", "fisher", "soil", "steady", "plate", "steady_plate"
FEATURES = "plain", "switch", "offset"


class DrawnImplicit:
    """Backward Euler on the unit line or square. Above its `level`, one cell turns a source on, or starts to drain."""

    def __init__(self, rng: np.random.Generator, equation: str, inputs: int, insulated: bool) -> None:
        shape = (int(rng.integers(16, 24)),) * 2 if "plate" in equation else (int(rng.integers(250, 600)),)
        x = (np.indices(shape).reshape(len(shape), -1).T + 0.5) / shape[0]
        self.equation, self.side, self.size, self.memory = equation, shape[0], len(x), float("steady" not in equation)
        self.steps = int(rng.integers(3, 7) if len(shape) > 1 else rng.integers(5, 40)) if self.memory else 1
        self.start, self.shaping = random_bump(rng, x, rng.uniform(0.06, 0.2)), random_field(rng, x, inputs)
        self.shaping *= rng.choice([0, 0.1]) * self.memory
        self.coefficient, self.rate = rng.uniform(0.05, 0.4) * random_field(rng, x, inputs), rng.uniform(1, 5)
        self.load, self.source = random_bump(rng, x, 0.1), rng.choice([0, 0.3]) * random_field(rng, x, inputs)
        self.diffusion = rng.uniform(0.005, 0.05)
        walls = (x < 1 / shape[0]).any(axis=1) | (x > 1 - 1 / shape[0]).any(axis=1) * (not insulated)
        self.walls = 2.0 * walls * (not insulated or not self.memory)
        self.cell = 1.0 * (np.arange(len(x)) == rng.choice(np.flatnonzero(self.load > 0.01)))
        self.level, self.offset, self.jump, self.drains = np.inf, 0.0, 0.0, False
        D, one = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(shape[0] - 1, shape[0])), np.eye(shape[0])
        self.gradient = (
            D
            if len(shape) == 1
            else scipy.sparse.vstack([scipy.sparse.kron(D, one), scipy.sparse.kron(one, D)]).tocsr()
        )
        self.faces = abs(self.gradient) / 2

    def y0(self, params: Any) -> Any:
        return self.offset + self.memory * self.start * np.exp(np.tanh(self.shaping @ params["xi"]))

    def step(self, t: float, dt: float, state: Any, params: Any) -> Any:
        u = state - self.offset
        k = dt * self.diffusion * self.side**2 * (1 + 0.9 * np.tanh(self.coefficient @ params["xi"]))
        k = k * (1 + np.tanh(u) ** 2) if self.equation == "soil" else k
        b = self.memory * u + dt * self.load * (1 + self.source @ params["xi"])
        b = b + dt * self.rate * u * (1 - np.tanh(u) ** 2) / 2 if self.equation == "fisher" else b
        new = self._solved(k, dt, b, 0.0) if not self.memory or self.level == np.inf else u
        if self.level < np.inf:
            on = self.cell * (new > self.level)
            new = self._solved(k, dt, b + on * k * (self.level if self.drains else self.jump), on * k * self.drains)
        return new + self.offset

    def _solved(self, k: Any, dt: float, b: Any, drain: Any) -> Any:
        middle = self.memory + self.walls * k + drain
        if self.size > self.side:
            A = self.gradient.T @ scipy.sparse.diags_array(self.faces @ k) @ self.gradient
            return spsolve((A + scipy.sparse.diags_array(middle)).tocsc(), b)
        faces, band = (k[1:] + k[:-1]) / 2, np.zeros((3, self.size))
        wind = 0.3 * dt * self.side * (self.equation == "transport")
        band[1], band[0, 1:], band[2, :-1] = middle + wind, -faces, -faces - wind
        band[1, 1:] += faces
        band[1, :-1] += faces
        return solve_banded((1, 1), band, b)

    def peak(self, xi: Any) -> float:
        """The highest value that the switch sees in one sample."""
        states = [self.y0({"xi": xi})]
        for i in range(self.steps):
            states.append(self.step(i / self.steps, 1 / self.steps, states[-1], {"xi": xi}))
        return max(float(self.cell @ each) for each in (states[1:-1] if self.memory else states[1:]))


def implicit_ensemble(seed: int) -> tuple[str, Problem]:
    """Its description, and the problem, with `tol` and `t_eval` among its options."""
    rng, feature = np.random.default_rng([27, seed]), FEATURES[seed % 3]
    equation, insulated = str(rng.choice(EQUATIONS)), bool(rng.integers(2))
    law, (size, tol) = str(rng.choice(LAWS)), drawn_size(rng)
    xi = drawn_inputs(rng, law, size)
    solver = DrawnImplicit(rng, equation, xi.shape[1], insulated)
    if feature == "offset":
        solver.offset = float(10 ** rng.uniform(1, 3))
    if feature == "switch":
        peaks, share = np.sort([solver.peak(each) for each in xi]), 10 ** rng.uniform(-3, -0.7)
        crossing = max(1, round(share * len(xi)))
        solver.level, solver.drains = float(peaks[-crossing - 1 :][:2].mean()), bool(rng.integers(2))
        solver.jump = rng.uniform(0.1, 1) * solver.level / solver.side
        feature = f"{'a drain' if solver.drains else 'a source'} that {crossing} switch on"
    kept = np.unique(np.rint(np.linspace(0, solver.steps, rng.choice([2, 3, 6])))) / solver.steps
    about, options = f"{equation}, {xi.shape[1]} {law} inputs, {feature}", {"tol": tol, "t_eval": kept}
    return about, Problem(Traced(step=solver.step), (0.0, 1.0), solver.y0, {"xi": xi}, 1 / solver.steps, options)
