"""Packs: several float64 numbers in vector registers, as a Numba type.

A pack behaves like one number under ``+ - * /``, with another pack of its width or with a float. So a loop
over packs reads like scalar code, and is vectorised whatever the optimiser makes of it. LLVM spreads a wide
pack over as many registers as the processor needs. Widths are constants. No index is checked.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable

# Numba's own annotations describe how an intrinsic is defined, not how compiled code calls it.
intrinsic: Any = extending.intrinsic

_CHOSEN = vars(config)["CPU_FEATURES"]
_FEATURES = get_host_cpu_features() if _CHOSEN is None else _CHOSEN

#: The narrowest pack, and the rows of a tile. Four packs of `TILE` fill at most half of the registers.
LANES, TILE = (8, 32) if "+avx512f" in _FEATURES else (4, 8)

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_FUSING = ("contract",)


class Pack(types.Type):
    """Numba's type for a pack."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Pack({width})")


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Pack) -> None:
        super().__init__(manager, kind, ir.VectorType(_DOUBLE, kind.width))


def _shuffle(builder: Any, left: Any, right: Any, picks: Sequence[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(_INT32, len(picks)), list(picks)))


def _parts(builder: Any, pack: Any) -> list[Any]:
    return [_shuffle(builder, pack, pack, range(i, i + LANES)) for i in range(0, pack.type.count, LANES)]


def _spread(builder: Any, value: Any, width: int) -> Any:
    """A number, or a narrower pack, repeated to this width."""
    if not isinstance(value.type, ir.VectorType):
        value = builder.insert_element(ir.VectorType(value.type, 1)(ir.Undefined), value, _INT32(0))
    count = value.type.count
    return value if count == width else _shuffle(builder, value, value, [i % count for i in range(width)])


def _address(context: Any, builder: Any, signature: Any, arguments: Any, width: int) -> Any:
    """From the first two arguments, an array and a tuple of indices, to a pointer to a pack."""
    kind, index_kinds = signature.args[:2]
    pairs = zip(cgutils.unpack_tuple(builder, arguments[1]), index_kinds, strict=True)
    indices = [context.cast(builder, index, own, types.intp) for index, own in pairs]
    array = context.make_array(kind)(context, builder, arguments[0])
    pointer = cgutils.get_item_pointer(context, builder, kind, array, indices)
    return builder.bitcast(pointer, ir.VectorType(_DOUBLE, width).as_pointer())


def _call(builder: Any, name: str, value: Any) -> Any:
    kind = ir.FunctionType(value.type, [value.type])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{value.type.count}f64")
    return builder.call(function, [value])


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """The ``width`` numbers that start at ``array[index]``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, width.literal_value), align=8)

    return Pack(width.literal_value)(array, index, width), build


@intrinsic(prefer_literal=True)
def load_cells(_: Any, matrix: Any, index: Any, width: Any) -> Any:
    """Like `load`, but with zeros in place of what lies beyond the end of the matrix's row."""
    count = width.literal_value

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = context.make_array(matrix)(context, builder, arguments[0]).shape
        room = builder.sub(builder.extract_value(shape, 1), builder.extract_value(arguments[1], 1))
        lanes = ir.Constant(ir.VectorType(_INT64, count), list(range(count)))
        inside = builder.icmp_signed("<", lanes, _spread(builder, room, count))
        zeros = ir.Constant(ir.VectorType(_DOUBLE, count), None)
        given = [_address(context, builder, signature, arguments, count), _INT32(8), inside, zeros]
        kind = ir.FunctionType(zeros.type, [each.type for each in given])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.load.v{count}f64.p0")
        return builder.call(function, given)

    return Pack(count)(matrix, index, width), build


@intrinsic
def store(_: Any, array: Any, index: Any, pack: Any) -> Any:
    """Write a pack from ``array[index]`` on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments, pack.width), align=8)

    return types.void(array, index, pack), build


@intrinsic
def add_to(_: Any, array: Any, index: Any, pack: Any) -> Any:
    """Add a pack to the numbers from ``array[index]`` on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, pack.width)
        builder.store(builder.fadd(builder.load(address, align=8), arguments[2], flags=_FUSING), address, 8)

    return types.void(array, index, pack), build


