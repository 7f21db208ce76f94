"""Data in the order and the units of given names: a model's, or those of another log."""

import copy
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from torchph.data.arrays import Array, as_columns, as_tensor, as_times
from torchph.data.names import Names, is_numbered, pandas_labels, time_names
from torchph.data.units import conversion, same_signal

if TYPE_CHECKING:
    from torchph.data import Samples, Trajectory

Data = TypeVar("Data", "Trajectory", "Samples")
_NUMBERED = r"([xuyz]|col|hidden)\d+"


def matched(data: Data, names: Names, *, what: str = "The log", owner: str = "the model") -> Data:
    """Return a log or samples with the order, the units and the names of `names`.

    Signals go by name, and by position only where one side has mere numbers for names. Every input must
    be there, and a signal that `names` lacks is an error. A state, output or sensor that the data lacks is
    NaN, except that x ends with the last state that it has, and that y and z stay None if they are.
    A unit that only one side states is taken to hold for both. `what` and `owner` name the sides in errors.
    """
    given, sides = data.names, (what, owner)
    signals = {"states": "x", "inputs": "u", "outputs": "y", "sensors": "z"}
    signals = {group: key for group, key in signals.items() if getattr(data, key, None) is not None}
    places = {group: _places(given, names, group, sides) for group in {"inputs": "u"} | signals}
    if "outputs" in places:
        # An input and its output are one port, so the names of either place both.
        for group, other in (("outputs", "inputs"), ("inputs", "outputs")):
            if is_numbered(given, group) or is_numbered(names, group):
                places[group] = places[other]
    while places["states"] and places["states"][-1] is None:
        places["states"].pop()
    result, units = copy.copy(data), dict(names.units)
    pace = _factors(given, given.time, names, names.time, units, sides)[0]
    for group, key in signals.items():
        factors = [
            (1.0, 0.0) if i is None else _factors(given, getattr(given, group)[i], names, name, units, sides)
            for name, i in zip(getattr(names, group), places[group], strict=False)
        ]
        setattr(result, key, _arranged(getattr(data, key), places[group], factors))
        if key == "x" and hasattr(data, "dx"):
            if None in places[group]:
                raise _missing(given, names, group, places[group].index(None), sides)
            vars(result)["dx"] = _arranged(data.dx, places[group], [(a / pace, 0.0) for a, _ in factors])
    if hasattr(data, "t") and pace != 1:
        vars(result)["t"] = _scaled(data.t, pace)
    result.names = replace(
        names,
        states=names.states[: len(places["states"])],
        sensors=names.sensors if "sensors" in signals else (),
        units=units,
        dt=given.dt and given.dt * pace,
    )
    return result


def matched_to_first(several: Sequence[Data], word: str) -> list[Data]:
    """Return logs or tables under the same names. Each group's names and each unit are the first stated."""
    names, results = several[0].names, []
    for i, data in enumerate(several):
        for group in ("states", "inputs", "outputs", "sensors"):
            own = getattr(data.names, group)
            if is_numbered(names, group) and own and not any(re.fullmatch(_NUMBERED, name) for name in own):
                pairs = zip(getattr(names, group), own, strict=False)
                units = {new: names.unit(old) for old, new in pairs if names.unit(old)}
                names = replace(names, **{group: own}, units={**names.units, **units})
        results.append(matched(data, names, what=f"{word.capitalize()} {i}", owner=f"{word} 0"))
        names = results[-1].names
    steps = {data.names.dt for data in results}
    names = replace(names, dt=steps.pop() if len(steps) == 1 else None)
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
    given, sides = Names(**{group: labels}), (what, "the model")  # type: ignore[arg-type]
    places = _places(given, names, group, sides, spare=True)
    if None in places:
        raise _missing(given, names, group, places.index(None), sides)
    chosen = [labels[i] for i in places if i is not None]
    table = as_tensor(value[chosen], what) if row or value.ndim == 2 else as_columns(value, what)
    pairs = zip(chosen, getattr(names, group), strict=True)
    return _arranged(table, range(len(chosen)), [_factors(given, a, names, b, {}, sides) for a, b in pairs])


