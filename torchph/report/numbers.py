"""The numbers that an engineer asks of a model: its poles, its steady gains and its delays."""

import copy
import math
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchph.fitting.uncertainty import STEP, normal_quantile, nudged
from torchph.model import PortHamiltonian
from torchph.report.canvas import array, thinned
from torchph.report.runs import all_signals
from torchph.report.scores import BAND_LEVEL

_POINTS = 200
# The step of a central difference, as a share of a signal's range. A wide one averages over sharp laws, which
# single points hit only by chance. The narrow one is for a law that has no value beyond the data.
_WIDE, _NARROW = 0.05, 1e-5
# A mode whose time constant is over this many logs long acts as an integrator.
_LOGS = 10


class Estimate(NamedTuple):
    """A value, and half the width of its interval. NaN stands for either if it is not known."""

    value: float
    margin: float = math.nan


class Mode(NamedTuple):
    """A real pole, or a pair by its upper one. The frequency is the natural one, in cycles."""

    real: Estimate
    imaginary: Estimate
    time_constant: Estimate
    frequency: Estimate
    damping: Estimate
    integrates: bool


class Dynamics(NamedTuple):
    """Those of the model's slopes, averaged over the data. `gains` is by (signal, input).

    `systems` (points, n + signals, n + m) has [[A, B], [C, D]] at each point.
    """

    systems: ndarray
    modes: list[Mode]
    gains: dict[tuple[str, str], Estimate]
    delays: dict[str, Estimate]

    @property
    def linear(self) -> bool:
        average = self.systems.mean(0)
        return np.allclose(self.systems, average, rtol=1e-4, atol=1e-9 * abs(average).max())


@torch.no_grad()
def slopes(model: PortHamiltonian, x: Tensor, u: Tensor, columns: list[int], share: float) -> ndarray:
    """Return [[A, B], [C, D]] at each point, where C and D are for these columns of (x, y, z)."""
    points = torch.cat([x, u], 1)
    size = (points.amax(0) - points.amin(0)).maximum(1e-4 * points.abs().amax(0))
    steps = share * size.where(size > 0, 1.0)
    moves = torch.stack([steps.diag(), -steps.diag()])[:, :, None]
    x, u = (points + moves).tensor_split([model.n_states], -1)
    above, below = torch.cat([model(x, u), all_signals(model, x, u)[..., columns]], -1)
    return array(((above - below).permute(1, 2, 0) / (2 * steps)).double())


def dynamics(
    model: PortHamiltonian, x: Tensor, u: Tensor, signals: dict[str, int], duration: float | None
) -> Dynamics | None:
    """Return the numbers at the points (x, u), for `signals`, which name columns of (x, y, z).

    Each interval is that of the linearised posterior. None means that the slopes are not finite.
    """
    # The work grows with the points times the square of the states.
    count, n = max(min(_POINTS, 20_000 // model.n_states**2), 10), model.n_states
    x, u, columns = thinned(x, count).double(), thinned(u, count).double(), list(signals.values())
    work, quantile = copy.deepcopy(model).double(), normal_quantile(BAND_LEVEL)
    for share in (_WIDE, _NARROW):
        if np.isfinite(systems := slopes(work, x, u, columns, share)).all():
            break
    else:
        return None
    poles = np.linalg.eigvals(systems.mean(0)[:n, :n])
    poles = np.array(sorted(poles[poles.imag >= 0], key=abs), complex)
    slowest = 1 / (_LOGS * duration) if duration else 1e-6 * abs(poles).max()

    @np.errstate(all="ignore")
    def numbers(system: ndarray) -> ndarray:
        moved = np.linalg.eigvals(system[:n, :n])
        own = moved[linear_sum_assignment(abs(poles[:, None] - moved))[1]]
        table = [own.real, own.imag, 1 / abs(own.real), abs(own) / (2 * np.pi), -own.real / abs(own)]
        return np.r_[np.ravel(table, "F"), _gains(system, n, slowest).ravel()]

    best = numbers(systems.mean(0))
    with np.errstate(all="ignore"):
        changes = [
            numbers(np.nan_to_num(slopes(other, x, u, columns, share).mean(0))) - best
            for other in nudged(work)
        ]
        margins = quantile * np.linalg.norm(changes, axis=0) / STEP if changes else best * np.nan
    found = map(Estimate, best.tolist(), margins.tolist())
    stds = model.summary.delay_std if model.summary else {}
    return Dynamics(
        systems,
        [Mode._make([*islice(found, 5), bool(abs(pole) <= slowest)]) for pole in poles],
        {(signal, name): next(found) for signal in signals for name in model.names.inputs},
        {
            name: Estimate(delay, quantile * stds.get(name, math.nan))
            for name, delay in zip(model.names.inputs, model.delay.tolist(), strict=True)
            if delay
        },
    )


def _gains(system: ndarray, n: int, slowest: float) -> ndarray:
    """Return D − C A⁻¹ B without the modes that act as integrators, and NaN where those show."""
    A, B, C, D = system[:n, :n], system[:n, n:], system[n:, :n], system[n:, n:]
    poles, shapes = np.linalg.eig(A)
    if not (slow := abs(poles) <= slowest).any():
        return D - C @ np.linalg.solve(A, B)
    residues = np.einsum("ik,kj->kij", C @ shapes, np.linalg.pinv(shapes, rcond=0) @ B)
    settled = -residues[~slow] / poles[~slow, None, None]
    # How far the integrators move a signal within one log, beside what the other modes do to it.
    drift = abs(residues[slow]).sum(0) / (_LOGS * slowest or 1e-300)
    return np.where(drift > 0.1 * (abs(settled).sum(0) + abs(D)), np.nan, D + settled.sum(0).real)
