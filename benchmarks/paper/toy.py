"""The toy study's figure."""

import numpy as np

from paper.plots import COLOURS, NAMES, beside, claim, figure
from paper.store import published
from paper.toy_runs import BY_RANK, RANKS, STEPS, exact, run

OURS = "cur_oversampled"


def study() -> list[bool]:
    with figure("toy", 2, 2) as (full, five, inverse, by_step):
        for axes, deficient, table in (full, False, "toy_error_vs_rank"), (five, True, "toy_rank5_error_vs_rank"):
            for method in BY_RANK:
                for dt, style in (0.1, "--"), (1e-3, "-"):
                    ours = RANKS[deficient], [run(deficient, method, rank, dt).error for rank in RANKS[deficient]]
                    theirs = published(table, "rank", "error", method=method, dt=dt)
                    beside(axes, ours, theirs, COLOURS[method], NAMES[method] if dt < 0.1 else None, style)
            S = np.linalg.svdvals(exact(deficient))
            axes.plot(range(61), [np.linalg.norm(S[r:]) / np.linalg.norm(S) for r in range(61)], "k:", label="SVD")
            title = f"{'Rank 5' if deficient else 'Full rank'}: dt = 0.1 (dashed) and 0.001"
            axes.set(title=title, xlabel="rank", ylabel="error", yscale="log", ylim=(1e-12, 1e2))
        for method in "cur_deim", OURS, "dlra_standard", "do":
            ours = RANKS[False], [run(False, method, rank, 0.1).inverse_norm for rank in RANKS[False]]
            theirs = published("toy_inverse_norm", "rank", "norm", method=method)
            beside(inverse, ours, theirs, COLOURS[method], NAMES[method])
        inverse.set(title="Norm of the inverse", xlabel="rank", yscale="log", xlim=(0, 62), ylim=(0.3, 1e5))
        for method in OURS, "bug":
            for rank, style in (8, ":"), (16, "--"), (32, "-"):
                by_dt = STEPS, [run(False, method, rank, dt).error for dt in STEPS]
                theirs = published("toy_error_vs_dt", "dt", "error", method=method, rank=rank)
                beside(by_step, by_dt, theirs, COLOURS[method], f"{NAMES[method]}, rank {rank}", style)
        by_step.set(title="Full rank", xlabel="dt", ylabel="error", xscale="log", yscale="log")

    ratios = np.array([run(False, OURS, rank, 1e-3).error * 2**rank for rank in (8, 16, 30)])
    orders = -np.diff(np.log2([run(False, OURS, 32, dt).error for dt in STEPS[3:7]]))
    worst = max(run(True, OURS, rank, 1e-3).error for rank in RANKS[True] if rank > 5)
    others = [run(True, method, rank, 1e-3).error for method in ("dlra_standard", "do") for rank in (6, 10, 20, 60)]
    return [
        claim((abs(ratios - 1) < 0.1).all(), f"toy: error times 2^r at r = 8, 16, 30 is {ratios.round(4)}"),
        claim((abs(orders - 4) < 0.1).all(), f"toy: the order in dt is {orders.round(2)}"),
        claim(worst < 1e-9, f"toy, rank 5: the worst error from r = 6 to 60 is {worst:.1e}"),
        claim(min(others) > 1, f"toy, rank 5: the least error of standard DLRA and DO there is {min(others):.1e}"),
    ]
