"""The search from one start. A candidate is a passive model and a model of its disturbance."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from torchph.fitting.effort import Effort
from torchph.fitting.evidence import settle, with_own_noise
from torchph.fitting.stages import (
    Criterion,
    affordable,
    criterion_of,
    lengthened,
    refit,
    steadied,
    whitened,
    with_effective_size,
)
from torchph.identification.problem import Problem, Start
from torchph.identification.selection.evidence import Fit, place
from torchph.identification.selection.margins import with_margins
from torchph.identification.selection.stepwise import Stepwise
from torchph.identification.starts.families import DENSE_ORDER
from torchph.identification.starts.growth import grown_starts
from torchph.identification.terms.candidates import KERNELS, Scope
from torchph.identification.terms.term import Term
from torchph.simulation.inputs import HOLDS

# Another hold, a delay or a further state must gain this many nats.
CLEARLY = 2.0
# A move succeeds if it removes this share of the error, and is repeated at once if it removes this.
_GAIN, _AGAIN = 0.01, 0.04
# A candidate's first moves add laws of one signal only.
_LAWS_FIRST = 2
# The effort of making the kernels' features.
_KERNELS = 400_000
# Longer runs have strayed if their error is above this share of the signals, and thrice that of shorter ones.
_STRAYED = 0.06

Move = Callable[[Fit], Fit]


def scores(fits: Sequence[Fit]) -> list[float]:
    """The criterion: minus the log evidence. All count as many rows to be independent as the closest fit."""
    effective = min(fits, key=lambda fit: fit.error).noise.effective
    alike = (fit.rejudged(noise=fit.noise._replace(effective=effective)).reweighted() for fit in fits)
    return [round(fit.score + fit.residual.first_state_cost, 2) for fit in alike]


@dataclass(eq=False)
class Candidate:
    """`steps` holds each accepted fit in turn. It is empty if the start could not be run."""

    problem: Problem
    start: Start
    steps: list[Fit] = field(default_factory=list)
    # The share of the error that the last round removed.
    gain: float = 0.0
    # How many moves were made, which kind is next, and how many have failed in a row.
    _moved: int = 0
    _turn: int = 0
    _failures: int = 0
    _least_effective: float = 0.0

    def __post_init__(self) -> None:
        self.effort: Effort = self.problem.effort()
        self._stepwise = Stepwise(self.effort, spare=2, iterations=8, thorough=False, varied=True, hasty=True)

    def __str__(self) -> str:
        fit, start = self.fit, self.start
        size = f"{fit.order} states, {fit.nonlinear} laws, {len(fit.vector)} weights"
        return f"{start.family}, {start.name}: {size}, error {fit.error:.3g}"

    @property
    def fit(self) -> Fit:
        return self.steps[-1]

    @property
    def length(self) -> int:
        return criterion_of(self.fit).length

    @property
    def finished(self) -> bool:
        """Whether every kind of move has failed."""
        return self._failures >= len(self._moves())

    def begin(self, budget: float) -> None:
        """Fit the start, and drop the terms that it does not need."""
        problem, start, length = self.problem, self.start, self.problem.lengths[0]
        self.effort.allow(budget, budget)
        # Terms that were chosen on differences may throw a few windows too far off for any step to help.
        if not start.library.hidden and any(term.nonlinear for term in start.table):
            brief = problem.fit(start, Criterion(max(length // 4, 3)), self.effort, iterations=5)
            start = start if brief is None else start._replace(table=brief.table())
        if (fit := problem.fit(start, Criterion(length), self.effort, iterations=0)) is None:
            return
        fit = self._disturbance_updated(fit, 0)
        if (settled := settle(fit, iterations=affordable(fit, 15))) is not None:
            self._stepwise.iterations = max(affordable(fit, self._stepwise.iterations), 3)
            self._note(settled)
            if not self._large and start.family != "cascade":
                self._note(self._stepwise.prune(with_own_noise(self.fit)))

    def improve(self, budget: float, most: float = math.inf) -> None:
        """Repeat each kind of move while it pays, until none does, or the budget or `most` moves are up."""
        self.effort.allow(budget, budget / 4)
        first = self.fit.error
        while most > 0 and not self.effort.exhausted and not self.finished:
            moves = self._moves()
            fit = moves[self._turn % len(moves)](before := self.fit)
            read, most = before.noise.counts > 0, most - 1
            gain = np.log(before.errors[read] / fit.errors[read]).mean()
            self._moved += 1
            self._turn += gain < _AGAIN and self._moved > _LAWS_FIRST
            self._failures = 0 if gain > _GAIN or self._moved <= _LAWS_FIRST else self._failures + 1
            if fit is not before:
                self._note(fit)
        if most == math.inf:
            self._converge()
        self.gain = 1 - self.fit.error / first

    def _converge(self) -> None:
        """A trial has only enough iterations to show that it is better."""
        if (
            fit := settle(steadied(self.fit), iterations=affordable(self.fit, 30))
        ) and fit.error < self.fit.error:
            self._note(fit)

    def lengthen(self, length: int) -> bool:
        """Refit to runs of this length. Return false if they stray from the log."""
        last, before = self.fit, self.length
        if length <= before:
            return True
        fit = lengthened(last, criterion=Criterion(length), iterations=10)
        if fit is None or fit.error > max(_STRAYED, 3 * last.error):
            # A few sensitive windows may have strayed, which a smaller step would hold.
            return (
                length > 3 * before
                and self.lengthen(round((length * before) ** 0.5))
                and self.lengthen(length)
            )
        # Longer runs have longer errors, but hold no less of what the shorter ones showed.
        self._least_effective = last.noise.effective
        self._start_over(fit)
        return True

    def outlasts(self, rival: "Candidate") -> bool:
        """Whether it is about as probable as a rival with a disturbance model, once it has one too."""
        own, other = scores([rival._disturbance_updated(self.fit, 3), rival.fit])
        return own < other + CLEARLY

    def going_on(self, problem: Problem) -> "Candidate":
        """Return a candidate that goes on from this one with a model of its disturbance."""
        other = Candidate(problem, self.start._replace(family=f"disturbed {self.start.family}"))
        other.effort.allow(self.effort.spent / 4)
        error = replace(self.fit.residual, effort=other.effort)
        other._note(other._stepwise.prune(other._disturbance_updated(replace(self.fit, residual=error), 10)))
        return other

    @property
    def _large(self) -> bool:
        return self.start.library.n > DENSE_ORDER and self.start.library.abstract

    def _moves(self) -> Sequence[Move]:
        """The simplest kinds come first. A kernel can imitate much else on one log, so it comes last."""
        problem, adding = self.problem, partial(partial, self._add_term)
        if self._large:
            return [adding(replace(problem.laws, places=("map", "curve")))]
        if self.start.family == "cascade" and len(self.steps) == 1:
            return [adding(replace(problem.laws, places=("stage",)))]
        # Short windows hardly show what a term does to the energy, so there it has to be a plain law.
        if self.length == problem.lengths[0] < problem.lengths[-1]:
            return [adding(problem.laws), self._rewire, self._grow]
        turn = self._stepwise.free_directions
        first = problem.laws if self._moved < _LAWS_FIRST else problem.bends
        return [adding(first), self._rewire, turn, self._grow, adding(problem.kernels)]

    def _add_term(self, scope: Scope, fit: Fit) -> Fit:
        self.effort.add(_KERNELS * (scope.rung == KERNELS))
        return self._stepwise.select(fit, scope, 1, lambda _: None)

    def _rewire(self, given: Fit) -> Fit:
        """Try the other holds, and a delay for each input that has none. The linear fit may have erred."""
        problem, fit = self.problem, given
        moving = np.flatnonzero(
            np.any([np.ptp(record.u, axis=0) > 0 for record in problem.records], 0)
        ).tolist()
        holds = [hold for hold in HOLDS if hold != given.residual.windows.hold]
        for hold in holds if problem.hold is None and moving else ():
            if (trial := refit(given, hold=hold, iterations=4)) is not None:
                trial = trial.rejudged(noise=trial.noise._replace(effective=fit.noise.effective)).reweighted()
                fit = trial if trial.score < min(fit.score, given.score - CLEARLY) else fit
        for term in (Term("delay", j) for j in moving if problem.delay is None):
            if term not in fit.terms:
                table = fit.table() | {term: (fit.tensor(np.array([0.3])), 1.0)}
                start = replace(place(fit.assembly.library, table, fit.noise, fit.residual), pinned=True)
                trial = settle(start, iterations=8, beat=fit.score)
                fit = trial if trial is not None and trial.score < fit.score - CLEARLY else fit
        return given if fit is given else self._stepwise.prune(fit)

    def _grow(self, fit: Fit) -> Fit:
        """Add a state or a mode, if the order is open and the evidence clearly asks for one."""
        if self.problem.order is not None or fit.noise.white or fit.order >= DENSE_ORDER - 2:
            return fit
        best = fit
        for start in grown_starts(self.problem, fit):
            if not self.effort.overdrawn:
                trial = self.problem.fit(start, criterion_of(fit), self.effort, iterations=10, like=fit)
                best = trial if trial is not None and trial.error < best.error else best
        # The score would also gain by any needless term that is pruned, which is no merit of the state.
        if best.error > (1 - _GAIN) * fit.error:
            return fit
        best = self._stepwise.prune(settle(best, iterations=15) or best)
        grown, given = scores([best, fit])
        return best if grown < given - fit.noise.penalty - CLEARLY else fit

    def _start_over(self, fit: Fit) -> None:
        """What failed by one criterion may succeed by another."""
        self._stepwise.forget()
        self._turn = self._failures = 0
        self._note(with_own_noise(with_effective_size(fit, self._least_effective)))

    def _disturbance_updated(self, fit: Fit, iterations: int) -> Fit:
        return whitened(fit, iterations, self.problem.drifting) if self.problem.disturbed else fit

    def _note(self, fit: Fit) -> None:
        if not self.steps or fit is not self.fit:
            fit = self._disturbance_updated(with_margins(fit), 3)
            self.steps.append(with_effective_size(fit, self._least_effective))
