"""How runs move with their first states and with the weights.

Over each recorded step, the linearised model is integrated by Radau IIA, which is stable however stiff the
model is. That gives S ← A S + forcing for the sensitivities S.
"""

import numpy as np
from numpy import ndarray

from torchph.compiled.loops.fields import Table
from torchph.compiled.loops.instructions import LANES, multiply_add
from torchph.compiled.loops.jit import inlined, inner, loop, whole
from torchph.compiled.loops.lanes import evaluate_lanes, in_lanes, spread
from torchph.compiled.loops.operations import aligned
from torchph.compiled.loops.steps import RADAU

_RADAU = RADAU.flatten()


@inlined
def _subtract(
    system: ndarray, filled: ndarray, i: int, j: int, a: ndarray, b: ndarray, zero: ndarray
) -> None:
    multiply_add(system[i, j], a, b, system[i, j] if filled[i, j] else zero, True)
    filled[i, j] = True


@inner
def _solve_lanes(system: ndarray, filled: ndarray, zero: ndarray) -> None:
    """Turn [M | B] into [· | M⁻¹B] in every lane, skipping the entries that `filled` shows to be zero."""
    size, width = filled.shape
    for k in range(size):
        pivot = system[k, k]
        for lane in range(LANES):
            pivot[lane] = 1 / pivot[lane]
        for j in range(k + 1, width):
            if filled[k, j]:
                source = system[k, j]
                for lane in range(LANES):
                    source[lane] *= pivot[lane]
                for i in range(k + 1, size):
                    if filled[i, k]:
                        _subtract(system, filled, i, j, system[i, k], source, zero)
    for k in range(size - 1, 0, -1):
        for j in range(size, width):
            for i in range(k if filled[k, j] else 0):
                if filled[i, k]:
                    _subtract(system, filled, i, j, system[i, k], system[k, j], zero)


@inner
def _gather(
    rows: ndarray,
    columns: ndarray,
    values: ndarray,
    B: ndarray,
    filled: ndarray,
    total: ndarray,
    forcing: ndarray,
) -> None:
    """Sum B times the entries of each weight's column. Scattering a sum among the steps is the slow part."""
    n, stop = B.shape[1], 0
    while stop < len(columns):
        start, column = stop, columns[stop]
        while stop < len(columns) and columns[stop] == column:
            stop += 1
        for i in range(n if n <= column < forcing.shape[2] else 0):
            begun = False
            for e in range(start, stop):
                a = rows[e]
                if filled[3 * a, 3 * n + i] or filled[3 * a + 1, 3 * n + i] or filled[3 * a + 2, 3 * n + i]:
                    one, two, three = B[0, i, a], B[1, i, a], B[2, i, a]
                    early, middle, late = values[0, e], values[1, e], values[2, e]
                    for lane in range(LANES):
                        share = one[lane] * early[lane] + two[lane] * middle[lane] + three[lane] * late[lane]
                        total[lane] = share + (total[lane] if begun else 0.0)
                    begun = True
            for lane in range(len(forcing) if begun else 0):
                forcing[lane, i, column] = total[lane]


