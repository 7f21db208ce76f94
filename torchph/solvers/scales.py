"""The sizes of the data's signals, from which weights of order one get their units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchph.data import Samples
from torchph.data.angles import wrapped
from torchph.model.part import Part


@dataclass(frozen=True)
class Scales:
    """States are measured as z = (x − centre) / state, and angles in radians from their centre.

    `flow`, `input` and `output` are typical sizes of dx, u and y, and `energy` is one of H.
    """

    centre: Tensor
    state: Tensor
    flow: Tensor
    input: Tensor
    output: Tensor
    energy: float

    @property
    def rate(self) -> Tensor:
        return self.flow / self.state

    @property
    def signals(self) -> Tensor:
        """The sizes of (dx, y)."""
        return torch.cat([self.flow, self.output])

    @property
    def R_gain(self) -> Tensor:
        """A typical size of each row of the factor of R, shaped (n,)."""
        return self.state * (self.rate / self.energy).sqrt()

    @property
    def J_gain(self) -> Tensor:
        return self.R_gain[:, None] * self.R_gain

    @property
    def G_gain(self) -> Tensor:
        return self.flow[:, None] / self.input


def centre_and_size(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return where each column is centred and its RMS about that point.

    A column that swings about zero keeps zero as its centre, since physical laws are simplest there.
    """
    mean, spread = x.mean(0), x.std(0, correction=0)
    centre = torch.where(mean.abs() < spread, 0.0, mean)
    return centre, typical_size(x - centre, fallback=mean.abs())


def typical_size(x: Tensor, *, fallback: Tensor) -> Tensor:
    """Return the RMS of each column. Where that is mere rounding, return `fallback`, or else 1."""
    size = x.square().mean(0).sqrt()
    return torch.where(size > 1e-12 * fallback, size, torch.where(fallback > 0, fallback, 1.0))


def measure(samples: Samples, known: Mapping[str, Part], angles: Sequence[int] = ()) -> Scales:
    """Return the scales of float64 samples. Known parts, and y, set the unit of energy."""
    x, angles = samples.x, list(angles)
    centre, state = centre_and_size(x)
    mean_angle = torch.atan2(x[:, angles].sin().mean(0), x[:, angles].cos().mean(0))
    centre[angles] = (mean_angle / torch.pi).round() * torch.pi
    state[angles] = typical_size((wrapped(x, centre, angles) - centre)[:, angles], fallback=0 * mean_angle)

    def spread(signal: Tensor) -> Tensor:
        return typical_size(signal - signal.mean(0), fallback=signal.abs().mean(0))

    flow, moves = spread(samples.dx), (samples.dx != 0).any(0)
    rate = float((flow / state)[moves].log().mean().exp()) if moves.any() else 1.0
    flow = torch.where(moves, flow, rate * state)
    inputs = x[0, :0] if samples.u is None else spread(samples.u)
    outputs = torch.ones_like(inputs) if samples.y is None else spread(samples.y)

    plain = Scales(centre, state, flow, inputs, outputs, 1.0)
    clues = []
    if "H" in known:
        clues.append((known["H"].gradient(x) * state).square().mean().sqrt())
    if samples.y is not None and samples.u is not None:
        if "G" in known:
            clues.append(outputs.norm() / (known["G"](x).abs().mean(0) / state[:, None]).norm())
        clues.append((samples.u.std(0, correction=0) * samples.y.std(0, correction=0)).mean() / rate)
    v = x[:, :0] if samples.u is None else samples.u
    matrices = (known[role](x, *known[role].given(v)) for role in "JR" if role in known)
    clues += [1 / (matrix.abs().mean(0) / plain.J_gain).max() for matrix in matrices]
    energy = next((float(clue) for clue in clues if 0 < clue < torch.inf), 1.0)
    return Scales(centre, state, flow, inputs, outputs, energy)