@intrinsic
def at(_: Any, array: Any, index: Any) -> Any:
    """``array[index]``, without the test for negative indices."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pack = builder.load(_address(context, builder, signature, arguments, 1), align=8)
        return builder.extract_element(pack, _INT32(0))

    return types.float64(array, index), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start bringing ``array[index]`` into the cache. An index beyond the array does no harm."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, arguments, 1), cgutils.voidptr_t)
        given = [address, _INT32(0), _INT32(2), _INT32(1)]  # To be read, into the second level, as data.
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in given])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), given)

    return types.void(array, index), build


@intrinsic
def add_dot(_: Any, array: Any, index: Any, left: Any, right: Any) -> Any:
    """Add ``left * right``, folded to the width of `LANES`, to the numbers from ``array[index]`` on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, LANES)
        total = builder.load(address, align=8)
        for ours, theirs in zip(_parts(builder, arguments[2]), _parts(builder, arguments[3]), strict=True):
            total = _multiply_add(builder, ours, theirs, total)
        builder.store(total, address, align=8)

    return types.void(array, index, left, right), build


@intrinsic
def fold(_: Any, pack: Any) -> Any:
    """The sum of a pack's parts of `LANES` each."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return reduce(builder.fadd, _parts(builder, arguments[0]))

    return Pack(LANES)(pack), build


@intrinsic(prefer_literal=True)
def spread(_: Any, value: Any, width: Any) -> Any:
    """A float, or a narrower pack, repeated to ``width``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, arguments[0], width.literal_value)

    return Pack(width.literal_value)(value, width), build


@intrinsic
def transpose(_: Any, source: Any, corner: Any, target: Any) -> Any:
    """Copy the square of `LANES` at ``corner`` (i, j) of ``source`` to (j, i mod `TILE`) of ``target``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def address(position: int, row: Any, column: Any) -> Any:
            kind = signature.args[position]
            array = context.make_array(kind)(context, builder, arguments[position])
            pointer = cgutils.get_item_pointer(context, builder, kind, array, [row, column])
            return builder.bitcast(pointer, ir.VectorType(_DOUBLE, LANES).as_pointer())

        i, j = cgutils.unpack_tuple(builder, arguments[1])
        rows = [builder.load(address(0, builder.add(i, i.type(r)), j), align=8) for r in range(LANES)]
        for size in (2**power for power in range(LANES.bit_length() - 1)):
            # Swap the off-diagonal squares of this size inside each square of twice the size.
            upper = [LANES + c - size if c & size else c for c in range(LANES)]
            lower = [LANES + c if c & size else c + size for c in range(LANES)]
            rows = [
                _shuffle(builder, rows[r & ~size], rows[r | size], lower if r & size else upper)
                for r in range(LANES)
            ]
        lane = builder.and_(i, i.type(TILE - 1))
        for r, row in enumerate(rows):
            builder.store(row, address(2, builder.add(j, j.type(r)), lane), align=8)

    return types.void(source, corner, target), build


def _elementwise(build: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's code generator for ``build(builder, *packs)``, with every argument spread to one width."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return build(builder, *(_spread(builder, each, signature.return_type.width) for each in arguments))

    return generate


def _widest(*kinds: Any) -> Pack:
    return Pack(max(kind.width for kind in kinds if isinstance(kind, Pack)))


def _define(instruction: str, *operations: Any) -> None:
    """Give packs an operator. Numba's ``overload`` would compile a function for each pair of types."""
    build = _elementwise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSING))

    def result(left: Any, right: Any) -> Pack | None:
        return _widest(left, right) if isinstance(left, Pack) or isinstance(right, Pack) else None

    for operation in operations:
        type_callable(operation)(lambda _: result)
        for kinds in ((Pack, Pack), (Pack, types.Float), (types.Float, Pack)):
            lower_builtin(operation, *kinds)(build)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


