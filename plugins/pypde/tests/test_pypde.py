"""The plugin against py-pde's own solver."""

import doctest
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pde
import pytest
from pde.backends.numba.backend import NumbaBackend
from pde.grids.boundaries.local import DirichletBC

import tdbcur_pypde
import tdbcur_wrap as tw
from tdbcur_pypde import from_pde

LINE = pde.CartesianGrid([[0, 2]], 9)
RING = pde.UnitGrid([12], periodic=True)
BOX = pde.CartesianGrid([[0, 2], [0, 1]], [6, 5], periodic=[True, False])
ROOM = pde.CartesianGrid([[1, 3], [0, 1]], [5, 4])
BRICK = pde.CartesianGrid([[0, 1], [0, 2], [1, 2]], [4, 2, 5])
PIPE = pde.CylindricalSymGrid((1, 2), (0, 3), (4, 6))
WIND = pde.VectorField.from_expression(BOX, ["y", "sin(pi * x)"])
HEAT, FLUX = "a * laplace(c)", "a * divergence((1 + c) * gradient(c))"
DT, STEPS = 2**-10, 6  # so that times are exact, and a switch can fall on one


def start(grid, count=1):
    return np.random.default_rng(0).random((count, *grid.shape))


def by_py_pde(equation, grid, y0, end, dt):
    fields = [pde.ScalarField(grid, each) for each in y0]
    state = pde.FieldCollection(fields) if len(fields) > 1 else fields[0]
    return equation.solve(state, end, dt, tracker=None, solver="euler", backend="numpy").data.ravel()


def assert_agrees(example, sampled, grid, y0, samples):
    """`example` with the last of `samples` is `sampled`, by both the column hook and the row hook."""
    problem = from_pde(example, grid), (0, STEPS * DT), y0, samples
    tw.check(*problem, dt=STEPS * DT)
    ours = tw.solve_full(*problem, dt=DT, scheme="euler").final.sample(1).ravel()
    np.testing.assert_allclose(ours, by_py_pde(sampled, grid, y0, STEPS * DT, DT), rtol=1e-11, atol=1e-13)


def wall(value, dx, x, y, t):
    return np.where(value > 0.5, -(value**2), np.interp(x + y, [0, 4], [1, 2])) * (math.cos(t) if t > DT else 2)


