"""Small implicit PDE solvers for one parameter sample, in a variety of personal styles.

Each maker takes the number of samples s and a grid size n, and returns (step, y0, samples, dt, steps).
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, lu_factor, lu_solve, solve_banded, solveh_banded
from scipy.sparse import csr_matrix, lil_matrix, spdiags
from scipy.sparse.linalg import bicgstab, cg, factorized, gmres, splu, spsolve
from skfem import Basis, BilinearForm, ElementTriP1, LinearForm, MeshTri
from skfem.helpers import dot, grad


def draw(seed, s, xi=0, **ranges):
    """Uniform samples from the named ranges and, if asked for, a standard normal vector of length xi."""
    rng = np.random.default_rng(seed)
    samples = {name: rng.uniform(low, high, s) for name, (low, high) in ranges.items()}
    if xi:
        samples["xi"] = rng.standard_normal((s, xi))
    return samples


def line_modes(x, terms):
    """Decaying cosine modes on the unit interval, along the last axis."""
    k = np.arange(1, terms + 1)
    return np.cos(np.pi * x[..., None] * k) / k


def square_modes(x, y, terms):
    """Up to six decaying cosine modes on the unit square, along the last axis."""
    waves = [(1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (2, 1)][:terms]
    return np.stack([np.cos(i * np.pi * x) * np.cos(j * np.pi * y) / (i + j) for i, j in waves], axis=-1)


def cooling_rod(s, n=400):
    """Crank-Nicolson for a rod that loses heat along its length, with the end rows overwritten in LIL format."""
    x = np.linspace(0, 1, n)
    dx = x[1] - x[0]

    def step(t, dt, u, p):
        r = p["alpha"] * dt / (2 * dx**2)
        q = p["loss"] * dt / 2
        A = sp.diags([-r, 1 + 2 * r + q, -r], [-1, 0, 1], shape=(n, n)).tolil()
        B = sp.diags([r, 1 - 2 * r - q, r], [-1, 0, 1], shape=(n, n), format="csr")
        b = B.dot(u)

        # driven left end
        A[0, :] = 0
        A[0, 0] = 1
        b[0] = p["drive"] * np.sin(5 * (t + dt)) ** 2

        # insulated right end
        A[-1, -1] = 1
        A[-1, -2] = -1
        b[-1] = 0
        return spsolve(A.tocsr(), b)

    samples = draw(1, s, alpha=(0.05, 0.15), loss=(0.5, 2.0), drive=(0.5, 1.5))
    return step, lambda p: np.sin(np.pi * x / 2) ** 2, samples, 0.01, 12


def fem_membrane(s, n=22):
    """Steady Poisson problem on linear triangles: triplets with duplicates, and Dirichlet nodes cut out by index."""
    X, Y = np.meshgrid(np.linspace(0, 1, n), np.linspace(0, 1, n))
    nodes = np.column_stack([X.ravel(), Y.ravel()])
    sw = np.arange(n * n).reshape(n, n)[:-1, :-1].ravel()
    tri = np.vstack([np.column_stack([sw, sw + 1, sw + n + 1]), np.column_stack([sw, sw + n + 1, sw + n])])
    corners = np.concatenate([np.ones((len(tri), 3, 1)), nodes[tri]], axis=2)
    area = np.abs(np.linalg.det(corners)) / 2
    grads = np.linalg.inv(corners)[:, 1:, :]
    modes = square_modes(*nodes[tri].mean(axis=1).T, 5)
    fixed = np.flatnonzero((nodes[:, 0] == 0) | (nodes[:, 0] == 1))
    free = np.setdiff1d(np.arange(n * n), fixed)

    def step(t, dt, u, p):
        tension = np.exp(0.5 * modes @ p["xi"])
        Ke = np.einsum("e,eki,ekj->eij", tension * area, grads, grads)
        rows = np.repeat(tri, 3, axis=1).ravel()
        cols = np.tile(tri, (1, 3)).ravel()
        K = sp.coo_matrix((Ke.ravel(), (rows, cols)), shape=(n * n, n * n)).tocsr()
        F = np.zeros(n * n)
        np.add.at(F, tri.ravel(), np.repeat(p["load"] * area / 3, 3))

        w = np.zeros(n * n)
        w[fixed] = p["lift"] * nodes[fixed, 0]
        w[free] = spsolve(K[free, :][:, free], F[free] - K[np.ix_(free, fixed)] @ w[fixed])
        return w

    return step, lambda p: np.zeros(n * n), draw(2, s, xi=5, load=(2, 5), lift=(0.1, 0.5)), 1.0, 1


def penalty_bar(s, n=300):
    """Consolidation of a clay layer, assembled in a loop over elements, with a 1e20 penalty at the drained faces."""
    z = np.linspace(0, 1, n + 1)
    modes = line_modes((z[1:] + z[:-1]) / 2, 4)
    BIG = 1e20

    def step(t, dt, u, p):
        cv = 0.2 * np.exp(0.4 * np.dot(modes, p["xi"]))
        ii, jj, kk, mm = [], [], [], []
        for e in range(n):
            le = z[e + 1] - z[e]
            ke = cv[e] / le
            ii += [e, e, e + 1, e + 1]
            jj += [e, e + 1, e, e + 1]
            kk += [ke, -ke, -ke, ke]
            mm += [le / 3, le / 6, le / 6, le / 3]
        K = csr_matrix((kk, (ii, jj)), shape=(n + 1, n + 1))
        M = csr_matrix((mm, (ii, jj)), shape=(n + 1, n + 1))
        A = M + dt * K
        f = M * u
        for node, value in ((0, 0.0), (n, p["base"])):
            A[node, node] += BIG
            f[node] += BIG * value
        return spsolve(A, f)

    return step, lambda p: np.sin(np.pi * z) + p["base"] * z, draw(3, s, xi=4, base=(0.1, 0.4)), 0.05, 5


def orthotropic_plate(s, n=22):
    """TR-BDF2 for heat in an orthotropic plate: a Kronecker sum, factorised once and used for both stages."""
    h = 1 / (n + 1)
    x = h * np.arange(1, n + 1)
    d2 = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) / h**2
    lamp = np.exp(-30 * ((x[:, None] - 0.3) ** 2 + (x[None, :] - 0.6) ** 2)).ravel()
    gamma = 2 - np.sqrt(2)

    def step(t, dt, u, p):
        laplacian = sparse.kronsum(p["kx"] * d2, p["ky"] * d2, format="csc")
        solve = factorized(sparse.eye_array(n * n, format="csc") - 0.5 * gamma * dt * laplacian)
        old, source = u.ravel(), p["power"] * lamp
        stage = solve(old + gamma * dt * (0.5 * (laplacian @ old) + source))
        new = solve((stage - (1 - gamma) ** 2 * old) / (gamma * (2 - gamma)) + 0.5 * gamma * dt * source)
        return new.reshape(u.shape)

    samples = draw(4, s, kx=(0.1, 0.3), ky=(0.03, 0.1), power=(2, 6))
    return step, lambda p: np.outer(np.sin(np.pi * x), np.sin(np.pi * x)), samples, 0.05, 6


def adi_dye(s, n=26):
    """Peaceman-Rachford ADI for a fading dye: each sweep is one banded solve with a matrix right-hand side."""
    h = 1.0 / (n + 1)
    X, Y = np.meshgrid(np.linspace(h, 1 - h, n), np.linspace(h, 1 - h, n), indexing="ij")

    def bands(r):
        ab = np.empty((3, n))
        ab[0, :] = -r
        ab[1, :] = 1 + 2 * r
        ab[2, :] = -r
        return ab

    def explicit(C, r):
        out = (1 - 2 * r) * C
        out[:, 1:] += r * C[:, :-1]
        out[:, :-1] += r * C[:, 1:]
        return out

    def step(t, dt, C, p):
        rx, ry = 0.5 * p["Dx"] * dt / h**2, 0.5 * p["Dy"] * dt / h**2
        half = solve_banded((1, 1), bands(rx), explicit(C, ry))
        full = solve_banded((1, 1), bands(ry), explicit(half.T, rx)).T
        return full * np.exp(-p["fade"] * dt)

    def y0(p):
        return np.exp(-((X - p["x0"]) ** 2 + (Y - 0.5) ** 2) / 0.02)

    return step, y0, draw(5, s, Dx=(0.02, 0.06), Dy=(0.01, 0.04), fade=(0.1, 0.6), x0=(0.45, 0.55)), 0.03, 12


def lagged_wall(s, n=500):
    """A wall whose conductivity rises with temperature: Picard sweeps in symmetric band storage until allclose."""
    dx = 1 / n
    modes = line_modes(np.arange(1, n) * dx, 4)

    def step(t, dt, T, p):
        k0 = 0.1 * np.exp(0.3 * (modes @ p["xi"]))
        guess = T.copy()
        for _ in range(60):
            g = dt / dx**2 * k0 * (1 + p["beta"] * 0.5 * (guess[:-1] + guess[1:]))
            diagonal = 1 + np.r_[g, 0] + np.r_[0, g]
            diagonal[0] += dt / dx * p["film"]
            rhs = T.copy()
            rhs[0] += dt / dx * p["film"]  # the gas outside is at temperature 1
            T_new = solveh_banded(np.vstack([np.r_[0, -g], diagonal]), rhs)
            if np.allclose(T_new, guess, rtol=1e-9, atol=1e-11):
                return T_new
            guess = T_new
        raise RuntimeError("Picard iteration did not converge")

    return step, lambda p: np.full(n, 0.1), draw(6, s, xi=4, beta=(0.3, 1.0), film=(0.5, 1.5)), 0.05, 8


def chebyshev_burgers(s, n=80):
    """Very viscous Burgers flow by Chebyshev collocation, with dense Newton steps in a for/break/else loop."""
    x = np.cos(np.pi * np.arange(n + 1) / n)
    w = (-1.0) ** np.arange(n + 1)
    w[[0, -1]] /= 2
    D = w[None, :] / w[:, None] / (x[:, None] - x[None, :] + np.eye(n + 1))
    D -= np.diag(D.sum(axis=1))
    D2 = D @ D

    def step(t, dt, u, p):
        nu = p["nu"]
        v = u.copy()
        for _ in range(20):
            F = v - u + dt * (v * (D @ v) - nu * D2 @ v)
            J = np.eye(n + 1) + dt * (np.diag(D @ v) + np.diag(v) @ D - nu * D2)
            J[[0, n], :] = 0.0
            J[0, 0] = J[n, n] = 1.0
            F[[0, n]] = v[[0, n]]
            dv = np.linalg.solve(J, -F)
            v += dv
            if np.max(np.abs(dv)) < 1e-9:
                break
        else:
            raise RuntimeError(f"Newton failed at t = {t}")
        return v

    return step, lambda p: -p["amp"] * np.sin(np.pi * x), draw(7, s, nu=(0.15, 0.3), amp=(0.5, 1.0)), 0.04, 8


def radiating_fin(s, n=100):
    """A radiating fin in kelvin: a chord iteration that reuses one dense LU factorisation, while err > tol."""
    dx = 0.1 / n
    L = (np.diag(np.ones(n - 1), -1) - 2 * np.identity(n) + np.diag(np.ones(n - 1), 1)) / dx**2
    L[-1, -2] *= 2

    def step(t, dt, T, p):
        a, c = p["diffusivity"], 4e-11 * p["emissivity"]
        root = np.zeros(n)
        root[0] = a * p["T_root"] / dx**2
        J = np.identity(n) - dt * a * L
        J[np.diag_indices(n)] += 4 * dt * c * T**3
        lu, piv = lu_factor(J)

        Tn, err, tol, count = T, 1.0, 1e-11, 0
        while err > tol:
            res = Tn - T - dt * (a * L.dot(Tn) + root - c * (Tn**4 - 290.0**4))
            delta = lu_solve((lu, piv), res)
            Tn = Tn - delta
            err = np.linalg.norm(delta) / np.linalg.norm(Tn)
            count += 1
            assert count < 100, "too many iterations"
        return Tn

    samples = draw(8, s, diffusivity=(4e-5, 9e-5), emissivity=(0.4, 0.9), T_root=(600, 800))
    return step, lambda p: p["T_root"] * np.ones(n), samples, 5.0, 10


def newmark_string(s, n=100):
    """Newmark's average acceleration for a damped string on a spring bed, with dense Cholesky factors."""
    h = 1 / (n + 1)
    x = h * np.arange(1, n + 1)
    B = (np.eye(n + 1, n) - np.eye(n + 1, n, k=-1)) / h
    M = h / 6 * scipy.linalg.toeplitz(np.r_[4.0, 1.0, np.zeros(n - 2)])
    modes = line_modes(h * (np.arange(n + 1) + 0.5), 3)
    beta, gamma = 0.25, 0.5

    def stiffness(p):
        EA = np.exp(0.2 * modes @ p["xi"])
        return h * B.T @ (EA[:, np.newaxis] * B) + p["bed"] * M

    def y0(p):
        d = 0.1 * np.sin(np.pi * x) ** 3
        return {"d": d, "v": np.zeros(n), "a": scipy.linalg.solve(M, -stiffness(p) @ d, assume_a="pos")}

    def step(t, dt, state, p):
        K = stiffness(p)
        C = p["damping"] * (M + 1e-3 * K)
        d = state["d"] + dt * state["v"] + (0.5 - beta) * dt**2 * state["a"]
        v = state["v"] + (1 - gamma) * dt * state["a"]
        factor = cho_factor(M + gamma * dt * C + beta * dt**2 * K, lower=True)
        a = cho_solve(factor, -C @ v - K @ d)
        return {"d": d + beta * dt**2 * a, "v": v + gamma * dt * a, "a": a}

    return step, y0, draw(9, s, xi=3, bed=(1, 5), damping=(0.1, 0.5)), 0.02, 15


