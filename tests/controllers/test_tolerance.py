"""Error control. `benchmarks/tolerance.py` runs the whole zoo at every tolerance and more seeds."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse

import tdbcur_wrap as tw
from problems.outcomes import measure
from problems.zoo import ZOO
from tdbcur_adapters import Sparse
from tdbcur_wrap.base import memory
from tests.support.solvers import Y0, N, Step, X, draws, reference, relative, ring, run

EXACT = reference(draws())
LAPLACIAN = scipy.sparse.csr_array(N**2 * (np.roll(np.eye(N), 1, 0) - 2 * np.eye(N) + np.roll(np.eye(N), -1, 0)))


@pytest.mark.parametrize(
    ("name", "tolerances"),
    [
        ("late_source", (1e-2, 1e-7)),
        ("rare_effect", (1e-3, 1e-8)),
        ("ignition", (1e-6,)),
        ("heavy_tails", (1e-3,)),
        ("waves", (1e-2, 1e-5)),
        ("plume_2d", (1e-4,)),
    ],
)
@pytest.mark.long
def test_tol_holds_with_a_fair_estimate_and_a_modest_rank(name, tolerances):
    for outcome in measure(name, 0, tolerances):
        assert outcome.sound and outcome.error <= 1 and not outcome.ran_in_full, outcome


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"method": "classic"}, {"solver": Step()}], ids=["rhs", "classic", "step"])
def test_the_default_tol(options, seed):
    problem = ring(solver=options.get("solver", ring().solver))
    solution = run(problem, seed=seed, method=options.get("method", "windowed"))
    assert solution.settings["tol"] == 1e-4
    assert 1e-7 < relative(solution.final, EXACT) <= 1e-4
    assert solution.error_estimates.max() <= 1e-4


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rank", [3, 8, 16])
def test_a_fixed_rank_gets_an_estimate_at_every_kept_time(rank, seed):
    solution = run(ring(), rank=rank, seed=seed, t_eval=[0.3, 0.6, 1])
    errors = [relative(solution.at(t), reference(draws(), end=t)) for t in solution.t]
    assert abs(np.log(solution.error_estimates / errors)).max() < np.log(3)


def test_witnesses_do_not_change_a_fixed_rank_result():
    with_them, without = (run(ring(), rank=6, witnesses=count) for count in (8, 0))
    np.testing.assert_array_equal(with_them.final.to_dense(), without.final.to_dense())
    assert np.isnan(without.error_estimates).all()


def test_a_witness_that_alone_feels_an_effect_becomes_a_column():
    (outcome,) = measure("rare_effect", 4, (1e-4,))
    assert outcome.sound and outcome.error <= 1, outcome


def test_a_fixed_rank_that_misses_a_rare_effect_says_so():
    problem = ZOO["rare_effect"](0)
    solution, full = run(problem, rank=8), run(problem, tw.solve_full)
    error = relative(solution.final, full.final.to_dense())
    assert error > 1e-2
    assert 1 / 3 < solution.error_estimates[-1] / error < 3


@pytest.mark.parametrize("seed", range(8))
def test_the_estimate_holds_when_most_samples_are_columns(seed):
    solution = run(ring(samples=draws(14), t_span=(0, 0.25)), rank=11, witnesses=4, seed=seed)
    assert 1 / 3 < solution.error_estimates[-1] / relative(solution.final, reference(draws(14), end=0.25)) < 3


def test_tol_with_no_witnesses_warns():
    with pytest.warns(tw.TdbCurWarning, match="nothing has checked") as caught:
        assert relative(run(ring(), witnesses=0).final, EXACT) < 1e-3
    assert caught[0].filename.endswith("solvers.py")


def test_a_useless_fixed_rank_warns():
    with pytest.warns(tw.TdbCurWarning, match="estimated relative error"):
        run(ring(y0=lambda params: np.sin(2 * np.pi * (X + 1000 * params["nu"]))), rank=1)


def test_the_rank_rises_and_falls():
    def rhs(t, u, ops, params):
        source = np.exp(-(((ops.x - 200 * params["nu"]) / 0.1) ** 2)) if 0.2 < t < 0.4 else 0
        return 20 * (1 - u + source)

    solution = run(ring(solver=Sparse(rhs, fields={"x": X}), t_span=(0, 3)), t_eval=[0.2, 0.4, 3], tol=1e-5)
    before, during, after = solution.ranks
    assert during >= 12 and max(before, after) <= 6
    assert solution.stats.redone_windows > 0


@pytest.mark.parametrize("sizes", [(1e5, 1e-3), (1e-9, 1e9)])
def test_each_field_meets_tol(sizes):
    def rhs(t, u, ops, params):
        """The first field is nearly of rank 1, and the second is the ring problem."""
        first, second = u[:N], u[N:] / sizes[1]
        change = params["nu"] * ops.D(second) + params["rate"] * (second - second**3) + 0.1 * np.cos(3 * t)
        return np.concatenate([-params["nu"] * first, sizes[1] * change])

    y0 = {"first": sizes[0] * Y0.reshape(8, 12), "second": sizes[1] * Y0}
    final = run(ring(solver=Sparse(rhs, {"D": LAPLACIAN}), y0=y0), tol=1e-7).final
    first, second = np.split(final.to_dense(), 2)
    assert relative(first / sizes[0], np.outer(Y0, np.exp(-draws()["nu"]))) < 1e-7
    assert relative(second / sizes[1], EXACT) < 1e-7
    assert relative(final.std()["second"] / sizes[1], EXACT.std(axis=1)) < 1e-5
    assert final.sample(3)["first"].shape == (8, 12)


def test_a_field_that_stays_zero_until_late():
    def rhs(t, u, ops, params):
        return np.concatenate([params["nu"] * ops.D(u[:N]), 1e-6 * (t > 0.5) * params["rate"] * u[:N]])

    problem = ring(solver=Sparse(rhs, {"D": LAPLACIAN}), y0={"u": Y0, "late": np.zeros(N)})
    solution, full = (run(problem, entry, t_eval=[0.4, 1]) for entry in (tw.solve, tw.solve_full))
    assert solution.stats.method == "windowed"
    assert not solution.at(0.4).to_dense()[N:].any()
    assert relative(solution.final.to_dense()[N:], full.final.to_dense()[N:]) < 1e-4


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "felt",
    [
        lambda t, a, b: 30 * np.maximum(a + b - 1.85, 0) * (t > 0.3),
        lambda t, a, b: 100 * (a > 0.992) * (0.5 < t < 0.52),
    ],
    ids=["corner", "brief"],
)
def test_an_effect_that_few_samples_feel_is_found(felt, seed):
    def rhs(t, u, ops, params):
        return params["nu"] * ops.D(u) + ops.spot * felt(t, params["a"], params["b"])

    a, b = np.random.default_rng(seed).random((2, 600))
    solver = Sparse(rhs, {"D": LAPLACIAN / 10}, {"spot": abs(X - 0.8) < 0.02})
    problem = ring(solver=solver, y0=np.exp(-(((X - 0.3) / 0.05) ** 2)), samples=draws(600, 9) | {"a": a, "b": b})
    assert relative(run(problem, tol=1e-3).final, run(problem, tw.solve_full).final.to_dense()) < 1e-3


def test_a_mode_that_is_tiny_at_the_start_may_take_over():
    tiny, big = np.exp(-(((X - np.array([[0.8], [0.3]])) / 0.05) ** 2))
    rate = 20.0 * (X > 0.6)
    problem = ring(solver=Sparse(lambda t, u, ops, params: ops.rate * u, fields={"rate": rate}))
    problem = replace(problem, y0=lambda params: big + 1e-8 * params["rate"] * tiny)
    solution, full = run(problem, tol=1e-2), run(problem, tw.solve_full)
    assert solution.stats.method == "windowed"
    assert relative(solution.final, full.final.to_dense()) < 1e-2


def test_errors_that_grow_exponentially_are_still_held():
    """Fisher's front runs into an unstable state, which magnifies any error and can make a fit blow up."""
    solver = Sparse(lambda t, u, ops, p: p["nu"] * ops.D(u) + 8 * p["rate"] * u * (1 - u), {"D": LAPLACIAN})
    problem = ring(solver=solver, y0=np.exp(-(((X - 0.5) / 0.03) ** 2)), samples=draws(600))
    solution = run(problem, tol=1e-3)
    assert solution.stats.redone_windows > 0
    assert relative(solution.final, run(problem, tw.solve_full).final.to_dense()) < 1e-3


