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
from tdbcur_kernels import WIDTH
from tdbcur_kernels.ufuncs import inner_loop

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
class FusedLoop:
    """Computes the node `root` from `leaves` and `products`, which have this order in its table."""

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
        left = {i for i in self.inner - {0} if not self._formula(i) and not isinstance(graph[i].operation, MOVES)}
        self.ufuncs = {i: found for i in left if (found := self._ufunc(i))}
        self.fully_compiled = left == self.ufuncs.keys()  # whether a call never returns to Python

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

    def _loop(self, members: list[int]) -> FusedLoop:
        """The source holds only names made here, so that loops of the same form share it."""
        order = members[::-1]
        products = {i: _unrolled(op) for i in order if isinstance(op := self.graph[i].operation, Linear)}
        read = [each for i in order if i not in products for each in self.graph[i].arguments]
        leaves = [i for i in dict.fromkeys(read) if i not in members]
        names = {position: f"x{i}" for i, position in enumerate(leaves + order)}
        per_run, per_lanes = [], []
        for column, leaf in enumerate(leaves, 2):
            if leaf in self.varying:
                per_run.append(f"at{column} = table[row + {column}] * k")
                per_lanes.append(f"{names[leaf]} = load(arena, at{column} + j)")
            else:
                per_run.append(f"{names[leaf]} = spread(constants[table[row + {column}]])")
        for position in order:
            name, arguments = names[position], self.graph[position].arguments
            if position not in products:
                per_lanes.append(f"{name} = " + str(self._formula(position)).format(*map(names.get, arguments)))
                continue
            column = 2 + len(leaves) + 2 * list(products).index(position)
            per_run.append(f"from{column}, to{column} = intp(table[row + {column}]), intp(table[row + {column + 1}])")
            per_lanes.append(f"{name} = zero")
            term = f"{name} = add({name}, multiply(spread({{}}), load(arena, {{}} + j)))"
            for e in range(products[position]):
                per_run.append(f"w{column}_{e} = weights[from{column} + {e}]")
                per_run.append(f"s{column}_{e} = sources[from{column} + {e}] * k")
                per_lanes.append(term.format(f"w{column}_{e}", f"s{column}_{e}"))
            if not products[position]:
                per_lanes += [
                    f"for e in range(from{column}, to{column}):",
                    "    " + term.format("weights[e]", "sources[e] * k"),
                ]
        source = _source(2 + len(leaves) + 2 * len(products), per_run, per_lanes, names[members[0]])
        return FusedLoop(members[0], leaves, products, source)

    def _ufunc(self, position: int) -> tuple[int, int] | None:
        """NumPy's own loop for a node, if compiled code can call it and get the same bits."""
        operation, arguments, _ = self.graph[position]
        if not isinstance(operation, Pointwise) or not isinstance(operation.function, np.ufunc):
            return None
        if self.dtypes[position].kind != "f" or any(self.dtypes[each].kind == "O" for each in arguments):
            return None
        if operation.function is np.power and arguments[1] not in self.varying and self.graph[arguments[1]].size:
            return None  # its loop takes short cuts for some exponents, if it sees only one
        return inner_loop(operation.function)


def _source(columns: int, per_run: list[str], per_lanes: list[str], result: str) -> str:
    lines = [
        "def loop(arena, constants, table, length, sources, weights, k, out):",
        "    zero, one = spread(0.0), spread(1.0)",
        "    for i in range(length):",
        f"        row = i * {columns}",
        "        start, count = table[row] * k, table[row + 1] * k",
        *(" " * 8 + line for line in per_run),
        f"        for vector in range((count + {WIDTH - 1}) >> {WIDTH.bit_length() - 1}):",
        f"            j = vector * {WIDTH}",
        *(" " * 12 + line for line in per_lanes),
        f"            store(out, start + j, {result})",
    ]
    return "\n".join(lines) + "\n"


COPY = _source(3, ["at = table[row + 2] * k"], [], "load(arena, at + j)")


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
    return groups if (groups.loops or groups.ufuncs) and len(graph) - 1 in groups.inner else None
