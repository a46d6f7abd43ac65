"""Hooks for a step that takes only its own whole grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_adapters.arguments import choice, function, listed, mapping, whole
from tdbcur_adapters.graph.nodes import Array, Index, Params
from tdbcur_adapters.opaque.cells import CellGrid
from tdbcur_adapters.opaque.fields import SampleFields, same
from tdbcur_adapters.opaque.kernel import WholeKernel
from tdbcur_adapters.opaque.probes import Probe
from tdbcur_adapters.opaque.seating import Compute, Seating, WholeSeating
from tdbcur_adapters.opaque.ways import Locality, Way, whole_way
from tdbcur_adapters.states import some_samples, transposed
from tdbcur_wrap import InputError, hookimpl


@dataclass(eq=False)
class BoundKernel:
    """What is known of the kernel in one run."""

    ensemble: Any
    kernel: WholeKernel
    fields: SampleFields
    repeatable: bool = False
    locality: Locality | None = None


class Opaque:
    """A solver made from a step that takes only its own whole grid, as in Numba, JAX, Fortran or C.

    Most samples take long steps in a basis, each from a few calls. With `reach`, many samples also share each call.

    Parameters
    ----------
    kernel : callable
        `kernel(t, dt, u, fields, params)` advances one sample. `u` is an array or a dict of them, as `y0` is, and has
        its precision. The kernel may update it in place and return None.
    fields : callable or dict of arrays, optional
        `fields(params)` gives one sample's coefficients, as a dict of arrays. A dict serves every sample.
    reach : int, optional
        How many cells away one step reads, all its stages included. Leave it out for a step that is global or implicit.
    axes : tuple of int, optional
        The grid's axes, if `u` also has components: (1, 2) for the shape (19, nx, ny). By default they are those
        with more than nine entries.
    order : {"C", "F"}, optional
        How the arrays lie in memory when the kernel gets them. By default, as those of `y0` and `fields` do.

    Raises
    ------
    InputError
        If an argument cannot be used. Hidden state, or a `reach` that is too small, is refused as a run begins.

    Examples
    --------
    >>> import tdbcur_wrap as tw
    >>> def kernel(t, dt, u, fields, params):
    ...     u[1:-1] += dt * fields["k"][1:-1] * np.diff(u, 2)
    >>> solver = Opaque(kernel, lambda params: {"k": np.full(50, params["nu"])}, reach=1)
    >>> tw.check(solver, (0, 1), np.arange(50.0), {"nu": [1.0, 1.5, 2.0]}, dt=0.1)
    """

    # For `Patches`: whether the kernel also takes smaller grids, and whether it must always get NumPy's arrays.
    _any_size = _numpy_only = False

    def __init__(
        self,
        kernel: Callable[..., Any],
        fields: Callable[..., Mapping[str, Any]] | Mapping[str, Any] | None = None,
        reach: int | None = None,
        *,
        axes: tuple[int, ...] | None = None,
        order: str | None = None,
    ) -> None:
        self._step = function("kernel", kernel, "a function kernel(t, dt, u, fields, params)")
        self._reach = None if reach is None else whole("reach", reach, 1)
        self._axes = None if axes is None else tuple(whole("An axis", axis) for axis in listed(axes))
        self._order: Any = None if order is None else choice("order", order, ("C", "F"))
        self._fields: Any = fields
        if not callable(fields):
            given = mapping("fields", fields).items()
            self._fields = {k: np.array(x, order=self._order or "K") if type(x) is np.ndarray else x for k, x in given}
        self._bound: BoundKernel | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_bound": None}

    @hookimpl
    def step_columns(self, t: float, dt: float, state: Array, params: Params, y0_shape: Any) -> Array:
        return transposed(self._advance([(t, dt)], state, params, y0_shape))

    @hookimpl
    def march_columns(
        self,
        steps: list[tuple[float, float]],
        state: Array,
        params: Params,
        history: Any,
        readings: Any,
        y0_shape: Any,
    ) -> Array | None:
        if history is not None:
            return None
        try:
            return self._advance(steps, state, params, y0_shape, *readings or ()).T
        except InputError:
            raise
        except Exception:  # single steps will raise it again, and name the sample and the time
            return None

    @hookimpl
    def examine(self, calls: list[tuple[float, float]], state: Array, params: Params, y0_shape: Any) -> str:
        bound = self._bind(params, y0_shape, state.dtype)
        fields = [bound.fields.afresh(params, position) for position in range(state.shape[1])]
        for name, each in bound.fields.afresh(params, 0).items():
            if isinstance(each, np.ndarray) and not same(each, fields[0][name]):
                raise InputError(
                    f"fields(params) is not repeatable: it gave two values of {name!r} for one sample. Put its random "
                    "numbers, or their seed, in the samples."
                )
        probe = Probe(bound.kernel, transposed(state), fields, params)
        probe.require_repeatable(calls)
        bound.repeatable, obstacle = True, "Give reach, if the step is local, and samples can share them."
        if self._reach and calls:
            grid = CellGrid.of(list(bound.kernel.state.shapes.values()), self._reach, self._axes)
            bound.locality = probe.locality(grid, calls) if grid else None
            obstacle = "The arrays do not lie on one grid of 1 to 3 dimensions. If they have components, give axes."
        if not (found := bound.locality) or found.obstacle:
            return f"{'calls':<16} one for each sample. {found.obstacle if found else obstacle}"
        how = (
            "moved side by side" if found.kinds.max() >= 0 else "each in other cells, as the kernel depends on position"
        )
        return f"{'grid':<16} {found.grid.shape}\n{'calls':<16} shared by samples, {how}"

    @hookimpl
    def seat_rows(self, count: int) -> list[Way]:
        bound = self._bound
        assert bound
        local = bound.locality.ways(count, any_size=self._any_size) if bound.locality else []
        return [*local, whole_way(bound.kernel)]

    @hookimpl
    def seated_rows(
        self, seating: Seating | WholeSeating, slots: Index, dtype: Any, params: Params, columns: Index, y0_shape: Any
    ) -> Compute:
        bound = self._bind(params, y0_shape, dtype)
        if isinstance(seating, WholeSeating) or seating.own_fields:
            fields = bound.fields.whole(some_samples(params, slots[:, 0]), hold=False)
        else:
            fields = seating.fields(
                bound.fields.first,
                lambda some, entries: bound.fields.at(some_samples(params, some), columns[some], entries),
                slots,
            )
        return seating.begin(bound.kernel, fields, params, slots)

    def _bind(self, params: Params, y0_shape: Any, dtype: Any) -> BoundKernel:
        """Each run has its own `ensemble`, and the kernel or its fields may have changed since the last."""
        ensemble, bound = getattr(params, "ensemble", params), self._bound
        if not bound or bound.ensemble is not ensemble or bound.kernel.dtype != dtype:
            kernel = WholeKernel(self._step, y0_shape, dtype, self._order, foreign=not self._numpy_only)
            bound = self._bound = BoundKernel(ensemble, kernel, SampleFields(self._fields, params, self._order))
        return bound

    def _advance(
        self,
        steps: list[tuple[float, float]],
        state: Array,
        params: Params,
        y0_shape: Any,
        rows: Any = None,
        into: Any = None,
    ) -> Array:
        """It gives a row for each sample."""
        bound, samples = self._bind(params, y0_shape, state.dtype), transposed(state)
        fields = bound.fields.whole(params)
        if not bound.repeatable and len(steps) > 1:  # a kernel may reset its hidden state at the first time
            Probe(bound.kernel, samples, fields, params).require_repeatable(steps[1:3])
            bound.repeatable = True
        for position, flat in enumerate(samples):
            result, read, seconds = bound.kernel.march(
                steps, flat, fields[position], some_samples(params, position), rows
            )
            if result.dtype.kind == "c" != flat.dtype.kind:
                raise InputError("The kernel returned complex values. Make y0 complex, or return the real part.")
            flat[:] = result
            if read:
                into[..., position] = read
            getattr(params, "_own_seconds", []).append(seconds)
        return samples
