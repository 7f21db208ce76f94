"""Date stamps, times of day and durations become seconds from the first row."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, timedelta
from decimal import Decimal
from itertools import accumulate, pairwise, product
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from torchph.data.cells import BadCell
from torchph.errors import DataWarning

_CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d+):(?P<m>\d\d)(?::(?P<s>[0-5]\d|60))?(?:[.,](?P<f>\d+))?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?P<zone>(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?)\Z",
    re.IGNORECASE,
)
_STAMP = re.compile(r".*:|\s*\d+([-/.]) ?\d\d?\1 ?\d|(?=.*\d).*[a-z]{3}", re.IGNORECASE)
_DURATION = re.compile(r"(-?\d+) days?[ ,+]*")
_MONTH_DAY, _HOUR, _SIXTY = r"(0[1-9]|1[0-2])([0-2]\d|3[01])", r"([01]\d|2[0-3])", r"([0-5]\d)"
_COMPACT = (
    rf"((?:19|20)\d\d){_MONTH_DAY}(?:[T_ -]?{_HOUR}{_SIXTY}?{_SIXTY}?)?"
    r"(?(6)[.,]?((?<=\D)\d+|\d{3})?|(?:\.0)?)",
    rf"(\d\d){_MONTH_DAY}[T_ -]?{_HOUR}{_SIXTY}{_SIXTY}(?:[.,](\d+))?",
)
# The formats of `strptime` under each order, for a date whose parts are separated by spaces.
_CERTAIN = ("%Y %m %d", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%b %d %y", "%b %Y")
_DMY, _MDY, _YMD = "day/month/year", "month/day/year", "year-month-day"
_ORDERS = {_DMY: (*_CERTAIN, "%d %m %Y", "%d %m %y", "%d %b %y"), _MDY: (*_CERTAIN, "%m %d %Y", "%m %d %y")}
_ORDERS[_YMD] = ("%y %m %d", "%y %b %d")
_NO_YEAR = {"in a common year": 2001, "in a leap year": 2000, "in the year before a leap year": 2003}
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th|t)\b|\b(of|on|at|(mon|tue|wed|thu|fri|sat|sun)[a-z]*)\b")
_UNIX_UNITS = {1000**k: f"Unix time in {word}seconds" for k, word in enumerate(("milli", "micro", "nano"), 1)}
# The first day of the year 2000, in two ways to count days, and the seconds that loggers leave between rows.
_DAY_COUNTS = {"a spreadsheet's date": 36526, "a MATLAB datenum": 730486}
_LOGGER_STEPS = np.outer([1, 60], [1, 2, 3, 4, 5, 6, 10, 15, 20, 30, 60, 120])
_SECOND, _DAY = 10**9, 86400 * 10**9
_ADVICE = "Write times as numbers, or as 2024-03-31 14:05:09.250."


def as_stamps(cells: np.ndarray) -> list[str] | None:
    """Return the cells as stamps, if they are. Compact ones, such as 20240301105959, get their colons."""
    head = [str(cell).strip() for cell in cells[:100].tolist()]
    for compact in (re.compile(form + r"(Z|[-+]\d{4})?") for form in _COMPACT):
        if all(map(compact.fullmatch, head)):
            spelled = "{}-{}-{} {:0>2}:{:0>2}:{:0>2}.{:0>1}{}".format
            found = (compact.fullmatch(str(cell).strip()) for cell in cells.tolist())
            return [spelled(*parts.groups("")) if parts else "" for parts in found]
    stamped = cells.dtype.kind == "T" and 2 * sum(bool(_STAMP.match(cell)) for cell in head) > len(head)
    return cells.tolist() if stamped else None


def array_seconds(stamps: np.ndarray) -> tuple[np.ndarray, list[datetime]]:
    """Return NumPy's dates or durations as seconds since the first, and its date if it has one."""
    starts = stamps[:1].astype("M8[us]").tolist() if stamps.dtype.kind == "M" else []
    return (stamps - stamps[:1]) / np.timedelta64(1, "s"), starts


