"""A small algebra for the printed equations: sums of products of powers, with like terms collected.

SymPy would take minutes to expand some models, and would spread a bend or a friction law over many terms.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import erf

from torchph.compiled.loops import operations as op
from torchph.export.lowering import FUNCTIONS

# Pairs of an atom's number and its power, in the order of the numbers.
Product = tuple[tuple[int, float], ...]
# What is left of two terms that cancel, and how nearly two numbers must agree to be the same.
_DUST, _SAME = 1e-12, 1e-9
_LONGEST_PRODUCT = 5000
_VALUES: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "tanh", "atan")},
    "erf": erf,
    "abs": np.abs,
    "heaviside": lambda v: (v > 0) * 1.0,
    "max": np.maximum,
    "pow": np.power,
    "clip": np.clip,
    "select": lambda test, a, b: np.where(test > 0, a, b),
    "group": lambda v: v,
    "signal": lambda v: v,
    "root": np.hypot,
    "step": lambda v, width: (1 + v / np.hypot(v, width)) / 2,
    "ramp": lambda v, width: (v + np.hypot(v, width)) / 2,
}


class Sum(dict[Product, float]):
    """Each product's coefficient. A sum that was made as v² + c, with c ≥ 0, remembers v and c."""

    squared: tuple["Sum", float] | None = None


class Atom(NamedTuple):
    """A factor that is not expanded, with its `values` at the typical points and the variables it needs.

    The kinds are "variable"; a named "constant"; "group", a sum in brackets; "signal", a sum with a name;
    "root", which is √(v² + width²); "ramp", which is (v + root) / 2, and its slope "step"; "kernel" and its
    "slope"; and plain functions. `label` numbers a variable, a constant or a kernel, and for a slope also its
    argument.
    """

    kind: str
    arguments: tuple[Sum, ...]
    label: tuple[int, ...]
    values: ndarray
    variables: frozenset[int]
    has_constant: bool


def constant(value: float) -> Sum:
    return Sum({(): value} if value else {})


def scaled(terms: Sum, factor: float) -> Sum:
    return Sum({product: factor * value for product, value in terms.items()})


def plus(a: Sum, b: Sum) -> Sum:
    total = Sum(a)
    for product, value in b.items():
        _gather(total, product, value)
    return total


def _gather(total: Sum, product: Product, value: float) -> None:
    total[product] = total.get(product, 0.0) + value
    if abs(total[product]) <= _DUST * abs(value) < math.inf:
        del total[product]


def _joined(a: Product, b: Product) -> Product:
    if not a or not b:
        return a or b
    powers = dict(a)
    for atom, power in b:
        powers[atom] = powers.get(atom, 0) + power
    return tuple(sorted(item for item in powers.items() if item[1]))


def _ratio(a: Sum, b: Sum) -> float | None:
    """Return c if a = c b."""
    if not b or a.keys() != b.keys():
        return None
    first, *others = (a[product] / value for product, value in b.items())
    return first if all(math.isclose(first, other, rel_tol=_SAME) for other in others) else None


def _varying(terms: Sum) -> Sum:
    return Sum({product: value for product, value in terms.items() if product})


