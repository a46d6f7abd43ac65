"""`Opaque`, and fields for each sample, against each kernel's own plain loop."""

import shutil
import weakref
from collections import Counter

import numpy as np
import pytest
import whole_grid_kernels as examples

import tdbcur_wrap as tw
from problems import compiled, kernels
from tdbcur_adapters import Opaque, Patches
from tdbcur_adapters.opaque.cells import Footprint
from tdbcur_adapters.opaque.fields import SampleFields
from tdbcur_wrap.methods.projected.explicit import seated
from tests.support.marks import long_but

TOL = 3e-3


def plain(made, j):
    kernel, fields, y0, samples, dt, steps = made
    params = {name: values[j] for name, values in samples.items()}
    arrays, u = fields(params), y0
    for i in range(steps):
        u = {name: each.copy("K") for name, each in u.items()} if isinstance(u, dict) else np.array(u)
        u = u if (new := kernel(i * dt, dt, u, arrays, params)) is None else new
    return u if isinstance(u, dict) else np.array(u)


def solved(made, reach=1, adapter=Opaque, entry=tw.solve, **options):
    """The result, and the kernel's calls in whole runs."""
    kernel, fields, y0, samples, dt, steps = made
    calls = Counter()

    def counted(t, dt, u, arrays, params):
        calls[np.shape(u)] += 1
        return kernel(t, dt, u, arrays, params)

    options = {"tol": TOL} | options if entry is tw.solve else options
    result = entry(adapter(counted, fields=fields, reach=reach), (0, steps * dt), y0, samples, dt=dt, **options)
    return result, calls.total() / steps


def error(solution, made, samples=range(4)):
    """Of the worst field."""
    pairs = [(solution.final.sample(j), plain(made, j)) for j in samples]
    by_field = [[(a[name], b[name]) for a, b in pairs] for name in made[2]] if isinstance(made[2], dict) else [pairs]
    ends = (np.nan_to_num(np.swapaxes(each, 0, 1)) for each in by_field)
    return max(np.linalg.norm(ours - truth) / np.linalg.norm(truth) for ours, truth in ends)


def shorter(made, steps):
    return (*made[:-1], steps)


SHARED = [
    "plate",
    "by_position",
    "hot_wall",
    "late_source",
    "rate_per_cell",
    "bounded_field",
    "island",
    "ring",
    "block",
]


@pytest.mark.parametrize("name", long_but(SHARED, "plate", "island", "ring"))
def test_samples_share_the_calls_of_a_local_kernel(name):
    made = getattr(kernels, name)(400)
    solution, runs = solved(made, 2 if name == "ring" else 1)
    assert solution.stats.method == "windowed" and runs < 140 and error(solution, made) < TOL


@pytest.mark.parametrize(("name", "reach"), [("scalar_rate", 1), ("inflow", 1), ("implicit_rod", None)])
def test_a_kernel_that_cannot_share_gains_by_long_steps(name, reach):
    made = shorter(getattr(kernels, name)(600), 200)
    solution, runs = solved(made, reach)
    assert solution.stats.method == "windowed" and runs < 450 and error(solution, made) < TOL
    assert "one for each sample" in solved(made, reach, entry=tw.describe)[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda: examples.with_numba(48, 600, 6),
        pytest.param(lambda: examples.with_jax(48, 400, 6), marks=pytest.mark.long),
        pytest.param(
            examples.with_fortran, marks=pytest.mark.skipif(not shutil.which("gfortran"), reason="no gfortran")
        ),
        pytest.param(lambda: examples.with_landlab(64, 40, 2), marks=pytest.mark.long),
    ],
    ids=["numba", "jax", "fortran", "landlab"],
)
def test_an_example_meets_tol_in_few_calls(make):
    case = make()
    made = case.kernel, case.fields, case.y0, {"xi": np.random.default_rng(0).standard_normal((600, 6))}, *case[3:]
    solution, runs = solved(made)
    assert runs < 200 and error(solution, made) < TOL


def test_patches_with_fields_calls_the_kernel_on_small_grids():
    made, shapes = kernels.scalar_rate(300), Counter()

    def noting(t, dt, u, fields, params):
        shapes[u.shape] += 1
        return made[0](t, dt, u, fields, params)

    solution, _ = solved(shorter((noting, *made[1:]), 300), adapter=Patches)
    assert error(solution, shorter(made, 300)) < TOL
    assert max(shapes, key=shapes.get)[0] < 48 and max(map(max, shapes)) == 48


