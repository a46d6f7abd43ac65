"""A run that cannot gain gives up early, and names the true cause."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import cg

import tdbcur_wrap as tw
from problems import escapes
from tdbcur_adapters import Traced
from tdbcur_wrap.controllers import draft_cost

Z = np.linspace(0, 1, 120)
SAMPLES = {"a": np.linspace(1, 2, 150), "b": np.random.default_rng(1).random(150)}
G = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(119, 120), format="csr")


def stiffness(p):
    return G.T @ scipy.sparse.diags_array(3 * p["a"] * (1 + p["b"] * Z[1:])) @ G


def warning(step, tol, samples=SAMPLES):
    with pytest.warns(tw.TdbCurWarning, match="Running every sample") as caught:
        tw.solve(Traced(step=step), (0, 1), np.sin(np.pi * Z) + 0.3, samples, dt=0.25, tol=tol)
    return str(caught[0].message)


def test_a_loose_rtol_is_named_with_its_line():
    said = warning(lambda t, dt, u, p: cg(scipy.sparse.eye_array(120) + stiffness(p), u, rtol=1e-4)[0], 1e-5)
    assert "cg at " in said and "rtol = 0.0001" in said and "no low rank" not in said


def test_rows_that_fail_on_an_ensemble_of_low_rank_are_named():
    def step(t, dt, u, p):
        return cg(stiffness(p), 1e-3 * np.cos(np.pi * Z) * (1 + p["b"]), x0=u, rtol=1e-10)[0]

    said = warning(step, 1e-4)
    assert "rows are unstable or inaccurate" in said and "first guess" in said and "no low rank" not in said


def test_no_low_rank_is_said_when_the_columns_show_it():
    samples = {"xi": np.random.default_rng(0).standard_normal((300, 120))}
    assert "has no low rank" in warning(lambda t, dt, u, p: u + p["xi"], 1e-3, samples)


@pytest.mark.parametrize("tol", [1e-3, 1e-4])
def test_projected_systems_that_outweigh_the_solver_are_given_up_before_any_pass(tol, monkeypatch):
    monkeypatch.setattr(draft_cost, "AT_STAKE", 0)
    step, y0, samples, dt, _ = escapes.rough_rod(500, n=1000)
    with pytest.warns(tw.TdbCurWarning, match="Running every sample"):
        stats = tw.solve(Traced(step=step), (0, 10 * dt), y0, samples, dt=dt, tol=tol).stats
    assert stats.column_entries < 1.05 * stats.full_entries and not stats.row_entries
