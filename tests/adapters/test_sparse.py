import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose

import tdbcur_wrap as tw
from tdbcur_adapters import Sparse
from tdbcur_problems import burgers
from tests.support.solvers import N, X, draws, reference, relative, ring, run

SHIFT = scipy.sparse.csr_array(np.roll(np.eye(N), 1, axis=1))
FORWARD = SHIFT - scipy.sparse.eye_array(N)


def rows_of(solver, t, state, params, rows):
    size = len(state)
    support = np.union1d(rows, solver.adjacency(rows, (t,), {k: v[:1] for k, v in params.items()}, size))
    return solver.rhs_rows(t, state[support], params, rows, support, size), support


def in_place(a, b):
    total = a.copy()
    alias = total
    total += b
    return alias


OPERATIONS = [
    lambda a, b, ops, p: a * b,
    lambda a, b, ops, p: np.tanh(a) - p["k"] * b,
    lambda a, b, ops, p: ops.A(a),
    lambda a, b, ops, p: ops.back(ops.face * ops.out(a) ** 2),
    lambda a, b, ops, p: np.where(a > b, a, ops.x),
    lambda a, b, ops, p: np.clip(a, -0.5, None) + np.maximum(b, p["k"]) + b.clip(max=0.2),
    lambda a, b, ops, p: scipy.special.erf(a) + ops.A(ops.x),
    lambda a, b, ops, p: np.concatenate([a[7:], b[:7]]),
    lambda a, b, ops, p: np.vstack([ops.x[:3] * p["k"], a[::-1][3:-1], np.zeros_like(b[:1])]),
    lambda a, b, ops, p: a[np.arange(40) ** 2 % 40, :] + b[-1],
    lambda a, b, ops, p: (1j * a + b).conj().imag + abs(a),
    lambda a, b, ops, p: p["field"].T * a + np.arange(40)[:, None] / 40,
    lambda a, b, ops, p: in_place(a, b),
    lambda a, b, ops, p: np.roll(a, 3, axis=0) - np.roll(b, -41, 0) + np.roll(a, 0, 0),
    lambda a, b, ops, p: np.vstack(np.split(a, 4)[::-1]) * np.vstack(np.split(b, [7, 9])[::-1]),
]


