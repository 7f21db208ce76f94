"""Runs by torchdiffeq's explicit Runge–Kutta methods.

Each stretch between two breaks of the input is one call of `odeint`, on a clock of its own. No step then
meets a jump or looks past the input's end, a float32 model keeps its time, and the adjoint handles only
that stretch's input. (`jump_t` would ignore every later jump once a step happened to end on one.)
"""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torchdiffeq import odeint, odeint_adjoint

from torchph.errors import SimulationError
from torchph.simulation.drive import Drive, Stalled, Stretch
from torchph.simulation.tolerance import Tolerance

ADAPTIVE = ("dopri5", "dopri8", "bosh3")
FIXED = ("rk4", "midpoint", "euler")


class _Guard:
    """Stops an adaptive method that gets nowhere. torchdiffeq does so by `assert`, which python -O drops."""

    def __init__(self, stretch: "_Stretch", method: str, budget: int) -> None:
        self.start, self.times = stretch.start, stretch.times.tolist()
        self.method, self.budget = method, budget
        self.interval = self.steps = 0

    def check(self, time: float, step: float, states: Sequence[Tensor]) -> None:
        """Count a step that is about to be tried. The adjoint's steps are negative."""
        interval = bisect_right(self.times, time)
        # The adjoint starts afresh at each sample, and may be run any number of times.
        fresh = interval != self.interval or (step < 0 and time == self.times[interval - 1])
        self.interval, self.steps = interval, 1 if fresh else self.steps + 1
        if self.steps > self.budget or time + step == time or not all(s.isfinite().all() for s in states):
            raise Stalled(
                self.start + time,
                f"it diverges, or the model is too stiff for {self.method}. For a stiff one leave method out",
            )


class _Stretch:
    """The system over one stretch, as odeint calls it."""

    def __init__(self, drive: Drive, stretch: Stretch) -> None:
        self.drive, self.n = drive, drive.system.size
        self.start, self.times, self.law = stretch
        self.guard: _Guard | None = None
        self.width = float(self.times[1])
        # The latest step's proposed length, and the sizes of x and its adjoint going into it.
        self.proposed = self.width
        self.size = self.adjoint = torch.zeros(())

    def __call__(self, time: Tensor, state: Tensor) -> Tensor:
        if state.shape[-1] == self.n:
            return self.drive.field(state, self.drive.inputs(self.law, time / self.width))
        x, law = state[:, : self.n], state[:, self.n :]
        flow = self.drive.field(x, self.drive.inputs(law.reshape(self.law.shape), time / self.width))
        return torch.cat([flow, torch.zeros_like(law)], -1)

    def callback_step(self, time: Tensor, state: Tensor, step: Tensor) -> None:
        self.proposed = float(step)
        if self.guard is not None:
            self.guard.check(float(time), self.proposed, [state])
        self.size = self.size.maximum(state.detach()[:, : self.n].abs())

    def callback_step_adjoint(self, time: Tensor, state: Sequence[Tensor], step: Tensor) -> None:
        try:
            if self.guard is not None:
                self.guard.check(float(time), -float(step), state)
        except Stalled as error:
            when, why = error.args
            raise SimulationError(f"The adjoint stops {when:g} time units into the run: {why}.") from None
        self.adjoint = state[2][:, : self.n].abs()


