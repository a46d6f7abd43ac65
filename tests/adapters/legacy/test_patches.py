import itertools
import re
import shutil
import sys
import time
from collections import Counter
from dataclasses import replace

import compiled_kernels
import numba
import numpy as np
import pytest

import tdbcur_wrap as tw
from tdbcur_adapters import Patches
from tdbcur_adapters.legacy import patches, stacks
from tdbcur_adapters.legacy.cutter import Cutter
from tdbcur_adapters.legacy.kernel import LocalKernel, least_lines
from tdbcur_adapters.states import Fields
from tests.support.solvers import meets_tol, relative, run

needs_fortran = pytest.mark.skipif(not shutil.which("gfortran"), reason="gfortran is not installed")
needs_c = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler is installed")
RATES = {"k": np.linspace(0.05, 0.1, 40)}


@pytest.fixture(autouse=True)
def call_takes(monkeypatch):
    """Set the seconds that any call of a kernel is found to take, and the lines that it runs in them."""

    def take(seconds, cell=patches.FASTEST_UNKNOWN, lines_per_second=1e7):
        monkeypatch.setattr(patches, "FASTEST_UNKNOWN", cell)  # a slow one makes any run worth its while
        monkeypatch.setattr(patches, "least_seconds", lambda call: seconds)
        monkeypatch.setattr(patches, "least_lines", lambda call: seconds * lines_per_second)

    take(1e-6)
    return take


@pytest.mark.parametrize(
    "make",
    [pytest.param(compiled_kernels.sediment, marks=needs_c), pytest.param(compiled_kernels.flame, marks=needs_fortran)],
)
@pytest.mark.long
def test_a_compiled_kernel_meets_tol(make):
    meets_tol(make(samples=120), 1e-4)


@pytest.mark.parametrize("seed", range(24))
def test_rows_on_a_stitched_grid_are_the_whole_grids(seed, call_takes, monkeypatch):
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
        calls.append(t)
        arrays = [*state.values(), fields["w"]] if stacked == 0 else [state, fields["w"]]
        assert all(each.flags[f"{order}_CONTIGUOUS"] for each in arrays)
        u, v = state.values() if stacked == 0 else state if stacked == 1 else np.moveaxis(state, -1, 0)
        for _ in range(reach):
            u, v = smoothed(v, fields["w"]), u + params["k"] * v
        return {"v": v, "u": u} if stacked == 0 else np.stack([u, v], 0 if stacked == 1 else -1)

    calls, (u, v) = [], rng.random((2, *grid))
    y0 = {"u": u, "v": v} if stacked == 0 else np.stack([u, v], 0 if stacked == 1 else -1)
    axes = [None, range(1, dimensions + 1), range(dimensions)][stacked]
    made = tw.Problem(Patches(step, reach, {"w": rng.random(grid)}, axes=axes, order=order), (0, 1), y0, RATES, 1)
    run(made, tw.check)
    assert str(tuple(map(int, grid))) in run(made, tw.describe)

    # Side by side, on any rows outside the corners, in stacks of which the last may not be full.
    call_takes(1e-3)
    monkeypatch.setattr(stacks, "FEWEST_SLOTS", 1)
    monkeypatch.setattr(stacks, "MOST_CELLS", 2 ** (7 + 2 * dimensions + reach))
    far = np.any([np.minimum(at, at.max() - at) >= 2 * reach for at in np.indices(grid)], axis=0)
    if far.any():
        outside = np.flatnonzero(np.stack([far, far], -1 if stacked == 2 else 0))
        rows, state = np.unique(rng.choice(outside, 5)), rng.random((2 * u.size, 61))
        shape, params = {"u": grid, "v": grid} if stacked == 0 else y0.shape, {"k": rng.random(61)}
        solver = Patches(step, reach, {"w": rng.random(grid)}, axes=axes, order=order)
        expected, support = solver.step_columns(0, 1, state, params, shape)[rows], solver.adjacency(rows, shape)
        got = solver.step_rows(0.5, 1, state[support], params, rows, support, shape)
        np.testing.assert_allclose(got, expected, rtol=1e-13)
        assert calls.count(0.5) < 20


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
    with pytest.raises(tw.InputError, match=message):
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


LINE, COUNT = (np.arange(400) + 0.5) / 400, 240
WAVES = np.sin(np.outer([3, 5], 7 * LINE))
DRAWS = np.random.default_rng(0)
SAMPLES = {
    "k": DRAWS.uniform(0.1, 0.2, COUNT),
    "xi": DRAWS.uniform(-0.03, 0.03, (COUNT, 2)),
    "level": DRAWS.choice([0.1, 0.15, 0.2], COUNT),
    "kind": np.where(np.arange(COUNT) < 140, "fast", "slow"),
    "seed": np.arange(COUNT),
}


def packet(params):
    """Far from the ends, and of a rank above 4, so that no sampled row is chosen by round-off."""
    return np.exp(-200 * (LINE - 0.5) ** 2) * np.cos(600 * params["k"] * LINE)


