"""What the loops need written directly in LLVM's instructions."""

import math
from collections.abc import Callable
from decimal import Context, Decimal
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic

REAL, WHOLE = ir.DoubleType(), ir.IntType(64)
# LLVM would take a longer vector apart into single numbers, wherever it outlives a block.
_VECTOR = ir.VectorType(REAL, 8)
# A tape's machine code takes its registers, and the row to start from.
_TAPE = ir.FunctionType(ir.VoidType(), [REAL.as_pointer(), WHOLE])
# Adding this rounds to a whole number, and leaves that number's exponent field in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
# The length of the rows that `add_scaled` takes.
WIDTH = 24
# The length of those that `multiply_add` takes, which is the number of points that are worked on at once.
LANES = 32
# The number of partial sums that `add_products` keeps.
PARTIAL = _VECTOR.count
_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic


def _fused(builder: ir.IRBuilder, *operands: Any) -> Any:
    """Return a · b + c, for numbers or vectors. A Python float stands for all lanes."""
    real = next(own.type for own in operands if not isinstance(own, float))
    name = f"llvm.fmuladd.v{real.count}f64" if isinstance(real, ir.VectorType) else "llvm.fmuladd.f64"
    add = get_or_insert_function(builder.module, ir.FunctionType(real, [real] * 3), name)
    return builder.call(add, [real(own) if isinstance(own, float) else own for own in operands])


def exponential(builder: ir.IRBuilder, x: Any) -> Any:
    """Return 2ᵏ e^(x − k ln 2) by Taylor's series, for a number or a vector. It has no call and no branch."""
    real, fused = x.type, partial(_fused, builder)
    bits = ir.VectorType(WHOLE, real.count) if isinstance(real, ir.VectorType) else WHOLE
    shifted = fused(x, 1 / math.log(2), _ROUNDER)
    k = builder.fsub(shifted, real(_ROUNDER))
    # The first part of ln 2 is short enough for its product with k to be exact.
    head = round(math.log(2) * 2**32) / 2**32
    rest = fused(k, float(Decimal(head) - Decimal(2).ln(Context(40))), fused(k, -head, x))
    square, even, odd = builder.fmul(rest, rest), 1 / math.factorial(12), 1 / math.factorial(13)
    for power in range(10, -1, -2):
        even = fused(even, square, 1 / math.factorial(power))
        odd = fused(odd, square, 1 / math.factorial(power + 1))
    scale = builder.bitcast(builder.shl(builder.bitcast(shifted, bits), bits(52)), real)
    value = builder.fmul(fused(odd, rest, even), scale)
    value = builder.select(builder.fcmp_ordered("<", x, real(-708.0)), real(0.0), value)
    return builder.select(builder.fcmp_ordered(">", x, real(709.0)), real(math.inf), value)


@_intrinsic
def exp(context: Any, x: Any) -> Any:
    return types.float64(types.float64), lambda _, builder, signature, given: exponential(builder, *given)


@_intrinsic
def call(context: Any, address: Any, registers: Any, first: Any) -> Any:
    """Run the machine code of a tape."""

    def emit(target: Any, builder: ir.IRBuilder, signature: Any, given: Any) -> None:
        data = target.make_array(registers)(target, builder, given[1]).data
        builder.call(builder.inttoptr(given[0], _TAPE.as_pointer()), [data, given[2]])

    return types.void(types.int64, registers, types.int64), emit


def _vectors(target: Any, builder: ir.IRBuilder, kind: Any, row: Any, length: int) -> list[Any]:
    """Return a pointer to each vector in a contiguous row."""
    first = builder.bitcast(target.make_array(kind)(target, builder, row).data, _VECTOR.as_pointer())
    return [builder.gep(first, [WHOLE(k)]) for k in range(length // _VECTOR.count)]


def _repeated(builder: ir.IRBuilder, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), number, WHOLE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _VECTOR.count)(None))


@_intrinsic
def add_scaled(context: Any, total: Any, row: Any, factor: Any) -> Any:
    """Add factor · row to total, in a few vector instructions. Both are contiguous, and WIDTH long."""

    def emit(target: Any, builder: ir.IRBuilder, signature: Any, given: Any) -> None:
        factors = _repeated(builder, given[2])
        rows = (_vectors(target, builder, *own, WIDTH) for own in zip((total, row), given, strict=False))
        for into, source in zip(*rows, strict=True):
            added = _fused(builder, builder.load(source, align=8), factors, builder.load(into, align=8))
            builder.store(added, into, align=8)

    return types.void(total, row, types.float64), emit


@_intrinsic
def multiply_add(context: Any, out: Any, a: Any, b: Any, c: Any, negated: Any) -> Any:
    """Set out to c + a · b, or to c − a · b. All are contiguous and LANES long, and out may be any of them.

    A plain loop would first have to test its rows for overlap.
    """

    def emit(target: Any, builder: ir.IRBuilder, signature: Any, given: Any) -> None:
        rows = (_vectors(target, builder, *own, LANES) for own in zip((out, a, b, c), given, strict=False))
        for into, *sources in zip(*rows, strict=True):
            first, *rest = (builder.load(source, align=8) for source in sources)
            first = builder.select(given[4], builder.fneg(first), first)
            builder.store(_fused(builder, first, *rest), into, align=8)

    return types.void(out, a, b, c, types.boolean), emit


@_intrinsic
def scale_add(context: Any, out: Any, factor: Any, b: Any, c: Any) -> Any:
    """As `multiply_add`, with one factor for all lanes."""

    def emit(target: Any, builder: ir.IRBuilder, signature: Any, given: Any) -> None:
        factors = _repeated(builder, given[1])
        rows = (_vectors(target, builder, signature.args[k], given[k], LANES) for k in (0, 2, 3))
        for into, *sources in zip(*rows, strict=True):
            builder.store(
                _fused(builder, factors, *(builder.load(own, align=8) for own in sources)), into, align=8
            )

    return types.void(out, types.float64, b, c), emit


@_intrinsic
def add_products(context: Any, total: Any, a: Any, b: Any, c: Any) -> Any:
    """Add a · b + c, which are LANES long, to the few partial sums in `total`."""

    def emit(target: Any, builder: ir.IRBuilder, signature: Any, given: Any) -> None:
        (into,) = _vectors(target, builder, total, given[0], PARTIAL)
        rows = (_vectors(target, builder, signature.args[k], given[k], LANES) for k in (1, 2, 3))
        terms = [
            _fused(builder, *(builder.load(own, align=8) for own in row)) for row in zip(*rows, strict=True)
        ]
        builder.store(reduce(builder.fadd, [*terms, builder.load(into, align=8)]), into, align=8)

    return types.void(total, a, b, c), emit
