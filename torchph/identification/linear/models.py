"""The linear models of a log: the best one, and others that a nonlinear search may start from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchph.cleaning.records import Record, excerpt
from torchph.fitting.prefilter import Prefilter, slopes_of
from torchph.identification.linear.bent import bent_models, clipped
from torchph.identification.linear.grid import Grid
from torchph.identification.linear.modal import Modal
from torchph.identification.linear.search import LinearSearch
from torchph.identification.problem import Problem

# Above this order a model's states have no physical pattern that could be guessed.
PATTERN_ORDER = 5
# Models up to this order first show how the errors last.
_PILOT_ORDER = 3
# A smaller model is adequate if its error is within this factor of the best one's, and hopeless beyond this.
_ADEQUATE, _HOPELESS = 1.25, 5.0
# To a linear fit a nonlinearity is noise, so a faint mode may show only in this many readings.
_MANY_READINGS = 40_000
# A residual drifts steadily if a straight line leaves at most this share of its variance.
_UNSTEADY = 0.2
_BUDGET = 3e7


class LinearModels(NamedTuple):
    """`others` are by rising order, and may have bent sensors. `leading` is the likeliest start of all.

    `orders` holds each order's relative error and score.
    """

    best: Modal
    others: list[Modal]
    leading: Modal
    orders: list[tuple[int, float, float]]


def linear_models(problem: Problem, whole: Sequence[Record], most: int | None) -> LinearModels:
    """Return models of the given order, or else of at `most` so many states. `whole` is all of the log."""
    order, channels, least = problem.order, len(problem.size), max(problem.n_measured, 1)
    grid = Grid(problem.records, 0.0 if problem.delay is None else problem.delay.max(initial=0))
    sensed, delay = (
        np.arange(channels) >= channels - problem.n_sensors,
        None if problem.delay is None else problem.delay / problem.step,
    )
    pilot = LinearSearch(
        grid, sensed, problem.hold, delay, problem.pace, problem.effort(_BUDGET), problem.workers
    )
    few = max(least, _PILOT_ORDER)
    pilot.run(least, order and min(order, few), few)
    # Many resonances would pass for coloured noise.
    if not order and pilot.promising(most or np.inf, few):
        pilot.run(few + 1, None, most)
    search, best = pilot, pilot.best
    if best.order <= 2 * PATTERN_ORDER:
        # A model would spend a state on a steady drift, and then leave none to be seen.
        drift = Prefilter.of_drift(np.concatenate(grid.times), channels)
        level = replace(pilot, grid=grid.filtered(drift), found={}).run(least, None, max(few - 1, least))
        fewer = [own for n, own in pilot.found.items() if n <= 2 * PATTERN_ORDER]
        known = problem.workers.map(_with_disturbance, [*fewer, level])
        search = replace(pilot, grid=min(known, key=replace(pilot).score).grid, found={})
        best = search.run(least, order, most, [*known, *pilot.found.values()])
    judge, small = search, best.order <= 2 * PATTERN_ORDER
    if not order and small and sum(map(len, whole)) > 2 * problem.rows < _MANY_READINGS / channels:
        judge = replace(search, grid=search.grid.of(excerpt(whole, _MANY_READINGS // channels)), found={})
        judge.found = {n: own.carried(judge.grid) for n, own in search.found.items() if n <= best.order}
        best = judge.run(best.order, None, most, list(judge.found.values()))
        search.found |= {n: own.carried(search.grid) for n, own in judge.found.items()}
        best = search.found[best.order]
    orders = [
        (n, own.unfiltered.error, judge.score(own)) for n, own in sorted(judge.found.items()) if not order
    ]
    bent = {}
    if small and pilot.best.error < 2 * best.unfiltered.error:
        bent = bent_models(pilot, [order] if order else range(least, PATTERN_ORDER + 1), search)
    leading = min(bent.values(), key=search.score) if bent else best
    others = [leading] if order else _worth_trying(bent or search.found, leading, search.score)
    limited = {model: clipped(model, sensed) for model in (*others, leading)}
    return LinearModels(best, [limited[model] for model in others], limited[leading], orders)


def _with_disturbance(model: Modal) -> Modal:
    """Fit the model and a model of its residual in turn. A drift stays where it is most of the residual."""
    grid = model.grid
    holes, t = np.isnan(np.concatenate(grid.z)), np.concatenate(grid.times)
    for _ in range(2):
        residual = np.where(holes, np.nan, model.unfiltered.residual)
        rest = residual - slopes_of(residual, t) * (t - t.mean())[:, None]
        steady = np.nansum(rest**2, 0) < _UNSTEADY * np.nansum(residual**2, 0)
        model = model.on(grid.filtered(Prefilter.of(residual, t, steady & grid.drifting))).fitted(5)[0]
    return model


def _worth_trying(found: Mapping[int, Modal], best: Modal, score: Callable[[Modal], float]) -> list[Modal]:
    """A nonlinear rig makes a linear model take too many states, or hides one from it."""
    small = [found[n] for n in sorted(found) if n <= PATTERN_ORDER]
    least = min((model.error for model in small), default=np.inf)
    if least > _HOPELESS * best.error:
        return [] if best.order > 2 * PATTERN_ORDER else small[1:3]
    adequate = next(model for model in small if model.error <= _ADEQUATE * max(least, best.error))
    fewer = [m for m in small if m.order < adequate.order and m.error <= _HOPELESS * adequate.error]
    fewer = sorted(fewer, key=score)[:2]
    return [m for m in small if m in fewer or m.order in (adequate.order, adequate.order + 1, best.order)]
