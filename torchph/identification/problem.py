"""What every fit to one log has in common, and how a list of terms is put to work on its runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchph.cleaning.records import Record
from torchph.fitting import stages
from torchph.fitting.effort import Effort
from torchph.fitting.evidence import Noise
from torchph.fitting.stages import FLOOR, LONGEST_WINDOW, Criterion, fitted_on
from torchph.fitting.windows import Windows
from torchph.fitting.workers import Workers
from torchph.identification.curves import Curves
from torchph.identification.selection.evidence import Fit, place
from torchph.identification.selection.runs import Runs
from torchph.identification.terms.candidates import BENDS, KERNELS, Scope
from torchph.identification.terms.library import TermLibrary
from torchph.identification.terms.term import PriorKnowledge, Table

# A free motion is run for at most this many half periods.
_LONGEST_SWING = 25
_LUCK = 3.0


class Start(NamedTuple):
    """A model to search from, with a guess at its states (R, n) in the rows of the search."""

    name: str
    library: TermLibrary
    table: Table
    states: ndarray
    hold: str
    family: str = ""


@dataclass(frozen=True)
class Problem:
    """The search sees `records`. Their channels are `n_measured` states, any y, and `n_sensors`.

    Attributes:
        size: The spread of each channel.
        step: The usual time between rows.
        pace: The radians per row of the fastest channel.
        order, hold, input_map, delay: As the user gave them, or None.
        curves: What a regression found for the input map. If they are `applied`, the records hold its output.
        horizon: For an unstable rig, the rows that a run can follow the log for.
        disturbed: Whether each candidate has a model of its disturbance.
        drifting: The channels (c,) in which that has a steady drift.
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
    curves: Curves | None = None
    applied: Curves | None = None
    horizon: int | None = None
    disturbed: bool = False
    drifting: ndarray | bool = False

    @property
    def rows(self) -> int:
        return sum(map(len, self.records))

    @property
    def n_inputs(self) -> int:
        return self.records[0].u.shape[1]

    @property
    def chains(self) -> bool:
        """Whether the states may form a chain that starts from one reading."""
        return self.n_measured < 2 and not self.knowledge.with_y and not self.knowledge.fixes_structure

    @property
    def abstract(self) -> bool:
        """Whether no state has a meaning of its own."""
        return self.chains and not self.n_measured

    @cached_property
    def lengths(self) -> list[int]:
        """The rows of a run, in each stage of the fit.

        Short windows keep a sensitive motion near its log. But free first states would let hidden states
        explain a short window without the input, so a driven log with hidden states is run whole.
        """
        longest, hidden = min(max(map(len, self.records)), LONGEST_WINDOW), self.order != self.n_measured
        if self.horizon is not None or ((hidden or self.disturbed) and self.n_inputs):
            return [self.horizon or longest]
        first = max(round(3 / self.pace), 8) * (4 if hidden else 1)
        # Phase errors of the largest swings would come to outweigh all else.
        longest = longest if self.n_inputs else min(longest, _LONGEST_SWING * first)
        count = min(3, max(0, round(math.log(longest / first, 4))))
        return [round(first * (longest / first) ** (k / count)) for k in range(count)] + [longest]

    def is_whole(self, length: int) -> bool:
        """Whether runs of this length follow the commands through whole records."""
        return self.n_inputs > 0 and self.horizon is None and length == self.lengths[-1]

    def after_curves(self) -> "Problem | None":
        if self.curves is None:
            return None
        return replace(self, records=list(map(self.curves.mapped, self.records)), applied=self.curves)

    @property
    def kernels(self) -> Scope:
        """Every term that the search may add."""
        # Under feedback a command holds the noise of the reading before it, which feedthrough would fit.
        return Scope(
            KERNELS, self.input_map is not False, self.knowledge.with_y, feedthrough=not self.horizon
        )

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
        noise = (
            like.noise if like else Noise(np.full_like(self.size, 0.05), self.size, floor=FLOOR, luck=_LUCK)
        )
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
