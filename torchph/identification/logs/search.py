"""The stages of a log's fit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchph.cleaning.records import (
    Record,
    after_delay,
    excerpt,
    mean_and_spread,
    stacked,
    unbroken,
    usual_step,
)
from torchph.data import Trajectory
from torchph.errors import FitError
from torchph.fitting.correlation import period
from torchph.fitting.stages import LONGEST_WINDOW, Criterion, criterion_of, unfiltered
from torchph.fitting.workers import Workers
from torchph.identification.logs.budget import RIVAL_BUDGET, budget_for
from torchph.identification.logs.contender import Contender
from torchph.identification.logs.decimation import decimated, pace
from torchph.identification.logs.margins import with_margins
from torchph.identification.logs.problem import Problem, carried
from torchph.identification.logs.race import Race
from torchph.identification.logs.refinement import refined
from torchph.identification.logs.starts import Starts, find_starts
from torchph.identification.logs.validation import OVERFITTED, Entry, HeldOut, choose, validated
from torchph.identification.progress import Progress
from torchph.identification.selection.evidence import Fit
from torchph.identification.terms.term import PriorKnowledge

# The search sees this many radians of the fastest motion, within these numbers of rows.
_RADIANS, _SEARCH_ROWS = 600, (3600, 12_000)
# The last fit keeps at most about this many states in memory.
_MOST_STATES = 4_000_000
# A free motion is run for at most this many half periods.
_LONGEST_SWING = 25


class LogFit(NamedTuple):
    """The fit to the whole log, its held-out errors and the linear model's, and each order's evidence."""

    fit: Fit
    held_out: HeldOut
    linear: HeldOut
    orders: list[tuple[int, float, float]]


def fit_logs(
    logs: Sequence[Trajectory],
    knowledge: PriorKnowledge,
    progress: Progress,
    workers: Workers,
    *,
    order: int | None,
    **given: Any,
) -> LogFit:
    """Return the fit of a model with `order` states, or with as many as the logs show."""
    progress.begin("Finding the best linear model", 0.1)
    records = _records(logs, knowledge, progress, order)
    problem = _problem(records, logs[0], knowledge, workers, {"order": order, **given})
    starts = find_starts(problem, records)
    delay = starts.wiring.delay.max(initial=0) * problem.step
    problem, records = (
        replace(problem, records=after_delay(problem.records, delay)),
        after_delay(records, delay),
    )
    criteria = _criteria(problem, starts, hidden=order != problem.n_measured)
    rival = _linear_rival(problem, starts, criteria)

    race = Race(problem, criteria, budget_for(problem, records))
    finalists = race.run(starts, rival, progress)

    progress.begin("Comparing held-out runs", 0.92)
    linear, others = validated(rival, finalists, workers)
    if order is None and linear[0].held_out.error > OVERFITTED * unfiltered(rival.fit).error:
        for simpler in race.linear_fits(rival.fit.order - 1):
            linear += validated(simpler, [], workers)[0]
    progress.begin("Refining the best model", 0.96)
    others += refined(choose(linear, others), [*linear, *others], race.entrants, race.budget)
    progress.begin("Fitting the whole log", 1.0)
    baseline = choose(linear, [])
    best, fit = _on_whole_log(choose(linear, others), baseline, problem, records, criteria, progress)
    return LogFit(unfiltered(fit), best.held_out, baseline.held_out, starts.orders)


def _records(
    logs: Sequence[Trajectory], knowledge: PriorKnowledge, progress: Progress, order: int | None
) -> list[Record]:
    records, measured = unbroken(logs, knowledge.angles), logs[0].n_states
    least = 3 if order == measured else 6 * (order or measured + 1)
    if (longest := max(map(len, records), default=0)) < least:
        needs = "a fit" if order in (None, measured) else f"hidden={(order or 0) - measured}"
        raise ValueError(
            f"The log's longest unbroken stretch has {longest} rows, but {needs} needs {least}. A gap in "
            "the clock ends a stretch, and so does a missing command that cannot be guessed."
        )
    if len(records) > len(logs):
        progress.choices.append(
            f"Gaps and unknown commands cut the data into {len(records)} stretches, each with its own start."
        )
    records = decimated(
        records, only_states=order == measured and not logs[0].n_sensors and not knowledge.with_y
    )
    if (factor := records[0].factor) > 1:
        progress.choices.append(
            f"The log is much finer than its motion, so each {factor} rows were averaged."
        )
    return [replace(record, period=period(record.u)) for record in records]


def _problem(
    records: list[Record], log: Trajectory, knowledge: PriorKnowledge, workers: Workers, given: dict
) -> Problem:
    fastest, size = pace(records), mean_and_spread(stacked(records))[1]
    seen = excerpt(records, int(np.clip(_RADIANS / fastest, *_SEARCH_ROWS)))
    return Problem(
        seen,
        knowledge,
        log.n_states,
        log.n_sensors,
        size,
        usual_step(records),
        fastest,
        workers=workers,
        **given,
    )


def _criteria(problem: Problem, starts: Starts, *, hidden: bool) -> list[Criterion]:
    """Return what the fits minimise, in turn.

    Short windows keep a sensitive motion near its log. But free first states would let hidden states explain
    a short window without the input, so a driven log with hidden states is run whole.
    """
    longest = min(max(map(len, problem.records)), LONGEST_WINDOW)
    if hidden and problem.n_inputs:
        return list(dict.fromkeys([Criterion(longest, starts.prefilter), Criterion(longest)]))
    first = max(round(3 / problem.pace), 8) * (4 if hidden else 1)
    # Phase errors of the largest swings would come to outweigh all else.
    longest = longest if problem.n_inputs else min(longest, _LONGEST_SWING * first)
    count = min(3, max(0, round(math.log(longest / first, 4))))
    return [Criterion(round(first * (longest / first) ** (k / count))) for k in range(count)] + [
        Criterion(longest)
    ]


def _linear_rival(problem: Problem, starts: Starts, criteria: Sequence[Criterion]) -> Contender:
    for start in starts.rival:
        rival = Contender(problem, start)
        rival.effort.allow(RIVAL_BUDGET)
        rival.begin(criteria[0])
        if rival.steps:
            all(map(rival.go_on, criteria[1:]))
            return rival
    raise FitError("Not even a linear model could be run on this log. Check the known parts.")


def _on_whole_log(
    best: Entry,
    linear: Entry,
    problem: Problem,
    records: Sequence[Record],
    criteria: Sequence[Criterion],
    progress: Progress,
) -> tuple[Entry, Fit]:
    """Return the best entry and its fit to all the rows, or the linear one if that fits them better."""
    fit: Fit | None = None
    if sum(map(len, records)) > problem.rows:
        whole = excerpt(records, _MOST_STATES // best.fit.order)
        length = criterion_of(best.fit).length
        lengths = [shorter.length for shorter in criteria if shorter.length < length]
        lengths.append(length if length < max(map(len, problem.records)) else LONGEST_WINDOW)
        fit = carried(best.fit, whole, lengths, 6)
        if best is not linear and (fit is None or unfiltered(fit).error > 0.7 * unfiltered(linear.fit).error):
            rival = carried(linear.fit, whole, lengths, 6)
            if rival is not None and (fit is None or unfiltered(rival).error < unfiltered(fit).error):
                best, fit = linear, rival
        fit = with_margins(fit or best.fit)
    progress.history += [step.error for step in best.contender.up_to(best.fit)]
    progress.history += [unfiltered(fit).error] if fit else []
    fit = fit or best.fit
    runs, prefilter = sum(map(len, fit.residual.firsts)), criterion_of(fit).prefilter
    progress.choices.append(
        f"The fit minimises the error of {runs} simulated run(s), on average "
        f"{problem.step * len(fit.residual.windows.measured) / runs:.3g} time units long"
        + (f", with {'ringing' if prefilter.notched else 'slow'} errors played down" if prefilter else "")
        + f". It started from {best.contender.start.name}, and was chosen by free runs on held-out rows."
    )
    return best, fit
