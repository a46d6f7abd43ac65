import ast
from pathlib import Path

import tdbcur_wrap as tw

ROOT = Path(__file__).parents[2]


def test_adapters_and_plugins_import_only_the_frameworks_public_names():
    files = [*ROOT.glob("adapters/**/*.py"), *ROOT.glob("plugins/**/tdbcur_*/*.py")]
    imported = {
        f"{node.module}.{each.name}" if isinstance(node, ast.ImportFrom) else each.name
        for file in files
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for each in node.names
    }
    used = {name.removeprefix("tdbcur_wrap.") for name in imported if name.startswith("tdbcur_wrap.")}
    assert "hookimpl" in used and used <= set(tw.__all__)
