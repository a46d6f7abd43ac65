"""An iteration that stops short is found, though no sampled column shows it."""

import numpy as np
import pytest

from tdbcur_wrap.models.jacobians import solve_together
from tests.adapters.traced.test_spent_loops import assert_meets_tol, draws, picard, solve


def test_gmres_that_stagnates_gives_no_solution():
    """A cyclic shift needs as many vectors as it has unknowns."""

    def solved(size):
        return solve_together(lambda x: np.roll(x, 1) - np.eye(size)[0], np.zeros(size), 1e-10)

    assert np.allclose(solved(50), np.eye(50)[-1])
    assert np.isnan(solved(150)).all()


@pytest.mark.parametrize("raises", [False, True])
def test_a_dozen_samples_that_run_out_of_iterations_are_found(raises):
    def step(t, dt, u, p):
        x, relaxation = u, 1 - 0.9 * (abs(p["z"] - 0.5) < 0.006)
        for _ in range(14):
            new, change = picard(u, x, p)
            x = x + relaxation * (new - x)
            if change < 1e-6:
                return x
        if raises:
            raise RuntimeError("no convergence")
        return x

    samples = draws(count=1000) | {"g": np.linspace(0.2, 0.21, 1000)}
    if raises:
        with pytest.raises(RuntimeError, match="no convergence"):
            solve(step, samples)
    else:
        assert_meets_tol(step, samples)
