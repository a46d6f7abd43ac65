import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.io
from numpy.testing import assert_array_equal

import tdbcur_wrap as tw
from tdbcur_adapters import Executable, Sealed
from tdbcur_wrap.terminal.cli import main
from tests.adapters.legacy.test_patches import needs_fortran
from tests.support import ROOT, STORED
from tests.support.solvers import relative

LEGACY = ROOT / "examples" / "legacy"
ONCE = np.array([1.0])


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def script(text, name="program"):
    Path(name).write_text(f"#!/bin/sh\n{text}\n")
    Path(name).chmod(0o755)
    return name


def read(content, times=ONCE, **options):
    Path("data").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Executable(["cat", "data"], **options)({}, times)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1.0D+7 0.38687557-107 -2.5d-3", [1e7, 3.8687557e-108, -2.5e-3]),
        ("-1.00E+00-2.00E-01+3.0\n-1.5-100.25", [-1, -0.2, 3, -1.5, -100.25]),
        ("\ufeff# x\r\n1, 2;3,\r\n,,\r\n4\t.5 # end", [1, 2, 3, 4, 0.5]),
        ("3*0.5 7", [0.5, 0.5, 0.5, 7]),
        ("1 2".encode("utf-16"), [1, 2]),
    ],
)
def test_numbers_as_programs_write_them(text, values):
    assert_array_equal(read(text), [values])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1 2\n3 ********", {}, r"stdout.txt, line 2 has '\*+'.*did not fit"),
        ("x u\n1 2", {}, "line 1 has 'x'.*skip="),
        ("1.23452.3456", {}, "not a number"),
        ("1,,2", {}, "not a number"),
        ("1,5 2,5", {}, "decimal commas"),
        ("2;1.200,75", {}, "decimal commas"),
        ("1,5\n2,25", {}, "decimal commas"),
        ("2 1.#INF", {}, "'1.#INF', which is not a number"),
        ("1\n2\n3\n4", {"times": [0, 1]}, "one line or record for each of the 2 times"),
        ("1 2 3", {"shape": (2, 2)}, "holds 3 numbers.*make 4"),
        ("1 2\n3", {"columns": 1}, "line 2 has 1 numbers"),
        ("1234567", {"format": "raw"}, "7 bytes"),
        ("12345678", {"format": "fortran"}, "record 1 is cut short"),
        ("12345678", {"format": "npy"}, "not a whole .npy"),
    ],
)
def test_output_that_could_be_misread_is_refused(text, options, message):
    with pytest.raises(tw.TdbCurError, match=message):
        read(text, **options)


def test_every_format_gives_the_same_states():
    states, times = np.random.default_rng(0).random((2, 3, 4)), np.array([0.0, 1.0])
    np.save("a.npy", states)
    with scipy.io.FortranFile("a.bin", "w", ">u4") as file:
        for record in np.ones(1, ">i4"), *states.transpose(0, 2, 1).astype(">f8"):
            file.write_record(record)
    table = "x u\n" + "".join(f"{i} {value!r}\n" for i, value in enumerate(states.ravel().tolist()))
    for got in (
        read(Path("a.npy").read_bytes(), times, format="npy"),
        read(b"head" + states.tobytes(), times, format="raw", skip=4, shape=(3, 4)),
        read(Path("a.bin").read_bytes(), times, format="fortran", dtype=">f8", skip=1, shape=(3, 4), order="F"),
        read(table, times, skip=1, columns=1, shape=(3, 4)),
        read(table, times, skip=1, columns=[0, 1], fields=["x", "u"], shape=(3, 4))["u"],
        np.stack([*read(states.tobytes(), times, format="raw", fields=["a", "b", "c"], shape=4).values()], 1),
    ):
        assert_array_equal(got, states)


def test_values_are_written_in_full_and_stay_data():
    Path("template").write_text("{{a}} {{ n }} {{xi[1]}} {{xi}} {{t_end}} '{{name}}'")
    program = Executable([script('cat; printf "|%s" "$@"'), "{{name}}", "{{xi}}"], "template", format=Path.read_text)
    name = '$(touch pwned); {{a}} "b"'
    params = {"a": np.float64(1e-12), "n": np.int64(3), "xi": np.array([1 / 3, 2]), "name": np.str_(name)}
    assert program(params, ONCE) == f"1e-12 3 2.0 0.3333333333333333 2.0 1.0 '{name}'|{name}|0.3333333333333333|2.0"
    assert not [*Path().rglob("pwned")]
    for name, message in ("a'b", "structure"), ("a\nb", "structure"), ("--delete", "read as an option"):
        with pytest.raises(tw.InputError, match=message):
            program(params | {"name": name}, ONCE)
    with pytest.raises(tw.InputError, match=r"uses \{\{a\}\}, but the names are 'A'"):
        Executable(["echo", "{{a}}"])({"A": 1}, ONCE)


def test_a_run_is_kept_by_program_and_input():
    log = Path("log").absolute()

    def runs(*values):
        for value in values:
            Executable(["./program", "{{a}}"], output="out")({"a": value}, ONCE)
        return len(log.read_text())

    script(f"printf x >> {log}; echo $1 > out")
    assert runs(1, 2, 1, 2) == 2
    next(Path().glob("tdbcur-runs/*/out")).write_text("9")
    assert runs(1, 2) == 3
    script(f"printf x >> {log}; echo 2$1 > out")
    assert runs(1) == 4


