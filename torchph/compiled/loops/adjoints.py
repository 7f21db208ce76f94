"""Stepping back through recorded steps. Times and commands are laid out as in `batches`.

The rows of all runs are numbered end to end.
"""

import numpy as np
from numpy import ndarray

from torchph.compiled.loops.batches import Commands, locate
from torchph.compiled.loops.jit import inlined, loop
from torchph.compiled.loops.steps import NODES

# The row that each step leads to, its start and its width.
Times = tuple[ndarray, ndarray, ndarray]


@loop
def place_steps(t: ndarray, counts: ndarray, widths: ndarray, leads: ndarray, starts: ndarray) -> None:
    """Fill `leads` and `starts` (S,), given the number of steps before each row."""
    length = t.shape[1]
    for run in range(len(counts) // length):
        for row in range(1, length):
            time, number = t[min(run, len(t) - 1), row - 1], run * length + row
            for k in range(counts[number - 1], counts[number]):
                leads[k], starts[k], time = number, time, time + widths[k]


@inlined
def _piece(knots: ndarray, sent: float, width: float, k: int) -> tuple[int, float, float]:
    """Return the piece that holds over a step, its θ at the start, and what θ gains. k is a guess."""
    k = locate(knots, sent + width / 2, min(k, len(knots) - 1))
    rate = 1 / (knots[k + 1] - knots[k]) if k + 1 < len(knots) else 0.0
    return k, (sent - knots[k]) * rate, width * rate


@loop
def fill_points(commands: Commands, length: int, times: Times, x: ndarray, points: ndarray) -> None:
    """Put the states x (S, 3, n) at each step's nodes in `points`, and after them the commands."""
    (knots, pieces, delay), (leads, starts, widths), n = commands, times, x.shape[2]
    for step in range(len(x)):
        for node in range(3):
            for i in range(n):
                points[step, node, i] = x[step, node, i]
    for j in range(len(delay)):
        run, k = -1, 0
        for step in range(len(x)):
            if leads[step] >= (run + 1) * length:
                run, k = leads[step] // length, leads[step] % length
            k, theta, gain = _piece(knots[min(run, len(knots) - 1)], starts[step] - delay[j], widths[step], k)
            for node in range(3):
                value = 0.0
                for d in range(pieces.shape[2] - 1, -1, -1):
                    value = value * (theta + NODES[node] * gain) + pieces[run, k, d, j]
                points[step, node, n + j] = value


@loop
def add_to_pieces(commands: Commands, length: int, times: Times, by_u: ndarray) -> None:
    """Add the gradients in the commands at each step's nodes (3 S, m) to those in the pieces."""
    (knots, pieces, delay), (leads, starts, widths) = commands, times
    for j in range(len(delay)):
        run, k = -1, 0
        for step in range(len(leads)):
            if leads[step] >= (run + 1) * length:
                run, k = leads[step] // length, leads[step] % length
            k, theta, gain = _piece(knots[min(run, len(knots) - 1)], starts[step] - delay[j], widths[step], k)
            for node in range(3):
                share = by_u[3 * step + node, j]
                for d in range(pieces.shape[2]):
                    pieces[run, k, d, j] += share
                    share *= theta + NODES[node] * gain


@loop
def find_hasty(A: ndarray, bound: float, found: ndarray) -> int:
    """List the steps whose transition A (S, n, n) changes a motion by more than this share, in any units."""
    count = 0
    for step in range(len(A)):
        worst = 0.0
        for a in range(A.shape[1]):
            for b in range(a + 1):
                worst = max(worst, abs((A[step, a, b] - (a == b)) * (A[step, b, a] - (a == b))))
        found[count] = step
        count += worst > bound * bound
    return count


@loop
def step_back(
    A: ndarray, B: ndarray, leads: ndarray, before: int, pull: ndarray, seeds: ndarray, length: int
) -> None:
    """Carry gradients in the states back through some steps, which follow one that leads to the row `before`.

    `pull` (rows, n) holds those in each row. It is used up, and ends with all of a run's in its first row.
    The last n columns of `seeds` (S, 3, ·) get the gradient in dx/dt at each node.
    """
    n, column = A.shape[1], seeds.shape[2] - A.shape[1]
    carried = np.empty(n)
    for step in range(len(leads) - 1, -1, -1):
        row = leads[step]
        for a in range(n):
            carried[a] = 0.0
            for i in range(n):
                carried[a] += pull[row, i] * A[step, i, a]
            for node in range(3):
                total = 0.0
                for i in range(n):
                    total += pull[row, i] * B[step, node, i, a]
                seeds[step, node, column + a] = total
        for i in range(n):
            # What has died away would sink to numbers too small for the processor's fast path.
            pull[row, i] = 0.0 if abs(carried[i]) < 1e-250 else carried[i]
        while row > (leads[step - 1] if step else before) and row % length:
            for i in range(n):
                pull[row - 1, i] += pull[row, i]
            row -= 1