@intrinsic
def if_observed(_: Any, cells: Any, value: Any, otherwise: Any) -> Any:
    """``value`` where ``cells`` are not NaN, and ``otherwise`` where they are."""
    build = _elementwise(lambda builder, x, a, b: builder.select(builder.fcmp_ordered("ord", x, x), a, b))
    return cells(cells, value, otherwise), build


@intrinsic
def if_below(_: Any, left: Any, right: Any, value: Any, otherwise: Any) -> Any:
    """``value`` where ``left < right``, and ``otherwise`` elsewhere, NaN included."""
    build = _elementwise(lambda builder, x, y, a, b: builder.select(builder.fcmp_ordered("<", x, y), a, b))
    return _widest(left, right)(left, right, value, otherwise), build


@intrinsic
def sqrt(_: Any, pack: Any) -> Any:
    return pack(pack), _elementwise(lambda builder, x: _call(builder, "sqrt", x))


def _like(pack: Any, number: float) -> Any:
    return ir.Constant(pack.type, [number] * pack.type.count)


def _multiply_add(builder: Any, left: Any, right: Any, term: Any) -> Any:
    return builder.fadd(builder.fmul(left, right, flags=_FUSING), term, flags=_FUSING)


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    total = _like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = _multiply_add(builder, total, x, _like(x, coefficient))
    return total


#: A float64 this large has no fraction, so a small number added to it is rounded into its lowest bits.
_ROUNDER = 1.5 * 2**52
_ROUNDER_BITS = 0x4338 << 48
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


def _exp(builder: Any, x: Any) -> Any:
    """2ⁿ·exp(r), where n is whole and |r| ≤ log(2) / 2."""
    rounded = _multiply_add(builder, x, _like(x, 1 / math.log(2)), _like(x, _ROUNDER))
    rest = _multiply_add(builder, builder.fsub(rounded, _like(x, _ROUNDER)), _like(x, -math.log(2)), x)
    bits = builder.bitcast(rounded, ir.VectorType(_INT64, x.type.count))
    power = builder.shl(builder.add(bits, _like(bits, 1023)), _like(bits, 52))
    series = _polynomial(builder, rest, [1 / math.factorial(order) for order in range(13)])
    return builder.fmul(series, builder.bitcast(power, x.type))


def _log(builder: Any, x: Any) -> Any:
    """n·log(2) + 2·atanh((m - 1) / (m + 1)), where x = 2ⁿ·m and √½ ≤ m < √2."""
    bits = builder.bitcast(x, ir.VectorType(_INT64, x.type.count))
    power = builder.ashr(builder.sub(bits, _like(bits, _ROOT_HALF_BITS)), _like(bits, 52))
    rest = builder.bitcast(builder.sub(bits, builder.shl(power, _like(bits, 52))), x.type)
    n = builder.bitcast(builder.add(power, _like(bits, _ROUNDER_BITS)), x.type)
    ratio = builder.fdiv(builder.fsub(rest, _like(x, 1.0)), builder.fadd(rest, _like(x, 1.0)))
    series = _polynomial(builder, builder.fmul(ratio, ratio), [2 / (2 * order + 1) for order in range(10)])
    whole = builder.fmul(builder.fsub(n, _like(x, _ROUNDER)), _like(x, math.log(2)))
    is_finite = builder.fcmp_ordered("<", x, _like(x, math.inf))
    return builder.select(is_finite, _multiply_add(builder, ratio, series, whole), x)


@intrinsic
def exp(_: Any, pack: Any) -> Any:
    """For numbers from -700 to 700, and NaN. The C library's would take them one at a time."""
    return pack(pack), _elementwise(_exp)


@intrinsic
def log(_: Any, pack: Any) -> Any:
    """For numbers above 10⁻³⁰⁰, infinity and NaN."""
    return pack(pack), _elementwise(_log)
