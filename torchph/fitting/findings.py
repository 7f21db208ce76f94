"""What the fit of a given model says of itself: its constants, its disturbance model and its doubts."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy import ndarray

from torchph.cleaning.records import usual_step
from torchph.errors import DataWarning
from torchph.estimation.memory import memory_of
from torchph.fitting.error_bars import ErrorBars
from torchph.fitting.experiment import Experiment
from torchph.fitting.logs import LogFit
from torchph.fitting.parameters import Parameters
from torchph.fitting.predictor import Disturbance
from torchph.fitting.weights import PortWeights
from torchph.model import PortHamiltonian
from torchph.model.findings import Constant, Drift, Summary, listing
from torchph.simulation.inputs import HOLD_WORDS

# A standard deviation of this many times both the guess and the value says nothing.
_NOTHING = 10.0
# A free run that misses by more than this share of a signal, and not by noise, is a reason for doubt.
_POOR = 0.1


def summary_of(
    model: PortHamiltonian, experiment: Experiment, found: LogFit, bars: ErrorBars, old: Summary | None
) -> Summary:
    """`old` is the summary from before the fit. What it says of the structure still holds."""
    fit, plain, labels, size = found.fit, found.plain, experiment.labels, experiment.size
    constants = constants_of(fit.weights, fit.vector, bars)
    doubts = [
        *experiment.doubts,
        *(DataWarning(line, "inseparable") for line in inseparable(constants)),
        *_misfit(found, labels),
    ]
    windows, (drifts, white) = (
        plain.residual.windows,
        disturbance_of(getattr(fit.residual, "disturbance", None), size, model, labels),
    )
    misses = np.where(windows.seen, plain.residual.values, np.nan).T
    # Terms that were added to equations do not free the scale of their energy.
    blocks = [own for own in fit.weights.blocks if not (own.labels or ".terms." in own.name)]
    scaled = not any(own.name.startswith("parts.H") for own in blocks) and not bars.inseparable.any()
    return Summary(
        constants=constants,
        depends_on=old.depends_on if old else {},
        structure=old.structure if old else (),
        noise=dict(zip(labels, (plain.errors * size).tolist(), strict=True)),
        choices=list(_choices(model, found, drifts)),
        undetermined=[*inseparable(constants), *uncertain(constants)],
        warnings=[str(doubt) for doubt in doubts],
        causes=[doubt.cause for doubt in doubts],
        history=[error for error in (found.first, plain.error) if error < math.inf],
        validation={"model": dict(zip(labels, found.held_out * size, strict=True))},
        held_out_rows=found.held_out_rows,
        repairs=[fault.repair for fault in experiment.found.faults],
        wraps=experiment.found.wraps,
        memory={
            name: memory_of(own, usual_step(windows.records), 1)
            for name, own in zip(labels, misses, strict=True)
        },
        drifts=drifts,
        white=white,
        delay_std=delay_std(model, fit.weights.delays, bars.root * fit.weights.slopes(fit.vector)[:, None]),
        energy_scale_known=experiment.with_y or scaled,
    )


def constants_of(weights: Parameters, vector: ndarray, bars: ErrorBars) -> dict[str, Constant]:
    """Return each constant with its standard deviation."""
    (values, slopes), guesses, found = weights.values(vector), weights.values(weights.start)[0], {}
    for k in np.flatnonzero(weights.constant):
        std = abs(slopes[k]) * float(np.linalg.norm(bars.root[k]))
        unknown = bars.inseparable[k] or (
            guesses[k] and std > _NOTHING * max(abs(guesses[k]), abs(values[k]))
        )
        found[weights.labels[k]] = Constant(float(values[k]), math.inf if unknown else std)
    return found


def delay_std(model: PortHamiltonian, delays: PortWeights, root: ndarray) -> dict[str, float]:
    """Return the standard deviation of each fitted delay, given a root of the covariance of the numbers."""
    names = model.names.inputs
    return {names[port]: unit * float(np.linalg.norm(root[k])) for port, (k, unit) in delays.items()}


def inseparable(constants: dict[str, Constant]) -> Iterator[str]:
    if names := [name for name, own in constants.items() if own.std == math.inf]:
        how = "cannot separate" if len(names) > 1 else "does not determine"
        yield (
            f"The log {how} {listing(names)}: other values fit it equally well, so there is no error bar. "
            "Fix a constant that you know, measure another signal, or excite the rig in another way."
        )


def uncertain(constants: dict[str, Constant]) -> Iterator[str]:
    if names := [name for name, own in constants.items() if abs(own.value) / 3 < own.std < math.inf]:
        yield f"The size of {listing(names)}, which is uncertain by more than a third."


def disturbance_of(
    own: Disturbance | None, size: ndarray, model: PortHamiltonian, labels: Sequence[str]
) -> tuple[list[Drift], dict[str, float]]:
    if own is None or not len(own.places):
        return [], {}
    names, m = [*model.names.inputs, *labels], model.n_inputs
    units = np.r_[np.ones(m), size]
    drifts = [
        Drift("port" if place < m else "reading", names[place], std * units[place], time)
        for place, std, time in zip(own.places, own.std, own.time, strict=True)
    ]
    return drifts, dict(zip(labels, (own.white * size).tolist(), strict=True))


def _choices(model: PortHamiltonian, found: LogFit, drifts: Sequence[Drift]) -> Iterator[str]:
    fit, plain = found.fit, found.plain
    windows, step = plain.residual.windows, usual_step(plain.residual.windows.records)
    count = len(windows.spans)
    runs = f"{count} run(s), on average {step * len(windows.t) / count:.3g} time units long"
    if not found.whole:
        yield (
            "Long runs of this model depend too strongly on their first state, as those of an unstable or "
            f"chaotic rig do. So it was fitted through a Kalman filter, and its errors are those of {runs}."
        )
    else:
        how = "simulation error" if fit is plain else "prediction error"
        yield f"{len(fit.vector)} weights were fitted by {how}, to {runs}."
    pattern = (
        "shows no pattern" if plain.noise.white else "lasts from row to row, which the error bars allow for"
    )
    yield f"The residual is {100 * plain.error:.2g}% of the signals' size, and {pattern}."
    for place, signal, std, time in drifts:
        yield (
            f"A disturbance that was not logged seems to add to the {place} {signal}, "
            f"with a standard deviation of {std:.2g} and a memory of {time:.2g} time units."
        )
    if model.hold != "zero":
        yield f"Between rows the input is {HOLD_WORDS[model.hold]} (hold {model.hold})."
    for port in fit.weights.delays:
        yield f"{model.names.inputs[port]} acts after a dead time of {model.delay[port]:.4g}, as fitted."


def _misfit(found: LogFit, labels: Sequence[str]) -> Iterator[DataWarning]:
    worst = int(found.plain.errors.argmax())
    if found.plain.errors[worst] > _POOR and not found.plain.noise.white:
        message = (
            f"The model misses {labels[worst]} by {100 * found.plain.errors[worst]:.0f}% of its spread, and "
            "not by white noise. Unless the rig was disturbed, the model lacks some physics, and its "
            "constants are off by more than their error bars. identify(logs, start=model) learns the rest."
        )
        yield DataWarning(message, "misfit")