class Algebra:
    """Holds the atoms, and the `rules` by which a graph becomes sums. None is a sum that grew too long.

    `budget` bounds the number of terms that are ever handled, and so the time.
    """

    def __init__(self, points: int, budget: int) -> None:
        self.atoms: list[Atom] = []
        self._numbers: dict[tuple, int] = {}
        self._points, self._budget = points, budget
        # For each root, ramp and group about a signal: the signal's atom, and the knot.
        self._bends: dict[int, tuple[int, float]] = {}
        self._shifted: set[int] = set()
        rules: dict[int, Callable[..., Any]] = {
            **{operation: partial(self._function, name) for operation, name in FUNCTIONS.items()},
            op.ADD: self._add,
            op.DIVIDE: lambda a, b: self._multiply(a, self._power(b, constant(-1.0))),
            op.FUSED: lambda a, b, c: self.rules[op.ADD](self._multiply(a, b), c),
            op.POWER: self._power,
            op.SQRT: self._sqrt,
            op.MAXIMUM: lambda a, b: self._function(*(("abs", a) if _ratio(a, b) == -1 else ("max", a, b))),
            op.LEVEL: partial(self._function, "clip"),
        }
        self.rules: dict[int, Any] = {
            operation: partial(self._guarded, rule) for operation, rule in rules.items()
        } | {
            op.CONSTANT: constant,
            op.MULTIPLY: self._multiply,
            op.SELECT: lambda test, a, b: a if a == b else self._guarded(self._select, test, a, b),
        }

    def atom(self, kind: str, *arguments: Sum, label: tuple[int, ...] = (), values: Any = None) -> Sum:
        spelled = (frozenset((p, f"{c:.9e}") for p, c in own.items()) for own in arguments)
        if (key := (kind, label, *spelled)) not in self._numbers:
            if values is None:
                values = _VALUES[kind](*map(self.values, arguments))
            needs = (self.variables(product) for own in arguments for product in own)
            variables = frozenset(label if kind == "variable" else ()).union(*needs)
            named = kind == "constant" or any(
                self.has_constant(product) for own in arguments for product in own
            )
            self._numbers[key] = len(self.atoms)
            self.atoms.append(Atom(kind, arguments, label, values, variables, named))
        return Sum({((self._numbers[key], 1),): 1.0})

    def about(self, variable: Sum, origin: float) -> Sum:
        """Return (variable − origin) + origin, whose powers are then expanded about the origin."""
        shifted = self.atom("group", plus(variable, constant(-origin)))
        self._shifted.add(_only(shifted))
        return plus(shifted, constant(origin))

    def values(self, terms: Sum) -> ndarray:
        total = np.zeros(self._points)
        for product, value in terms.items():
            total += value * math.prod(self.atoms[atom].values ** power for atom, power in product)
        return total

    def variables(self, product: Product) -> frozenset[int]:
        return frozenset().union(*(self.atoms[atom].variables for atom, _ in product))

    def has_constant(self, product: Product) -> bool:
        return any(self.atoms[atom].has_constant for atom, _ in product)

    def opened(self, terms: Sum) -> Sum:
        """Multiply out the brackets of shifted variables, if the sum is linear in them."""
        found = [product for product in terms if any(atom in self._shifted for atom, _ in product)]
        if any(len(product) > 1 or product[0][1] != 1 for product in found):
            return terms
        total = Sum({product: value for product, value in terms.items() if product not in found})
        for product in found:
            total = plus(total, scaled(self.atoms[product[0][0]].arguments[0], terms[product]))
        return total

    def collected(self, terms: Sum) -> Sum:
        """Write each factor of a bend through the bend's own signal, where it is a multiple of that."""
        used = {self._bends[atom][0] for product in terms for atom, _ in product if atom in self._bends}
        for signal in sorted(used, reverse=True):
            buckets: dict[Product, Sum] = {}
            for product, value in terms.items():
                own = tuple(item for item in product if self._belongs(item, signal))
                buckets.setdefault(own, Sum())[tuple(item for item in product if item not in own)] = value
            terms = Sum()
            for own, factor in buckets.items():
                for product, value in (self._through(signal, own, factor) if own else factor).items():
                    _gather(terms, _joined(own, product), value)
        return terms

    def with_steps(self, product: Product) -> Product:
        """Write a ramp over its own root as a step."""
        for atom, power in product:
            kind, arguments, *_ = self.atoms[atom]
            if kind == "ramp" and power >= 1 and (root := self._root_of(atom), -1) in product:
                step = _only(self.atom("step", *arguments))
                product = _joined(product, ((atom, -1), (root, 1), (step, 1)))
        return product

    def _root_of(self, ramp: int) -> int:
        v, width = self.atoms[ramp].arguments
        return _only(self.atom("root", Sum(dict.fromkeys(v, 1.0)), width))

    def _belongs(self, item: tuple[int, float], signal: int) -> bool:
        atom, power = item
        bent = atom in self._bends and self._bends[atom][0] == signal
        return bent and (power < 0 or self.atoms[atom].kind in ("root", "ramp"))

    def _through(self, signal: int, bends: Product, factor: Sum) -> Sum:
        """Return the factor of some bends, in their own signal if it is affine in that."""
        plain = self.opened(factor)
        if (slope := _ratio(_varying(plain), self._meaning(signal))) is None:
            return factor
        zero = -plain.get((), 0.0) / slope
        for atom, _ in sorted(bends, key=lambda item: self.atoms[item[0]].kind != "ramp"):
            kind, arguments, *_ = self.atoms[atom]
            if not math.isclose(zero, self._bends[atom][1], rel_tol=1e-7, abs_tol=_DUST):
                continue
            if kind != "ramp":
                return scaled(self._beyond(signal, self._bends[atom][1]), slope)
            # The slope of a ramp is then one term, because v = 2 ramp − root.
            (side,) = arguments[0].values()
            return scaled(Sum({((atom, 1),): 2.0, ((self._root_of(atom), 1),): -1.0}), slope * side)
        return scaled(self._beyond(signal, zero), slope)

    def _meaning(self, signal: int) -> Sum:
        atom = self.atoms[signal]
        return atom.arguments[0] if atom.kind == "signal" else Sum({((signal, 1),): 1.0})

    def _beyond(self, signal: int, knot: float) -> Sum:
        """Return signal − knot as one atom."""
        own = Sum({((signal, 1),): 1.0})
        result = self.atom("group", plus(own, constant(-knot))) if knot else own
        self._bends[_only(result)] = (signal, knot)
        return result

    def _as_signal(self, terms: Sum) -> tuple[float, int, float]:
        """Return a, s and k such that the sum is a (s − k). The largest term of s has the coefficient 1."""
        terms = self.opened(terms)
        varying = _varying(terms)
        sizes = {p: np.nan_to_num(np.std(self.values(Sum({p: c})))) for p, c in sorted(varying.items())}
        lead = max(sizes, key=sizes.__getitem__)
        alone = len(varying) == len(lead) == lead[0][1] == 1
        signal = lead[0][0] if alone else _only(self.atom("signal", scaled(varying, 1 / terms[lead])))
        return terms[lead], signal, -terms.get((), 0.0) / terms[lead]

    def _guarded(self, rule: Callable[..., Any], *operands: Any) -> Sum | None:
        if self._budget < 0 or any(operand is None for operand in operands):
            return None
        self._budget -= 3
        return rule(*operands)

    def _add(self, a: Sum, b: Sum) -> Sum:
        self._budget -= min(len(a), len(b)) + max(len(a), len(b)) // 16
        for one, other in ((a, b), (b, a)):
            if one.squared and other.keys() == {()} and other[()] > 0:
                total = plus(one, other)
                total.squared = (one.squared[0], one.squared[1] + other[()])
                return total
            if len(one) == 1 and (ramp := self._ramp(one, other)):
                return ramp
        return plus(a, b) if len(a) > len(b) else plus(b, a)

    def _ramp(self, term: Sum, rest: Sum) -> Sum | None:
        """Return the sum as a ramp, if the term is a root and the rest is ± its argument."""
        ((product, size),) = term.items()
        if len(product) != 1 or product[0][1] != 1 or (root := self.atoms[product[0][0]]).kind != "root":
            return None
        signal, knot = self._bends[product[0][0]]
        slope = _ratio(self.opened(rest), plus(self._meaning(signal), constant(-knot)))
        if slope is None or not math.isclose(abs(slope), abs(size), rel_tol=_SAME):
            return None
        ramp = self.atom("ramp", scaled(root.arguments[0], round(slope / size)), root.arguments[1])
        self._bends[_only(ramp)] = (signal, knot)
        return scaled(ramp, 2 * size)

    def _multiply(self, a: Sum | None, b: Sum | None) -> Sum | None:
        if a == {} or b == {}:
            return Sum()
        if a is None or b is None or len(a) * len(b) > min(_LONGEST_PRODUCT, self._budget):
            return None
        self._budget -= 3 + len(a) * len(b)
        total = Sum()
        for left, x in a.items():
            for right, y in b.items():
                _gather(total, _joined(left, right), x * y)
        total.squared = (a, 0.0) if a is b else None
        return total

    def _sqrt(self, a: Sum) -> Sum:
        if not a.squared or not _varying(a.squared[0]):
            return self._power(a, constant(0.5))
        slope, signal, knot = self._as_signal(a.squared[0])
        root = self.atom("root", self._beyond(signal, knot), constant(a.squared[1] ** 0.5 / abs(slope)))
        self._bends[_only(root)] = (signal, knot)
        return scaled(root, abs(slope))

    def _power(self, a: Sum, exponent: Sum) -> Sum:
        if _varying(exponent) or not a:
            return self._function("pow", a, exponent)
        power = exponent.get((), 0.0)
        if len(a) > 1 and not power % 1:
            slope, signal, knot = self._as_signal(a)
            a = scaled(self._beyond(signal, knot), slope)
        (product, value), *more = a.items()
        positive = all(self.atoms[atom].kind in ("root", "ramp", "exp") for atom, _ in product)
        lone = [own for _, own in product] == [1]
        if more or (power % 1 and not (value > 0 and (positive or lone))):
            ((product, value),) = self.atom("group", self.opened(a)).items()
        return Sum({tuple((atom, own * power) for atom, own in product): float(np.power(value, power))})

    def _select(self, test: Sum, a: Sum, b: Sum) -> Sum:
        if not _varying(test):
            return a if test.get((), 0.0) > 0 else b
        if a == test and not b:
            return self._function("max", a, b)
        if not _varying(a) and not _varying(b):
            return plus(b, scaled(self._function("heaviside", test), a.get((), 0.0) - b.get((), 0.0)))
        return self._function("select", test, a, b)

    def _function(self, name: str, *arguments: Sum) -> Sum:
        if not any(map(_varying, arguments)):
            return constant(float(_VALUES[name](*(own.get((), 0.0) for own in arguments))))
        self._budget -= 10 * sum(map(len, arguments))
        return self.atom(name, *map(self.opened, arguments))


def _only(terms: Sum) -> int:
    """Return the number of the atom that a sum consists of."""
    return next(iter(terms))[0][0]
