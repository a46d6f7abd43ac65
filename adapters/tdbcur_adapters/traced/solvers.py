"""NumPy's and SciPy's linear solvers: what each records, and how its solutions are captured.

A solve with a matrix that is the same for all samples is a linear map like any other. One with a matrix that differs
makes the function *implicit*, and it is then recorded beside an example. Every solve is then a `Solve`, unless its
matrix was factorised beforehand.
"""

import functools
import inspect
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from tdbcur_adapters.graph.nodes import Function
from tdbcur_adapters.graph.solves import Solve
from tdbcur_adapters.traced import entries as algebra
from tdbcur_adapters.traced.capture import captured, key_here
from tdbcur_adapters.traced.entries import Entries
from tdbcur_adapters.traced.linear import overwriting, whole_array
from tdbcur_adapters.traced.loops import PARAMETER, STALE, STATE
from tdbcur_adapters.traced.matrices import Matrix
from tdbcur_adapters.traced.memory import active
from tdbcur_adapters.traced.refusal import NeedsExample, is_library, labelled
from tdbcur_adapters.traced.reuse import called
from tdbcur_adapters.traced.signatures import bound, require_honoured
from tdbcur_adapters.traced.stand_ins import (
    RULES,
    StandIn,
    as_array,
    fresh,
    has_stand_in,
    known,
    lifted,
    recording,
    refuse,
    watched,
)
from tdbcur_adapters.traced.zeros import possible

Arguments = dict[str, Any]  # a call's arguments by name, with the defaults
MatrixReader = Callable[[Arguments], Entries]
# The options that say what the system is, or how closely it is solved.
OF_SYSTEM = "assume_a atol lower rtol shift trans transposed unit_diagonal"
# Those that only steer the way to its solution, or report on it. The rows solve exactly.
OF_METHOD = (
    "permc_spec use_umfpack diag_pivot_thresh relax panel_size options drop_tol fill_factor drop_rule x0 M M1 M2 "
    "maxiter restart inner_m outer_k outer_v store_outer_Av prepend_outer_v m k CU discard_C truncate callback "
    "callback_type show check"
)
OF_FACTORS = "a factorisation's solve"
HONOURED = {*OF_SYSTEM.split(), *OF_METHOD.split(), *(f"overwrite_{name}" for name in ("a", "A", "ab", "b"))}


class Factorisation:
    """A recorded matrix, in place of its factors. An `incomplete` one can only precondition."""

    holds_stand_in = True

    def __init__(self, entries: Entries, *, incomplete: bool = False) -> None:
        self.entries, self.shape, self._incomplete = entries, entries.shape, incomplete

    def solve(self, rhs: Any, trans: str = "N") -> Any:
        if self._incomplete:
            refuse("an incomplete factorisation that is not just a preconditioner", "Use splu.")
        return _solution(OF_FACTORS, _turned(self.entries, "NTH".index(trans)), as_array(rhs))

    def known(self, what: str, remedy: str = "") -> Any:
        refuse("the factors of a matrix that differs by sample", "Only solve with them.")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self.known(name)


class RealFactorisation:
    """SciPy's own, with its `solve` watched over."""

    def __init__(self, original: Any) -> None:
        self._original, self.solve = original, real_solve(original.solve)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)


def real_solve(original: Function) -> Function:
    def record(rhs: Any, trans: str = "N") -> Any:
        return _constant(original, "solve", 0, (rhs, trans), {})

    return _solver(original, record)


def with_real_factors(value: Any) -> Any:
    """`value`, or a replacement if it is a `SuperLU` or its `solve`."""
    if type(value).__name__ == "SuperLU":
        return RealFactorisation(value)
    return (
        real_solve(value) if callable(value) and type(getattr(value, "__self__", None)).__name__ == "SuperLU" else value
    )


def _solver(original: Function, record: Function) -> Function:
    @functools.wraps(original)
    def replacement(*arguments: Any, **options: Any) -> Any:
        users = not is_library(sys._getframe(1).f_globals)
        if active() and (users or has_stand_in((arguments, options))):
            arguments, options = bound(original, arguments, options)
            return record(*arguments, **options)
        return captured(original, arguments, options) if users else original(*arguments, **options)

    return replacement


def _bound(original: Function, arguments: Any, options: Any) -> Arguments:
    given = inspect.signature(original).bind(*lifted(arguments), **lifted(options))
    given.apply_defaults()
    return given.arguments | {"first": given.args[0]}


def _varies(value: Any) -> bool:
    value = lifted(value)
    if isinstance(value, list | tuple):
        return any(map(_varies, value))
    if isinstance(value, Matrix | Factorisation):
        return _varies(value.entries.data)
    return isinstance(value, StandIn) and bool(value.sources & (STATE | PARAMETER | STALE))


def _constant(original: Function, name: str, slot: int, arguments: Any, options: Any) -> Any:
    """A solve that is a linear map, or that is just done."""
    if has_stand_in((arguments, options)):
        result = whole_array(original, name, slot, arguments, options)
    else:
        result = watched(original(*lifted(arguments), **lifted(options)))
    x = result[0] if isinstance(result, tuple) else result
    if example := recording().example:
        example.solves[key_here(math.prod(x.shape))] += 1
    return result


