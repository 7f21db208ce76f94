"""The quadratic model of the objective around one point, and its damped minimum.

A step d costs about ‖r + J d‖² + 2 hᵀd + dᵀD d, where h and D come from the penalty. For a factor L,
whose product S = L Lᵀ has the gradient Z, D maps a change Δ to (Z + 2αS)₊ Δ + 2α Δ LᵀL. At a minimum
that is the exact curvature, except that it also resists rotations of L, which change nothing.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchph.errors import FitError
from torchph.model.learned import Dissipation
from torchph.solvers.unknowns import Unknowns


class Point:
    """Values of the unknowns, with their objective."""

    def __init__(self, unknowns: Unknowns, values: Sequence[Tensor]) -> None:
        self.values = list(values)
        unknowns.assign(values)
        self.cost = unknowns.penalty()
        for chunk in unknowns.chunks():
            # With a single chunk, this is the whole residual.
            self.residual = unknowns.residual(chunk)
            self.cost += float(self.residual @ self.residual)


# Given a point and the step that led there, returns the step that the local model now prefers.
Improve = Callable[[Point, Tensor], Tensor]


class LocalModel:
    """Steps are vectors in coordinates that make D diagonal. Factors must have orthogonal columns.

    `lowest` holds, for each factor, the least eigenvalue of Z + 2αS and its eigenvector.
    """

    def __init__(self, unknowns: Unknowns, point: Point) -> None:
        self.unknowns, self.point = unknowns, point
        unknowns.assign(point.values)
        self._free = [block.free() for block in unknowns.blocks]
        self._sizes = [int(free.sum()) for free in self._free]
        self._dual = unknowns.resident and unknowns.rows < sum(self._sizes)
        jacobian, normal, pull, slopes = self._linearise()
        self._rotations: dict[int, Tensor] = {}
        self.lowest: dict[int, tuple[float, Tensor]] = {}
        diagonal = jacobian.square().sum(0) if normal is None else normal.diagonal()
        if not diagonal.isfinite().all() or not pull.isfinite().all():
            raise FitError("The model's derivatives are not finite at these samples. Rescale the data.")
        terms = [
            self._penalty_terms(index, *pieces, slopes.get(index))
            for index, pieces in enumerate(
                zip(pull.split(self._sizes), diagonal.split(self._sizes), strict=True)
            )
        ]
        slope, self._curvature, self._scale = (torch.cat(column) for column in zip(*terms, strict=True))
        self._slope, self._pull = self._rotated(slope), self._rotated(pull)
        self._jacobian = self._rotated(jacobian) if unknowns.resident else None
        self._normal = None if normal is None else self._rotated(self._rotated(normal).mT)

    def damped(self, damping: float) -> tuple[Tensor, float, Improve] | None:
        """Return the best step, the gain that it promises, and a way to correct it; None if singular."""
        diagonal = self._curvature + damping * self._scale
        solve = self._solve_dual(diagonal) if self._dual else self._solve_primal(diagonal)
        if solve is None:
            return None

        def improve(point: Point, step: Tensor) -> Tensor:
            return step + solve(point, self._slope + diagonal * step)

        step = solve(self.point, self._slope)
        promised = float(step @ (damping * self._scale * step - self._pull - self._slope))
        return step, promised, improve

    def damping_share(self, step: Tensor, damping: float) -> float:
        """Return what the damping adds to the cost of a step."""
        return damping * float(step.square() @ self._scale)

    def moved(self, step: Tensor, column: tuple[int, Tensor] | None = None) -> Point:
        """Return the point one step away, with one more column in the given factor if asked."""
        pieces = self._rotated(step, back=True).split(self._sizes)
        values = [
            value.masked_scatter(free, value[free] + piece)
            for value, free, piece in zip(self.point.values, self._free, pieces, strict=True)
        ]
        if column is not None:
            index, vector = column
            values[index] = torch.cat([values[index], vector.reshape(*values[index].shape[:2], 1)], -1)
        return Point(self.unknowns, values)

    def _linearise(self) -> tuple[Tensor, Tensor | None, Tensor, dict[int, Tensor]]:
        unknowns, size = self.unknowns, sum(self._sizes)
        pull = self.point.residual.new_zeros(size)
        normal = None if self._dual else pull.new_zeros(size, size)
        slopes: dict[int, Tensor] = {}
        for chunk in unknowns.chunks():
            residual = self.point.residual if unknowns.resident else unknowns.residual(chunk)
            jacobian, shares = unknowns.jacobian(chunk, residual)
            pull += residual @ jacobian
            slopes = {index: share + slopes.get(index, 0) for index, share in shares.items()}
            if normal is not None:
                normal.addmm_(jacobian.mT, jacobian)
        return jacobian, normal, pull, slopes

    def _penalty_terms(
        self, index: int, pull: Tensor, diagonal: Tensor, misfit_slope: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return one block's share of h, of D, and of the scale of the damping."""
        block, value, free = self.unknowns.blocks[index], self.point.values[index], self._free[index]
        weight = block.penalty
        # One scale for a whole expansion measures steps in the kernel's own norm, which favours smooth ones.
        scale = diagonal.max().expand_as(diagonal)
        if block.part is None:
            scale = diagonal + 1e-6 * scale
        scale = torch.where(scale > 0, scale, 1.0)
        if not isinstance(block.part, Dissipation):
            return weight * value[free], torch.full_like(pull, weight), scale
        L = (value * free).flatten(0, 1)
        inner = L.mT @ L
        slope = (2 * weight * L @ inner)[free.flatten(0, 1)]
        if misfit_slope is None:
            # With entries held at zero, only the curvature along each column is known.
            along = (torch.zeros_like(value).masked_scatter(free, pull) * value).sum((0, 1))
            along = along.clamp_min(0) / inner.diagonal().clamp_min(1e-30) + 6 * weight * inner.diagonal()
            return slope, along.expand_as(value)[free], scale
        values, vectors = torch.linalg.eigh(torch.addmm(misfit_slope, L, L.mT, alpha=4 * weight))
        self._rotations[index], self.lowest[index] = vectors, (float(values[0]), vectors[:, 0])
        return slope, (values.clamp_min(0)[:, None] + 2 * weight * inner.diagonal()).flatten(), scale

    def _rotated(self, tensor: Tensor, *, back: bool = False) -> Tensor:
        pieces = list(tensor.split(self._sizes, -1))
        for index, vectors in self._rotations.items():
            piece = pieces[index].unflatten(-1, (len(vectors), -1)).mT.contiguous()
            pieces[index] = (piece @ (vectors.mT if back else vectors)).mT.flatten(-2)
        return torch.cat(pieces, -1)

    def _solve_primal(self, diagonal: Tensor) -> Callable[[Point, Tensor], Tensor] | None:
        assert self._normal is not None
        factor, failed = torch.linalg.cholesky_ex(self._normal + diagonal.diag())

        def solve(point: Point, slope: Tensor) -> Tensor:
            return -_back_substitute(factor, self._pulled(point) + slope)

        return None if failed else solve

    def _solve_dual(self, diagonal: Tensor) -> Callable[[Point, Tensor], Tensor] | None:
        """With fewer rows than unknowns, factor I + J D⁻¹ Jᵀ in place of JᵀJ + D."""
        assert self._jacobian is not None
        unit = diagonal.rsqrt()
        scaled = self._jacobian * unit
        matrix = scaled @ scaled.mT
        matrix.diagonal().add_(1)
        factor, failed = torch.linalg.cholesky_ex(matrix)

        def solve(point: Point, slope: Tensor) -> Tensor:
            slope = slope * unit
            return -unit * (slope + _back_substitute(factor, point.residual - scaled @ slope) @ scaled)

        return None if failed else solve

    def _pulled(self, point: Point) -> Tensor:
        """Return Jᵀ r for this model's Jacobian and another point's residual."""
        if point is self.point:
            return self._pull
        if self._jacobian is not None:
            return point.residual @ self._jacobian
        unknowns, total = self.unknowns, torch.zeros_like(self._pull)
        for chunk in unknowns.chunks():
            unknowns.assign(point.values)
            residual = unknowns.residual(chunk)
            unknowns.assign(self.point.values)
            total += unknowns.pull_back(chunk, residual)
        return self._rotated(total)


def _back_substitute(factor: Tensor, vector: Tensor) -> Tensor:
    # `cholesky_solve` copies the factor on every call, which costs more than the solve.
    half = torch.linalg.solve_triangular(factor, vector[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, 0]
