"""The search for a model of logs, by successive halving.

Each start is fitted and given its best law. The most probable candidates go on, with more of the budget each,
and add, exchange and drop terms and states. This is done twice: first as if every error were the model's own,
and then with a model of the disturbance. Held-out runs have the last word.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch

from torchph.cleaning.records import Record, after_delay
from torchph.errors import FitError
from torchph.fitting.stages import unfiltered
from torchph.identification.candidate import Candidate, scores
from torchph.identification.diagnostics.feedback import under_feedback
from torchph.identification.problem import Problem, Start
from torchph.identification.progress import Progress
from torchph.identification.starts.families import DENSE_ORDER, find_starts
from torchph.identification.validation import Finalist, contenders, validated

# The effort of a search on 2,000 rows, in microseconds or so, if the order is to be found and if it is given.
_BUDGET, _GIVEN_BUDGET = 1e7, 4e6
# The share of that which goes to candidates with a disturbance model.
_DISTURBED = 0.22
# How many candidates are opened, go on, and stay to the end, and the share of the budget spent by then.
_STARTS, _FIELD, _FINALISTS = 24, 6, 3
_OPENED, _HALVED = 0.4, 0.65
# The leader has further rounds with this share of the budget, and so has one whose error fell by this share.
_EXTRA_ROUNDS, _EXTRA, _GAINING = 4, 0.2, 0.15
# Starts are fitted so many at a time. This does not follow the number of cores, so that no result does.
_AT_ONCE = 4
# A candidate with this many times the leader's error has no hope. At first it may have the square.
_HOPELESS = 3.0


class Outcome(NamedTuple):
    """The `finalists`, best first, and the best linear model. `records` are the whole log's."""

    problem: Problem
    records: Sequence[Record]
    finalists: list[Finalist]
    linear: Finalist
    orders: Sequence[tuple[int, float, float]]
    closed_loop: bool


