"""Declaring hooks, and what a hook may get away with."""

import functools
import threading
import traceback
import types

import numpy as np
import pytest

import tdbcur_wrap as tw
from tests.support import solvers
from tests.support.solvers import N, Rhs, Step, draws, reference, relative, ring, run, slope, slope_on, with_hooks


def wrong_default(t, state, params=None): ...
def keyword_only(t, state, *, params): ...
def generator(state):
    yield state


class Unmarked(Rhs):
    def rhs_rows(self, state): ...


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (with_hooks(adjacency=None), "lacks the hook adjacency.*hookimpl"),
        (with_hooks(rhs_rows=None), "lacks the hook rhs_rows"),
        (Unmarked(), "lacks the hook rhs_rows. It has rhs_rows without the mark"),
        (object(), "neither step_columns and step_rows, nor"),
        (slope, "use an adapter"),
        (Rhs, r"is a class. Pass an instance: Rhs\("),
        (with_hooks(rhs_colums=lambda state: state), "'rhs_colums'.*Did you mean 'rhs_columns'"),
        (with_hooks(step_rows=lambda state: state), "mixes the two kinds"),
        (with_hooks(rhs_columns=lambda state, parms: state), "'parms' of rhs_columns.*Did you mean 'params'"),
        (with_hooks(rhs_columns=lambda dt, state: state), "'dt' of rhs_columns is not one"),
        (with_hooks(rhs_columns=wrong_default), "'params' of rhs_columns has a default"),
        (with_hooks(rhs_columns=lambda state, param=None: state), "'param' of rhs_columns has a default"),
        (with_hooks(rhs_columns=keyword_only), "'params' of rhs_columns is keyword-only"),
        (with_hooks(rhs_columns=lambda *args: 0), "by name"),
        (with_hooks(rhs_columns=generator), "generator"),
        (with_hooks(rhs_columns=lambda state: state.T), r"rhs_columns returned shape \(3, 96\).*\(96, 3\)"),
        (with_hooks(rhs_columns=lambda state: state[:, :1]), r"returned shape \(96, 1\)"),
        (with_hooks(rhs_rows=lambda state: state), "rhs_rows returned shape.*each entry of `rows`"),
        (with_hooks(rhs_columns=lambda: None), "rhs_columns returned NoneType"),
        (with_hooks(rhs_columns=lambda state: {"u": state}), "returned dict"),
        (with_hooks(rhs_columns=lambda state: 1j * state), "complex values for a real state.*Make y0 complex"),
        (with_hooks(Step, step_columns=lambda: None), "returned None and left `state` as it was"),
        (with_hooks(adjacency=lambda rows: rows - 1), "row -1, which does not exist.*modulo"),
        (with_hooks(adjacency=lambda rows: rows * 1.0), "integer row indices"),
        (with_hooks(adjacency=lambda rows: np.ones(N, bool)), "integer row indices"),
        (with_hooks(adjacency=lambda rows: None), "adjacency returned NoneType"),
        (with_hooks(rhs_columns=lambda params: params["Nu"]), "no parameter 'Nu'; they have 'nu', 'rate'. Did you"),
    ],
)
def test_a_faulty_hook_is_named(solver, message):
    with pytest.raises(tw.TdbCurError, match=message):
        run(ring(solver=solver), rank=4)


def test_an_exception_keeps_its_traceback_and_gains_the_hook_and_the_time():
    def fails_late(t, state, params, rows, support):
        return slope_on(t, state, params, rows, support) + 0 / (t < 0.4999)

    def in_the_solver(t, state, params, rows, support):
        return fails_late(t, state, params, rows, support)

    with pytest.raises(ZeroDivisionError) as caught:
        run(ring(solver=with_hooks(rhs_rows=in_the_solver)), rank=4)
    text = "".join(traceback.format_exception(caught.value))
    assert "in fails_late" in text
    assert "hook rhs_rows at t = 0.5." in text


