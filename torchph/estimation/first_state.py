"""The state at the start of a log, estimated from its first rows."""

import copy
import warnings

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.cleaning.faults import fault_warnings
from torchph.cleaning.logs import log_faults, without
from torchph.cleaning.records import Record, after_delay, as_record
from torchph.data import Trajectory
from torchph.data.angles import wrapped
from torchph.errors import DataWarning, SimulationError
from torchph.estimation.first_states import most_probable, state_prior
from torchph.estimation.memory import discounted, whitened
from torchph.estimation.rest import trial_run, weighed_with_rest
from torchph.model import PortHamiltonian
from torchph.model.findings import Summary
from torchph.model.typical import typical

# A reading whose noise the model does not know is trusted to this share of its size.
_TRUSTED = 1e-3
# Several first states may explain a sensor that folds or saturates, so this many are refined, of the best
# among ten times as many typical ones.
_GUESSES = 4
_FIRST_STAGE = 50
# A longer warm-up shows by itself whether the rig was at rest.
_SHORT = 1000


@torch.no_grad()
def initial_state(model: PortHamiltonian, log: Trajectory) -> Tensor:
    """Return the state (n,) at `log.t[0]` whose run best explains every row of the log.

    The log holds any of the measured states, the outputs and the sensors, and may have missing readings.
    Give it a warm-up such as `log[:50]`. What it does not show of the hidden states is taken to be typical
    of the data, or of a rig at rest as far as the rows suggest that. Under a delay, readings that answer
    commands from before the log are left out. So are spikes, error values and held readings, with a
    `DataWarning`.
    """
    log, like, n, k = _checked(model, log), model.output_offset, model.n_states, log.n_states
    model = model if like.dtype == torch.float64 else copy.deepcopy(model).double()
    usual = typical(model)
    angles = np.flatnonzero(usual.periodic).tolist()
    # A fit left the end of a range out of its states, but a start at that end is better than none.
    faults = [fault for fault in log_faults([log], angles) if fault.kind != "clipped"]
    for repair in fault_warnings(faults, several_logs=False):
        warnings.warn(DataWarning(f"In the warm-up, {repair}", repair.cause), stacklevel=3)
    record = as_record(without([log], faults)[0], angles)
    if not np.isfinite(record.measured).any():
        raise ValueError("The warm-up holds no reading, so it cannot give a first state.")
    (later,) = after_delay([record], float(model.delay.max())) if model.n_inputs else [record]
    record = later if np.isfinite(later.measured).sum() > 2 * n else record

    read, sizes = record.joined(np.nan)[0, :k], np.sqrt(np.nan_to_num(record.measured**2).mean(0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    x, still = usual.x, np.isnan(usual.x[0])
    if model.posterior is not None and not still.all():
        x = np.where(still, model.posterior.x[0].cpu().numpy(), x)
    if known := np.isfinite(x).all():
        x = wrapped(
            torch.from_numpy(x), torch.from_numpy(np.r_[np.nan_to_num(read), x[0, k:]]), angles
        ).numpy()
        # A state that never moved keeps its value, unless it is read.
        size = np.where(still, np.r_[sizes[:k], np.zeros(n - k)], x.std(0))
        mean, prior = x.mean(0), state_prior(x, k) * ~still
        sizes[:k] = size[:k]
    else:
        x, mean, size = np.zeros((1, n)), np.zeros(n), np.r_[sizes[:k], np.ones(n - k)]
        prior = np.diag(_TRUSTED**2 / size)
    names = (
        model.names.states[:k],
        () if log.y is None else model.names.outputs,
        () if log.z is None else model.names.sensors,
    )
    found = model.summary or Summary()
    noise = np.array([found.noise.get(name, np.nan) for group in names for name in group])
    memory = [found.memory.get(name, (0.0, 0.0)) for group in names for name in group]
    noise = np.where(noise > 0, noise, _TRUSTED * sizes)
    # A model's error often follows the commands, as where a resistance is a little off.
    gains = np.nan_to_num((usual.u**2).mean(0) ** -0.5)[:, None]

    def misses(states: ndarray) -> ndarray:
        errors, seen = _misses(model, log, part, states) / noise, np.isfinite(part.measured)
        channels = []
        for c, rows in enumerate(seen.T):
            own, drives = (
                whitened(v[..., rows], part.t[rows], *memory[c]) for v in (errors[..., c], gains * part.u.T)
            )
            channels.append(discounted(own, drives))
        return np.concatenate(channels, -1)

    guesses = np.r_[mean[None], x[:: max(1, len(x) // (10 * _GUESSES))] if known and k < n else x[:0]]
    guesses[:, :k] = np.where(np.isnan(read), guesses[:, :k], read)
    # A long run from a wrong start is far from linear in it, so the warm-up grows by stages.
    part = record[: _FIRST_STAGE if len(guesses) > 1 else 2 * n + 4]
    if len(guesses) > 1:
        order = 1 + (misses(guesses[1:]) ** 2).sum(-1).argsort(kind="stable")
        guesses = guesses[[0, *order[: _GUESSES * (model.n_sensors > 0 and n <= 10)]]]
    while True:
        guesses, costs = most_probable(misses, guesses, mean, prior, size, 12)
        if not costs.min() < 1e100:
            raise SimulationError("The model diverges on the warm-up, so no first state could be found.")
        guesses = guesses[[costs.argmin()]]
        if len(part) == len(record):
            break
        part = record[: 4 * len(part)]
    if known and not k and model.n_inputs and np.isfinite(usual.u).all() and 1 < len(record) <= _SHORT:
        step = float(np.median(np.diff(record.t)))
        guesses = weighed_with_rest(model, misses, guesses, (x, usual.u), prior, size, step)
    return torch.from_numpy(guesses[0]).to(like)


def _checked(model: PortHamiltonian, log: Trajectory) -> Trajectory:
    n, k = model.n_states, log.n_states
    if log.x.ndim != 2 or k > n or (k and k < n - model.n_hidden):
        raise ValueError(
            f"log.x has shape {tuple(log.x.shape)}, but must be one run of the model's "
            f"{n - model.n_hidden} measured states."
        )
    if log.u is not None and log.n_inputs != model.n_inputs:
        raise ValueError(f"The log has {log.n_inputs} inputs, but the model has {model.n_inputs}.")
    if log.z is not None and log.n_sensors != model.n_sensors:
        raise ValueError(f"The log has {log.n_sensors} sensors, but the model has {model.n_sensors}.")
    if log.u is None and model.n_inputs:
        return Trajectory(t=log.t, x=log.x, z=log.z, u=log.x.new_zeros(len(log), model.n_inputs))
    if log.u is not None and not log.u.isfinite().any(0).all():
        raise ValueError("An input is missing in every row of the warm-up.")
    return log


def _misses(model: PortHamiltonian, log: Trajectory, record: Record, states: ndarray) -> ndarray:
    """Return the runs from states (..., n) less the readings, as (..., T, c). NaN is for a failed run."""
    if (run := trial_run(model, states, record.t, record.u if model.n_inputs else None)) is None:
        return np.full((*states.shape[:-1], *record.measured.shape), np.nan)
    signals = [run.x[..., : log.n_states], None if log.y is None else run.y, None if log.z is None else run.z]
    return torch.cat([signal for signal in signals if signal is not None], -1).cpu().numpy() - record.measured
