"""The rules of `docs/development.md` on what may import what, and on who may know a solver's kind."""

import ast
import re
from collections import defaultdict
from functools import cache
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

CORE = ROOT / "tdbcur_wrap"
SOURCE = [CORE, ROOT / "adapters", ROOT / "tdbcur_kernels", ROOT / "plugins"]


@cache
def parsed(path):
    return ast.parse(path.read_text())


def trees(*folders):
    paths = (path for folder in folders for path in folder.rglob("*.py"))
    return {path: parsed(path) for path in paths if "tests" not in path.relative_to(folders[0].parent).parts}


def imported(tree):
    """With the imports inside functions, and those only for annotations."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{each.name}" for each in node.names))
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)


@cache
def core_imports():
    found = {".".join(path.relative_to(ROOT).with_suffix("").parts): tree for path, tree in trees(CORE).items()}
    return {name: found.keys() & imported(tree) for name, tree in found.items()}


def test_no_cycle_between_modules():
    order = list(TopologicalSorter(core_imports()).static_order())  # it raises at a cycle
    assert order.index("tdbcur_wrap.results.files") < order.index("tdbcur_wrap.results.solution")


def test_each_folder_imports_only_those_below_it_in_the_manual():
    listed = re.findall(r"^\| (`[^|]*) \|", (ROOT / "docs/development.md").read_text().split("###")[1], re.MULTILINE)
    order = [name for row in listed for name in re.findall(r"`(\w+)", row)]
    for module, others in core_imports().items():
        own = module.split(".")[1]
        for other in others if own != "__init__" else ():
            assert order.index(own) <= order.index(other.split(".")[1]), f"{module} imports {other}"


def test_nothing_above_the_models_asks_what_kind_a_solver_is():
    for path, tree in trees(CORE).items():
        for node in ast.walk(tree) if "models" not in path.relative_to(CORE).parts else ():
            if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
                assert "Model" not in ast.unparse(node.args[1]), path
            if isinstance(node, ast.Attribute) and ast.unparse(node.value).endswith(("model", "given")):
                assert node.attr not in ("coupled", "implicit", "kind", "gives_slopes"), path
                assert isinstance(node.ctx, ast.Load), path


def test_a_class_name_has_one_meaning():
    places = defaultdict(list)
    for path, tree in trees(*SOURCE).items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                places[node.name].append(path.name)
    assert len(places) > 200 and not {name: where for name, where in places.items() if len(where) > 1}


@pytest.mark.parametrize(
    ("folder", "barred"),
    [("tests", "benchmarks"), ("benchmarks", "tests"), ("problems", "tests"), ("problems", "benchmarks")],
)
def test_tests_and_benchmarks_meet_only_in_the_problems(folder, barred):
    names = {barred, *(path.stem for path in (ROOT / barred).iterdir() if barred == "benchmarks")}
    for path in (ROOT / folder).rglob("*.py"):
        assert not names & {name.split(".")[0] for name in imported(ast.parse(path.read_text()))}, path
