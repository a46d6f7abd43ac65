"""Implicit schemes for a right-hand side, against closed forms, SciPy's Radau and schemes written out by hand."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import tdbcur_wrap as tw
from tdbcur_adapters import Coupled, Sparse, Spectral, Stencil, Traced, chebyshev, fourier, laplacian
from tdbcur_wrap.linalg import sparsity
from tests.support.solvers import Y0, N, Rhs, Step, X, draws, relative, ring, run, slope, with_hooks

GAMMA = (3 + 3**0.5) / 6
CROUZEIX = [[GAMMA, 0], [1 - 2 * GAMMA, GAMMA]], [0.5, 0.5]
UNEVEN = [[1 / 3, 0], [3 / 4, 1 / 4]], [3 / 4, 1 / 4]  # two weights on the diagonal
ORDERS = [("backward-euler", 1), ("crank-nicolson", 2), ("bdf2", 2), ("sdirk4", 4), (CROUZEIX, 3), (UNEVEN, 2)]
NAMES = "backward-euler", "crank-nicolson", "bdf2", "sdirk4"


def radau(samples, j, times, f=slope, y0=Y0):
    params = {name: values[j] for name, values in samples.items()}
    return solve_ivp(f, (0, times[-1]), y0, "Radau", times, args=(params,), rtol=1e-11, atol=1e-12).y


@pytest.mark.parametrize(("scheme", "order"), ORDERS)
def test_a_scheme_has_its_order(scheme, order):
    """The kept time in the middle shortens a step, which BDF2 must allow for."""
    samples, times = draws(2), [0.33, 1.0]
    exact = np.stack([radau(samples, j, times)[:, -1] for j in range(2)], axis=1)
    errors = [
        relative(run(ring(samples=samples, dt=dt), tw.solve_full, scheme=scheme, t_eval=times).final, exact)
        for dt in (1 / 32, 1 / 64)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(("scheme", "order"), ORDERS[:4])
@pytest.mark.long
def test_the_rows_have_the_order_too(scheme, order):
    rates = {"k": np.linspace(1, 2, 80)}
    solver = Sparse(lambda t, u, ops, params: -params["k"] * u * u)
    exact = (Y0[:, None] + 1) / (1 + (Y0[:, None] + 1) * rates["k"])
    runs = [tw.solve(solver, (0, 1), Y0 + 1, rates, dt=dt, tol=1e-10, scheme=scheme) for dt in (1 / 30, 1 / 60)]
    assert {each.stats.method for each in runs} == {"windowed"}
    assert np.log2(relative(runs[0].final, exact) / relative(runs[1].final, exact)) == pytest.approx(order, abs=0.25)


SECOND = scipy.sparse.diags_array([1.0, 1, -2, 1, 1], offsets=[1 - N, -1, 0, 1, N - 1], shape=(N, N)).tocsr() * N**2


def test_linear_steps_equal_the_formulas():
    A, E, dt = 0.5 * SECOND.toarray(), np.eye(N), 0.01
    euler = np.linalg.solve(E - dt * A, Y0)
    formulas = {
        "backward-euler": np.linalg.solve(E - dt * A, euler),
        "crank-nicolson": np.linalg.matrix_power(np.linalg.solve(E - dt / 2 * A, E + dt / 2 * A), 2) @ Y0,
        "bdf2": np.linalg.solve(E - 2 / 3 * dt * A, (4 * euler - Y0) / 3),
    }
    for scheme, expected in formulas.items():
        solver = Traced(rhs=lambda t, u, p: p["nu"] * (SECOND @ u))
        got = tw.solve_full(solver, (0, 2 * dt), Y0, {"nu": [0.5]}, dt=dt, scheme=scheme)
        assert_allclose(got.final.sample(0), expected, atol=1e-11)


def form(t, u, ops, params):
    return params["nu"] * ops.D2(u) + params["rate"] * (u - u * u * u) + 0.1 * np.cos(3 * t)


def by_fft(t, u, p):
    second = np.fft.irfft(-((2 * np.pi * np.arange(N // 2 + 1)) ** 2) * np.fft.rfft(u.T)).T
    return p["nu"] * second + p["rate"] * (u - u * u * u) - u.mean(axis=0)


def in_full(problem, rhs, **options):
    """`rhs` takes all the samples at once, where `Traced` would call it for each."""
    solver = with_hooks(rhs_columns=lambda t, state, params: rhs(t, state, params))
    return run(replace(problem, solver=solver), tw.solve_full, **options)


ADAPTERS = {
    "hooks": Rhs,
    "traced": lambda: Traced(rhs=slope),
    "traced with global terms": lambda: Traced(rhs=by_fft),
    "sparse": lambda: Sparse(form, {"D2": SECOND}),
    "stencil": lambda: Stencil(form, (N,), {"D2": laplacian(1 / N)}, boundary="periodic"),
    "spectral": lambda: Spectral(form, {"D2": fourier(N, 1.0, 2)}),
}


@pytest.mark.parametrize(
    ("adapter", "scheme"),
    [*((name, NAMES[i % 4]) for i, name in enumerate(ADAPTERS)), ("spectral", "sdirk4"), ("sparse", CROUZEIX)],
)
@pytest.mark.long
def test_a_stiff_run_meets_tol(adapter, scheme):
    """dt is a hundred times the explicit limit."""
    samples = draws(100)
    problem = ring(solver=ADAPTERS[adapter](), samples=samples | {"nu": 20 * samples["nu"]}, dt=0.1)
    options = {"scheme": scheme, "t_eval": [0, 0.45, 1]}
    traced = {"traced": slope, "traced with global terms": by_fft}.get(adapter)
    full = in_full(problem, traced, **options) if traced else run(problem, tw.solve_full, **options)
    solution = run(problem, tol=1e-5, **options)
    assert solution.stats.method == "windowed" and solution.final.sample(0).shape == (N,)
    assert max(relative(solution.at(t), full.at(t).to_dense()) for t in solution.t) < 1e-5


@pytest.mark.long
def test_fields_of_unlike_size_and_a_stiff_reaction():
    """Robertson's kinetics at each point, whose middle species is 1e-5 of the others."""

    def rhs(t, w, p):
        slow, back, fast = p["k"] * w["a"], 1e4 * w["b"] * w["c"], 3e7 * w["b"] ** 2
        return {"a": back - slow + 1e-3 * (SECOND @ w["a"]), "b": slow - back - fast, "c": fast}

    y0, samples = {"a": 1 + 0.5 * Y0, "b": 0 * X, "c": 0 * X}, {"k": np.linspace(0.03, 0.05, 70)}
    problem = tw.Problem(Traced(rhs=rhs), (0, 2), y0, samples, 0.2)

    def flat(t, y, p):
        return np.concatenate([*rhs(t, dict(zip("abc", np.split(y, 3), strict=True)), p).values()])

    full, solution = in_full(problem, flat, scheme="sdirk4").final, run(problem, scheme="sdirk4").final
    exact = radau(samples, 0, [2.0], flat, np.concatenate([*y0.values()])).reshape(3, N)
    for name, own, rows in zip("abc", exact, full._layout.slices, strict=True):
        assert relative(full.sample(0)[name], own) < 1e-3
        assert relative(solution.to_dense()[rows], full.to_dense()[rows]) < 1e-4


