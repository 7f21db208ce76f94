"""The report: one page, its figures, and the same scores for programs to read."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchph.data.samples import Samples
from torchph.data.trajectory import Trajectory
from torchph.errors import SimulationError
from torchph.model import PortHamiltonian
from torchph.model.findings import Summary
from torchph.report import model_figures as of_model
from torchph.report.balance import Balance, Scale, balance, energy_scale, output_units
from torchph.report.canvas import label, save_figure, thinned
from torchph.report.fit_figure import fit_figure, opening
from torchph.report.frequency import frequency_figure
from torchph.report.horizon import horizon_figure
from torchph.report.laws import law_figure, laws
from torchph.report.markup import page
from torchph.report.numbers import Dynamics, dynamics
from torchph.report.residuals import correlation_figure, residual_figure
from torchph.report.scores import Comparison, add_band, signal_units
from torchph.report.scores_file import scores_json
from torchph.report.tables import Table, balance_table, constants_table, dynamics_tables
from torchph.report.verdict import verdict

_TRAINING_FIGURES = [f"train-{i}.png" for i in range(1, 7)]
_CAPTIONS = {
    "How it predicts": {
        "test.png": "The model on the test file, which had no part in the fit.",
        **dict.fromkeys(_TRAINING_FIGURES, "The model on a file that it was fitted to."),
        "residuals.png": "Mere noise would look alike throughout. Bursts and drifts are what was missed.",
        "correlations.png": "A residual that remembers its past is slow noise, or a fault of the model. One "
        "that follows earlier inputs is the model's, and one that leads the inputs points to feedback.",
        "horizon.png": "Each forecast starts from the observer's estimate, and then gets only the inputs.",
    },
    "What it has learned": {
        "laws.png": "Each law that is not straight, over the range of the data, with the other signals at "
        "their medians. An effort is a slope of H, such as a force or a voltage.",
        "frequency.png": "The response to small inputs, with the delay, for the model's slopes averaged over "
        "the data. A gain of 0 dB is one unit of the signal for one of the input.",
        "energy.png": "The energy H, measured from the lowest that the data visits.",
        "power.png": "Dissipation is never negative, so the model stores no more than it is supplied with.",
    },
    "How it was found": {
        "orders.png": "The score weighs a model's error against its size, and lower is better.",
        "convergence.png": "The residual can jump where the search turns to another candidate or loss.",
    },
}
_FIGURES = [name for group in _CAPTIONS.values() for name in group]
REPORT_FILES = ("report.html", "scores.json", *_FIGURES)
_RESIDUAL_LOGS = 3
_POINTS = 2000


class _Analysis(NamedTuple):
    """`x` (N, n) and `u` (N, m) are the training data's. `signals` name measured columns of (x, y, z)."""

    x: Tensor
    u: Tensor
    signals: dict[str, int]
    scale: Scale
    dynamics: Dynamics | None
    balance: Balance | None


def report_files(logs: int, *, tested: bool) -> list[str]:
    """Return the files that a report on so many training files may write."""
    unused = [*_TRAINING_FIGURES[logs:], *["test.png"] * (not tested)]
    return [name for name in REPORT_FILES if name not in unused]


def write_report(
    folder: Path,
    model: PortHamiltonian,
    comparisons: Sequence[Comparison],
    *,
    warnings: Sequence[str] = (),
    progress: Callable[[str, float], None] | None = None,
) -> list[str]:
    """Write report.html, scores.json and the figures, and return the verdict.

    `warnings` are those from reading the files.
    """
    summary = model.summary or Summary()
    units = signal_units([*(each.data.names for each in comparisons), model.names])
    of_runs = [f"{own.source}: {note}" for own in comparisons for note in (own.failure, *own.notes) if note]
    doubts = list(dict.fromkeys([*summary.warnings, *warnings, *of_runs]))
    if main := next((each for each in _shown(comparisons).values() if each.runs), None):
        add_band(model, main)
    lines, drawn = verdict(summary, comparisons, doubts, units), []
    found = _analysed(model, [each for each in comparisons if each.role == "train"], main, units)
    for name, figure in _figures(model, comparisons, main, found, units):
        if figure:
            save_figure(figure, folder / name)
            drawn.append(name)
        if progress:
            progress("drawing figures", (_FIGURES.index(name) + 1) / len(_FIGURES))
    scores = scores_json(model, comparisons, found.dynamics, found.balance, warnings=doubts, verdict=lines)
    (folder / "scores.json").write_text(scores, encoding="utf-8")
    figures = {
        heading: [(folder / name, caption) for name, caption in group.items() if name in drawn]
        for heading, group in _CAPTIONS.items()
    }
    tables = _tables(model, found, main, units)
    html = page(model, comparisons, lines, doubts, tables, figures)
    (folder / "report.html").write_text("\n".join(html) + "\n", encoding="utf-8", errors="replace")
    return lines


