"""Data in the order and the units of given names: a model's, or those of another log."""

import copy
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from torchph.data.arrays import Array, as_columns, as_tensor, as_times, is_clock
from torchph.data.names import LETTERS, Names, in_seconds, is_numbered, pandas_labels
from torchph.data.signals import Signals
from torchph.data.units import conversion, same_signal

Data = TypeVar("Data", bound=Signals)
_NUMBERED = re.compile(r"([xuyz]|col|hidden)\d+")


def matched(data: Data, names: Names, *, what: str = "The log", owner: str = "the model") -> Data:
    """Return a log or samples with the order, the units and the names of `names`.

    Signals go by name, and by position only where one side has mere numbers for names. Every input must
    be there, and a signal that `names` lacks is an error. A state, output or sensor that the data lacks is
    NaN, except that x ends with the last state that it has, and that y and z stay None if they are.
    A unit that only one side states is taken to hold for both. `what` and `owner` name the sides in errors.
    """
    match, tables, result = _Match(data.names, names, what, owner), data._tables(), copy.copy(data)
    places = {group: match.places(group) for group, key in LETTERS.items() if key in (*tables, "u")}
    # An input and its output are one port, so the names of either place both.
    for group, other in (("outputs", "inputs"), ("inputs", "outputs")) if "y" in tables else ():
        places[group] = places[other] if match.by_position(group) else places[group]
    while places["states"] and places["states"][-1] is None:
        places["states"].pop()
    pace = match.factors(data.names.time, names.time)[0]
    for group, key in LETTERS.items():
        if key in tables:
            setattr(result, key, match.arranged(tables[key], group, places[group]))
    if "dx" in tables:
        match.require_all("states", places["states"])
        vars(result)["dx"] = _scaled(match.arranged(tables["dx"], "states", places["states"], 0), 1 / pace)
    else:
        vars(result)["t"] = _scaled(vars(data)["t"], pace)
    states, sensors = names.states[: len(places["states"])], names.sensors if "z" in tables else ()
    dt = data.names.dt and data.names.dt * pace
    result.names = replace(names, states=states, sensors=sensors, units=match.units, dt=dt)
    return result


def matched_to_first(several: Sequence[Data], word: str) -> list[Data]:
    """Return logs or tables under the same names. Each group's names and each unit are the first stated."""
    names, results = several[0].names, []
    for i, data in enumerate(several):
        for group, own in ((group, getattr(data.names, group)) for group in LETTERS):
            if is_numbered(names, group) and own and not any(map(_NUMBERED.fullmatch, own)):
                units = dict(zip(own, map(names.unit, getattr(names, group)), strict=False))
                names = replace(names, **{group: own}, units={**units, **names.units})
        results.append(matched(data, names, what=f"{word.capitalize()} {i}", owner=f"{word} 0"))
        names = results[-1].names
    names = replace(names, dt=names.dt if all(data.names.dt == names.dt for data in results) else None)
    for data in results:
        data.names = names
    return results


def matched_columns(value: Array, names: Names, group: str = "inputs", *, what: str = "u") -> Array:
    """Return a pandas table, column or row as a tensor with the order and units of a whole group of `names`.

    Other columns are left out. A value that carries no names comes back as it is.
    """
    row = getattr(value, "ndim", 0) == 1 and hasattr(value, "iloc") and pandas_labels(value.to_frame().T)
    if not (labels := row or pandas_labels(value)):
        return value
    match = _Match(Names(**{group: labels}), names, what)  # type: ignore[arg-type]
    chosen = [labels[i] for i in match.require_all(group, match.places(group, spare=True))]
    table = as_tensor(value[chosen], what) if row or value.ndim == 2 else as_columns(value, what)
    match.given = Names(**{group: chosen})  # type: ignore[arg-type]
    return match.arranged(table, group, range(len(chosen)))


def matched_times(t: Array, names: Names) -> Array:
    """Return times in the unit of `names`, if they are a pandas column with a unit, dates or durations."""
    given = Names(time=(*pandas_labels(t), "t")[0])
    pace = _Match(in_seconds(given) if is_clock(t) else given, names, "t").factors(given.time, names.time)[0]
    return t if pace == 1 else _scaled(as_times(t), pace)


