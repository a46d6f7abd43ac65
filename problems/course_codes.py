"""Solvers for one sample, in the style of course and research codes. None knows about the tracer.

Each maker takes the points along a side, and returns the keyword for `Traced`, y0, dt, and each parameter's range.
"""

import math
from math import pi, sin

import numpy as np
import scipy.sparse as sp
from scipy import ndimage
from scipy.sparse.linalg import splu

import tdbcur_wrap as tw
from tdbcur_adapters import Traced


def square(n, length=1.0):
    x = np.linspace(0, length, n)
    return *np.meshgrid(x, x, indexing="ij"), x[1] - x[0]


def burgers_2d(n):
    X, Y, dx = square(n, 2)

    def step(t, dt, q, p):
        u, v = q["u"], q["v"]
        un, vn = u.copy(), v.copy()
        nu = p["nu"]
        for w, wn in ((u, un), (v, vn)):
            w[1:-1, 1:-1] = (
                wn[1:-1, 1:-1]
                - dt / dx * un[1:-1, 1:-1] * (wn[1:-1, 1:-1] - wn[:-2, 1:-1])
                - dt / dx * vn[1:-1, 1:-1] * (wn[1:-1, 1:-1] - wn[1:-1, :-2])
                + nu * dt / dx**2 * (wn[2:, 1:-1] + wn[:-2, 1:-1] + wn[1:-1, 2:] + wn[1:-1, :-2] - 4 * wn[1:-1, 1:-1])
            )
            w[0, :] = w[-1, :] = 1
            w[:, 0] = w[:, -1] = 1

    hat = np.exp(-12 * ((X - 0.7) ** 2 + (Y - 0.7) ** 2))
    return (
        {"step": step},
        lambda p: {"u": 1 + p["a"] * hat, "v": 1 + hat / 2},
        1.5 * dx**2,
        {"nu": (0.02, 0.06), "a": (0.8, 1.2)},
    )


def laplacian(a):
    return np.roll(a, 1, 0) + np.roll(a, -1, 0) + np.roll(a, 1, 1) + np.roll(a, -1, 1) - 4 * a


def gray_scott(n):
    def step(t, dt, state, p):
        U, V = state
        UVV = U * V**2
        U += dt * (0.16 * laplacian(U) - UVV + p["F"] * (1 - U))
        V += dt * (0.08 * laplacian(V) + UVV - (p["F"] + p["k"]) * V)
        return state

    X, Y, _ = square(n)
    blob = np.exp(-60 * ((X - 0.5) ** 2 + 2 * (Y - 0.45) ** 2))
    return {"step": step}, np.array([1 - blob / 2, blob / 4]), 0.25, {"F": (0.034, 0.038), "k": (0.061, 0.063)}


def shallow_water(n):
    X, Y, dx = square(n)

    def step(t, dt, s, p):
        eta, u, v = s["eta"], s["u"], s["v"]
        u[1:-1] -= dt * (np.diff(eta, axis=0) / dx + p["drag"] * u[1:-1])
        v[:, 1:-1] -= dt * (np.diff(eta, axis=1) / dx + p["drag"] * v[:, 1:-1])
        h = p["depth"] + eta
        flux_x, flux_y = np.zeros((n + 1, n)), np.zeros((n, n + 1))
        flux_x[1:-1] = u[1:-1] * np.where(u[1:-1] > 0, h[:-1], h[1:])
        flux_y[:, 1:-1] = v[:, 1:-1] * np.where(v[:, 1:-1] > 0, h[:, :-1], h[:, 1:])
        eta -= dt / dx * (flux_x[1:] - flux_x[:-1] + flux_y[:, 1:] - flux_y[:, :-1])

    y0 = {
        "eta": 0.05 * np.exp(-30 * ((X - 0.4) ** 2 + (Y - 0.5) ** 2)),
        "u": np.zeros((n + 1, n)),
        "v": np.zeros((n, n + 1)),
    }
    return {"step": step}, y0, 0.1 * dx, {"depth": (0.95, 1.05), "drag": (0.1, 0.5)}


def minmod(a, b):
    return np.where(a * b > 0, np.sign(a) * np.minimum(np.abs(a), np.abs(b)), 0.0)


