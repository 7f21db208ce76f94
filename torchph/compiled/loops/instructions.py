"""What the loops need written directly in LLVM's instructions."""

import math
from collections.abc import Callable
from decimal import Context, Decimal
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic

REAL, WHOLE = ir.DoubleType(), ir.IntType(64)
# A tape's machine code takes its registers, and the row to start from.
_TAPE = ir.FunctionType(ir.VoidType(), [REAL.as_pointer(), WHOLE])
# Adding this rounds to a whole number, and leaves that number's exponent field in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
# The length of the rows that `add_scaled` takes.
WIDTH = 24
_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic


def exponential(builder: ir.IRBuilder, x: Any) -> Any:
    """Return 2ᵏ e^(x − k ln 2) by Taylor's series, for a number or a vector. It has no call and no branch."""
    real, lanes = x.type, getattr(x.type, "count", 0)
    bits, suffix = (ir.VectorType(WHOLE, lanes), f"v{lanes}f64") if lanes else (WHOLE, "f64")
    add = get_or_insert_function(builder.module, ir.FunctionType(real, [real] * 3), f"llvm.fmuladd.{suffix}")

    def fused(*operands: Any) -> Any:
        return builder.call(add, [real(own) if isinstance(own, float) else own for own in operands])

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


@_intrinsic
def add_scaled(context: Any, total: Any, row: Any, factor: Any) -> Any:
    """Add factor · row to total, in a few vector instructions. Both are contiguous, and WIDTH long."""

    def emit(target: Any, builder: ir.IRBuilder, signature: Any, given: Any) -> None:
        vector, order = ir.VectorType(REAL, WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
        into, source = (
            builder.bitcast(target.make_array(kind)(target, builder, own).data, vector.as_pointer())
            for kind, own in zip((total, row), given, strict=False)
        )
        first = builder.insert_element(vector(None), given[2], WHOLE(0))
        factors = builder.shuffle_vector(first, first, order(None))
        share = builder.fmul(builder.load(source, align=8), factors, flags=["contract"])
        added = builder.fadd(builder.load(into, align=8), share, flags=["contract"])
        builder.store(added, into, align=8)

    return types.void(total, row, types.float64), emit
