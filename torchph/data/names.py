"""The names and units of a system's signals."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from torchph.data.arrays import Array
from torchph.data.units import split_unit
from torchph.released import Record

LETTERS = {"states": "x", "inputs": "u", "outputs": "y", "sensors": "z"}


@dataclass(frozen=True, kw_only=True)
class Names(Record):
    """Column names. A group left empty is numbered: x1, x2, ..., u1, ..., y1, ..., z1, ...

    Data meets a model, or another log, by these names, and is converted where both state a unit. Two
    `Names` are equal if they name the same columns, whatever their `units` and `dt`.

    Attributes:
        units: The unit of any column, by its name. A name such as "level (cm)" needs no entry.
        dt: The time between rows, for logs that have no column of times.
    """

    time: str = "t"
    states: Sequence[str] = ()
    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    sensors: Sequence[str] = ()
    units: Mapping[str, str] = field(default_factory=dict, compare=False)
    dt: float | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        for group in LETTERS:
            given = getattr(self, group)
            names = (given,) if isinstance(given, str) else tuple(map(str, given))
            if len(set(names)) < len(names):
                raise ValueError(f"The {group} need different names, but are called {', '.join(names)}.")
            object.__setattr__(self, group, names)
        if not isinstance(self.units, Mapping) or not all(isinstance(u, str) for u in self.units.values()):
            raise ValueError(f"units must map names to text, as in {{'level': 'cm'}}, not {self.units!r}.")
        if self.dt is not None and not 0 < self.dt < math.inf:
            raise ValueError(f"dt must be a positive number, not {self.dt}.")
        object.__setattr__(self, "units", {str(name): unit for name, unit in self.units.items() if unit})
        object.__setattr__(self, "dt", self.dt and float(self.dt))

    def unit(self, name: str) -> str:
        """Return a column's unit, or "" if none is known."""
        own = split_unit(name)[1]
        # The brackets of force[2] hold an index.
        return self.units.get(name) or ("" if own.isdecimal() else own)


def is_numbered(names: Names, group: str) -> bool:
    """Tell whether a group has only the names that stand in for none: x1, x2, ..., hidden1 or col1."""
    pairs = enumerate(getattr(names, group), 1)
    numbered = [re.fullmatch(rf"{LETTERS[group]}{i}|(hidden|col)\d+", name) for i, name in pairs]
    return bool(numbered) and all(numbered)


def complete_names(names: Names | None, n_states: int, n_inputs: int, n_sensors: int = 0) -> Names:
    """Number the groups that have no names, and check the length of the others.

    Where there are no sensors their names are dropped, so that a log's names also suit its samples.
    """
    names, counts = names or Names(), (n_states, n_inputs, n_inputs, n_sensors)
    for (group, letter), count in zip(LETTERS.items(), counts, strict=True):
        if (given := len(getattr(names, group))) != count:
            if given and (count or group != "sensors"):
                raise ValueError(f"names lists {given} {group}, but there are {count}.")
            names = replace(names, **{group: [f"{letter}{i + 1}" for i in range(count)]})  # type: ignore
    return names


def pandas_labels(value: Array) -> tuple[str, ...]:
    """Return the names that a pandas table or column carries, if it is one and they are text."""
    table = getattr(value, "ndim", 2) == 2 and hasattr(value, "columns")
    found = tuple(value.columns) if table else (getattr(value, "name", None),)
    return found if hasattr(value, "to_numpy") and all(isinstance(own, str) and own for own in found) else ()


def in_seconds(names: Names) -> Names:
    return replace(names, units={**names.units, names.time: "s"})
