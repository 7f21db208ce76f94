"""The weights of a list of terms, and how probable the data makes that list."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchph.identification.lazy import cached_property
from torchph.identification.selection.effort import Effort
from torchph.identification.terms.assembly import Assembly
from torchph.identification.terms.library import TermLibrary
from torchph.identification.terms.term import Table, Term
from torchph.identification.workers import Workers
from torchph.model import PortHamiltonian
from torchph.solvers.jacobian import Sensitivity
from torchph.solvers.levenberg import minimise, promised_gain

# The relative change that a pinned scale is still allowed.
_PINNED = 1e-3
# The weights take this many steps between two updates of the hyperparameters.
_ROUND = 5
# A trial that has less than a round left does not make up more nats than this.
_LAST_SPURT = 20.0
# The nats that new hyperparameters may gain, beyond what the weights promise.
_DOUBT = 10.0
_DAMPING = 1e-7
# A residual with this share of independent rows is noise, and no other model can do much better.
_WHITE = 0.85


class Readings(NamedTuple):
    """What the sensors see (rows, n + m), their readouts (rows, c), and the slopes of their curves.

    `observe` takes changes of the readings (rows, c, P) to changes of the residual. `emphasis` (rows, c) is
    the factor by which each reading enters the residual's last c channels, and `pull` is the transpose
    of any filter after that.
    """

    xv: Tensor
    readouts: Tensor
    slopes: Tensor
    emphasis: Tensor
    observe: Callable[[Tensor], Tensor]
    pull: Callable[[Tensor], Tensor]


class Block(NamedTuple):
    """Some rows of a linearised residual (rows, channels).

    `push` takes changes of (dx, y) at the points of `at`, (N, n + m, P), to changes of the residual,
    (rows, channels, P). `pull` is its transpose for one column, from (rows, channels) to (N, n + m).
    """

    at: Sensitivity
    residual: Tensor
    push: Callable[[Tensor], Tensor]
    pull: Callable[[Tensor], Tensor]
    readings: Readings | None = None


# Each channel's ΦᵀΦ and Φᵀr, for the Jacobian Φ of the residual r.
Moments = tuple[Tensor, Tensor]


def moments_of(blocks: Iterable[tuple[Block, Tensor]]) -> Moments:
    grams, pulls = None, None
    for block, jacobian in blocks:
        by_channel = jacobian.transpose(0, 1)
        pull = (block.residual.mT[:, None] @ by_channel)[:, 0]
        grams = by_channel.mT @ by_channel if grams is None else grams.baddbmm_(by_channel.mT, by_channel)
        pulls = pull if pulls is None else pulls + pull
    assert grams is not None and pulls is not None
    return grams, pulls


class Residual(Protocol):
    """How far a model is from the data, each channel in units of its own size."""

    @property
    def squares(self) -> Tensor:
        """The sum of squares of each channel. It is infinite if the model cannot be evaluated."""

    @property
    def prior_cost(self) -> float:
        """The cost of what it fits besides the weights, such as first states."""

    @property
    def prior_rows(self) -> tuple[Tensor, Tensor] | None:
        """After `moments`, the Jacobian in the vector and the values of any terms of that cost."""

    @property
    def effort(self) -> Effort:
        """Where its work is counted."""

    @property
    def workers(self) -> Workers:
        """Who may work on its blocks side by side."""

    def moments(self, assembly: Assembly, vector: Tensor, weights: Tensor) -> Moments:
        """Return the normal equations in the assembly's vector. `weights` weighs channels."""

    def blocks(self, assembly: Assembly, vector: Tensor, weights: Tensor) -> Iterator[tuple[Block, Tensor]]:
        """Yield the blocks, each with its Jacobian. They only screen candidates, and may be rough."""

    def after(self, assembly: Assembly, vector: Tensor, step: Tensor | None) -> "Residual":
        """Return the residual of a similar model. `step` is the change of the vector, if that is all."""


class Noise(NamedTuple):
    """The residual's size in each channel, and its number of independent values there."""

    level: Tensor
    counts: Tensor
    # The effective sample size, as a share of the rows. A log's errors last for many rows.
    effective: float = 1.0
    shared: bool = True
    # No signal is taken to be cleaner than this. Below it, rounding would choose terms.
    floor: float = 1e-6

    @property
    def weights(self) -> Tensor:
        return self.effective**0.5 / self.level

    @property
    def white(self) -> bool:
        return self.effective > _WHITE

    @property
    def penalty(self) -> float:
        """A nonlinear term's complexity penalty in nats, by which it must remove 1% of a lasting error.

        A lasting error is the model's own, and the evidence alone would chase it with ever more terms.
        """
        return 0.01 * (1 - self.effective) * self.effective * float(self.counts.sum())


