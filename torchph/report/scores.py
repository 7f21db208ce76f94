"""How far a model is from a file's data: by a free run or forecasts over a log, or by dx/dt at samples."""

import copy
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchph.cleaning.logs import reading_names
from torchph.cleaning.records import stretches
from torchph.data.angles import principal
from torchph.data.names import Names
from torchph.data.samples import Samples
from torchph.data.trajectory import Trajectory
from torchph.errors import DataWarning, FitError, SimulationError
from torchph.fitting import simulation_band
from torchph.model import PortHamiltonian
from torchph.model.findings import Repair
from torchph.report.forecasts import prediction
from torchph.report.runs import as_the_fit_reads, excursion, measured_angles, signal_table, whole_turns

WARMUP_ROWS = 50
_ROWS_A_STATE = 3
BAND_LEVEL = 0.9
_MOST_RUNS = 20


@dataclass(frozen=True)
class Error:
    """A signal's RMS error in its own units, and over its standard deviation. None means undefined."""

    rms: float | None
    relative: float | None


@dataclass(kw_only=True)
class Comparison:
    """A model beside one file. `measured` and `predicted` are (rows, signals), NaN where there is none.

    Attributes:
        role: "train" or "test".
        scored: (rows,), false in the rows that set a first state.
        periodic: (signals,), true for angles, whose errors are taken around the circle.
        runs: A free run for each stretch whose commands are known, or beside forecasts the estimates.
        ahead, growth: As in a `Prediction`.
        repaired: (rows, signals), true for the readings that the fit left out.
        band: Half the width of the band around `predicted`, once `add_band` has found one.
        failure: Why there is no prediction.
    """

    source: str
    role: str
    data: Samples | Trajectory
    signals: list[str]
    measured: Tensor
    predicted: Tensor
    scored: Tensor
    periodic: Tensor
    repaired: Tensor
    runs: list[Trajectory] = field(default_factory=list)
    ahead: int = 0
    growth: float = 0.0
    band: Tensor | None = None
    notes: list[str] = field(default_factory=list)
    failure: str | None = None

    @property
    def kind(self) -> str:
        forecast = f"forecast {self.ahead} row{'s' * (self.ahead > 1)} ahead"
        return "derivative" if isinstance(self.data, Samples) else forecast if self.ahead else "free run"

    @property
    def word(self) -> str:
        return self.kind if self.ahead else "simulated"

    @property
    def distinct(self) -> list[int]:
        """The signals to draw: all but an output that is also a state's column."""
        twins = [f"{name} (output)" for name in self.data.names.states]
        return [i for i, name in enumerate(self.signals) if name not in twins]

    @property
    def outside(self) -> Tensor:
        """(rows,), true where the run has left the region of the data."""
        flags = torch.zeros_like(self.scored)
        for run in self.runs:
            if run.outside is not None and isinstance(self.data, Trajectory):
                flags[torch.searchsorted(self.data.t, run.t)] = run.outside
        return flags

    def misses(self) -> Tensor:
        """Return measured less predicted, and NaN where that is not scored."""
        misses = (self.measured - self.predicted).where(self.scored[:, None], torch.nan)
        return torch.where(self.periodic, principal(misses), misses)

    def coverage(self) -> float | None:
        """Return the share of the scored readings that lie in the band."""
        if self.band is None or not (read := ~(misses := self.misses()).isnan()).any():
            return None
        return float((misses.abs() <= self.band)[read].double().mean())

    def noise(self) -> dict[str, float]:
        """Return the most white noise that each signal can hold, going by its second differences."""
        levels = {}
        for name, miss, measured in zip(self.signals, self.misses().T, self.measured.T, strict=True):
            if (read := ~miss.isnan()).sum() > 2:
                # The second difference of white noise has 1 + 4 + 1 times its variance.
                least = min(float(signal[read].diff(n=2).square().mean()) for signal in (miss, measured))
                levels[name] = (least / 6) ** 0.5
        return levels

    def errors(self) -> dict[str, Error]:
        misses, errors = self.misses(), {}
        for name, miss, measured in zip(self.signals, misses.T, self.measured.T, strict=True):
            rows = self.scored & ~measured.isnan()
            rms = miss[rows].square().mean().sqrt()
            relative = rms / measured[rows].std(correction=0) if rows.any() else rms
            errors[name] = Error(*(float(value) if value.isfinite() else None for value in (rms, relative)))
        return errors


