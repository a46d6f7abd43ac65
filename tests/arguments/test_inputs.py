"""Arguments and states as users bring them."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import tdbcur_wrap as tw
from tdbcur_adapters import Sparse
from tdbcur_wrap.base import memory
from tests.support.solvers import DT, Y0, N, X, draws, reference, relative, ring, run

NU = draws()["nu"]
BOTH = pytest.mark.parametrize("options", [{}, {"rank": 12}, {"rank": 12, "method": "classic"}], ids=str)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        *[({"dt": dt}, "dt is") for dt in (None, 0, -0.1, np.nan, np.inf, "0.1", [0.1], True, 1j)],
        ({"dt": 1e-300}, "too small.*1,000,000,000 steps"),
        ({"t_span": (1e16, 1e16 + 4)}, "too small"),
        *[({"t_span": span}, "t_span is") for span in (1.0, (0, 1, 2), (1, 0), (1, 1), (0, np.inf), "01", None)],
        ({"samples": {"nu": NU, "rate": NU[:-1]}}, r"\(200,\) but 'rate' has shape \(199,\)"),
        ({"samples": {"nu": NU, "xi": np.ones((3, 200))}}, r"\(200,\).*\(3, 200\).*transposing"),
        ({"samples": {"nu": NU, "rate": 1.0}}, "'rate' is one value"),
        ({"samples": {"nu": [1.0, np.nan], "rate": [3, 4]}}, r"sample 1 \(nu = nan, rate = 4\), before the first"),
        ({"samples": {"nu": [1.0, None]}}, "None in sample 1"),
        ({"samples": {"nu": np.ma.masked_less(NU, 2e-3)}}, "masked"),
        ({"samples": {"nu": [[1], [1, 2]]}}, "not an array"),
        ({"samples": {}}, "no parameter"),
        ({"samples": {"nu": []}}, "0 samples"),
        ({"samples": 100}, "parameter values themselves"),
        ({"samples": pd.DataFrame([[1, 2]], columns=["a", "a"])}, "its own name"),
        ({"y0": None}, "y0 is missing"),
        ({"y0": []}, "y0 is empty"),
        ({"y0": {"u": np.r_[0, np.nan]}}, r"nan in row 1 \(u\[1\]\)"),
        ({"y0": tw.LowRank(np.ones((N, 1)), [1], np.ones((7, 1)))}, "y0 holds 7 samples"),
        ({"y0": lambda p: Y0[: N - (p["nu"] > 2.9e-3)]}, r"y0 of sample \d+ has shape \(95,\)"),
        ({"y0": lambda p: Y0 * (1j if p["nu"] > 2.9e-3 else 1)}, "complex128 for sample"),
        ({"y0": lambda p: Y0 + (np.inf if p["nu"] > 2.9e-3 else 0)}, r"y0 of sample \d+ \(nu = .* is inf"),
        ({"y0": lambda p: p["height"]}, "no parameter 'height'"),
    ],
)
def test_a_bad_problem_is_refused(changes, message):
    with pytest.raises(tw.TdbCurError, match=message):
        run(ring(**changes))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"t_eval": t}, "t_eval") for t in ([], [2.0], [-1], [0.5, 0.2], [0.5, 0.5], [np.nan], [[0, 1]], "end")],
        ({"t_eval": np.linspace(0, 1, 100_001)}, "at most 100,000"),
        *[({"rank": rank}, "rank is") for rank in (0, -1, 2.5, True, "6")],
        *[({"tol": tol}, "tol is") for tol in (0, -1, 1, np.nan, "1e-4")],
        ({"tol": 1e-16}, "below the precision"),
        ({"tol": 1e-3, "rank": 4}, "one of the two"),
        ({"tol": 1e-3, "method": tw.Classic(thresholds=(0, 0.1))}, "one of the two"),
        ({"method": "window"}, "Did you mean 'windowed'"),
        ({"method": tw.Windowed}, "method is"),
        ({"scheme": "rk45"}, "no scheme 'rk45'"),
        ({"scheme": 4}, "scheme is 4"),
        ({"scheme": ([[0.5, 0.5], [0, 1]], [0.5, 0.5])}, "fully implicit"),
        ({"scheme": ([[0, 0], [1, 0]], [1])}, "shapes"),
        ({"scheme": ([[0, 0], [1, 0]], [0, 1], [0.5, 0.5])}, "inconsistent"),
        ({"witnesses": -1}, "witnesses is"),
        ({"seed": None}, "seed is"),
        ({"workers": 0}, "workers is 0"),
        ({"progress": "yes"}, "progress is"),
        ({"checkpoint": True}, "checkpoint is"),
    ],
)
def test_a_bad_option_is_refused(options, message):
    with pytest.raises(tw.TdbCurError, match=message):
        run(ring(), **options)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (tw.Windowed, {"window": 0}),
        (tw.Windowed, {"memory": 0}),
        (tw.Classic, {"thresholds": 1e-8}),
        (tw.Classic, {"thresholds": (1e-3, 1e-8)}),
        (tw.Classic, {"grow_within_step": True}),
        (tw.Classic, {"selection": "lu"}),
        (tw.Classic, {"inverse_bound": 0.5}),
    ],
)
def test_a_bad_method_option_is_refused(kind, options):
    with pytest.raises(tw.TdbCurError, match=next(iter(options))):
        kind(**options)


@pytest.mark.filterwarnings("ignore::tdbcur_wrap.TdbCurWarning")
@pytest.mark.parametrize("options", [{}, {"rank": 6}, {"rank": 6, "method": "classic"}, {"entry": tw.solve_full}])
@pytest.mark.parametrize(
    ("term", "times"),
    [(lambda t, u, a: np.sqrt(a - t), (0.5, 0.52)), (lambda t, u, a: (a < 1) * 9 * u * u, (0.1, 0.3))],
    ids=["nan", "blow-up"],
)
def test_a_sample_that_fails_is_named(term, times, options):
    a = np.linspace(2, 3, 200)
    a[137] = 0.503
    solver = Sparse(lambda t, u, ops, params: term(t, u, params["a"]) - u * params["a"])
    with pytest.raises(tw.NonFiniteError, match=r"sample 137 \(a = 0.503\) turned NaN or infinite at t = ") as caught:
        run(ring(solver=solver, samples={"a": a}), **options)
    assert caught.value.sample == 137
    assert times[0] < caught.value.time < times[1]


def test_integer_and_text_parameters_reach_the_solver_as_they_are():
    def rhs(t, u, ops, params):
        return -np.array([0.5, 1.0, 2.0])[params["choice"]] * np.where(params["kind"] == "on", 1, 0) * u

    choice, kind = np.arange(200) % 3, np.where(np.arange(200) % 2, "on", "off")
    final = run(ring(solver=Sparse(rhs), samples=pd.DataFrame({"choice": choice, "kind": kind}))).final
    assert relative(final, np.outer(Y0, np.exp(-(2.0 ** (choice - 1)) * (kind == "on")))) < 1e-8


def test_a_bare_array_is_xi():
    xi = np.random.default_rng(0).random((200, 2))
    final = run(ring(solver=Sparse(lambda t, u, ops, params: params["xi"][:, 1]), samples=xi)).final
    assert_allclose(final.to_dense(), Y0[:, None] + xi[:, 1], atol=1e-12)


@BOTH
def test_equal_samples_and_an_idle_parameter_give_no_spread(options):
    samples = {"nu": np.full(200, 2e-3), "rate": np.ones(200)}
    for idle in {}, {"idle": np.arange(200.0)}:
        final = run(ring(samples=samples | idle), **options).final
        assert_allclose(final.mean(), reference(samples)[:, 0], atol=1e-12)
        assert final.std().max() < 1e-12


@BOTH
@pytest.mark.parametrize("y0", [np.zeros(N), lambda params: np.zeros(N), {"a": np.zeros(N), "b": np.zeros(2)}])
def test_a_state_that_stays_zero(options, y0):
    solution = run(ring(solver=Sparse(lambda t, u, ops, params: params["nu"] * u), y0=y0), **options)
    assert not solution.final.to_dense().any()
    assert solution.error_estimates.tolist() == [0, 0]


@BOTH
def test_a_state_that_starts_at_zero(options):
    assert relative(run(ring(y0=0 * Y0), **options).final, reference(draws(), 0 * Y0)) < 1e-6


@pytest.mark.parametrize("count", [1, 2, 9])
def test_a_few_samples_are_simply_run(count):
    solution = run(ring(samples=draws(count)))
    assert solution.stats.method == "full"
    assert relative(solution.final, reference(draws(count))) < 1e-14


def test_y0_keeps_its_shape_in_c_order_whatever_its_order_in_memory():
    grid = Y0.reshape(8, 12)
    expected = run(ring(), rank=6).final
    for y0 in grid, np.asfortranarray(grid), np.repeat(grid, 2, axis=1)[:, ::2]:
        final = run(ring(y0=y0), rank=6).final
        assert_array_equal(final.to_dense(), expected.to_dense())
        assert_array_equal(final.sample(-1), expected.sample(199).reshape(8, 12))


def test_a_function_and_factors_give_the_same_start():
    shapes, weights = np.column_stack([Y0, np.cos(2 * np.pi * X)]), np.column_stack([np.ones(200), 100 * NU])
    exact = reference(draws(), shapes @ weights.T)
    for y0 in tw.LowRank(shapes, [1, 1], weights), lambda params: shapes @ [1, 100 * params["nu"]]:
        assert relative(run(ring(y0=y0), tol=1e-6).final, exact) < 1e-6


@pytest.mark.parametrize(
    ("given", "kept"), [("float32", "float32"), ("complex64", "complex64"), ("int32", "float64"), ("bool", "float64")]
)
def test_the_precision_of_y0_is_kept(given, kept):
    y0 = Y0.astype(given)
    solution = run(ring(y0=y0))
    assert solution.stats.method == "windowed"
    assert solution.final.to_dense().dtype == solution.final.mean().dtype == kept
    assert relative(solution.final, reference(draws(), y0 * 1.0)) <= 1e-4


def test_a_tol_below_single_precision_is_refused():
    with pytest.raises(tw.TdbCurError, match="below the precision of a float32"):
        run(ring(y0=Y0.astype("float32")), tol=1e-7)


@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_units_do_not_matter(size):
    D = np.roll(np.eye(N), 1, 0) - 2 * np.eye(N) + np.roll(np.eye(N), -1, 0)
    solver = Sparse(lambda t, u, ops, params: params["nu"] * N**2 * ops.D(u) - params["rate"] * u, {"D": D})
    small, plain = (run(ring(solver=solver, y0=factor * Y0)).final for factor in (size, 1))
    assert_allclose(small.std() / size, plain.std(), rtol=1e-9)


def test_what_cannot_fit_is_refused_with_its_size():
    huge = tw.LowRank(np.ones((10**6, 1)), [1], np.ones((10**6, 1)))
    with pytest.raises(tw.TdbCurError, match="8,000.0 GB"):
        huge.to_dense()
    problem = tw.Problem(Sparse(lambda t, u, ops, params: -u), (0, 1), huge, np.zeros(10**6), DT)
    with pytest.raises(tw.TdbCurError, match="16,000.0 GB"):
        run(problem, tw.solve_full)
    with pytest.raises(tw.TdbCurError, match=r"rank 50 that keeps 100,000 times needs 80,0\d\d.\d GB"):
        run(problem, rank=50, t_eval=np.linspace(0, 1, 100_000))
    assert 10**8 < memory.memory_limit() < 10**14


def test_the_inputs_are_left_as_they_were():
    samples, y0 = draws(), Y0.copy()
    run(ring(samples=samples, y0=y0))
    assert_array_equal(samples["nu"], NU)
    assert_array_equal(y0, Y0)
    assert y0.flags.writeable and samples["nu"].flags.writeable


def test_importing_the_package_loads_no_heavy_library():
    code = "import sys, tdbcur_wrap; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "pluggy" in loaded
    assert not loaded & {"h5netcdf", "h5py", "rich", "threadpoolctl", "matplotlib", "tdbcur_adapters"}


class TestDraw:
    @pytest.mark.parametrize("design", ["random", "lhs", "sobol"])
    def test_the_distributions_are_followed_independently(self, design):
        wanted = {"a": stats.lognorm(0.5), "xi": stats.norm([0, 5], 2), "k": stats.randint(1, 4), "b": stats.Normal()}
        samples = tw.draw(wanted, 1024, design=design, seed=3)
        assert stats.kstest(samples["a"], wanted["a"].cdf).pvalue > 0.01
        assert stats.kstest(samples["xi"][:, 1], stats.norm(5, 2).cdf).pvalue > 0.01
        assert samples["k"].dtype.kind == "i" and set(samples["k"]) == {1, 2, 3}
        assert abs(np.corrcoef(np.column_stack(list(samples.values())).T) - np.eye(5)).max() < 0.12
        assert_array_equal(samples["b"], tw.draw(wanted, 1024, design=design, seed=3)["b"])

    @pytest.mark.parametrize("design", ["lhs", "sobol"])
    def test_each_stratum_has_one_sample(self, design):
        assert sorted((tw.draw({"u": stats.uniform()}, 64, design=design)["u"] * 64).astype(int)) == list(range(64))

    @pytest.mark.parametrize("bad", [{"a": None}, {"a": stats.norm(0, -1)}, {"a": stats.gamma}, {}, [stats.norm()]])
    def test_a_bad_distribution_is_refused(self, bad):
        with pytest.raises(tw.TdbCurError, match="distribution"):
            tw.draw(bad, 4)
