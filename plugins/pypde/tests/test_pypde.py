import re
from pathlib import Path

import numpy as np
import pde
import pytest

import tdbcur_wrap as tw
from tdbcur_pypde import from_pde

BOX = pde.CartesianGrid([[0, 2], [0, 1]], [10, 7], periodic=[True, False])
WIND = pde.VectorField.from_expression(BOX, ["y", "sin(pi * x)"])
CASES = {
    "nested": (BOX, {"c": "laplace(c**3 - c - a * laplace(c)) / 1000"}, {}),
    "two fields": (
        BOX,
        {"u": "a * laplace(u) - u * v + x", "v": "d_dy(v) * cos(t) + a"},
        {
            "bc": {"x": "periodic", "y-": {"value": 2}, "y+": {"derivative": 1}},
            "bc_ops": {"v:*": "auto_periodic_dirichlet"},
        },
    ),
    "vectors": (BOX, {"c": "divergence(a * (1 + c) * gradient(c)) - dot(w, gradient(c)) + gradient_squared(c)"}, {}),
    "moving wall": (pde.UnitGrid([20]), {"c": "a * laplace(c)"}, {"bc": {"value_expression": "sin(3 * t)"}}),
    "sphere": (pde.SphericalSymGrid(3, 20), {"c": "a * laplace(c) + f(c) * r"}, {"user_funcs": {"f": lambda c: c * c}}),
    "global": (BOX, {"c": "a * laplace(c) + c * (1 - integral(c)) + Heaviside(c - 0.3) * Abs(c)"}, {}),
    "complex": (pde.UnitGrid([20], periodic=True), {"c": "I * a * laplace(c) + I * Abs(c)**2 * c"}, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_sample_is_what_py_pde_gives_for_its_constants(case):
    grid, rates, options = CASES[case]
    wind = {"w": WIND} if grid is BOX else {}
    y0 = np.random.default_rng(0).random((len(rates), *grid.shape)) + (0j if case == "complex" else 0)
    what = from_pde(pde.PDE(rates, consts={"a": 1.0} | wind, **options), grid), (0, 0.01), y0, {"a": [0.01, 0.03]}
    tw.check(*what, dt=1e-3)
    ours = tw.solve_full(*what, dt=1e-3, scheme="euler").final.sample(1)

    equation, fields = pde.PDE(rates, consts={"a": 0.03} | wind, **options), [pde.ScalarField(grid, y) for y in y0]
    state = pde.FieldCollection(fields) if len(fields) > 1 else fields[0]
    for step in range(10):
        state = state + 1e-3 * equation.evolution_rate(state, 1e-3 * step)
    np.testing.assert_allclose(ours.ravel(), state.data.ravel(), rtol=1e-10)


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        (pde.DiffusionPDE(), "DiffusionPDE"),
        (pde.PDE({"c": "laplace(c)"}, noise=0.1), "noise"),
        (pde.PDE({"c": "gradient(c)"}), "a vector where a scalar"),
        (pde.PDE({"c": "k * c"}), "'k'.*consts"),
        (pde.PDE({"c": "laplace(c)"}, bc={"virtual_point": "value**2"}), "differs from py-pde"),
    ],
)
def test_what_cannot_be_bound_is_refused(equation, message):
    with pytest.raises(tw.TdbCurError, match=message):
        from_pde(equation, pde.UnitGrid([9]))


def test_a_parameter_in_the_wrong_case_is_not_ignored():
    solver = from_pde(pde.PDE({"c": "D * laplace(c)"}, consts={"D": 1}), pde.UnitGrid([9]))
    with pytest.raises(tw.TdbCurError, match="Match the case"):
        tw.check(solver, (0, 1), np.ones(9), {"d": [1, 2]}, dt=0.1)


def test_the_readme_example_meets_tol():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (Path(__file__).parent.parent / "README.md").read_text(), re.S)[1], names)
    full = tw.solve_full(
        from_pde(names["equation"], names["grid"]), (0, 1), names["y0"].data, names["samples"], dt=5e-3
    )
    exact = full.final.to_dense()
    assert np.linalg.norm(names["sol"].final.to_dense() - exact) < 1e-4 * np.linalg.norm(exact)
