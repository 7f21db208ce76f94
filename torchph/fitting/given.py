"""`fit`: a given model, fitted in place to logs or to samples."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import torch

from torchph.data import Samples, Trajectory
from torchph.errors import DataWarning, FitError
from torchph.model import PortHamiltonian
from torchph.model.findings import Summary
from torchph.simulation.threads import one_thread
from torchph.solvers import fitting as paper
from torchph.solvers.fitting import FitResult
from torchph.solvers.objective import misfit
from torchph.solvers.problem import Solver, Start
from torchph.solvers.unknowns import trainable

if TYPE_CHECKING:
    from torchph.fitting.error_bars import ErrorBars
    from torchph.fitting.logs import LogFit


def fit(
    model: PortHamiltonian,
    data: Samples | Trajectory | Sequence[Trajectory],
    solver: Solver | None = None,
    *,
    alpha: float | None = None,
    beta: float | None = None,
    gamma: float | None = None,
    start: Start = "auto",
    progress: Callable[[str, float], None] | None = None,
) -> FitResult:
    """Fit every unfrozen parameter of the model, in place.

    Logs are fitted by simulation error, with hidden states, sensors and delays. The model then has a
    `summary`, with each constant's `value` and `std`, and a posterior. A model that was fitted before starts
    from its weights, and never comes back with runs that miss these logs by more.

    With samples, a solver, a penalty or start="paper", the objective is the paper's:
    Σ‖dx − f(x, u)‖² + Σ‖y − Gᵀ∇H‖² + α‖Q‖² + β‖H‖² + γ‖G‖². Logs are then differenced, and kernels keep
    their length scales.

    Args:
        model: The model to fit.
        data: Samples, a log or a list of logs. Signals meet the model's by name and unit.
        solver: `GaussNewton()`, which is the default for the paper's objective, or `ConvexConcave()`.
        alpha, beta, gamma: The weights of the penalties on J and R, on H, and on G. Each defaults to 1e-6.
        start: "auto" gives kernel parts that were never fitted the weights of a linear model, and keeps all
            others. "linear" restarts every kernel part, "current" none, and "paper" is M = I and c = v = 0.
        progress: Called now and then with a line of text and the share of the work done.

    Raises:
        FitError: The fit failed. The model is unchanged.

    Warns:
        DataWarning: A log was repaired, it cannot separate some constants, or the model misses it.
    """
    if not isinstance(model, PortHamiltonian):
        raise TypeError(f"model must be a PortHamiltonian, not {type(model).__name__}.")
    if start not in get_args(Start):
        raise ValueError(f'start must be "auto", "linear", "paper" or "current", not {start!r}.')
    given = {"alpha": alpha, "beta": beta, "gamma": gamma}
    penalties = {name: value for name, value in given.items() if value is not None}
    if isinstance(data, Samples) or solver is not None or penalties or start == "paper":
        keep = start == "auto" and not model.fresh and not (penalties and isinstance(data, Samples))
        error = (lambda own: _error(own, data)) if keep else None
        return paper.fit(model, data, solver, **penalties, start=start, progress=progress, error=error)
    if not trainable(model):
        raise ValueError("Every part of the model is known or frozen. Give a constant or a kernel to fit.")
    with workspace():
        work = working_copy(model)
        found, _ = fit_work(work, data, start, progress or (lambda text, done: None))
        assert work.region is not None and work.summary is not None
        model.region = work.region.to(model.delay)
        model.load_state_dict(work.state_dict())
    model.names, model.hold, model.n_hidden = work.names, work.hold, work.n_hidden
    model.summary, model.posterior = work.summary, work.posterior
    warn_of(work.summary)
    runs = found.plain
    squares = float(runs.residual.squares @ runs.residual.size**2)
    history = [own**2 * squares / runs.error**2 for own in work.summary.history] if squares else [0.0]
    return FitResult(objective=squares, misfit=squares, converged=found.converged, history=history, bounds=[])


def run_error(
    model: PortHamiltonian, logs: Trajectory | Sequence[Trajectory], rows: int | None = None
) -> float:
    """Return the RMS error of the model's free runs from their best first states, over the signals' spread.

    It is infinite if a run diverges. Each run is a whole log, or has about so many `rows`, which an unstable
    model needs. Of a long log only a few stretches are run.
    """
    from torchph.fitting.descent import Descent
    from torchph.fitting.experiment import Experiment, first_look
    from torchph.fitting.parameters import Parameters
    from torchph.fitting.workers import Workers

    with workspace(), Workers() as workers:
        work = working_copy(model).requires_grad_(False)
        own = Experiment.of(work, logs)
        descent = Descent(first_look(own.records, own.pace), own.size, own.pace, workers)
        start = descent.begin(Parameters(work, own.channels))
        runs = start and descent.held(start, rows or own.rows)
    return math.inf if runs is None else runs.error


def _error(model: PortHamiltonian, data: Samples | Trajectory | Sequence[Trajectory]) -> float:
    return float(misfit(model, data)) if isinstance(data, Samples) else run_error(model, data)


@contextmanager
def workspace() -> Iterator[None]:
    """Set torch and NumPy up for a very long run of small operations."""
    # Once glibc has freed one large block it keeps the memory of smaller ones. Otherwise it returns
    # every temporary to the system, and page faults take half of a search's time.
    torch.empty(30_000_000, dtype=torch.uint8)
    # Parameters made in inference mode could never be trained afterwards. A trial that overflows just loses.
    with one_thread(), torch.inference_mode(False), torch.no_grad(), np.errstate(all="ignore"):
        yield


def working_copy(model: PortHamiltonian) -> PortHamiltonian:
    """Return a copy in float64 on the CPU, so that work which fails or is interrupted changes nothing."""
    return copy.deepcopy(model).to("cpu", torch.float64)


def fit_work(
    work: PortHamiltonian,
    logs: Trajectory | Sequence[Trajectory],
    start: Start,
    tell: Callable[[str, float], None],
    **options: Any,
) -> tuple["LogFit", "ErrorBars"]:
    """Fit a `working_copy` in a `workspace`, and give it its findings. The options go to `fit_logs`."""
    # Importing Numba takes a while, which a fit to samples is spared.
    from torchph.fitting.error_bars import error_bars
    from torchph.fitting.experiment import Experiment
    from torchph.fitting.findings import summary_of
    from torchph.fitting.logs import fit_logs
    from torchph.fitting.posterior import posterior_of
    from torchph.fitting.region import region_of
    from torchph.fitting.workers import Workers

    experiment = Experiment.of(work, logs)
    work.names, old = experiment.names, work.summary
    try:
        with Workers() as workers:
            found = fit_logs(work, experiment, workers, start, tell, **options)
            tell("Finding the error bars", 0.95)
            bars = error_bars(found.fit, found.fit.weights.constant)
    except (np.linalg.LinAlgError, torch.linalg.LinAlgError) as error:
        raise FitError(f"The fit broke down, perhaps by overflow. Check the guesses. {error}") from error
    x, u = torch.from_numpy(found.plain.residual.rows).tensor_split([work.n_states], 1)
    paper.require_passive(work, x, u)
    work.n_hidden = max(work.n_hidden, work.n_states - experiment.found.logs[0].n_states)
    work.region = region_of(x, x.median(0).values, experiment.angles)
    work.summary = summary_of(work, experiment, found, bars, old)
    work.posterior = posterior_of(work, found.fit, bars.root, x, u, with_y=experiment.with_y)
    tell("Done", 1.0)
    return found, bars


def warn_of(summary: Summary, said: int = 0) -> None:
    """Raise the summary's warnings but the first, which were `said`, as from the caller's caller."""
    for message, cause in zip(summary.warnings[said:], summary.causes[said:], strict=True):
        warnings.warn(DataWarning(message, cause), stacklevel=3)
