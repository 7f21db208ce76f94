"""A model's lowered form, kept from one run to the next for as long as all that it was made from is equal."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor, nn

from torchph.compiled.kernels import NotBuiltIn, array, require_plain
from torchph.compiled.lowered import Lowered
from torchph.model import PortHamiltonian

# A larger model is lowered every time, since its copy would take much room and comparing it much time.
_MOST_NUMBERS = 2**21
_NOT_LOWERED = {"summary", "posterior", "region", *vars(nn.Module())}
_CONTAINERS = (nn.ModuleDict, nn.ModuleList)
_kept: WeakKeyDictionary[nn.Module, tuple[list, Lowered]] = WeakKeyDictionary()


class Contents:
    """All that a model's lowered form depends on: its `tensors`, and its classes and settings in order.

    Raises:
        NotBuiltIn: A module is the user's own, or has a hook.
    """

    def __init__(self, model: PortHamiltonian) -> None:
        self.model = model
        self.tensors: list[Tensor] = []
        self._settings: list[Any] = []
        self._seen: dict[int, int] = {}
        self._visit(model)

    @contextmanager
    def lowered(self, *, driven: bool) -> Iterator[Lowered]:
        """Lend the lowered form. Its graph may grow meanwhile, so another thread would get its own."""
        if sum(map(Tensor.numel, self.tensors)) > _MOST_NUMBERS:
            yield Lowered(self.model, driven=driven)
            return
        numbers = [(own.dtype, own.shape, array(own).tobytes()) for own in self.tensors]
        key, (before, lowered) = [driven, self._settings, numbers], _kept.pop(self.model, (None, None))
        if lowered is None or key != before:
            lowered = Lowered(self.model, driven=driven)
        yield lowered
        _kept[self.model] = key, lowered

    def _visit(self, module: nn.Module) -> None:
        if id(module) in self._seen:
            self._settings.append(self._seen[id(module)])
            return
        self._seen[id(module)], kind, own = len(self._seen), type(module), vars(module)
        if not kind.__module__.startswith("torchph.") and kind not in _CONTAINERS:
            raise NotBuiltIn(f"{kind.__name__} is not built in")
        require_plain(module)
        self._settings.append(kind)
        values = own | module._parameters | module._buffers | module._modules
        names = sorted(values.keys() - _NOT_LOWERED)
        self._settings.append((names, list(module._modules)))
        for value in map(values.__getitem__, names):
            if isinstance(value, nn.Module):
                self._visit(value)
            elif isinstance(value, Tensor):
                self._settings.append(Tensor)
                self.tensors.append(value)
            elif callable(value):
                raise NotBuiltIn(f"{kind.__name__} holds a function")
            else:
                self._settings.append(repr(value))
