"""The time and memory to read sample files, and to build random fields. It takes about three minutes.

Each case runs in a new process. Its time is processor time, and its memory the growth of the peak that Linux counts.
"""

import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import tdbcur_wrap as tw
from tdbcur_wrap.sampling.samples import make_samples

MOST_MEMORY = 5  # times the file's size
FIELDS = ("gaussian", 0.1, 0.99), ("matern52", 0.3, 0.99), ("matern32", 0.3, 0.99), ("exponential", 0.3, 0.9)


def tables() -> dict[str, tuple[str, str]]:
    """A header, and lines to repeat."""
    rng = np.random.default_rng(0)

    def lines(values: Any, form: str) -> str:
        return "".join(",".join(format(each, form) for each in row) + "\n" for row in values)

    return {
        "20 floats": (",".join(f"p{i}" for i in range(20)) + "\n", lines(rng.random((500, 20)), ".17g")),
        "20 digits": (",".join(f"p{i}" for i in range(20)) + "\n", lines(rng.integers(0, 10, (500, 20)), "d")),
        "20,000 floats": (",".join(f"xi[{i}]" for i in range(20_000)) + "\n", lines(rng.random((2, 20_000)), ".3f")),
        "quoted words": ("case,nu\n", "".join(f'"case {i}",{rng.random():.6f}\n' for i in range(500))),
        "one long cell": ("a,b\n1,", "1" * 1000),
    }


def peak() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measured(work: Callable[[], str]) -> tuple[str, float, int]:
    before, start = peak(), time.process_time()
    try:
        outcome = work()
    except tw.TdbCurError:
        outcome = "refused"
    return outcome, time.process_time() - start, peak() - before


def apart(work: Callable[[], str]) -> tuple[str, float, int]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured, work).result()


def read(path: Path) -> str:
    return f"{make_samples(path).count:,} samples"


def build(where: str, kernel: str, length: float, variance: float) -> str:
    points = (np.linspace(0, 1, 1000),) * 2 if where == "grid" else np.random.default_rng(0).random((10**5, 2))
    return f"{tw.RandomField(points, kernel=kernel, length=length, variance=variance).terms} terms"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "samples.csv")
        for name, (header, lines) in tables().items():
            for wanted in 16e6, 64e6:
                size = path.write_text(header + lines * round(wanted / len(lines)))
                outcome, seconds, memory = apart(partial(read, path))
                verdict = "" if memory <= MOST_MEMORY * size else f", MORE THAN {MOST_MEMORY}"
                print(f"{name}, {size / 1e6:.0f} MB: {outcome}, {seconds:.1f} s, {memory / size:.1f} sizes{verdict}")
    for where in "grid", "mesh":
        for kernel, length, variance in (*FIELDS, ("exponential", 0.3, 0.99)):
            outcome, seconds, memory = apart(partial(build, where, kernel, length, variance))
            print(f"{where}, {kernel}, {length=}, {variance=}: {outcome}, {seconds:.1f} s, {memory / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
