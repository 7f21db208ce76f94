"""The printed equations: which lines there are, and the notes below them."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from torchph.export.expansion import Expanded, lone_variable
from torchph.export.lowering import signal_names
from torchph.export.notation import Text
from torchph.export.precision import Precision
from torchph.export.rounding import Writer
from torchph.export.sums import Product, Sum
from torchph.model import PortHamiltonian

# dx/dt is multiplied out while no row has more terms than this, beyond one for each variable.
_NONLINEAR_TERMS = 14
# In a short sheet, the most terms of one formula or matrix, and of all the rows of dx/dt.
_MOST_TERMS, _MOST_IN_RATES = 48, 200
_WIDEST_MATRIX = 8


class Sheet:
    """`groups` of equations, and `notes` in words. A `short` sheet leaves out the longest formulas.

    Without `matrices`, it has J, R and G only where dx/dt is given through them.
    `size` counts the characters of the formulas, and charges those that are left out.
    """

    def __init__(
        self,
        model: PortHamiltonian,
        expanded: Expanded,
        precision: Precision,
        notation: Text,
        short: bool,
        matrices: bool,
    ) -> None:
        self._model, self._expanded = model, expanded
        self._allowed, self._notation = precision.parts, notation
        names, self._most = model.names, _MOST_TERMS if short else math.inf
        self._names = signal_names(model)
        taken = [*self._names, *names.outputs, *names.sensors]
        self._writer = Writer(
            expanded.algebra, notation, self._names, list(model.constants), taken, precision.share
        )
        self._ports = [self._writer.fresh("v") for _ in names.inputs if model.input_map is not None]
        self._charge = 0
        signals = [*self._rates(), *self._readings("z", names.sensors), *self._readings("y", names.outputs)]
        parts = [self._energy(), *self._loss()]
        if matrices or not self._multiplied_out:
            roles = ["J", "R", "G", *["source"] * (model.source is not None)]
            parts += [line for name in roles for line in self._matrix(name)]
        parts += [self._line(left, self._kept("v", (i,))) for i, left in enumerate(self._ports)]
        ranges = list(self._ranges())
        self.groups = [
            group for group in (signals, parts, list(self._definitions()), self._constants()) if group
        ]
        self.notes = list(self._notes(ranges))
        self.size = self._charge + sum(len(line) for group in self.groups for line in group)

    def _kept(self, name: str, index: tuple[int, ...], **options: Any) -> dict | None:
        terms = self._expanded.parts[name][index]
        return None if terms is None else self._writer.kept(terms, self._allowed[name][index], **options)

    def _line(self, left: str, kept: dict | None) -> str:
        notation = self._notation
        if kept is None or len(kept) > self._most:
            self._charge += 30 * (len(kept) if kept else 1000)
            return notation.equation(
                left, [notation.remark(f"{len(kept)} terms" if kept else "too long to print")]
            )
        lines: list[str] = []
        for piece in self._writer.pieces(kept):
            if lines and notation.length(f"{left} = {lines[-1]} {piece}") <= notation.width:
                lines[-1] += f" {piece}"
            else:
                lines.append(piece)
        return notation.equation(left, lines)

    def _rates(self) -> list[str]:
        notation, variables = self._notation, self._expanded.algebra.variables
        rows = [
            self._kept("dx", (i,), decay=lambda product, i=i: _linear(product) and variables(product) == {i})
            for i in range(self._model.n_states)
        ]
        lengths = [math.inf if row is None else len(row) for row in rows]
        fits = sum(lengths) <= _MOST_IN_RATES or self._most == math.inf
        self._multiplied_out = fits and max(lengths) <= len(self._names) + _NONLINEAR_TERMS
        if self._multiplied_out:
            pairs = zip(self._names, rows, strict=False)
            return [self._line(notation.rate(notation.name(name)), row) for name, row in pairs]
        self._charge += sum(30 * (1000 if row is None else len(row)) for row in rows)
        right = notation.structure.format("v" if self._ports else "u")
        right = right if self._model.n_inputs else right.split(" + ")[0]
        right += f" + {notation.name('source')}" * (self._model.source is not None)
        return [notation.equation(notation.rate("x"), [right])]

    def _readings(self, name: str, labels: Sequence[str]) -> Iterator[str]:
        """One with a variable's name says its kind, or has no line if it is just that variable."""
        for i, label in enumerate(labels):
            kept, kind = self._kept(name, (i,)), " (output)" if name == "y" else " (sensor)"
            if label not in self._names or self._writer.pieces(kept or {}) != [self._notation.name(label)]:
                yield self._line(self._notation.name(label + kind * (label in self._names)), kept)

    def _energy(self) -> str:
        terms, variables = self._expanded.parts["H"].item(), self._expanded.algebra.variables
        if terms is None:
            return self._line("H", None)
        varying = Sum({product: value for product, value in terms.items() if variables(product)})
        allowed = self._allowed["H"]
        return self._line(
            "H", self._writer.kept(varying, lambda p: allowed[list(variables(p))].min(), spread=True)
        )

    def _loss(self) -> Iterator[str]:
        """Yield the lost power in the states themselves, where a resistor shows its ohms. R need not."""
        terms = self._expanded.parts["loss"].item()
        kept = terms and self._writer.kept(terms, self._allowed["loss"].item())
        if kept and len(kept) <= _NONLINEAR_TERMS:
            yield self._line(self._notation.name("loss"), kept)

    def _constants(self) -> list[str]:
        notation, constants = self._notation, self._model.constants
        return [
            notation.equation(notation.name(name), [notation.number(constants[name], 5)])
            for name in constants
        ]

    def _matrix(self, name: str) -> Iterator[str]:
        notation, entries, left = self._notation, self._expanded.parts[name], self._notation.name(name)
        variables = self._expanded.algebra.variables
        if not entries.size:
            return
        kept = {
            (i, j): self._kept(name, (i, j), decay=lambda product, own=name == "R" and i == j: own)
            for i, j in np.ndindex(entries.shape)
        }
        if max(entries.shape) <= _WIDEST_MATRIX and all(
            own is not None and len(own) <= 1 and not any(map(variables, own)) for own in kept.values()
        ):
            cells = [self._writer.pieces(own or {})[0] for own in kept.values()]
            yield notation.matrix(left, np.reshape(cells, entries.shape).tolist())
            return
        shown = {
            (i, j): own for (i, j), own in kept.items() if own != {} and (name not in ("J", "R") or i <= j)
        }
        if not shown:
            yield notation.equation(left, ["0"])
        elif None in shown.values():
            yield self._line(left, None)
        elif (count := sum(len(own or ()) for own in shown.values())) > self._most:
            self._charge += 30 * count
            yield notation.equation(left, [notation.remark(f"{count} terms in {len(shown)} entries")])
        else:
            yield from (self._line(notation.entry(left, i + 1, j + 1), own) for (i, j), own in shown.items())

    def _definitions(self) -> Iterator[str]:
        writer, notation, done = self._writer, self._notation, set[int]()
        # Spelling one signal may name another.
        while waiting := [atom for atom in writer.signals if atom not in done]:
            done.add(waiting[0])
            terms = writer.algebra.collected(writer.algebra.atoms[waiting[0]].arguments[0])
            yield self._line(writer.signals[waiting[0]], writer.kept_argument(terms))
        root = notation.root(f"{notation.power('a', '2')} + {notation.power('w', '2')}")
        for name, top in {"ramp": f"a + {root}", "step": f"1 + {notation.quotient('a', [root])}"}.items():
            if name in writer.functions:
                left = notation.function(name) + notation.brackets("a, w")
                yield notation.equation(left, [notation.brackets(top) + "/2"])

    def _ranges(self) -> Iterator[str]:
        """Yield the interval of each variable in which nothing levels off."""
        notation, bounds = self._notation, dict[int, ndarray]()
        for signal, low, high in self._expanded.ranges:
            if found := lone_variable(self._expanded.algebra, signal):
                ends = np.sort((np.array([low, high]) - signal.get((), 0.0)) / found[1])
                bounds[found[0]] = ends.clip(*bounds.get(found[0], ends))
        for i, (low, high) in sorted(bounds.items()):
            digits = 3 + int(
                np.nan_to_num(np.log10(max(abs(low), abs(high)) / (high - low)), posinf=0).clip(0)
            )
            before, after = (
                [notation.number(end, digits)] if np.isfinite(end) else [] for end in (low, high)
            )
            if before or after:
                yield notation.inline(" < ".join([*before, notation.name(self._names[i]), *after]))

    def _notes(self, ranges: list[str]) -> Iterator[str]:
        notation, model = self._notation, self._model

        def spelled(name: str) -> str:
            return notation.inline(notation.name(name))

        lines = "\n".join(line for group in self.groups for line in group)
        if notation.rate("x") in lines or any(notation.entry(name, 1, 1)[:2] in lines for name in "JRG"):
            states = ", ".join(map(spelled, model.names.states))
            yield (
                f"The order of the states is {states}. J is skew and R is symmetric. Any other entry that is "
                "not shown is zero."
            )
        kinds: dict[str, list[str]] = {}
        for number, name in self._writer.kernels.items():
            kinds.setdefault(self._expanded.kernels[number], []).append(notation.inline(name))
        for kind, names in kinds.items():
            listed = ", ".join(names if len(names) < 9 else [*names[:2], "...", names[-1]])
            yield f"{listed}: {'sums' if len(names) > 1 else 'a sum'} of {kind} kernel functions."
        for name, delay in zip(self._names[model.n_states :], model.delay.tolist(), strict=True):
            if delay:
                yield f"{spelled(name)} is the command as it arrives, after a delay of {delay:.4g}."
        if self._expanded.ranges:
            where = f"for {', '.join(ranges)}" if ranges else "in the region of the data"
            yield f"These hold {where}. Farther out, the model's nonlinear terms level off."


def _linear(product: Product) -> bool:
    return len(product) == 1 and product[0][1] == 1