def spreading(mixing, start=packet, steps=12, **options):
    """Diffusion between insulated walls at the rate `mixing(t, fields, params)`, and the (t, cells) of each call."""

    def step(t, dt, u, fields, params):
        calls.append((t, len(u)))
        wide = np.concatenate([u[:1], u, u[-1:]])
        return u + mixing(t, fields, params) * (wide[2:] - 2 * u + wide[:-2])

    calls = []
    return tw.Problem(Patches(step, 1, {"waves": WAVES}, axes=[-1], **options), (0, steps), start, SAMPLES, 1), calls


def on_patches(calls):
    """The calls in each step after the first, in which the kernel is examined."""
    return Counter(t for t, cells in calls if t and cells != len(LINE))


def assert_is_as_with_separate_calls(made, solution, monkeypatch):
    monkeypatch.setattr(stacks.Stacks, "calls", lambda *_: np.inf)
    assert relative(solution.final, run(made, rank=4, witnesses=0).final.to_dense()) < 1e-11


@pytest.mark.parametrize(
    ("mixing", "shared"),
    [
        (lambda t, f, p: p["k"], "shared$"),
        (lambda t, f, p: 0.15 + np.einsum("i...,i...", p["xi"], f["waves"]), "shared$"),
        (lambda t, f, p: p["k"] * (1.2 if p["kind"] == "fast" else 0.7), "agree on 'kind'"),
        (lambda t, f, p: 0.2, "shared$"),
    ],
    ids=["number", "vector", "option", "through y0"],
)
def test_samples_share_a_costly_kernels_calls(mixing, shared, call_takes, monkeypatch):
    call_takes(1e-3, cell=1e-5)
    made, calls = spreading(mixing, steps=6)
    solution = run(made, rank=4, witnesses=0)
    assert max(on_patches(calls).values()) <= 25  # with the checks of each step and of the window
    assert len({cells for _, cells in calls}) <= 5
    assert re.search(shared, run(made, tw.describe).splitlines()[1])
    call_takes(1e-6)
    assert_is_as_with_separate_calls(made, solution, monkeypatch)


@pytest.mark.parametrize(
    ("mixing", "fewest", "most"),
    [
        (lambda t, f, p: p["k"], 1, 50),
        (lambda t, f, p: float(np.ravel(p["level"])[0]), 1, 60),
        (lambda t, f, p: np.ravel(p["k"])[0], COUNT, COUNT + 30),
        (lambda t, f, p: np.mean(p["k"]), COUNT, COUNT + 30),
        (lambda t, f, p: p["k"] if t != 4 or p["k"] < 0.15 else 0.1, COUNT, COUNT + 30),
    ],
    ids=["array", "few values", "first", "mean", "late branch"],
)
def test_a_cheap_kernel_shares_only_what_it_can_and_within_the_whole_grid(mixing, fewest, most, monkeypatch):
    made, calls = spreading(mixing, steps=6)
    solution = run(made, rank=4, witnesses=0)
    assert fewest <= on_patches(calls)[5] <= most
    assert max(cells for t, cells in calls if t) == len(LINE)
    assert_is_as_with_separate_calls(made, solution, monkeypatch)


@pytest.mark.parametrize(
    "late",
    [
        np.max,
        lambda k: k * (0.5 if np.any(k == SAMPLES["k"].max()) else 1),
        lambda k: k * (0.5 if np.all(k > SAMPLES["k"].min()) else 1),
    ],
)
def test_a_difference_that_shows_in_one_late_step_is_caught_there(late, call_takes, monkeypatch):
    call_takes(1e-3, cell=1e-5)
    monkeypatch.setattr(stacks, "MOST_CELLS", 2**11)  # several stacks
    made, _ = spreading(lambda t, f, p: late(p["k"]) if t == 5 else p["k"], steps=7)
    with pytest.warns(tw.TdbCurWarning, match="At t = 5 .*redone.*only one value of 'k'"):
        solution = run(made, rank=4, witnesses=0)
    call_takes(1e-6)
    assert_is_as_with_separate_calls(made, solution, monkeypatch)


@pytest.mark.parametrize(
    ("mixing", "advice"),
    [
        (lambda t, f, p: np.ravel(p["k"])[0] + p["xi"][0], "only one value of 'k' in.*value for each cell"),
        (lambda t, f, p: p["k"], "several steps in a call"),
    ],
)
def test_a_costly_kernel_that_cannot_gain_is_told_before_the_run(mixing, advice, call_takes):
    call_takes(1.7e-3)
    with pytest.warns(tw.TdbCurWarning, match=f"takes 1.7 ms.*slower.*{advice}"):
        run(spreading(mixing, steps=1)[0], rank=2, witnesses=0)


def test_a_kernel_that_refuses_a_large_grid_is_still_right(call_takes, monkeypatch):
    def mixing(t, fields, params):
        k = params["k"]
        if fields["waves"].shape[1] > 2 * len(LINE):
            raise ValueError("too many cells")
        return k

    call_takes(1e-3, cell=1e-5)
    made, _ = spreading(mixing, steps=3)
    assert "take a grid of any size" in run(made, tw.describe)
    assert_is_as_with_separate_calls(made, run(made, rank=4, witnesses=0), monkeypatch)