def direct(read: MatrixReader, position: int = 1) -> Callable[[Function], Function]:
    """For a solver whose right-hand side, named b, follows `position` arguments that give its matrix."""

    def replace(original: Function) -> Function:
        name = original.__name__
        factors = name.endswith(("_solve", "_solve_banded"))

        def record(*arguments: Any, **options: Any) -> Any:
            *matrix, b = lifted(arguments)
            traced = has_stand_in((arguments, options))
            solved = _varies(matrix) or (recording().example and traced and not factors)
            if scipy.sparse.issparse(b) and (solved or has_stand_in(b)):
                x = record(*matrix, Matrix.of(b).toarray(), **options)
                A = Matrix.of(matrix[0], scipy.sparse.csc_array)
                return Matrix.of(x, (A if A.format == "csr" else A.tocsc()).kind) if x.ndim > 1 else x
            if not solved:
                x = _constant(original, name, position, arguments, options)
                return overwriting(name, options, b, x) if traced else x
            require_honoured(name, options, HONOURED)
            given, sides = _bound(original, arguments, options), as_array(b)
            if name == "spsolve" and sides.size == len(sides):
                sides = sides.ravel()
            stacked = max(0 if factors else np.ndim(matrix[-1]), sides.ndim) > 2
            x = _solutions_of_stack(name, read, given, sides) if stacked else _solution(name, read(given), sides)
            return overwriting(name, options, b, x)

        return _solver(original, record)

    return replace


def iterative(original: Function) -> Function:
    """The rows solve exactly, so the first guess and the preconditioner do not matter to them."""

    def record(*arguments: Any, **options: Any) -> Any:
        given = _bound(original, arguments, options)
        if not has_stand_in((arguments, options)):
            return _constant(original, original.__name__, 1, arguments, options)
        if isinstance(given["A"], scipy.sparse.linalg.LinearOperator):
            refuse(f"{original.__name__} with a LinearOperator, which has no rows", "Give it the sparse matrix itself.")
        require_honoured(original.__name__, options, HONOURED)
        A = Matrix.of(given["A"])
        if "shift" in options:
            A = A - Matrix.of(scipy.sparse.eye_array(A.shape[0], dtype=A.dtype)) * given["shift"]
        limits = [given.get(name) or 0.0 for name in ("rtol", "atol")]
        limits = [1e-5 if has_stand_in(each) else float(each) for each in limits]
        return _solution(original.__name__, A.entries, as_array(given["b"]).ravel(), *limits), 0

    return _solver(original, record)


def factorising(read: MatrixReader) -> Callable[[Function], Function]:
    def replace(original: Function) -> Function:
        name = original.__name__

        @functools.wraps(original)
        def replacement(*arguments: Any, **options: Any) -> Any:
            if is_library(sys._getframe(1).f_globals):
                return original(*arguments, **options)
            if not active() or not _varies((given := _bound(original, arguments, options))["first"]):
                arguments, options = (
                    known((arguments, options), "a matrix that depends") if active() else (arguments, options)
                )
                result = called(original, arguments, options)
                return result if name == "spilu" else with_real_factors(result)
            require_honoured(name, options := bound(original, arguments, options)[1], HONOURED)
            overwriting(name, options)
            factors = Factorisation(read(given), incomplete=name == "spilu")
            if name in ("lu_factor", "cho_factor"):
                return factors, given.get("lower")
            return factors.solve if name == "factorized" else factors

        return replacement

    return replace


