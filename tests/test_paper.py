"""The paper's nonlinear Burgers run at full size. `benchmarks/paper` has the rest."""

import pytest
from plain import PlainBurgers
from solvers import relative, run

import tdbcur_wrap as tw
from tdbcur_problems import burgers_nonlinear


def test_windowed_meets_the_bounds_at_t_5():
    problem = burgers_nonlinear()
    exact, some = run(problem, tw.solve_full).final.to_dense(), slice(None, None, 37)
    xi, xi_nu = problem.samples["xi"][some], problem.samples["xi_nu"][some]
    plain = PlainBurgers(401).run(problem.y0.to_dense()[:, some], xi, xi_nu, problem.dt, 20000)
    assert abs(plain - exact[:, some]).max() < 1e-11
    for rank, bound in (6, 3e-3), (12, 1e-4), (18, 6e-6):
        solution = run(problem, rank=rank, witnesses=0)
        assert solution.t[-1] == pytest.approx(5)
        assert relative(solution.final, exact) < bound
