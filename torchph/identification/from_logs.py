"""`identify` for logs: one search or a few, and what the model then says of itself."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchph.cleaning.faults import fault_warnings, merged
from torchph.cleaning.logs import Cleaned, missed_readings, reading_names, without
from torchph.cleaning.records import usual_step
from torchph.data import Trajectory
from torchph.errors import DataWarning
from torchph.estimation.memory import memory_of
from torchph.fitting.findings import delay_std, disturbance_of
from torchph.fitting.stages import unfiltered
from torchph.fitting.workers import Workers
from torchph.identification.diagnostics.disagreement import disagreement, finalists_disagree
from torchph.identification.diagnostics.misfit import lacks_a_state
from torchph.identification.diagnostics.one_pass import one_pass
from torchph.identification.diagnostics.residuals import Residuals, log_residuals
from torchph.identification.diagnostics.summary import summary
from torchph.identification.diagnostics.warnings import doubts, unstable
from torchph.identification.final_fit import Final, final_fit
from torchph.identification.finishing import REGION_ROWS, check_known, finished, with_hidden
from torchph.identification.preparation import prepared
from torchph.identification.progress import Progress
from torchph.identification.search import Outcome, search
from torchph.identification.selection.evidence import Fit
from torchph.identification.terms.term import PriorKnowledge
from torchph.identification.validation import HeldOut
from torchph.model import PortHamiltonian
from torchph.model.findings import Repair, Summary

# Hidden states that nobody asked for must leave at most this share of the held-out error.
_HIDDEN_GAIN = 0.6


class _Found(NamedTuple):
    outcome: Outcome
    final: Final
    residuals: Residuals

    @property
    def held_out(self) -> HeldOut:
        return self.outcome.finalists[0].held_out


def from_logs(
    mended: Cleaned,
    early: list[DataWarning],
    attempts: Sequence[tuple[PriorKnowledge, int | None]],
    progress: Progress,
    **options: Any,
) -> PortHamiltonian:
    """Each attempt has its knowledge and order. A later one is made if the fit so far lacks a state."""
    logs, faults, first = mended.logs, mended.faults, mended.logs[0]
    (knowledge, order), *others = attempts
    if order == first.n_states:
        check_known(knowledge.known, first.x[first.x.isfinite().all(1)].double().cpu(), first.n_inputs)
    with Workers(progress.beat) as workers:

        def attempt(knowledge: PriorKnowledge, order: int | None) -> _Found:
            problem, records = prepared(logs, knowledge, progress, order, workers=workers, **options)
            final = final_fit(outcome := search(problem, records, progress), progress)
            return _Found(
                outcome, final, log_residuals(final.plain, logs, outcome.finalists[0].held_out.errors)
            )

        found = attempt(knowledge, order)
        # A hidden state would only stand in for what changed between logs that disagree.
        lacking = others and lacks_a_state(found.residuals)
        for wider in others if lacking and not any(disagreement(found.final.plain, found.residuals)) else ():
            before = progress.choices, progress.history
            progress.start_over()
            other = attempt(*wider)
            more = other.final.fit.order > found.final.fit.order
            if more and other.held_out.error < _HIDDEN_GAIN * found.held_out.error:
                found, (knowledge, order) = other, wider
                progress.choices.append(
                    "The measured states cannot explain the log, so hidden ones were added."
                )
            else:
                progress.choices, progress.history = before
        # Outliers that only the residual shows bring one more search.
        if missed := missed_readings(logs, found.residuals.by_log(logs)):
            logs, faults = without(logs, missed), merged([*faults, *missed])
            progress.start_over()
            found = attempt(knowledge, order)
        said = [*early, *fault_warnings(faults, several_logs=len(logs) > 1)]
        repairs, hold_given = [fault.repair for fault in faults], options["hold"] is not None
        return _described(found, logs, said, progress, repairs, mended.wraps, hold_given=hold_given)


def _described(
    found: _Found,
    logs: Sequence[Trajectory],
    said: list[DataWarning],
    progress: Progress,
    repairs: Sequence[Repair],
    wraps: Mapping[str, float],
    *,
    hold_given: bool,
) -> PortHamiltonian:
    """Return the model with its summary and its alternatives."""
    outcome, (fit, plain, disturbance), residuals = found
    model, visited = _model(fit, plain, found.held_out, logs[0]), _visited(plain)
    check_known(outcome.problem.knowledge.known, visited, logs[0].n_inputs)
    before = len(said)
    said += disagreement(plain, residuals)
    if outcome.problem.horizon:
        said.append(unstable(outcome.problem.horizon))
    said += doubts(plain, model, logs, visited, residuals, said)
    if len(logs) == 1 and {"too_little_data", "unstable"}.isdisjoint(warning.cause for warning in said):
        said += one_pass(plain, model)
    if len(said) == before:
        said += finalists_disagree(outcome.finalists, residuals.names)
    errors = model.summary or Summary()
    linear = dict(zip(residuals.names, outcome.linear.held_out.errors * plain.residual.size, strict=True))
    drifts, white = disturbance_of(disturbance, plain.residual.size, model, residuals.names)
    model.summary = replace(
        summary(plain, model, progress, residuals, said, hold_given=hold_given),
        validation={**errors.validation, "linear": linear},
        held_out_rows=outcome.problem.rows,
        orders=outcome.orders,
        repairs=repairs,
        wraps=wraps,
        memory=errors.memory,
        drifts=drifts,
        white=white,
        delay_std=delay_std(model, fit.weights.delays, fit.pinned_root),
    )
    model.alternatives = [
        _model(own.fit, unfiltered(own.fit), own.held_out, logs[0]) for own in outcome.finalists[1:]
    ]
    return model


def _model(fit: Fit, plain: Fit, held_out: HeldOut, log: Trajectory) -> PortHamiltonian:
    """Return the fit's model, with a summary that holds only the sizes of its errors."""
    error, names = plain.residual, reading_names(log)
    windows, (x, u) = error.windows, torch.from_numpy(error.rows).tensor_split([fit.order], 1)
    model = finished(
        fit, with_hidden(log.names, fit.order - log.n_states), windows.hold, _visited(plain), x, u
    )
    misses = zip(names, np.where(windows.seen, error.values, np.nan).T, strict=True)
    model.summary = Summary(
        noise=dict(zip(names, (plain.errors * error.size).tolist(), strict=True)),
        validation={
            "model": dict(zip(names, np.maximum(held_out.errors, plain.errors) * error.size, strict=True))
        },
        memory={
            n: memory_of(own, usual_step(windows.records), windows.records[0].factor) for n, own in misses
        },
    )
    return model


def _visited(fit: Fit) -> torch.Tensor:
    x = torch.from_numpy(fit.residual.states)
    return torch.cat([x[:: 1 + len(x) // REGION_ROWS], x[torch.cat([x.argmin(0), x.argmax(0)])]])
