"""What a model remembers of the states and inputs that it was fitted on."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchph.model.network import NetworkRegion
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
    points, periodic = np.full((_POINTS, n + model.n_inputs), np.nan), np.zeros(n, bool)
    generator = np.random.default_rng(0)
    for region, states in _regions(model.region, list(range(n))):
        landmarks = _rows(region.centre + region.relative(region.landmarks) * region.half_width)
        # The blocks of a network were logged apart, so their rows must not seem to belong together.
        points[:, states], periodic[states] = generator.permutation(landmarks), region.periodic.tolist()
        if len(region.landmarks) <= len(states):
            corners = generator.uniform(-1, 1, landmarks.shape)
            points[:, states] = _rows(region.centre[None]) + corners * _rows(region.half_width[None])
    if model.posterior is not None and len(model.posterior.x) > 1:
        points = np.hstack([_rows(model.posterior.x), _rows(model.posterior.u)])
    points[:, np.ptp(points, axis=0) == 0] = np.nan
    return Typical(points[:, :n], points[:, n:], periodic)


def _regions(region: Any, states: list[int]) -> Iterator[tuple[Region, list[int]]]:
    if isinstance(region, Region):
        yield region, states
    elif isinstance(region, NetworkRegion):
        for inner, own in zip(region.regions, region.states, strict=True):
            yield from _regions(inner, [states[k] for k in own])


def _rows(table: Tensor) -> ndarray:
    return table.detach().cpu().double().numpy()[np.arange(_POINTS) * len(table) // _POINTS]
