"""Calling modules with other tensors in place of their weights."""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only


def call_with(modules: Sequence[nn.Module], tensors: Mapping[str, Tensor], work: Callable[[], Any]) -> Any:
    """Do some work while the modules hold these tensors, which are named as in a `ModuleList` of them."""
    return torch.func.functional_call(_Worker(modules), dict(tensors), (work,), tie_weights=False)


def tensors_of(modules: Sequence[nn.Module]) -> dict[str, Tensor]:
    """Return the parameters and buffers, each under all the names that `call_with` must set."""
    return {
        f"{path}.{name}": tensor
        for path, module in _Worker(modules).named_modules()
        for name, tensor in chain(module._parameters.items(), module._buffers.items())
        if tensor is not None
    }


class _Worker(nn.ModuleList):
    def forward(self, work: Callable[[], Any]) -> Any:
        return work()


class Substitution:
    """Remembers which tensors are `learned` now, to call functions later with others in their place."""

    def __init__(self, functions: Sequence[Any], learned: Sequence[Tensor]) -> None:
        self._modules, self._learned = [own for own in functions if isinstance(own, nn.Module)], learned
        # Tensors that `functional_call` has lent will be gone from the modules by then.
        lent = not all(isinstance(own, nn.Parameter) for own in learned)
        self._held = tensors_of(self._modules) if lent else {}

    def call(
        self, function: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor, weights: Tensor
    ) -> Tensor:
        """Return function(a, b), where the learned tensors have the entries of `weights`, end to end."""
        shares = weights.split([own.numel() for own in self._learned]) if self._learned else ()
        swaps = {
            id(own): new.view_as(own).to(own.dtype) for own, new in zip(self._learned, shares, strict=True)
        }

        def work() -> Tensor:
            with _Swapping(swaps):
                return function(a, b)

        return call_with(self._modules, self._held, work)


class _Swapping(TorchFunctionMode):
    """Unlike `functional_call`, it also reaches a tensor in a closure."""

    def __init__(self, swaps: Mapping[int, Tensor]) -> None:
        super().__init__()
        self._swaps = swaps

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, lambda own: self._swaps.get(id(own), own), (args, kwargs or {}))
        return func(*args, **kwargs)