def stamp_seconds(cells: list[str]) -> tuple[np.ndarray, list[datetime]]:
    """Return the seconds since the first stamp, with no digit lost, and the local dates that it may be."""
    dates, clocks, zoned = zip(*(_split(cell.strip(), i) for i, cell in enumerate(cells)), strict=True)
    if any(map(_DURATION.fullmatch, set(dates))):
        counts = (found[1] if (found := _DURATION.fullmatch(text)) else 0 for text in dates)
        return _elapsed([int(days) * _DAY + clock for days, clock in zip(counts, clocks, strict=True)]), []
    for i in range(len(cells)):
        if zoned[i] != zoned[0] or bool(dates[i]) != bool(dates[0]):
            what = "time zone" if zoned[i] != zoned[0] else "date"
            raise BadCell(i, f"and the first row's {cells[0]!r} do not both have a {what}. {_ADVICE}")
    if not dates[0]:
        # A clock without a date is carried over midnight, and one without hours over the hour.
        period = _DAY if cells[0].count(":") > 1 else _DAY // 24
        turns = accumulate((0 < b + period - a <= period // 24 for a, b in pairwise(clocks)), initial=0)
        return _elapsed([clock + k * period for clock, k in zip(clocks, turns, strict=True)]), []
    # Few people put the month first between dots, or a short year first but between dashes.
    rare = {_MDY} if re.match(r"\d+\.", dates[0]) else set()
    rare |= set() if re.match(r"\d+-\d", dates[0]) else {_YMD}
    calendars = _calendars(dates, rare, timed=any(clocks))
    readings = {
        order: _elapsed([days[text] * _DAY + clock for text, clock in zip(dates, clocks, strict=True)])
        for order, days in calendars.items()
    }
    first, *others = _sensible({order: np.diff(times) for order, times in readings.items()}, rare)
    for other in others:
        if (differ := np.flatnonzero(readings[first] != readings[other])).size:
            raise BadCell(int(differ[0]), f"could be {first} or {other}. {_ADVICE}")
    local = {calendars[own][dates[0]] for own in (first, *others) if own not in _NO_YEAR and not zoned[0]}
    return readings[first], [datetime.fromordinal(day) + timedelta(0, clocks[0] / _SECOND) for day in local]


def counted_seconds(cells: np.ndarray, unit: str) -> tuple[np.ndarray, str, list[datetime]]:
    """Return numbers as times, what they were if they have become seconds, and any date of the first."""
    times = cells.astype(np.float64)
    if len(times) < 2 or not np.isfinite(times).all():
        return times, "", []
    # A clock that counts from a distant epoch leaves a float few digits for the step.
    if abs(times[0]) >= 1e8:
        ticks = next((ticks for ticks in _UNIX_UNITS if 1.2e9 < times[0] / ticks < 2.2e9), 1)
        exact = [Decimal(str(cell)) for cell in cells.tolist()]
        seconds = np.array([float((time - exact[0]) / ticks) for time in exact])
        return seconds, _UNIX_UNITS.get(ticks, ""), []
    kind = next((kind for kind, day in _DAY_COUNTS.items() if 0 < times[0] - day < 36525), "")
    if not kind or unit or not len(steps := np.diff(np.unique(times))):
        return times, "", []
    step = steps[steps < 2.5 * np.median(steps)].mean()
    if step < 9e-6 or np.isclose(86400 * step, _LOGGER_STEPS, rtol=3e-3).any():
        seconds = 86400 * (times - times[0])
        start = datetime(2000, 1, 1) + timedelta(times[0] - _DAY_COUNTS[kind], milliseconds=0.05)
        return seconds.round(3) if np.allclose(seconds.round(3), seconds, 0, 3e-5) else seconds, kind, [start]
    if step < 9e-4 and not np.isclose(step, float(f"{step:.1e}"), 1e-3, 0):
        raise BadCell(0, f"could be {kind} or a plain number. Give its unit in the header: t (d), or t (s).")
    return times, "", []


def without_daylight_saving(
    times: np.ndarray, starts: list[datetime], where: Callable[[int], str]
) -> np.ndarray:
    """Return the seconds that have truly passed on a local clock. `where` names a row in the warning.

    A step counts if it is an hour off the log's usual one, just where some time zone moves its clocks.
    """
    steps, added = np.diff(times), np.zeros(len(times))
    usual = np.quantile(steps[steps > 0], 0.5, method="lower") if (steps > 0).any() else 0
    for hour in (3600, -3600):
        near = (steps >= hour) & (abs(steps - hour - usual) < min(1800, 60 + 5 * usual))
        zones = list(map(ZoneInfo, available_timezones())) if starts and near.any() else []
        for i, start in product(np.flatnonzero(near)[:500], starts):
            a, b = ((start + timedelta(seconds=times[i + k])).replace(fold=k) for k in (0, 1))
            spans = [b.replace(tzinfo=z).timestamp() - a.replace(tzinfo=z).timestamp() for z in zones]
            if np.isclose(spans, steps[i] - hour, 0, 1).any():
                added[i + 1] = hour
    if added.any():
        message = f"{where(int(np.flatnonzero(added)[0]))}: the clock moves by an hour for daylight saving"
        if (steps < added[1:]).any():
            raise ValueError(f"{message}, and the rows are not in order of time. Sort them, or add the zone.")
        warnings.warn(DataWarning(f"{message}, which is undone.", "time_units"), stacklevel=2)
    return times - added.cumsum()


def _split(cell: str, index: int) -> tuple[str, int, bool]:
    """Return a stamp's date as text, its nanoseconds since midnight UTC, and whether it names a zone."""
    if not (found := _CLOCK.search(cell)):
        if ":" in cell or not _STAMP.match(cell):
            raise BadCell(index, f"is not a time that can be read. {_ADVICE}")
        return cell, 0, False
    day = cell[: found.start()].rstrip(" ,_-")
    hours, minutes, seconds = int(found["h"]), int(found["m"]), int(found["s"] or 0)
    if found["s"] is None and not day and not found["half"]:
        if found["f"] is None:
            raise BadCell(index, f"could be hours:minutes or minutes:seconds. {_ADVICE}")
        hours, minutes, seconds = 0, hours, minutes
    elif minutes > 59 or (day and hours > 24) or (found["f"] and not found["s"]):
        raise BadCell(index, f"is not a time of day. {_ADVICE}")
    if found["half"]:
        hours = hours % 12 + (12 if found["half"][0] in "pP" else 0)
    if found["sign"]:
        minutes -= int(found["sign"] + "1") * (60 * int(found["zh"]) + int(found["zm"] or 0))
    clock = (3600 * hours + 60 * minutes + seconds) * _SECOND + int((found["f"] or "").ljust(9, "0")[:9])
    return day, -clock if not day and cell.startswith("-") else clock, bool(found["zone"])


def _calendars(dates: tuple[str, ...], rare: set[str], *, timed: bool) -> dict[str, dict[str, int]]:
    """Return each date's day number, under every order that suits them all."""
    orders = _ORDERS | dict.fromkeys(_NO_YEAR if timed else (), ("%b %d %Y", "%d %b %Y"))
    found: dict[str, dict[str, int]] = {own: {} for own in orders if timed or own not in rare & {_MDY}}
    for text in dict.fromkeys(dates):
        plain = re.sub(r"\A(\d{4}|\d\d)(\d\d)(\d\d)\b", r"\1 \2 \3", _FILLER.sub("", text.lower()))
        words = " ".join(map("".join, re.findall(r"(\d+)|([^\W\d_]{1,3})[a-z]*", plain)))
        for order, days in list(found.items()):
            # A log without years goes on from December into the next.
            last = date.fromordinal(next(reversed(days.values()), 1))
            year = last.year + (last.month == 12 and "jan" in words) if days else _NO_YEAR.get(order)
            for form in orders[order]:
                with suppress(ValueError):
                    days[text] = datetime.strptime(words + f" {year}" * (order in _NO_YEAR), form).toordinal()
                    break
            else:
                del found[order]
        if found.keys() <= rare:
            raise BadCell(dates.index(text), f"is not a date, or not one like those above it. {_ADVICE}")
    return found


def _sensible(steps: dict[str, np.ndarray], rare: set[str]) -> list[str]:
    """Return those of the named readings, given by their steps, that make sense as the clock of a log."""
    # A rare order is a rival only where the usual ones jump further. Daylight saving can take an hour back.
    usual = min(np.abs(own).sum() for name, own in steps.items() if name not in rare)
    steps = {name: own for name, own in steps.items() if name not in rare or np.abs(own).sum() < usual}
    steps = {name: own for name, own in steps.items() if (own >= -3600).all()} or steps
    table = np.stack(list(steps.values()))
    # Steps that every reading agrees on show the pace, and five times the longest is a jump.
    longest = 5 * np.abs(table[0, np.ptp(table, axis=0) < 1]).max(initial=0.0)
    return [name for name, own in steps.items() if (np.abs(own) <= longest).all()] or list(steps)


def _elapsed(nanoseconds: list[int]) -> np.ndarray:
    return np.array([(time - nanoseconds[0]) / _SECOND for time in nanoseconds])
