"""Fitting as a differentiable function of the kernels, the penalties and the data."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchph.data import Samples, Trajectory
from torchph.features.base import Basis
from torchph.features.limits import checked_count
from torchph.features.sections import Sections
from torchph.features.terms import Mixed
from torchph.model import PortHamiltonian
from torchph.model.learned import Expansion
from torchph.solvers.convex_concave import require_descent
from torchph.solvers.fitting import checked_samples
from torchph.solvers.objective import Penalties, misfit, penalty
from torchph.solvers.reduction import design, seen_directions
from torchph.solvers.sdp import Sdp, learned_roles


def unroll(
    model: PortHamiltonian,
    data: Samples | Trajectory | Sequence[Trajectory],
    *,
    steps: int = 2,
    alpha: float | Tensor,
    beta: float | Tensor,
    gamma: float | Tensor,
) -> PortHamiltonian:
    """Take `steps` steps of Algorithm 1 from where the model stands, keeping the autograd graph.

    The model is not changed. A loss computed from the returned model has gradients with respect to the
    parameters of the model's kernels, to α, β and γ, and to the tensors in `data`. Fit the model first,
    so that the steps start near a minimum.

    Returns:
        A model whose weights are results of the steps rather than parameters. It shares its kernels and
        known parts with `model`.
    """
    samples = checked_samples(model, data)
    penalties = Penalties(alpha, beta, gamma)
    checked_count(steps, "steps")
    if model.output_offset.dtype != torch.float64:
        raise ValueError("unroll needs a float64 model. Call model.double() first.")
    parts = learned_roles(model, samples)
    if not parts:
        raise ValueError("The model has no free weight. Give a kernel for a part to learn.")
    x = samples.x.to(model.output_offset)
    bases = {role: _orthonormal(part, x) for role, part in parts.items()}
    sdp = Sdp(model, samples, bases, penalties, differentiable=True)
    with torch.no_grad():
        objective = float(misfit(model, samples) + penalty(model, **vars(penalties)))
        signal = float(samples.dx.square().sum())
    iterate = sdp.current()
    for count in range(steps):
        step = sdp.step(iterate, objective)
        # The first objective is only approximate if a kernel has changed since the last fit.
        if count:
            require_descent(objective, step.bound, signal)
        iterate, objective = step.iterate, step.objective

    fitted = dict(model.parts)
    for role, weight in step.weights.items():
        gain = parts[role].gain[:1, :, :1] if role == "R" else parts[role].gain[:1]
        fitted[role] = part = type(parts[role])(bases[role], gain.expand_as(weight))
        del part.weight
        part.register_buffer("weight", weight)
    result = PortHamiltonian(model.n_states, model.n_inputs, names=model.names, **fitted).to(x.device)
    result.hold, result.input_map = model.hold, model.input_map
    result.output_offset = model.output_offset.clone()
    return result


def _orthonormal(part: Expansion, x: Tensor) -> Basis:
    """Return the part's basis, truncated and of unit norm, in a way that follows the kernel and x."""
    basis = part.basis
    change = torch.eye(basis.size).to(x)
    if isinstance(basis, Sections):
        change = torch.linalg.solve_triangular(basis.norm_factor(), change, upper=True)
        part = type(part)(Mixed(basis, change, x.new_zeros(())), part.gain)
    if (directions := seen_directions(part, x)) is not None:
        # The span is that of the rows. Written so, it has a derivative without that of an SVD.
        rows = design(part, x)
        images = torch.nn.functional.normalize(rows.detach() @ directions, dim=0, eps=1e-300)
        change = change @ torch.linalg.qr(rows.mT @ images).Q
    return Mixed(basis, change, x.new_zeros(()))