def fractional_spread(s, n=100):
    """Space-fractional diffusion by shifted Grunwald weights: a full Toeplitz matrix that depends on the order."""
    h = 1 / (n + 1)
    x = np.linspace(h, 1 - h, n)
    k = np.arange(1, n + 1)

    def step(t, dt, c, p):
        order = p["order"]
        g = np.concatenate(([1.0], np.cumprod(1 - (order + 1) / k)))
        G = scipy.linalg.toeplitz(g[1:], np.concatenate(([g[1], g[0]], np.zeros(n - 2))))
        A = np.eye(n) - dt * p["D"] / h**order * (p["skew"] * G + (1 - p["skew"]) * G.T)
        return scipy.linalg.solve(A, c)

    samples = draw(10, s, order=(1.5, 1.9), D=(0.02, 0.06), skew=(0.3, 0.7))
    return step, lambda p: np.exp(-100 * (x - 0.5) ** 2), samples, 0.05, 10


def wave_packet(s, n=600):
    """A Schrodinger wave packet meeting a low barrier, advanced with the complex Cayley form."""
    x, dx = np.linspace(-12, 12, n, retstep=True)
    e = np.ones(n)

    def step(t, dt, psi, p):
        V = p["V0"] / np.cosh(x / p["width"]) ** 2 + 0.1 * x * np.sin(2 * (t + dt / 2))
        H = -0.5 / dx**2 * spdiags([e, -2 * e, e], [-1, 0, 1], n, n) + spdiags(V, 0, n, n)
        one = sp.identity(n, dtype=complex)
        lu = splu((one + 0.5j * dt * H).tocsc())
        return lu.solve((one - 0.5j * dt * H) @ psi)

    def y0(p):
        return np.pi**-0.25 * np.exp(-((x + 1.5) ** 2) / 2 + 1j * p["k0"] * x)

    return step, y0, draw(11, s, V0=(0.5, 1.5), width=(0.7, 1.2), k0=(1.3, 1.7)), 0.06, 12


