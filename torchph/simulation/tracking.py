"""Whether torch follows what happens to a tensor in ways that the compiled loops cannot."""

import math

import torch
from torch import Tensor
from torch.autograd import forward_ad


def under_torch_func() -> bool:
    """Return whether a transform such as `jacrev` or `vmap` is running."""
    return torch._C._are_functorch_transforms_active()


def plain(*tensors: Tensor) -> bool:
    """Return whether the tensors are ordinary numbers on the CPU, which at most `backward` will ask about."""
    if under_torch_func() or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if forward_ad._current_level >= 0 and any(
        forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors
    ):
        return False
    return all(
        type(own) in (Tensor, torch.nn.Parameter) and own.is_cpu and torch._C._has_storage(own)
        for own in tensors
    )


def largest(tensor: Tensor) -> float:
    """Return the largest entry, of all runs under `vmap` too. NaN counts as infinite."""
    value = float(torch.func.debug_unwrap(tensor.detach()).detach().max())
    return math.inf if math.isnan(value) else value
