"""`Traced(setup=)` and `Traced(steady=)`, against the loops that a user would write."""

import weakref
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import factorized, splu, spsolve

import tdbcur_wrap as tw
from tdbcur_adapters import Traced

N, DT, STEPS, COUNT = 300, 0.01, 12, 400
X = np.linspace(0, 1, N)
MODES = np.stack([np.cos(np.pi * k * X) / k for k in (1, 2, 3)], axis=1)
GRAD = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(N, N), format="csr") * N
SAMPLES = {"xi": np.random.default_rng(0).standard_normal((COUNT, 3))}
Y0 = np.sin(np.pi * X) ** 2


def field(p):
    return np.exp(0.3 * (MODES @ p["xi"]))


def stiffness(p):
    return (GRAD.T @ sp.diags_array(field(p)) @ GRAD).tocsc()


def matrix(p):
    return (sp.eye_array(N) + DT * stiffness(p)).tocsc()


def relax(t, dt, u, k):
    return u + dt * k * (np.roll(u, 1) - 3 * u + np.roll(u, -1))


class Model:
    def __init__(self, p):
        self.solve, self.source = factorized(matrix(p)), field(p)

    def step(self, t, dt, u):
        return self.solve(u + dt * self.source)


def with_scratch(t, dt, u, made):
    np.multiply(made["k"], u, out=made["work"])
    u -= dt * made["work"]
    return u


KINDS = {
    "an array": (field, relax),
    "a matrix": (matrix, lambda t, dt, u, A: spsolve(A, u)),
    "factors": (lambda p: {"lu": splu(matrix(p))}, lambda t, dt, u, m: m["lu"].solve(u + dt * np.cos(9 * t))),
    "dense factors": (
        lambda p: scipy.linalg.cho_factor(np.diag(1 + field(p)) + 0.2 * (np.eye(N, k=1) + np.eye(N, k=-1))),
        lambda t, dt, u, factors: scipy.linalg.cho_solve(factors, 2 * u),
    ),
    "an object": (Model, lambda t, dt, u, model: model.step(t, dt, u)),
    "a solution": (lambda p: 1 + spsolve(stiffness(p), np.ones(N)), relax),
    "scratch space": (lambda p: {"k": field(p), "work": np.empty(N)}, with_scratch),
}


def loop(setup, step, j):
    made, u = setup({"xi": SAMPLES["xi"][j]}), Y0.copy()
    for i in range(STEPS):
        u = step(i * DT, DT, u, made)
    return u


def error(solution, truth):
    exact = np.array([truth(j) for j in range(0, COUNT, 40)])
    return np.linalg.norm([solution.final.sample(40 * i) - u for i, u in enumerate(exact)]) / np.linalg.norm(exact)


def run(solver, solve=tw.solve, **options):
    return solve(solver, (0, STEPS * DT), Y0, SAMPLES, dt=DT, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_setup_may_make(kind):
    setup, step = KINDS[kind]
    solution = run(Traced(step=step, setup=setup), tol=1e-4)
    assert solution.stats.method == "windowed"
    assert error(solution, lambda j: loop(setup, step, j)) < 2e-4


def test_a_right_hand_side_may_have_a_setup():
    solution = run(Traced(rhs=lambda t, u, k: -k * u, setup=field), tol=1e-5)
    assert error(solution, lambda j: Y0 * np.exp(-STEPS * DT * field({"xi": SAMPLES["xi"][j]}))) < 2e-5


@pytest.mark.parametrize("solve", [tw.solve, tw.solve_full])
@pytest.mark.parametrize("kind", ["an array", "factors"])
def test_each_sample_is_made_a_few_times_and_few_are_held(kind, solve):
    (inner, step), calls, alive, most = KINDS[kind], Counter(), weakref.WeakSet(), []

    class Made:
        def __init__(self, value):
            self.value = value

    def setup(p):
        made = Made(inner(p))
        if type(p["xi"]) is np.ndarray:
            note(made, p["xi"][0])
        return made

    def note(made, key):
        calls[key] += 1
        alive.add(made)
        most.append(len(alive))

    run(Traced(step=lambda t, dt, u, made: step(t, dt, u, made.value), setup=setup), solve)
    assert sum(count > 1 for count in calls.values()) <= 0.1 * len(calls) + 4  # those of the checks, and some columns
    assert max(calls.values()) < 8
    assert max(most) < COUNT / 4
    assert not alive


def test_a_setup_that_reuses_its_memory_is_made_again():
    model = SimpleNamespace(k=None)

    def setup(p):
        model.k = field(p)
        return model

    with pytest.warns(tw.TdbCurWarning, match="setup overwrites"):
        solution = run(Traced(step=lambda t, dt, u, m: relax(t, dt, u, m.k), setup=setup), tw.solve_full)
    assert error(solution, lambda j: loop(field, relax, j)) < 1e-12


def two_levels(t, dt, u, made):
    slope = -made["k"] * u
    before, made["slope"] = made.get("slope", slope), slope
    return u + dt * (1.5 * slope - 0.5 * before)


def switched(t, dt, u, made):
    if abs(t - 5 * DT) < DT / 2:
        made["k"] *= 2
    return relax(t, dt, u, made["k"])


def test_a_full_run_keeps_what_was_made_for_one_sample_at_a_time():
    def setup(p):
        return {"k": field(p)}

    solution = run(Traced(step=two_levels, setup=setup), tw.solve_full)
    assert error(solution, lambda j: loop(setup, two_levels, j)) < 1e-12


@pytest.mark.parametrize("step", [two_levels, switched])
def test_state_may_not_be_carried_in_what_was_made(step):
    with pytest.raises(tw.InputError, match="changes what setup made"):
        run(Traced(step=step, setup=lambda p: {"k": field(p)}), tw.solve)


def test_a_later_run_sees_changed_constants():
    scale = [1.0]
    solver = Traced(step=relax, setup=lambda p: scale[0] * field(p))
    run(solver)
    scale[0] = 3.0
    assert error(run(solver, tol=1e-5), lambda j: loop(lambda p: 3 * field(p), relax, j)) < 2e-5


def poisson(p):
    return spsolve(stiffness(p), np.ones(N))


def newton(u, p):
    A = stiffness(p)
    for _ in range(30):
        u = u - (change := spsolve((A + sp.diags_array(3 * u**2)).tocsc(), A @ u + u**3 - 5))
        if np.abs(change).max() < 1e-9:
            return u
    raise RuntimeError("no convergence")


@pytest.mark.parametrize(
    ("options", "y0", "truth"),
    [
        ({"steady": poisson}, None, poisson),
        ({"steady": lambda lu: lu.solve(np.ones(N)), "setup": lambda p: splu(stiffness(p))}, None, poisson),
        ({"steady": newton}, np.ones(N), lambda p: newton(np.ones(N), p)),
        ({"steady": field}, None, field),
    ],
)
def test_a_steady_problem_needs_no_time(options, y0, truth):
    solution = tw.solve(Traced(**options), y0=y0, samples=SAMPLES, tol=1e-3)
    assert len(solution.t) == 1
    assert error(solution, lambda j: truth({"xi": SAMPLES["xi"][j]})) < 1.5e-3


def test_a_steady_solution_has_its_own_fields():
    solver = Traced(steady=lambda p: {"head": poisson(p).reshape(3, -1), "k": field(p)})
    solution = tw.solve(solver, samples=SAMPLES, tol=1e-3)
    assert np.allclose(solution.final.sample(7)["head"], poisson({"xi": SAMPLES["xi"][7]}).reshape(3, -1), atol=3e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steady": newton}, "first guess, but there is none"),
        ({"steady": lambda p: None}, "Return the solution"),
        ({"steady": relax}, r"called with \(params\) or \(guess, params\)"),
        ({"steady": lambda params, guess: guess}, "order must be"),
        ({"steady": field, "step": relax}, "takes one function"),
        ({"setup": field}, "takes one function"),
        ({"step": relax, "setup": {}}, "setup is dict"),
        ({"step": relax, "setup": newton}, r"setup takes .* called with \(params\)"),
    ],
)
def test_bad_functions_are_named(options, message):
    with pytest.raises(tw.InputError, match=message):
        tw.solve(Traced(**options), samples=SAMPLES)


