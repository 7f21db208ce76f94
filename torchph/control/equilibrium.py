"""Where a model rests."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchph.data.arrays import Array, as_tensor
from torchph.data.matching import matched_columns
from torchph.model import PortHamiltonian
from torchph.model.network import NetworkRegion
from torchph.model.part import matvec
from torchph.model.region import Region

Function = Callable[[Tensor], Tensor]
_GUESSES = 64


def equilibria(model: PortHamiltonian, guesses: Array = None, u: Array = None) -> Tensor:
    """Return the different states (k, n) with dx/dt = 0 that Newton's method finds, lowest energy first.

    An isolated equilibrium is differentiable in u and in the model's parameters.

    Args:
        model: The model.
        guesses: Where to start, shaped (n,) or (..., n). The default is spread over the region of the
            data, and keeps only what it finds there if it can. A model with no region starts from zero.
        u: A constant command, shaped (m,). None is a command of zero, which an input map still acts on.
    """
    u = constant_input(model, u)
    starts = typical_states(model) if guesses is None else as_states(model, guesses, "guesses")
    extent = starts.abs().amax(0)

    def flow(x: Tensor) -> Tensor:
        return model(x, u)

    with torch.no_grad():
        x = newton(flow, starts, extent)
        x = x[x.isfinite().all(-1)]
        x = x[solved(flow, x, extent, rtol=torch.finfo(x.dtype).eps ** 0.5)] if len(x) else x
        if not len(x):
            raise ValueError(
                f"No equilibrium was found from {len(starts)} starting state(s). Give guesses nearer to one, "
                "or a smaller u: the model may have no rest under this input."
            )
        if guesses is None and model.region is not None and not (outside := model.region(x)).all():
            x = x[~outside]
        x = _distinct(x[model.energy(x).argsort(stable=True)], flow, extent)
        inverse = pseudo_inverse(jacobian(flow, x))
    residual = flow(x)
    return x - matvec(inverse, residual - residual.detach())


def as_states(model: PortHamiltonian, value: Array, name: str) -> Tensor:
    """Return finite states as a table (k, n)."""
    value = matched_columns(value, model.names, "states", what=name)
    x = torch.atleast_1d(as_tensor(value, name)).detach().to(model.output_offset)
    x = x[:, None] if model.n_states == 1 and x.ndim == 1 else x
    if x.shape[-1] != model.n_states or not x.numel() or not x.isfinite().all():
        raise ValueError(
            f"{name} must be finite and shaped (..., {model.n_states}), but is {tuple(x.shape)}: {x}."
        )
    return x.reshape(-1, model.n_states)


def constant_input(model: PortHamiltonian, u: Array) -> Tensor:
    if not isinstance(model, PortHamiltonian):
        raise TypeError(f"Expected a PortHamiltonian first, not {type(model).__name__}.")
    if u is None:
        return torch.zeros_like(model.output_offset)
    u = torch.atleast_1d(as_tensor(matched_columns(u, model.names), "u")).to(model.output_offset)
    if u.shape != (model.n_inputs,) or not u.isfinite().all():
        raise ValueError(f"u must be {model.n_inputs} finite numbers, one for each input, not {u.tolist()}.")
    return u


def typical_states(model: PortHamiltonian) -> Tensor:
    """Return states (k, n) spread over the model's region. A state that has no region is zero."""
    x = model.output_offset.new_zeros(1 if model.region is None else _GUESSES, model.n_states)

    def fill(region: torch.nn.Module | None, states: list[int]) -> None:
        if isinstance(region, Region):
            picks = torch.linspace(0, len(region.landmarks) - 1, _GUESSES - 1).long()
            marks = region.centre + region.relative(region.landmarks[picks]) * region.half_width
            x[:, states] = torch.cat([region.centre[None], marks])
        elif isinstance(region, NetworkRegion):
            for inner, own in zip(region.regions, region.states, strict=True):
                fill(inner, [states[k] for k in own])

    fill(model.region, list(range(model.n_states)))
    return x


def jacobian(function: Function, x: Tensor) -> Tensor:
    """Differentiate a function that treats each row on its own. Shapes: (k, n) -> (k, outputs, n)."""
    return torch.func.jacrev(lambda rows: function(rows).sum(0))(x).transpose(0, 1)


def pseudo_inverse(matrix: Tensor) -> Tensor:
    """Return a pseudo-inverse whose idea of rank does not depend on the units of rows and columns."""
    matrix = matrix.nan_to_num(0.0, 0.0, 0.0)
    rows, columns = _balance(matrix)
    return columns.mT * torch.linalg.pinv(rows * matrix * columns) * rows.mT


def newton(function: Function, x: Tensor, extent: Tensor) -> Tensor:
    """Move each row of x (k, n) towards a zero, or else a least-squares point, of the function."""
    x, active = x.clone(), torch.arange(len(x), device=x.device)
    shares = 0.5 ** torch.arange(16).to(x)[:, None, None]
    for _ in range(100):
        here = x[active]
        slopes = jacobian(function, here)
        inverse, scale = pseudo_inverse(slopes), _scale(slopes, here, extent)
        step = -matvec(inverse, function(here))
        trials = here + shares * step
        # Progress is the shrinking of the next Newton step, which needs no units for the function.
        remaining = (matvec(inverse, function(trials.flatten(0, 1)).unflatten(0, (16, -1))) / scale).norm(
            dim=-1
        )
        better = remaining < (1 - shares[..., 0] / 2) * (step / scale).norm(dim=-1)
        moved, longest = better.max(0)
        x[active[moved]] = trials[longest, torch.arange(len(here))][moved]
        active = active[moved & ((step / scale).abs().amax(-1) > torch.finfo(x.dtype).eps)]
        if not len(active):
            break
    return x


def solved(function: Function, x: Tensor, extent: Tensor, *, rtol: float) -> Tensor:
    """Return true for the rows where moving x by `rtol` of its size would explain the function's value."""
    slopes = jacobian(function, x)
    slack = rtol * _scale(slopes, x, extent) + 8 * torch.finfo(x.dtype).eps
    return (function(x).abs() <= matvec(slopes.nan_to_num(0.0).abs(), slack)).all(-1)


def _balance(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return factors (..., a, 1) and (..., 1, b) that bring each row's and column's largest entry to 1."""
    size = matrix.detach().abs()
    rows, columns = torch.ones_like(size[..., :1]), torch.ones_like(size[..., :1, :])
    for _ in range(12):
        scaled = rows * size * columns
        across, down = scaled.amax(-1, keepdim=True), scaled.amax(-2, keepdim=True)
        rows, columns = rows / across.where(across > 0, 1).sqrt(), columns / down.where(down > 0, 1).sqrt()
    return rows, columns


def _scale(slopes: Tensor, x: Tensor, extent: Tensor) -> Tensor:
    """Return a size for each unknown (k, n). One that is zero takes it from those that it is coupled to."""
    unit = _balance(slopes.nan_to_num(0.0, 0.0, 0.0))[1][:, 0]
    size = x.abs().maximum(extent)
    return size.maximum(1e-3 * unit * (size / unit).amax(-1, keepdim=True)) + torch.finfo(x.dtype).tiny ** 0.5


def _distinct(x: Tensor, function: Function, extent: Tensor) -> Tensor:
    near = torch.finfo(x.dtype).eps ** (1 / 3) * _scale(jacobian(function, x), x, extent)
    kept = [0]
    for i in range(1, len(x)):
        if ((x[kept] - x[i]).abs() > near[i]).any(-1).all():
            kept.append(i)
    return x[kept]
