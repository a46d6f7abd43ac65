"""The examples against the full-order model. `make docs` also runs each as a script."""

import hand_written_hooks
import numpy as np
import pytest
import skfem
import sobol_indices
import unstructured_mesh
from skfem.helpers import dot, grad

import tdbcur_wrap as tw
from tests.support.solvers import relative, run


@pytest.mark.parametrize(
    "make", [lambda: hand_written_hooks.problem(100), lambda: unstructured_mesh.problem(150, nodes=800)]
)
@pytest.mark.long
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
    ours, full = (run(problem, entry).sobol(np.max).total for entry in (tw.solve, tw.solve_full))
    assert ours == pytest.approx(full, abs=1e-3)
    assert ours["wind"] < 1e-3  # a steady wind moves the peak, but does not change it
