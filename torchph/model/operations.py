"""The arithmetic in which a part is written once, to run on tensors and on the compiled graph's symbols."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

# Besides + - * / and ** with a number, and under the names of `TORCH`. One operand may be a plain number.
Operations = Mapping[str, Callable[..., Any]]

ELEMENTARY = ("sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "exp", "log", "abs", "sign")


def _maximum(a: Tensor | float, b: Tensor | float) -> Tensor:
    a, b = (a, b) if isinstance(a, Tensor) else (b, a)
    return torch.clamp(a, min=b)  # type: ignore[arg-type]


TORCH: Operations = {name: getattr(torch, name) for name in ELEMENTARY} | {
    "maximum": _maximum,
    # b where a > 0, and else c.
    "select": lambda a, b, c: torch.where(a > 0, b, c),
    "stack": torch.stack,
}
