"""Numba types for several doubles, held in vector registers.

The loops run across samples, and there may be as few as six. A compiler's own vectoriser leaves so short a loop
scalar. Each function here rounds exactly as its NumPy namesake does, and a truth value is 0.0 or 1.0.

Memory is given as an array, a pointer or an address, and an offset in doubles. Nothing checks its bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, models, register_model

from tdbcur_kernels import TILE, WIDTH

# Columns of a product that are summed at once. Four rows of a whole tile fit in the registers of AVX-512 only.
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
SPAN = TILE if "+avx512f" in _FEATURES.split(",") else WIDTH

_DOUBLE, _INTEGER = ir.DoubleType(), ir.IntType(32)
_ZERO, _ONE = (ir.Constant(ir.VectorType(_DOUBLE, WIDTH), [value] * WIDTH) for value in (0.0, 1.0))


class Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, count: int) -> None:
        super().__init__(f"lanes{count}")
        self.count = count


register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(_DOUBLE, kind.count)))


def _pointer(kind: Any, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    base = arguments[0]
    if isinstance(signature.args[0], types.Array):
        base = context.make_array(signature.args[0])(context, builder, base).data
    elif isinstance(signature.args[0], types.Integer):
        base = builder.inttoptr(base, _DOUBLE.as_pointer())
    return builder.bitcast(builder.gep(base, [arguments[1]]), context.get_value_type(kind).as_pointer())


def _loader(kind: Any) -> Any:
    def build(*call: Any) -> Any:
        return call[1].load(_pointer(kind, *call), align=8)

    return intrinsic(lambda _, memory, offset: (kind(memory, types.intp), build))


def _spreader(kind: Lanes) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = ir.Constant(context.get_value_type(kind), None)
        first = builder.insert_element(zero, arguments[0], _INTEGER(0))
        return builder.shuffle_vector(first, zero, ir.Constant(ir.VectorType(_INTEGER, kind.count), None))

    return intrinsic(lambda _, value: (kind(types.float64), build))


load_one, load, load_span = map(_loader, (types.float64, Lanes(WIDTH), Lanes(SPAN)))
spread, spread_span = map(_spreader, (Lanes(WIDTH), Lanes(SPAN)))


@intrinsic
def store(_: Any, memory: Any, offset: Any, value: Any) -> Any:
    def build(*call: Any) -> None:
        call[1].store(call[3][2], _pointer(value, *call), align=8)

    return types.void(memory, types.intp, value), build


@intrinsic
def store_past_cache(_: Any, memory: Any, offset: Any, value: Any) -> Any:
    """The place must be aligned to the size of `value`."""

    def build(*call: Any) -> None:
        instruction = call[1].store(call[3][2], _pointer(value, *call), align=8 * value.count)
        instruction.set_metadata("nontemporal", call[1].module.add_metadata([_INTEGER(1)]))

    return types.void(memory, types.intp, value), build


@intrinsic
def call_at(_: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address`, which takes a tuple's integers or pointers and returns nothing."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> None:
        values = cgutils.unpack_tuple(builder, given[1])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), values)

    return types.void(types.intp, arguments), build


@intrinsic
def address_of(_: Any, memory: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        word = context.get_value_type(types.intp)
        return builder.ptrtoint(_pointer(types.float64, context, builder, signature, [given[0], word(0)]), word)

    return types.intp(memory), build


@intrinsic
def as_words(_: Any, pointer: Any) -> Any:
    kind = types.CPointer(types.intp)
    return kind(pointer), lambda context, builder, _, given: builder.bitcast(given[0], context.get_value_type(kind))


def _of_one(build: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: (a(a), lambda *call: build(call[1], *call[3])))


def _of_two(build: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: (a(a, a), lambda *call: build(call[1], *call[3])))


def _of_three(build: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b, c: (a(a, a, a), lambda *call: build(call[1], *call[3])))


def _llvm(name: str) -> Callable[..., Any]:
    def build(builder: Any, *given: Any) -> Any:
        kind = given[0].type
        suffix = f"v{kind.count}f64" if isinstance(kind, ir.VectorType) else "f64"
        signature = ir.FunctionType(kind, [kind] * len(given))
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), given)

    return build


def _comparison(sign: str) -> Any:
    return _of_two(lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), _ONE, _ZERO))


def _extreme(sign: str) -> Any:
    """A NaN in either argument is passed on."""

    def build(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.or_(builder.fcmp_ordered(sign, a, b), builder.fcmp_unordered("!=", a, a)), a, b)

    return _of_two(build)


where = _of_three(lambda builder, truth, a, b: builder.select(builder.fcmp_unordered("!=", truth, _ZERO), a, b))
multiply_add = _of_three(_llvm("fmuladd"))
add = _of_two(lambda builder, a, b: builder.fadd(a, b))
subtract = _of_two(lambda builder, a, b: builder.fsub(a, b))
multiply = _of_two(lambda builder, a, b: builder.fmul(a, b))
divide = _of_two(lambda builder, a, b: builder.fdiv(a, b))
negative = _of_one(lambda builder, a: builder.fneg(a))
absolute, sqrt = _of_one(_llvm("fabs")), _of_one(_llvm("sqrt"))
less, less_equal, equal = map(_comparison, ("<", "<=", "=="))
maximum, minimum = _extreme(">"), _extreme("<")
