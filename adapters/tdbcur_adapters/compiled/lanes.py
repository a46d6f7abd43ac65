"""A Numba type for eight doubles, held in vector registers.

The loops run across samples, and there may be as few as six. A compiler's own vectoriser leaves so short a loop
scalar. Each function here rounds exactly as its NumPy namesake does, and a truth value is 0.0 or 1.0.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from tdbcur_adapters.compiled.groups import WIDTH

VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
ZERO, ONE = (ir.Constant(VECTOR, [value] * WIDTH) for value in (0.0, 1.0))


class Lanes(types.Type):  # type: ignore[misc]
    pass


LANES = Lanes("lanes")
register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    return LANES(array, types.intp), lambda *call: call[1].load(_pointer(*call), align=8)


@intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    def build(*call: Any) -> None:
        call[1].store(call[3][2], _pointer(*call), align=8)

    return types.void(array, types.intp, LANES), build


@intrinsic
def spread(_: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ZERO, arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, ZERO, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), [0] * WIDTH))

    return LANES(types.float64), build


def _of_one(build: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: (LANES(LANES), lambda *call: build(call[1], *call[3])))


def _of_two(build: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: (LANES(LANES, LANES), lambda *call: build(call[1], *call[3])))


def _of_three(build: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b, c: (LANES(LANES, LANES, LANES), lambda *call: build(call[1], *call[3])))


def _llvm(name: str) -> Callable[..., Any]:
    def build(builder: Any, *given: Any) -> Any:
        kind = ir.FunctionType(VECTOR, [VECTOR] * len(given))
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), given)

    return build


def _comparison(sign: str) -> Any:
    return _of_two(lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), ONE, ZERO))


def _extreme(sign: str) -> Any:
    """A NaN in either argument is passed on."""

    def build(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.or_(builder.fcmp_ordered(sign, a, b), builder.fcmp_unordered("!=", a, a)), a, b)

    return _of_two(build)


where = _of_three(lambda builder, condition, a, b: builder.select(builder.fcmp_unordered("!=", condition, ZERO), a, b))
multiply_add = _of_three(_llvm("fmuladd"))
add = _of_two(lambda builder, a, b: builder.fadd(a, b))
subtract = _of_two(lambda builder, a, b: builder.fsub(a, b))
multiply = _of_two(lambda builder, a, b: builder.fmul(a, b))
divide = _of_two(lambda builder, a, b: builder.fdiv(a, b))
negative = _of_one(lambda builder, a: builder.fneg(a))
absolute, sqrt = _of_one(_llvm("fabs")), _of_one(_llvm("sqrt"))
less, less_equal, equal = map(_comparison, ("<", "<=", "=="))
maximum, minimum = _extreme(">"), _extreme("<")
