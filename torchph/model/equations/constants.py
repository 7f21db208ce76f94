"""The constants of a model's equations, by name."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import count

import torch
from torch import Tensor, nn

from torchph.model.equations.parts import Formulas
from torchph.model.operations import TORCH


class Constants(Mapping[str, float]):
    """The present value of each constant. Assign to an entry to set it.

    In a network, a constant has the prefix that its block's states have, as in "motor.inertia".
    """

    def __init__(self, placed: Iterable[tuple[nn.Module, Sequence[int]]], states: Sequence[str]) -> None:
        self._found: dict[str, tuple[nn.Parameter, Tensor]] = {}
        seen = set()
        for part, places in placed:
            if not isinstance(part, Formulas):
                continue
            prefix, _, own = states[places[0]].rpartition(f".{part.states[0]}")
            prefix = f"{prefix}." if prefix and not own else ""
            for name, weight, guess in zip(part.constants, part.weights, part.guesses, strict=True):
                if id(weight) not in seen:
                    seen.add(id(weight))
                    labels = (prefix + name + (f" ({k})" if k > 1 else "") for k in count(1))
                    self._found[next(label for label in labels if label not in self._found)] = weight, guess

    def parameter(self, name: str) -> nn.Parameter:
        """Return the parameter w behind a constant, whose value is guess · exp(w), or w for a guess of 0.

        Freeze it to fix the constant.
        """
        return self._entry(name)[0]

    def guess(self, name: str) -> float:
        """Return a constant's first guess."""
        return float(self._entry(name)[1])

    def __getitem__(self, name: str) -> float:
        return float(Formulas.values(*self._entry(name), TORCH).detach())

    def __setitem__(self, name: str, value: float) -> None:
        weight, guess = self._entry(name)
        if not math.isfinite(value) or (guess and value / guess <= 0):
            sign = "finite" if not guess else "positive and finite" if guess > 0 else "negative and finite"
            raise ValueError(f"The constant {name!r} must stay {sign}, so it cannot be {value}.")
        with torch.no_grad():
            weight.fill_(math.log(value / float(guess)) if guess else value)

    def __iter__(self) -> Iterator[str]:
        return iter(self._found)

    def __len__(self) -> int:
        return len(self._found)

    def __repr__(self) -> str:
        return repr(dict(self))

    def _entry(self, name: str) -> tuple[nn.Parameter, Tensor]:
        if name not in self._found:
            raise KeyError(f"The model has no constant {name!r}. It has {list(self._found)}.")
        return self._found[name]
