"""Decide which nodes share a loop, and write its source. Nothing here depends on the choice of rows.

A node is *inner* if it varies by row and by sample. The others are cheap, and are left to NumPy. Inner values lie in
one flat *arena*, k numbers to a row, so a node that only moves rows about is a list of addresses and costs nothing.
Each other inner node either joins the loop of its only reader, or is stored: by a loop of its own, or by NumPy, whose
transcendental functions are the faster.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import MOVES, Graph, Linear, Pointwise

WIDTH = 8  # samples computed at once
# The most nodes in one loop. Longer ones run out of registers, and are slow to compile.
MOST_NODES = 48
MOST_UNROLLED = 13
FORMULAS: dict[Any, str] = {
    **{getattr(np, name): f"{name}({{}}, {{}})" for name in ("add", "subtract", "multiply", "divide")},
    **{getattr(np, name): f"{name}({{}}, {{}})" for name in ("maximum", "minimum")},
    **{getattr(np, name): f"{name}({{}})" for name in ("negative", "absolute", "sqrt")},
    np.square: "multiply({0}, {0})",
    np.reciprocal: "divide(one, {})",
    np.sign: "where(less(zero, {0}), one, where(less({0}, zero), negative(one), absolute({0})))",
}
TRUTH_FORMULAS: dict[Any, str] = {
    **{getattr(np, name): f"{name}({{}}, {{}})" for name in ("less", "less_equal", "equal")},
    np.greater: "less({1}, {0})",
    np.greater_equal: "less_equal({1}, {0})",
    np.not_equal: "subtract(one, equal({}, {}))",
    **dict.fromkeys([np.logical_and, np.bitwise_and], "where({}, where({}, one, zero), zero)"),
    **dict.fromkeys([np.logical_or, np.bitwise_or], "where({}, one, where({}, one, zero))"),
    **dict.fromkeys([np.logical_not, np.invert], "where({}, zero, one)"),
}
EXACT_FORMULAS: dict[Any, str] = {np.where: "where({}, {}, {})", np.asarray: "{}"}  # for a result of any type

Signature = tuple[tuple[np.dtype[Any], bool], ...]  # for each value from outside: its type, and whether it varies


class _NotFusable(Exception):
    """The graph has a dense node, or holds single-precision or complex values."""


@dataclass(frozen=True)
class Loop:
    """Computes the node `root`. Row i of its table holds the address of each of `leaves`, then where the entries of
    each of `products` start and stop."""

    root: int
    leaves: list[int]
    products: dict[int, int]  # with the length that each row is padded to, or 0
    source: str


class Groups:
    def __init__(self, graph: Graph, used: list[int], signature: Signature) -> None:
        self.graph, self.used = graph, used
        self.dtypes: dict[int, np.dtype[Any]] = {}
        self.varying: set[int] = set()
        self._infer(signature)
        self.inner = {i for i in self.varying if graph[i].size is not None and (graph[i].operation or i == 0)}
        self.loops = {root: self._loop(members) for root, members in self._members().items()}
        self.inlined = {i for i in self.inner if self._formula(i) and i not in self.loops}

    def _infer(self, signature: Signature) -> None:
        outside = iter(signature)
        for position in self.used:
            operation, arguments, _ = self.graph[position]
            if operation is None:
                dtype, varies = next(outside)
            else:
                given = [self.dtypes[argument] for argument in arguments]
                varies = not self.varying.isdisjoint(arguments)
                if isinstance(operation, Pointwise):
                    with np.errstate(all="ignore"):
                        examples = [None if each.kind == "O" else np.ones(1, each) for each in given]
                        dtype = np.asarray(operation.function(*examples)).dtype
                elif isinstance(operation, Linear):
                    dtype = np.result_type(operation.matrix.dtype, *given)
                elif isinstance(operation, MOVES):
                    dtype = np.result_type(*given)
                else:
                    raise _NotFusable
            if dtype != np.float64 and dtype.kind not in "biO":
                raise _NotFusable
            self.dtypes[position] = dtype
            if varies:
                self.varying.add(position)

    def _formula(self, position: int) -> str | None:
        operation, dtype = self.graph[position].operation, self.dtypes[position]
        if isinstance(operation, Linear):
            return "product" if dtype.kind == "f" else None
        if not isinstance(operation, Pointwise):
            return None
        table = {"f": FORMULAS, "b": TRUTH_FORMULAS}.get(dtype.kind, {})
        return table.get(operation.function) or EXACT_FORMULAS.get(operation.function)

    def _members(self) -> dict[int, list[int]]:
        """The nodes of each loop, its root first."""
        loops: dict[int, list[int]] = {}
        readers: dict[int, set[int | None]] = {}  # the loops that read a node row for row; None is any other reader
        for position in sorted(self.inner, reverse=True):
            root = None
            if self._formula(position):
                root, *others = readers.get(position, {None})
                if others or root is None or len(loops[root]) >= MOST_NODES:
                    root = position
                loops.setdefault(root, []).append(position)
            operation, arguments, _ = self.graph[position]
            for argument in arguments:
                readers.setdefault(argument, set()).add(root if isinstance(operation, Pointwise) else None)
        return loops

    def _loop(self, members: list[int]) -> Loop:
        """The source holds only names made here, so that loops of the same form share it."""
        order = members[::-1]
        products = {i: _unrolled(op) for i in order if isinstance(op := self.graph[i].operation, Linear)}
        read = [each for i in order if i not in products for each in self.graph[i].arguments]
        leaves = [i for i in dict.fromkeys(read) if i not in members]
        names = {position: f"x{i}" for i, position in enumerate(leaves + order)}
        per_row, per_lanes = [], []
        for column, leaf in enumerate(leaves):
            if leaf in self.varying:
                per_row.append(f"at{column} = table[i, {column}] * k")
                per_lanes.append(f"{names[leaf]} = load(arena, at{column} + j)")
            else:
                per_row.append(f"{names[leaf]} = spread(constants[table[i, {column}]])")
        for position in order:
            name, arguments = names[position], self.graph[position].arguments
            if position in products:
                column = len(leaves) + 2 * list(products).index(position)
                per_row.append(f"from{column}, to{column} = uintp(table[i, {column}]), uintp(table[i, {column + 1}])")
                term = f"{name} = add({name}, multiply(spread(weights[{{0}}]), load(arena, sources[{{0}}] * k + j)))"
                per_lanes.append(f"{name} = zero")
                if length := products[position]:
                    per_lanes += [term.format(f"from{column} + uintp({e})") for e in range(length)]
                else:
                    per_lanes += [f"for e in range(from{column}, to{column}):", "    " + term.format("e")]
            else:
                per_lanes.append(f"{name} = " + str(self._formula(position)).format(*map(names.get, arguments)))
        lines = [
            "def loop(arena, constants, table, sources, weights, k, out, start):",
            "    zero, one = spread(0.0), spread(1.0)",
            "    for i in range(len(table)):",
            *(" " * 8 + line for line in per_row),
            f"        for j in range(0, k, {WIDTH}):",
            *(" " * 12 + line for line in per_lanes),
            f"            store(out, start + i * k + j, {names[members[0]]})",
        ]
        return Loop(members[0], leaves, products, "\n".join(lines) + "\n")


def _unrolled(product: Linear) -> int:
    """The entries in a row, if the rows are short and nearly alike: a loop would then cost more than they do."""
    lengths = np.diff(product.matrix.indptr)
    most = int(lengths.max(initial=0))
    return most if most <= MOST_UNROLLED and most <= 1.5 * lengths.mean() else 0


def make_groups(graph: Graph, used: list[int], signature: Signature) -> Groups | None:
    """The loops for the `used` nodes, or None if the graph is better left to NumPy."""
    try:
        groups = Groups(graph, used, signature)
    except (_NotFusable, TypeError):  # the second for a Python object, such as a huge integer
        return None
    return groups if groups.loops and len(graph) - 1 in groups.inner else None
