"""py-pde's operators with their boundary conditions, as terms made of the adapters' operators and fields."""

from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_pypde.expressions import RhsCall, Term, componentwise, spread, summed
from tdbcur_pypde.stencils import find_operator, is_stock, stencil_matrix
from tdbcur_pypde.walls import padding
from tdbcur_wrap import InputError


class Operators:
    """Collects the `matrices` and `fields` that its terms will look up in `ops`."""

    def __init__(self, grid: Any) -> None:
        self.grid = grid
        self.matrices: dict[str, Any] = {}
        self.fields: dict[str, Any] = {}

    def field(self, components: Any, *, vector: bool = False) -> Term:
        keys = [self._add_field(each) for each in components]
        return Term(lambda call: [getattr(call.ops, key) for key in keys], vector)

    def apply(self, name: str, bc: Any, arguments: list[Term]) -> Term:
        if name in ("dot", "inner"):
            _require(name, arguments, [True, True])
            return summed(componentwise(lambda a, b: a * np.conjugate(b), arguments))
        if name == "integral":
            _require(name, arguments, [arguments[0].vector if arguments else False])
            return self._integral(arguments[0])
        if name == "outer":
            raise _tensor(name)
        operator = find_operator(self.grid, name)
        if name == "gradient_squared" and is_stock(operator) and is_stock(find_operator(self.grid, "gradient")):
            _require(name, arguments, [False])
            return summed(componentwise(np.square, [self.apply("gradient", bc, arguments)]))
        if max(operator.rank_in, operator.rank_out) > 1:
            raise _tensor(name)
        _require(name, arguments, [operator.rank_in == 1])
        return self._differential(operator, bc, arguments[0])

    def _integral(self, argument: Term) -> Term:
        key = self._add_matrix(np.broadcast_to(self.grid.cell_volumes, self.grid.shape).reshape(1, -1))
        return Term(lambda call: [getattr(call.ops, key)(part) for part in on_grid(argument, call)], argument.vector)

    def _differential(self, operator: Any, bc: Any, argument: Term) -> Term:
        """stencil @ padded field = (stencil @ matrix) @ field + stencil @ offset + stencil[:, ghosts] @ ghost cells."""
        stencil, padded = stencil_matrix(self.grid, operator), padding(self.grid, bc, operator.rank_in)
        if not padded.known[stencil.indices].all():
            raise InputError(
                f"{operator.name!r} reads ghost cells that its boundary condition does not set. Give a condition for "
                "every component, and use an operator that reads no corner."
            )
        linear = self._add_matrix(stencil @ padded.matrix)
        offset = self._add_field(shift) if (shift := stencil @ padded.offset).any() else None
        walls = [wall for wall in padded.walls if np.isin(wall.ghosts, stencil.indices).any()]
        identity = scipy.sparse.eye_array(padded.matrix.shape[1], format="csr")
        rules = [(self._add_matrix(identity[wall.reads]), wall.rule) for wall in walls]
        inward = self._add_matrix(stencil[:, np.concatenate([wall.ghosts for wall in walls])]) if walls else None
        components = self.grid.dim**operator.rank_out

        def parts(call: RhsCall) -> list[Any]:
            field = _stacked(on_grid(argument, call))
            result = getattr(call.ops, linear)(field)
            if offset:
                result = result + getattr(call.ops, offset)
            if inward:
                adjacent = [(getattr(call.ops, key)(field), rule) for key, rule in rules]
                ghosts = [spread(rule(call.t, value), value) for value, rule in adjacent]
                result = result + getattr(call.ops, inward)(_stacked(ghosts))
            return np.split(result, components) if components > 1 else [result]

        return Term(parts, operator.rank_out == 1)

    def _add_matrix(self, matrix: Any) -> str:
        self.matrices[key := f"operator{len(self.matrices)}"] = matrix
        return key

    def _add_field(self, values: Any) -> str:
        self.fields[key := f"field{len(self.fields)}"] = values
        return key


def on_grid(term: Term, call: RhsCall) -> list[Any]:
    """The term's parts, each with a row for every cell."""
    like = next(iter(call.fields.values()))
    return [spread(part, like) for part in term.parts(call)]


def _stacked(parts: list[Any]) -> Any:
    return np.concatenate(parts) if len(parts) > 1 else parts[0]


def _require(name: str, arguments: list[Term], vectors: list[bool]) -> None:
    def kinds(each: list[bool]) -> str:
        return ", ".join("vector" if vector else "scalar" for vector in each)

    if (given := [argument.vector for argument in arguments]) != vectors:
        raise InputError(
            f"The equation has {name}({kinds(given)}). Make it {name}({kinds(vectors)}). Only scalar fields can be "
            "unknowns, so give each component of a vector an equation of its own."
        )


def _tensor(name: str) -> InputError:
    return InputError(f"{name!r} takes or gives a tensor. Write the equation with scalars and vectors.")
