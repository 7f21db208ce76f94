"""Terms that a given model may lack. Each starts at zero, and keeps the model passive for any weights."""

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray

from torchph.features.base import Basis
from torchph.features.terms import Bends, Monomials, One, Stack
from torchph.model import PortHamiltonian
from torchph.model.known import ConstantMatrix
from torchph.model.learned import Dissipation, Energy, EnergySum, InputMap, InputMatrix, Interconnection
from torchph.model.network import Blockwise
from torchph.model.resistors import Resistors
from torchph.model.sensor import Readout, Sensor
from torchph.model.sums import Gated, PartSum

# The power of the effort in each loss's conductance, and the share of the effort over which it is rounded.
_LOSSES = {
    "a linear loss": (0.0, 1.0),
    "dry friction": (-1.0, 0.03),
    "a square-root loss": (-0.5, 0.03),
    "quadratic drag": (1.0, 0.03),
    "a cubic loss": (2.0, 0.03),
}
# The knots of a curve, and those from which a one-sided loss may start, as shares of the signal's range.
_KNOTS, _ONSETS = np.linspace(0, 1, 14)[1:-1], (0.5, 0.7, 0.9)
# How far a weight of 1 moves the knot of a loss, and the logarithm of its rounding.
_SLIDE, _SHARPEN = 0.1, 0.3
# The terms that join two states grow with the square of their number, so larger models go without.
_MOST_STATES = 6
_POINTS = 2000


class Term(NamedTuple):
    """A `part` that is added to the `place` "H", "J", "R", "G", "source" or "sensor", or is the "input_map".

    The model is linear in the weights of `strength`. If there is only one, `unit` times it is the term's
    coefficient. A `Gated` term cannot be negative.
    """

    name: str
    place: str
    part: Any
    unit: float | None = None

    @property
    def strength(self) -> Any:
        return self.part.readout if isinstance(self.part, Sensor) else self.part

    @property
    def signed(self) -> bool:
        return not isinstance(self.part, Gated)