def upwind_plume(s, n=20):
    """A plume in a sheared wind: an unsymmetric upwind matrix, solved by GMRES with an incomplete LU."""
    h = 1 / (n + 1)
    X, Y = np.meshgrid(h * np.arange(1, n + 1), h * np.arange(1, n + 1))
    eye = sp.eye(n)
    back = (eye - sp.eye(n, k=-1)) / h
    second = (sp.eye(n, k=1) - 2 * eye + sp.eye(n, k=-1)) / h**2
    Dx, Dy = sp.kron(eye, back, format="csr"), sp.kron(back, eye, format="csr")
    Lap = sp.kron(eye, second, format="csr") + sp.kron(second, eye, format="csr")
    stack = np.exp(-((X - 0.25) ** 2 + (Y - 0.35) ** 2) / 0.01).flatten()

    def step(t, dt, c, p):
        wind = p["U"] * Y.flatten() ** p["shear"]
        A = sp.eye(n * n) / dt + Dx.multiply(wind[:, None]) + p["rise"] * Dy - p["K"] * Lap
        A = A.tocsc()
        ilu = spla.spilu(A, drop_tol=1e-3)
        M = spla.LinearOperator(A.shape, ilu.solve)
        c_new, info = gmres(A, c / dt + stack, x0=c, rtol=1e-10, atol=0.0, restart=30, M=M)
        if info != 0:
            raise RuntimeError(f"gmres returned {info}")
        return c_new

    samples = draw(12, s, U=(0.6, 1.2), shear=(0.1, 0.4), rise=(0.05, 0.3), K=(0.01, 0.03))
    return step, lambda p: np.zeros(n * n), samples, 0.08, 6