class _Match:
    """The way from the `given` signals to those of `names`. `units` gains any that only the first state."""

    def __init__(self, given: Names, names: Names, what: str, owner: str = "the model") -> None:
        self.given, self.names, self.what, self.owner, self.units = given, names, what, owner, {**names.units}

    def by_position(self, group: str) -> bool:
        return is_numbered(self.given, group) or is_numbered(self.names, group)

    def places(self, group: str, *, spare: bool = False) -> list[int | None]:
        """Return the given column for each of a group's names. If `spare`, given columns may be left over."""
        labels, wanted = getattr(self.given, group), getattr(self.names, group)
        # The columns of a file without a header are called by their places in that file alone.
        headless = len(labels) == len(wanted) and all(re.fullmatch(r"col\d+", label) for label in labels)
        if labels == wanted or headless:
            return list(range(len(labels)))
        free = ["" if label in wanted else label for label in labels]
        found = [[labels.index(name)] if name in labels else same_signal(name, free) for name in wanted]
        places = [own[0] if len(own) == 1 and found.count(own) == 1 else None for own in found]
        unplaced = [label for i, label in enumerate(labels) if i not in places]
        if (None in places if spare else unplaced) and self.by_position(group):
            if len(labels) > len(wanted) or (len(labels) < len(wanted) and group != "states"):
                given = f"{len(labels)} {group}"
                raise ValueError(f"{self.what} has {given}, but {self.owner} has {len(wanted)}.")
            return [i if i < len(labels) else None for i in range(len(wanted))]
        if group == "inputs":
            self.require_all(group, places)
        if unplaced and not spare:
            raise ValueError(
                f"{self.what} has the {group[:-1]} {unplaced[0]!r}, but the {group} of {self.owner} are "
                f"{list(wanted)}. Signals go by name, so rename it or leave it out."
            )
        return places

    def require_all(self, group: str, places: list) -> list[int]:
        if None in places:
            name, labels = getattr(self.names, group)[places.index(None)], list(getattr(self.given, group))
            zeros = ", as zeros if it was not driven" if group == "inputs" else ""
            raise ValueError(
                f"{self.what} lacks the {group[:-1]} {name!r} of {self.owner}. Signals go by name, and it "
                f"has {labels or 'none'}. Rename that column, or add it{zeros}."
            )
        return places

    def factors(self, label: str, name: str) -> tuple[float, float]:
        """Return the scale and the offset from a given signal to a named one."""
        old, new = self.given.unit(label), self.names.unit(name)
        if old and not new:
            self.units[name] = old
        if factors := conversion(old, new) if old and new and old != new else (1.0, 0.0):
            return factors
        raise ValueError(
            f"{self.what} has {label!r} in {old!r}, but {self.owner} has it in {new!r}, and there is no sure "
            f"way to convert the one to the other. Give it in {new!r}, and label it so."
        )

    def arranged(self, table: Tensor, group: str, places: Sequence[int | None], offset: int = 1) -> Tensor:
        """Return the columns at `places` in their new units. A table that needs nothing is not copied."""
        labels, pairs = getattr(self.given, group), zip(places, getattr(self.names, group), strict=False)
        factors = {i: self.factors(labels[i], name) for i, name in pairs if i is not None}
        if list(places) == list(range(table.shape[-1])) and set(factors.values()) <= {(1.0, 0.0)}:
            return table
        columns: dict = {i: _scaled(table[..., i], a) + offset * b for i, (a, b) in factors.items()}
        return torch.stack([columns.get(i, table.new_full(table.shape[:-1], torch.nan)) for i in places], -1)


def _scaled(values: Tensor, scale: float) -> Tensor:
    # 9 / 1000 is the float 0.009, which 9 * 0.001 is not.
    whole = math.isclose(round(1 / scale) * scale, 1, rel_tol=1e-13)
    return values if scale == 1 else values / round(1 / scale) if whole else values * scale