def compare(
    model: PortHamiltonian,
    data: Samples | Trajectory,
    *,
    source: str,
    role: str,
    warmup: int | None = None,
    ahead: int | None = None,
    repairs: Sequence[Repair] = (),
) -> Comparison:
    """Score the model on one file. A run that diverges is recorded, not raised.

    The first `warmup` rows of a log set the first state and are not scored. None takes 50 rows if the
    model has hidden states, or more for many, and otherwise starts from the first complete row. The readings
    in `repairs` count as missing, and so does the whole of a sample that holds one. `ahead` is that of
    `prediction`.
    """
    wraps, notes = dict[str, float](), list[str]()
    if isinstance(data, Trajectory):
        data, wraps, notes = as_the_fit_reads(model, data)
    data, repaired = _without(data, repairs)
    sensors = data.names.sensors
    if sensors and len(sensors) != model.n_sensors:
        raise ValueError(f"{source} has {len(sensors)} sensors, but the model has {model.n_sensors}.")
    measured = _beside(data.dx, data.y) if isinstance(data, Samples) else _beside(data.x, data.y, data.z)
    comparison = Comparison(
        source=source,
        role=role,
        data=data,
        signals=signal_labels(data),
        measured=measured,
        predicted=torch.full_like(measured, torch.nan),
        scored=measured.new_ones(len(data), dtype=torch.bool),
        periodic=measured.new_zeros(measured.shape[1], dtype=torch.bool),
        repaired=repaired,
        # The fit has said as much of its own logs.
        notes=notes * (role == "test"),
    )
    if isinstance(data, Samples):
        comparison.scored = ~repaired.any(1)
        with torch.no_grad():
            comparison.predicted = torch.cat([_at_samples(model, part) for part in data.chunks(8192)])
        return comparison
    comparison.periodic[measured_angles(model, data)] = True
    try:
        _run_over(model, data, warmup, ahead, wraps, comparison)
    except (SimulationError, FitError) as error:
        comparison.failure = f"The {comparison.kind} failed, so it has no score. {error}"
        comparison.predicted.fill_(torch.nan)
        comparison.runs = []
    return comparison


