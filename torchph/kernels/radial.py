"""Kernels that depend only on the distance r = ‖(x − z) / lengthscale‖."""

from torch import Tensor

from torchph.kernels.base import Jet, Spectrum
from torchph.kernels.elementary import Elementary


class Radial(Elementary):
    """k = f(r²). A row of draws holds the frequency at unit length scale, then its amplitude."""

    def draw_width(self, n_states: int) -> int:
        return self._width(n_states) + 1

    def _profile(self, squared: Tensor) -> Tensor:
        """Return f(r²)."""
        raise NotImplementedError

    def _profiles(self, squared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return f, −2f′ and 4f″ at r²."""
        raise NotImplementedError

    def _pair(self, x: Tensor, z: Tensor) -> Tensor:
        return self._profile((x - z).square() @ self._metric(x))

    def _jet(self, x: Tensor, z: Tensor, c: Tensor) -> Jet:
        metric, offset = self._metric(x), z - x
        value, first, second = self._profiles(offset.square() @ metric)
        pull = offset * metric
        along = -(pull * c).sum(-1)
        bend = first.unsqueeze(-1) * (c * metric) + (second * along).unsqueeze(-1) * pull
        return Jet(value, first.unsqueeze(-1) * pull, first * along, bend)

    def _spectrum(self, draws: Tensor) -> Spectrum:
        return Spectrum(draws[:, :-1] / self.lengthscale, draws[:, -1])

    def _metric(self, x: Tensor) -> Tensor:
        return self.lengthscale.pow(-2).expand(x.shape[-1]).contiguous()
