"""A stand-in for SciPy's sparse matrices and arrays. Its pattern is the same for every sample."""

import operator
from collections.abc import Callable
from functools import partialmethod, reduce
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_adapters.graph.nodes import starts_of
from tdbcur_adapters.traced import entries as algebra
from tdbcur_adapters.traced.entries import Entries, Numbering
from tdbcur_adapters.traced.linear import sparse_product
from tdbcur_adapters.traced.signatures import following
from tdbcur_adapters.traced.stand_ins import as_array, has_stand_in, in_order, known, lifted, refuse

PATTERN = "a sparsity pattern that depends"
SAME_PATTERN = "List every entry that any sample may have, and make the value zero where a sample has none."
WITH_DATA = "csr", "csc", "coo"


class Matrix:
    """It acts as an instance of `kind`.

    A sum of constant matrices, each times a number, is kept as those `terms`, since (I + nu * A) @ u is quickest so.
    """

    holds_stand_in = True
    __array_ufunc__ = None
    ndim = 2

    def __init__(self, kind: Any, entries: Entries | None = None, terms: list[tuple[Any, Any]] | None = None) -> None:
        self.kind, self._entries, self._terms, self._lent = kind, entries, terms or [], False
        self.shape = entries.shape if entries else self._terms[0][1].shape

    @staticmethod
    def of(value: Any, kind: Any = scipy.sparse.coo_array) -> "Matrix":
        """Any sparse or dense matrix. A dense one becomes a `kind`."""
        value = lifted(value)
        if isinstance(value, Matrix):
            return value
        if bool(scipy.sparse.issparse(value)):
            return Matrix(type(value), terms=[(1, value.copy())])
        return Matrix(kind, algebra.of_dense(value))

    __class__ = property(lambda self: self.kind)
    format = property(lambda self: self.kind.__name__[:3])
    dtype = property(lambda self: self.entries.data.dtype)
    nnz = size = property(lambda self: len(self.entries.row))
    T = property(lambda self: self.transpose())
    A = property(lambda self: self.toarray())
    real = property(lambda self: self._mapped(np.real))
    imag = property(lambda self: self._mapped(np.imag))
    row = property(lambda self: self._stored().row)
    col = property(lambda self: self._stored().col)
    coords = property(lambda self: self._stored()[:2])
    indices = property(lambda self: self._stored()[self.format != "csc"])

    @property
    def entries(self) -> Entries:
        if self._entries is None:
            parts = [(factor, algebra.of_sparse(matrix)) for factor, matrix in self._terms]
            self._entries = algebra.added(*(part._replace(data=factor * part.data) for factor, part in parts))
        return self._entries._replace(data=lifted(self._entries.data).copy()) if self._lent else self._entries

    @property
    def indptr(self) -> Any:
        axis = int(self.format == "csc")
        return starts_of(np.bincount(self._stored()[axis], minlength=self.shape[axis]))

    @property
    def data(self) -> Any:
        return self._stored().data

    @data.setter
    def data(self, values: Any) -> None:
        self._entries = self._stored()._replace(data=as_array(values))

    def stored_as(self, entries: Entries) -> "Matrix":
        """With its values in just this order, which the user's code may rely on."""
        self._entries, self._terms, self._lent = entries, [], True
        return self

    def known(self, what: str, remedy: str = "") -> Any:
        """SciPy's own matrix, if the values depend on t alone."""
        row, col, data, shape = self.entries
        return self.kind(scipy.sparse.coo_array((known(data, what, remedy), (row, col)), shape))

    def asformat(self, format: str | None, copy: bool = False) -> "Matrix":
        if format in (None, self.format):
            return self.copy() if copy else self
        return self.as_kind(getattr(scipy.sparse, f"{format}{self.kind.__name__[3:]}"))

    def as_kind(self, kind: Any) -> "Matrix":
        return Matrix(kind, terms=self._terms) if self._terms else Matrix(kind, self.entries)

    tocsr, tocsc, tocoo = partialmethod(asformat, "csr"), partialmethod(asformat, "csc"), partialmethod(asformat, "coo")
    tolil, todok, todia = partialmethod(asformat, "lil"), partialmethod(asformat, "dok"), partialmethod(asformat, "dia")

    def copy(self) -> "Matrix":
        return Matrix(self.kind, self.entries).stored_as(self.entries) if self._lent else self.as_kind(self.kind)

    def toarray(self, order: Any = None) -> Any:
        return in_order(algebra.dense(self.entries), order)

    todense = toarray

    def transpose(self, axes: Any = None, copy: bool = False) -> "Matrix":
        kind = type(_example(self.kind).T)
        return Matrix(kind, terms=[(a, M.T) for a, M in self._terms]) if self._terms else Matrix(kind, self.entries.T)

    def conjugate(self, copy: bool = True) -> "Matrix":
        return self._mapped(np.conjugate)

    conj = conjugate

    def astype(self, dtype: Any, copy: bool = True) -> "Matrix":
        return self._mapped(lambda data: data.astype(dtype)) if copy or self.dtype != dtype else self

    def power(self, n: Any) -> "Matrix":
        return self._mapped(lambda data: data**n)

    def eliminate_zeros(self) -> None:
        """An entry that is zero for one sample may not be for the next, so all stay."""

    def sum_duplicates(self) -> None:
        self._become(algebra.summed(self.entries))

    sort_indices = sum_duplicates

    def sum(self, axis: int | None = None) -> Any:
        entries = self.entries
        if axis is None:
            return entries.data.sum()
        sums = algebra.totals(entries[0] if axis % 2 else entries[1], entries.data, self.shape[1 - axis % 2])
        return np.expand_dims(sums, axis) if self._is_matrix else sums

    def diagonal(self, k: int = 0) -> Any:
        return self._moved(lambda matrix: matrix.diagonal(k))

    def setdiag(self, values: Any, k: int = 0) -> None:
        values = as_array(values)
        length = len(range(max(-k, 0), min(self.shape[0], self.shape[1] - k))[: len(values) if values.ndim else None])
        row = np.arange(length) + max(-k, 0)
        self[row, row + k] = values[:length] if values.ndim else values

    def multiply(self, other: Any) -> Any:
        other = _operand(other)
        if not isinstance(other, Matrix) and not other.ndim:
            return self._scaled(other)
        if isinstance(other, Matrix) and other.shape == self.shape:
            return Matrix(self._kind(other, operator.add), algebra.elementwise(self.entries, other.entries))
        entries = algebra.summed(self.entries)
        factors = np.broadcast_to(other.toarray() if isinstance(other, Matrix) else other, self.shape)
        return Matrix(self.kind, entries._replace(data=entries.data * factors[entries.row, entries.col])).tocoo()

    def __matmul__(self, other: Any) -> Any:
        other = _operand(other)
        if isinstance(other, Matrix):
            return Matrix(self._kind(other, operator.matmul), algebra.product(self.entries, other.entries))
        if not self._terms:
            return algebra.applied(self.entries, other)
        products = [(factor, sparse_product(matrix, other)) for factor, matrix in self._terms]
        return reduce(
            operator.add, (each if type(factor) is int and factor == 1 else factor * each for factor, each in products)
        )

    def dot(self, other: Any) -> Any:
        return self @ other if np.ndim(other) else self * other

    def __rmatmul__(self, other: Any) -> Any:
        other = _operand(other)
        return other @ self if isinstance(other, Matrix) else (self.T @ other.T).T

    def __mul__(self, other: Any) -> Any:
        return self @ other if self._is_matrix and np.ndim(other) else self.multiply(other)

    def __rmul__(self, other: Any) -> Any:
        return self.__rmatmul__(other) if self._is_matrix and np.ndim(other) else self.multiply(other)

    def __truediv__(self, other: Any) -> Any:
        return self.multiply(1 / as_array(other))

    def __imul__(self, other: Any) -> Any:
        return self * other if np.ndim(other) else self._become((self * other).entries)

    def __itruediv__(self, other: Any) -> Any:
        return self._become((self / other).entries)

    def __neg__(self) -> "Matrix":
        return self._scaled(-1)

    def __abs__(self) -> "Matrix":
        return self._mapped(np.abs)

    def __pow__(self, n: int) -> Any:
        return reduce(operator.matmul, [self] * n) if self._is_matrix else self.power(n)

    def __add__(self, other: Any) -> Any:
        other = _operand(other)
        if not isinstance(other, Matrix):
            return self.toarray() + other if other.ndim or has_stand_in(other) or other else self.copy()
        kind = self._kind(other, operator.add)
        if self._terms and other._terms and self.shape == other.shape:
            return Matrix(kind, terms=self._terms + other._terms)
        return Matrix(kind, algebra.added(self.entries, other.entries))

    def __radd__(self, other: Any) -> Any:
        other = _operand(other)
        return other + self if isinstance(other, Matrix) else self + other

    def __sub__(self, other: Any) -> Any:
        return self + -_operand(other)

    def __rsub__(self, other: Any) -> Any:
        return (-self).__radd__(other)

    __iadd__, __isub__ = __add__, __sub__

    def __getitem__(self, key: Any) -> Any:
        key = known(key, PATTERN, SAME_PATTERN)
        return self._moved(lambda matrix: matrix[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        key, value, old = known(key, PATTERN, SAME_PATTERN), _operand(value), self.entries
        key = key if isinstance(key, tuple) else (key, slice(None))
        row, col = (np.arange(size)[part] for size, part in zip(self.shape, key, strict=True))
        if any(isinstance(part, slice) for part in key):  # every pair, of which there may be too many to list
            row, col = row.ravel(), col.ravel()
            cleared = np.isin(old.row, row) & np.isin(old.col, col)
            block = _block(value, (len(row), len(col)))
            new = Entries(row[block.row], col[block.col], block.data, self.shape)
        else:
            row, col = np.broadcast_arrays(row, col)
            value = value.toarray() if isinstance(value, Matrix) else value
            data = value.ravel() if value.size == row.size else np.broadcast_to(value, row.shape).ravel()
            new = Entries(row.ravel(), col.ravel(), data, self.shape)
            cleared = np.isin(old.places, new.places)
        new = new.where(len(new.row) - 1 - np.unique(new.places[::-1], return_index=True)[1])  # the last one stays
        self._become(algebra.added(old.where(~cleared), new))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(self.kind, name):
            raise AttributeError(name)
        if name in ("nonzero", "count_nonzero"):
            return getattr(self.known(PATTERN, SAME_PATTERN), name)
        return getattr(self.known(f"a sparse matrix's .{name}, used"), name)

    @property
    def _is_matrix(self) -> bool:
        return issubclass(self.kind, scipy.sparse.spmatrix)

    def _kind(self, other: "Matrix", operation: Callable[[Any, Any], Any]) -> Any:
        return type(operation(_example(self.kind), _example(other.kind)))

    def _scaled(self, factor: Any) -> "Matrix":
        if self._terms:
            return Matrix(self.kind, terms=[(own * factor, matrix) for own, matrix in self._terms])
        return Matrix(self.kind, self.entries._replace(data=self.entries.data * factor))

    def _mapped(self, function: Callable[[Any], Any]) -> "Matrix":
        entries = algebra.summed(self.entries)
        return Matrix(self.kind, entries._replace(data=function(entries.data)))

    def _moved(self, move: Callable[[Any], Any]) -> Any:
        numbering = Numbering()
        kind = self.kind if self.format in ("csr", "csc") else self.tocsr().kind
        result = move(numbering.matrix(self.entries, kind))
        found = numbering.found(result)
        return Matrix(type(result), found) if isinstance(found, Entries) else found

    def _become(self, entries: Entries) -> "Matrix":
        self._entries, self._terms, self._lent = entries, [], False
        return self

    def _stored(self) -> Entries:
        """The entries in the order of this format, with values that are its own to write to."""
        if self.format not in WITH_DATA:
            refuse(
                f"the inner arrays of a {self.format} matrix that differs by sample", "Convert it by .tocsr() first."
            )
        if not self._lent:
            entries = self.entries
            if self.format != "coo":
                entries = algebra.summed(entries.T).T if self.format == "csc" else algebra.summed(entries)
            self.stored_as(entries._replace(data=entries.data.copy()))
        assert self._entries
        return self._entries


for _name in ("astype", "power", "sum", "toarray", "todense"):  # the others take all that SciPy's do
    setattr(Matrix, _name, following(getattr(scipy.sparse.csr_array, _name), getattr(Matrix, _name)))


def of_ufunc(ufunc: np.ufunc, *operands: Any) -> Any:
    """A ufunc that an operator called, with a stand-in on one side and a sparse matrix on the other."""
    methods = {np.multiply: "mul", np.divide: "truediv", np.add: "add", np.subtract: "sub", np.matmul: "matmul"}
    first = scipy.sparse.issparse(operands[0])
    name = f"__{'' if first else 'r'}{methods.get(ufunc)}__"
    if not hasattr(Matrix, name):
        refuse(f"np.{ufunc.__name__} with a sparse matrix", "Apply it to the matrix's .data.")
    return getattr(Matrix.of(operands[not first]), name)(operands[first])


def _operand(value: Any) -> Any:
    return Matrix.of(value) if scipy.sparse.issparse(value) else as_array(value)


def _example(kind: Any) -> Any:
    return kind(np.ones((1, 1)))  # SciPy cannot multiply empty DIA matrices


def _block(value: Any, shape: tuple[int, int]) -> Entries:
    if isinstance(value, Matrix):
        if value.shape == shape:
            return algebra.summed(value.entries)
        value = value.toarray()
    if not has_stand_in(value) and not value.any():
        return Entries(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0, value.dtype), shape)
    return algebra.of_dense(
        value.reshape(shape) if value.size == shape[0] * shape[1] else np.broadcast_to(value, shape)
    )
