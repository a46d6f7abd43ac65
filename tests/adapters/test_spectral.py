import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import tdbcur_wrap as tw
from tdbcur_adapters import Spectral, chebyshev, fourier
from tests.support.solvers import N, X, draws, meets_tol, relative, ring, run, with_hooks

RNG = np.random.default_rng(0)
TWO = {"a": RNG.uniform(0, 1, 300), "b": RNG.uniform(0, 1, 300)}


def fourier_burgers(points=128, samples=TWO):
    x = np.arange(points) / points

    def rhs(t, u, ops, params):
        return -0.5 * ops.D(u * u) + (0.01 + 0.01 * params["a"]) * ops.D2(u)

    solver = Spectral(rhs, {"D": fourier(points, 1), "D2": fourier(points, 1, 2)})
    return tw.Problem(solver, (0, 0.3), lambda p: np.sin(2 * np.pi * x) * (0.7 + 0.3 * p["b"]) + 0.2, samples, 8e-4)


def chebyshev_allen_cahn():
    x, D = chebyshev(49)

    def rhs(t, u, ops, params):
        return ops.inside * (ops.D((0.004 + 0.004 * params["a"]) * ops.D(u)) + (1 + params["b"]) * (u - u**3))

    y0 = 0.53 * x + 0.47 * np.sin(-1.5 * np.pi * x)
    return tw.Problem(Spectral(rhs, {"D": D}, {"inside": abs(x) < 1}), (0, 0.6), y0, TWO, 1.2e-3)


def schrodinger():
    x = np.linspace(-10, 10, 128, endpoint=False)

    def rhs(t, u, ops, params):
        return 1j * (0.5 * ops.D2(u) + (1 + params["a"]) * abs(u) ** 2 * u - 0.1 * params["b"] * ops.x**2 * u)

    return tw.Problem(
        Spectral(rhs, {"D2": fourier(128, 20, 2)}, {"x": x}), (0, 1), np.exp(1j * x) / np.cosh(x), TWO, 5e-3
    )


def held_as_coefficients():
    """KdV–Burgers in Fourier space. `irfft` is linear over the reals only, and the operators are rectangular."""
    k = np.arange(65.0)

    def rhs(t, c, ops, params):
        return -0.5j * ops.k * ops.forward(ops.back(c) ** 2) + (1e-3j * params["a"] * ops.k - 0.05) * ops.k**2 * c

    operators = {"forward": lambda u: np.fft.rfft(u, axis=0), "back": lambda c: np.fft.irfft(c, axis=0)}
    x = np.arange(128) * np.pi / 64
    y0 = lambda p: np.fft.rfft(np.sin(x) + p["b"] * np.cos(2 * x) / 3)  # noqa: E731
    return tw.Problem(Spectral(rhs, operators, {"k": k}), (0, 1), y0, TWO, 5e-3)


def mixed_with_a_solve():
    """Sparse diffusion, a Helmholtz solve, and a mean."""
    D2 = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(N, N)) * N**2
    solve = scipy.sparse.linalg.splu(scipy.sparse.csc_array(scipy.sparse.eye_array(N) - 0.01 * D2)).solve

    def rhs(t, u, ops, params):
        return params["nu"] * ops.D2(u) + params["rate"] * u * (1 - ops.smooth(u * u)) - ops.mean(np.tanh(u))

    return ring(solver=Spectral(rhs, {"D2": D2, "smooth": solve, "mean": np.full((1, N), 1 / N)}))


@pytest.mark.parametrize(
    "make", [fourier_burgers, chebyshev_allen_cahn, schrodinger, held_as_coefficients, mixed_with_a_solve]
)
@pytest.mark.long
def test_tol_is_met_against_the_full_model(make):
    meets_tol(make(), 1e-3, 1e-6)


def test_the_classic_method_takes_dense_operators_too():
    problem = mixed_with_a_solve()
    solution = run(problem, tol=1e-5, method="classic")
    assert solution.stats.method == "classic"
    assert relative(solution.final, run(problem, tw.solve_full).final.to_dense()) < 1e-5


