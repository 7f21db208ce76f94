"""Each kernel's value, in symbols."""

import math
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchph.compiled.graph import Operand, Symbols
from torchph.kernels import Constant, Gaussian, Matern, Periodic, Polynomial
from torchph.kernels.algebra import Product, Square, Sum

_METHODS = frozenset({"forward", "gradient", "times", "slope", "pair", "jet"})


class NotBuiltIn(Exception):
    """A module has no compiled form. The message says which."""


def array(tensor: Tensor) -> np.ndarray:
    return (tensor if tensor.dtype is torch.float64 else tensor.double()).numpy(force=True)


def built_in(module: Any, forms: dict[type, Any]) -> Any:
    """Return the form of a module's very class. A subclass or a hook could compute anything."""
    if type(module) not in forms:
        raise NotBuiltIn(f"{type(getattr(module, 'function', module)).__name__} is not built in")
    require_plain(module)
    return forms[type(module)]


def require_plain(module: Any) -> None:
    """Raise if a hook, or a method set on the object itself, may change what a module computes."""
    if torch.nn.modules.module._global_forward_hooks or torch.nn.modules.module._global_forward_pre_hooks:
        raise NotBuiltIn("every module has a hook")
    if module._forward_hooks or module._forward_pre_hooks or not _METHODS.isdisjoint(vars(module)):
        raise NotBuiltIn(f"{type(module).__name__} has a hook")


def sections(kernel: Any, x: Symbols, centres: Operand) -> Symbols:
    """Return k(x, zⱼ). Shapes: (n,), (N, n) -> (N,)."""
    form = built_in(kernel, _FORMS)
    if getattr(kernel, "dims", None) is not None:
        x, centres = x[list(kernel.dims)], centres[:, list(kernel.dims)]
    return form(kernel, x, centres)


def _squared_distance(kernel: Any, x: Symbols, centres: Operand) -> Symbols:
    length = array(kernel.lengthscale)
    return ((x / length - centres / length) ** 2).sum()


def _matern(kernel: Matern, x: Symbols, centres: Operand) -> Symbols:
    """Each profile's slope in s² is the next rougher one, which spares the root's singular derivative."""
    squared = 2 * kernel.nu * _squared_distance(kernel, x, centres)
    s = squared.maximum(np.finfo(float).eps ** 2).sqrt()
    value = decay = (-s).exp()
    if kernel.nu > 1:
        value = ((1 + s) * decay).sloped(-0.5 * value, squared)
    if kernel.nu > 2:
        value = (value + squared * decay / 3).sloped(-value / 6, squared)
    return value


def _periodic(kernel: Periodic, x: Symbols, centres: Operand) -> Symbols:
    waves = ((x - centres) * (math.pi / array(kernel.period))).sin() / array(kernel.lengthscale)
    return (-2 * (waves**2).sum()).exp()


def _polynomial(kernel: Polynomial, x: Symbols, centres: Operand) -> Symbols:
    return (kernel.offset + centres @ (x / array(kernel.lengthscale) ** 2)) ** kernel.degree


_FORMS: dict[type, Any] = {
    Constant: lambda k, x, z: x.graph.symbols(np.full(len(z), array(k.value))),
    Gaussian: lambda k, x, z: (-0.5 * _squared_distance(k, x, z)).exp(),
    Matern: _matern,
    Periodic: _periodic,
    Polynomial: _polynomial,
    Sum: lambda k, x, z: reduce(add, (sections(term, x, z) for term in k.terms)),
    Product: lambda k, x, z: reduce(mul, (sections(term, x, z) for term in k.terms)),
    Square: lambda k, x, z: sections(k.kernel, x, z) ** 2,
}
