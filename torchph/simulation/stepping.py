"""`step`: one row, for users' own loops."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchph.data.arrays import Array, as_tensor
from torchph.errors import SimulationError
from torchph.model import PortHamiltonian
from torchph.simulation import arguments
from torchph.simulation.arguments import by_run
from torchph.simulation.drive import Stalled
from torchph.simulation.engine import fastest
from torchph.simulation.in_torch import TorchEngine
from torchph.simulation.inputs import Commands
from torchph.simulation.system import System


def step(model: PortHamiltonian | Callable[..., Tensor], x: Array, u: Array, dt: Array) -> Tensor:
    """Return the state a time dt later, under a command that is held, with the error control of `simulate`.

    Gradients flow to x, u and the model's parameters. It works under `torch.compile` and `torch.func`.

    Args:
        model: As in `simulate`. Its input map is applied. Its delay is not: give u as it arrives.
        x: The states, shaped (..., n).
        u: The commands, shaped (..., m), or None for zero.
        dt: One positive number, or one for each run.

    Raises:
        SimulationError: The step diverged.
    """
    model = arguments.unwrapped(model)
    if torch.compiler.is_compiling():
        from torchph.simulation.custom_op import compiled_step

        return compiled_step(model, x, u, dt)
    x, m = arguments.states(model, x, "x"), getattr(model, "n_inputs", None)
    u = x.new_zeros(m or 0) if u is None else arguments.one_command(model, u, m, x, "u")
    dt = as_tensor(dt, "dt").detach().to(x.device, torch.float64)
    if _only_mapped(model):
        return _Mapped.apply(model, x, u, dt)
    if not ((dt > 0) & (dt < torch.inf)).all():
        raise ValueError(f"dt must be positive and finite, not {dt.tolist()!r}.")
    batch = arguments.runs(x=x.shape[:-1], u=u.shape[:-1], dt=dt.shape)
    t = torch.nn.functional.pad(by_run(dt, batch, 0)[:, None] if dt.ndim else dt.view(1, 1), (1, 0))
    commands = Commands(t[:, :1], by_run(u, batch, 1)[:, None, None], t.new_zeros(u.shape[-1]))
    system = System(model, torch.empty(0, dtype=x.dtype, device=x.device), x.shape[-1], u.shape[-1])
    try:
        rows = fastest(TorchEngine(system), system.m).run(by_run(x, batch, 1), t, commands)
    except Stalled as error:
        raise SimulationError(f"The step cannot go on past {error.args[0]:.6g}: {error.args[1]}.") from None
    return rows[:, 1].reshape(*batch, -1)


def _only_mapped(model: Any) -> bool:
    """Return whether the innermost transform is a `vmap` that leaves the model as it is."""
    functorch = torch._C._functorch
    top = functorch.peek_interpreter_stack()
    if top is None or top.key() != functorch.TransformType.Vmap or not isinstance(model, nn.Module):
        return False
    return not any(map(functorch.is_functorch_wrapped_tensor, [*model.parameters(), *model.buffers()]))


class _Mapped(torch.autograd.Function):
    """Under `vmap`, the mapped axis becomes one more axis of the batch."""

    @staticmethod
    def forward(model: Any, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        return step(model, x, u, dt)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, axes: Any, model: Any, x: Tensor, u: Tensor, dt: Tensor) -> tuple[Tensor, int]:
        given = zip((x, u, dt), axes[1:], (1, 1, 0), strict=True)
        moved = [(own[None] if axis is None else own.movedim(axis, 0), last) for own, axis, last in given]
        depth = max(own.ndim - last for own, last in moved)
        x, u, dt = (
            own.reshape(len(own), *[1] * (depth + last - own.ndim), *own.shape[1:]) for own, last in moved
        )
        return step(model, x, u, dt.squeeze() if dt.numel() == 1 else dt), 0