@pytest.mark.parametrize("seed", range(60))
def test_rows_of_a_random_composition_equal_numpy(seed):
    rng = np.random.default_rng(seed)
    recipe = [(rng.integers(len(OPERATIONS)), *rng.integers(i + 1, size=2)) for i in range(rng.integers(1, 9))]

    def rhs(t, u, ops, params):
        values = [u]
        for operation, a, b in recipe:
            values.append(OPERATIONS[operation](values[a], values[b], ops, params))
        return values[-1] + values[len(values) // 2]

    shapes = {"A": (40, 40), "out": (55, 40), "back": (40, 55)}
    operators = {name: scipy.sparse.random_array(shape, density=0.04, rng=rng) for name, shape in shapes.items()}
    solver = Sparse(rhs, operators, {"x": rng.random(40), "face": rng.random(55)})
    state, params = rng.standard_normal((40, 3)), {"k": rng.random(3), "field": rng.random((3, 40))}
    rows = np.sort(rng.choice(40, 4, replace=False))
    got, _ = rows_of(solver, 0.0, state, params, rows)
    assert_allclose(got, solver.rhs_columns(0.0, state, params)[rows], rtol=1e-13, atol=1e-14)


def test_adjacency_is_exactly_the_pattern_of_the_nested_operators():
    rng = np.random.default_rng(0)
    A, B = (scipy.sparse.random_array(shape, density=0.03, rng=rng).tocsr() for shape in ((N, 50), (50, N)))
    solver = Sparse(lambda t, u, ops, params: ops.A(np.exp(ops.B(u))), {"A": A, "B": B, "unused": SHIFT})
    rows = np.array([3, 20, 71])
    assert solver.adjacency(rows, (0.0,), {}, N).tolist() == np.unique((A @ B)[rows].indices).tolist()


@pytest.mark.parametrize("method", ["windowed", "classic"])
def test_a_branch_on_t_may_widen_the_stencil_within_a_window(method):
    def written(apply, t, u, params):
        diffusion = params["nu"] * N**2 * apply(FORWARD.T, -apply(FORWARD, u))
        return (
            diffusion - params["rate"] * apply(SHIFT, apply(SHIFT, apply(SHIFT, u))) if 0.33 < t < 0.41 else diffusion
        )

    def rhs(t, u, ops, params):
        return written(lambda A, v: (ops.S if A is SHIFT else ops.F if A is FORWARD else ops.B)(v), t, u, params)

    solver = Sparse(rhs, {"S": SHIFT, "F": FORWARD, "B": FORWARD.T})
    exact = reference(draws(), f=lambda t, u, params: written(lambda A, v: A @ v, t, u, params))
    assert relative(run(ring(solver=solver), rank=8, method=method).final, exact) < 1e-10


@pytest.mark.parametrize("result", [lambda u, ops: u, lambda u, ops: 1.0, lambda u, ops: ops.x, lambda u, ops: u[5]])
def test_a_trivial_right_hand_side(result):
    solver = Sparse(lambda t, u, ops, params: result(u, ops), fields={"x": X})
    assert (
        relative(run(ring(solver=solver), rank=3).final, run(ring(solver=solver), tw.solve_full).final.to_dense())
        < 1e-12
    )


def assigns(u, ops):
    change = ops.S(u)
    change[0] = 0
    return change


def updates_a_slice(u, ops):
    change = ops.S(u)
    edge = change[:2]
    edge += 1
    return change


@pytest.mark.parametrize(
    ("rhs", "message"),
    [
        (lambda u, ops: np.cumsum(u, axis=0), "np.cumsum.*cannot be restricted"),
        (lambda u, ops: u - u.sum(axis=0), r"\.sum"),
        (lambda u, ops: u - np.add.reduce(u), "np.add.reduce"),
        (lambda u, ops: SHIFT @ u, "matrix @ u"),
        (lambda u, ops: np.eye(N) @ u, "np.matmul"),
        (lambda u, ops: u if (u[0] > -9).all() else -u, r"\.all"),
        (assigns, "assignment to part.*np.where"),
        (updates_a_slice, "in place of a plain array or a slice"),
        (lambda u, ops: ops.T(u), r"ops.T, but the operators are \['S', 'short'\]"),
        (lambda u, ops: ops.short(u), r"'short' has shape \(5, 5\) but is applied to shape \(96, 3\)"),
        (lambda u, ops: u[1:], r"returned shape \(95, 3\)"),
        (lambda u, ops: u if isinstance(u, np.ndarray) else 2 * u, "disagree"),
    ],
)
def test_what_cannot_be_restricted_is_named(rhs, message):
    solver = Sparse(lambda t, u, ops, params: rhs(u, ops), {"S": SHIFT, "short": np.eye(5)})
    with pytest.raises((tw.InputError, tw.HookError), match=message):
        run(ring(solver=solver))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rhs": None}, "Give a function"),
        ({"operators": [SHIFT]}, "as dicts"),
        ({"operators": {"d/dx": SHIFT}}, "Python name"),
        ({"operators": {"A": np.ones(3)}}, "'A' is not a 2D matrix"),
        ({"operators": {"A": SHIFT * np.nan}}, "'A' holds a NaN"),
        ({"fields": {"x": 1.0}}, "'x' is not an array"),
        ({"operators": {"x": SHIFT}, "fields": {"x": X}}, "both an operator and a field"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(tw.InputError, match=message):
        Sparse(**{"rhs": print} | arguments)


def test_a_used_adapter_pickles():
    problem = burgers(3)
    arguments = 0.1, problem.y0.to_dense(), problem.samples, np.array([0, 200])
    before, _ = rows_of(problem.solver, *arguments)
    assert_allclose(rows_of(pickle.loads(pickle.dumps(problem.solver)), *arguments)[0], before, rtol=0)
