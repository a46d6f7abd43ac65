"""The peak memory of a whole process that runs Burgers at n = s = 100,000 and rank 18, witnesses included."""

import resource
import sys

import tdbcur_wrap as tw
from tdbcur_problems import burgers

SIZE = 100_000
STEPS = 100
TARGET_GB = 2


def main() -> int:
    problem = burgers(SIZE, points=SIZE)
    assert problem.dt is not None
    solution = tw.solve(problem.solver, (0, STEPS * problem.dt), problem.y0, problem.samples, dt=problem.dt, rank=18)
    solution.final.std()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    dense = 8 * SIZE**2 / 1e9
    print(f"peak {peak:.2f} GB over {solution.stats.windows} windows; one n x s array is {dense / peak:.0f} times that")
    return int(peak >= TARGET_GB)


if __name__ == "__main__":
    sys.exit(main())
