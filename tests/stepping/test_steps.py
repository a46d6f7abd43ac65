"""`dt=function` and `dt="auto"`, against closed forms and SciPy's integrators."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from scipy.integrate import odeint, solve_ivp

import tdbcur_wrap as tw
from tdbcur_adapters import Sparse, Traced
from tdbcur_wrap.pipeline import driver
from tests.support.solvers import relative

N = 100
X = np.arange(N) / N
RNG = np.random.default_rng(0)
FLOW = {"mean": RNG.uniform(0.9, 1.1, 200), "amp": RNG.uniform(0.1, 0.2, 200)}
HEAT = {"k": RNG.uniform(0.5, 1.5, 200)}
TIMES = [0, 0.013, 0.1, np.pi / 10]


def wavy(p):
    return p["mean"] + p["amp"] * np.sin(2 * np.pi * X)


def upwind(t, dt, u, p):
    return u - dt * N * (u**2 - np.roll(u, 1) ** 2) / 2 + dt * 2 * u


def limit(t, u, p):
    return 0.9 / N / abs(u).max()


class Recorded:
    """The upwind solver, whole, which notes the steps that it is given."""

    def __init__(self):
        self.steps = {}

    @tw.hookimpl
    def step_columns(self, t, dt, state, params):
        self.steps[t] = dt
        return state - dt * N * (state**2 - np.roll(state, 1, 0) ** 2) / 2 + dt * 2 * state


def test_every_step_is_within_every_samples_limit_and_not_far_below():
    recorded = Recorded()
    full = tw.solve_full(recorded, (0, 0.4), wavy, FLOW, dt=limit, t_eval=TIMES)
    u, t, shares = np.array([wavy({name: each[j] for name, each in FLOW.items()}) for j in range(200)]), 0.0, []
    for _ in range(full.stats.steps):
        dt = recorded.steps[min(recorded.steps, key=lambda start: abs(start - t))]
        shares.append(dt / limit(t, u, None))
        u, t = np.array([upwind(t, dt, each, None) for each in u]), t + dt
    assert max(shares) <= 1 and np.median(shares) > 0.75 and t == pytest.approx(TIMES[-1])
    assert relative(full.final, u.T) < 1e-13 and len(set(recorded.steps.values())) < 15

    solution = tw.solve(Traced(step=upwind), (0, 0.4), wavy, FLOW, dt=limit, t_eval=TIMES, tol=1e-5)
    assert solution.stats.method == "windowed" and solution.t.tolist() == TIMES
    assert max(relative(solution.at(t), full.at(t).to_dense()) for t in TIMES) < 1e-5


def test_a_constant_limit_is_a_fixed_step():
    fixed, limited = (
        tw.solve(Traced(step=upwind), (0, 0.1), wavy, FLOW, dt=dt, t_eval=[0.013, 0.1])
        for dt in (0.004, lambda *_: 0.004)
    )
    assert_array_equal(fixed.final.to_dense(), limited.final.to_dense())


def laplacian(u):
    return np.roll(u, 1, 0) - 2 * u + np.roll(u, -1, 0)


MIDDLE = np.sort(HEAT["k"])[100]


def late_rate(t, p):
    """One sample, in the midst of the others, turns ten times as stiff."""
    return p["k"] * (1 + 9 * (t > 10) * (abs(p["k"] - MIDDLE) < 1e-9))


@pytest.mark.parametrize("entry", [tw.solve, tw.solve_full])
def test_a_sample_that_no_pilot_is_like_shortens_the_steps(entry, tmp_path):
    solver = Traced(step=lambda t, dt, u, p: u + dt * late_rate(t, p) * laplacian(u))
    what, options = (solver, (0, 20), 1.0 * (X < 0.5), HEAT), {"checkpoint": tmp_path / "c.nc"}
    first, again = (entry(*what, dt=lambda t, u, p: 0.45 / late_rate(t, p), **options) for _ in range(2))
    assert (
        first.stats.steps > 10 * 10 / 0.45
        and -1e-3 < first.final.to_dense().min() < first.final.to_dense().max() < 1.001
    )
    assert_array_equal(first.final.to_dense(), again.final.to_dense())


MODES = np.array([1, 3, 20])


def heat(t, u, p):
    return 100 * p["k"] * laplacian(u)


def exact_heat(t):
    rates = 400 * np.sin(np.pi * MODES / N) ** 2
    return np.cos(2 * np.pi * np.outer(X, MODES)) @ np.exp(-t * np.outer(rates, HEAT["k"]))


@pytest.mark.parametrize(
    ("scheme", "tol", "most_steps"),
    [
        ("rk4", 1e-3, 120),
        ("rk4", 1e-7, 250),
        ("euler", 1e-2, 400),
        ("heun", 1e-4, 400),
        ("sdirk4", 1e-4, 60),
        ("bdf2", 1e-2, 200),
        ("crank-nicolson", 1e-2, 100),
        ("backward-euler", 5e-2, 100),
    ],
)
@pytest.mark.long
def test_auto_meets_tol_against_the_closed_form(scheme, tol, most_steps):
    second = scipy.sparse.csr_array(laplacian(np.eye(N)))
    together = Sparse(lambda t, u, ops, p: 100 * p["k"] * ops.second(u), {"second": second})
    what = Traced(rhs=heat) if scheme == "heun" else together, (0, 1), exact_heat(0)[:, 0], HEAT
    solution = tw.solve(*what, dt="auto", tol=tol, scheme=scheme, t_eval=TIMES, relative_to="state")
    errors = [relative(solution.at(t), exact_heat(t)) for t in TIMES]
    assert solution.stats.method == "windowed" and solution.stats.steps < most_steps
    assert max(errors) < tol and max(errors) / 3 < solution.error_estimates.max() < tol


def test_auto_follows_a_wave_from_rest_and_a_source_that_switches_on():
    def rhs(t, w, p):
        return {"u": w["v"], "v": 400 * p["k"] * laplacian(w["u"]) + (t > 0.33) * np.cos(2 * np.pi * X)}

    few, y0 = {"k": HEAT["k"][:5]}, {"u": 0 * X, "v": 0 * X}
    full = tw.solve_full(Traced(rhs=rhs), (0, 2), y0, few, dt="auto", tol=1e-5)
    frequency = 40 * np.sqrt(few["k"]) * np.sin(np.pi / N)
    exact = np.outer(np.cos(2 * np.pi * X), (1 - np.cos(frequency * 1.67)) / frequency**2)
    assert relative(full.final.to_dense()[:N], exact) < 1e-5 and full.stats.steps < 300


@pytest.mark.parametrize("entry", [tw.solve, tw.solve_full])
def test_auto_finds_a_sample_that_turns_unstable_without_overflowing(entry, monkeypatch):
    plans, make = [], driver.make_setup
    monkeypatch.setattr(driver, "make_setup", lambda *given, **more: plans.append(1) or make(*given, **more))
    solver = Traced(rhs=lambda t, u, p: late_rate(t, p) * laplacian(u))
    final = entry(
        solver, (0, 12), 1.0 * (X < 0.5), {"k": np.sort(HEAT["k"])[60:140]}, dt="auto", tol=1e-3
    ).final.to_dense()
    assert len(plans) == 2 and -1e-3 < final.min() < final.max() < 1.001


def substeps(t, dt, u, p):
    left = dt
    while left > 0:
        k = min(limit(t, u, p), left)
        u, left = upwind(t, k, u, p), left - k
    return u


def counted_substeps(t, dt, u, p):
    count = int(np.ceil(dt * 20 * N * p["mean"]))
    for _ in range(count):
        u = upwind(t, dt / count, u, p)
    return u


def fisher(t, u, p):
    return 50 * p["mean"] * laplacian(u) + 10 * p["amp"] * u * (1 - u)


@pytest.mark.parametrize(
    ("step", "remedy"),
    [
        (substeps, "dt=limit"),
        (counted_substeps, "dt=limit"),
        (lambda t, dt, u, p: solve_ivp(fisher, (t, t + dt), u, "BDF", args=(p,)).y[:, -1], 'rhs=f.*dt="auto"'),
        (lambda t, dt, u, p: odeint(fisher, u, [t, t + dt], (p,), tfirst=True)[-1], 'rhs=f.*dt="auto"'),
    ],
)
def test_a_solver_that_chooses_its_own_steps_is_shown_what_to_write(step, remedy):
    with pytest.raises(tw.TdbCurError, match=rf"(?s)test_steps.py, line \d+.*{remedy}"):
        tw.check(Traced(step=step), (0, 1), wavy, FLOW, dt=0.1)


def test_what_the_refusal_shows_equals_scipys_stiff_integrator():
    solution = tw.solve(Traced(rhs=fisher), (0, 2), wavy, FLOW, dt="auto", scheme="sdirk4", tol=1e-6)
    for j in 0, 77:
        p = {name: each[j] for name, each in FLOW.items()}
        exact = solve_ivp(fisher, (0, 2), wavy(p), "Radau", args=(p,), rtol=1e-10, atol=1e-12).y[:, -1]
        assert np.linalg.norm(solution.final.sample(j) - exact) < 1e-6 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("solver", "dt", "message"),
    [
        (Traced(step=upwind), "auto", "needs a right-hand side"),
        (Traced(step=upwind), "automatic", "dt"),
        (Traced(step=upwind), lambda t, u, p: 0.0, r"returned 0.0 at t = 0, for sample 0 .*positive"),
        (Traced(step=upwind), lambda t, u, p: np.nan if t > 0.1 else 1e-3, "returned nan at t = 0.1"),
        (Traced(step=upwind), lambda t, u, p: 1 / u, "one positive number"),
        (Traced(step=upwind), lambda t, u, p: None, "returned None"),
        (Traced(step=upwind), lambda t, u, p: 1e-12, "would never end.*limit of sample"),
        (Traced(step=upwind), lambda u: 0.1, r"dt\(t, u, params\)"),
        (Traced(rhs=lambda t, u, p: -1e9 * u), "auto", "stiff.*sdirk4"),
        (Traced(rhs=lambda t, u, p: 9 * u * u), "auto", "at t = 0.0|At t = 0.0"),
    ],
)
def test_bad_steps_are_refused(solver, dt, message):
    with pytest.raises((tw.TdbCurError, TypeError), match=f"(?s){message}"):
        tw.solve(solver, (0, 0.2), wavy, FLOW, dt=dt)


def test_check_takes_both_and_solve_full_has_no_other_use_for_tol():
    tw.check(Traced(step=upwind), (0, 0.1), wavy, FLOW, dt=limit)
    tw.check(Traced(rhs=fisher), (0, 0.1), wavy, FLOW, dt="auto")
    with pytest.raises(tw.TdbCurError, match="tol has no use"):
        tw.solve_full(Traced(rhs=fisher), (0, 0.1), wavy, FLOW, dt=0.001, tol=1e-3)