CASES = {
    "nested": (BOX, "laplace(c**3 - c - a * laplace(c)) / 100", {}),
    "two fields": (
        BOX,
        {"u": "a * laplace(u) - u * v + x", "v": "d_dy(v) * cos(t) + a"},
        {"bc": {"y-": {"value": 2}, "y+": {"derivative": 1}}, "bc_ops": {"v:*": "auto_periodic_dirichlet"}},
    ),
    "vectors": (
        BOX,
        FLUX + " - dot(w, vector_laplace(gradient(c))) / 9 + gradient_squared(c)",
        {"consts": {"w": WIND}, "bc_ops": {"c:divergence": {"x": "periodic", "y": {"value": [1, 2]}}}},
    ),
    "normal flux": (ROOM, FLUX, {"bc_ops": {"divergence": {"normal_value": 0.5}}}),
    "one-sided": (
        BOX,
        "a * d_dx_forward(c) + d_dy_backward(c) + d2_dy2(c)",
        {"bc": {"x": "anti-periodic", "y-": {"curvature": "x"}, "y+": {"type": "mixed", "value": 2, "const": 1}}},
    ),
    "three axes": (BRICK, HEAT, {"bc": {"x": {"value": "y * z"}, "z": {"derivative_expression": "x - y * value**2"}}}),
    "cylinder": (PIPE, HEAT + " + " + FLUX, {"bc_ops": {"laplace": {"value_expression": "r * z + t"}}}),
    "disc": (pde.PolarSymGrid(2, 7), HEAT + " + r * c", {"consts": {"r": 3}}),
    "sphere": (pde.SphericalSymGrid(3, 7), FLUX + " + laplace(c) * r", {}),
    "thin cells": (pde.CartesianGrid([[0, 1e-6], [0, 1]], [1, 5]), "a * d2_dy2(c)", {"bc": {"value": 1e6}}),
    "global": (BOX, HEAT + " + c * (1 - integral(c)) + Heaviside(c - 0.3) * Abs(c)", {}),
    "complex": (RING, "I * a * laplace(c) + I * Abs(c)**2 * c", {}),
    "tiny factor": (RING, "1e-30 * big * a * c", {"consts": {"big": 1e30}}),
    "functions": (
        ROOM,
        "f(c, x) + g(a) * h(t)",
        {
            "user_funcs": {
                "f": lambda c, x: np.maximum(c, 0.5) ** 2 * x * np.arange(4),
                "g": lambda a: math.exp(a) if a > 0.2 else 0.0,
                "h": lambda t: np.eye(5, 4) * t,
            }
        },
    ),
    "switch on a step": (LINE, HEAT, {"bc": {"value_expression": f"Heaviside(t - {2 * DT})"}}),
    "nonlinear robin": (ROOM, HEAT, {"bc": {"type": "mixed_expression", "value": "value**2", "const": "x + t"}}),
    "far cell": (LINE, HEAT, {"bc": {"type": "virtual_point", "value": "tanh(value)", "value_cell": -4}}),
    "fixed ghost": (ROOM, "a * d_dx(c)", {"bc": {"virtual_point": "1 + t"}}),
    "wall of a rate": (LINE, "-a * laplace(laplace(c)) / 99", {"bc": {"derivative_expression": "sin(value)"}}),
    "wall's user_funcs": (
        LINE,
        HEAT,
        {"bc": {"type": "value_expression", "value": "f(value) + hypot(value, x)", "user_funcs": {"f": np.square}}},
    ),
    "callable wall": (ROOM, HEAT, {"bc": {"derivative_expression": wall}}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_sample_is_what_py_pde_gives_for_its_constants(case):
    grid, rates, options = CASES[case]
    rates = rates if isinstance(rates, dict) else {"c": rates}
    example, sampled = (pde.PDE(rates, **options | {"consts": options.get("consts", {}) | {"a": a}}) for a in (0, 0.3))
    y0 = start(grid, len(rates)) + (0j if case == "complex" else 0)
    assert_agrees(example, sampled, grid, y0, {"a": [0.1, 0.3]})


@pytest.mark.parametrize("periodic", [[False, False], [True, False], [False, True]])
def test_the_nine_point_laplacian_keeps_its_corners(periodic):
    grid = pde.UnitGrid([5, 6], periodic=periodic)
    with pde.config({"operators.cartesian.laplacian_2d_corner_weight": 1 / 3}):
        assert_agrees(pde.DiffusionPDE(), pde.DiffusionPDE(2), grid, start(grid), {"diffusivity": [1, 2]})


@pytest.mark.parametrize(
    ("flux", "example", "mean"),
    [
        ("-value * Heaviside(t - 1)", 1, 0.6998133),
        ("1 - 3 * Heaviside(value - 1.2)", 1, 1.18125),
        ("-value**4", 0, 0.7000008),
    ],
)
def test_a_wall_that_looks_linear_at_first_is_run_as_it_is(flux, example, mean):
    grid, samples = pde.CartesianGrid([[0, 1]], 12), {"D": np.linspace(0.1, 0.2, 40)}
    example, last = (
        pde.PDE({"c": "D * laplace(c)"}, bc={"derivative_expression": flux}, consts={"D": D}) for D in (example, 0.2)
    )
    sol = tw.solve(from_pde(example, grid), (0, 2), np.ones(12), samples, dt=2**-7, scheme="euler", tol=1e-6)
    theirs = by_py_pde(last, grid, np.ones((1, 12)), 2, 2**-7)
    np.testing.assert_allclose(sol.final.sample(39), theirs, rtol=1e-5)
    assert sol.final.sample(39).mean() == pytest.approx(mean, rel=1e-5)


WALLS = {"x-": {"value": 0.5}, "x+": {"derivative_expression": "t - value**2"}}
BUILT_IN = {
    pde.AllenCahnPDE: (["interface_width", "mobility"], {"bc": WALLS}),
    pde.CahnHilliardPDE: (["interface_width"], {"bc_c": WALLS, "bc_mu": {"value": 0.1}}),
    pde.DiffusionPDE: (["diffusivity"], {"bc": WALLS}),
    pde.KleinGordonPDE: (["speed", "mass"], {"bc": WALLS}),
    pde.KPZInterfacePDE: (["nu", "lmbda"], {"bc": WALLS}),
    pde.KuramotoSivashinskyPDE: (["nu"], {"bc": WALLS, "bc_lap": {"value": 0}}),
    pde.SwiftHohenbergPDE: (["rate", "kc2", "delta"], {"bc": WALLS, "bc_lap": {"derivative": 0.2}}),
    pde.WavePDE: (["speed"], {"bc": WALLS}),
}


@pytest.mark.parametrize("kind", BUILT_IN)
def test_a_built_in_equation_is_sampled_by_its_attributes(kind):
    (names, conditions), grid = BUILT_IN[kind], pde.UnitGrid([7])
    values = dict(zip(names, [0.3, 0.7, 1.9], strict=False))
    y0 = start(grid, 2 if "speed" in names else 1)
    samples = {name: [1, value] for name, value in values.items()}
    assert_agrees(kind(**conditions), kind(**values, **conditions), grid, y0, samples)


def test_every_built_in_equation_is_tested():
    kinds = {each for each in vars(pde).values() if isinstance(each, type) and issubclass(each, pde.PDEBase)}
    assert {each for each in kinds if not each.__abstractmethods__} == {*BUILT_IN, pde.PDE, pde.ReactionDiffusionPDE}


def test_reaction_diffusion_is_sampled_by_its_constants():
    example, sampled = (pde.ReactionDiffusionPDE("uv", ["D", "2"], ["v", "-u"], consts={"D": D}) for D in (1, 3))
    assert_agrees(example, sampled, RING, start(RING, 2), {"D": [2, 3]})


def test_conditions_of_one_value_and_two_kinds_are_told_apart():
    # py-pde's cache would take a value of exactly 0 for the default, a derivative of 0.
    rates = {"u": "a * laplace(u)", "v": "laplace(v)"}
    example, sampled = (pde.PDE(rates, consts={"a": 2}, bc_ops={"v:*": {"value": zero}}) for zero in (0, 1e-300))
    assert_agrees(example, sampled, LINE, start(LINE, 2), {"a": [1, 2]})


def test_a_subclass_that_only_sets_values_is_its_parent():
    class Slow(pde.AllenCahnPDE):
        def __init__(self, width=1):
            super().__init__(width, mobility=0.123456789)

    assert_agrees(Slow(), Slow(2), RING, start(RING), {"interface_width": [1, 2]})


def test_a_condition_on_which_py_pde_s_backends_differ_is_warned_of():
    example, sampled = (pde.KuramotoSivashinskyPDE(nu, bc={"value": 1}) for nu in (1, 0.1))
    with pytest.warns(tw.TdbCurWarning, match="backend='numpy'"):
        assert_agrees(example, sampled, LINE, start(LINE), {"nu": [0.2, 0.1]})


class Decaying(pde.DiffusionPDE):
    def evolution_rate(self, state, t=0):
        return super().evolution_rate(state, t) - (t > 5) * state


class Clipped(pde.PDE):
    def make_post_step_hook(self, state, backend="numpy"):
        return lambda data, t, extra: (data.clip(0), extra), None


class Own(pde.PDEBase):
    def evolution_rate(self, state, t=0):
        return state


class Drifting(DirichletBC):
    names = ("drifting",)

    def set_ghost_cells(self, data_full, *, args=None):
        data_full[-1 if self.upper else 0] = args["t"]


def registered(name, formula):
    def kernel(arr, out):
        for i in range(len(out)):
            out[i] = formula(arr, i + 1)

    NumbaBackend.register_operator(pde.CartesianGrid, name, lambda grid, **_: kernel)
    return f"a * {name}(c)"


def test_an_operator_that_a_user_registers_may_reach_any_cell():
    rate = registered("mirror", lambda arr, i: i * arr[-1 - i] - arr[i - 1] / 2)
    example, sampled = (pde.PDE({"c": rate}, consts={"a": a}) for a in (0, 2))
    assert_agrees(example, sampled, LINE, start(LINE), {"a": [1, 2]})


def written(rate=HEAT, **options):
    return pde.PDE({"c": rate}, **{"consts": {"a": 0}} | options)


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        (Decaying(), "Decaying replaces evolution_rate"),
        (Clipped({"c": "c"}), "replaces make_post_step_hook"),
        (Own(), "Own.*pde.PDE"),
        (pde.DiffusionPDE(noise=0.1), "noise"),
        (written(noise="c"), "noise"),
        (written(post_step_hook=lambda data, t: data), "post_step_hook"),
        (written("gradient(c)"), "a vector where a scalar"),
        (written("divergence(c)"), r"Make it divergence\(vector\)"),
        (written("tensor_divergence(c)"), "tensor"),
        (written("k * c"), "'k'.*consts"),
        (written("lapalce(c)"), "'lapalce' is not an operator"),
        (written(consts={"a": pde.ScalarField(RING)}), "'a' does not fit the grid"),
        (written(consts={"a": pde.ScalarField(LINE)}), "'a' varies over the grid"),
        (written(bc=lambda data, args=None: None), "callable that sets all the ghost cells"),
        (written(bc="drifting"), "x- is a Drifting"),
        (written(bc={"value_expression": "a"}), "cannot use the equation's constants"),
        (written(bc={"virtual_point": lambda value, dx, x, t: max(value, 9)}), "x- is a function that branches"),
        (written("a * f(c)", user_funcs={"f": lambda c: c[::-1]}), "'f' indexes"),
        (written("a * f(c)", user_funcs={"f": lambda c: c - c.mean()}), r"'f' uses \.mean"),
        (written("a * f(c)", user_funcs={"f": lambda c: np.roll(c, 1, axis=0)}), "'f' uses np.roll"),
        (written(registered("limited", lambda arr, i: min(arr[i], 9))), "'limited' cannot be read"),
    ],
)
def test_what_cannot_be_run_exactly_is_refused(equation, message):
    with pytest.raises(tw.InputError, match=message):
        tw.solve_full(from_pde(equation, LINE), (0, DT), np.ones(9), {"a": [1, 2]}, dt=DT)


