"""The paper's nonlinear Burgers run at full size. `benchmarks/paper` has the rest."""

import pytest
from plain import PlainBurgers
from solvers import relative, run

from tdbcur_problems import burgers_nonlinear


def test_windowed_meets_the_bounds_at_t_5():
    problem = burgers_nonlinear()
    samples = problem.samples
    exact = PlainBurgers(401).run(problem.y0.to_dense(), samples["xi"], samples["xi_nu"], problem.dt, 20000)
    for rank, bound in (6, 3e-3), (12, 1e-4), (18, 6e-6):
        solution = run(problem, rank=rank, witnesses=0)
        assert solution.t[-1] == pytest.approx(5)
        assert relative(solution.final, exact) < bound
