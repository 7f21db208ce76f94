"""Runs by an implicit scheme, and their gradients."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchph.simulation.discrete_gradient import DiscreteGradient
from torchph.simulation.radau import Radau
from torchph.simulation.steps import Scheme, Steps
from torchph.simulation.sweep import Sweep, carry, step_inputs
from torchph.simulation.system import System
from torchph.simulation.tolerance import Tolerance
from torchph.simulation.tracking import under_torch_func


def radau(system: System, x0: Tensor, tolerance: Tolerance, *, differentiable: bool) -> Tensor:
    """Return the states at the sample times, shaped (T, B, n)."""
    breaks, pace = system.elapsed[system.drive.breaks()], tolerance.pace()
    # High order is wasted where the input keeps the steps short anyway.
    short = not differentiable and 0 < tolerance.fastest * float(breaks.diff().mean()) < 0.2
    stages, probed = (3, slice(1, 2)) if short else (5, slice(0, 5, 1 if differentiable else 2))
    scheme = Radau(system, tolerance, x0, stages, probed)
    longest = 1 / pace if differentiable and pace else math.inf
    first_width = 1 / pace if pace else tolerance.sample_step
    steps = _solve(
        Sweep(system, scheme, tolerance, x0.detach(), breaks, longest), x0, first_width, differentiable
    )
    times = system.elapsed[1:]
    later = steps.between(x0, scheme.nodes, torch.searchsorted(steps.end, times), times[:, None])
    return torch.cat([x0[None], later[:, :, 0]])


def discrete_gradient(
    system: System, x0: Tensor, tolerance: Tolerance, *, differentiable: bool
) -> tuple[Tensor, Tensor]:
    """Return the states (T, B, n), and the energy supplied, dissipated and sourced so far (T, B, 3)."""
    scheme = DiscreteGradient(system, x0)
    sweep = Sweep(system, scheme, tolerance, x0.detach(), system.elapsed, math.inf)
    steps = _solve(sweep, x0, math.inf, differentiable)
    sampled = torch.searchsorted(steps.end, system.elapsed[1:])
    balance = scheme.balance(steps.first_states(x0), steps).cumsum(0)[sampled]
    return torch.cat([x0[None], steps.stages[sampled, :, 0]]), torch.cat([0 * balance[:1], balance])


def _solve(sweep: Sweep, x0: Tensor, first_width: float, differentiable: bool) -> Steps:
    with torch.no_grad():
        steps = sweep.run(first_width)
    if not differentiable:
        return steps
    steps = replace(steps, u=step_inputs(sweep.system, sweep.scheme, steps.start, steps.end))
    nudge = sweep.tolerance.nudge(sweep.size)
    # Checkpoints run the model again in the backward pass, when torch.func has taken its weights back.
    own_weights = isinstance(sweep.system.model, nn.Module) and all(
        isinstance(weight, nn.Parameter) for weight in sweep.system.model.parameters()
    )
    thrifty = len(steps) > sweep.most and own_weights and not under_torch_func()
    blocks, x = [], x0
    for first in range(0, len(steps), sweep.most):
        block = steps[first : first + sweep.most]
        arguments = (sweep.scheme, block, x, nudge)
        stages = checkpoint(_attach, *arguments, use_reentrant=False) if thrifty else _attach(*arguments)
        blocks.append(stages)
        x = stages[-1, :, -1]
    return replace(steps, stages=torch.cat(blocks))


def _attach(scheme: Scheme, steps: Steps, x0: Tensor, nudge: Tensor) -> Tensor:
    """Return the solved stages with their derivatives, by the implicit function theorem.

    A Newton step from the solution moves nothing, but carries its first derivatives. A second one
    removes the error of the finite differences from those, and gives the second derivatives.
    """
    steps = replace(steps, stages=steps.stages.detach())
    with torch.no_grad():
        equations = scheme.linearise(steps.first_states(x0), steps, nudge.expand(len(steps), -1, -1))
    by_stages, by_start = equations.by_stages.detach(), equations.by_start.detach()
    inverse = torch.linalg.inv_ex(by_stages).inverse
    carried = inverse @ by_start
    for _ in range(2):
        residual = scheme.residual(steps.first_states(x0), steps)
        correction = carry(-inverse @ (residual - residual.detach()).unsqueeze(-1), carried)
        steps = replace(steps, stages=steps.stages + correction)
    return steps.stages
