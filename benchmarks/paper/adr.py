"""The advection–diffusion–reaction study's figures."""

import numpy as np

from paper.adr_runs import MANY, TIMES, by_threshold, by_tol, errors, full_model, large
from paper.plots import claim, figure
from paper.store import published
from tdbcur_problems.channel import line_operators
from tdbcur_wrap.linalg.selection import select

THRESHOLDS = 1e-4, 1e-7, 1e-10
TOLS = 1e-4, 1e-7


def study() -> list[bool]:
    _modes()
    many = large(1e-4)
    with figure("adr", 2, 2) as (spectrum, error, wide, ranks):
        spectrum.plot(TIMES[1:], np.linalg.svdvals(full_model()[1:])[:, :10], color="0.7", linewidth=2.5)
        for t in TIMES[1:]:
            S = by_threshold(1e-10).at(t).S[:10]
            spectrum.plot(np.full(len(S), t), S, "C0.")
        spectrum.set(title="50 samples; the full model's in grey", xlabel="t", ylabel="singular values", yscale="log")
        for i, upper in enumerate(THRESHOLDS):
            label = f"classic, threshold {upper:g}"
            error.plot(TIMES[1:], errors(by_threshold(upper))[1:], f"C{i}", label=label)
            ranks.step(TIMES, by_threshold(upper).ranks, f"C{i}", where="pre", label=f"{label}, 50 samples")
            ranks.plot(*published("adr_rank", "t", "rank", upper_threshold=upper), f"oC{i}", fillstyle="none")
        for i, tol in enumerate(TOLS):
            error.plot(TIMES[1:], errors(by_tol(tol))[1:], f"C{i}--", label=f"windowed, tol {tol:g}")
        error.set(title="50 samples", xlabel="t", ylabel="error", yscale="log")
        for t, S in zip(TIMES[1:], many.singular_values[1:], strict=True):
            wide.plot(np.full(len(S), t), S, "C0.")
        wide.set(title=f"{MANY:,} samples, tol 0.0001", xlabel="t", ylabel="singular values", yscale="log")
        ranks.plot(TIMES, list(map(len, many.singular_values)), "k--", label=f"windowed, tol 0.0001, {MANY:,} samples")
        ranks.set(xlabel="t", ylabel="rank", ylim=(0, 20))

    for upper in THRESHOLDS:
        print(
            f"threshold {upper:g}: error {errors(by_threshold(upper)).max():.1e}, rank {by_threshold(upper).ranks[-1]}"
        )
    claims = []
    for tol in TOLS:
        worst, stats = errors(by_tol(tol)).max(), by_tol(tol).stats
        estimate = by_tol(tol).error_estimates.max()
        text = f"2D, tol {tol:g}: error {worst:.1e}, estimate {estimate:.1e}, rank {stats.max_rank}"
        claims.append(claim(worst < tol and stats.method == "windowed", text))
    text = (
        f"2D, {MANY:,} samples: {many.peak_gb:.2f} GB, {many.stats.seconds:.0f} s, rank {many.stats.max_rank}, "
        f"estimate {many.estimates.max():.1e}, error of the first 50 {errors(many.few).max():.1e}"
    )
    return [*claims, claim(many.peak_gb < 2 and errors(many.few).max() < 1e-4, text)]


def _modes() -> None:
    x, y = line_operators(0, 10, 50)[0], line_operators(-1, 1, 15)[0]
    with figure("adr_modes", 3, 3, height=1.4) as panels:
        for row, t in enumerate((1, 2.5, 5)):
            U = by_threshold(1e-7).at(t).U
            across, down = np.divmod(select(U, U.shape[1] + 5), len(y))
            for mode, axes in enumerate(panels[3 * row : 3 * row + 3]):
                peak = np.abs(U[:, mode]).max()
                axes.pcolormesh(x, y, U[:, mode].reshape(len(x), -1).T, cmap="RdBu_r", vmin=-peak, vmax=peak)
                axes.plot(x[across], y[down], "k.")
                axes.set(title=f"Mode {mode + 1} at t = {t:g}", xticks=[], yticks=[])
