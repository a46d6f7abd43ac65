"""`Patches` and `Sealed` on compiled solvers, beside running every sample. It needs cc, gfortran and Numba.

Name any of the cases `patches`, `costly` and `sealed` to run only those.
"""

import itertools
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.polynomial.legendre import legvander
from paper.plots import claim

import tdbcur_wrap as tw
from tdbcur_adapters import Patches
from tdbcur_adapters.legacy.study import open_problem

EXAMPLES = Path(__file__).parent.parent / "examples"
SAMPLES, STEPS, TIMED, TOL = 2000, 100, 20, 1e-4
# The costly kernel: its seconds for each call, as measured in Devito; its cells along each axis; and its samples.
CALL, SIDE, MANY = 1.7e-3, 300, 10_000


def relative(got: Any, exact: Any) -> float:
    return float(np.linalg.norm(np.subtract(got, exact)) / np.linalg.norm(exact))


def patches(name: str, problem: Any, step: Any, fields: Any) -> bool:
    """The kernel alone is timed on some samples, half before and half after, and those give the error."""

    def alone(j: int) -> Any:
        named = isinstance(problem.y0, dict)
        u = {key: np.array(each, order="F") for key, each in problem.y0.items()} if named else problem.y0.copy()
        given, params = (
            {key: np.asfortranarray(each) for key, each in fields.items()},
            {key: each[j] for key, each in problem.samples.items()},
        )
        for i in range(STEPS):
            step(i * problem.dt, problem.dt, u, given, params)
        return list(u.values()) if named else [u]

    start = time.perf_counter()
    exact = [alone(j) for j in range(TIMED // 2)]
    solution = tw.solve(
        problem.solver, problem.t_span, problem.y0, problem.samples, dt=problem.dt, tol=TOL, progress=False
    )
    exact += [alone(j) for j in range(TIMED // 2, TIMED)]
    ours = solution.stats.seconds
    whole = (time.perf_counter() - start - ours) / TIMED * SAMPLES
    got = [
        list(each.values()) if isinstance(each, dict) else [each] for each in map(solution.final.sample, range(TIMED))
    ]
    error = max(map(relative, np.swapaxes(got, 0, 1), np.swapaxes(exact, 0, 1)))
    text = f"{name}, n = {len(solution.final.U):,}: {ours:.0f} s against {whole:.0f}, {whole / ours:.0f} times faster"
    return claim(whole / ours >= 20 and error < TOL, f"{text}; rank {solution.stats.max_rank}, error {error:.0e}")


def invade(u: Any, mixing: Any, growth: Any, steps: int) -> Any:
    """Fisher's equation between insulated walls. `u` is overwritten."""
    new, (height, width) = np.empty_like(u), u.shape
    for _ in range(steps):
        for i in range(height):
            above, row, below = u[max(i - 1, 0)], u[i], u[min(i + 1, height - 1)]
            for j in range(1, width - 1):
                new[i, j] = row[j - 1] + row[j + 1]
            new[i, 0], new[i, -1] = row[0] + row[1], row[-2] + row[-1]
            for j in range(width):
                bend = new[i, j] + above[j] + below[j] - 4 * row[j]
                new[i, j] = row[j] + mixing[i, j] * bend + growth[i, j] * row[j] * (1 - row[j])
        u, new = new, u
    return u


def costly() -> bool:
    """A kernel that spins for `CALL` in every call. The plain loop takes all of a sample's steps in one."""
    kernel, calls = numba.njit(invade), itertools.count()

    def step(t: float, dt: float, u: Any, fields: Any, params: Any, steps: int = 1) -> Any:
        next(calls)
        end = time.process_time() + CALL
        while time.process_time() < end:
            pass
        return kernel(u, params["mixing"] * fields["terrain"], params["growth"] * fields["food"], steps)

    def alone(j: int) -> Any:
        return step(0, 1, y0.copy(), fields, {name: values[j] for name, values in samples.items()}, STEPS)

    x, y = np.meshgrid(*[np.linspace(0, 1, SIDE)] * 2, indexing="ij")
    y0, rng = 0.5 + 0.4 * np.cos(6 * np.pi * x) * np.cos(5 * np.pi * y) * np.cos(x + y), np.random.default_rng(0)
    fields = {"terrain": 1 + 0.2 * np.sin(7 * x + 3 * y), "food": 1 + 0.5 * np.cos(4 * x) * np.sin(5 * y)}
    samples = {"mixing": rng.uniform(0.1, 0.2, MANY), "growth": rng.uniform(0.005, 0.02, MANY)}
    alone(0)  # compiles
    start = time.process_time()
    exact = [alone(j) for j in range(TIMED // 2)]
    before, first = time.process_time(), next(calls)
    solution = tw.solve(Patches(step, 1, fields, costly=True), (0, STEPS), y0, samples, dt=1, tol=TOL, progress=False)
    ours, made = time.process_time() - before, next(calls) - first - 1
    exact += [alone(j) for j in range(TIMED // 2, TIMED)]
    whole = (time.process_time() - start - ours) / TIMED * MANY
    error = relative([solution.final.sample(j) for j in range(TIMED)], exact)
    print(f"  a plain step takes {1e3 * (whole / MANY - CALL) / STEPS:.2f} ms; {made / STEPS:.0f} calls for each step")
    text = f"Costly calls, s = {MANY:,}: {ours:.0f} s against {whole:.0f}, {whole / ours:.1f} times faster"
    return claim(whole > ours and error < TOL, f"{text}; rank {solution.stats.max_rank}, error {error:.0e}")


def sealed(folder: Path) -> bool:
    """Monte Carlo and a polynomial chaos each get as many fine runs as fit in the time that `Sealed` took."""
    shutil.copytree(EXAMPLES / "legacy", folder, ignore=shutil.ignore_patterns("tdbcur-runs"))
    subprocess.run(["gfortran", "-O2", "-o", "column", "column.f90"], cwd=folder, check=True)
    problem: Any = open_problem(folder / "study.toml")
    solution = tw.solve(problem.solver, problem.t_span, None, problem.samples, progress=False, **problem.options)
    shutil.rmtree(folder / "tdbcur-runs")
    start = time.perf_counter()
    full = tw.solve_full(problem.solver, problem.t_span, None, problem.samples, t_eval=solution.t, progress=False)
    whole, exact, ours = time.perf_counter() - start, full.final.to_dense(), solution.stats.seconds
    runs = int(exact.shape[1] * ours / whole)

    def report(name: str, ensemble: Any, some: Any) -> None:
        moments = (f"{f.__name__} {relative(f(some, axis=1), f(exact, axis=1)):.0e}" for f in (np.mean, np.std))
        print(
            f"  {name:<28}",
            "" if ensemble is None else f"ensemble {relative(ensemble, exact):.0e},",
            ", ".join(moments),
        )

    print(f"  {ours:.0f} s, in which {runs} fine runs fit; every sample takes {whole:.0f} s")
    report("Sealed", solution.final.to_dense(), solution.final.to_dense())
    report("Monte Carlo", None, exact[:, :runs])
    fits = {degree: _chaos(problem.samples, exact[:, :runs], degree) for degree in range(1, 9)}
    degree = min(fits, key=lambda degree: relative(fits[degree], exact))  # chosen with hindsight, in its favour
    report(f"polynomial chaos, degree {degree}", fits[degree], fits[degree])
    error = max(relative(solution.at(t).to_dense(), full.at(t).to_dense()) for t in solution.t)
    return claim(
        error < TOL and solution.stats.fine_runs <= 60,
        f"Sealed: {solution.stats.fine_runs} fine runs, error {error:.0e}",
    )


def _chaos(samples: Any, known: Any, degree: int) -> Any:
    """Every sample, from a least-squares fit of total degree `degree` to the first ones."""
    lines = [legvander(2 * (each - each.min()) / np.ptp(each) - 1, degree) for each in samples.values()]
    powers = [each for each in itertools.product(range(degree + 1), repeat=len(lines)) if sum(each) <= degree]
    basis = np.transpose(
        [np.prod([line[:, i] for line, i in zip(lines, each, strict=True)], axis=0) for each in powers]
    )
    return (basis @ np.linalg.lstsq(basis[: known.shape[1]], known.T)[0]).T


def main() -> int:
    sys.path.append(str(EXAMPLES))
    import compiled_kernels as kernels

    names, claims = sys.argv[1:] or ["patches", "costly", "sealed"], []
    if "patches" in names:
        claims.append(patches("C", kernels.sediment(SAMPLES, 100_000, STEPS), *kernels.sediment_kernel(100_000)))
        claims.append(patches("Fortran", kernels.flame(SAMPLES, 400, STEPS), *kernels.flame_kernel(400)))
    if "costly" in names:
        claims.append(costly())
    if "sealed" in names:
        with tempfile.TemporaryDirectory() as folder:
            claims.append(sealed(Path(folder, "study")))
    return int(not all(claims))


if __name__ == "__main__":
    sys.exit(main())
