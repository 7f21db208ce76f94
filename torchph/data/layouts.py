"""Logs that are not one row for each time: long form, rows that share a stamp, and a count of rows."""

import re
from collections.abc import Sequence

import numpy as np

from torchph.data.cells import is_missing, is_word
from torchph.data.headers import Wanted, matches
from torchph.data.table import TEXT, Table
from torchph.data.units import conversion, folded, split_unit

_VALUE = re.compile(r"(\w+ )?(value|val|state|reading|mean|data)")
_STEP = r"(?:[xt] ?)?inc(?:rement)?|(?:\w+ )?interval|(?:sampl\w+|time) ?(?:period|time|step)|delta.?[xt]|dt"
_RATE = r"sampl\w+.?(?:rate|freq\w*)|fs"
# A setting's name and a unit in brackets, then its value and a unit after that.
_SETTING = (
    r"(?:^|\t)[#%/! ]*(?:{}) ?(?:[(\[](\S+)[)\]])?[ \t:=]+([-+]?\d+[.,]?\d*(?:e[-+]?\d+)?)[ \t]?([^\d\s]\S*)?"
)


def from_long_form(table: Table, time: str, wanted: Wanted, held: Sequence[str]) -> bool:
    """Give a column to each signal that a column names, if one does. Those in `held` keep their values."""
    names = [name for name in (*wanted.names, *wanted.optional) if name != time]
    others = {label: cells for label, cells in table.columns.items() if label != time}
    for keys in (cells for cells in others.values() if cells.dtype == TEXT and is_word(cells[0])):
        signals = list(dict.fromkeys(keys.tolist()))[:10_000]
        found = {name: signals[own[0]] for name in names if len(own := matches(name, signals)) == 1}
        if found and set(wanted.names) <= {time, *found}:
            break
    else:
        return False
    kept = np.flatnonzero(np.logical_or.reduce([keys == signal for signal in found.values()]))
    numeric = [label for label, cells in others.items() if not is_word(str(cells[kept[0]]))]
    if len(values := [label for label in others if _VALUE.fullmatch(folded(label))] or numeric) != 1:
        raise ValueError(f"{table.source} has one row for each reading. Call its column of readings 'value'.")
    units = next((cells for label, cells in others.items() if folded(label).startswith("unit")), None)
    times = table.clock(time)
    kept = kept[np.argsort(times[kept], kind="stable")]
    table.rows, table.columns = table.rows[kept], {time: table.columns[time][kept]}
    table.clocks[time] = times[kept] - (times[kept[0]] if times[0] == 0 else 0)
    # A command is written only when it changes, and stands from the first row of that stamp.
    stamp_ends = np.searchsorted(times[kept], times[kept], side="right") - 1
    for name, signal in found.items():
        own, cells = keys[kept] == signal, others[values[0]][kept]
        stated = set() if units is None else set(units[kept[own]].tolist()) - {""}
        if len(stated) > 1:
            raise ValueError(f"{table.source} has {name!r} in several units: {', '.join(sorted(stated))}.")
        table.units[name] = str(stated.pop()) if stated else split_unit(signal)[1]
        latest = np.where(own, np.arange(len(own)), -1)
        if name in held:
            latest = np.where(own, latest, np.maximum.accumulate(latest)[stamp_ends])
        table.columns[name] = np.where(latest >= 0, cells[latest], "" if cells.dtype == TEXT else np.nan)
    return True


def merge_shared_stamps(table: Table, time: str) -> None:
    """Make one row of those that share a stamp, unless they disagree on a value."""
    times = table.clock(time)
    if (first := np.r_[True, np.diff(times) != 0]).all():
        return
    group, merged, disagree = first.cumsum() - 1, {}, np.zeros(len(times), bool)
    for name, cells in table.columns.items():
        there = np.array([name != time and not is_missing(str(cell)) for cell in cells.tolist()])
        merged[name] = cells[first]
        merged[name][group[there]] = cells[there]
        disagree |= there & (merged[name][group] != cells)
    # The rows of a stamp in dispute stay apart, so that the clock is refused at those rows.
    kept = np.flatnonzero(first | np.isin(group, group[disagree]))
    table.columns = {name: cells[group[kept]] for name, cells in merged.items()}
    table.rows, table.clocks[time] = table.rows[kept], times[kept]


def apply_stated_step(table: Table, time: str) -> None:
    """Turn a column that only counts the rows into times, if the file states their step or their rate."""
    counts, unit = table.clock(time), table.units.get(time, "")
    if len(counts) < 2 or (np.diff(counts) != 1).any() or re.search(r"^t\b|time|sec", folded(time)):
        return
    steps = set()
    for setting, base, power in ((_STEP, "s", 1), (_RATE, "Hz", -1)):
        for before, number, after in re.findall(_SETTING.format(setting), table.preamble, re.I | re.M):
            scale = conversion(re.sub(r"Sa?/s", "Hz", before or after or base), base)
            value = scale[0] * _float(number) if scale else 0
            steps.add(f"{value**power:.12g}" if value > 0 else "")
    if not steps or (unit and conversion(unit, "s")):
        return
    if len(steps) > 1 or "" in steps:
        raise ValueError(f"{table.source}: {time!r} counts rows, and the step is not clear. Give it as dt.")
    start = re.search(_SETTING.format("start|x0") + "$", table.preamble, re.I | re.M)
    table.clocks[time] = _float(start[2] if start else "0") + float(steps.pop()) * counts
    table.columns[time], table.units[time], table.dated = table.clocks[time], "s", time


def _float(number: str) -> float:
    return float(number.replace(",", "."))