@pytest.mark.parametrize("dtype", [complex, np.float32])
def test_the_states_type_is_kept(dtype):
    """|u|² u has no complex derivative."""
    turn = 1j if dtype is complex else 1

    def rhs(t, u, p):
        return turn * (p["nu"] * (SECOND @ u) - p["rate"] * abs(u) ** 2 * u)

    problem = ring(solver=Traced(rhs=rhs), y0=Y0.astype(dtype), samples=draws(80), dt=0.1, t_span=(0, 0.5))
    full, solution = in_full(problem, rhs, scheme="sdirk4"), run(problem, tol=1e-3, scheme="sdirk4")
    assert solution.final.U.dtype == dtype and solution.stats.method == "windowed"
    assert relative(solution.final, full.final.to_dense()) < 1e-3


def test_a_jacobian_too_large_to_form(monkeypatch):
    problem = ring(solver=ADAPTERS["spectral"](), samples=draws(20), t_span=(0, 0.2), dt=0.1)
    formed = run(problem, tw.solve_full, scheme="bdf2").final.to_dense()
    monkeypatch.setattr(sparsity, "MOST_DENSE", 10)
    assert relative(run(problem, tw.solve_full, scheme="bdf2").final, formed) < 1e-9
    assert relative(run(problem, rank=6, witnesses=2, scheme="bdf2").final, formed) < 1e-4


