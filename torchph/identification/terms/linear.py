"""Linear models as lists of terms, for the search to start from."""

import torch
from torch import Tensor

from torchph.data import Samples
from torchph.data.angles import wrapped
from torchph.identification.terms.library import TermLibrary
from torchph.identification.terms.term import Table, Term
from torchph.model.learned import Expansion
from torchph.solvers.linear_start import fit_linear

Pattern = dict[str, Tensor]
_FULL_STATES = 6


def patterns(library: TermLibrary, samples: Samples) -> list[Pattern]:
    """Return the kinds of linear model to start from. Each masks the entries of some parts.

    They are: positions with their momenta, if the data shows any; a separate store and loss for each
    state; and no mask at all, which has about n² weights in each part and so suits only a few states.
    """
    n, found = library.n, []
    eye = torch.eye(n, dtype=torch.bool, device=samples.x.device)
    if n > 3 and (pairs := _rates(samples)):
        positions, momenta = (eye[list(side)].any(0) for side in zip(*pairs, strict=True))
        J = ~positions & ~positions[:, None] & ~(momenta & momenta[:, None])
        for a, b in pairs:
            J[a, b] = J[b, a] = True
        H = eye | (positions & positions[:, None])
        found.append({"H": H, "J": J, "R": eye & ~positions, "G": ~positions[:, None]})
    if n <= _FULL_STATES or not found:
        found.append({"H": eye, "R": eye})
    return [*found, {}] if 1 < n <= _FULL_STATES else found


def linear_terms(library: TermLibrary, samples: Samples, pattern: Pattern) -> Table:
    """Return the terms of the best linear model that has zeros wherever the pattern or the user says."""
    knowledge, scales, n = library.knowledge, library.scales, library.n
    angles, eye = list(knowledge.angles), torch.eye(n, dtype=torch.bool, device=samples.x.device)
    allowed = dict(knowledge.allowed) | {"H": torch.ones_like(eye)}
    free = {role: mask & pattern.get(role, True) for role, mask in allowed.items()}
    free["H"][angles], free["H"][:, angles] = eye[angles], eye[:, angles]
    if "R" in free:
        free["R"] = _cliques(free["R"])
    local = samples[:]
    local.x = wrapped(samples.x, scales.centre, angles)
    if local.u is not None:
        local.u = local.u - library.operating_point
    model = fit_linear(local, knowledge.known, scales, free)

    table: Table = {}
    for role, part in model.parts.items():
        if role not in knowledge.known and isinstance(part, Expansion):
            for k, a, b in part.gain.nonzero().tolist():
                term = Term("bowl", k, a) if role == "H" else Term(role, a, b)
                table[term] = (part.weight.detach()[k, a, b, None], 1.0)
    for i in angles if "H" not in knowledge.known else ():
        # A spring about θ₀ becomes gravity, −k cos(θ − θ₀).
        shift, root = table.pop(Term("bowl", 0, i))[0], table.pop(Term("bowl", i + 1, i))[0]
        rest = scales.centre[i] - (shift / root).nan_to_num().clamp(-1, 1) * scales.state[i]
        waves = [shape for shape in library.energies.powers(1, 1) if shape.states == (i,)]
        norms = library.energies.norms(waves)
        for shape, share in zip(waves, (rest.cos(), rest.sin()), strict=False):
            weight = -(root / scales.state[i]).square() * share / norms[shape][0]
            table[Term("H", 0, 0, shape)] = (weight, 1.0)
    return table


def _rates(samples: Samples) -> list[tuple[int, int]]:
    """Return the pairs (a, b) in which dx[a] is all but proportional to x[b]. No state is in two."""
    n = samples.n_states
    match = torch.cat([samples.dx, samples.x], 1).mT.corrcoef()[:n, n:].nan_to_num().abs().fill_diagonal_(0)
    pairs = []
    while match.max() > 0.98:
        a, b = divmod(int(match.argmax()), n)
        pairs.append((a, b))
        match[[a, b]] = match[:, [a, b]] = 0
    return pairs


def _cliques(allowed: Tensor) -> Tensor:
    """Return a triangular pattern for L such that L Lᵀ is zero wherever R must be."""
    free, pattern = allowed.tolist(), torch.zeros_like(allowed)
    for column in range(len(free)):
        rows: list[int] = []
        for a in range(column, len(free)):
            if free[a][a] and free[column][column] and all(free[a][b] for b in rows):
                rows.append(a)
        pattern[rows, column] = True
    return pattern
