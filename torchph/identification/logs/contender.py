"""The search from one start: its terms, its delay and hold, and ever longer windows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from torchph.identification.logs.problem import (
    Criterion,
    Problem,
    Start,
    criterion_of,
    refit,
    with_effective_size,
)
from torchph.identification.selection.effort import Effort
from torchph.identification.selection.evidence import Fit, place, settle, with_own_noise
from torchph.identification.selection.stepwise import Stepwise
from torchph.identification.terms.candidates import Scope
from torchph.identification.terms.term import Term
from torchph.simulation.inputs import HOLDS

# Another hold must gain this many nats.
_CLEARLY = 2.0


@dataclass(eq=False)
class Contender:
    """`steps` holds each accepted fit in turn. It is empty if the start could not be run."""

    problem: Problem
    start: Start
    steps: list[Fit] = field(default_factory=list)
    _least_effective: float = 0.0
    # For each scope, a fit that no term of it could improve.
    _exhausted: dict[Scope, Fit] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.effort: Effort = self.problem.effort()
        self._stepwise = Stepwise(self.effort, trials=4, spare=1, iterations=8, thorough=False, varied=True)

    @property
    def fit(self) -> Fit:
        return self.steps[-1]

    def begin(self, criterion: Criterion, *, prune: bool = True) -> None:
        if (
            fit := self.problem.fit(self.start, criterion, self.effort, iterations=12 if prune else 1)
        ) is not None:
            self.note(self._stepwise.prune(with_own_noise(fit)) if prune else fit)

    def select(self, scope: Scope, rounds: int) -> None:
        if self._exhausted.get(scope) is not self.fit:
            before = len(self.steps)
            self._stepwise.select(self.fit, scope, rounds, self.note)
            if len(self.steps) < before + rounds and not self.effort.exhausted:
                self._exhausted[scope] = self.fit

    def free_directions(self) -> None:
        if (fit := self._stepwise.free_directions(self.fit)) is not self.fit:
            self.note(self._stepwise.prune(fit))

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
                fit = trial if trial.score < fit.score - _CLEARLY else fit
        for term in (Term("delay", j) for j in moving if problem.delay is None):
            if term not in fit.terms:
                table = fit.table() | {term: (fit.vector.new_tensor([0.3]), 1.0)}
                start = replace(place(fit.assembly.library, table, fit.noise, fit.residual), pinned=True)
                trial = settle(start, iterations=8, beat=fit.score)
                fit = trial if trial is not None and trial.score < fit.score - _CLEARLY else fit
        if fit is not self.fit:
            self.note(self._stepwise.prune(fit))

    def go_on(self, criteria: Sequence[Criterion]) -> None:
        """Refit by each criterion in turn, for as long as runs of its length say anything."""
        for criterion in criteria:
            last, fit = self.fit, refit(self.fit, criterion=criterion, iterations=10)
            if fit is None or (
                criterion.length > criterion_of(last).length and fit.error > max(0.3, 3 * last.error)
            ):
                return
            # Longer runs have longer errors, but hold no less of what the shorter ones showed.
            self._least_effective = (
                last.noise.effective if criterion.length > criterion_of(last).length else 0.0
            )
            self.note(with_own_noise(with_effective_size(fit, self._least_effective)))

    def prune(self) -> None:
        if (fit := self._stepwise.prune(self.fit)) is not self.fit:
            self.note(fit)

    def note(self, fit: Fit) -> Fit:
        fit = with_effective_size(fit, self._least_effective)
        self.steps.append(fit)
        return fit
