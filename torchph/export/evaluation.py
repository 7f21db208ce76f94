"""A model's functions at trial points, in double or in single precision."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import torch
from numpy import ndarray

from torchph.compiled import Lowered
from torchph.compiled.graph import Symbols
from torchph.compiled.loops import operations as op
from torchph.estimation.noise import equipartition
from torchph.export.lowering import FUNCTIONS, OPERATORS, translate
from torchph.model import PortHamiltonian
from torchph.model.typical import typical

# From symbols to a function of states (N, n) and commands (N, m) that gives their values (N, *shape).
Evaluator = Callable[[Lowered, Symbols], Callable[[ndarray, ndarray], ndarray]]

# The share of its spread by which a trial state is moved, which stirs fast modes that the data left at rest.
_STIR = 0.01
_MOST_ROUNDING = 0.01
_RULES: dict[int, Callable[..., Any]] = {
    **{operation: getattr(np, name, scipy.special.erf) for operation, name in FUNCTIONS.items()},
    **OPERATORS,
    op.MAXIMUM: np.maximum,
    op.LEVEL: np.clip,
    op.SELECT: lambda a, b, c: np.where(a > 0, b, c),
}


@torch.no_grad()
def trial_points(model: PortHamiltonian, source: Lowered) -> tuple[ndarray, ndarray]:
    """Return states (N, n) and commands (N, m) like those that the model will meet."""
    (x, u, _), random = typical(model), np.random.default_rng(1)
    guess = equipartition(model, np.nan_to_num(x.mean(0))) * random.normal(size=x.shape)
    x, known = np.where(np.isnan(x), guess, x), np.nan_to_num(u)
    # An input that the model remembers nothing of is made strong enough to compete with the rest of dx/dt.
    dx, B = (in_double(source, each)(x, known) for each in (source.dx, source.dx.jacobian(source.u)))
    with np.errstate(all="ignore"):
        sizes = np.fmin.reduce(np.linalg.norm(dx, axis=0)[:, None] / np.linalg.norm(B, axis=0))
    sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
    u = np.where(np.isnan(u), sizes * random.normal(size=u.shape), u)
    return x + _STIR * x.std(0) * random.normal(size=x.shape), u


def as_single(value: float) -> np.float32:
    """Return the nearest float that is finite, and zero only for zero, so that bounds keep their purpose."""
    limits = np.finfo(np.float32)
    return np.float32(np.sign(value) * np.clip(abs(value), float(limits.tiny), float(limits.max)))


def in_double(source: Lowered, symbols: Symbols) -> Callable[[ndarray, ndarray], ndarray]:
    tape = source.tape(symbols).bind()
    return lambda x, u: tape(np.hstack([x, u])).reshape(len(x), *symbols.shape)


def in_single(source: Lowered, symbols: Symbols) -> Callable[[ndarray, ndarray], ndarray]:
    rules = _RULES | {op.CONSTANT: as_single}
    variables = source.graph.join([source.x, source.u]).nodes.tolist()

    @np.errstate(all="ignore")
    def values(x: ndarray, u: ndarray) -> ndarray:
        known = dict(zip(variables, np.hstack([x, u]).T.astype(np.float32), strict=True))
        columns = [np.broadcast_to(column, len(x)) for column in translate(symbols, rules, known)]
        return np.stack(columns, 1).reshape(len(x), *symbols.shape)

    return values


def require_single(model: PortHamiltonian, source: Lowered) -> None:
    """Raise if float cannot hold the model, as where large terms cancel or a signal is far from zero."""
    symbols, points = source.graph.join([source.dx, source.z]), trial_points(model, source)
    true, rounded = (evaluator(source, symbols)(*points) for evaluator in (in_double, in_single))
    rows = np.isfinite(true).all(1)
    labels = [*(f"d{name}/dt" for name in model.names.states), *model.names.sensors]
    for label, exact, near in zip(labels, true[rows].T, rounded[rows].T, strict=True):
        if np.ptp(exact) and not np.sqrt(np.mean((near - exact) ** 2)) <= _MOST_ROUNDING * exact.std():
            raise ValueError(
                f"Single precision is too coarse for this model: rounding moves {label} by over "
                f"{_MOST_ROUNDING:.0%} of its spread. Leave --single out."
            )