def chaos():
    def rhs(t, u, ops, params):
        ring = np.arange(N)
        return (u[np.roll(ring, -1)] - u[np.roll(ring, 2)]) * u[np.roll(ring, 1)] - u + 8 + 0.1 * params["rate"]

    return ring(solver=Sparse(rhs), y0=np.random.default_rng(0).normal(2, 3, N), t_span=(0, 10))


def test_chaos_is_found_early_and_run_in_full():
    with pytest.warns(tw.TdbCurWarning, match=r"no low rank: .* after t = [1-4]\b.*Running every sample"):
        solution = run(chaos())
    np.testing.assert_array_equal(solution.final.to_dense(), run(chaos(), tw.solve_full).final.to_dense())
    assert solution.stats.method == "full"
    assert 0.6 < solution.stats.work_saved < 1


def test_chaos_that_does_not_fit_raises_with_the_results_so_far(monkeypatch):
    monkeypatch.setattr(memory, "FALLBACK_MEMORY", 0)
    with pytest.raises(tw.ToleranceError, match=r"needs rank \d+ or more after t = .*Loosen tol") as caught:
        run(chaos(), t_eval=[0, 0.5, 1, 10])
    so_far = caught.value.solution
    assert so_far.t.tolist() == [0, 0.5, 1, caught.value.time]
    full = run(chaos(), tw.solve_full, t_eval=so_far.t)
    assert all(relative(so_far.at(t), full.at(t).to_dense()) <= 1e-4 for t in so_far.t)


def test_a_start_with_no_low_rank_is_refused_from_its_first_samples():
    calls = []

    def noise(params):
        calls.append(params)
        return np.random.default_rng(params["xi"]).standard_normal(2000)

    problem = ring(solver=Sparse(lambda t, u, ops, params: -u), y0=noise, samples=np.arange(10**6))
    with pytest.raises(tw.ToleranceError, match=r"after t = 0\. ") as caught:
        run(problem, t_eval=np.linspace(0, 1, 11))
    assert caught.value.solution is None
    assert len(calls) < 400
