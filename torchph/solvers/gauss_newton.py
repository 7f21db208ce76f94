"""Levenberg–Marquardt on the paper's objective, over the factor L of R."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchph.errors import FitError
from torchph.features.limits import checked_count, require_memory
from torchph.solvers.local_model import Forecast, Improve, LocalModel, Point
from torchph.solvers.problem import Outcome, Problem, Report, Solver, checked_tolerance
from torchph.solvers.unknowns import Unknowns

_FIRST_DAMPING = 1e-5
_CORRECTIONS = 6
# New columns are looked for once a step gains less than this share of the objective.
_SLOW = 0.1
_NEW_COLUMNS = 8
_QUIET_STEPS = 2


@dataclass(frozen=True, kw_only=True)
class GaussNewton(Solver):
    """Damped Gauss–Newton steps on the same objective as `ConvexConcave`, for problems of any size.

    R = Φ L Lᵀ Φᵀ stays semidefinite by construction, and L gains and loses columns as the optimality
    conditions of the semidefinite problem ask. Parameters of your own modules are fitted too.

    Args:
        max_iterations: The most steps to take.
        tolerance: Stop once successive steps gain less than this share of the objective.
    """

    max_iterations: int = 500
    tolerance: float = 1e-5

    def __post_init__(self) -> None:
        checked_count(self.max_iterations, "max_iterations")
        checked_tolerance(self.tolerance)

    def solve(self, problem: Problem, report: Report) -> Outcome:
        problem.begin()
        unknowns = Unknowns(problem.model, problem.samples, problem.penalties)
        require_memory(
            6 * unknowns.size * min(unknowns.rows, unknowns.size),
            f"GaussNewton with {unknowns.size:,} unknowns",
            "Use Nystrom or RandomFourier features with a smaller count, or train by mini-batches.",
        )
        point = Point(unknowns, _tidied(unknowns, [block.parameter.data for block in unknowns.blocks]))
        if not math.isfinite(point.cost):
            raise FitError(
                f"The objective is {point.cost} at the start. Check the known parts and the units."
            )
        history: list[float] = []
        state = _State(point, _FIRST_DAMPING, None, 0 if unknowns.blocks else _QUIET_STEPS)
        while state.quiet < _QUIET_STEPS and len(history) < self.max_iterations:
            state = _iterate(unknowns, state, self.tolerance * state.point.cost)
            history.append(state.point.cost)
            report(state.point.cost, len(history) / self.max_iterations)
        unknowns.assign(state.point.values)
        return Outcome(state.quiet >= _QUIET_STEPS, history)


class _State(NamedTuple):
    """`quiet` counts the successive steps that gained next to nothing."""

    point: Point
    damping: float
    forecast: Forecast | None
    quiet: int


def _iterate(unknowns: Unknowns, state: _State, enough: float) -> _State:
    start, damping, growth = state.point, state.damping, 4.0
    local = LocalModel(unknowns, start, state.forecast)
    while True:
        if damping > 1e20:
            raise FitError("No step, however short, gives a finite objective. Check the model's own modules.")
        if (solution := local.damped(damping)) is not None:
            step, promised, improve = solution
            point, step = _corrected(local, improve, step, start.cost - 0.9 * promised)
            if point.cost < start.cost:
                break
            if abs(promised) <= enough + 1e-15 * start.cost and math.isfinite(point.cost):
                point, step = start, 0 * step
                break
        damping, growth = damping * growth, 2 * growth
    gain = start.cost - point.cost
    ratio = min(gain / max(promised, 1e-300), 1.0)
    held_back = local.damping_share(step, damping) > 0.01 * promised
    if gain < _SLOW * start.cost:
        for index in local.slopes:
            wider = _widened(local, improve, step, point, index, max(enough, gain / 10))
            if wider is not None:
                point, step = wider
                break

    # A small gain under damping that is still being eased says little about the minimum.
    if start.cost - point.cost > enough or (held_back and ratio > 0.9):
        quiet = 0
    else:
        quiet = state.quiet + 1 if held_back else _QUIET_STEPS
    if held_back or ratio < 0.5:
        damping = max(damping * max(0.1, 1 - (2 * ratio - 1) ** 3), 1e-18)
    forecast = local.forecast(improve(point, step) - step) if quiet < _QUIET_STEPS else None
    point.values = _tidied(unknowns, point.values)
    return _State(point, damping, forecast, quiet)


def _corrected(
    local: LocalModel, improve: Improve, step: Tensor, goal: float, columns: tuple[int, Tensor] | None = None
) -> tuple[Point, Tensor]:
    """Bend the step back into the valley, reusing one factorisation, until the objective reaches `goal`.

    F ∇H is a product, so the minima lie along a narrow curved valley that a straight step soon leaves.
    The first correction is geodesic acceleration.
    """
    point = local.moved(step, columns)
    for _ in range(_CORRECTIONS):
        if not goal < point.cost < math.inf:
            break
        bent = improve(point, step)
        trial = local.moved(bent, columns)
        if not trial.cost < point.cost:
            break
        point, step = trial, bent
    return point, step


def _widened(
    local: LocalModel, improve: Improve, step: Tensor, point: Point, index: int, enough: float
) -> tuple[Point, Tensor] | None:
    """Give a factor new columns where the gradient in L Lᵀ has negative eigenvalues, if that gains enough."""
    span = torch.nn.functional.normalize(local.point.values[index].flatten(0, 1), dim=0)
    outside = local.slopes[index] - span @ (span.mT @ local.slopes[index])
    values, vectors = torch.linalg.eigh(outside - (outside @ span) @ span.mT)
    if not values[0] < 0:
        return None
    falls = -values[values < values[0] / 10][:_NEW_COLUMNS]
    slope = float(falls.norm())
    columns = vectors[:, : len(falls)] * (falls / slope).sqrt()
    # Adding s · columns columnsᵀ changes the objective by −slope · s + curvature · s², with curvature ≥ α.
    amount = slope / max(2 * local.unknowns.blocks[index].penalty, slope**2 / point.cost)
    for _ in range(4):
        if slope * amount / 2 <= enough:
            break
        goal = point.cost - slope * amount / 4
        trial, bent = _corrected(local, improve, step, goal, (index, columns * math.sqrt(amount)))
        if trial.cost < point.cost - enough:
            return trial, bent
        excess = trial.cost - point.cost + slope * amount
        amount *= min(0.5, max(0.02, slope * amount / (2 * excess))) if excess > 0 else 0.5
    return None


def _tidied(unknowns: Unknowns, values: list[Tensor]) -> list[Tensor]:
    """Make the columns of each factor orthogonal, and drop those whose square is lost in rounding."""
    values = list(values)
    for index, block in enumerate(unknowns.blocks):
        if block.is_factor and values[index].isfinite().all():
            left, singular, _ = torch.linalg.svd(values[index].flatten(0, 1), full_matrices=False)
            rank = max(1, int((singular > 1e-7 * singular[0]).sum()))
            values[index] = (
                (left[:, :rank] * singular[:rank]).reshape(*values[index].shape[:2], rank).contiguous()
            )
    return values
