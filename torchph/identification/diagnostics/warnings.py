"""Reasons to distrust a fit. Where one explains a poor fit, the vaguer ones are not given."""

from collections.abc import Sequence

from torch import Tensor

from torchph.data import Samples, Trajectory
from torchph.errors import DataWarning
from torchph.identification.diagnostics.feedback import controller_with_memory
from torchph.identification.diagnostics.misfit import misfit
from torchph.identification.diagnostics.passivity import not_passive
from torchph.identification.diagnostics.residuals import Residuals
from torchph.identification.selection.evidence import Fit
from torchph.model import PortHamiltonian


def doubts(
    fit: Fit,
    model: PortHamiltonian,
    data: Samples | Sequence[Trajectory],
    x: Tensor,
    residuals: Residuals,
    said: Sequence[DataWarning],
) -> list[DataWarning]:
    """Return the warnings that add to those already `said`.

    `data` is the logs, or a thousand samples at most; x holds states that the fit saw.
    """
    rows = len(data) if isinstance(data, Samples) else sum(map(len, data))
    needed = (3 if isinstance(data, Samples) else 10) * (model.n_states + model.n_inputs + 1)
    if rows < needed or float(fit.spent.sum()) > float(fit.noise.counts.sum()) / 2:
        message = (
            f"There is too little data: {rows} rows for {model.n_states} states and {model.n_inputs} inputs. "
            "Other models fit it equally well, so do not trust this one until it has predicted new data."
        )
        return [DataWarning(message, "too_little_data")]
    if not (x.std(0) > 1e-12 * x.abs().amax(0)).any():
        message = "There is too little data: no state moves, so the model says nothing about the motion."
        return [DataWarning(message, "too_little_data")]
    causes, knowledge = {warning.cause for warning in said}, fit.assembly.library.knowledge
    found: list[DataWarning] = []
    if not isinstance(data, Samples) and "closed_loop" not in causes and "G" not in knowledge.known:
        found += controller_with_memory(data, fit.error)
    if "logs_disagree" not in causes:
        active = [] if "unstable" in causes else list(not_passive(fit, model, data, x))
        found += active or misfit(residuals, model, knowledge, unstable="unstable" in causes)
    return found


def unstable(horizon: int) -> DataWarning:
    return DataWarning(
        "The rig is unstable, and only its controller kept it near rest. No free run can follow it, so the "
        f"model was fitted, chosen and graded by forecasts of {horizon} rows. It creates no energy, but its "
        "H has a saddle there, so passivity does not make a loop around it stable.",
        "unstable",
    )
