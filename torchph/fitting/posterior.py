"""The Gaussian posterior that a fitted model carries."""

import copy
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.fitting.coordinates import in_fixed_coordinates
from torchph.fitting.evidence import Fit, narrowed
from torchph.fitting.lazy import cached_property
from torchph.fitting.parameters import assign
from torchph.model import PortHamiltonian
from torchph.model.findings import Posterior
from torchph.solvers.jacobian import FreeWeights

_POINTS = 200
# How far a weight that is held may still move.
_HELD = 1e-6


def posterior_of(
    model: PortHamiltonian, fit: Fit, root: ndarray, x: Tensor, u: Tensor, *, with_y: bool
) -> Posterior:
    """Return the posterior of the fit's model, which has its weights. It keeps some of the points (x, u).

    `root` is that of the vector's covariance, and `with_y` says whether the outputs were measured.
    """
    weights, stride = fit.weights, -(-len(x) // _POINTS)
    if model.n_hidden:
        root = narrowed(root, _unseen(fit) / max(fit.error, 1e-4))
    if delays := [number for number, _ in weights.delays.values()]:
        # A draw keeps the model's delay, so its lags must not move as if to make up for another.
        root = narrowed(root, np.eye(len(root))[delays] / _HELD)
    names = {id(parameter): name for name, parameter in model.named_parameters()}
    numbers = np.concatenate([np.zeros(0, int), *(own for _, own in weights.free.values())])
    slopes = np.ones(len(root)) if (own := weights.slopes(fit.vector)) is None else own
    posterior = Posterior(
        x.new_tensor((root * slopes[:, None])[numbers]),
        x.new_tensor((fit.prior / (slopes**2).clip(1e-200))[numbers]),
        x[::stride].clone(),
        u[::stride].clone(),
        x.new_ones(model.n_states + model.n_inputs),
        [names[id(parameter)] for parameter in weights.free],
        [places for places, _ in weights.free.values()],
    )
    if model.n_hidden and len(numbers):
        opened = Opened(model, posterior)
        effects = torch.from_numpy(opened.jacobian(opened.points) @ opened.factor)
        posterior.factor = posterior.factor @ in_fixed_coordinates(
            model, posterior.x, posterior.u, effects, with_y
        )
    return posterior


def _unseen(fit: Fit) -> ndarray:
    """Return rows that measure the directions which the data says nothing about, and the prior alone bounds.

    Shifting, rescaling or mixing the hidden states is among them. That leaves every prediction alone, but
    only along a curve, which a Gaussian cannot follow.
    """
    scale = fit.prior**-0.5
    spreads, directions = np.linalg.eigh(fit.covariance / scale / scale[:, None])
    return directions[:, spreads > 0.5].T / scale


class Opened:
    """A float64 copy of a model on the CPU, with the weights of its posterior as one vector, `best`.

    Its signals are (dx, y, z), and a point is x followed by u.
    """

    def __init__(self, model: PortHamiltonian, posterior: Posterior | None = None) -> None:
        posterior = posterior or model.posterior
        self.model = copy.deepcopy(model).to("cpu", torch.float64)
        self.model.summary = self.model.posterior = None
        self.free, size = {}, 0
        for parameter, places in entries(self.model, posterior) if posterior else ():
            self.free[parameter], size = (places, size + np.arange(len(places))), size + len(places)
        if posterior is None or len(posterior.factor) != size:
            raise ValueError(
                "This model has no posterior. It has one only as `identify` or `fit` to logs left it."
            )
        tensors = posterior.factor, posterior.precision, torch.cat([posterior.x, posterior.u], 1)
        self.factor, self.precision, self.points = (own.double().numpy(force=True) for own in tensors)
        values = (own.numpy(force=True).ravel()[places] for own, (places, _) in self.free.items())
        self.best = np.concatenate([np.zeros(0), *values])

    def set(self, vector: ndarray) -> None:
        assign(self.free, vector)

    def signals(self, points: ndarray, vector: ndarray) -> ndarray:
        return self._simulator.read(points, vector)

    def jacobian(self, points: ndarray, vector: ndarray | None = None) -> ndarray:
        """Return that of the signals in the weights, shaped (N, n + m + c, P)."""
        n, shape = self.model.n_states, (len(points), len(self._simulator.channels))
        slopes = np.zeros((*shape, n + len(self.best)))
        self._simulator.read_slopes(points, self.best if vector is None else vector, slopes, np.ones(shape))
        return slopes[..., n:]

    @cached_property
    def _simulator(self) -> Any:
        # Importing Numba takes a while, which a program that never gets here is spared.
        from torchph.fitting.torch_simulator import simulator_for

        n, others = self.model.n_states, self.model.n_inputs + self.model.n_sensors
        channels = np.r_[n + others : 2 * n + others, n : n + others].tolist()
        return simulator_for(self.model, self.free, len(self.best), channels, {})


def entries(model: PortHamiltonian, posterior: Posterior) -> list[tuple[torch.nn.Parameter, ndarray]]:
    """Return each parameter of the posterior, with its entries. Any that the model lacks is left out."""
    if posterior.owners is None or posterior.places is None:
        # In formats 1 and 2 they are all the weights that have a gain.
        return [(part.weight, np.flatnonzero(part.gain.numpy())) for part in FreeWeights(model).parts]
    parameters = dict(model.named_parameters(remove_duplicate=False))
    pairs = [
        (parameters.get(name), np.array(own, int))
        for name, own in zip(posterior.owners, posterior.places, strict=True)
    ]
    return [
        (own, places)
        for own, places in pairs
        if own is not None and ((places >= 0) & (places < own.numel())).all()
    ]
