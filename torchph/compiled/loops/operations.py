"""The scalar operations that every model is made of, and the loops that run a table of them.

A row of `code` is (operation, result, a, b, c), where the last four are registers.
"""

import math

import numpy as np
from numpy import ndarray

from torchph.compiled.loops.instructions import exp
from torchph.compiled.loops.jit import inner, loop, whole

# FUSED is a·b + c, and stands in a table for ADD and MULTIPLY too. SELECT is b where a > 0, and else c.
# LEVEL clips a to [b, c], as a basis does where it levels off beyond the data.
FUSED, DIVIDE, POWER, MAXIMUM, LEVEL, SELECT, SQRT, EXP, LOG, SIN, COS, TANH, ATAN, ERF = range(14)
# These occur only in a graph. SLOPED is a, but is differentiated as a function of c with the slope b.
# TAGGED is a, under a number b of its own by which it can be differentiated.
ADD, MULTIPLY, SLOPED, TAGGED, CONSTANT, VARIABLE = range(14, 20)
_EPS = 2.0**-52


@inner
def apply(operation: int, a: float, b: float, c: float) -> float:
    if operation == LEVEL:
        return b if a < b else c if a > c else a
    if operation == TANH:
        return 0.0 if a == 0 else math.tanh(a)
    if operation == DIVIDE:
        return a / b
    if operation == SQRT:
        return math.sqrt(a)
    if operation == EXP:
        return exp(a)
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == POWER:
        return a**b
    if operation == MAXIMUM:
        return b if a < b else a
    if operation == SELECT:
        return b if a > 0 else c
    if operation == LOG:
        return math.log(a)
    if operation == ATAN:
        return math.atan(a)
    if operation == ERF:
        return math.erf(a)
    return a * b + c


@inner
def evaluate(code: ndarray, r: ndarray) -> None:
    for i in range(len(code)):
        a, b, c = r[code[i, 2]], r[code[i, 3]], r[code[i, 4]]
        r[code[i, 1]] = a * b + c if code[i, 0] == FUSED else apply(whole(code[i, 0]), a, b, c)


@inner
def bound_rounding(code: ndarray, r: ndarray, error: ndarray, variables: int) -> None:
    """Evaluate, and carry along a first-order bound on the rounding error of each register."""
    for i in range(len(r)):
        error[i] = _EPS * abs(r[i]) if i < variables else 0.0
    for i in range(len(code)):
        operation = whole(code[i, 0])
        a, b, c = r[code[i, 2]], r[code[i, 3]], r[code[i, 4]]
        da, db, dc = error[code[i, 2]], error[code[i, 3]], error[code[i, 4]]
        value = apply(operation, a, b, c)
        if operation == FUSED:
            moved = abs(a) * db + abs(b) * da + dc
        else:
            moved = abs(apply(operation, a + 4 * da, b, c) - value) / 4
        r[code[i, 1]], error[code[i, 1]] = value, moved + _EPS * abs(value)


@loop
def settle(code: ndarray, r: ndarray) -> None:
    evaluate(code, r)


@loop
def aligned(rows: int, width: int) -> ndarray:
    """Return room (rows, width) that starts a cache line. A vector across two of those is slow to reach."""
    room = np.empty(rows * width + 8)
    first = whole(7 - (room.ctypes.data + 56) // 8 % 8)
    return room[first : first + rows * width].reshape(rows, width)
