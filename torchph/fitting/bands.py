"""Bands around a free run: the error on held-out runs, widened where the run leans on uncertain weights."""

import copy
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from scipy.special import stdtrit
from torch import Tensor

from torchph.data.names import is_numbered
from torchph.data.trajectory import Trajectory, as_logs
from torchph.errors import DataWarning, SimulationError
from torchph.estimation import initial_state
from torchph.fitting.uncertainty import STEP, normal_quantile, nudged
from torchph.model import PortHamiltonian
from torchph.model.findings import Summary
from torchph.simulation import simulate
from torchph.simulation.threads import one_thread

# The rows that a first state is taken to have come from.
_WARM_UP = 25
# Each of the four folds gives one value at least.
_LEAST_VALUES = 3


@torch.no_grad()
def simulation_band(
    model: PortHamiltonian, run: Trajectory, *, level: float = 0.9
) -> tuple[Trajectory, Trajectory]:
    """Return bounds on the x, y and z of a free run that hold about the share `level` of the readings.

    A signal's variance is its mean square error in the free runs over held-out rows that its fit made, which
    covers the model's error and the sensor's noise and is widened where it is slow, plus what the uncertainty
    of the weights does to this run, plus how far the runs of `model.alternatives` differ from it. A signal
    that was not measured, such as a hidden state, has only the second part. No band covers behaviour that the
    data never showed, so heed `run.outside` too.

    Args:
        model: A model from `identify` or from `fit` to logs, or from its file.
        run: What `simulate` returned for this model, with no controller.
        level: The share of the readings to hold.

    Warns:
        DataWarning: The model has no held-out runs, since it is of samples or from torchph 0.1. The
            residual of its fit stands in for them, so the band is too narrow.
    """
    quantile = normal_quantile(level)
    if not isinstance(run, Trajectory):
        raise TypeError(f"run must be the Trajectory that simulate returned, not {type(run).__name__}.")
    if run.n_states != model.n_states or run.n_sensors != model.n_sensors or run.x.isnan().any():
        raise ValueError(
            f"run must hold all {model.n_states} states and {model.n_sensors} sensors of the model in every "
            "row. Give what simulate(model, ...) returned, and not a log."
        )
    if model.summary is None:
        raise ValueError(
            "This model has no record of its errors. It has one only as `identify` or `fit` to logs left it."
        )
    levels = _widened(_levels(model.summary), model.summary, run, level)
    work, centre = copy.deepcopy(model).to("cpu", torch.float64), _signals(run)
    errors = _own_errors(work, levels, with_y=run.y is not None)
    with one_thread(), warnings.catch_warnings(action="ignore", category=DataWarning):
        work.region = None
        variance = torch.stack([_weight_variance(work, one, errors) for one in as_logs(run)])
    half = quantile * (variance + errors.square()).sqrt().reshape(centre.shape).to(centre)
    return _like(run, centre - half), _like(run, centre + half)


def _levels(summary: Summary) -> Mapping[str, float]:
    if held_out := summary.validation.get("model"):
        return held_out
    message = (
        "This model was not tried on held-out runs, so its band has only the uncertainty of its weights and "
        "the residual of its fit, and may be far too narrow. For a better one, identify the model from a log."
    )
    warnings.warn(DataWarning(message, "not_validated"), stacklevel=4)
    return summary.noise


def _widened(
    levels: Mapping[str, float], summary: Summary, run: Trajectory, level: float
) -> dict[str, float]:
    """A log holds only a few values of a slow error, so the next one follows Student's t."""
    step, widened = float(run.t.diff().median()) if run.t.shape[-1] > 1 else 1.0, dict(levels)
    for name, (share, time) in summary.memory.items() if summary.held_out_rows else ():
        values = max(summary.held_out_rows / (1 + 2 * share * time / step), _LEAST_VALUES)
        widened[name] = levels.get(name, 0.0) * stdtrit(values, 0.5 + level / 2) / normal_quantile(level)
    return widened


