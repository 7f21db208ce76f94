"""The linear port-Hamiltonian fit that every solver starts from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import scipy.linalg
import torch
from torch import Tensor

from torchph.data import Samples
from torchph.features.terms import Affine, One
from torchph.model import PortHamiltonian
from torchph.model.known import ConstantMatrix, QuadraticEnergy, as_known
from torchph.model.learned import Bowl, Dissipation, Energy, Expansion, InputMatrix, Interconnection
from torchph.model.part import Part
from torchph.solvers.blocks import unknown_blocks
from torchph.solvers.jacobian import FreeWeights, Sensitivity, predict
from torchph.solvers.levenberg import minimise
from torchph.solvers.objective import learned_parts
from torchph.solvers.scales import Scales, measure

# The least stiffness of a bowl, in scaled units. It keeps H growing where the data shows no stiffness.
FLOOR = 1e-6
_ROWS = 2000
_RIDGE = 1e-6


@torch.no_grad()
def start_linear(model: PortHamiltonian, samples: Samples, parts: Sequence[Expansion] | None = None) -> None:
    """Set some `parts` of the model, in place, as near as their bases allow to the best linear fit.

    By default they are those that were never fitted, and are not frozen. All others count as known. In a
    network, each unknown block is fitted to its own signals.
    """
    parts = [part for part in learned_parts(model) if part.fresh] if parts is None else parts
    samples = samples[:: -(-len(samples) // _ROWS)].to(model.output_offset)
    if model.source is not None:
        samples.dx = samples.dx - model.source(samples.x)[..., 0]
    for block, own in unknown_blocks(model, samples, parts):
        start_linear(block, own, parts)
    learned = {role: part for role, part in model.parts.items() if part in parts}
    known = {role: as_known(part, role) for role, part in model.parts.items() if role not in learned}
    if not learned:
        return
    if samples.u is not None:
        samples.u = model.port_input(samples.u)
    if samples.y is not None:
        samples.y = samples.y - model.output_offset
    scales = measure(samples, known)
    linear = fit_linear(samples, known, scales)
    x = samples.x
    for role, part in learned.items():
        fitted = linear.parts[role]
        if isinstance(part, Bowl):
            continue
        if isinstance(part, Energy):
            # Times its state, each effort is an energy, so that no state counts for less by its units.
            design = (part.basis.gradient(x) * scales.state[:, None]).flatten(0, 1)
            target = (fitted.gradient(x) * scales.state).reshape(-1, 1)
        else:
            target = fitted.expand(x)
            if isinstance(part, Dissipation):
                part.resize(max(part.gain.shape[-1], target.shape[-1]))
                target = torch.nn.functional.pad(target, (0, part.gain.shape[-1] - target.shape[-1]))
            design, target = part.basis(x), target.flatten(1)
        coefficients = _regress(design, target, 1e-6).reshape(part.gain.shape)
        part.weight.copy_(torch.where(part.gain != 0, coefficients / part.gain, 0.0))


def fit_linear(
    samples: Samples,
    known: Mapping[str, Part],
    scales: Scales,
    free: Mapping[str, Tensor] | None = None,
) -> PortHamiltonian:
    """Return the best model whose unknown H is a bowl and whose unknown J, R and G are constant.

    `free` may give for each unknown part a mask of the entries to fit: of J, of G, of the factor
    of R, and of the bowl's triangular factor. The search starts from several guesses at the bowl.
    """
    z = (samples.x - scales.centre) / scales.state
    u = z[:, :0] if samples.u is None else samples.u / scales.input
    signals = samples.dx if samples.y is None else torch.cat([samples.dx, samples.y], 1)
    size = scales.signals[: signals.shape[1]]
    n, regressors = samples.n_states, torch.cat([z, u], 1)
    mean = regressors.mean(0)
    target = signals / size
    slopes = _regress(regressors - mean, target - target.mean(0), 1e-10)
    at_zero = target.mean(0) - mean @ slopes
    if len(z) > 2 * len(mean) and all(
        isinstance(p, ConstantMatrix | QuadraticEnergy) for p in known.values()
    ):
        # To a linear model, a few points with the data's mean and covariance are the whole data.
        values, vectors = torch.linalg.eigh((regressors - mean).mT.cov(correction=0).reshape(len(mean), -1))
        arms = (vectors * (len(mean) * values.clamp_min(0)).sqrt()).mT
        regressors = mean + torch.cat([arms, -arms])
        target = at_zero + regressors @ slopes
    x, u = scales.centre + regressors[:, :n] * scales.state, regressors[:, n:] * scales.input

    A, offset = slopes[:n, :n].mT * scales.rate[:, None], at_zero[:n] * scales.rate
    rest = -_regress(A, offset[:, None], 1e-4)[:, 0]
    fits = []
    for Q in _bowls(A, z)[: 1 if "H" in known else None]:
        model = _skeleton(samples, known, scales, free or {})
        _guess(model, scales, A, Q, rest, slopes[n:, :n].mT)
        weights = FreeWeights(model)
        start = _Matching(weights, x, u, target * size, 1 / size / len(x) ** 0.5, weights.get())
        point = minimise(start, iterations=60, tolerance=1e-4, damping=1e-3).point
        weights.set(point.vector)
        fits.append((point.cost, model))
    # Costs that differ by rounding must not decide, or the choice would depend on the units.
    least = min(cost for cost, _ in fits)
    return next((model for cost, model in fits if cost <= 1.01 * least), fits[0][1])


@dataclass(frozen=True)
class _Matching:
    """The cost ‖((dx, y) − target) ⊙ emphasis‖² + ridge ‖vector‖². The target (N, c) may leave y out."""

    weights: FreeWeights
    x: Tensor
    u: Tensor
    target: Tensor
    emphasis: Tensor
    vector: Tensor

    @cached_property
    def residual(self) -> Tensor:
        self.weights.set(self.vector)
        predicted = predict(self.weights.model, self.x, self.u)[:, : len(self.emphasis)]
        return ((predicted - self.target) * self.emphasis).flatten()

    @cached_property
    def cost(self) -> float:
        return float(self.residual.square().sum() + _RIDGE * self.vector.square().sum())

    def normal(self) -> tuple[Tensor, Tensor]:
        self.weights.set(self.vector)
        columns = self.weights.jacobian(Sensitivity(self.weights.model, self.x, self.u))
        columns = (columns[:, : len(self.emphasis)] * self.emphasis[:, None]).flatten(0, 1)
        gradient = self.residual @ columns
        extra = self.weights.curvature(self.vector, gradient) + _RIDGE
        return columns.mT @ columns + extra.diag(), gradient + _RIDGE * self.vector

    def moved(self, step: Tensor) -> Self:
        return replace(self, vector=self.vector + step)


def _regress(design: Tensor, target: Tensor, ridge: float) -> Tensor:
    """Least squares, with a ridge relative to the design's largest squared singular value."""
    left, values, right = torch.linalg.svd(design, full_matrices=False)
    shrunk = values / (values.square() + ridge * values[:1].square() + torch.finfo(values.dtype).tiny)
    return right.mT @ (shrunk[:, None] * (left.mT @ target))


