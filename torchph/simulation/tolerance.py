"""How large an error each state may have, whatever its units."""

import math

import torch
from torch import Tensor

from torchph.simulation.drive import Drive
from torchph.simulation.tracking import largest

_RUNGS = 30


class Tolerance:
    """Allows each state the error rtol · size + atol, where size is the most that it has reached so far.

    A purely relative bound cannot be met by a state that holds nothing but rounding errors, as at an
    equilibrium. So the bound never falls below what the model's own arithmetic resolves.

    Attributes:
        grain: The smallest change in each state that the model's dx/dt follows smoothly, shaped (n,).
        modes: The eigenvalues of the model, linearised at the start.
        fastest: The largest of their sizes.
    """

    def __init__(self, drive: Drive, x0: Tensor, rtol: float, atol: Tensor) -> None:
        self.rtol, self.atol = rtol, atol
        self.eps = torch.finfo(x0.dtype).eps
        self.sample_step = drive.sample_step
        run = x0.abs().amax(-1).argmin().view(1, 1)
        first = (own.detach().take_along_dim(run, 0)[0] for own in (x0, drive.first_inputs))
        self.grain, jacobian = _probe(drive, *first)
        self.modes = torch.linalg.eigvals(jacobian.double())
        self.fastest = largest(self.modes.abs())
        # Over one sample step, or its own time constant if shorter, a state gathers the others' noise.
        self._spread = (jacobian.abs() / (1 / self.sample_step + jacobian.diagonal().abs()[:, None])).mT
        # What a state could get from the others in that time, over any number of links. Far down a chain
        # that starts from rest, it is much more than the state's own size.
        radius = largest(torch.linalg.eigvals(self._spread.double()).abs())
        links = self._spread / max(1.0, 2 * radius)
        self._lent = torch.eye(len(links)).to(links)
        for _ in range(len(links).bit_length()):
            self._lent, links = self._lent + self._lent @ links, links @ links

    def __call__(self, size: Tensor) -> Tensor:
        """Return the allowed error. Shapes: (..., n) -> (..., n)."""
        return self.rtol * size.maximum(size @ self._lent / 100) + self.atol + self.noise(size)

    def noise(self, size: Tensor) -> Tensor:
        """Return the error that rounding alone causes. Shapes: (..., n) -> (..., n)."""
        own = self.grain / 10 + 8 * self.eps * size
        return own + own @ self._spread

    def nudge(self, size: Tensor) -> Tensor:
        """Return the step for a finite difference in each state. Shapes: (..., n) -> (..., n)."""
        return self.eps**0.4 * size + 100 * self.noise(size)

    def pace(self) -> float:
        """Return the rate of the fastest mode that outlives a fraction of a sample step.

        A run at rest has no error to keep its steps short, but its gradient moves at this rate.
        """
        alive = -self.modes.real * self.sample_step < 30
        return largest(self.modes.abs() * alive)


def _probe(drive: Drive, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """Return the grain (n,) and ∂f/∂x (n, n) to about 1%, from differences over steps of every size."""
    eps, reach = torch.finfo(x.dtype).eps, x.abs().clamp_min(1)
    powers = math.log10(eps) / 3 - torch.arange(_RUNGS, dtype=x.dtype, device=x.device)
    steps = 10 ** powers[:, None] * reach
    moved = drive.field(torch.cat([x[None, None].expand(1, len(x), -1), x + steps.diag_embed()]), u).detach()
    slopes = (moved[1:] - moved[0]) / steps[..., None]
    close = slopes.diff(dim=0).abs() < 0.01 * slopes[1:].abs()
    smooth = close[1:] & close[:-1]
    finest, rung = torch.where(smooth, steps[2:, :, None], torch.inf).min(0)
    jacobian = torch.where(smooth.any(0), slopes.gather(0, rung[None])[0], 0).mT
    grain = torch.where(smooth.any(0).any(-1), finest.amin(-1), steps[-1])
    # A slope lost beside a large dx/dt looks like a coarse grain, and must not loosen the tolerance.
    return grain.minimum(eps ** (2 / 3) * reach), jacobian
