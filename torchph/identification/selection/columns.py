"""What terms that a model does not have yet would do to its residual."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchph.identification.selection.evidence import Block, Fit, Readings
from torchph.identification.terms.assembly import Assembly
from torchph.identification.terms.shapes import ONE
from torchph.identification.terms.term import NEW, Term
from torchph.model.learned import EnergySum
from torchph.model.resistors import conductance
from torchph.solvers.jacobian import Sensitivity

# A term in an entry that is in use is largely imitated by its neighbours, which hides it from a quick look.
_BENEFIT_OF_DOUBT = 10.0
# Terms of the sensors act on the residual directly, so they are ranked apart, for this share of the room.
_SENSORS_SHARE = 0.3


class _Columns(NamedTuple):
    """Column p is functions[:, function[p]] times entries[..., entry[p]], and belongs to the term owner[p].

    `functions` is (N, F) and `entries` is (N, signals, E).
    """

    functions: Tensor
    function: list[int]
    entries: Tensor
    entry: list[int]
    owner: list[int]

    def whole(self) -> Tensor:
        return self.entries[..., self.entry] * self.functions[:, None, self.function]

    def sums(self, pull: Tensor, scale: Tensor) -> Tensor:
        """Return each column's product with `pull` (N, signals), and its squared size under `scale`."""
        along = self.functions.mT @ (pull[:, None] @ self.entries)[:, 0]
        size = self.functions.square().mT @ (scale[..., None, :] @ self.entries.square())[:, 0]
        return torch.stack([along, size])[:, self.function, self.entry]


def candidate_columns(assembly: Assembly, block: Block, terms: Sequence[Term]) -> Tensor:
    """Return one column of the residual for each weight of each term, shaped (rows, channels, P).

    The terms are in the order that `shortlist` gives. A term that is squared gets the effect of its square.
    """
    moving: list[Tensor] = []
    sensed: list[Tensor] = []
    for (direct, place, _), batch in groupby(terms, _kind):
        group = list(batch)
        if place == "H":
            gradients, function, _ = _functions(assembly, block.at.x, group)
            units = gradients.new_tensor(
                [assembly.library.unit(t) for t in group for _ in range(assembly.library.size(t))]
            )
            moving.append(block.at.energy(gradients[..., function] * units))
        else:
            (sensed if direct else moving).append(_columns(assembly, block, group).whole())
    pushed = [block.push(torch.cat(moving, -1))] if moving else []
    if sensed and block.readings:
        pushed.append(block.readings.observe(torch.cat(sensed, -1)))
    return torch.cat(pushed, -1) if len(pushed) > 1 else pushed[0]


def shortlist(fit: Fit, blocks: Sequence[Block], offered: Sequence[Term], room: int) -> list[Term]:
    """Return the candidates that best line up with the residual and have at most `room` weights, by kind."""
    terms = sorted(offered, key=_kind)
    moving, sensed = ([term for term in terms if _kind(term)[0] == direct] for direct in (False, True))
    own = int(room * (_SENSORS_SHARE if moving else 1.0))
    sensed = _best(fit, blocks, sensed, own)
    return _best(fit, blocks, moving, room - sum(map(fit.assembly.library.size, sensed))) + sensed