def test_ghost_cells_that_no_condition_sets_are_refused():
    equation = written("divergence(vector_laplace(gradient(c)))", bc_ops={"vector_laplace": {"normal_value": 0}})
    with pytest.raises(tw.InputError, match="does not set"):
        from_pde(equation, ROOM)


@pytest.mark.parametrize(
    ("y0", "message"),
    [
        (np.ones(ROOM.shape), "each of shape"),
        (np.ones((*ROOM.shape, 2)), "each of shape"),
        ({"u": np.ones((4, 5)), "v": np.ones((4, 5))}, "each of shape"),
        ({"v": np.ones(ROOM.shape), "u": np.ones(ROOM.shape)}, "the equation's order"),
    ],
)
def test_an_initial_state_that_would_be_misread_is_refused(y0, message):
    with pytest.raises(tw.InputError, match=message):
        tw.solve_full(from_pde(pde.WavePDE(), ROOM), (0, DT), y0, {"speed": [1, 2]}, dt=DT)


@pytest.mark.parametrize("run", [tw.solve, tw.solve_full, tw.check])
@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ({"Diffusivity": [1, 2]}, "Match the case"),
        ({"diffusivity": [1, 2], "k": [1, 2]}, "'k', which neither"),
        ({"difusivity": [1, 2]}, "Did you mean 'diffusivity'"),
        ({"diffusivity": np.ones((2, 2))}, "one number for each sample"),
    ],
)
def test_a_parameter_that_fits_no_constant_is_refused(run, samples, message):
    with pytest.raises(tw.InputError, match=message):
        run(from_pde(pde.DiffusionPDE(), LINE), (0, DT), np.ones(9), samples, dt=DT)


