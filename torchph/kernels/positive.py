"""Positive hyperparameters that an optimiser cannot make negative."""

from typing import Any

import torch
from torch import Tensor, nn

from torchph.data.arrays import Array, as_tensor


class Positive:
    """An attribute `name` that reads as exp(`raw_name`), where `raw_name` is a parameter of the module."""

    def __init__(self, *, per_state: bool = True) -> None:
        self.per_state = per_state

    def __set_name__(self, owner: type, name: str) -> None:
        self.name, self.raw = name, f"raw_{name}"

    def __get__(self, module: Any, owner: type | None = None) -> Tensor:
        return self if module is None else getattr(module, self.raw).exp()  # type: ignore[return-value]

    def __set__(self, module: nn.Module, given: Array) -> None:
        value = as_tensor(given, self.name).detach().double()
        if value.ndim > self.per_state or value.numel() == 0:
            wanted = "one number, or one for each state" if self.per_state else "one number"
            raise ValueError(f"{self.name} has shape {tuple(value.shape)}. Give {wanted}.")
        if not (value.isfinite() & (value > 0)).all():
            raise ValueError(f"{self.name} must be positive and finite, not {value.tolist()}.")
        raw = getattr(module, self.raw, None)
        if raw is None:
            module.register_parameter(self.raw, nn.Parameter(value.log()))
        elif value.numel() in (1, raw.numel()):
            # In place, so that an optimiser which holds the parameter goes on working.
            with torch.no_grad():
                raw.copy_(value.log().squeeze())
        else:
            raise ValueError(f"{self.name} holds {raw.numel()} numbers, so it cannot take {value.numel()}.")


def show(value: Tensor) -> str:
    """Write a number or a vector as it would be typed."""
    numbers = ", ".join(f"{number:.4g}" for number in value.flatten().tolist())
    return f"[{numbers}]" if value.ndim else numbers
