"""Seeded ensembles, for testing error control. The equation, the boundary, the inputs and `tol` are all drawn."""

from functools import partial
from typing import Any

import numpy as np

from tdbcur_wrap import Problem, hookimpl

EQUATIONS = "heat", "transport", "burgers", "fisher", "allen_cahn", "wave", "two_species", "plate"
BOUNDARIES = {"periodic": "wrap", "insulated": "edge", "fixed": "constant"}
LAWS = "uniform", "normal", "lognormal", "student"
FIELDS = {"wave": ("height", "speed"), "two_species": ("fuel", "heat")}


def random_field(rng: np.random.Generator, x: Any, inputs: int) -> Any:
    """The modes of a field of about unit variance, at the points `x`. Each input enters it with even odds."""
    waves = rng.integers(0, 2 + np.arange(inputs) // 2, (x.shape[1], inputs))
    weights = (rng.random(inputs) < 0.5) / (1 + np.arange(inputs)) ** rng.uniform(0.5, 1.5)
    weights[rng.integers(inputs)] += 0.3
    return np.cos(2 * np.pi * (x @ waves + rng.random(inputs))) * weights / np.linalg.norm(weights)


def random_bump(rng: np.random.Generator, x: Any, width: float) -> Any:
    return np.exp(-(((x - rng.uniform(0.25, 0.75, x.shape[1])) / width) ** 2).sum(axis=1))


def drawn_size(rng: np.random.Generator) -> tuple[tuple[int, int], float]:
    """The numbers of samples and of inputs, and `tol`."""
    size = int(rng.integers(500, 1200)), int(rng.choice([1, 2, 3, 5, 10, 20]))
    return size, float(10 ** -rng.uniform(2, 6 if size[1] < 5 else 4))


def drawn_inputs(rng: np.random.Generator, law: str, size: tuple[int, int]) -> Any:
    return {
        "uniform": rng.uniform(-1.7, 1.7, size),
        "normal": rng.standard_normal(size),
        "lognormal": 1.6 * (rng.lognormal(0, 0.5, size) - 1.13),
        "student": 0.8 * rng.standard_t(4, size),
    }[law]


class Drawn:
    """An explicit solver, in units of one cell and one step. Its coefficient is bounded, so every sample is stable."""

    def __init__(self, rng: np.random.Generator, equation: str, boundary: str, inputs: int, steps: int) -> None:
        shape = (int(rng.integers(20, 30)),) * 2 if equation == "plate" else (int(rng.integers(250, 600)),)
        self.equation, self.fields, self.cells = equation, FIELDS.get(equation, ("u",)), int(np.prod(shape))
        x = (np.indices(shape).reshape(len(shape), -1).T + 0.5) / shape[0]
        mode: Any = BOUNDARIES[boundary]
        padded, inner = np.pad(1 + np.arange(self.cells).reshape(shape), 1, mode) - 1, (slice(1, -1),) * len(shape)
        shifted = [np.roll(padded, way, axis)[inner].ravel() for axis in range(len(shape)) for way in (1, -1)]
        self.stencil = np.array([np.arange(self.cells), *shifted])  # -1 is outside, where the state is zero

        field, bump = partial(random_field, rng, x, inputs), partial(random_bump, rng, x)
        self.start, self.shaping = bump(rng.uniform(0.06, 0.2)), rng.choice([0, 0.1]) * field()
        self.coefficient, self.rate = rng.uniform(0.05, 0.4) * field(), rng.uniform(1, 5) / steps
        self.source, self.switch = (
            rng.choice([0, 1 / steps]) * bump(0.05)[:, None] * field(),
            rng.choice([0, 0.6]) * steps,
        )

    def y0(self, params: Any) -> Any:
        u = self.start * np.exp(np.tanh(self.shaping @ params["xi"]))
        parts = {"wave": (u, 0 * u), "two_species": (1 + 0 * u, 1e3 * u)}.get(self.equation, (u,))
        return dict(zip(self.fields, parts, strict=True))

    @hookimpl
    def adjacency(self, rows: Any) -> Any:
        cells = self.stencil[:, rows % self.cells]
        return (cells[cells >= 0] + self.cells * np.arange(len(self.fields))[:, None]).ravel()

    @hookimpl
    def step_columns(self, t: float, state: Any, params: Any) -> Any:
        return np.vstack(self._step(t, state, params["xi"], self.stencil[0], np.arange(len(state))))

    @hookimpl
    def step_rows(self, t: float, state: Any, params: Any, rows: Any, support: Any) -> Any:
        return np.array(self._step(t, state, params["xi"], rows % self.cells, support))[
            rows // self.cells, range(len(rows))
        ]

    def _step(self, t: float, state: Any, xi: Any, cells: Any, support: Any) -> list[Any]:
        stencil = self.stencil[:, cells]
        u, *near = state[np.searchsorted(support, stencil)] * (stencil >= 0)[..., None]
        v = state[np.searchsorted(support, cells + self.cells * (len(self.fields) - 1))]
        k, second = 1 + 0.9 * np.tanh(self.coefficient[cells] @ xi.T), sum(near) - len(near) * u
        source = self.source[cells] @ xi.T if t >= self.switch else 0
        match self.equation:
            case "transport":
                return [u - 0.3 * k * (u - near[0]) - self.rate * u * np.tanh(u) + source]
            case "burgers":
                return [u - 0.05 * k * np.tanh(u) * (near[1] - near[0]) + 0.2 * second + source]
            case "fisher":
                return [u + 0.2 * second + self.rate * k * u * (1 - abs(u)) + source]
            case "allen_cahn":
                return [u + 0.2 * second + self.rate * k * (u - 0.4) * (0.5 - 2 * np.tanh(u - 0.4) ** 2) + source]
            case "wave":
                speed = 0.999 * v + 0.1 * k * second + source / 30
                return [u + speed, speed]
            case "two_species":
                reaction = self.rate * k * np.tanh(u * v / 1e3)
                return [u + 0.3 * second - reaction, v + 1e3 * (reaction + source)]
        return [u + 0.12 * k * second + source]


def ensemble(seed: int) -> tuple[str, Problem]:
    """Its description, and the problem, with `tol` and `t_eval` among its options."""
    rng = np.random.default_rng([14, seed])
    equation, boundary, law = (str(rng.choice(list(each))) for each in (EQUATIONS, BOUNDARIES, LAWS))
    (size, tol), steps = drawn_size(rng), int(rng.integers(100, 400))
    xi = drawn_inputs(rng, law, size)
    solver = Drawn(rng, equation, boundary, size[1], steps)
    options = {"tol": tol, "t_eval": np.rint(np.linspace(0, steps, rng.choice([2, 3, 6])))}
    about = f"{equation}, {boundary}, {size[1]} {law} inputs"
    return about, Problem(solver, (0.0, float(steps)), solver.y0, {"xi": xi}, 1.0, options)
