import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tdbcur_wrap as tw
from problems.plain import PlainBurgers
from problems.zoo import ZOO
from tdbcur_adapters import Sparse
from tdbcur_problems import burgers, burgers_nonlinear
from tdbcur_wrap.methods import sweeps
from tests.support.solvers import DT, Y0, N, Rhs, Step, X, best_possible, draws, reference, relative, ring, run

EXACT = reference(draws())
METHODS = pytest.mark.parametrize("method", ["windowed", "classic"])
SOLVERS = pytest.mark.parametrize("solver", [Rhs(), Step()], ids=["rhs", "step"])
THREE_EIGHTHS = ([[0, 0, 0, 0], [1 / 3, 0, 0, 0], [-1 / 3, 1, 0, 0], [1, -1, 1, 0]], [1 / 8, 3 / 8, 3 / 8, 1 / 8])


@SOLVERS
def test_solve_full_is_the_plain_loop(solver):
    solution = run(ring(solver=solver), tw.solve_full)
    assert relative(solution.final, EXACT) < 1e-14
    assert solution.stats.method == "full"


@METHODS
@SOLVERS
def test_the_error_falls_with_the_rank(solver, method):
    errors = [relative(run(ring(solver=solver), rank=rank, method=method).final, EXACT) for rank in (4, 8, 16)]
    assert errors[0] < 1e-2
    assert errors[1] < errors[0] / 5
    assert errors[2] < errors[1] / 30


