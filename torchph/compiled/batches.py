"""A batch of runs of a program."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.integrate import RK45

from torchph.compiled.integration import GROWING, Schedule, Steps, integrate
from torchph.compiled.loops import batches as loops
from torchph.compiled.loops.instructions import LANES
from torchph.compiled.loops.steps import NODES
from torchph.compiled.program import Program

# Fewer runs than this are faster one after the other.
FEW = 8
# A loop hands back to Python after about this many rows of a tape, so that Ctrl-C is heard.
_OPERATIONS = 10_000_000
# A run is given up beyond so many steps, besides some for each row. Those that are recorded take memory.
_MOST_STEPS, _MOST_RECORDED = 1e9, 1e7


class Plan(NamedTuple):
    """The times `t` (G, T) of B runs, where G is 1 or B, and their commands as they are sent.

    `pieces` (B, K, degree + 1, m) are polynomials in θ, from 0 at one of the `knots` (G, K) to 1 at
    the next. Each command arrives after its `delay`. A row and an arrival within `rounding` are one.
    """

    t: ndarray
    knots: ndarray
    pieces: ndarray
    delay: ndarray
    rounding: float

    def of(self, runs: slice) -> "Plan":
        t, knots = (own if len(own) == 1 else own[runs] for own in self[:2])
        return Plan(t, knots, self.pieces[runs], self.delay, self.rounding)


class Stalled(Exception):
    """A run diverges, or no step succeeds. The argument is the time."""


class Options(NamedTuple):
    """The error allowed in a step, whether to `record` the steps, and a function to call now and then."""

    rtol: float
    atol: ndarray
    record: bool
    implicit: bool
    pause: Callable[[], None]


def _tableau() -> ndarray:
    """Dormand and Prince's method of order 5, as `advance_lanes` takes it."""
    stages = np.zeros((7, 7))
    stages[:6, :5], stages[6, :6] = RK45.A, RK45.B
    return np.vstack([stages, np.append(RK45.C, 1), RK45.E, NODES[:2, None] ** [1, 2, 3, 4] @ RK45.P.T])


_TABLEAU = _tableau()


def side_by_side(
    program: Program, coefficients: ndarray, plan: Plan, firsts: ndarray, options: Options
) -> tuple[ndarray, Steps] | None:
    """Return the rows (B, T, n) and the steps of runs, LANES at a time, or None if one is stiff or fails."""
    with GROWING:
        field = tuple(program.field.bind(coefficients))
    (runs, n), length, m = firsts.shape, plan.t.shape[1], len(plan.delay)
    kept, room = runs * options.record, 2 * length + 8
    points, widths = np.empty((kept, room, 3, n)), np.empty((kept, room))
    rows, counts = np.empty((runs, length, n)), np.empty((kept, length), np.int64)
    tolerance = options.rtol, options.atol, plan.rounding
    effort = _OPERATIONS // (len(field[0]) + 30) // 7 + 1
    for first in range(0, runs, LANES):
        own, count = slice(first, first + LANES), min(LANES, runs - first)
        place, clock = np.zeros((loops.CURSORS + m, LANES), np.int64), np.zeros((loops.STATES + 2 * n, LANES))
        share = plan.of(own)
        clock[loops.TIME, :count], clock[loops.STEP] = share.t[:, 0], np.inf
        clock[loops.STATES : loops.STATES + n, :count] = firsts[own].T
        given = field, _TABLEAU, share.t, share[1:4], tolerance, effort, place, clock, rows[own]
        while status := loops.advance_lanes(*given, (points[own], widths[own], counts[own])):
            if status == loops.LEFT:
                return None
            options.pause()
            if status == loops.FULL:
                points, widths = (np.concatenate([old, np.empty_like(old)], 1) for old in (points, widths))
    total = loops.compact(points, widths, counts)
    return rows, Steps(points.reshape(-1, 3, n)[:total], widths.reshape(-1)[:total], counts.reshape(-1))


def in_turn(
    program: Program, coefficients: ndarray, plan: Plan, firsts: ndarray, options: Options
) -> tuple[ndarray, Steps]:
    """As `side_by_side`, for any runs.

    Raises:
        Stalled: A run cannot go on.
    """
    (runs, n), length, (count, terms, m) = firsts.shape, plan.t.shape[1], plan.pieces.shape[1:]
    t, knots = (own.ravel() if len(own) == runs else np.tile(own[0], runs) for own in plan[:2])
    windows = (np.arange(runs)[:, None] + [0, 1, 0, 1]) * [length, length, count, count]
    result = integrate(
        program,
        Schedule(t, knots, plan.pieces.reshape(runs * count, terms, m), windows),
        firsts,
        rtol=options.rtol,
        atol=options.atol,
        weights=coefficients,
        delay=plan.delay,
        record=options.record,
        for_gradients=options.record,
        implicit=options.implicit,
        rounding=plan.rounding,
        most_steps=(_MOST_RECORDED if options.record else _MOST_STEPS) + 100 * len(t),
        pause=options.pause,
    )
    if result.stopped is not None:
        raise Stalled(result.stopped)
    return result.rows[:, :n].reshape(runs, length, n), result.steps
