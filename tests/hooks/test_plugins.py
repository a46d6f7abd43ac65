"""Plugin packages are really installed, each into a folder of its own, and run through the command."""

import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tdbcur_wrap.terminal.cli import main
from tests.support import ROOT

PYPDE = ROOT / "plugins" / "pypde"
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


@pytest.mark.long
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


@pytest.mark.long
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


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts a package with one module on the path. Those whose names start with `a` are asked first."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def install(name, code="", entry_points=None):
        Path(f"{name}-1.dist-info").mkdir()
        Path(f"{name}-1.dist-info/METADATA").write_text(f"Name: {name}\nVersion: 1\n")
        Path(f"{name}-1.dist-info/entry_points.txt").write_bytes(entry_points or f"[tdbcur]\nown = {name}\n".encode())
        Path(f"{name}.py").write_text(f"import tdbcur_wrap as tw\nfrom tests.support.solvers import ring\n{code}")
        monkeypatch.setitem(sys.modules, name, None)  # so that it is forgotten afterwards
        del sys.modules[name]
        importlib.invalidate_caches()

    Path("case.ring").touch()
    return install


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize("fault", ["1 / 0", "raise SystemExit(3)", "return 5", "raise tw.TdbCurError('Not mine.')"])
def test_a_plugin_that_fails_to_open_a_file_is_named_and_the_next_is_asked(fault, install, capsys):
    install("a_faulty", f"@tw.hookimpl\ndef open_problem(path): {fault}")
    assert main(["check", "case.ring"]) == 1
    assert re.search("^error: .*plugin a_faulty in a_faulty", capsys.readouterr().err, re.DOTALL)
    install("sound", "@tw.hookimpl\ndef open_problem(path): return ring()")
    assert main(["check", "case.ring"]) == 0
    assert "warning: The plugin a_faulty in a_faulty failed to open case.ring" in capsys.readouterr().err


@pytest.mark.filterwarnings("always")
def test_a_faulty_plugin_does_not_hide_what_is_wrong_with_a_study(install, capsys):
    install("a_faulty", "@tw.hookimpl\ndef open_problem(path): 1 / 0")
    Path("study.toml").write_text("t_span = ")
    assert main(["check", "study.toml"]) == 1
    assert re.search("warning: The plugin a_faulty.*\nerror: Cannot read study.toml", capsys.readouterr().err)


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize("optional", [True, False])
def test_only_an_optional_hook_may_be_unknown(optional, install, capsys):
    later = f"@tw.hookimpl(optionalhook={optional})\ndef of_a_later_release(x): pass\n"
    install("ahead", later + "@tw.hookimpl(optionalhook=True)\ndef register_problems(): return {'ring': ring}")
    assert main(["list"]) == 0
    out, err = capsys.readouterr()
    assert ("[ahead in ahead]" in out) == optional == ("The plugin ahead in ahead did not load" not in err)


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(
    "text", [b"[console_scripts]\nnonsense\n", b"[tdbcur]\n\xff = \xfe\n", b"[tdbcur]\na = b c!\n"]
)
def test_malformed_entry_points_are_named_and_the_others_load(text, install, capsys):
    install("garbled", entry_points=text)
    assert main(["list"]) == 0
    out, err = capsys.readouterr()
    assert "burgers" in out and re.search("warning: .*garbled", err)
