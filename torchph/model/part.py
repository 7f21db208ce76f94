"""What the model asks of each of H, J, R and G."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor, nn


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """Shapes: (..., a, b), (..., b) -> (..., a)."""
    if matrix.ndim == 2:
        return vector @ matrix.mT
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def hooked(module: nn.Module | None) -> bool:
    """Return whether a call of the module would run a hook, its own or that of a module inside it."""
    if module is None:
        return False
    if module._forward_pre_hooks or module._forward_hooks:
        return True
    return any(hooked(inner) for inner in module._modules.values())


class Part(nn.Module):
    """A function of the state, in the user's units.

    An energy maps (..., n) to (...) and has `gradient`. J, R and G map (..., n) to (..., n, k) and
    have `times`. A subclass may give either a closed form. That would bypass hooks, such as those of
    pruning, so the definition in this class takes its place while there are any.

    A J or R with `steering` takes the port's input v (..., m) as a last argument.

    To be saved, a part keeps each constructor argument in an attribute of the same name.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in ("gradient", "times"):
            if name in vars(cls) and cls.__module__.startswith("torchph."):
                setattr(cls, name, _unless_hooked(vars(cls)[name], vars(Part)[name]))

    @property
    def steering(self) -> tuple[int, ...]:
        """The numbers of the inputs that this J or R depends on."""
        return ()

    def given(self, *v: Any) -> tuple[Any, ...]:
        """Return the arguments that follow the state in a call: v if the part takes it, or else none."""
        return v if self.steering else ()

    def gradient(self, x: Tensor) -> Tensor:
        """Return ∇H(x). Shapes: (..., n) -> (..., n)."""
        if torch.compiler.is_exporting():
            return self._traced_gradient(x)
        return torch.func.grad(lambda state: self(state).sum())(x)

    def times(self, x: Tensor, vector: Tensor, *v: Tensor) -> Tensor:
        """Return M(x) vector. Shapes: (..., n), (..., k) -> (..., n)."""
        return matvec(self(x, *v), vector)

    def _traced_gradient(self, x: Tensor) -> Tensor:
        """torch.export cannot follow a derivative, but it can follow the plain operations that one makes."""
        from torch.fx.experimental.proxy_tensor import disable_proxy_modes_tracing, make_fx

        def slope(x: Tensor, weights: dict[str, Tensor]) -> Tensor:
            return torch.func.grad(lambda state: torch.func.functional_call(self, weights, (state,)).sum())(x)

        weights = dict(self.named_parameters()) | dict(self.named_buffers())
        with disable_proxy_modes_tracing(), torch._C.DisableTorchFunction():
            graph = make_fx(slope)(x, weights)
        return graph.forward(x, weights)


def _unless_hooked(
    closed_form: Callable[..., Tensor], general: Callable[..., Tensor]
) -> Callable[..., Tensor]:
    @wraps(closed_form)
    def method(self: Part, *signals: Tensor) -> Tensor:
        return general(self, *signals) if hooked(self) else closed_form(self, *signals)

    return method