def masked_disc(s, n=28):
    """Oxygen in a disc of tissue: the disc is cut out of a square grid by a mask and solved by Jacobi-scaled CG."""
    x = np.linspace(0, 1, n)
    X, Y = np.meshgrid(x, x, indexing="ij")
    inside = ((X - 0.5) ** 2 + (Y - 0.5) ** 2 < 0.47**2).ravel()
    d = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) * (n - 1)
    G = sparse.csr_array(sparse.vstack([sparse.kron(d, sparse.eye_array(n)), sparse.kron(sparse.eye_array(n), d)]))
    average = abs(G) / (2 * (n - 1))
    modes = square_modes(X.ravel(), Y.ravel(), 5)

    def step(t, dt, u, p):
        diffusivity = average @ (0.05 * np.exp(0.4 * (modes @ p["xi"])))
        full = G.T @ (G * diffusivity[:, None]) + sparse.diags_array(1 / dt + p["uptake"] / (0.5 + u))
        rows = full.tocsr()[inside]
        A = rows[:, inside]
        b = u[inside] / dt - rows[:, ~inside] @ u[~inside]
        jacobi = sparse.diags_array(1 / A.diagonal())
        interior, info = cg(A, b, x0=u[inside], rtol=1e-10, maxiter=500, M=jacobi)
        assert info == 0
        out = u.copy()
        out[inside] = interior
        return out

    return step, lambda p: np.ones(n * n), draw(13, s, xi=5, uptake=(0.5, 1.5)), 0.1, 6