def search(problem: Problem, records: Sequence[Record], progress: Progress) -> Outcome:
    """Search the problem's rows, which are all or some of the `records`."""
    progress.begin("Finding the best linear model", 0.1)
    starts, budget = find_starts(problem, records), _budget(problem, records)
    delay = starts.delay.max(initial=0) * problem.step
    problem = replace(problem, records=after_delay(problem.records, delay), horizon=starts.horizon)
    # Under feedback, any other hold would show the model a command that answers the next reading.
    problem = replace(problem, hold=problem.hold or "zero") if problem.horizon else problem

    progress.begin("Choosing terms", 0.7)
    field = _halving(problem, starts.others(), (1 - _DISTURBED) * budget, _STARTS)
    plain = linear = _baseline(problem, starts.linear(), budget / 10)
    linear.lengthen(max((own.length for own in field), default=problem.lengths[-1]))
    groups, closed_loop, refuted = [[linear, *field]], False, []

    lasting = np.any(starts.drifting) or not any(own.fit.noise.white for own in groups[0])
    if lasting and problem.is_whole(linear.length) and linear.fit.order <= DENSE_ORDER:
        progress.begin("Modelling the disturbance", 0.85)
        disturbed = replace(problem, disturbed=True, drifting=starts.drifting)
        linear, carried = (
            _baseline(disturbed, starts.linear(), budget / 10),
            [own.going_on(disturbed) for own in field[:1]],
        )
        others = islice(starts.others(general=False), _AT_ONCE)
        groups.append([linear, *_halving(disturbed, others, _DISTURBED * budget, _STARTS // 3, carried)])
        # In a closed loop a wrong model predicts well, since it reads the disturbance from the commands.
        u = np.concatenate([record.u for record in problem.records])
        if closed_loop := under_feedback(u, unfiltered(linear.fit).residual.values):
            del groups[0]
        # What a candidate has beyond the linear model may be the disturbance itself, fitted.
        refuted = [own for own in (plain, *field) if not closed_loop and not own.outlasts(linear)]

    progress.begin("Comparing held-out runs", 0.92)
    finalists = validated(problem, groups, refuted)
    baseline = next(own for own in finalists if own.candidate in (plain, linear))
    return Outcome(
        problem, after_delay(records, delay), contenders(finalists), baseline, starts.orders, closed_loop
    )


def _budget(problem: Problem, records: Sequence[Record]) -> float:
    if problem.order is not None:
        return _GIVEN_BUDGET * max(problem.rows / 2000, 1) ** 0.5 * max(problem.order / 2, 1) ** 1.5
    rows = sum(map(len, records)) * records[0].factor
    return _BUDGET * min(max(problem.rows / 2000, (rows / 2000) ** 0.4, 0.6), 4)


def _baseline(problem: Problem, starts: Iterator[Start], budget: float) -> Candidate:
    for start in starts:
        (baseline := Candidate(problem, start)).begin(budget)
        if baseline.steps:
            return baseline
    raise FitError("Not even a linear model could be run on this log. Check the known parts.")


def _halving(
    problem: Problem, starts: Iterator[Start], budget: float, count: int, given: Sequence[Candidate] = ()
) -> list[Candidate]:
    """Return the finalists, most probable first, among about `count` starts and the `given` candidates."""
    everyone = [*given, *_opened(problem, starts, _OPENED * budget, count)]

    def share_out(field: Sequence[Candidate], until: float) -> None:
        left = max(until * budget - sum(own.effort.spent for own in everyone), 0.05 * budget)
        _each(field, lambda own: own.improve(left / len(field)))

    share_out(field := _survivors(everyone, _FIELD), _HALVED)
    field = _survivors(field, _FINALISTS)
    # Runs grow longer only for the finalists, whose round is shared out among the lengths.
    for k, length in enumerate(problem.lengths, 1):
        _each(field, partial(Candidate.lengthen, length=length))
        field = [own for own in field if own.length == max(other.length for other in field)]
        share_out(field, _HALVED + (1 - _HALVED) * k / len(problem.lengths))
    for _ in range(_EXTRA_ROUNDS * (not problem.disturbed)):
        ranked = _survivors(field, _FINALISTS)
        going = [
            own for own in ranked if own.gain > _GAINING or (own is ranked[0] and not own.fit.noise.white)
        ]
        _each([own for own in going if not own.finished], lambda own: own.improve(_EXTRA * budget))
    return _survivors(field, _FINALISTS)


def _opened(problem: Problem, starts: Iterator[Start], budget: float, count: int) -> list[Candidate]:
    """Fit starts and give each its best law, for as long as the budget lasts."""
    opened: list[Candidate] = []

    def begin(candidate: Candidate) -> None:
        candidate.begin(budget / count)
        if candidate.steps:
            candidate.improve(budget / count, most=1)

    while sum(own.effort.spent for own in opened) < budget:
        # Once one leaves only noise, the others can at best be simpler.
        if len(opened) > _AT_ONCE and any(own.fit.noise.white for own in opened if own.steps):
            break
        if not (wave := [Candidate(problem, start) for start in islice(starts, _AT_ONCE)]):
            break
        _each(wave, begin)
        opened += wave
    return opened


def _survivors(field: Sequence[Candidate], count: int) -> list[Candidate]:
    """Half of the places go to the most probable. Then each family has one, as some show their worth late."""
    if not (alive := [own for own in field if own.steps]):
        return []
    score = dict(zip(alive, scores([own.fit for own in alive]), strict=True))
    ranked, leader = sorted(alive, key=score.__getitem__), min(alive, key=lambda own: own.fit.error).fit
    for own in ranked:
        logging.getLogger("torchph").debug("%s, score %s", own, score[own])
    # Where only noise is left, nothing is left to show.
    ranked = ranked[:_FINALISTS] if leader.noise.white else ranked
    ranked = [own for own in ranked if own.fit.error <= _HOPELESS ** (count / _FINALISTS) * leader.error]
    firsts = {own.start.family: own for own in reversed(ranked)}.values()
    order = [*ranked[: (count + 1) // 2], *(own for own in ranked if own in firsts), *ranked]
    return list(dict.fromkeys(order))[:count]


def _each(field: Sequence[Candidate], work: Callable[[Candidate], object]) -> None:
    """One whose numbers break down keeps the fits that it had."""

    def guarded(candidate: Candidate) -> None:
        try:
            work(candidate)
        except (ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError):
            logging.getLogger("torchph").info("%s broke down.", candidate.start.name, exc_info=True)

    if field:
        field[0].problem.workers.map(guarded, field)
