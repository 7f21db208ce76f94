"""The stepwise selection, from one list of terms to the most probable one."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

from numpy import ndarray

from torchph.fitting.effort import Effort
from torchph.fitting.evidence import settle
from torchph.identification.selection.evidence import Fit, place
from torchph.identification.selection.screening import Move, Screening, removals
from torchph.identification.terms.candidates import Scope
from torchph.identification.terms.laws import freed
from torchph.identification.terms.term import NEW, Table, Term

# A change must lower the score by this much, in nats, so that rounding never decides.
_WORTHWHILE = 0.3
# How far a move that adds a law of one signal is advanced in the queue.
_PHYSICAL = 1.3
# An exchange is wild if it starts from this many times the fit's cost. After so many of those, the
# linearised fit is trusted only for additions.
_WILD, _WILD_EXCHANGES = 20.0, 2


@dataclass
class Stepwise:
    """Adds, exchanges and drops terms while the evidence rises and the `effort` lasts."""

    effort: Effort
    trials: int = 4
    # The further trials that a round may have while none has succeeded.
    spare: int = 4
    iterations: int = 40
    # Whether every trial is pruned before trials are compared, or only the winner after.
    thorough: bool = True
    # Whether the best move in each part is tried before any second best.
    varied: bool = False
    # Whether trials that seldom succeed are given up early.
    hasty: bool = False
    _tried: set[tuple[frozenset[Term], frozenset[Term], tuple[Term, ...]]] = field(default_factory=set)
    _needed: Counter[Term] = field(default_factory=Counter)

    def select(self, fit: Fit, scope: Scope, rounds: int, on_step: Callable[[Fit], Fit | None]) -> Fit:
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
        while (
            failed < self.trials
            and not (self.varied and self.effort.overdrawn)
            and (found := removals(fit, spared)[:most])
        ):
            gone = [term for term, _ in found]
            starts = (_changed(fit, vector, gone, {}) for vector in (found[-1][1], fit.vector))
            trial = self._try(_nearest(fit, starts), fit.score)
            if trial is not None and trial.score < fit.score + 0.01:
                fit, most = trial, 2 * len(found)
            elif len(found) > 1:
                most = len(found) // 2
            else:
                spared.update(gone)
                self._needed.update(gone)
                failed += 1
        return fit

    def forget(self) -> None:
        """What failed by one criterion may succeed by another."""
        self._tried, self._needed = set(), Counter()

    def free_directions(self, fit: Fit) -> Fit:
        """Let the signal of each law turn among all the states, wherever the evidence rises by it."""
        for term in (given := fit).terms:
            if self.effort.exhausted or (free := freed(fit.assembly, fit.vector, term)) is None:
                continue
            weights, precision = fit.table()[term]
            weights = weights * fit.assembly.library.gain(term) / fit.assembly.library.gain(free)
            trial = self._try(_changed(fit, fit.vector, [term], {free: (weights, precision)}), fit.score)
            fit = trial if trial is not None and trial.score < fit.score - _WORTHWHILE else fit
        return fit if fit is given else self.prune(fit)

    def _improve(self, fit: Fit, scope: Scope) -> Fit | None:
        screening, best, pruned, trials, wild = Screening(fit, scope), fit, None, 0, 0
        for move in _varied(screening.moves()) if self.varied else screening.moves():
            key = (frozenset(fit.terms), frozenset(move.add), move.drop)
            gained = fit.score - best.score
            if trials >= self.trials + self.spare * (not gained) or self.effort.overdrawn:
                break
            if key in self._tried or move.gain < (0.5 if self.varied else 0.8) * gained:
                continue
            if move.drop and wild >= _WILD_EXCHANGES:
                continue
            start = _nearest(fit, _starts(fit, screening, move))
            if self.hasty and move.drop and start.cost > _WILD * fit.cost:
                wild += 1
                self._tried.add(key)
                continue
            trials += 1
            trial = self._try(start, best.score + 3)
            if trial is not None and trial.score < best.score + 3 and (self.thorough or len(move.add) > 1):
                trial = pruned = self.prune(trial)
            if trial is not None and trial.score < best.score - _WORTHWHILE:
                best = trial
            else:
                self._tried.add(key)
        if best is fit:
            return None
        # A term that was needed beside the old terms may not be beside the new ones.
        self._needed = Counter(dict.fromkeys(self._needed, 1)) if self.thorough else self._needed
        return best if self.thorough or best is pruned else self.prune(best)

    def _try(self, start: Fit, beat: float) -> Fit | None:
        return settle(start, iterations=self.iterations, beat=beat, hasty=self.hasty)


def _nearest(fit: Fit, starts: Iterable[Fit]) -> Fit:
    """Return the first start that is about as good as the fit, or else the best of them."""
    tried = []
    for start in starts:
        tried.append(start)
        if start.cost < 1.05 * fit.cost + 20:
            break
    return min(tried, key=lambda start: start.cost if start.cost < math.inf else math.inf)


def _varied(moves: list[Move]) -> list[Move]:
    """Candidates of one kind promise alike, and a tuned law often does far better than it promises."""
    seen: Counter[str] = Counter()
    ranks = []
    for move in moves:
        first = next(iter(move.add))
        kind = (
            "several"
            if len(move.add) > 1
            else "entry"
            if first.nonlinear and first.place in "JRG"
            else first.place
        )
        ranks.append((1 + seen[kind]) / max(move.gain, 1e-9) / (_PHYSICAL if first.is_law else 1.0))
        seen[kind] += 1
    return [move for _, move in sorted(zip(ranks, moves, strict=True), key=lambda pair: pair[0])]


def _starts(fit: Fit, screening: Screening, move: Move) -> Iterator[Fit]:
    """Yield the linearised solution, then a timid start in case that step was too long to trust."""
    vector, added = screening.weights(move)
    yield _changed(fit, vector, move.drop, {term: (added[term], p) for term, p in move.add.items()})
    # The fit has no slope in a new column of R at zero, so that cannot start there.
    timid = {term: (added[term] * (0.5 * term.squared), p) for term, p in move.add.items()}
    yield _changed(fit, fit.vector, move.drop, timid)


def _changed(fit: Fit, vector: ndarray, drop: Iterable[Term], add: Table) -> Fit:
    table = fit.rejudged(vector=vector).table()
    for term in drop:
        del table[term]
    for term, row in add.items():
        if term.column == NEW:
            used = {other.column for other in (*table, *add) if other.place == "R"}
            term = term._replace(column=min(set(range(len(used) + 1)) - used))
        table[term] = row
    return replace(place(fit.assembly.library, table, fit.noise, fit.residual), pinned=True)
