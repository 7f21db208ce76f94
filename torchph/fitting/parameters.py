"""The unfrozen parameters of a given model, as the weights of a fit."""

import copy
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray
from torch import nn

from torchph.errors import FitError
from torchph.fitting.lazy import cached_property
from torchph.fitting.weights import Free, Weights
from torchph.kernels import Constant, Kernel
from torchph.model import PortHamiltonian
from torchph.model.learned import Bowl, Dissipation, Expansion
from torchph.model.parameters import ParameterMatrix
from torchph.model.part import Part
from torchph.solvers.fitting import require_passive
from torchph.solvers.jacobian import factor_curvature

# A module of the user's with no more numbers than this holds constants. A larger one holds weights.
FEW = 32
# The standard deviation of a constant's prior in its unit, which for most is a factor of e.
_GUESS = 5.0
# A constant that keeps its sign changes by at most this power of e in one step.
_STRIDE = 1.0
# The precision of a prior that says nothing, and the range in which the evidence may choose one.
_FLAT, _LEARNED = 1e-30, (1e-6, 1e10)


class Block(NamedTuple):
    """The free entries of one parameter. Each value is centre + unit · weight, or centre · exp(weight).

    Attributes:
        places: The entries, in the flattened parameter.
        labels: The name of each entry, if they are constants.
        groups: For each entry, a number that it shares with those whose prior has the same precision.
        precision: The least and the most that this may be.
        logarithmic: Whether the parameter is itself the logarithm of a constant or a length scale.
        guess: What such a constant is where its parameter is zero.
    """

    name: str
    parameter: nn.Parameter
    places: ndarray
    centre: ndarray
    unit: ndarray
    groups: ndarray
    precision: tuple[Any, Any]
    labels: Sequence[str] = ()
    logarithmic: bool = False
    guess: float = 0.0
    factor_columns: ndarray | None = None


