"""Points that say where the data lay, without being rows of it.

A model travels further than its logs. So each point that it keeps, but for the kernel centres that it needs
to run, is moved to the centre of a cell of a coarse grid, and the points are sorted to lose their order in
time. Points that are on their grid already stay as they are.
"""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchph.model.findings import Posterior
from torchph.model.network import NetworkRegion
from torchph.model.region import Region

# The fewest cells across the range of a posterior's points.
_CELLS = 16


def coarse_region(region: Any) -> Any:
    """Return the region, or a copy with its landmarks on the grid."""
    if isinstance(region, NetworkRegion):
        inner = [coarse_region(own) for own in region.regions]
        return region if inner == list(region.regions) else NetworkRegion(inner, region.states)
    if not isinstance(region, Region):
        return region
    # A landmark moves by at most a third of the radius, which is the margin that the radius has.
    width = min(2 / 3 * region.radius / math.sqrt(len(region.centre)), 0.25)
    cells = (region.relative(region.landmarks) / width).floor()
    marks = region.centre + ((cells + 0.5) * width * region.half_width).nan_to_num(0.0, 0.0, 0.0)
    rounding = 8 * torch.finfo(marks.dtype).eps * (region.centre.abs() + region.half_width)
    if ((marks - region.landmarks).abs() <= rounding).all():
        return region
    moved = copy.deepcopy(region)
    moved.landmarks = _sorted(marks)
    return moved


def coarse_posterior(posterior: Posterior | None) -> Posterior | None:
    """Return the posterior, or a copy with its points on the grid."""
    if posterior is None or not len(posterior.x):
        return posterior
    points = torch.cat([posterior.x, posterior.u], 1)
    # Widths that are powers of two let a grid be recognised, though the move changes the range.
    width = ((points.amax(0) - points.amin(0)) / _CELLS).log2().floor().exp2()
    if torch.stack([(_centres(points, width * k) == points).all(0) for k in (0.5, 1, 2)]).any(0).all():
        return posterior
    moved = copy.deepcopy(posterior)
    x, u = _sorted(_centres(points, width)).tensor_split([posterior.x.shape[1]], 1)
    moved.x, moved.u = x.contiguous(), u.contiguous()
    return moved


def _centres(points: Tensor, width: Tensor) -> Tensor:
    return torch.where(width > 0, ((points / width).floor() + 0.5) * width, points)


def _sorted(points: Tensor) -> Tensor:
    return points[np.lexsort(points.double().numpy(force=True).T[::-1]).tolist()]
