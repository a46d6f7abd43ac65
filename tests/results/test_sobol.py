import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from SALib.analyze import sobol as salib
from SALib.sample import sobol as salib_sample
from scipy import stats

import tdbcur_wrap as tw
from tdbcur_wrap.results import lowrank
from tdbcur_wrap.sampling.saltelli import recognise
from tests.support.answer_cases import NORMALS, X, known, linear, solved, states_of

DESIGN = tw.draw(NORMALS, 128, design="saltelli")
ISHIGAMI = {"num_vars": 3, "names": ["x", "y", "z"], "bounds": [[-np.pi, np.pi]] * 3}


def ishigami(p):
    return np.sin(p["x"]) + 7 * np.sin(p["y"]) ** 2 + 0.1 * p["z"] ** 4 * np.sin(p["x"])


def test_ishigami_matches_its_closed_form():
    samples = tw.draw(ISHIGAMI, 1024, design="saltelli")
    result = known(lambda p: ishigami(p) * np.ones(2), samples).sobol(lambda u: u[0])
    alone, other, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    exact = np.array([[alone, alone + both], [other, other], [0, both]]) / (alone + other + both)
    for name, (first, total) in zip("xyz", exact, strict=True):
        assert_allclose([result.first[name], result.total[name]], [first, total], atol=0.03)
        assert result.first_interval[name][0] < first < result.first_interval[name][1]
        assert result.total_interval[name][0] < total < result.total_interval[name][1]


@pytest.mark.parametrize("second_order", [False, True])
def test_salibs_samples_give_salibs_indices_and_intervals(second_order):
    xi = salib_sample.sample(ISHIGAMI, 256, calc_second_order=second_order, seed=1)
    values = ishigami(dict(zip("xyz", xi.T, strict=True)))
    theirs = salib.analyze(ISHIGAMI, values, calc_second_order=second_order, seed=1)
    ours = known(lambda p: ishigami(dict(zip("xyz", p["xi"], strict=True))), {"xi": xi}).sobol()
    assert list(ours.first) == ["xi[0]", "xi[1]", "xi[2]"]
    assert_allclose(list(ours.total.values()), theirs["ST"], rtol=1e-10)
    assert_allclose(list(ours.first.values()), theirs["S1"], atol=3e-3)  # it centres on the mean of all the blocks
    for intervals, key in (ours.first_interval, "S1_conf"), (ours.total_interval, "ST_conf"):
        assert_allclose([(high - low) / 2 for low, high in intervals.values()], theirs[key], rtol=0.5)


def test_a_linear_field_matches_its_closed_form():
    result = known(linear, tw.draw(NORMALS, 512, design="saltelli")).sobol()
    parts = {"a": X**2, "b": 4 * X**4, "xi": 2 * np.sin(3 * X) ** 2}
    for name, part in parts.items():
        for indices in result.first, result.total:
            assert_allclose(indices[name][1:], part[1:] / sum(parts.values())[1:], atol=0.02)
            assert np.isnan(indices[name][0])  # nothing varies at x = 0


def test_the_intervals_cover_as_often_as_they_say():
    """Every cell is another function of random rows, with a first and total index of 1/2."""
    rng, covered = np.random.default_rng(0), []
    template = known(lambda p: p["a"], tw.draw({"a": stats.norm(), "b": stats.norm()}, 400, design="saltelli"))
    (a, b), (c, d) = rng.standard_normal((2, 2, 400, 600))
    values = np.stack([a + b, c + b, a + d, c + d], axis=1).reshape(1600, -1).T
    state = lowrank.FullRank(values, replace(template.final._layout, shapes={None: (600,)}))
    result = replace(template, _states=[state]).sobol()
    for low, high in result.first_interval["a"], result.total_interval["b"]:
        covered.append(np.mean((low < 0.5) & (high > 0.5)))
    assert_allclose(covered, 0.95, atol=0.03)


def scipys(values):
    """From the values (s, m) of `DESIGN`, where a complex one counts by both its parts."""
    parts = [part for part in (values.real, values.imag) if part.any()]
    found, variances = [], []
    for part in parts:
        blocks = part.astype(float).reshape(128, 5, -1).transpose(1, 2, 0)
        each = stats.sobol_indices(func={"f_A": blocks[0], "f_B": blocks[4], "f_AB": blocks[1:4]}, n=128)
        found.append([each.first_order, each.total_order])
        variances.append(np.hstack([blocks[0], blocks[4]]).var(axis=1)[None, :, None] * np.ones((2, 1, 3)))
    return np.average(found, axis=0, weights=variances)


@pytest.mark.parametrize("route", ["factors", "full", "function"])
@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
def test_every_route_equals_scipy_with_fields_and_unused_cells(route, dtype, monkeypatch):
    monkeypatch.setattr(lowrank, "BLOCK_VALUES", 40)
    big = 1e10 if dtype == "float32" else 1e100

    def state(p):
        wave = np.exp(1j * p["a"] * X[1:7] + p["b"] * p["xi"][0] / 4)
        wave = (wave if dtype == "complex128" else wave.real).astype(dtype)
        return {"h": big * wave.reshape(2, 3), "q": np.append(wave[:2] ** 2 / big**0.25, np.nan).astype(dtype)}

    result = known(state, DESIGN, full=route == "full").sobol((lambda u: u) if route == "function" else None)
    expected = scipys(
        np.array([[*(u["h"].ravel() / big), *(u["q"][:2] * big**0.25)] for u in states_of(state, DESIGN)])
    )
    for indices, theirs in zip((result.first, result.total), expected, strict=True):
        for name, column in zip(NORMALS, theirs.T, strict=True):
            assert indices[name]["h"].shape == (2, 3)
            ours = np.append(indices[name]["h"], indices[name]["q"])
            assert_allclose(ours, np.append(column, np.nan), atol=1e-3 if dtype == "float32" else 1e-9)


