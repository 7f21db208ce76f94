"""A model's lowered form, kept from one run to the next for as long as all that it was made from is equal."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from operator import is_
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchph.compiled.forms import NotBuiltIn, require_plain
from torchph.compiled.lowered import Lowered
from torchph.model import PortHamiltonian

# A larger model is lowered every time, since its copy would take much room and comparing it much time.
_MOST_NUMBERS = 2**21
_NOT_LOWERED = {"summary", "posterior", "alternatives", "region", "names", *vars(nn.Module())}
_IMMUTABLE = (int, float, str, type(None))
_CONTAINERS = (nn.ModuleDict, nn.ModuleList)


class Contents:
    """All that a model's lowered form depends on.

    It holds the model's attributes but not the model, which can be freed unless one of them refers to it.

    Attributes:
        tensors: Its parameters and buffers.
        weights: How many numbers its parameters have.

    Raises:
        NotBuiltIn: A module is the user's own, or has a hook.
    """

    def __init__(self, model: PortHamiltonian) -> None:
        self.tensors: list[Tensor] = []
        self._inner: list[nn.Module] = []
        # The dictionaries of parameters, buffers, modules and hooks, and settings that can change in place.
        self._tables: list[dict[Any, Any]] = []
        self._mutable: list[Any] = []
        self._visit(model, {id(model)})
        self.weights = sum(own.numel() for own in self.tensors if type(own) is nn.Parameter)
        self._objects, self._texts = self._survey(model)
        self._copies: list[Tensor] = []
        self._lowered: Lowered | None = None

    @classmethod
    def of(cls, model: PortHamiltonian) -> "Contents":
        """Take the last run's, if the model consists of the very same objects. That spares a slow walk."""
        require_plain(model)
        if (last := _kept.pop(model, None)) is not None:
            objects, texts = last._survey(model)
            if texts == last._texts and all(map(is_, objects, last._objects)):
                return last
        return cls(model)

    @contextmanager
    def lowered(self, model: PortHamiltonian) -> Iterator[Lowered]:
        """Lend the lowered form. Its graph may grow meanwhile, so another thread would get its own."""
        kept = self._lowered
        if kept is None or not all(map(torch.equal, self.tensors, self._copies)):
            if sum(map(Tensor.numel, self.tensors)) > _MOST_NUMBERS:
                yield Lowered(model)
                return
            self._copies = [own.detach().clone() for own in self.tensors]
            kept = self._lowered = Lowered(model)
        yield kept
        _kept[model] = self

    def _survey(self, model: PortHamiltonian) -> tuple[list[Any], list[str]]:
        """Return the classes and all that the modules hold, and then all names and mutable settings."""
        modules = [model, *self._inner]
        tables = [*map(vars, modules), *self._tables]
        objects = [*map(type, modules), *chain.from_iterable(table.values() for table in tables if table)]
        return objects, [*chain.from_iterable(tables), *map(repr, self._mutable)]

    def _visit(self, module: nn.Module, seen: set[int]) -> None:
        kind = type(module)
        if not kind.__module__.startswith("torchph.") and kind not in _CONTAINERS:
            raise NotBuiltIn(f"{kind.__name__} is not built in")
        require_plain(module)
        tables: list[dict[str, Any]] = [module._parameters, module._buffers, module._modules]
        self._tables += [*tables, module._forward_hooks, module._forward_pre_hooks]
        for name, value in chain(vars(module).items(), *(table.items() for table in tables)):
            if name in _NOT_LOWERED or isinstance(value, _IMMUTABLE) or id(value) in seen:
                continue
            seen.add(id(value))
            if isinstance(value, nn.Module):
                self._inner.append(value)
                self._visit(value, seen)
            elif isinstance(value, Tensor):
                self.tensors.append(value)
            elif callable(value):
                raise NotBuiltIn(f"{kind.__name__} holds a function")
            else:
                self._mutable.append(value)


_kept: WeakKeyDictionary[nn.Module, Contents] = WeakKeyDictionary()
