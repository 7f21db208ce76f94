"""Which starts a log gets, from its linear models."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from torchph.identification.logs.correlation import Prefilter, whitening
from torchph.identification.logs.linear.bent import bent_models
from torchph.identification.logs.linear.grid import Grid
from torchph.identification.logs.linear.modal import Modal, Wiring
from torchph.identification.logs.linear.search import LinearSearch
from torchph.identification.logs.patterns import modal_start, physical_starts, splits
from torchph.identification.logs.problem import Problem, Start
from torchph.identification.logs.regressed import differenced_starts, gauged_starts, state_channels

# Above this order a model's states have no physical pattern that could be guessed.
_PATTERN_ORDER = 5
# Only with sensors alone can a model keep to its modes. Any other has about n² weights in each part.
_DENSE_ORDER = 10
_SPLIT_BLOCKS = 4
# Models up to this order first show how the errors last.
_PILOT_ORDER = 3
# A smaller model is adequate if its error is within this factor of the best one's.
_ADEQUATE = 1.25
_LINEAR_BUDGET = 3e7


class Starts(NamedTuple):
    """`rival` is the best linear model, or several to try in turn. `orders` is the evidence for its order."""

    rival: list[Start]
    physical: list[Start]
    modal: list[Start]
    staged: list[Start]
    orders: list[tuple[int, float, float]]
    wiring: Wiring
    prefilter: Prefilter | None = None


def find_starts(problem: Problem, order: int | None) -> Starts:
    """Return the starts for a model of this many states, or of as many as the log shows."""
    k, knowledge, m = problem.n_measured, problem.knowledge, problem.n_inputs
    channels = len(problem.size)
    if order == k and not m:
        wiring = Wiring(
            problem.hold or "zero",
            np.zeros(0),
            np.zeros(0, bool),
            np.zeros((channels, 0), bool),
            np.zeros(channels),
        )
        linear, *others = differenced_starts(problem, k, wiring)
        return Starts([linear], others, [], [], [], wiring)

    abstract = not k and not knowledge.with_y and not knowledge.fixes_structure
    delay = None if problem.delay is None else problem.delay / problem.step
    grid = Grid(problem.records, 0.0 if problem.delay is None else problem.delay.max(initial=0))
    sensed = np.arange(channels) >= channels - problem.n_sensors
    pilot = LinearSearch(
        grid, sensed, problem.hold, delay, problem.pace, problem.effort(_LINEAR_BUDGET), problem.workers
    )
    least, cap = max(k, 1), None if abstract else max(_DENSE_ORDER, k + 2)
    pilot.run(least, order and min(order, max(least, _PILOT_ORDER)), max(least, _PILOT_ORDER))
    search = replace(pilot, grid=grid.filtered(_prefilter(pilot.found.values())), found={})
    best = pilot.found[order] if order == k else search.run(least, order, cap, pilot.found.values())
    if order == k and search.grid.prefilter:
        best = search.run(least, order, cap, [best])
    evidence = (
        []
        if order
        else [(n, own.unfiltered.error, search.score(own)) for n, own in sorted(search.found.items())]
    )
    models = [best] if order else [search.found[n] for n in _worth_trying(search.found, best)]
    folds = best.order <= 2 * _PATTERN_ORDER and pilot.best.error < 2 * best.unfiltered.error
    folded = (
        bent_models(pilot, [order] if order else range(least, _PATTERN_ORDER + 1), search) if folds else {}
    )
    if folded:
        models = [folded[n] for n in _worth_trying(folded, min(folded.values(), key=search.score))]

    prefilter = _prefilter(models if folded else [*models, best])
    physical: list[Start] = []
    for model in models:
        physical += _made(partial(_physical, problem, model))
    if not abstract:
        rival = _made(partial(_physical, problem, best, linear_only=True))
        return Starts(rival, physical, [], [], evidence, best.wiring, prefilter)
    adequate = [model for model in models if model.error <= _ADEQUATE * min(other.error for other in models)]
    modal = dict.fromkeys([*adequate[:1], adequate[-1] if folded and adequate else best])
    staged = [
        modal_start(problem, model, split)
        for model in list(modal)[-1:]
        if model.order > 2 and len(model.paired) <= _SPLIT_BLOCKS and m
        for split in splits(model)
    ]
    return Starts(
        [modal_start(problem, best)],
        physical,
        [modal_start(problem, model) for model in modal],
        staged,
        evidence,
        best.wiring,
        prefilter,
    )


def _prefilter(models: Iterable[Modal]) -> Prefilter | None:
    """A small model's errors are the least likely to be hidden by modes that fit only this log."""
    plain = (model.unfiltered for model in models)
    return whitening(min(plain, key=lambda model: model.error * 1.5**model.order).residual)


def _worth_trying(found: Mapping[int, Modal], best: Modal) -> list[int]:
    """A nonlinear rig makes a linear model take too many states, or hides one from it."""
    orders = [n for n in sorted(found) if n <= _PATTERN_ORDER]
    least = min((found[n].error for n in orders), default=np.inf)
    if least > 5 * best.error:
        return [] if best.order > 2 * _PATTERN_ORDER else orders[1:3]
    adequate = next(n for n in orders if found[n].error <= _ADEQUATE * max(least, best.error))
    near = [n for n in orders if n < adequate and found[n].error <= 5 * found[adequate].error][-2:]
    return [n for n in orders if n in (*near, adequate, adequate + 1, best.order)]


def _physical(problem: Problem, model: Modal, *, linear_only: bool = False) -> Iterator[Start]:
    n, knowledge, channels = model.order, problem.knowledge, state_channels(problem, model.order)
    chained = (
        problem.n_measured < 2
        and not knowledge.with_y
        and not knowledge.fixes_structure
        and n <= _PATTERN_ORDER
    )
    if chained:
        for anchor in state_channels(problem, 2)[: 1 if problem.n_measured else None]:
            yield from physical_starts(problem, model, anchor)
    if chained and (len(channels) < 2 or model.wiring.folds.any()):
        return
    if chained and n > len(channels) + 1 and not linear_only:
        return
    if len(channels) == n and not model.wiring.folds.any():
        starts = differenced_starts(problem, n, model.wiring)
        yield next(starts) if linear_only else list(starts)[-1]
    else:
        yield from gauged_starts(problem, model)


def _made(make: Callable[[], Iterable[Start]]) -> list[Start]:
    """A model with a mode that no reading shows has no form in which a reading is a state."""
    starts = []
    with suppress(np.linalg.LinAlgError, torch.linalg.LinAlgError), np.errstate(all="ignore"):
        for start in make():
            starts.append(start)
    return starts
