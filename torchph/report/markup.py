"""The report as HTML: one file, with its figures inside and no script."""

from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from pathlib import Path

from torchph.model import PortHamiltonian
from torchph.model.findings import Summary
from torchph.report.canvas import DPI
from torchph.report.equations import printed_equations
from torchph.report.scores import Comparison, score_rows
from torchph.report.tables import Table

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
  color: #1a1a1a; background: #fff; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.2; }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd; }
ul { padding-left: 1.2rem; }
#verdict { background: #f3f7fa; border-left: 4px solid #0072b2; padding: 0.1rem 1rem; }
#verdict p { font-size: 1.15rem; font-weight: 600; }
table { border-collapse: collapse; overflow-wrap: normal; }
th, td { padding: 0.25rem 1.2rem 0.25rem 0; border-bottom: 1px solid #ddd; text-align: left; }
.numbers { margin-top: 0.4rem; font-variant-numeric: tabular-nums; }
.errors td:is(:nth-child(1), :nth-child(4)) { overflow-wrap: anywhere; min-width: 4.5rem; }
figure { margin: 1.5rem 0; break-inside: avoid; }
pre, .wide { overflow-x: auto; }
pre { font-size: 0.9rem; }
img { display: block; max-width: 100%; margin-bottom: 0.3rem; }
figcaption, .note { color: #555; font-size: 0.9rem; }
@media screen and (max-width: 40rem) {
  body { margin-top: 1rem; }
  table, pre { font-size: 0.8rem; }
  .errors { width: 100%; }
  .numbers :is(th, td) { padding-right: 0.6rem; }
  .errors tr { display: grid; grid-template-columns: 2.6rem 1fr 5rem 3.6rem; border-bottom: 1px solid #ddd; }
  .errors :is(th, td) { padding: 0.1rem 0; border: 0; }
  .errors tr > :first-child { grid-column: 1 / -1; color: #555; }
  .errors tr > :nth-child(3) { display: none; }
  img { min-width: var(--legible); }
  .scrolls::after { content: " Scroll sideways for the whole figure."; font-style: italic; }
}
"""
# CSS pixels to an inch of a figure: where its text is as large as the page's small print, and the least
# at which it can be read. A phone has about so many in all.
_NATURAL, _LEGIBLE, _PHONE = 96, 62, 400


def page(
    model: PortHamiltonian,
    comparisons: Sequence[Comparison],
    verdict: Sequence[str],
    warnings: Sequence[str],
    tables: Iterable[tuple[str, Sequence[Table]]],
    figures: Mapping[str, Sequence[tuple[Path, str]]],
) -> Iterator[str]:
    """Yield the lines. `figures` has, under each heading, the files to embed with their captions."""
    summary = model.summary or Summary()
    found = Summary(structure=summary.structure, undetermined=summary.undetermined)
    search = Summary(choices=summary.choices, validation=summary.validation)
    yield '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f"<title>torchph report</title>\n<style>{_STYLE}</style>"
    yield "<h1>Port-Hamiltonian model</h1>"
    yield f'<section id="verdict">\n<p>{escape(verdict[0])}</p>\n{_listed(verdict[1:])}\n</section>'
    if warnings:
        yield f"<h2>Warnings</h2>\n{_listed(warnings)}"
    yield from ("<h2>Errors</h2>", *_table(Table(score_rows(comparisons), _method(comparisons)), "errors"))
    for heading, own in tables:
        yield f"<h2>{escape(heading)}</h2>"
        yield from (line for table in own for line in _table(table, "numbers"))
    yield f"<h2>Equations</h2>\n<p>{',<br>'.join(_equations(model))}</p>"
    yield _listed(_signals(model, comparisons[0]))
    yield f"<pre>{escape(printed_equations(model))}</pre>"
    yield from _sections(found)
    for heading, shown in figures.items():
        if shown:
            yield f"<h2>{escape(heading)}</h2>"
            yield from (_figure(file, caption) for file, caption in shown)
    yield from (*_sections(search), "</html>")


def _sections(summary: Summary) -> Iterator[str]:
    return (f"<h2>{escape(heading)}</h2>\n{_listed(own)}" for heading, own in summary.sections().items())


def _table(table: Table, kind: str) -> Iterator[str]:
    header, *rows = table.rows
    yield f'<div class="wide"><table class="{kind}">\n{_row("th", header)}'
    yield from (_row("td", row) for row in rows)
    yield "</table></div>" + f'\n<p class="note">{escape(table.note)}</p>' * bool(table.note)


def _figure(file: Path, caption: str) -> str:
    png = file.read_bytes()
    # A PNG gives its width in these four bytes.
    inches = int.from_bytes(png[16:20]) / DPI
    scrolls = _LEGIBLE * inches > 1.1 * _PHONE
    style = f"width: {_NATURAL * inches:.0f}px; --legible: {_LEGIBLE * inches * scrolls:.0f}px"
    source = f"data:image/png;base64,{b64encode(png).decode()}"
    image = f'<img id="{file.name}" alt="{escape(caption)}" style="{style}" src="{source}">'
    opening = '<figcaption class="scrolls">' if scrolls else "<figcaption>"
    return f'<figure><div class="wide">{image}</div>{opening}{escape(caption)}</figcaption></figure>'


def _signals(model: PortHamiltonian, comparison: Comparison) -> list[str]:
    measured = model.n_states - model.n_hidden
    groups = {
        "Measured states": model.names.states[:measured],
        "Hidden states": model.names.states[measured:],
        "Inputs": model.names.inputs,
        "Measured outputs": () if comparison.data.y is None else model.names.outputs,
        "Sensors": model.names.sensors,
    }
    return [f"{group}: {', '.join(names)}" for group, names in groups.items() if names]


def _equations(model: PortHamiltonian) -> Iterator[str]:
    sent = "u(t − delay)" if model.delay.any() else "u"
    arriving = sent if model.input_map is None else f"map({sent})"
    v = "u" if arriving == "u" else "v"
    J, R = (f"{role}(x, {v})" if model.parts[role].steering else f"{role}(x)" for role in "JR")
    yield f"dx/dt = ({J} − {R}) ∇H(x) + G(x) {v}" + " + source" * (model.source is not None)
    yield "y = G(x)ᵀ ∇H(x)"
    if model.n_sensors:
        yield f"z = h(x, {v})" if model.n_inputs else "z = h(x)"
    if v == "v":
        yield f"v = {arriving}"


def _method(comparisons: Sequence[Comparison]) -> str:
    sentences = ["Errors are in each signal's own units, and its spread is its standard deviation."]
    runs = [comparison for comparison in comparisons if comparison.runs]
    if not all(comparison.ahead for comparison in runs):
        sentences.append("A free run gets its first state from the log, and after that only the inputs.")
    if any(comparison.ahead for comparison in runs):
        sentences.append("A forecast starts from the observer's estimate, and then gets only the inputs.")
    if any(not comparison.scored.all() for comparison in runs):
        sentences.append("The rows that set the first state are not scored.")
    if any(comparison.repaired.any() for comparison in comparisons):
        sentences.append("Readings that the fit left out as faulty are not scored.")
    if any(comparison.periodic.any() for comparison in runs):
        sentences.append("Angles are compared around the circle.")
    if all(comparison.role == "train" for comparison in comparisons):
        sentences.append("Errors on training files flatter a model: give --test a file that it has not seen.")
    return " ".join(sentences)


def _listed(lines: Iterable[str]) -> str:
    return "\n".join(["<ul>", *(f"<li>{escape(line)}</li>" for line in lines), "</ul>"])


def _row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
