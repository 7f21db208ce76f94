"""What a file must say of each basis. A rule returns the number of its functions."""

import torch
from torch import Tensor

from torchph.model.checks.entry import Entry, Rules
from torchph.model.checks.kernels import check_kernel

# A wave's slope is the wave a quarter turn on, which rounding loses beside a much larger angle.
_LARGEST_ANGLE = 1e4


def check_basis(entry: Entry, n: int, smooth: bool) -> int:
    """Check a basis of n variables. A `smooth` one will be differentiated."""
    size = entry.apply(RULES, "a basis", n, smooth)
    entry.require(size > 0, "there must be at least one function")
    return size


def check_gain(entry: Entry, *shape: int | None) -> Tensor:
    gain = entry.tensor("gain", *shape)
    # The constructor makes a weight of the same size.
    entry.spend(8 * gain.numel())
    return gain


def check_range(entry: Entry, low: Tensor, high: Tensor) -> None:
    """Either end may be open."""
    entry.require((low <= high) & (low < torch.inf) & (high > -torch.inf), "low must not lie above high")


def check_sides(entry: Entry, side: Tensor, power: Tensor) -> None:
    """For another side, a bend's slope would not be that of its value, and a resistor could give power."""
    entry.require((side == 0) | (side.abs() == 1), "each side must be -1, 0 or 1")
    entry.require(power.isfinite(), "each power must be finite")


def _affine(entry: Entry, n: int, smooth: bool) -> int:
    entry.tensor("centre", n)
    entry.require(entry.tensor("scale", n, infinite=True) != 0, "scale must not be zero")
    return n + 1


def _monomials(entry: Entry, n: int, smooth: bool) -> int:
    _affine(entry, n, smooth)
    check_range(entry, entry.tensor("low", n, infinite=True), entry.tensor("high", n, infinite=True))
    angles = entry.indices(entry["angles"], "angles", n)
    reach = (1 + entry["centre"][angles].double().abs()) / entry["scale"][angles].double().abs()
    entry.require(reach <= _LARGEST_ANGLE, "an angle's centre is too large, or its scale too small")
    variables = n + 2 * len(angles)
    listed = entry.listed(entry["factors"], "factors")
    factors = [entry.indices(own, "factors", variables, repeats=True) for own in listed]
    depth, slopes = max([1, *map(len, factors)]), sum(len(set(own)) for own in factors)
    # The constructor lays out the product rule in lists and in 0–1 matrices.
    entry.spend(depth * (len(factors) + 2 * slopes) * (9 * variables + 32) + 48 * slopes * n)
    return len(factors)


def _bends(entry: Entry, n: int, smooth: bool) -> int:
    state = entry.tensor("state", None, dtype=torch.int64)
    entry.require((state >= 0) & (state < n), f"state must hold numbers from 0 to {n - 1}")
    knot, scale, low, high, side, width, power = entry.tensor("table", 7, len(state), infinite=True)
    entry.require(knot.isfinite() & (scale != 0), "each knot must be finite, and no scale zero")
    entry.require(width.isfinite() & (width > 0), "each width must be positive and finite")
    check_range(entry, low, high)
    check_sides(entry, side, power)
    return len(state)


def _ridges(entry: Entry, n: int, smooth: bool) -> int:
    entry.tensor("centre", n)
    size = len(check_gain(entry, *entry.tensor("base", None, n + 2).shape))
    low, high, side, power = entry.tensor("table", 4, size, infinite=True)
    check_range(entry, low, high)
    check_sides(entry, side, power)
    return size


def _mixed(entry: Entry, n: int, smooth: bool) -> int:
    size = entry.tensor("matrix", check_basis(entry.child("basis"), n, smooth), None).shape[1]
    entry.tensor("offset", *entry.broadcast("offset", size))
    return size


def _sections(entry: Entry, n: int, smooth: bool, each: int = 1) -> int:
    check_kernel(entry.child("kernel"), n, smooth)
    count = len(entry.tensor("centres", None, n))
    entry.require(count * each > 0, "there must be at least one section")
    return entry.tensor("whitening", count * each, None).shape[1]


def _derivative_sections(entry: Entry, n: int, smooth: bool) -> int:
    states = entry.indices(entry["states"], "states", n)
    # The constructor picks its axes from an identity matrix.
    entry.spend(8 * n * (n + len(states)))
    return _sections(entry, n, True, len(states))


def _waves(entry: Entry, n: int, smooth: bool) -> int:
    width = check_kernel(entry.child("kernel"), n, smooth)
    entry.require(width is not None, "the kernel must be stationary")
    return len(entry.tensor("draws", len(entry.tensor("phase", None)), width))


RULES: Rules = {
    "One": lambda entry, n, smooth: 1,
    "Affine": _affine,
    "Monomials": _monomials,
    "Bends": _bends,
    "Ridges": _ridges,
    "Mixed": _mixed,
    "Stack": lambda entry, n, smooth: sum(check_basis(own, n, smooth) for own in entry.children("bases")),
    "Sections": _sections,
    "DerivativeSections": _derivative_sections,
    "Waves": _waves,
}
