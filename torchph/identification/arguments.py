"""The checks on what `identify` is told besides the data."""

import copy
from collections.abc import Mapping, Sequence
from itertools import chain
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from torchph.data import Samples, Trajectory
from torchph.data.arrays import Array, as_tensor, checked_delay
from torchph.features.base import Features
from torchph.identification.terms.term import PriorKnowledge
from torchph.kernels import Kernel
from torchph.model.known import as_known, known_part
from torchph.model.part import Part
from torchph.model.zeros import free_entries


def number_of_states(
    hidden: object, data: Samples | Trajectory, parts: Mapping[str, Array], zeros: Mapping[str, Array] | None
) -> int | None:
    """Return how many states the model has, or None if the data is to show that."""
    measured, sensed = data.n_states, isinstance(data, Trajectory) and data.n_sensors > 0
    hidden = ("auto" if sensed else 0) if hidden is None else hidden
    auto = isinstance(hidden, str) and hidden == "auto"
    if not auto and (isinstance(hidden, bool) or not isinstance(hidden, Integral) or int(hidden) < 0):
        raise ValueError(
            f"hidden must be the number of unmeasured states, such as 1, or 'auto', not {hidden!r}."
        )
    if hidden and isinstance(data, Samples):
        raise ValueError("Hidden states show only over time, so hidden= needs a Trajectory, not Samples.")
    if not auto:
        if not measured + (count := int(hidden)):  # type: ignore[call-overload]
            raise ValueError(
                "The log measures no state. Say how many there are, as in hidden=2, or give hidden='auto'."
            )
        return measured + count
    given = {name: value for name, value in (*parts.items(), *(zeros or {}).items()) if value is not None}
    for name, value in given.items():
        if not callable(value):
            return max(len(torch.atleast_1d(as_tensor(value, name))), measured)
    if given:
        raise ValueError(
            f"A module for {next(iter(given))} does not show the number of states. Give it, as in hidden=2."
        )
    return None


def as_delay(given: Array, data: Samples | Trajectory) -> np.ndarray | None:
    """Return each input's delay, or None if the data is to show them."""
    if given is None or (isinstance(given, str) and given == "auto"):
        return None
    return checked_delay(given, data.n_inputs).cpu().double().numpy()


def as_knowledge(
    parts: Mapping[str, Array],
    zeros: Mapping[str, Array] | None,
    angles: Sequence[int | str] | int | str,
    features: Features | None,
    *,
    states: Sequence[str],
    n_inputs: int,
    measured: int,
    with_y: bool,
    like: Tensor,
) -> PriorKnowledge:
    n = len(states)
    if features is not None and not isinstance(features, Features):
        raise TypeError(f"features must come from torchph.features, but is a {type(features).__name__}.")
    shapes = {"H": (n, n), "J": (n, n), "R": (n, n), "G": (n, n_inputs)}
    known = {role: _known(part, role, shapes[role], like) for role, part in parts.items() if part is not None}
    learned = "".join(role for role in "JRG" if role not in known)
    allowed = {role: mask.to(like.device) for role, mask in free_entries(zeros, learned, n, n_inputs).items()}
    return PriorKnowledge(known, allowed, _angles(angles, states), features, measured, with_y)


def _known(given: Array, role: str, shape: tuple[int, int], like: Tensor) -> Part:
    if isinstance(given, Kernel):
        raise ValueError(
            f"identify chooses its own kernels, and {role}= is for a part that you know. "
            "To fit a kernel of your own, build a PortHamiltonian and call fit."
        )
    part = as_known(known_part(given, role, *shape), role)
    # A cast works in place, and the module is the user's.
    tensors = (own for own in chain(part.parameters(), part.buffers()) if own.is_floating_point())
    suited = all((own.dtype, own.device) == (like.dtype, like.device) for own in tensors)
    return (part if suited else copy.deepcopy(part)).to(like)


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
