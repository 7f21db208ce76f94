"""The search on logs: simulation error on ever longer windows, judged by free runs on held-out rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import torch

from torchph.data import Trajectory
from torchph.identification.evidence import Fit, place, settle, with_own_noise
from torchph.identification.journal import Journal
from torchph.identification.log_start import LogStart
from torchph.identification.offers import Scope
from torchph.identification.records import Record, pace, thinned, unbroken
from torchph.identification.runs import Runs, tempered
from torchph.identification.search import Search
from torchph.identification.terms import Brief

_SEARCH_ROWS = 1600
_FINAL_ROWS = 20_000
# The effort after which no more terms are tried, for two measured states.
_BUDGET = 6e7
# A later, richer model is preferred unless its held-out runs are this much worse.
_TOLERATED = 1.05


@dataclass(frozen=True)
class _Candidate:
    fit: Fit
    length: int

    @property
    def mapped(self) -> bool:
        return any(term.place == "map" for term in self.fit.terms)


def fit_logs(
    logs: Sequence[Trajectory],
    brief: Brief,
    journal: Journal,
    *,
    hidden: int,
    hold: str | None,
    input_map: bool | None,
) -> Fit:
    """Return the fit to all the logs. Its residual's grid has the hold that was used."""
    records = unbroken(logs, brief.angles)
    if not records:
        raise ValueError("The log is too short to fit: it has no three rows in a row with their inputs.")
    if len(records) > len(logs):
        journal.choices.append(
            f"Gaps cut the data into {len(records)} stretches, each with its own first state."
        )
    records = thinned(records)
    if (factor := records[0].factor) > 1:
        journal.choices.append(
            f"The log is much finer than its motion, so every {factor} rows were averaged."
        )
    measured = torch.cat([record.measured for record in records])
    size = (measured - measured.nanmean(0)).square().nanmean(0).sqrt()
    runs = Runs(logs[0].n_states, torch.where(size > 0, size, 1.0))
    training, held_out = _split(records)
    speed, n = pace(records), runs.n_measured + hidden
    length = max(round(3 / speed), 8, 6 * n if hidden else 0)
    if hidden and (longest := max(map(len, records))) < 6 * n:
        raise ValueError(
            f"The longest unbroken stretch has {longest} rows, but hidden={hidden} needs {6 * n}."
        )
    # Unless it was asked for, an input map has to prove itself on held-out rows.
    scope = Scope(2, bool(held_out) if input_map is None else input_map, logs[0].y is not None)
    start = LogStart(runs, records, training, brief, scope, hold, speed, length)
    search = Search(runs.effort, trials=3, iterations=8, thorough=False)

    journal.begin("Finding a first model", 0.2)
    budget = _BUDGET * min(max((n + hidden) / 2, 1), 2.5)
    runs.effort.allow(0.3 * budget)
    fit = start.hidden(hidden, search, journal) if hidden else start.measured(journal)
    lengths = _ladder(4 * length if hidden else length, max(map(len, training)))
    candidates: list[_Candidate] = []
    least = 0.0

    def note(better: Fit) -> Fit:
        journal.step(better)
        candidates.append(_Candidate(tempered(better, least), length))
        return candidates[-1].fit

    for rung, length in enumerate(lengths):
        journal.begin(f"Fitting runs of {length * factor} rows", 0.2 + 0.6 * (rung + 1) / len(lengths))
        runs.effort.allow(max(budget - runs.effort.spent, 0) / (len(lengths) - rung) ** 0.5)
        longer = runs.refit(fit, length=length) if rung else fit
        if longer is None or (rung and longer.error > max(0.3, 3 * fit.error)):
            journal.choices.append("The motion is too sensitive to its start for longer runs to be fitted.")
            lengths = lengths[:rung]
            break
        # Longer runs have longer errors, but hold no less of what the shorter ones showed.
        least = fit.noise.temper if rung else 0.0
        fit = note(search.prune(with_own_noise(tempered(longer, least))))
        if rung == 0:
            fit = search.climb(fit, replace(scope, rung=1), 6, note)
            fit = note(search.prune(start.best_hold(fit, length)))
        fit = search.climb(fit, scope, 8, note)

    journal.begin("Comparing free runs", 0.9)
    runs.effort.allow(0.2 * budget)
    best = _choose(candidates, runs, held_out, lengths)
    if best.mapped and input_map is None:
        plain = _without_map(best, search, replace(scope, input_map=False))
        best = _choose([best, *plain], runs, held_out, lengths)
    fit, length = best.fit, best.length

    journal.begin("Fitting the whole log", 1.0)
    whole = _spread(records, _FINAL_ROWS)
    if held_out:
        fit = _carried(fit, runs, whole, [*(k for k in lengths if k < length), length]) or fit
        journal.step(fit)
    span = float(torch.cat([record.t.diff() for record in records]).median()) * min(
        length, max(map(len, whole))
    )
    journal.choices.append(
        f"The fit minimises the error of {len(fit.residual.windows.grid.firsts)} simulated runs of about "
        f"{span:.3g} time units each"
        + (", chosen by free runs on a held-out quarter of the log." if held_out else ".")
    )
    return fit


