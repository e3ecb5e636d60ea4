"""Register-wide real and complex values for numba: arithmetic, loads and stores.

`+`, `-` and `*` work between vectors and with scalars. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .jit import instruction
from .machine import LANES

FUSE = ("contract",)  # lets LLVM turn a product and a sum into one FMA
Parts = Sequence[Any]  # the LLVM vectors of a value: [real] or [real, imaginary]


class Vector(types.Type):
    def __init__(self, name: str, scalar: types.Type, parts: int) -> None:
        self.scalar, self.parts = scalar, parts
        super().__init__(name)

    @property
    def register(self) -> ir.VectorType:
        element = ir.FloatType() if self.scalar == types.float32 else ir.DoubleType()
        return ir.VectorType(element, LANES)


REALS = Vector("reals", types.float32, 1)
DOUBLES = Vector("doubles", types.float64, 1)
COMPLEXES = Vector("complexes", types.float32, 2)


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.LiteralStructType([kind.register] * kind.parts))


def shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(first, second, mask)


def _repeat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), None)
    return shuffle(
        builder, builder.insert_element(empty, scalar, ir.IntType(32)(0)), empty, [0] * LANES
    )


def _parts(context: Any, builder: Any, value: Any, kind: Any, scalar: types.Type) -> Parts:
    """Unpack a vector, or repeat a number over the lanes at the precision `scalar`."""
    if isinstance(kind, Vector):
        return cgutils.unpack_tuple(builder, value, kind.parts)
    if isinstance(kind, types.Complex):
        single = context.cast(builder, value, kind, types.complex64)
        return [_repeat(builder, part) for part in cgutils.unpack_tuple(builder, single, 2)]
    return [_repeat(builder, context.cast(builder, value, kind, scalar))]


def _widest(*kinds: Any) -> Vector:
    if any(kind == COMPLEXES or isinstance(kind, types.Complex) for kind in kinds):
        return COMPLEXES
    return DOUBLES if DOUBLES in kinds else REALS


def emit(build: Callable[..., Parts]) -> Callable[..., Any]:
    """Make numba's code generator from `build(builder, *parts of each argument)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalar = _widest(*signature.args).scalar
        pairs = zip(values, signature.args, strict=True)
        result = build(builder, *(_parts(context, builder, v, k, scalar) for v, k in pairs))
        return cgutils.make_anonymous_struct(builder, result)

    return generate


def call_llvm(builder: Any, name: str, *values: Any) -> Any:
    """Call the LLVM intrinsic `name` on vectors."""
    kind = values[0].type
    suffix = f"v{kind.count}{kind.element.intrinsic_name}"
    shape = ir.FunctionType(kind, [kind] * len(values))
    function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.{suffix}")
    return builder.call(function, values)


def _add(builder: Any, a: Parts, b: Parts) -> Parts:
    both = [builder.fadd(x, y, flags=FUSE) for x, y in zip(a, b, strict=False)]
    return [*both, *max(a, b, key=len)[len(both) :]]


def _subtract(builder: Any, a: Parts, b: Parts) -> Parts:
    return _add(builder, a, [builder.fneg(part) for part in b])


def add_product(builder: Any, total: Parts, a: Parts, b: Parts) -> Parts:
    """total + a b, summed in the order that makes every product an FMA."""
    sums = dict(enumerate(total))
    for i, x in enumerate(a):
        for j, y in enumerate(b):
            product = builder.fmul(builder.fneg(x) if i and j else x, y, flags=FUSE)
            part = i ^ j
            sums[part] = builder.fadd(sums[part], product, flags=FUSE) if part in sums else product
    return [sums[part] for part in range(len(sums))]


def _define(operations: Sequence[Any], build: Callable[..., Parts]) -> None:
    def typer(a: Any, b: Any) -> Vector | None:
        return _widest(a, b) if isinstance(a, Vector) or isinstance(b, Vector) else None

    for operation in operations:
        type_callable(operation)(lambda _: typer)
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(operation, *kinds)(emit(build))


_define([operator.add, operator.iadd], _add)
_define([operator.sub, operator.isub], _subtract)
_define([operator.mul, operator.imul], lambda builder, a, b: add_product(builder, [], a, b))


@instruction
def splat(_: Any, number: Any) -> Any:
    """A number in every lane."""
    return _widest(number)(number), emit(lambda builder, x: x)


