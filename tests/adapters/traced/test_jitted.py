"""Helpers under Numba are recorded through their Python functions, and compared with the compiled ones."""

import functools
import sys

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tdbcur_wrap as tw
from tdbcur_adapters import Traced
from tdbcur_adapters.traced import memory
from tests.adapters.traced.test_public_idioms import SAMPLES, Y0, N, X, assert_recorded


@numba.njit
def flux(u, k):
    return k * (u[1:] - u[:-1])


@numba.jit
def diffuse(u, k):
    new, faces = np.zeros(len(u), dtype=numba.float64), flux(u, numba.float64(k))
    for i in numba.prange(1, len(u) - 1):
        new[i] = faces[i] - faces[i - 1]
    return u + new


@numba.stencil(cval=0.5, standard_indexing=("weights",))
def lopsided(a, weights):
    return weights[0] * a[-2, 0] + weights[1] * a[0, 1]


class Model:
    module, spread = sys.modules[__name__], staticmethod(diffuse)

    def __init__(self):
        self.fixed = functools.partial(diffuse, k=0.1)
        self.damped = numba.vectorize(lambda x: x / (1 + x * x) if x > 0.5 else x)

    def step(self, t, dt, u, p):
        u = self.module.diffuse(self.spread(self.fixed(u), p["k"]), p["k"])
        self.damped(u, out=u)
        return u


@pytest.mark.long
def test_helpers_are_recorded_wherever_they_are_held():
    assert_recorded(Model().step)
    assert flux(Y0[::2], 1).shape == (N // 2 - 1,)  # it can still be compiled for other types


def record(step, shape=(N,)):
    return Traced(step=step)._trace(0.0, 1.0, np.dtype(float), SAMPLES, shape)


def test_a_stencil():
    got = record(lambda t, dt, u, p: lopsided(u, np.array([p["k"], 2.0])), (6, 10))
    grid, expected = Y0.reshape(6, 10), np.full((6, 10), 0.5)
    expected[2:, :-1] = 0.1 * grid[:-2, :-1] + 2 * grid[2:, 1:]
    assert_allclose(got.result.evaluate(0.0, {"k": np.array([0.1])}, Y0[:, None]).ravel(), expected.ravel())


def test_nothing_is_compiled_during_a_recording():
    source = numba.njit(lambda x: np.zeros(len(x)) + x)
    record(lambda t, dt, u, p: u + source(X))
    assert not source.signatures


@numba.njit
def sweeps(v, c, k):
    for i in range(40 * N):
        v[i % N] += k * c[0] * v[i % N - 1]
    return v


@numba.njit
def cube(u, k):
    new = u.copy()
    for i in range(1, len(u)):
        for j in range(1, len(u)):
            for m in range(1, len(u)):
                new[i, j, m] += k * (u[i - 1, j, m] + u[i, j - 1, m] + u[i, j, m - 1])
    return new


def test_a_sequential_loop_is_refused_with_the_lines_for_opaque():
    lines = r'(?s)long loop in a compiled helper.*return \{"c": \.\.\.\}.*sweeps\(u, fields\["c"\], k\).*Opaque\(kernel'
    with pytest.raises(tw.InputError, match=lines):
        record(lambda t, dt, u, p: sweeps(u, X, p["k"]))


def test_a_long_loop_is_refused_before_its_work_is_spent(monkeypatch):
    work, spend = [], memory.Recorder.spend
    monkeypatch.setattr(memory.Recorder, "spend", lambda *given: work.append(given[1]) or spend(*given))
    with pytest.raises(tw.InputError, match=r"(?s)long loop in a compiled helper.*Opaque"):
        record(lambda t, dt, u, p: cube(u, p["k"]), (80, 80, 80))
    assert sum(work) < memory.COMPILED_WORK / 4


def test_a_loop_over_cells_that_can_be_recorded_is_warned_of(monkeypatch):
    monkeypatch.setattr(memory, "SLOW_WORK", 10)
    with pytest.warns(tw.TdbCurWarning, match=r"(?s)loops over cells.*return flux\(u, k\).*Opaque\(kernel"):
        assert_recorded(lambda t, dt, u, p: u + np.r_[0, flux(u, p["k"])])
