"""Every test builds its equation anew for each sample, and runs FiPy's own loop on it."""

import pickle
import warnings
from dataclasses import dataclass, field

import fipy
import numpy as np
import pytest
from fipy import CellVariable, DiffusionTerm, FaceVariable, ImplicitSourceTerm, TransientTerm, Variable, numerix
from numpy.testing import assert_allclose, assert_array_equal

import tdbcur_wrap as tw
from tdbcur_fipy import from_equation

DT, STEPS = 0.002, 2
WIDTHS = np.linspace(0.08, 0.17, 8)


def skewed():
    grid = fipy.Tri2D(nx=4, ny=4, dx=0.25, dy=0.25)
    points = grid.vertexCoords + 0.3 * np.prod(np.sin(np.pi * grid.vertexCoords), axis=0) * [[0.2], [0.1]]
    return fipy.meshes.mesh2D.Mesh2D(points, grid.faceVertexIDs, grid.cellFaceIDs)


MESHES = {
    "square": lambda n=8, width=1: fipy.Grid2D(nx=n, ny=n, dx=width / n, dy=width / n),
    "line": lambda: fipy.Grid1D(nx=12, dx=1 / 12),
    "graded": lambda: fipy.Grid2D(dx=WIDTHS, dy=WIDTHS[::-1]),
    "box": lambda: fipy.Grid3D(nx=4, ny=3, nz=3, dx=0.25, dy=0.3, dz=0.3),
    "ring": lambda: fipy.PeriodicGrid2DTopBottom(nx=6, ny=6, dx=1 / 6, dy=1 / 6),
    "cylinder": lambda: fipy.CylindricalGrid2D(dr=WIDTHS, dz=WIDTHS),
    "sphere": lambda: fipy.SphericalGrid1D(nr=10, dr=0.1),
    "skewed": skewed,
    "mixed": lambda: (
        fipy.Grid2D(nx=2, ny=4, dx=0.25, dy=0.25) + (fipy.Tri2D(nx=2, ny=4, dx=0.25, dy=0.25) + np.array([[0.5], [0]]))
    ),
}


@dataclass
class Case:
    """`write(case)` gives the equation. Each of the uncertain `k`, `q` and `v` is an input if it is used."""

    write: object
    mesh: object = field(default_factory=MESHES["square"])
    old: bool = False
    sweeps: int = 1

    def __post_init__(self):
        self.x, self.inputs, self.clock = np.array(self.mesh.cellCenters[0]), [], None
        self.var = self.u = CellVariable(mesh=self.mesh, value=1 + np.sin(3 * self.x), hasOld=self.old)
        self.equation = self.write(self)

    def uncertain(self, variable, function):
        self.inputs.append((variable, function))
        return variable

    def k(self):
        x, y = self.mesh.x, np.array(self.mesh.cellCenters[-1])  # one of FiPy's variables, and an array
        return self.uncertain(CellVariable(mesh=self.mesh), lambda p: numerix.exp(p["xi"][0] * x + p["xi"][1] * y) / 2)

    def q(self):
        return self.uncertain(Variable(0.0), lambda p: p["q"])

    def v(self):
        faces = np.array(self.mesh.faceCenters)
        swirl = np.cos(4 * faces[::-1] + 1)
        return self.uncertain(FaceVariable(mesh=self.mesh, rank=1), lambda p: 30 * p["q"] * swirl + p["xi"][2])

    def time(self):
        self.clock = Variable(0.0)
        return self.clock

    def walls(self):
        self.u.constrain(self.q(), self.mesh.facesRight)
        self.u.faceGrad.constrain(0.5 * self.mesh.faceNormals, self.mesh.facesLeft)
        return self

    def solver(self):
        return from_equation(self.equation, self.var, self.inputs, time=self.clock, sweeps=self.sweeps)

    def loop(self, params, steps=STEPS):
        case = Case(self.write, self.mesh, self.old, self.sweeps)
        unknowns = case.var if isinstance(case.var, list) else [case.var]
        for variable, function in case.inputs:
            variable.value = function(params)
        for step in range(steps):
            if case.clock is not None:
                case.clock.value = (step + 1) * DT
            for each in unknowns * case.old:
                each.updateOld()
            for _ in range(case.sweeps):
                exact = fipy.LinearLUSolver(tolerance=1e-14, iterations=2)
                with warnings.catch_warnings(action="ignore"):
                    case.equation.sweep(var=None if len(unknowns) > 1 else case.var, dt=DT, solver=exact)
        return np.ravel([each.value for each in unknowns])