def usual_warmup(model: PortHamiltonian, rows: int) -> int:
    """Return how many of a log's rows set a first state that cannot simply be read."""
    return min(max(WARMUP_ROWS, _ROWS_A_STATE * model.n_hidden), rows // 2)


def signal_labels(data: Samples | Trajectory) -> list[str]:
    """Return a name for each measured signal. A column that is a state and an output gets two."""
    if isinstance(data, Trajectory):
        return reading_names(data)
    return [*(f"d{name}/dt" for name in data.names.states), *(() if data.y is None else data.names.outputs)]


def signal_units(several: Sequence[Names]) -> dict[str, str]:
    """Return the unit of each column that has one, also under the label of an output that shares a name."""
    units: dict[str, str] = {}
    for names in several:
        columns = (names.time, *names.states, *names.inputs, *names.outputs, *names.sensors)
        units |= {name: unit for name in columns if (unit := names.unit(name))}
    return units | {f"{name} (output)": units[name] for name in several[-1].outputs if name in units}


def add_band(model: PortHamiltonian, comparison: Comparison) -> None:
    """Give a log's comparison its band, if the model knows its errors."""
    log, band = comparison.data, torch.full_like(comparison.predicted, torch.nan)
    if not isinstance(log, Trajectory) or model.summary is None or comparison.ahead:
        return
    if not (model.summary.validation or model.posterior):
        return
    for run in comparison.runs:
        try:
            # The verdict says so itself if there were no held-out runs.
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                _, high = simulation_band(model, run, level=BAND_LEVEL)
        except SimulationError:
            return
        band[torch.searchsorted(log.t, run.t)] = signal_table(high, log) - signal_table(run, log)
    comparison.band = band


def score_rows(comparisons: Sequence[Comparison]) -> list[list[str]]:
    """Return the table of errors as text, header first."""
    rows = [["File", "Role", "Scored by", "Signal", "RMS error", "Of its spread"]]
    for comparison in comparisons:
        units = signal_units([comparison.data.names])
        for name, error in comparison.errors().items():
            rms = "none" if error.rms is None else f"{error.rms:.4g} {units.get(name, '')}".strip()
            rms = "failed" if comparison.failure else rms
            share = "" if error.relative is None else f"{100 * error.relative:.3g}%"
            rows.append([comparison.source, comparison.role, comparison.kind, name, rms, share])
    return rows


def _without(data: Samples | Trajectory, repairs: Sequence[Repair]) -> tuple[Samples | Trajectory, Tensor]:
    """Return the data, in which a log has NaN for repaired readings, and where they are (rows, signals)."""
    data, marks = copy.copy(data), []
    for signal, names in (("x", data.names.states), ("y", data.names.outputs), ("z", data.names.sensors)):
        if (values := getattr(data, signal, None)) is None:
            continue
        marks.append(torch.zeros_like(values, dtype=torch.bool))
        for repair in repairs:
            if isinstance(data, Samples) or repair.column in names:
                column = slice(None) if isinstance(data, Samples) else names.index(repair.column)
                for start, stop in repair.rows:
                    marks[-1][start:stop, column] = True
        if isinstance(data, Trajectory) and marks[-1].any():
            setattr(data, signal, values.masked_fill(marks[-1], torch.nan))
    return data, torch.cat(marks, 1)


def _beside(*signals: Tensor | None) -> Tensor:
    return torch.cat([signal for signal in signals if signal is not None], 1)


def _at_samples(model: PortHamiltonian, samples: Samples) -> Tensor:
    y = None if samples.y is None else model.output(samples.x) + model.output_offset
    return _beside(model(samples.x, samples.u), y)


def _run_over(
    model: PortHamiltonian,
    log: Trajectory,
    warmup: int | None,
    ahead: int | None,
    wraps: Mapping[str, float],
    comparison: Comparison,
) -> None:
    comparison.scored[:], comparison.ahead = False, ahead or 0
    for start, stretch in _stretches(log, comparison.notes):
        read = ~comparison.measured[start : start + len(stretch)].isnan()
        complete = read[:, : log.n_states].all(1)
        direct = not warmup and log.n_states == model.n_states and bool(complete.any())
        if not (usable := complete if direct else read.any(1)).any():
            continue
        stretch, start = stretch[(skipped := int(usable.nonzero()[0])) :], start + skipped
        rows = 0 if direct else usual_warmup(model, len(stretch)) if warmup is None else warmup
        if rows >= len(stretch):
            continue
        found, own = prediction(model, stretch, rows, ahead), slice(start, start + len(stretch))
        # The longest stretch decides for all.
        if not comparison.runs:
            ahead, comparison.ahead, comparison.growth = found.ahead, found.ahead, found.growth
        measured, predicted = comparison.measured[own], signal_table(found.run, log)
        comparison.predicted[own] = predicted
        measured -= whole_turns(measured - predicted, log, wraps)
        comparison.scored[own][rows + found.ahead :] = True
        comparison.runs.append(run := found.states)
        if left := excursion(run):
            when = f"{log.names.time} = {run.t[left[0]]:.8g}"
            comparison.notes.append(f"The run leaves the region of the data at {when}, and {left[1]}")


def _stretches(log: Trajectory, notes: list[str]) -> Iterator[tuple[int, Trajectory]]:
    """Yield the first row of each stretch, as the fit cuts them, and the stretch. The longest comes first."""
    records = [record for record in stretches(log) if (record.rows >= 0).sum() > 1]
    if len(records) > 1:
        notes.append(
            f"Gaps and missing commands cut the log into {len(records)} stretches. The run starts afresh in "
            + ("each." if len(records) <= _MOST_RUNS else f"each of the longest {_MOST_RUNS}.")
        )
    for record in sorted(records, key=len, reverse=True)[:_MOST_RUNS]:
        rows = record.rows[own := record.rows >= 0]
        stretch = log[int(rows[0]) : int(rows[-1]) + 1]
        stretch.u = None if log.u is None else log.u.new_tensor(record.u[own])
        yield int(rows[0]), stretch
