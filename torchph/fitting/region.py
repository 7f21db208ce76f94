"""The region of the data that a model was identified from."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchph.data.angles import wrapped
from torchph.model.region import Region

_LANDMARKS = 200
_MARGIN = 1.2


def region_of(x: Tensor, centre: Tensor, angles: Sequence[int]) -> Region:
    """Return the region of the states x (N, n). Each angle is taken within half a turn of its `centre`."""
    x = wrapped(x, centre, list(angles))
    low, high = x.aminmax(dim=0)
    periodic = torch.zeros_like(low, dtype=torch.bool)
    periodic[list(angles)] = True
    half_width = torch.maximum(_MARGIN * (high - low) / 2, 1e-9 * high.abs()).clamp_min(1e-300)
    region = Region((low + high) / 2, half_width, periodic, x[:1], 0.0)
    z = region.relative(x)
    picked, distance = [int(z.square().sum(1).argmin())], torch.full_like(z[:, 0], torch.inf)
    while True:
        distance = torch.minimum(distance, (z - z[picked[-1]]).norm(dim=1))
        if len(picked) == min(_LANDMARKS, len(x)):
            break
        picked.append(int(distance.argmax()))
    # A state is outside once it is farther from the data than the data's own loneliest points are.
    apart = torch.cdist(z[picked], z[picked]).fill_diagonal_(torch.inf).amin(1).clamp_max(2.0)
    region.landmarks, region.radius = (
        x[picked],
        max(0.3, 1.5 * float(apart.max()), 1.5 * float(distance.max())),
    )
    return region
