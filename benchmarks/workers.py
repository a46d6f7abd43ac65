"""What workers gain. Every case but `model` needs both cores idle.

`aquifer` and `burgers` time an implicit and an explicit run on two local workers and in one process, in about a minute
each, and `longer` does so with ten times the work. `model` predicts `aquifer` on more workers, from CPU times and
bytes, so it may share the machine.

The other four cases take an hour and a half, and need Dask. In two the columns dominate, and in two the rows.
Workers are for slow solvers, so these are two: the examples' C kernel through `Patches`, and a plain NumPy RK4 step of
1D reactive flow with fifth-order WENO fluxes through `Traced`. Times are of the whole call. Local workers start within
it, and the Dask cluster before it. Every process gets the same allocator settings, since Dask's own make NumPy's large
temporaries far slower.

Two cores that share a cache and a path to memory may not do twice the work. So each solver is also timed by itself, as
one process and as two at once. No framework can pass that ratio where the columns dominate.
"""

import multiprocessing
import os
import pickle
import runpy
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from implicit import of_step
from paper.plots import claim
from running import apart, run_named
from simulated import Simulated

import tdbcur_wrap as tw
from problems import implicit_cases
from tdbcur_adapters import Traced
from tdbcur_problems import burgers as burgers_problem
from tdbcur_wrap.parallel import pool as workers_pool

RANK, ROUNDS, BARE_STEPS = 6, 3, 30
METHOD = tw.Windowed(memory=2**31)  # room for whole windows of a million unknowns
ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": str(2**32), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
TARGETS = {"local": 1.6, "Dask": 1.4}
AQUIFER_TARGET, BURGERS_TARGET, MODELLED = 1.7, 1.5, (10, 100)


def slope(u: Any, params: Any) -> Any:
    f = u * (1 + u / 2)
    a, b, d, e = (np.roll(f, shift) for shift in (2, 1, -1, -2))
    w0 = 0.1 / (1e-6 + 13 / 12 * (a - 2 * b + f) ** 2 + (a - 4 * b + 3 * f) ** 2 / 4) ** 2
    w1 = 0.6 / (1e-6 + 13 / 12 * (b - 2 * f + d) ** 2 + (b - d) ** 2 / 4) ** 2
    w2 = 0.3 / (1e-6 + 13 / 12 * (f - 2 * d + e) ** 2 + (3 * f - 4 * d + e) ** 2 / 4) ** 2
    flux = (w0 * (2 * a - 7 * b + 11 * f) + w1 * (5 * f - b + 2 * d) + w2 * (2 * f + 5 * d - e)) / (6 * (w0 + w1 + w2))
    return params["speed"] * (np.roll(flux, 1) - flux) + params["rate"] * (1 - u) * np.exp(-1 / (0.2 + u))


def step(t: float, dt: float, u: Any, params: Any) -> Any:
    k1 = slope(u, params)
    k2 = slope(u + dt / 2 * k1, params)
    k3 = slope(u + dt / 2 * k2, params)
    return u + dt / 6 * (k1 + 2 * (k2 + k3) + slope(u + dt * k3, params))


def weno(size: int, samples: int, steps: int) -> tw.Problem:
    rng = np.random.default_rng(0)
    params = {"speed": rng.uniform(0.9, 1.1, samples), "rate": rng.uniform(0.01, 0.02, samples)}
    y0 = 0.5 + 0.3 * np.sin(2 * np.pi * np.arange(size) / 500)
    return tw.Problem(Traced(step=step), (0, steps * 0.4), y0, params, 0.4)


def sediment(*sizes: int) -> tw.Problem:
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / "compiled_kernels.py"))["sediment"](*sizes)


def sediment_solver(size: int) -> Any:
    return sediment(1, size).solver


def c_kernel(size: int, samples: int, steps: int) -> tw.Problem:
    return replace(sediment(samples, size, steps), solver=tw.Factory(partial(sediment_solver, size)))


# A problem, with its n, s and steps.
CASES = {
    "c_columns": (c_kernel, 1_000_000, 1000, 100),
    "c_rows": (c_kernel, 2000, 1_000_000, 10),
    "numpy_columns": (weno, 1_000_000, 1000, 25),
    "numpy_rows": (weno, 2000, 1_000_000, 50),
}
Case = tuple[Any, int, int, int]


def run(make: Any, size: int, samples: int, steps: int, **options: Any) -> Any:
    made = make(size, samples, steps)
    what = made.solver, made.t_span, made.y0, made.samples
    return tw.solve(*what, dt=made.dt, rank=RANK, method=METHOD, progress=False, **options)


def bare_seconds(case: Case, start_at: float) -> float:
    """For some steps of one sample, with no framework."""
    made = case[0](case[1], 1, 1)
    solver, state = made.solver.make() if isinstance(made.solver, tw.Factory) else made.solver, made.y0[:, None]
    time.sleep(max(0, start_at - time.time()))
    start = time.perf_counter()
    for _ in range(BARE_STEPS):
        solver.step_columns(0.0, made.dt, state.copy(), made.samples, made.y0.shape)
    return time.perf_counter() - start


def machines_limit(case: Case) -> float:
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        rounds = [max(pool.map(bare_seconds, [case] * count, [time.time() + 2] * count)) for count in (2, 1, 2, 1, 2)]
    return 2 * sum(rounds[1::2]) / sum(rounds[2::2])


