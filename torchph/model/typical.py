"""What a model remembers of the states and inputs that it was fitted on."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchph.model.network import placed
from torchph.model.port_hamiltonian import PortHamiltonian
from torchph.model.region import Region

_POINTS = 200


class Typical(NamedTuple):
    """States x (N, n) and commands u (N, m), and which states are angles (n,).

    A column is NaN if the model remembers nothing of it, or only that it never changed.
    """

    x: ndarray
    u: ndarray
    periodic: ndarray


def typical(model: PortHamiltonian) -> Typical:
    n = model.n_states
    points, periodic = np.full((_POINTS, n + model.n_inputs), np.nan), np.isin(range(n), model.angles)
    generator = np.random.default_rng(0)
    for region, states in placed(model.region, list(range(n))) if model.region else ():
        if not isinstance(region, Region):
            continue
        landmarks = _rows(region.centre + region.relative(region.landmarks) * region.half_width)
        # The blocks of a network were logged apart, so their rows must not seem to belong together.
        points[:, states] = generator.permutation(landmarks)
        if len(region.landmarks) <= len(states):
            corners = generator.uniform(-1, 1, landmarks.shape)
            points[:, states] = _rows(region.centre[None]) + corners * _rows(region.half_width[None])
    if model.posterior is not None and len(model.posterior.x) > 1:
        points = np.hstack([_rows(model.posterior.x), _rows(model.posterior.u)])
    points[:, np.ptp(points, axis=0) == 0] = np.nan
    return Typical(points[:, :n], points[:, n:], periodic)


def _rows(table: Tensor) -> ndarray:
    return table.detach().cpu().double().numpy()[np.arange(_POINTS) * len(table) // _POINTS]