def _ladder(first: int, longest: int) -> list[int]:
    """Return at most four lengths of window, from `first` to the longest that can be had."""
    last = min(longest, 100 * first)
    count = min(3, max(0, round(math.log(last / first, 4))))
    return [round(first * (last / first) ** (k / count)) for k in range(count + 1)] if count else [first]


def _choose(
    candidates: Sequence[_Candidate], runs: Runs, held_out: Sequence[Record], lengths: Sequence[int]
) -> _Candidate:
    if not held_out:
        return candidates[-1]
    # Each length keeps its first and its last model, and every second one between them.
    kept = [
        c
        for k, c in enumerate(candidates)
        if k % 2 == 0 or k == len(candidates) - 1 or candidates[k + 1].length != c.length
    ]
    errors = [_free_run_error(candidate.fit, runs, held_out, lengths) for candidate in kept]
    return [c for c, error in zip(kept, errors, strict=True) if error <= _TOLERATED * min(errors)][-1]


def _free_run_error(fit: Fit, runs: Runs, records: Sequence[Record], lengths: Sequence[int]) -> float:
    """Return the geometric mean of the error at the two longest lengths. Shorter runs guess their states."""
    scales, hold = fit.assembly.vocabulary.scales, fit.residual.windows.grid.hold
    states, errors = runs.guess(records, scales.centre), []
    for length in lengths:
        error = runs.error(
            fit.model, scales.state, records, states, hold=hold, length=length, weights=fit.noise.weights
        )
        if error.values is None:
            return math.inf
        states = error.states
        errors.append(float(error.squares.sum() / error.counts.sum()) ** 0.5)
    return math.prod(errors[-2:]) ** (1 / len(errors[-2:]))


def _without_map(best: _Candidate, search: Search, scope: Scope) -> list[_Candidate]:
    fit = best.fit
    table = {term: row for term, row in fit.table().items() if term.place != "map"}
    plain = settle(place(fit.assembly.vocabulary, table, fit.noise, fit.residual))
    return (
        [] if plain is None else [_Candidate(search.climb(tempered(plain), scope, 4, tempered), best.length)]
    )


def _carried(fit: Fit, runs: Runs, records: Sequence[Record], lengths: Sequence[int]) -> Fit | None:
    """Return the fit on other records, whose states are found through windows of growing length."""
    vocabulary, hold = fit.assembly.vocabulary, fit.residual.windows.grid.hold
    states = runs.guess(records, vocabulary.scales.centre)
    for length in lengths[:-1]:
        error = runs.error(
            fit.model,
            vocabulary.scales.state,
            records,
            states,
            hold=hold,
            length=length,
            weights=fit.noise.weights,
        )
        states = states if error.values is None else error.states
    return runs.fit(
        vocabulary,
        fit.table(),
        records,
        states,
        hold=hold,
        length=lengths[-1],
        noise=fit.noise,
        iterations=6,
    )


def _split(records: Sequence[Record]) -> tuple[list[Record], list[Record]]:
    """Hold out a quarter of the rows. It is not the end, where a decaying motion has left the rest behind."""
    total = sum(map(len, records))
    if total < 200:
        return list(records), []
    start, stop = round(0.55 * total), round(0.8 * total)
    training = _rows(records, 0, start) + _rows(records, stop, total)
    return _spread(training, _SEARCH_ROWS), _spread(_rows(records, start, stop), _SEARCH_ROWS // 2)


def _spread(records: Sequence[Record], most: int) -> list[Record]:
    """Return at most `most` rows, as a few stretches spread evenly over the records."""
    total, count = sum(map(len, records)), 4
    if total <= most:
        return list(records)
    starts = (k * (total - most // count) // (count - 1) for k in range(count))
    return [piece for start in starts for piece in _rows(records, start, start + most // count)]


def _rows(records: Sequence[Record], start: int, stop: int) -> list[Record]:
    """Return the rows from start to stop, counted through all the records."""
    firsts = accumulate(map(len, records), initial=0)
    pieces = (
        r[max(start - first, 0) : max(stop - first, 0)] for r, first in zip(records, firsts, strict=False)
    )
    return [piece for piece in pieces if len(piece) > 2]
