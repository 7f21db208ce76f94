"""Consecutive implicit steps, and what a scheme must say about them."""

from dataclasses import dataclass, fields
from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class Linearised(NamedTuple):
    """The equations r(x, Z) = 0 of K steps, with first states x (K, B, n) and stages Z (K, B, s, n).

    `residual` is (K, B, s·n), `by_stages` is ∂r/∂Z, `by_start` is −∂r/∂x, and `error` (K, B, n)
    estimates how far the steps are from the true motion, if the scheme controls that.
    """

    residual: Tensor
    by_stages: Tensor
    by_start: Tensor
    error: Tensor | None


class Scheme(Protocol):
    """An implicit one-step method whose last stage is the end of the step.

    Attributes:
        nodes: Where in a step its s stages lie, from 0 to 1.
        input_nodes: Where it reads the input.
        precision: How closely Newton's method must solve it, relative to the size of the states.
        controls_error: Whether it estimates its error, so that its steps can be chosen to suit.
    """

    nodes: Tensor
    input_nodes: Tensor
    precision: float
    controls_error: bool

    def residual(self, x: Tensor, steps: "Steps") -> Tensor:
        """Return r, shaped (K, B, s·n)."""

    def linearise(self, x: Tensor, steps: "Steps", nudge: Tensor) -> Linearised:
        """Return r and its derivatives, by differences over `nudge` (K, B, n)."""


@dataclass
class Steps:
    """K steps from `start` to `end`, with their stages (K, B, s, n) and their inputs (K, B, ·, m).

    `change` is Newton's last correction to each step, relative to the size of the states, and `age`
    counts the corrections that it has had.
    """

    start: Tensor
    end: Tensor
    stages: Tensor
    u: Tensor
    change: Tensor
    age: Tensor

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, rows: slice | Tensor) -> "Steps":
        return Steps(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def join(parts: list["Steps"]) -> "Steps":
        return Steps(*(torch.cat([getattr(part, field.name) for part in parts]) for field in fields(Steps)))

    def widths(self) -> Tensor:
        """Return the lengths of the steps in the states' dtype, shaped (K, 1, 1)."""
        return (self.end - self.start).to(self.stages)[:, None, None]

    def first_states(self, x0: Tensor) -> Tensor:
        """Return the state that each step starts from, given the first one's. Shapes: (B, n) -> (K, B, n)."""
        return torch.cat([x0[None], self.stages[:-1, :, -1]])

    def between(self, x0: Tensor, nodes: Tensor, index: Tensor, times: Tensor) -> Tensor:
        """Return the states at times inside the steps `index`. Shapes: (P,), (P, S) -> (P, B, S, n)."""
        start, end = self.start[index, None], self.end[index, None]
        weights = lagrange(torch.cat([nodes.new_zeros(1), nodes]), (times - start) / (end - start))
        known = torch.cat([self.first_states(x0)[index].unsqueeze(2), self.stages[index]], 2)
        return weights.to(known).unsqueeze(1) @ known


def lagrange(nodes: Tensor, at: Tensor) -> Tensor:
    """Return the weights that interpolate values at the nodes (s,). Shapes: (...) -> (..., s)."""
    same = torch.eye(len(nodes), dtype=torch.bool, device=nodes.device)
    return torch.where(same, 1.0, (at[..., None, None] - nodes) / (nodes[:, None] - nodes)).prod(-1)


def divide(start: Tensor, end: Tensor, pieces: Tensor, limit: int) -> tuple[Tensor, Tensor, Tensor]:
    """Cut each interval into equal pieces. Return the first `limit` of them: parent, start and end."""
    total = pieces.cumsum(0)
    number = torch.arange(min(int(total[-1]), limit), dtype=total.dtype, device=total.device)
    parent = torch.searchsorted(total, number, right=True)
    share = (number + 1 - (total - pieces)[parent]) / pieces[parent]
    # lerp returns the interval's own end exactly, so that steps meet the sample times.
    ends = torch.lerp(start[parent], end[parent], share)
    return parent, torch.cat([start[:1], ends[:-1]]), ends
