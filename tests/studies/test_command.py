"""Observations from the command line."""

from pathlib import Path

import numpy as np
import pandas as pd

import tdbcur_wrap as tw
from tests.terminal.test_command import figure, tdbcur  # noqa: F401

PROBLEM = """
import numpy as np, tdbcur_wrap as tw
from scipy import stats
from tdbcur_adapters import Traced
solver = Traced(step=lambda t, dt, u, p: {"h": u["h"] + p["a"] * np.arange(60.0), "q": u["q"] + p["b"]})
solver.t_span, solver.y0, solver.dt = (0, 9), {"h": np.zeros(60), "q": np.ones(2)}, 1
problem = tw.Problem(solver, samples=tw.draw({"a": stats.norm(), "b": stats.norm()}, 64, design="saltelli"))
"""


def test_the_command_observes_and_answers_for_each_series(tdbcur):  # noqa: F811
    Path("wells.py").write_text(PROBLEM)
    output = tdbcur("run wells.py:problem --observe h:2,7 q:1 --t-end 2 --verify 3 --out result.nc")
    assert "3 series at 3 times" in output and figure(output.replace(",", " "), "worst series") < 1e-9
    assert "q[1] at t = 1" in tdbcur("sobol result.nc --observations --time 1")
    tdbcur("export result.nc --observations --out wells.csv")
    table = pd.read_csv("wells.csv").set_index(["time", "sample"])
    np.testing.assert_allclose(table.loc[2.0, "h[7]"], 14 * tw.load("result.nc").samples["a"], atol=1e-9)
    assert "Give flat indices" in tdbcur("run wells.py:problem --observe 2.5", status=1)
    assert "Did you mean 'h'" in tdbcur("run wells.py:problem --observe H:2", status=1)