def test_a_tiny_spread_survives_a_huge_mean():
    plain, lifted = (known(lambda p, c=c: linear(p) + c, DESIGN).sobol().total["b"][1:] for c in (0, 1e9))
    assert_allclose(lifted, plain, atol=1e-4)


def test_no_array_of_all_the_values_is_formed(monkeypatch):
    monkeypatch.setattr(lowrank, "BLOCK_VALUES", 2**13)
    template, rng = known(linear, DESIGN), np.random.default_rng(0)
    solution = replace(template, _states=[tw.LowRank(rng.random((4000, 3)), np.ones(3), template.final.Y[:, :3])])
    for call in solution.sobol, lambda: solution.sobol(np.square), solution.sampling_error:
        call()
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8 * 4000 * 640 / 5


def test_rows_with_a_skipped_sample_are_left_out():
    with pytest.warns(tw.TdbCurWarning, match="2 of the design's 128 rows"):
        ours = known(linear, DESIGN, failed=(1, 2, 9)).sobol(np.max)
    rest = known(linear, {name: values[10:] for name, values in DESIGN.items()}).sobol(np.max)
    assert ours.total == pytest.approx(rest.total) and ours.first == pytest.approx(rest.first)


def test_a_spread_near_the_solutions_error_is_doubted_or_blank():
    with pytest.warns(tw.TdbCurWarning, match=r"may be that error's. Solve with tol=\de-03"):
        total = known(linear, DESIGN, error=0.1).sobol().total["a"]
    spread = np.std(states_of(linear, DESIGN), axis=0)
    assert np.isnan(total[spread < 0.45]).all() and np.isfinite(total[spread > 0.6]).all()


def test_a_saved_fit_names_its_design_and_gives_the_same_indices(tmp_path):
    joint = {("a", "b"): stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]), "xi": NORMALS["xi"], "g": 9.81}
    solution = solved(linear, tw.draw(joint, 64, design="saltelli"), tw.solve, tol=1e-4)
    solution.save(tmp_path / "a.nc")
    before, after = solution.sobol(t=0), tw.load(tmp_path / "a.nc").sobol(t=0)
    assert_allclose(after.total["xi"], before.total["xi"])
    assert_array_equal(after.first["a"], after.first["b"])
    with xarray.open_dataset(tmp_path / "a.nc") as data:
        assert json.loads(data.attrs["design"]) == {"name": "saltelli", "count": 64, "groups": [["a", "b"], ["xi"]]}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: known(linear, tw.draw(NORMALS, 60)).sobol(), r"tw.draw\(\{'a': .*'xi': .*design=\"saltelli\"\)"),
        (lambda: known(linear, {name: values[3:] for name, values in DESIGN.items()}).sobol(), "all the samples"),
        (lambda: known(linear, DESIGN, weights=np.arange(640.0)).sobol(), "same weight"),
        (lambda: known(linear, DESIGN, failed=range(5, 640, 5)).sobol(), "too few"),
        (lambda: known(linear, DESIGN).sobol(1.0), "function of one sample's state"),
        (lambda: known(linear, DESIGN).sobol(t=0.5), "not kept"),
        (lambda: known(lambda p: np.append(linear(p), np.nan), DESIGN).sobol(np.max), "np.nanmax"),
        (lambda: known(linear, DESIGN).sobol(lambda u: u[9] if u[9] < 8 else np.inf), "for some samples"),
        (lambda: known(linear, DESIGN).sobol(lambda u: u[u > 4]), "same"),
    ],
)
def test_what_has_no_indices_is_refused(call, message):
    with pytest.raises(tw.TdbCurError, match=message):
        call()


def design_of(A, B):
    mixed = [np.where(np.arange(A.shape[1]) == i, B, A) for i in range(A.shape[1])]
    return dict(zip("abc", np.stack([A, *mixed, B], 1).reshape(-1, A.shape[1]).T, strict=True))


@pytest.mark.parametrize(
    ("rows", "relation"),
    [(32, lambda a, z: 2 * a + z), (512, lambda a, z: np.exp(z - a / 4)), (128, lambda a, z: a**2 + z / 4)],
    ids=["strong", "weak", "uncorrelated"],
)
def test_dependent_parameters_are_warned_of(rows, relation):
    blocks = np.random.default_rng(0).standard_normal((2, rows, 3))
    known(lambda p: p["a"] - p["c"], design_of(*blocks)).sobol()
    blocks[..., 2] = relation(blocks[..., 0], blocks[..., 2])
    with pytest.warns(tw.TdbCurWarning, match="'a' and 'c' are correlated"):
        known(lambda p: p["a"] - p["c"], design_of(*blocks)).sobol()


@pytest.mark.parametrize("rows", [8, 32, 100])
def test_a_short_design_of_many_independent_parameters_is_not(rows):
    wanted = {f"p{i}": stats.norm() for i in range(12)} | {"xi": stats.norm(scale=np.ones(30)), "on": ["a", "b"]}
    assert recognise(tw.draw(wanted, rows, design="saltelli")).dependent is None
