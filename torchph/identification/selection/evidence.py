"""The fit of a list of terms, with what the search needs to screen further ones."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.fitting import evidence
from torchph.fitting.evidence import Moments, Noise, Residual
from torchph.identification.terms.assembly import Assembly
from torchph.identification.terms.library import TermLibrary
from torchph.identification.terms.term import Table, Term
from torchph.model import PortHamiltonian
from torchph.solvers.jacobian import Sensitivity


class Readings(NamedTuple):
    """What the sensors see (rows, n + m), their readouts (rows, c), and the slopes of their curves.

    `observe` takes changes of the readings (rows, c, P) to changes of the residual. `emphasis` (rows, c) is
    the factor by which each reading enters the residual's last c channels, and `pull` is the transpose
    of any filter after that.
    """

    xv: Tensor
    readouts: Tensor
    slopes: Tensor
    emphasis: Tensor
    observe: Callable[[Tensor], Tensor]
    pull: Callable[[Tensor], Tensor]


class Block(NamedTuple):
    """Some rows of a linearised residual (rows, channels).

    `push` takes changes of (dx, y) at the points of `at`, (N, n + m, P), to changes of the residual,
    (rows, channels, P). `pull` is its transpose for one column, from (rows, channels) to (N, n + m).
    """

    at: Sensitivity
    residual: Tensor
    push: Callable[[Tensor], Tensor]
    pull: Callable[[Tensor], Tensor]
    readings: Readings | None = None


def moments_of(blocks: Iterable[tuple[Block, Tensor]]) -> Moments:
    grams, pulls = None, None
    for block, jacobian in blocks:
        by_channel = jacobian.transpose(0, 1)
        pull = (block.residual.mT[:, None] @ by_channel)[:, 0]
        grams = by_channel.mT @ by_channel if grams is None else grams.baddbmm_(by_channel.mT, by_channel)
        pulls = pull if pulls is None else pulls + pull
    assert grams is not None and pulls is not None
    return grams.numpy(force=True), pulls.numpy(force=True)


@dataclass(frozen=True)
class Fit(evidence.Fit):
    """A fit whose weights are an `Assembly`, with one group for each term.

    Its residual also has `blocks`, `workers` who may work on those side by side, and an `effort`.
    """

    @property
    def assembly(self) -> Assembly:
        return self.weights

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.assembly.terms

    @property
    def nonlinear(self) -> int:
        """The number of its nonlinear terms."""
        return sum(term.nonlinear for term in self.terms)

    @property
    def model(self) -> PortHamiltonian:
        self.assembly.set(self.vector)
        return self.assembly.model

    def blocks(self) -> Iterator[tuple[Block, Tensor]]:
        """Yield the blocks, each with its Jacobian. They only screen candidates, and may be rough."""
        return self.residual.blocks(self.assembly, self.vector, self.noise.emphasis)

    def charges(self, terms: Iterable[Term]) -> list[float]:
        """Return what each term adds to the score before it has explained anything."""
        penalty, library = self.noise.penalty, self.assembly.library
        return [library.cost(term) + penalty * library.complexity(term) for term in terms]

    def table(self) -> Table:
        """Return each term's weights and precision."""
        rows = zip(self.tensor(self.vector).split(self.assembly.sizes), self.precision.tolist(), strict=True)
        return dict(zip(self.terms, rows, strict=True))

    def tensor(self, values: ndarray) -> Tensor:
        """Return the values on the model's device."""
        return torch.from_numpy(values).to(self.assembly.library.scales.state)


def place(library: TermLibrary, table: Table, noise: Noise, near: Residual | None) -> Fit:
    """Return the unfitted model with these weights and precisions, on the data of the residual `near`."""
    table = library.completed(table)
    if (assembly := library.last_built) is None or (assembly.library, assembly.terms) != (library, (*table,)):
        assembly = library.last_built = Assembly(library, list(table))
    vector = torch.cat([library.scales.state[:0], *(own for own, _ in table.values())]).numpy(force=True)
    precision = np.array([precision for _, precision in table.values()], float)
    return Fit(assembly, vector, precision, noise, near and near.after(assembly, vector, None))