def test_fields_are_made_about_once_and_are_not_all_held():
    made, counts, alive = shorter(kernels.rare_fault(800), 300), Counter(), weakref.WeakValueDictionary()

    def fields(params):
        counts[params["xi"].tobytes()] += 1
        alive[counts.total()] = k = made[1](params)["k"]
        assert len(alive) < 5
        return {"k": k}

    solution, _ = solved((made[0], fields, *made[2:]))
    faulted = np.flatnonzero(made[3]["xi"][:, 4] * made[3]["xi"][:, 5] > 3)
    assert len(counts) == 800 and counts.total() < 1000 and max(counts.values()) < 10
    assert len(faulted) > 2 and error(solution, made, faulted[:3]) < 3 * TOL


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("seed", range(3))
def test_a_field_from_its_basis_is_the_functions_own(seed, dtype):
    rng = np.random.default_rng(seed)
    modes, live = rng.standard_normal((500, 4)), rng.random(500) < 0.9
    params, made = {"xi": np.repeat(rng.standard_normal((100, 4)), 2, axis=0)}, []

    def fields(p):
        made.append(x := modes @ p["xi"])
        spike = (np.arange(500) == 77) * (p["xi"][0] > 1.2) * np.sin(40 * p["xi"][1])
        floats = {"log": np.exp(x) * live, "affine": 2 + x, "spiked": x + 0.1 * spike, "same": live * 1.0}
        return {name: each.astype(dtype) for name, each in floats.items()} | {"zone": live + (p["xi"][2] > 0) * 2}

    store, everyone = SampleFields(fields, params, None), np.arange(200)
    truth = [fields({"xi": xi}) for xi in params["xi"]]
    for entries in np.arange(10), np.arange(20), np.arange(50, 500):
        made.clear()
        found = store.at(params, everyone, dict.fromkeys(truth[0], entries))
    assert len(made) < 10
    for name, values in found.items():
        expected, eps = np.array([each[name][entries] for each in truth]), np.finfo(dtype).eps ** 0.6
        np.testing.assert_allclose(values, expected, rtol=eps, atol=eps * (name in ("affine", "spiked")))
        assert values.dtype == expected.dtype


@pytest.mark.parametrize("diamond", [False, True])
@pytest.mark.parametrize(("dimensions", "radius"), [(1, 3), (2, 1), (2, 2), (2, 3), (3, 1), (3, 2)])
def test_the_footprints_of_one_colour_do_not_meet(dimensions, radius, diamond):
    footprint = Footprint(dimensions, radius, diamond)
    covered = footprint.around(np.array(np.nonzero(footprint.colours((23,) * dimensions) == 1)))
    assert covered.size and np.unique(covered, axis=1).shape == covered.shape


def test_a_dependence_on_position_that_the_first_checks_miss_is_caught_in_its_window(monkeypatch):
    def change(t, dt, u, fields, params):
        u[:20] *= 1 - 0.3 * dt * max(0.0, 1 - ((t - 4.5) / 1.2) ** 2) ** 2 * np.hanning(20)[:, None]

    made, verdicts, agrees = kernels.plate(300, change=change, steps=300), [], seated._agrees
    monkeypatch.setattr(seated, "_agrees", lambda *given: verdicts.append(agrees(*given)) or verdicts[-1])
    assert "moved" in solved(made, entry=tw.describe)[0]
    assert error(solved(made)[0], made) < TOL and False in verdicts


def twice(t, dt, u, fields, params):
    u[1:-1, 1:-1] += dt * kernels.conduct(u, fields["k"])


def by_the_mean(t, dt, u, fields, params):
    u += 1e-3 * dt * u.mean()


def by_the_peak(t, dt, u, fields, params):
    u *= 1 - dt * 1e-2 * u.max()


def with_a_memory(t, dt, u, fields, params, last=[0.0]):  # noqa: B006
    """It starts afresh at the first time, so a plain loop gets it right."""
    last[0], before = u.copy(), last[0] if t else u
    u += 0.01 * (u - before)


def into_its_fields(t, dt, u, fields, params):
    fields["k"] *= 0.999


@pytest.mark.parametrize("entry", [tw.check, tw.solve])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (twice, r"reach=1 is too small.*Give reach=2"),
        (by_the_mean, "global sum.*leave out reach"),
        (by_the_peak, "global sum.*leave out reach"),
        (with_a_memory, "not repeatable"),
        (into_its_fields, "not repeatable"),
    ],
)
def test_a_fault_is_named_with_its_remedy(change, message, entry):
    with pytest.raises(tw.TdbCurError, match=message):
        solved(kernels.plate(50, 24, change, steps=20), entry=entry)


