"""Compiled code is kept between runs, and is loaded only if it is whole, private and for this processor."""

import os
import platform
import runpy
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numba
import pytest

from tdbcur_kernels import jit

KERNEL = "def twice(x): return 2 * x"

pytestmark = pytest.mark.long


@pytest.fixture
def loads(tmp_path, monkeypatch):
    """A function that compiles a kernel, as a new run would, and tells whether it came from the cache."""
    (tmp_path / "tmp").mkdir()
    (tmp_path / "own.py").write_text(KERNEL)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))

    def loads():
        function = runpy.run_path(str(tmp_path / "own.py"), run_name=__name__)["twice"]
        compiled = jit._kept(numba.njit, "f8(f8)", function)
        assert compiled(4.0) == 8
        return bool(compiled.stats.cache_hits)

    return loads


def kept(folder):
    return sorted(folder.rglob("*.zip"))


@pytest.mark.parametrize("damage", ["emptied", "cut", "one bit", "index"])
def test_damaged_code_is_never_run_and_is_replaced(damage, loads, tmp_path):
    assert [loads(), loads()] == [False, True]
    (path,) = kept(tmp_path)
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    if damage == "index":
        with zipfile.ZipFile(path) as archive:
            names, comment = archive.namelist(), archive.comment
        with zipfile.ZipFile(path, "w") as archive:
            archive.comment = comment
            archive.writestr(next(name for name in names if name.endswith(".nbi")), "no pickle")
    else:
        path.write_bytes(data[: {"emptied": 0, "cut": len(data) // 3}.get(damage)])
    assert [loads(), loads()] == [False, True]


@pytest.mark.parametrize("opened", ["folder to the group", "folder to all", "file", "another's"])
def test_code_that_others_can_write_is_not_loaded(opened, loads, tmp_path, monkeypatch):
    loads()
    (path,) = kept(tmp_path)
    if opened == "another's":
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    else:
        (path if opened == "file" else path.parent).chmod(0o770 if "group" in opened else 0o707)
    assert [loads(), loads()] == [False, opened != "another's"]


def test_a_home_that_cannot_be_written_is_passed_over(loads, tmp_path):
    (tmp_path / "home").touch()
    assert [loads(), loads()] == [False, True]
    assert len(kept(tmp_path / "tmp")) == 1 and not (tmp_path / "__pycache__").exists()


def test_numbas_own_setting_chooses_the_folder(loads, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
        assert [loads(), loads()] == [False, True]
        assert str(tmp_path / "chosen") == numba.config.CACHE_DIR
    numba.config.reload_config()
    assert len(kept(tmp_path / "chosen")) == 1 and not (tmp_path / "home").exists()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names an x86 processor")
def test_another_processor_has_files_of_its_own_and_a_malformed_package_does_no_harm(loads, tmp_path):
    """Numba reads every package's entry points when it first compiles."""
    loads()
    (ours,) = kept(tmp_path)
    before = ours.read_bytes()
    (tmp_path / "garbled-1.dist-info").mkdir()
    (tmp_path / "garbled-1.dist-info/entry_points.txt").write_text("[console_scripts]\nnonsense\n")
    code = f"""
import numba, runpy, sys, types
from tdbcur_kernels import jit
sys.modules[{__name__!r}] = types.ModuleType({__name__!r})
twice = runpy.run_path({str(tmp_path / "own.py")!r}, run_name={__name__!r})["twice"]
assert jit._kept(numba.njit, "f8(f8)", twice)(4.0) == 8
"""
    env = os.environ | {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": ""}
    subprocess.run([sys.executable, "-c", code], env=env, cwd=tmp_path, check=True)
    assert len(kept(tmp_path)) == 2 and ours.read_bytes() == before


def test_a_problem_file_may_cache_its_own_code(tmp_path):
    (tmp_path / "study.py").write_text("""
import numba, tdbcur_wrap as tw
@numba.njit("f8(f8)", cache=True)
def rate(t): return 2 + t
print("loaded" if rate.stats.cache_hits else "compiled")
class Decay:
    @tw.hookimpl
    def rhs_columns(self, t, state, params): return -rate(t) * params["xi"] * state
    @tw.hookimpl
    def rhs_rows(self, t, state, params): return -rate(t) * params["xi"] * state
    @tw.hookimpl
    def adjacency(self, rows): return rows
problem = tw.Problem(Decay(), (0, 1), [1.0, 2.0, 3.0], [0.1, 0.2, 0.3], 0.1)
""")
    command = [Path(sys.executable).with_name("tdbcur"), "run", "study.py:problem", "--rank", "1"]
    commands = command, [*command, "--workers", "2"], [sys.executable, "study.py"]
    outputs = [subprocess.check_output(each, cwd=tmp_path, text=True) for each in commands]
    assert [output.split()[0] for output in outputs] == ["compiled", "loaded", "loaded"]
    assert outputs[1].count("loaded") == 1  # the workers do not run the file
