"""The periodic kernel."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchph.data.arrays import Array
from torchph.kernels.base import Jet, Spectrum
from torchph.kernels.draws import uniform
from torchph.kernels.elementary import Elementary
from torchph.kernels.positive import Positive, show


class Periodic(Elementary):
    """k(x, z) = exp(−2 Σ sin²(π (x − z) / period) / lengthscale²), for angles.

    Args:
        lengthscale: In radians of the cycle: one number, or one for each state in `dims`.
        period: In the units of the states. It is trained only after `raw_period.requires_grad_()`.
        dims: The states that the kernel acts on, counting from 0. All by default.
    """

    period = Positive()
    raw_period: Tensor

    def __init__(
        self,
        lengthscale: Array = 1.0,
        *,
        period: Array = 2 * math.pi,
        dims: Sequence[int] | int | None = None,
    ) -> None:
        super().__init__(lengthscale, dims)
        self.period = period
        self.raw_period.requires_grad_(False)

    def draw_width(self, n_states: int) -> int:
        return 2 * self._width(n_states) + 1

    def draw(self, count: int, n_states: int, generator: torch.Generator, *, alone: bool = True) -> Tensor:
        from scipy.stats import poisson

        # A harmonic is the difference of two Poisson counts of mean 1 / 2ℓ². Whole numbers cannot follow
        # ℓ, so each row keeps its counts and their likelihood, and ℓ moves its amplitude instead.
        width = self._width(n_states)
        rate = self.lengthscale.detach().cpu().double().pow(-2).expand(width)
        # Twice the spread in all, so that rare high harmonics are present too.
        rate = rate + (rate + 1) / width
        points = uniform(count, 2 * width, generator).unflatten(1, (2, width))
        up, down = torch.from_numpy(poisson.ppf(points.numpy(), rate.numpy() / 2)).unbind(1)
        return torch.cat([up - down, up + down, _likelihood(up + down, rate)[:, None]], 1)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, period={show(self.period)}"

    def _pair(self, x: Tensor, z: Tensor) -> Tensor:
        return torch.exp(
            -2 * (torch.sin((x - z) * (math.pi / self.period)) / self.lengthscale).square().sum(-1)
        )

    def _jet(self, x: Tensor, z: Tensor, c: Tensor) -> Jet:
        speed, rate = 2 * math.pi / self.period, self.lengthscale.pow(-2)
        angle = (z - x) * speed
        value = torch.exp(-2 * (torch.sin(angle / 2).square() * rate).sum(-1))
        pull = angle.sin() * (rate * speed)
        along = -(pull * c).sum(-1)
        bend = angle.cos() * (rate * speed.square()) * c + along.unsqueeze(-1) * pull
        return Jet(value, value.unsqueeze(-1) * pull, value * along, value.unsqueeze(-1) * bend)

    def _spectrum(self, draws: Tensor) -> Spectrum:
        harmonic, events = draws[:, :-1].chunk(2, 1)
        ratio = _likelihood(events, self.lengthscale.pow(-2)) - draws[:, -1]
        return Spectrum(harmonic * (2 * math.pi / self.period), torch.exp(ratio / 2))


def _likelihood(events: Tensor, rate: Tensor) -> Tensor:
    """Return the Poisson log likelihood of each row, up to terms that do not depend on the rate."""
    return (events * rate.log() - rate).sum(-1)
