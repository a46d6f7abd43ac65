"""Small ensembles that differ in kind, for testing error control. Each function takes the seed of its draws."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_adapters import Sparse
from tdbcur_problems import burgers_nonlinear
from tdbcur_wrap import Problem

SAMPLES = 1000


def _line(n: int, *, periodic: bool = False) -> tuple[Any, dict[str, Any]]:
    """Cell centres on [0, 1], with central differences. Walls let nothing through."""
    ahead = np.roll(np.arange(n), -1) if periodic else np.minimum(np.arange(n) + 1, n - 1)
    behind = np.roll(np.arange(n), 1) if periodic else np.maximum(np.arange(n) - 1, 0)
    eye = scipy.sparse.eye_array(n, format="csr")
    operators = {"D1": (eye[ahead] - eye[behind]) * (n / 2), "D2": (eye[ahead] - 2 * eye + eye[behind]) * n**2}
    return (np.arange(n) + 0.5) / n, operators


def _bump(x: Any, centre: Any, width: float) -> Any:
    return np.exp(-(((x - centre) / width) ** 2))


def moving_fronts(seed: int) -> Problem:
    """Nagumo fronts whose speed and width depend on the sample."""
    rng = np.random.default_rng(seed)
    x, operators = _line(400)

    def rhs(t: float, u: Any, ops: Any, params: Any) -> Any:
        return params["nu"] * ops.D2(u) + params["rate"] * u * (1 - u) * (u - 0.2)

    samples = {"nu": rng.uniform(1e-3, 2e-3, SAMPLES), "rate": rng.uniform(30, 60, SAMPLES)}
    return Problem(Sparse(rhs, operators), (0.0, 2.0), 1 / (1 + np.exp((x - 0.2) / 0.01)), samples, 1.6e-3)


def late_source(seed: int) -> Problem:
    """A source that switches on late and far away, with parameters that do nothing until then."""
    rng = np.random.default_rng(seed)
    x, operators = _line(400)

    def rhs(t: float, u: Any, ops: Any, params: Any) -> Any:
        change = params["nu"] * ops.D2(u) - u * u
        return change + params["power"] * _bump(ops.x, params["place"], 0.03) if t > 0.7 else change

    samples = {
        "nu": rng.uniform(5e-4, 2e-3, SAMPLES),
        "power": rng.normal(1, 0.3, SAMPLES),
        "place": rng.uniform(0.78, 0.82, SAMPLES),
    }
    return Problem(Sparse(rhs, operators, {"x": x}), (0.0, 1.0), _bump(x, 0.2, 0.04), samples, 1.25e-3)


def rare_effect(seed: int) -> Problem:
    """A local source that five samples in a thousand feel, set off by one of twelve parameters."""
    rng = np.random.default_rng(seed)
    x, operators = _line(400)
    xi = rng.standard_normal((SAMPLES, 11))
    trigger = np.sort(xi[:, 7])[-6]

    def rhs(t: float, u: Any, ops: Any, params: Any) -> Any:
        felt = 5 * np.maximum(params["xi"][:, 7] - trigger, 0) * (t > 0.3)
        return params["nu"] * ops.D2(u) - (1 + 0.1 * params["xi"][:, 0]) * u * u * u + ops.spot * felt

    solver = Sparse(rhs, operators, {"spot": _bump(x, 0.8, 0.02)})
    samples = {"nu": rng.uniform(5e-4, 2e-3, SAMPLES), "xi": xi}
    return Problem(solver, (0.0, 1.0), _bump(x, 0.25, 0.05), samples, 1.25e-3)


def ignition(seed: int) -> Problem:
    """A hot spot that lights only in the samples beyond 2.3 standard deviations of one parameter."""
    rng = np.random.default_rng(seed)
    x, operators = _line(400)

    def rhs(t: float, u: Any, ops: Any, params: Any) -> Any:
        felt = 10 * np.maximum(params["heat"] - 2.3, 0) ** 2
        return params["nu"] * ops.D2(u) - u * u + ops.spot * felt

    solver = Sparse(rhs, operators, {"spot": _bump(x, 0.8, 0.02)})
    samples = {"nu": rng.uniform(5e-4, 2e-3, SAMPLES), "heat": rng.standard_normal(SAMPLES)}
    return Problem(solver, (0.0, 1.0), _bump(x, 0.25, 0.05), samples, 1.25e-3)


def heavy_tails(seed: int) -> Problem:
    """Student-t forcing with 2.5 degrees of freedom, and a lognormal damping."""
    rng = np.random.default_rng(seed)
    x, operators = _line(400)

    def rhs(t: float, u: Any, ops: Any, params: Any) -> Any:
        forcing = ops.first * params["push"][:, 0] + ops.second * params["push"][:, 1] * np.sin(6 * t)
        return 1.5e-3 * ops.D2(u) - 0.3 * ops.D1(u) - params["damping"] * u * u * u + forcing

    solver = Sparse(rhs, operators, {"first": _bump(x, 0.2, 0.05), "second": _bump(x, 0.5, 0.1)})
    samples = {"push": rng.standard_t(2.5, (SAMPLES, 2)), "damping": rng.lognormal(-1, 1, SAMPLES)}
    return Problem(solver, (0.0, 1.0), 0.5 * np.sin(np.pi * x) ** 2, samples, 1.25e-3)


def waves(seed: int) -> Problem:
    """Sound at an uncertain speed, in two fields of size 1e5 and 1e-3."""
    rng = np.random.default_rng(seed)
    n = 300
    x, operators = _line(n, periodic=True)

    def rhs(t: float, u: Any, ops: Any, params: Any) -> Any:
        return np.concatenate([-1e8 * params["speed"] ** 2 * ops.D1(u[n:]), -1e-8 * ops.D1(u[:n])])

    def y0(params: Any) -> dict[str, Any]:
        return {"pressure": 1e5 * _bump(x, 0.5, params["width"]), "velocity": np.zeros(n)}

    samples = {"speed": rng.uniform(0.9, 1.1, SAMPLES), "width": rng.uniform(0.06, 0.08, SAMPLES)}
    return Problem(Sparse(rhs, operators), (0.0, 0.8), y0, samples, 1.6e-3)


def standing_wave(seed: int) -> Problem:
    """A nonlinear string in second-order form, whose two fields pass through zero in turn."""
    rng = np.random.default_rng(seed)
    n = 200
    x, operators = _line(n, periodic=True)

    def rhs(t: float, u: Any, ops: Any, params: Any) -> Any:
        return np.concatenate([u[n:], params["speed"] ** 2 * ops.D2(u[:n]) - u[:n] * u[:n] * u[:n]])

    y0 = {"height": np.sin(2 * np.pi * x), "velocity": np.zeros(n)}
    return Problem(Sparse(rhs, operators), (0.0, 2.0), y0, {"speed": rng.normal(1, 0.02, SAMPLES)}, 2.5e-3)


def plume_2d(seed: int) -> Problem:
    """A reacting blob carried across a periodic 32 × 32 grid."""
    rng = np.random.default_rng(seed)
    x, line = _line(32, periodic=True)
    eye = scipy.sparse.eye_array(32)
    operators = {
        "Dx": scipy.sparse.kron(line["D1"], eye),
        "Dy": scipy.sparse.kron(eye, line["D1"]),
        "lap": scipy.sparse.kronsum(line["D2"], line["D2"]),
    }

    def rhs(t: float, u: Any, ops: Any, params: Any) -> Any:
        carried = params["wind"] * ops.Dx(u) + 0.3 * np.cos(3 * t) * ops.Dy(u)
        return params["nu"] * ops.lap(u) - carried + u * u / (1 + u)

    samples = {"wind": rng.normal(0.5, 0.04, SAMPLES), "nu": rng.uniform(4e-3, 1e-2, SAMPLES)}
    y0 = np.outer(_bump(x, 0.4, 0.12), _bump(x, 0.5, 0.12))
    return Problem(Sparse(rhs, operators), (0.0, 1.0), y0, samples, 4e-3)


def rank_one_start(seed: int) -> Problem:
    """Allen–Cahn from one initial state for all samples."""
    rng = np.random.default_rng(seed)
    x, operators = _line(400)

    def rhs(t: float, u: Any, ops: Any, params: Any) -> Any:
        return params["nu"] * ops.D2(u) + params["rate"] * (u - u * u * u) + params["bias"]

    samples = {
        "nu": rng.uniform(5e-4, 1.5e-3, SAMPLES),
        "rate": rng.uniform(2, 4, SAMPLES),
        "bias": rng.normal(0, 0.02, SAMPLES),
    }
    y0 = 0.4 * np.cos(3 * np.pi * x) + 0.2 * np.cos(5 * np.pi * x)
    return Problem(Sparse(rhs, operators), (0.0, 2.0), y0, samples, 2e-3)


def falling_rank(seed: int) -> Problem:
    """Thirty random modes that diffuse away."""
    rng = np.random.default_rng(seed)
    x, operators = _line(300)
    modes = np.cos(np.pi * np.outer(x, np.arange(1, 31)))

    def rhs(t: float, u: Any, ops: Any, params: Any) -> Any:
        return 0.02 * ops.D2(u) + 0.2 * u * (1 - u)

    samples = {"xi": rng.normal(0, 0.03, (SAMPLES, 30))}
    return Problem(Sparse(rhs, operators), (0.0, 0.6), lambda p: 1 + modes @ p["xi"], samples, 3e-4)


def soliton(seed: int) -> Problem:
    """The nonlinear Schrödinger equation: a complex state."""
    rng = np.random.default_rng(seed)
    x, operators = _line(256, periodic=True)

    def rhs(t: float, u: Any, ops: Any, params: Any) -> Any:
        return 1j * (ops.D2(u) / 1800 + params["focus"] * abs(u) ** 2 * u)

    def y0(params: Any) -> Any:
        return params["height"] * np.exp(4j * np.pi * x) / np.cosh(30 * (x - 0.5))

    samples = {"focus": rng.uniform(0.8, 1.2, SAMPLES), "height": rng.normal(1, 0.05, SAMPLES)}
    return Problem(Sparse(rhs, operators), (0.0, 3.0), y0, samples, 5e-3)


def shock(seed: int) -> Problem:
    """The paper's nonlinear Burgers problem, at a longer step, until its shock has formed."""
    paper = burgers_nonlinear(SAMPLES, seed=seed)
    return Problem(paper.solver, (0.0, 1.0), paper.y0, paper.samples, 1e-3)


def chaos(seed: int) -> Problem:
    """Lorenz-96, whose samples part ways until the ensemble has no low rank."""
    rng = np.random.default_rng(seed)
    ring = np.arange(200)

    def rhs(t: float, u: Any, ops: Any, params: Any) -> Any:
        return (u[np.roll(ring, -1)] - u[np.roll(ring, 2)]) * u[np.roll(ring, 1)] - u + params["forcing"]

    samples = {"forcing": rng.normal(8, 0.05, SAMPLES)}
    return Problem(Sparse(rhs), (0.0, 8.0), rng.normal(2, 3, len(ring)), samples, 1e-2)


ZOO: dict[str, Callable[[int], Problem]] = {
    make.__name__: make
    for make in (
        moving_fronts,
        late_source,
        rare_effect,
        ignition,
        heavy_tails,
        waves,
        standing_wave,
        plume_2d,
        rank_one_start,
        falling_rank,
        soliton,
        shock,
        chaos,
    )
}
