"""Adam, run in coordinates in which the features are orthonormal on the data.

Kernel features are nearly collinear, so plain Adam fits their few leading directions and stalls. The
change of coordinates lives in the optimiser: the model, its penalty and its file stay as they are.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchph.data import Samples
from torchph.features.limits import require_memory
from torchph.model import PortHamiltonian
from torchph.model.learned import Bowl, Dissipation, Energy, Expansion, InputMatrix, Interconnection
from torchph.model.sensor import Readout, Sensor
from torchph.solvers.blocks import unknown_blocks
from torchph.solvers.scales import Scales, typical_size
from torchph.training.extension import summands
from torchph.training.preparation import model_scales

# Directions of a Gram matrix below this share of the largest move ever more slowly. The data says
# little about them, and they are large away from it. H has the lower floor, so that it takes up a
# nonlinearity before J, R and G, which multiply it, can imitate it.
_ENERGY_FLOOR, _MATRIX_FLOOR = 1e-5, 1e-2
_WARM_UP = 50
_ROWS = 512
_DECAYS = (0.9, 0.99)
_EPSILON = 1e-10


class WhitenedAdam(torch.optim.Optimizer):
    """Adam on z, where a weight (size, rows, columns) moves by unit ⊙ (frame z) along its first axis.

    Each group holds one parameter. One with no `frame` gets plain Adam. A frame is (size, rank) if all
    entries share it and (entries, size, rank) if not, and `unit` is (entries,).
    """

    def __init__(self, groups: Iterable[dict[str, Any]], lr: float) -> None:
        super().__init__(groups, {"lr": lr, "frame": None, "unit": None})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            (weight,) = group["params"]
            if weight.grad is None:
                continue
            if group["frame"] is None:
                weight.sub_(self._direction(weight, weight.grad), alpha=group["lr"])
                continue
            # A checkpoint brings these back on the CPU.
            frame = group["frame"] = group["frame"].to(weight)
            unit = group["unit"] = group["unit"].to(weight)
            gradient = (weight.grad.flatten(1) * unit).mT.unsqueeze(1) @ frame
            move = (self._direction(weight, gradient) @ frame.mT).squeeze(1).mT * unit
            weight.sub_(move.reshape(weight.shape), alpha=group["lr"])
        return loss

    def _direction(self, weight: Tensor, gradient: Tensor) -> Tensor:
        state = self.state[weight]
        if not state:
            state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        state["count"] += 1
        first, second = ((1 - decay) / (1 - decay ** state["count"]) for decay in _DECAYS)
        state["mean"].lerp_(gradient, first)
        state["square"].lerp_(gradient.square(), second)
        return state["mean"] / state["square"].sqrt().add_(_EPSILON)


def schedule(steps: float) -> Callable[[int], float]:
    """Return the factor on the rate at each step: a warm-up, then a cosine that ends with the run."""
    endless = not 0 < steps < math.inf
    warm_up = _WARM_UP if endless else max(1.0, min(_WARM_UP, steps / 10))

    def factor(step: int) -> float:
        fall = (1 + step / 1000) ** -0.5 if endless else (1 + math.cos(math.pi * min(step / steps, 1))) / 2
        return min(1.0, (step + 1) / warm_up) * fall

    return factor


@torch.no_grad()
def frames(model: PortHamiltonian, samples: Samples) -> dict[Tensor, dict[str, Tensor]]:
    """Return each weight's `frame` and `unit`, in which a step of 1 changes its part by its own size."""
    scales = model_scales(model, samples)
    found: dict[Tensor, dict[str, Tensor]] = {}
    for block, own in unknown_blocks(model, samples):
        found |= frames(block, own)
    terms = [
        term for part in (*model.parts.values(), model.input_map, model.sensor) for term in summands(part)
    ]
    parts = [term.readout if isinstance(term, Sensor) else term for term in terms]
    parts = [part for part in parts if isinstance(part, Expansion)]
    samples, size = samples.to(model.output_offset), scales.state
    if model.n_hidden:
        effort = _spread(model.effort(samples.x))
        scales, size = _OwnEfforts(**vars(scales), effort=effort), scales.energy / effort
        # The gains that `identify` chose already say how much each state weighs.
        parts = [part for part in parts if ((part.gain == 0) | (part.gain == 1)).all()]
    for part in parts:
        if part.weight.requires_grad and part.gain.any():
            read = isinstance(part, Readout)
            unit = _spread(model.reading(samples.x, samples.u)) if read else _unit(part, scales)
            found[part.weight] = _frame(part, _gram(part, samples, size, model), unit)
    return found


