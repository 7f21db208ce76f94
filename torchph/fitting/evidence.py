"""The least-squares problem of a fit, its hyperparameters, and how probable the data makes the model."""

import math
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy import ndarray
from scipy.linalg.lapack import dpotrf, dtrtri

from torchph.fitting.lazy import cached_property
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

# Each channel's ΦᵀΦ and Φᵀr, for the Jacobian Φ of the residual r.
Moments = tuple[ndarray, ndarray]


class Residual(Protocol):
    """How far a model is from the data, each channel in units of its own size."""

    @property
    def squares(self) -> ndarray:
        """The sum of squares of each channel. It is infinite if the model cannot be evaluated."""

    def moments(self, weights: Any, vector: ndarray, emphasis: ndarray) -> Moments:
        """Return the normal equations in the vector. `emphasis` weighs the channels."""

    def after(self, weights: Any, vector: ndarray, step: ndarray | None) -> "Residual":
        """Return the residual of a similar model. `step` is the change of the vector, if that is all."""


class Noise(NamedTuple):
    """The residual's size in each channel, and its number of independent values there."""

    level: ndarray
    counts: ndarray
    # The effective sample size, as a share of the rows. A log's errors last for many rows.
    effective: float = 1.0
    shared: bool = True
    # No signal is taken to be cleaner than this. Below it, rounding would choose terms.
    floor: float = 1e-6
    # The effective share of the rows before any prefilter.
    unfiltered: float = 1.0
    # The nats that the best of many useless laws gains from white noise, if each is tuned to it.
    luck: float = 0.0

    @property
    def emphasis(self) -> ndarray:
        return self.effective**0.5 / self.level

    @property
    def white(self) -> bool:
        return min(self.effective, self.unfiltered) > _WHITE

    @property
    def penalty(self) -> float:
        """A nonlinear term's complexity penalty in nats, by which it must remove 1% of a lasting error.

        A lasting error is the model's own, and the evidence alone would chase it with ever more terms.
        """
        white = min(self.effective, self.unfiltered)
        return 0.01 * (1 - white) * self.effective * float(self.counts.sum()) + white * self.luck


@dataclass(frozen=True)
class Fit:
    """A vector of `Weights`, with its `Residual`, the precision of each group's prior, and the noise."""

    weights: Any
    vector: ndarray
    precision: ndarray
    noise: Noise
    residual: Any
    # Whether steps keep the free scales as they are, which spares them a long crawl along a curved valley.
    pinned: bool = False

    @property
    def order(self) -> int:
        return len(self.weights.scale)

    @cached_property
    def prior(self) -> ndarray:
        return self.precision[self.weights.owner]

    @cached_property
    def cost(self) -> float:
        return float(self.residual.squares @ self.noise.emphasis**2 + self.prior @ self.vector**2)

    @property
    def error(self) -> float:
        """The RMS residual, relative to the size of the signals."""
        return float(self.residual.squares.sum() / self.noise.counts.sum()) ** 0.5

    @property
    def errors(self) -> ndarray:
        """The same for each channel."""
        return np.sqrt(self.residual.squares / self.noise.counts.clip(1))

    @cached_property
    def moments(self) -> Moments:
        return self.residual.moments(self.weights, self.vector, self.noise.emphasis)

    def with_moments(self, moments: Moments) -> Self:
        other = replace(self)
        other.__dict__["moments"] = moments
        return other

    def normal(self) -> tuple[ndarray, ndarray]:
        return self._normal

    @cached_property
    def _normal(self) -> tuple[ndarray, ndarray]:
        gradient = self.noise.emphasis**2 @ self.moments[1]
        matrix = self.information + np.diag(self.prior + self.weights.curvature(self.vector, gradient))
        return (
            matrix + self.pins.T @ self.pins if self.pinned else matrix,
            gradient + self.prior * self.vector,
        )

    def moved(self, step: ndarray) -> Self:
        if (stride := self.weights.stride) is not None:
            step = step.clip(-stride, stride)
        vector = self.vector + step
        return replace(self, vector=vector, residual=self.residual.after(self.weights, vector, step))

    @cached_property
    def information(self) -> ndarray:
        """What the data alone says of the vector, shaped (P, P)."""
        grams = self.moments[0]
        return (self.noise.emphasis**2 @ grams.reshape(len(grams), -1)).reshape(grams.shape[1:])

    @cached_property
    def root(self) -> ndarray:
        """A triangular S, such that S Sᵀ is the posterior covariance of the vector."""
        return inverse_root(self.information + np.diag(self.prior))

    @cached_property
    def covariance(self) -> ndarray:
        return self.root @ self.root.T

    @cached_property
    def pins(self) -> ndarray:
        return self.weights.pins(self.vector) / _PINNED

    @cached_property
    def pinned_root(self) -> ndarray:
        """The root with the free scales held. Along them, a linearised H could vanish at no cost."""
        return narrowed(self.root, self.pins)

    @cached_property
    def pinned_covariance(self) -> ndarray:
        return self.pinned_root @ self.pinned_root.T

    @cached_property
    def score(self) -> float:
        """Minus the log of the model's posterior probability, by Laplace's approximation. Less is better."""
        volume = -np.log(self.root.diagonal()).sum() - np.log(self.prior).sum() / 2
        spread = self.noise.effective * self.noise.counts @ np.log(self.noise.level)
        cost, complexity = self.weights.charges
        return self.cost / 2 + float(volume + spread) + cost + self.noise.penalty * complexity

    @cached_property
    def promise(self) -> float:
        """The nats that fitting the weights would still gain, if the residual were linear in them."""
        return promised_gain(self, _DAMPING) / 2

    def rejudged(self, **changes: Any) -> Self:
        """Return the same weights under another noise or other precisions, without linearising again."""
        other = replace(self, **changes)
        if "moments" in self.__dict__:
            other.__dict__["moments"] = self.moments
        return other

    @property
    def spent(self) -> ndarray:
        """How many of each channel's values the weights have used up."""
        return (self.moments[0] * self.covariance).sum((1, 2)) * self.noise.emphasis**2

    def reweighted(self) -> Self:
        """Return the fit after one round of MacKay's updates of the precisions and the noise."""
        noise, determined = self.noise, (1 - self.prior * self.covariance.diagonal()).clip(1e-9)
        sums = [
            np.bincount(self.weights.owner, own, len(self.precision)) for own in (determined, self.vector**2)
        ]
        precision = (sums[0] / sums[1].clip(1e-300)).clip(*self.weights.precision_limits)
        squares = noise.effective * self.residual.squares
        free = (noise.effective * noise.counts - self.spent).clip(0.1)
        level = np.full_like(squares, np.sqrt(squares.sum() / free.sum()))
        if not noise.shared:
            # A channel that its own weights can fit exactly would claim no noise, so it borrows one value.
            pooled = np.exp(np.log(squares / free + noise.floor**2).mean())
            level = np.sqrt((squares + pooled * (free < 8)) / (free + (free < 8)))
        return self.rejudged(precision=precision, noise=noise._replace(level=level.clip(noise.floor)))


