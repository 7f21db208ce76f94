"""Users' own functions in symbols: exactly, for all states and weights, or not at all.

A function can read anything, such as a global number or a tensor in its closure. So it is called every time,
and the list of the operations that it makes tells whether an earlier trace still holds.
"""

from collections.abc import Callable, Hashable, Sequence
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from torchph.compiled.forms import NotBuiltIn, array, require_plain
from torchph.compiled.graph import Graph, Symbols
from torchph.compiled.recording import record
from torchph.compiled.tape import Tape

# More than one, since `squeeze` treats a batch of one differently. All rows stand for the same symbols.
_ROWS = 2
_PROBES = 23
# The share of an entry's largest value by which a trace may be off, in float64 and in anything less.
_AGREEMENT = {True: 1e-8, False: 1e-4}
# Torch's matrix products are faster for a function with more weights than this.
LARGE = 250_000
_traces: dict[Hashable, Symbols | str] = {}
_KEPT, _LOCK = 64, Lock()


class Trace(NamedTuple):
    """`symbols` are in a graph of their own. Its variables are the signals, and then the `weights`."""

    symbols: Symbols
    weights: list[Tensor]


def trace(function: Callable[..., Tensor], widths: Sequence[int], like: Tensor, name: str) -> Trace:
    """Return a function of batches (N, width) in symbols. Its weights are the tensors that can be trained.

    Raises:
        NotBuiltIn: The function cannot be traced exactly.
    """
    for module in function.modules() if isinstance(function, nn.Module) else ():
        require_plain(module)
    with torch.inference_mode(False):
        try:
            signals = [like.new_full((_ROWS, width), 0.37) for width in widths]
            with torch.no_grad(), _Survey(signals) as survey:
                survey.notes.append(survey.note(function(*signals)))
            key = tuple(survey.notes)
            if (found := _traces.get(key)) is None:
                found = _checked(function, widths, like, survey.weights)
                with _LOCK:
                    _traces[key] = found
                    if len(_traces) > _KEPT:
                        del _traces[next(iter(_traces))]
        # The user's code may fail in any way. If the fault is its own, it shows again in torch.
        except Exception as error:
            found = _reason(error)
    if isinstance(found, str):
        raise NotBuiltIn(f"{name} cannot be traced, since {found}")
    return Trace(found, survey.weights)


def _reason(error: Exception) -> str:
    return (
        f"it uses {error}" if type(error) is NotImplementedError else f"it raises {error!r} at a trial state"
    )


