"""The checks on what `identify` is told besides the data."""

from collections.abc import Mapping, Sequence
from numbers import Integral

import torch
from torch import Tensor

from torchph.data.arrays import Array, as_tensor
from torchph.features.base import Features
from torchph.identification.terms import Brief
from torchph.kernels import Kernel
from torchph.model.known import UserPart, known_part
from torchph.model.learned import Expansion
from torchph.model.part import Part


def as_brief(
    parts: Mapping[str, Array],
    zeros: Mapping[str, Array] | None,
    angles: Sequence[int | str] | int | str,
    features: Features | None,
    *,
    states: Sequence[str],
    n_inputs: int,
    hidden: int,
    with_y: bool,
    like: Tensor,
) -> Brief:
    n = len(states)
    if features is not None and not isinstance(features, Features):
        raise TypeError(f"features must come from torchph.features, but is a {type(features).__name__}.")
    shapes = {"H": (n, n), "J": (n, n), "R": (n, n), "G": (n, n_inputs)}
    known = {
        role: _known(part, role, *shapes[role]).to(like) for role, part in parts.items() if part is not None
    }
    for role in zeros or {}:
        if role not in ("J", "R", "G"):
            raise ValueError(f"zeros takes masks for 'J', 'R' and 'G', not for {role!r}.")
        if role in known:
            raise ValueError(f"{role} is given in full, so it cannot also have a mask in zeros.")
    allowed = {
        role: ~_mask((zeros or {}).get(role), role, shapes[role]).to(like.device)
        for role in "JRG"
        if role not in known
    }
    return Brief(known, allowed, _angles(angles, states), features, hidden, with_y)


def _known(given: Array, role: str, rows: int, columns: int) -> Part:
    if isinstance(given, Kernel):
        raise ValueError(
            f"identify chooses its own kernels, and {role}= is for a part that you know. "
            "To fit a kernel of your own, build a PortHamiltonian and call fit."
        )
    part = known_part(given, role, rows, columns)
    # A part of another learned model is known here, so its weights must not count as free.
    return UserPart(part, role) if any(isinstance(module, Expansion) for module in part.modules()) else part


def _mask(given: Array, role: str, shape: tuple[int, int]) -> Tensor:
    if given is None:
        return torch.zeros(shape, dtype=torch.bool)
    mask = as_tensor(given, f"zeros[{role!r}]")
    mask = mask[:, None] if mask.ndim == 1 else mask
    if mask.shape != shape or not ((mask == 0) | (mask == 1)).all():
        raise ValueError(
            f"zeros[{role!r}] must be a {shape} array that is True where {role} is zero and False elsewhere, "
            f"but has shape {tuple(mask.shape)} and the values {mask.unique().tolist()[:5]}."
        )
    return mask.bool() if role == "G" else mask.bool() | mask.bool().mT


def _angles(given: Sequence[int | str] | int | str, states: Sequence[str]) -> tuple[int, ...]:
    found = set()
    for angle in [given] if isinstance(given, str | int) else given:
        if isinstance(angle, str) and angle in states:
            found.add(states.index(angle))
        elif isinstance(angle, Integral) and not isinstance(angle, bool) and 0 <= int(angle) < len(states):
            found.add(int(angle))
        else:
            raise ValueError(
                f"angles names {angle!r}, which is no state. Use the names {', '.join(states)}, "
                f"or numbers from 0 to {len(states) - 1}."
            )
    return tuple(sorted(found))
