"""A model's tensors as a graph takes them: numbers, or symbols where they are free."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy import ndarray
from torch import Tensor, nn

from torchph.compiled.forms import array
from torchph.compiled.graph import Graph, Operand, Symbols
from torchph.compiled.tracing import trace


class Weights:
    """`free` gives, for some tensors, places among their flattened entries and the symbols that stand there.

    `like` has the dtype and the device in which users' own functions are called.
    """

    def __init__(
        self, graph: Graph, like: Tensor, free: Mapping[Tensor, tuple[ndarray, Symbols]] | None = None
    ) -> None:
        self.graph, self._like, self._free = graph, like, free or {}

    def value(self, tensor: Tensor) -> Operand:
        """Return a tensor's entries, as numbers if none of them is free."""
        if tensor not in self._free:
            return array(tensor)
        places, symbols = self._free[tensor]
        entries = self.graph.symbols(array(tensor).ravel())
        entries[places] = symbols
        return entries.reshape(*tensor.shape)

    def coefficients(self, module: Any) -> Operand:
        """Return base + gain ⊙ weight."""
        scaled = self.value(module.weight) * array(module.gain)
        return scaled + array(module.base) if hasattr(module, "base") else scaled

    def mixed(self, matrix: ndarray, W: Operand) -> Operand:
        """Return a large constant matrix times coefficients."""
        return matrix @ W

    def computed(self, function: Callable[[], Tensor], module: nn.Module) -> Operand:
        """Return what a function makes of a module's parameters, as numbers if none of them is free."""
        if not any(tensor in self._free for tensor in module.parameters()):
            return array(function())
        return self.traced(lambda row: function().expand(len(row), -1, -1), self.graph.symbols([0.0]))

    def traced(self, function: Callable[..., Tensor], *signals: Symbols, name: str = "a kernel") -> Symbols:
        """Return what a function of batches (N, ·) gives for one row of each."""
        symbols, weights = trace(function, [len(signal) for signal in signals], self._like, name)
        return symbols.at(self.graph.join([*signals, *(self.value(own).reshape(-1) for own in weights)]))
