"""Up to LANES runs side by side, each with its own clock and its own error control.

`t` (G, T) holds their times and `knots` (G, K) those of their commands, where G is 1 or the number of runs.
`pieces` (runs, K, degree + 1, m) are as in `commands`. The first knot arrives no later than the first time.
"""

import numpy as np
from numpy import ndarray

from torchph.compiled.loops.fields import Table
from torchph.compiled.loops.instructions import LANES, multiply_add, scale_add
from torchph.compiled.loops.jit import inlined, loop, whole
from torchph.compiled.loops.lanes import evaluate_lanes, in_lanes, spread
from torchph.compiled.loops.operations import aligned

Commands = tuple[ndarray, ndarray, ndarray]
# Why `advance_lanes` returned. After PAUSED and FULL it can be called again, and goes on.
DONE, PAUSED, FULL, LEFT = range(4)
# The rows of `place` (·, LANES), where the latest piece of each command follows.
ROW, STEPS, TRIES, CURSORS = range(4)
# The rows of `clock` (·, LANES), where the states follow, and then the most that each has reached.
TIME, STEP, STATES = range(3)
# The runs are LEFT to `advance` once one has tried this many steps, and so many more for each row.
_PATIENCE, _PER_ROW = 300, 25


@inlined
def locate(knots: ndarray, time: float, k: int) -> int:
    """Return the piece that holds at a time, searching from piece k."""
    while k + 1 < len(knots) and knots[k + 1] <= time:
        k += 1
    while k and knots[k] > time:
        k -= 1
    return k


@inlined
def _combine(out: ndarray, weights: ndarray, count: int, slopes: ndarray, h: ndarray, x: ndarray) -> None:
    """Set out to x + h Σ weights · slopes, over the first `count` slopes."""
    spread(0.0, out)
    for stage in range(count):
        scale_add(out, weights[stage], slopes[stage], out)
    multiply_add(out, h, out, x, False)


