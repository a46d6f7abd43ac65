import numpy as np
import pytest
from numpy.testing import assert_allclose

import tdbcur_wrap as tw
from tdbcur_adapters import Dirichlet, Neumann, Stencil, central, laplacian, upwind
from tests.support.solvers import meets_tol, run


@pytest.mark.parametrize(
    ("weights", "derivative", "order"),
    [(lambda h, d=d, o=o: central(d, h, order=o), d, o) for d in (1, 2, 3, 4) for o in (2, 4, 6)]
    + [(lambda h, o=o, w=w: upwind(h, order=o, wind=w), 1, o) for o in (1, 2, 3, 5) for w in (1, -1)],
)
def test_weights_converge_at_their_order(weights, derivative, order):
    def error(h):
        return abs(sum(w * np.exp(1j * i * h) for (i,), w in weights(h).items()) - 1j**derivative)

    assert np.log2(error(0.2) / error(0.1)) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("wind", [1, -1])
def test_upwind_weights_damp_every_wave(order, wind):
    symbol = sum(w * np.exp(1j * i * np.linspace(0.3, np.pi)) for (i,), w in upwind(1, order=order, wind=wind).items())
    assert (wind * symbol.real > 0).all()


def padded(u, depth, sides, h, t, params):
    """`u` (*grid, k) with ghost cells, from np.pad and the definition of each wall."""
    grid = u.shape[:-1]
    for axis, pair in enumerate(sides):
        u = np.moveaxis(u, axis, 0)
        if pair == "periodic":
            u = np.pad(u, [(depth, depth)] + [(0, 0)] * (u.ndim - 1), "wrap")
        for wall in () if pair == "periodic" else pair:
            value = wall.value(t, params) if callable(wall.value) else wall.value[..., None]
            value = np.broadcast_to(value, (*grid[:axis], *grid[axis + 1 :], u.shape[-1]))
            for earlier in range(axis):
                widths = [(depth * (i == earlier),) * 2 for i in range(value.ndim)]
                value = np.pad(value, widths, "wrap" if sides[earlier] == "periodic" else "symmetric")
            ghosts = []
            for j in range(1, depth + 1):
                mirror = int(j - 2 * wall.at)
                if isinstance(wall, Neumann):
                    ghosts.append(u[mirror] + (j + mirror) * h * value)
                else:
                    ghosts.append(value if mirror < 0 else 2 * value - u[mirror])
            u = np.concatenate([ghosts[::-1], u])[::-1]
        u = np.moveaxis(u, 0, axis)
    return u


def shifted_sum(weights, v):
    return sum(w * np.roll(v, [-i for i in offset], range(len(offset))) for offset, w in weights.items())


@pytest.mark.parametrize("seed", range(36))
def test_nested_nonlinear_stencils_equal_numpy_on_a_padded_grid(seed):
    rng = np.random.default_rng(seed)
    grid = tuple(rng.integers(6, 9, 1 + seed % 3))
    periodic = rng.random(len(grid)) < 0.3

    def wall(axis):
        side = rng.random(grid[:axis] + grid[axis + 1 :])
        value = [0, 1.5, side, lambda t, p: t + p["g"], lambda t, p: side[..., None] * p["g"]][rng.integers(5)]
        return [Dirichlet(value), Dirichlet(value, 1), Neumann(value), Neumann(value, 0)][rng.integers(4)]

    sides = {name: ["periodic" if p else (wall(i), wall(i)) for i, p in enumerate(periodic)] for name in "vu"}
    A, B = ({tuple(rng.integers(-2, 3, len(grid))): rng.normal() for _ in range(4)} for _ in range(2))
    weight = rng.random(grid)

    def formula(u, v, A, B, weight, g):
        return A(weight * B(u * v) + g) + B(u), A(np.sin(v)) * B(A(v))

    def rhs(t, state, ops, params):
        return formula(*np.split(state, 2), ops.A, ops.B, ops.weight, params["g"])

    solver = Stencil(rhs, grid, {"A": A, "B": B}, sides, {"weight": weight}, spacing=0.3)
    y0, params = {"u": rng.random(grid), "v": rng.random(grid)}, {"g": rng.random(3)}
    tw.check(solver, (0.5, 0.7), y0, params, dt=0.2)
    got = tw.solve_full(solver, (0.5, 1.5), y0, params, dt=1, scheme="euler").final.sample(2)

    u, v = (padded(np.repeat(y0[name][..., None], 3, -1), 4, sides[name], 0.3, 0.5, params) for name in "uv")
    mirrors = ["periodic" if p else (Neumann(), Neumann()) for p in periodic]
    operators = (lambda v, w=w: shifted_sum(w, v) for w in (A, B))
    slopes = formula(u, v, *operators, padded(weight[..., None], 4, mirrors, 0, 0, {}), params["g"])
    for name, slope in zip("uv", slopes, strict=True):
        assert_allclose(got[name], y0[name] + slope[(slice(4, -4),) * len(grid)][..., 2], atol=1e-11)


