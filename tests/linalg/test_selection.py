import numpy as np
import pytest
from low_rank_toolbox import cssp

from tdbcur_wrap.linalg.selection import compiled_qdeim, deim, inverse_norm, qdeim, select
from tests.support.solvers import random_basis


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("seed", range(6))
def test_deim_and_qdeim_agree_with_low_rank_toolbox(seed, dtype):
    U = random_basis(np.random.default_rng(seed), (80, 1 + 3 * seed), dtype)
    assert deim(U).tolist() == list(cssp.DEIM(U))
    assert qdeim(U).tolist() == list(cssp.QDEIM(U))
    assert dtype is complex or compiled_qdeim(U).tolist() == list(cssp.QDEIM(U))


@pytest.mark.parametrize("compiled", [False, True])
def test_round_off_does_not_choose_between_mirror_images(compiled):
    rng = np.random.default_rng(0)
    half = random_basis(rng, (40, 6)) / np.sqrt(2)
    U = np.vstack([half, half[::-1]])
    choices = {tuple(select(U * (1 + 1e-15 * rng.normal(size=U.shape)), 11, compiled=compiled)) for _ in range(20)}
    assert len(choices) == 1


@pytest.mark.parametrize("seed", range(6))
def test_extra_rows_agree_with_low_rank_toolbox(seed):
    U = random_basis(np.random.default_rng(seed), (80, 2 + seed))
    assert select(U, U.shape[1] + 7).tolist() == list(cssp.gpode(U, oversampling_size=7))


def test_complex_phases_do_not_change_the_choice():
    rng = np.random.default_rng(0)
    U = random_basis(rng, (60, 5))
    turned = np.exp(1j * rng.uniform(0, 6, (60, 1))) * U @ random_basis(rng, (5, 5), complex)
    assert select(turned, 12).tolist() == select(U, 12).tolist()


def test_rank_one_takes_the_largest_entries():
    U = random_basis(np.random.default_rng(0), (30, 1))
    assert select(U, 6).tolist() == np.argsort(-abs(U[:, 0]))[:6].tolist()


@pytest.mark.parametrize("selector", ["deim", "qdeim"])
@pytest.mark.parametrize("U", [np.eye(9)[:, :3], random_basis(np.random.default_rng(1), (9, 3))])
def test_asking_for_too_many_gives_each_row_once(U, selector):
    assert sorted(select(U, 50, selector)) == list(range(9))


def test_a_bound_is_met_with_no_row_to_spare():
    U = random_basis(np.random.default_rng(0), (200, 6))
    rows = select(U, 6, bound=2.0)
    assert np.linalg.norm(np.linalg.pinv(U[rows]), 2) <= 2.0 < inverse_norm(U[rows[:-1]])