def test_a_kept_run_of_format_1_is_used():
    shutil.copytree(STORED / "runs-1", "tdbcur-runs")
    assert_array_equal(Executable([script("echo $1 $$"), "{{a}}"])({"a": 0.5}, ONCE), [[0.5, 1]])


def gone(pid):
    deadline = time.monotonic() + 10
    while time.monotonic() < deadline:
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.02)
    return False


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("echo 1 > out; echo 'matrix is singular' >&2; exit 3", r"(?s)sample \d+ \(a = .*exit code 3.*is singular"),
        ("kill -SEGV $$", r"exit code -11 \(Segmentation"),
        ("sleep 99 & echo $! > child; wait", "timed out after 0.3 s"),
        ("true", "wrote nothing to out"),
    ],
)
def test_a_failed_run_is_named_and_keeps_its_folder(body, message, timeout_starts_late):
    Path("out").write_text("1 2 3")  # from an earlier run by hand
    program = Executable(script(body), output="out", timeout=0.3)
    with pytest.raises(tw.TdbCurError, match=message) as caught:
        tw.solve(Sealed(program, program), (0, 1), None, {"a": np.arange(50)}, t_eval=[1])
    (folder,) = Path("tdbcur-runs").iterdir()
    assert str(folder) in str(caught.value)
    assert all(gone(int(child.read_text())) for child in folder.glob("child"))


STUDY = """
t_span = [0, 1]
t_eval = [1]
samples = {count = 30, a = {distribution = "norm", loc = 2}}
fine = {command = ["./program", "{{a}}"]}
coarse = {command = "./program {{a}}"}
"""


@pytest.mark.parametrize("workers", ["1", "2"])
def test_ctrl_c_leaves_no_process(workers):
    script("sleep 99 & echo $! > child; wait")
    Path("study.toml").write_text(STUDY)
    code = "import signal as s, tdbcur_wrap.terminal.cli as c; s.signal(2, s.default_int_handler); exit(c.main())"
    command = subprocess.Popen([sys.executable, "-c", code, "run", "study.toml", "--workers", workers], process_group=0)
    while command.poll() is None and not any(each.read_text() for each in Path().glob("tdbcur-runs/*/child")):
        time.sleep(0.05)
    family = [each.pid for each in psutil.Process(command.pid).children(recursive=True)]
    os.killpg(command.pid, signal.SIGINT)
    assert command.wait(20) == 130
    assert len(family) >= 2 and all(map(gone, family))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("t_eval", "teval", "unknown key 'teval'"),
        ("t_span = [0, 1]", "", "lacks 't_span'"),
        ('"norm"', '"describe"', "no distribution 'describe'"),
        ("loc", "mean", "parameter 'a'"),
        ("{command = [", "{comand = [", r"\[fine\] has the unknown key 'comand'"),
        ('"./program {{a}}"', '"./other"', r"\[coarse\]: There is no program"),
        ("[1]", "[1", "Cannot read study.toml"),
    ],
)
def test_a_mistake_in_a_study_is_named(old, new, message, capsys):
    script("echo $1")
    Path("study.toml").write_text(STUDY.replace(old, new))
    assert main(["run", "study.toml"]) == 1
    assert re.search(message, capsys.readouterr().err)


@needs_fortran
@pytest.mark.long
def test_the_fortran_program_meets_tol_from_few_runs_and_repeats_none(capsys):
    shutil.copytree(LEGACY, "legacy", ignore=shutil.ignore_patterns("tdbcur-runs"))
    subprocess.run(["gfortran", "-O2", "-o", "column", "column.f90"], cwd="legacy", check=True)
    study = Path("legacy/study.toml")
    study.write_text(
        study.read_text().replace("nx = 4000, nsteps = 2000", "nx = 800, nsteps = 150").replace("1000", "300")
    )
    kept = Path("legacy/tdbcur-runs")
    assert main(["run", str(study), "--tol", "1e-2"]) == 0
    before = {each: each.stat().st_mtime_ns for each in kept.iterdir()}
    assert main(["run", str(study), "--out", "result.nc", "--plot", "figure.png"]) == 0
    solution = tw.load("result.nc")
    fine_runs, coarse_runs = solution.stats.fine_runs, solution.stats.coarse_runs  # the second rests on their times
    assert fine_runs + coarse_runs <= len([*kept.iterdir()]) < fine_runs + coarse_runs + len(before)
    assert fine_runs < (70 if coarse_runs == 300 else 240)
    assert all(each.stat().st_mtime_ns == made for each, made in before.items())
    assert f"{fine_runs} fine and {coarse_runs} coarse runs" in capsys.readouterr().out

    options = {
        "input": "column.in",
        "output": "column.out",
        "format": "fortran",
        "constants": {"nx": 800, "nsteps": 150},
    }
    fine = Executable("legacy/column", "legacy/column.template", **options)
    full = tw.solve_full(Sealed(fine, fine), (0, 0.5), None, solution.samples, t_eval=solution.t)
    assert all(relative(solution.at(t), full.at(t).to_dense()) < 1e-4 for t in solution.t)
