"""The unit in a label such as "level (cm)", and conversion between units. Pint loads only if two differ."""

import functools
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

_UNIT = re.compile(r"\s*(?:[(（](.*)[)）]|\[(.*)\]| / ?(.*))\Z", re.DOTALL)
# What instruments write, and how Pint spells it: Nm is a count of yarn to Pint, and m3 is unknown.
_SPELLINGS = {r"Nm\b": "N*m", r"(?<=[a-z])(-?\d)": r"^\1", r"\A[-1]\Z": "", r"(?i)\bdeg (?=[CF]\b)": "deg"}


def split_unit(label: str) -> tuple[str, str]:
    """Split "level (cm)", "level [cm]" or "level / cm" into the signal and its unit, which may be empty."""
    found = _UNIT.search(label := label.strip())
    return (label[: found.start()], "".join(found.groups("")).strip()) if found else (label, "")


def folded(label: str) -> str:
    """Return a label without regard to case and spacing."""
    plain = unicodedata.normalize("NFKC", label).casefold()
    return re.sub(r"[\s_\-\u200b\ufeff]+", " ", plain).strip(" '\"*:")


def same_signal(name: str, labels: Sequence[str]) -> list[int]:
    """Return the labels that mean `name`: exactly, or else but for a unit, or else but for case and spacing.

    "t (s)" is the same signal as "t (ms)", but "T (inlet)" is not "T (outlet)".
    """
    stem, unit = split_unit(name)
    for spell in (str.strip, folded):
        for part in (lambda label: label, lambda label: split_unit(label)[0]):
            wanted = spell(name)
            if wanted and (found := [i for i, label in enumerate(labels) if spell(part(label)) == wanted]):
                return found
    parts = map(split_unit, labels if stem and unit else ())
    return [
        i
        for i, (other, own) in enumerate(parts)
        if folded(other) == folded(stem) and conversion(own or unit, unit)
    ]


@functools.lru_cache(maxsize=1024)
def conversion(old: str, new: str) -> tuple[float, float] | None:
    """Return (a, b) such that a value v in the unit `old` is a v + b in `new`, or None if that is unsure."""
    try:
        source, target = _parsed(old), _parsed(new)
        # Pint counts a radian as 1, and so would take Hz for rad/s. Their root units tell them apart.
        if _registry().get_root_units(source)[1] != _registry().get_root_units(target)[1]:
            return None
        low, zero, high = (_registry().convert(value, source, target) for value in (-1e3, 0.0, 1e3))
    # Pint's parser meets a word that is no unit with every sort of exception.
    except Exception:
        return None
    # Decibels are no straight line. Fifteen digits drop the rounding of Pint's chain of factors.
    straight = math.isclose(high - zero, zero - low)
    return (float(f"{(high - low) / 2e3:.15g}"), float(f"{zero:.15g}")) if straight else None


def _parsed(unit: str) -> Any:
    # Pint would work out a tower of powers, however long that takes.
    if len(unit) > 40 or unit.count("^") + unit.count("**") > 4 or re.search(r"\d\W*(\^|\*\*)", unit):
        raise ValueError(unit)
    for written, meant in _SPELLINGS.items():
        unit = re.sub(written, meant, unit)
    # Volt and RPM are units in any case, while mS is not ms.
    words = re.sub(r"[A-Za-z]{3,}", lambda word: word[0] if word[0] in _registry() else word[0].lower(), unit)
    return _registry().parse_units(words)


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
