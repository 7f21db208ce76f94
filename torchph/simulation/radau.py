"""Radau IIA collocation: implicit, L-stable, and of order 9 with five stages."""

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from torch import Tensor

from torchph.simulation.drive import Drive

_STAGES = 5
_NODES = np.append((Legendre.basis(_STAGES) - Legendre.basis(_STAGES - 1)).roots().real[:-1] / 2 + 0.5, 1.0)
# From the values at the nodes to the coefficients of the polynomial through them.
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_POWERS = np.arange(1, _STAGES + 1)
# The polynomial's defect vanishes at the nodes. So its value at the start of a step fixes it throughout, to
# leading order, and its integral is the polynomial's error.
_DEFECT = Polynomial.fromroots(_NODES)
_WORST = np.abs(_DEFECT.integ()(_NODES) / _DEFECT(0)).max()


class Radau:
    """Zᵢ = x + h Σⱼ aᵢⱼ f(Zⱼ): over each step, x(t) is the polynomial that obeys the model at the nodes."""

    stages, nodes, exact = _STAGES, (0.0, *_NODES.tolist()), False

    def __init__(self, drive: Drive, rtol: float) -> None:
        like, self._drive = drive.system.like, drive
        self._a = like.new_tensor(_NODES[:, None] ** _POWERS / _POWERS @ _FIT)
        self._start = like.new_tensor(_FIT[0])
        # The end of a step is of far higher order than its inside.
        self._share = float(_WORST) / max(1.0, min(30.0, rtol**-0.25))

    def rates(self, x: Tensor, Z: Tensor, inputs: Tensor) -> Tensor:
        return self._a @ self._drive.field(Z, inputs[:, 1:])

    def defect(self, x: Tensor, Z: Tensor, inputs: Tensor) -> Tensor:
        later = self._start @ self._drive.field(Z, inputs[:, 1:])
        return self._share * (self._drive.field(x, inputs[:, 0]) - later)

    def powers(self, x: Tensor, Z: Tensor, inputs: Tensor) -> Tensor:
        return x[:, :0]
