"""A function whose rows are refused runs every sample, as a plain loop does that makes the solver afresh for each."""

import collections
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tdbcur_wrap as tw
from tdbcur_adapters import Traced
from tdbcur_wrap.pipeline import windows
from tests.adapters.traced.test_public_idioms import SAMPLES, Y0, X, plain, relaxes, second
from tests.support.solvers import relative

FEW = {"k": SAMPLES["k"][::2]}


def substeps():
    def step(t, dt, u, p):
        count = int(np.ceil(30 * p["k"] * u.max()))
        for _ in range(count):
            u = u + second(u) / count
        return u

    return step


def sorts_briefly():
    """The recordings that are made before the run miss this step."""
    return lambda t, dt, u, p: np.sort(u) if t == 2 else u + p["k"] * second(u)


def alternates():
    flip = False

    def step(t, dt, u, p):
        nonlocal flip
        flip = not flip
        return (u + p["k"] * second(u)) ** 1.1 if flip else u * (1 - p["k"] * X)

    return step


class Keeps:
    def __init__(self):
        self.first, self.count, self.factor, self.old, self.seen = True, 0, None, np.zeros(len(X)), False
        self.levels = collections.deque(maxlen=2)

    def starts_otherwise(self, t, dt, u, p):
        u, self.first = u + self.first, False
        return u + p["k"] * second(u)

    def caches_a_parameter(self, t, dt, u, p):
        if self.factor is None:
            self.factor = float(p["k"])
        return u + self.factor * second(u)

    def counts_behind_a_sort(self, t, dt, u, p):
        u = np.sort(u) * p["k"]
        self.count += 1
        return u + (self.count % 50 == 0)

    def latches_behind_a_sort(self, t, dt, u, p):
        """Only in a few samples, and never in the first step."""
        u = np.sort(u) + self.seen
        if t > 0 and 0.15 < p["k"] < 0.155:
            self.seen = True
        return u

    def keeps_its_argument(self, t, dt, u, p):
        new, self.old = 2 * u - self.old + p["k"] * second(u), u
        return new

    def keeps_a_deque(self, t, dt, u, p):
        self.levels.append(second(u))
        return u + p["k"] * (1.5 * self.levels[-1] - 0.5 * self.levels[0])

    def keeps_a_level(self, t, dt, u, p):
        new = u + p["k"] * (1.5 * second(u) - 0.5 * self.old)
        self.old[:] = second(u)
        return new


def keeping(name):
    return pytest.param(lambda: getattr(Keeps(), name), id=name)


def solve(step, steps=3, **options):
    return tw.solve(Traced(step=step), (0, steps), Y0, FEW, dt=1, tol=1e-3, **options)


@pytest.mark.parametrize(
    "make", [substeps, lambda: relaxes(100), alternates, *(keeping(name) for name in vars(Keeps) if name[0] != "_")]
)
def test_every_sample_is_run_with_one_warning(make):
    step = make()
    with pytest.raises(tw.InputError, match=r"line \d+: cannot record"):
        tw.check(Traced(step=step), (0, 3), Y0, FEW, dt=1)
    with pytest.warns(tw.TdbCurWarning, match=r"Running every sample.*py, line \d+: cannot record") as caught:
        solution = solve(step)
    assert len(caught) == 1 and solution.stats.method == "full"
    assert_allclose(solution.final.to_dense(), plain(make, samples=FEW), rtol=1e-13)


@pytest.mark.parametrize("count", [2, 3])
def test_the_line_that_keeps_a_flag_is_named(count):
    with pytest.raises(tw.InputError, match=r"(?s)hidden state.*flip = not flip"):
        tw.describe(Traced(step=alternates()), (0, 3), Y0, {"k": FEW["k"][:count]}, dt=1)


def test_a_refusal_in_the_middle_of_a_run(monkeypatch, tmp_path):
    monkeypatch.setattr("tdbcur_wrap.models.model.EXAMINED_TIMES", 2)
    for _ in range(2):  # the second takes up the checkpoint
        with pytest.warns(tw.TdbCurWarning, match="numpy.sort"):
            solution = solve(sorts_briefly(), 5, checkpoint=tmp_path / "run.h5")
        assert_allclose(solution.final.to_dense(), plain(sorts_briefly, steps=5, samples=FEW), rtol=1e-13)


@pytest.mark.long
@pytest.mark.parametrize("make", [substeps, alternates])
def test_with_workers(make):
    with pytest.warns(tw.TdbCurWarning, match="Running every sample"):
        assert_allclose(solve(make(), workers=2).final.to_dense(), plain(make, samples=FEW), rtol=1e-13)


@pytest.mark.long
def test_a_latch_that_only_a_worker_would_set():
    with pytest.warns(tw.TdbCurWarning, match="without workers"):
        solution = tw.solve_full(Traced(step=Slips().latches_in_a_few_samples), (0, 9), Y0, FEW, dt=1, workers=2)
    assert_allclose(solution.final.to_dense(), plain(lambda: Slips().latches_in_a_few_samples, steps=9, samples=FEW))


def takes_its_own_step(t, dt, u, p):
    dt = min(dt, 0.1 / u.max())
    return u + dt


def draws(t, dt, u, p, rng=np.random.default_rng(0)):  # noqa: B008
    return u + rng.random()


