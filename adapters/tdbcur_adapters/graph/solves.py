"""The node of an implicit step: a solve whose matrix is itself computed."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_adapters.graph.nodes import Array, Function, Index, Node
from tdbcur_kernels.sparse_lu import SparseLU

Solutions = Sequence[tuple[Hashable, Array]]  # what one call of the user's function solved for, in order

# A direct solve leaves a backward error of eps to this power, and an iteration this many times its own tolerance.
BACKWARD_POWER, ITERATION_SLACK = 0.6, 100


@dataclass(frozen=True, eq=False)
class Solve:
    """x from A x = b. The arguments are the stored entries of A, in the order of the CSR `pattern`, and b.

    It is solve number `ordinal` among those with its `key`. An iterative one stops at the residual `rtol` or `atol`.
    It is `sparse` if the user's own solver is a sparse direct one.
    """

    pattern: Any
    key: Hashable
    ordinal: int
    name: str
    rtol: float = 0.0
    atol: float = 0.0
    iterative: bool = False
    sparse: bool = False

    def reads(self, rows: Index, argument: int) -> Index:
        return np.arange((self.pattern.nnz, self.pattern.shape[0])[argument] if len(rows) else 0)

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        return lambda entries, b: self.solution(entries, b)[rows]

    def whole(self, size: int | None) -> Function:
        return self.solution

    def matrix(self, entries: Array) -> Any:
        return scipy.sparse.csr_array((entries[:, 0], self.pattern.indices, self.pattern.indptr), self.pattern.shape)

    def solution(self, entries: Array, b: Array, solutions: Solutions = ()) -> Array:
        """For one sample. The user's own solution is taken from `solutions` if it solves this system."""
        A, found = self.matrix(entries), [x for key, x in solutions if key == self.key][self.ordinal :]
        if found and self._is_solved(A, found[0], b[:, 0]):
            return found[0][:, None]
        try:
            return SparseLU(A).solve(b)
        except RuntimeError:
            return np.full(b.shape, np.nan, np.result_type(A, b, float))

    def _is_solved(self, A: Any, x: Array, b: Array) -> bool:
        residual, sizes = np.abs(A @ x - b), abs(A).sum(axis=1) * np.abs(x).max() + np.abs(b)
        stopped = ITERATION_SLACK * max(self.rtol * float(np.linalg.norm(b)), self.atol)
        return bool(
            np.linalg.norm(residual) < stopped or (residual <= np.finfo(x.dtype).eps ** BACKWARD_POWER * sizes).all()
        )


def evaluate(
    nodes: Sequence[Node], given: list[Any], positions: list[int], values: dict[int, Any], solutions: Solutions
) -> None:
    """Put each node's value for one sample in `values`, unless it is there. `given` has those from outside."""
    for position in (position for position in positions if position not in values):
        operation, arguments, size = nodes[position]
        operands = [values[argument] for argument in arguments] + [solutions] * isinstance(operation, Solve)
        values[position] = given[position] if operation is None else operation.whole(size)(*operands)
