"""The report: one page, its figures, and the same scores for programs to read."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from html import escape
from pathlib import Path

import torch
from matplotlib.figure import Figure

from torchph.data.samples import Samples
from torchph.identification import posterior_draws
from torchph.model import PortHamiltonian
from torchph.model.findings import Summary
from torchph.report.canvas import save_figure
from torchph.report.equations import printed_equations
from torchph.report.fit_figure import fit_figure, opening
from torchph.report.horizon import horizon_figure
from torchph.report.model_figures import (
    convergence_figure,
    energy_figure,
    order_figure,
    power_figure,
    sample_power_figure,
)
from torchph.report.scores import Comparison

_TRAINING_FIGURES = [f"train-{i}.png" for i in range(1, 7)]
_CAPTIONS = {
    "test.png": "The model on the test file, which had no part in the fit.",
    **dict.fromkeys(_TRAINING_FIGURES, "The model on a file that it was fitted to."),
    "horizon.png": "Each forecast starts from the observer's estimate, and after that gets only the inputs.",
    "energy.png": "The learned energy H. Its zero is arbitrary, and without outputs so is its scale.",
    "power.png": "Dissipation is never negative, so the model stores no more than its ports supply.",
    "orders.png": "The score weighs a model's error against its size, and lower is better.",
    "convergence.png": "The residual can jump where the search turns to another candidate or another loss.",
}
REPORT_FILES = ("report.html", "scores.json", *_CAPTIONS)
_DRAWS = 8
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
table { border-collapse: collapse; }
th, td { padding: 0.25rem 0.9rem; border-bottom: 1px solid #ddd; text-align: left; overflow-wrap: anywhere; }
figure { margin: 2rem 0; }
pre { overflow-x: auto; font-size: 0.9rem; }
img { max-width: 100%; }
figcaption { color: #555; }
"""


def score_rows(comparisons: Sequence[Comparison]) -> list[list[str]]:
    """Return the table of errors as text, header first."""
    rows = [["File", "Role", "Scored by", "Signal", "RMS error", "Of its spread"]]
    for comparison in comparisons:
        for name, error in comparison.errors().items():
            rms = "failed" if comparison.failure else "none" if error.rms is None else f"{error.rms:.4g}"
            share = "" if error.relative is None else f"{100 * error.relative:.3g}%"
            rows.append([comparison.source, comparison.role, comparison.kind, name, rms, share])
    return rows


def run_warnings(comparisons: Sequence[Comparison]) -> list[str]:
    return [f"{each.source}: {note}" for each in comparisons for note in (each.failure, *each.notes) if note]


def write_report(
    folder: Path,
    model: PortHamiltonian,
    comparisons: Sequence[Comparison],
    *,
    units: Mapping[str, str],
    warnings: Sequence[str] = (),
    progress: Callable[[str, float], None] | None = None,
) -> None:
    """Write report.html, scores.json and the figures. `warnings` are those from reading the files."""
    sections = dict(model.summary.sections()) if model.summary else {}
    doubts = list(dict.fromkeys([*sections.pop("Warnings", ()), *warnings, *run_warnings(comparisons)]))
    figures: list[str] = []
    for name, figure in _figures(model, comparisons, units):
        save_figure(figure, folder / name)
        figures.append(name)
        if progress:
            progress("drawing figures", min(len(figures) / (len(comparisons) + 4), 1))
    scores = {
        "states": model.names.states,
        "inputs": model.names.inputs,
        "sensors": model.names.sensors,
        "hidden": model.n_hidden,
        "hold": model.hold,
        "delay": model.delay.tolist(),
        **_evidence(model.summary or Summary()),
        "files": [_scores(comparison) for comparison in comparisons],
        "warnings": doubts,
    }
    (folder / "scores.json").write_text(
        json.dumps(scores, indent=2, allow_nan=False) + "\n", encoding="utf-8"
    )
    lines = _page(model, comparisons, doubts, sections, figures, units.get(model.names.time))
    (folder / "report.html").write_text("\n".join(lines) + "\n", encoding="utf-8", errors="replace")


def _evidence(summary: Summary) -> dict[str, object]:
    def number(value: float) -> float | None:
        return value if math.isfinite(value) else None

    return {
        "validation": {
            who: {name: number(rms) for name, rms in errors.items()}
            for who, errors in summary.validation.items()
        },
        "orders": [
            {"order": order, "error": number(error), "score": number(score)}
            for order, error, score in summary.orders
        ],
    }


def _scores(comparison: Comparison) -> dict[str, object]:
    return {
        "file": comparison.source,
        "role": comparison.role,
        "scored_by": comparison.kind,
        "rows": len(comparison.data),
        "rows_scored": 0 if comparison.failure else int(comparison.scored.sum()),
        "rows_outside": int(comparison.outside.sum()),
        "failure": comparison.failure,
        "errors": {name: asdict(error) for name, error in comparison.errors().items()},
    }


