"""Choosing between models of a log by their free runs on rows that they were not fitted to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from torchph.identification.evidence import Fit
from torchph.identification.records import Record, rows_between, thinly_spread
from torchph.identification.runs import Runs
from torchph.identification.trial_inputs import disagreements, needs_trial, trial_runs

_SEARCH_ROWS = 1600
_LEAST_ROWS = 200
# Errors within this factor of each other count as equal.
_TOLERATED = 1.04
_PANEL = 9


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fit, and the rows in each of its windows."""

    fit: Fit
    length: int

    @property
    def mapped(self) -> bool:
        return any(term.place == "map" for term in self.fit.terms)

    @cached_property
    def trial_runs(self) -> Tensor:
        return trial_runs(self.fit)


def split(records: Sequence[Record]) -> tuple[list[Record], list[Record]]:
    """Hold out a quarter of the rows. It is not the end, where a decaying motion has left the rest behind."""
    total = sum(map(len, records))
    if total < _LEAST_ROWS:
        return list(records), []
    start, stop = round(0.55 * total), round(0.8 * total)
    training = rows_between(records, 0, start) + rows_between(records, stop, total)
    held_out = rows_between(records, start, stop)
    return thinly_spread(training, _SEARCH_ROWS), thinly_spread(held_out, _SEARCH_ROWS // 2)


@dataclass
class HeldOut:
    """Judges candidates on `records`, by runs over windows of each of the `lengths`."""

    runs: Runs
    records: Sequence[Record]
    lengths: Sequence[int]
    _errors: dict[Candidate, float] = field(default_factory=dict)
    _strays: dict[Candidate, float] = field(default_factory=dict)

    def error(self, candidate: Candidate) -> float:
        """Return the error's geometric mean at the two longest lengths, or 1 with no rows to judge on."""
        if self.records and candidate not in self._errors:
            errors = self.runs.on_other(candidate.fit, self.records, self.lengths)[-2:]
            sizes = [float(error.squares.sum() / error.counts.sum()) ** 0.5 for error in errors]
            self._errors[candidate] = math.prod(sizes) ** (1 / len(sizes))
        return self._errors.get(candidate, 1.0)

    def cross_examine(self, candidates: Sequence[Candidate]) -> None:
        """If even the best model is approximate, add to each error how far it strays from the others.

        A held-out stretch seldom reaches the edge of the data, where such a model can run away.
        """
        ranked = sorted(dict.fromkeys(candidates), key=lambda c: self.error(c) * c.fit.error)
        if self.records and len(ranked) > 2 and needs_trial(ranked[0].fit):
            panel = ranked[:_PANEL]
            strays = dict(zip(panel, disagreements([c.trial_runs for c in panel]), strict=True))
            for candidate in ranked:
                self._strays[candidate] = strays.get(candidate, math.inf)

    def latest(self, climb: Sequence[Candidate]) -> Candidate:
        """Return the last step of one climb that is as good as any, since the evidence rose at each."""
        return self._best(climb)[-1]

    def simplest(self, rivals: Sequence[Candidate]) -> Candidate:
        """Return the rival with the fewest weights that is as good as any. It extrapolates best."""
        if not self.records:
            rivals = [rival for rival in rivals if rival.fit.error <= 1.2 * min(r.fit.error for r in rivals)]
        return min(self._best(rivals), key=lambda rival: len(rival.fit.vector))

    def plain_unless_worse(self, best: Candidate, others: Sequence[Candidate]) -> Candidate:
        """Return `best`, unless it has an input map and one of the others does as well without."""
        plain = [other for other in others if not other.mapped] if best.mapped else []
        return next((c for c in reversed(plain) if self._risk(c) <= _TOLERATED * self._risk(best)), best)

    def _risk(self, candidate: Candidate) -> float:
        if candidate not in self._strays:
            return self.error(candidate)
        return math.hypot(self.error(candidate), candidate.fit.error, self._strays[candidate])

    def _best(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        least = min(map(self._risk, candidates))
        return [candidate for candidate in candidates if self._risk(candidate) <= _TOLERATED * least]
