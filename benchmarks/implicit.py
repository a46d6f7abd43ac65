"""Implicit solvers at tol = 1e-3, in plain runs: the CPU time of the whole call over that of one sample's plain loop.

The loop is timed on a few samples before and after the call, and those samples give the error too. Where the matrix
does not change with time, a careful loop that factorises it once for each sample is timed as well.
"""

import importlib
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from running import apart, peak_gb, run_named
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import tdbcur_wrap as tw
from problems import implicit_cases
from tdbcur_adapters import Traced, assembler

TOL = 1e-3
Run = Callable[[dict[str, Any]], Any]  # one sample's final state, from its parameters


def from_examples(name: str) -> Any:
    sys.path.append(str(Path(__file__).parent.parent / "examples"))
    return importlib.import_module(name)


def loop(step: Any, y0: Any, dt: float, steps: int, params: dict[str, Any]) -> Any:
    u = y0(params) if callable(y0) else y0.copy()
    for i in range(steps):
        u = step(i * dt, dt, u, params)
    return u


def timed(run: Run, samples: dict[str, Any], which: range) -> tuple[float, list[Any]]:
    started = time.process_time()
    results = [run({name: values[j] for name, values in samples.items()}) for j in which]
    return (time.process_time() - started) / len(which), results


def measure(
    call: Callable[[], tw.Solution], plain: Run, most: float, each: int, careful: Run | None = None, gain: float = 0
) -> bool:
    """`each` samples are run plainly before the call, and as many after. `call.keywords` has the samples.

    The call may cost at `most` so many plain runs, and must be `gain` times faster than the `careful` loop.
    """
    samples, met = call.keywords["samples"], True  # type: ignore[attr-defined]
    before, exact = timed(plain, samples, range(each))
    early = timed(careful, samples, range(each))[0] if careful else 0
    started = time.process_time()
    solution = call()
    ours = time.process_time() - started
    after, more = timed(plain, samples, range(each, 2 * each))
    truth, one, count = np.array(exact + more), (before + after) / 2, len(solution.final.Y)
    error = np.linalg.norm([solution.final.sample(j) - u for j, u in enumerate(truth)]) / np.linalg.norm(truth)
    print(
        f"  {ours / one:.0f} plain runs (at most {most:g}; stats says {solution.stats.plain_runs:.0f}): {ours:.1f} s "
        f"against {one:.3g} s a run, {count * one / ours:.0f} times faster\n  error {error:.1e} on {len(truth)} "
        f"samples, estimate {solution.error_estimates.max():.1e}, rank {solution.stats.max_rank}, "
        f"{len(solution._course.columns[-1])} columns in the last window, {solution.stats.redone_windows} redone",
        flush=True,
    )
    if careful:
        once, results = timed(careful, samples, range(each))
        assert np.allclose(results, exact, atol=1e-9 * np.abs(exact).max())
        once = (early + once) / 2
        met, target = count * once / ours >= gain, f" (at least {gain:g})" * bool(gain)
        print(f"  factorising once: {once:.3g} s a run, so {count * once / ours:.1f} times faster{target}")
    return bool(met and ours / one <= most and error <= TOL and solution.stats.method == "windowed")


def of_step(step: Any, y0: Any, samples: Any, dt: float, steps: int) -> tuple[Any, Run]:
    call = partial(tw.solve, Traced(step=step), (0, dt * steps), y0, samples=samples, dt=dt, tol=TOL, progress=False)
    return call, partial(loop, step, y0, dt, steps)


def aquifer_of(count: int, cells: int, steps: int, most: float, each: int, gain: float = 0) -> bool:
    step, y0, samples, dt, _ = implicit_cases.aquifer(count, cells)

    def careful(params: dict[str, Any]) -> Any:
        own, systems = implicit_cases.spsolve, []
        implicit_cases.spsolve = lambda A, b: systems.append((A, b))  # the step from zero shows the matrix and the well
        step(0, dt, y0(params), params)
        implicit_cases.spsolve, ((A, well),) = own, systems
        solve = splu(A).solve
        return loop(lambda t, dt, u, p: solve(u + well * (1 + np.sin(20 * t))), y0, dt, steps, params)

    with threadpool_limits(1):
        return measure(*of_step(step, y0, samples, dt, steps), most, each, careful, gain)


