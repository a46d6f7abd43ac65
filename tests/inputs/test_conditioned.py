"""Conditioned random fields, against the Gaussian formulas."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import tdbcur_wrap as tw
from tdbcur_adapters import Traced

X, Y = np.linspace(0, 200, 11), np.linspace(0, 100, 9)
POINTS = np.stack(np.meshgrid(X, Y, indexing="ij"), axis=-1).reshape(-1, 2)
PLACES, VALUES, NOISE = [3, 50, 52, 98], np.array([1.5, 2.4, 2.2, 3.0]), np.array([0, 0.1, 0, 0.3])
STD = 0.5 + POINTS[:, 0] / 400


def prior(**options):
    return tw.RandomField((X, Y), kernel="matern32", length=[80, 40], std=STD.reshape(11, 9), mean=2, **options)


def test_the_mean_and_covariance_are_those_of_kriging():
    distances = 3**0.5 * cdist(POINTS / [80, 40], POINTS / [80, 40])
    C = np.outer(STD, STD) * (1 + distances) * np.exp(-distances)
    gain = C[:, PLACES] @ np.linalg.inv(C[np.ix_(PLACES, PLACES)] + np.diag(NOISE**2))
    at_once = prior(terms=99).conditioned(POINTS[PLACES] + [3, -2], VALUES, noise=NOISE)
    in_turn = prior(terms=99).conditioned(POINTS[3], 1.5).conditioned(POINTS[PLACES[1:]], VALUES[1:], noise=NOISE[1:])
    for field in at_once, pickle.loads(pickle.dumps(in_turn)):
        mean = field(np.zeros(101)).ravel()
        modes = field(np.eye(101)).reshape(101, -1) - mean
        assert_allclose(mean, 2 + gain @ (VALUES - 2), atol=1e-9)
        assert_allclose(modes.T @ modes, C - gain @ C[PLACES], atol=1e-9)
        assert field.variance == pytest.approx(1)


def test_more_exact_values_than_terms_are_honoured_with_a_warning():
    values = prior(terms=99)(np.random.default_rng(0).standard_normal(99)).ravel()[::3]
    with pytest.warns(tw.TdbCurWarning, match="variance that the measurements leave"):
        field = prior(variance=0.9).conditioned(POINTS[::3], values)
    assert field.terms < len(values)
    assert_allclose(field(tw.draw({"xi": field}, 5)["xi"]).reshape(5, -1)[:, ::3], [values] * 5, atol=1e-8)


def test_a_conditioned_field_can_be_recorded():
    field = prior().conditioned(POINTS[PLACES], VALUES, noise=NOISE)
    solver = Traced(step=lambda t, dt, u, params: u * field(params["xi"]))
    tw.check(solver, (0, 1), np.ones((11, 9)), tw.draw({"xi": field}, 20), dt=1)


@pytest.mark.parametrize(
    ("points", "values", "noise", "message"),
    [
        ([[50, 900]], [2], 0, "correlation lengths from"),
        ([[60, 50], [61, 50]], [2, 3], 0, "share its nearest point"),
        ([[50, 50]], [2, 3], 0, "a row of 2 coordinates"),
        ([[50, 50]], [np.nan], 0, "finite"),
        ([[50, 50]], [2], -1, "zero or more"),
    ],
)
def test_bad_measurements_are_refused(points, values, noise, message):
    with pytest.raises(tw.InputError, match=message):
        prior().conditioned(points, values, noise=noise)


def test_values_in_the_wrong_units_are_warned_of():
    with pytest.warns(tw.TdbCurWarning, match="logarithms"):
        prior().conditioned(POINTS[PLACES], np.exp(VALUES))
