"""Each solver gets one immutable class, and a new kind takes one file."""

import re
import subprocess
import sys
from dataclasses import FrozenInstanceError

import pytest

import tdbcur_wrap as tw
from tdbcur_wrap.pipeline.driver import set_up
from tests.support import ROOT
from tests.support.kinds import CASES


@pytest.mark.parametrize("name", CASES)
def test_a_solver_has_the_class_of_its_kind_and_it_is_immutable(name):
    problem, options, kind = CASES[name]
    model = set_up(problem, None, options.get("scheme", "rk4")).checked(thorough=False, rows=True).model
    assert type(model).__name__ == kind
    with pytest.raises(FrozenInstanceError):
        model.samples = None
    with pytest.raises(FrozenInstanceError):
        model.anything = 1


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("residual", {"method": "classic"}, "no rows for a step that solves"),
        ("solving step", {"method": "classic"}, "no rows for a step that solves"),
        ("scheme", {"method": "classic"}, "no rows for a step that solves"),
        ("residual", {"scheme": "bdf2"}, "needs a right-hand side"),
        ("coupled", {"method": "regression"}, "cannot be run alone"),
        ("coupled scheme", {"workers": 2}, "one process"),
    ],
)
def test_a_kind_refuses_what_it_cannot_serve(name, options, message):
    problem, own, _ = CASES[name]
    with pytest.raises(tw.InputError, match=message):
        tw.solve(problem.solver, problem.t_span, problem.y0, problem.samples, dt=problem.dt, **own | options)


def test_the_manuals_new_kind_takes_one_file(tmp_path):
    (code,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs/development.md").read_text(), re.DOTALL)
    (tmp_path / "fitted.py").write_text(code)
    script = f"""
import tdbcur_wrap as tw, tdbcur_wrap.models.kinds as kinds
from tests.support.solvers import Step, reference, relative, ring, run, with_hooks
kinds.__path__.append({str(tmp_path)!r})
problem = ring(solver=with_hooks(Step, step_rows=None, adjacency=None))
solution = run(problem, tol=1e-3)
print(solution.stats.method, relative(solution.final, reference(problem.samples)) < 1e-3, run(ring()).stats.method)
"""
    printed = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True
    ).stdout
    assert printed.split() == ["regression", "True", "windowed"]