class _Survey(TorchDispatchMode):
    """Notes each operation, with its arguments: which earlier results they are, or else their values."""

    def __init__(self, signals: Sequence[Tensor]) -> None:
        super().__init__()
        self.notes: list[Hashable] = [(own.shape, own.dtype) for own in signals]
        self.weights: list[Tensor] = []
        # Holding on to each tensor keeps its id from being used again.
        self._seen = {id(own): (number, own) for number, own in enumerate(signals)}
        self._outside: set[int] = set()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Guarding against `torch.compile` would import it, which takes seconds."""
        return False

    def note(self, value: Any, made: bool = False) -> Any:
        if isinstance(value, list | tuple):
            return tuple([self.note(item, made) for item in value])
        if not isinstance(value, Tensor):
            return type(value), value
        if id(value) in self._seen:
            return self._seen[id(value)][0]
        self._seen[id(value)] = len(self._seen), value
        if made:
            return None
        self._outside.add(value.untyped_storage().data_ptr())
        if value.is_floating_point() and (value.requires_grad or isinstance(value, nn.Parameter)):
            self.weights.append(value)
            return value.shape, value.dtype, value.stride(), value.requires_grad
        return value.shape, value.dtype, array(value).tobytes()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self.notes.append((func, self.note(args), self.note(list(kwargs.items()))))
        if func is torch.ops.aten.lift_fresh.default:
            self._outside.discard(args[0].untyped_storage().data_ptr())
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise NotImplementedError("random numbers")
        if func._schema.is_mutable and args[0].untyped_storage().data_ptr() in self._outside:
            raise NotImplementedError("a tensor that it changes from call to call")
        result = func(*args, **kwargs)
        self.note(result, made=True)
        return result


def _checked(
    function: Callable[..., Tensor], widths: Sequence[int], like: Tensor, weights: list[Tensor]
) -> Symbols | str:
    """Return the symbols, or else why there are none."""
    if (size := sum(map(Tensor.numel, weights))) > LARGE:
        return f"it has over {LARGE:,} weights"
    graph, signals = Graph(), [like.new_full((_ROWS, width), 0.37) for width in widths]
    variables = graph.new(sum(widths) + size)
    shapes = [*((width,) for width in widths), *(own.shape for own in weights)]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    given = [
        Symbols(graph, own.reshape(s))
        for own, s in zip(np.split(variables.nodes, ends), shapes, strict=False)
    ]
    try:
        rows, precise = record(
            lambda: function(*signals), list(zip([*signals, *weights], given, strict=True))
        )
    except NotImplementedError as error:
        return _reason(error)
    if rows.shape[:1] != (_ROWS,) or (rows.nodes != rows.nodes[0]).any():
        return "it does not treat all rows of a batch alike"
    return _compared(function, rows[0], variables, widths, like, weights, _AGREEMENT[precise]) or rows[0]


def _compared(
    function: Callable[..., Tensor],
    symbols: Symbols,
    variables: Symbols,
    widths: Sequence[int],
    like: Tensor,
    weights: list[Tensor],
    tolerance: float,
) -> str | None:
    """Say how the symbols differ from the function, at states of many sizes, if they do."""
    rng, moving = np.random.default_rng(0), sum(widths)
    points = rng.normal(size=(_PROBES, moving)) * np.logspace(-2, 1, _PROBES)[:, None]
    points[::2] = abs(points[::2])
    points, numbers = (
        array(like.new_tensor(points)),
        np.concatenate([[], *(array(w).ravel() for w in weights)]),
    )

    def differ(got: np.ndarray, wanted: Tensor, size: np.ndarray | None = None) -> bool:
        truth = array(wanted).reshape(got.shape)
        known = np.isfinite(truth) & np.isfinite(got)
        size = np.abs(truth).max(0, where=known, initial=0) if size is None else size
        return bool(
            (np.abs(got - truth) > tolerance * (size + 1e-3 * size.max(initial=0)) + 1e-20)[known].any()
        )

    with np.errstate(all="ignore"), torch.enable_grad():
        inputs = like.new_tensor(points).requires_grad_()
        wanted = function(*inputs.split(list(widths), 1)).reshape(_PROBES, -1)
        got = Tape(symbols, moving).bind(numbers)(points)
        if differ(got, wanted) or (np.isnan(got) & np.isfinite(array(wanted))).any():
            return "its value for one row depends on the other rows, or on more than its tensors"
        mix = rng.normal(size=wanted.shape[1])
        got = Tape((symbols.reshape(-1) @ mix).jacobian(variables), moving).bind(numbers)(points)
        trained = [own if own.requires_grad else inputs for own in weights]
        total = (wanted.double() @ like.new_tensor(mix, dtype=torch.float64)).sum() + 0 * inputs.sum()
        by_inputs, *by_weights = torch.autograd.grad(
            total, [inputs, *trained], retain_graph=True, materialize_grads=True
        )
        shares = np.split(got, np.cumsum([moving, *map(Tensor.numel, weights)]), 1)
        if differ(shares[0], by_inputs) or any(
            own.requires_grad and differ(share.sum(0), truth, np.abs(share).sum(0))
            for own, share, truth in zip(weights, shares[1:], by_weights, strict=False)
        ):
            return "it has a derivative of its own, or stops a gradient"
    return None
