"""Telling whether weights are still what they were, and findings that last only as long as they are."""

import zlib
from collections.abc import Iterable
from itertools import chain
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

_FLOATS = (torch.float64, torch.float32, torch.float16, torch.bfloat16)

# For each tensor, its checksum after a cast to each of the floating types.
Stamp = tuple[tuple[int, ...], ...]
Value = TypeVar("Value")


def stamp_of(tensors: Iterable[Tensor]) -> Stamp:
    return tuple(tuple(_checksum(own.detach().to(dtype)) for dtype in _FLOATS) for own in tensors)


def bears(tensors: Iterable[Tensor], stamp: Stamp) -> bool:
    """Return whether the tensors hold the values that were stamped, or casts of them.

    The values themselves are compared, since torch's version counters miss a write through `.data`.
    """
    now = [_checksum(own) for own in tensors]
    return len(now) == len(stamp) and all(own in then for own, then in zip(now, stamp, strict=True))


def _checksum(tensor: Tensor) -> int:
    return zlib.crc32(tensor.detach().cpu().double().numpy(force=True).tobytes())


class Finding(Generic[Value]):
    """An attribute of a model that describes the weights it had when the attribute was assigned.

    While the weights are any others, it reads as `absent`. Modules in it are no submodules, so they are not
    trained and not in the `state_dict`, but they follow the model's dtype and device.
    """

    def __init__(self, absent: Value) -> None:
        self.absent = absent

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, model: Any, value: Value) -> None:
        vars(model)[self.name] = (value, stamp_of(self._weights(model))) if value else None

    def __get__(self, model: Any, owner: type | None = None) -> Value:
        if model is None:
            return self  # type: ignore[return-value]
        value, stamp = vars(model).get(self.name) or (self.absent, None)
        if stamp is None or not bears(self._weights(model), stamp):
            return self.absent
        like = model.output_offset
        for own in value if isinstance(value, tuple) else [value]:
            if isinstance(own, nn.Module):
                first = next(own.buffers(), like)
                if (first.dtype, first.device) != (like.dtype, like.device):
                    own.to(like)
        return value

    @staticmethod
    def _weights(model: Any) -> Iterable[Tensor]:
        """All parameters, and the known numbers of the dynamics. A delay or a known sensor is not one."""
        known = (part.buffers() for part in (model.parts, model.source) if part is not None)
        return chain(model.parameters(), *known)