@pytest.mark.parametrize("read", [lambda params: params["level"], lambda params: dict(**params)["level"]])
def test_a_parameter_may_be_for_y0_alone(read):
    def y0(params):
        return np.full(9, read(params) if params["diffusivity"] > 1 else 0.0)

    samples = {"diffusivity": [1, 2], "level": [1.0, 3.0]}
    sol = tw.solve_full(from_pde(pde.DiffusionPDE(), LINE), (0, DT), y0, samples, dt=DT)
    np.testing.assert_allclose(sol.final.sample(1), 3)


def test_a_y0_function_does_not_excuse_a_name_that_it_leaves_unread():
    solver, samples = from_pde(pde.DiffusionPDE(), LINE), {"D": [1, 2], "level": [1, 2]}
    with pytest.raises(tw.InputError, match="'D', which neither"):
        tw.solve(solver, (0, DT), lambda params: np.full(9, params["level"]), samples, dt=DT)


@pytest.mark.parametrize("options", [{"scheme": "sdirk4", "dt": 0.05}, {"workers": 2, "dt": 0.01}])
def test_a_nonlinear_wall_meets_tol_implicitly_and_on_workers(options):
    grid = pde.CartesianGrid([[0, 1], [0, 1]], [10, 10])
    solver = from_pde(pde.DiffusionPDE(bc={"x": {"derivative_expression": "y - value**4"}}), grid)
    problem = solver, (0, 0.3), np.ones(grid.shape), {"diffusivity": np.linspace(0.05, 0.1, 100)}
    sol, exact = tw.solve(*problem, **options), tw.solve_full(*problem, dt=0.01).final.to_dense()
    assert np.linalg.norm(sol.final.to_dense() - exact) < 1e-4 * np.linalg.norm(exact)


def test_the_docstrings_examples_run():
    failed, attempted = doctest.testmod(tdbcur_pypde)
    assert attempted and not failed


def test_the_readme_examples_meet_tol():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (Path(__file__).parent.parent / "README.md").read_text(), re.S):
        exec(code, names)
        sol, few = names["sol"], {name: values[::100] for name, values in names["samples"].items()}
        full = tw.solve_full(from_pde(names["equation"], names["grid"]), (0, 1), names["y0"], few, dt=5e-3)
        errors = [sol.final.sample(100 * i) - full.final.sample(i) for i in range(5)]
        assert np.linalg.norm(errors) < 1e-4 * np.linalg.norm(full.final.to_dense())
    assert "sol" in names


def test_from_pde_compiles_nothing_and_leaves_numba_on():
    script = """
import numba, pde, tdbcur_pypde
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    tdbcur_pypde.from_pde(pde.PDE({"c": "divergence(vector_laplace(gradient(c)))"}), pde.UnitGrid([4, 4]))
print(len(compiled.buffer), bool(numba.config.DISABLE_JIT))
"""
    env = os.environ | {"NUMBA_DISABLE_JIT": "0"}
    assert subprocess.check_output([sys.executable, "-c", script], env=env, text=True).split() == ["0", "False"]
