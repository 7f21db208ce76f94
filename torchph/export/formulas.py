"""`equations`: a model as formulas, exact in SymPy and short in print."""

import copy
import textwrap
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from torchph.export.expansion import Expanded, expansions
from torchph.export.lowering import idle_levels, lowered, signal_names
from torchph.export.notation import Latex, Text
from torchph.export.precision import Precision, precision
from torchph.export.sheet import Sheet
from torchph.model import PortHamiltonian
from torchph.model.typical import typical

if TYPE_CHECKING:
    from torchph.export.symbolic import Symbolic

# The terms that one expansion may handle, which takes about a quarter of a second.
_BUDGET = 150_000


class _Exact:
    """An attribute that is translated when it is first read. Printing needs none of them."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, found: "Equations | None", owner: type) -> Any:
        if found is None:
            return self
        value = vars(found)[self._name] = found._symbolic(getattr(found._source, self._name))
        return value


class Equations:
    """What `equations` returns."""

    dx, y, z, v, H, J, R, G, source = (_Exact() for _ in range(9))

    def __init__(self, model: PortHamiltonian) -> None:
        self._source = lowered(model)
        # The model may be trained further before this is printed.
        self._model, self._points = copy.deepcopy(model), typical(model)

    @property
    def states(self) -> list[Any]:
        return self._symbolic.variables[: self._model.n_states]

    @property
    def inputs(self) -> list[Any]:
        return self._symbolic.variables[self._model.n_states :]

    @property
    def domain(self) -> Any:
        return self._symbolic.domain()

    def latex(self) -> str:
        """Return the printed form for a document that uses amsmath, with the long formulas too."""
        sheet = self._sheet(Latex(), short=False)
        return "\n\n".join([f"\\begin{{align*}}\n{_rows(sheet)}\n\\end{{align*}}", *sheet.notes]) + "\n"

    def __repr__(self) -> str:
        return self.text()

    def text(self, *, matrices: bool = True) -> str:
        """Return the printed form. Without `matrices`, it has J, R and G only if dx/dt is too long."""
        sheet = self._sheet(Text(), short=True, matrices=matrices)
        notes = [line for note in sheet.notes for line in textwrap.wrap(note, Text.width)]
        return "\n\n".join("\n".join(group) for group in (*sheet.groups, notes) if group)

    def _repr_latex_(self) -> str:
        sheet = self._sheet(Latex(), short=True)
        return "\n\n".join([f"$$\\begin{{aligned}}\n{_rows(sheet)}\n\\end{{aligned}}$$", *sheet.notes])

    @cached_property
    def _symbolic(self) -> "Symbolic":
        from torchph.export.symbolic import Symbolic

        return Symbolic(self._source, signal_names(self._model), idle_levels(self._source, self._points))

    @cached_property
    def _expanded(self) -> tuple[list[Expanded], Precision]:
        model, points = self._model, self._points
        return list(expansions(model, points, _BUDGET)), precision(model, self._source, points)

    def _sheet(self, notation: Text, *, short: bool, matrices: bool = True) -> Sheet:
        # NaN stands for a size that is not known.
        with np.errstate(all="ignore"):
            forms, allowed = self._expanded
            sheets = (Sheet(self._model, form, allowed, notation, short, matrices) for form in forms)
            return min(sheets, key=lambda sheet: sheet.size)


def _rows(sheet: Sheet) -> str:
    return " \\\\[2ex]\n".join(" \\\\\n".join(group) for group in sheet.groups)


def equations(model: PortHamiltonian) -> Equations:
    """Return the model's equations, in its own names and units. Print them, or show them in a notebook.

    The printed form is rounded to what the data supports, drops negligible terms, and names each kernel
    expansion as one function. Constants from `from_equations` keep their names there.
    Its method `latex()` returns it for a document. The attributes are SymPy
    objects with every digit. They equal the model inside `domain`, which covers the data. Beyond it the
    powers and bends of an identified model level off, and these formulas do not.

    Attributes:
        states, inputs: Lists of symbols. An input is the command as it arrives, after the delay.
        dx, y, z: Columns: dx/dt, the outputs without their offsets, and the sensors' readings.
        H, J, R, G: The energy, and the matrices.
        source: The column that a constant load or supply adds to dx/dt.
        v: The column that the ports receive. It is the inputs, unless the model has an input map.
        domain: The condition on the states and inputs under which the formulas are exact.

    Raises:
        ValueError: A part of your own cannot be traced. The message says why.
    """
    return Equations(model)