def _figures(
    model: PortHamiltonian, comparisons: Sequence[Comparison], units: Mapping[str, str]
) -> Iterator[tuple[str, Figure]]:
    training = [comparison for comparison in comparisons if comparison.role == "train"]
    shown = dict(zip(["test.png"], (each for each in comparisons if each.role == "test"), strict=False))
    shown.update(zip(_TRAINING_FIGURES, training, strict=False))
    with_run = next((comparison for comparison in shown.values() if comparison.runs), None)
    for name, comparison in shown.items():
        banded = comparison is with_run and model.posterior is not None
        yield name, fit_figure(comparison, units, posterior_draws(model, _DRAWS) if banded else ())
    if with_run and (horizon := horizon_figure(model, with_run, units)):
        yield "horizon.png", horizon
    if model.n_hidden:
        visited = [run.x for comparison in training for run in comparison.runs]
    else:
        visited = [comparison.data.x for comparison in training]
    if visited and len(x := (states := torch.cat(visited))[~states.isnan().any(1)]):
        yield "energy.png", energy_figure(model, x, units)
    if with_run:
        yield "power.png", power_figure(model, opening(max(with_run.runs, key=len)), units)
    elif isinstance(training[0].data, Samples):
        yield "power.png", sample_power_figure(model, training[0].data)
    if model.summary and model.summary.orders:
        yield "orders.png", order_figure(model.summary.orders, model.n_states)
    if model.summary and model.summary.history:
        yield "convergence.png", convergence_figure(model.summary.history)


def _page(
    model: PortHamiltonian,
    comparisons: Sequence[Comparison],
    doubts: Sequence[str],
    sections: Mapping[str, Sequence[str]],
    figures: Sequence[str],
    time_unit: str | None,
) -> Iterator[str]:
    yield '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f"<title>torchph report</title>\n<style>{_STYLE}</style>"
    yield "<h1>Identified port-Hamiltonian model</h1>"
    yield f"<p>{', &emsp; '.join(_equations(model))}</p>"
    measured = model.n_states - model.n_hidden
    groups = {
        "Measured states": model.names.states[:measured],
        "Hidden states": model.names.states[measured:],
        "Inputs": model.names.inputs,
        "Measured outputs": () if comparisons[0].data.y is None else model.names.outputs,
        "Sensors": model.names.sensors,
        "Delay": [
            f"{delay:.4g}{f' {time_unit}' if time_unit else ''} on {name}"
            for name, delay in zip(model.names.inputs, model.delay.tolist(), strict=True)
            if delay
        ],
    }
    yield _listed(f"{group}: {', '.join(names)}" for group, names in groups.items() if names)
    if doubts:
        yield f"<h2>Warnings</h2>\n{_listed(doubts)}"
    header, *rows = score_rows(comparisons)
    yield f"<h2>Errors</h2>\n<table>\n{_row('th', header)}"
    yield from (_row("td", row) for row in rows)
    yield f"</table>\n<p>{escape(_method(comparisons))}</p>"
    yield f"<h2>Equations</h2>\n<pre>{escape(printed_equations(model))}</pre>"
    for heading, lines in sections.items():
        yield f"<h2>{escape(heading)}</h2>\n{_listed(lines)}"
    yield "<h2>Figures</h2>"
    for name in figures:
        caption = escape(_CAPTIONS[name])
        yield f'<figure><img src="{name}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    yield "</html>"


def _equations(model: PortHamiltonian) -> Iterator[str]:
    sent = "u(t − delay)" if model.delay.any() else "u"
    arriving = sent if model.input_map is None else f"map({sent})"
    v = "u" if arriving == "u" else "v"
    yield f"dx/dt = (J(x) − R(x)) ∇H(x) + G(x) {v}"
    yield "y = G(x)ᵀ ∇H(x)"
    if model.n_sensors:
        yield f"z = h(x, {v})" if model.n_inputs else "z = h(x)"
    if v == "v":
        yield f"v = {arriving}"


def _method(comparisons: Sequence[Comparison]) -> str:
    sentences = ["Errors are in each signal's own units, and its spread is its standard deviation."]
    if runs := [comparison for comparison in comparisons if comparison.runs]:
        sentences.append("A free run gets its first state from the log, and after that only the inputs.")
    if any(not comparison.scored.all() for comparison in runs):
        sentences.append("The rows that set the first state are not scored.")
    if any(comparison.periodic.any() for comparison in runs):
        sentences.append("Angles are compared around the circle.")
    if all(comparison.role == "train" for comparison in comparisons):
        sentences.append("Errors on training files flatter a model: give --test a file that it has not seen.")
    return " ".join(sentences)


def _listed(lines: Iterable[str]) -> str:
    return "\n".join(["<ul>", *(f"<li>{escape(line)}</li>" for line in lines), "</ul>"])


def _row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
