"""One call from data to a model."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import count, islice
from numbers import Integral

import torch
from torch import Tensor

from torchph.data import Names, Samples, Trajectory
from torchph.data.arrays import Array
from torchph.data.names import complete_names
from torchph.data.trajectory import as_logs
from torchph.errors import DataWarning
from torchph.features.base import Features
from torchph.identification import description
from torchph.identification.arguments import as_brief
from torchph.identification.attachments import posterior_of, region_of
from torchph.identification.doubts import doubts
from torchph.identification.evidence import Fit
from torchph.identification.from_logs import fit_logs
from torchph.identification.from_samples import SEARCH_ROWS, canonical_order, fit_samples, spread
from torchph.identification.journal import Journal
from torchph.model import PortHamiltonian
from torchph.model.findings import Summary
from torchph.model.known import UserPart
from torchph.simulation.inputs import require_hold
from torchph.simulation.threads import one_thread

_REGION_ROWS = 20_000


def identify(
    data: Samples | Trajectory | Sequence[Trajectory],
    *,
    H: Array = None,
    J: Array = None,
    R: Array = None,
    G: Array = None,
    zeros: Mapping[str, Array] | None = None,
    angles: Sequence[int | str] = (),
    hidden: int = 0,
    hold: str | None = None,
    input_map: bool | None = None,
    features: Features | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> PortHamiltonian:
    """Return a passive model of samples, a log or a list of logs, choosing everything that is not given.

    Each part is a sum of constants, powers, bends and kernels of a few states, chosen by the evidence.
    Logs are fitted by simulation error. `model.summary` says what was chosen, and a `DataWarning`
    gives any reason to distrust it. The same data gives the same model, in any units.

    Args:
        data: `Samples`, a `Trajectory`, or a list of those logs.
        H: The energy if you know it: a module, or the Q of ½ xᵀQx. Likewise J, R and G, each an array
            or a module. Known parts are not changed.
        zeros: For any of "J", "R" and "G", a mask that is True at the entries known to be zero.
        angles: The states that are angles in radians, by name or number. The model is periodic in them.
        hidden: How many states the logs do not measure. They follow the measured ones.
        hold: How the input runs between rows: "zero", "linear" or "cubic". By default the log decides.
        input_map: Whether the port's input may be a learned function of the command. By default it
            may for logs, if that helps on held-out rows, and may not for samples.
        features: How kernel terms become finite. By default exactly, and by Nyström beyond 200 rows.
        progress: Is called with the name of the stage and the share of the work that is done.
    """
    if isinstance(hidden, bool) or not isinstance(hidden, Integral) or hidden < 0:
        raise ValueError(f"hidden must be the number of unmeasured states, such as 0 or 1, not {hidden!r}.")
    if hold is not None:
        require_hold(hold)
    if input_map not in (None, True, False):
        raise ValueError(f"input_map must be True, False or None, not {input_map!r}.")
    first = data if isinstance(data, Samples) else (logs := _checked_logs(data, hidden))[0]
    if hidden and isinstance(data, Samples):
        raise ValueError("Hidden states show only over time, so hidden= needs a Trajectory, not Samples.")
    names = _with_hidden(first.names, hidden)
    like = first.x.new_zeros((), dtype=torch.float64)
    known = {"H": H, "J": J, "R": R, "G": G}
    brief = as_brief(
        known,
        zeros,
        angles,
        features,
        states=names.states,
        n_inputs=first.n_inputs,
        hidden=hidden,
        with_y=first.y is not None,
        like=like,
    )
    journal = Journal(progress)

    with _workspace():
        seen: Samples | list[Trajectory]
        if isinstance(data, Samples):
            order = canonical_order(data)
            seen, x = spread(data, order, SEARCH_ROWS), spread(data, order, _REGION_ROWS).x
            _check_known(brief.known, seen.x, first.n_inputs)
            fit = fit_samples(data, order, brief, journal, input_map=bool(input_map))
            x = torch.cat([x, data.x[torch.cat([data.x.argmin(0), data.x.argmax(0)])].to(x)])
            anchors = seen.x, seen.x[:, :0] if seen.u is None else seen.u
        else:
            if not hidden:
                _check_known(brief.known, first.x[first.x.isfinite().all(1)].double(), first.n_inputs)
            seen, fit = logs, fit_logs(logs, brief, journal, hold=hold, input_map=input_map)
            grid, x = fit.residual.windows.grid, fit.residual.states
            _check_known(brief.known, x, first.n_inputs)
            anchors, hold_used = (x, grid.u[grid.rows, 1]), grid.hold
        model = fit.model
        model.names, model.n_hidden = complete_names(names, model.n_states, model.n_inputs), int(hidden)
        model.hold = hold or "zero" if isinstance(data, Samples) else hold_used
        model.region = region_of(x, fit.assembly.vocabulary.scales.centre, brief.angles)
        model.posterior = posterior_of(fit, *anchors)
        journal.warnings += doubts(fit, model, seen, anchors[0])
        model.summary = _summary(fit, model, journal, first, hold)
    journal.finish()
    for doubt in journal.warnings:
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return model


@contextmanager
def _workspace() -> Iterator[None]:
    """Set torch up for a very long run of small operations."""
    # Once glibc has freed one large block it keeps the memory of smaller ones. Otherwise it returns
    # every temporary to the system, and page faults take half of the search's time.
    torch.empty(30_000_000, dtype=torch.uint8)
    # Parameters made in inference mode could never be trained afterwards.
    with one_thread(), torch.inference_mode(False), torch.no_grad():
        yield


def _checked_logs(data: object, hidden: int) -> list[Trajectory]:
    logs = as_logs(data)
    first = logs[0]
    if first.n_states + hidden == 0:
        raise ValueError("The log measures no state. Say how many there are: identify(log, hidden=2).")
    for group, signal in (("states", "x"), ("inputs", "u"), ("outputs", "y")):
        if getattr(first, signal) is not None:
            read = torch.cat([getattr(log, signal).isfinite() for log in logs]).sum(0).tolist()
            for name, rows in zip(getattr(first.names, group), read, strict=True):
                if rows < 3:
                    raise ValueError(
                        f"{name} has {rows} readings, which is too few to fit. Give a longer log."
                    )
    return logs


def _check_known(known: Mapping[str, torch.nn.Module], x: Tensor, n_inputs: int) -> None:
    """A user's function is first checked near zero, and here again where the data is."""
    for role, part in known.items():
        if isinstance(part, UserPart):
            part.check(x, n_inputs if role == "G" else x.shape[1])
            if not part(x).isfinite().all():
                raise ValueError(f"The given {role} is NaN or infinite at some of the data's states.")


def _with_hidden(names: Names, hidden: int) -> Names:
    taken = {name.casefold() for name in (names.time, *names.states, *names.inputs, *names.outputs)}
    fresh = (name for k in count(1) if (name := f"hidden{k}") not in taken)
    return replace(names, states=(*names.states, *islice(fresh, hidden)))


def _summary(
    fit: Fit, model: PortHamiltonian, journal: Journal, first: Samples | Trajectory, hold: str | None
) -> Summary:
    sampled = isinstance(first, Samples)
    signals = [f"d{name}/dt" if sampled else name for name in first.names.states] + list(first.names.outputs)
    noise = fit.errors * fit.residual.size
    hold_given = None if sampled else hold is not None
    return Summary(
        depends_on=description.depends_on(fit, model.names.states),
        noise=dict(zip(signals, noise.tolist(), strict=False)),
        structure=list(description.structure(fit, model)),
        choices=[*description.choices(fit, model, hold_given=hold_given), *journal.choices],
        undetermined=list(description.undetermined(fit, model)),
        warnings=journal.warnings,
        history=journal.history,
    )
