from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import tdbcur_wrap as tw
from tdbcur_adapters import Coupled, fourier
from tdbcur_problems import toy, toy_rank5
from tests.support.solvers import meets_tol, relative, rk4, run

W1, W2 = ((W - W.T) / 2 for W in np.random.default_rng(0).random((2, 100, 100)))


def toy_error(make, rank, dt):
    problem = replace(make(), dt=dt)
    exact = np.e * scipy.linalg.expm(W1) @ problem.y0.to_dense() @ scipy.linalg.expm(W2).T
    return relative(run(problem, rank=rank, witnesses=0, method=tw.Classic(extra_rows=10)).final, exact)


@pytest.mark.parametrize(("rank", "dt"), [(8, 2e-2), (16, 1e-2), (30, 2e-3)])
@pytest.mark.long
def test_the_toy_error_is_the_best_possible(rank, dt):
    assert toy_error(toy, rank, dt) == pytest.approx(2.0**-rank, rel=0.1)


def test_the_toy_is_fourth_order_in_dt():
    errors = [toy_error(toy, 32, dt) for dt in (1 / 16, 1 / 32, 1 / 64)]
    assert -np.diff(np.log2(errors)) == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize("rank", [6, 20, 60])
def test_a_rank_far_above_the_toys_own_is_stable(rank):
    assert toy_error(toy_rank5, rank, 0.02) < 5e-6


X, Y = np.arange(120)[:, None] / 120, np.arange(140) / 140


def second_difference(size):
    return scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size)) * size**2


def plane(rhs, end=0.5, operators=None, across=None, dtype=float):
    """A 2D equation as a matrix: x down the rows, and y along the samples."""
    operators, across = operators or {"xx": second_difference(120)}, across or {"yy": second_difference(140)}
    y0 = tw.LowRank(np.sin(2 * np.pi * X * [1, 2]).astype(dtype), [0.6, 0.2], np.sin(2 * np.pi * Y[:, None] * [1, 2]))
    return tw.Problem(Coupled(rhs, operators, across, {"x": X}), (0, end), y0, {"y": Y}, 0.02)


def allen_cahn(t, u, ops, params):
    return 1e-3 * (ops.xx(u) + ops.yy(u)) + (1 + params["y"]) * u - u**3


def fourier_burgers(t, u, ops, params):
    return 1e-3 * (ops.dx(ops.dx(u)) + ops.dy(ops.dy(u))) - 0.1 * (
        ops.dx(u * u) + ops.dy(np.sin(2 * np.pi * ops.x) * u * u)
    )


def mean_field(t, u, ops, params):
    return 1e-3j * ops.xx(u) + 1j * u * ops.mean(abs(u) ** 2) + ops.mean(u)


def late_spot(t, u, ops, params):
    spot = np.maximum(0, 1 - ((ops.x - 0.93) / 0.03) ** 2) * np.maximum(0, 1 - ((params["y"] - 0.13) / 0.03) ** 2)
    return 1e-4 * (ops.xx(u) + ops.yy(u)) + (t > 0.6) * spot


PROBLEMS = {
    "sparse": plane(allen_cahn),
    "dense": plane(fourier_burgers, 0.2, {"dx": fourier(120, 2)}, {"dy": fourier(140, 2)}),
    "complex": plane(mean_field, across={"mean": lambda v: v.mean(axis=0) + 0 * v}, dtype=complex),
    "late spot": plane(late_spot, 1.0),
    "toy": replace(toy(), dt=0.02),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.filterwarnings("ignore:The estimated relative error")
def test_tol_is_met_and_the_reference_run_measures_the_error(name):
    problem = PROBLEMS[name]
    meets_tol(problem, 1e-4)
    solution = run(problem, rank=2, witnesses=16)
    error = relative(solution.final, run(problem, tw.solve_full).final.to_dense())
    assert solution.stats.method == "classic"
    assert error / 3 < solution.error_estimates[-1] < 3 * error


def test_the_full_model_is_numpys():
    problem, xx, yy = PROBLEMS["sparse"], second_difference(120), second_difference(140)
    u = problem.y0.to_dense()
    for _ in range(25):
        u = rk4(lambda t, u: 1e-3 * (xx @ u + u @ yy.T) + (1 + Y) * u - u**3, 0, 0.02, u)
    assert relative(run(problem, tw.solve_full).final, u) < 1e-13


def test_a_checkpoint_carries_on(tmp_path):
    calls = []

    def interrupted(t, u, ops, params):
        if 0.535 < t < 0.545 and not calls:
            calls.append(t)
            raise KeyboardInterrupt
        return allen_cahn(t, u, ops, params)

    with pytest.raises(KeyboardInterrupt):
        run(plane(interrupted, 0.6), rank=4, checkpoint=tmp_path / "run.nc")
    resumed = run(plane(interrupted, 0.6), rank=4, checkpoint=tmp_path / "run.nc")
    assert relative(resumed.final, run(plane(allen_cahn, 0.6), rank=4).final.to_dense()) < 1e-12


def by_hand(cross):
    class Solver:
        @tw.hookimpl
        def rhs_columns(self, state):
            return W1 @ state + state + state @ W2.T

        @tw.hookimpl
        def rhs_cross(self, ensemble, rows, columns):
            U, Y = ensemble.U * ensemble.S, ensemble.Y
            return cross(np.hstack([W1 @ U + U, U]), np.hstack([Y, W2 @ Y]), rows, columns)

    return replace(toy(), solver=Solver(), dt=0.02)


def test_a_third_party_can_couple_the_samples():
    meets_tol(by_hand(lambda left, right, rows, columns: (left[rows] @ right.T, left @ right[columns].T)), 1e-3)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (by_hand(lambda L, R, rows, columns: L[rows] @ R.T), "Return a pair"),
        (by_hand(lambda L, R, rows, columns: (L[rows] @ R.T, L @ R[columns[::-1]].T)), "two results.*disagree"),
        (by_hand(lambda L, R, rows, columns: (-L[rows] @ R.T, -L @ R[columns].T)), "rhs_cross and rhs_columns"),
        (plane(allen_cahn, across={"yy": np.eye(7)}), r"'yy' has shape \(7, 7\)"),
        (plane(allen_cahn, across={"yy": np.ones((7, 140))}), "'yy' maps 140 samples to 7"),
        (plane(lambda t, u, ops, params: u[1:]), "returns 119 rows"),
    ],
)
def test_check_names_a_mistake(problem, message):
    with pytest.raises(tw.TdbCurError, match=message):
        run(problem, tw.check)


def test_a_blow_up_is_loud():
    with pytest.raises(tw.NonFiniteError, match="turned NaN or infinite"):
        run(plane(lambda t, u, ops, params: 50 * u * u + 1e-3 * ops.yy(u)), rank=5)
