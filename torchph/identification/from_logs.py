"""The search on logs: simulation error on ever longer windows, judged by free runs on held-out rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch

from torchph.data import Trajectory
from torchph.errors import FitError
from torchph.identification.evidence import Fit, with_own_noise
from torchph.identification.held_out import Candidate, HeldOut, split
from torchph.identification.journal import Journal
from torchph.identification.log_start import LogStart
from torchph.identification.offers import Scope
from torchph.identification.records import Record, pace, thinly_spread, thinned, unbroken
from torchph.identification.runs import Runs, tempered
from torchph.identification.search import Search
from torchph.identification.terms import Brief
from torchph.identification.trial_inputs import needs_trial, overshoot

_FINAL_ROWS = 20_000
# The effort after which no more terms are tried, for two measured states.
_BUDGET = 6e7
# A residual with this share of independent rows is noise, and no other start can do much better.
_WHITE = 0.8
# Trial runs may end up this far beyond the data, in RMS over the size of the signals.
_STRAY = 0.02


def fit_logs(
    logs: Sequence[Trajectory], brief: Brief, journal: Journal, *, hold: str | None, input_map: bool | None
) -> Fit:
    """Return the fit to all the logs. Its residual's grid has the hold that was used."""
    n = logs[0].n_states + brief.hidden
    records = _prepared(logs, brief, journal, least=6 * n if brief.hidden else 3)
    measured = torch.cat([record.measured for record in records])
    size = (measured - measured.nanmean(0)).square().nanmean(0).sqrt()
    runs = Runs(logs[0].n_states, torch.where(size > 0, size, 1.0))
    training, unseen = split(records)
    # Unless it was asked for, an input map has to prove itself on held-out rows.
    scope = Scope(2, bool(unseen) if input_map is None else input_map, brief.with_y)
    start = LogStart(runs, records, training, brief, hold, pace(records))
    lengths = _ladder(start.length, max(map(len, training)))
    budget = _BUDGET * min(1 + brief.hidden + max(n - 2, 0) / 8, 2)

    journal.begin("Finding a first model", 0.15)
    runs.effort.allow(0.35 * budget)
    fits = start.hidden(journal) if brief.hidden else start.measured(journal, input_map=scope.input_map)
    if not fits:
        raise FitError("No model could be simulated on this log. Check the columns, times and known parts.")
    climbs: list[_Climb] = []
    shared = len(journal.history)
    for done, fit in enumerate(fits):
        journal.begin("Choosing terms", 0.15 + 0.45 * (done + 1) / len(fits))
        runs.effort.allow(max(0.7 * budget - runs.effort.spent, 0) / (len(fits) - done))
        climbs.append(_Climb(runs, journal, scope))
        if climbs[-1].begin(fit, start).noise.temper > _WHITE:
            break
    judge = HeldOut(runs, unseen, lengths[:2])
    if len(climbs) > 1:
        judge.cross_examine([step for climb in climbs for step in climb.steps])
    ends = {judge.latest(climb.steps) if len(climbs) > 1 else climb.steps[-1]: climb for climb in climbs}
    best = judge.simplest(list(ends))
    climb = ends.pop(best)
    del climb.steps[climb.steps.index(best) + 1 :]
    journal.history[shared:] = [step.fit.error for step in climb.steps]

    for rung, length in enumerate(lengths[1:], 1):
        journal.begin("Fitting longer runs", 0.6 + 0.25 * rung / (len(lengths) - 1))
        runs.effort.allow(max(budget - runs.effort.spent, 0) / (len(lengths) - rung))
        if not climb.lengthen(length):
            journal.choices.append("The motion is too sensitive to its start for longer runs to be fitted.")
            lengths = lengths[:rung]
            break
    journal.begin("Comparing free runs", 0.92)
    if len(climbs) == 1 or len(lengths) > 1:
        judge = HeldOut(runs, unseen, lengths)
        judge.cross_examine([*ends, *climb.steps])
    best = judge.latest(climb.steps)
    if input_map is None:
        best = judge.plain_unless_worse(best, [*ends, *climb.steps])

    journal.begin("Fitting the whole log", 1.0)
    fit = best.fit
    if unseen:
        whole = thinly_spread(records, _FINAL_ROWS)
        fit = runs.carried(fit, whole, [length for length in lengths if length <= best.length]) or fit
        journal.step(fit)
    grid = fit.residual.windows.grid
    journal.choices.append(
        f"The fit minimises the error of {len(grid.firsts)} simulated run(s), on average "
        f"{float(grid.step[~grid.opens].sum()) / len(grid.firsts):.3g} time units long."
        + (" It was chosen by free runs on a held-out quarter of the log." if unseen else "")
    )
    return fit


@dataclass
class _Climb:
    """The steps of the search from one start."""

    runs: Runs
    journal: Journal
    scope: Scope
    steps: list[Candidate] = field(default_factory=list)
    _length: int = 0
    _least_temper: float = 0.0

    def __post_init__(self) -> None:
        self._search = Search(
            self.runs.effort, trials=3, iterations=8, thorough=False, admits=self._stays_near
        )

    def begin(self, fit: Fit, start: LogStart) -> Fit:
        self._length = start.length
        fit = self._note(self._search.prune(with_own_noise(fit)))
        # An input map can imitate much else on one log, so it waits until the powers have had their turn.
        fit = self._search.climb(fit, replace(self.scope, rung=1, input_map=False), 6, self._note)
        if (held := start.best_hold(fit)) is not fit:
            fit = self._note(self._search.prune(held))
        return self._search.climb(fit, self.scope, 8, self._note)

    def lengthen(self, length: int) -> bool:
        """Go on with longer windows. Return false if runs of that length say nothing."""
        last = self.steps[-1].fit
        fit = self.runs.refit(last, length=length)
        if fit is None or fit.error > max(0.3, 3 * last.error):
            return False
        # Longer runs have longer errors, but hold no less of what the shorter ones showed.
        self._length, self._least_temper = length, last.noise.temper
        fit = self._note(self._search.prune(with_own_noise(tempered(fit, self._least_temper))))
        self._search.climb(fit, self.scope, 8, self._note)
        return True

    def _stays_near(self, fit: Fit, better: Fit) -> bool:
        if not needs_trial(better):
            return True
        beyond = overshoot(better)
        return beyond < _STRAY or beyond < 1.2 * overshoot(fit)

    def _note(self, fit: Fit) -> Fit:
        self.journal.step(fit)
        self.steps.append(Candidate(tempered(fit, self._least_temper), self._length))
        return self.steps[-1].fit


def _prepared(logs: Sequence[Trajectory], brief: Brief, journal: Journal, *, least: int) -> list[Record]:
    records = unbroken(logs, brief.angles)
    if (longest := max(map(len, records), default=0)) < least:
        needs = f"hidden={brief.hidden}" if brief.hidden else "a fit"
        raise ValueError(f"The log's longest unbroken stretch has {longest} rows, but {needs} needs {least}.")
    if len(records) > len(logs):
        journal.choices.append(f"Gaps cut the data into {len(records)} stretches, each with its own start.")
    records = thinned(records)
    if (factor := records[0].factor) > 1:
        journal.choices.append(f"The log is much finer than its motion, so each {factor} rows were averaged.")
    return records


def _ladder(first: int, longest: int) -> list[int]:
    """Return at most four lengths of window, from `first` to the longest that can be had."""
    last = min(longest, 100 * first)
    count = min(3, max(0, round(math.log(last / first, 4))))
    return [round(first * (last / first) ** (k / count)) for k in range(count + 1)] if count else [first]