def _own_errors(model: PortHamiltonian, levels: Mapping[str, float], *, with_y: bool) -> Tensor:
    """Return the RMS error of each of x, y and z, or zero for a signal that was not measured."""
    names, measured = model.names, model.names.states[: model.n_states - model.n_hidden]
    # A column that happens to be called x1 or y1 lends its error to no other signal of that name.
    taken = (*names.sensors, *(measured if is_numbered(names, "outputs") else ()))
    states = [levels.get(name, 0.0) if name in measured else 0.0 for name in names.states]
    outputs = [
        levels.get(f"{name} (output)", 0.0 if name in taken else levels.get(name, 0.0))
        for name in names.outputs
    ]
    sensors = [levels.get(f"{name} (sensor)", levels.get(name, 0.0)) for name in names.sensors]
    return model.output_offset.new_tensor([*states, *(outputs if with_y else ()), *sensors])


def _weight_variance(model: PortHamiltonian, run: Trajectory, errors: Tensor) -> Tensor:
    """Return the variance (T, signals) of the run under the linearised posterior."""
    x0 = run.x[0].to("cpu", torch.float64)

    def signals(first: Tensor, rows: int | None = None, own: PortHamiltonian = model) -> Tensor:
        return _signals(simulate(own, first, run.t[:rows], None if run.u is None else run.u[:rows]))

    middle = signals(x0)
    variance, rows = torch.zeros_like(middle), max(_WARM_UP, 3 * model.n_states)
    gain = None
    if model.n_hidden and model.posterior is not None and errors.any():
        # Other weights would have found other hidden states in the same warm-up.
        size = model.posterior.x.std(0, correction=0).diag()
        trust = torch.where(errors > 0, 1 / errors, 0.0)
        slopes = ((signals(x0 + STEP * size, rows) - middle[:rows]) * trust).flatten(1) / STEP
        gain = size @ torch.linalg.solve(slopes @ slopes.mT + torch.eye(len(size)).to(size), slopes)
    for other in nudged(model):
        first = (
            x0 if gain is None else x0 - gain @ ((signals(x0, rows, other) - middle[:rows]) * trust).flatten()
        )
        variance += ((signals(first, own=other) - middle) / STEP).square()
    variance += _disagreement(model, run, middle, errors, rows)
    # A drifting phase, or chaos, is linear only at first. No run strays by much more than its own range.
    return variance.minimum((middle.amax(0) - middle.amin(0)).square().maximum(variance.median(0).values))


def _disagreement(
    model: PortHamiltonian, run: Trajectory, middle: Tensor, errors: Tensor, rows: int
) -> Tensor:
    """Return the mean square by which the alternatives' readings differ from the run's.

    Each has hidden states of its own, which it takes from the first rows of the run.
    """
    measured, squares = model.n_states - model.n_hidden, []
    x, y, z = middle.tensor_split([model.n_states, middle.shape[1] - model.n_sensors], 1)
    with_y = bool(errors[model.n_states :][: y.shape[1]].any())
    signals: dict[str, Any] = {"x": x[:, :measured], "y": y[:, : y.shape[1] * with_y], "z": z}
    log = Trajectory(t=run.t, u=run.u, **{role: own for role, own in signals.items() if own.shape[1]})
    for other in model.alternatives:
        other.region = None
        with suppress(SimulationError):
            own = simulate(other, initial_state(other, log[:rows]), log.t, log.u)
            states = torch.cat([own.x[:, :measured], x[:, measured:]], 1)
            read = [states, own.y if with_y and own.y is not None else y, z if own.z is None else own.z]
            squares.append((torch.cat(read, 1) - middle).square())
    return torch.stack(squares).mean(0) if squares else torch.zeros_like(middle)


def _signals(run: Trajectory) -> Tensor:
    return torch.cat([signal for signal in (run.x, run.y, run.z) if signal is not None], -1)


def _like(run: Trajectory, signals: Tensor) -> Trajectory:
    x, y, z = signals.tensor_split([run.n_states, signals.shape[-1] - run.n_sensors], -1)
    bound = Trajectory(t=run.t, x=x, u=run.u, y=None if run.y is None else y, z=z, names=run.names)
    bound.outside = run.outside
    return bound
