"""`Patches` and `Sealed` on the compiled examples, beside running every sample. It needs cc and gfortran."""

import itertools
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from paper.plots import claim

import tdbcur_wrap as tw
from tdbcur_adapters.legacy.study import open_problem

EXAMPLES = Path(__file__).parent.parent / "examples"
SAMPLES, STEPS, TIMED, TOL = 2000, 100, 20, 1e-4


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

    names, claims = sys.argv[1:] or ["patches", "sealed"], []
    if "patches" in names:
        claims.append(patches("C", kernels.sediment(SAMPLES, 100_000, STEPS), *kernels.sediment_kernel(100_000)))
        claims.append(patches("Fortran", kernels.flame(SAMPLES, 400, STEPS), *kernels.flame_kernel(400)))
    if "sealed" in names:
        with tempfile.TemporaryDirectory() as folder:
            claims.append(sealed(Path(folder, "study")))
    return int(not all(claims))


if __name__ == "__main__":
    sys.exit(main())
