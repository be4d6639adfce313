"""A numba type for a few numbers that the processor works on at once, for loops that LLVM would not vectorise well.

Vectors take arithmetic and comparisons lane by lane. A number, or a narrower vector, is repeated to fit a wider one.
LLVM maps any width onto the registers at hand, so nothing here is tied to one processor. No index is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

Vector = Any  # in a kernel's annotations: a vector, or an array of them
intrinsic: Any = extending.intrinsic  # its own annotations do not know that a call leaves out the typing context
COUNT_FROM = 2.0**52  # from here on, adding one to a float's bits adds one to its value


class VectorType(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"{width} x {dtype}")

    def unify(self, context: Any, other: types.Type) -> "VectorType | None":
        narrower = isinstance(other, VectorType) and other.dtype == self.dtype and self.width % other.width == 0
        return self if narrower or isinstance(other, types.Number) else None

    def can_convert_from(self, context: Any, other: types.Type) -> Conversion | None:
        return Conversion.safe if self.unify(context, other) else None


@register_model(VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.width))


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))


@lower_cast(types.Number, VectorType)
def _repeat_number(context: Any, builder: Any, old: Any, new: VectorType, value: Any) -> Any:
    value = context.cast(builder, value, old, new.dtype)
    return _pick(
        builder, builder.insert_element(context.get_value_type(new)(None), value, cgutils.int32_t(0)), [0] * new.width
    )


@lower_cast(VectorType, VectorType)
def _repeat_vector(context: Any, builder: Any, old: VectorType, new: VectorType, value: Any) -> Any:
    return _pick(builder, value, [lane % old.width for lane in range(new.width)])


def _widest(*kinds: types.Type) -> VectorType | None:
    return max((kind for kind in kinds if isinstance(kind, VectorType)), key=lambda kind: kind.width, default=None)


def _define(operation: Callable[..., Any], emit: Callable[..., Any], compares: bool = False) -> None:
    def result(a: types.Type, b: types.Type) -> VectorType | None:
        wide = _widest(a, b)
        return VectorType(types.boolean, wide.width) if wide and compares else wide

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide = _widest(*signature.args)
        return emit(builder, *(context.cast(builder, *pair, wide) for pair in zip(values, signature.args, strict=True)))

    type_callable(operation)(lambda context: result)
    for pair in [(VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)]:
        lower_builtin(operation, *pair)(lower)


for _name, _instruction in {
    "add": "fadd",
    "sub": "fsub",
    "mul": "fmul",
    "truediv": "fdiv",
    "and": "and_",
    "xor": "xor",
}.items():
    for _spelling in (f"__{_name}__", f"__i{_name}__"):
        _define(getattr(operator, _spelling), getattr(ir.IRBuilder, _instruction))
for _name, _sign in {"lt": "<", "le": "<=", "eq": "==", "ge": ">=", "gt": ">"}.items():
    _define(getattr(operator, _name), lambda builder, a, b, sign=_sign: builder.fcmp_ordered(sign, a, b), True)


def _lane_by_lane(name: str) -> Any:
    def typed(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind, full_name = values[0].type, f"llvm.{name}.v{vector.width}f{vector.dtype.bitwidth}"
            function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), full_name)
            return builder.call(function, values)

        return (vector(vector), emit) if isinstance(vector, VectorType) else None

    return intrinsic(typed)


magnitude, root = _lane_by_lane("fabs"), _lane_by_lane("sqrt")


@intrinsic(prefer_literal=True)
def repeat(typing: Any, number: types.Number, width: Any) -> Any:
    """A vector with this number in every lane."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    kind = VectorType(number if isinstance(number, types.Float) else types.float64, width.literal_value)
    return kind(kind, width), lambda context, builder, signature, values: values[0]


