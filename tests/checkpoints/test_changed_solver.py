"""A checkpoint of whole runs notices a changed function, and is not misled by noise."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tdbcur_wrap as tw
from tdbcur_adapters import Sealed, Traced
from tests.support import STORED

X, RATES = np.linspace(0, 1, 30), {"a": np.linspace(0, 1, 60)}
EXACT = np.exp(-np.outer(X, RATES["a"]))


def decay(p, times):
    return np.exp(-p["a"] * times[:, None] * X)


def study(fine, path, entry=tw.solve_full, **models):
    return entry(Sealed(fine=fine, **models), (0, 1), None, RATES, checkpoint=path)


def assert_refused(action, path, message):
    before = {each: each.read_bytes() for each in Path(path).parent.iterdir()}
    with pytest.raises(tw.InputError, match=rf"{message}.*Restore it.*another path"):
        action()
    assert {each: each.read_bytes() for each in Path(path).parent.iterdir()} == before


@pytest.mark.parametrize("entry", [tw.solve, tw.solve_full])
@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (lambda p, times: decay(p, 1.000001 * times), "differs from the saved one"),  # but not where a is zero
        (lambda p, times: decay(p, times)[:, 1:], r"shape is \(29,\) where it was \(30,\)"),
        (lambda p, times: decay(p, times) + 1j * X, "differs from the saved one"),
    ],
)
def test_a_changed_function_is_refused_and_the_old_one_carries_on(changed, message, entry, tmp_path):
    path, seen = tmp_path / "runs", []
    study(decay, path, entry)
    assert_refused(lambda: study(changed, path, entry), path, rf"solver has changed.*sample \d+ .*{message}")
    again = study(lambda p, times: seen.append(p["a"]) or decay(p, times), path, entry)
    assert len(seen) == 1
    assert_allclose(again.final.to_dense(), EXACT, atol=1e-3)


def test_a_change_to_a_small_field_is_noticed(tmp_path):
    def fields(flux):
        return lambda p, times: {"pressure": 1e5 * decay(p, times), "flux": flux * decay(p, times)}

    study(fields(1e-8), path := tmp_path / "runs")
    assert_refused(lambda: study(fields(2e-8), path), path, "by 5.0e-01 of its size")


def test_a_changed_coarse_model_is_refused(tmp_path):
    samples, path = {"xi": np.random.default_rng(0).random((400, 12))}, tmp_path / "runs"

    def solve(factor):
        def fine(p, times):
            return np.sin(np.outer(times, X) * p["xi"].sum() * 3 + np.abs(p["xi"] - 0.5).sum())

        solver = Sealed(fine=fine, coarse=lambda p, times: factor * fine(p, times), coarse_cost=1e-4)
        return tw.solve(solver, (0, 1), None, samples, tol=1e-2, checkpoint=path)

    assert solve(1).stats.coarse_runs
    assert_refused(lambda: solve(2), path, "coarse model has changed")


@pytest.mark.parametrize(("noise", "dtype"), [(1e-15, float), (1e-6, float), (1e-7, np.float32)])
def test_noise_is_no_change_and_hides_no_large_one(noise, dtype, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "runs"

    def noisy(p, times):
        return (decay(p, times) * (1 + noise * rng.standard_normal(len(X)))).astype(dtype)

    first = study(noisy, path).final.to_dense()
    assert_array_equal(study(noisy, path).final.to_dense(), first)
    assert_refused(lambda: study(lambda p, times: 1.01 * noisy(p, times), path), path, "differs")


def test_another_machines_rounding_is_no_change(tmp_path):
    study(decay, path := tmp_path / "runs")
    assert_array_equal(study(lambda p, times: decay(p, times) * (1 + 1e-11), path).final.to_dense(), EXACT)


def test_a_run_that_fails_once_does_not_hide_a_change(tmp_path):
    study(decay, path := tmp_path / "runs")
    factors = [2, 2, np.nan]
    assert_refused(lambda: study(lambda p, times: factors.pop() * decay(p, times), path), path, "differs")


@pytest.mark.parametrize(("entry", "options"), [(tw.solve_full, {}), (tw.solve, {"method": "regression"})])
def test_a_step_that_has_changed_only_far_from_y0_is_refused(entry, options, tmp_path):
    def solve(ceiling):
        solver = Traced(step=lambda t, dt, u, p: np.minimum(u + 1 + p["a"] * X, ceiling))
        return entry(solver, (0, 10), 0 * X, RATES, dt=1, checkpoint=tmp_path / "run", **options)

    solve(100)
    assert_refused(lambda: solve(9), tmp_path / "run", "solver has changed")
    assert_allclose(solve(100).final.to_dense(), 10 * (1 + np.outer(X, RATES["a"])), rtol=1e-3)


def test_the_stored_log_is_checked_too(tmp_path):
    path, seen = shutil.copy(STORED / "run-log-1", tmp_path), []

    def solve(factor):
        def fine(p, times):
            seen.append(p["a"])
            return factor * p["a"] * times[:, None] * [1, 2]

        return tw.solve_full(Sealed(fine=fine), (0, 1), None, {"a": [1.0, 2.0]}, checkpoint=path)

    assert_array_equal(solve(1).final.to_dense(), [[1, 2], [2, 4]])
    assert len(seen) == 1
    assert_refused(lambda: solve(3), path, "differs")
