import ctypes
import math
import random
import types
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg
from numpy import zeros
from numpy.testing import assert_allclose
from scipy import ndimage, special

import tdbcur_wrap as tw
from problems import course_codes
from tdbcur_adapters import Traced
from tdbcur_adapters.traced import adapter
from tests.support.solvers import meets_tol, relative, run


@pytest.mark.parametrize("make", [*course_codes.LOCAL, *course_codes.GLOBAL], ids=lambda make: make.__name__)
@pytest.mark.long
def test_a_course_code_has_exact_rows_and_meets_tol(make):
    """`check` compares the rows with the function's own, on every row and to round-off."""
    meets_tol(course_codes.problem(make, 12 if make is course_codes.lattice_boltzmann else 20, 120, 50), 1e-3)


RNG = np.random.default_rng(0)
SHAPE = 6, 8
FIELD, MASK, KERNEL = RNG.random(SHAPE), RNG.random(SHAPE) < 0.3, RNG.normal(size=(3, 2))
SPARSE = scipy.sparse.random_array((48, 48), density=0.05, rng=RNG).tocsr()
DENSE = np.eye(48) + RNG.random((48, 48)) / 48
ORDER = RNG.integers(8, size=8)


def assigned(a, b, t, p):
    out = zeros(SHAPE)
    inner = out[1:-1]
    out[:, ::2] = a[:, 1::2]
    inner += b[2:] * p["k"]
    out[MASK] = b[MASK] + 1
    out[0, ORDER[:3]] = t, a[2, 3], 7
    out.T[-1].fill(p["n"])
    return out


def aliased(a, b, t, p):
    a = a.copy()
    flat, turned, first = a.reshape(-1), a.T, a[0, 0]
    flat[1:] += flat[:-1]
    turned[::3] *= b.T[::3]
    np.multiply(a[0], first, out=a[1])
    np.add(a, 1, out=a, where=MASK)
    a[a < 0] = 0.5
    return a


def from_a_constant(a, b, t, p):
    out, whole = 0 * FIELD + np.linspace(0, 1, 8), np.ones(SHAPE, int)
    out += a
    whole[1:] = 3 * np.tanh(b[1:])
    np.add.at(out, (slice(None), ORDER), b)
    return out.copy() * whole + np.full(SHAPE, p["k"])


def padded(mode, **options):
    return lambda a, b, t, p: np.pad(a, ((2, 1), (0, 3)), mode, **options)[:6, 3:] * b