def _shown(comparisons: Sequence[Comparison]) -> dict[str, Comparison]:
    tests, training = ([each for each in comparisons if each.role == role] for role in ("test", "train"))
    return dict([*zip(["test.png"], tests, strict=False), *zip(_TRAINING_FIGURES, training, strict=False)])


def _analysed(
    model: PortHamiltonian, training: Sequence[Comparison], main: Comparison | None, units: Mapping[str, str]
) -> _Analysis:
    (x, u), data, n, m = _visited(model, training), training[0].data, model.n_states, model.n_inputs
    columns = [*range(data.n_states), *(() if data.y is None else range(n, n + m))]
    columns += range(n + m, n + m + len(data.names.sensors))
    labels = [*data.names.states, *training[0].signals[data.n_states :]]
    signals = {labels[i]: columns[i] for i in training[0].distinct}
    scale = energy_scale(model, {**output_units(model, x, u, signals, units), **units}, data.y is not None)
    logs = [each.data for each in training if isinstance(each.data, Trajectory)]
    longest = max((float(log.t[-1] - log.t[0]) for log in logs), default=None)
    found, accounts = dynamics(model, x, u, signals, longest) if len(x) > 1 else None, None
    if main and not main.ahead and len(run := main.runs[0]) > 1:
        with suppress(SimulationError):
            accounts = balance(model, run, signals, scale)
    return _Analysis(x, u, signals, scale, found, accounts)


def _tables(
    model: PortHamiltonian, found: _Analysis, main: Comparison | None, units: Mapping[str, str]
) -> Iterator[tuple[str, list[Table]]]:
    time, summary = model.names.time, model.summary or Summary()
    if summary.constants:
        yield "Constants", [constants_table(summary.constants, model.names)]
    if found.dynamics:
        yield "Poles, gains and delay", list(dynamics_tables(found.dynamics, units, time))
    if main and found.balance:
        start, end = found.balance.t[[0, -1]].tolist()
        run = f"the free run on {main.source}, from {time} = {start:.6g} to {end:.6g} {units.get(time, '')}"
        yield "Energy", [balance_table(found.balance, units, run.strip(), learned="H" in summary.depends_on)]


def _figures(
    model: PortHamiltonian,
    comparisons: Sequence[Comparison],
    main: Comparison | None,
    found: _Analysis,
    units: Mapping[str, str],
) -> Iterator[tuple[str, Figure | None]]:
    training = [each for each in comparisons if each.role == "train"]
    for name, comparison in _shown(comparisons).items():
        yield name, fit_figure(comparison, units)
    if main:
        others = [each for each in training if each is not main and each.signals == main.signals]
        repaired = [each for each in others if each.runs and each.repaired.any()]
        yield "residuals.png", residual_figure([main, *repaired][:_RESIDUAL_LOGS], units)
        yield "correlations.png", correlation_figure(main)
        yield "horizon.png", horizon_figure(model, main, units)
    x, u, data = found.x, found.u, training[0].data
    if len(x) > 1:
        curves = laws(model, thinned(x, _POINTS), thinned(u, _POINTS), units, found.scale)
        yield "laws.png", law_figure(curves) if curves else None
    if found.dynamics and model.n_inputs:
        t = data.t if isinstance(data, Trajectory) else None
        yield "frequency.png", frequency_figure(model, found.dynamics, list(found.signals), t, units)
    if len(x):
        yield "energy.png", of_model.energy_figure(model, x, units, found.scale)
    if main and found.balance:
        until, time = float(opening(main.runs[0]).t[-1]), model.names.time
        yield "power.png", of_model.power_figure(found.balance, until, label(time, units.get(time, "")))
    elif isinstance(data, Samples):
        yield "power.png", of_model.sample_power_figure(model, data, found.scale)
    if model.summary and model.summary.orders:
        yield "orders.png", of_model.order_figure(model.summary.orders, model.n_states)
    if model.summary and model.summary.history:
        yield "convergence.png", of_model.convergence_figure(model.summary.history)


def _visited(model: PortHamiltonian, training: Sequence[Comparison]) -> tuple[Tensor, Tensor]:
    """Return the states (N, n) and the commands (N, m) of the training data."""
    n, m = model.n_states, model.n_inputs
    tables = [model.output_offset.new_zeros(0, n + m)]
    for each in training:
        for data in each.runs if each.data.n_states < n else [each.data]:
            table = torch.cat([data.x, data.x.new_zeros(len(data), m) if data.u is None else data.u], 1)
            tables.append(table[each.scored] if isinstance(data, Samples) else table)
    points = torch.cat(tables).to(model.output_offset)
    x, u = points[~points.isnan().any(1)].tensor_split([n], 1)
    return x, u
