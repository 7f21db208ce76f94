"""Runs with error control. The explicit method hands over to the implicit one wherever a run is stiff."""

import numpy as np
from numpy import ndarray

from torchph.compiled.loops.commands import END, command, seek
from torchph.compiled.loops.explicit import LAST, between, draw_curve, explicit
from torchph.compiled.loops.fields import (
    ALLOWED,
    ARRIVAL,
    ERROR,
    NEXT,
    NOISE,
    SIZE,
    STAGES,
    STATE,
    Field,
    flow,
)
from torchph.compiled.loops.instructions import WIDTH
from torchph.compiled.loops.jit import inlined, loop, whole
from torchph.compiled.loops.operations import aligned, bound_rounding
from torchph.compiled.loops.steps import NODES, Systems, implicit, linearise

# Why `advance` returned. After PAUSED, NEEDS_SLOPES and FULL it can be called again, and goes on.
DONE, PAUSED, NEEDS_SLOPES, FULL, STALLED = range(5)
# The entries of `place`, and of `clock`. EFFORT counts evaluations of dx/dt, or work that takes as long.
# The last two are the caller's: whether steps end at every knot, and whether all of them are implicit.
WINDOW, ROW, STEPS, EFFORT, STIFFNESS, HIGH, KNOTTED, IMPLICIT = range(8)
# SMOOTH is the last step's length if that was implicit and smooth enough to be carried on, and else 0.
# FACTORISED is the step's length that the implicit systems can serve again, and RATE what `linearise` gave.
# ROUNDING is the caller's: how far apart rounding may have put two times that are meant to be equal.
TIME, STEP, SMOOTH, FACTORISED, RATE, ROUNDING = range(6)
# Once this many explicit steps were near the longest stable one, the run is stiff.
_NEAR_UNSTABLE, _STIFF = 2 / 3, 3
# An implicit step gives way again where it is no longer than this over the fastest rate.
_MILD = 2.2
# Under a looser tolerance, a step may hold a kink, and needs few iterations even without a first guess.
_TIGHT = 1e-6


@inlined
def _judge(work: ndarray, rtol: float, lenient: bool) -> float:
    """Return the step's error over what is allowed.

    Far down a chain that starts from rest, a state grows as so high a power of t that no step is short
    enough for it. When `lenient`, a state that has no size yet passes if any other does.
    """
    worst, least = 0.0, np.inf
    for i in range(work.shape[1]):
        if not abs(work[NEXT, i]) + abs(work[ERROR, i]) + abs(work[ARRIVAL, i]) < np.inf:
            return np.inf
        ratio = abs(work[ERROR, i]) / (max(work[ALLOWED, i], rtol * abs(work[NEXT, i])) + 1e-300)
        if work[NEXT, i] != work[STATE, i]:
            least = min(least, ratio)
        if work[SIZE, i] > 0 or not lenient:
            worst = max(worst, ratio)
    return max(worst, least) if least < np.inf else worst


@inlined
def _growth(error: float, stiff: bool, high: int) -> float:
    """Return the factor on the step's length. A power is slow, and a very small error needs none."""
    order, small = (4, 5e-4) if stiff else (8, 2.5e-7) if high else (5, 7.5e-5)
    return 6.0 if error < small else min(0.9 * error ** (-1 / order), 6.0)