LOCAL = [
    assigned,
    aliased,
    from_a_constant,
    *map(padded, ("edge", "wrap", "reflect", "symmetric")),
    padded("reflect", reflect_type="odd"),
    lambda a, b, t, p: np.pad(a, 1, constant_values=(p["k"], t))[2:, :-2],
    lambda a, b, t, p: a * b - a / (2 + abs(b)) + a**2 * FIELD**3 + b**3 - (-a) ** 4,
    lambda a, b, t, p: np.where((a > b) & ~MASK | (b <= 0), a, special.erf(b)) + np.sign(a) * (a != b),
    lambda a, b, t, p: np.clip(a, -0.5, p["k"]) + b.clip(min=0) + np.select([a > 1, b > 0], [b, 2], a),
    lambda a, b, t, p: (
        math.cos(t) * math.sqrt(p["k"]) * a + math.erf(p["k"]) + p["n"] // 2 + np.interp(t, [0, 9], [1, 4])
    ),
    lambda a, b, t, p: a * 2 if t > 0.5 else np.sin(FIELD - t) * b * max(t, 0.2),
    lambda a, b, t, p: np.roll(a, (1, -3), (0, 1)) + np.roll(b, 5) + np.flip(a)[:, ORDER] + b[-1],
    lambda a, b, t, p: np.diff(a, axis=0, append=b[:1]) + np.diff(b, 2, prepend=0, append=t),
    lambda a, b, t, p: sum(np.gradient(a, 0.5)) + np.gradient(b, np.arange(8) ** 1.5, axis=1, edge_order=2),
    lambda a, b, t, p: (
        np.concatenate([a[:2], FIELD[2:3], b[:3]]) + np.stack([a, b], -1)[..., 1] + np.c_[a[:, 1:], b[:, 0]]
    ),
    lambda a, b, t, p: a.T.reshape(SHAPE) + b.ravel("F").reshape(8, 6).T + np.tile(a[:3, :4], (2, 2)),
    lambda a, b, t, p: np.array([list(row) for row in a]) + np.vstack(np.split(b, 3)[::-1]) + np.r_[t, a[0, 1:]],
    lambda a, b, t, p: a.sum(0) * b.mean(axis=1, keepdims=True) + np.tanh(b).prod(axis=0) + a.max(1)[:, None],
    lambda a, b, t, p: np.cumsum(a, 1) + np.linalg.norm([a, b], axis=0) + a.std(0) + (b > 0).any(0),
    lambda a, b, t, p: a @ DENSE[:8, :8] + np.einsum("ij,kj,k->ij", a, b, p["xi"]) + np.tensordot(p["xi"], FIELD, 1),
    lambda a, b, t, p: (SPARSE @ a.ravel() + b.ravel() @ SPARSE + (p["k"] * SPARSE - SPARSE.T) @ b.ravel()).reshape(
        SHAPE
    ),
    lambda a, b, t, p: SPARSE[:6, :6].dot(a) + np.outer(b[:, 0], a[0]) + (1j * a + b).conj().imag,
    lambda a, b, t, p: (
        np.convolve(a.ravel(), [1, p["k"], 2, 5], "same").reshape(SHAPE) + np.correlate(b[0], KERNEL[0], "same")
    ),
    lambda a, b, t, p: scipy.signal.convolve2d(a, KERNEL, "same", "wrap") + scipy.signal.correlate2d(b, KERNEL, "same"),
    lambda a, b, t, p: scipy.signal.convolve(a, KERNEL)[1:-1, 1:] + scipy.signal.correlate(b, KERNEL, "same"),
    lambda a, b, t, p: ndimage.convolve(a, KERNEL, mode="mirror", origin=(1, 0)) + ndimage.correlate(b, KERNEL),
    lambda a, b, t, p: ndimage.convolve1d(a, KERNEL[0], 0, mode="constant", cval=2) + ndimage.sobel(b, mode="wrap"),
    lambda a, b, t, p: ndimage.gaussian_filter(a, (0.5, 1), (0, 1)) + ndimage.uniform_filter(b, 2, mode="nearest"),
    lambda a, b, t, p: ndimage.laplace(a, mode=["wrap", "constant"]) + ndimage.gaussian_laplace(b, 0.6),
]
LU = scipy.sparse.linalg.factorized(scipy.sparse.csc_array(DENSE))
GLOBAL = [
    lambda a, b, t, p: np.fft.ifft2(FIELD * np.fft.fft2(a * b)).real + scipy.fft.dct(a, axis=0),
    lambda a, b, t, p: np.fft.irfft(1j * np.fft.rfft(a), 8) * b.mean() + np.abs(a).max() - b.min() + np.vdot(a, b),
    lambda a, b, t, p: (DENSE @ a.ravel() + np.linalg.solve(DENSE, b.ravel()) + LU(a.ravel())).reshape(SHAPE),
    lambda a, b, t, p: (
        scipy.linalg.solve_banded((1, 1), FIELD[:3, :6] + [[0], [3], [0]], a) + np.cumsum(b).reshape(SHAPE)
    ),
    lambda a, b, t, p: scipy.sparse.linalg.spsolve(scipy.sparse.eye_array(48) + t * SPARSE / 9, a.ravel()).reshape(
        SHAPE
    ),
]
PARAMS = {"k": RNG.uniform(0.5, 1, 4), "n": np.arange(4), "xi": RNG.random((4, 6)), "unused": np.array(list("abcd"))}


def rows_equal_numpy(function):
    solver, states = Traced(rhs=function), np.random.default_rng(1).normal(size=(1, 48, 4))
    for t, rows in (0.3, np.array([0, 13, 47])), (0.9, np.arange(48)), (0.4, np.array([20])):
        reads, guidance = solver.guide_rows(rows, [(t, 1.0)], states, PARAMS, SHAPE)
        support = np.union1d(rows, reads)
        got = solver.rhs_rows(t, states[0, support], PARAMS, rows, support, SHAPE, guidance and guidance[0])
        for j in range(4):
            own = function(t, states[0, :, j].reshape(SHAPE).copy(), {name: PARAMS[name][j] for name in PARAMS})
            assert_allclose(got[:, j], own.ravel()[rows], rtol=1e-10, atol=1e-11 * np.abs(own).max())


@pytest.mark.parametrize("operation", range(len(LOCAL + GLOBAL)))
def test_each_operation_equals_numpy(operation):
    rows_equal_numpy(lambda t, u, p: (LOCAL + GLOBAL)[operation](u, np.cos(3 * u), t, p))


