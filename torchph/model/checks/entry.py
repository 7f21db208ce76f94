"""One module of a file under inspection, and the memory that the whole file may ask for."""

import math
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchph.model.blueprint import Node

Rules = dict[str, Callable[..., Any]]

FLOATS = (torch.float64, torch.float32, torch.float16, torch.bfloat16)
# How much larger than its file's tensors a model may be, at 8 bytes a number.
EXTRA_BYTES = 128 * 10**6
# About what an empty `nn.Module` takes.
_MODULE_BYTES = 2500
_LARGEST_COUNT = 2**31 - 1


class InvalidModel(ValueError):
    """A description is not that of a passive model, or asks for too much memory."""


@dataclass
class Budget:
    """The bytes that are left."""

    left: int

    @classmethod
    def beside(cls, tensors: Mapping[str, Tensor]) -> "Budget":
        return cls(EXTRA_BYTES + 8 * sum(tensor.numel() for tensor in tensors.values()))

    def spend(self, size: int, where: str) -> None:
        self.left -= size
        if self.left < 0:
            raise InvalidModel(
                f"with {where}, the model needs over {EXTRA_BYTES // 10**6} MB more than its tensors hold, "
                "which is the limit."
            )


class Entry:
    """A node at one place in the model. Each method returns an argument, or raises if that is not as asked.

    A module that stands in several places is checked and paid for in each, just as the file holds its
    tensors once for each. So sharing cannot multiply the work.
    """

    def __init__(self, node: Node, where: str, budget: Budget, dtype: torch.dtype) -> None:
        self.node, self.where, self.budget, self.dtype = node, where, budget, dtype
        self.spend(_MODULE_BYTES)

    def __getitem__(self, name: str) -> Any:
        return self.node.arguments[name]

    def spend(self, size: int) -> None:
        self.budget.spend(size, self.where)

    def require(self, condition: bool | Tensor, problem: str) -> None:
        if not (condition.all() if isinstance(condition, Tensor) else condition):
            raise InvalidModel(f"in {self.where} ({self.node.kind}), {problem}.")

    def apply(self, rules: Rules, what: str, *context: Any) -> Any:
        """Return what the rule for this class returns. Only classes with a rule can be `what`."""
        if self.node.kind not in rules:
            raise InvalidModel(f"{self.where} has the class {self.node.kind}, which cannot be {what}.")
        return rules[self.node.kind](self, *context)

    def child(self, name: str) -> "Entry":
        return self._entry(self[name], name)

    def children(self, name: str) -> list["Entry"]:
        nodes = self.listed(self[name], name)
        self.require(bool(nodes), f"{name} must not be empty")
        return [self._entry(node, f"{name}[{i}]") for i, node in enumerate(nodes)]

    def tensor(
        self, name: str, *shape: int | None, infinite: bool = False, dtype: torch.dtype | None = None
    ) -> Tensor:
        """None allows an axis any length. Without a `dtype` it holds floats, and comes in the model's own."""
        value = self[name]
        self.require(type(value) is Tensor, f"{name} must be a tensor")
        self.spend(8 * value.numel())
        fits = value.ndim == len(shape) and all(
            a in (None, b) for a, b in zip(shape, value.shape, strict=True)
        )
        wanted = ", ".join("any" if length is None else str(length) for length in shape)
        self.require(fits, f"{name} has shape {tuple(value.shape)}, but must be ({wanted})")
        # An empty tensor can claim any length for its other axes.
        self.spend(0 if value.numel() else 8 * math.prod(filter(None, value.shape)))
        self.require(value.dtype in ([dtype] if dtype else FLOATS), f"{name} cannot be of type {value.dtype}")
        if dtype is None:
            value = value.to(self.dtype)
            self.require(~value.isnan(), f"{name} holds NaN")
            self.require(infinite or value.isfinite(), f"{name} holds an infinite value")
        return value

    def parameter(self, value: Any, name: str) -> Tensor:
        valid = isinstance(value, nn.Parameter) and value.dtype in FLOATS and value.ndim <= 2
        self.require(valid and value.numel() > 0, f"{name} must be a parameter of floats")
        self.spend(8 * value.numel())
        return value

    def broadcast(self, name: str, length: int) -> tuple[int, ...]:
        """Return the shape to ask of a tensor that holds `length` numbers, or one for all."""
        shape = getattr(self[name], "shape", None)
        return tuple(shape) if shape is not None and shape in ((), (1,)) else (length,)

    def number(self, name: str, *, infinite: bool = False) -> float:
        value = self[name]
        most = math.inf if infinite else torch.finfo(self.dtype).max
        valid = type(value) in (int, float) and 0 <= value <= most
        valid = valid and (type(value) is float or value <= _LARGEST_COUNT)
        self.require(valid, f"{name} must be a finite number that is not negative, not {shown(value)}")
        return value

    def count(self, name: str, least: int = 0, most: int = _LARGEST_COUNT) -> int:
        value = self[name]
        valid = type(value) is int and least <= value <= most
        self.require(valid, f"{name} must be a whole number from {least} to {most}, not {shown(value)}")
        return value

    def listed(self, value: Any, name: str, length: int | None = None) -> list[Any]:
        self.require(isinstance(value, list), f"{name} must be a list, not {shown(value)}")
        self.require(length in (None, len(value)), f"{name} has {len(value)} entries, but must have {length}")
        self.spend(64 * len(value))
        return value

    def indices(
        self, value: Any, name: str, stop: int, *, start: int = 0, repeats: bool = False
    ) -> list[int]:
        numbers = self.listed(value, name)
        valid = all(type(number) is int and start <= number < stop for number in numbers)
        self.require(valid, f"{name} must hold whole numbers from {start} to {stop - 1}, not {shown(value)}")
        self.require(repeats or len(set(numbers)) == len(numbers), f"{name} holds a number twice")
        return numbers

    def _entry(self, node: Any, name: str) -> "Entry":
        self.require(isinstance(node, Node), f"{name} must be a module, not {shown(node)}")
        return Entry(node, f"{self.where}.{name}".removeprefix("the model."), self.budget, self.dtype)


def shown(value: Any) -> str:
    """Quote a value from a file, which may be of any length."""
    return "a tensor" if isinstance(value, Tensor) else reprlib.repr(value)
