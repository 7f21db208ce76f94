"""The plain path: runs in torch, for any model, device and kind of derivative."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from torchph.simulation import implicit
from torchph.simulation.discrete_gradient import DiscreteGradient
from torchph.simulation.drive import Drive, Stalled
from torchph.simulation.explicit import Explicit
from torchph.simulation.inputs import Commands
from torchph.simulation.radau import Radau
from torchph.simulation.system import System, by_rows
from torchph.simulation.tolerance import Tolerance
from torchph.simulation.tracking import largest, under_torch_func

# The most steps between two rows: before the default method hands over to Radau's, and for a named one.
_PATIENCE, _MOST_STEPS = 100, 10_000


class TorchEngine:
    """The options are those of `simulate`."""

    def __init__(
        self,
        system: System,
        rtol: float | None = None,
        atol: Tensor | None = None,
        method: str | None = None,
        adjoint: bool = False,
    ) -> None:
        self.system, self.method, self.adjoint = system, method, adjoint
        self.rtol = rtol or (1e-7 if system.like.dtype == torch.float64 else 1e-5)
        self.atol = system.like.new_zeros(system.size)
        if atol is not None:
            self.atol[: system.n] = atol

    def run(self, s: Tensor, t: Tensor, commands: Commands) -> Tensor:
        """Return the states (B, T, ·) at the times t (G, T). The discrete gradient adds its accounts.

        Raises:
            Stalled: The run cannot go on.
        """
        if t.shape[1] == 1:
            return torch.nn.functional.pad(s[:, None], (0, 3 * (self.method == "discrete_gradient")))
        drive = Drive(self.system, t, commands)
        flow = drive.field(s, drive.first_inputs)
        if largest(flow.abs()) == math.inf:
            raise Stalled(float(t.min()), "the model's dx/dt is NaN or infinite at x0")
        tracked = flow.requires_grad or s.requires_grad or commands.pieces.requires_grad
        with torch.no_grad():
            tolerance = Tolerance(drive, s.detach(), self.rtol, self.atol)
        differentiable = under_torch_func() or (tracked and torch.is_grad_enabled())
        return drive.at_rows(self._integrate(drive, s, tolerance, differentiable))

    def signals(self, s: Tensor, columns: Tensor) -> Tensor:
        """Return the system's signals, given the commands' columns as they arrive. Shapes: (B, T, ·)."""
        function = self.system.function
        return by_rows(self.system.signals, s, columns if function is None else function.along(columns))

    def _integrate(self, drive: Drive, s: Tensor, tolerance: Tolerance, differentiable: bool) -> Tensor:
        if self.method == "discrete_gradient":
            return implicit.integrate(
                drive, DiscreteGradient(self.system), s, tolerance, differentiable=differentiable
            )
        if self.method == "radau" or (self.method is None and not self.adjoint):
            if self.method is None and not under_torch_func():
                with suppress(Stalled):
                    quick = Explicit(
                        drive, tolerance, "dopri5", differentiable=differentiable, budget=_PATIENCE
                    )
                    return quick.run(s, adjoint=False)
            return implicit.integrate(
                drive, Radau(drive, self.rtol), s, tolerance, differentiable=differentiable
            )
        if under_torch_func():
            raise ValueError("torchdiffeq does not work under torch.func. Leave method and adjoint out.")
        method = self.method or "dopri5"
        explicit = Explicit(drive, tolerance, method, differentiable=differentiable, budget=_MOST_STEPS)
        return explicit.run(s, adjoint=self.adjoint and differentiable)
