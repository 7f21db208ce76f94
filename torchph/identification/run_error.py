"""The residual of a model's runs over the windows of a log. Each window's first state is fitted too."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchph.identification.evidence import Block
from torchph.identification.terms import Assembly
from torchph.identification.windows import Steps, Windows
from torchph.model import PortHamiltonian
from torchph.simulation.scan import affine_scan
from torchph.solvers.jacobian import Sensitivity


@dataclass
class _Memory:
    """What the last linearisation says about the runs of a similar model."""

    steps: Steps | None = None
    # The trajectory's change as the first states are refitted, and its change with each weight.
    drift: Tensor | None = None
    response: Tensor | None = None
    tolerance: float = 1e-5


@dataclass(frozen=True)
class RunError:
    """The runs x (K, n) less the measurements, over `size`. The first `n_measured` channels are states."""

    windows: Windows
    n_measured: int
    size: Tensor
    x: Tensor
    values: Tensor | None = None
    memory: _Memory = field(default_factory=_Memory)

    @cached_property
    def squares(self) -> Tensor:
        return torch.full_like(self.size, torch.inf) if self.values is None else self.values.square().sum(0)

    @property
    def counts(self) -> Tensor:
        """The readings of each channel, less its share of those that the first states use up."""
        seen = self.windows.grid.seen.sum(0).to(self.size)
        return seen * max(1 - len(self.windows.grid.firsts) * self.x.shape[1] / float(seen.sum()), 0.1)

    @property
    def states(self) -> Tensor:
        """The states at the rows of the log."""
        return self.x[self.windows.grid.rows]

    def after(self, model: PortHamiltonian, step: Tensor | None) -> "RunError":
        memory, guess = self.memory, self.x
        if step is not None and memory.response is not None and memory.drift is not None:
            guess = guess + memory.drift + memory.response @ step
        return self._at(model, self.windows.solve(model, guess, memory.steps, memory.tolerance))

    def started(self, model: PortHamiltonian, weights: Tensor, iterations: int = 6) -> "RunError":
        """Return the runs of a model that stays as it is, from their best first states. x may be far off."""
        error = self.after(model, None)
        if error.values is None:
            marched = replace(self, x=self.windows.march(model, self.x))
            error = marched.after(model, None) if marched.x.isfinite().all() else error
        for _ in range(iterations):
            if error.values is None:
                break
            cost, linear = error.squares @ weights.square(), _Linearised(error, model, weights)
            change = -linear.from_firsts(linear.firsts_for(error.values[..., None]))[..., 0]
            for share in (1.0, 0.3, 0.1):
                x = self.windows.solve(model, error.x + share * change, linear.steps, error.memory.tolerance)
                if (trial := error._at(model, x)).squares @ weights.square() < cost:
                    error = trial
                    break
            if not error.squares @ weights.square() < (1 - 1e-3) * cost:
                break
        return error

    def blocks(self, assembly: Assembly, weights: Tensor) -> Iterator[tuple[Block, Tensor]]:
        assert self.values is not None
        grid, linear = self.windows.grid, _Linearised(self, assembly.model, weights)
        x, u = self.windows.middles(self.x), grid.u[:, 1]
        if linear.C is not None:
            x, u = torch.cat([x, self.states]), torch.cat([u, u[grid.rows]])
        at = Sensitivity(assembly.model, x, u)
        jacobian, response, firsts = linear.through(assembly.jacobian(at))
        refit = linear.firsts_for(self.values[..., None])
        memory = self.memory
        memory.steps, memory.drift = linear.steps, -linear.from_firsts(refit)[..., 0]
        memory.response = response - linear.from_firsts(firsts)
        memory.tolerance = 3e-3 * float(self.values.square().mean(0).sqrt().clamp(1e-6, 0.1).min())
        residual = self.values - (linear.by_firsts @ refit[linear.window])[..., 0]
        yield Block(at, residual, lambda columns: linear.through(columns)[0]), jacobian

    def _at(self, model: PortHamiltonian, x: Tensor | None) -> "RunError":
        if x is None or not x.isfinite().all():
            return replace(self, values=None)
        grid = self.windows.grid
        predicted = x[grid.rows, : self.n_measured]
        if len(self.size) > self.n_measured:
            predicted = torch.cat([predicted, model.output(x[grid.rows]) + model.output_offset], 1)
        values = torch.where(grid.seen, (predicted - grid.measured) / self.size, 0.0)
        return replace(
            self, x=x, values=values, memory=_Memory(self.memory.steps, tolerance=self.memory.tolerance)
        )


class _Linearised:
    """How the residual moves with the first states, and with changes of dx/dt along the runs."""

    def __init__(self, error: RunError, model: PortHamiltonian, weights: Tensor) -> None:
        windows, x = error.windows, error.x
        self.grid, self.n_measured, self._effort = windows.grid, error.n_measured, windows.effort
        self.A, self.B = self.steps = windows.linearised(model, x)
        self.C = windows.slopes(model.output, error.states) if len(error.size) > error.n_measured else None
        self.mask = (self.grid.seen / error.size)[..., None]
        self.window = self.grid.window[self.grid.rows]
        self.spread = affine_scan(self.A, windows.scale.diag() * self.grid.opens[:, None, None])
        self.by_firsts = self._observe(self.spread, 0.0)
        self._weighted = (self.by_firsts * weights.square()[:, None]).mT
        normal = self._per_window(self._weighted @ self.by_firsts)
        # Damping holds a first state still in any direction that its window does not show.
        damping = 1 + 1e-10 * normal.diagonal(dim1=1, dim2=2)
        self._inverse = torch.linalg.inv_ex(normal + damping.diag_embed()).inverse

    def firsts_for(self, columns: Tensor) -> Tensor:
        """Return the changes of the first states (W, n, P) that best imitate residuals (R, c, P)."""
        return self._inverse @ self._per_window(self._weighted @ columns)

    def from_firsts(self, firsts: Tensor) -> Tensor:
        return self.spread @ firsts[self.grid.window]

    def through(self, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the residual's change once first states are refitted; the runs' before that; the refit."""
        points, n = self.A.shape[:2]
        self._effort.add(columns.numel() / 6)
        response = affine_scan(self.A, self.B @ columns[:points, :n])
        observed = self._observe(response, columns[points:, n:])
        firsts = self.firsts_for(observed)
        return observed - self.by_firsts @ firsts[self.window], response, firsts

    def _observe(self, response: Tensor, direct: Tensor | float) -> Tensor:
        at_rows = response[self.grid.rows]
        observed = at_rows[:, : self.n_measured]
        if self.C is not None:
            observed = torch.cat([observed, self.C @ at_rows + direct], 1)
        return observed * self.mask

    def _per_window(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(self.grid.firsts), *values.shape[1:]).index_add(0, self.window, values)
