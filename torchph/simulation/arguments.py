"""The checks on what `simulate` and `step` are given."""

from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchph.data.arrays import Array, as_tensor, as_times
from torchph.data.matching import matched, matched_columns, matched_times
from torchph.data.names import Names
from torchph.data.trajectory import Trajectory
from torchph.model import PortHamiltonian
from torchph.simulation.explicit import ADAPTIVE, FIXED

_IMPLICIT = ("radau", "discrete_gradient")
_METHODS = (*_IMPLICIT, *ADAPTIVE, *FIXED)


def unwrapped(model: Any) -> Any:
    """Return the model inside what `torch.compile` returns, which is no `PortHamiltonian`."""
    if not callable(model):
        raise TypeError(f"The first argument must be a model, not {type(model).__name__}.")
    inner = model._modules.get("_orig_mod") if isinstance(model, nn.Module) else None
    return model if inner is None else unwrapped(inner)


def require_options(model: Any, method: str | None, rtol: float | None, adjoint: bool) -> None:
    if method is not None and method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, _METHODS))}, not {method!r}.")
    if method == "discrete_gradient" and not isinstance(model, PortHamiltonian):
        raise ValueError(f"discrete_gradient needs a PortHamiltonian's energy, not a {type(model).__name__}.")
    if adjoint and method in _IMPLICIT:
        raise ValueError(f"{method} always differentiates by its own discrete adjoint. Leave adjoint out.")
    if rtol is not None and not 0 < rtol < 1:
        raise ValueError(f"rtol must lie between 0 and 1, not {rtol!r}.")


def named(model: Any, value: Array, group: str, what: str) -> Array:
    """Put a pandas table in the model's order and units."""
    names = getattr(model, "names", None)
    return matched_columns(value, names, group, what=what) if isinstance(names, Names) else value


def commands_of(model: Any, log: Trajectory, u: Any) -> tuple[Tensor, Tensor | None]:
    """Return a log's times and inputs in the model's order and units, which its bare tensors cannot tell."""
    if u is not None:
        raise ValueError("A log brings its own inputs. Leave u out, or give the times in place of the log.")
    log = matched(log, model.names) if isinstance(model, PortHamiltonian) else log
    return log.t, log.u


def states(model: Any, x: Array, what: str) -> Tensor:
    """Return states (..., n), in the model's dtype and on its device."""
    x = torch.atleast_1d(as_tensor(named(model, x, "states", what), what))
    n = getattr(model, "n_states", x.shape[-1])
    if n == 1 and x.ndim == 1 and len(x) > 1:
        x = x[:, None]
    if x.shape[-1] != n or x.numel() == 0:
        hidden = getattr(model, "n_hidden", 0)
        advice = f" The last {hidden} are hidden: initial_state(model, log) finds them." if hidden else ""
        raise ValueError(f"{what} has shape {tuple(x.shape)}, but the model has {n} states.{advice}")
    tensors = chain(model.buffers(), model.parameters()) if isinstance(model, nn.Module) else ()
    like = next((tensor for tensor in tensors if tensor.is_floating_point()), x)
    return x.to(like.device, like.dtype)


def one_command(model: Any, u: Array, m: int | None, like: Tensor, what: str) -> Tensor:
    """Return a command (..., m). One number serves all inputs, and a single input needs no axis."""
    u = as_tensor(named(model, u, "inputs", what), what).to(like.device, like.dtype)
    if u.ndim == 0 or (m == 1 and u.shape[-1] != 1):
        u = u.unsqueeze(-1).expand(*u.shape, 1 if m is None else m)
    if m is not None and u.shape[-1] != m:
        raise ValueError(f"{what} has shape {tuple(u.shape)}, but the model has {m} inputs.")
    return u


def times(model: Any, t: Array) -> Tensor:
    """Return increasing times, shaped (T,), or (..., T) for runs that have their own."""
    names = getattr(model, "names", None)
    t = matched_times(t, names) if isinstance(names, Names) else t
    shape = t.shape if hasattr(t, "shape") else np.shape(t)
    if len(shape) < 2 or shape[1:] == (1,):
        return as_times(t).detach()
    grids = as_tensor(t, "t").detach()
    wrong = ~(grids.isfinite().all(-1) & (grids.diff() > 0).all(-1))
    if wrong.any() or not grids.numel():
        as_times(grids[wrong][0] if grids.numel() else grids)
    return grids


def runs(**shapes: torch.Size | None) -> torch.Size:
    """Return the shape of the batch, given that of the runs which each argument holds."""
    given = {name: tuple(shape) for name, shape in shapes.items() if shape}
    try:
        return torch.Size(np.broadcast_shapes(*given.values()))
    except ValueError:
        (first, shape), *rest = given.items()
        others = " and ".join(f"{name} holds {own}" for name, own in rest)
        raise ValueError(
            f"{first} holds runs shaped {shape} but {others}. Give one of each, or the same number."
        ) from None


def by_run(value: Tensor, batch: torch.Size, axes: int) -> Tensor:
    """Return a tensor (B, ...) for one that has so many axes of its own after those of the runs."""
    own = value.shape[value.ndim - axes :]
    wanted = (batch.numel(), *own)
    return value if value.shape == wanted and len(batch) == 1 else value.expand(*batch, *own).reshape(wanted)


def absolute_tolerance(atol: Array, x0: Tensor) -> Tensor | None:
    if atol is None:
        return None
    given = as_tensor(atol, "atol").detach().to(x0)
    if given.shape not in ((), x0.shape[-1:]) or not (given.isfinite() & (given >= 0)).all():
        raise ValueError(
            f"atol must be one number that is not negative, or {x0.shape[-1]} of them: {atol!r}."
        )
    return given