@loop
def advance_lanes(
    field: Table,
    tableau: ndarray,
    t: ndarray,
    commands: Commands,
    tolerance: tuple[float, ndarray, float],
    effort: int,
    place: ndarray,
    clock: ndarray,
    rows: ndarray,
    record: tuple[ndarray, ndarray, ndarray],
) -> int:
    """Fill `rows` (runs, T, n), pausing after `effort` steps. A step ends at every row and every arrival.

    The `tableau` (s + 4, s) has the weights of an explicit method's s stages, whose last is the result.
    Its last rows are their times, the error, and the first two Radau nodes. `tolerance` is rtol, atol and the
    rounding of the times. Unless it is empty, each run fills its own slab of the `record`, as in `advance`.
    """
    (knots, pieces, delay), (points, widths, counts), (rtol, atol, rounding) = commands, record, tolerance
    (runs, length, n), (terms, m), s, lanes = rows.shape, pieces.shape[2:], tableau.shape[1], whole(LANES)
    tape, outputs = in_lanes(field, n + m, n), field[2]
    r, x, size = tape[2], clock[STATES : STATES + n], clock[STATES + n :]
    slopes, nodes = aligned(n * s, lanes).reshape(n, s, LANES), aligned(2 * n, lanes).reshape(2, n, LANES)
    laws = aligned(m * (terms + 3), lanes).reshape(m, terms + 3, LANES)
    theta, growth, last = terms, terms + 1, terms + 2
    scratch = aligned(whole(6), lanes)
    h, ends, errors, spare, zero, lenient = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3],
        scratch[4],
        scratch[5],
    )
    for k in range(len(scratch)):
        spread(0.0, scratch[k])
    for k in range(m * (terms + 3)):
        spread(0.0, laws[k // (terms + 3), k % (terms + 3)])
    first = 0
    for _ in range(effort):
        active = False
        for lane in range(runs):
            own, time, row = min(lane, len(t) - 1), clock[TIME, lane], place[ROW, lane]
            spacing = t[own, min(max(row, 1), length - 1)] - t[own, min(max(row, 1), length - 1) - 1]
            slack = 1e-9 * spacing + 4e-16 * abs(time) + min(rounding, spacing / 100)
            while row < length and t[own, row] <= time + slack:
                for i in range(n):
                    rows[lane, row, i] = x[i, lane]
                if len(counts):
                    counts[lane, row] = place[STEPS, lane]
                row += 1
            if row < length and place[TRIES, lane] > _PATIENCE + _PER_ROW * row:
                return LEFT
            place[ROW, lane], h[lane] = row, 0.0
            if row >= length:
                continue
            if len(counts) and place[STEPS, lane] == widths.shape[1]:
                return FULL
            active, goal = True, t[own, row]
            for j in range(m):
                k = locate(knots[own], time + slack - delay[j], place[CURSORS + j, lane])
                end = knots[own, k + 1] if k + 1 < knots.shape[1] else np.inf
                place[CURSORS + j, lane], goal = k, end + delay[j] if end + delay[j] < goal - slack else goal
                value = laws[j, 0, lane] = pieces[lane, k, 0, j]
                if terms > 1:
                    rate = laws[j, growth, lane] = 1 / (end - knots[own, k])
                    share = laws[j, theta, lane] = (time - delay[j] - knots[own, k]) * rate
                    value = 0.0
                    for d in range(terms - 1, -1, -1):
                        laws[j, d, lane] = pieces[lane, k, d, j]
                        value = value * share + pieces[lane, k, d, j]
                # The last step's final slope serves again, unless a command has jumped.
                if not abs(value - laws[j, last, lane]) <= 1e-3 * rtol * abs(value):
                    laws[j, last, lane], first = value, 0
            rest = goal - time
            steps = np.ceil(rest / clock[STEP, lane] - 0.05) if rest > clock[STEP, lane] else 1.0
            h[lane] = rest if steps == 1 else rest / steps
            ends[lane], lenient[lane] = goal if steps == 1 else time + h[lane], h[lane] < 1e-3 * spacing
        if not active:
            return DONE
        for stage in range(first, s):
            for i in range(n):
                _combine(r[i], tableau[stage], stage, slopes[i], h, x[i])
            for j in range(m):
                multiply_add(spare, h, laws[j, growth], zero, False)
                scale_add(spare, tableau[s, stage], spare, laws[j, theta])
                spread(0.0, r[n + j])
                for d in range(terms - 1, -1, -1):
                    multiply_add(r[n + j], r[n + j], spare, laws[j, d], False)
            evaluate_lanes(tape)
            for i in range(n):
                scale_add(slopes[i, stage], 1.0, r[outputs[i]], zero)
        first = 1
        spread(0.0, errors)
        for i in range(n):
            _combine(spare, tableau[s + 1], s, slopes[i], h, zero)
            reached, floor = r[i], atol[i] + 1e-300
            for lane in range(LANES):
                most = size[i, lane] = max(size[i, lane], abs(x[i, lane]))
                ratio = abs(spare[lane]) / (rtol * max(most, abs(reached[lane])) + floor)
                # Far down a chain that starts from rest, no step is short enough for a state without a size.
                ratio = 0.0 * ratio if (most == 0) & (lenient[lane] > 0) else ratio
                errors[lane] = max(errors[lane], ratio if ratio + abs(reached[lane]) < np.inf else np.inf)
            for node in range(2 if len(counts) else 0):
                _combine(nodes[node, i], tableau[s + 2 + node], s, slopes[i], h, x[i])
        for lane in range(LANES):
            spare[lane] = min(max(0.85 / np.sqrt(np.sqrt(errors[lane])), 0.1), 6.0)
        for lane in range(runs):
            if place[ROW, lane] >= length:
                continue
            place[TRIES, lane] += 1
            # A step that was cut short to land on a row says little about a longer one.
            clock[STEP, lane] = max(h[lane] * spare[lane], clock[STEP, lane] if spare[lane] > 1 else 0.0)
            if errors[lane] > 1:
                continue
            clock[TIME, lane], k = ends[lane], place[STEPS, lane]
            for i in range(n):
                x[i, lane], slopes[i, 0, lane] = r[i, lane], slopes[i, s - 1, lane]
            for j in range(m):
                laws[j, last, lane] = r[n + j, lane]
            if len(counts):
                widths[lane, k], place[STEPS, lane] = h[lane], k + 1
                for i in range(n):
                    points[lane, k, 0, i], points[lane, k, 1, i] = nodes[0, i, lane], nodes[1, i, lane]
                    points[lane, k, 2, i] = r[i, lane]
    return PAUSED


@loop
def compact(points: ndarray, widths: ndarray, counts: ndarray) -> int:
    """Move the runs' slabs together, so that they form one record as of `advance`, and return its length."""
    total, room = 0, widths.shape[1]
    for run in range(len(counts)):
        to, place = total // room, total % room
        for k in range(counts[run, -1]):
            widths[to, place] = widths[run, k]
            for node in range(3):
                for i in range(points.shape[3]):
                    points[to, place, node, i] = points[run, k, node, i]
            to, place = (to + 1, 0) if place + 1 == room else (to, place + 1)
        for row in range(counts.shape[1]):
            counts[run, row] += total
        total = counts[run, -1]
    return total