def counts_out_of_sight(t, dt, u, p, counter=itertools.count()):  # noqa: B008
    return np.sort(u) + next(counter)


@pytest.mark.parametrize("step", [takes_its_own_step, draws, counts_out_of_sight])
def test_what_would_be_wrong_is_still_refused(step):
    with pytest.raises(tw.InputError, match="cannot record"):
        solve(step)


class Slips:
    """No two calls in a row show these."""

    def __init__(self):
        self.count, self.fired, self.scratch = 0, False, np.zeros(len(X))

    def filters(self, t, dt, u, p):
        self.count += 1
        return u + (0.25 if self.count % 23 == 0 else p["k"] / 10) * second(u)

    def counts_by_name(self, t, dt, u, p):
        setattr(self, "calls", calls := getattr(self, "calls", 0) + 1)  # noqa: B010
        return u + (0.25 if calls % 7 == 0 else p["k"]) * second(u)

    def fires_once(self, t, dt, u, p):
        if t > 20 and not self.fired:
            u, self.fired = u + X, True
        return u + p["k"] * second(u)

    def latches_in_a_few_samples(self, t, dt, u, p):
        if t == 7 and 0.15 < p["k"] < 0.16:
            self.fired = True
        return u + p["k"] * second(u) + 0.01 * self.fired

    def only_logs(self, t, dt, u, p):
        self.count += 1
        self.scratch[:] = second(u)
        return u + p["k"] * self.scratch


@pytest.mark.parametrize("name", ["filters", "counts_by_name", "fires_once", "latches_in_a_few_samples"])
def test_a_full_run_starts_each_sample_afresh(name):
    solver = Slips()
    solution = tw.solve_full(Traced(step=getattr(solver, name)), (0, 30), Y0, FEW, dt=1, t_eval=[10, 30])
    assert_allclose(solution.final.to_dense(), plain(lambda: getattr(Slips(), name), steps=30, samples=FEW), rtol=1e-13)
    assert (solver.count, solver.fired) == (0, False)


@pytest.mark.parametrize("method", ["regression", "auto"])
@pytest.mark.parametrize("make", [lambda: Slips().filters, alternates])
def test_a_fit_starts_each_sample_afresh(make, method):
    solution = tw.solve(Traced(step=make()), (0, 30), Y0, SAMPLES, dt=1, tol=1e-6, method=method)
    assert solution.stats.method == "regression"
    assert relative(solution.final, plain(make, steps=30)) < 1e-6


def test_a_right_hand_side_starts_each_sample_afresh():
    def rhs(t, u, p, step=Slips().filters):  # noqa: B008
        return step(t, 1, u, p) - u

    solution = tw.solve_full(Traced(rhs=rhs), (0, 30), Y0, FEW, dt=1, scheme="euler")
    assert_allclose(solution.final.to_dense(), plain(lambda: Slips().filters, steps=30, samples=FEW), rtol=1e-12)


def test_a_log_that_no_result_reads_is_left_alone():
    tw.solve_full(Traced(step=(solver := Slips()).only_logs), (0, 30), Y0, FEW, dt=1)
    assert solver.count >= 30 * len(FEW["k"])


@pytest.mark.parametrize(
    ("name", "run"), [("filters", tw.solve_full), ("filters", tw.check), ("fires_once", tw.solve_full)]
)
def test_hooks_that_cannot_be_put_back_are_refused(name, run):
    class Hooks(Slips):
        @tw.hookimpl
        def step_columns(self, t, dt, state, params):
            return getattr(self, name)(t, dt, Y0, {"k": 0.1})[:, None] + state * params["k"]

    with pytest.raises(tw.HookError, match="not repeatable"):
        run(Hooks(), (0, 30), Y0, FEW, dt=1)


def test_a_failure_in_the_solvers_own_loop_names_the_sample_and_the_time():
    def step(t, dt, u, p):
        return np.sort(u) * (np.inf if t == 4 and p["k"] == FEW["k"][20] else 1)

    with pytest.warns(tw.TdbCurWarning), pytest.raises(tw.NonFiniteError, match=r"sample 20 .* t = 5\b"):
        solve(step, 30)


@pytest.mark.long
def test_a_long_run_goes_on_by_long_steps():
    def step(t, dt, u, p):
        return u + 0.1 * p["k"] * second(u) - 1e-4 * np.sort(u) ** 2

    samples = {"k": np.linspace(0.1, 0.2, 400)}
    with pytest.warns(tw.TdbCurWarning, match=r"(?s)long steps.*line \d+: cannot record numpy.sort") as caught:
        solution = tw.solve(Traced(step=step), (0, 600), Y0, samples, dt=1, tol=1e-3)
    assert (
        len(caught) == 1
        and solution.stats.column_entries + solution.stats.row_entries < solution.stats.full_entries / 2
    )
    exact = plain(lambda: step, steps=600, samples={"k": samples["k"][::57]})
    assert np.linalg.norm(solution.final.to_dense()[:, ::57] - exact) < 1e-3 * np.linalg.norm(exact)


def test_a_full_run_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(windows, "may_hold", lambda size: False)
    with pytest.raises(tw.InputError, match="a count that depends on the state"):
        solve(substeps())
