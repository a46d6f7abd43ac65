import re
import runpy
import shutil
from pathlib import Path

import hand_written_hooks
import numpy as np
import pytest
import skfem
import sobol_indices
import unstructured_mesh
from skfem.helpers import dot, grad
from solvers import relative, run

import tdbcur_wrap as tw

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_runs_as_a_script(script, capsys):
    if script.stem == "compiled_kernels" and not shutil.which("cc"):
        pytest.skip("no C compiler is installed")
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\d\.\d{3}", capsys.readouterr().out)


def executed(page, names):
    for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(code, names)
    return names


@pytest.fixture(scope="module")
def readme():
    return executed(ROOT / "README.md", {})


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda p: p.stem)
def test_the_code_and_links_in_the_docs_work(page, readme, tmp_path, monkeypatch):
    """Each page's code runs after the README's, whose names it may use."""
    monkeypatch.chdir(tmp_path)
    names = readme if page.name == "README.md" else executed(page, dict(readme))
    assert names["sol"].error_estimates.max() < 1e-4
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
        target = page.parent / link if link else page
        assert target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


@pytest.mark.parametrize(
    "make", [lambda: hand_written_hooks.problem(100), lambda: unstructured_mesh.problem(150, nodes=800)]
)
def test_an_example_meets_tol_against_the_full_model(make):
    problem = make()
    run(problem, tw.check)
    solution = run(problem)
    assert solution.stats.method == "windowed"
    assert relative(solution.final, run(problem, tw.solve_full).final.to_dense()) < 1e-4


def test_the_mesh_operators_give_scikit_fems_own_residual():
    basis = skfem.Basis(unstructured_mesh.disc(200), skfem.ElementTriP1())
    u = np.random.default_rng(0).random(200)
    conductivity = 0.3 * (1 + 2 * u[basis.mesh.t].mean(axis=0) ** 2)[:, None]
    residual = skfem.LinearForm(lambda v, w: -conductivity * dot(grad(w.u), grad(v))).assemble(basis, u=u)
    mass = skfem.LinearForm(lambda v, w: v).assemble(basis)
    solver = unstructured_mesh.problem(1, nodes=200).solver
    slope = solver.rhs_columns(0.0, u[:, None], {"kappa": 0.3, "beta": 2, "power": 0})
    np.testing.assert_allclose(slope[:, 0], residual / mass, rtol=1e-9)


def test_sobol_indices_match_the_full_models():
    problem = sobol_indices.problem(32)
    ours, full = (sobol_indices.indices(run(problem, entry).final) for entry in (tw.solve, tw.solve_full))
    np.testing.assert_allclose(ours.total_order, full.total_order, atol=1e-3)
    assert ours.total_order[1] < 1e-3  # a steady wind moves the peak, but does not change it
