"""Each basis, in symbols."""

import math
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from torchph.compiled.forms import array, built_in
from torchph.compiled.graph import Operand, Symbols
from torchph.compiled.kernels import sections
from torchph.compiled.weights import Weights
from torchph.features.fourier import Waves
from torchph.features.ridges import Ridges
from torchph.features.sections import DerivativeSections, Sections
from torchph.features.terms import Affine, Bends, Mixed, Monomials, One, Stack


def expand(weights: Weights, basis: Any, x: Symbols, W: Operand) -> Symbols:
    """Return φ(x)ᵀW. Shapes: (n,), (size, k) -> (k,). Where W is numbers, a basis folds its own matrix in."""
    if isinstance(basis, Stack):
        built_in(basis, {Stack: None})
        ends = np.cumsum([own.size for own in basis.bases])
        shares = (W[end - own.size : end] for own, end in zip(basis.bases, ends, strict=True))
        return reduce(add, (expand(weights, own, x, w) for own, w in zip(basis.bases, shares, strict=True)))
    if isinstance(basis, Mixed):
        built_in(basis, {Mixed: None})
        return expand(weights, basis.basis, x, array(basis.matrix) @ W) - array(basis.offset) @ W
    if isinstance(basis, Waves):
        return built_in(basis, {Waves: _waves})(weights, basis, x, W)
    values = built_in(basis, _FORMS)(weights, basis, x)
    return values @ (weights.mixed(array(basis.whitening), W) if isinstance(basis, Sections) else W)


def saturate(z: Symbols, low: ndarray, high: ndarray) -> Symbols:
    if np.isinf(low).all() and np.isinf(high).all():
        return z
    inside = z.level(low, high)
    beyond = (z - inside).tanh()
    return (inside + beyond).sloped(1 - beyond * beyond, z)


def rounded(v: Symbols, width: Operand) -> Symbols:
    """Return √(v² + width²)."""
    return (v * v + width * width).sqrt()


def quadratic(x: Symbols, Q: Operand) -> Symbols:
    """Return ½ xᵀQx for a symmetric Q."""
    effort = x @ Q
    return (x * effort * 0.5).sloped(effort, x).sum()


def powers(values: Symbols, exponents: ndarray) -> Symbols:
    result = values[:]
    for exponent in set(exponents.tolist()) - {1.0}:
        result[exponents == exponent] = values[exponents == exponent] ** exponent
    return result


def _bend(v: Symbols, side: ndarray, width: Operand, power: ndarray) -> Symbols:
    return powers((v * side + rounded(v, width)) / (1 + abs(side)), power)


def _scaled(basis: Affine | Monomials, x: Symbols) -> Symbols:
    return (x - array(basis.centre)) / array(basis.scale)


def _monomials(weights: Weights, basis: Monomials, x: Symbols) -> Symbols:
    z = _scaled(basis, x)
    circle = [wave for i in basis.angles for wave in (z[[i]].cos(), z[[i]].sin())]
    variables = x.graph.join([saturate(z, array(basis.low), array(basis.high)), *circle, [1.0]])
    depth = max(1, *map(len, basis.factors))
    picks = np.array([[*factors, *[-1] * (depth - len(factors))] for factors in basis.factors])
    return reduce(mul, (variables[column] for column in picks.T))


def _bends(weights: Weights, basis: Bends, x: Symbols) -> Symbols:
    knot, scale, low, high, side, width, power = array(basis.table)
    return _bend(saturate((x[basis.state.tolist()] - knot) / scale, low, high), side, width, power)


def _ridges(weights: Weights, basis: Ridges, x: Symbols) -> Symbols:
    rows, (low, high, side, power) = x.graph.symbols(weights.coefficients(basis)), array(basis.table)
    signal = saturate(rows[:, :-2] @ (x - array(basis.centre)), low, high)
    return _bend(signal - rows[:, -2], side, rows[:, -1].exp(), power)


def _derivative_sections(weights: Weights, basis: DerivativeSections, x: Symbols) -> Symbols:
    centres = x.graph.tagged(array(basis.centres))
    # Each section depends on its own centre alone, so one derivative of their sum gives them all.
    return (
        sections(weights, basis.kernel, x, centres).sum().jacobian(centres[:, list(basis.states)]).reshape(-1)
    )


def _waves(weights: Weights, basis: Waves, x: Symbols, W: Operand) -> Symbols:
    def spectrum() -> torch.Tensor:
        return torch.column_stack(basis.kernel.spectrum(basis.draws, len(x)))

    table, phase = x.graph.symbols(weights.computed(spectrum, basis.kernel)), array(basis.phase)
    angle, amplitude = table[:, :-1] @ x + phase, table[:, -1] * math.sqrt(2 / basis.size)
    # A wave that is a quarter turn ahead of the one before it is minus that one's sine, and so its slope.
    ahead = (np.diff(table.nodes[:, :-1], axis=0) == 0).all(1) & (np.diff(phase) == math.pi / 2)
    values, second = angle.cos(), np.flatnonzero(ahead) + 1
    values[second], amplitude[second] = angle[second - 1].sin(), -amplitude[second]
    return values @ (amplitude[:, None] * W)


_FORMS: dict[type, Any] = {
    One: lambda weights, basis, x: x.graph.symbols([1.0]),
    Affine: lambda weights, basis, x: x.graph.join([[1.0], _scaled(basis, x)]),
    Monomials: _monomials,
    Bends: _bends,
    Ridges: _ridges,
    Sections: lambda weights, basis, x: sections(weights, basis.kernel, x, array(basis.centres)),
    DerivativeSections: _derivative_sections,
}