class Extensible:
    """A float64 model on the CPU, whose terms can be changed in place. Its own parameters stay the same.

    `points` (N, n + m) are its states and commands in a log, which give the terms their sizes.
    """

    def __init__(self, model: PortHamiltonian, points: ndarray) -> None:
        self.model, self._names = model, model.names
        self._own = dict(model.parts.items()) | {
            place: getattr(model, place) for place in ("source", "sensor", "input_map")
        }
        x, u = torch.from_numpy(points[:: 1 + len(points) // _POINTS]).tensor_split([model.n_states], 1)
        self._x, self._u, self._effort = x.numpy(), u.numpy(), model.effort(x).numpy()
        self._J, self._R, self._G = (own.numpy() for own in (model.J(x, u), model.R(x, u), model.G(x)))
        self._flow, self._port = _size(model(x, u).numpy()), _size(model.port_input(u).numpy())
        self._z = model.reading(x, u).numpy().std(0) if model.n_sensors else np.zeros(0)

    def give(self, terms: Sequence[Term]) -> None:
        """Make the model what it was at first, plus these terms."""
        model = self.model
        for place, own in self._own.items():
            added, kind = [t.part for t in terms if t.place == place], EnergySum if place == "H" else PartSum
            parts = [*(own.terms if isinstance(own, kind) else [] if own is None else [own]), *added]
            whole = own if not added else kind(parts) if len(parts) > 1 else parts[0]
            if place in model.parts:
                model.parts[place] = whole
            elif whole is not getattr(model, place):
                setattr(model, place, whole)
        own_energy = self._own["H"]
        for part in model.parts["R"].modules() if not isinstance(own_energy, Blockwise) else ():
            if isinstance(part, Resistors):
                object.__setattr__(part, "energy", model.parts["H"])

    def faults(self) -> list[Term]:
        """Return the simplest terms, which wear, a load or a slipped sensor would bring."""
        return [*self._losses(["a linear loss", "dry friction"]), *self._constants()]

    def laws(self, *, input_map: bool) -> list[Term]:
        """Return every term. Where two do the same, the simpler comes first."""
        found = [*self._losses(list(_LOSSES)), *self._constants(), *self._onsets(), *self._sensor_curves()]
        # The parts of a network refer to its H, and take their ports from its G.
        if not isinstance(self._own["H"], Blockwise):
            found += [*self._springs(), *self._couplings()]
        if input_map and self._own["input_map"] is None:
            found += self._input_maps()
        return found

    def _directions(self) -> Iterator[tuple[str, ndarray]]:
        """Yield each state's effort, and the mixes of them that J forms, such as a relative speed."""
        states, rows = self._names.states, self._J.mean(0)
        mixes = {tuple(row / abs(row).max()) for row in rows if np.count_nonzero(row) == 2}
        for direction in (*np.eye(len(states)), *map(np.array, sorted(mixes))):
            own = [states[i] for i, _ in _nonzero(direction)]
            if np.ptp(self._effort @ direction) and self._flow[direction != 0].all():
                yield f"in {own[0]}" if len(own) == 1 else f"between {own[0]} and {own[1]}", direction

    def _resistor(self, name: str, direction: ndarray, law: Sequence[float], free: Sequence[float]) -> Term:
        """`law` is the knot, side, width and power of a conductance, and `free` the gains of two of them."""
        n, size, (knot, side, width, power) = len(direction), _size(self._effort @ direction), law
        flow = (self._flow[direction != 0] / abs(direction[direction != 0])).min()
        rows = [[*direction / size, knot / size, np.log(width), 1.0]], [[*np.zeros(n), *free, 0.0]]
        resistors = Resistors(
            ConstantMatrix(_tensor(np.zeros((n, n)))),
            self.model.parts["H"],
            *map(_tensor, (*rows, [[side], [power]])),
        )
        resistors.requires_grad_(any(free))
        return Term(name, "R", Gated(resistors, _tensor([flow * size]), False), flow / size ** (1 + power))

    def _losses(self, names: Sequence[str]) -> Iterator[Term]:
        for name, (where, direction) in product(names, self._directions()):
            power, width = _LOSSES[name]
            yield self._resistor(
                f"{name} {where}", direction, (0, 0, width, power), (0, _SHARPEN * (power < 0))
            )

    def _onsets(self) -> Iterator[Term]:
        for (where, direction), side, share in product(self._directions(), (1, -1), _ONSETS):
            effort = side * self._effort @ direction
            knot, reach = effort.min() + share * np.ptp(effort), np.ptp(effort) / _size(effort)
            if knot > 0:
                name = f"a loss {where} that sets in {'above' if side > 0 else 'below'} some effort"
                law = side * knot, side, 0.02 * reach, 0.0
                yield self._resistor(name, direction, law, (_SLIDE * reach, _SHARPEN))

    def _constants(self) -> Iterator[Term]:
        n, c = len(self._flow), len(self._z)
        # A source where a port acts is an offset of an input, which was logged. A load elsewhere is likelier.
        for i, flow in sorted(_nonzero(self._flow), key=lambda own: self._G[:, own[0]].any()):
            part = InputMatrix(One(), _gain(1, (n, 1), (i, 0), flow))
            yield Term(f"a constant source in {self._names.states[i]}", "source", part, flow)
        for k, size in _nonzero(self._z):
            offset = Readout(One(), _gain(1, (c, 1), (k, 0), size))
            yield Term(f"an offset of {self._names.sensors[k]}", "sensor", Sensor(offset), size)

    def _springs(self) -> Iterator[Term]:
        x, energy = self._x, _size(self._effort) * self._x.std(0)
        for i, _ in _nonzero(np.ptp(x, axis=0)):
            for words, basis in _shapes(x, i, self.model.angles, 2):
                part = Energy(basis, _gain(basis.size, (1, 1), (0, 0), energy[i] or energy.max()))
                yield Term(f"an energy that is {words} {self._names.states[i]}", "H", part)

    def _couplings(self) -> Iterator[Term]:
        """An entry of J or G that is zero may become constant. Others, and a loss, may vary with a state."""
        x, states, (_, n, m) = self._x, self._names.states, self._G.shape
        effort, varying = (
            _size(self._effort),
            [k for k, _ in _nonzero(np.ptp(x, axis=0)) if n <= _MOST_STATES],
        )
        entries: list[Any] = [
            ("J", Interconnection, self._J, own, effort, states) for own in combinations(range(n), 2)
        ]
        entries += [
            ("G", InputMatrix, self._G, own, self._port, self._names.inputs) for own in np.ndindex(n, m)
        ]
        for place, kind, matrix, (i, j), sizes, names in entries:
            label, size = f"{place}[{states[i]}, {names[j]}]", _size(matrix[:, i, j])
            if not size and self._flow[i] and sizes[j] and (place == "G" or n <= _MOST_STATES):
                size = self._flow[i] / sizes[j]
                yield Term(
                    f"a constant {label}", place, kind(One(), _gain(1, matrix.shape[1:], (i, j), size)), size
                )
            elif size:
                for k in varying:
                    for words, basis in _shapes(x, k, self.model.angles, 1):
                        part = kind(basis, _gain(basis.size, matrix.shape[1:], (i, j), size))
                        yield Term(f"a share of {label} that is {words} {states[k]}", place, part)
        for (i, size), k, side in product(_nonzero(self._R.mean(0).diagonal()), varying, (1, -1)):
            if k != i and k not in self.model.angles:
                ramp = _bends(x, k, [(1 - side) / 2], side, 0.5)
                loss = Dissipation(ramp, _gain(1, (n, 1), (i, 0), 1.0)).requires_grad_(False)
                loss.weight.copy_(loss.gain)
                name = f"a loss in {states[i]} that {'rises' if side > 0 else 'falls'} with {states[k]}"
                yield Term(name, "R", Gated(loss, _tensor([size]), False))

    def _sensor_curves(self) -> Iterator[Term]:
        points, n = np.c_[self._x, self._u], self._x.shape[1]
        for (k, size), (i, _) in product(_nonzero(self._z), _nonzero(np.ptp(self._x, axis=0))):
            for words, basis in _shapes(points, i, self.model.angles, 1) if n <= _MOST_STATES else ():
                part = Sensor(Readout(basis, _gain(basis.size, (len(self._z), 1), (k, 0), size)))
                name = f"a share of {self._names.sensors[k]} that is {words} {self._names.states[i]}"
                yield Term(name, "sensor", part)

    def _input_maps(self) -> Iterator[Term]:
        """A model has one map, so each of these bends every input that takes more than two values."""
        u, m = self._u, self._u.shape[1]
        ports = [j for j in range(m) if len(np.unique(u[:, j])) > 2]
        for own in list(zip(*(_shapes(u, j, (), 1) for j in ports), strict=True))[1:]:
            bases = [basis for _, basis in own]
            gains = [_gain(b.size, (m, 1), (j, 0), u[:, j].std()) for j, b in zip(ports, bases, strict=True)]
            part = InputMap(Stack(bases), torch.cat(gains))
            yield Term(f"a share of the input that is {own[0][0]} the command", "input_map", part)


def _shapes(signals: ndarray, k: int, angles: Sequence[int], least: int) -> Iterator[tuple[str, Basis]]:
    """Yield bounded functions of column k, each with its words. Its powers start from the `least`."""
    count, low, high = signals.shape[1], signals.min(0), signals.max(0)
    if k in angles:
        plain = [np.full(count, own) for own in (0, 1, -1, 1)]
        cos, sin = count, count + 1
        yield "a sinusoid of", _monomials(plain, [k], [[cos], [sin]])
        waves = [[*[cos] * power, last] for power in range(4) for last in (cos, sin)]
        yield "a periodic function of", _monomials(plain, [k], waves)
        return
    # Zero is where a physical law is symmetric, if the rig ever gets there.
    centre = np.where(low * high < 0, 0.0, (low + high) / 2)
    scale = np.where(high > low, np.maximum(high - centre, centre - low), 1.0)
    for power in range(least, least + 3):
        reach = np.full(count, 2.0)
        words = ("linear in", "quadratic in", "cubic in", "quartic in")[power - 1]
        yield words, _monomials((centre, scale, -reach, reach), [], [[k] * power])
    yield "a curve of", _bends(signals, k, _KNOTS, np.where(_KNOTS < 0.5, -1, 1), least)


def _monomials(table: Sequence[ndarray], angles: list[int], factors: list[list[int]]) -> Monomials:
    centre, scale, low, high = map(_tensor, table)
    return Monomials(centre, scale, low, high, angles, factors)


def _bends(signals: ndarray, k: int, shares: Any, side: Any, power: float) -> Bends:
    """Return ramps from these shares of column k's range. They level off half a range beyond it."""
    low, reach, shares = signals[:, k].min(), np.ptp(signals[:, k]), np.asarray(shares)
    rows = np.broadcast_arrays(low + shares * reach, reach, -0.5 - shares, 1.5 - shares, side, 0.02, power)
    return Bends(torch.full((len(shares),), int(k)), _tensor(np.array(rows)))


def _gain(size: int, shape: Sequence[int], entry: tuple[int, int], value: float) -> torch.Tensor:
    gain = np.zeros((size, *shape))
    gain[:, entry[0], entry[1]] = value
    return _tensor(gain)


def _nonzero(values: ndarray) -> list[tuple[int, float]]:
    return [(k, float(own)) for k, own in enumerate(values) if own]


def _size(values: ndarray) -> Any:
    return np.sqrt((values**2).mean(0))


def _tensor(values: Any) -> torch.Tensor:
    return torch.tensor(np.asarray(values, float))