@pytest.mark.parametrize(
    ("scheme", "order"), [("euler", 1), ("midpoint", 2), ("heun", 2), ("SSP-RK3", 3), ("rk4", 4), (THREE_EIGHTHS, 4)]
)
def test_each_scheme_has_its_order(scheme, order):
    solver = Sparse(lambda t, u, ops, params: params["a"] * np.cos(t) * u)
    a, y0 = np.linspace(0.5, 1.5, 40), np.linspace(1, 2, 30)
    exact = np.outer(y0, np.exp(a * np.sin(1)))
    errors = [
        relative(tw.solve(solver, (0, 1), y0, {"a": a}, dt=dt, rank=2, scheme=scheme).final, exact)
        for dt in (1 / 40, 1 / 80)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


@METHODS
@SOLVERS
def test_a_rank_far_above_the_true_rank_stays_stable(solver, method):
    samples = {name: np.tile(values[:3], 60) for name, values in draws().items()}  # true rank 3
    solution = run(ring(solver=solver, samples=samples, t_span=(0, 2)), rank=40, method=method)
    assert relative(solution.final, reference(samples, end=2)) < 1e-11


@pytest.mark.parametrize("rank", [8, 24])
def test_a_second_order_wave_stays_stable(rank):
    problem = ZOO["standing_wave"](0)
    problem = replace(problem, samples={"speed": problem.samples["speed"][:60]})
    assert relative(run(problem, rank=rank).final, run(problem, tw.solve_full).final.to_dense()) < 1e-6


def test_a_front_that_outruns_its_rows_within_a_window():
    """Upwind Euler steps at a Courant number near 1 move a square wave 22 cells in a window."""
    n, c = 400, np.linspace(0.9, 1, 100)
    solver = Sparse(lambda t, u, ops, p: p["c"] * n * (u[np.roll(np.arange(n), 1)] - u))
    y0 = 1.0 * (abs(np.arange(n) - 120) < 40)
    exact = np.fft.ifft(
        np.fft.fft(y0)[:, None] * (1 + 0.9 * c * (np.exp(-2j * np.pi * np.arange(n) / n)[:, None] - 1)) ** 100, axis=0
    )
    solution = tw.solve(solver, (0, 90 / n), y0, {"c": c}, dt=0.9 / n, scheme="euler", rank=12)
    assert relative(solution.final, exact.real) < 1e-6


@METHODS
@pytest.mark.parametrize("count", [1, 5, 200])
def test_a_rank_above_n_or_s_is_exact(method, count):
    solution = run(ring(samples=draws(count), t_span=(0, 0.3)), rank=500, method=method)
    assert solution.final.rank == min(N, count)
    assert relative(solution.final, reference(draws(count), end=0.3)) < 1e-11


@METHODS
def test_a_complex_state(method):
    D = np.roll(np.eye(N), 1, 0) - 2 * np.eye(N) + np.roll(np.eye(N), -1, 0)
    solver = Sparse(lambda t, u, ops, p: 1j * (p["nu"] * N**2 * ops.D(u) + p["rate"] * abs(u) ** 2 * u), {"D": D})
    y0 = np.exp(2j * np.pi * X) * (1 + 0.3 * np.cos(2 * np.pi * X))
    exact = reference(draws(), y0, f=lambda t, u, p: 1j * (p["nu"] * N**2 * (D @ u) + p["rate"] * abs(u) ** 2 * u))
    final = run(ring(solver=solver, y0=y0), rank=10, method=method).final
    assert relative(final.U * final.S @ final.Y.T, exact) < 10 * best_possible(exact, 10)


def test_a_rank_one_start_has_full_width_and_beats_growing():
    solution = run(ring(), rank=24)
    assert solution.ranks.tolist() == [24, 24]
    assert_allclose(solution.at(0).sample(7), Y0, atol=1e-14)
    grown = run(ring(), rank=1, method=tw.Classic(thresholds=(0, 1e-12)))
    assert relative(solution.final, EXACT) < 10 * best_possible(EXACT, 24) < relative(grown.final, EXACT) / 100


def test_steps_are_shortened_to_land_on_kept_times():
    seen = set()

    class Spy(Step):
        @tw.hookimpl
        def step_columns(self, t, dt, state, params):
            seen.add((round(t, 12), round(dt, 12)))
            return super().step_columns(t, dt, state, params)

    solution = run(ring(solver=Spy(), t_span=(1, 1.05)), rank=8, t_eval=[1.015, 1.04])
    assert sorted(seen) == [(1, 0.01), (1.01, 0.005), (1.015, 0.01), (1.025, 0.01), (1.035, 0.005)]
    assert solution.t.tolist() == [1.015, 1.04]
    assert solution.final is solution.at(1.04)
    with pytest.raises(tw.TdbCurError, match="not kept.*t_eval"):
        solution.at(1.02)


def test_round_off_in_the_span_adds_no_step():
    assert run(ring(t_span=(0, 0.07)), rank=3).stats.steps == 7


def test_work_is_counted():
    counted = {"columns": 0, "rows": 0}

    class Counting(Rhs):
        @tw.hookimpl
        def rhs_columns(self, t, state, params):
            counted["columns"] += state.size
            return super().rhs_columns(t, state, params)

        @tw.hookimpl
        def rhs_rows(self, t, state, params, rows, support):
            counted["rows"] += len(rows) * state.shape[1]
            return super().rhs_rows(t, state, params, rows, support)

    stats = run(ring(solver=Counting()), rank=6).stats
    assert (stats.column_entries, stats.row_entries) == (counted["columns"], counted["rows"])
    assert (stats.steps, stats.windows, stats.full_entries) == (100, 4, N * 200 * 400)
    bare = run(ring(), rank=6, witnesses=0).stats
    assert bare.column_entries == pytest.approx(N * 6 * 400, rel=0.02)
    assert bare.row_entries == pytest.approx(200 * 11 * 400, rel=0.02)
    assert stats.column_entries > N * (6 + 8) * 400


def test_the_memory_budget_bounds_the_window():
    per_step = N * 6 * 4 * 8
    assert run(ring(), rank=6, method=tw.Windowed(memory=10.5 * per_step)).stats.windows == 10
    assert run(ring(), rank=6, method=tw.Windowed(memory=1)).stats.windows == 100


def test_the_block_size_does_not_change_the_answer(monkeypatch):
    whole = run(ring(), rank=6).final.to_dense()
    monkeypatch.setattr(sweeps, "BLOCK_BYTES", 1)
    monkeypatch.setattr(sweeps, "LEAST_BLOCK", 17)
    assert relative(run(ring(), rank=6).final, whole) < 1e-11


def test_no_n_by_s_array_is_formed():
    problem = burgers(5000, points=5000)
    y0, xi = problem.y0, problem.samples["xi"]
    tracemalloc.start()
    try:
        start = lambda params: y0.U @ np.r_[1, params["xi"]]  # noqa: E731
        final = tw.solve(problem.solver, (0, 5 * problem.dt), start, {"xi": xi}, dt=problem.dt).final
        final.std(), final.quantile(0.9, rows=np.arange(1000)), final.exceedance(0.1), final.map(lambda u: u[:2])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5000 * 5000 * 8 / 4


class TestClassicOptions:
    def test_thresholds_move_the_rank_one_step_at_a_time(self):
        times = np.arange(41) * DT
        rising = run(ring(), rank=1, method=tw.Classic(thresholds=(1e-12, 1e-7)), t_eval=times)
        assert rising.ranks[-1] > 6
        assert set(np.diff(rising.ranks)) <= {0, 1}
        falling = run(ring(), rank=20, method=tw.Classic(thresholds=(1e-4, 1e-2)), t_eval=times)
        assert falling.ranks[:5].tolist() == [20, 19, 18, 17, 16]
        assert falling.ranks[-1] < 6

    def test_growing_within_a_step_holds_the_threshold_at_every_step(self):
        method = tw.Classic(thresholds=(1e-13, 1e-8), grow_within_step=True)
        solution = run(ring(), method=method, t_eval=np.arange(1, 21) * DT)
        assert solution.ranks[0] > 2
        assert all(solution.at(t).S[-1] <= 1e-8 * np.linalg.norm(solution.at(t).S) for t in solution.t)

    @pytest.mark.parametrize(
        ("options", "rows", "columns"),
        [({"selection": "deim", "extra_rows": 0}, 8, 8), ({"extra_columns": 3, "extra_rows": 2}, 13, 11)],
    )
    def test_extra_indices(self, options, rows, columns):
        solution = run(ring(), rank=8, method=tw.Classic(**options))
        assert (len(solution._course.rows[-1]), len(solution._course.columns[-1])) == (rows, columns)
        assert solution.final.rank == 8
        assert relative(solution.final, EXACT) < 1e-3

    def test_sampling_to_a_bound(self):
        solution = run(ring(), rank=6, method=tw.Classic(inverse_bound=3), t_eval=[0.49, 0.5])
        before, course = solution.at(0.49), solution._course
        for block in before.U[course.rows[-1]], before.Y[course.columns[-1]]:
            assert np.linalg.norm(np.linalg.pinv(block), 2) <= 3
        assert relative(solution.final, reference(draws(), end=0.5)) < 1e-3


@pytest.mark.parametrize("make", [burgers, burgers_nonlinear])
def test_the_burgers_plugin_is_the_plain_model(make):
    problem = make(4)
    samples, y0 = problem.samples, problem.y0.to_dense()
    exact = PlainBurgers(401).run(y0, samples["xi"], samples.get("xi_nu"), problem.dt, 400)
    assert relative(tw.solve_full(problem.solver, (0, 0.1), problem.y0, samples, dt=problem.dt).final, exact) < 1e-13


def test_the_burgers_start_has_the_papers_mean_and_variance():
    x, y0 = np.linspace(0, 1, 401), burgers(20000).y0
    assert_allclose(y0.mean(), np.sin(2 * np.pi * x) * 0.5 * (np.exp(np.cos(2 * np.pi * x)) - 1.5), atol=3e-5)
    assert_allclose(y0.std(), 1e-3 * abs(np.sin(2 * np.pi * x)), rtol=0.02, atol=1e-12)
