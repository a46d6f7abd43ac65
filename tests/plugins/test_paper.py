"""The paper's nonlinear Burgers run at full size. `benchmarks/paper` has the rest."""

from dataclasses import replace

import pytest

import tdbcur_wrap as tw
from problems.plain import PlainBurgers
from tdbcur_problems import burgers_nonlinear
from tests.support.solvers import relative, run


@pytest.mark.long
def test_windowed_meets_the_bounds_at_t_5():
    """The full model takes steps four times as long, which saves minutes. The bounds allow for what that changes."""
    problem, some, gap = burgers_nonlinear(), slice(None, None, 37), 1e-7
    exact = run(replace(problem, dt=4 * problem.dt), tw.solve_full).final.to_dense()
    start = problem.y0.to_dense()[:, some], problem.samples["xi"][some], problem.samples["xi_nu"][some]
    coarse, fine = (PlainBurgers(401).run(*start, times * problem.dt, 20000 // times) for times in (4, 1))
    assert abs(coarse - exact[:, some]).max() < 1e-11
    assert relative(coarse, fine) < gap
    for rank, bound in (6, 3e-3), (12, 1e-4), (18, 6e-6):
        solution = run(problem, rank=rank, witnesses=0)
        assert solution.t[-1] == pytest.approx(5)
        assert relative(solution.final, exact) < bound - gap