F = TypeVar("F", bound=Fit)


def inverse_root(matrix: ndarray) -> ndarray:
    """Return a triangular S, such that S Sᵀ is the inverse of a positive definite matrix, or else NaN."""
    unit = matrix.diagonal() ** -0.5
    scaled = matrix * unit * unit[:, None]
    for jitter in (1e-14, 1e-11, 1e-8, 1e-4) if len(unit) else ():
        factor, failed = dpotrf(scaled + jitter * np.eye(len(unit)))
        if not failed:
            return unit[:, None] * dtrtri(factor)[0]
    return np.full_like(matrix, np.nan)


def narrowed(root: ndarray, rows: ndarray) -> ndarray:
    """Return the root of a Gaussian's covariance, once `rows` times its variable is known to within 1."""
    _, values, directions = np.linalg.svd(rows @ root, full_matrices=False)
    return root - (root @ directions.T * (1 - (1 + values**2) ** -0.5)) @ directions


def with_own_noise(fit: F) -> F:
    """Return the fit with a noise level for each channel, if the evidence for different levels is strong."""
    if not fit.noise.shared or len(fit.noise.level) == 1:
        return fit
    trial = settle(fit.rejudged(noise=fit.noise._replace(shared=False)).reweighted())
    return trial if trial is not None and trial.score < fit.score - 3 * len(fit.noise.level) else fit


def settle(fit: F, *, iterations: int = 40, beat: float = math.inf, hasty: bool = False) -> F | None:
    """Fit the weights and their hyperparameters in turn. Return None if the model cannot be evaluated.

    A trial is given up early once its score has no chance to get below `beat`. If `hasty`, the linearised
    fit is trusted on that. This saves a quarter of the iterations, and loses one success in twenty.
    """
    if not fit.cost < math.inf:
        return None
    last, damping, steps = math.inf, _DAMPING, count(1)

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
        if not abs(fit.score) < math.inf:
            return None
        gained, last = last - fit.score, fit.score
        if (
            gained < 0.2
            or (descent.converged and len(descent.history) < 2)
            or fit.score - min(3 * gained, _LAST_SPURT if iterations < _ROUND else math.inf) > beat
            or damping > 1e7
        ):
            break
    return fit
