"""A run survives LAPACK's `gesdd` failing to converge."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tdbcur_wrap as tw
from problems import baselines, implicit_cases
from tdbcur_adapters import Traced
from tdbcur_kernels.svd import pinv, thin_svd
from tests.support.solvers import meets_tol, random_matrix, reference, relative, ring, run

# A stage of PRK4 on nonlinear Burgers at rank 15. NumPy 2.4's SVD fails on it with OpenBLAS on AVX2.
HARD = np.load(Path(__file__).with_name("gesdd_fails.npy"))


@pytest.fixture
def gesdd_fails(monkeypatch):
    def fail(*arguments, **options):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", fail)
    monkeypatch.setattr(np.linalg, "pinv", fail)


def test_a_matrix_that_gesdd_fails_on():
    U, S, Vh = thin_svd(HARD)
    assert_allclose(U * S @ Vh, HARD, atol=1e-12)
    assert_allclose(U.T @ U, np.eye(len(U)), atol=1e-13)
    assert_allclose(S, np.linalg.svdvals(HARD), atol=1e-12)


def test_a_stack_that_gesdd_fails_on(gesdd_fails):
    stack = np.stack([HARD[:, :7], 2 * HARD[:, 7:14]])
    U, S, Vh = thin_svd(stack)
    assert_allclose(U * S[:, None] @ Vh, stack, atol=1e-12)
    assert_allclose(S, np.linalg.svdvals(stack), atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(9, 5), (5, 9), (6, 6), (0, 3)])
def test_the_pseudo_inverse_is_numpys_by_either_driver(shape, dtype, request):
    rng, kind = np.random.default_rng(0), complex if dtype is np.complex128 else float
    matrix = (random_matrix(rng, (shape[0], 3), kind) @ random_matrix(rng, (3, shape[1]), kind)).astype(dtype)
    expected, found = np.linalg.pinv(matrix, rtol=1e-5), [pinv(matrix, 1e-5)]
    if matrix.size:
        request.getfixturevalue("gesdd_fails")
        found.append(pinv(matrix, 1e-5))
    for each in found:
        assert each.dtype == dtype
        assert_allclose(each, expected, atol=100 * np.finfo(dtype).eps)


def test_a_matrix_that_is_not_finite_is_still_refused():
    with pytest.raises(np.linalg.LinAlgError):
        thin_svd(np.full((3, 3), np.nan))


@pytest.mark.parametrize("method", ["windowed", "classic", "regression"])
def test_an_explicit_run_needs_no_gesdd(gesdd_fails, method):
    problem = ring()
    exact = reference(problem.samples)
    assert relative(run(problem, tol=1e-3, method=method).final, exact) < 1e-3


@pytest.mark.long
def test_an_implicit_run_needs_no_gesdd(gesdd_fails):
    step, y0, samples, dt, steps = implicit_cases.aquifer(150, n=16, d=4)
    meets_tol(tw.Problem(Traced(step=step), (0, dt * steps), y0, samples, dt), 1e-3)


def test_a_baseline_does_not_count_it_as_diverging(gesdd_fails):
    assert_allclose(baselines.truncated(HARD, np.eye(len(HARD)), 15).dense(), HARD, atol=1e-9)
