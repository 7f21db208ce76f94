"""What terms that a model does not have yet would do to dx/dt and y."""

from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor

from torchph.identification.evidence import Block, Fit
from torchph.identification.offers import NEW
from torchph.identification.shapes import ONE
from torchph.identification.terms import Assembly, Term
from torchph.solvers.jacobian import Sensitivity

# A term in an entry that is in use is largely imitated by its neighbours, which hides it from a quick look.
_BENEFIT_OF_DOUBT = 10.0


def candidate_columns(assembly: Assembly, at: Sensitivity, terms: Sequence[Term]) -> Tensor:
    """Return one column for each weight of each term, shaped (N, n + m, P).

    A new column of the factor of R gets the effect of its weight's square.
    """
    blocks = []
    for _, batch in groupby(terms, _kind):
        group = list(batch)
        functions, k, owner = _functions(assembly, at, group)
        if group[0].place == "H":
            blocks.append(at.energy(functions[..., k]) * assembly.vocabulary.unit(group[0]))
        else:
            columns, where = _entry_columns(assembly, at, group, owner)
            blocks.append(columns[..., where] * functions[:, None, k])
    return torch.cat(blocks, -1)


def shortlist(fit: Fit, blocks: Sequence[Block], offered: Sequence[Term], room: int) -> list[Term]:
    """Return the offers that best line up with the residual and have at most `room` weights, by kind."""
    assembly, terms = fit.assembly, sorted(offered, key=_kind)
    sizes = [assembly.vocabulary.size(term) for term in terms]
    if sum(sizes) <= room:
        return terms
    pulls = [_pull(block, fit.noise.weights) for block in blocks]
    scores = [
        s for _, group in groupby(terms, _kind) for s in _alignment(assembly, blocks, pulls, list(group))
    ]
    used = (
        {term[:3] for term in fit.terms}
        | {("H", 0, 0)}
        | {("R", t.row, NEW) for t in fit.terms if t.place == "R"}
    )
    for i, term in enumerate(terms):
        favoured = term[:3] in used or term.shape == ONE or term.place == "map"
        if term.shape.kind == "power" and sizes[i] > 1:
            scores[i] *= _BENEFIT_OF_DOUBT * sizes[i]
        scores[i] *= (_BENEFIT_OF_DOUBT if favoured else 1.0) / sizes[i] ** 0.5
    # A power that could replace a richer term adds nothing beside it, so its score says nothing.
    rich = [term for term in fit.terms if term.shape.kind != "power" or len(term.shape.detail) > 1]
    rivals = [i for i, term in enumerate(terms) if sizes[i] == 1 and _could_replace(term, rich)]
    first = sorted(rivals, key=lambda i: len(terms[i].shape.states))[: room // 2]
    kept = set()
    for i in dict.fromkeys(first + sorted(range(len(terms)), key=lambda i: -scores[i])):
        if sizes[i] <= room:
            kept.add(i)
            room -= sizes[i]
    return [term for i, term in enumerate(terms) if i in kept]


def _alignment(
    assembly: Assembly, blocks: Sequence[Block], pulls: list[Tensor], terms: list[Term]
) -> list[float]:
    """Return about how much of the cost each term's best weight would remove, with all others held."""
    scale, sums = assembly.vocabulary.scales.signals.pow(-2), []
    for block, pull in zip(blocks, pulls, strict=True):
        functions, k, owner = _functions(assembly, block.at, terms)
        if terms[0].place == "H":
            functions, transfer = functions.flatten(0, 1), block.at.transfer
            along = ((pull[:, None] @ transfer).flatten() @ functions)[k]
            size = ((scale @ transfer.square()).flatten() @ functions.square())[k]
        else:
            columns, where = _entry_columns(assembly, block.at, terms, owner)
            along = (functions.mT @ (pull[:, None] @ columns)[:, 0])[k, where]
            size = (functions.square().mT @ (scale @ columns.square()))[k, where]
        sums.append(torch.stack([along, size]))
    along, size = torch.stack(sums).sum(0)
    index = torch.tensor(owner, device=size.device)
    return size.new_zeros(len(terms)).scatter_reduce(0, index, along**2 / (size + 1e-300), "amax").tolist()


def _could_replace(term: Term, others: Sequence[Term]) -> bool:
    return term.shape.kind == "power" and any(
        term[:2] == other[:2] and set(term.shape.states) <= set(other.shape.states) for other in others
    )


def _kind(term: Term) -> tuple[str, bool]:
    return term.place, term.column == NEW


def _pull(block: Block, weights: Tensor) -> Tensor:
    """Return the gradient of the cost in (dx, y) at the block's points."""
    zero = torch.zeros_like(block.at.prediction)[..., None]
    return torch.func.vjp(block.push, zero)[1]((block.residual * weights.square())[..., None])[0][..., 0]


def _functions(assembly: Assembly, at: Sensitivity, terms: list[Term]) -> tuple[Tensor, list[int], list[int]]:
    """Return the functions at unit size (for H, their gradients), and each weight's function and term."""
    place = terms[0].place
    shapes = assembly.vocabulary.shapes(place)
    basis, places = shapes.basis(term.shape for term in terms)
    norms = shapes.norms(places)
    values = basis.gradient(at.x) if place == "H" else basis(at.u if place == "map" else at.x)
    values = values * values.new_tensor([norm for shape in places for norm in norms[shape]])
    k = [function for term in terms for function in places[term.shape]]
    owner = [i for i, term in enumerate(terms) for _ in places[term.shape]]
    return values.square() if terms[0].column == NEW else values, k, owner


def _entry_columns(
    assembly: Assembly, at: Sensitivity, terms: list[Term], owner: list[int]
) -> tuple[Tensor, list[int]]:
    """Return the columns of a constant of order one in each entry, and which of them each weight has."""
    entries = list(dict.fromkeys(term._replace(shape=ONE) for term in terms))
    number = {(entry.row, entry.column): i for i, entry in enumerate(entries)}
    return _constant_columns(assembly, at, entries), [number[terms[i].row, terms[i].column] for i in owner]


def _constant_columns(assembly: Assembly, at: Sensitivity, entries: list[Term]) -> Tensor:
    place, new = _kind(entries[0])
    packed = assembly.columns if place == "R" else {}
    a, b = torch.tensor([(t.row, packed.get(t.column, t.column)) for t in entries], device=at.x.device).mT
    unit = at.x.new_tensor([assembly.vocabulary.unit(entry) for entry in entries]).expand(len(at.x), -1)
    if new:
        return at.diagonal_loss(unit.square(), a)
    if place == "bowl":
        return at.bowl(assembly.free.parts[0], a, b) * unit[0]  # type: ignore[arg-type]
    if place == "offset":
        return at.output_offset(a) * unit[0]
    if place == "map":
        return at.input_map(unit, a)
    return {"J": at.interconnection, "R": at.dissipation, "G": at.input_matrix}[place](unit, a, b)
