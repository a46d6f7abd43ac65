"""The paper's problems for every sample, in plain NumPy and SciPy. They share no code with the product."""

from typing import Any

import numpy as np
import scipy.sparse

NU = 2.5e-3


class PlainBurgers:
    def __init__(self, points: int) -> None:
        dx = 1 / (points - 1)

        def stencil(*weights: float) -> Any:
            matrix = scipy.sparse.diags_array(weights, offsets=(-1, 0, 1), shape=(points, points)).tolil()
            matrix[0], matrix[-1] = 0, 0
            return matrix.tocsr()

        self.advection = stencil(1.0, 0.0, -1.0) / (4 * dx)
        self.diffusion = stencil(1.0, -2.0, 1.0) * (NU / dx**2)

    def slope(self, t: float, u: Any, xi: Any, xi_nu: Any) -> Any:
        result = self.diffusion @ u
        if xi_nu is not None:
            result *= 1 + xi_nu * np.tanh(u)
        result += self.advection @ (u * u)
        result[0] += self.inflow(t, xi)
        return result

    def inflow(self, t: float, xi: Any) -> Any:
        i = np.arange(1, 18)
        return xi @ (np.pi / i * np.cos(i * np.pi * t)) - 2 * np.pi * np.cos(2 * np.pi * t)

    def run(self, u: Any, xi: Any, xi_nu: Any, dt: float, steps: int, first: int = 0) -> Any:
        """`u` (points, samples), or (points,) for one sample, after `steps` of RK4 from step `first`."""
        return rk4(lambda t, u: self.slope(t, u, xi, xi_nu), u, dt, steps, first)


def rk4(slope: Any, u: Any, dt: float, steps: int, first: int = 0) -> Any:
    for step in range(first, first + steps):
        t = step * dt
        k1 = slope(t, u)
        k2 = slope(t + dt / 2, u + dt / 2 * k1)
        k3 = slope(t + dt / 2, u + dt / 2 * k2)
        u = u + dt / 6 * (k1 + 2 * (k2 + k3) + slope(t + dt, u + dt * k3))
    return u


class PlainChannel:
    """The 2D problem, from each axis's nodes and its first and second derivatives."""

    def __init__(self, along: Any, across: Any) -> None:
        (x, Dx, Lx), (y, Dy, Ly) = along, across
        self.dx, self.dy = scipy.sparse.kron(Dx, np.eye(len(y))).tocsr(), scipy.sparse.kron(np.eye(len(x)), Dy).tocsr()
        self.laplacian, self.inlet = scipy.sparse.kronsum(Ly, Lx).tocsr(), len(y)
        for matrix in self.dx, self.dy:
            matrix.eliminate_zeros()
        self.x, self.y = x[:, None], y

    def slope(self, t: float, v: Any, xi: Any) -> Any:
        k, y = 2 * np.pi / 2.5, self.y
        ux = 1.5 * (1 - y**2) - 1.2 * y * (1 - y**2) * np.sin(k * (self.x - t))
        uy = -0.3 * k * (1 - y**2) ** 2 * np.cos(k * (self.x - t))
        result = self.laplacian @ v
        result /= xi
        result -= ux.reshape(-1, 1) * (self.dx @ v)
        result -= uy.reshape(-1, 1) * (self.dy @ v)
        result += v * v / (10 + v)
        result[: self.inlet] = 0
        return result
