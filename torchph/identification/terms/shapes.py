"""The functions that a part may be built from, fitted to the range of the data."""

import copy
import math
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import combinations, combinations_with_replacement
from threading import RLock
from typing import Literal, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.features import Exact, Nystrom
from torchph.features.base import Basis, Features
from torchph.features.ridges import Ridges
from torchph.features.terms import Bends, Mixed, Monomials, One, Stack
from torchph.kernels import Gaussian, Kernel, Periodic
from torchph.solvers.scales import centre_and_size

EXACT_ROWS, _TYPICAL_ROWS = 200, 400
_KERNEL_DIRECTIONS = 48
_KNOTS = (0.04, 0.12, 0.25, 0.4, 0.6, 0.75, 0.88, 0.96)
# A knot that is tuned needs fewer places to start from.
_TUNED_KNOTS = (0.1, 0.35, 0.65, 0.9)
# How far a weight of 1 moves a knot, the logarithm of a width, and a direction.
_SHIFT, _SHARPENING, TURN = 0.5, 2.0, 0.5


class Shape(NamedTuple):
    """Functions of `states` that enter or leave a model together, under one prior weight.

    `detail` is the factors of each monomial ("power"); the knot, side, width, power and direction
    ("bend"); or the length scale ("kernel"). Lengths are in standard deviations. A bend of one state needs
    no direction.
    """

    kind: Literal["power", "bend", "kernel"]
    states: tuple[int, ...]
    detail: tuple


ONE = Shape("power", (), ((),))


def typical_rows(signals: ndarray) -> ndarray:
    """Return a few hundred rows, spread evenly, and those in which a signal is at its least or greatest."""
    even = np.linspace(0, len(signals) - 1, min(len(signals), _TYPICAL_ROWS)).round().astype(int)
    return np.unique(np.r_[even, signals.argmin(0), signals.argmax(0)])


def tuning_gains(shape: Shape, turns: Sequence[float], *, knot: bool = True) -> dict[int, float]:
    """Return the gain of each tuned entry in a bend's row, which holds its direction, knot and width."""
    n, turned = len(turns), shape.states if len(shape.states) > 1 else ()
    return {i: turns[i] for i in turned} | ({n: _SHIFT} if knot else {}) | {n + 1: _SHARPENING}


def tuned_count(shape: Shape, *, knot: bool) -> int:
    return len(tuning_gains(shape, [1.0] * (1 + max(shape.states)), knot=knot))


def tuned(shape: Shape, weights: Sequence[float], turns: Sequence[float], *, knot: bool = True) -> Shape:
    """Return a bend as the weights of its tuning have left it."""
    place, side, width, power, direction = shape.detail
    row = [*(direction or [0.0] * len(turns)), place, math.log(width)]
    for (entry, gain), weight in zip(tuning_gains(shape, turns, knot=knot).items(), weights, strict=True):
        row[entry] += gain * weight
    width = math.exp(min(max(row[-1], -20), 20))
    return shape._replace(detail=(row[-2], side, width, power, direction and tuple(row[:-2])))


def ramps(
    least: float, most: float, knots: Sequence[float] = _TUNED_KNOTS
) -> list[tuple[float, float, float]]:
    """Return the knot, side and width of ramps across a range."""
    return [(round(least + k * (most - least), 6), side, 0.1) for k in knots for side in (-1.0, 1.0)]


