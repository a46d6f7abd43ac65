import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from numpy.testing import assert_allclose
from skfem.helpers import curl, dd, ddot, div, dot, grad, inner, mul, sym_grad

import tdbcur_wrap as tw
from tdbcur_adapters import Traced, assembler


def recorded(assemble, k, apply):
    """`apply` of what the recording assembles from `k`, by the row hook."""
    size = len(apply(assemble(k)))
    solver, rows = Traced(rhs=lambda t, u, p: apply(assemble(p["k"]))), np.arange(size)
    return solver.rhs_rows(0.0, np.zeros((size, 1)), {"k": k[None]}, rows, rows, (size,), None)[:, 0]


@pytest.mark.parametrize("seed", range(6))
def test_a_random_affine_map_is_found(seed):
    """Rows differ in scale by 1e24, and the matrix drops its zeros."""
    rng = np.random.default_rng(seed)
    size, reads = int(rng.integers(20, 2000)), [1, 4, 40][seed % 3]
    linear, constant = sp.random_array((600, size), density=min(1, reads / size), rng=rng).tocsr(), rng.random(600)
    places, scales = rng.integers(100, size=(2, 600)), 10.0 ** rng.integers(-12, 12, 100)

    def build(k):
        values = scales[places[0]] * (linear @ k + constant * (seed % 2)) * (1j if seed == 4 else 1)
        matrix = sp.csr_matrix((values, tuple(places)), (100, 100))
        matrix.eliminate_zeros()
        return matrix

    k, v = rng.normal(size=size), rng.random(100)
    got = recorded(assembler(build, np.ones(size)), k, lambda A: A @ v)
    assert_allclose(got / scales, build(k) @ v / scales, atol=1e-9)


def shaken(mesh):
    """Every node moves, by up to a tenth of a cell."""
    shift = np.random.default_rng(0).uniform(-1, 1, mesh.p.shape)
    return type(mesh)(mesh.p + 0.1 * mesh.param() / mesh.dim() * shift, mesh.t)


MESHES = {
    "line": skfem.MeshLine().refined(6),
    "square": skfem.MeshTri().refined(3),
    "L": skfem.MeshTri.init_lshaped().refined(2),
    "quads": skfem.MeshQuad().refined(3),
    "tets": skfem.MeshTet.init_tensor(*[np.linspace(0, 1, n) for n in (17, 2, 2)]),
    "hexes": skfem.MeshHex.init_tensor(*[np.linspace(0, 1, n) for n in (13, 3, 3)]),
}
FORMS = {
    "diffusion": lambda u, v, w: dot(w.k * grad(u), grad(v)),
    "transport": lambda u, v, w: w.k * u.grad[0] * v + u * v,
    "mass": lambda u, v, w: w.k * inner(u, v),
    "elasticity": lambda u, v, w: w.k * ddot(sym_grad(u), sym_grad(v)) + div(u) * div(v),
    "div": lambda u, v, w: w.k * (dot(u, v) + div(u) * div(v)),
    "curl": lambda u, v, w: w.k * inner(curl(u), curl(v)) + dot(u, v),
    "plate": lambda u, v, w: w.k * ddot(dd(u), dd(v)),
}
# The last of each is the order of quadrature, where the default would take long.
ELEMENTS = [
    ("line", "LineP1", "diffusion", None),
    ("line", "LineP2", "transport", None),
    ("line", "LineHermite", "plate", None),
    ("square", "TriP0", "mass", None),
    ("square", "TriP1", "diffusion", None),
    ("square", "TriP2", "diffusion", None),
    ("L", "TriP2", "diffusion", None),
    ("square", "TriP2", "transport", None),
    ("square", "TriP3", "diffusion", 2),
    ("square", "TriCR", "diffusion", None),
    ("square", "TriMini", "diffusion", 3),
    ("square", "TriP1DG", "transport", None),
    ("square", "TriRT0", "div", None),
    ("square", "TriN1", "curl", None),
    ("square", "TriMorley", "plate", 2),
    ("L", "TriP1", "elasticity", None),
    ("L", "TriP2", "elasticity", 2),
    ("quads", "Quad1", "diffusion", None),
    ("quads", "Quad2", "transport", 3),
    ("quads", "QuadS2", "mass", 3),
    ("quads", "Quad1", "elasticity", 3),
    ("tets", "TetP1", "diffusion", None),
    ("tets", "TetP2", "diffusion", 2),
    ("tets", "TetP1", "elasticity", 0),
    ("tets", "TetN0", "curl", None),
    ("tets", "TetRT0", "div", None),
    ("hexes", "Hex1", "diffusion", 3),
    ("hexes", "Hex2", "mass", 0),
]


def assert_found(build, shape):
    k = np.random.default_rng(0).normal(size=shape)
    expected = build(k)
    v = np.random.default_rng(1).random(expected.shape[1])
    got = recorded(assembler(build, np.ones(shape)), k, lambda A: A @ v)
    assert_allclose(got, expected @ v, rtol=0, atol=1e-10 * abs(expected).max())


