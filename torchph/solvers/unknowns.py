"""The parameters that `GaussNewton` moves, and how the residuals depend on them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor, nn

from torchph.data import Samples
from torchph.features.base import Basis
from torchph.model import PortHamiltonian
from torchph.model.learned import Dissipation, Expansion
from torchph.solvers.jacobian import FreeWeights, Sensitivity
from torchph.solvers.objective import Penalties, learned_parts, residuals, squared_norm
from torchph.solvers.problem import own_parts
from torchph.solvers.reduction import Tabulated

# A Jacobian of up to so many numbers is kept whole. A larger one is formed a chunk at a time.
_RESIDENT = 2**23
_CHUNK = 2**21
# The features of the first chunks are kept, up to so many numbers. The rest are recomputed on every pass.
_TABULATED = 2**25


def trainable(model: nn.Module) -> dict[str, nn.Parameter]:
    """Return the parameters to fit, by name: all but the frozen ones and those of kernels."""
    fixed = {id(p) for module in model.modules() if isinstance(module, Basis) for p in module.parameters()}
    return {name: p for name, p in model.named_parameters() if p.requires_grad and id(p) not in fixed}


@dataclass(frozen=True)
class Block:
    """One parameter: the weight of `part`, or with no part a parameter of the user's, which has no penalty.

    `is_factor` marks an L whose columns may be rotated, dropped and added.
    """

    name: str
    parameter: nn.Parameter
    part: Expansion | None
    penalty: float
    closed_form: bool
    is_factor: bool

    def free(self) -> Tensor:
        return torch.ones_like(self.parameter, dtype=torch.bool) if self.part is None else self.part.gain != 0

    def assign(self, value: Tensor) -> None:
        if isinstance(self.part, Dissipation):
            self.part.resize(value.shape[-1])
        self.parameter.data = value


class Unknowns:
    """The blocks of a model, and its samples in chunks. Methods work at the values last assigned."""

    def __init__(self, model: PortHamiltonian, samples: Samples, penalties: Penalties) -> None:
        self.model, self.samples = model, samples
        owners = {id(part.weight): part for part in learned_parts(model)}
        direct = FreeWeights(model).parts
        blocks = []
        for name, parameter in trainable(model).items():
            part = owners.get(id(parameter))
            weight = 0.0 if part is None else float(penalties.of(part))
            is_factor = isinstance(part, Dissipation) and bool(
                part.gain.all() and (part.gain == part.gain[..., :1]).all()
            )
            blocks.append(Block(name, parameter, part, weight, part in direct, is_factor))
        self.blocks = [block for block in blocks if block.free().any()]
        self.width = model.n_states + (0 if samples.y is None else model.n_inputs)
        self.rows = len(samples) * self.width
        self.size = max(1, sum(int(block.free().sum()) for block in self.blocks))
        self.resident = self.rows * self.size <= _RESIDENT or self.rows < self.size
        self._step = len(samples) if self.resident else max(256, _CHUNK // (self.width * self.size))
        parts = own_parts(model)
        per_sample = sum(
            part.basis.size * (model.n_states if role == "H" else 1) for role, part in parts.items()
        )
        count = 1 if self.resident else _TABULATED // (self._step * (per_sample + 2 * self.width))
        self._kept = [chunk.to(model.output_offset) for chunk in islice(samples.chunks(self._step), count)]
        for part in parts.values():
            part.basis = Tabulated(part.basis, [chunk.x for chunk in self._kept])

    def assign(self, values: Sequence[Tensor]) -> None:
        for block, value in zip(self.blocks, values, strict=True):
            block.assign(value)

    def chunks(self) -> Iterator[Samples]:
        yield from self._kept
        for start in range(len(self._kept) * self._step, len(self.samples), self._step):
            yield self.samples[start : start + self._step].to(self.model.output_offset)

    def residual(self, chunk: Samples) -> Tensor:
        return residuals(self.model, chunk.x, chunk.dx, chunk.u, chunk.y).flatten()

    def penalty(self) -> float:
        return sum(b.penalty * float(squared_norm(b.part)) for b in self.blocks if b.part is not None)

    def jacobian(self, chunk: Samples, rotations: Mapping[int, Tensor]) -> Tensor:
        """Return ∂residual/∂(free weights). For the factor of each index, the weights are rotationᵀ L."""
        at = Sensitivity(self.model, chunk.x, chunk.u)
        others = self._by_autograd(chunk)
        columns = []
        for index, block in enumerate(self.blocks):
            part, free = block.part, block.free()
            if part is None or not block.closed_form:
                own = others[block.name].reshape(len(chunk), self.width, -1)[..., free.flatten()]
                if block.is_factor:
                    own = (rotations[index].mT @ own.unflatten(-1, (-1, free.shape[-1]))).flatten(-2)
            elif block.is_factor:
                own = self._factor_columns(part, at, rotations[index])
            else:
                place = free.nonzero(as_tuple=True)
                own = at.columns(part, *place)[:, : self.width] * part.gain[place]
            columns.append(own)
        return torch.cat(columns, -1).flatten(0, 1)

    def pull_back(self, chunk: Samples, vector: Tensor) -> Tensor:
        """Return Jacobianᵀ vector without forming the Jacobian."""
        with torch.enable_grad():
            parameters = [block.parameter for block in self.blocks]
            pulled = torch.autograd.grad(self.residual(chunk) @ vector, parameters, materialize_grads=True)
        return torch.cat([values[block.free()] for block, values in zip(self.blocks, pulled, strict=True)])

    def slope_in_square(self, block: Block, chunk: Samples, residual: Tensor) -> Tensor:
        """Return the gradient of the misfit in a factor's L Lᵀ, if the residual were the one given."""
        part = block.part
        assert part is not None
        if block.closed_form:
            phi = part.basis(chunk.x)[..., None] * part.gain[..., 0]
            error = residual.reshape(len(chunk), -1)[:, None, : self.model.n_states]
            half = -(phi * error).flatten(1).mT @ (phi * self.model.effort(chunk.x)[:, None]).flatten(1)
            return half + half.mT
        # Inside a network, columns ε I too small to change R have the gradient 2 ε times the one sought.
        value, tiny = block.parameter.data, 1e-30
        probe = tiny * torch.eye(value[..., 0].numel()).to(value).unflatten(0, value.shape[:2])
        block.assign(torch.cat([value, probe], -1))
        with torch.enable_grad():
            (gradient,) = torch.autograd.grad(self.residual(chunk) @ residual, block.parameter)
        block.assign(value)
        return gradient[..., value.shape[-1] :].flatten(0, 1) / tiny

    def _factor_columns(self, part: Expansion, at: Sensitivity, rotation: Tensor) -> Tensor:
        """Entry c of R e is aᵀ L Lᵀ b with a = φ ⊗ unit c and b = φ ⊗ e, so its gradient has rank two.

        Rotating a and b is far cheaper than rotating the columns.
        """
        assert at.factor is not None
        n, phi = self.model.n_states, part.basis(at.x)
        a = (phi @ (part.gain[..., :1] * rotation.unflatten(0, (-1, n))).flatten(1)).unflatten(1, (n, -1))
        b, through = at.effort[:, None] @ a, at.effort[:, None] @ at.factor
        columns = a.new_zeros(len(a), self.width, len(rotation), through.shape[-1])
        columns[:, :n].addcmul_(a[..., None], through[:, None], value=-1)
        columns[:, :n].addcmul_(b[..., None], at.factor[:, :, None], value=-1)
        return columns.flatten(2)

    def _by_autograd(self, chunk: Samples) -> dict[str, Tensor]:
        values = {block.name: block.parameter.detach() for block in self.blocks if not block.closed_form}
        if not values:
            return {}
        predictor = _Predictor(self.model)
        # Each module is named once: `functional_call` fails to restore one that it reaches by two paths.
        names = {id(block.parameter): block.name for block in self.blocks if not block.closed_form}
        places = {
            place: names[id(parameter)]
            for prefix, module in predictor.named_modules()
            for place, parameter in module.named_parameters(prefix, recurse=False, remove_duplicate=False)
            if id(parameter) in names
        }
        u = chunk.x[:, :0] if chunk.u is None else chunk.u

        def one(values: dict[str, Tensor], x: Tensor, u: Tensor) -> Tensor:
            named = {place: values[name] for place, name in places.items()}
            rows = torch.func.functional_call(predictor, named, (x[None], u[None]), tie_weights=False)
            return rows[0, : self.width]

        try:
            return torch.func.vmap(torch.func.jacrev(one), (None, 0, 0))(values, chunk.x, u)
        except RuntimeError:
            # A module that branches on its input cannot be vectorised.
            rows = [torch.func.jacrev(one)(values, *sample) for sample in zip(chunk.x, u, strict=True)]
            return {name: torch.stack([row[name] for row in rows]) for name in values}


class _Predictor(nn.Module):
    def __init__(self, model: PortHamiltonian) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.cat([self.model(x, u), self.model.output(x)], -1)