def test_heat_decays_as_in_the_closed_form():
    solver = Spectral(lambda t, u, ops, p: p["nu"] * ops.D2(u), {"D2": fourier(N, 1, 2)})
    y0, nu = np.sin(2 * np.pi * X) + np.cos(8 * np.pi * X), draws()["nu"]
    exact = sum(np.outer(f(k * X), np.exp(-nu * k**2)) for f, k in ((np.sin, 2 * np.pi), (np.cos, 8 * np.pi)))
    assert relative(run(ring(solver=solver, y0=y0, dt=5e-3), tol=1e-7).final, exact) < 1e-7


def test_an_operator_sees_a_few_columns_and_memory_stays_linear():
    size, count, widths = 4096, 20000, []

    def derivative(values):
        widths.append(values.shape[1])
        return fourier(size, 1)(values)

    solver = Spectral(lambda t, u, ops, p: -p["a"] * ops.D(u * u), {"D": derivative})
    y0, samples = np.sin(2 * np.pi * np.arange(size) / size), {"a": np.linspace(0, 1, count)}
    tracemalloc.start()
    tw.solve(solver, (0, 5e-5), y0, samples, dt=1e-5, rank=4, witnesses=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(widths) <= 4
    assert peak < size * count * 8 / 25


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("shape", "axis"), [((16, 9), 0), ((16, 9), 1), ((4, 12, 3), 1)])
def test_fourier_differentiates_along_an_axis(shape, axis, dtype):
    angle = (2 * np.pi * np.indices(shape)[axis] / shape[axis]).reshape(-1, 1) + np.arange(2)
    wave = np.exp(1j * angle) if dtype is complex else np.cos(angle)
    assert_allclose(fourier(shape, 2 * np.pi, 2, axis=axis)(wave), -wave, atol=1e-12)


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (np.eye(5), r"'A' has shape \(5, 5\) but is applied to shape \(96, 3\)"),
        (np.ones(N), "'A' is not a 2D matrix or a function"),
        (np.full((N, N), np.inf), "'A' holds a NaN"),
        (np.tanh, "'A' is not linear"),
        (lambda v: v + 1, "'A' is not linear"),
        (lambda v: np.fft.fft(v).real, "not independent|'A' mixes its columns"),
        (lambda v: v.sum(axis=0), r"'A' gave float64 of shape \(3,\)"),
        (fourier(50, 1), "'A' raised.*50 points"),
    ],
)
def test_a_bad_operator_is_named(operator, message):
    with pytest.raises((tw.InputError, tw.HookError), match=message):
        run(ring(solver=Spectral(lambda t, u, ops, params: ops.A(u), {"A": operator})))


def mean_field(state, mean, params):
    return state**2 / 4 - params["rate"] * state * mean**2


def guide_rows(rows, states):
    support = np.union1d(rows, np.arange(0, N, 8))
    return support, [np.linalg.lstsq(each[support].T, each.mean(axis=0))[0] for each in states]


def hand_guided(guide_rows=guide_rows):
    return with_hooks(
        rhs_columns=lambda state, params: mean_field(state, state.mean(axis=0), params),
        rhs_rows=lambda state, params, rows, support, guidance: mean_field(
            state[np.searchsorted(support, rows)], guidance @ state, params
        ),
        guide_rows=guide_rows,
    )


def test_a_third_party_can_write_a_global_term():
    meets_tol(ring(solver=hand_guided()), 1e-6)


@pytest.mark.parametrize(
    ("guide", "message"),
    [
        (lambda rows: rows, "Return a pair"),
        (lambda rows: (rows, []), "guidance for each"),
        (lambda rows, states: (rows, [np.ones(len(rows))] * len(states)), "disagree"),
    ],
)
def test_wrong_guidance_is_named(guide, message):
    with pytest.raises(tw.TdbCurError, match=message):
        run(ring(solver=hand_guided(guide)))
