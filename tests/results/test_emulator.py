import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tdbcur_wrap as tw
from tests.support.answer_cases import X, known, solved, states_of
from tests.support.solvers import relative

WANTED = {"k": stats.loguniform(0.1, 1), "a": stats.uniform(), "b": stats.uniform(), "c": stats.uniform()}
FRESH = {name: 0.01 + 0.98 * values for name, values in tw.draw(WANTED, 400, seed=1).items()}


def bump(p):
    return np.exp(-((X - p["a"]) ** 2) / p["k"]) * (1 + np.sin(4 * p["b"] * p["c"]))


def truth(function, samples):
    return np.transpose(states_of(function, samples))


@pytest.mark.parametrize(
    "make",
    [
        lambda: known(bump, tw.draw(WANTED, 120)),
        lambda: known(bump, tw.draw(WANTED, 24, design="saltelli"), full=True),
        lambda: known(bump, {name: np.tile(values, 3) for name, values in tw.draw(WANTED, 50).items()}),
        lambda: solved(bump, tw.draw(WANTED, 200), tw.solve, tol=0.1),
        lambda: solved(bump, tw.draw(WANTED, 32, design="saltelli"), tw.solve, tol=0.1),
    ],
    ids=["random", "saltelli", "repeated", "fitted", "fitted saltelli"],
)
@pytest.mark.filterwarnings("ignore:.*outside the range")
def test_the_error_is_that_on_fresh_samples(make):
    emulator = make().emulator()
    assert 0.25 * emulator.error < relative(emulator(FRESH), truth(bump, FRESH)) < 1.3 * emulator.error < 0.4


def mixed(p):
    wave = np.exp(1j * p["a"] * X[:6]) * {"slip": 1, "stick": 2}[str(p["wall"])]
    return {"h": (1e9 * wave).astype("complex64"), "q": np.array([1e-9 * p["xi"].prod(), np.nan], "complex64")}


@pytest.fixture(scope="module")
def emulator():
    wanted = {"a": stats.uniform(), "xi": stats.uniform(np.ones(2)), "wall": ["slip", "stick"], "g": 9.81}
    return known(mixed, tw.draw(wanted, 60), error=1e-4, weights=np.arange(60.0), failed=(3, 4)).emulator()


NEW = {"a": np.array([0.3, 0.6]), "xi": np.array([[1.2, 1.5], [1.7, 1.4]]), "wall": np.array(["stick", "slip"])}


def test_fields_texts_unused_cells_and_skipped_samples(emulator):
    assert 1e-4 < emulator.error < 1e-2
    state, exact = emulator(NEW | {"w": [3, 1]}, weights="w"), states_of(mixed, NEW)
    for name in "hq":
        assert state.sample(1)[name].dtype == np.complex64
        assert_allclose(state.sample(1)[name], exact[1][name], rtol=1e-2)
        assert_allclose(state.mean()[name], 0.75 * exact[0][name] + 0.25 * exact[1][name], rtol=1e-2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wall": ["slip", "glue"]}, "never had wall = 'glue'"),
        ({"wall": [0, 1]}, "Give the same"),
        ({"a": [1j, 1j]}, "Give the same"),
        ({"g": [9.81, 1.62]}, "effect is not known"),
        ({"xi": [1.5, 1.5]}, r"Give \(k, 2\)"),
        ({"Xi": [1, 1]}, "Did you mean 'xi'"),
        ({"a": None}, "lack 'a'"),
        ({"a": [0.5, np.nan]}, "NaN"),
    ],
)
def test_samples_that_it_cannot_answer_are_refused(emulator, change, message):
    with pytest.raises(tw.TdbCurError, match=message):
        emulator({name: values for name, values in (NEW | change).items() if values is not None})


def test_samples_outside_the_range_are_warned_of():
    wanted = {"k": stats.loguniform(1e-6, 1), "a": stats.uniform(), "b": stats.uniform()}
    samples = tw.draw(wanted, 40, correlation={("a", "b"): 0.99})
    emulator = known(lambda p: np.log(p["k"]) + p["a"] * X + p["b"], samples).emulator()
    inside = pd.DataFrame({"k": [1e-3], "a": [0.2], "b": [0.2]})
    assert_allclose(emulator(inside).sample(0), np.log(1e-3) + 0.2 * X + 0.2, rtol=1e-4)
    for change, cause in ({"k": 1e-9}, "in 'k'"), ({"a": 1.3, "b": 1.3}, "in 'a', 'b'"), ({"b": 0.8}, "combine"):
        with pytest.warns(tw.TdbCurWarning, match=f"1 of the 1 samples lie outside .*{cause}"):
            emulator(inside.assign(**change))


def test_an_emulator_that_cannot_be_trusted_says_so():
    rng, samples = np.random.default_rng(0), {"a": np.linspace(0, 1, 30)}
    with pytest.warns(tw.TdbCurWarning, match="not far below the spread"):
        assert known(lambda p: rng.standard_normal(5), samples).emulator().error > 0.9
    with pytest.warns(tw.TdbCurWarning, match="witnesses=0"):
        known(lambda p: p["a"] * X, samples, error=np.nan).emulator()
    for values, message in (np.arange(30) % 4, "5 independent samples"), (np.ones(30), "No parameter varies"):
        with pytest.raises(tw.TdbCurError, match=message):
            known(lambda p: p["a"] * X, {"a": values}).emulator()
