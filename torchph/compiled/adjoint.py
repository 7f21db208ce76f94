"""Reverse mode: the gradient of a loss on the rows of recorded runs.

Over each step the linearised model is integrated by Radau IIA, which serves stiff models too. Many steps
are linearised at once, and only a recursion on n numbers goes from one to the next. The weights then take one
reverse sweep at each node, however many they are.
"""

import numpy as np
from numpy import ndarray

from torchph.compiled.batches import Plan
from torchph.compiled.integration import GROWING, Steps
from torchph.compiled.loops import adjoints as loops
from torchph.compiled.loops.sensitivities import linearise_steps
from torchph.compiled.loops.steps import NODES
from torchph.compiled.program import Program

# Steps are taken in chunks of about this many numbers, which stay in the processor's cache.
_NUMBERS = 60_000
# Radau's error over a step is about (step × rate)⁶ over this.
_ERROR_CONSTANT = 7200.0
_MOST_PIECES = 2**20
# From the values at a step's start and nodes to the coefficients of the cubic through them.
_CUBIC = np.linalg.inv(np.vander(np.append(0, NODES), increasing=True))


def pull_back(
    program: Program,
    coefficients: ndarray,
    plan: Plan,
    rows: ndarray,
    steps: Steps,
    pull: ndarray,
    rtol: float,
    by_pieces: ndarray | None,
) -> ndarray:
    """Return the gradient in the coefficients, given the gradient `pull` in the rows (B, T, n).

    That is used up, and keeps the gradient in the first states in its first rows. `by_pieces` gains its own.
    """
    with GROWING:
        slopes, sweep = program.state_slopes, program.field_pull.bind(coefficients)
    (_, length, n), m, total = rows.shape, len(plan.delay), np.zeros(len(coefficients))
    tape, flat = tuple(slopes.tape.bind(coefficients)), pull.reshape(-1, n)
    leads, starts = np.empty(len(steps.widths), np.int64), np.empty(len(steps.widths))
    loops.place_steps(plan.t, steps.counts, steps.widths, leads, starts)

    def linearised(x: ndarray, times: tuple[ndarray, ndarray, ndarray]) -> tuple[ndarray, ndarray, ndarray]:
        points, A, B = np.empty((len(x), 3, 2 * n + m)), np.empty((len(x), n, n)), np.empty((len(x), 3, n, n))
        loops.fill_points(plan[1:4], length, times, x, points)
        linearise_steps(tape, slopes.rows, slopes.columns, points, times[2], A, np.empty((len(x), n, 0)), B)
        return points, A, B

    size = max(_NUMBERS // (4 * n * n + 9 * n + 6 * m) // 32, 1) * 32
    for first in reversed(range(0, len(leads), size)):
        own = slice(first, first + size)
        times, hasty = (leads[own], starts[own], steps.widths[own]), np.empty(size, np.int64)
        points, A, B = linearised(steps.points[own], times)
        # A run at rest, or one that has settled, takes steps that are too long for the motions around it.
        hasty = hasty[: loops.find_hasty(A, min((_ERROR_CONSTANT * rtol) ** (1 / 6), 0.5), hasty)]
        if len(hasty):
            pieces = np.ones(len(A), np.int64)
            pieces[hasty] = _pieces(program, coefficients, points[hasty, 1, : n + m], times[2][hasty], rtol)
            if pieces.max() > 1:
                k = first + np.arange(len(A))
                opens = (k == steps.counts[times[0] - 1])[:, None]
                before = np.where(opens, rows.reshape(-1, n)[times[0] - 1], steps.points[k - 1, 2])
                x, times = _divided(before, steps.points[own], times, pieces)
                points, A, B = linearised(x, times)
        loops.step_back(A, B, times[0], leads[first - 1] if first else 0, flat, points, length)
        if by_pieces is not None or len(total):
            by_u, sums = sweep.summed(points.reshape(3 * len(A), -1), m, n)
            total += sums
            if by_pieces is not None:
                loops.add_to_pieces((plan.knots, by_pieces, plan.delay), length, times, by_u)
    return total


def _pieces(
    program: Program, coefficients: ndarray, points: ndarray, widths: ndarray, rtol: float
) -> ndarray:
    """Return into how many parts to cut each step, so that Radau's method follows every mode of the model."""
    with GROWING:
        tape, n = program.field_slopes, len(program.x)
    slopes = np.nan_to_num(tape.bind(coefficients)(points)).reshape(-1, n, n)
    modes, pieces = np.linalg.eigvals(slopes * widths[:, None, None]), np.ones(len(points), np.int64)
    coarse = np.arange(len(points))
    with np.errstate(all="ignore"):
        while len(coarse) and pieces[coarse[0]] < _MOST_PIECES:
            count = pieces[coarse, None]
            z, exact = modes[coarse] / count, np.exp(modes[coarse])
            factor = (1 + z * (2 / 5 + z / 20)) / (1 - z * (3 / 5 - z * (3 / 20 - z / 60)))
            coarse = coarse[(abs(factor**count - exact) > rtol * np.maximum(abs(exact), 1)).any(1)]
            pieces[coarse] += (pieces[coarse] + 1) // 2
    return pieces


def _divided(
    before: ndarray, x: ndarray, times: tuple[ndarray, ndarray, ndarray], pieces: ndarray
) -> tuple[ndarray, tuple[ndarray, ndarray, ndarray]]:
    """Cut steps into equal pieces, whose states lie on the cubic through each step's start and nodes."""
    parent = np.repeat(np.arange(len(pieces)), pieces)
    (leads, starts, widths), count = (own[parent] for own in times), pieces[parent]
    place = np.arange(len(parent)) - (pieces.cumsum() - pieces)[parent]
    shares = (place[:, None] + NODES) / count[:, None]
    states = shares[..., None] ** np.arange(4) @ _CUBIC @ np.concatenate([before[:, None], x], 1)[parent]
    return states, (leads, starts + place * widths / count, widths / count)