def _solution(name: str, entries: Entries, b: Any, *limits: float) -> Any:
    """Several right-hand sides are one system, whose matrix is A ⊗ I. An iteration has the `limits` rtol and atol."""
    recorder = recording()
    if not recorder.example:
        recorder.refuse(
            f"{name} in a step that was first seen without one", "Let it solve at every step.", NeedsExample
        )
    if entries.shape != (len(b), len(b)):
        raise ValueError(f"a matrix of shape {entries.shape} cannot solve for shape {b.shape}")
    if b.size > len(b):
        entries = algebra.kron(entries, algebra.identity(b.size // len(b), entries.data.dtype))
    entries, key = algebra.summed(entries), key_here(b.size)
    (rtol, atol), ordinal, sparse = limits or (0.0, 0.0), recorder.example.solves[key], name in ("spsolve", OF_FACTORS)
    solve = Solve(algebra.pattern(entries), key, ordinal, labelled(name), rtol, atol, bool(limits), sparse)
    arguments = [each.rows() if isinstance(each, StandIn) else recorder.constant(each) for each in (entries.data, b)]
    node = recorder.add(solve, arguments, b.size, made_of=(key, solve.pattern))
    recorder.example.solves[key] += recorder.nodes[node].operation is solve
    recorder.sources[node] |= STATE  # even a steady solution is no mere function of a parameter
    return fresh(node, b.shape, np.result_type(entries.data.dtype, b.dtype, np.float32))


def _solutions_of_stack(name: str, read: MatrixReader, given: Arguments, b: Any) -> Any:
    """Many systems are one with a block diagonal. The matrices and the sides broadcast against each other."""
    key, columns = "ab" if "ab" in given else "first", b if b.ndim > 1 else b[:, None]
    own = () if isinstance(given[key], tuple) else np.shape(given[key])[:-2]
    stack = np.broadcast_shapes(own, columns.shape[:-2])
    if own:
        a = np.broadcast_to(as_array(given[key]), stack + np.shape(given[key])[-2:])
        entries = read(given | {key: a.reshape(-1, *a.shape[-2:])})
    else:
        entries = algebra.kron(algebra.identity(math.prod(stack), np.int8), read(given))
    x = _solution(name, entries, np.broadcast_to(columns, stack + columns.shape[-2:]).reshape(-1, columns.shape[-1]))
    return x.reshape(*stack, *b.shape[-2:])


def _turned(entries: Entries, how: Any) -> Entries:
    """As it is, transposed, or also conjugated, for 0, 1 and 2."""
    how = "NTC".index(how) if isinstance(how, str) else int(how)
    return entries if not how else entries.T if how == 1 else _conjugated(entries.T)


def _conjugated(entries: Entries) -> Entries:
    return entries._replace(data=np.conj(entries.data)) if entries.data.dtype.kind == "c" else entries


def _triangle(entries: Entries, lower: bool, *, strict: bool = False) -> Entries:
    return entries.where((entries.row - entries.col) * (1 if lower else -1) >= strict)


def _mirrored(entries: Entries, lower: bool, *, hermitian: bool = True) -> Entries:
    """The matrix that a symmetric solver sees, since it reads one triangle."""
    other = _triangle(entries, lower, strict=True).T
    return algebra.added(_triangle(entries, lower), _conjugated(other) if hermitian else other)


def _band(band: Any, above: int) -> Entries:
    """A stack of bands gives a block diagonal."""
    band = as_array(band)
    size, count = band.shape[-1], math.prod(band.shape[:-2])
    block, line, col = np.indices((count, *band.shape[-2:])).reshape(3, -1)
    row = col + line - above
    entries = Entries(block * size + row, block * size + col, band.ravel(), (count * size, count * size))
    return entries.where((row >= 0) & (row < size))


def read_matrix(given: Arguments) -> Entries:
    """A stack of dense matrices gives a block diagonal."""
    if np.ndim(a := given["first"]) <= 2:
        return Matrix.of(a).entries
    size = a.shape[-1]
    row, col = np.nonzero(possible(a := a.reshape(-1, size)))
    return Entries(row, row // size * size + col, a[row, col], (len(a), len(a)))


def read_dense(given: Arguments) -> Entries:
    entries, kind = read_matrix(given), (given.get("assume_a") or "general")
    if kind[:3] in ("sym", "her", "pos"):
        entries = _mirrored(entries, given["lower"], hermitian=kind[:3] != "sym")
    elif kind.endswith("triangular"):
        entries = _triangle(entries, kind.startswith("lower"))
    elif kind.endswith("diagonal"):
        entries = entries.where(abs(entries.row - entries.col) <= kind.startswith("tri"))
    return _turned(entries, given.get("transposed", 0))


def read_triangular(given: Arguments) -> Entries:
    entries = _triangle(read_matrix(given), given["lower"], strict=given["unit_diagonal"])
    entries = algebra.added(entries, algebra.identity(entries.shape[0], np.int8)) if given["unit_diagonal"] else entries
    return _turned(entries, given.get("trans", 0))


def read_banded(given: Arguments) -> Entries:
    return _band(given["ab"], given["first"][1])


def read_symmetric(given: Arguments) -> Entries:
    if "ab" not in given:
        return _mirrored(read_matrix(given), given["lower"])
    return _mirrored(_band(given["ab"], 0 if given["lower"] else np.shape(given["ab"])[-2] - 1), given["lower"])


def read_factors(given: Arguments) -> Entries:
    factors = given["first"][0]
    if not isinstance(factors, Factorisation):
        refuse("a solve with factors that were changed or made by hand", "Pass what the factorisation returned.")
    return _turned(factors.entries, given.get("trans", 0))


SOLVERS: dict[str, dict[str, Callable[[Any], Any]]] = {
    "numpy.linalg": {"solve": direct(read_dense)},
    "scipy.linalg": {
        "solve": direct(read_dense),
        "solve_triangular": direct(read_triangular),
        "solve_banded": direct(read_banded, 2),
        "solveh_banded": direct(read_symmetric),
        "lu_solve cho_solve cho_solve_banded": direct(read_factors),
        "lu_factor": factorising(read_matrix),
        "cho_factor cholesky_banded": factorising(read_symmetric),
    },
    "scipy.sparse.linalg": {
        "spsolve": direct(read_matrix),
        "spsolve_triangular": direct(read_triangular),
        "splu spilu factorized": factorising(read_matrix),
        "cg gmres bicgstab bicg cgs lgmres gcrotmk minres qmr tfqmr": iterative,
    },
}
RULES[np.linalg.solve] = direct(read_dense)(np.linalg.solve)  # where the name was out of reach, as in a partial
