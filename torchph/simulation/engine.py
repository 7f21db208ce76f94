"""The choice between the compiled loops and torch."""

from contextlib import suppress
from typing import Any, Protocol

from torch import Tensor

from torchph.simulation.in_torch import TorchEngine
from torchph.simulation.inputs import Commands
from torchph.simulation.tracking import plain


class Engine(Protocol):
    """What `TorchEngine` does."""

    def run(self, s: Tensor, t: Tensor, commands: Commands) -> Tensor: ...

    def signals(self, s: Tensor, columns: Tensor) -> Tensor: ...


def fastest(engine: TorchEngine, columns: int) -> Engine:
    """Return compiled loops that do the engine's work, for commands of so many columns, or the engine."""
    if engine.method not in (None, "radau") or engine.adjoint or not plain(engine.system.like):
        return engine
    # Importing Numba takes a while, which a program that never gets here is spared.
    import numba

    from torchph.compiled import NotBuiltIn
    from torchph.simulation.compiled import CompiledEngine

    config: Any = numba.config
    with suppress(NotBuiltIn):
        return engine if config.DISABLE_JIT else CompiledEngine(engine, columns)
    return engine
