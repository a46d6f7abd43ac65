"""The steps of a JAX kernel as one compiled loop. A call from Python may take ten times as long as the step itself."""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from tdbcur_adapters.compiled.marching import Steps

# The steps in one call of the loop; and the fewest for which it is used.
STEPS_AT_ONCE, LEAST_STEPS = 256, 8
# The loop is compared with the kernel's own calls at first, and again after so many steps. That also times those calls.
AUDIT_EVERY = 16 * STEPS_AT_ONCE
# The most by which the two may differ, in machine epsilons of a field's peak for each step.
ROUND_OFF = 4

# From a state through some steps by the kernel's own calls: the new state, and the seconds that they took.
OwnLoop = Callable[[Steps, Any], tuple[Any, float]]


class JaxLoop:
    def __init__(self, step: Callable[..., Any]) -> None:
        self._step, self._refused = step, False
        self._loop: Any = None
        self._unaudited, self._timed_steps, self._timed_seconds = AUDIT_EVERY, 0, 0.0

    def march(self, steps: Steps, u: Any, fields: Any, params: Any, own: OwnLoop) -> tuple[Any, float]:
        """As `own` does, and by it unless `u` is JAX's and the kernel can be traced. The seconds are those of `own`."""
        jax = sys.modules.get("jax")
        if self._refused or len(steps) < LEAST_STEPS or not jax or not isinstance(jax.tree.leaves(u)[0], jax.Array):
            return own(steps, u)
        with suppress(Exception):  # any that is not from the tracing is raised again by the kernel's own calls
            given = dict(fields), dict(params)
            self._loop = self._loop or _compiled(jax, self._step, (*steps[0], u, *given))
            if self._loop and self._agrees(steps[:STEPS_AT_ONCE], u, given, own):
                self._unaudited += len(steps)
                return self._through(steps, u, given), len(steps) * self._timed_seconds / self._timed_steps
        self._refused = True
        return own(steps, u)

    def _through(self, steps: Steps, u: Any, given: tuple[Any, Any]) -> Any:
        for first in range(0, len(steps), STEPS_AT_ONCE):
            some = steps[first : first + STEPS_AT_ONCE]
            u = self._loop(len(some), np.resize(some, (STEPS_AT_ONCE, 2)), u, *given)
        return sys.modules["jax"].block_until_ready(u)

    def _agrees(self, steps: Steps, u: Any, given: tuple[Any, Any], own: OwnLoop) -> bool:
        if self._unaudited < AUDIT_EVERY:
            return True
        tree = sys.modules["jax"].tree
        spare = tree.map(lambda each: each.copy(), u)  # the kernel may donate its argument
        ours, (theirs, seconds) = self._through(steps, u, given), own(steps, spare)
        self._unaudited, self._timed_steps = 0, self._timed_steps + len(steps)
        self._timed_seconds += seconds
        for found, exact in zip(tree.leaves(ours), tree.leaves(theirs), strict=True):
            peak = np.abs(np.nan_to_num(exact)).max(initial=0)
            if not np.allclose(found, exact, 0, ROUND_OFF * len(steps) * np.finfo(exact.dtype).eps * peak, True):
                return False
        return True


def _compiled(jax: Any, step: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """None if the kernel computes with a double outside `jit`, where tracing would round it to single precision."""
    traced, leaves = jax.make_jaxpr(step)(*arguments).jaxpr, jax.tree.leaves(arguments)
    given = zip(traced.invars, map(np.asarray, leaves), strict=True)
    rounded = {id(variable) for variable, leaf in given if variable.aval.dtype != leaf.dtype}
    if any(each.primitive.name not in ("jit", "pjit") and rounded & {*map(id, each.invars)} for each in traced.eqns):
        return None

    def loop(count: Any, steps: Any, u: Any, fields: Any, params: Any) -> Any:
        return jax.lax.fori_loop(0, count, lambda i, u: step(steps[i, 0], steps[i, 1], u, fields, params), u)

    return jax.jit(loop)
