"""The linear models of a log: the best one, and others that a nonlinear search may start from."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchph.cleaning.records import Record, excerpt
from torchph.fitting.correlation import Prefilter, whitening
from torchph.identification.logs.linear.bent import bent_models, clipped
from torchph.identification.logs.linear.grid import Grid
from torchph.identification.logs.linear.modal import Modal
from torchph.identification.logs.linear.search import LinearSearch
from torchph.identification.logs.problem import Problem

# Above this order a model's states have no physical pattern that could be guessed.
PATTERN_ORDER = 5
# Models up to this order first show how the errors last.
_PILOT_ORDER = 3
# A smaller model is adequate if its error is within this factor of the best one's, and hopeless beyond this.
_ADEQUATE, _HOPELESS = 1.25, 5.0
# To a linear fit a nonlinearity is noise, so a faint mode may show only in this many readings.
_MANY_READINGS = 40_000
# Without a mode that is damped less than this, a peak in the errors is only one of the commands.
_RESONANT = 0.2
_BUDGET = 3e7


class LinearModels(NamedTuple):
    """`others` are by rising order, and may have bent sensors. `leading` is the likeliest start of all.

    `orders` holds each order's relative error and score. `prefilter` whitens what the models leave.
    """

    best: Modal
    others: list[Modal]
    leading: Modal
    orders: list[tuple[int, float, float]]
    prefilter: Prefilter | None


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
    pilot.run(least, order and min(order, max(least, _PILOT_ORDER)), max(least, _PILOT_ORDER))
    search = replace(pilot, grid=grid.filtered(_prefilter(pilot.found.values())), found={})
    best = search.run(least, order, most, list(pilot.found.values()))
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
    return LinearModels(
        best, [limited[model] for model in others], limited[leading], orders, _prefilter(limited)
    )


def _prefilter(models: Iterable[Modal]) -> Prefilter | None:
    """A small model's errors are the least likely to be hidden by modes that fit only this log."""
    small = min((model.unfiltered for model in models), key=lambda model: model.error * 1.5**model.order)
    poles, _ = small.modes()
    return whitening(small.residual, resonant=bool((-poles.real < _RESONANT * abs(poles)).any()))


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