def draw(count):
    rng = np.random.default_rng(0)
    return {"xi": 0.5 * rng.standard_normal((count, 3)), "q": rng.uniform(0.5, 1.5, count)}


def one(samples, j):
    return {name: values[j] for name, values in samples.items()}


def assert_served(case, *, rows=True):
    """`describe` raises if there are no rows, or if they give other numbers than the whole step."""
    solver, samples, span = case.solver(), draw(3), (0, STEPS * DT)
    if rows:
        tw.describe(solver, span, samples=samples, dt=DT)
    got = tw.solve_full(solver, span, samples=samples, dt=DT).final
    assert not solver._unserved
    assert_allclose(got.sample(2).ravel(), case.loop(one(samples, 2)), rtol=1e-8, atol=1e-10)


def transport(c):
    c.walls()
    decay = ImplicitSourceTerm(c.q() * (c.mesh.x - 0.5) * 40)
    return (
        TransientTerm(2 + c.k()) + fipy.ConvectionTerm(c.v()) == DiffusionTerm(c.k().harmonicFaceValue) - decay + c.k()
    )


@pytest.mark.parametrize("mesh", [*MESHES][1:])
def test_any_mesh(mesh):
    assert_served(Case(transport, MESHES[mesh]()), rows=mesh == "mixed")


@pytest.mark.parametrize(
    "scheme", ["CentralDifference", "Upwind", "Hybrid", "PowerLaw", "Exponential", "ExplicitUpwind", "VanLeer"]
)
def test_each_convection_scheme(scheme):
    """The Péclet numbers have both signs and pass 10, and are infinite where nothing diffuses."""
    term = getattr(fipy, f"{scheme}ConvectionTerm")

    def write(c):
        return TransientTerm() + term(c.walls().v()) == DiffusionTerm(c.k().faceValue * (c.mesh.faceCenters[1] > 0.2))

    assert_served(Case(write, MESHES["graded"]()), rows=scheme in ("Hybrid", "Exponential", "VanLeer"))


def robin(c):
    c.u.faceGrad.constrain([c.q() * (2 - c.u.faceValue)], c.mesh.facesRight)
    return TransientTerm() == DiffusionTerm(c.k())


def held_inside(c):
    mask = CellVariable(mesh=c.mesh, value=abs(c.x - 0.5) < 0.1)
    c.u.constrain(c.q() * c.mesh.faceCenters[1], c.mesh.facesLeft)
    return TransientTerm() == DiffusionTerm(c.k()) - ImplicitSourceTerm(1e10 * mask) + 1e10 * mask * c.q()


def constrained_cells(c):
    c.u.constrain(c.q(), c.x < 0.2)
    k = c.k()
    k.constrain(3.0, c.mesh.facesRight)
    c.u.faceValue.constrain(1.0, c.mesh.facesRight)
    return TransientTerm() == DiffusionTerm(k)


def heated(c):
    t = c.time()
    c.u.constrain(numerix.sin(200 * t), c.mesh.facesLeft)
    return TransientTerm() == DiffusionTerm(c.k()) + 100 * (t > 1.5 * DT) * c.mesh.x


def coupled(c):
    u, w = c.u, CellVariable(mesh=c.mesh, value=c.x)
    c.var = [w, u]
    first = TransientTerm(var=u) == DiffusionTerm(c.k(), var=u) - ImplicitSourceTerm(9 * c.q(), var=w)
    return first & (TransientTerm(var=w) == DiffusionTerm(0.3, var=w) + DiffusionTerm(0.1, var=u) + u * w)


