"""The runs of the Burgers study. Errors are against plain NumPy/SciPy on the same draws."""

import time
import timeit
from typing import Any, NamedTuple

import numpy as np

import tdbcur_wrap as tw
from paper.store import once
from problems import baselines
from problems.plain import PlainBurgers
from tdbcur_problems import burgers, burgers_nonlinear

DT, STRIDE = 2.5e-4, 400
TIMES = np.linspace(0, 5, 51)
ADAPTIVE = tw.Classic(thresholds=(0, 1e-8))


class Run(NamedTuple):
    errors: Any  # at TIMES, and infinite once the run has diverged
    seconds: float


def _problem(nonlinear: bool) -> Any:
    return burgers_nonlinear() if nonlinear else burgers()


def _error(got: Any, exact: Any) -> float:
    return float(np.linalg.norm(got - exact) / np.linalg.norm(exact))


@once
def full_model(nonlinear: bool) -> Any:
    """(times, n, s)."""
    problem, model = _problem(nonlinear), PlainBurgers(401)
    states = [problem.y0.to_dense()]
    for i in range(len(TIMES) - 1):
        xi, xi_nu = problem.samples["xi"], problem.samples.get("xi_nu")
        states.append(model.run(states[-1], xi, xi_nu, DT, STRIDE, i * STRIDE))
    return np.array(states)


@once
def solution(nonlinear: bool, method: Any, rank: int) -> tw.Solution:
    problem = _problem(nonlinear)
    what = problem.solver, problem.t_span, problem.y0, problem.samples
    return tw.solve(*what, dt=DT, rank=rank, method=method, witnesses=0, t_eval=TIMES, progress=False)


def ours(nonlinear: bool, method: Any, rank: int) -> Run:
    result, exact = solution(nonlinear, method, rank), full_model(nonlinear)
    errors = [_error(result.at(t).to_dense(), state) for t, state in zip(TIMES, exact, strict=True)]
    return Run(np.array(errors), result.stats.seconds)


@once
def baseline(nonlinear: bool, method: str, rank: int) -> Run:
    """The slope is formed whole, as the paper does on this grid."""
    problem, model, exact = _problem(nonlinear), PlainBurgers(401), full_model(nonlinear)

    def slope(t: float, left: Any, right: Any) -> Any:
        return model.slope(t, left @ right.T, problem.samples["xi"], problem.samples.get("xi_nu"))

    errors, seconds = np.full(len(TIMES), np.inf), 0.0
    state: baselines.State | None = baselines.truncated(problem.y0.U, problem.y0.Y, rank)
    for i in range(len(TIMES)):
        start = time.perf_counter()
        state = state and baselines.march(method, slope, state, DT, max(i - 1, 0) * STRIDE, i * STRIDE)
        seconds += time.perf_counter() - start
        errors[i] = _error(state.dense(), exact[i]) if state else np.inf
    return Run(errors, seconds)


def factored_slope(model: PlainBurgers, xi: Any) -> baselines.Slope:
    """The constant-diffusion slope at a cost linear in n + s: the square of rank r has rank r (r + 1) / 2."""

    def slope(t: float, left: Any, right: Any) -> Any:
        i, j = np.triu_indices(left.shape[1])
        squares = model.advection @ (left[:, i] * left[:, j] * np.where(i == j, 1, 2))
        return baselines.Factored(
            np.hstack([model.diffusion @ left, squares, np.eye(len(left), 1)]),
            np.column_stack([right, right[:, i] * right[:, j], model.inflow(t, xi)]),
        )

    return slope


@once
def scaling(size: int) -> dict[str, float]:
    """Milliseconds per step at n = s = `size` and rank 6. The full model is timed on 128 samples, 16 at a time."""
    problem: Any = burgers(size, points=size)
    model, xi, y0, dt = PlainBurgers(size), problem.samples["xi"], problem.y0, problem.dt
    start = baselines.truncated(y0.U, y0.Y, 6)

    def solve(method: str, steps: int) -> None:
        span = (0, steps * dt)
        tw.solve(problem.solver, span, y0, problem.samples, dt=dt, rank=6, method=method, witnesses=0, progress=False)

    def full(steps: int) -> None:
        for i in range(0, 128, 16):
            model.run(y0.U @ y0.Y[i : i + 16].T, xi[i : i + 16], None, dt, steps)

    def per_step(run: Any, steps: int) -> float:
        """The median of three, which leaves out a run that compiles."""
        return 1e3 * float(np.median(timeit.repeat(lambda: run(steps), "gc.enable()", repeat=3, number=1))) / steps

    return {
        "full": per_step(full, 50) * size / 128,
        "bug": per_step(lambda steps: baselines.march("bug", factored_slope(model, xi), start, dt, 0, steps), 50),
        "classic": per_step(lambda steps: solve("classic", steps), 300),
        "windowed": per_step(lambda steps: solve("windowed", steps), 2000),
    }
