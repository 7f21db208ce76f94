"""What the observer assumes: the first state, each signal's noise, and the shape of the process noise."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from torchph.data.arrays import Array, as_tensor
from torchph.estimation.disturbances import behind_map, disturbances, signal_keys
from torchph.model import PortHamiltonian
from torchph.model.typical import typical

# Shares of a signal's spread: its noise if the model knows of none, and the least that is believed.
_USUAL_NOISE, _LEAST_NOISE = 1e-2, 1e-6
# The first state may be this many spreads from the middle of the data, and a first load this many from zero.
_WIDE, _FIRST_LOAD = 3.0, 0.1
# At the level 1, unknown forces move the states by their spread in the model's own time scale. The loads, and
# all states alike, then gain these shares of their variance.
_LOAD_SHARE, _STATE_SHARE = 0.3, 0.05
# At the least level, those forces move the states by this share of the best sensor's relative noise.
_LEAST_DRIFT = 0.05

Levels = Mapping[str, float] | Array


class Assumptions(NamedTuple):
    """The N states are the model's and then the disturbances. The p signals are x, y and z.

    Attributes:
        mean, doubt: The first state and its standard deviations, shaped (N,).
        spread: How much each state varies, shaped (N,).
        periodic: Which of the model's states are angles.
        noise, sizes: Each signal's standard deviation and spread, shaped (p,).
        usual: Each signal at the first state. It is NaN if the model remembers no data.
        calibrated: Which levels of noise come from the fit or the user, and are no mere guess.
        fixed, adapted: The covariance that the states gain in one unit of time is fixed + level * adapted.
        loads: The variance (N,) that the loads gain besides, at most, for each unit of the level.
        floor: The least level, or 0 if the user has given the process noise.
    """

    mean: ndarray
    doubt: ndarray
    spread: ndarray
    periodic: ndarray
    noise: ndarray
    sizes: ndarray
    usual: ndarray
    calibrated: ndarray
    fixed: ndarray
    adapted: ndarray
    loads: ndarray
    floor: float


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
    if guessed := np.isnan(x).any():
        around = equipartition(model, mean) * np.random.default_rng(0).normal(size=x.shape)
        x = np.where(np.isnan(x), mean + around, x)
    spread, driven, core, extra = x.std(0), np.isfinite(u[0]), behind_map(model), disturbances(model)
    v = _numbers(model.port_input(np.nan_to_num(u)))

    def read(x: ndarray, v: ndarray) -> ndarray:
        z = [core.reading(x, v)] if core.n_sensors else []
        return np.hstack([x, *map(_numbers, [core.output(x) + core.output_offset, *z])])

    sizes, fitted = (
        _deviation(read(x, v)),
        {**model.summary.noise, **model.summary.white} if model.summary else {},
    )
    levels = np.array([fitted.get(key, np.nan) for key in signal_keys(model)], float)
    levels = _levels(noise, "noise", [*names.states, *names.outputs, *names.sensors], levels)
    calibrated = np.isfinite(levels)
    shares = np.maximum(levels / sizes, _LEAST_NOISE)[calibrated] if calibrated.any() else [_USUAL_NOISE]
    levels = np.where(calibrated, np.maximum(levels, _LEAST_NOISE * sizes), np.median(shares) * sizes)

    rate = float(np.quantile(_deviation(_numbers(core(x, v)) / spread), 0.5, method="lower"))
    A, B = _slopes(core, x, v, spread)
    poles, A = abs(np.linalg.eigvals(A)), np.median(A, 0)
    if guessed and poles.any():
        # Guessed states stir fast modes that a real run leaves at rest.
        rate = float(np.quantile(poles[poles > 1e-9 * poles.max()], 0.25))
    # Where the data does not say how large an input is, it is one that moves the states by their spread.
    moves = np.linalg.norm(np.linalg.pinv(rate * np.eye(len(A)) - A) @ np.sqrt((B**2).mean(0)), axis=0)
    loads = np.where(driven & (np.ptp(v, axis=0) > 0), v.std(0), 1 / np.where(moves > 0, moves, 1.0))
    drifts, found = extra.std[len(loads) :], process_noise is None
    given = _levels(process_noise, "process_noise", names.states, 0 * spread)
    adapted = np.diag(np.r_[_STATE_SHARE * spread**2, 0 * extra.std])
    adapted[: len(A), : len(A)] += _forces(core, x, v, B * loads, spread)
    return Assumptions(
        mean=np.r_[mean, 0 * extra.std],
        doubt=np.r_[
            _levels(x0_std, "x0_std", names.states, _WIDE * spread),
            found * _FIRST_LOAD * loads,
            found * drifts,
        ],
        spread=np.r_[spread, loads, np.where(drifts > 0, drifts, 1.0)],
        periodic=periodic,
        noise=levels,
        sizes=sizes,
        usual=np.where(guessed, np.nan, read(mean[None], v.mean(0)[None])[0]),
        calibrated=calibrated,
        fixed=np.diag(np.r_[given**2, found * 2 * extra.decay * extra.std**2]),
        adapted=rate * adapted,
        loads=rate * np.r_[0 * spread, _LOAD_SHARE * loads**2, 0 * drifts],
        floor=found * (_LEAST_DRIFT * min(*shares, 1.0)) ** 2,
    )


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


def equipartition(model: PortHamiltonian, x: ndarray) -> ndarray:
    """Return the change in each state that stores about one unit of energy, which makes units irrelevant."""
    steps = np.diag(1e-4 * (1 + abs(x)))
    rise = (model.effort(x + steps) - model.effort(x - steps)).cpu().numpy().diagonal()
    curvature = np.nan_to_num(abs(rise / (2 * steps.diagonal())), posinf=0.0)
    return np.where(curvature > 0, curvature, 1.0) ** -0.5


def _deviation(values: ndarray) -> ndarray:
    """Return each column's standard deviation over the rows that have values, or 1 if that is zero."""
    deviation = np.ma.filled(np.ma.masked_invalid(values).std(0), 0.0)
    return np.where(deviation > 0, deviation, 1.0)


def _numbers(tensor: torch.Tensor) -> ndarray:
    return np.nan_to_num(tensor.cpu().numpy(), posinf=0.0, neginf=0.0)


def _slopes(model: PortHamiltonian, x: ndarray, v: ndarray, spread: ndarray) -> tuple[ndarray, ndarray]:
    """Return the slopes of dx/dt in x and in v, at each point. x counts in spreads."""
    n, here = len(spread), _numbers(model(x, v))
    steps = np.diag(1e-4 * np.r_[spread, _deviation(v)])
    rises = [(_numbers(model(x + step[:n], v + step[n:])) - here) / step.sum() for step in steps]
    slopes = np.stack(rises, -1) / spread[:, None]
    return slopes[..., :n] * spread, slopes[..., n:]


def _forces(model: PortHamiltonian, x: ndarray, v: ndarray, ports: ndarray, spread: ndarray) -> ndarray:
    """Return the shape of a drift through the ports and the losses, which is where unknown forces act.

    They leave alone a position that is the integral of a speed.
    """
    units = np.outer(spread, spread)
    shapes = (ports @ ports.mT).mean(0), _numbers(model.R(x, v)).mean(0) / units
    return sum((shape / shape.trace() for shape in shapes if shape.trace() > 0), 0 * units) * units
