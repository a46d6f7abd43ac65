"""Files as people write them, bad input, the child process, and the command."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import flopy
import numpy as np
import psutil
import pytest

import tdbcur_wrap as tw
from problems import aquifers, valley
from tdbcur_modflow import Modflow
from tdbcur_modflow.study import open_problem

pytestmark = pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 is not installed")

PLUGIN = Path(__file__).parents[1]
K = {"npf/k": lambda params: params["k"]}
SAMPLES = {"k": np.array([1.0, 2.0, 4.0])}
# A strip between two fixed heads, with recharge. Its heads are a parabola.
STRIP = {
    "mfsim.nam": """# typed by hand; FILEIN nothing
        BEGIN OPTIONS\n CONTINUE\n END OPTIONS
        BEGIN TIMING\n TDIS6 ./time.tdis\n END TIMING
        BEGIN MODELS\n GWF6 'flow model/strip.nam' Strip\n END MODELS
        BEGIN EXCHANGES\n END EXCHANGES
        BEGIN SOLUTIONGROUP 1\n IMS6 solver.ims Strip\n END SOLUTIONGROUP""",
    "time.tdis": "begin dimensions\n nper 1\n end dimensions\n begin perioddata\n 1 1 1\n end perioddata",
    "solver.ims": """begin nonlinear\n outer_dvclose 1e-9\n outer_maximum {most}\n end nonlinear
        begin linear\n inner_dvclose 1e-10\n linear_acceleration bicgstab\n end linear""",
    "flow model/strip.nam": """BEGIN OPTIONS\n LIST {home}/listing.txt\n END OPTIONS
        BEGIN PACKAGES\n DIS6 ../shared/grid.dis\n IC6 start.ic\n NPF6 {home}/flow.npf\n CHD6 ends.chd\n RCH6 rain.rch
        OC6 out.oc\n {more} END PACKAGES""",
    "../shared/grid.dis": """BEGIN DIMENSIONS\n NLAY 1\n NROW 1\n NCOL 11\n END DIMENSIONS\n BEGIN GRIDDATA
        DELR\n CONSTANT 10\n DELC\n CONSTANT 1\n TOP\n CONSTANT 5\n BOTM\n CONSTANT -5\n END GRIDDATA""",
    "start.ic": "BEGIN GRIDDATA\n STRT\n CONSTANT 0\n END GRIDDATA",
    "flow.npf": """BEGIN OPTIONS\n {option}\n END OPTIONS\n BEGIN GRIDDATA\n # the first array
        K LAYERED\n OPEN/CLOSE ..\\shared\\k.txt FACTOR 2.0\n ICELLTYPE\n CONSTANT {kind}\n END GRIDDATA""",
    "../shared/k.txt": "11*1.5",
    "ends.chd": "BEGIN DIMENSIONS\n MAXBOUND 2\n END DIMENSIONS\n BEGIN PERIOD 1\n 1 1 1 0\n 1 1 11 0\n END PERIOD",
    "rain.rch": "BEGIN OPTIONS\n READASARRAYS\n END OPTIONS\n BEGIN PERIOD 1\n RECHARGE\n CONSTANT 1e-2\n END PERIOD",
    "out.oc": "BEGIN OPTIONS\n HEAD FILEOUT ../results.hds\n END OPTIONS\n BEGIN PERIOD 1\n SAVE HEAD ALL\n END PERIOD",
    "../results.hds": "results of an earlier run",
}


def strip(tmp_path, **changes):
    home = tmp_path / "project" / "run"
    for name, text in STRIP.items():
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        filled = text.format(**{"home": home, "most": 50, "option": "", "kind": 0, "more": ""} | changes)
        (home / name).write_bytes(filled.replace("\n", "\r\n").encode() + b"\r\n")
    return home


def parabola(k):
    x = 10 * np.arange(11)
    return 1e-2 * x * (100 - x) / (2 * 10 * k)


def snapshot(folder):
    return {path: path.is_file() and (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*")}


def libraries():
    found = psutil.Process().children(recursive=True)
    return [each for each in found if each.status() != "zombie" and any("child.py" in word for word in each.cmdline())]


@pytest.fixture(autouse=True)
def nothing_is_left_behind(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setattr(tempfile, "tempdir", None)
    before = {*libraries()}
    yield scratch
    assert {*libraries()} <= before and not [*scratch.glob("tdbcur-modflow-*")]


@pytest.mark.filterwarnings("ignore:Rows do not serve the option XT3D")
@pytest.mark.parametrize("option", ["", "XT3D"])
def test_files_outside_the_folder_are_read_and_nothing_of_the_users_is_written(option, tmp_path):
    home = strip(tmp_path, option=option)
    before = snapshot(home.parent)
    model = Modflow(home, factors=K)
    sol = tw.solve_full(model, samples=SAMPLES)
    np.testing.assert_allclose(sol.final.to_dense(), np.transpose([parabola(3 * k) for k in SAMPLES["k"]]), atol=1e-7)
    assert snapshot(home.parent) == before and not libraries() and list(sol.t) == [1]
    with pytest.raises(tw.InputError, match="is an input of the simulation"):
        model.write_heads(sol, home / "start.ic", tmp_path / "std.hds")


def test_heads_about_a_datum_of_zero_have_rows(tmp_path):
    model, k = Modflow(strip(tmp_path), K), np.linspace(1, 3, 200)
    sol = tw.solve(model, samples={"k": k}, tol=1e-5)
    assert sol.stats.method == "windowed" and "1 steady" in tw.describe(model, samples={"k": k})
    np.testing.assert_allclose(sol.final.to_dense(), np.transpose([parabola(each) for each in k]), atol=1e-5)


@pytest.mark.filterwarnings("ignore:Rows do not serve the option XT3D")
@pytest.mark.parametrize("option", ["", "XT3D"])
def test_a_sample_that_does_not_converge_is_named_with_modflows_words(option, tmp_path):
    model, samples = Modflow(strip(tmp_path, option=option, kind=1, most=6), K), {"k": np.array([1e4, 0.5, 2e4])}
    with pytest.raises(tw.NonFiniteError, match=r"sample 1 \(k = 0.5\).*FAILED TO MEET SOLVER CONVERGENCE CRITERIA"):
        tw.solve_full(model, samples=samples)
    if option:
        with pytest.warns(tw.TdbCurWarning):
            assert tw.solve_full(model, samples=samples, on_failure="skip").failed.tolist() == [1]


def test_a_sample_that_stops_the_library_is_named_with_modflows_words(tmp_path):
    model = Modflow(strip(tmp_path, kind=1), {"chd/head": lambda params: params["head"]})
    with pytest.raises(tw.NonFiniteError, match=r"sample 2 \(head = -9.*MODFLOW 6 stopped.*IS LESS THAN CELL BOTTOM"):
        tw.solve_full(model, samples={"head": np.array([0.0, 1.0, -9.0])})


def test_a_bad_value_is_found_in_a_sample_that_is_no_column(tmp_path):
    k = np.linspace(1, 3, 300)
    model = Modflow(
        strip(tmp_path), {"npf/k": lambda p: np.where(np.arange(11) == 4, -1 if p["k"] == k[137] else 1, p["k"])}
    )
    with pytest.raises(tw.InputError, match=r"'npf/k' of sample 137 is -1 in layer 1, row 1, column 5.*above zero"):
        tw.solve(model, samples={"k": k})


def test_bad_values_and_times_are_refused(tmp_path):
    aquifers.write(tmp_path, {})
    given = {}
    model = Modflow(tmp_path, {key: lambda params, key=key: given.get(key, 1.0) for key in ("npf/k", "riv/cond")})
    for key, value, message in [
        ("npf/k", np.ones((11, 9)), r"shape \(11, 9\). Give the model's shape \(3, 9, 11\)"),
        ("npf/k", np.ones(11), r"shape \(11,\)"),
        ("npf/k", None, "is None. Return a real number"),
        ("npf/k", np.nan, "is nan in layer 1, row 1, column 1"),
        ("riv/cond", np.ones(4), "riv_0 has 9 entries in stress period 1"),
        ("riv/cond", -1.0, "not negative"),
        ("riv/cond", {4: 1.0}, "Give periods 0 to 3"),
    ]:
        given = {key: value}
        with pytest.raises(tw.InputError, match=rf"{key!r} of sample \d .*{message}"):
            tw.solve(model, samples=SAMPLES)
    given = {}
    with pytest.raises(tw.InputError, match=r"No time step .* ends at t = 0.5; the nearest end at 0 and 1"):
        tw.solve(model, samples=SAMPLES, t_eval=[0.5, 96])
    with pytest.raises(tw.InputError, match="no time step from 0 to 41"):
        tw.solve(model, samples=SAMPLES, dt=41)


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"inputs": {"npf/kk": abs}}, "no input 'npf/kk'. Did you mean 'npf/k'"),
        ({}, {"inputs": {"npf/k": 3.0}}, "Give a function"),
        ({}, {"inputs": K, "factors": {"NPF/K11": abs}}, "are the same input"),
        ({}, {"factors": {"npf/k33": abs}}, "no K33 for 'npf/k33' to multiply"),
        ({"more": "RCH6 rain2.rch\n"}, {"inputs": K}, "cannot be read. MODFLOW 6 stopped.*rain2.rch"),
        ({"option": "NONSENSE"}, {"inputs": K}, "cannot be read.*NONSENSE"),
        ({}, {"inputs": K, "library": "nowhere"}, "no libmf6 at nowhere. Install it with .*conda-forge modflow6"),
        ({}, {"inputs": K, "library": __file__}, "conda-forge modflow6"),
    ],
)
def test_a_bad_simulation_or_argument_is_refused(changes, arguments, message, tmp_path):
    with pytest.raises(tw.InputError, match=message):
        Modflow(strip(tmp_path, **changes), **arguments)


def test_a_missing_folder_or_library_is_explained(tmp_path, monkeypatch):
    with pytest.raises(tw.InputError, match=r"no mfsim.nam in"):
        Modflow(tmp_path, K)
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("LIBMF6", raising=False)
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    with pytest.raises(tw.InputError, match=r"libmf6, was not found. Install it with"):
        Modflow(strip(tmp_path), K)


@pytest.mark.long
def test_the_child_ends_and_clears_up_when_its_parent_is_killed(tmp_path, nothing_is_left_behind):
    script = f"""if True:
        import numpy as np, tdbcur_modflow
        model = tdbcur_modflow.Modflow({str(strip(tmp_path))!r}, {{"npf/k": lambda params: 1}})
        model.step_columns(0, 1, np.zeros((11, 1)), {{}}, np.arange(1))
        print("ready", flush=True)
        input()"""
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen(
        [sys.executable, "-c", script], env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as parent:
        assert parent.stdout.readline() == b"ready\n"
        (child,) = psutil.Process(parent.pid).children()
        assert [*nothing_is_left_behind.iterdir()]
        parent.kill()
    alive = psutil.wait_procs([child], 5)[1]
    assert all(each.status() == "zombie" for each in alive)


STUDY = """
tol = 3e-2
relative_to = "spread"

