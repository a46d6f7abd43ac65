"""Implicit solvers, against a plain loop over the same step."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import finite_elements
import finite_volumes
import implicit_hooks
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import solve_banded
from scipy.sparse.linalg import LinearOperator, cg, splu, spsolve

import tdbcur_wrap as tw
from problems import implicit_cases as cases
from problems import implicit_codes
from tdbcur_adapters import Traced
from tdbcur_wrap.linalg.batched import Factorised
from tdbcur_wrap.linalg.projection import Pivots, System
from tdbcur_wrap.linalg.span import Span
from tdbcur_wrap.methods.projected.draft import Draft
from tests.support.solvers import draws, relative, ring, run


def problem_of(step, y0, samples, dt, steps):
    return tw.Problem(Traced(step=step), (0, dt * steps), y0, samples, dt)


def fields(state):
    return [np.ravel(part) for part in (state.values() if isinstance(state, dict) else [state])]


def loop_error(solution, case, which):
    """Of the worst field, over the samples `which`."""
    (step, y0, samples, dt, steps), errors, norms = case, 0, 0
    for j in which:
        params = {name: values[j] for name, values in samples.items()}
        u = y0(params) if callable(y0) else y0.copy()
        for i in range(steps):
            u = step(i * dt, dt, u, params)
        pairs = zip(fields(solution.final.sample(j)), fields(u), strict=True)
        errors += np.array([np.linalg.norm(ours - own) ** 2 for ours, own in pairs])
        norms += np.array([np.linalg.norm(own) ** 2 for own in fields(u)])
    return np.sqrt(errors / norms).max()


def meets_tol(case, tol=1e-3, every=20, **options):
    solution = run(problem_of(*case), tol=tol, **options)
    assert solution.stats.method == "windowed"
    assert loop_error(solution, case, range(0, len(solution.final.Y), every)) < tol
    return solution


CODES = [make for make in implicit_codes.ALL if make is not implicit_codes.skfem_slab]


@pytest.mark.parametrize(
    "make", [*CODES, cases.dense_matrix, cases.triplets, cases.time_pair], ids=lambda f: f.__name__
)
def test_a_solver_runs_as_written(make):
    meets_tol(make(200))


@pytest.mark.parametrize("case", [cases.aquifer(400, 16), cases.soil(400, 150)], ids=["aquifer", "soil"])
def test_a_random_field_meets_tol_with_a_true_estimate_and_few_columns(case):
    solution = meets_tol(case, t_eval=[0.1, case[3] * case[4]], every=10)
    assert 0.3 < solution.error_estimates[-1] / loop_error(solution, case, range(1, 400, 10)) < 3
    assert solution.stats.column_entries < solution.stats.full_entries / 4


def test_every_kept_time_meets_tol_for_no_more_columns():
    problem = problem_of(*implicit_codes.penalty_bar(200))
    times = np.linspace(*problem.t_span, 8)  # these shorten steps
    kept, full = (run(problem, entry, t_eval=times) for entry in (tw.solve, tw.solve_full))
    assert max(relative(kept.at(t), full.at(t).to_dense()) for t in times[1:]) < 1e-4
    assert len({tuple(columns) for columns in kept._course.columns[1:]}) == 1


def test_a_tight_tolerance_and_a_fixed_rank():
    case = cases.triplets(200, 300)
    meets_tol(case, 1e-9)
    fixed = run(problem_of(*case), rank=6)
    assert fixed.ranks[-1] == 6 and loop_error(fixed, case, range(0, 200, 20)) < 1e-4


N = 120
X = np.linspace(0, 1, N)
K = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(N, N)).tocsc() * N**2
E = sp.eye_array(N, format="csc")
START, RATES = np.sin(np.pi * X) ** 4, {"k": np.linspace(0.5, 1.5, 150)}


def heat(t, dt, u, p):
    return spsolve(E + dt * p["k"] * K, u)


def solve(step, samples=RATES, entry=tw.solve, **options):
    return entry(Traced(step=step), (0, 0.05), START, samples, dt=0.01, **options)


def test_heat_flow_equals_its_closed_form():
    rates, modes = np.linalg.eigh(K.toarray())
    exact = modes @ ((modes.T @ START)[:, None] / (1 + 0.01 * np.outer(rates, RATES["k"])) ** 5)
    assert relative(solve(heat, tol=1e-8).final, exact) < 1e-8
    solve(heat, entry=tw.check)


def test_a_right_hand_side_may_solve():
    def rhs(t, u, p):
        return -np.gradient(spsolve(E + 0.01 * sp.diags_array(p["k"] + u * u) @ K, u), X)

    problem = tw.Problem(Traced(rhs=rhs), (0, 0.1), START, RATES, 0.05)
    assert relative(run(problem).final, run(problem, tw.solve_full).final.to_dense()) < 1e-4
    with pytest.raises(tw.TdbCurError, match="Use an explicit scheme"):
        run(problem, scheme="bdf2")


FACTORS = splu((E + 0.01 * K).tocsc())


def picard_with_factors(t, dt, u, p):
    new, change = u, 1.0
    while change > 1e-8 * max(np.linalg.norm(u), 1):
        new, old = FACTORS.solve(u + dt * 10 * p["k"] * np.sin(new)), new
        change = np.linalg.norm(new - old)
    return new


def with_global_terms(t, dt, u, p):
    new = heat(t, dt, u + dt * np.fft.irfft(np.fft.rfft(u * u) / np.arange(1, N // 2 + 2)), p)
    return new * (u.sum() / new.sum())


def implicit_from_halfway(t, dt, u, p):
    return u + dt * p["k"] * np.sin(u) if t < 0.025 else heat(t, dt, u, p)


def falls_back_on_a_direct_solve(t, dt, u, p):
    new, info = cg(E + dt * p["k"] * K, u, maxiter=3)
    return heat(t, dt, u, p) if info else new


@pytest.mark.parametrize(
    "step", [falls_back_on_a_direct_solve, picard_with_factors, with_global_terms, implicit_from_halfway]
)
def test_other_shapes_of_step(step):
    meets_tol((step, START, RATES, 0.01, 5), 1e-5)


def test_an_effect_that_few_samples_feel_is_found():
    """It is local, and acts on the far corner of two of ten inputs."""
    xi = np.random.default_rng(0).standard_normal((1000, 10))

    def step(t, dt, u, p):
        source = 3000 * np.maximum(p["xi"][7] - 2.6, 0) * (abs(X - 0.8) < 0.02)
        return spsolve(E + dt * 0.01 * np.exp(0.1 * p["xi"].sum()) * K, u + dt * source)

    case, felt = (step, START, {"xi": xi}, 0.01, 5), np.flatnonzero(xi[:, 7] > 2.6)
    assert 0 < len(felt) < 10 and loop_error(meets_tol(case), case, felt) < 1e-2


def test_a_window_that_outgrows_its_memory_is_halved():
    n = 600
    upwind = sp.diags_array([-1.0, 1], offsets=[-1, 0], shape=(n, n)).tocsc() * n

    def step(t, dt, u, p):
        return spsolve(sp.eye_array(n, format="csc") + dt * p["k"] * upwind, u)

    case = step, np.exp(-(((np.arange(n) - 30) / 3.0) ** 2)), {"k": np.linspace(0.99, 1.01, 100)}, 0.002, 120
    meets_tol(case, 1e-4, method=tw.Windowed(window=120, memory=2**21))


def test_a_wave_in_displacement_and_velocity_meets_tol():
    """Crank-Nicolson, with a random speed. One basis for both fields together would be unstable."""
    modes = cases.expansion(N, 0.3, 3)

    def step(t, dt, w, p):
        A = sp.diags_array(np.exp(0.1 * modes @ p["xi"])) @ K
        v = spsolve((E + dt * dt / 4 * A).tocsc(), w["v"] - dt * A @ (w["u"] + dt / 4 * w["v"]))
        return {"u": w["u"] + dt / 2 * (v + w["v"]), "v": v}

    meets_tol((step, {"u": START, "v": 0 * START}, cases.normal(0, 300, 3), 0.01, 60))


def test_a_saddle_point_system_in_unlike_units_meets_tol():
    """Darcy flow in mixed form: fluxes of about 1e-9 are solved for beside pressures of about 1e5."""
    modes, D = cases.expansion(N, 0.3, 4), sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(N - 1, N)).tocsc()

    def step(t, dt, w, p):
        A = sp.bmat([[sp.diags_array(1e12 * np.exp(0.5 * modes @ p["xi"])), D.T], [D, None]], format="csc")
        x = spsolve(A, np.concatenate([np.zeros(N), 1e-10 * START[1:]]))
        return {"flux": x[:N], "pressure": x[N:]}

    meets_tol((step, {"flux": np.zeros(N), "pressure": np.zeros(N - 1)}, cases.normal(0, 300, 4), 1.0, 1))


def test_a_few_samples_are_run_in_full():
    assert solve(heat, {"k": RATES["k"][:10]}).stats.method == "full"


def test_an_iteration_that_fails_for_every_sample_names_one():
    with pytest.raises(tw.NonFiniteError, match=r"sample \d+ .*t = 0 .*cg at .* did not converge in 2 "):
        solve(lambda t, dt, u, p: cg(E + dt * p["k"] * K, u, maxiter=2)[0])


def test_no_low_rank_is_loud():
    samples = {"xi": np.random.default_rng(0).random((70, N))}
    with pytest.warns(tw.TdbCurWarning, match="no low rank"):
        solution = solve(lambda t, dt, u, p: spsolve(E + sp.diags_array(p["xi"]), START + 1), samples)
    assert solution.stats.method == "full"


def by_band(t, dt, u, p):
    return solve_banded((0, 0), p["k"] * np.ones((1, N)), u)


def newton(t, dt, u, p):
    """x − k x² = u has a root only if 4 k u is below one."""
    x = u.copy()
    for _ in range(30):
        change = spsolve(sp.diags_array(1 - 2 * p["k"] * x).tocsc(), x - p["k"] * x * x - u)
        x -= change
        if abs(change).max() < 1e-10:
            return x
    raise RuntimeError(f"no convergence: {abs(change).max():.1e}")


ONE_BAD = np.where(np.arange(150) == 91, 0, RATES["k"])


@pytest.mark.parametrize(
    ("step", "rates", "kind", "message"),
    [
        (by_band, ONE_BAD, tw.NonFiniteError, "singular"),
        (by_band, ONE_BAD, np.linalg.LinAlgError, "singular"),
        (lambda t, dt, u, p: splu(p["k"] * K).solve(u), ONE_BAD, tw.NonFiniteError, "singular"),
        (lambda t, dt, u, p: spsolve(p["k"] * K, u), ONE_BAD, tw.NonFiniteError, "singular"),
        (
            lambda t, dt, u, p: cg(E + K / (1 + 1e6 * p["k"]), u, maxiter=20)[0],
            ONE_BAD,
            tw.NonFiniteError,
            r"cg at .*test_implicit.py, line \d+ did not converge in 20",
        ),
        (newton, np.where(ONE_BAD, 0.01 * ONE_BAD, 0.3), RuntimeError, "no convergence"),
    ],
)
@pytest.mark.parametrize("warned", ["error", "ignore"])
def test_a_failed_solve_names_the_sample_and_the_time(step, rates, kind, message, warned):
    with warnings.catch_warnings(action=warned), pytest.raises(kind, match=rf"(?s)(?=.*{message}).*sample 91 .*t = 0"):
        solve(step, {"k": rates})


def stops_early(t, dt, u, p):
    while u.max() > 0.1:  # HERE
        u = heat(t, dt, u, p) / 2
    return u


def moves_an_entry(t, dt, u, p):
    place = (10 * p["k"]).astype(int) + np.arange(2)
    return spsolve(E + sp.csc_array((np.ones(2), (place, place)), (N, N)), u)  # HERE


def has_no_matrix(t, dt, u, p):
    return cg(LinearOperator((N, N), lambda x: x + p["k"] * x), u)[0]  # HERE


def keeps_its_factors(t, dt, u, p, kept={}):  # noqa: B006
    kept["lu"] = splu(E + dt * p["k"] * K)
    return kept["lu"].solve(u) + kept["lu"].U.diagonal()  # HERE


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (stops_early, "a Python branch on the state. A test that ends a loop"),
        (moves_an_entry, "a sparsity pattern that depends on a parameter. List every entry"),
        (has_no_matrix, "cg with a LinearOperator"),
        (keeps_its_factors, "the factors of a matrix"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_what_has_no_rows_is_refused_at_its_line(step, message):
    with pytest.raises(tw.TdbCurWarning, match=rf"(?s)test_implicit.py, line \d+: cannot record {message}.*# HERE"):
        solve(step)


def test_a_librarys_assembly_is_pointed_to_assembler():
    with pytest.raises(tw.TdbCurWarning, match=r"implicit_codes.py, line \d+: .*inside skfem.*assembler"):
        run(problem_of(*implicit_codes.skfem_slab(50)))


def test_the_scikit_fem_example_equals_the_librarys_own_loop():
    problem = finite_elements.problem(150, 300)
    case = finite_elements.make_step(300, lambda build, _: build), problem.y0, problem.samples, problem.dt, 20
    solution = run(problem, tol=1e-3)
    assert solution.stats.method == "windowed" and loop_error(solution, case, range(0, 150, 15)) < 1e-3


@pytest.mark.long
def test_the_fipy_example_equals_the_librarys_own_loop():
    problem, medium = finite_volumes.problem(150, 8), finite_volumes.Medium(8)

    def step(t, dt, u, p):
        medium.diffusivity.value, medium.solute.value = medium.field(p["xi"]), u
        medium.equation.solve(var=medium.solute, dt=dt, solver=finite_volumes.fipy.LinearLUSolver(tolerance=1e-12))
        return np.array(medium.solute.value)

    solution = run(problem, tol=1e-4)
    assert solution.stats.method == "windowed"
    assert loop_error(solution, (step, problem.y0, problem.samples, problem.dt, 10), range(0, 150, 30)) < 1e-4


ROD = implicit_hooks.problem(200, 150, 5)


def rod(**hooks):
    marked = {name: hook and tw.hookimpl(hook) for name, hook in hooks.items()}
    return tw.Problem(type("Changed", (implicit_hooks.Rod,), marked)(150, 5), ROD.t_span, ROD.y0, ROD.samples, ROD.dt)


def residual(change):
    def residual_rows(self, t, dt, new, state, params, rows, support):
        return change(
            partial(
                implicit_hooks.Rod.residual_rows,
                self,
                rows=rows,
                support=support,
                params=params,
                t=t,
                dt=dt,
                new=new,
                state=state,
            ),
            rows,
        )

    return residual_rows


@pytest.mark.parametrize(
    "change",
    [lambda own, rows: own(), lambda own, rows: np.sinh(own() / 1e3) * np.where(rows % 7, -1e-9, 1e12)[:, None]],
    ids=["plain", "nonlinear, with rows on other scales"],
)
def test_a_hand_written_residual_meets_tol(change):
    problem = rod(residual_rows=residual(change))
    run(problem, tw.check)
    solution = run(problem, tol=1e-5)
    assert solution.stats.method == "windowed"
    assert relative(solution.final, run(problem, tw.solve_full).final.to_dense()) < 1e-5


@pytest.mark.parametrize(
    ("hooks", "message"),
    [
        ({"residual_rows": residual(lambda own, rows: own(dt=0.011))}, "residual_rows and step_columns disagree"),
        ({"residual_rows": residual(lambda own, rows: own(t=0.3))}, "disagree.*row 0"),
        ({"residual_rows": residual(lambda own, rows: 0 * own())}, "does not determine"),
        ({"residual_rows": residual(lambda own, rows: own() - own().mean(axis=1, keepdims=True))}, "not independent"),
        ({"residual_rows": residual(lambda own, rows: own()[1:])}, "residual_rows returned shape"),
        ({"step_rows": lambda self, state: state}, "no other row hook"),
        ({"step_columns": None}, "lacks the hook step_columns"),
    ],
)
@pytest.mark.parametrize("entry", [tw.check, tw.solve])
def test_a_wrong_residual_is_found(hooks, message, entry):
    with pytest.raises(tw.TdbCurError, match=message):
        run(rod(**hooks), entry)


def test_a_narrow_adjacency_is_found():
    class Narrow:
        step_columns, residual_rows = ROD.solver.step_columns, ROD.solver.residual_rows
        adjacency = staticmethod(tw.hookimpl(lambda rows: np.maximum(rows - 1, 0)))

    with pytest.raises(tw.TdbCurError, match="adjacency is too narrow"):
        tw.check(Narrow(), ROD.t_span, ROD.y0, ROD.samples, dt=ROD.dt)


class RodBySample(implicit_hooks.Rod):
    """A matrix product rounds differently for each size of batch, and a Jacobian by differences magnifies that."""

    def conductance(self, faces, params):
        logs = np.einsum("fi,si->fs", self.modes[faces], params["xi"])
        return self.n**2 * np.exp(logs) * (faces < self.n - 1)[:, None]


KINDS = {
    "traced": (problem_of(*implicit_codes.radiating_fin(90)), {}),
    "residual": (tw.Problem(RodBySample(150, 5), ROD.t_span, ROD.y0, ROD.samples, ROD.dt), {}),
    "scheme": (ring(samples=draws(90), dt=0.1), {"scheme": "bdf2"}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_workers_give_the_same_result(kind):
    (problem, options), spread = KINDS[kind], {"workers": 2}
    with ThreadPoolExecutor(3) as threads:
        theirs = run(problem, **options, **spread if kind == "traced" else {"executor": threads})
    ours = run(problem, **options)
    assert theirs.stats.method == "windowed" and relative(theirs.final, ours.final.to_dense()) < 1e-7
    assert theirs.stats.plain_runs > 0


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_carries_on(kind, tmp_path, monkeypatch):
    (problem, options), advance, windows = KINDS[kind], Draft.results, []
    options = options | {"method": tw.Windowed(window=round(problem.t_span[1] / problem.dt) // 2)}

    def counted(self):
        windows.append(self.steps[0][0])
        if len(windows) == 2:
            raise KeyboardInterrupt
        return advance(self)

    whole = run(problem, **options)
    monkeypatch.setattr(Draft, "results", counted)
    with pytest.raises(KeyboardInterrupt):
        run(problem, checkpoint=tmp_path / "c.nc", **options)
    resumed = run(problem, checkpoint=tmp_path / "c.nc", **options)
    assert windows[2] == windows[1] > 0 and relative(resumed.final, whole.final.to_dense()) < 1e-12
    resumed.save(tmp_path / "r.nc")
    loaded = tw.load(tmp_path / "r.nc")
    assert (loaded.stats.plain_runs, loaded.stats.speedup) == (resumed.stats.plain_runs, resumed.stats.speedup)


@pytest.mark.parametrize("together", [False, True])
def test_plain_runs_are_counted_by_the_solvers_own_time(together, monkeypatch):
    """Only the solver moves this clock: by one for each call, or for each sample in a call."""
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])

    def step_columns(self, t, dt, state, params):
        now[0] += 1 if together else state.shape[1]
        return implicit_hooks.Rod.step_columns(self, t, dt, state, params)

    stats = run(rod(step_columns=step_columns), tol=1e-2).stats
    assert stats.plain_runs == pytest.approx(now[0] / 40) and stats.speedup == pytest.approx(200 * 40 / now[0])


def test_pivots_by_blocks_are_those_of_one_factorisation():
    columns, pivots = np.random.default_rng(0).normal(size=(60, 25)), Pivots(60)
    *_, rows = (pivots.add(block) for block in np.hsplit(columns, [9, 10, 18]))
    assert rows.tolist() == np.argsort(scipy.linalg.lu(columns, p_indices=True)[0])[:25].tolist()


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("size", [1, 4, 11])
def test_batched_solves_equal_lapack(size, compiled):
    rng = np.random.default_rng(size)
    for diagonal in size, None:  # the second needs pivots
        matrices, values = rng.normal(size=(21, size, size)), rng.normal(size=(size, 21))
        matrices[:, range(size), range(size)] = 2 * diagonal if diagonal else 1e-9 + (size == 1)
        W, V = (np.eye(size) + 0.1 * rng.normal(size=(size, size)) * bool(diagonal) for _ in range(2))
        system = System(W, size * np.arange(size + 1), np.tile(np.arange(size), size), V, 1.0)
        factorised = Factorised(system, matrices.reshape(21, -1).T, compiled=compiled)
        expected = np.linalg.solve(W @ matrices @ V, values.T[..., None])
        for _ in range(2):
            assert_allclose(factorised.solve(values.copy()), expected[..., 0].T, rtol=1e-8)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_span_has_the_singular_values_of_its_snapshots(dtype):
    rng = np.random.default_rng(0)
    left, right = (
        np.linalg.qr(rng.normal(size=(n, 40)) + (1j * rng.normal(size=(n, 40)) if dtype is complex else 0))[0]
        for n in (300, 200)
    )
    sizes, span = 0.5 ** np.arange(40), Span(300, np.dtype(dtype), 1e-13)
    for block in np.hsplit(left * sizes @ right.T, 4):
        span.add(block)
    modes, found = span.modes(1e-10)
    assert_allclose(2 * found, sizes[: len(found)], rtol=1e-3)
    assert 30 < len(found) < 36 and np.abs(modes.conj().T @ modes - np.eye(len(found))).max() < 1e-13


def test_a_draft_is_revised_before_every_sample_takes_its_window(monkeypatch):
    drafts, passes, tracks, results = set(), [], Draft.tracks, Draft.results
    monkeypatch.setattr(Draft, "tracks", lambda self, *given: drafts.add(self) or tracks(self, *given))
    monkeypatch.setattr(Draft, "results", lambda self: passes.append(self) or results(self))
    problem = problem_of(*cases.aquifer(300, 16))
    solution = run(problem, tol=1e-2)
    assert relative(solution.final, run(problem, tw.solve_full).final.to_dense()) < 1e-2
    assert len(drafts) > 2 and len(passes) == solution.stats.windows == 1 and not solution.stats.redone_windows
    assert len(passes[0].plan.revision.columns) == max(len(each.plan.revision.columns) for each in drafts)


@pytest.mark.parametrize("options", [{"rank": 12}, {"tol": 1e-3}])
def test_a_window_that_would_end_between_kept_times_gives_each_time_its_own_state(options):
    problem, times = problem_of(*cases.soil(150, 200)), [0.02, 0.04, 0.06]  # every fifth step
    solution = run(problem, t_eval=times, method=tw.Windowed(window=7), **options)
    full = run(problem, tw.solve_full, t_eval=times)
    assert all(relative(solution.at(t), full.at(t).to_dense()) < 1e-2 for t in times)
    assert not solution.stats.redone_windows


def test_halved_windows_meet_tol_at_every_kept_time():
    problem = problem_of(*cases.soil(150, 200))
    times = np.linspace(0, problem.t_span[1] / 3, 6)
    solution = run(problem, tol=1e-3, t_eval=times, method=tw.Windowed(memory=2e5))
    full = run(problem, tw.solve_full, t_eval=times)
    assert solution.stats.method == "windowed" and solution.stats.windows > 6
    assert all(relative(solution.at(t), full.at(t).to_dense()) < 1e-3 for t in times[1:])


@pytest.mark.parametrize("options", [{"rank": 8}, {"tol": 1e-4}])
def test_kept_times_that_do_not_divide_a_window_get_their_own_states(options):
    def step(t, dt, u, params):
        a = np.full(200, 30.0) * params["k"]
        return solve_banded((1, 1), np.array([-a, 1 + 2 * a, -a]), u)

    given = Traced(step=step), (0, 40), np.sin(np.linspace(0, 7, 200)) ** 2, {"k": np.linspace(1, 2, 100)}
    full, solution = (
        f(*given, dt=1, t_eval=[10, 20, 30, 40], **own) for f, own in ((tw.solve_full, {}), (tw.solve, options))
    )
    assert max(relative(solution.at(t), full.at(t).to_dense()) for t in full.t) < 1e-4
    assert not solution.stats.redone_windows
