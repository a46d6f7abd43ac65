"""Does `tol` hold? The drawn ensembles, and the zoo at each tolerance and seed, against their full models.

Give `drawn`, `implicit` or names from the zoo, to run only those. Nothing is timed, so two processes share it.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

from problems.outcomes import DRAWN, Outcome, measure
from problems.zoo import ZOO

SEEDS, DRAWS = range(2), range(200)


def table_row(name: str, outcomes: list[Outcome]) -> str:
    ratios = [ratio for each in outcomes for ratio in each.estimates]
    middle = [each for each in outcomes if each.tol == 1e-4]
    cells = (
        f"`{name}`",
        f"{max(each.error for each in outcomes):.2f}",
        f"{min(ratios):.2f} to {max(ratios):.2f}" if ratios else "",
        f"{max(each.rank_share for each in outcomes):.2f}",
        f"{max(each.rank for each in middle)}, {max(each.best_rank for each in middle)}",
        f"{np.median([each.work_saved for each in middle]):.1f}",
        f"{sum(each.ran_in_full for each in outcomes)}",
    )
    return f"| {' | '.join(cells)} |"


def drawn(name: str) -> bool:
    with ProcessPoolExecutor(2) as pool:
        outcomes = [each for (each,) in pool.map(measure, [name] * len(DRAWS), DRAWS)]
    errors, low = np.array([each.error for each in outcomes]), [each for each in outcomes if not each.ran_in_full]
    share = np.median([each.rank / (1.5 * each.best_rank + 3) for each in outcomes])
    print(
        f"{name}: {sum(errors <= 1)} of {len(errors)} within tol, the worst at {errors.max():.2f} and the median at "
        f"{np.median(errors):.2f}; median rank {share:.2f} of 1.5 r* + 3; median work saved "
        f"{np.median([each.work_saved for each in low]):.1f}; {len(errors) - len(low)} ran in full; "
        f"the worst error over the spread {max(each.over_spread for each in outcomes):.3f}",
        flush=True,
    )
    for seed, each in zip(DRAWS, outcomes, strict=True):
        if each.error > 1 or each.ran_in_full:
            print(f"  seed {seed}, {DRAWN[name](seed)[0]}: {each}", flush=True)
    return bool(sum(errors > 1) <= 2 and errors.max() <= 1.5 and (share <= 1 or name == "implicit"))


def zoo(names: list[str]) -> bool:
    cases = list(product(names, SEEDS))
    found: dict[str, list[Outcome]] = {name: [] for name in names}
    with ProcessPoolExecutor(2) as pool:
        for (name, seed), outcomes in zip(cases, pool.map(measure, *zip(*cases, strict=True)), strict=True):
            found[name] += outcomes
            for each in outcomes:
                if not each.sound:
                    print(f"MISS: {name}, seed {seed}: {each}", file=sys.stderr, flush=True)
            if seed == SEEDS[-1]:
                print(table_row(name, found[name]), flush=True)
    every = [each for outcomes in found.values() for each in outcomes]
    within = sum(each.error <= 1 for each in every)
    print(f"{within} of {len(every)} runs within tol; {sum(each.sound for each in every)} meet every other bound")
    return within >= 0.9 * len(every) and all(each.sound for each in every)


if __name__ == "__main__":
    NAMES = sys.argv[1:] or [*DRAWN, *ZOO]
    OF_ZOO = [name for name in NAMES if name not in DRAWN]
    sys.exit(not all([*(drawn(name) for name in NAMES if name in DRAWN), not OF_ZOO or zoo(OF_ZOO)]))