@pytest.mark.parametrize("seed", range(40))
def test_a_random_composition_equals_numpy(seed):
    rng = np.random.default_rng(seed)
    operations = LOCAL + GLOBAL * (seed % 4 == 0)
    recipe = [(rng.integers(len(operations)), *rng.integers(i + 1, size=2)) for i in range(rng.integers(2, 6))]

    def function(t, u, p):
        values = [u]
        for operation, a, b in recipe:
            values.append(np.arctan(operations[operation](values[a], values[b] + FIELD, t, p)))
        return values[-1] + values[len(values) // 2]

    rows_equal_numpy(function)


Y0, RATES = np.sin(np.arange(40.0)), {"k": np.linspace(0.1, 0.2, 50)}
WORK, NU, CALLS = np.zeros(42), 0.0, []
HELPERS = types.ModuleType("helpers")
exec(
    "from math import exp\nfrom numpy import empty\ndef decay(u, k):\n v = empty(40)\n v[:] = u * exp(-k)\n return v",
    vars(HELPERS),
)


def solve(step, **options):
    return tw.solve(Traced(step=step), (0, 3), Y0, RATES, dt=0.1, **options)


def with_globals(t, dt, u, p):
    global NU
    NU = p["k"]
    CALLS.append(t)
    WORK[1:-1] = u
    WORK[0], WORK[-1] = u[-1], u[0]
    u += NU * np.diff(WORK, 2)
    return HELPERS.decay(u, NU * dt)


def test_recording_leaves_numpy_and_the_users_objects_as_they_were():
    modules = np, math, np.random, ndimage, scipy.linalg, scipy.sparse.csr_array, HELPERS
    before, work, calls = [dict(vars(module)) for module in modules], WORK, len(CALLS)
    WORK[:] = 7
    adapter.Traced(step=with_globals)._trace(0.0, 0.1, np.dtype(float), RATES, (40,))
    assert [dict(vars(module)) for module in modules] == before
    assert WORK is work and (WORK == 7).all() and type(NU) in (float, np.float64) and len(CALLS) == calls


def test_scratch_space_and_parameters_in_globals():
    meets_tol(tw.Problem(Traced(step=with_globals), (0, 3), Y0, RATES, 0.1), 1e-4)


def test_recording_does_not_grow_with_the_steps(monkeypatch):
    made = []
    monkeypatch.setattr(adapter, "record", lambda *given, own=adapter.record: made.append(1) or own(*given))
    solve(lambda t, dt, u, p: u * (1 - dt * p["k"]) + (math.sin(t) if 1 < t < 2 else 0), rank=3)
    assert len(made) == 3


def test_a_constant_changed_between_runs_is_seen():
    gain = [1.0]
    solver = Traced(step=lambda t, dt, u, p: u * (1 - gain[0] * dt * p["k"]))
    for gain[0] in 1.0, 2.0:
        got = tw.solve(solver, (0, 1), Y0, RATES, dt=0.1, rank=2).final
        assert relative(got, np.outer(Y0, (1 - gain[0] * 0.1 * RATES["k"]) ** 10)) < 1e-13


@pytest.mark.parametrize("dtype", [np.float32, complex])
def test_the_states_type_is_kept(dtype):
    def rhs(t, u, p):
        out = np.zeros(40, dtype=u.dtype)
        out[1:] = p["k"] * (u[:-1] - u[1:]) * (1j if np.iscomplexobj(u) else 1)
        return out

    assert meets_tol(tw.Problem(Traced(rhs=rhs), (0, 2), Y0.astype(dtype), RATES, 0.1), 1e-3).final.U.dtype == dtype


def test_witnesses_run_the_function_itself():
    """The recording of this goes wrong only late, where no check at the start can see it."""
    with pytest.raises(tw.TdbCurError, match="disagree"):
        solve(lambda t, dt, u, p: u + dt * p["k"] * ((type(u) is np.ndarray and u.mean() > 0.1) or 2), rank=2)


def test_describe_says_what_was_understood():
    text = run(course_codes.problem(course_codes.shallow_water, 30, 5000, 3), tw.describe)
    assert "eta (30, 30), u (31, 30), v (30, 31)" in text
    assert "eta reads 9 values, up to (1, 1) cells away; u reads 3" in text
    assert "global           none" in text and "times less arithmetic for 5,000 samples" in text
    assert "solve at " in run(course_codes.problem(course_codes.semi_implicit, 8, 5, 3), tw.describe)


def iterates_to_convergence(t, dt, u, p):
    change = 1
    while change > 1e-3:  # HERE
        u, change = u / 2, abs(u).max()
    return u + 1


def keeps_some_cells(t, dt, u, p):
    kept = []
    for value in u:
        if value > 0:  # HERE
            kept.append(value)
    return u + len(kept)


def adds_at_a_cell(t, dt, u, p):
    u[int(200 * p["k"]) - 1] += 1  # HERE


def branches_late(t, dt, u, p):
    if t > 2:
        return np.sort(u)  # HERE
    return u + 1


def swallows_the_refusal(t, dt, u, p):
    try:
        return u + len(range(int(1000 * p["k"])))  # HERE
    except Exception:
        return u


def calls_ctypes(t, dt, u, p):
    out = np.empty(40)
    ctypes.memmove(out.ctypes.data, u.ctypes.data, 320)  # HERE
    return out + 1


def calls_a_nonlinear_filter(t, dt, u, p):
    return ndimage.median_filter(u, 3) + 1  # HERE


def draws(t, dt, u, p):
    return u + np.random.randn(40)  # HERE  # noqa: NPY002


def draws_from_a_generator(t, dt, u, p, rng=RNG):
    return u + rng.normal()  # HERE


def draws_in_python(t, dt, u, p):
    return u + random.random()  # HERE


def keeps_a_level(t, dt, u, p, old=np.zeros(40)):  # noqa: B008
    new = 2 * u - old  # HERE
    old[:] = u
    return new


@dataclass
class Counts:
    steps: int = 0

    def step(self, t, dt, u, p):
        self.steps += 1
        return u / 2 if self.steps % 1000 == 0 else u + 1  # HERE


def adapts_the_step(t, dt, u, p):
    dt = min(dt, 0.5 / np.abs(u).max())  # HERE
    return u + dt


def takes_its_own_step(t, dt, u, p):
    dt = 0.1 / p["k"]
    return u + dt * u  # HERE


def inverts_with_a_parameter(t, dt, u, p):
    return np.linalg.inv(np.eye(40) + p["k"] * DENSE[:40, :40]) @ u  # HERE


def indexes_by_the_state(t, dt, u, p):
    return u + u[u > 0].sum()  # HERE


def loops_over_the_grid(t, dt, u, p):
    for i in range(11000):
        u[i % 40] = u[i % 40 - 1] * 0.9999 + 1e-4  # HERE


def asks_for_the_type(t, dt, u, p):  # HERE
    return u + (type(u) is np.ndarray)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (iterates_to_convergence, "a loop that ends on a test of the state.*fixed number of iterations"),
        (keeps_some_cells, "more than 64 ways.*lists of other lengths"),
        (adds_at_a_cell, r"an index or a mask that depends on a parameter.*np.arange\(n\) == i"),
        (branches_late, "numpy.sort, used on the state.*Sealed"),
        (swallows_the_refusal, "an index or a count that depends on a parameter"),
        (calls_ctypes, "compiled code.*Patches"),
        (calls_a_nonlinear_filter, "compiled code.*Patches"),
        (draws, "random numbers.*samples"),
        (draws_from_a_generator, "random numbers"),
        (draws_in_python, "random numbers"),
        (keeps_a_level, "hidden state.*y0"),
        (Counts().step, "hidden state"),
        (adapts_the_step, "a step size that differs by sample"),
        (takes_its_own_step, "a step size that differs by sample"),
        (inverts_with_a_parameter, r"inv of a matrix that depends on a parameter.*write solve\(A, b\)"),
        (indexes_by_the_state, "mask that depends on the state.*np.where"),
        (loops_over_the_grid, "more than 20,000 operations.*reads what the one before wrote"),
        (asks_for_the_type, "other numbers than it does"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_what_cannot_be_recorded_is_refused_at_its_line(step, message):
    with pytest.raises(tw.InputError, match=rf"(?s)test_traced.py, line \d+: cannot record.*{message}.*# HERE"):
        tw.describe(Traced(step=step), (0, 3), Y0, RATES, dt=0.1)
    assert np.zeros is zeros


def test_solve_full_needs_no_recording():
    full = tw.solve_full(Traced(step=branches_late), (0, 4), Y0, RATES, dt=1)
    assert_allclose(full.final.sample(0), np.sort(Y0) + 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (Traced, "takes one function"),
        (partial(Traced, rhs=lambda y, t: y), r"takes \(y, t\), but is called with \(t, u, params\)"),
        (partial(Traced, rhs=lambda y, t, p: y), r"the order must be \(t, u, params\)"),
        (partial(Traced, rhs=lambda t, u, p: None), "returned None"),
        (partial(Traced, rhs=lambda t, u, p: u[1:]), r"returned shape \(39,\), but y0 has shape \(40,\)"),
        (partial(Traced, rhs=lambda t, u, p: 1j * u), "complex values"),
        (partial(Traced, rhs=lambda t, u, p: p["K"] * u), "no parameter 'K'; they have 'k'"),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises(tw.TdbCurError, match=message):
        tw.solve(make(), (0, 1), Y0, RATES, dt=0.1)
