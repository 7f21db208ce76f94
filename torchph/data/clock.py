"""Date stamps and times of day become seconds from the first row."""

import re
from itertools import pairwise

import numpy as np

from torchph.data.calendars import NAMED_MONTH, NUMERIC_DATE, NoCalendar, calendars
from torchph.data.cells import BadCell

_CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d+):(?P<m>\d\d)(?::(?P<s>\d\d))?(?:[.,](?P<f>\d+))?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?:(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?)\Z",
    re.IGNORECASE,
)
# A step of more than so many of the log's other steps is a jump.
_GAP = 5
_SECOND = 10**9
_DAY = 86400 * _SECOND
_ADVICE = "Write times as numbers, or as 2024-03-31 14:05:09.250."


def is_stamp(cell: str) -> bool:
    return ":" in cell or bool(NUMERIC_DATE.fullmatch(cell.strip()) or NAMED_MONTH.match(cell))


def stamp_seconds(cells: list[str]) -> np.ndarray:
    """Return the seconds since the first stamp. The sums are in whole nanoseconds, so no digit is lost."""
    dates, clocks, zoned = zip(*(_split(cell.strip(), i) for i, cell in enumerate(cells)), strict=True)
    for i in range(len(cells)):
        if zoned[i] != zoned[0] or bool(dates[i]) != bool(dates[0]):
            what = "time zone" if zoned[i] != zoned[0] else "date"
            raise BadCell(i, f"and the first row's {cells[0]!r} do not both have a {what}. {_ADVICE}")
    if not dates[0]:
        return _elapsed(_unwrapped(clocks, _DAY if cells[0].count(":") > 1 else _DAY // 24))
    try:
        found = calendars(dates, timed=len(set(clocks)) > 1)
    except NoCalendar as error:
        raise BadCell(
            dates.index(error.date), f"is not a date, or not one like those above it. {_ADVICE}"
        ) from None
    readings = {
        order: _elapsed([days[date] * _DAY + clock for date, clock in zip(dates, clocks, strict=True)])
        for order, (days, _) in found.items()
    }
    (first, times), *others = _sensible(readings, {name for name in found if found[name].rare}).items()
    for order, other in others:
        if (differ := np.flatnonzero(times != other)).size:
            raise BadCell(int(differ[0]), f"could be {first} or {order}. {_ADVICE}")
    return times


def _split(cell: str, index: int) -> tuple[str, int, bool]:
    """Return a stamp's date as text, its nanoseconds since midnight UTC, and whether it names a zone."""
    found = _CLOCK.search(cell)
    if not found:
        if ":" in cell or not is_stamp(cell):
            raise BadCell(index, f"is not a time that can be read. {_ADVICE}")
        return cell, 0, False
    date = re.sub(r"(?<=\d)T\Z", "", cell[: found.start()]).strip(" ,_-")
    hours, minutes, seconds = int(found["h"]), int(found["m"]), int(found["s"] or 0)
    if found["s"] is None and not date and not found["half"]:
        if found["f"] is None:
            raise BadCell(index, f"could be hours:minutes or minutes:seconds. {_ADVICE}")
        hours, minutes, seconds = 0, hours, minutes
    elif minutes > 59 or (date and hours > 24) or (found["f"] and not found["s"]):
        raise BadCell(index, f"is not a time of day. {_ADVICE}")
    if seconds > 60:
        raise BadCell(index, f"is not a time of day. {_ADVICE}")
    if found["half"]:
        hours = hours % 12 + (12 if found["half"][0] in "pP" else 0)
    if found["sign"]:
        minutes -= int(found["sign"] + "1") * (60 * int(found["zh"]) + int(found["zm"] or 0))
    clock = (3600 * hours + 60 * minutes + seconds) * _SECOND + int((found["f"] or "").ljust(9, "0")[:9])
    negative = not date and cell.startswith("-")
    return date, -clock if negative else clock, bool(found["utc"] or found["sign"])


def _sensible(readings: dict[str, np.ndarray], rare: set[str]) -> dict[str, np.ndarray]:
    """Return those of the named readings, each in seconds, that make sense as the clock of a log."""
    steps = {name: np.diff(times) for name, times in readings.items()}
    # A rare order is a rival only where the usual ones jump further.
    usual = min(np.abs(own).sum() for name, own in steps.items() if name not in rare)
    steps = {name: own for name, own in steps.items() if name not in rare or np.abs(own).sum() < usual}
    steps = {name: own for name, own in steps.items() if (own > 0).all()} or steps
    table = np.stack(list(steps.values()))
    # Steps that every reading agrees on show the pace. Those that differ do so by whole days.
    agreed = np.ptp(table, axis=0) < 1
    longest = _GAP * np.abs(table[0, agreed]).max(initial=0.0)
    steady = [name for name, own in steps.items() if (np.abs(own) <= longest).all()]
    return {name: readings[name] for name in steady or steps}


def _unwrapped(clocks: tuple[int, ...], period: int) -> list[int]:
    """Carry a clock without a date over midnight, or one without hours over the hour."""
    times, turns = [clocks[0]], 0
    for before, clock in pairwise(clocks):
        turns += 0 < clock + period - before <= period // 24
        times.append(clock + turns * period)
    return times


def _elapsed(nanoseconds: list[int]) -> np.ndarray:
    return np.array([(time - nanoseconds[0]) / _SECOND for time in nanoseconds])