@pytest.mark.parametrize("move", [lambda mesh: mesh, pytest.param(shaken, marks=pytest.mark.long)])
@pytest.mark.parametrize(("mesh", "element", "form", "order"), ELEMENTS)
def test_the_usual_elements(mesh, element, form, order, move):
    """A regular mesh has many equal weights, and many that cancel. Order 0 stands for a coefficient on the cells."""
    element = getattr(skfem, f"Element{element}")()
    element = skfem.ElementVector(element) if form == "elasticity" else element
    basis = skfem.Basis(move(MESHES[mesh]), element, intorder=1 if order == 0 else order)
    form, shape = skfem.BilinearForm(FORMS[form]), basis.dx.shape
    assert_found(lambda k: form.assemble(basis, k=k * np.ones(shape)), (shape[0], 1) if order == 0 else shape)


def test_a_tensor_coefficient():
    basis = skfem.Basis(MESHES["L"], skfem.ElementTriP1())
    form = skfem.BilinearForm(lambda u, v, w: dot(mul(w.k, grad(u)), grad(v)))
    assert_found(lambda k: form.assemble(basis, k=k), (2, 2, *basis.dx.shape))


def test_rows_that_hold_only_round_off():
    """On a slanted wall, most basis functions have no normal part, but its terms do not cancel exactly."""
    basis = skfem.FacetBasis(shaken(MESHES["square"]), skfem.ElementTriRT0(), intorder=8)
    form = skfem.BilinearForm(lambda u, v, w: u[0] * dot(w.k * v, w.n))
    assert_found(lambda k: form.assemble(basis, k=k), basis.dx.shape)


def test_an_entry_may_read_every_value():
    weights = np.random.default_rng(0).normal(size=(4, 700))
    assert_found(lambda k: (weights @ k).reshape(2, 2), (700,))


@pytest.mark.parametrize("law", [np.sqrt, lambda k: k + 1e-7 * k**2, lambda k: np.minimum(k, 100), np.abs])
def test_a_form_that_is_not_affine_is_refused_after_few_calls(law):
    """A penalty dwarfs the rows that show it."""
    basis, calls = skfem.Basis(MESHES["square"], skfem.ElementTriP2()), []
    form = skfem.BilinearForm(lambda u, v, w: law(np.array(w.k)) * dot(grad(u), grad(v)))
    penalty = sp.diags(1e30 * (np.arange(basis.N) < 9))
    with pytest.raises(tw.InputError, match="not affine"):
        assembler(lambda k: calls.append(1) or form.assemble(basis, k=k - 1 * (law is np.abs)) + penalty, 1 + basis.dx)
    assert len(calls) < 20


def test_scikit_fems_matrices_and_vectors_take_few_calls():
    basis, rng, calls = skfem.Basis(MESHES["quads"], skfem.ElementQuad2()), np.random.default_rng(0), []
    form = skfem.BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v)) + u.grad[0] * v)
    load = skfem.LinearForm(lambda v, w: (1 + w.k) * v)
    k, v = np.exp(rng.normal(size=basis.dx.shape)), rng.random(basis.N)
    matrix = assembler(lambda k: calls.append(1) or form.assemble(basis, k=k), 1e-3 * np.ones_like(k))
    assert len(calls) < 400 < k.size
    assert (matrix(k) != form.assemble(basis, k=k)).nnz == 0
    assert_allclose(recorded(matrix, k, lambda A: A @ v), form.assemble(basis, k=k) @ v, atol=1e-9)
    vector = assembler(lambda k: load.assemble(basis, k=k), k)
    assert_allclose(recorded(vector, k, lambda b: b), load.assemble(basis, k=k), atol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda k: sp.diags(np.exp(k)), "not affine"),
        (lambda k: sp.diags(2 / (1 / k[1:] + 1 / k[:-1])), "not affine.*harmonic mean"),
        (lambda k: k + 1e-6 * k[::-1] * k, "not affine"),
        (lambda k: sp.diags(np.minimum(k, 50)), "not affine"),
        (lambda k: sp.diags(k, 0) + sp.eye(100, k=int(k[0] > 100)), "not affine"),
        (lambda k: (sp.diags(k), k), "returned tuple.*an assembler for each"),
        (lambda k: k[k > 1], "Give one for every coefficient"),
    ],
)
def test_what_is_not_affine_is_refused_at_its_line(build, message):
    with pytest.raises(tw.InputError, match=rf"(?s)test_assembler.py, line \d+: .*{message}.*lambda k"):
        assembler(build, np.ones(100))


def test_a_mistake_is_named():
    with pytest.raises(tw.InputError, match="finite numbers"):
        assembler(sp.diags, [1, np.nan])
    with pytest.raises(tw.InputError, match="Give a function"):
        assembler(sp.eye(3), np.ones(3))
    with pytest.raises(tw.InputError, match=r"line \d+: cannot record a coefficient of shape \(4,\).*\(3,\)"):
        recorded(assembler(lambda k: 2 * k, np.ones(3)), np.ones(4), lambda b: b)
