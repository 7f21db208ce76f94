"""First weights for kernel parts that were never fitted, from a linear model with the same known parts."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from numpy import ndarray

from torchph.cleaning.records import usual_step
from torchph.data import Samples, Trajectory
from torchph.fitting.correlation import lagged
from torchph.fitting.evidence import Fit
from torchph.fitting.experiment import Experiment
from torchph.fitting.first_guess import read_states
from torchph.fitting.parameters import Parameters
from torchph.model import PortHamiltonian
from torchph.model.known import as_known
from torchph.model.learned import Expansion
from torchph.model.typical import typical
from torchph.solvers.differences import differences
from torchph.solvers.linear_start import fit_linear, start_linear
from torchph.solvers.scales import measure


def start_kernels(
    model: PortHamiltonian,
    fresh: Sequence[Expansion],
    experiment: Experiment,
    fitted: Callable[[PortHamiltonian, ndarray], Fit | None],
) -> ndarray:
    """Set the model's `fresh` parts, and return a guess at its states (R, n) in the experiment's rows.

    `fitted` fits another model to the experiment, from a guess at its states.
    """
    known = {role: as_known(part, role) for role, part in model.parts.items() if part not in fresh}
    guesses, fits = list(_states(model, experiment, any_known=len(known) > (not model.n_inputs))), []
    # Fresh blocks in a network have no linear model of their own shape, and start from differences alone.
    for states in guesses if len(known) < 4 else ():
        samples = _differences(model, experiment, states)
        samples.u = None if samples.u is None else model.port_input(samples.u)
        linear = fit_linear(samples, known, measure(samples, known))
        for name in ("input_map", "source", "sensor", "delay", "hold", "output_offset"):
            setattr(linear, name, getattr(model, name))
        if (fit := fitted(linear, states)) is not None:
            fits.append(fit)
    if not fits:
        start_linear(model, _differences(model, experiment, guesses[0]), fresh)
        return guesses[0]
    best = min(fits, key=lambda fit: round(float(np.log(fit.error)), 1))
    best.weights.set(best.vector)
    linear, (x, u) = (
        best.weights.model,
        torch.from_numpy(best.residual.rows).tensor_split([model.n_states], 1),
    )
    y = linear.output(x) + linear.output_offset if model.n_inputs else None
    start_linear(model, Samples(x=x, dx=linear(x, u), u=u if model.n_inputs else None, y=y), fresh)
    return x.numpy()


def _states(model: PortHamiltonian, experiment: Experiment, *, any_known: bool) -> Iterator[ndarray]:
    """Yield the states that the readings give, with their smoothed rates in place of the others.

    A kernel takes those to be about as large as the readings. A known part may need their true size.
    """
    weights, base = Parameters(model, experiment.channels), np.nan_to_num(typical(model).x.mean(0))
    n, m = model.n_states, model.n_inputs
    # The outputs of a model with random weights say nothing of its states.
    size = np.where([n <= place < n + m for place in experiment.channels], np.inf, experiment.size)
    x = read_states(weights, weights.numbers(weights.start), experiment.records, size, base)
    hidden = np.flatnonzero(np.ptp(x, axis=0) == 0)
    rates = list(np.delete(x, hidden, 1).T) or list(
        np.concatenate([r.joined() for r in experiment.records]).T
    )
    rows, step, sized = 0.1 / experiment.pace, usual_step(experiment.records), x.copy()
    for k, state in enumerate(hidden):
        rate = np.gradient(rates[k], step)
        rates.append(lagged(lagged(rate, rows)[::-1], rows)[::-1])
        x[:, state], sized[:, state] = rates[-1], rates[-1] * rates[0].std() / max(rates[-1].std(), 1e-300)
    yield sized
    if len(hidden) and any_known:
        yield x
        yield np.where(np.isin(np.arange(n), hidden), -sized, sized)


def _differences(model: PortHamiltonian, experiment: Experiment, states: ndarray) -> Samples:
    records, n, m = experiment.records, model.n_states, model.n_inputs
    outputs = [k for k, place in enumerate(experiment.channels) if n <= place < n + m]
    logs = []
    for record, x in zip(records, np.split(states, np.cumsum([len(own) for own in records])), strict=False):
        u = record.arrived(model.hold, model.delay.numpy()) if m else None
        y = record.joined()[:, outputs] if m and len(outputs) == m else None
        logs.append(Trajectory(t=record.t, x=x, u=u, y=y))
    span = max(1, min(round(0.4 / experiment.pace), max(map(len, records)) // 8))
    samples = differences(logs, hold="zero", span=span)
    return samples[:: 1 + len(samples) // 2000]