class Awkward(Rhs):
    """Nothing here may be evaluated, compared or pickled."""

    lock = threading.Lock()
    __hash__ = None

    @property
    def costly(self):
        raise AssertionError

    def __eq__(self, other):
        raise AssertionError


def decorated(function):
    return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))


def overwriting(function):
    @functools.wraps(function)
    def hook(t, state, *rest):
        result = function(t, state, *rest)
        state[...] = np.nan
        return result

    return hook


def reusing(function, buffer):
    @functools.wraps(function)
    def hook(*arguments):
        result = function(*arguments)
        out = buffer[: result.size].reshape(result.shape)
        out[...] = result
        return out

    return hook


class InPlace(Step):
    @tw.hookimpl
    def step_columns(self, t, dt, state, params):
        state[...] = super().step_columns(t, dt, state, params)

    @tw.hookimpl
    def step_rows(self, t, dt, state, params, rows, support):
        state[np.searchsorted(support, rows)] = super().step_rows(t, dt, state, params, rows, support)


def as_module():
    module = types.ModuleType("solver")
    for name in "rhs_columns", "rhs_rows", "adjacency":
        setattr(module, name, getattr(Rhs(), name))
    return module


BUFFER = np.empty(N * 200)
RHS, STEP = Rhs(), Step()
QUIRKS = {
    "module": (Rhs, as_module()),
    "properties": (Rhs, Awkward()),
    "decorated": (Rhs, with_hooks(rhs_columns=decorated(RHS.rhs_columns))),
    "own default": (Rhs, with_hooks(rhs_columns=lambda t, state, params, rate=1: rate * slope(t, state, params))),
    "rest by keyword": (Rhs, with_hooks(rhs_columns=lambda state, **rest: slope(rest["t"], state, rest["params"]))),
    "set": (Rhs, with_hooks(adjacency=lambda rows: set(solvers.reach(rows, 1)) - set(rows))),
    "fortran": (Rhs, with_hooks(rhs_columns=lambda t, state, params: np.asfortranarray(slope(t, state, params)))),
    "overwrites": (Rhs, with_hooks(rhs_columns=overwriting(RHS.rhs_columns), rhs_rows=overwriting(RHS.rhs_rows))),
    "one buffer": (
        Rhs,
        with_hooks(rhs_columns=reusing(RHS.rhs_columns, BUFFER), rhs_rows=reusing(RHS.rhs_rows, BUFFER)),
    ),
    "one buffer, steps": (
        Step,
        with_hooks(Step, step_columns=reusing(STEP.step_columns, BUFFER), step_rows=reusing(STEP.step_rows, BUFFER)),
    ),
    "in place": (Step, InPlace()),
}


@pytest.mark.parametrize("options", [{"tol": 1e-4}, {"rank": 5, "method": "classic"}])
@pytest.mark.parametrize("quirk", QUIRKS)
def test_a_quirk_changes_nothing(quirk, options):
    pure, quirky = QUIRKS[quirk]
    answers = [run(ring(solver=solver, t_span=(0, 0.3)), **options) for solver in (pure(), quirky)]
    np.testing.assert_array_equal(*(answer.final.to_dense() for answer in answers))
    np.testing.assert_array_equal(*(answer.error_estimates for answer in answers))


def test_columns_name_the_samples_at_hand():
    samples = draws()
    by_index = lambda t, state, columns: slope(t, state, {k: v[columns] for k, v in samples.items()})  # noqa: E731
    assert relative(run(ring(solver=with_hooks(rhs_columns=by_index))).final, reference(samples)) < 1e-4


def test_a_solver_cannot_spoil_the_parameters():
    def doubles(t, state, params):
        params["nu"] *= 2

    with pytest.raises(ValueError, match="read-only"):
        run(ring(solver=with_hooks(rhs_columns=doubles)))


def test_solve_full_needs_only_the_column_hook():
    solution = run(ring(solver=with_hooks(rhs_rows=None, adjacency=None)), tw.solve_full)
    assert relative(solution.final, reference(draws())) < 1e-14
