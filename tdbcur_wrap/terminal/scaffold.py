"""Write a new plugin package."""

import importlib.util
import re
import shutil
from pathlib import Path
from string import Template

from tdbcur_wrap.errors import InputError
from tdbcur_wrap.hooks.discovery import registered_problems

FILES = {
    "pyproject.toml": """\
[build-system]
requires = ["hatchling"]
build-backend = "hatchling.build"

[project]
name = "$module"
version = "0.1.0"
dependencies = ["tdbcur-wrap", "numpy", "scipy"]

[project.optional-dependencies]
test = ["pytest"]

[project.entry-points.tdbcur]
$name = "$module"
""",
    "$module/__init__.py": '''\
"""The problem `$name`. Replace its equation, grid and parameters with your own."""

import numpy as np
from scipy import stats

import tdbcur_wrap as tw
from tdbcur_adapters import Stencil, laplacian

POINTS = 400


def rhs(t, u, ops, params):
    """du/dt. `u` has one column for each sample, and each parameter one value for each."""
    return params["nu"] * ops.lap(u) + params["rate"] * u * (1 - u)


def problem(samples=1000):
    """A spreading population, with a random diffusivity and growth rate."""
    x = (np.arange(POINTS) + 0.5) / POINTS
    solver = Stencil(rhs, shape=POINTS, operators={"lap": laplacian(1 / POINTS)}, boundary="neumann")
    y0 = np.exp(-50 * x**2)
    params = tw.draw({"nu": stats.uniform(1e-3, 1e-3), "rate": stats.norm(2, 0.2)}, samples)
    return tw.Problem(solver, (0.0, 1.0), y0, params, dt=2e-3)


@tw.hookimpl
def register_problems():
    return {"$name": problem}
''',
    "tests/test_problem.py": """\
import numpy as np

import tdbcur_wrap as tw
from $module import problem


def test_the_hooks_agree_and_tol_is_met():
    made = problem(samples=200)
    what = made.solver, made.t_span, made.y0, made.samples
    tw.check(*what, dt=made.dt)
    ours = tw.solve(*what, dt=made.dt, tol=1e-4).final.to_dense()
    full = tw.solve_full(*what, dt=made.dt).final.to_dense()
    assert np.linalg.norm(ours - full) < 1e-4 * np.linalg.norm(full)
""",
}


def write_plugin(name: str) -> Path:
    """Write the package into a new folder called `name`. Nothing that exists is touched."""
    if not re.fullmatch(r"[A-Za-z]([A-Za-z0-9_-]{0,62}[A-Za-z0-9])?", name):
        raise InputError(
            f"{name!r} cannot name a package. Use up to 64 letters, digits, - and _, "
            "with a letter first and no - or _ last."
        )
    folder, module = Path(name), "tdbcur_" + re.sub("[-_]+", "_", name.lower())
    if importlib.util.find_spec(module) or any(problem.name == name for problem in registered_problems()):
        raise InputError(f"An installed package already uses the name {name!r}. Choose another.")
    try:
        folder.mkdir()
    except OSError as error:
        raise InputError(f"Cannot make the folder {name}: {error.strerror}. Choose another name or place.") from None
    try:
        for pair in FILES.items():
            path, text = (Template(part).substitute(name=name, module=module) for part in pair)
            (folder / path).parent.mkdir(exist_ok=True)
            (folder / path).write_text(text, encoding="utf-8")
    except OSError as error:
        shutil.rmtree(folder, ignore_errors=True)
        raise InputError(f"Cannot write in {name}: {error.strerror}. Make room, and try again.") from None
    return folder