@intrinsic
def where(typing: Any, condition: VectorType, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where the condition holds, `no` in the others."""
    if not isinstance(condition, VectorType):
        return None
    kind = VectorType(types.float64, max(getattr(given, "width", 1) for given in (condition, yes, no)))
    signature = kind(VectorType(types.boolean, kind.width), kind, kind)
    return signature, lambda context, builder, signature, values: builder.select(*values)


@intrinsic
def count_opposite(typing: Any, count: VectorType, a: VectorType, b: VectorType) -> Any:
    """Add one to a count in the lanes where a and b differ in sign. The count must start at `COUNT_FROM`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = ir.VectorType(ir.IntType(64), count.width)
        so_far, first, second = (builder.bitcast(value, whole) for value in values)
        opposite = builder.lshr(builder.xor(first, second), whole([63] * count.width))
        return builder.bitcast(builder.add(so_far, opposite), values[0].type)

    return count(count, count, count), emit


@intrinsic
def bits(typing: Any, condition: VectorType) -> Any:
    """A whole number with one bit for each lane, the first lane lowest."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(condition.width)), ir.IntType(64))

    return (types.int64(condition), emit) if isinstance(condition, VectorType) else None


@intrinsic
def lowest_bit(typing: Any, word: types.Integer) -> Any:
    """The place of the lowest bit that is set: of `bits`, the first lane in which the condition holds."""
    return word(word), lambda context, builder, signature, values: builder.cttz(values[0], cgutils.false_bit)


@intrinsic(prefer_literal=True)
def fold(typing: Any, vector: VectorType, width: Any) -> Any:
    """Add the halves together until so many lanes are left. One lane is a number."""
    if not isinstance(vector, VectorType) or not isinstance(width, types.IntegerLiteral):
        return None
    left = width.literal_value

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = values[0]
        while (count := total.type.count) > left:
            lanes = list(range(count))
            total = builder.fadd(_pick(builder, total, lanes[: count // 2]), _pick(builder, total, lanes[count // 2 :]))
        return total if left > 1 else builder.extract_element(total, cgutils.int32_t(0))

    return (VectorType(vector.dtype, left) if left > 1 else vector.dtype)(vector, width), emit


@intrinsic
def fold_onto(typing: Any, total: VectorType, a: VectorType, b: VectorType) -> Any:
    """`total + fold(a * b, width of total)`, in an order that lets each product be fused with its sum."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        so_far, *factors = values
        for start in range(0, a.width, total.width):
            lanes = list(range(start, start + total.width))
            so_far = builder.fadd(so_far, builder.fmul(*(_pick(builder, factor, lanes) for factor in factors)))
        return so_far

    return total(total, a, a), emit


@intrinsic
def join(typing: Any, first: VectorType, second: VectorType) -> Any:
    """The lanes of one vector, then those of another."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.shuffle_vector(
            *values, ir.VectorType(ir.IntType(32), 2 * first.width)(list(range(2 * first.width)))
        )

    return VectorType(first.dtype, 2 * first.width)(first, first), emit


def _address(context: Any, builder: Any, array: types.Array, values: Any, kind: VectorType) -> Any:
    vector, data = context.get_value_type(kind), context.make_array(array)(context, builder, values[0]).data
    start = builder.gep(builder.bitcast(data, vector.element.as_pointer()), [values[1]])
    return builder.bitcast(start, vector.as_pointer())


@intrinsic(prefer_literal=True)
def load(typing: Any, array: types.Array, start: Any, width: Any) -> Any:
    """`width` numbers from the array's memory, after the first `start`. The array may hold numbers or vectors."""
    if array.layout != "C" or not isinstance(width, types.IntegerLiteral):
        return None
    kind = VectorType(getattr(array.dtype, "dtype", array.dtype), width.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values, kind), align=1)

    return kind(array, types.intp, width), emit


@intrinsic
def store(typing: Any, array: types.Array, start: Any, vector: VectorType) -> Any:
    """Write a vector into `array.flat`, from `start` on."""
    if array.layout != "C" or not isinstance(vector, VectorType) or vector.dtype != array.dtype:
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values, vector), align=1)

    return types.void(array, types.intp, vector), emit


@intrinsic(prefer_literal=True)
def as_vectors(typing: Any, array: types.Array, width: Any) -> Any:
    """The same memory as an array of vectors, which take the place of the last axis. That must be `width` long."""
    if array.layout != "C" or not isinstance(width, types.IntegerLiteral):
        return None
    kind = types.Array(VectorType(array.dtype, width.literal_value), array.ndim - 1, "C", aligned=False)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        old, new = context.make_array(array)(context, builder, values[0]), context.make_array(kind)(context, builder)
        shape, strides = (cgutils.unpack_tuple(builder, sizes)[:-1] for sizes in (old.shape, old.strides))
        data = builder.bitcast(old.data, new.data.type)
        context.populate_array(new, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=old.meminfo)
        context.nrt.incref(builder, kind, new._getvalue())
        return new._getvalue()

    return kind(array, width), emit
