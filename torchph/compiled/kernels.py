"""Each kernel's value, in symbols."""

import math
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np
from torch import Tensor

from torchph.compiled.forms import built_in
from torchph.compiled.graph import Operand, Symbols
from torchph.compiled.weights import Weights
from torchph.kernels import Constant, Gaussian, Matern, Periodic, Polynomial
from torchph.kernels.algebra import Product, Square, Sum


def sections(weights: Weights, kernel: Any, x: Symbols, centres: Operand) -> Symbols:
    """Return k(x, zⱼ). Shapes: (n,), (N, n) -> (N,)."""
    form = built_in(kernel, _FORMS)
    if getattr(kernel, "dims", None) is not None:
        x, centres = x[list(kernel.dims)], centres[:, list(kernel.dims)]
    return form(weights, kernel, x, centres)


def _positive(weights: Weights, logarithm: Tensor, power: float = 1.0) -> Symbols:
    return (weights.graph.symbols(weights.value(logarithm)) * power).exp()


def _squared_distance(weights: Weights, kernel: Any, x: Symbols, centres: Operand) -> Symbols:
    rate = _positive(weights, kernel.raw_lengthscale, -1.0)
    return ((x * rate - rate * centres) ** 2).sum()


def _matern(weights: Weights, kernel: Matern, x: Symbols, centres: Operand) -> Symbols:
    """Each profile's slope in s² is the next rougher one, which spares the root's singular derivative."""
    squared = 2 * kernel.nu * _squared_distance(weights, kernel, x, centres)
    s = squared.maximum(np.finfo(float).eps ** 2).sqrt()
    value = decay = (-s).exp()
    if kernel.nu > 1:
        value = ((1 + s) * decay).sloped(-0.5 * value, squared)
    if kernel.nu > 2:
        value = (value + squared * decay / 3).sloped(-value / 6, squared)
    return value


def _periodic(weights: Weights, kernel: Any, x: Symbols, centres: Operand) -> Symbols:
    angles = (x - centres) * (_positive(weights, kernel.raw_period, -1.0) * math.pi)
    return (-2 * ((angles.sin() * _positive(weights, kernel.raw_lengthscale, -1.0)) ** 2).sum()).exp()


def _polynomial(weights: Weights, kernel: Any, x: Symbols, centres: Operand) -> Symbols:
    return (kernel.offset + centres @ (x * _positive(weights, kernel.raw_lengthscale, -2.0))) ** kernel.degree


_FORMS: dict[type, Any] = {
    Constant: lambda w, k, x, z: _positive(w, k.raw_value) * np.ones(len(z)),
    Gaussian: lambda w, k, x, z: (-0.5 * _squared_distance(w, k, x, z)).exp(),
    Matern: _matern,
    Periodic: _periodic,
    Polynomial: _polynomial,
    Sum: lambda w, k, x, z: reduce(add, (sections(w, term, x, z) for term in k.terms)),
    Product: lambda w, k, x, z: reduce(mul, (sections(w, term, x, z) for term in k.terms)),
    Square: lambda w, k, x, z: sections(w, k.kernel, x, z) ** 2,
}