class Explicit:
    """Integrates one batch of runs. `budget` is the most steps that one sample interval may take."""

    def __init__(
        self, drive: Drive, tolerance: Tolerance, method: str, *, differentiable: bool, budget: int
    ) -> None:
        self.drive, self.tolerance, self.method, self.budget = drive, tolerance, method, budget
        pace = tolerance.pace() if differentiable else 0.0
        self.longest = (0.05 if method == "bosh3" else 0.25) / pace if pace else torch.inf
        if differentiable and tolerance.fastest:
            self.longest = min(self.longest, 2 / tolerance.fastest)
        self.step = tolerance.sample_step

    def run(self, x0: Tensor, *, adjoint: bool) -> Tensor:
        """Return the states at each stop of the clock, shaped (K, B, n)."""
        sources = self._sources(x0) if adjoint else None
        states, size = [x0[None]], x0.detach().abs()
        for own in self.drive.stretches(joined=True):
            stretch, x = _Stretch(self.drive, own), states[-1][-1]
            # A state that is still zero has no size yet. It gets a generous one, and the stretch is
            # done again for as long as the outcome shows that to have been too generous.
            guess = size.where(size > 0, torch.inf)
            while True:
                later = self._integrate(stretch, x, guess, sources)
                reached = size.maximum(later.detach().abs().amax(0))
                unproven = (guess > 10 * reached) & (reached > 0) & (self.method in ADAPTIVE)
                if not unproven.any():
                    break
                guess = reached.where(reached > 0, guess)
            states.append(later)
            size, self.step = reached, stretch.proposed
        return torch.cat(states)

    def _integrate(self, stretch: _Stretch, x: Tensor, size: Tensor, sources: list[Tensor] | None) -> Tensor:
        n, law = x.shape[-1], stretch.law
        if sources is not None and law.requires_grad:
            # The input rides along as a constant state. As one of the adjoint's parameters it would be
            # counted twice wherever it shares a source with the model.
            x = torch.cat([x, law.flatten(1)], -1)
        stretch.size, unknown = size.nan_to_num(posinf=0.0), size.isinf()

        def worst(error: Tensor) -> Tensor:
            """Judge the worst state of the worst run, not the batch's mean. NaN asks for a shorter step."""
            allowed = self.tolerance(stretch.size).masked_fill(unknown, torch.inf)
            return (error.detach()[:, :n].abs() / allowed).nan_to_num(torch.inf, torch.inf).max()

        def worst_adjoint(errors: Sequence[Tensor]) -> Tensor:
            """The adjoint times the state's size has the units of the loss in every column."""
            scale = (stretch.adjoint * stretch.size).amax(-1, keepdim=True) * self.tolerance.rtol
            relative = (errors[2][:, :n].abs() * stretch.size / scale).where(scale > 0, 0)
            return worst(errors[1]).maximum(relative.max())

        options: dict[str, Any] = {}
        if self.method in ADAPTIVE:
            # With rtol = 0 and atol = 1 the norm sees the plain error. A given first step also keeps
            # odeint from differentiating its own choice of one, which is NaN at rest.
            options = {"norm": worst, "first_step": self.step, "max_step": self.longest}
            options |= {"step_t": stretch.times[[0, -1]]}
            stretch.guard = _Guard(stretch, self.method, self.budget)
        common = {"rtol": 0.0, "atol": 1.0, "method": self.method, "options": options}
        if sources is None:
            states = odeint(stretch, x, stretch.times, **common)
        else:
            backward = options and options | {"norm": worst_adjoint, "step_t": stretch.times}
            states = odeint_adjoint(
                stretch, x, stretch.times, **common, adjoint_params=sources, adjoint_options=backward
            )
        if not (finite := states.isfinite().flatten(1).all(1)).all():
            raise Stalled(
                stretch.start + float(stretch.times[~finite][0]),
                f"it has diverged. If the steps are too long for {self.method}, leave method out",
            )
        return states[1:, :, :n]

    def _sources(self, x0: Tensor) -> list[Tensor]:
        """Return every leaf tensor that dx/dt depends on, also through closures that no module lists."""
        system, inputs = self.drive.system, self.drive.first_inputs
        flow = self.drive.field(x0.detach(), inputs if system.function else inputs.detach())
        nodes, seen = [flow.grad_fn], set()
        while nodes:
            if (node := nodes.pop()) is not None and node not in seen:
                seen.add(node)
                nodes.extend(source for source, _ in node.next_functions)
        leaves = [node.variable for node in seen if hasattr(node, "variable")]
        # A module may have weights that it uses only in other states than the first.
        for module in (system.model, system.controller):
            leaves += module.parameters() if isinstance(module, torch.nn.Module) else []
        return list({id(leaf): leaf for leaf in leaves if leaf.requires_grad and leaf.is_leaf}.values())
