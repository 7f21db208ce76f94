"""From the input that a port should get to the command that gives it, within limits."""

import copy

import numpy as np
import torch
from torch import Tensor, nn

from torchph.data.arrays import Array, as_tensor
from torchph.model import PortHamiltonian
from torchph.model.typical import typical

_POINTS = 1025
# Each round removes most of what the table's chords, and the other commands, leave of the error.
_ROUNDS = 8


class Actuator(nn.Module):
    """Inverts the model's input map, and clips. Shapes: (..., m) -> (..., m).

    Each port's curve against its own command is tabulated from its lowest point to its highest, so a map
    that folds, as the square of a current does, is inverted on one branch.

    Attributes:
        limits: The lowest and the highest commands, shaped (2, m).
    """

    limits: Tensor
    commands: Tensor
    curves: Tensor
    signs: Tensor

    @torch.no_grad()
    def __init__(self, model: PortHamiltonian, limits: Array = None) -> None:
        super().__init__()
        self.map = copy.deepcopy(model.input_map)
        self.register_buffer("limits", _limits(model, limits))
        if self.map is None:
            return
        self.requires_grad_(False)
        grid = torch.stack([_grid(low, high) for low, high in self.limits.mT])
        middle, tables = grid[:, _POINTS // 2], []
        for j, commands in enumerate(grid):
            curve = self.map(middle.expand(_POINTS, -1).index_copy(1, torch.tensor([j]), commands[:, None]))[
                :, j
            ]
            # The last of equal extremes is that of a positive command.
            low, high = (_POINTS - 1 - int(own.flip(0).argmax()) for own in (-curve, curve))
            if not curve[high] > curve[low]:
                raise ValueError(
                    f"Within its limits, the command {model.names.inputs[j]!r} does not move its own port, "
                    "so the input map cannot be inverted."
                )
            sign = 1.0 if high > low else -1.0
            rows = torch.arange(_POINTS).clamp(min(low, high), max(low, high))
            tables.append((commands[rows], (sign * curve[rows]).cummax(0).values, curve.new_tensor(sign)))
        for name, own in zip(("commands", "curves", "signs"), zip(*tables, strict=True), strict=True):
            self.register_buffer(name, torch.stack(own))

    def forward(self, v: Tensor) -> Tensor:
        if self.map is None:
            return torch.minimum(torch.maximum(v, self.limits[0]), self.limits[1])
        wanted = v.reshape(-1, v.shape[-1])
        aim = (self.signs * wanted).mT
        for _ in range(_ROUNDS):
            aim = aim.clamp(self.curves[:, :1], self.curves[:, -1:]).contiguous()
            k = torch.searchsorted(self.curves, aim.detach()).clamp(1, _POINTS - 1)
            below, above = self.curves.gather(1, k - 1), self.curves.gather(1, k)
            share = (aim - below) / (above - below).where(above > below, 1.0)
            u = torch.lerp(self.commands.gather(1, k - 1), self.commands.gather(1, k), share).mT
            aim = aim + (self.signs * (wanted - self.map(u))).mT
        return u.reshape(v.shape)

    def port_input(self, u: Tensor) -> Tensor:
        return u if self.map is None else self.map(u)


def _limits(model: PortHamiltonian, given: Array) -> Tensor:
    """An input map is known only for the commands in the data, which are therefore its default limits."""
    m, like = model.n_inputs, model.output_offset
    if given is None:
        seen = typical(model).u if model.input_map is not None else np.full((1, m), np.nan)
        ends = np.where(np.isnan(seen[0]), [[-np.inf], [np.inf]], [seen.min(0), seen.max(0)])
        return like.new_tensor(ends)
    try:
        limits = torch.stack([as_tensor(end, "limits").to(like).expand(m) for end in given])
    except (TypeError, RuntimeError):
        limits = like.new_zeros(0)
    if len(limits) != 2 or not (limits[0] < limits[1]).all():
        raise ValueError(
            f"limits must be (low, high) with low < high, each one number or {m} of them, not {given!r}."
        )
    return limits


def _grid(low: Tensor, high: Tensor) -> Tensor:
    """Even between finite limits. Without them, the steps grow with the command, up to about 1e8."""
    even = torch.linspace(0, 1, _POINTS).to(low)
    if (high - low).isfinite():
        return torch.lerp(low, high, even)
    first, last = (end.mul(1e4).asinh().clamp(-28, 28) for end in (low, high))
    return (torch.lerp(first, last, even).sinh() / 1e4).clamp(low, high)
