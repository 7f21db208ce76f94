"""A checksum of what an experiment starts from."""

import hashlib
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchph.data import Samples, Trajectory
from torchph.model import PortHamiltonian
from torchph.model.description import describe


def digest(value: Any, *, without: tuple[str, ...] = ()) -> str:
    """Return the SHA-256 of data, modules and options, in any nesting. One changed bit changes it.

    `without` lists the fields of `Names` to leave out.
    """
    checksum = hashlib.sha256()
    _absorb(checksum, value, without)
    return checksum.hexdigest()


def _absorb(checksum: Any, value: Any, without: tuple[str, ...] = ()) -> None:
    if isinstance(value, Tensor):
        checksum.update(f"{value.dtype}{tuple(value.shape)}".encode())
        checksum.update(np.ascontiguousarray(value.numpy(force=True)))
    elif isinstance(value, PortHamiltonian):
        _absorb(checksum, describe(value))
    elif isinstance(value, nn.Module):
        _absorb(checksum, [type(value).__qualname__, dict(value.state_dict())])
    elif isinstance(value, Samples | Trajectory):
        signals = [getattr(value, name, None) for name in ("t", "x", "dx", "u", "y", "z")]
        names = {field: own for field, own in vars(value.names).items() if field not in without}
        _absorb(checksum, [*signals, names])
    elif isinstance(value, dict):
        _absorb(checksum, sorted(value.items()))
    elif isinstance(value, list | tuple):
        checksum.update(f"[{len(value)}".encode())
        for item in value:
            _absorb(checksum, item, without)
    else:
        checksum.update(ascii(value).encode())
