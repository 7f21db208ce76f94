"""Every way in which a column of dates can be read."""

import datetime
import re
from collections.abc import Iterable
from typing import NamedTuple

NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
NAMED_MONTH = re.compile(r"(?=.*\d)(?=.*(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))", re.I)

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_FILLERS = re.compile(r"st|nd|rd|th|of|on|at|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?")
_YMD, _DMY, _MDY = "year-month-day", "day/month/year", "month/day/year"
# A log without years starts in one of these.
_YEARS = {"in a common year": 2001, "in a leap year": 2000, "in the year before a leap year": 2003}


class Date(NamedTuple):
    """One reading of a date. The year is None if none was written, and `rare` marks an unusual order."""

    year: int | None
    month: int
    day: int
    rare: bool = False


class Calendar(NamedTuple):
    """Each date's day number under one reading, and whether few people would mean that reading."""

    days: dict[str, int]
    rare: bool


class NoCalendar(Exception):
    """No usual reading suits `date` and all those before it."""

    def __init__(self, date: str) -> None:
        super().__init__(date)
        self.date = date


def calendars(dates: Iterable[str], *, timed: bool) -> dict[str, Calendar]:
    """Return the readings that suit all the dates, by name. They are `timed` if their time of day varies."""
    found: dict[str, Calendar] | None = None
    latest: dict[str, datetime.date] = {}
    for text in dict.fromkeys(dates):
        own = {}
        for name, date in _readings(text, timed).items():
            if found is not None and name not in found:
                continue
            try:
                latest[name] = _placed(date, name, latest.get(name))
            except ValueError:
                continue
            days, rare = ({}, False) if found is None else found[name]
            days[text] = latest[name].toordinal()
            own[name] = Calendar(days, rare or date.rare)
        if all(calendar.rare for calendar in own.values()):
            raise NoCalendar(text)
        found = own
    return found or {}


def _placed(date: Date, name: str, before: datetime.date | None) -> datetime.date:
    year = date.year
    if year is None:
        year = _YEARS[name] if before is None else before.year + ((before.month, date.month) == (12, 1))
    return datetime.date(year, date.month, date.day)


def _readings(text: str, timed: bool) -> dict[str, Date]:
    if not (found := NUMERIC_DATE.fullmatch(text)):
        return _named_readings(text, timed)
    first, mark, middle, last = found.groups()
    ways = _dated(_YMD, first, middle, last, rare=mark != "-" and len(first) < 4)
    ways |= _dated(_DMY, last, middle, first)
    # Between dots, 01.01, 01.02, 01.03 are months, unless they belong to a log that runs through the day.
    return ways | _dated(_MDY, last, first, middle, rare=mark == ".") if mark != "." or timed else ways


def _named_readings(text: str, timed: bool) -> dict[str, Date]:
    words = [word for word in re.findall(r"\d+|[^\W\d_]+", text.lower()) if not _FILLERS.fullmatch(word)]
    numbers, names = [word for word in words if word.isdecimal()], [w for w in words if not w.isdecimal()]
    months = [k + 1 for k, month in enumerate(_MONTHS) if len(names) == 1 and month.startswith(names[0])]
    if not months or len(names[0]) < 3 or len(numbers) not in (1, 2):
        return {}
    month, leading = str(months[0]), words[0] == names[0]
    if len(numbers) == 2:
        ways = _dated(_DMY, numbers[1], month, numbers[0])
        rare = len(numbers[0]) < 4
        ways |= {} if leading and rare else _dated(_YMD, numbers[0], month, numbers[1], rare=rare)
        # A year in full leaves one reading, which suits any other such date in any order.
        return dict.fromkeys((_DMY, _YMD), *ways.values()) if max(map(len, numbers)) == 4 and ways else ways
    return _short_readings(numbers[0], month, leading and not timed)


def _short_readings(number: str, month: str, monthly: bool) -> dict[str, Date]:
    """Read a month with one number: its day, or its year, as in the May-24 of a spreadsheet."""
    ways = _dated("a month and its year", number, month, "1") if monthly or len(number) == 4 else {}
    return (dict.fromkeys(_YEARS, Date(None, int(month), int(number))) if len(number) < 3 else {}) | ways


def _dated(name: str, year: str, month: str, day: str, *, rare: bool = False) -> dict[str, Date]:
    if len(year) not in (2, 4) or len(day) > 2 or len(month) > 2:
        return {}
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    return {name: Date(century + int(year), int(month), int(day), rare)}