@pytest.mark.parametrize(("low", "high"), [(0.5, 0.5), (1, 0)])
def test_walls_that_move_with_time_and_parameters_are_second_order(low, high):
    def error(points):
        h = 1 / (points - 1 + low + high)
        x, a = h * (low + np.arange(points)), np.array([1.0, 2.0])

        def exact(x, t, a):
            return a * np.exp(-t) * np.cos(x + 0.3)

        walls = (
            Dirichlet(lambda t, p: exact(0, t, p["a"]), low),
            Neumann(lambda t, p: -p["a"] * np.exp(-t) * np.sin(1.3), high),
        )
        solver = Stencil(lambda t, u, ops, p: ops.lap(u), points, {"lap": laplacian(h)}, walls, spacing=h)
        solution = tw.solve_full(solver, (0, 0.1), lambda p: exact(x, 0, p["a"]), {"a": a}, dt=5e-4)
        return np.abs(solution.final.sample(1) - exact(x, 0.1, 2)).max(), h

    (coarse, H), (fine, h) = error(15), error(30)
    assert np.log(coarse / fine) / np.log(H / h) == pytest.approx(2, abs=0.1)


def burgers_2d():
    x, y = np.meshgrid(*[(np.arange(32) + 0.5) / 32] * 2, indexing="ij")
    h = 1 / 32, 1 / 32

    def rhs(t, state, ops, params):
        u, v = np.split(state, 2)
        along = [np.where(u > 0, ops.back(w), ops.ahead(w)) for w in (u, v)]
        return params["nu"] * ops.lap(state) - np.vstack([u * along[0] + v * ops.dy(u), u * along[1] + v * ops.dy(v)])

    operators = {"lap": laplacian(h), "back": upwind(h), "ahead": upwind(h, wind=-1), "dy": central(1, h, axis=1)}
    lid = Dirichlet(lambda t, params: params["lid"] * np.sin(3 * t))
    solver = Stencil(rhs, (32, 32), operators, {"u": ["periodic", ("dirichlet", lid)], "v": ["periodic", "neumann"]})
    y0 = {"u": np.sin(2 * np.pi * x) * np.sin(np.pi * y), "v": 0.3 * np.cos(2 * np.pi * x) * np.cos(np.pi * y)}
    rng = np.random.default_rng(0)
    return tw.Problem(solver, (0, 0.3), y0, {"nu": rng.uniform(0.02, 0.04, 200), "lid": rng.normal(1, 0.2, 200)}, 5e-3)


def cahn_hilliard_3d():
    x, y, z = np.meshgrid(np.arange(12), np.arange(10), np.arange(14), indexing="ij")

    def rhs(t, c, ops, params):
        return params["mobility"] * ops.lap(c**3 - c - params["gamma"] * ops.lap(c))

    solver = Stencil(rhs, x.shape, {"lap": laplacian((1, 1, 1))}, ["periodic", "neumann", "neumann"])
    rng = np.random.default_rng(0)
    samples = {"mobility": rng.uniform(0.8, 1, 200), "gamma": rng.uniform(0.7, 1, 200)}
    return tw.Problem(solver, (0, 0.4), 0.5 * np.sin(np.pi * x / 6 + y / 3) * np.cos(z / 2), samples, 0.0125)


@pytest.mark.parametrize("make", [burgers_2d, cahn_hilliard_3d])
@pytest.mark.long
def test_tol_is_met_against_the_full_model(make):
    meets_tol(make(), 1e-4)


def lap(t, u, ops, params):
    return ops.lap(u)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"boundary": "robin"}, "no boundary 'robin'"),
        ({"boundary": [("periodic", "neumann"), "neumann"]}, "periodic at one end"),
        ({"boundary": ["neumann"] * 3}, "3 entries.*2 axes"),
        ({"boundary": {"u": "neumann"}}, r"names the fields \['u'\]"),
        ({"boundary": {"u": "neumann", "v": "periodic"}}, "for every field, or for none"),
        ({"boundary": Neumann(1.0)}, "spacing="),
        ({"boundary": Dirichlet(np.ones(4))}, r"side of shape \(6,\) has values of shape"),
        ({"boundary": Dirichlet(lambda t, p: np.ones(6))}, "one more axis"),
        ({"operators": {"lap": {1: 1.0}}}, "'lap' has the offset 1.*2 axes"),
        ({"operators": {"lap": {(0, 0.5): 1.0}}}, "offset of operator 'lap' is 0.5"),
        ({"operators": {"lap": {(0, 1): np.ones(3)}}}, "'lap' has the weight"),
        ({"operators": {"lap": np.ones((3, 3))}}, "'lap' is not a dict"),
        ({"operators": {"lap": {(0, 9): 1.0}}}, "reach 9 cells beyond a wall"),
        ({"fields": {"x": np.ones((6, 5))}}, r"'x' has shape \(6, 5\)"),
        ({"shape": (6, 5)}, r"y0 has shape \(5, 6\), but the grid has shape \(6, 5\)"),
        ({"shape": (2, 2, 2, 2)}, "1 to 3 sizes"),
        ({"rhs": lambda t, u, ops, p: ops.lap(u[1:])}, "'lap' is applied to 29 rows"),
        ({"rhs": lambda t, u, ops, p: ops.lap(np.roll(u, 1, 0))}, "shifted or pieced together"),
        ({"rhs": lambda t, u, ops, p: np.cumsum(u, 0)}, "np.cumsum.*cannot be restricted"),
    ],
)
def test_a_mistake_is_named(changes, message):
    arguments = {"rhs": lap, "shape": (5, 6), "operators": {"lap": laplacian((1, 1))}, "boundary": "neumann"}
    with pytest.raises(tw.InputError, match=message):
        run(tw.Problem(Stencil(**arguments | changes), (0, 1), np.ones((5, 6)), {"a": [1, 2, 3]}, 0.1), rank=1)
