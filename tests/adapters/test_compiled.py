"""The compiled loops against the NumPy path."""

import os
import platform
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tdbcur_wrap as tw
from problems import course_codes
from problems.plain import PlainChannel, rk4
from tdbcur_adapters import Sparse
from tdbcur_adapters.compiled import choices, fused, groups
from tdbcur_kernels import product
from tdbcur_kernels.ufuncs import inner_loop
from tdbcur_problems import adr, burgers_nonlinear
from tdbcur_problems.channel import line_operators
from tdbcur_wrap.linalg.cur import compiled_fill_weights
from tests.adapters import test_sparse, test_stencil
from tests.adapters.traced import test_traced
from tests.support.solvers import relative, run


@pytest.fixture
def compiled(monkeypatch):
    """Compile at once, and count the calls of compiled plans."""
    calls, evaluate = [], fused.Fused.evaluate
    monkeypatch.setenv("TDBCUR_COMPILE", "always")
    monkeypatch.setattr(fused.Fused, "evaluate", lambda *given: calls.append(1) or evaluate(*given))
    return calls


@pytest.mark.parametrize(
    "make",
    [
        lambda: replace(burgers_nonlinear(50), t_span=(0, 0.01)),
        lambda: replace(test_stencil.burgers_2d(), t_span=(0, 0.05)),
        lambda: course_codes.problem(course_codes.shallow_water, 12, 50, 30),
    ],
)
@pytest.mark.long
def test_a_run_is_the_same_with_and_without_numba(make, compiled, monkeypatch):
    fast, full = run(make(), rank=6), run(make(), tw.solve_full)
    used = len(compiled)
    monkeypatch.setenv("TDBCUR_COMPILE", "never")
    assert relative(fast.final, run(make(), rank=6).final.to_dense()) < 1e-11
    assert relative(full.final, run(make(), tw.solve_full).final.to_dense()) < 1e-14
    assert len(compiled) == used > 30


@pytest.mark.parametrize("width", [2, 8, 19])
def test_every_formula_rounds_as_numpy_does(width, compiled):
    functions = list(groups.FORMULAS | groups.TRUTH_FORMULAS)

    def rhs(t, u, ops, params):
        a, b = np.split(u[:20], 2)
        given = {True: [a > 0, b > 0], False: [a, b]}
        return np.vstack([f(*given["bitwise" in f.__name__ or f is np.invert][: f.nin]) for f in functions]) * 1.0

    values = [0.0, -0.0, 1.5, -2.5, 1 / 3, np.inf, np.nan]
    state, solver = np.random.default_rng(width).choice(values, (10 * len(functions), width)), Sparse(rhs)
    rows = np.arange(len(state))
    with np.errstate(all="ignore"):
        assert_array_equal(solver.rhs_rows(0.0, state, {}, rows, rows, len(rows)), rhs(0, state, None, {}))
    assert compiled


def test_every_other_ufunc_gives_numpys_own_bits(compiled):
    ufuncs = {f for f in vars(np).values() if isinstance(f, np.ufunc) and "d" * f.nin + "->d" in f.types}
    functions = sorted((f for f in ufuncs - groups.FORMULAS.keys() if not f.signature), key=lambda f: f.__name__)
    assert len(functions) > 35 and all(map(inner_loop, functions))

    def rhs(t, u, ops, params):
        a, b = u[:300], u[599:299:-1]
        pairs = [(a, b), (a, 0.5), (2, a), (a, params["p"]), (a, ops.field)]
        parts = [f(*pair[: f.nin]) for f in functions for pair in pairs[: 1 if f.nin == 1 else None]]
        return np.vstack(parts)

    rng, field = np.random.default_rng(0), np.resize([2.0, 0.5, -1.0, 0.3], 300)
    solver, params = Sparse(rhs, fields={"field": field}), {"p": rng.random(11)}
    state = rng.normal(size=(300 * sum(4 * f.nin - 3 for f in functions), 11))
    rows = np.arange(len(state))
    with np.errstate(all="ignore"):
        expected = rhs(0, state, SimpleNamespace(field=field[:, None]), params)
        assert_array_equal(solver.rhs_rows(0.0, state, params, rows, rows, len(rows)), expected)
    assert compiled


