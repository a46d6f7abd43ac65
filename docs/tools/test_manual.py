"""Run the manual's code and the gallery's examples. `make docs` calls this.

A `text` block straight after a `python` block is its output, and each `plt.show()` draws the page's next picture.
With REDRAW=1, as under `make pictures`, both are written anew.
"""

import io
import os
import re
import runpy
import shutil
from contextlib import redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
REDRAW = os.environ.get("REDRAW") == "1"
BLOCK = re.compile(r"```python\n((?:(?!```).)*)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r" *-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?")
# A number with three decimals is a result. The others are times, costs and errors, which differ between machines.
RESULT = re.compile(r"-?\d+\.\d{3}\b")


@pytest.fixture(autouse=True)
def shown(tmp_path, monkeypatch):
    """The pictures that the code shows, as PNG files in memory."""
    pictures = []

    def show():
        plt.savefig(picture := io.BytesIO(), format="png", dpi=100, metadata={"Software": None})
        plt.close("all")
        pictures.append(picture.getvalue())

    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", show)
    monkeypatch.chdir(tmp_path)
    return pictures


def keep(pictures, names):
    assert len(pictures) == len(names)
    for picture, name in zip(pictures, names, strict=True):
        if REDRAW:
            (DOCS / name).write_bytes(picture)


def executed(page, names):
    def run(block):
        with redirect_stdout(io.StringIO()) as printed:
            Path(script := f"{page.stem}_{block.start()}.py").write_text(block[1])  # `Traced` may read the source
            exec(compile(block[1], Path(script).absolute(), "exec"), names)
        if block[2] is None:
            return block[0]
        new, old = printed.getvalue(), block[2]
        if not REDRAW:
            assert NUMBER.sub("#", new) == NUMBER.sub("#", old)
            np.testing.assert_allclose(*(np.array(RESULT.findall(each), float) for each in (new, old)), atol=0.01)
        return f"```python\n{block[1]}```\n\n```text\n{new}```"

    text = page.read_text()
    if (fresh := BLOCK.sub(run, text)) != text and REDRAW:
        page.write_text(fresh)
    return names


@pytest.fixture(scope="module")
def readme(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("readme"))
        return executed(ROOT / "README.md", {})


def test_the_tutorial_does_what_it_says(shown):
    page = DOCS / "tutorial.md"
    names = executed(page, {})
    keep(shown, re.findall(r"!\[.*\]\((\S+)\)", page.read_text()))
    assert {names[each].stats.method for each in ("few_inputs", "sol", "design")} == {"windowed"}
    assert names["true_error"] < 1e-3


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_meets_its_tolerance_and_draws_its_picture(script, capsys):
    if script.stem == "compiled_kernels" and not shutil.which("cc"):
        pytest.skip("no C compiler is installed")
    sol = runpy.run_path(str(script), run_name="__main__")["sol"]
    assert 0 < sol.error_estimates.max() < sol.settings["tol"]
    assert re.search(r"\d\.\d{3}", capsys.readouterr().out)
    keep([Path(f"{script.stem}.png").read_bytes()], [picture := f"pictures/{script.stem}.png"])
    gallery = (DOCS / "gallery.md").read_text()
    assert f"({picture})" in gallery and f"(../examples/{script.name})" in gallery


WITH_CODE = [page for page in sorted(DOCS.glob("*.md")) if page.stem != "tutorial" and BLOCK.search(page.read_text())]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.stem)
def test_a_pages_code_carries_on_from_the_readmes(page, readme):
    assert readme["sol"].error_estimates.max() < 1e-4
    sol = executed(page, dict(readme))["sol"]
    assert sol.error_estimates.max() < sol.settings["tol"]


def test_the_fipy_plugins_page():
    sol = executed(ROOT / "plugins" / "fipy" / "README.md", {})["sol"]
    assert sol.stats.method == "windowed" and 0 < sol.error_estimates.max() < 1e-3


PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md")), *sorted(ROOT.glob("plugins/*/README.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_pages_links_work_as_plain_markdown(page):
    for link, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", BLOCK.sub("", page.read_text())):
        target = page.parent / link if link else page
        assert target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