def aquifer() -> list[bool]:
    """aquifer: 64 × 64, 30 inputs, 20 steps, 10,000 samples"""
    return [aquifer_of(10_000, 64, 20, 200, 10, 30)]


def _large() -> list[bool]:
    met = aquifer_of(100_000, 256, 10, 160, 4)
    print(f"  peak memory {peak_gb():.2f} GB (at most 4)", flush=True)
    return [met, peak_gb() <= 4]


def large() -> list[bool]:
    """large: the aquifer at 256 × 256, 10 steps, 100,000 samples"""
    return apart(_large)


def soil() -> list[bool]:
    """soil: 3,000 unknowns, 12 inputs, 150 steps, a matrix that depends on the state, 10,000 samples"""
    return [measure(*of_step(*implicit_cases.soil(10_000)), 400, 40)]


def elements() -> list[bool]:
    """elements: scikit-fem, 16,000 unknowns, 8 inputs, 20 steps, 10,000 samples. The time includes `assembler`"""
    example, nodes = from_examples("finite_elements"), 16_000
    samples, steps = {"xi": np.random.default_rng(0).standard_normal((10_000, example.INPUTS))}, 20
    step, y0 = example.make_step(nodes, lambda build, _: build), np.zeros(nodes)

    def call(samples: Any) -> tw.Solution:
        return of_step(example.make_step(nodes), y0, samples, example.DT, steps)[0]()

    own = dict(zip(step.__code__.co_freevars, (cell.cell_contents for cell in step.__closure__), strict=True))
    free = np.setdiff1d(np.arange(nodes), own["rim"].flatten())

    def careful(params: dict[str, Any]) -> Any:
        A = own["M"] + example.DT * own["stiffness"](np.exp(0.3 * (own["modes"] @ params["xi"])))
        solve, u = splu(A[free][:, free].tocsc()).solve, y0.copy()
        for _ in range(steps):
            u[free] = solve((own["M"] @ u + example.DT * own["load"])[free])
        return u

    return [measure(partial(call, samples=samples), partial(loop, step, y0, example.DT, steps), 80, 3, careful)]


def field_elements(steady: bool, refined: int = 6) -> tuple[Any, Run, Run]:
    """The call, which includes `assembler`; the plain loop; and the loop that factorises once."""
    import skfem
    from skfem.helpers import dot, grad
    from skfem.models.poisson import mass, unit_load

    basis, dt, steps = skfem.Basis(skfem.MeshTri().refined(refined), skfem.ElementTriP1()), 0.005, 20
    centres = basis.mesh.p[:, basis.mesh.t].mean(axis=1)
    cell = np.minimum(centres * 256, 255).astype(int)
    modes = 0.7 * implicit_cases.expansion(256, 0.25, 30, 2)[cell[0], cell[1]]
    form = skfem.BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v)))
    M, load, rim, y0 = mass.assemble(basis), unit_load.assemble(basis), basis.get_dofs(), basis.zeros()

    def build(k: Any) -> Any:
        return form.assemble(basis, k=k[:, None])

    def poisson(stiffness: Any, params: dict[str, Any]) -> Any:
        return skfem.solve(*skfem.condense(stiffness(np.exp(modes @ params["xi"])), load, D=rim))

    def heat(stiffness: Any, t: float, dt: float, u: Any, params: dict[str, Any]) -> Any:
        A = M + dt * stiffness(np.exp(modes @ params["xi"]))
        return skfem.solve(*skfem.condense(A, M @ u + dt * load, D=rim))

    def careful(params: dict[str, Any]) -> Any:
        A, free, u = M + dt * build(np.exp(modes @ params["xi"])), basis.complement_dofs(rim), y0.copy()
        solve = splu(A[free][:, free].tocsc()).solve
        for _ in range(steps):
            u[free] = solve((M @ u + dt * load)[free])
        return u

    def call(samples: Any) -> tw.Solution:
        stiffness = assembler(build, np.ones(len(modes)))
        if steady:
            return tw.solve(Traced(steady=partial(poisson, stiffness)), samples=samples, tol=TOL, progress=False)
        return of_step(partial(heat, stiffness), y0, samples, dt, steps)[0]()

    runs: list[Any] = (
        [partial(poisson, build)] * 2 if steady else [partial(loop, partial(heat, build), y0, dt, steps), careful]
    )
    return partial(call, samples=implicit_cases.normal(0, 10_000, 30)), runs[0], runs[1]


