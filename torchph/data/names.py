"""The names of a system's signals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torchph.data.arrays import Array

_LETTERS = {"states": "x", "inputs": "u", "outputs": "y", "sensors": "z"}


@dataclass(frozen=True, kw_only=True)
class Names:
    """Column names. A group left empty is numbered: x1, x2, ..., u1, ..., y1, ..., z1, ..."""

    time: str = "t"
    states: Sequence[str] = ()
    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    sensors: Sequence[str] = ()

    def __post_init__(self) -> None:
        for group in _LETTERS:
            given = getattr(self, group)
            names = (given,) if isinstance(given, str) else tuple(map(str, given))
            if len(set(names)) < len(names):
                raise ValueError(f"The {group} need different names, but are called {', '.join(names)}.")
            object.__setattr__(self, group, names)

    def __repr__(self) -> str:
        shown = ", ".join(f"{group}={getattr(self, group)!r}" for group in ("time", *_LETTERS))
        return f"Names({shown})"


def complete_names(names: Names | None, n_states: int, n_inputs: int, n_sensors: int = 0) -> Names:
    """Number the groups that have no names, and check the length of the others.

    Where there are no sensors their names are dropped, so that a log's names also suit its samples.
    """
    names, counts = names or Names(), [n_states, n_inputs, n_inputs, n_sensors]
    if [len(getattr(names, group)) for group in _LETTERS] == counts:
        return names
    names = names if n_sensors else replace(names, sensors=())
    groups = {}
    for (group, letter), count in zip(_LETTERS.items(), counts, strict=True):
        given = getattr(names, group) or tuple(f"{letter}{i + 1}" for i in range(count))
        if len(given) != count:
            raise ValueError(f"names lists {len(given)} {group}, but there are {count}.")
        groups[group] = given
    return replace(names, **groups)  # type: ignore[arg-type]


def pandas_names(*, x: Array, u: Array, y: Array, z: Array = None, t: Array = None) -> Names:
    """Take the names that pandas tables and columns carry."""

    def labels(value: Array) -> tuple[str, ...]:
        if not hasattr(value, "to_numpy"):
            return ()
        found = tuple(getattr(value, "columns", [getattr(value, "name", None)]))
        return found if all(isinstance(label, str) for label in found) else ()

    return Names(
        time=(*labels(t), "t")[0], states=labels(x), inputs=labels(u), outputs=labels(y), sensors=labels(z)
    )