@loop
def linearise_steps(
    slopes: Table,
    rows: ndarray,
    columns: ndarray,
    points: ndarray,
    widths: ndarray,
    A: ndarray,
    forcing: ndarray,
    nodes: ndarray,
) -> None:
    """Fill A (K, n, n), and put in `forcing` (K, n, width) what each column of the Jacobian does to a step.

    `slopes` gives the entries (rows, columns) of the Jacobian of dx/dt in the n states and then the weights,
    column by column. `forcing` must start as zeros.
    If `forcing` has only n columns, it instead gets the effect of a constant added to each entry of dx/dt.
    Unless it is empty, `nodes` (K, 3, n, n) gets the effect of what is added at each node alone.
    """
    outputs, n, lanes = slopes[2], A.shape[1], whole(LANES)
    tape = in_lanes(slopes, points.shape[2], len(outputs))
    r, radau, total = tape[2], aligned(len(_RADAU), lanes), aligned(whole(1), lanes)[0]
    values = aligned(3 * len(outputs), lanes).reshape(3, len(outputs), lanes)
    system = aligned(12 * n * n, lanes).reshape(3 * n, 4 * n, lanes)
    B = aligned(3 * n * n, lanes).reshape(3, n, n, lanes)
    filled, h, zero = np.empty((3 * n, 4 * n), np.bool_), np.zeros(LANES), np.zeros(LANES)
    for k in range(len(radau)):
        spread(_RADAU[k], radau[k])
    for first in range(0, len(widths), LANES):
        count = min(LANES, len(widths) - first)
        for lane in range(count):
            h[lane] = widths[first + lane]
        for node in range(3):
            for i in range(points.shape[2]):
                for lane in range(count):
                    r[i, lane] = points[first + lane, node, i]
            evaluate_lanes(tape)
            for e in range(len(outputs)):
                value, source = values[node, e], r[outputs[e]]
                for lane in range(LANES):
                    value[lane] = h[lane] * source[lane]
        # Only the last stage is wanted, so the transposed system is solved, for that stage's rows.
        for i in range(3 * n):
            for j in range(4 * n):
                filled[i, j] = i == j or (j >= 3 * n and i == 3 * (j - 3 * n) + 2)
                for lane in range(LANES if filled[i, j] else 0):
                    system[i, j, lane] = 1.0
        for e in range(len(outputs)):
            for node in range(3 if columns[e] < n else 0):
                for stage in range(3):
                    i, j = 3 * columns[e] + node, 3 * rows[e] + stage
                    _subtract(system, filled, i, j, radau[3 * stage + node], values[node, e], zero)
        _solve_lanes(system, filled, zero)
        for i in range(n):
            for a in range(n):
                for stage in range(3):
                    for lane in range(0 if filled[3 * a + stage, 3 * n + i] else LANES):
                        system[3 * a + stage, 3 * n + i, lane] = 0.0
                one, two, three = (
                    system[3 * a, 3 * n + i],
                    system[3 * a + 1, 3 * n + i],
                    system[3 * a + 2, 3 * n + i],
                )
                for lane in range(count):
                    A[first + lane, i, a] = one[lane] + two[lane] + three[lane]
                for node in range(3):
                    own = B[node, i, a]
                    for lane in range(LANES):
                        own[lane] = (
                            one[lane] * RADAU[0, node]
                            + two[lane] * RADAU[1, node]
                            + three[lane] * RADAU[2, node]
                        )
                    for lane in range(count if len(nodes) else 0):
                        nodes[first + lane, node, i, a] = h[lane] * own[lane]
                for lane in range(count if forcing.shape[2] == n else 0):
                    forcing[first + lane, i, a] = h[lane] * (
                        B[0, i, a, lane] + B[1, i, a, lane] + B[2, i, a, lane]
                    )
        _gather(rows, columns, values, B, filled, total, forcing[first : first + count])


@loop
def propagate(
    A: ndarray,
    forcing: ndarray,
    counts: ndarray,
    opens: ndarray,
    fresh: ndarray,
    S: ndarray,
    C: ndarray,
    out: ndarray,
) -> None:
    """Take S (n, width) through the steps, and add C S (T, c, n) to `out` (T, c, width) at each row.

    Row r comes after counts[r] steps. Where it `opens` a window, S starts from `fresh`. `forcing` is used up.
    """
    now, k = S, 0
    for row in range(len(counts)):
        while k < counts[row]:
            _add_product(A[k], now, forcing[k])
            now, k = forcing[k], k + 1
        now = fresh if opens[row] else now
        _add_product(C[row], now, out[row])
        # A response that has died away would sink to numbers too small for the processor's fast path.
        for i in range(len(S) if row % 16 == 0 else 0):
            for p in range(S.shape[1]):
                now[i, p] = 0.0 if abs(now[i, p]) < 1e-100 else now[i, p]
    for i in range(len(S)):
        for p in range(S.shape[1]):
            S[i, p] = now[i, p]


@inner
def _add_product(left: ndarray, right: ndarray, out: ndarray) -> None:
    for i in range(left.shape[0]):
        target = out[i]
        for j in range(left.shape[1]):
            factor, source = left[i, j], right[j]
            if factor != 0:
                for p in range(len(target)):
                    target[p] += factor * source[p]


@loop
def compose(A: ndarray, B: ndarray, counts: ndarray, whole_A: ndarray, whole_B: ndarray) -> None:
    """Join the steps that lead to each row into one. The results are zero for a row that no step leads to."""
    n = A.shape[1]
    spare = np.empty((n, n))
    for row in range(1, len(counts)):
        for k in range(counts[row - 1], counts[row]):
            if k > counts[row - 1]:
                _add_product(A[k], whole_B[row], B[k])
                for i in range(n * n):
                    spare[i // n, i % n] = 0.0
                _add_product(A[k], whole_A[row], spare)
            for i in range(n):
                for j in range(n):
                    whole_A[row, i, j] = spare[i, j] if k > counts[row - 1] else A[k, i, j]
                    whole_B[row, i, j] = B[k, i, j]


@loop
def window_products(left: ndarray, right: ndarray, window: ndarray, out: ndarray) -> None:
    """Add left (T, n, c) times right (T, c, width) to each row's window in `out` (W, n, width)."""
    for row in range(len(window)):
        _add_product(left[row], right[row], out[window[row]])


@loop
def add_by_window(left: ndarray, right: ndarray, window: ndarray, out: ndarray) -> None:
    """Add left (T, c, n) times each row's window in `right` (W, n, width) to `out` (T, c, width)."""
    for row in range(len(window)):
        _add_product(left[row], right[window[row]], out[row])