def test_observations_are_read_within_a_march_in_the_rows_own_order():
    def kernel(t, dt, u, fields, params):
        return {"b": u["b"] + u["a"][:, :3], "a": np.asfortranarray(u["a"] * params["k"])}

    a, rates = np.asfortranarray(np.arange(1.0, 21).reshape(4, 5)), np.array([0.5, 2.0])
    given = Opaque(kernel), (0, 6), {"a": a, "b": np.zeros((4, 3), order="F")}, {"k": rates}
    found = tw.solve_full(*given, dt=1, observe={"b": [7], "a": [13, 1]}).observations
    powers = rates ** np.arange(7)[:, None]
    np.testing.assert_allclose(found, np.stack([a[2, 1] * (powers - 1) / (rates - 1), 14 * powers, 2 * powers], axis=1))


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_smallest_ensembles_run(count):
    made = kernels.plate(count, 24, steps=40)
    assert error(solved(made)[0], made, range(count)) < TOL


def test_hidden_state_is_refused_in_a_full_run_too():
    with pytest.raises(tw.TdbCurError, match="not repeatable"):
        solved(kernels.plate(5, 24, with_a_memory, steps=20), entry=tw.solve_full)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (lambda p: np.ones((24, 24)), "returned ndarray. Return a dict"),
        (lambda p: {"k": 1 + np.random.default_rng().random((24, 24))}, "not repeatable.*seed"),
        (lambda p: {"k": np.ones((24, 24)), "more": np.ones(1 + (p["xi"][0] > 0))}, "for one sample and"),
        (lambda p: {"k": p["kappa"]}, "no parameter 'kappa'"),
    ],
)
def test_bad_fields_are_named(fields, message):
    with pytest.raises(tw.TdbCurError, match=message):
        solved(kernels.plate(50, 24, fields=fields, steps=20))


def test_fields_that_are_read_beyond_reach_are_not_shared():
    def change(t, dt, u, fields, params):
        u *= 1 - 0.01 * dt * fields["k"].max()

    made = kernels.plate(200, 32, change, steps=200)
    assert "beyond reach" in solved(made, entry=tw.describe)[0]
    assert error(solved(made)[0], made) < TOL


def test_a_sample_that_fails_is_named_and_a_fixed_rank_is_refused():
    def change(t, dt, u, fields, params):
        if t > 0.3 and params["xi"][0] == made[3]["xi"][3, 0]:
            raise OverflowError

    made = kernels.plate(6, 24, change, steps=20)
    with pytest.raises(OverflowError, match="sample 3 .* from t = 0.33"):
        solved(made, entry=tw.solve_full)
    with pytest.raises(tw.InputError, match="Give tol="):
        solved(kernels.plate(6, 24, steps=20), tol=None, rank=3)


def test_a_full_run_is_the_plain_loop_and_a_changed_function_is_not_remembered():
    made, scale = compiled.slab(3, 16), [1.0]
    made = made[0], lambda p, own=made[1]: {"k": scale[0] * own(p)["k"]}, *made[2:]
    solver = Opaque(*made[:2])
    for scale[0] in 1.0, 0.5:
        full = tw.solve_full(solver, (0, made[4] * made[5]), made[2], made[3], dt=made[4])
        assert error(full, made, range(3)) < 1e-14


def test_a_plain_run_counts_the_kernel_alone_and_the_fields_once(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])

    def taking(seconds, function):
        return lambda *given: now.append(now.pop() + seconds) or function(*given)

    kernel, fields, *rest = kernels.plate(300, 32, steps=200)
    stats = solved((taking(1e-3, kernel), taking(0.1, fields), *rest))[0].stats
    assert stats.speedup == pytest.approx(300 * (200 * 1e-3 + 0.1) / now[0], rel=0.02)


@pytest.mark.long
def test_workers_give_the_same_ensemble():
    kernel, fields, y0, samples, dt, _ = kernels.by_position(200, 48)
    given = Opaque(kernel, fields, 1), (0, 100 * dt), y0, samples
    one, two = (tw.solve(*given, dt=dt, tol=TOL, workers=workers).final.to_dense() for workers in (1, 2))
    assert np.linalg.norm(one - two) < 1e-5 * np.linalg.norm(one)
