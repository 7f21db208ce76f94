"""The paper's problem as stated, with nothing scaled or chosen."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchph.data import Samples, Trajectory
from torchph.data.matching import matched
from torchph.data.trajectory import as_logs
from torchph.errors import DataWarning, FitError
from torchph.model import PortHamiltonian
from torchph.model.known import require_structure
from torchph.solvers.delayed import delayed_differences
from torchph.solvers.differences import require_no_sensors
from torchph.solvers.gauss_newton import GaussNewton
from torchph.solvers.objective import Penalties, misfit, penalty, require_frozen_sensor, require_matching
from torchph.solvers.problem import Outcome, Problem, Solver, Start
from torchph.solvers.unknowns import trainable

_CHECKED_ROWS = 4096
# A refit counts as worse if its error is larger by this factor.
_ROUNDING = 1.01


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """How a fit ended.

    Attributes:
        objective: The misfit, plus the paper's penalty if there is one.
        misfit: The sum of the squared residuals: of dx and y, or of the free runs.
        converged: True if the solver's stopping rule was met, and false if it ran out of iterations.
        history: The objective after each iteration, or for free runs at the start and the end.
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
    start: Start = "auto",
    progress: Callable[[str, float], None] | None = None,
    error: Callable[[PortHamiltonian], float] | None = None,
) -> FitResult:
    """Minimise the paper's objective, and update the model in place. The arguments are those of `ph.fit`.

    If `error` is given, a result that it finds worse than the model is not taken.
    """
    solver = GaussNewton() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be GaussNewton() or ConvexConcave(), not {solver!r}.")
    samples = checked_samples(model, data)
    weights = Penalties(alpha, beta, gamma).numbers()

    def report(objective: float, done: float) -> None:
        if progress is not None:
            progress(f"objective {objective:.4g}", done)

    with torch.inference_mode(False), torch.no_grad():
        problem = Problem(model, samples, weights, start)
        try:
            outcome = solver.solve(problem, report)
        except torch.linalg.LinAlgError as cause:
            raise FitError(f"The fit broke down, perhaps by overflow. Rescale the data. {cause}") from cause
        solved = problem.solved().to(model.output_offset.dtype)
        error_sum = float(misfit(solved, samples))
        objective = error_sum + float(penalty(solved, **vars(weights)))
        if not math.isfinite(objective):
            raise FitError(f"The fit ended at the objective {objective}. Rescale the data.")
        require_passive(solved, samples.x, samples.u)
        report(objective, 1.0)
        if error is not None and error(solved) > _ROUNDING * error(model):
            message = (
                "The minimum of the paper's objective misses the data by more than the model did, so the "
                "model keeps its weights. Fit logs with no solver and no penalty, or pass "
                'start="current" to take that minimum.'
            )
            warnings.warn(DataWarning(message, "not_improved"), stacklevel=3)
            error_sum, outcome = float(misfit(model, samples)), Outcome(False, [])
            objective = error_sum + float(penalty(model, **vars(weights)))
        else:
            model.load_state_dict(solved.state_dict())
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
        require_matching(model, data)
        samples = matched(data, model.names, what="The data")
    else:
        logs = as_logs(data)
        require_no_sensors(logs[0])
        require_matching(model, logs[0])
        samples = delayed_differences(
            [matched(log, model.names) for log in logs], model.delay, hold=model.hold
        )
    require_frozen_sensor(model)
    if not trainable(model):
        raise ValueError("Every part of the model is known or frozen. Give a kernel for a part to learn.")
    return samples


def require_passive(model: PortHamiltonian, x: Tensor, u: Tensor | None) -> None:
    """A module of the user's may be semidefinite for some of its parameters only."""
    rows = slice(None, None, -(-len(x) // _CHECKED_ROWS))
    try:
        require_structure(model.R(x[rows], None if u is None else u[rows]), "R")
    except ValueError as error:
        raise FitError(f"After the fit, {error} Write your R as a product A Aᵀ.") from None