def euler(n):
    cells = n * n
    x, dx = (np.arange(cells) + 0.5) / cells, 1 / cells

    def flux(U, gamma):
        rho, mom, E = U
        vel = mom / rho
        pressure = (gamma - 1) * (E - 0.5 * rho * vel**2)
        return np.array([mom, mom * vel + pressure, (E + pressure) * vel]), np.abs(vel) + np.sqrt(
            gamma * pressure / rho
        )

    def step(t, dt, U, p):
        Q = np.empty((3, cells + 4))
        Q[:, 2:-2] = U
        Q[:, :2], Q[:, -2:] = U[:, [1, 0]], U[:, [-1, -2]]
        Q[1, :2] *= -1
        Q[1, -2:] *= -1
        slope = minmod(Q[:, 1:-1] - Q[:, :-2], Q[:, 2:] - Q[:, 1:-1])
        left, right = (Q[:, 1:-1] + slope / 2)[:, :-1], (Q[:, 1:-1] - slope / 2)[:, 1:]
        (FL, aL), (FR, aR) = flux(left, p["gamma"]), flux(right, p["gamma"])
        F = 0.5 * (FL + FR) - 0.5 * np.maximum(aL, aR) * (right - left)
        return U - dt / dx * (F[:, 1:] - F[:, :-1])

    def y0(p):
        rho = 1 + p["bump"] * np.exp(-200 * (x - 0.4) ** 2)
        return np.array([rho, 0 * x, rho ** p["gamma"] / (p["gamma"] - 1)])

    return {"step": step}, y0, 0.25 * dx, {"gamma": (1.35, 1.45), "bump": (0.1, 0.2)}


def lattice_boltzmann(n):
    c = np.array([(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1), (1, 1), (-1, 1), (-1, -1), (1, -1)])
    w, opposite = np.array([4 / 9] + [1 / 9] * 4 + [1 / 36] * 4), [0, 3, 4, 1, 2, 7, 8, 5, 6]
    X, Y, _ = square(n)
    obstacle = (X - 0.3) ** 2 + (Y - 0.52) ** 2 < 0.01

    def equilibrium(rho, u):
        cu = 3 * np.dot(c, u.transpose(1, 0, 2))
        feq = np.zeros((9, n, n))
        for i in range(9):
            feq[i] = rho * w[i] * (1 + cu[i] + 0.5 * cu[i] ** 2 - 1.5 * (u[0] ** 2 + u[1] ** 2))
        return feq

    def step(t, dt, f, p):
        rho = f.sum(axis=0)
        u = np.einsum("ia,ixy->axy", c, f) / rho
        u[0] += p["force"] / p["omega"]
        out = f - p["omega"] * (f - equilibrium(rho, u))
        for i in range(9):
            out[i, obstacle] = f[opposite[i], obstacle]
        for i in range(9):
            f[i] = np.roll(np.roll(out[i], c[i, 0], axis=0), c[i, 1], axis=1)

    start = equilibrium(1, np.array([0.05 * ~obstacle, 0 * X]))
    return {"step": step}, start, 1.0, {"omega": (1.0, 1.4), "force": (1e-5, 5e-5)}


def leapfrog_wave(n):
    X, Y, dx = square(n)

    def step(t, dt, s, p):
        now, old = s["now"], s["old"]
        C2 = (p["c"] * dt / dx) ** 2
        new = np.zeros_like(now)
        new[1:-1, 1:-1] = (
            2 * now[1:-1, 1:-1]
            - old[1:-1, 1:-1]
            + C2 * (now[2:, 1:-1] + now[:-2, 1:-1] + now[1:-1, 2:] + now[1:-1, :-2] - 4 * now[1:-1, 1:-1])
        )
        new[n // 3, n // 2] += dt**2 * p["drive"] * sin(4 * pi * t) / dx
        return {"now": new, "old": now}

    pulse = np.exp(-50 * ((X - 0.6) ** 2 + (Y - 0.5) ** 2))
    return {"step": step}, {"now": pulse, "old": pulse}, 0.2 * dx, {"c": (0.95, 1.05), "drive": (0, 1)}


class Plate:
    def __init__(self, n):
        self.X, self.Y, self.dx = square(n)
        self.padded = np.full((n + 2, n + 2), np.nan)
        self.inside = self.padded[1:-1, 1:-1]
        self.calls = 0

    def fill_ghosts(self, T, hot):
        self.inside[:] = T
        self.padded[0, 1:-1], self.padded[-1, 1:-1] = 2 * hot - T[0], T[-1]
        self.padded[1:-1, 0], self.padded[1:-1, -1] = T[:, 0], T[:, -1]

    def rate(self, t, T, p):
        self.calls += 1
        self.fill_ghosts(T, p["hot"] * (1 - math.exp(-20 * t)))
        P = self.padded
        dT = 0.05 * math.exp(float(p["log_k"])) * (P[2:, 1:-1] + P[:-2, 1:-1] + P[1:-1, 2:] + P[1:-1, :-2] - 4 * T)
        dT /= self.dx**2
        if t > 0.02:
            dT += 10 * np.exp(-80 * ((self.X - 0.5 - 0.2 * math.cos(t)) ** 2 + (self.Y - 0.5) ** 2))
        return dT - 0.1 * T**4


def heated_plate(n):
    plate = Plate(n)
    return {"rhs": plate.rate}, np.ones((n, n)), 2 * plate.dx**2, {"hot": (1.5, 2), "log_k": (-0.5, 0.5)}


def fitzhugh_nagumo(n):
    def step(t, dt, s, p):
        v, w = s["v"], s["w"]
        dv = ndimage.laplace(v, mode="nearest") + v - v**3 / 3 - w + p["current"]
        return v + dt * dv, w + dt * p["eps"] * (v + 0.7 - 0.8 * w)

    X, Y, _ = square(n)
    y0 = {"v": -1.2 + 2.5 * np.exp(-30 * (X**2 + (Y - 0.3) ** 2)), "w": np.full((n, n), -0.6)}
    return {"step": step}, y0, 0.02, {"current": (0, 0.05), "eps": (0.06, 0.1)}


def plume(n):
    X, Y, dx = square(n)
    ux, uy = np.sin(pi * X) * np.cos(pi * Y), -np.cos(pi * X) * np.sin(pi * Y)

    def rhs(t, c, p):
        cx, cy = np.gradient(c, dx)
        g = np.pad(c, 1, mode="edge")
        lap = (g[2:, 1:-1] + g[:-2, 1:-1] + g[1:-1, 2:] + g[1:-1, :-2] - 4 * c) / dx**2
        return p["D"] * lap - p["speed"] * (ux * cx + uy * cy) - c * np.clip(c, 0, 0.5)

    y0 = np.exp(-40 * ((X - 0.3) ** 2 + (Y - 0.5) ** 2))
    return {"rhs": rhs}, y0, 4 * dx**2, {"D": (0.01, 0.03), "speed": (0.8, 1.2)}


def second_difference(n):
    return sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n))


