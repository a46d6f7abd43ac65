import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from numpy.testing import assert_allclose
from skfem.helpers import dot, grad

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


@pytest.mark.parametrize(
    ("mesh", "element"),
    [(skfem.MeshTri().refined(4), skfem.ElementTriP1()), (skfem.MeshQuad().refined(3), skfem.ElementQuad2())],
)
def test_scikit_fems_matrices_and_vectors(mesh, element):
    """A regular mesh has many equal weights, and many that cancel."""
    basis, rng, calls = skfem.Basis(mesh, element), np.random.default_rng(0), []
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
