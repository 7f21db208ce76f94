"""`step` as an operator that `torch.compile` takes into its graph without looking inside."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

from torchph.model import PortHamiltonian
from torchph.simulation.stepping import step
from torchph.simulation.substitution import call_with, tensors_of

_models: WeakValueDictionary[int, nn.Module] = WeakValueDictionary()


def compiled_step(model: Any, x: Any, u: Any, dt: Any) -> Tensor:
    """Anything but tensors, and a model that has all its weights as parameters, breaks the graph."""
    ordinary = isinstance(model, PortHamiltonian) and isinstance(x, Tensor) and isinstance(u, Tensor | None)
    if not ordinary or not _admitted(model):
        return _outside_the_graph(model, x, u, dt)
    like, m = model.output_offset, model.n_inputs
    u = like.new_zeros(m) if u is None else u[..., None] if m == 1 and u.shape[-1:] != (1,) else u
    dt = dt if isinstance(dt, Tensor) else torch.full((), dt, dtype=torch.float64)
    return _step(id(model), x.to(like), u.to(like), dt.detach(), list(model.parameters()))


_outside_the_graph = torch.compiler.disable(step)


@torch.compiler.assume_constant_result
def _admitted(model: PortHamiltonian) -> bool:
    _models[id(model)] = model
    frozen = {name: tensor.detach() for name, tensor in tensors_of([model]).items()}
    x, u = (model.output_offset.new_ones(1, count) for count in (model.n_states, model.n_inputs))
    with torch.enable_grad():
        return not call_with([model], frozen, lambda: model(x, u)).requires_grad


@contextmanager
def _with_autograd() -> Iterator[None]:
    """An operator runs with autograd switched off, which tracing and the gradient both need."""
    keys, guard = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with guard(keys.AutogradFunctionality, False), guard(keys.ADInplaceOrView, False), torch.enable_grad():
        yield


def _stepped(handle: int, x: Tensor, u: Tensor, dt: Tensor, weights: list[Tensor]) -> Tensor:
    model = _models[handle]
    swaps = dict(zip(map(id, model.parameters()), weights, strict=True))
    tensors = {name: swaps[id(own)] for name, own in tensors_of([model]).items() if id(own) in swaps}
    return call_with([model], tensors, lambda: step(model, x, u, dt))


def _leaves(tensors: list[Tensor]) -> list[Tensor]:
    return [own.detach().requires_grad_() for own in tensors]


@torch.library.custom_op("torchph::step", mutates_args=())
def _step(handle: int, x: Tensor, u: Tensor, dt: Tensor, weights: list[Tensor]) -> Tensor:
    # With every weight as a leaf, both operators run one program, whatever the weights' values.
    with _with_autograd():
        return _stepped(handle, x.detach(), u.detach(), dt, _leaves(weights)).detach().contiguous().clone()


@torch.library.custom_op("torchph::step_back", mutates_args=())
def _step_back(
    handle: int, x: Tensor, u: Tensor, dt: Tensor, weights: list[Tensor], pull: Tensor
) -> list[Tensor]:
    with _with_autograd():
        leaves = _leaves([x, u, *weights])
        value = _stepped(handle, leaves[0], leaves[1], dt, leaves[2:])
        found = torch.autograd.grad(value, leaves, pull, materialize_grads=True)
    return [own.detach().clone(memory_format=torch.contiguous_format) for own in found]


@_step.register_fake
def _(handle: int, x: Tensor, u: Tensor, dt: Tensor, weights: list[Tensor]) -> Tensor:
    return x.new_empty(*torch.broadcast_shapes(x.shape[:-1], u.shape[:-1], dt.shape), x.shape[-1])


@_step_back.register_fake
def _(handle: int, x: Tensor, u: Tensor, dt: Tensor, weights: list[Tensor], pull: Tensor) -> list[Tensor]:
    return [own.new_empty(own.shape) for own in (x, u, *weights)]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.handle, *signals, weights = inputs
    ctx.save_for_backward(*signals, *weights)


def _backward(ctx: Any, pull: Tensor) -> tuple[Any, ...]:
    x, u, dt, *weights = ctx.saved_tensors
    by_x, by_u, *by_weights = _step_back(ctx.handle, x, u, dt, weights, pull)
    return None, by_x, by_u, None, by_weights


_step.register_autograd(_backward, setup_context=_remember)
