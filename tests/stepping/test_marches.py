"""Many steps at once, by the hooks march_columns and march_rows and by the compiled Runge–Kutta updates."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose

import tdbcur_wrap as tw
from tdbcur_adapters import Dirichlet, Sparse, Stencil
from tdbcur_adapters.compiled import panels
from tdbcur_adapters.form import Form
from tdbcur_wrap.arguments.scheme import make_tableau
from tdbcur_wrap.models.integrators import CompiledRungeKutta
from tdbcur_wrap.stepping import setup
from tdbcur_wrap.stepping import stepper as stepping
from tests.checkpoints.test_checkpoint import assert_same
from tests.support.solvers import N, Rhs, X, draws, reference, relative, ring, rk4, run, slope, with_hooks

SHIFT = scipy.sparse.csr_array(np.roll(np.eye(N), 1, axis=0))
LAPLACIAN = (SHIFT + SHIFT.T - 2 * scipy.sparse.eye_array(N)) * N**2


@pytest.fixture(autouse=True)
def every_run_is_long(monkeypatch):
    monkeypatch.setattr(setup, "LONG_RUN", 0)


def allen_cahn(t, u, ops, params):
    return params["nu"] * ops.L(u) + params["rate"] * (u - u * u * u) + 0.1 * np.cos(3 * t)


def sparse(rhs=allen_cahn, kind=Sparse):
    return kind(rhs, {"L": LAPLACIAN}, {"x": X})


def random_scheme(rng):
    stages = rng.integers(1, 7)
    A = np.tril(rng.random((stages, stages)), -1) * (rng.random((stages, stages)) < 0.6) / stages
    b = rng.random(stages) * (rng.random(stages) < 0.7) + np.eye(stages)[rng.integers(stages)]
    return A, b / b.sum(), A.sum(axis=1)


def by_the_book(f, state, steps, scheme):
    """The final state, and the state at each call. `f` gets the call's number."""
    (A, b, c), seen = scheme, []
    for t, dt in steps:
        slopes = []
        for i in range(len(b)):
            seen.append(state + dt * sum(weight * each for weight, each in zip(A[i], slopes, strict=False)))
            slopes.append(f(len(seen) - 1, t + c[i] * dt, seen[-1]))
        state = state + dt * np.tensordot(b, slopes, 1)
    return state, np.array(seen)


class PlainOps:
    x = X[:, None]
    L = staticmethod(LAPLACIAN.__matmul__)


def reused(t, u, ops, params, buffer=np.empty(400)):  # noqa: B008
    own = buffer[: u.shape[1]]
    own[:] = params["rate"] * t
    first = u * own
    own[:] = 2
    return first - own * u


