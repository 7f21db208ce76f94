"""Random Fourier features: cosines at frequencies drawn from the kernel's spectrum."""

import math

import torch
from torch import Tensor

from torchph.features.base import Basis, Features, Role
from torchph.features.limits import checked_count, require_memory
from torchph.features.roles import own_kernel
from torchph.kernels import Kernel

# Features are evaluated on at least this many rows at a time.
_BATCH = 4096


class Waves(Basis):
    """φₖ(x) = aₖ cos(ωₖ·x + phaseₖ). ω and a are made from fixed `draws`, so they follow the kernel."""

    draws: Tensor
    phase: Tensor

    def __init__(self, kernel: Kernel, draws: Tensor, phase: Tensor) -> None:
        super().__init__()
        self.kernel = kernel
        self.register_buffer("draws", draws)
        self.register_buffer("phase", phase)
        self.size = len(phase)

    def forward(self, x: Tensor) -> Tensor:
        angle, _, amplitude = self._waves(x)
        return angle.cos() * amplitude

    def gradient(self, x: Tensor) -> Tensor:
        angle, frequency, amplitude = self._waves(x)
        return angle.sin().unsqueeze(-2) * (frequency.mT * -amplitude)

    def slope(self, x: Tensor, w: Tensor) -> Tensor:
        angle, frequency, amplitude = self._waves(x)
        return angle.sin() @ (frequency * (w * -amplitude).unsqueeze(-1))

    def _waves(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        frequency, amplitude = self.kernel.spectrum(self.draws, x.shape[-1])
        angle = torch.nn.functional.linear(x, frequency, self.phase)
        return angle, frequency, amplitude * math.sqrt(2 / self.size)


class RandomFourier(Features):
    """`count` cosines and sines for each part, at quasi-random frequencies. For any stationary kernel.

    They need no data, and stay true to the kernel when its length scales are trained.

    Args:
        count: The number of functions, two for each frequency.
        seed: Seeds the frequencies. The global random state is not touched.
    """

    def __init__(self, count: int, *, seed: int = 0) -> None:
        self.count = checked_count(count)
        self.seed = checked_count(seed, "seed", least=0)
        require_memory(4 * _BATCH * self.count, f"RandomFourier with count={count:,}", "Use a smaller count.")

    def basis(self, kernel: Kernel, n_states: int, role: Role) -> Basis:
        own = own_kernel(kernel, n_states, role)
        generator = torch.Generator().manual_seed((4 * self.seed + "HJRG".index(role)) % 2**63)
        # A constant is a single function, however many were asked for.
        size = self.count if own.states(n_states) else min(self.count, 2 * len(list(own.modules())))
        draws = own.draw((size + 1) // 2, n_states, generator).repeat_interleave(2, 0)[:size]
        phase = (torch.arange(size, dtype=torch.float64) % 2 - 0.5) * (math.pi / 2)
        device = next(own.parameters(), phase).device
        return Waves(own, draws.to(device), phase.to(device))

    def __repr__(self) -> str:
        return f"RandomFourier({self.count}, seed={self.seed})"
