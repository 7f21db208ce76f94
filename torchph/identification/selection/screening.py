"""Which terms to add, drop or exchange, judged on the linearised fit. The search then tries them for real."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from torchph.fitting.workers import aside
from torchph.identification.selection.columns import candidate_columns, shortlist
from torchph.identification.selection.evidence import Fit, moments_of
from torchph.identification.terms.candidates import BENDS, Scope, candidates
from torchph.identification.terms.laws import laws
from torchph.identification.terms.term import Term

# Candidates are judged on a matrix of at most this many numbers.
_NUMBERS = 6_000_000
_FINALISTS = 60
_RELEASES = 40


class Move(NamedTuple):
    """A change of terms, and the fall of the score that it promises. `add` gives each term's precision."""

    gain: float
    add: dict[Term, float]
    drop: tuple[Term, ...] = ()


def removals(fit: Fit, spared: set[Term]) -> list[tuple[Term, ndarray]]:
    """Return terms that do not pay for themselves, worst first, each with the vector once it has gone."""
    covariance, vector, prior = map(torch.from_numpy, (fit.pinned_covariance, fit.vector, fit.prior))
    spans, library = _spans(fit.assembly.sizes), fit.assembly.library
    left = [k for k, term in enumerate(fit.terms) if not library.permanent(term) and term not in spared]
    costs, precision = fit.charges(fit.terms), fit.precision.tolist()
    found = []
    while left:
        variance = covariance.diagonal().clamp_min(1e-300)
        single = ((vector.square() / variance + (prior * variance).log()) / 2).tolist()
        worth = {}
        for k in left:
            span = spans[k]
            if span.stop - span.start == 1:
                worth[k] = single[span.start] - costs[k]
            else:
                whiten, volume = _whitener(covariance[span, span], precision[k])
                worth[k] = (float((whiten @ vector[span]).square().sum()) + volume) / 2 - costs[k]
        k = min(left, key=worth.__getitem__)
        if not worth[k] < 0:
            break
        left.remove(k)
        whiten, _ = _whitener(covariance[spans[k], spans[k]], precision[k])
        pull = covariance[:, spans[k]] @ whiten.mT
        vector, covariance = vector - pull @ (whiten @ vector[spans[k]]), covariance - pull @ pull.mT
        found.append((fit.terms[k], vector.numpy()))
    return found


