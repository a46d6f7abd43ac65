"""The five low-rank integrators that Donello et al. compare with. They share no code with the product.

Each takes V = U S Yᵀ, with U and Y orthonormal, through one step. An equation is a function
`slope(t, left, right)` that gives F(t, left · rightᵀ): as an array, or as `Factored` where the equation allows.
Every differential equation within a step is solved by RK4.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

Slope = Callable[[float, Any, Any], Any]


class State(NamedTuple):
    U: Any
    S: Any
    Y: Any

    def dense(self) -> Any:
        return self.U @ self.S @ self.Y.T


class Factored(NamedTuple):
    """left · rightᵀ, with as much of an array's interface as the integrators use."""

    left: Any
    right: Any

    @property
    def T(self) -> "Factored":
        return Factored(self.right, self.left)

    def __matmul__(self, other: Any) -> Any:
        return self.left @ (self.right.T @ other)


def truncated(left: Any, right: Any, rank: int) -> State:
    """The best approximation of left · rightᵀ at `rank`, by thin factorisations alone."""
    (P, A), (Q, B) = _qr(left), _qr(right)
    U, S, Wh = _svd(A @ B.T)
    return State(P @ U[:, :rank], np.diag(S[:rank]), Q @ Wh[:rank].T)


def dlra_standard(slope: Slope, t: float, dt: float, state: State) -> State:
    """Koch and Lubich's equations for U, S and Y. They invert S."""

    def rates(t: float, U: Any, S: Any, Y: Any) -> tuple[Any, ...]:
        F = slope(t, U @ S, Y)
        FY, FU, inverse = F @ Y, F.T @ U, np.linalg.inv(S)
        core = U.T @ FY
        return (FY - U @ core) @ inverse, core, (FU - Y @ core.T) @ inverse.T

    U, S, Y = _rk4(rates, t, dt, *state)
    (U, A), (Y, B) = _qr(U), _qr(Y)
    return State(U, A @ S @ B.T, Y)


def do(slope: Slope, t: float, dt: float, state: State) -> State:
    """Sapsis and Lermusiaux's dynamically orthogonal equations for U and Z = Y Sᵀ. They invert Zᵀ Z."""

    def rates(t: float, U: Any, Z: Any) -> tuple[Any, ...]:
        F = slope(t, U, Z)
        FZ = F @ Z
        return (FZ - U @ (U.T @ FZ)) @ np.linalg.inv(Z.T @ Z), F.T @ U

    U, Z = _rk4(rates, t, dt, state.U, state.Y @ state.S.T)
    (U, A), (Y, B) = _qr(U), _qr(Z)
    return State(U, A @ B.T, Y)


def projector_splitting(slope: Slope, t: float, dt: float, state: State) -> State:
    """Lubich and Oseledets's K, S and L steps. The S step runs backwards."""
    U, S = _qr(_k_step(slope, t, dt, state))
    S = _s_step(slope, t, dt, State(U, S, state.Y), -1)
    Y, B = _qr(_l_step(slope, t, dt, State(U, S, state.Y)))
    return State(U, B.T, Y)


def bug(slope: Slope, t: float, dt: float, state: State) -> State:
    """Ceruti and Lubich's unconventional integrator: update both bases, then take a Galerkin step."""
    U, Y = _qr(_k_step(slope, t, dt, state))[0], _qr(_l_step(slope, t, dt, state))[0]
    S = U.T @ state.U @ state.S @ (state.Y.T @ Y)
    return State(U, _s_step(slope, t, dt, State(U, S, Y), 1), Y)


def prk4(slope: Slope, t: float, dt: float, state: State) -> State:
    """Kieri and Vandereycken's projected RK4: each slope goes to the tangent space, and each stage to rank r.

    No matrix wider than 8r is factorised.
    """
    rank, start, tangents = len(state.S), state.U @ state.S, []
    stage = state
    for node, weight in (0, 0.5), (0.5, 0.5), (0.5, 1), (1, 0):
        U, S, Y = stage
        F = slope(t + node * dt, U @ S, Y)
        FY, FU = F @ Y, F.T @ U
        tangents.append(Factored(np.hstack([FY - U @ (U.T @ FY), U]), np.hstack([Y, FU])))
        if weight:
            stage = _added(start, state.Y, [(weight * dt, tangents[-1])], rank, shares_start=node == 0)
    weights = [dt / 6, dt / 3, dt / 3, dt / 6]
    return _added(start, state.Y, list(zip(weights, tangents, strict=True)), rank, shares_start=True)


METHODS = {method.__name__: method for method in (dlra_standard, do, projector_splitting, bug, prk4)}


def march(method: str, slope: Slope, state: State, dt: float, first: int, last: int) -> State | None:
    """`state` from step `first` to step `last`, or None if it diverges."""
    try:
        with np.errstate(all="ignore"):
            for step in range(first, last):
                state = METHODS[method](slope, step * dt, dt, state)
                if not np.isfinite(state.S).all():
                    return None
    except np.linalg.LinAlgError:
        return None
    return state


def _added(left: Any, right: Any, terms: list[tuple[float, Factored]], rank: int, *, shares_start: bool) -> State:
    """left · rightᵀ plus the weighted terms, at `rank`. The first term may begin with the same `right`."""
    lefts, rights = [weight * term.left for weight, term in terms], [term.right for _, term in terms]
    if shares_start:
        lefts[0][:, :rank] += left
    else:
        lefts, rights = [left, *lefts], [right, *rights]
    return truncated(np.hstack(lefts), np.hstack(rights), rank)


def _k_step(slope: Slope, t: float, dt: float, state: State) -> Any:
    return _rk4(lambda t, K: (slope(t, K, state.Y) @ state.Y,), t, dt, state.U @ state.S)[0]


def _l_step(slope: Slope, t: float, dt: float, state: State) -> Any:
    return _rk4(lambda t, L: (slope(t, state.U, L).T @ state.U,), t, dt, state.Y @ state.S.T)[0]


def _s_step(slope: Slope, t: float, dt: float, state: State, sign: int) -> Any:
    U, S, Y = state
    return _rk4(lambda t, S: (sign * U.T @ (slope(t, U @ S, Y) @ Y),), t, dt, S)[0]


def _rk4(rates: Callable[..., tuple[Any, ...]], t: float, dt: float, *parts: Any) -> list[Any]:
    slopes = [rates(t, *parts)]
    for step in dt / 2, dt / 2, dt:
        slopes.append(rates(t + step, *(part + step * rate for part, rate in zip(parts, slopes[-1], strict=True))))
    return [part + dt / 6 * (a + 2 * (b + c) + d) for part, a, b, c, d in zip(parts, *slopes, strict=True)]


def _svd(matrix: Any) -> Any:
    """LAPACK's faster driver can fail on a finite matrix, which must not count as the method diverging."""
    try:
        return np.linalg.svd(matrix)
    except np.linalg.LinAlgError:
        if not np.isfinite(matrix).all():
            raise
    return scipy.linalg.svd(matrix, lapack_driver="gesvd")


def _qr(matrix: Any) -> Any:
    return scipy.linalg.qr(matrix, mode="economic", check_finite=False)
