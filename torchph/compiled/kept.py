"""Programs, kept under all that they were made from. So a model is lowered once for all its training."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from itertools import chain
from threading import Lock
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchph.compiled.forms import NotBuiltIn, array, require_plain
from torchph.compiled.graph import Graph, Symbols
from torchph.compiled.parts import Lowering
from torchph.compiled.program import Build, Program
from torchph.compiled.tracing import LARGE, trace
from torchph.model.known import UserPart
from torchph.model.part import Part
from torchph.model.sensor import UserSensor

T = TypeVar("T")
# Which object's method was traced, if it was not the object itself, and on what widths.
Call = tuple[int, str | None, tuple[int, ...]]
_KEPT = 32
# A program that was made from more bytes is not kept.
_MOST_BYTES = 2**24
_MODULES_OWN = frozenset(vars(nn.Module()))
_PLAIN = frozenset({int, float, bool, str, type(None)})
_CONTAINERS = (nn.ModuleDict, nn.ModuleList)
_kept: OrderedDict[Hashable, Any] = OrderedDict()
_LOCK = Lock()


def program(
    build: Build, sizes: tuple[int, int], like: Tensor, owner: Any, parts: Iterable[Any], settings: Hashable
) -> tuple[Program, list[Tensor], list[Tensor]]:
    """Return the program, all tensors that it depends on, and those of them that are its weights.

    `build` may read the built-in `parts` and the `settings`, and trace the `owner`'s methods.

    Raises:
        NotBuiltIn: The work is for torch to do.
    """
    contents = _Contents(owner)
    structure = sizes, like.dtype, settings, tuple([contents.note(part) for part in parts])
    tensors, traces = contents.tensors, []
    for index, method, widths in _remembered(structure, lambda: _calls(build, sizes, like, contents.owners)):
        function = contents.owners[index]
        symbols, weights = trace(getattr(function, method) if method else function, widths, like, "it")
        traces.append((symbols, *map(contents.note, weights)))
    learning = torch.is_grad_enabled()
    learned = [own for own in tensors if learning and own.requires_grad]
    if not all(
        own.is_cpu and torch._C._has_storage(own) and type(own) in (Tensor, nn.Parameter) for own in tensors
    ):
        raise NotBuiltIn("a tensor is not an ordinary one on the CPU")
    if sum(own.numel() for own in tensors if own.requires_grad) > LARGE:
        raise NotBuiltIn(f"the model has over {LARGE:,} weights")
    numbers = tuple([None if learning and own.requires_grad else array(own).tobytes() for own in tensors])
    key = (structure, tuple(traces), numbers) if sum(map(len, filter(None, numbers))) < _MOST_BYTES else None
    return _remembered(key, lambda: Program(build, *sizes, like, learned)), tensors, learned


def _remembered(key: Hashable, make: Callable[[], T]) -> T:
    with _LOCK:
        found = _kept.pop(key, None)
    found = make() if found is None else found
    if key is not None:
        with _LOCK:
            _kept[key] = found
            if len(_kept) > _KEPT:
                _kept.popitem(last=False)
    return found


def _calls(build: Build, sizes: tuple[int, int], like: Tensor, owners: list[Any]) -> list[Call]:
    """Lower everything once, to see what is traced."""
    calls: list[Call] = []
    places = {id(owner): index for index, owner in enumerate(owners)}

    class Listing(Lowering):
        def traced(self, function: Callable[..., Tensor], *signals: Symbols, name: str = "it") -> Symbols:
            owner = getattr(function, "__self__", function)
            method = None if owner is function else function.__name__
            if id(owner) in places:
                calls.append((places[id(owner)], method, tuple(map(len, signals))))
            return super().traced(function, *signals, name=name)

    graph = Graph()
    build(Listing(graph, like), *map(graph.new, sizes))
    return calls


class _Contents:
    """Gathers the `tensors` of built-in modules, and the `owners` of what can be traced."""

    def __init__(self, owner: Any) -> None:
        self.tensors: list[Tensor] = []
        self.owners = [owner]
        self._seen: dict[int, int] = {}

    def note(self, value: Any) -> Any:
        """Return all that tells this value from another, but for the entries of its tensors."""
        kind = type(value)
        if kind in _PLAIN:
            return value
        if not isinstance(value, Tensor | nn.Module):
            if callable(value):
                raise NotBuiltIn("a module holds a function")
            return repr(value)
        if id(value) in self._seen:
            return (self._seen[id(value)],)
        self._seen[id(value)] = len(self._seen)
        if isinstance(value, Tensor):
            self.tensors.append(value)
            return value.shape, value.dtype
        if not kind.__module__.startswith("torchph.") and kind not in _CONTAINERS:
            raise NotBuiltIn(f"{kind.__name__} is not built in")
        require_plain(value)
        self.owners.append(value)
        if kind is UserSensor or (kind is UserPart and not isinstance(value.function, Part)):
            return kind, value.role, hasattr(value.function, "gradient")
        own = vars(value)
        held = chain(value._parameters.items(), value._buffers.items(), value._modules.items())
        settings = [(name, self.note(own[name])) for name in own if name not in _MODULES_OWN]
        return kind, *settings, *[(name, self.note(item)) for name, item in held]
