"""A first model for a log: from differences if every state was measured, and else from a linear fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchph.data import Samples, Trajectory
from torchph.data.derivatives import differences
from torchph.identification.evidence import Fit
from torchph.identification.from_samples import (
    SEARCH_ROWS,
    canonical_order,
    first_fit,
    spread,
    vocabulary_for,
)
from torchph.identification.hidden import gauges, subspace_states
from torchph.identification.journal import Journal
from torchph.identification.records import Record, filled
from torchph.identification.runs import Runs
from torchph.identification.search import Search
from torchph.identification.starts import Table, linear_terms, patterns
from torchph.identification.terms import Brief, Vocabulary
from torchph.simulation.inputs import HOLDS
from torchph.solvers.jacobian import predict
from torchph.solvers.linear_start import fit_linear
from torchph.solvers.scales import measure


@dataclass(frozen=True)
class LogStart:
    """Starts fits on `records`. `everything`, the whole log, sets the scales and the ranges."""

    runs: Runs
    everything: Sequence[Record]
    records: Sequence[Record]
    brief: Brief
    given_hold: str | None
    pace: float

    @property
    def length(self) -> int:
        """The rows in a first window: half a period, or four times that to show hidden states."""
        rows, hidden = max(round(3 / self.pace), 8), self.brief.hidden
        return 4 * max(rows, 6 * (self.runs.n_measured + hidden)) if hidden else rows

    def measured(self, journal: Journal, *, input_map: bool) -> list[Fit]:
        """Return a fit and, if it has an input map, another without.

        Differences carry the noise of x, so they only suggest terms, which the runs then judge.
        """
        centre = torch.cat([record.measured for record in self.everything]).nanmean(0)[: self.runs.n_measured]
        states = self.runs.guess(self.everything, centre).split(list(map(len, self.everything)))
        samples, span = self._differences(self.everything, states)
        temper = min(1.0, sum(map(len, self.everything)) / span / len(samples))
        guess, fits = self.runs.guess(self.records, centre), []
        for mapped in (True, False)[not input_map :]:
            search = Search(self.runs.effort, trials=3, iterations=12, thorough=False)
            rough = first_fit(
                samples, self.brief, search, journal, rounds=8, input_map=mapped, temper=temper, floor=0.02
            )
            vocabulary = rough.assembly.vocabulary
            fit = self._on_runs(vocabulary, rough.table(), guess, self._hold, self.length)
            if fit is None:
                linear = linear_terms(vocabulary, samples, patterns(vocabulary, samples)[0])
                fit = self._on_runs(vocabulary, linear, guess, self._hold, self.length)
            fits += [] if fit is None else [self.best_hold(fit)]
            if not any(term.place == "map" for term in rough.terms):
                break
        return fits

    def hidden(self, journal: Journal) -> list[Fit]:
        """Return the best linear model, once in each choice of coordinates for the hidden states."""
        k, n = self.runs.n_measured, self.runs.n_measured + self.brief.hidden
        states = subspace_states(self.records, k, self.brief.hidden, self.pace)
        samples, _ = self._differences(self.records, states)
        widths = {"J": n, "R": n, "G": samples.n_inputs}
        free = {role: samples.x.new_ones(n, width, dtype=torch.bool) for role, width in widths.items()}
        unknown = replace(self.brief, known={}, allowed=free, angles=())
        linear = self._linear(unknown, samples, torch.cat(states), self._hold, self.length // 4)
        if linear is None:
            return []
        linear = self.best_hold(self.runs.refit(linear, length=self.length) or linear)
        journal.step(linear)

        hold, x = linear.residual.windows.grid.hold, linear.residual.states
        u = torch.cat([record.u for record in self.records])
        dx, y = predict(linear.model, x, u).tensor_split([n], 1)
        fits = []
        for T in gauges(linear.model, x, k, self.brief.with_y):
            moved = x @ T.mT
            moved[:, k:] -= moved[:, k:].mean(0)
            exact = Samples(x=moved, dx=dx @ T.mT, u=u, y=y if self.brief.with_y else None)
            exact = self._rescaled(exact) if self.brief.known else exact
            fits.append(self._linear(self.brief, exact, exact.x, hold, self.length))
        return [fit for fit in fits if fit is not None]

    def best_hold(self, fit: Fit) -> Fit:
        """Return the fit under the hold that explains the log best."""
        if self.given_hold is not None or not any(record.u.diff(dim=0).any() for record in self.records):
            return fit
        for hold in [hold for hold in HOLDS if hold != fit.residual.windows.grid.hold]:
            if (trial := self.runs.refit(fit, hold=hold, length=self.length)) is not None:
                trial = trial.rejudged(noise=trial.noise._replace(temper=fit.noise.temper)).reweighted()
                fit = trial if trial.score < fit.score - 2 else fit
        return fit

    @cached_property
    def _hold(self) -> str:
        """A command that stays the same for rows on end was held; one that never does may be smooth."""
        repeats = torch.cat(
            [(record.inputs("zero").coefficients.diff(dim=0) == 0).flatten() for record in self.records]
        )
        return self.given_hold or ("cubic" if len(repeats) and repeats.double().mean() < 0.3 else "zero")

    def _differences(self, records: Sequence[Record], states: Sequence[Tensor]) -> tuple[Samples, int]:
        k, logs = self.runs.n_measured, []
        for record, x in zip(records, states, strict=True):
            y = filled(record.t, record.measured[:, k:], torch.zeros_like(record.measured[0, k:]))
            logs.append(
                Trajectory(t=record.t, x=x, u=record.u, y=y if record.measured.shape[1] > k else None)
            )
        span = max(1, min(round(0.4 / self.pace), max(map(len, records)) // 8))
        samples = differences(logs, hold=self._hold if records[0].factor == 1 else "linear", span=span)
        return spread(samples, canonical_order(samples), SEARCH_ROWS // 2), span

    def _linear(self, brief: Brief, samples: Samples, states: Tensor, hold: str, length: int) -> Fit | None:
        few = spread(samples, canonical_order(samples), SEARCH_ROWS)
        vocabulary = vocabulary_for(few, brief)
        return self._on_runs(vocabulary, linear_terms(vocabulary, few, {}), states, hold, length)

    def _on_runs(
        self, vocabulary: Vocabulary, table: Table, states: Tensor, hold: str, length: int
    ) -> Fit | None:
        return self.runs.fit(vocabulary, table, self.records, states, hold=hold, length=length)

    def _rescaled(self, samples: Samples) -> Samples:
        """Known parts fix the units and the signs of the hidden states, which the linear fit cannot know."""
        best = samples
        for i in range(self.runs.n_measured, samples.n_states):
            options = []
            for factor in (sign * 10.0**power for power in (0, -1, 1, -2, 2, -4, 4) for sign in (1, -1)):
                option = best[:]
                option.x, option.dx = best.x.clone(), best.dx.clone()
                option.x[:, i] *= factor
                option.dx[:, i] *= factor
                options.append(option)
            best = min(options, key=self._linear_misfit)
        return best

    def _linear_misfit(self, samples: Samples) -> float:
        few = samples[:: 1 + len(samples) // 200]
        scales = measure(few, self.brief.known)
        predicted = predict(fit_linear(few, self.brief.known, scales), few.x, few.u)
        measured = few.dx if few.y is None else torch.cat([few.dx, few.y], 1)
        misfit = (
            (predicted[:, : measured.shape[1]] - measured) / scales.signals[: measured.shape[1]]
        ).square()
        return round(float(misfit.mean().nan_to_num(torch.inf)), 4)
