"""Following a function of tensors as it runs, to write it in symbols."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchph.compiled import aten
from torchph.compiled.forms import array
from torchph.compiled.graph import Graph, Symbols

_ASKING = {"_local_scalar_dense", "any", "all", "equal", "allclose", "is_nonzero", "nonzero", "masked_select"}
_LEAVING = {Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__}


def record(function: Callable[[], Tensor], given: Sequence[tuple[Tensor, Symbols]]) -> tuple[Symbols, bool]:
    """Return what a function computes from tensors that stand for these symbols, and if it does in float64.

    Raises:
        NotImplementedError: The function does something that has no form. The message names that.
    """
    recorder = _Recorder(given[0][1].graph)
    for tensor, symbols in given:
        recorder.shadow(tensor).copy_(torch.from_numpy(symbols.nodes))
    with torch.no_grad(), _Fence(recorder), recorder:
        value = function()
    return recorder.symbols(value), recorder.precise


class _Fence(TorchFunctionMode):
    """Stops values from leaving PyTorch, where nothing would see what is done with them."""

    def __init__(self, recorder: "_Recorder") -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _LEAVING and self._recorder.moves(args[0]):
            raise NotImplementedError("work outside PyTorch")
        return func(*args, **(kwargs or {}))


class _Recorder(TorchDispatchMode):
    """Keeps a node for each entry of every storage that depends on x, so views need no rules of their own.

    Unlike `make_fx`, a dispatch mode patches nothing that other threads use.
    """

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph, self.precise = graph, True
        # Holding on to each storage keeps its address from being used again.
        self._shadows: dict[int, tuple[Any, Tensor]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Guarding against `torch.compile` would import it, which takes seconds."""
        return False

    def shadow(self, tensor: Tensor) -> Tensor:
        """Return the nodes of a tensor, as a view that can be written to."""
        storage = tensor.untyped_storage()
        if not self.moves(tensor):
            whole = tensor.as_strided([storage.nbytes() // tensor.element_size()], [1], 0)
            self._shadows[storage.data_ptr()] = storage, torch.from_numpy(self.symbols(whole).nodes)
        nodes = self._shadows[storage.data_ptr()][1]
        return nodes.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def symbols(self, tensor: Tensor) -> Symbols:
        if self.moves(tensor):
            return Symbols(self.graph, self.shadow(tensor).numpy().copy())
        return self.graph.symbols(array(tensor))

    def moves(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.untyped_storage().data_ptr() in self._shadows

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, called = kwargs or {}, func.overloadpacket.__name__
        name, in_place = called.removesuffix("_"), called.endswith("_")
        viewing = func.is_view or torch.Tag.inplace_view in func.tags or name in aten.VIEWS
        moving = any(map(self.moves, tree_leaves((args, kwargs))))
        if viewing or name in aten.SHAPED_LIKE or not moving:
            return func(*args, **kwargs)
        if name in _ASKING:
            raise NotImplementedError("a branch on a value, in place of torch.where")
        if name in aten.ARITHMETIC:
            given, options = tree_map_only(Tensor, self.symbols, (args, kwargs))
            nodes = aten.ARITHMETIC[name](*given, **options).nodes
        elif name in aten.REARRANGING and not any(map(self.moves, tree_leaves(args[1:]))):
            nodes = func(tree_map_only(Tensor, self._nodes, args[0]), *args[1:], **kwargs).numpy()
        elif name == "index" and len(args[1]) == 1 and args[1][0].dtype is not torch.bool:
            nodes = aten.looked_up(self.symbols(args[0]), self.symbols(args[1][0])).nodes
        elif name in ("index_put", "_index_put_impl"):
            nodes = self._assigned(*args[:4]).nodes
        elif name in ("fill", "zero"):
            nodes = self.symbols(torch.as_tensor(args[1] if args[1:] else 0, dtype=torch.float64)).nodes
        elif func in decomposition_table:
            with self:
                return decomposition_table[func](*args, **kwargs)
        else:
            raise NotImplementedError(f"the operation {name}")
        value = func(*args, **kwargs)
        first, *others = value if isinstance(value, tuple) else [value]
        if (
            name in ("_to_copy", "copy")
            and args[name == "copy"].is_floating_point() > first.is_floating_point()
        ):
            raise NotImplementedError("rounding")
        self.precise &= first.dtype is torch.float64 or not first.is_floating_point()
        # `max` also says where. Such a result is unknown, and spoils whatever uses it.
        for other in filter(Tensor.numel, others):
            self.shadow(other).fill_(int(self.graph.symbols(np.nan).nodes))
        if first.numel():
            target = self.shadow(args[0] if in_place else first)
            fitted = nodes.reshape(target.shape) if nodes.size == target.numel() else nodes
            target.copy_(torch.from_numpy(np.array(fitted)))
        return value

    def _nodes(self, tensor: Tensor) -> Tensor:
        return torch.from_numpy(self.symbols(tensor).nodes)

    def _assigned(self, tensor: Tensor, indices: list, values: Tensor, accumulate: bool = False) -> Symbols:
        result, new = self.symbols(tensor), self.symbols(values)
        if any(map(self.moves, indices)):
            if accumulate or len(indices) > 1 or values.numel() > 1 or indices[0].shape != tensor.shape:
                raise NotImplementedError("an assignment to places that depend on a value")
            return aten.ARITHMETIC["where"](self.symbols(indices[0]), new, result)
        chosen = tuple(slice(None) if index is None else index.cpu().numpy() for index in indices)
        places = np.arange(tensor.numel()).reshape(tensor.shape)[chosen]
        result, sources = result.reshape(-1), np.broadcast_to(new.nodes, places.shape)
        for place, source in zip(places.flat, sources.flat, strict=True):
            result[place] = result[place] * float(accumulate) + Symbols(self.graph, np.asarray(source))
        return result
