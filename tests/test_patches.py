import shutil

import compiled_kernels
import numba
import numpy as np
import pytest
from solvers import meets_tol, run

import tdbcur_wrap as tw
from tdbcur_adapters import Patches

needs_fortran = pytest.mark.skipif(not shutil.which("gfortran"), reason="gfortran is not installed")
needs_c = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler is installed")
RATES = {"k": np.linspace(0.05, 0.1, 40)}


@pytest.mark.parametrize(
    "make",
    [pytest.param(compiled_kernels.sediment, marks=needs_c), pytest.param(compiled_kernels.flame, marks=needs_fortran)],
)
def test_a_compiled_kernel_meets_tol(make):
    meets_tol(make(samples=120), 1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_rows_on_a_stitched_grid_are_the_whole_grids(seed):
    """`check` tries every row. The kernel's walls, layout and components are drawn at random."""
    rng = np.random.default_rng(seed)
    dimensions, order, stacked = 1 + seed % 3, "CF"[seed % 2], rng.integers(3)
    reach = 1 if dimensions == 3 else int(rng.integers(1, 3))
    grid = tuple(rng.choice([4, 8 * reach + 2, 8 * reach + 5], dimensions))
    walls = rng.choice(["wrap", "edge", "reflect", "constant", "ghosts"], dimensions)

    def smoothed(u, weight):
        for axis, wall in enumerate(walls):
            u = np.moveaxis(u, axis, 0).copy()
            if wall == "ghosts":  # the outer cells copy the far side first
                u[0], u[-1] = u[-2], u[1]
            wide = np.pad(u, [(1, 1)] + [(0, 0)] * (u.ndim - 1), "edge" if wall == "ghosts" else wall)
            u = np.moveaxis(u + 0.1 * wide[2:] - 0.2 * wide[:-2] ** 2, 0, axis)
        return u * weight

    def step(t, dt, state, fields, params):
        arrays = [*state.values(), fields["w"]] if stacked == 0 else [state, fields["w"]]
        assert all(each.flags[f"{order}_CONTIGUOUS"] for each in arrays)
        u, v = state.values() if stacked == 0 else state if stacked == 1 else np.moveaxis(state, -1, 0)
        for _ in range(reach):
            u, v = smoothed(v, fields["w"]), u + params["k"] * v
        return {"v": v, "u": u} if stacked == 0 else np.stack([u, v], 0 if stacked == 1 else -1)

    u, v = rng.random((2, *grid))
    y0 = {"u": u, "v": v} if stacked == 0 else np.stack([u, v], 0 if stacked == 1 else -1)
    axes = [None, range(1, dimensions + 1), range(dimensions)][stacked]
    made = tw.Problem(Patches(step, reach, {"w": rng.random(grid)}, axes=axes, order=order), (0, 1), y0, RATES, 1)
    run(made, tw.check)
    assert str(tuple(map(int, grid))) in run(made, tw.describe)


def diffuse(u, k):
    u[1:-1] += k * (u[2:] - 2 * u[1:-1] + u[:-2])


def problem(step, **options):
    return tw.Problem(Patches(step, **options), (0, 20), np.sin(np.arange(300) / 9), RATES, 1)


def test_the_kernel_is_called_once_for_a_sample_and_a_step_on_a_small_grid():
    sizes = []
    run(problem(lambda t, dt, u, fields, p: sizes.append((t, p["k"], len(u))) or diffuse(u, p["k"]), reach=1), rank=3)
    small = [size for t, k, size in sizes if t == 7 and k == RATES["k"][20] and size < 300]
    assert len(small) == 1 and small[0] <= 6 + 3 * 8


def twice(t, dt, u, fields, p):
    diffuse(u, p["k"]), diffuse(u, p["k"])


def remembers(t, dt, u, fields, p, last=[0.0]):  # noqa: B006
    diffuse(u, p["k"] + last[0])
    last[0] = 1e-3 - last[0]


def with_a_source(t, dt, u, fields, p):
    u += p["k"] * np.linspace(0, 1, len(u))


@pytest.mark.parametrize(
    ("step", "options", "message"),
    [
        (twice, {"reach": 1}, "reach=1 is too small.*reads 2 cells"),
        (lambda t, dt, u, f, p: u - p["k"] * u.mean(), {}, "reach=2 is too small.*Sealed"),
        (
            lambda t, dt, u, f, p: diffuse(u, p["k"] * (len(u) / 300) ** 2),
            {},
            "spacing or a position from the array's size",
        ),
        (with_a_source, {}, "spacing or a position"),
        (remembers, {}, "carries state.*COMMON"),
        (lambda t, dt, u, f, p: u[1:], {}, r"returned shape \(299,\)"),
        (twice, {"fields": {"x": np.ones(7)}}, r"fields\['x'\]\": \(7,\).*not one grid"),
        (twice, {"reach": 0}, "reach is 0"),
        (twice, {"order": "K"}, "'C' or 'F'"),
    ],
)
def test_check_names_the_fault(step, options, message):
    with pytest.raises(tw.TdbCurError, match=message):
        run(problem(step, **options), tw.check)


K = 0.1


def test_check_reports_a_parameter_that_numba_froze():
    @numba.njit
    def kernel(u):
        for i in range(len(u)):
            u[i] *= 1 - K

    def step(t, dt, u, fields, params):
        global K
        K = params["k"]
        kernel(u)

    with pytest.warns(tw.TdbCurWarning, match="'k', but changing it had no effect"):
        run(problem(step), tw.check)
    with pytest.warns(tw.TdbCurWarning):
        assert "'k' had no effect" in run(problem(step), tw.describe)
