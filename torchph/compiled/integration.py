"""Runs of a lowered model."""

from collections.abc import Callable
from threading import Lock
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchph.compiled.loops import fields, runs
from torchph.compiled.lowered import Dynamics
from torchph.compiled.native import Native, native
from torchph.compiled.tape import Bound

# A loop hands back to Python after about this many operations, so that Ctrl-C is heard.
_OPERATIONS = 30_000_000
# The first so many evaluations show how many a run will need, and so whether machine code pays.
_GLIMPSE = 5_000
# After each so many evaluations, a run must be on course to end within its steps, or be gathering speed.
_REVIEW = 1_000_000
# The effort of a stiff run for each Jacobian that it needs.
_PER_SLOPES = 20
# Threads may share a lowered model, whose graph grows when a tape is first asked for.
GROWING = Lock()
_NO_TAPE = Bound(np.empty((0, 5), np.uint32), np.empty(0), np.empty(0, np.uint32))


class Schedule(NamedTuple):
    """The times and the commands of several runs, laid end to end.

    `pieces` (K, degree + 1, m) are polynomials in a θ that runs from 0 at one of the `knots` to 1 at the
    next. A row of `windows` (W, 4) is one run: the range of its rows in `t`, and the range of its knots.
    """

    t: ndarray
    knots: ndarray
    pieces: ndarray
    windows: ndarray


class Steps(NamedTuple):
    """x and u at each step's three nodes (S, 3, n + m), its length (S,), and the steps before each row."""

    points: ndarray
    widths: ndarray
    counts: ndarray


class Runs(NamedTuple):
    """x and the delayed u at each row (T, n + m). `stopped` is the time at which a run failed, if one did."""

    rows: ndarray
    steps: Steps
    stopped: float | None
    # The number of operations that it took, which is the same on every machine.
    work: float


class _Review(NamedTuple):
    effort: int
    window: int
    time: float
    speed: float


def integrate(
    model: Dynamics,
    schedule: Schedule,
    firsts: ndarray,
    *,
    rtol: float,
    atol: ndarray,
    weights: ndarray | tuple[()] = (),
    delay: ndarray | None = None,
    record: bool = False,
    for_gradients: bool = False,
    implicit: bool = False,
    rounding: float = 0.0,
    most_steps: float = 1e9,
    repeats: int = 1,
    pause: Callable[[], None] = lambda: None,
) -> Runs:
    """Run from the states `firsts` (W, n). With `record`, keep the steps, for their sensitivities.

    Steps that are recorded `for_gradients` end at every arrival of a command, and are kept without u.
    `implicit` leaves the explicit methods out. A row and an arrival within `rounding` of each other are one.
    A run fails if it diverges, or if it would take more than `most_steps`. `pause` is called now and then.
    `repeats` is how many such calls to expect with this model, which tells whether machine code pays.
    """
    t, knots, pieces, windows = schedule
    with GROWING:
        tape = model.field
    field, slopes = tape.bind(weights), _NO_TAPE
    n, width = firsts.shape[1], firsts.shape[1] + pieces.shape[2]
    commands = knots, pieces, np.array(model.delay if delay is None else delay, np.float64)
    firsts, atol = np.array(firsts, np.float64, order="C"), np.array(atol, np.float64)
    place, clock = (
        np.array([0, -1, 0, 0, 0, 0, for_gradients, implicit]),
        np.array([0, 0, 0, 0, 0, float(rounding)]),
    )
    work = np.zeros((fields.ROWS, n))
    systems = (
        np.empty((n + 1, n)),
        np.empty(n, np.int64),
        np.empty((n + 1, n), complex),
        np.empty(n, np.int64),
    )
    room = (3 * len(t) + 64) * record
    rows = np.empty((len(t), width))
    steps = Steps(
        np.empty((room, 3, n if for_gradients else width)),
        np.empty(room),
        np.zeros(len(t) * record, np.int64),
    )
    cost, machine = len(field.code) + 12 * n, native(tape)
    # A run that is recorded takes at least one step of six evaluations in each row.
    least = 6 * len(t) * record
    ahead = float(least * repeats)
    sloper: Native | None = None
    review = _Review(0, 0, float(t[0]), 0.0)
    while True:
        before = int(place[runs.EFFORT])
        effort = int(min(_OPERATIONS / cost, 6 * most_steps, max(_GLIMPSE, 3 * before, 3 * least))) + 1
        status = runs.advance(
            (*field, tape.steady, machine.address(ahead)),
            (*slopes, 0, sloper.address(ahead / _PER_SLOPES) if sloper else 0),
            commands,
            *(t, windows, firsts, float(rtol), atol, effort, place, clock, work, systems, rows, tuple(steps)),
        )
        machine.evaluations += int(place[runs.EFFORT]) - before
        if sloper:
            sloper.evaluations += (int(place[runs.EFFORT]) - before) // _PER_SLOPES
        if status in (runs.DONE, runs.STALLED) or place[runs.EFFORT] > 6 * most_steps:
            break
        pause()
        if (spent := int(place[runs.EFFORT])) > review.effort + _REVIEW:
            last, window, time = review, int(place[runs.WINDOW]), float(clock[runs.TIME])
            speed = (time - last.time) / (spent - last.effort) if window == last.window else 0.0
            review, left = _Review(spent, window, time, speed), t[windows[window, 1] - 1] - time
            if 0 < speed < min(2 * last.speed, left / (6 * most_steps)):
                break
        ahead = _effort_ahead(windows, place) + least * (repeats - 1)
        if status == runs.NEEDS_SLOPES:
            with GROWING:
                slopes, sloper = model.field_slopes.bind(weights), native(model.field_slopes)
        elif status == runs.FULL:
            points, widths = (np.concatenate([kept, np.empty_like(kept)]) for kept in steps[:2])
            steps = Steps(points, widths, steps.counts)
    taken = Steps(steps.points[: place[runs.STEPS]], steps.widths[: place[runs.STEPS]], steps.counts)
    stopped = None if status == runs.DONE else float(clock[runs.TIME])
    return Runs(rows, taken, stopped, float(place[runs.EFFORT] * cost))


def _effort_ahead(windows: ndarray, place: ndarray) -> float:
    """A run that is slow at first may soon fail, so the forecast is a cautious one."""
    window, lengths = place[runs.WINDOW], windows[:, 1] - windows[:, 0]
    done = lengths[:window].sum() + place[runs.ROW] - windows[window, 0]
    return place[runs.EFFORT] * min(lengths.sum() / done - 1, 50)
