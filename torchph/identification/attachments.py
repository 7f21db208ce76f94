"""What an identified model carries besides its parts: the region of its data, and its posterior."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchph.identification.evidence import Fit, narrowed
from torchph.model.findings import Posterior
from torchph.model.region import Region
from torchph.solvers.jacobian import Sensitivity
from torchph.solvers.scales import wrapped

_LANDMARKS = 200
_ANCHORS = 200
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


def posterior_of(fit: Fit, x: Tensor, u: Tensor) -> Posterior:
    """Return the Gaussian posterior of the free weights, anchored at some of the points (x, u)."""
    assembly, stride = fit.assembly, -(-len(x) // _ANCHORS)
    free = assembly.order[: assembly.free.size]
    hidden = assembly.vocabulary.brief.hidden
    root = _in_fixed_coordinates(fit, hidden) if hidden else fit.root
    x, u, factor = x[::stride].clone(), u[::stride].clone(), root[free]
    spread = (assembly.free.jacobian(Sensitivity(fit.model, x, u)) @ factor).square().sum((0, 2)).sqrt()
    # A draw's motion may stray from its target by a fraction of the posterior's own spread.
    weights = 3 / torch.maximum(spread, 1e-8 * len(x) ** 0.5 * assembly.vocabulary.scales.signals)
    return Posterior(factor, fit.prior[free], x, u, weights)


def _in_fixed_coordinates(fit: Fit, hidden: int) -> Tensor:
    """Return the posterior's root, given that the hidden states are hardly shifted, rescaled or mixed.

    Such changes leave every prediction alone, but only along a curve, which a Gaussian cannot follow.
    """
    root, x = fit.root, fit.residual.x
    size = x.std(0).clamp_min(1e-300)
    affine = torch.linalg.qr(torch.nn.functional.pad((x - x.mean(0)) / size, (1, 0), value=1.0)).Q
    response = fit.residual.memory.response[:, -hidden:] / size[-hidden:, None]
    change = (affine.mT @ response.flatten(1)).reshape(-1, len(root)) / len(x) ** 0.5
    return narrowed(root, change / max(fit.error, 1e-4))
