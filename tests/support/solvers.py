"""Small solvers for the tests, and a reference that runs them with none of the product's code."""

from dataclasses import replace

import numpy as np

import tdbcur_wrap as tw

N = 96
X = np.arange(N) / N
DT = 0.01
Y0 = 0.2 + 0.5 * np.sin(2 * np.pi * X) + 0.2 * np.cos(6 * np.pi * X)


def draws(count=200, seed=0):
    rng = np.random.default_rng(seed)
    return {"nu": rng.uniform(1e-3, 3e-3, count), "rate": rng.uniform(1, 2, count)}


def formula(t, left, u, right, params):
    return params["nu"] * N**2 * (left - 2 * u + right) + params["rate"] * (u - u * u * u) + 0.1 * np.cos(3 * t)


def slope(t, u, params):
    return formula(t, np.roll(u, 1, 0), u, np.roll(u, -1, 0), params)


def slope_on(t, state, params, rows, support):
    left, u, right = (state[np.searchsorted(support, (rows + shift) % N)] for shift in (-1, 0, 1))
    return formula(t, left, u, right, params)


def rk4(f, t, dt, u):
    k1 = f(t, u)
    k2 = f(t + dt / 2, u + dt / 2 * k1)
    k3 = f(t + dt / 2, u + dt / 2 * k2)
    return u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + f(t + dt, u + dt * k3))


def reach(rows, depth):
    return (rows[:, None] + np.arange(-depth, depth + 1)).ravel() % N


class Rhs:
    """Allen–Cahn on a ring, through the rhs_ hooks."""

    @tw.hookimpl
    def rhs_columns(self, t, state, params):
        return slope(t, state, params)

    @tw.hookimpl
    def rhs_rows(self, t, state, params, rows, support):
        return slope_on(t, state, params, rows, support)

    @tw.hookimpl
    def adjacency(self, rows):
        return reach(rows, 1)


class Step:
    """The same with its own RK4, which reads four cells deep."""

    @tw.hookimpl
    def step_columns(self, t, dt, state, params):
        return rk4(lambda t, u: slope(t, u, params), t, dt, state)

    @tw.hookimpl
    def step_rows(self, t, dt, state, params, rows, support):
        whole = np.zeros((N, state.shape[1]), state.dtype)
        whole[support] = state
        return rk4(lambda t, u: slope(t, u, params), t, dt, whole)[rows]

    @tw.hookimpl
    def adjacency(self, rows):
        return reach(rows, 4)


def with_hooks(base=Rhs, **hooks):
    """A solver like `base`, with some hooks replaced by plain functions. None removes one."""
    marked = {name: hook and staticmethod(tw.hookimpl(hook)) for name, hook in hooks.items()}
    return type("Solver", (base,), marked)()


def reference(samples, y0=Y0, end=1.0, dt=DT, f=slope):
    count = len(next(iter(samples.values())))
    u = y0 if y0.ndim == 2 else np.repeat(y0[:, None], count, axis=1)
    for step in range(round(end / dt)):
        u = rk4(lambda t, v: f(t, v, samples), step * dt, dt, u)
    return u


def relative(got, exact):
    return np.linalg.norm((got.to_dense() if isinstance(got, tw.LowRank) else got) - exact) / np.linalg.norm(exact)


def best_possible(exact, rank):
    S = np.linalg.svd(exact, compute_uv=False)
    return np.linalg.norm(S[rank:]) / np.linalg.norm(S)


def ring(**changes):
    return replace(tw.Problem(Rhs(), (0.0, 1.0), Y0, draws(), DT), **changes)


def run(problem, entry=tw.solve, **options):
    return entry(problem.solver, problem.t_span, problem.y0, problem.samples, dt=problem.dt, **options)


def meets_tol(problem, *tols, **options):
    """`check` passes, and each of `tols` is met at low rank against the full model, in every field."""
    run(problem, tw.check)
    full = run(problem, tw.solve_full, **options).final
    for tol in tols:
        solution = run(problem, tol=tol, **options)
        assert solution.stats.method != "full"
        for rows in full._layout.slices:
            assert relative(solution.final.to_dense()[rows], full.to_dense()[rows]) < tol
    return solution


def random_matrix(rng, shape, dtype=float):
    matrix = rng.standard_normal(shape)
    return matrix + 1j * rng.standard_normal(shape) if dtype is complex else matrix


def random_basis(rng, shape, dtype=float):
    return np.linalg.qr(random_matrix(rng, shape, dtype))[0]
