"""The engineer's numbers as the report's tables."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from torchph.data.names import Names
from torchph.data.units import conversion
from torchph.fitting.uncertainty import normal_quantile
from torchph.model.findings import Constant
from torchph.report.balance import ARBITRARY, KINDS, Balance, Entry, Scale
from torchph.report.numbers import Dynamics, Estimate, Mode
from torchph.report.scores import BAND_LEVEL

_MOST_ROWS = 24
_INTERVALS = f"Each ± is a {BAND_LEVEL:.0%} interval. It covers the noise, but not a wrong choice of terms."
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


def constants_table(constants: Mapping[str, Constant], names: Names) -> Table:
    rows = [
        [name, _spelled(Estimate(value, normal_quantile(BAND_LEVEL) * std)), names.unit(name), remark]
        for name, (value, std) in constants.items()
        for remark in ["not determined by the log" * (std == math.inf)]
    ]
    return _shortened(["Name", "Value", "Unit", "Remark"], rows, _INTERVALS)


def dynamics_tables(found: Dynamics, units: Mapping[str, str], time: str) -> Iterator[Table]:
    unit = units.get(time, "")
    rate, cycles = (f"1/{unit}", "Hz" if unit == "s" else f"cycles/{unit}") if unit else ("", "")
    header = [_titled("Pole", rate), _titled("Time constant", unit), _titled("Natural frequency", cycles)]
    certain = all(math.isnan(mode.real.margin) for mode in found.modes)
    sentences = [
        "" if unit else f"Times are in the units of {time}.",
        "" if found.linear else "The model is nonlinear, so these are for its slopes averaged over the data.",
        "The model has no posterior, so there are no intervals." if certain else _INTERVALS,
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


def balance_table(found: Balance, units: Mapping[str, str], where: str, *, learned: bool = False) -> Table:
    """`where` says in words which run the accounts are of, and `learned` whether H came from the data."""
    rows = []
    for entry in sorted(found.entries, key=lambda entry: KINDS.index(entry.kind)):
        energy, most = float(entry.energy[-1]), "" if entry.most is None else _number(entry.most)
        share = f"{energy / found.turnover:z.1%}" if found.turnover > 0 else ""
        law = _law(entry, units, found.scale)
        rows.append([f"{entry.kind.capitalize()} {entry.where}", _number(energy), share, most, law])
    note = (
        f"Over {where}. What is supplied is either stored or lost. Shares are of all the energy that "
        "was supplied, or taken out of stores."
    )
    if found.scale == ARBITRARY:
        note += " The log does not fix the scale of the energy. A port's measured output (--output) would."
    if learned:
        note += " Other stores and laws can give the same motion, so trust the totals more than each line."
    unit = found.scale.energy
    return _shortened(["Where", f"Energy ({unit})", "Share", "Most held", "Law"], rows, note)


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
    """Return the value and its margin, both to the margin's second digit."""
    value, margin = estimate
    if not 1e-8 * abs(value) < margin < math.inf:
        return _number(value, 4)
    power, place = math.floor(math.log10(max(abs(value), margin))), math.floor(math.log10(margin)) - 1
    shift = 0 if -5 < power < 6 else power
    pair = (f"{round(own, -place) / 10**shift:z.{max(shift - place, 0)}f}" for own in estimate)
    return (f"({' ± '.join(pair)})e{shift}" if shift else " ± ".join(pair)).replace("-", "−")


def _number(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):z.6g}".replace("e-0", "e-").replace("e+0", "e").replace("-", "−")


def _titled(title: str, unit: str) -> str:
    return f"{title} ({unit})" if unit else title


def _shortened(header: list[str], rows: list[list[str]], note: str) -> Table:
    used = [i for i in range(len(header)) if any(row[i] for row in rows)]
    header, *rows = ([row[i] for i in used] for row in (header, *rows))
    more = f" scores.json has {len(rows) - _MOST_ROWS} more rows." * (len(rows) > _MOST_ROWS)
    return Table([header, *rows[:_MOST_ROWS]], (note + more).strip())