def darcy(c):
    head = CellVariable(mesh=c.mesh, value=c.x**2)
    return TransientTerm(var=c.u) + fipy.UpwindConvectionTerm(-c.k().harmonicFaceValue * head.faceGrad, var=c.u) == (
        DiffusionTerm(c.k(), var=head) + (c.k().minmodFaceValue * c.u.faceGrad).divergence
    )


EQUATIONS = {
    "explicit": lambda c: TransientTerm() == fipy.ExplicitDiffusionTerm(c.walls().k()) + c.q() * c.u * (1 - c.u),
    "crank-nicolson": lambda c: (
        TransientTerm() == 0.5 * fipy.ExplicitDiffusionTerm(c.walls().k()) + DiffusionTerm(c.k() / 2)
    ),
    "reversed": lambda c: 0 == fipy.PowerLawConvectionTerm(c.q() * (9.0, -3.0)) + TransientTerm(),  # noqa: SIM300
    "steady": lambda c: DiffusionTerm(c.walls().k()) - ImplicitSourceTerm(c.q()) + fipy.ConvectionTerm((1.0, 2.0)) + 1,
    "source alone": lambda c: TransientTerm() == DiffusionTerm(0.5) + c.k() ** 2,
    "tensor": lambda c: TransientTerm() == DiffusionTerm([c.walls().k().faceValue * [[1.0, 0.3], [0.3, 2.0]]]),
    "nonlinear": lambda c: TransientTerm(1 + c.u**2) == DiffusionTerm(c.walls().k() * numerix.exp(c.u)) + c.u.grad.mag,
    "burgers": lambda c: (
        TransientTerm() + fipy.ConvectionTerm(c.walls().u.faceValue * [[9.0], [1.0]]) == DiffusionTerm(c.k() * c.u)
    ),
    "mean": lambda c: TransientTerm() == DiffusionTerm(c.k()) + 9 * c.u.cellVolumeAverage,
    **{write.__name__: write for write in (robin, held_inside, constrained_cells, heated, coupled, darcy)},
}


@pytest.mark.parametrize("name", EQUATIONS)
def test_an_equation_as_it_is_written(name):
    assert_served(Case(EQUATIONS[name]))


@pytest.mark.parametrize("name", ["nonlinear", "crank-nicolson", "constrained_cells"])
def test_old_values_and_sweeps(name):
    assert_served(Case(EQUATIONS[name], old=True, sweeps=2), rows=name == "nonlinear")


def test_the_correction_for_a_skewed_mesh():
    assert_served(Case(lambda c: TransientTerm() == fipy.DiffusionTermCorrection(c.walls().k()), skewed()))


@pytest.mark.long
@pytest.mark.parametrize(("name", "workers"), [("transport", 2), ("steady", 1), ("explicit", 1), ("held_inside", 1)])
def test_an_ensemble_meets_tol_at_low_rank(name, workers):
    width, steps = (6, 20) if name == "explicit" else (1, STEPS)
    case, samples = Case(EQUATIONS.get(name, transport), MESHES["square"](24, width)), draw(600)
    samples["xi"] /= width**2
    times = {} if name == "steady" else {"t_span": (0, steps * DT), "dt": DT}
    sol = tw.solve(case.solver(), samples=samples, tol=1e-3, workers=workers, **times)
    assert sol.stats.method != "full" and sol.stats.column_entries < sol.stats.full_entries / 2
    chosen = [17, 411]
    exact = np.array([case.loop(one(samples, j), steps) for j in chosen])
    assert np.linalg.norm([sol.final.sample(j) for j in chosen] - exact) < 2e-3 * np.linalg.norm(exact)


class Squared(CellVariable):
    def __init__(self, var):
        super().__init__(mesh=var.mesh)
        self.var = self._requires(var)

    def _calcValue(self):
        return self.var.value**2