class Shapes:
    """The shapes on offer for points x (N, n), and their bases.

    With `slopes`, the shapes are for an energy, and are sized by their gradients instead of their values.
    Bends that are `tuned` have weights for their knots, widths and directions. With `open_ended`, a
    straight ramp goes on beyond the data, as a sensor's fold or an actuator's limit does.
    """

    def __init__(
        self,
        x: Tensor,
        *,
        angles: Sequence[int] = (),
        features: Features | None = None,
        slopes: bool = False,
        tuned: bool = False,
        open_ended: bool = False,
    ) -> None:
        self.tuned, self._open_ended = tuned, open_ended
        self.x, self.angles, self.features, self.slopes = x, list(angles), features, slopes
        self.n = x.shape[1]
        self.centre, self.scale = centre_and_size(x)
        self.centre[self.angles], self.scale[self.angles] = 0.0, 1.0
        z = self.z = (x - self.centre) / self.scale
        self.least, self.most = z.amin(0), z.amax(0)
        # Powers follow their law well beyond the data before they level off. Few samples miss more
        # of the range that the system really visits.
        self._margin = 0.5 + 4 / len(x) ** 0.5
        self._cover(z)
        self._varying = [i for i in range(self.n) if self.most[i] - self.least[i] > 1e-9]
        # An angle enters a monomial through its cosine and sine, which are numbered after the states.
        self._state_of = [*range(self.n), *(i for i in self.angles for _ in range(2))]
        self._variables = [
            v for v, i in enumerate(self._state_of) if i in self._varying and v not in self.angles
        ]
        self._powers = cache(self._listed_powers)
        self._kernels: dict[Shape, Basis] = {}
        self._mixes: dict[Shape, Tensor] = {}
        self._norms: dict[Shape, list[float]] = {}
        # The blocks of a log are screened side by side.
        self._caching = RLock()

    def _cover(self, z: Tensor) -> None:
        self._covered, (least, most) = z, z.aminmax(dim=0)
        margin = self._margin * (most - least)
        self.low, self.high = least - margin, most + margin

    def covering(self, x: Tensor) -> "Shapes":
        """Return the same shapes, which now level off only well beyond the points x too."""
        wider = copy.copy(self)
        wider._cover(torch.cat([self.z, (x - self.centre) / self.scale]))
        return wider

    def forked(self) -> "Shapes":
        """Return the same shapes for another thread. A norm's rounding depends on who first asks for it."""
        other = copy.copy(self)
        other._norms, other._kernels = dict(self._norms), dict(self._kernels)
        return other

    def room(self, x: Tensor) -> Tensor:
        """Return how far beyond the points x each state levels off, as a share of the usual margin."""
        least, most = ((x - self.centre) / self.scale).aminmax(dim=0)
        return torch.minimum(least - self.low, self.high - most) / (self._margin * (most - least))

    def powers(self, degree: int, width: int) -> list[Shape]:
        """Return the monomials of one degree in exactly `width` states."""
        return list(self._powers(degree, width))

    def _listed_powers(self, degree: int, width: int) -> list[Shape]:
        return [
            self._power(*chosen, *more)
            for chosen in combinations(self._variables, width)
            if degree >= width and len({self._state_of[v] for v in chosen}) == width
            for more in combinations_with_replacement(self._same_states(chosen), degree - width)
        ]

    def forms(self, degree: int, pair: tuple[int, ...]) -> Shape:
        """Return every monomial of one degree in two states, as one shape: a spring between two bodies."""
        variables = [v for v in self._variables if self._state_of[v] in pair]
        return Shape("power", pair, tuple(combinations_with_replacement(variables, degree)))

    def kernels(self, states: tuple[int, ...]) -> list[Shape]:
        lengths = (0.3, 1.0, 2.5) if len(states) == 1 else (1.0, 2.5)
        varying = all(i in self._varying for i in states)
        return [Shape("kernel", states, (length,)) for length in lengths if varying]

    def bends(self, i: int) -> list[Shape]:
        """Return ramps across the range of one state, and powers of its size if zero is in reach."""
        if i in self.angles or i not in self._varying:
            return []
        least, most, zero = float(self.least[i]), float(self.most[i]), float(-self.centre[i] / self.scale[i])
        ramp, powers = (2.0, (1.0, 1.5, 3.0)) if self.slopes else (1.0, (-1.0, -0.5, -0.25, 0.5, 1.0))
        details = [(*detail, ramp) for detail in ramps(least, most, _TUNED_KNOTS if self.tuned else _KNOTS)]
        if 2 * least - most < zero < 2 * most - least:
            widths = (0.1,) if self.tuned else (0.05, 0.4)
            details += [(zero, 0.0, width, power) for width in widths for power in powers]
        return [Shape("bend", (i,), (*detail, ())) for detail in details]

    def springs(self, states: tuple[int, ...], direction: Tensor) -> list[Shape]:
        """Return springs along one mix of the scaled states, which their weights may turn among `states`."""
        signal = self.z @ direction
        size = signal.std().clamp_min(1e-9)
        along, signal = tuple((direction / size).round(decimals=6).tolist()), signal / size
        details = [(*detail, 2.0) for detail in ramps(float(signal.min()), float(signal.max()), (0.2, 0.8))]
        details.append((round(float(signal.mean()), 6), 0.0, 0.3, 4.0))
        return [Shape("bend", states, (*detail, along)) for detail in details]

    def near(self, shape: Shape) -> list[Shape]:
        """Return the shapes that would refine this one."""
        if shape.kind == "power" and len(shape.detail) > 1:
            return [self.forms(len(shape.detail[0]) + more, shape.states) for more in (1, 2)]
        if shape.kind == "power":
            steps = [(v,) for v in self._variables] + [(v, v) for v in self._variables]
            grown = [self._power(*shape.detail[0], *step) for step in steps]
            return [new for new in grown if len(new.detail[0]) <= 10 and len(new.states) <= 3]
        if shape.kind == "kernel":
            lengths = (shape.detail[0] * factor for factor in (0.625, 1.6))
            return [shape._replace(detail=(round(length, 3),)) for length in lengths if 0.1 < length < 7]
        knot, side, width, power, direction = shape.detail
        if self.tuned:
            details = [(knot, side, width, p) for p in (power - 1, power + 1) if side and 1 <= p <= 3]
            # A limit on one side often has its match on the other.
            details += [(-knot, -side, width, power)] if side else []
            return [shape._replace(detail=(*detail, direction)) for detail in details]
        details = [(knot, side, width * factor, power) for factor in (0.5, 2) if 0.02 < width * factor < 4]
        if side:
            details += [(knot + shift, side, width, power) for shift in (-0.16, -0.04, 0.04, 0.16)]
            details += [(knot, side, width, p) for p in (power - 1, power + 1) if 1 <= p <= 3]
        return [shape._replace(detail=(*detail, ())) for detail in details]

    def cost(self, shape: Shape) -> float:
        """Return how unlikely the shape is beforehand, in nats: about the log of the number like it."""
        choice = len(shape.states) * math.log(self.n)
        if shape.kind == "power":
            return choice + 0.4 * len(shape.detail[0])
        # A tuning pays for itself, through its own weights.
        return (
            min(choice, 2 * math.log(self.n)) + 2.0 if self.tuned and shape.kind == "bend" else choice + 4.0
        )

    def size(self, shape: Shape) -> int:
        if shape.kind == "kernel":
            return self._kernel(shape).size
        return len(shape.detail) if shape.kind == "power" else 1

    def basis(self, shapes: Iterable[Shape]) -> tuple[Basis, dict[Shape, list[int]]]:
        """Return one basis for all the shapes, and where each shape's functions are in it."""
        shapes = list(dict.fromkeys(shapes))
        powers, bends, kernels = (
            [s for s in shapes if s.kind == kind] for kind in ("power", "bend", "kernel")
        )
        factors = [f for shape in powers for f in shape.detail]
        bases: list[Basis] = []
        if factors == [()]:
            bases.append(One())
        elif factors:
            bases.append(self._monomials(factors))
        if len(factors) > len(powers):
            matrix = torch.block_diag(*map(self._separating, powers))
            bases[0] = Mixed(bases[0], matrix, torch.zeros_like(matrix[0]))
        if bends:
            bases.append(self._ridges(bends) if self.tuned else self._bends(bends))
        places, used = {}, 0
        for shape in (*powers, *bends, *kernels):
            places[shape] = list(range(used, used + self.size(shape)))
            used += self.size(shape)
        with self._caching:
            bases += [self._kernel(shape) for shape in kernels]
        return bases[0] if len(bases) == 1 else Stack(bases), places

    def norms(self, shapes: Iterable[Shape]) -> dict[Shape, list[float]]:
        """Return, for these shapes at least, the factors that bring their functions to unit size."""
        with self._caching:
            fresh = [shape for shape in dict.fromkeys(shapes) if shape not in self._norms]
            self._norms |= {shape: [1.0] * self.size(shape) for shape in fresh}
            if plain := [shape for shape in fresh if shape.kind != "kernel" and self.size(shape) == 1]:
                basis, places = self.basis(plain)
                x = self.x[:: 1 + len(self.x) * self.n * basis.size // 10_000_000]
                size = (self._design(basis, x).square().sum(0) / len(x)).clamp_min(1e-12).rsqrt().tolist()
                self._norms |= {shape: [size[k] for k in places[shape]] for shape in plain}
        return self._norms

    def _power(self, *factors: int) -> Shape:
        return Shape("power", tuple(sorted({self._state_of[v] for v in factors})), (tuple(sorted(factors)),))

    def _monomials(self, factors: Sequence[Sequence[int]]) -> Basis:
        return Monomials(self.centre, self.scale, self.low, self.high, self.angles, factors)

    def _separating(self, shape: Shape) -> Tensor:
        """Return a mix of the shape's monomials whose functions are orthogonal on the data.

        Two bodies that move together have nearly equal monomials, and the spring is in their differences.
        """
        if len(shape.detail) > 1 and shape not in self._mixes:
            design = self._design(self._monomials(shape.detail), self.x)
            _, values, directions = torch.linalg.svd(design.mT @ design)
            self._mixes[shape] = directions.mT * (values + 1e-12 * values[0]).rsqrt() * len(self.x) ** 0.5
        return self._mixes.get(shape, self.x.new_ones(1, 1))

    def _same_states(self, chosen: Sequence[int]) -> list[int]:
        return [v for v in self._variables if self._state_of[v] in {self._state_of[c] for c in chosen}]

    def _design(self, basis: Basis, x: Tensor) -> Tensor:
        return (basis.gradient(x) * self.scale[:, None]).flatten(0, 1) if self.slopes else basis(x)

    def _bends(self, shapes: list[Shape]) -> Bends:
        state = torch.tensor([shape.states[0] for shape in shapes], device=self.x.device)
        knot, *rest = self.x.new_tensor([shape.detail[:4] for shape in shapes]).mT
        scale = self.scale[state]
        rows = [self.centre[state] + knot * scale, scale, self.low[state] - knot, self.high[state] - knot]
        return Bends(state, torch.stack([*rows, *rest]))

    def _ridges(self, shapes: list[Shape]) -> Ridges:
        knot, side, width, power = self.x.new_tensor([shape.detail[:4] for shape in shapes]).mT
        axes = torch.eye(self.n).tolist()
        directions = self.x.new_tensor([shape.detail[4] or axes[shape.states[0]] for shape in shapes])
        least, most = (self._covered @ directions.mT).aminmax(dim=0)
        margin = (self._margin * (most - least)).masked_fill((power == 1) & self._open_ended, torch.inf)
        base = torch.cat([directions / self.scale, knot[:, None], width.log()[:, None]], 1)
        return Ridges(self.centre, base, 0 * base, torch.stack([least - margin, most + margin, side, power]))

    @torch.no_grad()
    def _kernel(self, shape: Shape) -> Basis:
        """Return the kernel's leading directions on the data, scaled to unit prior variance."""
        if shape not in self._kernels:
            plain = [i for i in shape.states if i not in self.angles]
            turning = [i for i in shape.states if i in self.angles]
            factors: list[Kernel] = [Periodic(shape.detail[0], dims=turning)] if turning else []
            if plain:
                factors.append(Gaussian(shape.detail[0] * self.x[:, plain].std(0), dims=plain))
            kernel = factors[0] if len(factors) == 1 else factors[0] * factors[1]
            features = self.features or (
                Exact(self.x) if len(self.x) <= EXACT_ROWS else Nystrom(self.x, 32 * len(shape.states))
            )
            basis = features.basis(kernel, self.n, "H" if self.slopes else "G").to(self.x)
            design = self._design(basis, self.x)
            mean = design.mean(0) * (not self.slopes)
            _, values, directions = torch.linalg.svd(design - mean, full_matrices=False)
            count = max(1, int((values[:_KERNEL_DIRECTIONS] > 1e-4 * values[0]).sum()))
            # Sizes come in steps of four, so that candidates can be scored in a few batches.
            matrix = directions[: -(-count // 4) * 4].mT * len(self.x) ** 0.5 / values.norm().clamp_min(1e-12)
            self._kernels[shape] = Mixed(basis, matrix.contiguous(), mean @ matrix)
        return self._kernels[shape]
