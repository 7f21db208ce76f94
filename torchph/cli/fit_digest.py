"""A checksum of what an experiment starts from."""

import hashlib
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchph.data import Names, Samples, Trajectory
from torchph.model import PortHamiltonian
from torchph.model.description import describe


def digest(value: Any) -> str:
    """Return the SHA-256 of data, modules and options, in any nesting. One changed bit changes it."""
    checksum = hashlib.sha256()
    _absorb(checksum, value)
    return checksum.hexdigest()


def _absorb(checksum: Any, value: Any) -> None:
    if isinstance(value, Tensor):
        checksum.update(f"{value.dtype}{tuple(value.shape)}".encode())
        checksum.update(np.ascontiguousarray(value.numpy(force=True)))
    elif isinstance(value, PortHamiltonian):
        _absorb(checksum, describe(value))
    elif isinstance(value, nn.Module):
        _absorb(checksum, [type(value).__qualname__, dict(value.state_dict())])
    elif isinstance(value, Samples | Trajectory):
        _absorb(checksum, [getattr(value, name, None) for name in ("t", "x", "dx", "u", "y", "z", "names")])
    elif isinstance(value, Names | dict):
        _absorb(checksum, sorted((value if isinstance(value, dict) else vars(value)).items()))
    elif isinstance(value, list | tuple):
        checksum.update(f"[{len(value)}".encode())
        for item in value:
            _absorb(checksum, item)
    else:
        checksum.update(ascii(value).encode())
