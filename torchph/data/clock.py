"""Date stamps and times of day become seconds from the first row."""

import datetime
import re
from contextlib import suppress
from itertools import pairwise

import numpy as np

from torchph.data.cells import BadCell

_CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d+):(?P<m>\d\d)(?::(?P<s>\d\d))?(?:[.,](?P<f>\d+))?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?:(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?)\Z",
    re.IGNORECASE,
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_NAMED_MONTH = re.compile(r"(?=.*\d)(?=.*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))", re.IGNORECASE)
_ORDERS = {"year-month-day": (0, 1, 2), "day/month/year": (2, 1, 0), "month/day/year": (2, 0, 1)}
_SECOND = 10**9
_DAY = 86400 * _SECOND
_ADVICE = "Write times as numbers, or as 2024-03-31 14:05:09.250."


def is_stamp(cell: str) -> bool:
    return ":" in cell or bool(_NUMERIC_DATE.fullmatch(cell.strip()) or _NAMED_MONTH.match(cell))


def stamp_seconds(cells: list[str]) -> np.ndarray:
    """Return the seconds since the first stamp. The sums are in whole nanoseconds, so no digit is lost."""
    dates, clocks, zoned = zip(*(_split(cell.strip(), i) for i, cell in enumerate(cells)), strict=True)
    for i in range(len(cells)):
        if zoned[i] != zoned[0] or bool(dates[i]) != bool(dates[0]):
            what = "time zone" if zoned[i] != zoned[0] else "date"
            raise BadCell(i, f"and the first row's {cells[0]!r} do not both have a {what}. {_ADVICE}")
    if not dates[0]:
        return _elapsed(_unwrapped(clocks, _DAY if cells[0].count(":") > 1 else _DAY // 24))
    readings = {
        order: _elapsed([days[date] * _DAY + clock for date, clock in zip(dates, clocks, strict=True)])
        for order, days in _calendars(dates).items()
    }
    rising = {order: times for order, times in readings.items() if (np.diff(times) > 0).all()} or readings
    (first, times), *others = rising.items()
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


def _calendars(dates: tuple[str, ...]) -> dict[str, dict[str, int]]:
    """Return each date's day number, under every order of day and month that suits them all."""
    readings: dict[str, dict[str, int]] = {order: {} for order in _ORDERS}
    for date in dict.fromkeys(dates):
        for order, days in list(readings.items()):
            with suppress(ValueError, OverflowError):
                days[date] = _day(date, _ORDERS[order])
            if date not in days:
                del readings[order]
        if not readings:
            raise BadCell(dates.index(date), f"is not a date, or not one like those above it. {_ADVICE}")
    return readings


def _day(date: str, order: tuple[int, int, int]) -> int:
    found = _NUMERIC_DATE.fullmatch(date)
    if not found:
        from dateutil.parser import parse

        if not _NAMED_MONTH.match(date):
            raise ValueError(date)
        return parse(date, default=datetime.datetime(2000, 1, 1)).toordinal()
    parts = found[1], found[3], found[4]
    year, month, day = (parts[i] for i in order)
    # Nobody puts the month first between dots, or a two-digit year first between dots or slashes.
    unused = (found[2] == "." and order[1] == 0) or (found[2] != "-" and order[0] == 0 and len(year) < 4)
    if unused or len(year) not in (2, 4) or len(day) > 2:
        raise ValueError(date)
    return datetime.date(int(year) + (2000 if len(year) == 2 else 0), int(month), int(day)).toordinal()


def _unwrapped(clocks: tuple[int, ...], period: int) -> list[int]:
    """Carry a clock without a date over midnight, or one without hours over the hour."""
    times, turns = [clocks[0]], 0
    for before, clock in pairwise(clocks):
        turns += 0 < clock + period - before <= period // 24
        times.append(clock + turns * period)
    return times


def _elapsed(nanoseconds: list[int]) -> np.ndarray:
    return np.array([(time - nanoseconds[0]) / _SECOND for time in nanoseconds])
