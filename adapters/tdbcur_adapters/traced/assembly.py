"""Record a library's assembly, which is affine in its coefficient, as one sparse product."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tdbcur_adapters.affine import Unmapped, affine_map
from tdbcur_adapters.arguments import function, numbers
from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.traced.capture import capturing
from tdbcur_adapters.traced.entries import Entries
from tdbcur_adapters.traced.linear import sparse_product
from tdbcur_adapters.traced.matrices import Matrix
from tdbcur_adapters.traced.memory import paused
from tdbcur_adapters.traced.refusal import located, start_of, users_line
from tdbcur_adapters.traced.stand_ins import as_array, has_stand_in, lifted, refuse, watched
from tdbcur_wrap import InputError


def assembler(build: Callable[[Array], Any], coefficient: Any) -> Callable[[Any], Any]:
    """Wrap a library's assembly so that `Traced` can record it.

    `build` is called now, to find which values of `k` each entry reads: about five times for each value that the
    widest entry reads, and so a few hundred times for most elements. So call this once, outside the step.

    Parameters
    ----------
    build : callable
        `build(k)` returns one SciPy sparse matrix or one array, and must be affine in the array `k`.
    coefficient : array of any shape
        An example of `k`.

    Returns
    -------
    callable
        It gives the same as `build`, for any `k` of that shape.

    Raises
    ------
    InputError
        If `build` is not affine.

    Examples
    --------
    >>> import scipy.sparse
    >>> ring = assembler(lambda k: scipy.sparse.diags_array(1 + k + np.roll(k, 1)), np.ones(3))
    >>> ring(np.array([1.0, 2.0, 4.0])).diagonal().tolist()
    [6.0, 4.0, 7.0]
    """
    build = function("build", build, "a function that assembles from a coefficient")
    remedy = "Give an example of what build takes."
    if not (example := numbers("The coefficient", coefficient, remedy, finite=True)).size:
        raise InputError(f"The coefficient is empty. {remedy}")
    return _Assembler(build, example.astype(np.result_type(example, float)))


class _Assembler:
    def __init__(self, build: Callable[[Array], Any], example: Array) -> None:
        self._build, self._shape = build, example.shape
        try:
            self._map = affine_map(build, example)
        except Unmapped as error:
            raise InputError(located(start_of(build) or users_line(), str(error))) from None

    def __call__(self, k: Any) -> Any:
        if not has_stand_in(k):
            given = lifted(k)
            with capturing(None), paused():  # the library may solve something of its own
                result = self._build(given).copy()  # FiPy, for one, empties its last matrix when it builds the next
            return watched(result)
        k, own = as_array(k), self._map
        if k.shape != self._shape and k.ndim:
            refuse(f"a coefficient of shape {k.shape}", f"The assembler was made for shape {self._shape}.")
        values = sparse_product(own.linear, np.broadcast_to(k, self._shape).ravel())
        values = values + own.constant if own.constant.any() else values
        if own.kind is None:
            return values.reshape(own.shape)
        return Matrix(own.kind, Entries(*np.divmod(own.places, own.shape[1]), values, (own.shape[0], own.shape[1])))
