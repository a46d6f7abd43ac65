"""Bad input to any adapter is an `InputError`, and the user's own `except ValueError` cannot swallow a refusal."""

import functools
import inspect
from contextlib import suppress

import numpy as np
import pytest
import scipy.sparse

import tdbcur_adapters as ta
import tdbcur_problems
import tdbcur_wrap as tw

Y0, SAMPLES = np.linspace(1, 2, 40), {"k": np.linspace(0.1, 0.2, 30)}
RAGGED = [[1.0], [1.0, 2.0]]
NEVER_VALID = [object(), 2j]
OFTEN_WRONG = [None, -1, 0.3, np.nan, "", "x", b"x", [], {}, RAGGED, np.ones(3), {1: 2}, {"a": RAGGED}, {"a": "b"}, len]


def rhs(t, u, ops, params):
    return -u


# Good arguments for each public name. Each in turn is then replaced, and so is each default.
GOOD = {
    "Coupled": {"rhs": rhs},
    "Dirichlet": {},
    "Executable": {"command": "echo"},
    "Neumann": {},
    "Opaque": {"kernel": rhs},
    "Patches": {"step": rhs},
    "Sealed": {"fine": rhs},
    "Sparse": {"rhs": rhs},
    "Spectral": {"rhs": rhs},
    "Stencil": {"rhs": rhs, "shape": 40},
    "Traced": {"step": rhs},
    "assembler": {"build": lambda k: 2 * k, "coefficient": np.ones(3)},
    "central": {"derivative": 1, "spacing": 0.1},
    "chebyshev": {"points": 5},
    "fourier": {"shape": 8, "length": 1.0},
    "laplacian": {"spacing": 0.1},
    "upwind": {"spacing": 0.1},
}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ta.__all__)
def test_any_argument_is_either_taken_or_an_input_error(name):
    make, faults = functools.partial(getattr(ta, name), **GOOD[name]), []
    make()
    for argument in inspect.signature(make).parameters:
        for value in NEVER_VALID + OFTEN_WRONG:
            try:
                make(**{argument: value})
                faults += [(argument, value, "was taken")] * (value is NEVER_VALID[0])
            except tw.InputError:
                pass
            except Exception as error:
                faults.append((argument, value, error))
    assert not faults


@pytest.mark.parametrize("make", [tdbcur_problems.adr, tdbcur_problems.burgers, tdbcur_problems.groundwater])
@pytest.mark.parametrize("params", [{"xi": np.zeros((4, 2))}, {"other": np.zeros(4)}])
def test_a_problem_refuses_other_samples(make, params):
    with pytest.raises(tw.InputError, match="xi"):
        make(params=params)


def or_else(attempt):
    """A function of the state that goes on in another way after a `ValueError`."""

    def slope(u, ops=None):
        with suppress(ValueError):
            return attempt(u, ops)
        return 0 * u

    return slope


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda u, ops: np.sort(u, axis=0), "np.sort"),
        (lambda u, ops: ops.missing(u), "ops.missing"),
        (lambda u, ops: ops.A(u[1:]), "Operator 'A'"),
    ],
)
@pytest.mark.parametrize("adapter", ["Sparse", "Spectral", "Coupled", "Stencil"])
def test_a_right_hand_side_cannot_swallow_its_refusal(adapter, attempt, message):
    slope = or_else(attempt)
    more = [40, {"A": {0: 1.0}}, "neumann"] if adapter == "Stencil" else [{"A": scipy.sparse.eye_array(40)}]
    solver = getattr(ta, adapter)(lambda t, u, ops, params: slope(u, ops), *more)
    with pytest.raises(tw.InputError, match=message):
        tw.solve(solver, (0, 1), Y0, SAMPLES, dt=0.5, rank=2)


def test_a_traced_step_cannot_swallow_its_refusal():
    def step(t, dt, u, params):
        for _ in range(3):
            try:
                return np.sort(u) * params["k"]
            except ValueError:
                retries.append(1)

    retries = bytearray()  # a recording would put a list back as it was
    with pytest.raises(tw.InputError, match=r"cannot record numpy\.sort"):
        tw.check(ta.Traced(step=step), (0, 1), Y0, SAMPLES, dt=0.5)
    assert not retries


def test_a_step_cannot_swallow_its_use_of_an_earlier_recording():
    @functools.cache
    def store():
        return []

    def step(t, dt, u, params):
        store().extend([u] * (type(u) is not np.ndarray))
        return or_else(lambda u, ops: u + 0 * store()[0])(u) if store() else u

    with pytest.raises(tw.InputError, match="hidden state"):
        tw.check(ta.Traced(step=step), (0, 1), Y0, SAMPLES, dt=0.5)


def test_a_failed_run_of_a_program_is_not_bad_input():
    for command in "false", "echo words":
        with pytest.raises(tw.TdbCurError, match="exit code") as caught:
            ta.Executable(command)({}, [1.0])
        assert not isinstance(caught.value, ValueError)
    with pytest.raises(tw.InputError, match="the names are"):
        ta.Executable("echo {{k}}")({}, [1.0])
