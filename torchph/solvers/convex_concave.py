"""The paper's Algorithm 1."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchph.errors import FitError
from torchph.features.limits import checked_count
from torchph.model.learned import Dissipation
from torchph.solvers.gauss_newton import GaussNewton
from torchph.solvers.objective import misfit, penalty
from torchph.solvers.problem import Outcome, Problem, Report, Solver, checked_tolerance, set_factor
from torchph.solvers.sdp import Iterate, Sdp, learned_roles

# A rise of up to this share of the objective is the semidefinite solver's own inaccuracy.
ACCURACY = 1e-4


@dataclass(frozen=True, kw_only=True)
class ConvexConcave(Solver):
    """Algorithm 1: a sequence of semidefinite programs, each of which bounds the objective from above.

    Every step is checked for feasibility and descent. It suits tens of samples; beyond that, use
    `GaussNewton`.

    Args:
        max_iterations: The most subproblems to solve.
        tolerance: The paper's ε. Stop once a step moves (p, Q, w, V) by less than this share of its norm,
            and the gains are dying out at a rate that leaves less than ten times this share of the objective.
    """

    max_iterations: int = 100
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        checked_count(self.max_iterations, "max_iterations")
        checked_tolerance(self.tolerance)

    def solve(self, problem: Problem, report: Report) -> Outcome:
        # Sheer size is refused before the samples are read.
        learned_roles(problem.copy, problem.samples)
        model, samples = problem.model, problem.samples
        parts = learned_roles(model, samples)
        if not parts:
            return Outcome(True, [])
        sdp = Sdp(model, samples, {role: part.basis for role, part in parts.items()}, problem.penalties)
        problem.begin()
        objective = float(misfit(model, samples) + penalty(model, **vars(problem.penalties)))
        if not math.isfinite(objective):
            raise FitError(f"The objective is {objective} at the start. Check the known parts and the units.")
        iterate = sdp.current()
        position = _position(iterate, {role: part.weight * part.gain for role, part in parts.items()})
        history: list[float] = []
        bounds: list[float] = []
        gains: list[float] = []
        # Below this the samples are matched to the accuracy of the semidefinite solver.
        floor = 1e-12 * float(sdp.samples.dx.square().sum()) + 1e-24
        converged = False
        while not converged and objective > floor and len(history) < self.max_iterations:
            step = sdp.step(iterate, objective)
            require_descent(objective, step.bound)
            # Once the solver's accuracy is reached, the last iterate is the fixed point.
            converged = step.objective >= objective
            if not converged:
                last, position = position, _position(step.iterate, step.weights)
                short = bool((position - last).norm() < self.tolerance * position.norm())
                gains.append(objective - step.objective)
                converged = short and _still_to_gain(gains) < 10 * self.tolerance * objective
                iterate, objective = step.iterate, step.objective
                for role, weight in step.weights.items():
                    if isinstance(part := parts[role], Dissipation):
                        set_factor(part, weight.flatten(0, 1))
                    else:
                        part.weight.data = weight.contiguous()
            history.append(objective)
            bounds.append(step.bound)
            report(objective, len(history) / self.max_iterations)
        converged = objective <= floor or (converged and self._near_minimum(problem, objective))
        return Outcome(converged, history, tuple(bounds))

    def _near_minimum(self, problem: Problem, objective: float) -> bool:
        """In poor units the steps stall far from a minimum, so a few of another kind check on a copy."""
        probe = Problem(problem.model, problem.samples, problem.penalties, "current")
        lowest = GaussNewton(max_iterations=5).solve(probe, lambda objective, share: None).history
        return min(lowest, default=objective) > (1 - max(50 * self.tolerance, 0.05)) * objective


def require_descent(before: float, bound: float) -> None:
    """Raise if a subproblem ended above the last iterate, which is one of its feasible points."""
    if bound > before * (1 + ACCURACY):
        raise FitError(
            f"A subproblem raised the objective from {before:.6g} to {bound:.6g}, so its solver failed. "
            "Rescale the data to order one, raise the penalties, or use GaussNewton."
        )


def _still_to_gain(gains: list[float]) -> float:
    """Sum the gains to come as a geometric series. In poor units steps are short far from any minimum."""
    if len(gains) < 3:
        return math.inf
    rate = max(gains[-1] / gains[-2], gains[-2] / gains[-3])
    return gains[-1] * rate / (1 - rate) if rate < 1 else math.inf


def _position(iterate: Iterate, weights: Mapping[str, Tensor]) -> Tensor:
    """Return (p, Q, w, V). M, c and v would not do: singular Gram matrices leave them undetermined."""
    pieces = [residual.norm(dim=1) for residual in iterate.residuals.values()]
    for role, weight in weights.items():
        factor = weight.flatten(0, 1)
        pieces.append((factor @ factor.mT if role == "R" else weight).flatten())
    return torch.cat(pieces)
