"""The report: one page, its figures, and the same scores for programs to read."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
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
from torchph.report.balance import Balance, Scale, balance, energy_scale
from torchph.report.canvas import label, save_figure, thinned
from torchph.report.fit_figure import fit_figure, opening
from torchph.report.frequency import frequency_figure
from torchph.report.horizon import horizon_figure
from torchph.report.laws import law_figure, laws
from torchph.report.markup import page
from torchph.report.model_figures import (
    convergence_figure,
    energy_figure,
    order_figure,
    power_figure,
    sample_power_figure,
)
from torchph.report.numbers import Dynamics, dynamics
from torchph.report.residuals import correlation_figure, residual_figure
from torchph.report.scores import Comparison, add_band, signal_units
from torchph.report.tables import Table, balance_data, balance_table, dynamics_data, dynamics_tables, finite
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
    source: str


def report_files(logs: int, *, tested: bool) -> list[str]:
    """Return the files that a report on so many training files may write."""
    unused = [*_TRAINING_FIGURES[logs:], *["test.png"] * (not tested)]
    return [name for name in REPORT_FILES if name not in unused]


def run_warnings(comparisons: Sequence[Comparison]) -> list[str]:
    return [f"{each.source}: {note}" for each in comparisons for note in (each.failure, *each.notes) if note]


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
    sections = dict(summary.sections())
    doubts = list(dict.fromkeys([*sections.pop("Warnings", ()), *warnings, *run_warnings(comparisons)]))
    if main := _main_log(comparisons):
        add_band(model, main)
    lines, drawn = verdict(summary, comparisons, doubts, units), []
    found = _analysed(model, comparisons, units)
    for name, figure in _figures(model, comparisons, found, units):
        if figure:
            save_figure(figure, folder / name)
            drawn.append(name)
        if progress:
            progress("drawing figures", (_FIGURES.index(name) + 1) / len(_FIGURES))
    scores = {
        "states": model.names.states,
        "inputs": model.names.inputs,
        "sensors": model.names.sensors,
        "hidden": model.n_hidden,
        "hold": model.hold,
        "delay": model.delay.tolist(),
        **dynamics_data(found.dynamics),
        "energy": balance_data(found.balance),
        **_evidence(summary),
        "files": [_scores(comparison) for comparison in comparisons],
        "warnings": doubts,
        "verdict": lines,
    }
    (folder / "scores.json").write_text(
        json.dumps(scores, indent=2, allow_nan=False) + "\n", encoding="utf-8"
    )
    figures = {
        heading: [(folder / name, caption) for name, caption in group.items() if name in drawn]
        for heading, group in _CAPTIONS.items()
    }
    html = page(
        model,
        comparisons,
        verdict=lines,
        warnings=doubts,
        sections=sections,
        figures=figures,
        tables=_tables(model, found, units),
    )
    (folder / "report.html").write_text("\n".join(html) + "\n", encoding="utf-8", errors="replace")
    return lines


def _evidence(summary: Summary) -> dict[str, object]:
    return {
        "constants": {
            name: {"value": own.value, "std": finite(own.std)} for name, own in summary.constants.items()
        },
        "validation": {
            who: {name: finite(rms) for name, rms in errors.items()}
            for who, errors in summary.validation.items()
        },
        "orders": [
            {"order": order, "error": finite(error), "score": finite(score)}
            for order, error, score in summary.orders
        ],
    }


def _scores(comparison: Comparison) -> dict[str, object]:
    return {
        "file": comparison.source,
        "role": comparison.role,
        "scored_by": comparison.kind,
        "rows_ahead": comparison.ahead,
        "growth_rate": comparison.growth,
        "rows": len(comparison.data),
        "rows_scored": 0 if comparison.failure else int(comparison.scored.sum()),
        "rows_outside": int(comparison.outside.sum()),
        "share_in_band": comparison.coverage(),
        "failure": comparison.failure,
        "errors": {name: asdict(error) for name, error in comparison.errors().items()},
    }


def _shown(comparisons: Sequence[Comparison]) -> dict[str, Comparison]:
    tests, training = ([each for each in comparisons if each.role == role] for role in ("test", "train"))
    return dict([*zip(["test.png"], tests, strict=False), *zip(_TRAINING_FIGURES, training, strict=False)])


def _main_log(comparisons: Sequence[Comparison]) -> Comparison | None:
    return next((each for each in _shown(comparisons).values() if each.runs), None)


def _analysed(
    model: PortHamiltonian, comparisons: Sequence[Comparison], units: Mapping[str, str]
) -> _Analysis:
    training, main = [each for each in comparisons if each.role == "train"], _main_log(comparisons)
    (x, u), data, n, m = _visited(model, training), training[0].data, model.n_states, model.n_inputs
    columns = [*range(data.n_states), *(() if data.y is None else range(n, n + m))]
    columns += range(n + m, n + m + len(data.names.sensors))
    labels = [*data.names.states, *training[0].signals[data.n_states :]]
    signals = dict(zip(labels, columns, strict=True))
    scale = energy_scale(model, units, measured=data.y is not None)
    spans = [
        float(each.data.t[-1] - each.data.t[0]) for each in training if isinstance(each.data, Trajectory)
    ]
    found = dynamics(model, x, u, signals, max(spans, default=None)) if len(x) > 1 else None
    accounts = None
    if main and not main.ahead and len(run := main.runs[0]) > 1:
        with suppress(SimulationError):
            accounts = balance(model, run, signals, scale)
    return _Analysis(x, u, signals, scale, found, accounts, main.source if main else "")


def _tables(model: PortHamiltonian, found: _Analysis, units: Mapping[str, str]) -> dict[str, list[Table]]:
    tables, time = {}, model.names.time
    if found.dynamics:
        tables["Poles, gains and delay"] = list(dynamics_tables(found.dynamics, units, time))
    if found.balance:
        start, end = found.balance.t[[0, -1]].tolist()
        span = f"{time} = {start:.6g} to {end:.6g} {units.get(time, '')}".strip()
        tables["Energy"] = [
            balance_table(found.balance, units, f"the free run on {found.source}, from {span}")
        ]
    return tables


def _figures(
    model: PortHamiltonian, comparisons: Sequence[Comparison], found: _Analysis, units: Mapping[str, str]
) -> Iterator[tuple[str, Figure | None]]:
    training, main = [each for each in comparisons if each.role == "train"], _main_log(comparisons)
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
        yield "energy.png", energy_figure(model, x, units, found.scale)
    if main and found.balance:
        until, time = float(opening(main.runs[0]).t[-1]), model.names.time
        yield "power.png", power_figure(found.balance, until, label(time, units.get(time, "")))
    elif isinstance(data, Samples):
        yield "power.png", sample_power_figure(model, data, found.scale)
    if model.summary and model.summary.orders:
        yield "orders.png", order_figure(model.summary.orders, model.n_states)
    if model.summary and model.summary.history:
        yield "convergence.png", convergence_figure(model.summary.history)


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