def fisher_by_matrix(n):
    X, Y, dx = square(n)
    L = sp.kronsum(second_difference(n), second_difference(n)).tocsr() / dx**2

    def step(t, dt, u, p):
        def f(u):
            return p["D"] * L @ u + p["r"] * u * (1 - u)

        return u + dt * f(u + dt / 2 * f(u))

    return (
        {"step": step},
        np.exp(-40 * ((X - 0.5) ** 2 + (Y - 0.4) ** 2)).ravel(),
        10 * dx**2,
        {"D": (0.005, 0.015), "r": (2, 4)},
    )


def kdv(n):
    points = 8 * n
    x = np.linspace(-20, 20, points, endpoint=False)
    k = 2 * pi * np.fft.rfftfreq(points, x[1] - x[0])

    def step(t, dt, u, p):
        half = np.exp(0.5j * k**3 * dt)
        u = np.fft.irfft(half * np.fft.rfft(u))
        middle = u - 0.5 * dt * p["b"] * np.fft.irfft(1j * k * np.fft.rfft(u**2))
        u_hat = np.fft.rfft(u) - dt * p["b"] * 1j * k * np.fft.rfft(middle**2)
        return np.fft.irfft(half * u_hat)

    return {"step": step}, lambda p: p["a"] / np.cosh(x / 2) ** 2, 0.01, {"a": (0.4, 0.6), "b": (2.8, 3.2)}


def semi_implicit(n):
    X, Y, dx = square(n)
    lu = splu(sp.csc_matrix(sp.identity(n * n) - 0.02 * 0.002 / dx**2 * sp.kronsum(*[second_difference(n)] * 2)))

    def step(t, dt, u, p):
        reaction = p["rate"] * (u - u**3) + p["bias"]
        return lu.solve((u + dt * (reaction - reaction.mean())).ravel()).reshape(n, n)

    return (
        {"step": step},
        0.5 * np.sin(2 * pi * X) * np.sin(pi * Y * (1 + X)),
        0.02,
        {"rate": (0.8, 1.2), "bias": (0, 1)},
    )


def lax_friedrichs(n):
    cells = 8 * n
    x = np.arange(cells) / cells

    def rhs(t, u, p):
        f = p["a"] * u**2 / 2
        alpha = np.max(np.abs(p["a"] * u))
        flux = 0.5 * (f + np.roll(f, -1)) - 0.5 * alpha * (np.roll(u, -1) - u)
        return -np.diff(flux, prepend=flux[-1]) * cells

    return {"rhs": rhs}, lambda p: p["b"] + 0.5 * np.sin(2 * pi * x), 0.4 / cells, {"a": (0.9, 1.1), "b": (0.2, 0.3)}


# The points along a side that give each local solver at least 10,000 unknowns.
LOCAL = {
    burgers_2d: 72,
    gray_scott: 72,
    shallow_water: 60,
    euler: 58,
    lattice_boltzmann: 34,
    leapfrog_wave: 72,
    heated_plate: 100,
    fitzhugh_nagumo: 72,
    plume: 100,
    fisher_by_matrix: 100,
}
GLOBAL = kdv, semi_implicit, lax_friedrichs


def problem(make, n, samples, steps):
    function, y0, dt, ranges = make(n)
    rng = np.random.default_rng(0)
    params = {name: rng.uniform(*ends, samples) for name, ends in ranges.items()}
    return tw.Problem(Traced(**function), (0.0, steps * dt), y0, params, dt)
