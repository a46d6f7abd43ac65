import os
import pty
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
import xarray

import tdbcur_wrap as tw
from tdbcur_adapters import Sparse
from tdbcur_wrap.base import memory
from tdbcur_wrap.terminal.cli import main
from tdbcur_wrap.terminal.figure import make_figure, save_figure
from tests.support import ROOT
from tests.support.answer_cases import NORMALS, known, linear, solved
from tests.support.solvers import Y0, draws, reference, relative, ring, run

STUDY = """
from tests.support.solvers import draws, ring, with_hooks
from tests.controllers.test_tolerance import chaos
fixed = ring()
sized = lambda samples=50: ring(samples=draws(samples))
needy = lambda size: ring()
narrow = ring(solver=with_hooks(adjacency=lambda rows: rows))
crashes = ring(solver=with_hooks(rhs_columns=lambda: 1 / 0))
number = 3
"""


@pytest.fixture
def tdbcur(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("study.py").write_text(STUDY)

    def tdbcur(line, status=0):
        assert main(line.split()) == status
        return "".join(capsys.readouterr())

    return tdbcur


def figure(output, label):
    return float(re.search(rf"^{label} +(\S+)", output, re.MULTILINE)[1])


def test_list_and_check(tdbcur):
    assert re.search(r"^burgers .*tdbcur-wrap\]\nburgers-nonlinear ", tdbcur("list"), re.MULTILINE)
    assert "agree" in tdbcur("check burgers-nonlinear")
    assert "too narrow" in tdbcur("check study.py:narrow", status=1)


def test_run_reports_progress_rank_work_and_the_true_error(tdbcur):
    output = tdbcur("run study.py:fixed --rank 5 --method classic --compare")
    solution = run(ring(), rank=5, method="classic")
    assert " 50%  t = 0.5, rank 5" in output
    assert figure(output, "rank") == 5
    assert figure(output, "work saved") == round(solution.stats.work_saved, 1)
    assert figure(output, "true error") == pytest.approx(relative(solution.final, reference(draws())), rel=0.01)
    assert figure(output, "speed-up") > 0


@pytest.mark.long
def test_verify_gives_the_true_error_of_the_groundwater_problem(tdbcur):
    Path("small.py").write_text("from tdbcur_problems.groundwater import groundwater\nit = groundwater(200, cells=12)")
    output, compared = (tdbcur(f"run small.py:it {flag}") for flag in ("--verify 200", "--compare"))
    assert 100 < int(re.search(r"on (\d+) samples run in full", output)[1]) < 200  # all but the sampled columns
    assert figure(compared, "true error") < figure(output, "true error") < 1.3 * figure(compared, "true error") < 1e-3
    assert re.search(r"^plain runs +[1-9]", output, re.MULTILINE)


def test_a_result_is_saved_shown_and_drawn(tdbcur):
    ran = tdbcur("run burgers --samples 300 --t-end 0.05 --tol 1e-5 --out r.nc --plot a.png --checkpoint c.nc")
    assert "401 unknowns x 300 samples, 200 steps" in ran and "(tol 1e-05)" in ran
    shown = tdbcur("show r.nc --plot b.png")
    assert shown.splitlines()[:6] == ran.splitlines()[:6]
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()
    assert tw.load("r.nc").error_estimates[-1] < 1e-5


def test_samples_by_count_or_file(tdbcur):
    assert "x 70 samples" in tdbcur("run study.py:fixed --samples 70")
    assert "x 300 samples" in tdbcur("run study.py:sized --samples 300")
    pd.DataFrame(draws(90, seed=5)).to_csv("s.csv")
    tdbcur("run study.py:fixed --samples s.csv --out r.nc")
    assert relative(tw.load("r.nc").final, reference(draws(90, seed=5))) < 1e-4
    np.save("xi.npy", np.zeros((40, 17)))
    tdbcur("run burgers --samples xi.npy --t-end 0.01 --out r.nc")
    assert tw.load("r.nc").final.std().max() < 1e-13


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run burger", "Did you mean 'burgers'"),
        ("run missing.py:problem", "no file missing.py"),
        ("run study.py", "Give study.py:NAME"),
        ("run study.py:fixd", "Did you mean 'fixed'"),
        ("run study.py:number", "gives a int"),
        ("run study.py:needy", "Give its arguments defaults"),
        ("run study.py:fixed --samples 201", "only 200 samples"),
        ("run burgers --samples 0", "--samples is 0"),
        ("run burgers --rank 0", "rank is 0"),
        ("run burgers --rank 3 --tol 1e-3", "one of the two"),
        ("run burgers --out missing/r.nc", "folder is missing"),
        ("run burgers --plot figure.docx", ".png"),
        ("run burgers --out r.nc --checkpoint ./r.nc", "named twice"),
        ("show study.py", "not a tdbcur-wrap result"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(tdbcur, line, message):
    (output,) = tdbcur(line, status=1).splitlines()
    assert output.startswith("error: ") and message in output


def test_a_solvers_own_exception_is_not_swallowed(tdbcur):
    with pytest.raises(ZeroDivisionError):
        tdbcur("run study.py:crashes")


def test_results_so_far_are_saved_beside_the_output(tdbcur, monkeypatch):
    monkeypatch.setattr(memory, "FALLBACK_MEMORY", 0)
    assert "r.partial.nc" in tdbcur("run study.py:chaos --out r.nc", status=1)
    assert 0 < tw.load("r.partial.nc").t[-1] < 10
    assert not Path("r.nc").exists()


@pytest.mark.filterwarnings("always::tdbcur_wrap.TdbCurWarning")
def test_plugins_are_found_and_a_broken_or_clashing_one_is_reported(tdbcur, monkeypatch):
    Path("extra-1.dist-info").mkdir()
    Path("extra-1.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: extra\nVersion: 1\n")
    Path("extra-1.dist-info/entry_points.txt").write_text("[tdbcur]\na = not_installed\nb = extra_plugin\n")
    Path("extra_plugin.py").write_text(
        "import tdbcur_wrap\nfrom tests.support import solvers\n@tdbcur_wrap.hookimpl\n"
        "def register_problems(): return {'ring': solvers.ring, 'burgers': solvers.ring}"
    )
    monkeypatch.syspath_prepend(".")
    listed = tdbcur("list")
    assert "warning: The plugin not_installed in extra did not load" in listed
    assert re.search(r"^ring .*\[extra_plugin in extra\]", listed, re.MULTILINE)
    assert "96 unknowns" in tdbcur("run ring")
    assert "extra_plugin in extra and tdbcur_problems in tdbcur-wrap" in tdbcur("run burgers", status=1)


def test_solve_shows_a_bar_on_a_terminal_only():
    command = [sys.executable, "-c", "from tests.support import solvers; solvers.run(solvers.ring())"]
    options = {"cwd": ROOT, "env": os.environ | {"TERM": "xterm"}, "check": True}
    assert subprocess.run(command, capture_output=True, **options).stderr == b""
    ours, theirs = pty.openpty()
    subprocess.run(command, stderr=theirs, **options)
    assert b"rank" in os.read(ours, 10**5)
    os.close(ours), os.close(theirs)


def test_the_figure_shows_the_solutions_numbers():
    solution = run(ring())
    mean, std, samples, spectrum, rank, error = (axes.lines for axes in make_figure(solution).axes)
    np.testing.assert_array_equal(mean[0].get_ydata(), solution.final.mean())
    np.testing.assert_array_equal(std[1].get_ydata(), solution.final.std()[mean[1].get_xdata()])
    assert len(samples[1].get_xdata()) == rank[0].get_ydata()[-1] == solution.final.rank
    assert spectrum[0].get_ydata()[-1] == solution.final.S[0]
    assert error[0].get_ydata()[-1] == solution.error_estimates[-1]


@pytest.mark.parametrize("options", [{"rank": 2, "witnesses": 0}, {"entry": tw.solve_full}])
def test_the_figure_takes_any_fields_and_names(options, tmp_path):
    y0 = {r"$\bad$": Y0.reshape(8, 12), "cube": 1j * Y0.reshape(4, 4, 6), "number": 0.0}
    problem = ring(solver=Sparse(lambda t, u, ops, params: -u), y0=y0, samples={"$x^$": np.arange(9)})
    solution = run(problem, **options)
    save_figure(make_figure(solution), tmp_path / "f.svg")
    assert sum(bool(axes.images) for axes in make_figure(solution).axes) == 4
    assert (tmp_path / "f.svg").read_text().startswith("<?xml")


@pytest.fixture
def saved(tdbcur):
    """A field of shape (3, 7), on Saltelli's design."""
    solution = known(lambda p: linear(p).reshape(3, 7), tw.draw(NORMALS, 16, design="saltelli"), error=1e-6)
    solution.save("r.nc")
    Path("mine.py").write_text("def gap(u): return u[2, 6] - u[1, 0]")
    Path("bad.vtu").write_text("no mesh")
    np.savez("xy.npz", x=[0, 1, 2], y=np.arange(7) / 10)
    return solution


def test_the_summary_sets_the_sampling_error_beside_the_estimate(tdbcur, saved):
    output = tdbcur("show r.nc")
    assert figure(output, "sampling error") == pytest.approx(saved.sampling_error().mean, rel=0.01)
    assert "Saltelli's, in blocks of 16" in output and "more samples would help more than a tighter tol" in output
    replace(saved, error_estimates=np.array([0.5])).save("r.nc")
    assert "a tighter tol would help more than more samples" in tdbcur("show r.nc")
    replace(saved, weights=np.r_[-0.1, np.ones(79)]).save("r.nc")
    assert "sampling error" not in tdbcur("show r.nc")


def test_sobol_prints_the_indices_of_a_quantity_or_the_state(tdbcur, saved):
    for text, function in ("max", np.max), ("1,2", lambda u: u[1, 2]), ("mine.py:gap", lambda u: u[2, 6] - u[1, 0]):
        output = tdbcur(f"sobol r.nc --quantity {text}")
        assert figure(output, "b") == pytest.approx(saved.sobol(function).first["b"], abs=6e-4)
    variance = saved.final.std() ** 2
    mean = np.nansum(saved.sobol().first["xi"] * variance) / variance.sum()
    assert figure(tdbcur("sobol r.nc"), "xi") == pytest.approx(mean, abs=6e-4)
    assert "no more than the solution's error" in tdbcur("sobol r.nc --quantity 0,0")


def test_a_result_is_exported_emulated_and_plotted(tdbcur, saved):
    tdbcur("export r.nc --out s.nc --coords xy.npz --sobol")
    with xarray.open_dataset("s.nc") as data:
        assert data.sobol_total.sel(parameter="a", x=1, y=0.2) == saved.sobol().total["a"][1, 2]
    meshio.Mesh(np.eye(21, 3), [("triangle", [[0, 1, 2]])]).write("m.vtu")
    tdbcur("export r.nc --out s.vtu --mesh m.vtu")
    np.testing.assert_allclose(meshio.read("s.vtu").point_data["mean"], saved.final.mean().ravel())
    tdbcur("export r.nc --out s.csv --quantity min --quantity 2,6")
    np.testing.assert_allclose(pd.read_csv("s.csv")["min"], saved.final.map(np.min))
    Path("new.csv").write_text("a,b,xi[0],xi[1]\n0.5,0.25,0,0")
    assert figure(tdbcur("emulate r.nc --samples new.csv --quantity 2,6 --out e.csv"), "emulator error") < 1e-3
    assert pd.read_csv("e.csv")["cell 2,6"].item() == pytest.approx(6, rel=1e-3)
    tdbcur("plot r.nc --kind sobol --quantity rms --out f.svg")
    assert "First order of rms at t = 1" in Path("f.svg").read_text()


def test_a_mistake_about_a_result_gets_one_line_and_changes_no_file(tdbcur, saved):
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    for line, message in {
        "sobol r.nc --quantity mx": "Did you mean 'max'",
        "sobol r.nc --quantity 3,0": "no cell 3,0",
        "sobol r.nc --quantity h:max": "names no field",
        "sobol r.nc --time 0.5": "not kept",
        "export r.nc --out ./r.nc": "named twice",
        "export r.nc --out bad.vtu --mesh bad.vtu": "named twice",
        "export r.nc --out a.vtu --mesh bad.vtu": "Cannot read a mesh",
        "export r.nc --out a.vtu": "needs --mesh",
        "export r.nc --out a.nc --time 1": "--time has no use",
        "export r.nc --out a.xlsx": "End it with",
        "emulate r.nc --samples xy.npz --quantity mine.py:gap --out mine.py": "named twice",
        "emulate r.nc --samples xy.npz": "go together",
        "run study.py:fixed --out study.py": "named twice",
    }.items():
        (output,) = tdbcur(line, status=1).splitlines()
        assert output.startswith("error: ") and message in output
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


def test_the_figure_shows_unused_cells_skipped_samples_and_whole_runs(tmp_path):
    def state(p):
        return linear(p) if p["a"] < 1 else 1 / 0

    with pytest.warns(tw.TdbCurWarning, match="skipped"):
        solution = solved(state, tw.draw(NORMALS, 60), tw.solve, tol=1e-2, on_failure="skip", t_eval=[1])
    _, runs, skipped = make_figure(solution).axes[2].lines
    assert runs.get_xdata().max() < 1 < skipped.get_xdata().min()
    holed = known(lambda p: np.append(linear(p), np.nan).reshape(2, 11), tw.draw(NORMALS, 9))
    assert np.flatnonzero(make_figure(holed).axes[0].images[0].get_array().mask.T).tolist() == [21]