@instruction
def fma(_: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a * b."""
    return _widest(total, a, b)(total, a, b), emit(add_product)


@instruction
def conj(_: Any, z: Any) -> Any:
    return COMPLEXES(z), emit(lambda builder, z: [z[0], builder.fneg(z[1])])


@instruction
def real(_: Any, z: Any) -> Any:
    return REALS(z), emit(lambda builder, z: z[:1])


@instruction
def join(_: Any, re: Any, im: Any) -> Any:
    """re + i im."""
    return COMPLEXES(re, im), emit(lambda builder, re, im: [*re, *im])


@instruction
def dot(_: Any, a: Any, b: Any) -> Any:
    """Re(conj(a) b), lane by lane."""

    def build(builder: Any, a: Parts, b: Parts) -> Parts:
        return add_product(builder, add_product(builder, [], a[:1], b[:1]), a[1:], b[1:])

    return REALS(a, b), emit(build)


@instruction
def from_lane(_: Any, z: Any, first: Any) -> Any:
    """z with the lanes below `first` set to 0."""

    def build(builder: Any, z: Parts, first: Parts) -> Parts:
        kind = z[0].type
        keep = builder.fcmp_ordered(">=", kind([float(lane) for lane in range(LANES)]), first[0])
        return [builder.select(keep, part, kind(None)) for part in z]

    return z(z, first), emit(build)


@instruction
def lane_sum(_: Any, z: Any) -> Any:
    """The sum over the lanes of a complex vector."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = []
        for part in cgutils.unpack_tuple(builder, values[0], 2):
            while (half := part.type.count // 2) > 0:
                low = shuffle(builder, part, part, range(half))
                part = builder.fadd(low, shuffle(builder, part, part, range(half, 2 * half)))
            sums.append(builder.extract_element(part, ir.IntType(32)(0)))
        return cgutils.make_anonymous_struct(builder, sums)

    return types.complex64(z), generate


def _stored(array: Any, index: Any) -> Vector:
    """The leading indices tell real from complex: the latter has an axis of 2 left."""
    assert array.layout == "C" and array.ndim - len(index) in (1, 2)
    if array.ndim - len(index) == 2:
        return COMPLEXES
    return REALS if array.dtype == types.float32 else DOUBLES


def _pointers(context: Any, builder: Any, kinds: Any, values: Any, in_row: bool) -> Parts:
    """Addresses of the parts of array[index], given (array, index) or (array, index, start)."""
    kind = _stored(*kinds[:2])
    array = context.make_array(kinds[0])(context, builder, values[0])
    shape = cgutils.unpack_tuple(builder, array.shape)
    number = shape[0].type
    flat = number(0)
    index = cgutils.unpack_tuple(builder, values[1], len(kinds[1]))
    for length, at, at_kind in zip(shape, index, kinds[1], strict=False):
        at = context.cast(builder, at, at_kind, types.intp)
        flat = builder.add(builder.mul(flat, length), at)
    width = shape[-1] if in_row else number(LANES)
    flat = builder.mul(flat, builder.mul(width, number(kind.parts)))
    if in_row:
        flat = builder.add(flat, context.cast(builder, values[2], kinds[2], types.intp))
    starts = [builder.add(flat, builder.mul(width, number(part))) for part in range(kind.parts)]
    pointer = kind.register.as_pointer()
    return [builder.bitcast(builder.gep(array.data, [start]), pointer) for start in starts]


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointers = _pointers(context, builder, signature.args, values, len(values) == 3)
    return cgutils.make_anonymous_struct(builder, [builder.load(at, align=4) for at in pointers])


def _store(context: Any, builder: Any, signature: Any, values: Any) -> None:
    pointers = _pointers(context, builder, signature.args, values, len(values) == 4)
    for part, at in zip(cgutils.unpack_tuple(builder, values[-1]), pointers, strict=True):
        builder.store(part, at, align=4)


@instruction
def load(_: Any, array: Any, index: Any) -> Any:
    """The tile array[index]."""
    return _stored(array, index)(array, index), _load


@instruction
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    return types.none(array, index, _stored(array, index)), _store


@instruction
def load_row(_: Any, array: Any, index: Any, start: Any) -> Any:
    """LANES values of the row array[index], from `start` on."""
    return _stored(array, index)(array, index, start), _load


@instruction
def store_row(_: Any, array: Any, index: Any, start: Any, value: Any) -> Any:
    return types.none(array, index, start, _stored(array, index)), _store


@instruction
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start fetching array[index] into the cache. The index may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        view = context.make_array(array)(context, builder, values[0])
        given = cgutils.unpack_tuple(builder, values[1], len(index))
        at = [context.cast(builder, i, k, types.intp) for i, k in zip(given, index, strict=True)]
        at += [at[0].type(0)] * (array.ndim - len(at))
        address = cgutils.get_item_pointer(context, builder, array, view, at)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] + [cgutils.int32_t] * 3)
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        to_read, keep, as_data = map(cgutils.int32_t, (0, 3, 1))
        builder.call(
            function, [builder.bitcast(address, cgutils.voidptr_t), to_read, keep, as_data]
        )

    return types.none(array, index), generate
