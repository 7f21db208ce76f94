"""Which modules have a form in symbols."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

_METHODS = frozenset({"forward", "gradient", "times", "slope", "pair", "jet"})


class NotBuiltIn(ValueError):
    """A module has no form in symbols, and cannot be traced. The message says which, and why."""


def array(tensor: Tensor) -> np.ndarray:
    return (tensor if tensor.dtype is torch.float64 else tensor.double()).numpy(force=True)


def built_in(module: Any, forms: dict[type, Any]) -> Any:
    """Return the form of a module's very class. A subclass or a hook could compute anything."""
    if type(module) not in forms:
        raise NotBuiltIn(f"{type(module).__name__} is not built in")
    require_plain(module)
    return forms[type(module)]


def require_plain(module: Any) -> None:
    """Raise if a hook, or a method set on the object itself, may change what a module computes."""
    if torch.nn.modules.module._global_forward_hooks or torch.nn.modules.module._global_forward_pre_hooks:
        raise NotBuiltIn("every module has a hook")
    hooks = module._forward_hooks or module._forward_pre_hooks or module._backward_hooks
    if hooks or module._backward_pre_hooks or not _METHODS.isdisjoint(vars(module)):
        raise NotBuiltIn(f"{type(module).__name__} has a hook")
