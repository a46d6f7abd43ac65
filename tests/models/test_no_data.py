"""Cells with no data, by any marker and for every kind of solver, against the same problem on its live cells alone."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import spsolve

import tdbcur_wrap as tw
from tdbcur_adapters import Coupled, Patches, Sealed, Traced
from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.arguments.markers import marked
from tests.support.marks import long_but

N, DEAD, COUNT, TOL = 120, 12, 250, 1e-3
X, LIVE = np.linspace(0, 1, N), np.arange(N) >= DEAD
SAMPLES = dict(zip("ab", np.random.default_rng(0).random((2, COUNT)) + 0.5, strict=True))
MARKERS = [np.nan, 1e30, -9999.0, -999.99, -3.4028235e38]


def slope(u, p, x=X):
    return np.sin(5 * p["a"] * x) - p["b"] * u


def explicit(t, dt, u, p):
    return np.where(LIVE, u + dt * slope(u, p), u)


def implicit(t, dt, u, p):
    """The dead cells are rows of the identity, so their marker passes through the solve."""
    A = scipy.sparse.diags_array(1 + LIVE * dt * p["b"], format="csc")
    return spsolve(A, u + LIVE * dt * np.sin(5 * p["a"] * X))


def implicit_on_the_live(t, dt, u, p):
    new, A = u.copy(), scipy.sparse.diags_array(np.ones(N - DEAD) + dt * p["b"], format="csc")
    new[DEAD:] = spsolve(A, u[DEAD:] + dt * np.sin(5 * p["a"] * X[DEAD:]))
    return new


class Residual:
    @tw.hookimpl
    def step_columns(self, dt, state, params):
        return np.where(
            LIVE[:, None], (state + dt * np.sin(5 * params["a"] * X[:, None])) / (1 + dt * params["b"]), state
        )

    @tw.hookimpl
    def residual_rows(self, dt, new, state, params, rows):
        return new - state - np.where(LIVE[rows, None], dt * slope(new, params, X[rows, None]), 0)

    @tw.hookimpl
    def adjacency(self, rows):
        return rows


def kernel(t, dt, u, fields, p):
    return np.where(fields["live"] > 0, u + dt * slope(u, p, fields["x"]), u)


def rhs():
    return Traced(rhs=lambda t, u, p: np.where(LIVE, slope(u, p), 0))


KINDS = {
    "step": (lambda: Traced(step=explicit), {}),
    "classic": (lambda: Traced(step=explicit), {"method": "classic"}),
    "regression": (lambda: Traced(step=explicit), {"method": "regression"}),
    "auto": (lambda: Traced(step=explicit), {"method": "auto"}),
    "kernel": (lambda: Patches(kernel, 1, fields={"x": X, "live": 1.0 * LIVE}), {}),
    "rhs": (rhs, {}),
    "scheme": (rhs, {"scheme": "bdf2"}),
    "solve": (lambda: Traced(step=implicit), {}),
    "solve on the live": (lambda: Traced(step=implicit_on_the_live), {}),
    "residual": (Residual, {}),
    "coupled": (
        lambda: Coupled(lambda t, u, ops, p: ops.live * slope(u, p, ops.x), fields={"x": X, "live": 1.0 * LIVE}),
        {},
    ),
}


def solved(solver, marker, entry=tw.solve, **options):
    return entry(solver, (0, 1), np.where(LIVE, 1 + X, marker), SAMPLES, dt=0.1, **options)


def require_right(state, exact, shown):
    got = state.to_dense()
    assert np.linalg.norm(got[DEAD:] - exact[DEAD:]) < TOL * np.linalg.norm(exact[DEAD:])
    assert np.allclose(state.std()[DEAD:], exact[DEAD:].std(axis=1), atol=3 * TOL)
    for values in got[:DEAD], state.mean()[:DEAD], state.quantile(0.3)[:DEAD], state.sample(3)[:DEAD]:
        assert np.array_equal(values, np.full_like(values, shown), equal_nan=True)
    assert np.array_equal(state.std()[:DEAD], np.full(DEAD, 0 * shown), equal_nan=True)


@pytest.mark.parametrize("named", long_but([False, True], False))
@pytest.mark.parametrize("marker", long_but(MARKERS[:3], -9999.0))
@pytest.mark.parametrize("kind", long_but(KINDS, "step", "regression", "kernel", "rhs", "solve", "residual", "coupled"))
def test_a_marker_in_y0_spoils_nothing(kind, marker, named):
    make, options = KINDS[kind]
    if np.isnan(marker) and kind == "coupled":
        marker = 1e20  # its product with zero would be NaN
    plain = solved(make(), 0.0, tw.solve_full, scheme=options.get("scheme", "rk4")).final.to_dense()
    solution = solved(make(), marker, tol=TOL, missing=marker if named else None, **options)
    assert solution.stats.method != "full"
    require_right(solution.final, plain, np.nan if named else marker)


EXACT = solved(Traced(step=explicit), 0.0, tw.solve_full).final.to_dense()


def whole(mark):
    def run(p, times):
        u = 1 + X
        for _ in range(10):
            u = explicit(0, 0.1, u, p)
        return mark(u, p)[None]

    return run


@pytest.mark.parametrize("entry", [tw.solve, tw.solve_full])
@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("marker", long_but(MARKERS, np.nan, -999.99))
def test_a_marker_in_whole_runs_spoils_nothing(marker, named, entry, tmp_path):
    solver = Sealed(whole(lambda u, p: np.where(LIVE, u, marker)))
    options = {"tol": TOL} if entry is tw.solve else {}
    solution = entry(solver, (0, 1), None, SAMPLES, t_eval=[1], missing=marker if named else None, **options)
    solution.save(tmp_path / "result.nc")
    for each in solution, tw.load(tmp_path / "result.nc"):
        require_right(each.final, EXACT, np.nan if named else marker)
    assert solution.final.modes()[1].sum() == pytest.approx(EXACT[DEAD:].var(axis=1).sum(), rel=1e-2)
    assert 1e-3 < solution.sampling_error().mean < 0.1


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("marker", long_but(MARKERS[:3], 1e30))
def test_a_marker_that_the_step_writes_spoils_nothing(marker, named):
    solver = Traced(step=lambda t, dt, u, p: np.where(LIVE, u + dt * slope(u, p), marker))
    solution = solved(solver, 0.0, tol=TOL, missing=marker if named else None)
    assert solution.stats.method == "windowed" and not solution.at(0).mean()[:DEAD].any()
    require_right(solution.final, EXACT, np.nan if named else marker)


def test_a_marker_that_turns_up_later_leads_to_whole_runs_with_a_warning():
    solver = Traced(step=lambda t, dt, u, p: np.where(LIVE | (t < 0.45), u + dt * slope(u, p), 1e30))
    with pytest.warns(tw.TdbCurWarning, match=r"1e\+30 in row 0, which marks a cell with no data"):
        require_right(solved(solver, 0.0, tol=TOL).final, EXACT, 1e30)


def test_cells_that_are_dry_in_some_samples_have_no_statistics_and_a_warning_says_so():
    solver = Sealed(whole(lambda u, p: np.where(np.arange(N) < DEAD * (p["a"] > 1), -1e30, u)))
    with pytest.warns(tw.TdbCurWarning, match="in some samples and not in others"):
        require_right(tw.solve(solver, (0, 1), None, SAMPLES, t_eval=[1], tol=TOL, missing=-1e30).final, EXACT, np.nan)


@pytest.mark.parametrize("bad", [0, 100])
def test_nan_in_one_sample_is_still_that_samples_failure(bad):
    solver = Sealed(whole(lambda u, p: np.where(LIVE | (p["a"] != SAMPLES["a"][bad]), u, np.nan)))
    with pytest.raises(tw.NonFiniteError, match=f"sample {bad}.*missing=np.nan"):
        tw.solve_full(solver, (0, 1), None, SAMPLES, t_eval=[1])
    with pytest.warns(tw.TdbCurWarning, match="1 of the runs failed"):
        assert tw.solve_full(solver, (0, 1), None, SAMPLES, t_eval=[1], on_failure="skip").failed.tolist() == [bad]


def test_a_huge_value_that_the_solver_moves_is_data():
    solver = Traced(step=lambda t, dt, u, p: u + 0.2 * p["a"] * (np.roll(u, 1) - 2 * u + np.roll(u, -1)))
    given = solver, (0, 20), 1e20 * (np.arange(N) == 60), SAMPLES
    got, exact = tw.solve(*given, dt=1, tol=TOL).final.to_dense(), tw.solve_full(*given, dt=1).final.to_dense()
    assert np.linalg.norm(got - exact) < TOL * np.linalg.norm(exact) and np.allclose(exact.sum(axis=0), 1e20)


def test_a_run_goes_on_from_a_result_with_no_data():
    solver = Traced(step=explicit)
    half = tw.solve(solver, (0, 0.5), np.where(LIVE, 1 + X, -9999), SAMPLES, dt=0.1, tol=TOL / 3, missing=-9999)
    require_right(
        tw.solve(solver, (0.5, 1), half.final, SAMPLES, dt=0.1, tol=TOL / 3, missing=-9999).final, EXACT, np.nan
    )


@pytest.mark.long
def test_exports_and_figures_leave_them_out():
    solution = solved(Traced(step=explicit), 1e30, tol=TOL, missing=1e30)
    assert np.isnan(solution.to_xarray()["mean"].values[:, :DEAD]).all()
    for each in solution, solved(Traced(step=explicit), 1e30, tol=TOL):
        assert max(abs(limit) for axes in each.plot().axes for limit in axes.get_ylim()) < 10


@pytest.mark.parametrize(
    "values", [[1e20, 3e19, 1e19], [-999, -2000, 5], [1e12, 0, 0], [999, 1, 2], [1.2345678e30, 1, 2]]
)
def test_ordinary_data_are_not_markers(values):
    assert not marked(Layout({None: (3,)}), np.array(values, float), None).any()


@pytest.mark.parametrize("missing", ["nan", np.inf, True, [1]])
def test_a_wrong_missing_is_refused(missing):
    with pytest.raises(tw.InputError, match="missing is"):
        solved(Traced(step=explicit), 0.0, missing=missing)


@pytest.mark.parametrize("entry", [tw.solve, tw.solve_full])
def test_nan_that_reaches_only_the_wall_of_carried_tendencies(entry):
    def step(t, dt, y, p):
        new = np.append(p["a"] * np.diff(y["h"]), 0)
        u = y["u"] + dt * (23 * new - 16 * y["old"] + 5 * y["older"]) / 12
        u[-2:] = 0
        return {"h": y["h"] + dt * np.diff(u, prepend=0), "u": u, "old": new, "older": y["old"]}

    y0 = {"h": np.append(np.cos(9 * X[:-1]), np.nan)} | {name: np.zeros(N) for name in ("u", "old", "older")}
    final = entry(Traced(step=step), (0, 1.0), y0, SAMPLES, dt=0.1).final
    for j in 0, 77:
        y = y0
        for _ in range(10):
            y = step(0, 0.1, y, {"a": SAMPLES["a"][j]})
        assert np.isnan(y["older"][-2])
        for name in y:
            np.testing.assert_allclose(final.sample(j)[name], y[name], atol=1e-3 * np.nanmax(abs(y[name])))
