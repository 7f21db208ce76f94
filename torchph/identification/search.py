"""The climb from one list of terms to the most probable one."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from torch import Tensor

from torchph.identification.effort import Effort
from torchph.identification.evidence import Fit, place, settle
from torchph.identification.moves import Move, Outlook, removals
from torchph.identification.offers import NEW, Scope, offers
from torchph.identification.terms import Term

# A change must lower the score by this much, in nats, so that rounding never decides.
_WORTHWHILE = 0.3


@dataclass
class Search:
    """Adds, exchanges and drops terms while the evidence rises and the `effort` lasts."""

    effort: Effort
    trials: int = 4
    iterations: int = 40
    # Whether every trial is pruned before trials are compared, or only the winner after.
    thorough: bool = True
    # Given the present fit and a better one, says whether the search may go there.
    admits: Callable[[Fit, Fit], bool] = lambda fit, better: True
    _tried: set[tuple[frozenset[Term], frozenset[Term], tuple[Term, ...]]] = field(default_factory=set)

    _needed: Counter[Term] = field(default_factory=Counter)

    def climb(self, fit: Fit, scope: Scope, rounds: int, on_step: Callable[[Fit], Fit | None]) -> Fit:
        """`on_step` sees each better fit, and may return one to go on from instead."""
        for _ in range(rounds):
            better = None if self.effort.exhausted else self._improve(fit, scope)
            if better is None:
                break
            fit = on_step(better) or better
        return fit

    def prune(self, fit: Fit) -> Fit:
        """Drop every term that does not pay for itself, many at a time where the refit agrees."""
        spared = {term for term, failures in self._needed.items() if failures > 1}
        most, failed = len(fit.terms), 0
        while failed < self.trials and (found := removals(fit, spared)[:most]):
            gone = [term for term, _ in found]
            starts = (_changed(fit, vector, gone, {}) for vector in (found[-1][1], fit.vector))
            trial = self._try(fit, starts, fit.score)
            if trial is not None and trial.score < fit.score + 0.01:
                fit, most = trial, 2 * len(found)
            elif len(found) > 1:
                most = len(found) // 2
            else:
                spared.update(gone)
                self._needed.update(gone)
                failed += 1
        return fit

    def _improve(self, fit: Fit, scope: Scope) -> Fit | None:
        if not (offered := offers(fit.assembly.vocabulary, fit.terms, scope)):
            return None
        outlook, best, trials = Outlook(fit, offered), fit, 0
        for move in outlook.moves():
            key = (frozenset(fit.terms), frozenset(move.add), move.drop)
            gained = fit.score - best.score
            if (
                move.gain < 0.8 * gained
                or trials >= self.trials * (1 if gained else 2)
                or self.effort.exhausted
            ):
                break
            if key in self._tried:
                continue
            trials += 1
            trial = self._try(fit, _starts(fit, outlook, move), best.score + 3)
            if trial is not None and trial.score < best.score + 3 and (self.thorough or len(move.add) > 1):
                trial = self.prune(trial)
            if trial is not None and trial.score < best.score - _WORTHWHILE and self.admits(fit, trial):
                best = trial
            else:
                self._tried.add(key)
        if best is fit:
            return None
        # A term that was needed beside the old terms may not be beside the new ones.
        self._needed = Counter(dict.fromkeys(self._needed, 1)) if self.thorough else self._needed
        pruned = best if self.thorough else self.prune(best)
        return pruned if pruned is best or self.admits(best, pruned) else best

    def _try(self, fit: Fit, starts: Iterable[Fit], beat: float) -> Fit | None:
        """Settle the first start that is about as good as the fit, or else the best of them."""
        best = None
        for start in starts:
            if start.cost < (float("inf") if best is None else best.cost):
                best = start
            if start.cost < 1.05 * fit.cost + 20:
                break
        return best and settle(best, iterations=self.iterations, beat=beat)


def _starts(fit: Fit, outlook: Outlook, move: Move) -> Iterator[Fit]:
    """Yield the linearised solution, then a timid start in case that step was too long to trust."""
    vector, added = outlook.weights(move)
    yield _changed(fit, vector, move.drop, {term: (added[term], p) for term, p in move.add.items()})
    # The fit has no slope in a new column of R at zero, so that cannot start there.
    timid = {term: (added[term] * (0.5 * (term.column == NEW)), p) for term, p in move.add.items()}
    yield _changed(fit, fit.vector, move.drop, timid)


def _changed(fit: Fit, vector: Tensor, drop: Iterable[Term], add: Mapping[Term, tuple[Tensor, float]]) -> Fit:
    table = fit.rejudged(vector=vector).table()
    for term in drop:
        del table[term]
    for term, row in add.items():
        if term.column == NEW:
            used = {other.column for other in (*table, *add) if other.place == "R"}
            term = term._replace(column=min(set(range(len(used) + 1)) - used))
        table[term] = row
    return replace(place(fit.assembly.vocabulary, table, fit.noise, fit.residual), pinned=True)