[modflow]
folder = "valley"
inputs = { "npf/k" = "k", "npf/k33" = { name = "k", times = 0.1 } }
factors = { "wel/q" = "pumping" }
mean = "mean.hds"
std = "std.hds"

[samples]
count = 200
pumping = { distribution = "uniform", loc = 0.8, scale = 0.4 }

[random_fields.k]
cells = [12, 12]
spacing = 250
length = 1500
mean = 1.6
std = 0.5
terms = 3
transform = "exp"
"""


@pytest.mark.long
def test_the_installed_plugin_runs_a_study_from_the_command(tmp_path):
    valley.write(tmp_path / "study/valley", 12)
    (tmp_path / "study/valley.toml").write_text(STUDY)
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path / "site"), *sys.path])}
    install = "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--target", "site", PLUGIN
    command = "-c", "import sys, tdbcur_wrap.terminal.cli as cli; sys.exit(cli.main())"
    for arguments in install, (*command, "run", "study/valley.toml", "--verify", "3", "--out", "result.nc"):
        done = subprocess.run([sys.executable, *arguments], env=env, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
    assert "warning" not in done.stderr and "mean.hds" in done.stdout
    with flopy.utils.HeadFile(tmp_path / "study/std.hds") as file:
        np.testing.assert_allclose(file.get_data(), tw.load(tmp_path / "result.nc").final.std())


def test_a_study_file_gives_the_inputs_and_refuses_what_it_does_not_know(tmp_path):
    valley.write(tmp_path / "valley", 12)
    (path := tmp_path / "valley.toml").write_text(STUDY)
    problem, one = open_problem(path), {"xi": np.zeros((1, 3)), "pumping": np.ones(1)}
    valley.write(tmp_path / "truth", 12, k=np.exp(1.6))
    got = tw.solve_full(problem.solver, problem.t_span, problem.y0, one, dt=problem.dt).final.sample(0)
    np.testing.assert_allclose(got, valley.run_program(tmp_path / "truth")[0], rtol=0, atol=1e-5)
    for old, new, message in [
        ("folder =", "foldr =", "lacks 'folder'"),
        ("factors =", "factor =", "unknown key 'factor'"),
        ('= "pumping" }', "= 2 }", "Give the name of a parameter"),
        ('std = "std.hds"', "", "Give both mean and std"),
        ('"std.hds"', '"none/std.hds"', "Cannot write the head file"),
    ]:
        path.write_text(STUDY.replace(old, new))
        with pytest.raises(tw.InputError, match=message):
            open_problem(path)
    path.write_text("t_span = [0, 1]")
    assert open_problem(path) is None
