"""What the search chose, in an engineer's words."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy import ndarray

from torchph.errors import DataWarning
from torchph.fitting.evidence import narrowed
from torchph.identification.diagnostics.experiment import never_changes
from torchph.identification.diagnostics.residuals import Residuals
from torchph.identification.progress import Progress
from torchph.identification.selection.evidence import Fit
from torchph.identification.terms.shapes import EXACT_ROWS, ONE
from torchph.identification.terms.term import Term
from torchph.model import PortHamiltonian
from torchph.model.findings import Summary, listing
from torchph.simulation.inputs import HOLD_WORDS

_TITLES = {
    "H": "The energy H",
    "J": "The interconnection J",
    "R": "The dissipation R",
    "G": "The input matrix G",
}
_LISTED = 12
# How far a tuning that is held may still move. Tunings are of order one.
_HELD = 1e-4
_LOSSES = ("resistor", "stage")
_POWERS_OF_EFFORT = {
    -1.0: "dry friction",
    -0.5: "a square-root loss",
    1.0: "a quadratic loss",
    2.0: "a cubic loss",
}


def summary(
    fit: Fit,
    model: PortHamiltonian,
    progress: Progress,
    residuals: Residuals,
    warnings: Sequence[DataWarning],
    *,
    hold_given: bool | None,
) -> Summary:
    """`hold_given` is None for samples, which have no hold."""
    return Summary(
        depends_on=depends_on(fit, model.names.states),
        noise=dict(zip(residuals.names, (fit.errors * fit.residual.size.tolist()).tolist(), strict=False)),
        structure=[*structure(fit, model), *_sensors(fit, model)],
        choices=[*choices(fit, model, residuals, hold_given=hold_given), *progress.choices],
        undetermined=list(undetermined(fit, model)),
        warnings=[str(warning) for warning in warnings],
        causes=[warning.cause for warning in warnings],
        history=progress.history,
        energy_scale_known=_fixes_energy(fit),
    )


def depends_on(fit: Fit, states: Sequence[str]) -> dict[str, list[str]]:
    """Return the states that each learned part varies with."""
    found: dict[str, set[int]] = {role: set() for role in _learned(fit)}
    for term in _all_terms(fit):
        if term.place == "bowl" and term.row:
            found["H"].add(term.row - 1)
        elif term.place in _LOSSES:
            found["R"].update(term.shape.states)
        elif term.place in found:
            found[term.place].update(term.shape.states)
    return {role: [states[i] for i in sorted(indices)] for role, indices in found.items()}


def structure(fit: Fit, model: PortHamiltonian) -> Iterator[str]:
    """Yield one sentence for each part."""
    states, varies = model.names.states, depends_on(fit, model.names.states)
    for role, title in _TITLES.items():
        terms = [term for term in fit.terms if term.place == role or (role == "R" and term.place in _LOSSES)]
        laws = "; ".join(_shortened(_law(fit, term, states) for term in terms if term.shape != ONE))
        if role not in varies:
            if role != "G" or model.n_inputs:
                yield f"{title} was given."
        elif role == "H":
            quadratic = "is quadratic" + (f", plus {laws}" if laws else "")
            yield f"{title} depends on {_listing(varies['H'])}. It {quadratic}."
        elif not terms:
            yield f"{title} is zero."
        else:
            how = f"varies with {_listing(varies[role])}, through {laws}" if laws else "is constant"
            yield f"{title} {how}. It {_acts(role, terms, model)}."


def choices(
    fit: Fit, model: PortHamiltonian, residuals: Residuals, *, hold_given: bool | None
) -> Iterator[str]:
    """Yield the other decisions."""
    library, names = fit.assembly.library, model.names
    features = "exact features" if len(library.matrices.x) <= EXACT_ROWS else "Nyström features"
    count = sum(term.place != "tuning" for term in fit.terms)
    needed = any(term.shape.kind == "kernel" for term in fit.terms)
    yield (
        f"The evidence kept {count} terms with {len(fit.vector)} weights. Kernels, through "
        f"{library.knowledge.features or features}, were {'' if needed else 'not '}needed."
    )
    yield _residual(fit, residuals)
    if len(residuals.names) > 1:
        yield "The signals were weighed " + (
            "by their size." if fit.noise.shared else "each by its own residual."
        )
    if hold_given is not None and model.n_inputs:
        reason = "as given" if hold_given else "which fits best"
        yield f"Between rows the input is {HOLD_WORDS[model.hold]} (hold {model.hold}), {reason}."
    for name, delay in zip(names.inputs, model.delay.tolist(), strict=True):
        if delay:
            yield f"{name} acts after a dead time of {delay:.4g}."
    if len(set(library.shares)) > 1:
        yield "The states form stages in a row. Each has far less weight in H than the one that drives it."
    if mapped := [term for term in _all_terms(fit) if term.place == "map"]:
        laws = _listing(
            "an offset" if term.shape == ONE else _law(fit, term, names.inputs) for term in mapped
        )
        yield (
            f"An input map was learned, with {laws}. The model is passive for the mapped input, "
            "model.port_input(u), and not for the command itself."
        )
    for term in fit.terms:
        if term.place == "offset":
            yield f"The sensor of {names.outputs[term.row]} is offset by {model.output_offset[term.row]:.4g}."


def undetermined(fit: Fit, model: PortHamiltonian) -> Iterator[str]:
    """Yield what other models would explain equally well."""
    library, names = fit.assembly.library, model.names
    known, with_y = library.knowledge.known, library.knowledge.with_y
    if not _fixes_energy(fit):
        yield (
            "The scale of the energy. With no output y and no known J or R, the data fixes only (J − R) ∇H, "
            "so H, y and all powers are known up to one positive factor."
        )
    if "H" not in known and not {"J", "R"} <= set(known) and model.n_states > model.n_inputs * with_y:
        yield "The split between H, J and R. Others can give the same motion; this is the simplest found."
    if model.n_hidden and not known:
        hidden = _listing(names.states[-model.n_hidden :])
        yield f"The meaning of {hidden}. A hidden state can be shifted, rescaled or mixed with others."
    for shapes, signals in ((library.matrices, names.states), (library.commands, names.inputs)):
        constant = never_changes(shapes.x.cpu().numpy())
        still = [name for name, same in zip(signals, constant, strict=False) if same]
        if still:
            yield f"The effect of {_listing(still)}, which never changed in the data."
    loose, sizes = (np.bincount(fit.assembly.owner, own) for own in (_variances(fit), fit.vector**2))
    weak = [t for t, a, b in zip(fit.terms, loose, sizes, strict=True) if t.nonlinear and a > b / 9]
    for role in ("H", "J", "R", "G"):
        if laws := _listing(_law(fit, term, names.states) for term in weak if term.place == role):
            yield f"The size of {laws} in {role}, which is uncertain by more than a third."


def _fixes_energy(fit: Fit) -> bool:
    library = fit.assembly.library
    known = library.knowledge.known
    anchored = any(role in known and known[role](library.matrices.x).any() for role in "JR")
    return "H" in known or library.knowledge.with_y or anchored


def _residual(fit: Fit, residuals: Residuals) -> str:
    size = f"The residual is {100 * fit.error:.2g}% of the signals' size"
    if residuals.is_white().all():
        return f"{size}, and shows no pattern that would tell it from noise."
    white = min(float((residuals.white**2).mean()) ** 0.5, fit.error)
    return f"{size}. White noise gives {100 * white:.2g}%, and the rest is model error or coloured noise."


def _variances(fit: Fit) -> ndarray:
    """Return the weights' variances, with the free scales held, and the knot and width of each bend.

    A term's size trades against those with no change to the motion.
    """
    tunings = np.array([term.place == "tuning" for term in fit.terms], bool)
    held = np.eye(len(fit.vector))[tunings[fit.assembly.owner]]
    return (narrowed(fit.pinned_root, held / _HELD) ** 2).sum(1)


def _all_terms(fit: Fit) -> list[Term]:
    return list(dict.fromkeys([*fit.assembly.library.fixed, *fit.terms]))


def _sensors(fit: Fit, model: PortHamiltonian) -> Iterator[str]:
    signals = [*model.names.states, *model.names.inputs]
    for row, name in enumerate(model.names.sensors):
        own, curves = (
            [t for t in _all_terms(fit) if t.place == place and t.row == row] for place in ("sensor", "curve")
        )
        read = [signals[t.column - 1] for t in sorted(own) if t.column] + [
            _law(fit, t, signals) for t in own if t.nonlinear
        ]
        through = _listing(_law(fit, term, model.names.sensors) for term in curves)
        yield f"The sensor {name} reads {_listing(read) or 'a constant'}" + (
            f", through {through}." if curves else "."
        )


def _learned(fit: Fit) -> list[str]:
    library = fit.assembly.library
    return [role for role in _TITLES if role not in library.knowledge.known and (role != "G" or library.m)]


def _acts(role: str, terms: Sequence[Term], model: PortHamiltonian) -> str:
    states, inputs, terms = model.names.states, model.names.inputs, sorted(terms)
    if role == "J":
        return "couples " + _listing(f"{states[t.row]} with {states[t.column]}" for t in terms)
    if role == "R":
        return "loses energy through " + _listing(
            states[i] for t in terms for i in (t.shape.states if t.place in _LOSSES else [t.row])
        )
    return "feeds " + _listing(f"{inputs[term.column]} into {states[term.row]}" for term in terms)


def _law(fit: Fit, term: Term, names: Sequence[str]) -> str:
    shape, shapes = fit.assembly.shape(term, fit.vector), fit.assembly.library.shapes(term.place)
    of = _listing(names[i] for i in shape.states)
    mixed = f"a mix of {of}" if len(shape.states) > 1 else of
    if term.place in _LOSSES:
        law = "a loss with a change of slope" if shape.detail[1] else _POWERS_OF_EFFORT[shape.detail[3]]
        return f"{law} in the effort of {mixed}" + (", felt downstream" if term.place == "stage" else "")
    if shape.kind == "bend" and len(shape.states) > 1 and term.place != "H":
        return f"a change of slope along {mixed}"
    if shape.kind == "bend" and len(shape.states) > 1:
        return f"a spring {'with a change of slope' if shape.detail[1] else 'that stiffens'} along {mixed}"
    if shape.kind == "kernel":
        return f"a smooth function of {of} (length scale {shape.detail[0]:g} standard deviations)"
    if shape.kind == "bend":
        knot, side, _, power, _ = shape.detail
        where = float(shapes.centre[shape.states[0]] + knot * shapes.scale[shape.states[0]])
        return (
            f"a change of slope {'above' if side > 0 else 'below'} {of} = {where:.3g}"
            if side
            else f"|{of}|^{power:g}"
        )
    if len(shape.detail) > 1:
        return f"a polynomial of degree {len(shape.detail[0])} in {of}"
    variables = [
        name if centre == 0 else f"({name} {'−' if centre > 0 else '+'} {abs(centre):.3g})"
        for name, centre in zip(names, shapes.centre.tolist(), strict=True)
    ]
    variables += [f"{wave}({names[i]})" for i in shapes.angles for wave in ("cos", "sin")]
    factors = shape.detail[0]
    return "·".join(
        variables[v] + (f"^{factors.count(v)}" if factors.count(v) > 1 else "") for v in sorted(set(factors))
    )


def _listing(items: Iterable[str]) -> str:
    return listing(_shortened(items))


def _shortened(items: Iterable[str]) -> list[str]:
    words = list(dict.fromkeys(items))
    return [*words[:_LISTED], f"{len(words) - _LISTED} more"] if len(words) > 2 * _LISTED else words
