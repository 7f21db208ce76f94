"""Which starts a log gets, from its linear models."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import torch

from torchph.cleaning.records import Record
from torchph.fitting.correlation import Prefilter
from torchph.identification.logs.linear.modal import Modal, Wiring
from torchph.identification.logs.linear.models import PATTERN_ORDER, linear_models
from torchph.identification.logs.patterns import modal_start, physical_starts, splits
from torchph.identification.logs.problem import Problem, Start
from torchph.identification.logs.regressed import differenced_start, gauged_starts, state_channels
from torchph.identification.logs.stores import sealed_starts

# Only with sensors alone can a model keep to its modes. Any other has about n² weights in each part.
_DENSE_ORDER = 10
_SPLIT_BLOCKS = 4


class Starts(NamedTuple):
    """`rival` is the best linear model, in forms to try in turn. `staged` starts split its modes in two.

    The likelier starts come first. Some take seconds to make and most are never tried, so each is made only
    when it is asked for.
    """

    rival: Iterator[Start]
    plain: Iterator[Start]
    staged: Iterator[Start]
    orders: list[tuple[int, float, float]]
    wiring: Wiring
    prefilter: Prefilter | None = None


def find_starts(problem: Problem, whole: Sequence[Record]) -> Starts:
    """Return the starts for a model of the given order, or of as many as the `whole` log shows."""
    k, knowledge, channels = problem.n_measured, problem.knowledge, len(problem.size)
    order = problem.order
    if order == k and not problem.n_inputs:
        nothing = np.zeros((channels, 0), bool)
        wiring = Wiring(problem.hold or "zero", np.zeros(0), nothing[0], nothing, np.zeros(channels))
        linear, curved = (differenced_start(problem, k, wiring, linear=own) for own in (True, False))
        return Starts(iter([linear]), iter([curved]), iter([]), [], wiring)

    abstract = not k and not knowledge.with_y and not knowledge.fixes_structure
    best, models, leading, orders, prefilter = linear_models(
        problem, whole, None if abstract else max(_DENSE_ORDER, k + 2)
    )
    physical: Iterator[Start] = (start for model in models for start in _made(_physical(problem, model)))
    if not abstract:
        rival = _made(_physical(problem, best, linear_only=True))
        return Starts(rival, physical, iter([]), orders, best.wiring, prefilter)
    modal = (
        modal_start(problem, model)
        for model in dict.fromkeys([leading, *[m for m in models if m.order > 1][:2]])
    )
    if problem.n_inputs and (order or 0) <= PATTERN_ORDER:
        physical = chain(_made(sealed_starts(problem, best)), physical)
    plain = chain(islice(modal, 1), physical, modal)
    splittable = leading.order > 2 and len(leading.paired) <= _SPLIT_BLOCKS and problem.n_inputs
    staged = (modal_start(problem, leading, split) for split in (splits(leading) if splittable else ()))
    return Starts(iter([modal_start(problem, best)]), plain, staged, orders, leading.wiring, prefilter)


def _physical(problem: Problem, model: Modal, *, linear_only: bool = False) -> Iterator[Start]:
    n, knowledge, channels = model.order, problem.knowledge, state_channels(problem, model.order)
    chained = (
        problem.n_measured < 2
        and not knowledge.with_y
        and not knowledge.fixes_structure
        and n <= PATTERN_ORDER
    )
    if chained:
        for anchor in state_channels(problem, 2)[: 1 if problem.n_measured else None]:
            yield from physical_starts(problem, model, anchor)
    if chained and (len(channels) < 2 or model.wiring.folds.any()):
        return
    if chained and n > len(channels) + 1 and not linear_only:
        return
    if len(channels) == n and not model.wiring.folds.any():
        yield differenced_start(problem, n, model.wiring, linear=linear_only)
    else:
        yield from gauged_starts(problem, model)


def _made(starts: Iterator[Start]) -> Iterator[Start]:
    """A model with a mode that no reading shows has no form in which a reading is a state."""
    with suppress(np.linalg.LinAlgError, torch.linalg.LinAlgError):
        yield from starts
