"""Studies: what a later call costs, a calibration of MODFLOW's `valley`, and the memory that hydrographs take.

Times are CPU times, with those of child processes. A plain run of `valley` is one sample through MODFLOW's library,
with the model already read.
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from running import apart, peak_gb, run_named

import tdbcur_wrap as tw
from problems import explicit_cases, implicit_cases, valley
from tdbcur_adapters import Traced

INPUTS, MEMBERS, PASSES = 30, 2000, 4
NOISE = 0.05  # metres
CALIBRATION_TOL = 0.4


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    def now() -> float:
        return time.process_time() + sum(os.times()[2:4])

    started, result = now(), call(*arguments)
    return now() - started, result


def normal(seed: int, count: int) -> dict[str, Any]:
    return implicit_cases.normal(seed, count, INPUTS)


def second_call(study: tw.Study, exactly: Callable[[Any], tw.Solution], tol: float, *, spread: bool) -> list[bool]:
    study.solve(normal(0, 2))  # a few samples, which teach it nothing, load what it needs
    seconds, errors = [], []
    for seed in 1, 2:
        spent, sol = timed(study.solve, normal(seed, 10_000))
        exact = exactly({"xi": sol.samples["xi"][:16]}).final.to_dense()
        found = np.array([sol.final.sample(j).ravel() for j in range(16)]).T
        errors.append(np.linalg.norm(found - exact) / np.linalg.norm(exact - spread * exact.mean(axis=1)[:, None]))
        seconds.append(spent)
        runs = sol.stats.column_entries * 10_000 / sol.stats.full_entries
        print(
            f"  {spent:.1f} s, {runs:.0f} samples in full, rank {sol.stats.max_rank}, error {errors[-1]:.1e}",
            flush=True,
        )
    print(f"  the second call costs {seconds[1] / seconds[0]:.2f} of the first (at most 0.33)")
    return [seconds[1] <= seconds[0] / 3, bool(max(errors) <= tol)]


def aquifer_again() -> list[bool]:
    """aquifer: 64 × 64, 30 inputs, 20 steps, tol = 1e-3. Two calls of 10,000 samples"""
    step, y0, _, dt, steps = implicit_cases.aquifer(1)
    tw.solve(Traced(step=implicit_cases.aquifer(1, 16)[0]), (0, dt), np.zeros(256), normal(0, 2000), dt=dt, tol=1e-3)
    problem = Traced(step=step), (0, dt * steps), y0
    study = tw.Study(*problem, dt=dt, tol=1e-3, progress=False)
    return second_call(study, partial(tw.solve_full, *problem, dt=dt, progress=False), 1e-3, spread=False)


def valley_model(folder: str, cells: int) -> Any:
    from tdbcur_modflow import Modflow

    valley.write(folder, cells)
    return Modflow(folder, valley.inputs(cells))


def valley_again() -> list[bool]:
    """valley: 28,800 cells, 30 inputs, tol = 3e-2 of the spread. Two calls of 10,000 samples"""
    with tempfile.TemporaryDirectory() as folder:
        model = valley_model(folder, 120)
        study = tw.Study(model, tol=3e-2, relative_to="spread", progress=False)
        return second_call(study, lambda samples: tw.solve_full(model, samples=samples), 3e-2, spread=True)


def wells(cells: int) -> Any:
    """Five rows of five, in the upper layer."""
    places = (cells * np.linspace(0.1, 0.9, 5)).astype(int)
    return (places[:, None] * cells + places).ravel()


def calibrated(solve: Callable[[Any], tw.Solution], heads: Any) -> Any:
    """The inputs after ES-MDA, (inputs, members)."""
    import covmats  # type: ignore[import-untyped]
    import pyesmda

    smoother = pyesmda.ESMDA(
        heads + NOISE * np.random.default_rng(2).standard_normal(len(heads)),
        normal(1, MEMBERS)["xi"].T,
        covmats.CovViaDiagonal(np.full(len(heads), NOISE**2)),
        lambda xi: solve({"xi": xi.T}).observations[-1],
        n_assimilations=PASSES,
        is_forecast_for_last_assimilation=False,
        random_state=0,
    )
    smoother.solve()
    return smoother.m_posterior


def calibration_of(cells: int, *, compared: bool) -> list[bool]:
    with tempfile.TemporaryDirectory() as folder:
        model = valley_model(folder, cells)
        study = tw.Study(model, tol=CALIBRATION_TOL, relative_to="spread", observe=wells(cells), progress=False)

        def exactly(samples: Any) -> tw.Solution:
            return tw.solve_full(model, samples=samples, observe=wells(cells), progress=False)

        def reported(samples: Any) -> tw.Solution:
            spent, sol = timed(study.solve, samples)
            runs = sol.stats.column_entries * MEMBERS / sol.stats.full_entries
            worst = sol.observation_errors.max()
            print(f"  {spent:.1f} s, {runs:.0f} samples in full, rank {sol.stats.max_rank}, worst well {worst:.1e}")
            return sol

        def plain_run() -> float:
            few, more = (timed(exactly, normal(0, count))[0] for count in (2, 18))
            return (more - few) / 16

        heads, before = exactly(normal(0, 2)).observations[-1, :, 0], plain_run()
        spent, ours = timed(calibrated, reported, heads)
        runs = spent / min(before, plain_run())
        print(f"  {runs:.0f} plain runs of {spent / runs:.3f} s" + " (at most 300)" * (cells == 120), flush=True)
        claims = [runs <= 300] * (cells == 120)
        if compared:
            exact = calibrated(exactly, heads)
            gaps = [np.abs(each(ours, axis=1) - each(exact, axis=1)).max() for each in (np.mean, np.std)]
            print("  the posterior mean is within {:.3f}, and its std within {:.3f} (at most 0.1)".format(*gaps))
            claims.append(max(gaps) <= 0.1)
        return claims


def calibration() -> list[bool]:
    """calibration: four passes of ES-MDA with 2,000 members on valley, 25 wells, tol = 0.4 of each one's spread"""
    return calibration_of(120, compared=False)


def posterior() -> list[bool]:
    """posterior: the same on 1,800 cells, against running every member"""
    return calibration_of(30, compared=True)


def posterior_in_full() -> list[bool]:
    """posterior_in_full: the same on all 28,800 cells, which takes 8,000 runs"""
    return calibration_of(120, compared=True)


def _peak(observe: Any) -> tuple[float, float, float]:
    step, y0, samples, dt, _ = explicit_cases.slab(10_000, 40, 12)
    call = partial(tw.solve, Traced(step=step), (0, 1000 * dt), y0, samples, dt=dt, tol=1e-2, observe=observe)
    spent, sol = timed(call)
    return peak_gb(), 0 if observe is None else sol.observations.nbytes / 1e9, spent


def hydrographs() -> list[bool]:
    """hydrographs: 20 cells of an explicit 40 × 40 slab, over 1,000 steps, in 10,000 samples"""
    cells = (40 * np.linspace(4, 35, 4).astype(int)[:, None] + np.linspace(4, 35, 5).astype(int)).ravel()
    (without, _, before), (peak, answer, after) = apart(_peak, None), apart(_peak, cells)
    print(f"  {peak - without:.2f} GB more, for an answer of {answer:.2f} GB (at most twice)")
    print(f"  {after:.0f} s, against {before:.0f} s without them")
    return [peak - without <= 2 * answer]


if __name__ == "__main__":
    CASES = aquifer_again, valley_again, calibration, posterior, posterior_in_full, hydrographs
    sys.exit(run_named("studies", __doc__, {each.__name__: each for each in CASES}))
