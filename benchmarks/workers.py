"""Two workers beside one, where the columns dominate and where the rows do. It needs Dask, and both cores idle.

Workers are for slow solvers, so this is one: a plain NumPy RK4 step of 1D reactive flow with fifth-order WENO fluxes,
through `Traced`. Times are of the whole call. Local workers start within it, and the Dask cluster before it.
Every process gets the same allocator settings, since Dask's own make NumPy's large temporaries far slower.
"""

import os
import pickle
import subprocess
import sys
import time
from typing import Any
from unittest.mock import patch

import numpy as np
from paper.plots import claim

import tdbcur_wrap as tw
from tdbcur_adapters import Traced
from tdbcur_wrap.parallel import crew

CASES = {"columns": (1_000_000, 1000, 30), "rows": (2000, 1_000_000, 20)}  # n, s and steps
RANK = 6
ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": str(2**32), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
TARGETS = {"local": 1.6, "Dask": 1.4}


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


def run(size: int, samples: int, steps: int, **options: Any) -> Any:
    rng = np.random.default_rng(0)
    params = {"speed": rng.uniform(0.9, 1.1, samples), "rate": rng.uniform(0.01, 0.02, samples)}
    y0 = 0.5 + 0.3 * np.sin(2 * np.pi * np.arange(size) / 500)
    return tw.solve(Traced(step=step), (0, steps * 0.4), y0, params, dt=0.4, rank=RANK, progress=False, **options)


def alone(case: tuple[int, int, int]) -> tuple[Any, float]:
    """The solution, and the share of its time outside the tasks that workers could take."""
    over, inside = crew.Solo.over, [0.0]

    def timed(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        result = over(*arguments, **options)
        inside[0] += time.perf_counter() - start
        return result

    with patch.object(crew.Solo, "over", timed):
        solution = run(*case)
    return solution, 1 - inside[0] / solution.stats.seconds


def counted(case: tuple[int, int, int], **options: Any) -> tuple[Any, float]:
    """The solution, and the bytes of the jobs and their results for each window."""
    over, sent = crew.Crew.over, [0]

    def counting(self: Any, task: Any, samples: Any, state: Any, *shared: Any, **options: Any) -> Any:
        results = over(self, task, samples, state, *shared, **options)
        sent[0] += _size((samples, state, results)) + len(results) * _size(shared)
        return results

    with patch.object(crew.Crew, "over", counting):
        solution = run(*case, **options)
    return solution, sent[0] / solution.stats.windows


def _size(value: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []
    return len(pickle.dumps(value, 5, buffer_callback=buffers.append)) + sum(each.raw().nbytes for each in buffers)


def main() -> int:
    if not os.environ.items() >= ALLOCATOR.items():
        return subprocess.run([sys.executable, *sys.argv], env=os.environ | ALLOCATOR).returncode
    from dask import config
    from distributed import Client, LocalCluster

    claims = []
    run(2000, 20_000, 25)  # to compile
    options: Any = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50, "memory_limit": 0}
    config.set({"distributed.nanny.pre-spawn-environ": config.get("distributed.nanny.pre-spawn-environ") | ALLOCATOR})
    for name in sys.argv[1:] or CASES:
        one, serial = alone(CASES[name])
        print(
            f"{name}: one process {one.stats.seconds:.0f} s, {one.stats.windows} windows, serial share {serial:.1%}",
            flush=True,
        )
        runs = {"local": counted(CASES[name], workers=2)}
        with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
            runs["Dask"] = counted(CASES[name], executor=client)
        for pool, (two, sent) in runs.items():
            gain, gap = one.stats.seconds / two.stats.seconds, abs(two.final.mean() - one.final.mean()).max()
            text = f"{pool}: {gain:.2f} times; {sent / 1e6:.0f} MB a window; the means differ by {gap:.0e}"
            claims.append(claim(gain >= TARGETS[pool], text))
    return int(not all(claims))


if __name__ == "__main__":
    sys.exit(main())
