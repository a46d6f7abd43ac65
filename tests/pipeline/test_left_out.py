"""Arguments that a call leaves to the solver's attributes."""

import numpy as np
import pytest

import tdbcur_wrap as tw
from tdbcur_adapters import Traced

SAMPLES = {"a": np.linspace(0.5, 0.9, 40)}


def decay(**attributes):
    solver = Traced(step=lambda t, dt, u, params: params["a"] * u)
    vars(solver).update({"t_span": (0, 3), "y0": np.ones(30), "dt": 1} | attributes)
    return solver


@pytest.mark.parametrize("solve", [tw.solve, tw.solve_full])
def test_what_is_left_out_comes_from_the_solver(solve):
    sol = solve(tw.Factory(decay), samples=SAMPLES)
    assert sol.t.tolist() == [0, 3]
    np.testing.assert_allclose(sol.final.to_dense()[0], SAMPLES["a"] ** 3, atol=1e-4)
    np.testing.assert_allclose(solve(decay(), samples=SAMPLES, dt=3).final.to_dense()[0], SAMPLES["a"], atol=1e-4)


@pytest.mark.parametrize("solve", [tw.solve, tw.solve_full])
def test_a_steady_solver_keeps_its_final_state_alone(solve):
    assert solve(decay(steady=True), samples=SAMPLES).t.tolist() == [3]
    assert solve(decay(steady=True), samples=SAMPLES, t_eval=[1, 3]).t.tolist() == [1, 3]


def test_check_and_describe_take_the_same():
    tw.check(decay(), samples=SAMPLES)
    assert "spare" in tw.describe(decay(), samples=SAMPLES | {"spare": np.arange(40.0)})


@pytest.mark.parametrize("name", ["t_span", "y0", "dt", "samples"])
def test_what_neither_gives_is_named(name):
    with pytest.raises(tw.InputError, match=f"{name} is missing"):
        tw.solve(decay(**{name: None}), samples=None if name == "samples" else SAMPLES)