@dataclass(frozen=True)
class Fit:
    """A vector of weights, with the precision of each term's prior and the noise that they are judged by."""

    assembly: Assembly
    vector: Tensor
    precision: Tensor
    noise: Noise
    residual: Any
    # Whether steps keep the free scales as they are, which spares them a long crawl along a curved valley.
    pinned: bool = False

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.assembly.terms

    @property
    def order(self) -> int:
        return self.assembly.library.n

    @property
    def nonlinear(self) -> int:
        """The number of its nonlinear terms."""
        return sum(term.nonlinear for term in self.terms)

    @property
    def model(self) -> PortHamiltonian:
        self.assembly.set(self.vector)
        return self.assembly.model

    @cached_property
    def prior(self) -> Tensor:
        return self.precision[self.assembly.owner]

    @cached_property
    def cost(self) -> float:
        own = self.residual.squares @ self.noise.weights.square() + self.prior @ self.vector.square()
        return float(own) + self.residual.prior_cost

    @property
    def error(self) -> float:
        """The RMS residual, relative to the size of the signals."""
        return float(self.residual.squares.sum() / self.noise.counts.sum()) ** 0.5

    @property
    def errors(self) -> Tensor:
        """The same for each channel."""
        return (self.residual.squares / self.noise.counts.clamp_min(1)).sqrt()

    def blocks(self) -> Iterator[tuple[Block, Tensor]]:
        return self.residual.blocks(self.assembly, self.vector, self.noise.weights)

    @cached_property
    def moments(self) -> Moments:
        return self.residual.moments(self.assembly, self.vector, self.noise.weights)

    def with_moments(self, moments: Moments) -> "Fit":
        other = replace(self)
        other.__dict__["moments"] = moments
        return other

    def normal(self) -> tuple[Tensor, Tensor]:
        return self._normal

    @cached_property
    def _normal(self) -> tuple[Tensor, Tensor]:
        gradient = self.noise.weights.square() @ self.moments[1]
        extra = self.assembly.curvature(self.vector, gradient)
        matrix = self._information + extra.diag()
        if (prior := self.residual.prior_rows) is not None:
            rows, values = prior
            matrix, gradient = matrix + rows.mT @ rows, gradient + values @ rows
        return (
            matrix + self.pins.mT @ self.pins if self.pinned else matrix,
            gradient + self.prior * self.vector,
        )

    def moved(self, step: Tensor) -> "Fit":
        vector = self.vector + step
        return replace(self, vector=vector, residual=self.residual.after(self.assembly, vector, step))

    @cached_property
    def _information(self) -> Tensor:
        return torch.tensordot(self.noise.weights.square(), self.moments[0], 1) + self.prior.diag()

    @cached_property
    def root(self) -> Tensor:
        """A triangular S, such that S Sᵀ is the posterior covariance of the vector."""
        unit = self._information.diagonal().rsqrt()
        eye = torch.eye(len(unit)).to(unit)
        for jitter in (1e-14, 1e-11, 1e-8, 1e-4):
            factor, failed = torch.linalg.cholesky_ex(self._information * unit * unit[:, None] + jitter * eye)
            if not failed:
                break
        return unit[:, None] * torch.linalg.solve_triangular(factor.mT, eye, upper=True)

    @cached_property
    def covariance(self) -> Tensor:
        return self.root @ self.root.mT

    @cached_property
    def pins(self) -> Tensor:
        return self.assembly.pins(self.vector) / _PINNED

    @cached_property
    def pinned_root(self) -> Tensor:
        """The root with the free scales held. Along them, a linearised H could vanish at no cost."""
        return narrowed(self.root, self.pins)

    @cached_property
    def pinned_covariance(self) -> Tensor:
        return self.pinned_root @ self.pinned_root.mT

    @cached_property
    def score(self) -> float:
        """Minus the log of the terms' posterior probability, by Laplace's approximation. Less is better."""
        volume = -self.root.diagonal().log().sum() - self.prior.log().sum() / 2
        spread = self.noise.effective * self.noise.counts @ self.noise.level.log()
        return self.cost / 2 + float(volume + spread) + self._charged

    @cached_property
    def promise(self) -> float:
        """The nats that fitting the weights would still gain, if the residual were linear in them."""
        return promised_gain(self, _DAMPING) / 2

    @property
    def _charged(self) -> float:
        cost, complexity = self.assembly.charges
        return cost + self.noise.penalty * complexity

    def charges(self, terms: Iterable[Term]) -> list[float]:
        """Return what each term adds to the score before it has explained anything."""
        penalty, library = self.noise.penalty, self.assembly.library
        return [library.cost(term) + penalty * library.complexity(term) for term in terms]

    def table(self) -> Table:
        """Return each term's weights and precision."""
        rows = zip(self.vector.split(self.assembly.sizes), self.precision.tolist(), strict=True)
        return dict(zip(self.terms, rows, strict=True))

    def rejudged(self, **changes: Any) -> "Fit":
        """Return the same weights under another noise or other precisions, without linearising again."""
        other = replace(self, **changes)
        if "moments" in self.__dict__:
            other.__dict__["moments"] = self.moments
        return other

    @property
    def spent(self) -> Tensor:
        """How many of each channel's values the weights have used up."""
        return (self.moments[0] * self.covariance).sum((1, 2)) * self.noise.weights.square()

    def reweighted(self) -> "Fit":
        """Return the fit after one round of MacKay's updates of the precisions and the noise."""
        noise, sums = self.noise, self.vector.new_zeros(2, len(self.terms))
        determined = (1 - self.prior * self.covariance.diagonal()).clamp_min(1e-9)
        sums.index_add_(1, self.assembly.owner, torch.stack([determined, self.vector.square()]))
        precision = (sums[0] / sums[1]).clamp(*self.assembly.precision_limits)
        squares = noise.effective * self.residual.squares
        free = (noise.effective * noise.counts - self.spent).clamp_min(0.1)
        level = (squares.sum() / free.sum()).sqrt().expand_as(squares)
        if not noise.shared:
            # A channel that its own weights can fit exactly would claim no noise, so it borrows one value.
            pooled = (squares / free + noise.floor**2).log().mean().exp()
            level = ((squares + pooled * (free < 8)) / (free + (free < 8))).sqrt()
        return self.rejudged(precision=precision, noise=noise._replace(level=level.clamp_min(noise.floor)))


