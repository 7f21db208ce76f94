"""Linear models as lists of terms, for the search to start from."""

import torch
from torch import Tensor

from torchph.data import Samples
from torchph.identification.terms import Term, Vocabulary
from torchph.model.learned import Expansion
from torchph.solvers.linear_start import fit_linear
from torchph.solvers.scales import wrapped

Table = dict[Term, tuple[Tensor, float]]


def linear_terms(vocabulary: Vocabulary, samples: Samples, *, coupled: bool) -> Table:
    """Return the terms of a linear fit. Unless `coupled`, each state stores and loses energy by itself."""
    brief, scales, n = vocabulary.brief, vocabulary.scales, vocabulary.n
    angles, eye = list(brief.angles), torch.eye(n, dtype=torch.bool, device=samples.x.device)
    free = dict(brief.allowed) | {"H": eye | coupled}
    free["H"][angles], free["H"][:, angles] = eye[angles], eye[:, angles]
    if "R" in free:
        free["R"] = _cliques(free["R"] & (eye | coupled))
    local = samples[:]
    local.x = wrapped(samples.x, scales.centre, angles)
    model = fit_linear(local, brief.known, scales, free)

    table: Table = {}
    for role, part in model.parts.items():
        if role not in brief.known and isinstance(part, Expansion):
            for k, a, b in part.gain.nonzero().tolist():
                term = Term("bowl", k, a) if role == "H" else Term(role, a, b)
                table[term] = (part.weight.detach()[k, a, b, None], 1.0)
    for i in angles if "H" not in brief.known else ():
        # A spring about θ₀ becomes gravity, −k cos(θ − θ₀).
        shift, root = table.pop(Term("bowl", 0, i))[0], table.pop(Term("bowl", i + 1, i))[0]
        rest = scales.centre[i] - (shift / root).nan_to_num().clamp(-1, 1) * scales.state[i]
        waves = [shape for shape in vocabulary.energies.powers(1, 1) if shape.states == (i,)]
        norms = vocabulary.energies.norms(waves)
        for shape, share in zip(waves, (rest.cos(), rest.sin()), strict=False):
            weight = -(root / scales.state[i]).square() * share / norms[shape][0]
            table[Term("H", 0, 0, shape)] = (weight, 1.0)
    return table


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