@dataclass(frozen=True)
class _OwnEfforts(Scales):
    """Hidden states may hold very unequal shares of the energy, so each has its own size of ∇H."""

    effort: Tensor

    @property
    def R_gain(self) -> Tensor:
        return (self.flow / self.effort).sqrt()

    @property
    def J_gain(self) -> Tensor:
        one_way = self.flow[:, None] / self.effort
        return torch.minimum(one_way, one_way.mT)


def _spread(signal: Tensor) -> Tensor:
    signal = signal.cpu().double()
    return typical_size(signal - signal.mean(0), fallback=signal.abs().mean(0))


def _unit(part: Expansion, scales: Scales) -> Tensor:
    """A typical size of each entry of the part's matrix, flattened."""
    if isinstance(part, Energy | Bowl):
        size = torch.tensor(scales.energy ** (0.5 if isinstance(part, Bowl) else 1.0), dtype=torch.float64)
    elif isinstance(part, Interconnection):
        size = scales.J_gain
    elif isinstance(part, Dissipation):
        size = scales.R_gain[:, None]
    else:
        size = scales.G_gain if isinstance(part, InputMatrix) else scales.input[:, None]
    return size.cpu().double().expand(part.gain.shape[1:]).flatten()


def _gram(part: Expansion, samples: Samples, size: Tensor, model: PortHamiltonian) -> Tensor:
    """`size` (n,) weighs the slopes of an energy's features in each state."""

    def designs() -> Iterator[Tensor]:
        for chunk in samples.chunks(_ROWS):
            x = chunk.x.to(part.gain)
            if isinstance(part, Energy):
                yield (part.basis.gradient(x) * size.to(x)[:, None]).flatten(0, 1)
            elif isinstance(part, Readout):
                yield part.basis(x if chunk.u is None else torch.cat([x, model.port_input(chunk.u)], 1))
            else:
                yield part.basis(chunk.u.to(x) if part is model.input_map and chunk.u is not None else x)

    gram = torch.zeros(part.basis.size, part.basis.size, dtype=torch.float64)
    for design in designs():
        design = design.cpu().double()
        gram.addmm_(design.mT, design, alpha=1 / len(samples))
    return gram


def _frame(part: Expansion, gram: Tensor, unit: Tensor) -> dict[str, Tensor]:
    gain = part.gain.cpu().double().flatten(1).mT
    free = gain.any(1)
    shared = bool((gain[free] == gain[free][0]).all())
    gain = gain[free][0] if shared else gain
    require_memory(4 * gain.numel() * len(gram), f"Training {len(gram):,} features", "Use a smaller count.")
    values, vectors = torch.linalg.eigh(gram * gain[..., None] * gain[..., None, :])
    share = _ENERGY_FLOOR if isinstance(part, Energy | Bowl) else _MATRIX_FLOOR
    floor = share * values[..., -1:] + torch.finfo(values.dtype).tiny
    # Rounding decides the directions far below the floor, and it must not decide the result.
    reach = torch.where(values > 1e-3 * floor, values.clamp_min(0).sqrt() / (values + floor), 0.0)
    kept = reach.reshape(-1, len(gram)).any(0)
    frame = (vectors * reach[..., None, :] * (gain != 0)[..., None])[..., kept]
    return {"frame": frame.contiguous(), "unit": unit * free}
