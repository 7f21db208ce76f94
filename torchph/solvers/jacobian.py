"""How dx/dt and y move with each free weight, in closed form."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from torchph.features.ridges import Ridges
from torchph.model import PortHamiltonian
from torchph.model.learned import (
    Bowl,
    Dissipation,
    Energy,
    EnergySum,
    Expansion,
    InputMatrix,
    Interconnection,
)
from torchph.model.part import Part, matvec
from torchph.model.resistors import Resistors
from torchph.model.sensor import Sensor
from torchph.model.sums import PartSum

# The step in a weight that has no closed form here, for a central difference.
_NUDGE = 1e-6


class FreeWeights:
    """The weights with a non-zero gain in a model's own parts, as one vector.

    Those of the expansions come first, by part (H, J, R, G, input map) and, within a part, as in the
    flattened weight. Then come those of resistors, of ridges and of the sensor.
    """

    def __init__(self, model: PortHamiltonian) -> None:
        self.model = model
        H, J, R, G = (model.parts[role] for role in "HJRG")
        found = [
            *(H.terms if isinstance(H, EnergySum) else [H]),
            J,
            _without_resistors(R),
            G,
            model.input_map,
        ]
        self._expansions = [part for part in found if isinstance(part, Expansion)]
        sensor = model.sensor
        reading = [sensor.readout, sensor.curve] if isinstance(sensor, Sensor) else []
        self._sensing = _with_ridges(part for part in reading if part is not None)
        self.parts: list[Any] = (
            _with_ridges(self._expansions) + [R] * isinstance(R, Resistors) + self._sensing
        )
        self.places = [part.gain.nonzero(as_tuple=True) for part in self.parts]
        self.gains = [part.gain[place] for part, place in zip(self.parts, self.places, strict=True)]
        self.sizes = [len(gain) for gain in self.gains]
        self.size = sum(self.sizes)
        labels, used = [model.output_offset.new_zeros(0, dtype=torch.long)], 1
        for part, place in zip(self.parts, self.places, strict=True):
            column = (
                place[2] if isinstance(part, Dissipation) else place[1] if isinstance(part, Bowl) else None
            )
            labels.append(torch.zeros_like(place[0]) if column is None else column + used)
            used += 0 if column is None else max(part.gain.shape[1:])
        self._labels = torch.cat(labels)

    def get(self) -> Tensor:
        pieces = [part.weight.detach()[place] for part, place in zip(self.parts, self.places, strict=True)]
        return torch.cat([self.model.output_offset[:0], *pieces])

    def set(self, vector: Tensor) -> None:
        for part, place, values in zip(self.parts, self.places, vector.split(self.sizes), strict=True):
            part.weight.data[place] = values

    def jacobian(self, at: "Sensitivity") -> Tensor:
        """Return ∂(dx, y)/∂weights, shaped (N, n + m, size)."""
        blocks = [at.prediction[..., None][..., :0]]
        for part, place, gain in zip(self.parts, self.places, self.gains, strict=True):
            if part in self._expansions:
                blocks.append(at.columns(part, *place) * gain)
            elif part in self._sensing:
                blocks.append(gain.new_zeros(*at.prediction.shape, len(gain)))
            else:
                blocks += [self._difference(at, part, entry) for entry in zip(*place, strict=True)]
        return torch.cat(blocks, -1)

    def curvature(self, vector: Tensor, gradient: Tensor) -> Tensor:
        arrays = (own.numpy(force=True) for own in (self._labels, vector, gradient))
        return vector.new_tensor(factor_curvature(*arrays))

    def _difference(self, at: "Sensitivity", part: Any, entry: tuple) -> Tensor:
        weight, ends = part.weight.data, []
        value = weight[entry].clone()
        for moved in (value + _NUDGE, value - _NUDGE):
            weight[entry] = moved
            ends.append(predict(self.model, at.x, at.u))
        weight[entry] = value
        return (ends[0] - ends[1])[..., None] / (2 * _NUDGE)


def factor_curvature(columns: ndarray, vector: ndarray, gradient: ndarray) -> ndarray:
    """Return a diagonal to add to the Gauss–Newton matrix, given the misfit's gradient at `vector`.

    The weights in one column of a factor share a positive number in `columns`, and all others have 0. The
    model is quadratic in such a column c, so along c the matrix lacks gradient·c / ‖c‖². Without it, a
    column that should vanish overshoots zero and stalls every other weight.
    """
    along, squares = (np.bincount(columns, own, minlength=1) for own in (gradient * vector, vector**2))
    along[0] = 0
    return (along.clip(0) / squares.clip(1e-30))[columns]


def _without_resistors(R: Part) -> Part:
    return R.rest if isinstance(R, Resistors) else R


def _summands(R: Any) -> Iterator[Part]:
    """Yield a part, and all that are added up in it."""
    yield R
    for inner in [R.rest] if isinstance(R, Resistors) else R.terms if isinstance(R, PartSum) else ():
        yield from _summands(inner)


def _with_ridges(parts: Iterable[Expansion]) -> list[Any]:
    parts = list(parts)
    return [
        *parts,
        *(module for part in parts for module in part.basis.modules() if isinstance(module, Ridges)),
    ]


class Sensitivity:
    """A model at the states x (N, n) and commands u (N, m), and the first-order effect of changing it.

    `prediction` is (dx, y), shaped (N, n + m). Each method returns (N, n + m, P): one column for each
    of P changes, of which the p-th adds φ[:, p] to the entry (a[p], b[p]) of a matrix.
    """

    def __init__(self, model: PortHamiltonian, x: Tensor, u: Tensor | None) -> None:
        self.model, self.x = model, x
        self.u = x.new_zeros(len(x), model.n_inputs) if u is None else u
        parts = model.parts
        self.effort, self.port, self.G = parts["H"].gradient(x), model.port_input(self.u), parts["G"](x)
        losses = list(_summands(parts["R"]))
        last = next((own for own in reversed(losses) if isinstance(own, Dissipation)), None)
        self.factor = None if last is None else last.expand(x)
        J = parts["J"](x, *parts["J"].given(self.port))
        if self.factor is not None and last is parts["R"]:
            R = self.factor @ self.factor.mT
        else:
            R = parts["R"](x, *parts["R"].given(self.port))
        self.transfer = torch.cat([J - R, self.G.mT], 1)
        self.prediction = matvec(self.transfer, self.effort)
        self.prediction[:, : model.n_states] += matvec(self.G, self.port)
        if model.source is not None:
            self.prediction[:, : model.n_states] += model.source(x)[..., 0]
        for own in (own for own in losses if isinstance(own, Resistors)):
            v = own.given(self.port)
            self.transfer[:, : model.n_states] += (R if own is parts["R"] else own(x, *v)) - own.tangent(
                x, *v
            )
        self._unit = torch.eye(self.prediction.shape[1], dtype=x.dtype, device=x.device)

    def columns(self, part: Expansion, k: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """Return the columns of the coefficients W[k, a, b] of one of the model's parts."""
        if isinstance(part, Bowl):
            return self.bowl(part, k, a)
        if isinstance(part, Energy):
            return self.energy(part.basis.gradient(self.x)[..., k])
        if part is self.model.input_map:
            return self.input_map(part.basis(self.u)[:, k], a)
        phi = part.basis(self.x)[:, k]
        if isinstance(part, Interconnection):
            return self.interconnection(phi, a, b)
        return self.input_matrix(phi, a, b) if isinstance(part, InputMatrix) else self.dissipation(phi, a, b)

    def energy(self, gradients: Tensor) -> Tensor:
        """For changes of ∇H, shaped (N, n, P)."""
        return self.transfer @ gradients

    def bowl(self, part: Bowl, k: Tensor, column: Tensor) -> Tensor:
        """For the entries (k, column) of a bowl's Aᵀ."""
        m, slopes, A = part.basis(self.x), part.basis.gradient(self.x), part.coefficients()[..., 0]
        moved = self.transfer @ slopes
        return moved[..., k] * (m @ A)[:, None, column] + (moved @ A)[..., column] * m[:, None, k]

    def interconnection(self, phi: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """For J, whose entry (b, a) moves the other way."""
        return self._place(phi * self.effort[:, b], a) - self._place(phi * self.effort[:, a], b)

    def dissipation(self, phi: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """For the factor of R."""
        assert self.factor is not None
        through = matvec(self.factor.mT, self.effort)
        spread = nn.functional.pad(self.factor, (0, 0, 0, self.model.n_inputs))[..., b]
        return -self._place(phi * through[:, b], a) - spread * (phi * self.effort[:, a])[:, None]

    def diagonal_loss(self, phi: Tensor, a: Tensor) -> Tensor:
        """For the entry (a, a) of R itself."""
        return self._place(-phi * self.effort[:, a], a)

    def input_matrix(self, phi: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """For G."""
        n = self.model.n_states
        return self._place(phi * self.port[:, b], a) + self._place(phi * self.effort[:, a], n + b)

    def input_map(self, phi: Tensor, a: Tensor) -> Tensor:
        """For the input that port a receives."""
        return nn.functional.pad(self.G, (0, 0, 0, self.model.n_inputs))[..., a] * phi[:, None]

    def output_offset(self, a: Tensor) -> Tensor:
        """For what the sensor of output a adds to y."""
        return self._unit[:, self.model.n_states + a].expand(len(self.x), -1, -1)

    def _place(self, values: Tensor, rows: Tensor) -> Tensor:
        return values[:, None] * self._unit[:, rows]


def predict(model: PortHamiltonian, x: Tensor, u: Tensor | None) -> Tensor:
    """Return (dx, y), shaped (N, n + m), with one evaluation of each part."""
    J, R = model.parts["J"], model.parts["R"]
    effort, G = model.parts["H"].gradient(x), model.parts["G"](x)
    v = model.port_input(x.new_zeros(*x.shape[:-1], model.n_inputs) if u is None else u)
    flow = J.times(x, effort, *J.given(v)) - R.times(x, effort, *R.given(v)) + matvec(G, v)
    if model.source is not None:
        flow = flow + model.source(x)[..., 0]
    return torch.cat([flow, matvec(G.mT, effort)], -1)