def narrowed(root: Tensor, rows: Tensor) -> Tensor:
    """Return the root of a Gaussian's covariance, once `rows` times its variable is known to within 1."""
    _, values, directions = torch.linalg.svd(rows @ root, full_matrices=False)
    return root - (root @ directions.mT * (1 - (1 + values.square()).rsqrt())) @ directions


def place(library: TermLibrary, table: Table, noise: Noise, near: Residual | None) -> Fit:
    """Return the unfitted model with these weights and precisions, on the data of the residual `near`."""
    table = library.completed(table)
    assembly = Assembly(library, list(table))
    vector = torch.cat([noise.level[:0], *(weights for weights, _ in table.values())])
    precision = vector.new_tensor([precision for _, precision in table.values()])
    return Fit(assembly, vector, precision, noise, near and near.after(assembly, vector, None))


def with_own_noise(fit: Fit) -> Fit:
    """Return the fit with a noise level for each channel, if the evidence for different levels is strong."""
    if not fit.noise.shared or len(fit.noise.level) == 1:
        return fit
    trial = settle(fit.rejudged(noise=fit.noise._replace(shared=False)).reweighted())
    return trial if trial is not None and trial.score < fit.score - 3 * len(fit.noise.level) else fit


def settle(fit: Fit, *, iterations: int = 40, beat: float = torch.inf, hasty: bool = False) -> Fit | None:
    """Fit the weights and their hyperparameters in turn. Return None if the model cannot be evaluated.

    A trial is given up early once its score has no chance to get below `beat`. If `hasty`, the linearised
    fit is trusted on that. This saves a quarter of the iterations, and loses one success in twenty.
    """
    if not fit.cost < torch.inf:
        return None
    last, damping, steps = torch.inf, _DAMPING, count(1)

    def hopeless(point: Fit) -> bool:
        return hasty and point.score > beat + _DOUBT and point.score > beat + _DOUBT + 2 * point.promise

    while iterations > 0:
        descent = minimise(
            fit,
            iterations=min(iterations, _ROUND),
            tolerance=0.0,
            absolute=0.2,
            damping=damping,
            give_up=lambda point: next(steps) > 1 and hopeless(point),
        )
        fit, damping = descent.point, max(descent.damping, 1e-12)
        if hopeless(fit):
            break
        iterations -= len(descent.history) + 1
        for _ in range(4):
            before, fit = fit.score, fit.reweighted()
            if abs(before - fit.score) < 0.02:
                break
        if not abs(fit.score) < torch.inf:
            return None
        gained, last = last - fit.score, fit.score
        if (
            gained < 0.2
            or (descent.converged and len(descent.history) < 2)
            or fit.score - min(3 * gained, _LAST_SPURT if iterations < _ROUND else torch.inf) > beat
            or damping > 1e7
        ):
            break
    return fit
