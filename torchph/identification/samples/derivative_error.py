"""The residual of a model on samples of dx/dt and y."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.data import Samples
from torchph.fitting.effort import Effort
from torchph.fitting.evidence import Moments
from torchph.fitting.lazy import cached_property
from torchph.fitting.workers import Workers
from torchph.identification.selection.evidence import Block, moments_of
from torchph.identification.terms.assembly import Assembly
from torchph.model import PortHamiltonian
from torchph.solvers.jacobian import Sensitivity, predict

# Chunks are sized so that a Jacobian holds about this many numbers.
_NUMBERS = 2_000_000
# A chunk is also where every candidate term is evaluated at once.
_MOST_ROWS = 2500


@dataclass(frozen=True)
class DerivativeError:
    """(dx, y) as predicted less as measured, over `size`. The samples are read a chunk at a time."""

    samples: Samples
    size: Tensor
    squares: ndarray
    effort: Effort
    # Its work is in torch, where threads would only wait for each other.
    workers = Workers(count=1)

    @classmethod
    def of(cls, samples: Samples, signals: Tensor, effort: Effort) -> "DerivativeError":
        """Return the residual of no model yet, for signals (dx, y) of these sizes."""
        size = signals[: samples.n_states if samples.y is None else None]
        return cls(samples, size, np.full(len(size), np.inf), effort)

    @cached_property
    def counts(self) -> ndarray:
        return np.full(len(self.size), float(len(self.samples)))

    def after(self, assembly: Assembly, vector: ndarray, step: ndarray | None) -> "DerivativeError":
        assembly.set(vector)
        model = assembly.model
        self.effort.evaluate(model, len(self.samples))
        squares = [
            self._residual(predict(model, chunk.x, chunk.u), chunk, model).square().sum(0)
            for chunk in self._chunks(4 * model.n_states)
        ]
        return replace(self, squares=torch.stack(squares).sum(0).numpy(force=True))

    def moments(self, assembly: Assembly, vector: ndarray, emphasis: ndarray) -> Moments:
        return moments_of(self.blocks(assembly, vector, emphasis))

    def blocks(
        self, assembly: Assembly, vector: ndarray, emphasis: ndarray
    ) -> Iterator[tuple[Block, Tensor]]:
        assembly.set(vector)
        for chunk in self._chunks(max(len(assembly.owner), 32)):
            self.effort.evaluate(assembly.model, len(chunk), calls=3)
            at = Sensitivity(assembly.model, chunk.x, chunk.u)
            block = Block(at, self._residual(at.prediction, chunk, assembly.model), self._push, self._pull)
            yield block, self._push(assembly.jacobian(at))

    def _chunks(self, width: int) -> Iterator[Samples]:
        rows = min(max(_NUMBERS // (width * len(self.size)), 256), _MOST_ROWS)
        return (chunk.to(self.size) for chunk in self.samples.chunks(rows))

    def _push(self, columns: Tensor) -> Tensor:
        self.effort.add(columns.numel() / 20)
        return columns[:, : len(self.size)] / self.size[:, None]

    def _pull(self, values: Tensor) -> Tensor:
        self.effort.add(values.numel() / 20)
        return torch.nn.functional.pad(
            values / self.size, (0, self.samples.n_inputs * (self.samples.y is None))
        )

    def _residual(self, predicted: Tensor, chunk: Samples, model: PortHamiltonian) -> Tensor:
        measured = chunk.dx if chunk.y is None else torch.cat([chunk.dx, chunk.y - model.output_offset], 1)
        return (predicted[:, : len(self.size)] - measured) / self.size