def interpolated(p):
    """No recording can see inside the spline."""
    return np.exp(0.3 * CubicSpline([0, 0.5, 1], p["xi"])(X))


def seeded(p):
    return np.exp(0.3 * (MODES @ np.random.default_rng(p["seed"]).standard_normal(3)))


def stiff(k):
    return (sp.eye_array(N) + DT * GRAD.T @ sp.diags_array(k) @ GRAD).tocsc()


UNRECORDED = {
    "an array": (interpolated, relax),
    "numbers and constants": (
        lambda p: SimpleNamespace(k=seeded(p), gain=float(seeded(p)[0]), inner=np.arange(1, N), name="rod", grad=GRAD),
        lambda t, dt, u, m: relax(t, dt, u, m.k) + dt * m.gain * np.r_[0, (m.grad @ u)[m.inner]] / N,
    ),
    "a matrix": (lambda p: [stiff(seeded(p))], lambda t, dt, u, made: spsolve(made[0], u)),
    "factors": (
        lambda p: {
            "own": splu(stiff(interpolated(p))),
            "same": factorized(stiff(X)),
            "solve": splu(stiff(seeded(p))).solve,
        },
        lambda t, dt, u, m: m["solve"](m["same"](m["own"].solve(u))),
    ),
}
SEEDED = SAMPLES | {"seed": np.arange(COUNT)}


@pytest.mark.parametrize("kind", UNRECORDED)
def test_a_setup_that_cannot_be_recorded_is_called_for_each_sample(kind):
    (inner, step), calls = UNRECORDED[kind], Counter()

    def setup(p):
        made = inner(p)
        calls[int(p["seed"])] += 1
        return made

    def truth(j):
        made, u = inner({name: each[j] for name, each in SEEDED.items()}), Y0
        for i in range(STEPS):
            u = step(i * DT, DT, u, made)
        return u

    solution = tw.solve(Traced(step=step, setup=setup), (0, STEPS * DT), Y0, SEEDED, dt=DT, tol=1e-3)
    assert solution.stats.method == "windowed"
    assert error(solution, truth) < 1.5e-3
    assert np.median([*calls.values()]) <= 3


def test_a_setup_whose_form_varies_runs_every_sample():
    def setup(p):
        return interpolated(p), np.full(3, 1 + (p["xi"][0] == SAMPLES["xi"][40, 0]))

    def step(t, dt, u, made):
        return relax(t, dt, u, made[0] * made[1][0])

    with pytest.warns(tw.TdbCurWarning, match="differs in form"):
        solution = run(Traced(step=step, setup=setup))
    assert error(solution, lambda j: loop(setup, step, j)) < 1e-9


def test_a_setup_may_not_draw_without_a_seed():
    with pytest.raises(tw.InputError, match="random numbers"):
        run(Traced(step=relax, setup=lambda p: field(p) + np.random.default_rng().random(N)))
