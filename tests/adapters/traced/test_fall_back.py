"""A function whose rows are refused runs every sample, as a plain loop does that makes the solver afresh for each."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tdbcur_wrap as tw
from tdbcur_adapters import Traced
from tdbcur_wrap.pipeline import windows
from tests.adapters.traced.test_public_idioms import SAMPLES, Y0, X, plain, relaxes, second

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


def test_a_full_run_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(windows, "may_hold", lambda size: False)
    with pytest.raises(tw.InputError, match="a count that depends on the state"):
        solve(substeps())