class Screening:
    """The linearised fit, widened by the offered terms that line up best with its residual."""

    @aside()
    def __init__(self, fit: Fit, scope: Scope) -> None:
        blocks, weights, library = list(fit.blocks()), fit.tensor(fit.noise.emphasis), fit.assembly.library
        more = []
        if library.tuned:
            fit = fit.with_moments(moments_of(blocks))
            effort = torch.cat([block.at.effort for block, _ in blocks])
            more = laws(fit.assembly, fit.vector, effort) if scope.rung >= BENDS else []
        offered = candidates(library, fit.terms, scope, more)
        self._empty = not offered
        if self._empty:
            return
        room = max(_NUMBERS // sum(block.at.prediction.numel() for block, _ in blocks), 150)
        terms = shortlist(fit, [block for block, _ in blocks], offered, room)
        pushed = fit.residual.workers.split(
            lambda pair: candidate_columns(fit.assembly, pair[0], terms), blocks
        )
        new = (torch.cat(pushed) * weights[:, None]).flatten(0, 1)
        old = (torch.cat([jacobian for _, jacobian in blocks]) * weights[:, None]).flatten(0, 1)
        residual = (torch.cat([block.residual for block, _ in blocks]) * weights).flatten()
        # What the present weights can imitate is taken out explicitly. A difference of Gram matrices
        # would lose the little that is left to rounding.
        root, self._vector, self._prior = map(fit.tensor, (fit.pinned_root, fit.vector, fit.prior))
        self._imitation, self._covariance = root @ (root.mT @ (old.mT @ new)), root @ root.mT
        unlike = new.addmm_(old, self._imitation, alpha=-1)
        priors = torch.cat([self._prior.sqrt().diag(), fit.tensor(fit.pins)])
        self._left = torch.cat([unlike, -priors @ self._imitation]).mT.contiguous()
        self._pull = -self._left @ torch.cat(
            [residual, self._prior.sqrt() * self._vector, residual.new_zeros(len(fit.pins))]
        )
        self._fit, self._judge = fit, _Judge(fit, terms)
        self._rows = dict(zip(fit.terms, _numbered(fit.assembly.sizes, residual), strict=True))

    def moves(self) -> list[Move]:
        """Return promising additions and exchanges, best first."""
        if self._empty:
            return []
        fit, judge = self._fit, self._judge
        grams = judge.grams(self._left)
        found = judge.moves(grams, self._pull, count=_FINALISTS)
        if finalists := [term for move in found for term in move.add]:
            index = torch.cat([judge.columns[term] for term in finalists])
            found += _together(fit, finalists, self._left[index], self._pull[index])
        for dropped in _releases(fit):
            rows, whiten, volume = self._release(dropped)
            regained, lost = whiten @ self._imitation[rows], whiten @ self._vector[rows]
            refund = sum(fit.charges(dropped)) - volume / 2
            wider = [gram + more for gram, more in zip(grams, judge.grams(regained.mT), strict=True)]
            swaps = judge.moves(wider, self._pull + lost @ regained, count=2, lost=float(lost @ lost))
            found += [Move(move.gain + refund, move.add, dropped) for move in swaps]
        return sorted(found, key=lambda move: -round(move.gain, 3))

    def weights(self, move: Move) -> tuple[ndarray, dict[Term, Tensor]]:
        """Return the present vector and the new terms' weights as the linearised fit would set them."""
        columns = [self._judge.columns[term] for term in move.add]
        index, sizes = torch.cat(columns), [len(own) for own in columns]
        prior = torch.cat(
            [torch.full_like(self._pull[own], p) for own, p in zip(columns, move.add.values(), strict=True)]
        )
        gram, pull = self._left[index] @ self._left[index].mT + prior.diag(), self._pull[index]
        imitation, vector = self._imitation[:, index], self._vector
        if move.drop:
            rows, whiten, _ = self._release(move.drop)
            regained, lost, spread = (
                whiten @ imitation[rows],
                whiten @ vector[rows],
                self._covariance[:, rows] @ whiten.mT,
            )
            gram, pull = gram + regained.mT @ regained, pull + lost @ regained
            imitation, vector = imitation - spread @ regained, vector - spread @ lost
        whiten, _ = _whitener(gram, 1.0)
        new = whiten.mT @ (whiten @ pull)
        added = dict(zip(move.add, new.split(sizes), strict=True))
        vector = vector - imitation @ new
        return vector.cpu().numpy(), {t: w.abs().sqrt() if t.squared else w for t, w in added.items()}

    def _release(self, dropped: Sequence[Term]) -> tuple[Tensor, Tensor, float]:
        rows = torch.cat([self._rows[term] for term in dropped])
        return rows, *_whitener(self._covariance[rows][:, rows], self._prior[rows])


class _Judge:
    """Scores many candidate terms at once, in batches of equal size."""

    def __init__(self, fit: Fit, terms: Sequence[Term]) -> None:
        library, like = fit.assembly.library, fit.assembly.library.scales.state
        sizes = [library.size(term) for term in terms]
        self.columns = dict(zip(terms, _numbered(sizes, like), strict=True))
        by_size = defaultdict(list)
        for term, size in zip(terms, sizes, strict=True):
            by_size[size].append(term)
        self.terms = [term for batch in by_size.values() for term in batch]
        self.index = [torch.stack([self.columns[term] for term in batch]) for batch in by_size.values()]
        self.costs = like.new_tensor(fit.charges(self.terms))
        self.most = like.new_tensor([library.precision_limits(term)[1] for term in self.terms])
        self.squared = torch.tensor([term.squared for term in self.terms], device=like.device)
        self.grid = torch.logspace(-3, 12, 22).to(like)
        self.count, self.cost = float(fit.noise.effective * fit.noise.counts.sum()), fit.cost

    def grams(self, columns: Tensor) -> list[Tensor]:
        blocks = (columns[index] for index in self.index)
        return [block @ block.mT if block.shape[1] > 1 else block.square().sum(-1, True) for block in blocks]

    def moves(self, grams: list[Tensor], pull: Tensor, *, count: int, lost: float = 0.0) -> list[Move]:
        """Return the best single additions. `lost` is a rise of the cost that comes with each of them."""
        gains, precisions, means, start = [], [], [], 0
        for gram, index in zip(grams, self.index, strict=True):
            if index.shape[1] == 1:
                values, along = gram[..., 0], pull[index]
            else:
                values, vectors = torch.linalg.eigh(gram)
                values, along = values.clamp_min(0), (pull[index][:, None] @ vectors)[:, 0]
            grid = self.grid.minimum(self.most[start : start + len(index), None])
            total = values[:, None] + grid[..., None]
            explained = (along.square()[:, None] / total).sum(-1) - lost
            # The noise level falls with the cost, which is what makes a near-perfect term stand out.
            gain = -self.count * (1 - explained / max(self.cost, self.count / 2)).clamp_min(1e-6).log()
            gain, best = (gain - (total / grid[..., None]).log().sum(-1)).max(1)
            precision = grid.gather(1, best[:, None])
            gains.append(gain / 2)
            precisions.append(precision[:, 0])
            means.append((along / (values + precision))[:, 0])
            start += len(index)
        mean, precision = torch.cat(means), torch.cat(precisions)
        gain = (torch.cat(gains) - self.costs).masked_fill(self.squared & (mean <= 0), -math.inf)
        # Rounding must not break a tie between equal terms, or the choice would depend on the units.
        gain, order = (
            gain.nan_to_num(-1e30, neginf=-1e30).round(decimals=3).sort(descending=True, stable=True)
        )
        leading = zip(gain[:count].tolist(), order[:count].tolist(), strict=True)
        return [Move(value, {self.terms[k]: float(precision[k])}) for value, k in leading if value > -1e29]


def _together(fit: Fit, terms: list[Term], columns: Tensor, pull: Tensor) -> list[Move]:
    """Choose several terms greedily, each for what the earlier ones leave unexplained."""
    judge, gram = _Judge(fit, terms), columns @ columns.mT
    chosen: list[Move] = []
    while len(chosen) < 2 * fit.order + 2:
        moves = judge.moves([gram[i[:, :, None], i[:, None]] for i in judge.index], pull, count=1)
        if not moves or moves[0].gain < max(2.0, 0.1 * chosen[0].gain if chosen else 0.0):
            break
        chosen.append(moves[0])
        ((term, precision),) = moves[0].add.items()
        index = judge.columns[term]
        own = gram[index][:, index] + precision * torch.eye(len(index)).to(gram)
        # What the earlier terms leave of this one may be only rounding, which further steps would blow up.
        if torch.linalg.cholesky_ex(own).info:
            break
        whiten, _ = _whitener(own, 1.0)
        spread, along = gram[:, index] @ whiten.mT, whiten @ pull[index]
        gram, pull = gram - spread @ spread.mT, pull - spread @ along
        judge.cost = max(judge.cost - float(along @ along), 1e-3 * fit.cost)
        judge.costs[judge.terms.index(term)] = math.inf
    added = {term: row for move in chosen for term, row in move.add.items()}
    return [Move(sum(move.gain for move in chosen), added)] if len(chosen) > 1 else []


def _releases(fit: Fit) -> list[tuple[Term, ...]]:
    """Return the sets of terms that one new term might replace: each alone, and those on the same states."""
    terms, permanent = fit.terms, fit.assembly.library.permanent
    shaped = [term for term in terms if term.nonlinear and not permanent(term)]
    sets: list[tuple[Term, ...]] = [(t,) for t in terms if not permanent(t) and len(terms) <= _RELEASES]
    for term in shaped:
        alike = [t for t in shaped if t.place == term.place and set(t.shape.states) <= set(term.shape.states)]
        sets += [(term,), tuple(t for t in alike if t.row == term.row)]
    return list(dict.fromkeys(sets))[:_RELEASES]


def _whitener(covariance: Tensor, precision: Tensor | float) -> tuple[Tensor, float]:
    """Return W with W C Wᵀ = I, and the log determinant of C relative to the prior's covariance."""
    unit = covariance.diagonal().clamp_min(1e-150).rsqrt()
    values, vectors = torch.linalg.eigh(covariance * unit * unit[:, None])
    values = values.clamp_min(1e-14)
    return (vectors * values.rsqrt()).mT * unit, float((values * precision / unit.square()).log().sum())


def _spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]


def _numbered(sizes: Sequence[int], like: Tensor) -> tuple[Tensor, ...]:
    return torch.arange(sum(sizes), device=like.device).split(list(sizes))