def drifting_ions(s, n=20):
    """Ions drifting in a periodic cell: a five-point matrix from triplets, solved by BiCGSTAB from the old state."""
    h = 1 / n
    X, Y = np.meshgrid(h * np.arange(n), h * np.arange(n), indexing="ij")
    cell = np.arange(n * n).reshape(n, n)

    def step(t, dt, rho, p):
        phi = p["well"] * np.cos(2 * np.pi * X) + p["tilt"] * np.sin(2 * np.pi * (X + Y))
        row, col, val = [cell], [cell], [np.ones((n, n))]
        for axis in (0, 1):
            for shift in (-1, 1):
                hop = dt * p["D"] / h**2 * np.exp(0.5 * (phi - np.roll(phi, shift, axis)))
                row.extend([cell, np.roll(cell, shift, axis)])
                col.extend([cell, cell])
                val.extend([hop, -hop])
        A = sparse.csr_array((np.ravel(val), (np.ravel(row), np.ravel(col))), shape=(n * n, n * n))
        sol, flag = bicgstab(A, rho.ravel(), x0=rho.ravel(), rtol=1e-11)
        if flag:
            raise ArithmeticError("BiCGSTAB broke down or ran out of iterations")
        return sol.reshape(n, n)

    return step, lambda p: np.ones((n, n)), draw(14, s, D=(0.02, 0.05), well=(0.4, 1.0), tilt=(0.1, 0.5)), 0.05, 8


