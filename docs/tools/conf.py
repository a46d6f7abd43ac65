"""Sphinx's settings. The source folder is the repository's root, so a link that works in a page works on the site.

The pages are plain Markdown. What only the site has is added here: the navigation, the docstrings, the examples'
listings, and links from public names to the reference. Mathematics becomes MathML, which a browser draws by itself.
"""

import re
import shutil
import sys
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes
from sphinx.application import Sphinx

import tdbcur_wrap

ROOT = Path(__file__).parents[2]
sys.path += [str(path.parent) for path in ROOT.glob("plugins/*/pyproject.toml")]

project = html_title = "tdbcur-wrap"
release = tdbcur_wrap.__version__
copyright = "The tdbcur-wrap contributors"
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "plugins/*/README.md"]
exclude_patterns = [".*", "build"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: a quoted option may be copied into code
default_role = "literal"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = False

PUBLIC_NAME = re.compile(r"^- `([\w.]+)`$", re.MULTILINE)
PUBLIC = {name.rpartition(".")[2]: name for name in PUBLIC_NAME.findall((ROOT / "docs" / "reference.md").read_text())}
# The other classes' methods are hooks, or private to the package.
MEMBERS = {"Solution": "\n   :members:", "LowRank": "\n   :members:", "RandomField": "\n   :special-members: __call__"}


def navigation(readme: str) -> str:
    """One part for each row of the README's table of pages."""
    rows = re.findall(r"^\| (\w[^|]*) \| (\[.*) \|$", readme.partition("\n## Manual\n")[2], re.MULTILINE)
    parts = []
    for caption, links in rows:
        pages = "".join(f"{title} <{page}>\n" for title, page in re.findall(r"\[([^]]+)\]\((\S+)\.md\)", links))
        parts.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}```\n")
    return "".join(parts)


def docstring(item: re.Match[str]) -> str:
    name = item[1].rpartition(".")[2]
    if name == "hookimpl":
        directive = "autodata:: tdbcur_wrap.hooks.spec.hookimpl\n   :no-value:"
    elif name.endswith(("Error", "Warning")):
        directive = f"autoexception:: {item[1]}\n   :show-inheritance:"
    elif name[0].isupper():
        directive = f"autoclass:: {item[1]}{MEMBERS.get(name, '')}"
    else:
        directive = f"autofunction:: {item[1]}"
    return f"\n```{{eval-rst}}\n.. {directive}\n```\n"


def listing(line: re.Match[str]) -> str:
    path = Path(line[1])
    language = "toml" if path.suffix == ".toml" else "python"
    code = f"```{{literalinclude}} {path}\n:language: {language}\n```"
    return f"{line[0]}\n\n<details><summary>Show the code</summary>\n\n{code}\n\n</details>\n"


def expand(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] += navigation(source[0])
    elif page == "docs/reference":
        source[0] = PUBLIC_NAME.sub(docstring, source[0])
    elif page == "docs/gallery":
        source[0] = re.sub(r"^Source: \[.*?\]\((\S+)\).*$", listing, source[0], flags=re.MULTILINE)


def link_public_names(app: Sphinx, tree: nodes.document) -> None:
    for code in list(tree.findall(nodes.literal)):
        target = PUBLIC.get(code.astext().removeprefix("tw."))
        if target and code.astext() != "solve" and isinstance(code.parent, nodes.paragraph):  # SciPy has one too
            link = addnodes.pending_xref("", code.deepcopy(), refdomain="py", reftype="obj", reftarget=target)
            code.replace_self(link)


def keep_numbers_whole(app: Sphinx, tree: nodes.document, page: str) -> None:
    """A browser would break 1e-3 at its minus sign."""
    for text in list(tree.findall(nodes.Text)):
        parts = re.split(r"(\d[\d.]*e-\d+)", text)
        if len(parts) > 1 and isinstance(text.parent, nodes.paragraph | nodes.strong):
            spans = (nodes.inline("", each, classes=["number"] * (i % 2)) for i, each in enumerate(parts))
            text.parent.replace(text, list(spans))


def write_mathml(writer: Any, node: nodes.Element) -> None:
    block = isinstance(node, nodes.math_block)
    writer.body.append(convert(node.astext(), display="block" if block else "inline"))
    raise nodes.SkipNode


def write_index(app: Sphinx, error: Exception | None) -> None:
    if not error:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", expand)
    app.connect("doctree-read", link_public_names)
    app.connect("doctree-resolved", keep_numbers_whole)
    app.connect("build-finished", write_index)
