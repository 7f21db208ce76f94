"""Sums become formulas: negligible terms are dropped, and the others keep the digits that matter."""

import math
from collections.abc import Callable, Collection, Sequence
from itertools import count

import numpy as np

from torchph.export.notation import Text
from torchph.export.sums import Algebra, Product, Sum

_FEWEST_DIGITS, _USUAL_DIGITS, _MOST_DIGITS = 3, 5, 15
# A state's own term sets its decay, and adds up over a long run. It must be this much smaller to be dropped.
_DECAY = 30
# An error in an argument grows with the power that it is raised to, so arguments are this much finer.
_ARGUMENT = 8

Allowed = float | Callable[[Product], float]


class Writer:
    """Spells sums. `signals`, `kernels` and `functions` gain the names that it has used."""

    def __init__(
        self,
        algebra: Algebra,
        notation: Text,
        names: Sequence[str],
        constants: Sequence[str],
        taken: Collection[str],
        share: float,
    ) -> None:
        self.algebra, self.notation, self._share = algebra, notation, share
        self._names, self._taken = [notation.name(name) for name in names], {*taken, *constants}
        self._constants = [notation.name(name) for name in constants]
        self.signals: dict[int, str] = {}
        self.kernels: dict[int, str] = {}
        self.functions: set[str] = set()
        self._spelled: dict[int, str] = {}

    def fresh(self, letter: str) -> str:
        """Return a numbered name that nothing else has."""
        name = next(name for k in count(1) if (name := f"{letter}{k}") not in self._taken)
        self._taken.add(name)
        return self.notation.name(name)

    def kept(
        self,
        terms: Sum,
        allowed: Allowed,
        *,
        decay: Callable[[Product], bool] | None = None,
        spread: bool = False,
    ) -> dict[Product, tuple[float, int]]:
        """Return the terms that matter, each with its digits. With `spread`, a term's mean does not count."""
        weights = {}
        for product, value in terms.items():
            values = self.algebra.values(Sum({product: value}))
            size = values.std() if spread else np.sqrt(np.mean(values**2))
            weights[product] = float(size / (allowed(product) if callable(allowed) else allowed))
        judged = {p: weight * (_DECAY if decay and decay(p) else 1) for p, weight in weights.items()}
        # A term of the user's own equations always stays, and its number is exact.
        dropped, own = 0.0, set(filter(self.algebra.has_constant, terms))
        for product in sorted((p for p in judged if judged[p] < 1 and p not in own), key=judged.__getitem__):
            if (dropped := dropped + judged[product] ** 2) < 1:
                del weights[product]
        return {
            p: (terms[p], _digits(terms[p], math.inf if p in own else weights[p] * math.sqrt(len(weights))))
            for p in sorted(weights, key=self._order)
        }

    def pieces(self, kept: dict[Product, tuple[float, int]]) -> list[str]:
        """Return the terms, each after its sign."""
        pieces: list[str] = []
        for product, (value, digits) in kept.items():
            sign = ("- " if value < 0 else "+ ") if pieces else "-" * (value < 0)
            pieces.append(sign + self._term(self.notation.number(abs(value), digits), product))
        return pieces or ["0"]

    def kept_argument(self, terms: Sum) -> dict[Product, tuple[float, int]]:
        values = self.algebra.values(terms)
        if terms.keys() == {()}:
            return {(): (terms[()], _digits(terms[()], 0.1 / self._share))}
        return self.kept(terms, self._share / _ARGUMENT * values.std())

    def _argument(self, terms: Sum) -> list[str]:
        return self.pieces(self.kept_argument(terms))

    def _order(self, product: Product) -> tuple:
        atoms = self.algebra.atoms
        product = tuple(item for item in product if atoms[item[0]].variables)
        plain = all(atoms[atom].kind in ("variable", "group") and power > 0 for atom, power in product)
        powers = sorted((sorted(atoms[atom].variables), -power) for atom, power in product)
        return not product, not plain, sum(power for _, power in product) * plain, powers, product

    def _term(self, number: str, product: Product) -> str:
        times = self.notation.times
        ordered = sorted(self.algebra.with_steps(product), key=lambda item: self._place(item[0]))
        above = [self._factor(atom, power) for atom, power in ordered if power > 0]
        below = [self._factor(atom, -power) for atom, power in ordered if power < 0]
        top = times.join([number] * (number != "1" or not above) + above)
        return self.notation.quotient(top, below) if below else top

    def _place(self, atom: int) -> int:
        """Constants come first in a term, and bends last, after what multiplies them."""
        return {"constant": 0, "root": 2, "ramp": 2, "step": 2}.get(self.algebra.atoms[atom].kind, 1)

    def _factor(self, atom: int, power: float) -> str:
        notation, (kind, arguments, *_) = self.notation, self.algebra.atoms[atom]
        if kind == "root":
            v, width = (self._argument(own)[0] for own in arguments)
            width = width if width.replace(".", "").isdigit() else notation.brackets(width)
            squares = f"{notation.power(v, '2')} + {notation.power(width, '2')}"
            base, power = (
                (notation.root(squares), 1) if power == 1 else (notation.brackets(squares), power / 2)
            )
        else:
            if atom not in self._spelled:
                self._spelled[atom] = self._atom(atom)
            base = self._spelled[atom]
        return base if power == 1 else notation.power(base, f"{power:.6g}")

    def _atom(self, atom: int) -> str:
        notation, (kind, arguments, label, *_) = self.notation, self.algebra.atoms[atom]
        if kind == "variable":
            return self._names[label[0]]
        if kind == "constant":
            return self._constants[label[0]]
        if kind == "signal":
            return self.signals.setdefault(atom, self.fresh("s"))
        if kind == "group":
            pieces = self._argument(arguments[0])
            bare = len(pieces) == 1 and pieces[0] in (*self._names, *self.signals.values())
            return pieces[0] if bare else notation.brackets(" ".join(pieces))
        given = [" ".join(self._argument(self._unbracketed(own))) for own in arguments]
        self.functions.add(kind)
        if kind in ("kernel", "slope") and label[0] not in self.kernels:
            self.kernels[label[0]] = self.fresh("f")
        if kind == "slope":
            return notation.slope(self.kernels[label[0]], given[label[1]])
        name = self.kernels[label[0]] if kind == "kernel" else notation.function(kind)
        return name + notation.brackets(", ".join(given))

    def _unbracketed(self, terms: Sum) -> Sum:
        if len(terms) == 1 and len(product := next(iter(terms))) == 1 and product[0][1] == 1:
            kind, arguments, *_ = self.algebra.atoms[product[0][0]]
            if kind == "group":
                return Sum({inner: value * terms[product] for inner, value in arguments[0].items()})
        return terms


def _digits(value: float, weight: float) -> int:
    """Return the digits that keep a number to within one part in twice its weight."""
    if not (0 < weight < math.inf and 0 < abs(value) < math.inf):
        return _USUAL_DIGITS
    needed = math.floor(math.log10(abs(value))) - math.floor(math.log10(abs(value) / weight)) + 1
    return min(max(needed, _FEWEST_DIGITS), _MOST_DIGITS)
