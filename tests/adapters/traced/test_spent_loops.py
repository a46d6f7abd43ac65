"""Loops that run out of iterations, against a plain loop over the same step."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import solve_banded

import tdbcur_wrap as tw
from tdbcur_adapters import Traced
from tdbcur_adapters.graph.folded import ProjectedSolve
from tests.support.solvers import relative

N = 100
START = np.sin(np.linspace(0, np.pi, N)) ** 2
SMOOTH = sp.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(N, N), format="csr")


def heat(u, p):
    c = 50 * p["k"] * np.ones(N)
    return solve_banded((1, 1), np.array([-c, 1 + 2 * c, -c]), u)


def picard(u, x, p):
    """Six iterations converge to 1e-6 where g is small, and eight everywhere."""
    new = heat(u + p["g"] * np.sin(x), p)
    return new, abs(new - x).max()


def draws(last=0.02, count=300):
    """The last sample is the one that the first recording follows."""
    rng = np.random.default_rng(0)
    rates = np.append(rng.uniform(0.02, 0.25, count - 1), last)
    return {"k": rng.uniform(0.8, 1.2, count), "g": rates, "z": rng.uniform(0, 1, count)}


def solve(step, samples, **options):
    return tw.solve(Traced(step=step), (0, 2), START, samples, dt=1, tol=1e-4, **options)


def assert_meets_tol(step, samples):
    solution = solve(step, samples)
    each = [dict(zip(samples, values, strict=True)) for values in zip(*samples.values(), strict=True)]
    assert solution.stats.method == "windowed"
    assert relative(solution.final, np.transpose([step(1, 1, step(0, 1, START, p), p) for p in each])) < 1e-4


def few_break(t, dt, u, p):
    for _ in range(3):
        u = 0.9 * heat(u, p)
        if abs(p["z"] * u[50] / u[49] - 0.5) < 0.005:
            break
    return u


def few_stop_counting(t, dt, u, p):
    count = 0
    while count < 3 and abs(p["z"] * u[50] / u[49] - 0.5) > 0.005:
        u, count = 0.9 * heat(u, p), count + 1
    return u


def few_return_from_an_inner_loop(t, dt, u, p):
    x = u
    for _ in range(30):
        x, change = picard(few_break(t, dt, u, p), x, p)
        if change < 1e-7:
            return x
    raise RuntimeError("no convergence")


@pytest.mark.parametrize(
    "step", [few_break, few_stop_counting, pytest.param(few_return_from_an_inner_loop, marks=pytest.mark.long)]
)
def test_a_test_that_ends_the_loop_for_few_samples_is_not_one_of_convergence(step):
    samples = draws()
    assert 0 < (abs(samples["z"] - 0.5) < 0.005).sum() < 6
    assert_meets_tol(step, samples)


def gives_up_in_else(t, dt, u, p):
    x = u
    for _ in range(7):
        x, change = picard(u, x, p)
        if change < 1e-6:
            break
    else:
        return u
    return x


def gives_up_by_the_count(t, dt, u, p):
    x, count, change = u, 0, 1.0
    while change > 1e-6 and count < 8:
        (x, change), count = picard(u, x, p), count + 1
    return u if count == 8 else x


def gives_up_by_a_flag(t, dt, u, p):
    x, converged = u, False
    for _ in range(7):
        x, change = picard(u, x, p)
        if change < 1e-6:
            converged = True
            break
    return x if converged else u


@pytest.mark.parametrize(
    ("step", "last"),
    [(gives_up_in_else, 0.02), (gives_up_in_else, 0.25), (gives_up_by_the_count, 0.02), (gives_up_by_a_flag, 0.25)],
)
def test_only_the_samples_that_run_out_take_the_way_of_failure(step, last):
    ends = [step(0, 1, START, {"k": 1.0, "g": g}) for g in (0.02, 0.25)]
    assert ends[0] is not START and ends[1] is START
    assert_meets_tol(step, draws(last))


def never_converges(limit, gives_up=False):
    def step(t, dt, u, p):
        x = u
        for _ in range(limit):
            x, change = picard(u, SMOOTH @ x - x.mean(), p)
            if change < 0:  # HERE
                return x
        return u if gives_up else x

    return step


def test_the_ways_out_of_a_loop_share_its_iterations(monkeypatch):
    made, make = [], ProjectedSolve.__init__
    monkeypatch.setattr(
        ProjectedSolve, "__init__", lambda self, solve, *rest: made.append(solve) or make(self, solve, *rest)
    )
    assert_meets_tol(never_converges(5), draws())
    assert len(set(made)) == 5


@pytest.mark.long
def test_a_loop_too_long_to_follow_each_way_out_is_loud():
    with pytest.warns(tw.TdbCurWarning, match=r"(?s)line \d+: This loop reached its limit.*# HERE"):
        assert_meets_tol(never_converges(64), draws(count=100))
    with pytest.raises(tw.InputError, match=r"(?s)line \d+: .*This loop reached its limit.*# HERE"):
        tw.check(Traced(step=never_converges(64, gives_up=True)), (0, 2), START, draws(), dt=1)
