"""What acts on a rig besides its commands: loads at the ports, and the drifts that the fit found."""

import copy
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchph.model import PortHamiltonian


class Disturbances(NamedTuple):
    """The q disturbances w: a lasting load on each port, and then the drifts that the fit found.

    Attributes:
        ports: Shaped (m, q). The ports receive v + ports w.
        readings: Shaped (p, q). The signals x, y and z read readings w too high.
        decay: Shaped (q,), for dw/dt = -decay w. It is 0 for a load.
        std: Each drift's standard deviation, shaped (q,). It is 0 for a load, whose size is not known.
    """

    ports: ndarray
    readings: ndarray
    decay: ndarray
    std: ndarray


def signal_keys(model: PortHamiltonian) -> list[str]:
    """Return the keys of x, y and z in the tables of the model's summary."""
    states, sensors = model.names.states, model.names.sensors
    outputs = [f"{name} (output)" if name in (*states, *sensors) else name for name in model.names.outputs]
    return [*states, *outputs, *(f"{name} (sensor)" if name in states else name for name in sensors)]


def disturbances(model: PortHamiltonian) -> Disturbances:
    places = [
        *(("port", name) for name in model.names.inputs),
        *(("reading", key) for key in signal_keys(model)),
    ]
    drifts = [drift for drift in (model.summary.drifts if model.summary else ()) if drift[:2] in places]
    m = model.n_inputs
    effects = np.eye(len(places))[:, [*range(m), *(places.index(drift[:2]) for drift in drifts)]]
    decay, std = (np.r_[np.zeros(m), own] for own in ([1 / d.time for d in drifts], [d.std for d in drifts]))
    return Disturbances(effects[:m], effects[m:], decay, std)


def behind_map(model: PortHamiltonian) -> PortHamiltonian:
    """Return a frozen copy of the model whose inputs are those of its ports."""
    core = copy.deepcopy(model).requires_grad_(False)
    core.input_map = None
    return core
