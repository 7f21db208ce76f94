"""A table of operations, run at LANES points at once. Decoding a row then costs next to nothing."""

import math
from decimal import Decimal

import numpy as np
from numpy import ndarray

from torchph.compiled.loops import operations as op
from torchph.compiled.loops.fields import Table
from torchph.compiled.loops.instructions import LANES, PARTIAL, add_products, exp, multiply_add, scale_add
from torchph.compiled.loops.jit import inlined, inner, loop, whole

# The code, the registers as single numbers and in lanes, and the partial sums of some outputs.
Lanes = tuple[ndarray, ndarray, ndarray, ndarray]
# SCALED is FUSED with an `a` that is the same at all points, as a weight is. SUMMED adds a·b + c to the sums.
_SCALED, _SUMMED = 30, 31
# The registers that hold 0 and 1 are the last two of those in lanes.
_EXTRA = 2
# π in three parts, of which the first two have exact products with a whole number of up to 20 bits.
_HEAD = round(math.pi * 2**28) / 2**28
_MIDDLE = round((math.pi - _HEAD) * 2**58) / 2**58
_TAIL = float(Decimal("3.14159265358979323846264338327950288420") - Decimal(_HEAD) - Decimal(_MIDDLE))
_FARTHEST = 1e6
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, 0, -1))


@inlined
def _wave(a: float, lead: float) -> float:
    """Return sin(a + lead π), with no call and no branch, so that a loop of them becomes vectors."""
    turns = np.floor(a * (1 / math.pi) + (lead + 0.5))
    k = turns - lead
    rest = ((a - k * _HEAD) - k * _MIDDLE) - k * _TAIL
    square, series = rest * rest, 0.0
    for coefficient in _SINE:
        series = series * square + coefficient
    return (rest + rest * square * series) * (1 - 2 * (turns - 2 * np.floor(turns / 2)))


@inlined
def _tanh(a: float) -> float:
    decay, square = exp(-2 * abs(a)), a * a
    near = a + a * square * (-1 / 3 + square * (2 / 15 - square * (17 / 315)))
    return near if square < 4e-4 else math.copysign((1 - decay) / (1 + decay), a)


@inlined
def _beyond(a: ndarray, bound: float) -> bool:
    count = 0
    for k in range(LANES):
        count += not abs(a[k]) <= bound
    return count > 0


@inner
def _apply(operation: int, out: ndarray, a: ndarray, b: ndarray, c: ndarray) -> None:
    if (operation == op.SIN or operation == op.COS) and not _beyond(a, _FARTHEST):
        lead = 0.5 if operation == op.COS else 0.0
        for k in range(LANES):
            out[k] = _wave(a[k], lead)
    elif operation == op.DIVIDE:
        for k in range(LANES):
            out[k] = a[k] / b[k]
    elif operation == op.SQRT:
        for k in range(LANES):
            out[k] = math.sqrt(a[k])
    elif operation == op.LEVEL:
        for k in range(LANES):
            value, low, high = a[k], b[k], c[k]
            out[k] = low if value < low else high if value > high else value
    elif operation == op.MAXIMUM:
        for k in range(LANES):
            value, low = a[k], b[k]
            out[k] = low if value < low else value
    elif operation == op.EXP:
        for k in range(LANES):
            out[k] = exp(a[k])
    elif operation == op.SELECT:
        for k in range(LANES):
            yes, no = b[k], c[k]
            out[k] = yes if a[k] > 0 else no
    elif operation == op.TANH and _beyond(a, 0.0):
        for k in range(LANES):
            out[k] = _tanh(a[k])
    elif operation == op.TANH:
        spread(0.0, out)
    else:
        for k in range(LANES):
            out[k] = op.apply(operation, a[k], b[k], c[k])


@inner
def evaluate_lanes(tape: Lanes) -> None:
    code, numbers, r, sums = tape
    for i in range(len(code)):
        operation, result, b, c = whole(code[i, 0]), code[i, 1], r[code[i, 3]], r[code[i, 4]]
        if operation == _SCALED:
            scale_add(r[result], numbers[code[i, 2]], b, c)
        elif operation == op.FUSED:
            multiply_add(r[result], r[code[i, 2]], b, c, False)
        elif operation == _SUMMED:
            add_products(sums[result], r[code[i, 2]], b, c)
        else:
            _apply(operation, r[result], r[code[i, 2]], b, c)


@inlined
def spread(number: float, lanes: ndarray) -> None:
    for k in range(LANES):
        lanes[k] = number


@loop
def in_lanes(table: Table, moving: int, listed: int) -> Lanes:
    """Rewrite a table for lanes, of which the caller fills the first `moving` registers.

    The outputs after the first `listed` are only summed. Weights stay single numbers wherever they can, so
    that the lanes which are in use fit in the processor's cache.
    """
    rows, numbers, outputs = table
    size, count = len(numbers), len(rows)
    code, r = np.empty((count + len(outputs), 5), np.uint32), op.aligned(size + _EXTRA, whole(LANES))
    sums = op.aligned(len(outputs) - listed, whole(PARTIAL))
    # For each register: the last row that writes it, and how often that row's result is needed in lanes.
    writer, read = np.empty(size, np.int64), np.empty(size, np.int64)
    for i in range(size):
        writer[i], read[i] = count if i < moving else -1, 0
    for i in range(count):
        for side in range(5):
            code[i, side] = rows[i, side]
        if code[i, 0] == op.FUSED and min(writer[code[i, 2]], writer[code[i, 3]]) < 0:
            if writer[code[i, 2]] >= 0:
                code[i, 2], code[i, 3] = code[i, 3], code[i, 2]
            code[i, 0] = _SCALED
        for side in range(3 if code[i, 0] == _SCALED else 2, 5):
            read[code[i, side]] += 1
        writer[code[i, 1]], read[code[i, 1]] = i, 0
    for k in range(len(outputs)):
        read[outputs[k]] += 1 if k >= listed else 2
    for k in range(listed, len(outputs)):
        register, i = outputs[k], writer[outputs[k]]
        for j in range(PARTIAL):
            sums[k - listed, j] = 0.0
        # A product that serves this sum alone need not be stored.
        if not (0 <= i < len(rows) and read[register] == 1 and code[i, 0] == op.FUSED):
            i, count = count, count + 1
            code[i, 2], code[i, 3], code[i, 4] = register, size + 1, size
        code[i, 0], code[i, 1] = _SUMMED, k - listed
    for i in range(size + _EXTRA):
        if i >= size or i < moving or (read[i] and writer[i] < 0):
            spread(numbers[i] if i < size else 1.0 * (i - size), r[i])
    return code[:count], numbers, r, sums


@loop
def tabulate(table: Table, points: ndarray, seeds: int, values: ndarray, sums: ndarray) -> None:
    """Fill `values` (N, listed) with the first outputs at the points (N, moving), and sum the other ones."""
    outputs, moving = table[2], points.shape[1]
    tape = in_lanes(table, moving, values.shape[1])
    r = tape[2]
    for first in range(0, len(points), LANES):
        count = min(LANES, len(points) - first)
        for j in range(moving):
            for k in range(count):
                r[j, k] = points[first + k, j]
            for k in range(count, LANES):
                r[j, k] = points[first, j] if j < moving - seeds else 0.0
        evaluate_lanes(tape)
        for k in range(count):
            for j in range(values.shape[1]):
                values[first + k, j] = r[outputs[j], k]
    for k in range(len(sums)):
        sums[k] = 0.0
        for j in range(PARTIAL):
            sums[k] += tape[3][k, j]
