"""Angles that were declared as such, but are logged in degrees."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from torchph.cleaning.series import numbers
from torchph.cleaning.wraps import wrap_period
from torchph.data import Names, Samples, Trajectory

_TURN = 2 * np.pi
# Radians never step by half a turn from row to row, except to wrap. Degrees do in over this share of rows.
_LEAPING = 0.1
# One unit explains the motion better if it leaves this share of what the other does.
_BETTER = 0.8
# The rates are differences over about this share of the angle's spread, to stand out from the noise.
_STRIDE = 0.3
_DEGREES = ("deg", "degs", "degree", "degrees", "\N{DEGREE SIGN}")


def require_radians(data: Samples | Sequence[Trajectory], angles: Sequence[int]) -> None:
    """Raise if one of the states `angles` is plainly in degrees, as the model would repeat each 2π."""
    names = data.names if isinstance(data, Samples) else data[0].names
    for i in (i for i in angles if i < len(names.states)):
        if names.unit(names.states[i]).casefold() in _DEGREES:
            _refuse(names, i, "its unit says so")
        if isinstance(data, Samples):
            few = data[:: 1 + len(data) // 5000]
            if _degrees_explain(numbers(few.dx), numbers(few.x, few.u), i) < _BETTER:
                _refuse(names, i, "dx/dt does not repeat with each 6.28 of it")
        elif sign := _sign_in_logs(data, i):
            _refuse(names, i, sign)


def _sign_in_logs(logs: Sequence[Trajectory], i: int) -> str | None:
    """A rotor in radians also runs up large numbers, so those alone are no sign."""
    tables = [numbers(log.t[:, None], log.x, log.u) for log in logs]
    columns = [(own[:, 0], own[:, 1 + i]) for own in tables]
    wide = any(np.ptp(own[np.isfinite(own)]) > 2 * _TURN for _, own in columns if np.isfinite(own).any())
    if wide and (period := wrap_period(columns, logs[0].names.states[i])):
        return f"it wraps around every {period:.4g}"
    for table in tables:
        t, table = np.split(table[np.isfinite(table[:, 1 + i])], [1], 1)
        if len(angle := table[:, i]) < 3 or np.ptp(angle) < 1.1 * _TURN:
            continue
        steps = abs(np.diff(angle))
        stride = int(np.clip(_STRIDE * angle.std() / (steps.mean() + 1e-300), 1, max(len(t) // 100, 1)))
        t, table = t[::stride, 0], table[::stride]
        speed = np.gradient(table[:, i], t)
        rates = np.gradient(np.c_[table[:, : logs[0].n_states], speed], t, axis=0)
        share = _degrees_explain(rates, np.c_[table, speed], i)
        if share < _BETTER:
            return "the motion does not repeat with each 6.28 of it"
        if share < 1 / _BETTER and np.mean((steps > _TURN / 2) & (abs(steps - _TURN) > _TURN / 4)) > _LEAPING:
            return "it often moves by more than 3.14 from one row to the next"
    return None


def _degrees_explain(rates: ndarray, table: ndarray, i: int) -> float:
    """Return the error of a regression on the angle's waves in degrees, over that in radians.

    It is that of the rate for which the two differ most, and 1 if the rows cannot tell.
    """
    whole = np.isfinite(rates).all(1) & np.isfinite(table).all(1)
    rates, angle, others = rates[whole], table[whole, i], np.delete(table[whole], i, 1)
    if len(angle) < 5 * (others.shape[1] + 3) or np.ptp(angle) < 1.1 * _TURN:
        return 1.0
    errors = []
    for phase in (np.radians(angle), angle):
        design = np.c_[others, np.cos(phase), np.sin(phase)]
        design = (design - design.mean(0)) / (design.std(0) + 1e-9 * abs(design).max(0) + 1e-300)
        target = rates - rates.mean(0)
        misses = target - design @ np.linalg.lstsq(design, target)[0]
        # A rate that the other columns explain all but exactly says nothing of the angle.
        errors.append(np.hypot(misses.std(0), 0.1 * np.sqrt((rates**2).mean(0))) + 1e-300)
    return float(max(errors[0] / errors[1], key=lambda share: abs(np.log(share))))


def _refuse(names: Names, i: int, sign: str) -> None:
    raise ValueError(
        f"{names.states[i]} is declared an angle, which must be in radians, but seems to be in degrees or "
        f"counts: {sign}. Convert the column, as by multiplying it by pi/180, or do not declare it an angle."
    )
