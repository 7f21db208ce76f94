"""Putting a fit to work on the runs of a log: windows, steps, holds and the worth of a row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchph.identification.effort import Effort
from torchph.identification.evidence import Fit, Noise, place, settle
from torchph.identification.grid import Grid
from torchph.identification.records import Record, filled
from torchph.identification.run_error import RunError
from torchph.identification.terms import Term, Vocabulary
from torchph.identification.windows import Windows
from torchph.model import PortHamiltonian

# Below this share of a signal, the residual is the integrator's error rather than the model's.
_FLOOR = 1e-4
_MOST_SUBSTEPS = 8
_LEAST_INDEPENDENT = 120


@dataclass(frozen=True)
class Runs:
    """Builds residuals on records whose first `n_measured` channels are states, each of typical `size`."""

    n_measured: int
    size: Tensor
    effort: Effort = field(default_factory=Effort)

    def guess(self, records: Sequence[Record], centre: Tensor) -> Tensor:
        """Return states at the rows (R, n): the measured ones as read, and the hidden ones at `centre`."""
        k = self.n_measured
        read = torch.cat([filled(record.t, record.measured[:, :k], centre) for record in records])
        return torch.cat([read, centre[k:].expand(len(read), -1)], 1)

    def error(
        self,
        model: PortHamiltonian,
        scale: Tensor,
        records: Sequence[Record],
        states: Tensor,
        *,
        hold: str,
        length: int,
        weights: Tensor,
    ) -> RunError:
        """Return the model's residual on windows of `length` rows, from a guess at the `states` there."""
        coarse = Grid.of(records, hold, torch.inf)
        usual = float(torch.cat([record.t.diff() for record in records]).median().nan_to_num(1.0))
        longest = Windows(coarse, scale, self.effort).longest_step(model, states)
        grid = Grid.of(records, hold, max(longest, usual / _MOST_SUBSTEPS)).cut(length)
        start = RunError(Windows(grid, scale, self.effort), self.n_measured, self.size, grid.between(states))
        return start.started(model, weights)

    def fit(
        self,
        vocabulary: Vocabulary,
        table: Mapping[Term, tuple[Tensor, float]],
        records: Sequence[Record],
        states: Tensor,
        *,
        hold: str,
        length: int,
        noise: Noise | None = None,
        iterations: int = 25,
    ) -> Fit | None:
        """Return the terms fitted to these windows, or None if their runs diverge."""
        noise = noise or Noise(torch.full_like(self.size, 0.05), self.size, floor=_FLOOR)
        start = place(vocabulary, table, noise, None)
        error = self.error(
            start.model,
            vocabulary.scales.state,
            records,
            states,
            hold=hold,
            length=length,
            weights=noise.weights,
        )
        if error.values is None:
            return None
        level = error.squares / error.counts.clamp_min(1)
        level = (level.mean().expand_as(level) if noise.shared else level).sqrt().clamp_min(_FLOOR)
        start = start.rejudged(residual=error, noise=noise._replace(counts=error.counts, level=level))
        settled = settle(start, iterations=iterations)
        return settled and tempered(settled)

    def refit(self, fit: Fit, *, hold: str | None = None, length: int) -> Fit | None:
        """Return the fit on its own records, with another hold or other windows."""
        grid: Grid = fit.residual.windows.grid
        return self.fit(
            fit.assembly.vocabulary,
            fit.table(),
            grid.records,
            fit.residual.states,
            hold=hold or grid.hold,
            length=length,
            noise=fit.noise,
        )

    def on_other(self, fit: Fit, records: Sequence[Record], lengths: Sequence[int]) -> list[RunError]:
        """Return the fit's residual on other records, for each length. Shorter runs guess longer ones."""
        scales, hold = fit.assembly.vocabulary.scales, fit.residual.windows.grid.hold
        states, errors = self.guess(records, scales.centre), []
        # Hidden states are only guessed so far, and a short run forgives that.
        for length in [max(lengths[0] // 4, 4), *lengths]:
            error = self.error(
                fit.model, scales.state, records, states, hold=hold, length=length, weights=fit.noise.weights
            )
            states = error.states
            errors.append(error)
        return errors[1:]

    def carried(self, fit: Fit, records: Sequence[Record], lengths: Sequence[int]) -> Fit | None:
        """Return the terms refitted to other records, in windows of the last of the lengths."""
        vocabulary, hold = fit.assembly.vocabulary, fit.residual.windows.grid.hold
        shorter = self.on_other(fit, records, lengths[:-1] or lengths)
        return self.fit(
            vocabulary,
            fit.table(),
            records,
            shorter[-1].states,
            hold=hold,
            length=lengths[-1],
            noise=fit.noise,
            iterations=8,
        )


def tempered(fit: Fit, least: float = 0.0) -> Fit:
    """Count rows by how long the residual remembers itself. A model's error lasts; a sensor's does not."""
    values: Tensor = fit.residual.values / fit.noise.level
    rows = len(values)
    memory = torch.fft.irfft(torch.fft.rfft(values, 2 * rows, 0).abs().square().sum(1))[: max(rows // 8, 2)]
    memory = (memory[1:] / memory[0].clamp_min(1e-300)).clamp(-1, 1)
    chance = 3 / values.numel() ** 0.5
    drifting = (memory * (memory > chance).cumprod(0)).sum()
    ringing = memory[memory.abs() > chance].square().sum()
    temper = 1 / (1 + 2 * float(torch.maximum(drifting, ringing)))
    temper = min(1.0, max(temper, least, _LEAST_INDEPENDENT / float(fit.noise.counts.sum())))
    return fit.rejudged(noise=fit.noise._replace(temper=temper)).reweighted()
