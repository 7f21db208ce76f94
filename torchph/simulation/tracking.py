"""Whether torch follows what happens to a tensor, so that the work must stay in torch."""

import torch
from torch import Tensor
from torch.autograd import forward_ad


def under_torch_func() -> bool:
    """Return whether a transform such as `jacrev` or `vmap` is running."""
    return torch._C._are_functorch_transforms_active()


def plain(*tensors: Tensor) -> bool:
    """Return whether the tensors are ordinary numbers on the CPU, which nothing tracks or traces."""
    if under_torch_func() or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return False
    if forward_ad._current_level >= 0 and any(
        forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors
    ):
        return False
    return {*map(type, tensors)} <= {Tensor, torch.nn.Parameter} and all(tensor.is_cpu for tensor in tensors)