class Parameters(Weights):
    """Every unfrozen parameter of a float64 model, and any delays. The vector starts as `start`.

    Args:
        model: The model, which only `set` changes.
        channels: What the simulator reads.
        step: The unit in which the delays that are not zero are fitted too, or 0 to hold them.
        unfitted: Expansions whose weights are a mere start, so that their prior is centred on zero.

    Attributes:
        labels: For each weight, the name of the constant that it is, or "".
    """

    stride: ndarray

    def __init__(
        self,
        model: PortHamiltonian,
        channels: Sequence[int],
        *,
        step: float = 0.0,
        unfitted: Sequence[nn.Module] = (),
    ) -> None:
        self.model, self.channels, self.scale = model, channels, np.ones(model.n_states)
        self.blocks = blocks = _named_apart([own for own in _blocks(model, unfitted) if len(own.places)])
        ends = np.cumsum([0, *(len(own.places) for own in blocks)])
        self.free = {
            own.parameter: (own.places, np.r_[a:b]) for own, a, b in zip(blocks, ends, ends[1:], strict=False)
        }
        late = {port: late / step for port, late in enumerate(model.delay.tolist()) if late and step}
        self.delays = {port: (int(ends[-1]) + k, step) for k, port in enumerate(late)}

        def each(values: Any, delays: Any) -> ndarray:
            columns = [np.broadcast_to(values(own), len(own.places)) for own in blocks]
            return np.concatenate([*columns, np.broadcast_to(delays, len(late))])

        rows = np.array(list(late.values()), float)
        self.centre, self.unit = each(lambda own: own.centre, rows), each(lambda own: own.unit, rows)
        self.labels = [
            *(label for own in blocks for label in own.labels or [""] * len(own.places)),
            *[""] * len(late),
        ]
        self.constant = np.array(self.labels, object) != ""
        logarithmic, self._signed = each(lambda own: own.logarithmic, False), self.constant.copy()
        self._signed[ends[-1] :] = True
        self._signed &= ~logarithmic & (self.centre != 0)
        self._exponential, self._guesses = self._signed, each(lambda own: own.guess, 0.0)
        self.stride = np.where(logarithmic | self._signed, _STRIDE, np.inf)
        number = np.repeat(np.arange(len(blocks) + 1), [*np.diff(ends), len(late)])
        keys = np.c_[number, each(lambda own: own.groups, np.arange(len(late)))]
        _, first, self.owner = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        least, most = (each(lambda own, k=k: own.precision[k], _GUESS**-2)[first] for k in (0, 1))
        self.precision_limits = least, most
        columns = each(lambda own: -1 if own.factor_columns is None else own.factor_columns, -1)
        self._factors = np.where(
            columns < 0, 0, 1 + np.unique(np.c_[number, columns], axis=0, return_inverse=True)[1]
        )
        present = each(lambda own: own.parameter.numpy(force=True).ravel()[own.places], rows)
        self.start, self._given = (present - self.centre) / self.unit, present
        self._step, self._unfitted = step, unfitted

    def __len__(self) -> int:
        return len(self.centre)

    @property
    def first_precision(self) -> ndarray:
        return np.ones_like(self.precision_limits[0]).clip(*self.precision_limits)

    @property
    def keeps_signs(self) -> bool:
        """Whether that restricts any constant."""
        return bool((self._exponential & self.constant).any())

    @cached_property
    def simulator(self) -> Any:
        # Importing Numba takes a while, which a program that never gets here is spared.
        from torchph.fitting.torch_simulator import simulator_for

        return simulator_for(self.model, self.free, len(self), self.channels, self.delays)

    def with_free_signs(self, vector: ndarray) -> tuple[Self, ndarray]:
        """Return weights whose constants may pass through zero, and this vector in their terms."""
        other = copy.copy(self)
        other.simulator, other._exponential = self.simulator, self._exponential & ~self.constant
        return other, np.where(other._exponential, vector, (self.numbers(vector) - self.centre) / self.unit)

    def again(
        self, unfitted: Sequence[nn.Module] = (), *, delays: bool = True
    ) -> tuple["Parameters", ndarray, ndarray]:
        """Return the weights of the model as it is now, and the places there and here of those they share.

        More parts may be `unfitted`. Without `delays`, those are held as the model has them.
        """
        other = Parameters(
            self.model, self.channels, step=self._step * delays, unfitted=[*self._unfitted, *unfitted]
        )
        pairs = [np.c_[own[1], self.free[key][1]] for key, own in other.free.items() if key in self.free]
        pairs += [[[k, self.delays[port][0]]] for port, (k, _) in other.delays.items() if port in self.delays]
        there, here = np.concatenate([np.zeros((0, 2), int), *pairs]).T
        other.scale, other._exponential[there] = self.scale, self._exponential[here]
        return other, there, here

    @contextmanager
    def trying(self, vector: ndarray) -> Iterator[PortHamiltonian]:
        """Give the model's parameters these values for a while."""
        assign(self.free, self.numbers(vector))
        try:
            yield self.model
        finally:
            assign(self.free, self._given)

    def is_passive(self, vector: ndarray, points: ndarray) -> bool:
        """A user's R may be semidefinite for some of its parameters only."""
        with self.trying(vector) as model:
            try:
                require_passive(model, *torch.from_numpy(points).tensor_split([len(self.scale)], 1))
            except FitError:
                return False
        return True

    def numbers(self, vector: ndarray) -> ndarray:
        grown = np.exp(vector * self._exponential)
        return np.where(self._exponential, self.centre * grown, self.centre + self.unit * vector)

    def slopes(self, vector: ndarray) -> ndarray:
        return np.where(self._exponential, self.numbers(vector), self.unit)

    def values(self, vector: ndarray) -> tuple[ndarray, ndarray]:
        """Return `numbers` and `slopes`, but with each constant of a formula in place of its logarithm."""
        numbers, slopes, named = self.numbers(vector), self.slopes(vector), self._guesses != 0
        values = np.where(named, self._guesses * np.exp(numbers * named), numbers)
        return values, np.where(named, values * slopes, slopes)

    def curvature(self, vector: ndarray, gradient: ndarray) -> ndarray:
        return factor_curvature(self._factors, self.numbers(vector) / self.unit, gradient)

    def set(self, vector: ndarray) -> None:
        numbers = self.numbers(vector)
        assign(self.free, numbers)
        for port, (number, unit) in self.delays.items():
            self.model.delay[port] = abs(numbers[number]) * unit


def assign(free: Free, numbers: ndarray) -> None:
    """Write the numbers into the parameters."""
    for parameter, (places, own) in free.items():
        values = parameter.detach().flatten().clone()
        values[places] = values.new_tensor(numbers[own])
        parameter.data.copy_(values.reshape(parameter.shape))


