"""Forms for the user's own parts, so that the search can fit the other parts around them.

`simulate` does not use these: a form is known to hold only near the states that it was checked at.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from threading import Lock
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.compiled.graph import Graph, Symbols
from torchph.compiled.kernels import NotBuiltIn, array
from torchph.compiled.parts import Lowering
from torchph.compiled.recording import record
from torchph.compiled.surrogates import surrogate
from torchph.compiled.tape import Tape
from torchph.model.known import UserPart

# A trace may be off by this share of an entry's largest value, as a function that works in float32 is.
_AGREEMENT = 1e-5
_MOST_POINTS = 1000


def forms_for(points: Tensor) -> dict[type, Any]:
    """Return the `forms` with which a model that has a `UserPart` can be lowered, from any thread.

    Each function is read once: it is traced, and checked at the typical states `points` (N, n). If that
    fails, a surrogate is fitted to it over a box around them.
    """
    points, lock = points.detach(), Lock()
    found: dict[tuple[int, str], tuple[Any, Symbols]] = {}

    def form(lower: Lowering, part: UserPart, x: Symbols) -> Symbols:
        with suppress(NotBuiltIn):
            value = lower(part.function, x) if isinstance(part.function, torch.nn.Module) else None
            if value is not None:
                return (value - value.T) / 2 if part.role == "J" else value
        key = id(part.function), part.role
        with lock:
            if key not in found:
                # The function is kept, so that no other can get its id.
                found[key] = part.function, _read(part, points)
        return found[key][1].at(x)

    return {UserPart: form}


def _read(part: UserPart, points: Tensor) -> Symbols:
    """Return the part in a graph of its own, whose variables are the states."""
    extremes = torch.cat([points.argmin(0), points.argmax(0)])
    checked = torch.cat([points[:: len(points) // _MOST_POINTS + 1], points[extremes]])
    x = Graph().new(points.shape[1])
    value = _traced(part, checked, x)
    if part.role == "H":
        slope = None if value is None else value.jacobian(x)
        if slope is None or not _agrees(slope, part.gradient, checked):
            value = _energy(value, _traced(part.gradient, checked, x), x, array(points.mean(0)))
    if value is not None:
        return value
    function = partial(_values, part.gradient if part.role == "H" else part, like=points)
    value = surrogate(function, part.role, array(points), Graph().new(points.shape[1]))
    return (value - value.T) / 2 if part.role == "J" else value


def _traced(function: Callable[[Tensor], Tensor], points: Tensor, x: Symbols) -> Symbols | None:
    # The user's code may fail in any way. If the fault is its own, it shows again for the surrogate.
    with suppress(Exception):
        value = record(function, points[0], x)
        if _agrees(value, function, points):
            return value
    return None


def _energy(value: Symbols | None, slope: Symbols | None, x: Symbols, origin: ndarray) -> Symbols | None:
    """Return an H with this gradient. If its value is not known, that is the integral from `origin`."""
    if slope is None:
        return None
    if value is None:
        nodes, weights = np.polynomial.legendre.leggauss(6)
        along = x.graph.stack([slope.at((x - origin) * share + origin) for share in (nodes + 1) / 2])
        value = weights / 2 @ along @ (x - origin)
    return (value * np.eye(len(x))[0]).sloped(slope, x).sum()


def _values(function: Callable[[Tensor], Tensor], points: ndarray, like: Tensor) -> ndarray:
    with torch.no_grad():
        return array(function(torch.tensor(points).to(like)))


def _agrees(symbols: Symbols, function: Callable[[Tensor], Tensor], points: Tensor) -> bool:
    wanted = _values(function, array(points), points).reshape(len(points), -1)
    got, known = Tape(symbols, points.shape[1]).bind()(array(points)), np.isfinite(wanted)
    wanted = np.where(known, wanted, 0)
    size = np.abs(wanted).max(0) + 1e-9 * np.abs(wanted).max(initial=0) + 1e-20
    return bool((np.abs(got - wanted) <= _AGREEMENT * size)[known].all())
