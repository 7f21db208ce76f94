"""What every fit to one log has in common, and how a list of terms is put to work on its runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchph.cleaning.records import Record
from torchph.fitting import stages
from torchph.fitting.effort import Effort
from torchph.fitting.evidence import Noise
from torchph.fitting.stages import FLOOR, Criterion, fitted_on
from torchph.fitting.windows import Windows
from torchph.fitting.workers import Workers
from torchph.identification.logs.runs import Runs
from torchph.identification.selection.evidence import Fit, place
from torchph.identification.terms.candidates import BENDS, KERNELS, Scope
from torchph.identification.terms.library import TermLibrary
from torchph.identification.terms.term import PriorKnowledge, Table


class Start(NamedTuple):
    """A model to search from, with a guess at its states (R, n) in the rows of the search."""

    name: str
    library: TermLibrary
    table: Table
    states: ndarray
    hold: str


@dataclass(frozen=True)
class Problem:
    """The search sees `records`. Their channels are `n_measured` states, any y, and `n_sensors`.

    Attributes:
        size: The spread of each channel.
        step: The usual time between rows.
        pace: The radians per row of the fastest channel.
        order, hold, input_map, delay: As the user gave them, or None.
    """

    records: Sequence[Record]
    knowledge: PriorKnowledge
    n_measured: int
    n_sensors: int
    size: ndarray
    step: float
    pace: float
    order: int | None
    hold: str | None
    input_map: bool | None
    delay: ndarray | None
    workers: Workers

    @property
    def rows(self) -> int:
        return sum(map(len, self.records))

    @property
    def n_inputs(self) -> int:
        return self.records[0].u.shape[1]

    @property
    def kernels(self) -> Scope:
        """Every term that the search may add."""
        return Scope(KERNELS, self.input_map is not False, self.knowledge.with_y)

    @property
    def bends(self) -> Scope:
        # A free motion shows only what a whole swing loses, so a loss on one side can imitate any other.
        return replace(self.kernels, rung=BENDS, one_sided_losses=self.n_inputs > 0)

    @property
    def laws(self) -> Scope:
        return replace(self.bends, laws_only=True)

    def effort(self, limit: float = math.inf) -> Effort:
        return Effort(limit=limit, pause=self.workers.pause)

    def fit(
        self, start: Start, criterion: Criterion, effort: Effort, *, iterations: int, like: Fit | None = None
    ) -> Fit | None:
        """Return a start fitted by the criterion, or None if it diverges. The noise is `like` a fit's."""
        windows = Windows.of(self.records, start.hold, *criterion)
        error = Runs(windows, self.size, (), effort, self.workers).on(windows, start.states)
        noise = like.noise if like else Noise(np.full_like(self.size, 0.05), self.size, floor=FLOOR)
        return fitted_on(place(start.library, start.table, noise, None), error, iterations)


def carried(fit: Fit, records: Sequence[Record], lengths: Sequence[int], iterations: int) -> Fit | None:
    """Return the terms fitted to other records, in windows of the last of the lengths."""
    error: Runs = fit.residual
    library, centre = fit.assembly.library, error.states.mean(0)
    measured = np.concatenate([record.joined(np.nan) for record in records])
    states = np.tile(centre, (len(measured), 1))
    read = {i: i for i in range(error.n_measured)} | library.read_states(measured.shape[1])
    for state, channel in read.items():
        states[:, state] = np.where(np.isnan(measured[:, channel]), centre[state], measured[:, channel])
    return stages.carried(fit, records, states, lengths, iterations)
