"""Call a kernel for one sample on its own grid, with as little between the calls as the user's own loop has."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tdbcur_adapters.compiled.marching import Steps
from tdbcur_adapters.graph.nodes import Array, Index
from tdbcur_adapters.opaque.jax_loop import JaxLoop
from tdbcur_adapters.states import Fields, flattened


class WholeKernel:
    """Without an `order`, each array lies in memory as it does in y0.

    With `foreign`, an array of another library, such as JAX, goes from one step to the next as it is.
    """

    def __init__(self, step: Callable[..., Any], y0_shape: Any, dtype: np.dtype[Any], order: Any, foreign: bool):
        self.state, self.dtype, self._step, self._foreign = Fields(y0_shape), dtype, step, foreign
        self.orders: list[Any] = [order or getattr(shape, "order", "C") for shape in self.state.shapes.values()]
        self._reuses: bool | None = None  # whether it returns one buffer at every call
        self._jax_loop = JaxLoop(step)

    def arrays(self, flat: Array) -> list[Array]:
        """A copy of one sample's state, as the kernel takes it."""
        spans = zip(self.state.spans, self.orders, strict=True)
        return [flat[start:stop].reshape(shape).astype(self.dtype, order) for (_, shape, start, stop), order in spans]

    def entries(self, rows: Index) -> list[Index]:
        """Where the sorted `rows` lie in each of the kernel's arrays, in its own order."""
        found = []
        for (_, shape, start, stop), order in zip(self.state.spans, self.orders, strict=True):
            own = np.unravel_index(rows[(rows >= start) & (rows < stop)] - start, shape or 1)
            found.append(np.asarray(np.ravel_multi_index(own, shape or 1, order=order)))
        return found

    def call(
        self, t: float, dt: float, arrays: list[Array], fields: Any, params: Any, state: Fields | None = None
    ) -> list[Array]:
        """The fields of the result, which last until the next call. A smaller grid has its own `state`."""
        given = self._named(arrays)
        result = self._step(t, dt, given, fields, params)
        if type(result) is type(given) is np.ndarray and result.shape == given.shape:
            return [result]
        return [*map(np.asarray, (state or self.state).parts(given if result is None else result, "The kernel"))]

    def march(
        self, steps: Steps, flat: Array, fields: Any, params: Any, rows: Index | None = None
    ) -> tuple[Array, list[Array], float]:
        """The state after `steps`, any `rows` of it after each one, and the seconds that the kernel's calls take."""
        if self._reuses is None and len(steps) > 1:
            first, second = (self.call(*steps[0], self.arrays(flat), fields, params) for _ in range(2))
            self._reuses = any(map(np.may_share_memory, first, second))
        wanted, readings = None if rows is None else self.entries(rows), list[Array]()
        own = partial(self._own_loop, fields, params, wanted, readings)
        u, seconds = own(steps[:1], self._named(self.arrays(flat)))  # it shows whose arrays the kernel returns
        u, more = own(steps[1:], u) if wanted else self._jax_loop.march(steps[1:], u, fields, params, own)
        return flattened([*map(np.asarray, self.state.parts(u, "The kernel"))]), readings, seconds + more

    def _own_loop(
        self, fields: Any, params: Any, wanted: list[Index] | None, readings: list[Array], steps: Steps, u: Any
    ) -> tuple[Any, float]:
        step, clock, seconds = self._step, time.perf_counter, 0.0
        for t, dt in steps:
            seconds -= clock()
            new = step(t, dt, u, fields, params)
            seconds += clock()
            if new is not None and new is not u:
                u = new if type(new) is type(u) and self._is_like(new, u) else self._next(new)
            if wanted:
                arrays = zip(
                    map(u.get, self.state.shapes) if isinstance(u, dict) else [u], self.orders, wanted, strict=True
                )
                readings.append(flattened([np.asarray(each).ravel(order)[own] for each, order, own in arrays]))
        seconds -= clock()
        for each in u.values() if isinstance(u, dict) else [u]:
            getattr(each, "block_until_ready", int)()  # JAX may still be at work
        return u, seconds + clock()

    def _is_like(self, new: Any, old: Any) -> bool:
        """Whether a result of the same type as the state before can take its place as it is."""
        if type(new) is np.ndarray:
            return self._reuses is False and (new.dtype, new.shape, new.strides) == (old.dtype, old.shape, old.strides)
        return not isinstance(new, dict) and bool(new.shape == old.shape)

    def _next(self, result: Any) -> Any:
        parts = zip(self.state.parts(result, "The kernel"), self.orders, strict=True)
        return self._named(
            [
                part
                if self._foreign and hasattr(part, "__dlpack__") and not isinstance(part, np.ndarray)
                else np.array(part, self.dtype, order=order, copy=self._reuses is not False or None)
                for part, order in parts
            ]
        )

    def _named(self, arrays: list[Any]) -> Any:
        return arrays[0] if None in self.state.shapes else dict(zip(self.state.shapes, arrays, strict=True))
