"""The engineer's numbers as the report's tables, and as plain data for scores.json."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torchph.data.units import conversion
from torchph.report.balance import ARBITRARY, Balance, Entry, Scale
from torchph.report.numbers import Dynamics, Estimate, Mode
from torchph.report.scores import BAND_LEVEL

_MOST_ROWS = 24
# The units that a law's coefficient is known by, each with Pint's spelling.
_COEFFICIENTS = {
    **{"Ω": "ohm", "S": "siemens", "H": "henry", "F": "farad", "kg": "kg", "N": "N", "V": "V"},
    **{"N/m": "N/m", "N s/m": "N*s/m", "N m": "N*m/rad", "N m/rad": "N*m/rad/rad"},
    **{"N m s/rad": "N*m*s/rad/rad", "kg m²": "kg*m*m/rad/rad"},
}


class Table(NamedTuple):
    """`rows` of text, header first, and a `note` to stand below them."""

    rows: list[list[str]]
    note: str = ""


def dynamics_tables(found: Dynamics, units: Mapping[str, str], time: str) -> Iterator[Table]:
    unit = units.get(time, "")
    rate, cycles = (f"1/{unit}", "Hz" if unit == "s" else f"cycles/{unit}") if unit else ("", "")
    header = [_titled("Pole", rate), _titled("Time constant", unit), _titled("Natural frequency", cycles)]
    certain = all(math.isnan(mode.real.margin) for mode in found.modes)
    sentences = [
        "" if unit else f"Times are in the units of {time}.",
        "" if found.linear else "The model is nonlinear, so these are for its slopes averaged over the data.",
        "The model has no posterior, so there are no intervals."
        if certain
        else f"Each ± is a {BAND_LEVEL:.0%} interval. It covers the noise, but not a wrong choice of terms.",
    ]
    rows = [_mode_row(mode) for mode in found.modes]
    yield _shortened([*header, "Damping ratio"], rows, " ".join(filter(None, sentences)))
    if found.gains:
        rows = []
        for (signal, name), gain in found.gains.items():
            ratio = f" {units.get(signal, signal)} per {units.get(name, name)}"
            ratio = ratio if signal in units or name in units else ""
            steady = "none: it integrates" if math.isnan(gain.value) else _spelled(gain) + ratio
            delay = f"{_spelled(found.delays[name])} {unit}".strip() if name in found.delays else "none"
            rows.append([name, signal, steady, delay])
        unstable = any(mode.real.value > 0 and not mode.integrates for mode in found.modes)
        note = "The model is unstable here, so it reaches these gains only under control." * unstable
        yield _shortened(["From", "To", "Steady gain", "Delay"], rows, note)


def balance_table(found: Balance, units: Mapping[str, str], where: str) -> Table:
    """`where` says in words which run the accounts are of."""
    rows = []
    for entry in sorted(found.entries, key=lambda entry: ("supplied", "stored", "lost").index(entry.kind)):
        energy = float(entry.energy[-1])
        share = f"{energy / found.turnover:z.1%}" if found.turnover > 0 else ""
        law = [
            _law(entry, units, found.scale),
            "" if entry.most is None else f"holds up to {_number(entry.most)}",
        ]
        rows.append(
            [f"{entry.kind.capitalize()} {entry.where}", _number(energy), share, "; ".join(filter(None, law))]
        )
    note = (
        f"Over {where}. What is supplied is either stored or lost. Shares are of all the energy that "
        "was supplied, or taken out of stores."
    )
    if found.scale == ARBITRARY:
        note += (
            " No port's output was measured, so the log fixes neither the scale of the energy nor exactly "
            "how it is shared. Give --output to get joules."
        )
    return _shortened(["Where", f"Energy ({found.scale.energy})", "Share", "Law"], rows, note)


def dynamics_data(found: Dynamics | None) -> dict[str, Any]:
    if found is None:
        return {"poles": [], "gains": [], "delays": {}}
    return {
        "poles": [
            {
                key: _plain(value) if isinstance(value, Estimate) else value
                for key, value in mode._asdict().items()
            }
            for mode in found.modes
        ],
        "gains": [
            {"input": name, "signal": signal, **_plain(gain)} for (signal, name), gain in found.gains.items()
        ],
        "delays": {name: _plain(delay) for name, delay in found.delays.items()},
    }


def balance_data(found: Balance | None) -> dict[str, Any] | None:
    if found is None:
        return None
    return {
        "unit": found.scale.energy,
        "from": float(found.t[0]),
        "to": float(found.t[-1]),
        **{
            kind: {
                entry.where: finite(float(entry.energy[-1])) for entry in found.entries if entry.kind == kind
            }
            for kind in ("supplied", "stored", "lost")
        },
    }


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _plain(estimate: Estimate) -> dict[str, float | None]:
    return {"value": finite(estimate.value), "margin": finite(estimate.margin)}


def _mode_row(mode: Mode) -> list[str]:
    pair = mode.imaginary.value > 0
    pole = f"({_spelled(mode.real)}) ± j({_spelled(mode.imaginary)})" if pair else _spelled(mode.real)
    if mode.integrates:
        return [pole, "too slow for the log: an integrator", "", ""]
    lasting = "does not decay" if abs(mode.damping.value) < 1e-9 else _spelled(mode.time_constant)
    lasting += ", growing" * (mode.damping.value <= -1e-9)
    return [pole, lasting, *(map(_spelled, (mode.frequency, mode.damping)) if pair else ("", ""))]


def _law(entry: Entry, units: Mapping[str, str], scale: Scale) -> str:
    if entry.formula is None:
        return ""
    (coefficient, signal, exponent, rough), stored = entry.formula, entry.kind == "stored"
    term = {1: f"|{signal}|", 2: f"{signal}²", 3: f"|{signal}|³"}[exponent]
    whole, unit = scale.energy if stored else scale.power, ""
    if whole in ("J", "W") and signal in units:
        spelled = whole + f"/({units[signal]})" * exponent
        unit = f" {whole}/({units[signal]}){('', '²', '³')[exponent - 1]}"
        for name, known in _COEFFICIENTS.items():
            if factors := conversion(spelled, known):
                coefficient, unit = coefficient * factors[0], f" {name}"
                # A coefficient in SI units goes with the signal in them.
                term += "" if math.isclose(factors[0], 1) else " in SI units"
                break
    return f"{'about ' * rough}{'½ × ' * stored}{_number(coefficient)}{unit} × {term}"


def _spelled(estimate: Estimate) -> str:
    """Return the value to the second digit of its margin."""
    value, margin = estimate
    if not (0 < margin < math.inf and 0 < abs(value) < math.inf):
        return _number(value, 4)
    digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(margin))
    if digits < -1:
        return f"0 ± {_number(margin, 2)}"
    return f"{_number(value, min(max(digits, 1), 6))} ± {_number(margin, 2)}"


def _number(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):z.6g}".replace("e-0", "e-").replace("e+0", "e").replace("-", "−")


def _titled(title: str, unit: str) -> str:
    return f"{title} ({unit})" if unit else title


def _shortened(header: list[str], rows: list[list[str]], note: str) -> Table:
    used = [i for i in range(len(header)) if any(row[i] for row in rows)]
    header, *rows = ([row[i] for i in used] for row in (header, *rows))
    more = f" scores.json has {len(rows) - _MOST_ROWS} more rows." * (len(rows) > _MOST_ROWS)
    return Table([header, *rows[:_MOST_ROWS]], (note + more).strip())