def field_steady() -> list[bool]:
    """field_steady: scikit-fem, 4,225 unknowns, a field of 30 terms, no time, 10,000 samples"""
    call, plain, careful = field_elements(steady=True)
    return [measure(call, plain, 10_000 / 6, 20, careful, 6)]


def field_transient() -> list[bool]:
    """field_transient: the same with 20 steps"""
    call, plain, careful = field_elements(steady=False)
    return [measure(call, plain, 200, 5, careful, 8)]


def reaction_of(shape: tuple[int, ...], each: int) -> bool:
    """An autocatalytic front, u + v → 2v, whose rate is a lognormal field of 12 inputs."""
    cells, end, dt = shape[0], 1.0, 0.05
    modes, x = implicit_cases.expansion(cells, 0.25, 12, len(shape)).reshape(-1, 12), (np.arange(cells) + 0.5) / cells
    jump = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(cells - 1, cells)) * cells
    line: Any = -jump.T @ jump
    L = scipy.sparse.csr_array(line if len(shape) == 1 else scipy.sparse.kronsum(line, line))
    seed = np.exp(-20 * sum(np.meshgrid(*[(x - 0.3) ** 2] * len(shape)))).ravel()
    y0, samples = np.array([1 - 0.5 * seed, 0.5 * seed]), implicit_cases.normal(0, 10_000, 12)

    def rhs(t: float, w: Any, params: dict[str, Any]) -> Any:
        reaction = 5 * np.exp(0.3 * (modes @ params["xi"])) * w[0] * w[1]
        return np.array([0.2 * (L @ w[0]) - reaction, 0.05 * (L @ w[1]) + reaction - 0.5 * w[1]])

    pattern = scipy.sparse.kron(np.eye(2), L) + scipy.sparse.kron(np.ones((2, 2)), scipy.sparse.eye_array(len(seed)))

    def bdf(params: dict[str, Any]) -> Any:
        """At the default tolerances, which are its quickest that are near `TOL`."""
        flat = lambda t, y: rhs(t, y.reshape(2, -1), params).ravel()  # noqa: E731
        return solve_ivp(flat, (0, end), y0.ravel(), "BDF", [end], jac_sparsity=pattern).y.reshape(2, -1)

    options: dict[str, Any] = {"dt": dt, "tol": TOL, "scheme": "sdirk4", "progress": False}
    return measure(partial(tw.solve, Traced(rhs=rhs), (0, end), y0, samples=samples, **options), bdf, 1000, each)


def reaction() -> list[bool]:
    """reaction: two species on 64 × 64, 20 steps of sdirk4, 10,000 samples, against solve_ivp's BDF"""
    return [reaction_of((64, 64), 5)]


def reaction_1d() -> list[bool]:
    """reaction_1d: the same on a line of 2,000 cells, where BDF is far cheaper"""
    return [reaction_of((2000,), 20)]


if __name__ == "__main__":
    CASES = aquifer, large, soil, elements, field_steady, field_transient, reaction, reaction_1d
    sys.exit(run_named("implicit", __doc__, {case.__name__: case for case in CASES}))
