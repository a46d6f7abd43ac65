"""`stats.plain_runs` counts in the user's own code: not an adapter's work around it, nor what it sets up once.

Only the functions here move the clock, so the right values are known.
"""

import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import tdbcur_wrap as tw
from tdbcur_adapters import Patches, Sealed, Traced
from tdbcur_adapters.states import Fields
from tdbcur_wrap.models.meter import Stopwatch
from tests.support.solvers import DT, Y0, Rhs, draws, formula, slope

STEPS = 10
CLOCK = SimpleNamespace()


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    CLOCK.now, CLOCK.set_up = 0.0, 0.0
    monkeypatch.setattr("time.perf_counter", lambda: CLOCK.now)


def tick(seconds=1):
    CLOCK.now, CLOCK.set_up = CLOCK.now + seconds + CLOCK.set_up, 0.0


def rhs(t, u, params):
    if isinstance(u, np.ndarray):  # and no recording's stand-in
        tick()
    return slope(t, u, params)


def step(t, dt, u, params):
    return u + dt * rhs(t, u, params)


def kernel(t, dt, u, fields, params):
    tick()
    return u + dt * formula(t, np.roll(u, 1), u, np.roll(u, -1), params)


def whole(params, times):
    tick(STEPS)
    return np.outer(times, Y0) * params["rate"] + params["nu"]


class Hooks(Rhs):
    @tw.hookimpl
    def rhs_columns(self, t, state, params):
        tick(state.shape[1])
        return slope(t, state, params)


# Each solver, and its calls in a step.
SOLVERS = {
    "step": (lambda: Traced(step=step), 1),
    "rhs": (lambda: Traced(rhs=rhs), 4),
    "kernel": (lambda: Patches(kernel, 1, costly=True), 1),
    "hooks": (Hooks, 4),
    "sealed": (lambda: Sealed(fine=whole), 1),
}


def plain_run(name, entry=tw.solve, **options):
    y0 = None if name == "sealed" else Y0
    stats = entry(SOLVERS[name][0](), (0, STEPS * DT), y0, draws(), dt=DT, **options).stats
    assert stats.speedup * stats.plain_runs == pytest.approx(200)
    return stats.seconds / stats.plain_runs


@pytest.fixture
def slow_adapters(monkeypatch):
    split = Fields.split

    def slowly(*arguments, **options):
        CLOCK.now += 5
        return split(*arguments, **options)

    monkeypatch.setattr(Fields, "split", slowly)


@pytest.mark.parametrize("options", [{}, {"method": "regression"}, {"entry": tw.solve_full}])
@pytest.mark.parametrize("name", SOLVERS)
def test_a_plain_run_is_the_users_code_once_it_has_compiled(name, options, slow_adapters):
    CLOCK.set_up = 1e4
    assert plain_run(name, **options) == pytest.approx(STEPS * SOLVERS[name][1])


@pytest.mark.parametrize("name", ["step", "sealed"])
def test_it_is_the_same_on_a_worker(name, slow_adapters):
    CLOCK.set_up = 1e4
    with ThreadPoolExecutor(1) as executor:
        assert plain_run(name, executor=executor, workers=1) == pytest.approx(STEPS)


@pytest.mark.parametrize("workers", [1, 3, 16])
def test_each_workers_set_up_is_left_out_and_hard_samples_are_not(workers):
    times = np.random.default_rng(workers).uniform(1, 2.5, (3, workers, 4))  # rounds, workers, calls in a job
    times[0, :, 0] += 100
    watch = Stopwatch()
    for calls in times.reshape(-1, 4):
        job = Stopwatch()
        for seconds in calls:
            job.add(2 * seconds, 2, own=seconds)
        watch.merge(pickle.loads(pickle.dumps(job)), workers)
    usual = times[times < 100].mean()
    assert (watch.per_call, watch.own_per_call) == pytest.approx((usual, usual / 2))


def test_a_cost_that_recurs_is_counted():
    watch = Stopwatch()
    for call in range(1000):
        watch.add(1 if call % 10 else 91, 1)
    assert watch.per_call == pytest.approx(10, rel=0.01)


def test_a_single_call_is_its_own_measure():
    (watch := Stopwatch()).add(6, 2)
    assert watch.own_per_call == 3