def _bowls(A: Tensor, z: Tensor) -> list[Tensor]:
    """Guess Q: equal energy in each state, equal energy in each mode, and a Lyapunov function of A."""
    eye = torch.eye(len(A)).to(A)
    guesses = [eye, torch.linalg.inv(z.mT @ z / len(z) + 1e-3 * eye)]
    poles = torch.linalg.eigvals(A)
    shift = max(float(poles.real.max()), 0.0) + 1e-3 * float(poles.abs().max()) + 1e-12
    stable = (A - shift * eye).cpu().numpy()
    lyapunov = A.new_tensor(scipy.linalg.solve_continuous_lyapunov(stable.T, -eye.cpu().numpy()))
    if lyapunov.isfinite().all() and not torch.linalg.cholesky_ex(lyapunov).info:
        guesses.append(lyapunov + 1e-9 * lyapunov.trace() * eye)
    return [Q * len(z) * len(A) / ((z @ Q) * z).sum().clamp_min(1e-12) if z.any() else eye for Q in guesses]


def _skeleton(
    samples: Samples, known: Mapping[str, Part], scales: Scales, free: Mapping[str, Tensor]
) -> PortHamiltonian:
    n = samples.n_states
    ones = scales.state.new_ones(n, n)
    bowl = torch.cat([ones[:1], free.get("H", ones).tril()])[..., None] * scales.energy**0.5
    parts: dict[str, Any] = {
        "H": Bowl(Affine(scales.centre, scales.state), bowl, FLOOR * scales.energy),
        "J": Interconnection(One(), (scales.J_gain * free.get("J", ones)).triu(1)[None]),
        "R": Dissipation(One(), (scales.R_gain[:, None] * free.get("R", ones)).tril()[None]),
        "G": InputMatrix(One(), (scales.G_gain * free.get("G", 1.0))[None]),
    }
    parts.update(known)
    return PortHamiltonian(n, samples.n_inputs, **parts).to(scales.state)


def _guess(model: PortHamiltonian, scales: Scales, A: Tensor, Q: Tensor, rest: Tensor, B: Tensor) -> None:
    """Split the regression dz = A z into (J − R) Q, with R made positive definite."""
    root = scales.rate.sqrt()
    F = torch.linalg.solve(Q, A.mT).mT / root / root[:, None]
    values, vectors = torch.linalg.eigh(-(F + F.mT) / 2)
    R = (vectors * values.clamp_min(1e-3 * (1 + float(values.max().abs())))) @ vectors.mT
    factor = torch.linalg.cholesky(Q)
    guesses = {
        "H": torch.cat([-(rest.clamp(-10, 10) @ factor)[None], factor])[..., None],
        "J": ((F - F.mT) / 2)[None],
        "R": torch.linalg.cholesky(R)[None],
        "G": B[None],
    }
    for role, guess in guesses.items():
        part = model.parts[role]
        if isinstance(part, Expansion):
            part.weight.data.copy_(guess * (part.gain != 0))
