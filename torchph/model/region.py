"""Where a model has seen data."""

import torch
from torch import Tensor, nn

from torchph.data.angles import principal


class Region(nn.Module):
    """The states inside a box that also lie within `radius` of a landmark, measured in box widths.

    `periodic` marks the angles, which are compared around the circle.
    """

    centre: Tensor
    half_width: Tensor
    periodic: Tensor
    landmarks: Tensor

    def __init__(
        self, centre: Tensor, half_width: Tensor, periodic: Tensor, landmarks: Tensor, radius: float
    ) -> None:
        super().__init__()
        self.register_buffer("centre", centre)
        self.register_buffer("half_width", half_width)
        self.register_buffer("periodic", periodic)
        self.register_buffer("landmarks", landmarks)
        self.radius = radius

    def forward(self, x: Tensor) -> Tensor:
        """Return true where x is outside. Shapes: (..., n) -> (...)."""
        z = self.relative(x.detach()).reshape(-1, x.shape[-1])
        marks = self.relative(self.landmarks)
        nearest = torch.cat([torch.cdist(block, marks).amin(-1) for block in z.split(8192)])
        return ((z.abs() > 1).any(-1) | (nearest > self.radius)).reshape(x.shape[:-1])

    def relative(self, x: Tensor) -> Tensor:
        """Map the box to [−1, 1]ⁿ."""
        offset = x - self.centre
        return torch.where(self.periodic, principal(offset), offset) / self.half_width
