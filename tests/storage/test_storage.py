import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import tdbcur_wrap as tw
from tdbcur_adapters import Sparse
from tests.support import STORED, stored_problem
from tests.support.solvers import Y0, draws, relative, ring, run

DECAY = Sparse(lambda t, u, ops, params: -params["rate"] * u)
ODD_SAMPLES = draws() | {
    "a/b é\n": np.arange(200, dtype="int16"),
    "time": np.ones((200, 2, 3), "float32"),
    "on": np.arange(200) % 2 == 0,
    "label": np.array(["é", "long name"] * 100),
    "z": np.arange(200) * 1j,
}
SOLUTIONS = {
    "rising rank": lambda: run(ring(), t_eval=[0, 0.1, 1]),
    "classic": lambda: run(
        ring(t_span=(0, 0.1)), rank=np.int64(3), method=tw.Classic(thresholds=[0, 1e-3]), witnesses=0
    ),
    "complex single": lambda: run(ring(solver=DECAY, y0=(1j * Y0).astype("complex64").reshape(2, 4, 12)), rank=2),
    "odd names": lambda: run(ring(solver=DECAY, y0={"../u": Y0, "mean": 2.0, "": Y0[:3]}, samples=ODD_SAMPLES)),
    "start only": lambda: run(ring(), t_eval=[0]),
    "full": lambda: run(ring(solver=DECAY, y0={"big": 1e9 * Y0, "small": 1e-9 * Y0**2}), tw.solve_full),
}


@pytest.fixture
def saved(tmp_path):
    run(ring(), rank=4).save(tmp_path / "result.nc")
    return tmp_path / "result.nc"


@pytest.mark.parametrize("case", SOLUTIONS)
def test_a_solution_comes_back_whole(case, tmp_path):
    solution = SOLUTIONS[case]()
    solution.save(tmp_path / "a.nc")
    tw.load(tmp_path / "a.nc").save(str(tmp_path / "a.nc"))
    loaded = tw.load(str(tmp_path / "a.nc"))
    assert (loaded.stats, loaded.settings) == (solution.stats, solution.settings)
    for name in "t", "ranks", "error_estimates":
        assert_array_equal(getattr(loaded, name), getattr(solution, name))
    assert list(loaded.samples) == list(solution.samples)
    for name, values in solution.samples.items():
        assert_array_equal(loaded.samples[name], values, strict=True)
    for t in solution.t:
        for factor in "USY":
            assert_array_equal(getattr(loaded.at(t), factor), getattr(solution.at(t), factor), strict=True)
    for rows in solution.final._layout.slices:
        assert relative(loaded.final.to_dense()[rows], solution.final.to_dense()[rows]) < 1e-6
    assert loaded.final._layout == solution.final._layout
    np.testing.assert_equal(vars(loaded._course), vars(solution._course))
    with xarray.open_dataset(tmp_path / "a.nc") as data:
        assert_array_equal(data.load()["time"], solution.t)


def test_xarray_reads_the_factors_and_moments(tmp_path):
    solution = run(ring(y0=Y0.reshape(8, 12)), t_eval=[0.1, 1])
    solution.save(tmp_path / "a.nc")
    with xarray.open_dataset(tmp_path / "a.nc") as data:
        early = data.sel(time=0.1)
        assert_allclose((early.U * early.S).dot(early.Y), solution.at(0.1).to_dense(), atol=1e-13)
        assert_array_equal(early["mean"], solution.at(0.1).mean())
        assert_array_equal(data["std"][-1], solution.final.std())
        assert_array_equal(data.param_nu, draws()["nu"])
        assert data.attrs["format_version"] == 1


