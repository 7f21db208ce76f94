"""What the search chose, in an engineer's words."""

from collections.abc import Iterable, Iterator, Sequence

import torch

from torchph.identification.evidence import Fit
from torchph.identification.shapes import EXACT_ROWS, ONE
from torchph.identification.terms import Term
from torchph.model import PortHamiltonian

_TITLES = {
    "H": "The energy H",
    "J": "The interconnection J",
    "R": "The dissipation R",
    "G": "The input matrix G",
}
_HOLDS = {"zero": "held constant", "linear": "joined by straight lines", "cubic": "joined by a cubic spline"}
_LISTED = 12


def depends_on(fit: Fit, states: Sequence[str]) -> dict[str, list[str]]:
    """Return the states that each learned part varies with."""
    found: dict[str, set[int]] = {role: set() for role in _learned(fit)}
    for term in fit.terms:
        if term.place == "bowl" and term.row:
            found["H"].add(term.row - 1)
        elif term.place in found:
            found[term.place].update(term.shape.states)
    return {role: [states[i] for i in sorted(indices)] for role, indices in found.items()}


def structure(fit: Fit, model: PortHamiltonian) -> Iterator[str]:
    """Yield one sentence for each part."""
    states, varies = model.names.states, depends_on(fit, model.names.states)
    for role, title in _TITLES.items():
        terms = [term for term in fit.terms if term.place == role]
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


def choices(fit: Fit, model: PortHamiltonian, *, hold_given: bool | None) -> Iterator[str]:
    """Yield the other decisions. `hold_given` is None for samples, which have no hold."""
    vocabulary, names = fit.assembly.vocabulary, model.names
    features = "exact features" if len(vocabulary.matrices.x) <= EXACT_ROWS else "Nyström features"
    needed = any(term.shape.kind == "kernel" for term in fit.terms)
    yield (
        f"The evidence kept {len(fit.terms)} terms with {len(fit.vector)} weights. Kernels, through "
        f"{vocabulary.brief.features or features}, were {'' if needed else 'not '}needed."
    )
    level = "one level of noise, relative to their size" if fit.noise.shared else "their own levels of noise"
    yield f"The signals have {level}. The residual is {100 * fit.error:.2g}% of their size."
    if hold_given is not None and model.n_inputs:
        reason = "as given" if hold_given else "which fits best"
        yield f"Between rows the input is {_HOLDS[model.hold]} (hold {model.hold}), {reason}."
    if mapped := [term for term in fit.terms if term.place == "map"]:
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
    vocabulary, names = fit.assembly.vocabulary, model.names
    known, with_y = vocabulary.brief.known, vocabulary.brief.with_y
    anchors = [role for role in "JR" if role in known and known[role](vocabulary.matrices.x).any()]
    if "H" not in known and not with_y and not anchors:
        yield (
            "The scale of the energy. With no output y and no known J or R, the data fixes only (J − R) ∇H, "
            "so H, y and all powers are known up to one positive factor."
        )
    if "H" not in known and not {"J", "R"} <= set(known) and model.n_states > model.n_inputs * with_y:
        yield "The split between H, J and R. Others can give the same motion; this is the simplest found."
    if model.n_hidden and not known:
        hidden = _listing(names.states[-model.n_hidden :])
        yield f"The meaning of {hidden}. A hidden state can be shifted, rescaled or mixed with others."
    for shapes, signals in ((vocabulary.matrices, names.states), (vocabulary.commands, names.inputs)):
        still = [
            name for name, column in zip(signals, shapes.x.mT, strict=False) if (column == column[0]).all()
        ]
        if still:
            yield f"The effect of {_listing(still)}, which never changed in the data."
    loose = torch.zeros_like(fit.precision).index_add(0, fit.assembly.owner, fit.covariance.diagonal())
    sizes = torch.zeros_like(fit.precision).index_add(0, fit.assembly.owner, fit.vector.square())
    weak = [t for t, a, b in zip(fit.terms, loose, sizes, strict=True) if t.shape != ONE and a > b / 9]
    for role in ("H", "J", "R", "G"):
        if laws := _listing(_law(fit, term, names.states) for term in weak if term.place == role):
            yield f"The size of {laws} in {role}, which is uncertain by more than a third."


def _learned(fit: Fit) -> list[str]:
    vocabulary = fit.assembly.vocabulary
    return [role for role in _TITLES if role not in vocabulary.brief.known and (role != "G" or vocabulary.m)]


def _acts(role: str, terms: Sequence[Term], model: PortHamiltonian) -> str:
    states, inputs, terms = model.names.states, model.names.inputs, sorted(terms)
    if role == "J":
        return "couples " + _listing(f"{states[t.row]} with {states[t.column]}" for t in terms)
    if role == "R":
        return "loses energy through " + _listing(states[term.row] for term in terms)
    return "feeds " + _listing(f"{inputs[term.column]} into {states[term.row]}" for term in terms)


def _law(fit: Fit, term: Term, names: Sequence[str]) -> str:
    shape, shapes = term.shape, fit.assembly.vocabulary.shapes(term.place)
    of = _listing(names[i] for i in shape.states)
    if shape.kind == "kernel":
        return f"a smooth function of {of} (length scale {shape.detail[0]:g} standard deviations)"
    if shape.kind == "bend":
        knot, side, _, power = shape.detail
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
    words = _shortened(items)
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _shortened(items: Iterable[str]) -> list[str]:
    words = list(dict.fromkeys(items))
    return [*words[:_LISTED], f"{len(words) - _LISTED} more"] if len(words) > 2 * _LISTED else words
