import itertools

import numpy as np
import pytest

import tdbcur_wrap as tw
from tdbcur_adapters import Sparse
from tests.support.solvers import N, Rhs, Step, reach, ring, run, slope, slope_on, with_hooks

COUNTER = itertools.count()


def mixing(t, state, params):
    return slope(t, state, params) + 0.01 * state.mean()


def by_block(t, state, params, rows, support):
    return slope_on(t, state, params, rows, support) + (state.shape[1] == 1)


def by_dict(t, state, params, rows, support):
    values = dict(zip(support, state, strict=True))
    return slope_on(t, state, params, rows, support) + 0 * np.array([values[(row + 2) % N] for row in rows])


FAULTS = {
    "one-sided": (with_hooks(adjacency=lambda rows: (rows + 1) % N), "too narrow.*row 0 depends on row 95"),
    "no wrap": (with_hooks(adjacency=lambda rows: np.clip([rows - 1, rows + 1], 0, N - 1)), "too narrow"),
    "shallow": (with_hooks(Step, adjacency=lambda rows: reach(rows, 3)), "too narrow.*one stencil further"),
    "reads more": (with_hooks(rhs_rows=by_dict), "too narrow.*KeyError"),
    "other formula": (
        with_hooks(rhs_rows=lambda t, state, params, rows, support: 1.0001 * slope_on(t, state, params, rows, support)),
        "rhs_rows and rhs_columns disagree.*same formula",
    ),
    "rows by block": (with_hooks(rhs_rows=by_block), "disagree"),
    "mixed states": (with_hooks(rhs_columns=mixing), "not independent"),
    "first sample's parameter": (
        with_hooks(rhs_columns=lambda t, state, params: slope(t, state, {k: v[0] for k, v in params.items()})),
        "not independent",
    ),
    "hidden state": (with_hooks(rhs_columns=lambda state: state + 1e-6 * next(COUNTER)), "not repeatable"),
}


@pytest.mark.parametrize("solver", [Rhs(), Step()])
def test_sound_hooks_pass(solver):
    assert run(ring(solver=solver), tw.check) is None


@pytest.mark.parametrize("y0", [ring().y0, np.zeros(N)], ids=["smooth", "zero"])
@pytest.mark.parametrize("entry", [tw.check, tw.solve])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_found_before_the_run(fault, entry, y0):
    solver, message = FAULTS[fault]
    with pytest.raises(tw.TdbCurError, match=message):
        run(ring(solver=solver, y0=y0), entry)


@pytest.mark.parametrize("row", [17, 50, 83])
def test_check_tries_every_row(row):
    def rhs_rows(t, state, params, rows, support):
        return slope_on(t, state, params, rows, support) + (rows == row)[:, None]

    with pytest.raises(tw.TdbCurError, match=f"row {row} "):
        run(ring(solver=with_hooks(rhs_rows=rhs_rows)), tw.check)


@pytest.mark.parametrize("options", [{"entry": tw.check}, {"rank": 6}, {"rank": 6, "method": "classic"}, {}])
def test_a_fault_that_starts_late_is_found(options):
    def rhs_rows(t, state, params, rows, support):
        return slope_on(t, state, params, rows, support) + 1e-4 * (t > 0.6)

    with pytest.raises(tw.TdbCurError, match=r"disagree at t = 0\.7"):
        run(ring(solver=with_hooks(rhs_rows=rhs_rows)), **options)


@pytest.mark.parametrize("function", [lambda u: np.sqrt(u * (1 - u)), lambda u: np.sqrt(u - 1), np.log])
def test_a_solver_with_a_narrow_domain_passes(function):
    solver = Sparse(lambda t, u, ops, params: function(u))
    assert run(ring(solver=solver, y0=np.ones(N)), tw.check) is None
