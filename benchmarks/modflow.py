"""The MODFLOW 6 plugin on the valley: 28,800 cells, 30 inputs, 10,000 samples, and tol = 3e-2 of the spread.

The cost is the CPU time of the whole call, with its child process, over that of one run of the program `mf6`. The
program is timed on a few samples before and after the call, and those samples give the error too. Writing their files
is not counted. It needs mf6 on the path, and plugins/modflow installed.
"""

import os
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from running import peak_gb, run_named

import tdbcur_wrap as tw
from problems import valley
from tdbcur_modflow import Modflow

CELLS, SAMPLES, TOL, MOST, TIMED = 120, 10_000, 3e-2, 300, 4


def by_program(folder: Path, periods: int, xi: Any) -> tuple[float, Any]:
    """The CPU time of `mf6`, and its last heads."""
    valley.write(folder, CELLS, k=valley.conductivity(CELLS)({"xi": xi}), periods=periods)
    before = sum(os.times()[2:4])
    heads = valley.run_program(folder)[-1]
    return sum(os.times()[2:4]) - before, heads


def measure(periods: int) -> list[bool]:
    xi = np.random.default_rng(0).standard_normal((SAMPLES, 30))
    with tempfile.TemporaryDirectory() as folder:
        runs = [by_program(Path(folder, "one"), periods, each) for each in xi[:TIMED]]
        valley.write(Path(folder, "valley"), CELLS, periods=periods)
        before = np.array(os.times()[:4])
        model = Modflow(Path(folder, "valley"), valley.inputs(CELLS))
        sol = tw.solve(model, model.t_span, model.y0, {"xi": xi}, dt=model.dt, tol=TOL, relative_to="spread")
        own, library = (np.array(os.times()[:4]) - before).reshape(2, 2).sum(axis=1)
        runs += [by_program(Path(folder, "one"), periods, each) for each in xi[TIMED : 2 * TIMED]]
    one, gaps = np.mean([seconds for seconds, _ in runs]), [sol.final.sample(j) - run[1] for j, run in enumerate(runs)]
    cost, error = (own + library) / one, np.linalg.norm(gaps) / np.sqrt(len(runs)) / np.linalg.norm(sol.final.std())
    print(
        f"  {cost:.0f} runs of mf6 (at most {MOST}), of which {library / one:.0f} in the library: "
        f"{own + library:.0f} s against {one:.2f} s a run\n  error {error:.1e} of the spread on {len(runs)} samples, "
        f"rank {sol.stats.max_rank}, {sol.stats.windows} windows, {peak_gb():.1f} GB"
    )
    return [bool(cost <= MOST), bool(error <= TOL)]


if __name__ == "__main__":
    sys.exit(run_named("modflow", __doc__, {"steady": partial(measure, 1), "transient": partial(measure, 12)}))