def two_species(s, n=300):
    """A substrate turning into a product: two solves a step, with boundary rows set through setdiag and .data."""
    x = np.linspace(0, 1, n)
    lap = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n), format="csr") * (n - 1) ** 2

    def implicit(D, sink, dt):
        A = -dt * D * lap
        for i in (0, n - 1):
            A.data[A.indptr[i] : A.indptr[i + 1]] = 0.0
        diagonal = A.diagonal() + 1 + dt * sink
        diagonal[[0, -1]] = 1.0
        A.setdiag(diagonal)
        A.eliminate_zeros()
        return A

    def step(t, dt, y, p):
        a, b = y["a"], y["b"]
        rate = p["k"] * (1 + b) / (1 + a)
        a_new = spsolve(implicit(p["Da"], rate, dt), a)
        rhs = b + dt * rate * a_new
        rhs[0] = rhs[-1] = 0.0
        b_new = spsolve(implicit(p["Db"], p["decay"], dt), rhs)
        return {"a": a_new, "b": b_new}

    samples = draw(15, s, Da=(0.05, 0.1), Db=(0.01, 0.03), k=(1, 3), decay=(0.1, 0.5))
    return step, lambda p: {"a": 1 - 0.8 * x, "b": np.zeros(n)}, samples, 0.05, 10


def darcy_tracer(s, n=20):
    """A two-point flux pressure solve with a viscosity that depends on a tracer, then explicit tracer transport."""
    h = 1 / n
    xc = (np.arange(n) + 0.5) * h
    X, Y = np.meshgrid(xc, xc, indexing="ij")
    modes = square_modes(X, Y, 6)

    def step(t, dt, fields, p):
        c = fields["tracer"]
        mob = np.exp(0.3 * (modes @ p["xi"]) - p["thickening"] * c)
        tx, ty = np.zeros((n + 1, n)), np.zeros((n, n + 1))
        tx[1:-1] = 2 / (1 / mob[:-1] + 1 / mob[1:])
        ty[:, 1:-1] = 2 / (1 / mob[:, :-1] + 1 / mob[:, 1:])
        tx[0], tx[-1] = 2 * mob[0], 2 * mob[-1]
        centre = (tx[:-1] + tx[1:] + ty[:, :-1] + ty[:, 1:]).ravel()
        upper = sp.diags([-ty[:, 1:].ravel()[:-1], -tx[1:-1].ravel()], [1, n], shape=(n * n, n * n))
        q = np.zeros((n, n))
        q[0] = tx[0]  # unit pressure at the inlet
        P = spsolve((sp.diags(centre) + upper + upper.T).tocsc(), q.ravel()).reshape(n, n)

        # central fluxes, kept stable by dispersion
        qx = -tx * np.diff(P, axis=0, prepend=1.0, append=0.0)
        qy = -ty * np.diff(P, axis=1, prepend=0.0, append=0.0)
        g = np.pad(c, 1, mode="edge")
        fx = qx * (g[1:, 1:-1] + g[:-1, 1:-1]) / 2 - 0.04 * np.diff(g[:, 1:-1], axis=0)
        fy = qy * (g[1:-1, 1:] + g[1:-1, :-1]) / 2 - 0.04 * np.diff(g[1:-1], axis=1)
        return {"pressure": P, "tracer": c - dt / h**2 * (np.diff(fx, axis=0) + np.diff(fy, axis=1))}

    def y0(p):
        return {"pressure": 1 - X, "tracer": np.exp(-((X - 0.35) ** 2 + (Y - 0.5) ** 2) / 0.03)}

    return step, y0, draw(16, s, xi=6, thickening=(0.1, 0.5)), min(4 * h**2, 0.01), 10


