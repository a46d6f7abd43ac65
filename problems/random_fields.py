"""Explicit solvers with a random field, on which interpolated rows gain little.

Each maker takes the number of samples, and gives the step, y0, the samples, dt and the number of steps. A step gets its
field from `field(params)`, which `plain_run` calls only once for a sample, as a careful user would.
"""

from typing import Any

import numpy as np

from problems.implicit_cases import expansion, normal, uniform


class Field:
    """A function of the parameters, whose value a plain run may hand over with them."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, params: Any) -> Any:
        if not isinstance(params, Once):
            return self._function(params)
        if params.made is None:
            params.made = self._function(params)
        return params.made


class Once(dict[str, Any]):
    made = None


def plain_run(problem: Any, j: int) -> Any:
    """The last state of sample j."""
    step, y0, samples, dt, steps = problem
    params = Once({name: values[j] for name, values in samples.items()})
    state = y0(params) if callable(y0) else y0
    for i in range(steps):
        state = step(i * dt, dt, state, params)
    return state


def _second(u: Any) -> Any:
    return np.roll(u, 1) - 2 * u + np.roll(u, -1)


def _cosines(n: int, size: float) -> Any:
    waves = np.cos(np.pi * np.arange(5)[:, None] * np.linspace(0, 1, n)) / (1 + np.arange(5)[:, None])
    return size * np.einsum("ai,bj->ijab", waves, waves).reshape(n, n, 25)


def staggered_wave(s: int, n: int = 6000, steps: int = 1500, width: float = 0.03, modes: Any = None) -> Any:
    """Sound on a ring, on a staggered grid, with a 20-term random speed of 3%."""
    x, modes = (np.arange(n) + 0.5) / n, 0.06 * expansion(n, 0.1, 20) if modes is None else modes
    stiffness = Field(lambda p: 0.5 * np.exp(modes @ p["xi"]))

    def step(t: float, dt: float, y: Any, p: Any) -> Any:
        u = y["u"] - 0.5 * (np.roll(y["p"], -1) - y["p"])
        return {"p": y["p"] - stiffness(p) * (u - np.roll(u, 1)), "u": u}

    return step, {"p": np.exp(-(((x - 0.5) / width) ** 2)), "u": 0 * x}, normal(1, s, modes.shape[1]), 1.0, steps


def scattered_wave(s: int, n: int = 2000, steps: int = 3000) -> Any:
    """A short pulse in a rough medium, with a speed of 15%. It has no low rank."""
    x, terms = (np.arange(n) + 0.5) / n, np.arange(60)
    return staggered_wave(s, n, steps, 0.004, 0.3 * np.cos(np.pi * (terms + 1) * x[:, None] + terms**2) / 30**0.5)


def driven_string(s: int, n: int = 2000, steps: int = 2000) -> Any:
    """Leapfrog, with one end shaken."""
    modes = 0.06 * expansion(n, 0.15, 12)
    stiffness = Field(lambda p: 0.49 * np.exp(modes @ p["xi"]))

    def step(t: float, dt: float, y: Any, p: Any) -> Any:
        new = 2 * y["u"] - y["old"] + stiffness(p) * _second(y["u"])
        new[0], new[-1] = np.sin(25 * t / n) * (1 - np.exp(-((13 * t / n) ** 2))), 0.0
        return {"u": new, "old": y["u"]}

    return step, {"u": np.zeros(n), "old": np.zeros(n)}, normal(1, s, 12), 1.0, steps


def wave_in_random_medium(s: int, n: int = 72, steps: int = 110) -> Any:
    """A point source in a 2D leapfrog wave equation, with a 25-term random speed of 3%."""
    modes = _cosines(n, 0.03)
    stiffness = Field(lambda p: (0.3 * (1 + modes @ p["xi"])) ** 2)

    def step(t: float, dt: float, y: Any, params: Any) -> Any:
        p, lap = y["p"], np.zeros((n, n))
        lap[1:-1, 1:-1] = p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2] - 4 * p[1:-1, 1:-1]
        new = 2 * p - y["old"] + stiffness(params) * lap
        new[n // 2, n // 2] += (t - 40) * np.exp(-(((t - 40) / 10) ** 2))
        return {"p": new, "old": p}

    return step, {"p": np.zeros((n, n)), "old": np.zeros((n, n))}, normal(0, s, 25), 1.0, steps


def slab(s: int, n: int = 56, steps: int = 1500) -> Any:
    """Heat flow through a lognormal plate. The few samples that are unstable at its step are left out."""
    modes, drawn = expansion(n, 0.25, 30, 2), normal(32, s + s // 10 + 1, 30)["xi"]
    conductivity, x = Field(lambda p: np.exp(0.5 * (modes @ p["xi"]))), np.linspace(0, 1, n)

    def step(t: float, dt: float, u: Any, p: Any) -> Any:
        k, new = conductivity(p), u.copy()
        fx, fy = 0.5 * (k[1:] + k[:-1]) * (u[1:] - u[:-1]), 0.5 * (k[:, 1:] + k[:, :-1]) * (u[:, 1:] - u[:, :-1])
        new[1:-1, 1:-1] += dt * n**2 * (fx[1:, 1:-1] - fx[:-1, 1:-1] + fy[1:-1, 1:] - fy[1:-1, :-1])
        return new

    stable = drawn[[(modes @ xi).max() < 2 * np.log(9.5) for xi in drawn]][:s]
    return step, np.outer(np.sin(np.pi * x), np.sin(np.pi * x)) ** 2, {"xi": stable}, 1 / (40 * n**2), steps


def carried_tendencies(s: int, ny: int = 52, nx: int = 100, steps: int = 100) -> Any:
    """Rotating shallow water by Adams and Bashforth. The last step's tendencies are fields, and start at zero."""
    dx, f = 5e3, 2e-4
    y, x = np.meshgrid(np.arange(ny) * dx, np.arange(nx) * dx, indexing="ij")
    jet = 10 * np.exp(-(((y - ny / 2 * dx) / 1e4) ** 2))
    h0 = 100 - np.cumsum(dx * f * jet / 9.81, axis=0) + 0.2 * np.sin(x / 1.6e4) * np.cos(y / 1e4)

    def ahead(a: Any, axis: int) -> Any:
        return (np.roll(a, -1, axis) - a) / dx

    def behind(a: Any, axis: int) -> Any:
        return (a - np.roll(a, 1, axis)) / dx

    def step(t: float, dt: float, old: Any, params: Any) -> Any:
        h, u, v = old["h"], old["u"], old["v"]
        head, spin = params["g"] * h + (u * u + v * v) / 2, f + ahead(v, 1) - ahead(u, 0)
        new = {"dh": -behind(h * u, 1) - behind(h * v, 0), "du": spin * v - ahead(head, 1)}
        new["dv"] = -spin * u - ahead(head, 0)
        for k in "huv":
            new[k] = old[k] + dt * (new["d" + k] if t == 0 else 1.6 * new["d" + k] - 0.6 * old["d" + k])
        new["u"][:, -1] = new["v"][-1] = 0.0
        return new

    def y0(params: Any) -> Any:
        u = params["a"] * jet
        u[:, -1] = 0.0
        return {"h": h0, "u": u} | {k: np.zeros((ny, nx)) for k in ("v", "dh", "du", "dv")}

    return step, y0, uniform(s, g=(9.5, 10.1), a=(0.9, 1.1)), 20.0, steps


