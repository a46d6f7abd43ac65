"""The docstrings that the manual's reference is made from, and the names and numbers that identify a release."""

import inspect
import re
import runpy
from importlib.metadata import version

import pytest

import tdbcur_adapters
import tdbcur_fipy
import tdbcur_modflow
import tdbcur_wrap as tw
from tdbcur_wrap.hooks import binding, spec
from tdbcur_wrap.terminal.cli import main
from tests.support import ROOT

PYPDE = runpy.run_path(str(ROOT / "plugins" / "pypde" / "tdbcur_pypde" / "__init__.py"))
HOOKS = {f"tdbcur_wrap.hooks.spec.{name}": getattr(spec, name) for name in binding.HOOKS}
PUBLIC = {
    f"{package}.{name}": names[name]
    for package, names in {
        "tdbcur_wrap": vars(tw),
        "tdbcur_adapters": vars(tdbcur_adapters),
        "tdbcur_fipy": vars(tdbcur_fipy),
        "tdbcur_modflow": vars(tdbcur_modflow),
        "tdbcur_pypde": PYPDE,
    }.items()
    for name in names["__all__"]
    if name != "hookimpl"  # an object of pluggy's, so it has no docstring of its own
} | HOOKS
METHODS = {
    f"{kind.__name__}.{name}": method
    for kind in (tw.Solution, tw.LowRank)
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if name[0] != "_"
}
# These refuse nothing themselves.
RAISE_NOTHING = {"tdbcur_wrap.Problem", "tdbcur_wrap.Solution", "LowRank.map", "tdbcur_pypde.brusselator", *HOOKS}


def is_error(thing):
    return inspect.isclass(thing) and issubclass(thing, Exception)


def sections(thing):
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def listed(section):
    return {name for line in re.findall(r"^\w[^:\n]*", section, re.MULTILINE) for name in re.findall(r"\w+", line)}


@pytest.mark.parametrize("name", [name for name, thing in (PUBLIC | METHODS).items() if not is_error(thing)])
def test_a_public_name_has_its_sections(name):
    thing = (PUBLIC | METHODS)[name]
    found, signature = sections(thing), inspect.signature(thing)
    assert ">>>" in found["Examples"]
    assert ("Raises" in found) != (name in RAISE_NOTHING)
    assert ("Returns" in found) == (inspect.isfunction(thing) and signature.return_annotation is not None)
    if thing is not tw.Solution:  # which only a run makes
        assert listed(found.get("Parameters", "")) == signature.parameters.keys() - {"self"}


@pytest.mark.parametrize("error", list(filter(is_error, PUBLIC.values())))
def test_an_error_lists_what_it_carries(error):
    assert issubclass(error, tw.TdbCurError | tw.TdbCurWarning)
    assert listed(sections(error).get("Attributes", "")) == vars(error("message")).keys()


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text()
    assert sorted(re.findall(r"^- `([\w.]+)`$", page, re.MULTILINE)) == sorted([*PUBLIC, "tdbcur_wrap.hookimpl"])


def test_the_version_is_the_same_everywhere(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out.split()[-1] == tw.__version__ == version("tdbcur-wrap")
    assert f"\nversion: {tw.__version__}\n" in (ROOT / "CITATION.cff").read_text()
