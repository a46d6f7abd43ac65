"""Ten solvers as courses write them, at their usual sizes. Each takes s, and returns (step, y0, samples, dt, steps)."""

import numpy as np

from problems.implicit_cases import uniform


def burgers(s, nx=41):
    """Two components, upwind, from a square hat."""
    dx = dy = 2 / (nx - 1)

    def step(t, dt, w, p):
        u, v, nu = w["u"], w["v"], p["nu"]
        un, vn = u.copy(), v.copy()
        for new, old in (u, un), (v, vn):
            new[1:-1, 1:-1] = (
                old[1:-1, 1:-1]
                - dt / dx * un[1:-1, 1:-1] * (old[1:-1, 1:-1] - old[1:-1, :-2])
                - dt / dy * vn[1:-1, 1:-1] * (old[1:-1, 1:-1] - old[:-2, 1:-1])
                + nu * dt / dx**2 * (old[1:-1, 2:] - 2 * old[1:-1, 1:-1] + old[1:-1, :-2])
                + nu * dt / dy**2 * (old[2:, 1:-1] - 2 * old[1:-1, 1:-1] + old[:-2, 1:-1])
            )
            new[0, :] = new[-1, :] = new[:, 0] = new[:, -1] = 1

    def y0(p):
        u = np.ones((nx, nx))
        u[nx // 4 : nx // 2 + 1, nx // 4 : nx // 2 + 1] = p["hat"]
        return {"u": u, "v": u.copy()}

    return step, y0, uniform(s, nu=(0.01, 0.03), hat=(1.8, 2.2)), 0.02 * dx, 400


def cavity(s, nx=41, sweeps=50):
    """A driven lid, with Jacobi sweeps for the pressure."""
    h, inner = 2 / (nx - 1), (slice(1, -1), slice(1, -1))

    def d_dx(a):
        return (a[1:-1, 2:] - a[1:-1, :-2]) / (2 * h)

    def d_dy(a):
        return (a[2:, 1:-1] - a[:-2, 1:-1]) / (2 * h)

    def around(a):
        return a[1:-1, 2:] + a[1:-1, :-2] + a[2:, 1:-1] + a[:-2, 1:-1]

    def step(t, dt, w, params):
        u, v, p = w["u"], w["v"], w["p"]
        un, vn = u.copy(), v.copy()
        b = (d_dx(u) + d_dy(v)) / dt - d_dx(u) ** 2 - 2 * d_dy(u) * d_dx(v) - d_dy(v) ** 2
        for _ in range(sweeps):
            p[inner] = around(p.copy()) / 4 - h**2 / 4 * b
            p[:, -1], p[0, :], p[:, 0], p[-1, :] = p[:, -2], p[1, :], p[:, 1], 0
        for new, old, gradient in (u, un, d_dx(p)), (v, vn, d_dy(p)):
            carried = un[inner] * (old[inner] - old[1:-1, :-2]) + vn[inner] * (old[inner] - old[:-2, 1:-1])
            new[inner] += dt * (params["nu"] * (around(old) - 4 * old[inner]) / h**2 - carried / h - gradient)
        u[-1, :] = params["lid"]

    return step, {name: np.zeros((nx, nx)) for name in "uvp"}, uniform(s, nu=(0.05, 0.15), lid=(0.8, 1.2)), 1e-3, 300


def vorticity(s, n=64):
    """Two vortices that merge, by Fourier transforms with the two-thirds rule."""
    k = np.fft.fftfreq(n, 1 / n)
    kx, ky = np.meshgrid(k, np.arange(n // 2 + 1), indexing="ij")
    k2, keep = kx**2 + ky**2, (abs(kx) < n / 3) & (ky < n / 3)
    inverse = np.where(k2 > 0, 1 / np.maximum(k2, 1), 0)
    x, y = np.meshgrid(*[np.arange(n) * 2 * np.pi / n] * 2, indexing="ij")

    def step(t, dt, w, p):
        w_hat = np.fft.rfft2(w)
        psi = w_hat * inverse
        u, v = np.fft.irfft2(1j * ky * psi), np.fft.irfft2(-1j * kx * psi)
        carried = u * np.fft.irfft2(1j * kx * w_hat) + v * np.fft.irfft2(1j * ky * w_hat)
        damping = 0.5 * dt * p["nu"] * k2
        return np.fft.irfft2(((1 - damping) * w_hat - dt * keep * np.fft.rfft2(carried)) / (1 + damping))

    def y0(p):
        left, right = (np.exp(-np.pi * ((x - centre) ** 2 + (y - np.pi) ** 2)) for centre in (2.4, 3.9))
        return left + p["strength"] * right

    return step, y0, uniform(s, nu=(2e-3, 4e-3), strength=(0.9, 1.1)), 0.02, 400


def lattice_boltzmann(s, nx=80, ny=30):
    """Flow past a cylinder, on nine velocities."""
    cxs, cys = np.array([0, 0, 1, 1, 1, 0, -1, -1, -1]), np.array([0, 1, 1, 0, -1, -1, -1, 0, 1])
    weights = np.array([4 / 9, *[1 / 9, 1 / 36] * 4])
    X, Y = np.meshgrid(range(nx), range(ny))
    cylinder = (X - nx / 4) ** 2 + (Y - ny / 2) ** 2 < (ny / 5) ** 2

    def step(t, dt, F, p):
        for i, (cx, cy) in enumerate(zip(cxs, cys, strict=True)):
            F[:, :, i] = np.roll(np.roll(F[:, :, i], cx, axis=1), cy, axis=0)
        bounced = F[cylinder, :][:, [0, 5, 6, 7, 8, 1, 2, 3, 4]]
        rho = np.sum(F, 2)
        ux, uy = np.sum(F * cxs, 2) / rho, np.sum(F * cys, 2) / rho
        Feq = np.zeros(F.shape)
        for i, (cx, cy, w) in enumerate(zip(cxs, cys, weights, strict=True)):
            along = cx * ux + cy * uy
            Feq[:, :, i] = rho * w * (1 + 3 * along + 9 * along**2 / 2 - 3 * (ux**2 + uy**2) / 2)
        F += -(1 / p["tau"]) * (F - Feq)
        F[cylinder, :] = bounced
        return F

    samples = uniform(s, tau=(0.6, 0.8), speed=(0.06, 0.1))
    return step, lambda p: np.ones((ny, nx, 1)) * weights * (1 + 3 * cxs * p["speed"]), samples, 1.0, 400


def shallow_water(s, n=100):
    """A hump in a rotating basin, on a staggered grid with upwind depths."""
    dx, g = 1e6 / n, 9.81
    x = np.linspace(-5e5, 5e5, n)

    def step(t, dt, w, p):
        u, v, eta = w["u"].copy(), w["v"].copy(), w["eta"]
        u[:-1] -= g * dt / dx * (eta[1:] - eta[:-1]) - dt * p["f"] * w["v"][:-1]
        v[:, :-1] -= g * dt / dx * (eta[:, 1:] - eta[:, :-1]) + dt * p["f"] * u[:, :-1]
        east, north = np.zeros((n + 1, n)), np.zeros((n, n + 1))
        east[1:-1] = u[:-1] * (p["depth"] + np.where(u[:-1] > 0, eta[:-1], eta[1:]))
        north[:, 1:-1] = v[:, :-1] * (p["depth"] + np.where(v[:, :-1] > 0, eta[:, :-1], eta[:, 1:]))
        return {"u": u, "v": v, "eta": eta - dt / dx * (east[1:] - east[:-1] + north[:, 1:] - north[:, :-1])}

    hump = np.exp(-((x[:, None] - 2e5) ** 2 + (x - 1.5e5) ** 2) / (2 * 5e4**2))
    y0 = {"u": 0 * hump, "v": 0 * hump, "eta": hump}
    return step, y0, uniform(s, depth=(90, 110), f=(0.8e-4, 1.2e-4)), 0.1 * dx / np.sqrt(g * 100), 500


def minmod(a, b):
    if a * b <= 0:
        return 0.0
    if abs(a) < abs(b):
        return a
    return b


def muscl(s, nx=101):
    """A shock tube, with slopes limited cell by cell and Rusanov's flux."""
    dx = 1 / nx

    def flux(U, gamma):
        speed = U[1] / U[0]
        pressure = (gamma - 1) * (U[2] - 0.5 * U[1] * speed)
        waves = abs(speed) + np.sqrt(gamma * pressure / U[0])
        return np.array([U[1], U[1] * speed + pressure, speed * (U[2] + pressure)]), waves

    def step(t, dt, U, p):
        assert (U[0] > 0).all(), "negative density"
        slope = np.zeros_like(U)
        for k in range(3):
            for i in range(1, nx - 1):
                slope[k, i] = minmod(U[k, i] - U[k, i - 1], U[k, i + 1] - U[k, i])
        left, right = (U + slope / 2)[:, :-1], (U - slope / 2)[:, 1:]
        (FL, aL), (FR, aR) = flux(left, p["gamma"]), flux(right, p["gamma"])
        F = 0.5 * (FL + FR - np.maximum(aL, aR) * (right - left))
        U[:, 1:-1] -= dt / dx * (F[:, 1:] - F[:, :-1])
        return U

    def y0(p):
        high = np.arange(nx) < nx // 2
        return np.array([np.where(high, 1, 0.125), 0 * high, np.where(high, p["driver"], 0.1) / (p["gamma"] - 1)])

    return step, y0, uniform(s, gamma=(1.35, 1.45), driver=(0.9, 1.1)), 0.1 * dx, 200


def seismic(s, n=100):
    """Acoustic waves through a slow fault zone, line by line, with a source read by the step's number."""
    dx, dt, steps = 10.0, 1e-3, 300
    time = np.arange(steps + 1) * dt
    source = -(time - 0.06) * np.exp(-((50 * (time - 0.06)) ** 2))

    def step(t, dt, w, params):
        p, d2px, d2pz = w["p"], np.zeros((n, n)), np.zeros((n, n))
        c = np.full((n, n), params["rock"])
        c[:, n // 2 - 5 : n // 2 + 5] *= params["fault"]
        for i in range(1, n - 1):
            d2px[i, :] = (p[i - 1, :] - 2 * p[i, :] + p[i + 1, :]) / dx**2
        for j in range(1, n - 1):
            d2pz[:, j] = (p[:, j - 1] - 2 * p[:, j] + p[:, j + 1]) / dx**2
        new = 2 * p - w["old"] + c**2 * dt**2 * (d2px + d2pz)
        new[n // 2, n // 2] += source[int(round(t / dt))]  # noqa: RUF046
        return {"p": new, "old": p}

    y0 = {"p": np.zeros((n, n)), "old": np.zeros((n, n))}
    return step, y0, uniform(s, rock=(2900, 3100), fault=(0.75, 0.85)), dt, steps


def kdv(s, n=256):
    """A cosine that breaks into solitons, by central differences and the classical Runge-Kutta scheme."""
    dx = 2 / n

    def slope(u, delta):
        ahead, behind = np.roll(u, -1), np.roll(u, 1)
        third = (np.roll(u, -2) - 2 * ahead + 2 * behind - np.roll(u, 2)) / (2 * dx**3)
        return -(ahead + u + behind) * (ahead - behind) / (6 * dx) - delta**2 * third

    def step(t, dt, u, p):
        k1 = slope(u, p["delta"])
        k2 = slope(u + dt / 2 * k1, p["delta"])
        k3 = slope(u + dt / 2 * k2, p["delta"])
        return u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(u + dt * k3, p["delta"]))

    samples = uniform(s, delta=(0.021, 0.023), height=(0.95, 1.05))
    return step, lambda p: p["height"] * np.cos(np.pi * np.arange(n) * dx), samples, 5e-4, 1000


def gray_scott(s, n=100):
    """Spots that grow from a square."""

    def laplacian(a):
        return np.roll(a, 1, 0) + np.roll(a, -1, 0) + np.roll(a, 1, 1) + np.roll(a, -1, 1) - 4 * a

    def step(t, dt, w, p):
        U, V = w["U"], w["V"]
        reaction = U * V**2
        U += dt * (0.16 * laplacian(U) - reaction + p["feed"] * (1 - U))
        V += dt * (0.08 * laplacian(V) + reaction - (p["feed"] + p["kill"]) * V)

    square = np.zeros((n, n))
    square[4 * n // 10 : 6 * n // 10, 4 * n // 10 : 6 * n // 10] = 1
    y0 = {"U": 1 - square / 2, "V": square / 4}
    return step, y0, uniform(s, feed=(0.058, 0.062), kill=(0.061, 0.063)), 1.0, 600


def crank_nicolson(s, nx=151):
    """A rod heated at one end, with a dense matrix that is filled row by row."""
    dx = 1 / (nx - 1)

    def step(t, dt, T, p):
        r = p["alpha"] * dt / dx**2
        A, b = np.zeros((nx, nx)), np.zeros(nx)
        for i in range(1, nx - 1):
            A[i, i - 1], A[i, i], A[i, i + 1] = -r / 2, 1 + r, -r / 2
        b[1:-1] = T[1:-1] + r / 2 * (T[2:] - 2 * T[1:-1] + T[:-2])
        A[0, 0], b[0] = 1, p["wall"]
        A[-1, -1], A[-1, -2] = 1, -1
        return np.linalg.solve(A, b)

    return step, np.zeros(nx), uniform(s, alpha=(0.8e-3, 1.6e-3), wall=(80, 120)), 0.1, 300


ALL = (
    *(burgers, cavity, vorticity, lattice_boltzmann, shallow_water),
    *(muscl, seismic, kdv, gray_scott, crank_nicolson),
)