def matched_times(t: Array, names: Names) -> Array:
    """Return times in the unit of `names`, if they are a pandas column with a unit, dates or durations."""
    given = time_names(t, Names(time=(*pandas_labels(t), "t")[0]))
    pace = _factors(given, given.time, names, names.time, {}, ("t", "the model"))[0]
    return t if pace == 1 else _scaled(as_times(t), pace)


def _places(
    given: Names, names: Names, group: str, sides: tuple[str, str], *, spare: bool = False
) -> list[int | None]:
    """Return the given column for each of a group's names. If `spare`, given columns may be left over."""
    labels, wanted = getattr(given, group), getattr(names, group)
    # The columns of a file without a header are called by their places in that file alone.
    headless = len(labels) == len(wanted) and all(re.fullmatch(r"col\d+", label) for label in labels)
    if labels == wanted or headless:
        return list(range(len(labels)))
    free = ["" if label in wanted else label for label in labels]
    found = [[labels.index(name)] if name in labels else same_signal(name, free) for name in wanted]
    places = [own[0] if len(own) == 1 and found.count(own) == 1 else None for own in found]
    unplaced = [label for i, label in enumerate(labels) if i not in places]
    if (None in places if spare else unplaced) and (is_numbered(given, group) or is_numbered(names, group)):
        if len(labels) > len(wanted) or (len(labels) < len(wanted) and group != "states"):
            raise ValueError(f"{sides[0]} has {len(labels)} {group}, but {sides[1]} has {len(wanted)}.")
        return [i if i < len(labels) else None for i in range(len(wanted))]
    if None in places and group == "inputs":
        raise _missing(given, names, group, places.index(None), sides)
    if unplaced and not spare:
        raise ValueError(
            f"{sides[0]} has the {group[:-1]} {unplaced[0]!r}, but the {group} of {sides[1]} are "
            f"{_listed(wanted)}. Signals go by name, so rename it or leave it out."
        )
    return places


def _missing(given: Names, names: Names, group: str, i: int, sides: tuple[str, str]) -> ValueError:
    advice = "Rename that column" if getattr(given, group) else "Add it"
    zeros = ", or give zeros if it was not driven" if group == "inputs" else ""
    return ValueError(
        f"{sides[0]} lacks the {group[:-1]} {getattr(names, group)[i]!r} of {sides[1]}. Signals go by name, "
        f"and it has {_listed(getattr(given, group))}. {advice}{zeros}."
    )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names)) or "none"


def _factors(
    given: Names, label: str, names: Names, name: str, units: dict[str, str], sides: tuple[str, str]
) -> tuple[float, float]:
    """Return the scale and offset from a given signal to a named one. `units` gains a unit that it lacks."""
    old, new = given.unit(label), names.unit(name)
    if old and not new:
        units[name] = old
    if not old or not new or old == new:
        return 1.0, 0.0
    if factors := conversion(old, new):
        return factors
    raise ValueError(
        f"{sides[0]} has {label!r} in {old!r}, but {sides[1]} has it in {new!r}, and there is no sure way to "
        f"convert the one to the other. Give it in {new!r}, and label it so."
    )


def _arranged(table: Tensor, places: Sequence[int | None], factors: list[tuple[float, float]]) -> Tensor:
    """Return the columns at `places`, each scaled and offset. A table that needs nothing is not copied."""
    if list(places) == list(range(table.shape[-1])) and set(factors) <= {(1.0, 0.0)}:
        return table
    absent = table.new_full(table.shape[:-1], torch.nan)
    pairs = zip(places, factors, strict=True)
    return torch.stack([absent if i is None else _scaled(table[..., i], a) + b for i, (a, b) in pairs], -1)


def _scaled(values: Tensor, scale: float) -> Tensor:
    # 9 / 1000 is the float 0.009, which 9 * 0.001 is not.
    whole = round(1 / scale)
    return values / whole if math.isclose(whole * scale, 1, rel_tol=1e-13) else values * scale
