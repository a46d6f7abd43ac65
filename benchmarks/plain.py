"""The paper's Burgers problem for every sample, in plain NumPy and SciPy. It shares no code with the product."""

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
        for step in range(first, first + steps):
            t = step * dt
            k1 = self.slope(t, u, xi, xi_nu)
            k2 = self.slope(t + dt / 2, u + dt / 2 * k1, xi, xi_nu)
            k3 = self.slope(t + dt / 2, u + dt / 2 * k2, xi, xi_nu)
            k4 = self.slope(t + dt, u + dt * k3, xi, xi_nu)
            u = u + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
        return u
