"""Branches, loops over cells, tables and NaN cells under `Traced`, against the plain function."""

import importlib.util
import itertools
import math
import re
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

import tdbcur_wrap as tw
from problems import course_solvers, explicit_cases, idioms
from tdbcur_adapters import Traced
from tdbcur_adapters.graph import stages
from tdbcur_adapters.traced import adapter, marks

N, COUNT = 70, 24
RNG = np.random.default_rng(0)
X, TABLE, ROWS = np.linspace(0, 1, N), RNG.normal(size=40), RNG.normal(size=(40, N))
PARAMS = {
    "a": np.linspace(-1, 1, COUNT),
    "b": RNG.uniform(1, 2, COUNT),
    "n": np.arange(COUNT) % 3 + 1,
    "cell": np.arange(COUNT) * 2,
    "xi": RNG.normal(size=(COUNT, 40)),
    "scheme": np.array(["upwind", "central", "Lax"] * (COUNT // 3)),
    "label": np.array([f"run {j}" for j in range(COUNT)]),
}


def plain(step, y0, samples, dt, steps, j):
    params = {name: values[j] for name, values in samples.items()}
    u = y0(params) if callable(y0) else y0
    u = {name: field.copy() for name, field in u.items()} if isinstance(u, dict) else u.copy()
    for i in range(steps):
        result = step(i * dt, dt, u, params)
        u = u if result is None else result
    return np.concatenate([np.ravel(each) for each in (u.values() if isinstance(u, dict) else [u])])


def meets_tol(step, y0, samples, dt, steps, tol=1e-3):
    solution = tw.solve(Traced(step=step), (0, dt * steps), y0, samples, dt=dt, tol=tol)
    some = range(0, len(solution.final.Y), 7)
    exact, found = np.array([plain(step, y0, samples, dt, steps, j) for j in some]), solution.final.to_dense().T[some]
    assert solution.stats.method == "windowed" and (np.isnan(found) == np.isnan(exact)).all()
    assert np.nansum((found - exact) ** 2) < tol**2 * np.nansum(exact**2)
    return solution


def recording_equals(step, times=(0.0, 3.0, 17.0)):
    """On a few rows and on all of them. The result is the solver."""
    solver, states = Traced(step=step), np.random.default_rng(1).normal(size=(1, N, COUNT))
    for t, rows in zip(times, (np.array([0, 9, 33, N - 1]), np.arange(N), np.array([5])), strict=False):
        own = np.transpose(
            [step(t, 1.0, states[0, :, j].copy(), {k: v[j] for k, v in PARAMS.items()}) for j in range(COUNT)]
        )
        reads, guidance = solver.guide_rows(rows, [(t, 1.0)], states, PARAMS, (N,))
        support = np.union1d(rows, reads)
        got = solver.step_rows(t, 1.0, states[0, support], PARAMS, rows, support, (N,), guidance and guidance[0])
        assert_allclose(got, own[rows], rtol=1e-9, atol=1e-10)
        if (whole := solver.rebuilt_columns(t, 1.0, states[0], PARAMS, (N,))) is not None:
            assert_allclose(whole, own, rtol=1e-9, atol=1e-10)
    return solver


@pytest.mark.parametrize(
    ("make", "sizes"),
    [
        (idioms.guard, {"n": 200}),
        (idioms.cell_loop, {"n": 100}),
        (idioms.line_loop, {"m": 36}),
        (idioms.nan_ghosts, {"n": 200}),
        (explicit_cases.weather, {"n": 150, "d": 40}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_an_idiom_runs_as_written(make, sizes):
    step, y0, samples, dt, steps = make(400, **sizes)
    meets_tol(step, y0, samples, dt, min(steps, 40))


@pytest.mark.parametrize("make", course_solvers.ALL, ids=lambda make: make.__name__)
def test_a_course_solver_runs_as_written(make):
    sizes = {"cavity": (13, 4), "lattice_boltzmann": (16, 8), "muscl": (61,), "crank_nicolson": (80,), "kdv": (128,)}
    step, y0, samples, dt, _ = make(150, *sizes.get(make.__name__, (20,)))
    meets_tol(step, y0, samples, dt, 12)


@pytest.mark.parametrize(("make", "remedy"), [(idioms.substeps, "dt=limit"), (idioms.inner_integrator, 'dt="auto"')])
def test_steps_of_its_own_are_refused_with_the_remedy(make, remedy):
    step, y0, samples, dt, steps = make(50, 40)
    with pytest.raises(tw.InputError, match=rf"(?s)idioms.py, line \d+: .*{remedy}.*(while left|solve_ivp)"):
        tw.check(Traced(step=step), (0, dt * steps), y0, samples, dt=dt)


def upwind(u):
    return u - np.roll(u, 1)


def central(u):
    return (np.roll(u, -1) - np.roll(u, 1)) / 2


def by_text(t, dt, u, p):
    assert p["label"] is not None
    if p["scheme"].lower() not in ("upwind", "central", "lax"):
        raise ValueError(f"unknown scheme {p['scheme']}")
    match p["scheme"]:
        case "Lax":
            u = (np.roll(u, 1) + np.roll(u, -1)) / 2
    return u - {"upwind": upwind}.get(p["scheme"], central)(u)


def by_keywords(t, dt, u, p):
    return (lambda scheme, a, **_: u * a if scheme.startswith("u") else -u)(**p)


def chooses_a_function(t, dt, u, p):
    difference = upwind if p["a"] > 0 else central
    for _ in range(p["n"]):
        u -= 0.3 * difference(u)
    return u


def returns_early(t, dt, u, p):
    if t > 10 * p["b"]:
        return u
    u[0] = 0
    if u[3] > 0 and (p["a"] < 0 or not u[4] < 0.5 < u[5]):
        u[1:] *= 2
        return u + 1
    return np.sqrt(abs(u)) / p["a"] if p["a"] else u


def checks(t, dt, u, p):
    assert np.all(u > -50), "at %g" % u.min()  # noqa: UP031
    assert p["b"] > 0
    if not np.isfinite(u).all() or abs(u).max() > 50:
        print("at %g" % u.max())  # noqa: UP031
        sys.exit(1)
    for j in range(N):
        if math.isnan(u[j]):
            raise FloatingPointError(f"cell {j}")
    if u[0] > 40:
        print("large: %g" % u[0])  # noqa: UP031
    return u * p["b"]


def positive(x):
    if x < 0:
        raise ValueError
    return x


def catches(t, dt, u, p):
    for j in range(N):
        try:
            u[j] = positive(u[j])
        except ValueError:
            u[j] = p["a"]
    return u


def upwind_index(t, dt, u, p):
    new = u.copy()
    for j in range(1, N - 1):
        side = -1 if u[j] > 0 else 1
        new[j] = u[j + side]
    return new


def skips_and_appends(t, dt, u, p):
    out, flags, wet = [], np.zeros(N), 0
    for j, value in enumerate(u):
        if value < 0:
            out.append(0.0)
            flags[j] = 1
            continue
        wet += 1
        out.append(math.sqrt(value) if X[j] < p["b"] - 1 or X[j] < t / 20 else min(value, p["b"], 1.5))
    return np.array(out) + flags


@np.vectorize
def limited(a, b):
    return 0.0 if a * b < 0 else a


def comprehends(t, dt, u, p):
    slopes = [course_solvers.minmod(u[j] - u[j - 1], u[(j + 1) % N] - u[j]) for j in range(N)]
    return np.array([a if a > b else 2 * b for a, b in zip(slopes, u, strict=True)]) + limited(u, np.roll(u, 1))


@dataclass
class Wall:
    flux: float = 0.0

    def update(self, value):
        if value > 0:
            self.flux = 2 * value
        else:
            self.flux = -1


class Pipe(Wall):
    def step(self, t, dt, u, p):
        scratch, last = {}, None

        def remember(value):
            nonlocal last
            last = value

        for j in range(N):
            super().update(u[j])
            if u[j] > 1:
                scratch["x"] = np.array([u[j], 1.0])
                remember(1.0)
            else:
                scratch["x"] = np.array([self.flux, p["a"]]) * u[j]
                remember(u[j])
            u[j] = scratch["x"].sum() + last
        return u


def reads_tables(t, dt, u, p):
    k = int(round(t / dt))  # noqa: RUF046
    u[0] = TABLE[k] + p["xi"][min(k, 9)] + LIST[k % 7] + ROWS[-k - 1, 3] + ROWS[:, 0] @ p["xi"]
    u[1] = SQUARE[math.floor(t)] @ p["xi"] + TABLE[p["cell"] // 2] + np.exp(p["xi"])[p["n"]]
    source = np.zeros(N)
    source[p["cell"]] += 2
    return u + ROWS[k] * source + TABLE[(abs(u) % 4 * 3).astype(int)]


LIST, SQUARE = TABLE.tolist(), ROWS[:, :40]


def sweeps(t, dt, u, p):
    total = 0.0
    for j in range(1, N):
        u[j] = max(u[j], 0.5 * u[j - 1])
        total += u[j]
    return u - total + sum(u[:5]) + max(abs(u)) + any(x > 1 for x in u[:3])


def carries(t, dt, u, p):
    """Each loop looks as if its iterations were independent, and they are not."""
    last, out, grid, order = 0.0, np.zeros(N), np.zeros(N), iter(range(N))
    for j in range(N):
        if u[j] > 0:
            last = u[j]
        out[j] = last
    for j in range(1, N):
        grid[j] = grid[j - 1] + 1
    for j in range(N):
        u[j] = u[j] * u[30] / 2
    for j in range(N):
        out[j // 2] += u[j] + next(order)
    for j in range(N - 1):
        u[j] = u[j + 1] * grid[j]
    for j in range(N):
        if j == 40:
            found = u[j]
    return u + out + found


def in_two_dimensions(t, dt, u, p):
    w, new, weights = u.reshape(35, 2), np.zeros((35, 2)), np.zeros(35)
    for i in range(35):
        weights[i] = i**2 if i % 3 else LIST[i]
    for i in range(35):
        for k in range(2):
            if i == 0 or i == 34:
                new[i, k] = p["xi"][i]
            else:
                new[i, k] = w[i + 1, k] - w[i - 1, 1 - k] * weights[i] + ROWS[int(t), i]
    return new.ravel()


def hll(UL, UR):
    sl, sr = min(UL[0], UR[0]) - 1, max(UL[0], UR[0]) + 1
    FL, FR = np.array([UL[1], UL[0] ** 2]), np.array([UR[1], UR[0] ** 2])
    if sl >= 0:
        return FL
    elif sr <= 0:
        return FR
    return (sr * FL - sl * FR + sl * sr * (UR - UL)) / (sr - sl)


def on_small_vectors(t, dt, u, p):
    U = u.reshape(35, 2)
    F = np.zeros((36, 2))
    for i in range(1, 35):
        F[i] = hll(U[i - 1], U[i])
    for i in range(35):
        U[i, :] -= 0.1 * (F[i + 1] - F[i])
    return u


def picks_an_array(t, dt, u, p):
    v = np.zeros(N)
    w = u if p["a"] > 0 else v
    w[3] = 5
    return u + 2 * v


def may_keep_an_alias(t, dt, u, p):
    old = u
    if p["a"] > 0:
        u = u * 2
    u[0] = 7
    return u + old


def swaps(t, dt, u, p):
    d = {"a": u, "b": np.cos(u)}
    if u[0] > 0:
        d["a"], d["b"] = d["b"], d["a"]
    d["a"] += 1
    return d["a"] * 3 + d["b"]


def interpolates(t, dt, u, p):
    edges = [0, 2, 5, 20]
    k = np.searchsorted(edges, t, side="right") - 1
    return u * p["xi"][k] + np.interp(t, np.arange(40), p["xi"])


def under_masks(t, dt, u, p):
    m = u > 0
    u[m] = u[m] * 2 + X[m]
    u[~m] -= p["b"]
    return u


def reduces_a_list(t, dt, u, p):
    return u / np.maximum.reduce([abs(u), abs(np.roll(u, 1))])


def relaxes(t, dt, u, p):
    source, pressure = p["b"] * np.sin(u), u.copy()
    for _ in range(45):
        pressure[1:-1] = (pressure[2:] + pressure[:-2]) / 2 - X[1:-1] * source[1:-1]
        pressure[0], pressure[-1] = pressure[1], 2.0
    return u * np.gradient(pressure) + pressure


def test_many_sweeps_are_one_dense_operation():
    solver = recording_equals(relaxes)
    program = solver._traces[0][1].result.program
    assert len(program.dense) == 1 and len(program.graph) < 60


def searches(t, dt, u, p):
    for j in range(6):
        if u[j] > 0:
            break
    return u * j


STEPS = (by_text, by_keywords, chooses_a_function, returns_early, checks, catches, upwind_index, skips_and_appends)
STEPS += (comprehends, Pipe().step, reads_tables, sweeps, searches, carries, in_two_dimensions)
STEPS += (on_small_vectors, picks_an_array, may_keep_an_alias, swaps, interpolates, under_masks, reduces_a_list)


@pytest.mark.parametrize("least_state", [0, 1000], ids=["at once", "turn by turn"])
@pytest.mark.parametrize("step", STEPS, ids=lambda step: step.__name__)
def test_the_recording_equals_the_function(step, least_state, capsys, monkeypatch):
    monkeypatch.setattr(marks, "LEAST_STATE", least_state)
    code = step.__code__
    recording_equals(step)
    assert step.__code__ is code and not {"min", "int"} & globals().keys() and not capsys.readouterr().out


def test_a_few_branches_need_no_source():
    names = {"np": np}
    exec("def f(t, dt, u, p):\n assert u[0] < 90\n return u * 2 if p['a'] > 0 and u[1] > 0 else np.roll(u, 1)", names)
    recording_equals(names["f"])
    exec("def f(t, dt, u, p):\n return np.array([x if x > 0 else 0 for x in u])", names)
    with pytest.raises(tw.InputError, match="source cannot be read.*in a file"):
        recording_equals(names["f"])


def random_source(rng):
    """A step of a few statements, each a loop over cells or lines, a branch, a check or a table."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def number(cell, depth=2):
        if not depth or rng.random() < 0.2:
            cells = [f"u[{cell}]", f"u[{cell} - 1]", f"v[({cell} + 1) % N]", f"v[{cell}]", f"X[{cell}]"]
            return pick(*cells, *cells, 'p["a"]', "0.5", "t / 9", "TABLE[int(t / dt)]", 'p["xi"][round(t)]')
        a, b = number(cell, depth - 1), number(cell, depth - 1)
        forms = f"({a} + {b})", f"({a} * {b})", f"min({a}, {b})", f"max({a}, {b}, 0)", f"abs({a})", f"math.tanh({a})"
        return pick(*forms, f"({a} if {condition(cell, 0)} else {b})")

    def condition(cell, depth=1):
        if depth and rng.random() < 0.4:
            return f"({condition(cell, 0)} {pick('and', 'or', 'and not')} {condition(cell, 0)})"
        on_state = f"u[{cell}] > {number(cell, 0)} + 0.01"
        return pick(on_state, on_state, 'p["a"] > 0', 'p["b"] > 0', 'p["scheme"] == "Lax"', "t > 2", f"X[{cell}] < 0.4")

    def block(statement, cell, depth):
        if not depth or rng.random() < 0.3:
            return statement()
        lines = [f"if {condition(cell)}:", *indented(block(statement, cell, depth - 1))]
        for word in pick([], ["else:"], [f"elif {condition(cell)}:", "else:"]):
            lines += [word, *indented(block(statement, cell, depth - 1))]
        return lines

    def in_a_cell():
        value = number("j")
        return pick([f"w[j] = {value}"], [f"w[j] += {value}"], [f"x = {value}"], ["w[j] = 0", "continue"])

    def on_arrays():
        return pick(
            [f"v = np.roll(v, 1) * {number(3, 1)}"],
            [f"v[2:9] += {number(4, 1)}"],
            ["u[u < 0] = 0.2"],
            ["v = v + ROWS[int(t)]"],
            ['v = v + np.exp(0.1 * p["xi"] @ ROWS)'],
            [f"assert {number(1, 1)} < 1e9"],
            ["for i in range(1, 34):", "    v.reshape(35, 2)[i] += u.reshape(35, 2)[i - 1] * 0.5"],
        )

    def indented(lines):
        return ["    " + line for line in lines]

    lines = ["v, w = np.cos(u), np.zeros(N)"]
    for _ in range(rng.integers(2, 5)):
        loop = ["x = 1.0", *block(in_a_cell, "j", 2), "w[j] *= x"]
        loop = ["for j in range(1, N):", *indented(loop), "u, w = np.sin(u + w), np.zeros(N)"]
        lines += pick(loop, block(on_arrays, 2, 2), [f"if {condition(6)}:", "    return u - v"])
    return "\n".join(["def step(t, dt, u, p):", *indented([*lines, "return u + v"]), ""])


@pytest.mark.parametrize("seed", range(30))
def test_a_random_step_equals_its_recording(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(marks, "LEAST_STATE", 0 if seed % 3 else 1000)
    (path := tmp_path / "drawn.py").write_text(random_source(np.random.default_rng(seed)))
    module = importlib.util.module_from_spec(spec := importlib.util.spec_from_file_location("drawn", path))
    vars(module).update(np=np, math=math, N=N, X=X, TABLE=TABLE, ROWS=ROWS)
    spec.loader.exec_module(module)
    recording_equals(module.step, (1.0, 5.0))


@pytest.mark.parametrize(("make", "sizes"), [(idioms.cell_loop, (1000, 50_000)), (idioms.line_loop, (40, 70))])
def test_a_loop_is_recorded_once_and_as_whole_arrays(make, sizes, monkeypatch):
    made = []
    monkeypatch.setattr(adapter, "record", lambda *given, own=adapter.record: made.append(own(*given)) or made[-1])
    for size in sizes:
        step, y0, samples, dt, steps = make(50, size)
        tw.describe(Traced(step=step), (0, dt * steps), y0, samples, dt=dt)
    small, large = (len(trace.result.program.graph) for trace in made)
    assert small == large < 100


def test_work_on_the_parameters_is_not_repeated_at_every_step(monkeypatch):
    blocks, own = [], stages.Stages.for_samples
    monkeypatch.setattr(stages.Stages, "for_samples", lambda *given: blocks.append(1) or own(*given))
    step, y0, samples, dt, _ = explicit_cases.slab(200, 12)
    counts = []
    for steps in 5, 25:
        tw.solve(Traced(step=step), (0, dt * steps / 4), y0, samples, dt=dt / 4, rank=8)
        counts.append(len(blocks) - sum(counts))
    assert counts[1] < counts[0] + 10


HILL, RATES = np.exp(-100 * (X - 0.4) ** 2), {"k": np.linspace(0.1, 0.4, 300)}


def spreads(u, k):
    return u + k * np.diff(np.pad(u, 1), 2)


def test_samples_that_fail_a_check_of_their_parameters_are_named():
    def step(t, dt, u, p):
        if p["k"] > 0.399:
            raise ValueError("unstable")
        return spreads(u, p["k"])

    with pytest.raises(tw.InputError, match=r'(?s)error for sample 299 \(k = 0.4\).*if p\["k"\] > 0.399'):
        tw.solve(Traced(step=step), (0, 9), HILL, RATES, dt=1)


@pytest.mark.long
def test_a_check_of_the_state_stops_a_true_sample_and_no_approximate_one():
    def step(t, dt, u, p, most):
        assert (u >= 0).all() and u.max() < most, "out of range"
        return spreads(u, p["k"]) * (1 + 0.05 * p["k"] ** 2)

    start = np.where(abs(X - 0.4) < 0.15, 1.0, 0.0)
    meets_tol(lambda *given: step(*given, 9), start, RATES, 1, 40)
    most = plain(lambda *given: step(*given, 9), start, RATES, 1, 39, 290).max()
    with pytest.raises(AssertionError, match="out of range") as caught:
        tw.solve(Traced(step=lambda *given: step(*given, most)), (0, 40), start, RATES, dt=1, tol=1e-3, witnesses=1)
    assert re.search(r"sample 29\d ", " ".join(caught.value.__notes__))


def test_a_branch_that_splits_the_samples_works_on_workers():
    def step(t, dt, u, p):
        return spreads(u, p["k"]) if p["k"] > 0.39 else spreads(u, 0.1) - u.mean() * p["k"] / 9

    alone = meets_tol(step, HILL, RATES, 1, 20)
    shared = tw.solve(Traced(step=step), (0, 20), HILL, RATES, dt=1, tol=1e-3, workers=2)
    assert_allclose(shared.final.to_dense(), alone.final.to_dense(), atol=1e-9)


SECOND = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(N, N)).tocsc()
EYE = sp.eye_array(N).tocsc()


def solves_in_each_branch(t, dt, u, p):
    assert p["k"] > 0
    if p["k"] > 0.3:
        return spsolve(EYE + p["k"] * SECOND, u)
    return spsolve(EYE + p["k"] / 2 * SECOND, u - p["k"] / 2 * (SECOND @ u))


def assembles_with_branches(t, dt, u, p):
    A = np.eye(N)
    for j in range(1, N - 1):
        k = p["k"] * u[j] if u[j] > 0.5 else p["k"] / 2
        A[j, j - 1 : j + 2] += k * np.array([-1, 2, -1])
    if u.max() > 5:
        u = u / 2
    return np.linalg.solve(A, u)


def counts_its_solves(t, dt, u, p):
    left = 1.0
    while left > 0:
        u, left = spsolve(EYE + p["k"] * SECOND, u), left - 2 * p["k"]
    return u


@pytest.mark.parametrize("step", [solves_in_each_branch, assembles_with_branches, counts_its_solves])
@pytest.mark.long
def test_an_implicit_step_may_branch(step):
    meets_tol(step, HILL, RATES, 1, 6)


def test_a_solver_that_would_be_slower_is_told_so_before_the_run(monkeypatch):
    monkeypatch.setattr("time.process_time", itertools.count(0, 1e-2).__next__)  # for each recording
    monkeypatch.setattr("timeit.repeat", lambda *_, **__: [1e-5])  # for a plain call

    def step(t, dt, u, p):
        return spreads(u, p["k"]) + TABLE[int(t) % 30 : int(t) % 30 + 2].mean() / 100

    with pytest.raises(tw.TdbCurWarning, match=r"(?s)times slower than a plain loop.*every step.*TABLE\[int"):
        tw.solve(Traced(step=step), (0, 1e5), HILL, {"k": np.linspace(0.1, 0.2, 50)}, dt=1)


LAND = (X > 0.7) & (X < 0.8)


def on_wet_cells(t, dt, u, p):
    wet = ~np.isnan(u)
    flux = np.where(wet[1:] & wet[:-1], np.diff(u), 0)
    return u + p["k"] * np.diff(np.pad(flux, 1)) - np.nanmean(u) / 50


def fills_its_ghosts(t, dt, u, p):
    u[0], u[-1] = u[1], u[-2]
    u[1:-1] += p["k"] * np.diff(u, 2)


def solves_inside(t, dt, u, p):
    u[1:-1] = spsolve((EYE + p["k"] * SECOND)[1:-1, 1:-1], u[1:-1])


@pytest.mark.parametrize("step", [on_wet_cells, fills_its_ghosts, solves_inside])
def test_nan_cells_stay_out_of_the_way(step, tmp_path):
    y0 = np.where(LAND if step is on_wet_cells else X % 1 == 0, np.nan, HILL)
    meets_tol(step, y0, RATES, 1, 10).save(tmp_path / "saved.nc")
    loaded, full = tw.load(tmp_path / "saved.nc"), tw.solve_full(Traced(step=step), (0, 10), y0, RATES, dt=1).final
    assert_allclose(loaded.at(0).sample(5), y0, atol=1e-12)
    exact = np.array([plain(step, y0, RATES, 1, 10, j) for j in range(300)])
    for state in loaded.final, full:
        assert_allclose(state.mean(), exact.mean(0), atol=1e-3)
        assert_allclose(state.std(), exact.std(0), atol=1e-3)
        assert_allclose(state.quantile(0.5, rows=[0, 9, 52]), np.median(exact, 0)[[0, 9, 52]], atol=1e-3)


@pytest.mark.parametrize("scheme", ["rk4", "sdirk4"])
def test_nan_cells_under_a_right_hand_side(scheme):
    def rhs(t, u, p):
        return np.pad(p["k"] * np.diff(np.pad(u[1:-1], 1), 2), 1)

    found = tw.solve(Traced(rhs=rhs), (0, 4), np.where(X % 1 == 0, np.nan, HILL), RATES, dt=0.5, scheme=scheme)
    exact = tw.solve_full(Traced(rhs=rhs), (0, 4), HILL, RATES, dt=0.5, scheme=scheme).final.to_dense()
    exact[[0, -1]] = np.nan
    assert_allclose(found.final.to_dense(), exact, atol=1e-4)


@pytest.mark.parametrize(
    ("step", "y0", "message"),
    [
        (lambda t, dt, u, p: spreads(u, p["k"]), np.where(LAND, np.nan, HILL), "row 49.*row 48 depends on such a cell"),
        (lambda t, dt, u, p: np.nan_to_num(u) if t > 2 else u / 2, np.where(LAND, np.nan, HILL), "gives it a value"),
        (on_wet_cells, lambda p: np.where(p["k"] > X, np.nan, HILL), "for every sample"),
    ],
)
def test_nan_cells_that_matter_are_refused(step, y0, message):
    with pytest.raises(tw.InputError, match=message):
        tw.solve(Traced(step=step), (0, 5), y0, RATES, dt=1)
