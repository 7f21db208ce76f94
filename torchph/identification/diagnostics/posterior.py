"""The Gaussian posterior that an identified model carries."""

import numpy as np
import torch
from torch import Tensor

from torchph.fitting.evidence import narrowed
from torchph.identification.selection.evidence import Fit
from torchph.model.findings import Posterior
from torchph.solvers.jacobian import FreeWeights, Sensitivity

_ANCHORS = 200
# The precision of a weight that the search held fixed.
_HELD = 1e12


def posterior_of(fit: Fit, x: Tensor, u: Tensor) -> Posterior:
    """Return the posterior of the model's free weights, anchored at some of the points (x, u)."""
    assembly, stride, free = fit.assembly, -(-len(x) // _ANCHORS), FreeWeights(fit.model)
    root = _in_fixed_coordinates(fit) if assembly.library.hidden else fit.root
    if delays := [number for number, _ in assembly.delays.values()]:
        # A draw keeps the model's delay, so its lags must not move as if to make up for another.
        root = narrowed(root, _HELD**0.5 * np.eye(len(root))[delays])
    numbers = []
    for part in free.parts:
        own, (places, fitted) = np.full(part.gain.numel(), -1), assembly.slots.get(part, ([], []))
        own[places] = fitted
        numbers += own[part.gain.flatten().cpu().numpy() != 0].tolist()
    factor = fit.tensor(np.r_[root, np.zeros((1, len(root)))][numbers])
    precision = fit.tensor(np.append(fit.prior, _HELD)[numbers])
    x, u = x[::stride].clone(), u[::stride].clone()
    spread = (free.jacobian(Sensitivity(fit.model, x, u)) @ factor).square().sum((0, 2)).sqrt()
    # A draw's motion may stray from its target by a fraction of the posterior's own spread.
    weights = 3 / torch.maximum(spread, 1e-8 * len(x) ** 0.5 * assembly.library.scales.signals)
    return Posterior(factor, precision, x, u, weights)


def _in_fixed_coordinates(fit: Fit) -> np.ndarray:
    """Return the posterior's root, given that the hidden states are hardly shifted, rescaled or mixed.

    Such changes leave every prediction alone, but only along a curve, which a Gaussian cannot follow. They
    are the directions that the data says nothing about, and the prior alone bounds.
    """
    scale = fit.prior**-0.5
    spreads, directions = np.linalg.eigh(fit.covariance / scale / scale[:, None])
    unseen = directions[:, spreads > 0.5].T
    return narrowed(fit.root, unseen / scale / max(fit.error, 1e-4))