def _blocks(model: PortHamiltonian, unfitted: Sequence[nn.Module]) -> Iterator[Block]:
    constants = model.constants
    named = {id(constants.parameter(label)): label for label in constants}
    for name, parameter in model.named_parameters():
        if not parameter.requires_grad:
            continue
        path, _, attribute = name.rpartition(".")
        module: Any = model.get_submodule(path)
        values = parameter.numpy(force=True).ravel().copy()
        every, ones = np.arange(len(values)), np.ones(len(values))
        if id(parameter) in named:
            # A constant whose guess is zero is the parameter itself, and has no known size.
            label = named[id(parameter)]
            guess = constants.guess(label)
            precision = (_GUESS**-2 if guess else _FLAT,) * 2
            yield Block(name, parameter, every, values, ones, every, precision, [label], bool(guess), guess)
        elif isinstance(module, Kernel):
            # A kernel's amplitude only repeats the prior of its weights, which the evidence sets.
            if not isinstance(module, Constant):
                yield Block(name, parameter, every, values, ones, every, (1.0, 1.0), logarithmic=True)
        elif (
            attribute == "weight"
            and hasattr(module, "gain")
            and type(module).__module__.startswith("torchph.")
        ):
            yield _learned(name, module, fresh=any(module is own for own in unfitted))
        else:
            yield _users(model, name, parameter)


def _learned(name: str, part: Any, *, fresh: bool) -> Block:
    """The weights of one entry of a matrix share a prior. A fitted part's is centred on its weights."""
    places = np.flatnonzero(part.gain.numpy(force=True))
    values, index = part.weight.numpy(force=True).ravel()[places], np.unravel_index(places, part.gain.shape)
    unit = np.full(len(places), _size(values) or 1.0)
    if not (part.gain.flatten()[places] == 1).all():
        # The gains carry the units, and make the weights of order one.
        unit = unit.clip(1.0)
    groups, columns = np.zeros_like(places), None
    if isinstance(part, Expansion):
        groups = index[1] if isinstance(part, Dissipation) else index[1] * part.gain.shape[2] + index[2]
        columns = index[2] if isinstance(part, Dissipation) else index[1] if isinstance(part, Bowl) else None
    many = np.bincount(groups)[groups] > (1 if fresh else FEW // 4)
    most = np.full(len(places), _LEARNED[1])
    if not fresh:
        # A log that asks for no change does not make the weights exact. Their own size bounds their prior.
        squares = np.bincount(groups, (values / unit) ** 2)[groups] / np.bincount(groups)[groups]
        most = (1 / squares.clip(1e-300)).clip(_GUESS**-2, most)
    precision = np.where(many, _LEARNED[0], _GUESS**-2), np.where(many, most, _GUESS**-2)
    centre = 0 * values if fresh else values
    return Block(name, part.weight, places, centre, unit, groups, precision, factor_columns=columns)


def _users(model: PortHamiltonian, name: str, parameter: nn.Parameter) -> Block:
    """The parameter belongs to the innermost part of the model that holds it."""
    words, values = name.split("."), parameter.numpy(force=True).ravel().copy()
    depth = max(
        k for k in range(len(words)) if not k or isinstance(model.get_submodule(".".join(words[:k])), Part)
    )
    part = model.get_submodule(".".join(words[:depth]))
    every = np.setdiff1d(range(len(values)), part.zeros if isinstance(part, ParameterMatrix) else [])
    size = _size(values := values[every])
    if sum(own.numel() for own in part.parameters() if own.requires_grad) > FEW:
        return Block(name, parameter, every, values, np.full(len(values), size or 1.0), 0 * every, _LEARNED)
    own = (
        words[depth + 1 :]
        if words[depth] == "function"
        else [w for w in words[:depth] if w not in ("parts", "Q")]
    )
    label = ".".join(own or words)
    entries = list(np.ndindex(*parameter.shape))
    labels = [f"{label}{list(entries[k])}" if len(entries) > 1 else label for k in every]
    precision = _GUESS**-2 if size else _FLAT
    unit = np.where(values != 0, abs(values), size or 1.0)
    return Block(name, parameter, every, values, unit, every, (precision, precision), labels)


def _named_apart(blocks: list[Block]) -> list[Block]:
    """Put the path of its part before each label that is not the only one of its kind."""
    counts = Counter(label for block in blocks for label in block.labels)

    def longer(block: Block, label: str) -> str:
        path = block.name.partition(".function.")[0].replace("parts.", "")
        return label if counts[label] == 1 else f"{path}.{label}"

    return [block._replace(labels=[longer(block, label) for label in block.labels]) for block in blocks]


def _size(values: ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else 0.0
