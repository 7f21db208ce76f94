"""Following a function of tensors as it runs, to write it in symbols."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchph.compiled import aten
from torchph.compiled.graph import Graph, Symbols
from torchph.compiled.kernels import array

# More than one, since `squeeze` treats a batch of one differently. All rows hold the same symbols.
_ROWS = 2


def record(function: Callable[[Tensor], Tensor], point: Tensor, x: Symbols) -> Symbols:
    """Return what a function of a batch (N, n) gives for the row x, by the path that it takes at `point`.

    What the function does outside PyTorch is not seen, and its result is taken as a constant.

    Raises:
        NotImplementedError: An operation has no form.
    """
    recorder, batch = _Recorder(x.graph), point.repeat(_ROWS, 1)
    recorder.shadow(batch).copy_(torch.from_numpy(x.nodes))
    with torch.no_grad(), recorder:
        value = function(batch)
    return recorder.symbols(value)[0]


class _Recorder(TorchDispatchMode):
    """Keeps a node for each entry of every storage that depends on x, so views need no rules of their own.

    Unlike `make_fx`, a dispatch mode patches nothing that other threads use.
    """

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        # Holding on to each storage keeps its address from being used again.
        self._shadows: dict[int, tuple[Any, Tensor]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Guarding against `torch.compile` would import it, which takes seconds."""
        return False

    def shadow(self, tensor: Tensor) -> Tensor:
        """Return the nodes of a tensor, as a view that can be written to."""
        storage = tensor.untyped_storage()
        if not self._moves(tensor):
            whole = tensor.as_strided([storage.nbytes() // tensor.element_size()], [1], 0)
            self._shadows[storage.data_ptr()] = storage, torch.from_numpy(self.symbols(whole).nodes)
        nodes = self._shadows[storage.data_ptr()][1]
        return nodes.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def symbols(self, tensor: Tensor) -> Symbols:
        if self._moves(tensor):
            return Symbols(self.graph, self.shadow(tensor).numpy().copy())
        return self.graph.symbols(array(tensor))

    def _moves(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.untyped_storage().data_ptr() in self._shadows

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, called = kwargs or {}, func.overloadpacket.__name__
        name, in_place = called.removesuffix("_"), called.endswith("_")
        viewing = func.is_view or torch.Tag.inplace_view in func.tags or name in aten.VIEWS
        # A branch is taken as it is here. Whether it matters shows when the symbols are checked.
        asking = name in ("_local_scalar_dense", "any", "all", "equal", "allclose")
        moving = any(map(self._moves, tree_leaves((args, kwargs))))
        if viewing or asking or name in aten.SHAPED_LIKE or not moving:
            return func(*args, **kwargs)
        if name in aten.ARITHMETIC:
            given, options = tree_map_only(Tensor, self.symbols, (args, kwargs))
            nodes = aten.ARITHMETIC[name](*given, **options).nodes
        elif name in aten.REARRANGING and not any(map(self._moves, tree_leaves(args[1:]))):
            nodes = func(tree_map_only(Tensor, self._nodes, args[0]), *args[1:], **kwargs).numpy()
        elif name in ("index_put", "_index_put_impl"):
            nodes = self._assigned(*args[:4]).nodes
        elif name in ("fill", "zero"):
            nodes = self.symbols(torch.as_tensor(args[1] if args[1:] else 0, dtype=torch.float64)).nodes
        elif func in decomposition_table:
            with self:
                return decomposition_table[func](*args, **kwargs)
        else:
            raise NotImplementedError(f"{func} has no form in symbols.")
        value = func(*args, **kwargs)
        # `max` also says where, which is taken as a constant.
        first = value[0] if isinstance(value, tuple) else value
        if first.numel():
            target = self.shadow(args[0] if in_place else first)
            fitted = nodes.reshape(target.shape) if nodes.size == target.numel() else nodes
            target.copy_(torch.from_numpy(np.array(fitted)))
        return value

    def _nodes(self, tensor: Tensor) -> Tensor:
        return torch.from_numpy(self.symbols(tensor).nodes)

    def _assigned(self, tensor: Tensor, indices: list, values: Tensor, accumulate: bool = False) -> Symbols:
        result, new = self.symbols(tensor), self.symbols(values)
        if any(map(self._moves, indices)):
            if accumulate or len(indices) > 1 or values.numel() > 1 or indices[0].shape != tensor.shape:
                raise NotImplementedError("Only one number can be assigned where a mask depends on x.")
            return aten.ARITHMETIC["where"](self.symbols(indices[0]), new, result)
        chosen = tuple(slice(None) if index is None else index.cpu().numpy() for index in indices)
        places = np.arange(tensor.numel()).reshape(tensor.shape)[chosen]
        result, sources = result.reshape(-1), np.broadcast_to(new.nodes, places.shape)
        for place, source in zip(places.flat, sources.flat, strict=True):
            result[place] = result[place] * float(accumulate) + Symbols(self.graph, np.asarray(source))
        return result