def test_chebyshev_collocation():
    x, D = chebyshev(40)
    inner = (D @ D)[1:-1, 1:-1]
    solver = Spectral(lambda t, u, ops, params: params["nu"] * ops.D2(u), {"D2": inner})
    start, nu = np.cos(np.pi * x[1:-1] / 2), np.linspace(0.5, 1, 60)
    got = tw.solve(solver, (0, 1), start, {"nu": nu}, dt=0.05, tol=1e-6, scheme="sdirk4")
    assert relative(got.final, np.outer(start, np.exp(-nu * np.pi**2 / 4))) < 2e-6


@pytest.mark.parametrize("scheme", NAMES)
def test_samples_that_interact(scheme):
    """V′ = A V + V B, whose solution is exp(t A) V exp(t B). dt is four times the explicit limit."""
    A, B = 0.01 * SECOND, scipy.sparse.diags_array([5.0, -10, 5], offsets=[-1, 0, 1], shape=(60, 60))
    solver = Coupled(lambda t, u, ops, params: ops.A(u) + ops.B(u), {"A": A}, {"B": B})
    y = np.linspace(0, np.pi, 62)[1:-1]
    start = tw.LowRank(np.c_[Y0, np.cos(4 * np.pi * X)], [1, 0.3], np.c_[np.sin(y) ** 3, np.sin(3 * y)])
    problem = tw.Problem(solver, (0, 0.2), start, {"y": y}, 0.025)
    full = run(problem, tw.solve_full, scheme=scheme).final.to_dense()
    exact = scipy.linalg.expm(0.2 * A.toarray()) @ start.to_dense() @ scipy.linalg.expm(0.2 * B.toarray())
    assert relative(full, exact) < {"backward-euler": 1e-2, "sdirk4": 1e-6}.get(scheme, 2e-3)
    assert relative(run(problem, rank=5, witnesses=0, scheme=scheme).final, full) < 1e-5


def test_a_stage_with_no_solution_names_the_sample_and_the_time():
    """u = v + dt k u² has none once 4 dt k v passes one."""
    solver, rates = Traced(rhs=lambda t, u, p: p["k"] * u * u), np.r_[np.linspace(0.1, 0.2, 37), 2.0, 0.1, 0.1]
    for entry in tw.solve, tw.solve_full:
        with pytest.raises(tw.NonFiniteError, match=r"did not converge for sample 37 .* t = 0.2") as caught:
            entry(solver, (0, 1), np.ones(30), {"k": rates}, dt=0.1, scheme="backward-euler")
        assert (caught.value.sample, caught.value.time) == (37, pytest.approx(0.2))


def test_solve_full_needs_only_the_columns():
    alone, problem = with_hooks(rhs_rows=None, adjacency=None), ring(samples=draws(3), dt=0.25)
    got = run(ring(solver=alone, samples=draws(3), dt=0.25), tw.solve_full, scheme="Crank Nicolson")
    assert relative(got.final, run(problem, tw.solve_full, scheme="crank-nicolson").final.to_dense()) < 1e-12


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        (Step(), {"scheme": "bdf2"}, "needs a right-hand side"),
        (Rhs(), {"scheme": "bdf2", "method": "classic"}, "Use method='windowed'"),
        (Rhs(), {"scheme": "bdf-3"}, "Did you mean 'bdf2'"),
        (Rhs(), {"scheme": ([[-1]], [1], [-1])}, "negative"),
    ],
)
def test_a_scheme_that_cannot_be_used_is_refused(solver, options, message):
    with pytest.raises(tw.TdbCurError, match=message):
        run(ring(solver=solver), **options)


@pytest.mark.parametrize("seed", range(5))
def test_the_jacobian_of_a_random_sparse_function_is_found(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(5, 900))
    A = scipy.sparse.random_array((size, size), density=min(1, 4 / size), rng=rng).tocsr()
    function, (x, other) = lambda x: np.sin(A @ x), rng.random((2, size))
    found = sparsity.find_sparsity([(function, x, other)])
    assert found.pattern.nnz == (abs(A) + abs(A.T) + scipy.sparse.eye_array(size)).nnz
    jacobian = found.jacobian(function, x, np.full(size, 1e-8))
    assert_allclose(jacobian.toarray(), np.cos(A @ x)[:, None] * A.toarray(), atol=1e-6)
