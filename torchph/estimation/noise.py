"""What the observer assumes: the first state, the noise of each signal, and candidates for process noise."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from torchph.data.arrays import Array, as_tensor
from torchph.model import PortHamiltonian
from torchph.model.typical import typical

# Shares of a signal's spread: its noise if the model knows of none, and the least that is believed.
_USUAL_NOISE, _LEAST_NOISE = 1e-2, 1e-6
# The first state may be this many spreads from the middle of the data.
_WIDE = 3.0
# The candidates let the states drift, over the model's own time scale, by between this share of the best
# sensor's relative noise and their whole spread.
_LEAST_DRIFT, _LEVELS = 1e-2, 6

Levels = Mapping[str, float] | Array


class Assumptions(NamedTuple):
    """The p signals are x, y and z, in that order.

    Attributes:
        mean, doubt: The first state and its standard deviations, shaped (n,).
        spread: How much each state varies, shaped (n,).
        periodic: Which states are angles, shaped (n,).
        noise: Each signal's standard deviation, shaped (p,).
        calibrated: Which of those come from the fit or the user, and are no mere guess.
        drifts: Candidates for the covariance that the states gain in one unit of time, shaped (K, n, n).
    """

    mean: ndarray
    doubt: ndarray
    spread: ndarray
    periodic: ndarray
    noise: ndarray
    calibrated: ndarray
    drifts: ndarray


@torch.no_grad()
def assumptions(
    model: PortHamiltonian,
    x0: Array,
    x0_std: Levels,
    noise: Levels,
    process_noise: Levels,
    angles: Sequence[int | str],
) -> Assumptions:
    """Return what the model's data suggests, where the user has given nothing. The model is float64."""
    names, (x, u, periodic) = model.names, typical(model)
    for angle in [angles] if isinstance(angles, int | str) else angles:
        if angle not in names.states and angle not in range(model.n_states):
            raise ValueError(f"angles has {angle!r}, but the states are {', '.join(names.states)}.")
        periodic[names.states.index(angle) if isinstance(angle, str) else angle] = True
    mean = np.nan_to_num(x.mean(0))
    if x0 is not None:
        mean = as_tensor(x0, "x0").detach().cpu().double().numpy().reshape(-1).copy()
        if mean.shape != (model.n_states,) or not np.isfinite(mean).all():
            raise ValueError(f"x0 must be {model.n_states} finite numbers, one for each state, not {x0!r}.")
    if (unknown := np.isnan(x)).any():
        x = np.where(
            unknown, mean + _equipartition(model, mean) * np.random.default_rng(0).normal(size=x.shape), x
        )
    spread, u = x.std(0), np.nan_to_num(u)

    signals = [*names.states, *names.outputs, *names.sensors]
    readings = [model.output(x), *([model.reading(x, u)] if model.n_sensors else [])]
    sizes = np.hstack([spread, *(_deviation(each.cpu().numpy()) for each in readings)])
    fitted = model.summary.noise if model.summary else {}
    levels = _levels(noise, "noise", signals, np.array([fitted.get(name, np.nan) for name in signals], float))
    calibrated = np.isfinite(levels)
    shares = np.maximum(levels / sizes, _LEAST_NOISE)[calibrated] if calibrated.any() else [_USUAL_NOISE]
    levels = np.where(calibrated, np.maximum(levels, _LEAST_NOISE * sizes), np.median(shares) * sizes)

    if process_noise is None:
        drifts = _candidates(model, x, u, spread, min(*shares, 1.0))
    else:
        drifts = np.diag(_levels(process_noise, "process_noise", names.states, 0 * spread) ** 2)[None]
    doubt = _levels(x0_std, "x0_std", names.states, _WIDE * spread)
    return Assumptions(mean, doubt, spread, periodic, levels, calibrated, drifts)


def _levels(given: Levels, what: str, names: Sequence[str], default: ndarray) -> ndarray:
    """Return a standard deviation for each name, from one number, one for each, or some by name."""
    if given is None:
        return default
    if isinstance(given, Mapping):
        if strangers := [name for name in given if name not in names]:
            raise ValueError(f"{what} names {strangers[0]!r}, which is not among {', '.join(names)}.")
        values, chosen = [given.get(name, 0.0) for name in names], [name in given for name in names]
    else:
        values, chosen = given, [True]
    numbers = as_tensor(values, what).detach().cpu().double().numpy()
    if numbers.shape not in ((), default.shape) or not (np.isfinite(numbers) & (numbers >= 0)).all():
        raise ValueError(
            f"{what} must hold finite standard deviations that are not negative: one number, or a dict by "
            f"name, or one for each of {', '.join(names)}. It is {given!r}."
        )
    return np.where(chosen, numbers, default)


def _equipartition(model: PortHamiltonian, x: ndarray) -> ndarray:
    """Return the change in each state that stores about one unit of energy, which makes units irrelevant."""
    steps = np.diag(1e-4 * (1 + abs(x)))
    rise = (model.effort(x + steps) - model.effort(x - steps)).cpu().numpy().diagonal()
    curvature = np.nan_to_num(abs(rise / (2 * steps.diagonal())), posinf=0.0)
    return np.where(curvature > 0, curvature, 1.0) ** -0.5


def _deviation(values: ndarray) -> ndarray:
    """Return each column's standard deviation over the rows that have values, or 1 if that is zero."""
    deviation = np.ma.filled(np.ma.masked_invalid(values).std(0), 0.0)
    return np.where(deviation > 0, deviation, 1.0)


def _candidates(model: PortHamiltonian, x: ndarray, u: ndarray, spread: ndarray, share: float) -> ndarray:
    """Return levels of two kinds of drift: of all states alike, and through the ports and the losses.

    Unknown forces act in the second way. They leave alone a position that is the integral of a speed.
    """
    dx, G, R = (
        np.nan_to_num(part.cpu().numpy(), posinf=0, neginf=0)
        for part in (model(x, u), model.G(x), model.R(x))
    )
    rate = np.quantile(_deviation(dx / spread), 0.5, method="lower")
    ports = G * _deviation(u)
    units = np.outer(spread, spread)
    forces = [each.mean(0) / units for each in (ports @ ports.transpose(0, 2, 1), R)]
    forced = [each / each.trace() for each in forces if each.trace() > 0]
    shapes = [np.eye(len(spread)), *([sum(forced)] if forced and len(spread) > 1 else [])]
    levels = np.geomspace(_LEAST_DRIFT * share, 1.0, _LEVELS)
    return np.array([rate * level**2 * shape * units for shape in shapes for level in levels])