def vector(c):
    c.var = CellVariable(mesh=c.mesh, value=np.array([c.x, c.x**2]), elementshape=(2,))
    return TransientTerm() == DiffusionTerm([c.q() * np.array([[1.0, 0.2], [0.0, 1.0]])])


def valve(c):
    c.u.constrain(0.0, c.mesh.facesLeft & (c.mesh.faceCenters[1] < c.q() - 0.5))
    return TransientTerm() + fipy.ConvectionTerm(c.v()) == DiffusionTerm(c.k() * c.u)


def unseen(c):
    """An index that is a variable is read as the expression is evaluated, but is none of its operands."""
    cell = c.uncertain(Variable(0), lambda p: int(40 * p["q"]))
    return (
        TransientTerm() == DiffusionTerm(c.k()) + 9 * c.u._UnaryOperatorVariable(lambda u: u + u[cell.value]) + 0 * cell
    )


UNSERVED = {
    "of order 4": lambda c: TransientTerm() == DiffusionTerm(c.k()) - DiffusionTerm([1e-3, 1.0]),
    "class Squared": lambda c: TransientTerm() == DiffusionTerm(Squared(c.k())),
    "class AdvectionTerm": lambda c: TransientTerm() + fipy.AdvectionTerm(c.q()),
    "a vector": vector,
    "`where` changes": valve,
    "differs from FiPy's in cell": unseen,
}


@pytest.mark.parametrize("named", UNSERVED)
def test_what_rows_cannot_serve_is_named_and_still_right(named):
    case, samples = Case(UNSERVED[named]), draw(3)
    with pytest.warns(tw.TdbCurWarning, match=f"Running every sample.*{named}"):
        sol = tw.solve(case.solver(), (0, STEPS * DT), samples=samples, dt=DT)
    for j in (0, 2):
        assert_allclose(sol.final.sample(j).ravel(), case.loop(one(samples, j)), rtol=1e-8, atol=1e-10)


def test_a_pickled_solver_keeps_its_expressions_and_constraints():
    """Workers get it so. FiPy itself assembles this equation."""
    case, samples = Case(valve, MESHES["mixed"]()), draw(2)
    got = tw.solve_full(pickle.loads(pickle.dumps(case.solver())), (0, STEPS * DT), samples=samples, dt=DT).final
    assert_allclose(got.sample(1), case.loop(one(samples, 1)), rtol=1e-8)


@pytest.mark.parametrize("fails", [False, True])
def test_the_users_objects_are_left_as_they_were(fails):
    """So the equation's own first solve, which fixes its weights, is still to come."""
    case, samples = Case(transport, old=True), draw(2)
    watched = [case.u, case.u.old, *(variable for variable, _ in case.inputs)]
    before, attributes, solver = [each.value.copy() for each in watched], dict(vars(case.equation)), case.solver()
    if fails:
        with pytest.raises(tw.InputError, match="NaN or infinity"), np.errstate(over="ignore"):
            tw.solve_full(solver, (0, DT), samples=samples | {"xi": [[0, 0, 0], [1e4, 0, 0]]}, dt=DT)
    else:
        tw.solve(solver, (0, DT), samples=samples, dt=DT)
    for each, value in zip(watched, before, strict=True):
        assert_array_equal(each.value, value)
    assert all(attributes[name] is value for name, value in vars(case.equation).items())
    for variable, function in case.inputs:
        variable.value = function(one(samples, 0))
    case.equation.solve(var=case.u, dt=DT)
    assert_allclose(case.u.value, case.loop(one(samples, 0), steps=1), rtol=1e-8)


def test_a_difference_that_shows_only_later_ends_the_restated_steps():
    def write(c):
        t = c.time()  # the operator reads it behind the back of FiPy's graph
        late = c.u._UnaryOperatorVariable(lambda u: u + 50.0 * (0.003 < t.value < 0.037))
        return TransientTerm() == DiffusionTerm(c.q()) + late

    case, samples = Case(write, MESHES["line"]()), draw(3)
    got = tw.solve_full(case.solver(), (0, 20 * DT), samples=samples, dt=DT).final
    assert_allclose(got.sample(1), case.loop(one(samples, 1), 20), rtol=1e-8)