def alone(case: Case) -> tuple[Any, float]:
    """The solution, and the share of its time outside the tasks that workers could take."""
    over, inside = workers_pool.InProcess.over, [0.0]

    def timed(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        result = over(*arguments, **options)
        inside[0] += time.perf_counter() - start
        return result

    with patch.object(workers_pool.InProcess, "over", timed):
        solution = run(*case)
    return solution, 1 - inside[0] / solution.stats.seconds


def counted(case: Case, **options: Any) -> tuple[Any, float]:
    """The solution, and the bytes of the jobs and their results for each window."""
    finish, sent = workers_pool.WorkerPool._finish, [0]

    def counting(self: Any, jobs: list[Any]) -> Any:
        results = finish(self, jobs)
        sent[0] += sum(map(_size, jobs + results))
        return results

    with patch.object(workers_pool.WorkerPool, "_finish", counting):
        solution = run(*case, **options)
    return solution, sent[0] / solution.stats.windows


def _size(value: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []
    return len(pickle.dumps(value, 5, buffer_callback=buffers.append)) + sum(each.raw().nbytes for each in buffers)


def on_dask(case: Case) -> tuple[Any, float]:
    from dask import config
    from distributed import Client, LocalCluster

    config.set({"distributed.nanny.pre-spawn-environ": config.get("distributed.nanny.pre-spawn-environ") | ALLOCATOR})
    options: Any = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50, "memory_limit": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        return counted(case, executor=client)


def one_round(case: Case) -> dict[str, float]:
    """One process runs between the two pools, so that it is next to each in time."""
    (local, sent), (one, serial), (dask, _) = counted(case, workers=2), alone(case), on_dask(case)
    gap = max(abs(two.final.mean() - one.final.mean()).max() for two in (local, dask))
    figures = {"seconds in one process": one.stats.seconds, "serial share": serial, "MB a window": sent / 1e6}
    figures |= {"local": one.stats.seconds / local.stats.seconds, "Dask": one.stats.seconds / dask.stats.seconds}
    if case[1] > case[2]:
        figures["the solver by itself"] = machines_limit(case)
    print(f"  {one.stats.windows} windows, means within {gap:.0e}; {_listed(figures)}", flush=True)
    return figures


def _listed(figures: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.3g}" for name, value in figures.items())


def explicit(case: Case) -> list[bool]:
    run(weno, 2000, 20_000, 25)  # to compile
    rounds = [one_round(case) for _ in range(ROUNDS)]
    medians = {figure: float(np.median([each[figure] for each in rounds])) for figure in rounds[0]}
    print(f"  medians: {_listed(medians)}")
    return [
        claim(medians[pool] >= target, f"{pool}: {medians[pool]:.2f} times; the target is {target}")
        for pool, target in TARGETS.items()
    ]


def solve_aquifer(workers: int, cells: int = 64, samples: int = 10_000) -> tuple[float, float, Any]:
    """The call's seconds by the clock and on the processor, and the mean."""
    return _timed(of_step(*implicit_cases.aquifer(samples, cells))[0], workers)


def solve_burgers(workers: int, steps: int = 600) -> tuple[float, float, Any]:
    made = burgers_problem(30_000, points=2001)
    what = made.solver, (0, steps * made.dt), made.y0, made.samples
    return _timed(partial(tw.solve, *what, dt=made.dt, rank=12, progress=False), workers)


def _timed(call: Any, workers: int) -> tuple[float, float, Any]:
    start, used = time.perf_counter(), time.process_time()
    solution = call(workers=workers)
    return time.perf_counter() - start, time.process_time() - used, solution.final.mean()


def aquifer() -> list[bool]:
    """aquifer: 64 × 64, 30 inputs, 20 steps, 10,000 samples. Each call is the first of a new process"""
    return on_two(solve_aquifer, AQUIFER_TARGET)


def burgers() -> list[bool]:
    """burgers: 2,001 points, 30,000 samples, 600 steps at rank 12. Each call is the first of a new process"""
    return on_two(solve_burgers, BURGERS_TARGET)


def longer() -> list[bool]:
    """longer: aquifer with ten times the samples, and burgers with ten times the steps"""
    on_two(partial(solve_aquifer, samples=100_000), AQUIFER_TARGET)
    on_two(partial(solve_burgers, steps=6000), BURGERS_TARGET)
    return []


def on_two(solve: Any, target: float) -> list[bool]:
    apart(solve, 2)  # to compile
    ratios = []
    for _ in range(ROUNDS):
        (one, _, mean), (two, _, shared) = (apart(solve, workers) for workers in (1, 2))
        ratios.append(one / two)
        print(f"  {one:.1f} s alone, {two:.1f} s on two; means within {abs(shared - mean).max():.0e}", flush=True)
    ratio = float(np.median(ratios))
    return [claim(ratio >= target, f"{ratio:.2f} times on two workers; the target is {target}")]


def modelled(workers: int) -> tuple[float, str]:
    backend = Simulated(workers)
    with patch.object(workers_pool, "LocalBackend", lambda count: backend):
        return backend.predicted(solve_aquifer(workers)[1])


def model() -> list[bool]:
    """model: `aquifer` on more workers than there are cores. It is a prediction, by `simulated.py`"""
    apart(solve_aquifer, 2, 16)  # to compile
    one = apart(solve_aquifer, 1)[1]
    print(f"  one process: {one:.1f} s")
    for workers in MODELLED:
        seconds, summary = apart(modelled, workers)
        print(f"  {workers} workers: {seconds:.1f} s, {one / seconds:.1f} times faster\n    {summary}", flush=True)
    return []


def main() -> int:
    if not os.environ.items() >= ALLOCATOR.items():
        with tempfile.TemporaryDirectory() as bytecode:  # an installed package has it, and workers start sooner
            environment = os.environ | ALLOCATOR | {"PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
            return subprocess.run([sys.executable, *sys.argv], env=environment).returncode
    slow = {name: partial(explicit, case) for name, case in CASES.items()}
    return run_named("workers", __doc__, {each.__name__: each for each in (aquifer, burgers, longer, model)} | slow)


if __name__ == "__main__":
    sys.exit(main())