RIGHT_HAND_SIDES = [
    allen_cahn,
    reused,
    lambda t, u, ops, p: np.tanh(u) ** 3 / (2 + np.sin(ops.x * t)) + 1e-4 * ops.L(np.exp(-(u**2))),
    lambda t, u, ops, p: (u[N // 2 :] * t, np.arctan2(u[: N // 2], p["rate"])),
    lambda t, u, ops, p: np.where(u > 0.3, -u, ops.x) + np.outer(X, p["rate"] * np.cos(t)) + u[5],
    lambda t, u, ops, p: np.roll(u, 1, 0) * (1 if t < 0.035 else 1.5),
    lambda t, u, ops, p: u ** (2 if t > 0.5 else 3) - 1e-4 * ops.L(ops.x * np.sin(t)),
]


@pytest.mark.parametrize("seed", range(2 * len(RIGHT_HAND_SIDES)))
def test_any_scheme_and_function_march_by_the_book(seed, monkeypatch):
    rng, rhs = np.random.default_rng(seed), RIGHT_HAND_SIDES[seed // 2]
    monkeypatch.setattr(panels, "MOST_GATHERED", [2**19, 1][seed % 2])
    scheme, k = random_scheme(rng), rng.choice([2, 7, 16, 33, 300])
    steps, params, state = [(0.01 * i, 0.01 - 0.003 * (i == 6)) for i in range(7)], draws(k), rng.random((N, k))
    if rhs is RIGHT_HAND_SIDES[5]:  # an int and a float are of different types, so these steps cannot be one march
        assert sparse(rhs).march_columns(steps, scheme, state, params, None) is None
        steps = steps[4:]

    def f(t, u):
        return np.vstack(rhs(t, u, PlainOps, params))

    expected, seen = by_the_book(lambda _, t, u: f(t, u), state, steps, scheme)
    history, solver = np.empty_like(seen), sparse(rhs)
    assert_allclose(solver.march_columns(steps, scheme, state, params, history), expected, atol=1e-14)
    assert_allclose(history, seen, atol=1e-14)

    rows, support = np.sort(rng.choice(N, rng.integers(1, 14), replace=False)), np.arange(N)
    fills = rng.random((len(seen), N, len(rows))) / len(rows)
    fills[:, rows] = np.eye(len(rows)) if seed % 3 else fills[:, rows]
    expected = by_the_book(lambda call, t, u: f(t, fills[call] @ u)[rows], state[rows], steps, scheme)[0]
    assert_allclose(
        solver.march_rows(steps, scheme, fills, state[rows], params, rows, support, N), expected, atol=1e-14
    )


@pytest.mark.parametrize("seed", range(10))
def test_the_compiled_updates_allow_a_hook_to_overwrite_and_return_its_state(seed):
    rng = np.random.default_rng(seed)
    scheme, state, steps = random_scheme(rng), rng.random(rng.integers(1, 12, 2)), [(0.0, 0.1), (0.1, 0.2)]

    def hook(t, dt, u):
        u *= t - u
        return u

    got = CompiledRungeKutta(make_tableau(scheme)).march(hook, state, steps, lambda *_: None, False)
    assert_allclose(got, by_the_book(lambda _, t, u: u * (t - u), state, steps, scheme)[0], atol=1e-15)


@pytest.mark.parametrize("solver", [sparse(), Stencil(allen_cahn, N, {"L": {-1: N**2, 0: -2 * N**2, 1: N**2}}), Rhs()])
def test_a_long_run_meets_tol_and_counts_its_work(solver, monkeypatch):
    problem = ring(solver=solver)
    run(problem, tw.check)
    assert relative(run(problem, tol=1e-6).final, reference(problem.samples)) < 1e-6
    assert relative(run(problem, tw.solve_full).final, reference(problem.samples)) < 1e-14
    long = run(problem, rank=5, witnesses=0)
    monkeypatch.setattr(setup, "LONG_RUN", np.inf)
    short = run(problem, rank=5, witnesses=0)
    assert relative(long.final, short.final.to_dense()) < 1e-11
    assert long.stats.row_entries == pytest.approx(short.stats.row_entries, rel=0.01)
    assert long.stats.column_entries == pytest.approx(short.stats.column_entries, rel=0.05)


def test_a_window_records_the_function_only_a_few_times(monkeypatch):
    recordings, program = [], Form._program
    monkeypatch.setattr(Form, "_program", lambda *given: recordings.append(1) or program(*given))
    run(ring(solver=sparse(), t_span=(0, 5)), rank=5, witnesses=0)
    assert len(recordings) < 250  # of 4,000 calls


@pytest.mark.parametrize(
    "term",
    [
        lambda t, u: -u if 0.33 < t < 0.61 else 0 * u,
        lambda t, u: np.sin(u) if t < 0.42 else np.cos(u),
        lambda t, u: -u[3 if t < 0.42 else 4],
        lambda t, u: -(u**2) if t < 0.42 else -(u**3),
        lambda t, u: scipy.special.erf(u) - np.clip(u, 0, 0.5),
    ],
)
def test_a_function_that_changes_its_form_or_needs_python_is_still_right(term):
    problem = ring(solver=sparse(lambda t, u, ops, params: allen_cahn(t, u, ops, params) + term(t, u)))
    exact = reference(problem.samples, f=lambda t, u, params: slope(t, u, params) + term(t, u))
    assert relative(run(problem, tw.solve_full).final, exact) < 1e-14
    assert relative(run(problem, tol=1e-4).final, exact) < 1e-4


def test_a_wall_that_moves_is_followed(monkeypatch):
    wall = Dirichlet(lambda t, params: params["rate"] * np.sin(3 * t))
    problem = ring(solver=Stencil(allen_cahn, N, {"L": {-1: N**2, 0: -2 * N**2, 1: N**2}}, wall))
    marched = run(problem, tw.solve_full).final
    monkeypatch.setattr(setup, "LONG_RUN", np.inf)
    assert relative(marched, run(problem, tw.solve_full).final.to_dense()) < 1e-14


def test_tall_samples_march_in_groups(monkeypatch):
    def marching(steps, state, params, history):
        widths.append(state.shape[1])
        return march_columns(steps, state, params, history)

    monkeypatch.setattr(stepping, "GROUP_BYTES", 5 * 8 * N)
    widths, problem = [], ring(solver=with_hooks(march_columns=marching))
    assert relative(run(problem, tw.solve_full).final, reference(problem.samples)) < 1e-14
    assert max(widths) == 5


def test_a_subclass_keeps_its_own_hooks():
    class Damped(Sparse):
        @tw.hookimpl
        def rhs_columns(self, t, state, params):
            return super().rhs_columns(t, state, params) - (t > 0.5) * state

    problem = ring(solver=sparse(kind=Damped))
    exact = reference(problem.samples, f=lambda t, u, params: slope(t, u, params) - (t > 0.5) * u)
    assert relative(run(problem, tw.solve_full).final, exact) < 1e-14


def test_a_fault_in_a_march_is_reported_at_its_own_time():
    def raising(t, u, ops, params):
        return allen_cahn(t, u, ops, params) + 1 / (t < 0.419)

    with pytest.raises(ZeroDivisionError) as raised:
        run(ring(solver=sparse(raising)), rank=4)
    assert "at t = 0.42." in raised.value.__notes__[0]
    with pytest.raises(tw.NonFiniteError, match="at t = 0.42"):
        run(ring(solver=sparse(lambda t, u, ops, params: u * np.sqrt(0.419 - t))), rank=4)


def test_a_resumed_run_is_the_same_to_the_last_bit(tmp_path):
    def interrupted(t, u, ops, params):
        calls.append(t)
        if len(calls) == at:
            raise KeyboardInterrupt
        return allen_cahn(t, u, ops, params)

    calls, at, options = [], 0, {"tol": 1e-6, "t_eval": [0.5, 1]}
    expected = run(ring(solver=sparse(interrupted)), **options)
    calls, at = [], len(calls) * 3 // 4
    with pytest.raises(KeyboardInterrupt):
        run(ring(solver=sparse(interrupted)), checkpoint=tmp_path / "run.nc", **options)
    assert_same(run(ring(solver=sparse(interrupted)), checkpoint=tmp_path / "run.nc", **options), expected)


def march_columns(steps, state, params, history):
    def f(t, u):
        seen.append(u)
        return slope(t, u, params)

    seen = []
    for t, dt in steps:
        state = rk4(f, t, dt, state)
    if history is not None:
        history[:] = seen
    return state


def test_a_third_party_may_march_and_is_checked():
    problem = ring(solver=with_hooks(march_columns=march_columns))
    assert relative(run(problem, tol=1e-5).final, reference(problem.samples)) < 1e-5
    with pytest.raises(tw.TdbCurError, match="march_columns and rhs_columns disagree.*final state"):
        run(problem, scheme=([[0] * 4, [1 / 3, 0, 0, 0], [-1 / 3, 1, 0, 0], [1, -1, 1, 0]], np.array([1, 3, 3, 1]) / 8))
    forgetful = with_hooks(march_columns=lambda steps, state, params: march_columns(steps, state, params, None))
    with pytest.raises(tw.TdbCurError, match="the history differs"):
        run(replace(problem, solver=forgetful), tw.check)
    with pytest.raises(tw.TdbCurError, match="march_rows and rhs_rows disagree"):
        run(replace(problem, solver=with_hooks(march_rows=lambda values: values)))


@pytest.mark.parametrize("hook", ["march_columns", "march_rows"])
@pytest.mark.parametrize("rate", [1.0, 1.5])
def test_a_march_is_checked_in_a_tiny_field_too(hook, rate):
    rates = np.repeat([[1.0], [rate]], N, axis=0)

    def columns(steps, state, history):
        seen = []
        for t, dt in steps:
            state = rk4(lambda t, u: seen.append(u) or -rates * u, t, dt, state)
        history[:] = seen
        return state

    def rows(steps, fills, values, rows):
        fill = iter(fills)
        for t, dt in steps:
            values = rk4(lambda t, u: -rates[rows] * (next(fill) @ u), t, dt, values)
        return values

    hooks = {"rhs_columns": lambda state: -state, "rhs_rows": lambda state: -state, "adjacency": lambda rows: rows}
    solver = with_hooks(**hooks, **{hook: {"march_columns": columns, "march_rows": rows}[hook]})
    problem = replace(ring(solver=solver), y0={"large": np.full(N, 1e6), "tiny": np.full(N, 1e-12)})
    with nullcontext() if rate == 1 else pytest.raises(tw.TdbCurError, match=f"{hook} and rhs_.* disagree"):
        run(problem, tw.check)