def test_an_equation_that_was_solved_before_or_is_changed_later():
    def write(c):
        c.source = Variable(0.0 if "case" not in made else 50.0)
        return transport(c) + c.source

    made = {}
    case = made["case"] = Case(write)
    solver, samples = case.solver(), draw(2)
    for variable, function in case.inputs:
        variable.value = function(one(samples, 0))
    case.equation.solve(var=case.u, dt=DT)
    case.source.value = 50.0
    got = tw.solve_full(solver, (0, STEPS * DT), samples=samples, dt=DT).final
    assert_allclose(got.sample(1), case.loop(one(samples, 1)), rtol=1e-8)


def test_weights_from_another_first_state_are_reported():
    solver = Case(EQUATIONS["burgers"]).solver()
    with pytest.warns(tw.TdbCurWarning, match="Set var to y0 before"):
        tw.solve_full(solver, (0, DT), 2 * solver.y0, draw(2), dt=DT)


def test_an_input_may_read_a_text_and_the_start_may_be_uncertain():
    def write(c):
        k = c.uncertain(Variable(0.0), lambda p: {"sand": 2.0, "clay": 0.1}[p["soil"]] * p["q"])
        return TransientTerm() == DiffusionTerm(k)

    case, samples = Case(write, MESHES["square"](20)), draw(300) | {"soil": np.array(["sand", "clay"] * 150)}
    solver = case.solver()
    sol = tw.solve(solver, (0, STEPS * DT), lambda p: p["q"] * solver.y0, samples, dt=DT, tol=1e-4)
    assert sol.stats.method == "windowed"
    for j in (100, 101):
        assert_allclose(sol.final.sample(j), samples["q"][j] * case.loop(one(samples, j)), atol=2e-3)


def test_a_mistake_is_named():
    mesh = MESHES["line"]()
    u, k, whole = CellVariable(mesh=mesh), CellVariable(mesh=mesh, name="k"), CellVariable(mesh=mesh, value=1)
    equation, f = TransientTerm() == DiffusionTerm(k + whole), lambda p: p["q"]
    for arguments, options, message in [
        ((u, equation), {}, "equation is CellVariable"),
        ((equation, u.value), {}, "not a CellVariable"),
        ((equation, whole), {}, "var holds int"),
        ((equation, [u, k]), {}, "Couple the equations"),
        ((DiffusionTerm(var=k), u), {}, "another variable"),
        ((equation, u, (k, f)), {}, r"inputs\[0\] is not a FiPy variable with"),
        ((equation, u, [(k, k)]), {}, "in place of a function"),
        ((equation, u, [(k.harmonicFaceValue, f)]), {}, "not a variable that can be set"),
        ((equation, u, [(k, f), (k, f)]), {}, r"inputs\[1\] \(k\) is given twice"),
        ((equation, u, [(u, f)]), {}, "as y0"),
        ((TransientTerm() == DiffusionTerm(k.copy()), u, [(k, f)]), {}, "does not depend on"),
        ((equation, u), {"sweeps": 2}, "hasOld=True"),
        ((equation, u), {"sweeps": 0}, "whole number"),
        ((equation, u), {"time": Variable(0)}, "time holds int"),
    ]:
        with pytest.raises(tw.InputError, match=message):
            from_equation(*arguments, **options)
    for inputs, y0, message in [
        ([(k, lambda p: np.ones(5))], None, r"shape \(5,\), but the variable has shape \(12,\)"),
        ([(k, lambda p: None)], None, "returned None"),
        ([(whole, f)], None, "would round it"),
        ([(k, lambda p: p["q"] * u)], None, "expression of a variable that the run sets"),
        ([(k, f)], np.zeros(5), r"y0 has shape \(5,\)"),
    ]:
        with pytest.raises(tw.InputError, match=message):
            tw.solve(from_equation(equation, u, inputs), (0, 1), y0, draw(3), dt=1)
