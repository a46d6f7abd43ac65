"""The Burgers study's figures."""

from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator

from paper.burgers_runs import ADAPTIVE, DT, TIMES, baseline, full_model, ours, scaling, solution
from paper.plots import COLOURS, NAMES, beside, claim, figure
from paper.store import published
from tdbcur_wrap.linalg.selection import qdeim

RANKS = 6, 9, 12, 15, 18
BOUNDS = 3e-3, 1e-4, 6e-6
SIZES = 201, 401, 801, 1601, 3201, 6401
PUBLISHED_AS = {"classic": "cur_oversampled"}


def study() -> list[bool]:
    _fields()
    return _constant_diffusion() + _nonlinear_diffusion()


def _constant_diffusion() -> list[bool]:
    adaptive = solution(False, ADAPTIVE, 18)
    with figure("burgers", 2, 2) as (errors, ranks, spectrum, cost):
        for i, rank in enumerate(RANKS[:3] + RANKS[-1:]):
            errors.plot(TIMES[1:], ours(False, "classic", rank).errors[1:], f"C{i}", label=f"classic, rank {rank}")
            for method, style in (("dlra_standard", "--"), ("do", ":")) if rank <= 12 else ():
                run = baseline(False, method, rank)
                label = f"{NAMES[method]}, rank {rank}" + ("" if run.errors[-1] < 1 else " (diverges)")
                errors.plot(TIMES[1:], run.errors[1:], style, color=f"C{i}", label=label)
        errors.plot(TIMES[1:], ours(False, ADAPTIVE, 18).errors[1:], "k", label="classic, threshold 1e-8")
        errors.set(xlabel="t", ylabel="error", yscale="log", ylim=(1e-17, 1e-2))
        ranks.step(TIMES, adaptive.ranks, where="pre", label="classic, threshold 1e-8")
        ranks.plot(*published("burgers_rank", "t", "rank"), "oC0", fillstyle="none")
        ranks.set(xlabel="t", ylabel="rank")
        spectrum.plot(TIMES, np.linalg.svdvals(full_model(False))[:, :18], color="0.7", linewidth=2.5)
        spectrum.plot(TIMES, [adaptive.at(t).S[:18] for t in TIMES], "C0", linewidth=0.7)
        spectrum.set(title="18 singular values; the full model's in grey", xlabel="t", yscale="log", ylim=(1e-9, 1e3))
        for method in "full", "bug", "classic", "windowed":
            name = PUBLISHED_AS.get(method, method)
            theirs = published("burgers_scaling", "n_equals_s", "ms_per_step", method=name)
            beside(cost, (SIZES, [scaling(size)[method] for size in SIZES]), theirs, COLOURS[name], NAMES[name])
        cost.set(title="Rank 6", xlabel="n = s", ylabel="ms per step", xscale="log", yscale="log")
        cost.set_xticks(SIZES, map(str, SIZES))
        cost.set_xticks([], minor=True)

    slopes = {
        method: np.polyfit(np.log(SIZES[-3:]), np.log([scaling(size)[method] for size in SIZES[-3:]]), 1)[0]
        for method in ("full", "bug", "classic", "windowed")
    }
    powers = ", ".join(f"{method} {slope:.2f}" for method, slope in slopes.items())
    return [
        claim(21 <= adaptive.ranks[-1] <= 25, f"Burgers: the rank rises from 18 to {adaptive.ranks[-1]}"),
        claim(max(slopes["classic"], slopes["windowed"]) < 1.15, f"Burgers: cost grows as n to the power {powers}"),
    ]


def _nonlinear_diffusion() -> list[bool]:
    runs = {method: [ours(True, method, rank) for rank in RANKS] for method in ("windowed", "classic")}
    runs |= {method: [baseline(True, method, rank) for rank in RANKS] for method in ("prk4", "bug")}
    with figure("burgers_nonlinear", 1, 2) as (errors, cost):
        for method, own in runs.items():
            name = PUBLISHED_AS.get(method, method)
            theirs = published("burgers_nonlinear_cost", "seconds", "error", method=name, dt=DT)
            points = [run.seconds for run in own], [run.errors[-1] for run in own]
            beside(cost, points, theirs, COLOURS[name], NAMES[name])
            for i, run in enumerate(own[::2] if method != "bug" else []):
                errors.plot(TIMES[1:], run.errors[1:], color=COLOURS[name], label=None if i else NAMES[name])
            print(f"{method:<9}", *(f"{run.errors[-1]:.1e} in {run.seconds:.0f} s;" for run in own))
        errors.set(title="Ranks 6, 12 and 18", xlabel="t", ylabel="error", yscale="log")
        cost.set(title="Ranks 6 to 18", xlabel="seconds", ylabel="error at t = 5", xscale="log", yscale="log")
        cost.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        cost.xaxis.set_major_formatter("{x:g}")
        cost.set_xticks([], minor=True)
    exact = np.linalg.svdvals(full_model(True)[-1])
    print("SVD      ", *(f"{np.linalg.norm(exact[rank:]) / np.linalg.norm(exact):.1e};" for rank in RANKS))
    best, rivals = runs["windowed"][-1], [runs["prk4"][-1], runs["bug"][-1]]
    wins = all(best.errors[-1] < rival.errors[-1] and best.seconds < rival.seconds for rival in rivals)
    pairs = zip(runs["windowed"][::2], runs["classic"][::2], BOUNDS, strict=True)
    close = all(run.errors[-1] <= min(bound, 1.5 * classic.errors[-1]) for run, classic, bound in pairs)
    return [
        claim(wins, "Burgers: at rank 18, windowed beats PRK4 and BUG in error and in time"),
        claim(close, f"Burgers: at ranks 6, 12 and 18, windowed is within {BOUNDS} and 1.5 times classic"),
    ]


def _fields() -> None:
    x, states = np.linspace(0, 1, 401), [solution(False, ADAPTIVE, 18).at(t) for t in TIMES]
    points = np.array([x[qdeim(state.U)[:10]] for state in states])
    with figure("burgers_fields", 1, 3) as (mean, *modes):
        mean.pcolormesh(TIMES, x, np.transpose([state.mean() for state in states]), cmap="RdBu_r")
        mean.plot(TIMES, points, "k.", markersize=2)
        mean.set(title="Mean, and the first 10 QDEIM points", xlabel="t", ylabel="x")
        for mode, axes in enumerate(modes):
            for i, kept in enumerate((10, 25, 50)):
                exact: Any = np.linalg.svd(full_model(False)[kept], full_matrices=False)[0][:, mode]
                own = states[kept].U[:, mode] * np.sign(states[kept].U[:, mode] @ exact)
                axes.plot(x, exact, color="0.7", linewidth=3)
                axes.plot(x, own, f"C{i}", linewidth=0.8, label=f"t = {TIMES[kept]:g}")
                axes.plot(points[kept], np.interp(points[kept], x, own), f"C{i}.")
            axes.set(title=f"Mode {mode + 1}; the full model's in grey", xlabel="x")