def test_the_stored_result_of_format_1_opens():
    solution = tw.load(STORED / "result-1.nc")
    assert solution.t.tolist() == [0, 0.25, 1]
    assert solution.settings["tol"] == 1e-4 and solution.stats.steps == 100
    assert_array_equal(solution.samples["id"], np.arange(60))
    assert relative(solution.final.to_dense()[40:], stored_problem.exact(1)[40:]) < 1e-4
    assert solution.final.mean()["u"].shape == (5, 8)
    assert np.isnan([solution.stats.plain_runs, solution.stats.speedup]).all()


def test_the_stored_result_of_format_2_opens():
    solution = tw.load(STORED / "result-2.nc")
    assert solution.stats.coarse_runs == 60 > solution.stats.fine_runs > 0
    shift = (np.linspace(0, 1, 30)[:, None] - 0.2 - solution.samples["speed"]) / solution.samples["width"]
    assert relative(solution.final.to_dense()[:30], np.exp(-(shift**2))) < 1e-2


def test_the_stored_result_of_format_3_opens():
    solution = tw.load(STORED / "result-3.nc")
    rates, good = solution.samples["rate"], np.arange(30) != 29
    assert solution.failed.tolist() == [29] and np.isnan(solution.final.sample(29)).all()
    assert_array_equal(solution.weights, np.arange(1.0, 31))
    mean = np.average((1 - 0.1 * rates[good]) ** 10, weights=solution.weights[good])
    assert_allclose(solution.final.mean(), [np.nan, mean, 2 * mean])


def test_the_stored_result_of_format_4_opens():
    solution = tw.load(STORED / "result-4.nc")
    states = (1 - 0.1 * solution.samples["rate"]) ** 10
    assert_allclose(solution.final.mean(), [-9999, states.mean(), 2 * states.mean(), 1e30])
    assert_allclose(solution.final.std(), [0, states.std(), 2 * states.std(), 0])
    assert_allclose(solution.at(0).sample(3), [-9999, 1, 2, 1e30])
    assert_allclose(solution.final.S[0], np.sqrt(5) * np.linalg.norm(states))  # the markers are in no norm
    assert not solution.errors_over_spread.any()


def test_the_stored_result_of_format_5_opens():
    solution = tw.load(STORED / "result-5.nc")
    exact = np.array([stored_problem.exact(t)[[3, 45]] for t in solution.observation_times])
    assert solution.observations.shape == (101, 2, 60) and list(solution.to_pandas()) == ["u[0, 3]", "v[5]"]
    assert_allclose(solution.observations, exact, rtol=1e-3)


@pytest.mark.parametrize("share", [0, 0.0001, 0.02, 0.5, 0.99])
def test_a_truncated_file_is_refused(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(tw.TdbCurError, match="truncated or damaged|not a tdbcur-wrap result"):
        tw.load(saved)


def test_a_changed_number_is_noticed(saved):
    data = bytearray(saved.read_bytes())
    data[data.index(tw.load(saved).final.U[5].tobytes())] ^= 1
    saved.write_bytes(data)
    with pytest.raises(tw.TdbCurError, match="damaged"):
        tw.load(saved)


def test_foreign_and_newer_files_are_refused(saved, tmp_path):
    xarray.Dataset({"U": ("x", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 99
    for path, message in {
        tmp_path / "other.nc": "not a tdbcur-wrap result",
        STORED / "checkpoint-1.nc": "holds 'tdbcur-wrap checkpoint'",
        Path(__file__): "not NetCDF-4",
        tmp_path / "missing.nc": "Cannot read",
        tmp_path: "Cannot read",
        saved: "version 99, which is newer.*Upgrade",
    }.items():
        with pytest.raises(tw.TdbCurError, match=message):
            tw.load(path)


def test_a_failed_write_leaves_the_old_file_and_no_other(saved, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(tw.TdbCurError, match="No space"):
        run(ring(), rank=2).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_path_that_cannot_be_written_is_refused(saved):
    for path in saved.parent, saved.parent / "missing" / "a.nc":
        with pytest.raises(tw.TdbCurError, match="folder"):
            tw.load(saved).save(path)
