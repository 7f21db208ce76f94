"""`fit`: the paper's problem as stated, with nothing scaled or chosen."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import get_args

import torch

from torchph.data import Samples, Trajectory
from torchph.data.derivatives import require_no_sensors
from torchph.data.trajectory import as_logs
from torchph.errors import FitError
from torchph.model import PortHamiltonian
from torchph.model.known import require_structure
from torchph.solvers.delayed import delayed_differences
from torchph.solvers.gauss_newton import GaussNewton
from torchph.solvers.objective import Penalties, misfit, penalty, require_frozen_sensor, require_matching
from torchph.solvers.problem import Problem, Solver, Start
from torchph.solvers.unknowns import trainable

_CHECKED_ROWS = 4096


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """How a fit ended.

    Attributes:
        objective: The misfit plus the penalty.
        misfit: The sum of the squared residuals of dx and y.
        converged: True if the solver's stopping rule was met, and false if it ran out of iterations.
        history: The objective after each iteration. It never rises.
        bounds: For `ConvexConcave`, the optimal value of each subproblem, which bounds that objective.
    """

    objective: float
    misfit: float
    converged: bool
    history: list[float] = field(repr=False)
    bounds: list[float] = field(repr=False)


def fit(
    model: PortHamiltonian,
    data: Samples | Trajectory | Sequence[Trajectory],
    solver: Solver | None = None,
    *,
    alpha: float = 1e-6,
    beta: float = 1e-6,
    gamma: float = 1e-6,
    start: Start = "linear",
    progress: Callable[[str, float], None] | None = None,
) -> FitResult:
    """Minimise Σ‖dx − f(x, u)‖² + Σ‖y − Gᵀ∇H‖² + α‖Q‖² + β‖H‖² + γ‖G‖², and update the model in place.

    Kernels and frozen parameters stay as they are.

    Args:
        model: The model to fit.
        data: Samples, or logs without z, which are differenced. A log's u is delayed by `model.delay`.
        solver: `GaussNewton()` by default, or `ConvexConcave()`.
        alpha, beta, gamma: The weights of the penalties on J and R, on H, and on G.
        start: "linear" for a fitted linear model, "paper" for M = I and c = v = 0, or "current".
        progress: Called after each iteration with a line of text and the share of the work done.

    Raises:
        FitError: The solver failed. The model is unchanged.
    """
    solver = GaussNewton() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be GaussNewton() or ConvexConcave(), not {solver!r}.")
    if start not in get_args(Start):
        raise ValueError(f'start must be "linear", "paper" or "current", not {start!r}.')
    samples = checked_samples(model, data)
    weights = Penalties(alpha, beta, gamma).numbers()

    def report(objective: float, done: float) -> None:
        if progress is not None:
            progress(f"objective {objective:.4g}", done)

    with torch.inference_mode(False), torch.no_grad():
        problem = Problem(model, samples, weights, start)
        try:
            outcome = solver.solve(problem, report)
        except torch.linalg.LinAlgError as error:
            raise FitError(f"The fit broke down, perhaps by overflow. Rescale the data. {error}") from error
        solved = problem.solved().to(model.output_offset.dtype)
        error_sum = float(misfit(solved, samples))
        objective = error_sum + float(penalty(solved, **vars(weights)))
        if not math.isfinite(objective):
            raise FitError(f"The fit ended at the objective {objective}. Rescale the data.")
        _require_passive(solved, samples)
        report(objective, 1.0)
        model.load_state_dict(solved.state_dict())
    # These described the parameters that have just been replaced.
    model.summary = model.posterior = None
    return FitResult(
        objective=objective,
        misfit=error_sum,
        converged=outcome.converged,
        history=outcome.history,
        bounds=list(outcome.bounds),
    )


def checked_samples(model: PortHamiltonian, data: Samples | Trajectory | Sequence[Trajectory]) -> Samples:
    """Return the data as samples, if the model can be fitted to them."""
    if not isinstance(model, PortHamiltonian):
        raise TypeError(f"model must be a PortHamiltonian, not {type(model).__name__}.")
    if isinstance(data, Samples):
        samples = data
    else:
        logs = as_logs(data)
        require_no_sensors(logs[0])
        samples = delayed_differences(logs, model.delay, hold=model.hold)
    require_matching(model, samples)
    require_frozen_sensor(model)
    if not trainable(model):
        raise ValueError("Every part of the model is known or frozen. Give a kernel for a part to learn.")
    return samples


def _require_passive(model: PortHamiltonian, samples: Samples) -> None:
    """A module of the user's may be semidefinite for some of its parameters only."""
    try:
        require_structure(model.R(samples.x[:: -(-len(samples) // _CHECKED_ROWS)]), "R")
    except ValueError as error:
        raise FitError(f"After the fit, {error} Write your R as a product A Aᵀ.") from None
