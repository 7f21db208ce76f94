"""Fitting as a differentiable function of the kernels, the penalties and the data."""

import copy
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchph.data import Samples, Trajectory
from torchph.features.base import Basis
from torchph.features.fourier import Waves
from torchph.features.limits import checked_count
from torchph.features.sections import Sections
from torchph.features.terms import Mixed
from torchph.kernels import Kernel
from torchph.kernels.algebra import Square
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
    kernels: Kernel | Mapping[str, Kernel] | None = None,
    steps: int = 2,
    alpha: float | Tensor,
    beta: float | Tensor,
    gamma: float | Tensor,
) -> PortHamiltonian:
    """Take `steps` steps of Algorithm 1 from where the model stands, keeping the autograd graph.

    A loss computed from the returned model has gradients with respect to the parameters of `kernels`,
    to α, β and γ, and to the tensors in `data`.

    Args:
        model: Supplies the start, the known parts and the features, and is not changed. Fit it first, so
            that the steps start near a minimum.
        data: Samples, or logs, which are differenced.
        kernels: The kernel that the model was built from, or its kernels by part, as in {"H": k}. The
            steps use these in place of the model's own copies.
        steps: How many semidefinite programs to solve.
        alpha, beta, gamma: The weights of the penalties.

    Returns:
        A model whose weights are results of the steps rather than parameters.
    """
    samples = checked_samples(model, data)
    penalties = Penalties(alpha, beta, gamma)
    checked_count(steps, "steps")
    model = copy.deepcopy(model).double()
    parts = learned_roles(model, samples)
    if not parts:
        raise ValueError("The model has no free weight. Give a kernel for a part to learn.")
    with torch.no_grad():
        objective = float(misfit(model, samples) + penalty(model, **vars(penalties)))
    model.requires_grad_(False)
    x = samples.x.to(model.output_offset)
    if isinstance(kernels, Kernel):
        kernels = dict.fromkeys(parts, kernels)
    # The start keeps the model's own kernels. If it moved with the new ones, a few steps could not undo
    # that, and the gradient would describe the start rather than the minimum.
    sources = parts | {role: _with_kernel(model, role, kernel) for role, kernel in (kernels or {}).items()}
    bases = {role: _orthonormal(sources[role], x) for role in parts}
    sdp = Sdp(model, samples, bases, penalties, differentiable=True)
    iterate = sdp.current()
    for count in range(steps):
        step = sdp.step(iterate, objective)
        # The first objective is only approximate if the kernels differ from the model's.
        if count:
            require_descent(objective, step.bound)
        iterate, objective = step.iterate, step.objective

    fitted = dict(model.parts)
    for role, weight in step.weights.items():
        gain = parts[role].gain[:1, :, :1] if role == "R" else parts[role].gain[:1]
        fitted[role] = part = type(parts[role])(bases[role], gain.expand_as(weight))
        del part.weight
        part.register_buffer("weight", weight)
    result = PortHamiltonian(model.n_states, model.n_inputs, names=model.names, **fitted).to(x.device)
    result.hold, result.input_map = model.hold, model.input_map
    result.output_offset = model.output_offset
    return result


def _with_kernel(model: PortHamiltonian, role: str, kernel: Kernel) -> Expansion:
    """Return a part on the same centres or frequency draws as the model's, but with the given kernel."""
    part = dict(model.parts).get(role)
    if not isinstance(part, Expansion) or not isinstance(part.basis, Sections | Waves):
        raise ValueError(f"kernels names {role!r}, which the model does not learn from a kernel.")
    basis, n = copy.deepcopy(part.basis), model.n_states
    basis.kernel = Square(kernel) if role == "J" else kernel
    given, own = (
        [(type(k), k.states(n), getattr(k, "nu", None)) for k in b.modules() if isinstance(k, Kernel)]
        for b in (basis, part.basis)
    )
    if given != own:
        raise ValueError(
            f"The model's {role} is built on {part.basis.kernel}, which is unlike {basis.kernel}."
        )
    return type(part)(basis, part.gain)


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
