"""Free runs of a model over a log, whose inputs may have holes."""

import warnings
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchph.cleaning.logs import reading_names, restored
from torchph.cleaning.missing import gap_length, resampled
from torchph.data.trajectory import Trajectory
from torchph.estimation import initial_state
from torchph.model import PortHamiltonian
from torchph.model.typical import typical
from torchph.simulation import simulate

_FIRST_READINGS = 10


def holes(log: Trajectory) -> list[str]:
    """Say what a run over the log has to make up."""
    if log.u is None:
        return []
    notes = []
    if missing := int(log.u.isnan().sum()):
        notes.append(f"Missing input cells ({missing}) were filled in from their neighbours.")
    if gaps := _gaps(log.t):
        notes.append(
            f"The clock has gaps ({len(gaps)}, the first after {log.names.time} = {log.t[gaps[0]]:.8g}). "
            "The input is unknown there, so it was filled in from the rows on either side."
        )
    return notes


def as_the_fit_reads(
    model: PortHamiltonian, log: Trajectory
) -> tuple[Trajectory, dict[str, float], list[str]]:
    """Return the log on its true clock and unwrapped, the range of each counter, and what to say."""
    known = model.summary.wraps if model.summary else None
    found = restored([log], measured_angles(model, log), known)
    return found.logs[0], found.wraps, list(map(str, found.warnings))


def measured_angles(model: PortHamiltonian, log: Trajectory) -> list[int]:
    return np.flatnonzero(typical(model).periodic[: log.n_states]).tolist()


def whole_turns(misses: Tensor, log: Trajectory, wraps: Mapping[str, float]) -> Tensor:
    """Return the whole ranges (c,) by which the misses (T, c) start off: a run may be on another turn."""
    turns = misses.new_zeros(misses.shape[1])
    for i, name in enumerate(reading_names(log)):
        if name in wraps and len(first := misses[misses[:, i].isfinite(), i][:_FIRST_READINGS]):
            turns[i] = wraps[name] * (first.median() / wraps[name]).round()
    return turns


def signal_table(run: Trajectory, log: Trajectory) -> Tensor:
    """Return the signals of a run that the log measures, shaped (rows, signals)."""
    pairs = (run.x[:, : log.n_states], log.x), (run.y, log.y), (run.z, log.z)
    return torch.cat([own for own, measured in pairs if own is not None and measured is not None], 1)


def all_signals(model: PortHamiltonian, x: Tensor, u: Tensor) -> Tensor:
    """Return x, y and z side by side."""
    return torch.cat([x, model.output(x), *([model.reading(x, u)] if model.n_sensors else [])], -1)


def first_state(model: PortHamiltonian, opening: Trajectory) -> Tensor:
    """Return the state at the start of `opening`, the rows that may be used to set it."""
    if len(opening) == 1 and opening.n_states == model.n_states and not opening.x.isnan().any():
        return opening.x[0]
    return initial_state(model, opening).detach()


def free_run(
    model: PortHamiltonian, x0: Tensor, log: Trajectory, u_before: float | None = None
) -> Trajectory:
    """Run from x0 under the log's inputs, and return one row for each of its rows."""
    t, u = log.t, log.u
    if u is not None and model.hold == "cubic" and (gaps := _gaps(t)):
        # A spline swings far across a gap, unless knots tie it to the straight line.
        t = torch.cat([t, *(_knots(t[i], t[i + 1], t.diff().median()) for i in gaps)]).unique()
        u = resampled(log.t, u, t, "linear")
    with torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The run leaves the region")
        run = simulate(model, x0, t, u, u_before=None if u is None else u_before)
    rows = torch.searchsorted(t, log.t)
    y, z = (None if signal is None else signal[rows] for signal in (run.y, run.z))
    kept = Trajectory(t=log.t, x=run.x[rows], u=log.u, y=y, z=z, names=model.names)
    kept.outside = None if run.outside is None else run.outside[rows]
    return kept


def excursion(run: Trajectory) -> tuple[int, str] | None:
    """Return the first row outside the region of the data, and what to say of it."""
    if run.outside is None or not run.outside.any():
        return None
    count = int(run.outside.sum())
    return int(run.outside.nonzero()[0]), (
        f"{count} of its {len(run)} rows lie outside. The model is passive there too, but it may be far "
        "from the real system."
    )


def _gaps(t: Tensor) -> list[int]:
    return (t.diff() > gap_length(t)).nonzero()[:, 0].tolist()


def _knots(start: Tensor, end: Tensor, step: Tensor) -> Tensor:
    offsets = step * (2.0 ** torch.arange(1, 50).to(step) - 1)
    offsets = offsets[offsets < 0.4 * (end - start)]
    return torch.cat([start + offsets, end - offsets])