def _best(fit: Fit, blocks: Sequence[Block], terms: list[Term], room: int) -> list[Term]:
    sizes = [fit.assembly.library.size(term) for term in terms]
    if sum(sizes) <= room:
        return terms
    pulls = [block.residual * fit.tensor(fit.noise.emphasis**2) for block in blocks]
    ways = (block.readings.pull if block.readings and _kind(terms[0])[0] else block.pull for block in blocks)
    pulls = [way(pull) for way, pull in zip(ways, pulls, strict=True)]
    scores = [s for _, group in groupby(terms, _kind) for s in _alignment(fit, blocks, pulls, list(group))]
    used = {term[:3] for term in fit.terms} | {("H", 0, 0), ("resistor", 0, 0), ("stage", 0, 0)}
    used |= {("R", t.row, NEW) for t in fit.terms if t.place == "R"}
    for i, term in enumerate(terms):
        favoured = term[:3] in used or term.shape == ONE or term.place in ("map", "curve")
        if term.shape.kind == "power" and sizes[i] > 1:
            scores[i] *= _BENEFIT_OF_DOUBT * sizes[i]
        scores[i] *= (_BENEFIT_OF_DOUBT if favoured else 1.0) / sizes[i] ** 0.5
    # A power that could replace a richer term adds nothing beside it, so its score says nothing.
    rich = [t for t in fit.terms if t.nonlinear and (t.shape.kind != "power" or len(t.shape.detail) > 1)]
    rivals = [i for i, term in enumerate(terms) if sizes[i] == 1 and _could_replace(term, rich)]
    first = sorted(rivals, key=lambda i: len(terms[i].shape.states))[: room // 2]
    if fit.assembly.library.tuned:
        first = [i for i, term in enumerate(terms) if term.shape == ONE][: room // 3] + first[: room // 4]
    kept = set()
    for i in dict.fromkeys(first + sorted(range(len(terms)), key=lambda i: -scores[i])):
        if sizes[i] <= room:
            kept.add(i)
            room -= sizes[i]
    return [term for i, term in enumerate(terms) if i in kept]


def _alignment(fit: Fit, blocks: Sequence[Block], pulls: list[Tensor], terms: list[Term]) -> list[float]:
    """Return about how much of the cost each term's best weight would remove, with all others held."""
    assembly = fit.assembly
    scale = assembly.library.scales.signals.pow(-2)

    def sums(pair: tuple[Block, Tensor]) -> tuple[Tensor, list[int]]:
        block, pull = pair
        if terms[0].place == "H":
            gradients, function, owner = _functions(assembly, block.at.x, terms)
            gradients, transfer = gradients.flatten(0, 1), block.at.transfer
            along = (pull[:, None] @ transfer).flatten() @ gradients
            size = (scale @ transfer.square()).flatten() @ gradients.square()
            return torch.stack([along, size])[:, function], owner
        columns, weights = _columns(assembly, block, terms), scale
        if block.readings and _kind(terms[0])[0]:
            emphasis = block.readings.emphasis
            last = slice(-emphasis.shape[1], None)
            pull, weights = (
                pull[:, last] * emphasis,
                (emphasis * fit.tensor(fit.noise.emphasis)[last]).square(),
            )
        return columns.sums(pull, weights), columns.owner

    parts, (owner, *_) = zip(
        *fit.residual.workers.split(sums, list(zip(blocks, pulls, strict=True))), strict=True
    )
    along, size = torch.stack(parts).sum(0)
    index = torch.tensor(owner, device=size.device)
    return size.new_zeros(len(terms)).scatter_reduce(0, index, along**2 / (size + 1e-300), "amax").tolist()


def _could_replace(term: Term, others: Sequence[Term]) -> bool:
    return term.shape.kind == "power" and any(
        term[:2] == other[:2] and set(term.shape.states) <= set(other.shape.states) for other in others
    )


def _kind(term: Term) -> tuple[bool, str, bool]:
    """Terms of one kind are evaluated together. The first entry tells those of the sensors."""
    special = term.column == NEW or (term.place == "sensor" and term.shape == ONE)
    return term.place in ("sensor", "curve"), term.place, special


def _columns(assembly: Assembly, block: Block, terms: list[Term]) -> _Columns:
    at, place = block.at, terms[0].place
    if place in ("resistor", "stage"):
        return _resistor_columns(assembly, at, terms)
    if block.readings and place in ("sensor", "curve"):
        return _sensor_columns(assembly, block.readings, terms)
    functions, function, owner = _functions(assembly, at.u if place == "map" else at.x, terms)
    entries = list(dict.fromkeys(term[:3] for term in terms))
    number = {entry: i for i, entry in enumerate(entries)}
    constants = _constant_columns(assembly, at, [Term(*entry) for entry in entries])
    return _Columns(functions, function, constants, [number[terms[i][:3]] for i in owner], owner)


def _functions(assembly: Assembly, points: Tensor, terms: list[Term]) -> tuple[Tensor, list[int], list[int]]:
    """Return the functions at unit size (for H, their gradients), and each weight's function and term."""
    place = terms[0].place
    shapes = assembly.library.shapes(place)
    basis, places = shapes.basis(term.shape for term in terms)
    norms = shapes.norms(places)
    values = basis.gradient(points) if place == "H" else basis(points)
    values = values * values.new_tensor([norm for shape in places for norm in norms[shape]])
    function = [k for term in terms for k in places[term.shape]]
    owner = [i for i, term in enumerate(terms) for _ in places[term.shape]]
    return values.square() if terms[0].column == NEW else values, function, owner


def _constant_columns(assembly: Assembly, at: Sensitivity, entries: list[Term]) -> Tensor:
    _, place, new = _kind(entries[0])
    packed = assembly.columns if place == "R" else {}
    a, b = torch.tensor([(t.row, packed.get(t.column, t.column)) for t in entries], device=at.x.device).mT
    unit = at.x.new_tensor([assembly.library.unit(entry) for entry in entries]).expand(len(at.x), -1)
    if new:
        return at.diagonal_loss(unit.square(), a)
    if place == "bowl":
        H: Any = assembly.model.parts["H"]
        return at.bowl(H.terms[0] if isinstance(H, EnergySum) else H, a, b) * unit[0]
    if place == "offset":
        return at.output_offset(a) * unit[0]
    if place == "map":
        return at.input_map(unit, a)
    return {"J": at.interconnection, "R": at.dissipation, "G": at.input_matrix}[place](unit, a, b)


def _resistor_columns(assembly: Assembly, at: Sensitivity, terms: list[Term]) -> _Columns:
    library, signals = assembly.library, at.prediction.shape[1]
    w = at.x.new_tensor([term.shape.detail[4] for term in terms])
    effort = at.effort @ w.mT
    flows = effort * conductance(effort, *at.x.new_tensor([term.shape.detail[:4] for term in terms]).mT)
    if terms[0].place == "resistor":
        ways = w.mT * w.new_tensor([library.unit(term) for term in terms]).square()
        owner = entry = list(range(len(terms)))
    else:
        ways, fed = library.scales.flow.diag(), [library.downstream(term.shape) for term in terms]
        owner, entry = [k for k, own in enumerate(fed) for _ in own], [i for own in fed for i in own]
    entries = torch.nn.functional.pad(-ways, (0, 0, 0, signals - library.n)).expand(len(effort), -1, -1)
    return _Columns(flows, owner, entries, entry, owner)


def _sensor_columns(assembly: Assembly, readings: Readings, terms: list[Term]) -> _Columns:
    library, curved = assembly.library, terms[0].place == "curve"
    if terms[0].shape == ONE:
        sensed = library.sensed
        functions = torch.nn.functional.pad((readings.xv - sensed.centre) / sensed.scale, (1, 0), value=1.0)
        function, owner = [term.column for term in terms], list(range(len(terms)))
    else:
        functions, function, owner = _functions(assembly, readings.readouts if curved else readings.xv, terms)
    functions = functions[:, function] * functions.new_tensor([library.unit(terms[i]) for i in owner])
    entries = (torch.ones_like(readings.slopes) if curved else readings.slopes).diag_embed()
    return _Columns(functions, list(range(len(owner))), entries, [terms[i].row for i in owner], owner)