@loop
def advance(
    field: Field,
    slopes: Field,
    commands: tuple[ndarray, ndarray, ndarray],
    t: ndarray,
    windows: ndarray,
    firsts: ndarray,
    rtol: float,
    atol: ndarray,
    effort: int,
    place: ndarray,
    clock: ndarray,
    work: ndarray,
    systems: Systems,
    rows: ndarray,
    record: tuple[ndarray, ndarray, ndarray],
) -> int:
    """Fill `rows` (T, n + m) with x and the delayed u at the times t, pausing after so much more `effort`.

    A row of `windows` is one run: its first and its last row plus one, and likewise its knots. It starts
    from that row of `firsts`. If the `record` has room, steps end at every row, and it gets x at each step's
    three Radau nodes (and u, if there are columns for it), each step's length, and the steps before each row.
    """
    (knots, pieces, delay), (points, widths, counts) = commands, record
    n, m, r = firsts.shape[1], len(delay), field[1]
    laws, cursor, rounding = np.empty((m, END + 1)), np.empty(m, np.int64), np.empty(len(r))
    sums = aligned(n, whole(WIDTH))
    # How many explicit steps one implicit step costs.
    price = 3 + n**3 / (2 * len(field[0]) + 40)
    tight = rtol < _TIGHT and not atol.any()
    effort += place[EFFORT]
    for j in range(m):
        r[n + j] = np.nan
    while place[WINDOW] < len(windows):
        first, stop, low, high = windows[place[WINDOW]]
        own_knots, own_pieces, last = knots[low:high], pieces[low:high], t[stop - 1]
        if place[ROW] < 0:
            place[ROW], place[STIFFNESS], place[HIGH] = first, 0, 0
            clock[TIME], clock[STEP], clock[FACTORISED] = t[first], np.inf, 0.0
            for i in range(n):
                work[STATE, i], work[SIZE, i], work[NOISE, i] = firsts[place[WINDOW], i], 0.0, 0.0
        for j in range(m):
            laws[j, END], cursor[j] = -np.inf, 0
        time, h, row, change, rejected = clock[TIME], clock[STEP], place[ROW], -np.inf, 0
        while True:
            spacing = t[min(row + 1, stop - 1)] - t[row] if row == first else t[row] - t[row - 1]
            # A knot and a row that differ only by rounding are one.
            slack = 1e-9 * spacing + 4e-16 * abs(time) + min(clock[ROUNDING], spacing / 100)
            if change <= time + slack:
                jumps = change == -np.inf
                horizon = -np.inf if place[KNOTTED] else last
                change = seek(own_knots, own_pieces, delay, time + slack, horizon, cursor, laws)
                for j in range(m):
                    jumps = jumps or not abs(command(laws, j, time) - r[n + j]) <= 1e-3 * rtol * abs(r[n + j])
                if jumps:
                    clock[SMOOTH] = 0.0
                    for i in range(n):
                        r[i] = work[STATE, i]
                    flow(field, laws, time, work, whole(0))
            if t[row] <= time + slack:
                for i in range(n + m):
                    rows[row, i] = work[STATE, i] if i < n else command(laws, i - n, time)
                if len(widths):
                    counts[row] = place[STEPS]
                row += 1
                if row == stop:
                    break
                continue
            stiff, high = place[STIFFNESS] >= _STIFF or place[IMPLICIT] > 0, place[HIGH]
            clock[TIME], clock[STEP], place[ROW] = time, h, row
            if place[EFFORT] >= effort:
                return PAUSED
            if stiff and not len(slopes[2]):
                return NEEDS_SLOPES
            if len(widths) and place[STEPS] == len(widths):
                return FULL
            if h < 2e-15 * abs(time) + 1e-30 * spacing:
                return STALLED
            goal = min(change, t[row] if stiff or len(widths) else last)
            h = h if h < np.inf else spacing
            steps = np.ceil((goal - time) / h - 0.05) if goal - time > h else 1.0
            taken = (goal - time) / steps
            for i in range(n):
                work[SIZE, i] = max(work[SIZE, i], abs(work[STATE, i]))
                work[ALLOWED, i] = rtol * work[SIZE, i] + atol[i] + taken * work[NOISE, i]
            if stiff:
                ratio = taken / clock[SMOOTH] if taken < 2 * clock[SMOOTH] else 0.0
                if abs(taken - clock[FACTORISED]) > 1e-6 * taken:
                    clock[RATE] = linearise(slopes, laws, time, taken, work, systems)
                rate, again = clock[RATE], implicit(field, laws, time, taken, ratio, rtol, work, systems)
            else:
                rate, again = explicit(field, laws, time, taken, rtol, work, sums, high), False
            place[EFFORT] += int(6 * price) if stiff else LAST[high]
            error = _judge(work, rtol, taken < 1e-3 * spacing)
            growth = _growth(error, stiff, high)
            clock[SMOOTH] = taken if stiff and error < 1 and tight else 0.0
            clock[FACTORISED] = clock[SMOOTH] if again else 0.0
            if error > 1:
                h, rejected = taken * (max(growth, 0.1) if error < np.inf else 0.3), rejected + 1
                # Near a kink, a high order is of no use.
                place[HIGH] = high and growth > 0.6
                if rejected % 4 == 0:
                    for i in range(n):
                        r[i] = work[STATE, i]
                    bound_rounding(field[0], r, rounding, n + m)
                    for i in range(n):
                        work[NOISE, i] = rounding[field[2][i]] if rounding[field[2][i]] < np.inf else 0.0
                continue
            end = goal if steps == 1 else time + taken
            if not stiff and (len(widths) or t[row] < end - slack):
                draw_curve(field, laws, time, taken, work, sums, high)
            if len(widths):
                k = place[STEPS]
                widths[k], place[STEPS] = taken, k + 1
                for node in range(3):
                    for i in range(n):
                        rise = work[STATE, i] + work[STAGES + node, i]
                        points[k, node, i] = rise if stiff else between(work, sums, taken, NODES[node], i)
                    for j in range(points.shape[2] - n):
                        points[k, node, n + j] = command(laws, j, time + NODES[node] * taken)
            while t[row] < end - slack and row < stop - 1:
                theta = (t[row] - time) / taken
                for i in range(n + m):
                    rows[row, i] = (
                        between(work, sums, taken, theta, i) if i < n else command(laws, i - n, t[row])
                    )
                row += 1
            for i in range(n):
                work[STATE, i], work[0, i] = work[NEXT, i], work[ARRIVAL, i]
            # A step that was cut short to land on a row says little about a longer one.
            time, h = end, max(taken * growth, h if growth > 1 else 0.0)
            if stiff:
                place[STIFFNESS] = _STIFF if rate * min(h, spacing) / taken > _MILD else 0
            elif rate > _NEAR_UNSTABLE and spacing * (1 + high) > price * h:
                place[STIFFNESS] += 1
            elif rate < _NEAR_UNSTABLE / 2:
                place[STIFFNESS] = 0
            # A step of order 8 costs two of order 5. Sensitivities are of order 5, and need its short steps.
            if stiff or len(widths) or (high and steps == 1 and growth > 5 and taken > spacing / 2):
                place[HIGH] = 0
            elif steps > 1 and growth < 2 and not high:
                place[HIGH], h = 1, 2 * h
        place[WINDOW], place[ROW] = place[WINDOW] + 1, -1
    return DONE
