"""Plugin packages are really installed, each into a folder of its own, and run through the command."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tdbcur_wrap.terminal.cli import main

PYPDE = Path(__file__).parent.parent / "plugins" / "pypde"
TDBCUR = "-c", "import sys, tdbcur_wrap.terminal.cli as cli; sys.exit(cli.main())"


def installed(package, target):
    def python(*arguments):
        # py-pde would spend a minute compiling operators that it applies a few times.
        env = os.environ | {"PYTHONPATH": str(target), "NUMBA_DISABLE_JIT": "1"}
        done = subprocess.run([sys.executable, *arguments], env=env, cwd=target.parent, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    python("-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--target", target, package)
    return python


def true_error(output):
    return float(re.search(r"true error +(\S+)", output)[1])


def test_a_new_plugin_installs_runs_and_passes_its_own_test(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["new", "My-wave"]) == 0
    python = installed(tmp_path / "My-wave", tmp_path / "site")
    assert re.search(r"^My-wave .*\[tdbcur_my_wave in tdbcur.my.wave\]", python(*TDBCUR, "list"), re.MULTILINE)
    assert 0 < true_error(python(*TDBCUR, "run", "My-wave", "--samples", "200", "--compare")) < 1e-4
    assert "1 passed" in python("-m", "pytest", "My-wave/tests")


@pytest.mark.parametrize("name", ["taken", "burgers", "wrap", "../up", 'a"b', "2d", "end-", "é", ""])
def test_new_refuses_a_name_and_touches_nothing(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("taken").mkdir()
    assert main(["new", name]) == 1
    assert re.search("Choose another|Use up to", capsys.readouterr().err)
    assert [*tmp_path.rglob("*")] == [tmp_path / "taken"]


def test_the_py_pde_plugin_installs_runs_and_passes_its_own_tests(tmp_path):
    python = installed(PYPDE, tmp_path / "site")
    assert (
        0
        < true_error(python(*TDBCUR, "run", "pypde-brusselator", "--samples", "100", "--t-end", "1", "--compare"))
        < 1e-4
    )
    assert " passed" in python(
        "-m", "pytest", "-c", PYPDE / "pyproject.toml", "-p", "no:cacheprovider", PYPDE / "tests"
    )
