"""The search from one start: its terms, its delay and hold, and ever longer windows."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile

import numpy as np
import torch

from torchph.fitting.effort import Effort
from torchph.fitting.evidence import settle, with_own_noise
from torchph.fitting.stages import (
    Criterion,
    affordable,
    criterion_of,
    lengthened,
    refit,
    steadied,
    with_effective_size,
)
from torchph.fitting.workers import Workers
from torchph.identification.logs.cliffs import opens_cliff
from torchph.identification.logs.growth import grown_starts, has_idle_state, only_drifts
from torchph.identification.logs.margins import with_margins
from torchph.identification.logs.problem import Problem, Start
from torchph.identification.selection.evidence import Fit, place
from torchph.identification.selection.stepwise import Stepwise
from torchph.identification.terms.candidates import Scope
from torchph.identification.terms.term import Term
from torchph.simulation.inputs import HOLDS

# Another hold, a delay, a further state or a nonlinear model must gain this many nats.
CLEARLY = 2.0
_MANY_STATES, _MOST_GROWN = 10, 8
# Longer runs may have any error up to this share of the signals, however small that of shorter ones was.
_SMALL = 0.06
# A selection ends once a step removes less than this share of the error, or at the very end this share.
GAIN, FINE_GAIN, ROUNDS = 0.02, 0.005, 20
# A residual that looks white hides a smooth law only among this many readings.
_KERNEL_READINGS = 5000


def score(fit: Fit, effective: float) -> float:
    """Return a score by which models of any order compare, if the same share of their rows counts."""
    alike = fit.rejudged(noise=fit.noise._replace(effective=effective)).reweighted()
    return round(alike.score + fit.residual.first_state_cost, 2)


@dataclass(eq=False)
class Contender:
    """`steps` holds each accepted fit in turn. It is empty if the start could not be run."""

    problem: Problem
    start: Start
    steps: list[Fit] = field(default_factory=list)
    _least_effective: float = 0.0
    # A patient search has more trials in a round, and more iterations for each.
    _patient: bool = False
    # For each scope, the fit that its last round left, and the share of the error that this removed.
    _rounds: dict[Scope, tuple[Fit, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.effort: Effort = self.problem.effort()
        self._stepwise = Stepwise(
            self.effort,
            spare=8 if self._patient else 1,
            iterations=max(affordable(self.fit, 15), 3) if self._patient else 8,
            thorough=False,
            varied=True,
            hasty=not self._patient,
            refuses=opens_cliff,
        )

    @property
    def fit(self) -> Fit:
        return self.steps[-1]

    @property
    def large(self) -> bool:
        """Whether it has too many states for a search among them."""
        return self.start.library.n > _MANY_STATES and self.start.library.abstract

    def may_keep(self, fit: Fit) -> bool:
        """A state that never moves is welcome only to make up an order that the user gave."""
        return self.problem.order is not None or not has_idle_state(fit)

    def up_to(self, fit: Fit) -> list[Fit]:
        return [*takewhile(lambda step: step is not fit, self.steps), fit]

    def resumed(self, fit: Fit) -> "Contender":
        """Return a search from one of its fits that forgets which trials failed, and gives up later."""
        other = Contender(self.problem, self.start, self.up_to(fit), self._least_effective, _patient=True)
        residual = replace(fit.residual, effort=other.effort)
        own = place(fit.assembly.library.forked(), fit.table(), fit.noise, residual)
        other.steps[-1] = steadied(replace(own, pinned=fit.pinned))
        return other

    def converge(self) -> None:
        """A trial has only enough iterations to show that it is better."""
        if (fit := settle(self.fit, iterations=affordable(self.fit, 30))) and fit.error < self.fit.error:
            self.note(fit)

    def begin(self, criterion: Criterion, *, prune: bool = True) -> None:
        start = self.start
        # Terms that were chosen on differences may throw a few windows too far off for any step to help.
        if not start.library.hidden and any(term.nonlinear for term in start.table):
            brief = self.problem.fit(
                start, Criterion(max(criterion.length // 4, 3)), self.effort, iterations=5
            )
            start = start if brief is None else start._replace(table=brief.table())
        if (
            fit := self.problem.fit(start, criterion, self.effort, iterations=12 if prune else 1)
        ) is not None:
            self._stepwise.iterations = max(affordable(fit, self._stepwise.iterations), 3)
            self.note(self._stepwise.prune(with_own_noise(fit)) if prune and not self.large else fit)

    def select(self, scope: Scope, rounds: int, least_gain: float = -1.0) -> None:
        """Take up to so many steps, for as long as each removes this share of the error."""
        for _ in range(rounds):
            before, (last, gain) = self.fit, self._rounds.get(scope, (None, 0.0))
            if self.effort.exhausted or (last is before and not gain > least_gain):
                return
            stuck = self._stepwise.select(before, scope, 1, self.note) is before
            read = before.noise.counts > 0
            gain = -math.inf if stuck else float(np.log(before.errors[read] / self.fit.errors[read]).mean())
            self._rounds[scope] = self.fit, gain

    def select_simple_terms(self) -> None:
        self.select(self.problem.bends, ROUNDS, GAIN)
        if (fit := self._stepwise.free_directions(self.fit)) is not self.fit:
            self.note(self._stepwise.prune(fit))

    def select_fine_terms(self) -> None:
        """A kernel can imitate much else on one log, so the simpler shapes have their turn first."""
        self.select(self.problem.bends, ROUNDS, FINE_GAIN)
        if not (noise := self.fit.noise).white or noise.counts.sum() > _KERNEL_READINGS:
            self.select(self.problem.kernels, ROUNDS, FINE_GAIN)

    def rewire(self) -> None:
        """Try the other holds, and a delay for each input that has none. The linear fit may have erred."""
        problem, fit = self.problem, self.fit
        moving = [
            j
            for j in range(problem.n_inputs)
            if any((r.u[1:, j] != r.u[:-1, j]).any() for r in problem.records)
        ]
        for hold in HOLDS if problem.hold is None and moving else ():
            if (
                hold != self.fit.residual.windows.hold
                and (trial := refit(fit, hold=hold, iterations=4)) is not None
            ):
                trial = trial.rejudged(noise=trial.noise._replace(effective=fit.noise.effective)).reweighted()
                fit = trial if trial.score < fit.score - CLEARLY else fit
        for term in (Term("delay", j) for j in moving if problem.delay is None):
            if term not in fit.terms:
                table = fit.table() | {term: (fit.tensor(np.array([0.3])), 1.0)}
                start = replace(place(fit.assembly.library, table, fit.noise, fit.residual), pinned=True)
                trial = settle(start, iterations=8, beat=fit.score)
                fit = trial if trial is not None and trial.score < fit.score - CLEARLY else fit
        if fit is not self.fit:
            self.note(self._stepwise.prune(fit))

    def grow(self, *, modes_only: bool = False) -> bool:
        """Add a state or a mode if the evidence clearly asks for one, and return whether it did."""
        best, fit = self.fit, self.fit
        # Each further lag beside a sealed store is one more that a warm-up could take for its level.
        if fit.order >= _MOST_GROWN or fit.assembly.library.sealed is not None:
            return False
        for start in grown_starts(self.problem, fit, self.start.name, modes_only=modes_only):
            trial = (
                None
                if self.effort.overdrawn
                else self.problem.fit(start, criterion_of(fit), self.effort, iterations=10, like=fit)
            )
            if trial is not None and trial.error < best.error and not only_drifts(trial):
                best = trial
        if best is not fit:
            best = self._stepwise.prune(settle(best, iterations=15) or best)
        effective = fit.noise.effective
        gained = score(fit, effective) - score(best, effective) - fit.noise.penalty
        # The score also gains by any needless term that was pruned, which is no merit of the state.
        explained = effective * float(fit.noise.counts @ np.nan_to_num(np.log(fit.errors / best.errors)))
        if grew := min(gained, explained) > CLEARLY and not only_drifts(best):
            self.note(best)
        return grew

    def go_on(self, criterion: Criterion) -> bool:
        """Refit by another criterion. Return false if runs of its length say nothing."""
        last, length = self.fit, criterion_of(self.fit).length
        longer = criterion.length > length
        fit = (lengthened if longer else refit)(last, criterion=criterion, iterations=10)
        if fit is None or (longer and fit.error > max(_SMALL, 3 * last.error)):
            # A few sensitive windows may have strayed, which a smaller step would hold.
            halfway = criterion._replace(length=round((length * criterion.length) ** 0.5))
            return criterion.length > 3 * length and self.go_on(halfway) and self.go_on(criterion)
        # Longer runs have longer errors, but hold no less of what the shorter ones showed.
        self._least_effective = last.noise.effective * longer
        self._stepwise.forget()
        self.note(with_own_noise(with_effective_size(fit, self._least_effective)))
        return True

    def note(self, fit: Fit) -> Fit:
        fit = with_effective_size(with_margins(fit), self._least_effective)
        self.steps.append(fit)
        return fit


def take_through(
    stage: Callable[[Contender], None], contenders: Sequence[Contender], workers: Workers
) -> None:
    """Take all through a stage. One whose numbers break down keeps the fits that it had."""

    def guarded(contender: Contender) -> None:
        try:
            stage(contender)
        except (ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError):
            logging.getLogger("torchph").info(
                "The search from %s broke down.", contender.start.name, exc_info=True
            )

    workers.map(guarded, contenders)
