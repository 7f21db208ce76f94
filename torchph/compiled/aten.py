"""PyTorch's own operations, in symbols. A truth value is 0 or 1.

Whatever is missing here is decomposed by PyTorch into operations that are not.
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np

from torchph.compiled.graph import Operand, Symbols
from torchph.compiled.loops import operations as op

# Roots stop here. Their first three derivatives then stay finite, and vanish at zero.
TINY = 1e-60


def _where(test: Symbols, a: Operand, b: Operand) -> Symbols:
    return test.graph.apply(op.SELECT, test, a, b)


def _positive(a: Symbols) -> Symbols:
    return _where(a, 1.0, 0.0)


def _sign(a: Symbols) -> Symbols:
    return _positive(a) - _positive(-a)


def _abs(a: Symbols) -> Symbols:
    return a.maximum(-a).sloped(_sign(a), a)


def _minimum(a: Symbols, b: Operand) -> Symbols:
    return -(-a).maximum(-b)


def _log(a: Symbols) -> Symbols:
    return a.graph.apply(op.LOG, a)


def _root(a: Symbols, power: float) -> Symbols:
    """The slope is zero where the root is NaN, so that a `where` around it leaves a finite one."""
    return (a**power).sloped(_where(a - TINY, a.maximum(TINY) ** (power - 1) * power, 0.0), a)


def _sqrt(a: Symbols) -> Symbols:
    return a.maximum(TINY).sqrt()


def _atan(a: Symbols) -> Symbols:
    return a.graph.apply(op.ATAN, a)


def _atan2(y: Symbols, x: Symbols) -> Symbols:
    """The smaller is divided by the larger, so that no slope is infinite."""
    steep = _abs(y) - _abs(x)
    larger = _where(steep, y, x)
    angle = _atan(_where(steep, -x, y) / _where(_abs(larger), larger, 1.0))
    return angle + _where(steep, 0.5, _positive(-x)) * _where(-y, -math.pi, math.pi)


def _asin(a: Symbols) -> Symbols:
    return _atan(a / _root(1 - a * a, 0.5))


def _power(a: Operand, b: Operand) -> Symbols:
    if not isinstance(a, Symbols):
        return (b * math.log(a)).exp()
    if not isinstance(b, Symbols):
        return _root(a, b) if b % 1 else a**b
    nodes, values = b.graph.arrays[:2]
    if (nodes[b.nodes, 0] != op.CONSTANT).any():
        return b.graph.apply(op.POWER, _where(-a, a, a.maximum(TINY)), b)
    powers = values[b.nodes]
    return reduce(add, (_power(a, p) * (powers == p) for p in np.unique(powers).tolist()))


def _solve(A: Symbols, B: Symbols, **options: Any) -> Symbols:
    """Gauss–Jordan elimination with pivoting, on every matrix of a batch. B may be a batch of vectors."""
    if not options.get("left", True):
        raise NotImplementedError("solving from the right")
    n, columns = A.shape[-1], B.nodes[..., None] if B.shape == A.shape[:-1] else B.nodes
    batch = np.broadcast_shapes(A.shape[:-2], columns.shape[:-2])
    sides = [np.broadcast_to(own, (*batch, *own.shape[-2:])) for own in (A.nodes, columns)]
    rows = list(Symbols(A.graph, np.moveaxis(np.concatenate(sides, -1), -2, 0)))
    for k in range(n):
        for i in range(k + 1, n):
            swap = _abs(rows[i][..., k, None]) - _abs(rows[k][..., k, None])
            rows[k], rows[i] = _where(swap, rows[i], rows[k]), _where(swap, rows[k], rows[i])
        pivot = rows[k] / rows[k][..., k, None]
        rows = [pivot if i == k else row - row[..., k, None] * pivot for i, row in enumerate(rows)]
    return A.graph.stack(rows, -2)[..., n:]


def _bucket(a: Symbols, edges: Symbols, right: bool = False, side: str = "", **options: Any) -> Symbols:
    if len(edges.shape) != 1 or options.get("sorter") is not None:
        raise NotImplementedError("a search in several or in unsorted tables")
    gap = a[..., None] - edges
    return (1 - _positive(-gap) if right or side == "right" else _positive(gap)).sum()


def looked_up(table: Symbols, index: Symbols) -> Symbols:
    """Return table[index], for whole numbers that are not known yet."""
    index = index.reshape(*index.shape, *[1] * (len(table.shape) - 1))
    index = index + _positive(-index) * len(table)
    return reduce(lambda found, k: _where(index - (k - 0.5), table[k], found), range(1, len(table)), table[0])


def _clamp(a: Symbols, low: Operand = None, high: Operand = None) -> Symbols:
    a = a if low is None else a.maximum(low)
    return a if high is None else _minimum(a, high)


def _softplus(a: Symbols, beta: float = 1.0, threshold: float = 20.0) -> Symbols:
    value = a.maximum(0.0) + _log(1 + (_abs(a) * -beta).exp()) / beta
    return value.sloped(_sigmoid(a * beta), a)


def _sigmoid(a: Symbols) -> Symbols:
    return (a * 0.5).tanh() * 0.5 + 0.5


def _divide(a: Symbols, b: Operand, rounding_mode: None = None) -> Symbols:
    if rounding_mode:
        raise NotImplementedError("a division that rounds")
    return a / b


def _reduction(combine: Callable[[Symbols, Symbols], Symbols]) -> Callable[..., Symbols]:
    """The result is left flat, and takes its shape from the tensor that it stands for."""

    def reduced(a: Symbols, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Symbols:
        nodes = np.atleast_1d(a.nodes)
        axes = list(range(nodes.ndim)) if dim is None or dim == [] else np.atleast_1d(dim).tolist()
        moved = np.moveaxis(nodes, axes, list(range(len(axes))))
        return reduce(combine, Symbols(a.graph, moved.reshape(math.prod(moved.shape[: len(axes)]), -1)))

    return reduced


_sum = _reduction(add)


def _mean(a: Symbols, *axes: Any, **options: Any) -> Symbols:
    total = _sum(a, *axes, **options)
    return total * (total.nodes.size / a.nodes.size)


def _variance(a: Symbols, dim: Any = None, correction: float | None = None, keepdim: bool = False) -> Symbols:
    mean = _mean(a, dim)
    count = a.nodes.size / len(mean)
    return (_sum(a * a, dim) - mean * mean * count) / (count - (1 if correction is None else correction))


def _padded(a: Symbols, widths: list[int], value: float = 0.0) -> Symbols:
    pairs = np.reshape([*widths, *[0] * (2 * len(a.shape) - len(widths))], (-1, 2))[::-1]
    return Symbols(a.graph, np.pad(a.nodes, pairs, constant_values=a.graph.symbols(value).nodes))


def _cumsum(a: Symbols, dim: int, dtype: Any = None) -> Symbols:
    sums = Symbols(a.graph, a.nodes.swapaxes(dim, -1)) @ np.tri(a.shape[dim]).T
    return Symbols(a.graph, sums.nodes.swapaxes(dim, -1))


ARITHMETIC: dict[str, Callable[..., Symbols]] = {
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": mul,
    "div": _divide,
    "neg": lambda a: -a,
    "reciprocal": lambda a: 1 / a,
    "pow": _power,
    "sqrt": lambda a: _root(a, 0.5),
    "rsqrt": lambda a: _root(a, -0.5),
    "hypot": lambda a, b: _sqrt(a * a + b * b),
    "exp": Symbols.exp,
    "expm1": lambda a: a.exp() - 1,
    "log": _log,
    "log1p": lambda a: _log(a + 1),
    "log2": lambda a: _log(a) / math.log(2),
    "log10": lambda a: _log(a) / math.log(10),
    "sin": Symbols.sin,
    "cos": Symbols.cos,
    "tan": lambda a: a.sin() / a.cos(),
    "asin": _asin,
    "acos": lambda a: math.pi / 2 - _asin(a),
    "atan": _atan,
    "atan2": _atan2,
    "sinh": lambda a: (a.exp() - (-a).exp()) / 2,
    "cosh": lambda a: (a.exp() + (-a).exp()) / 2,
    "tanh": Symbols.tanh,
    "asinh": lambda a: (_sign(a) * _log(_abs(a) + _sqrt(a * a + 1))).sloped(1 / _sqrt(a * a + 1), a),
    "acosh": lambda a: _log(a + _root(a * a - 1, 0.5)),
    "atanh": lambda a: (_log((1 + a) / (1 - a)) / 2).sloped(1 / (1 - a * a), a),
    "erf": lambda a: a.graph.apply(op.ERF, a),
    "sigmoid": _sigmoid,
    "softplus": _softplus,
    "relu": lambda a: _where(a, a, 0.0),
    "abs": _abs,
    "sign": _sign,
    "sgn": _sign,
    "maximum": Symbols.maximum,
    "minimum": _minimum,
    "clamp": _clamp,
    "clamp_min": Symbols.maximum,
    "clamp_max": _minimum,
    "where": _where,
    "gt": lambda a, b: _positive(a - b),
    "lt": lambda a, b: _positive(b - a),
    "ge": lambda a, b: 1 - _positive(b - a),
    "le": lambda a, b: 1 - _positive(a - b),
    "eq": lambda a, b: 1 - _positive(_abs(a - b)),
    "ne": lambda a, b: _positive(_abs(a - b)),
    "isnan": lambda a: a * 0.0,
    **dict.fromkeys(["logical_and", "bitwise_and"], mul),
    **dict.fromkeys(["logical_or", "bitwise_or"], Symbols.maximum),
    **dict.fromkeys(["logical_not", "bitwise_not"], lambda a: 1 - a),
    **dict.fromkeys(["mm", "mv", "dot"], Symbols.__matmul__),
    "bmm": lambda a, b: a.graph.stack([left @ right for left, right in zip(a, b, strict=True)]),
    "addmm": lambda c, a, b, beta=1, alpha=1: c * beta + (a @ b) * alpha,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": lambda A, **options: _solve(
        A, A.graph.symbols(np.broadcast_to(np.eye(A.shape[-1]), A.shape))
    ),
    "bucketize": _bucket,
    "searchsorted": lambda edges, a, **options: _bucket(a, edges, **options),
    "sum": _sum,
    "mean": _mean,
    "prod": _reduction(mul),
    "var": _variance,
    **dict.fromkeys(["amax", "max"], _reduction(Symbols.maximum)),
    **dict.fromkeys(["amin", "min"], _reduction(_minimum)),
    "constant_pad_nd": _padded,
    "cumsum": _cumsum,
    "copy": lambda a, b, non_blocking=False: b,
    **dict.fromkeys(["clone", "_to_copy"], lambda a, **options: a),
}
# These only move entries about, and so work as well on the numbers of nodes. Any other tensor is an index.
REARRANGING = {"cat", "stack", "index", "index_select", "gather", "flip", "roll", "repeat"}
# These give views, though PyTorch does not say so.
VIEWS = {"_unsafe_view", "broadcast_tensors"}
# These use no value of their argument in a result.
SHAPED_LIKE = {
    "_linalg_check_errors",
    *(f"{kind}_like" for kind in ("zeros", "ones", "full", "empty")),
    *(f"new_{kind}" for kind in ("zeros", "ones", "full", "empty", "empty_strided")),
}