def biot_column(s, n=200):
    """Poroelastic settlement in one block system: displacements near 0.01 m beside pressures near 1e4 Pa."""
    h = 10.0 / n
    z = (np.arange(n) + 0.5) / n
    div = sp.diags([-1.0, 1.0], [0, 1], shape=(n, n), format="csr") / h  # the base does not move
    modes = line_modes(z, 4)

    def step(t, dt, y, p):
        conductance = 1e-9 * np.exp(0.4 * (modes @ p["xi"]))
        conductance[0] *= 2  # the drained top is half a cell away
        K = p["modulus"] * (div.T @ div)
        H = div @ sp.diags(conductance) @ div.T
        S = p["storage"] * sp.identity(n)
        A = sp.bmat([[K, -div.T], [div, S + dt * H]], format="csc")
        traction = np.zeros(n)
        traction[0] = p["load"] * (1 - np.exp(-(t + dt) / 100)) / h
        rhs = np.concatenate([traction, div @ y["w"] + S @ y["p"]])
        lu = splu(A)
        sol = lu.solve(rhs)
        sol += lu.solve(rhs - A @ sol)  # one step of iterative refinement
        w, pressure = np.split(sol, 2)
        return {"w": w, "p": pressure}

    samples = draw(17, s, xi=4, modulus=(4e6, 8e6), storage=(1e-9, 5e-9), load=(1e4, 2e4))
    return step, lambda p: {"w": np.zeros(n), "p": np.zeros(n)}, samples, 150.0, 7


def heat_exchanger(s, n=250):
    """A counterflow heat exchanger: both streams in one matrix from block_diag, hstack and vstack."""
    upstream = sparse.csr_array(n * (np.eye(n) - np.eye(n, k=-1)))
    x = (np.arange(n) + 0.5) / n

    def step(t, dt, T, p):
        film = p["ntu"] * (1 - p["fouling"] * x) * (1 + 0.002 * T.mean(axis=0))
        E = sparse.dia_array((film[None, :], [0]), shape=(n, n))
        exchange = sparse.vstack([sparse.hstack([E, -E]), sparse.hstack([-E, E])])
        flow = sparse.block_diag((p["v_hot"] * upstream, p["v_cold"] * upstream.T))
        A = sparse.csr_array(flow + exchange)
        A *= dt
        A += sparse.eye_array(2 * n)
        b = T.copy()
        b[0, 0] += dt * n * p["v_hot"] * (20 + 60 * np.tanh(2 * (t + dt)))
        b[1, -1] += dt * n * p["v_cold"] * 20
        return spla.spsolve(A, b.reshape(-1)).reshape(2, n)

    samples = draw(18, s, ntu=(1, 3), fouling=(0, 0.4), v_hot=(0.8, 1.2), v_cold=(0.5, 0.9))
    return step, lambda p: np.full((2, n), 20.0), samples, 0.15, 9


def poisson_boltzmann(s, n=20):
    """The steady Poisson-Boltzmann equation around a charged patch, by Newton with a backtracking line search."""
    h = 1 / (n + 1)
    x = np.linspace(h, 1 - h, n)
    T = spdiags(np.outer([-1, 2, -1], np.ones(n)), [-1, 0, 1], n, n) / h**2
    K = sp.kronsum(T, T, format="csr")

    def step(t, dt, phi, p):
        charge = p["Q"] * np.exp(-((x[:, None] - p["centre"]) ** 2 + (x - 0.5) ** 2) / 0.03).ravel()

        def residual(v):
            return K @ v + p["kappa"] ** 2 * np.sinh(v) - charge

        r = residual(phi)
        target = 1e-10 * np.linalg.norm(charge)
        iterations = 0
        while np.linalg.norm(r) > target:
            direction = spsolve(K + sp.diags(p["kappa"] ** 2 * np.cosh(phi)), -r)
            length = 1.0
            while np.linalg.norm(residual(phi + length * direction)) > (1 - 1e-4 * length) * np.linalg.norm(r):
                length /= 2
                if length < 1e-6:
                    raise RuntimeError("the line search stalled")
            phi = phi + length * direction
            r = residual(phi)
            iterations += 1
            if iterations > 30:
                raise RuntimeError("Newton did not converge")
        return phi

    return step, lambda p: np.zeros(n * n), draw(19, s, Q=(400, 800), kappa=(4, 7), centre=(0.45, 0.55)), 1.0, 1