@pytest.mark.parametrize("seed", range(12))
def test_the_compiled_fill_weights_are_the_pseudo_inverses(seed):
    rng = np.random.default_rng(seed)
    calls, rank, extra, halo = rng.integers([1, 1, 0, 0], [20, 14, 6, 30])
    own = np.sort(rng.choice(rank + extra + halo, rank + extra, replace=False))
    C = rng.normal(size=(calls, len(own) + halo, rank))
    C[0, :, -1] = C[0, :, 0] * (rank > 1)  # one matrix has lost a direction
    scale = 2.0 ** rng.integers(-20, 20, (C.shape[1], 1))
    weights = compiled_fill_weights(C * scale, own, scale) * scale[own].T / scale
    assert_allclose(weights, C @ np.linalg.pinv(C[:, own], rtol=1e-13), atol=1e-9)
    # However ill-conditioned the columns are, each is still extended to round-off.
    C = rng.normal(size=C.shape) * np.logspace(0, -11, rank) @ np.linalg.qr(rng.normal(size=(rank, rank)))[0]
    weights = compiled_fill_weights(C, own, np.ones_like(scale))
    assert abs(weights @ C[:, own] - C).max() < 1e-14 * max(1, abs(weights).max())


@pytest.mark.parametrize("seed", range(5))
def test_random_compositions(seed, compiled):
    test_sparse.test_rows_of_a_random_composition_equal_numpy(seed)
    test_traced.test_a_random_composition_equals_numpy(4 * seed + 1)


@pytest.mark.parametrize("shape", [(3, 1, 32), (7, 5, 33), (33, 11, 300), (2, 2, 40), (9, 9, 5)])
def test_the_product_is_numpys(shape):
    rng = np.random.default_rng(0)
    left, right, out = rng.random(shape[:2]), rng.random((shape[1], 400))[:, 3 : 3 + shape[2]], np.empty(shape[::2])
    left[1] = np.eye(shape[1])[-1]  # such a row is copied
    product.multiply(left, right, out)
    assert_allclose(out, left @ right, rtol=1e-14)


@pytest.mark.parametrize("span", [8, 32])
def test_the_product_is_exact_with_the_span_of_any_processor(span, tmp_path):
    code = f"""
import numpy as np
from tdbcur_kernels import lanes
lanes.SPAN, kind = {span}, lanes.Lanes({span})
lanes.load_span, lanes.spread_span = lanes._loader(kind), lanes._spreader(kind)
from tdbcur_kernels.product import multiply
left, right = np.arange(35).reshape(7, 5) - 9, np.arange(1505).reshape(5, 301)
left[1] = 0, 0, 1, 0, 0
assert np.array_equal(multiply(1.0 * left, 1.0 * right), left @ right)
"""
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)


def test_a_function_whose_recording_differs_keeps_running_itself(compiled):
    solver = Sparse(lambda t, u, ops, params: u * (2.0 if isinstance(u, np.ndarray) else 3.0))
    for _ in range(3):
        assert_array_equal(solver.rhs_columns(0.0, np.ones((9, 4)), {}), 2)


@pytest.mark.parametrize("numba", ["kept on disk", "absent"])
@pytest.mark.long
def test_another_process(numba, tmp_path):
    code = f"""
import sys, numpy as np
if {numba == "absent"}: sys.modules["numba"] = None
from tdbcur_adapters import Sparse
solver = Sparse(lambda t, u, ops, params: u * u + 1)
print([solver.rhs_columns(0.0, np.full((9, 4), 2.0), {{}}).sum() for _ in range(2)][1])
"""
    env = os.environ | {"TDBCUR_COMPILE": "always", "XDG_CACHE_HOME": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
    outputs = [subprocess.check_output([sys.executable, "-c", code], env=env, text=True) for _ in range(2)]
    assert all(output.endswith("180.0\n") for output in outputs)
    assert ("data loaded" in outputs[1] and "saved" not in outputs[1]) == (numba != "absent")


def test_the_2d_problem_is_spectral_and_equals_plain_numpy(compiled):
    for elements, bound in (4, 1e-3), (8, 1e-3 / 2**5):
        x, D, L = line_operators(0, np.pi, elements)
        assert abs(D @ np.cos(x) + np.sin(x)).max() < bound and abs(L @ np.cos(x) + np.cos(x)).max() < 20 * bound
    problem = replace(adr(3), t_span=(0, 0.01))
    model, xi = PlainChannel(line_operators(0, 10, 50), line_operators(-1, 1, 15)), problem.samples["xi"]
    exact = rk4(lambda t, v: model.slope(t, v, xi), np.repeat(problem.y0.reshape(-1, 1), 3, axis=1), problem.dt, 20)
    assert exact.shape == (19076, 3) and relative(run(problem, tw.solve_full).final, exact) < 1e-14


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="elsewhere SciPy may fuse multiply and add")
def test_when_the_loops_take_over_changes_no_bit(monkeypatch):
    """A resumed run reaches that point at another step."""
    results = []
    for threshold in 0, 3e6, 1e99:
        monkeypatch.setitem(choices.THRESHOLDS, "auto", threshold)
        results.append(run(replace(burgers_nonlinear(1000), t_span=(0, 0.01)), rank=18).final.to_dense())
    assert_array_equal(results[0], results[1])
    assert_array_equal(results[0], results[2])