def spectral(s: int, n: int = 1024, steps: int = 200) -> Any:
    """Kuramoto and Sivashinsky's equation by an exponential integrator: ten FFTs in a step, and a 24-term start."""
    x, k = np.linspace(0, 32 * np.pi, n, endpoint=False), np.arange(n // 2 + 1) / 16
    half, modes = np.exp(0.025 * (k**2 - k**4)), 0.02 * np.r_[np.cos(k[1:13, None] * x), np.sin(k[1:13, None] * x)]

    def push(v: Any) -> Any:
        return -0.5j * k * np.fft.rfft(np.fft.irfft(v) ** 2)

    def step(t: float, dt: float, u: Any, params: Any) -> Any:
        a = push(v := np.fft.rfft(u))
        b = push(half * (v + dt / 2 * a))
        c = push(half * v + dt / 2 * b)
        d = push(half**2 * v + dt * half * c)
        return np.fft.irfft(half**2 * (v + dt / 6 * a) + dt / 3 * half * (b + c) + dt / 6 * d)

    return step, lambda p: np.cos(x / 16) * (1 + np.sin(x / 16)) + p["xi"] @ modes, normal(0, s, 24), 0.05, steps


def shock(s: int, n: int = 1024, steps: int = 600) -> Any:
    """Burgers' shock, displaced by a 25-term random field in the initial state."""
    x, j = (np.arange(n) + 0.5) / n, np.arange(1, 26)[:, None]
    modes, base = 0.02 * np.sin(np.pi * j * x) / j**1.5, 1 + 0.5 * np.sin(6 * np.pi * x) * (abs(x - 0.5) < 1 / 6)

    def step(t: float, dt: float, u: Any, params: Any) -> Any:
        flux = 0.5 * u * u
        return u - dt * n * (flux - np.roll(flux, 1))

    return step, lambda p: base + p["xi"] @ modes, normal(0, s, 25), 0.4 / n, steps


def moving_margin(s: int, n: int = 48, steps: int = 600) -> Any:
    """An ice cap whose growth is clipped at zero, so that a 25-term random field moves its edge."""
    x, modes = np.linspace(0, 1, n), _cosines(n, 30)
    above, line = (
        3500 * np.exp(-20 * ((x[:, None] - 0.5) ** 2 + (x - 0.5) ** 2)) - 2150,
        Field(lambda p: modes @ p["xi"]),
    )

    def step(t: float, dt: float, h: Any, params: Any) -> Any:
        return np.maximum(h + dt * (np.minimum(0.01 * (above + h - line(params)), 2.0) + 1e-4 * _second(h)), 0.0)

    return step, np.zeros((n, n)), normal(0, s, 25), 0.1, steps


def heated_ring(s: int, source: Any, n: int = 1500, steps: int = 2000) -> Any:
    """Heat flow with a random conductivity, and a `source` whose strength is a function of the step's number."""
    x, modes = np.linspace(0, 1, n), 0.15 * expansion(n, 0.2, 8)
    conductivity, bump = Field(lambda p: 0.2 * np.exp(modes @ p["xi"])), np.exp(-(((x - 0.3) / 0.08) ** 2))

    def step(t: float, dt: float, u: Any, p: Any) -> Any:
        return u + conductivity(p) * _second(u) + source(round(t)) * bump

    return step, np.exp(-(((x - 0.6) / 0.03) ** 2)), normal(1, s, 8), 1.0, steps