class Aquifer:
    """Unconfined groundwater between two ditches, with a transmissivity that is proportional to the head."""

    tol = 1e-9
    max_sweeps = 50

    def __init__(self, n, length=100.0):
        self.n = n
        self.x, self.dx = np.linspace(0, length, n, retstep=True)
        self.modes = line_modes((self.x[1:] + self.x[:-1]) / (2 * length), 4)

    def initial(self, p):
        return 10 + (p["ditch"] - 10) * self.x / self.x[-1]

    def transmissivity(self, head, p):
        return 5 * np.exp(0.4 * self.modes.dot(p["xi"])) * (head[1:] + head[:-1]) / 2

    def matrix(self, head, dt, p):
        c = self.transmissivity(head, p) * dt / (p["porosity"] * self.dx**2)
        A = lil_matrix((self.n, self.n))
        i = np.arange(1, self.n - 1)
        A.setdiag(np.hstack([1.0, 1 + c[:-1] + c[1:], 1.0]))
        A[i, i - 1] = -c[:-1]
        A[i, i + 1] = -c[1:]
        return A.tocsr()

    def rhs(self, head, dt, p):
        b = np.array(head)
        b[1:-1] += dt * p["rain"] / p["porosity"]
        return b

    def advance(self, t, dt, head, p):
        b = self.rhs(head, dt, p)
        current, change, sweeps = head, np.inf, 0
        while change > self.tol and sweeps < self.max_sweeps:
            previous, current = current, spsolve(self.matrix(current, dt, p), b)
            change = float(abs(current - previous).max() / abs(current).max())
            sweeps += 1
        if change > self.tol:
            raise RuntimeError(f"the head still changes by {change:.1e} after {sweeps} sweeps")
        return current


def ditches(s, n=300):
    """Rain on a field between two ditches: a class with helper methods, and Picard sweeps on a LIL matrix."""
    model = Aquifer(n)
    samples = draw(20, s, xi=4, porosity=(0.15, 0.3), rain=(0.01, 0.03), ditch=(8, 9.5))
    return model.advance, model.initial, samples, 2.0, 3


def skfem_slab(s, n=18):
    """Backward Euler on a scikit-fem mesh, with the conductivity given at the quadrature points."""
    x = np.linspace(0, 1, n)
    basis = Basis(MeshTri.init_tensor(x, x), ElementTriP1())
    modes = square_modes(*np.asarray(basis.global_coordinates()), 4)
    interior = basis.complement_dofs(basis.get_dofs())
    M = BilinearForm(lambda u, v, w: u * v).assemble(basis)
    f = LinearForm(lambda v, w: w.x[0] * v).assemble(basis)

    @BilinearForm
    def conduction(u, v, w):
        return w["k"] * dot(grad(u), grad(v))

    def step(t, dt, u, p):
        A = M + dt * conduction.assemble(basis, k=0.1 * np.exp(0.5 * (modes @ p["xi"])))
        b = M @ u + dt * p["heating"] * f
        new = np.zeros_like(u)
        new[interior] = spsolve(A[interior][:, interior], b[interior])
        return new

    return step, lambda p: basis.zeros(), draw(21, s, xi=4, heating=(2, 6)), 0.1, 5


ALL = [
    cooling_rod,
    fem_membrane,
    penalty_bar,
    orthotropic_plate,
    adi_dye,
    lagged_wall,
    chebyshev_burgers,
    radiating_fin,
    newmark_string,
    fractional_spread,
    wave_packet,
    upwind_plume,
    masked_disc,
    drifting_ions,
    two_species,
    darcy_tracer,
    biot_column,
    heat_exchanger,
    poisson_boltzmann,
    ditches,
    skfem_slab,
]
