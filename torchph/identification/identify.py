"""One call from data to a model."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import torch

from torchph.cleaning.degrees import require_radians
from torchph.cleaning.faults import Fault, fault_warnings, merged
from torchph.cleaning.logs import cleaned
from torchph.data import Samples, Trajectory
from torchph.data.arrays import Array
from torchph.data.trajectory import as_logs
from torchph.errors import DataWarning
from torchph.features.base import Features
from torchph.fitting.given import warn_of, workspace
from torchph.identification.arguments import as_delay, as_knowledge, number_of_states
from torchph.identification.diagnostics.experiment import log_doubts, sample_doubts
from torchph.identification.diagnostics.rates import lagging_rates
from torchph.identification.diagnostics.residuals import sample_residuals
from torchph.identification.diagnostics.summary import summary
from torchph.identification.diagnostics.warnings import doubts
from torchph.identification.finishing import REGION_ROWS, check_known, finished, with_hidden
from torchph.identification.progress import Progress
from torchph.identification.samples.cleaning import missed_samples, wild_samples, without_rows
from torchph.identification.samples.search import SEARCH_ROWS, canonical_order, fit_samples, spread
from torchph.identification.terms.term import PriorKnowledge
from torchph.model import PortHamiltonian
from torchph.model.findings import Summary
from torchph.simulation.inputs import require_hold

# How often the search is made again, when its residual shows outliers that the data alone did not.
_REFITS = 1


def identify(
    data: Samples | Trajectory | Sequence[Trajectory],
    *,
    start: PortHamiltonian | None = None,
    H: Array = None,
    J: Array = None,
    R: Array = None,
    G: Array = None,
    zeros: Mapping[str, Array] | None = None,
    angles: Sequence[int | str] = (),
    hidden: int | Literal["auto"] | None = None,
    delay: Array = None,
    hold: str | None = None,
    input_map: bool | None = None,
    features: Features | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> PortHamiltonian:
    """Return a passive model of samples, a log or a list of logs, choosing everything that is not given.

    Each part is a sum of constants, powers, bends and kernels of a few states, chosen by the evidence.
    Logs are fitted by simulation error. Spikes, error values and held readings are left out, readings that
    wrap are unwrapped, and a log is cut where a command is unknown.
    `model.summary` says what was chosen, and a `DataWarning` names each repair and any reason to distrust
    the model. The same data gives the same model, in any units.

    Args:
        data: `Samples`, a `Trajectory`, or a list of those logs.
        start: A model to begin from, such as your equations or last month's model. It stays as it is. The
            result has its terms, with the unfrozen weights fitted, and any passive terms that it lacks.
        H: The energy if you know it: a module, or the Q of ½ xᵀQx. Likewise J, R and G, each an array
            or a module. Known parts are not changed.
        zeros: For any of "J", "R" and "G", a mask that is True at the entries known to be zero.
        angles: The states that are angles in radians, by name or number. The model is periodic in them.
        hidden: How many states the logs do not measure, or "auto" to find that out. They follow the measured
            ones. The default is "auto" for logs with sensors z. Other logs get hidden states only if the
            measured ones cannot explain them.
        delay: The dead time of the inputs, in the units of t: one number, or one for each input. By default
            it is found from logs, and kept only where they clearly support it.
        hold: How the input runs between rows: "zero", "linear" or "cubic". By default the log decides.
        input_map: Whether the port's input may be a learned function of the command. By default it
            may for logs, if that helps on held-out rows, and may not for samples.
        features: How kernel terms become finite. By default exactly, and by Nyström beyond 200 rows.
        progress: Is called with the name of the stage and the share of the work that is done.
    """
    if hold is not None:
        require_hold(hold)
    if input_map not in (None, True, False):
        raise ValueError(f"input_map must be True, False or None, not {input_map!r}.")
    first = data if isinstance(data, Samples) else (logs := _checked_logs(data))[0]
    given = {"H": H, "J": J, "R": R, "G": G}
    if start is not None:
        # Importing Numba takes a while, which a fit to samples is spared.
        from torchph.identification.update import updated

        unused = given | {"zeros": zeros, "angles": angles or None, "hidden": hidden, "features": features}
        model = updated(start, data, progress, unused, hold=hold, delay=delay, input_map=input_map)
        warn_of(model.summary or Summary())
        return model
    order = number_of_states(hidden, first, given, zeros)
    delays = as_delay(delay, first)
    names = with_hidden(first.names, (order or first.n_states) - first.n_states)
    device = first.x.device
    knowledge = as_knowledge(
        given,
        zeros,
        angles,
        features,
        states=names.states,
        n_inputs=first.n_inputs,
        measured=first.n_states,
        with_y=first.y is not None,
        # The runs of a log are made on the CPU.
        like=torch.zeros((), dtype=torch.float64, device=device if isinstance(data, Samples) else "cpu"),
    )
    report = Progress(progress)
    # A fit can take minutes, so what the data shows by itself is said first.
    if isinstance(data, Samples):
        faults = wild_samples(data)
        require_radians(without_rows(data, faults), knowledge.angles)
        early = sample_doubts(
            spread(kept := without_rows(data, faults), canonical_order(kept), SEARCH_ROWS), knowledge
        )
    else:
        mended = cleaned(logs, knowledge.angles)
        lags = list(lagging_rates(mended.logs, knowledge.angles))
        early = [*mended.warnings, *log_doubts(mended.logs, knowledge, lags)]
        attempts = [(knowledge, order)]
        # A loss in a position's own row imitates the lag, and then stands in for the rig's real friction.
        if order == first.n_states and H is None and "R" not in (zeros or {}):
            attempts = [(knowledge.lossless_in([lag.position for lag in lags]), order)]
        # A known part or a mask has the size of the measured states.
        if hidden is None and order and not knowledge.known and not zeros:
            attempts.append((knowledge, None))
    for doubt in early:
        warnings.warn(doubt, stacklevel=2)

    with workspace():
        if isinstance(data, Samples):
            model = _from_samples(
                data, faults, early, knowledge, report, hold=hold, input_map=bool(input_map)
            )
            model.delay = torch.as_tensor(0.0 if delays is None else delays)
        else:
            # Importing Numba takes a while, which a program that never gets here is spared.
            from torchph.identification.from_logs import from_logs

            model = from_logs(mended, early, attempts, report, hold=hold, input_map=input_map, delay=delays)
    report.finish()
    warn_of(model.summary or Summary(), len(early))
    return model.to(device)


def _from_samples(
    given: Samples,
    faults: list[Fault],
    early: list[DataWarning],
    knowledge: PriorKnowledge,
    progress: Progress,
    *,
    hold: str | None,
    input_map: bool,
) -> PortHamiltonian:
    for refits_left in reversed(range(_REFITS + 1)):
        samples = without_rows(given, faults)
        order = canonical_order(samples)
        seen = spread(samples, order, SEARCH_ROWS)
        check_known(knowledge.known, seen.x, samples.n_inputs)
        fit = fit_samples(samples, order, knowledge, progress, input_map=input_map)
        if not refits_left or not (more := missed_samples(given, faults, fit.model, fit.residual.size)):
            break
        faults = merged([*faults, *more])
        progress.start_over()
    x = spread(samples, order, REGION_ROWS).x
    x = torch.cat([x, samples.x[torch.cat([samples.x.argmin(0), samples.x.argmax(0)])].to(x)])
    model = finished(
        fit, samples.names, hold or "zero", x, seen.x, seen.x[:, :0] if seen.u is None else seen.u
    )
    residuals = sample_residuals(fit, samples, seen)
    said = [*early, *fault_warnings(faults, several_logs=False)]
    said += doubts(fit, model, seen, seen.x, residuals, said)
    own = summary(fit, model, progress, residuals, said, hold_given=None)
    model.summary = replace(own, repairs=[fault.repair for fault in faults])
    return model


def _checked_logs(data: object) -> list[Trajectory]:
    logs = as_logs(data)
    first = logs[0]
    for group, signal in (("states", "x"), ("inputs", "u"), ("outputs", "y"), ("sensors", "z")):
        if getattr(first, signal) is not None:
            read = torch.cat([getattr(log, signal).isfinite() for log in logs]).sum(0).tolist()
            for name, rows in zip(getattr(first.names, group), read, strict=True):
                if rows < 3:
                    raise ValueError(
                        f"{name} has {rows} readings, which is too few to fit. Give a longer log."
                    )
    return logs
