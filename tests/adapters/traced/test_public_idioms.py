"""Idioms of public solvers, against a plain loop over the same step."""

from numbers import Real

import numpy as np
import pytest
import scipy.fft
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sl

import tdbcur_wrap as tw
from tdbcur_adapters import Traced
from tdbcur_adapters.traced import memory, paths
from tests.support.solvers import relative

N = 60
X = np.linspace(0, 1, N)
Y0 = np.sin(np.pi * X) + 0.3
SAMPLES = {"k": np.linspace(0.1, 0.2, 80)}


def plain(step, y0=Y0, steps=3, samples=SAMPLES):
    """(n, s). `step` is called with no arguments for each sample, and gives a new solver."""
    columns = []
    for k in samples["k"]:
        u, own = y0.copy(), step()
        for t in range(steps):
            u = own(float(t), 1.0, u, {"k": k})
        columns.append(np.concatenate([*u.values()]) if isinstance(u, dict) else u)
    return np.transpose(columns)


def assert_recorded(step, y0=Y0):
    solution = tw.solve(Traced(step=step), (0, 3), y0, SAMPLES, dt=1, tol=1e-4)
    assert solution.stats.method == "windowed"
    assert relative(solution.final, plain(lambda: step, y0)) < 1e-4


def second(u):
    return np.roll(u, 1) - 2 * u + np.roll(u, -1)


def band(k):
    return np.array([-0.9 * k * (1 + X), 1 + 2 * k * (1 + X), -0.4 * k * (1 + X)])


def matrix(k):
    return sp.diags_array(band(k), offsets=[1, 0, -1], shape=(N, N), format="csc")


def blocks(k):
    return 2 * np.eye(2) + k * np.array([[0, 3], [1, 0]]) * X[::2, None, None]


def reads_b(solve):
    def step(u, k):
        solve(b := u.copy(), k)
        return b

    return step


SOLVES = {
    "shift": lambda u, k: sl.minres(matrix(k) + matrix(k).T, u, shift=-k, rtol=1e-12)[0],
    "overwrite_b": reads_b(lambda b, k: la.solve_banded((1, 1), band(k), b, overwrite_b=True)),
    "overwrite_b by position": reads_b(lambda b, k: la.solve_banded((1, 1), band(k), b, False, True)),
    "overwrite_x": reads_b(lambda b, k: scipy.fft.dct(np.add(b, k, b), norm="ortho", overwrite_x=True)),
    "transposed stack": lambda u, k: la.solve(blocks(k), u.reshape(-1, 2, 1), transposed=True).ravel(),
    "triangular stack": lambda u, k: la.solve_triangular(blocks(k), u.reshape(-1, 2, 1), "T", True).ravel(),
    "stack of bands": lambda u, k: la.solve_banded(
        (1, 1), np.stack(np.split(band(k), 2, 1)), u.reshape(2, -1, 1)
    ).ravel(),
    "stack of sides": lambda u, k: np.linalg.solve(matrix(k).toarray()[:10, :10], u.reshape(3, 10, 2)).ravel(),
    "sparse sides": lambda u, k: sl.spsolve(matrix(k), sp.csc_array(np.c_[X, X**2])).toarray()[:, 1] + u / 2,
    "by name": lambda u, k: sl.spsolve(b=u, A=sp.diags(diagonals=[1 + k * X, -k * X[1:]], offsets=[0, 1]).tocsc()),
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_solver_heeds_its_arguments(name):
    assert_recorded(lambda t, dt, u, p: SOLVES[name](u, p["k"]))


def test_what_a_solver_leaves_in_its_matrix_is_refused_by_name():
    def step(t, dt, u, p):
        la.solveh_banded(ab := np.asfortranarray(band(p["k"])[[0, 0, 1]] + [[0], [0], [1]]), u, overwrite_ab=True)
        return u * ab[2]

    with pytest.raises(tw.InputError, match="solveh_banded with overwrite_ab=True"):
        tw.check(Traced(step=step), (0, 3), Y0, SAMPLES, dt=1)


def test_a_test_of_type_sees_arrays_and_numbers():
    def step(t, dt, u, p):
        k = p["k"]
        if not (isinstance(k * X, np.ndarray) and isinstance(k, Real) and np.isscalar(k)) or isinstance(k, np.ndarray):
            raise TypeError
        return u + k * second(u)

    assert_recorded(step)


def test_real_fields_beside_a_complex_one():
    def step(t, dt, y, p):
        hat = (y["hat"] + 0.1 * np.fft.rfft(y["c"] * y["w"])) / (1 + p["k"] * 1j * np.arange(N // 2 + 1))
        return {"hat": hat, "c": np.fft.irfft(hat), "w": 0.9 * y["w"]}

    assert_recorded(step, {"hat": np.zeros(N // 2 + 1, complex), "c": Y0, "w": X})


def relaxes(limit):
    def step(t, dt, u, p):
        guess, done, turns = u, False, 0
        while not done:
            new = (u + p["k"] * (np.roll(guess, 1) + np.roll(guess, -1))) / (1 + 2 * p["k"])
            turns += 1
            done = np.abs(new - guess).max() < 1e-6 or turns >= limit
            guess = new
        return guess

    return step


def test_a_loop_with_too_many_ways_out_is_refused_after_a_few_passes(monkeypatch):
    work, spend = [], memory.Recorder.spend
    monkeypatch.setattr(memory.Recorder, "spend", lambda *given: work.append(1) or spend(*given))
    with pytest.raises(tw.InputError, match="a loop that ends on a test"):
        Traced(step=relaxes(100))._trace(0.0, 1.0, np.dtype(float), SAMPLES, (N,))
    assert len(work) < 5000  # trying each way out in turn takes over ten times as many


def shuffles(t, dt, u, p):
    for _ in range(30):
        u[1:] = u[:-1] * p["k"]
    return u


@pytest.mark.parametrize(
    ("module", "bounds", "step", "message"),
    [
        (paths, {"WORK_OF_WAYS": 2000}, relaxes(12), "so many ways"),
        (memory, {"HELD_EACH": 10, "LEAST_HELD": 0}, shuffles, "over 600 entries"),
    ],
)
def test_a_recording_is_bounded_by_counted_work(monkeypatch, module, bounds, step, message):
    def record():
        return Traced(step=step)._trace(0.0, 1.0, np.dtype(float), SAMPLES, (N,))

    record()
    for name, value in bounds.items():
        monkeypatch.setattr(module, name, value)
    with pytest.raises(tw.InputError, match=message):
        record()
