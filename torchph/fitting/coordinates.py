"""Taking out of a posterior what only shifts, rescales or mixes the hidden states."""

import torch
from torch import Tensor

from torchph.model import PortHamiltonian
from torchph.solvers.jacobian import predict

# A direction is a change of coordinates if such a change explains all but this share of its effect.
_UNEXPLAINED = 0.03
# A step costs at least this share of what one as long costs in the strongest direction.
_SHORT = 0.1
# The step of a central difference, in standard deviations of a state.
_NUDGE = 1e-5


def signals(model: PortHamiltonian, x: Tensor, u: Tensor) -> Tensor:
    """Return (dx, y, z), shaped (N, n + m + c)."""
    return torch.cat([predict(model, x, u), *([model.reading(x, u)] if model.n_sensors else [])], 1)


def in_fixed_coordinates(
    model: PortHamiltonian, x: Tensor, u: Tensor, effects: Tensor, with_y: bool
) -> Tensor:
    """Return the projection (r, r) that drops the mixes of r directions that only change coordinates.

    `effects` (N, n + m + c, r) is how the directions move `signals` at the points (x, u). A change of
    coordinates leaves every run alone, but only along a curve, so a long straight step spoils the model.
    """
    n, values = model.n_states, signals(model, x, u)
    # The scale of an output that was not measured is free, so it says nothing here.
    counted = [True] * n + [with_y] * model.n_inputs + [True] * model.n_sensors
    size = values.std(0, correction=0)
    weight = torch.where(size > 0, 1 / size, 0.0) * values.new_tensor(counted)
    size = x.std(0, correction=0)
    size = size.where(size > 0, 1.0)
    shifts = torch.nn.functional.pad((x - x.mean(0)) / size, (1, 0), value=1.0)
    rates = torch.nn.functional.pad(values[:, :n] / size, (1, 0))
    changes = []
    for i in range(n - model.n_hidden, n):
        # Calling xᵢ + s(x) the state adds ds/dt to its rate, and moves every law by −s along it.
        step = _NUDGE * size * (torch.arange(n, device=x.device) == i)
        slope = (signals(model, x + step, u) - signals(model, x - step, u)) / (2 * _NUDGE)
        change = -slope[..., None] * shifts[:, None]
        change[:, i] += size[i] * rates
        changes.append(change)
    effects = (effects * weight[:, None]).flatten(0, 1)
    if not effects.any():
        return torch.eye(effects.shape[1]).to(effects)
    moved, directions = _orthonormal(effects)
    span, _ = _orthonormal((torch.cat(changes, -1) * weight[:, None]).flatten(0, 1))
    shared = span.mT @ moved
    explained, mixes = torch.linalg.eigh(shared.mT @ shared)
    pure = torch.linalg.qr(directions @ mixes[:, explained > 1 - _UNEXPLAINED**2]).Q
    gram, identity = effects.mT @ effects, torch.eye(len(pure)).to(pure)
    # Each direction is mixed with as much of those as makes it move the laws least, in a short step.
    gram += _SHORT**2 * torch.linalg.eigvalsh(gram)[-1] * identity
    return identity - pure @ torch.linalg.solve(pure.mT @ gram @ pure, pure.mT @ gram)


def _orthonormal(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Return an orthonormal basis of the columns, and the mixes of them that give it."""
    squares, vectors = torch.linalg.eigh(columns.mT @ columns)
    kept = squares > 1e-12 * squares[-1]
    mixes = vectors[:, kept] * squares[kept].rsqrt()
    return columns @ mixes, mixes
