import ast
from graphlib import TopologicalSorter
from pathlib import Path

import tdbcur_wrap

ROOT = Path(tdbcur_wrap.__file__).parent


def test_no_cycle_between_folders():
    imports = {}
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        modules = [node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        imports.setdefault(own, set()).update(
            {name.split(".")[1] for name in modules if "tdbcur_wrap." in name} - {own}
        )
    order = list(TopologicalSorter(imports).static_order())  # it raises at a cycle
    assert order.index("linalg") < order.index("methods") < order.index("api")