def test_a_costly_kernel_keeps_its_own_grid_under_tol_and_shares_calls_though_the_ends_move(call_takes):
    call_takes(1e-3, cell=1e-5)
    made, calls = spreading(lambda t, f, p: p["k"], walled, 40)
    solution = run(made, tol=1e-4)
    assert len(calls) < COUNT * 40 / 2 and on_patches(calls)[20] < 20
    assert relative(solution.final, run(made, tw.solve_full).final.to_dense()) < 1e-4


def test_at_a_fixed_rank_an_end_gets_separate_calls_and_a_warning(call_takes):
    def step(t, dt, u, fields, params):
        u[0] = np.ravel(params["k"])[0] * (t + 1)  # no other row hears of it

    call_takes(1e-3, cell=1e-5)
    with pytest.warns(tw.TdbCurWarning, match="end of the grid.*Give tol="):
        solution = tw.solve(Patches(step, 1), (0, 25), 1 + LINE, SAMPLES, dt=1, rank=2, witnesses=0)
    np.testing.assert_allclose(solution.final.to_dense()[0], 25 * SAMPLES["k"], rtol=1e-9)


def test_an_option_on_which_no_samples_agree_is_named_in_the_run(call_takes):
    call_takes(1e-3, cell=1e-5)
    with pytest.warns(tw.TdbCurWarning, match="in 25 steps.*only one value of 'seed'"):
        run(spreading(lambda t, f, p: 0.1 + np.ravel(p["seed"])[0] / 4000, steps=25)[0], rank=2, witnesses=0)


@pytest.mark.parametrize(("call", "cell", "costly"), [(1.7e-3, 1e-9, True), (1e-5, 1e-9, False), (1e-5, 1e-4, False)])
def test_a_slow_cell_is_not_taken_for_a_costly_call(call, cell, costly):
    kernel = LocalKernel(diffuse, 1, Cutter({}, None, "C"), "C")
    found = kernel.overhead(Fields((50, 50)), np.array([0]), lambda cut: call + cell * cut.owners.size, 2e-4)
    assert found == pytest.approx(call * costly, rel=0.01)


def through_a_framework(t, fields, params):
    for _ in range(2000):
        pass
    return params["k"]


def cell_by_cell(t, fields, params):
    for _ in range(200 * fields["waves"].shape[1]):
        pass
    return params["k"]


def walled(params):
    """Some sampled rows are at the ends, where samples cannot be laid side by side."""
    return np.cos(np.pi * np.outer(LINE, [9, 30, 47])).sum(axis=1)


@pytest.mark.filterwarnings("ignore:A call of the kernel takes")
@pytest.mark.parametrize(("mixing", "costly"), [(lambda t, f, p: p["k"], False), (through_a_framework, True)])
def test_the_clock_does_not_change_the_numbers(mixing, costly, monkeypatch):
    monkeypatch.undo()
    results, tracer = [], sys.gettrace()
    for tick in 1e-7, 1e-5, 1e-3, 1e-1:
        for name in "perf_counter", "process_time", "monotonic":
            monkeypatch.setattr(time, name, itertools.count(0, tick).__next__)
        made, calls = spreading(mixing, walled, 6)
        results.append(run(made, tol=1e-4).final.to_dense())
        assert (max(on_patches(calls).values()) < COUNT) == costly
    assert all(np.array_equal(each, results[0]) for each in results)
    assert sys.gettrace() is tracer


def test_a_loop_over_cells_is_not_counted_as_a_costly_call(monkeypatch):
    monkeypatch.setattr(patches, "least_lines", least_lines)
    made, calls = spreading(cell_by_cell, steps=2)
    run(made, rank=4, witnesses=0)
    assert max(cells for _, cells in calls) == len(LINE)


def test_a_cost_outside_python_is_pointed_out_and_may_be_declared(call_takes):
    call_takes(1e-3, cell=1e-5, lines_per_second=0)
    with pytest.warns(tw.TdbCurWarning, match="takes 1 ms.*costly=True"):
        run(spreading(lambda t, f, p: p["k"], walled, 6)[0], rank=8)
    for costly in True, False:
        made, calls = spreading(lambda t, f, p: p["k"], walled, 6, costly=costly)
        run(made, tol=1e-4)
        assert (max(on_patches(calls).values()) < COUNT) == costly


def test_a_subclass_keeps_its_own_rows():
    class Damped(Patches):
        @tw.hookimpl
        def step_columns(self, t, dt, state, params, y0_shape):
            return super().step_columns(t, dt, state, params, y0_shape) * (0.9 if t > 3 else 1)

        @tw.hookimpl
        def step_rows(self, t, dt, state, params, rows, support, y0_shape):
            return super().step_rows(t, dt, state, params, rows, support, y0_shape) * (0.9 if t > 3 else 1)

    made = replace(problem(twice), solver=Damped(twice))
    assert relative(run(made, rank=4).final, run(made, tw.solve_full).final.to_dense()) < 1e-6
