"""The quadratic model of the objective around one point, and its damped minimum.

A step d costs about ‖r + J d‖² + 2 hᵀd + dᵀD d, where h and D come from the penalty. For a factor L,
whose product S = L Lᵀ has the gradient Z, D maps a change Δ to (Z + 2αS) Δ + 2α Δ LᵀL. At a minimum
that is the exact curvature, except that it also resists rotations of L, which change nothing.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchph.data import Samples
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
# Returns a residual for a chunk of the samples.
Forecast = Callable[[Samples], Tensor]


class LocalModel:
    """Steps are vectors in coordinates that make D diagonal. Factors must have orthogonal columns.

    `slopes` holds, for the index of each factor, the misfit's gradient in S.
    """

    def __init__(self, unknowns: Unknowns, point: Point, forecast: Forecast | None) -> None:
        self.unknowns, self.point = unknowns, point
        unknowns.assign(point.values)
        self._free = [block.free() for block in unknowns.blocks]
        self._sizes = [int(free.sum()) for free in self._free]
        self._dual = unknowns.resident and unknowns.rows < sum(self._sizes)
        self.slopes = self._slopes(forecast)
        self._spectra = {
            index: torch.linalg.eigh(
                slope + 4 * unknowns.blocks[index].penalty * _square(point.values[index])
            )
            for index, slope in self.slopes.items()
        }
        self._rotations = {index: vectors for index, (_, vectors) in self._spectra.items()}
        jacobian, self._normal, self._pull = self._linearise()
        self._jacobian = jacobian if unknowns.resident else None
        diagonal = jacobian.square().sum(0) if self._normal is None else self._normal.diagonal()
        if not diagonal.isfinite().all() or not self._pull.isfinite().all():
            raise FitError("The model's derivatives are not finite at these samples. Rescale the data.")
        shares = zip(self._pull.split(self._sizes), diagonal.split(self._sizes), strict=True)
        terms = [self._penalty_terms(index, *share) for index, share in enumerate(shares)]
        slope, self._curvature, self._scale = (torch.cat(column) for column in zip(*terms, strict=True))
        self._slope = self._rotated(slope)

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

    def moved(self, step: Tensor, columns: tuple[int, Tensor] | None = None) -> Point:
        """Return the point one step away, with more columns in the factor of that index if asked."""
        values = self._values(step)
        if columns is not None:
            index, added = columns
            values[index] = torch.cat([values[index], added.unflatten(0, values[index].shape[:2])], -1)
        return Point(self.unknowns, values)

    def forecast(self, correction: Tensor) -> Forecast:
        """Return J · correction, chunk by chunk: what one more correction would do to the residual.

        Z weighs residuals against α, so a leftover far too small to matter to the objective swamps it.
        """
        if self._jacobian is not None:
            change = self._jacobian @ correction
            return lambda chunk: change
        unknowns, ends = self.unknowns, (self._values(correction / 2), self._values(-correction / 2))

        def difference(chunk: Samples) -> Tensor:
            unknowns.assign(ends[0])
            ahead = unknowns.residual(chunk)
            unknowns.assign(ends[1])
            return ahead - unknowns.residual(chunk)

        return difference

    def _values(self, step: Tensor) -> list[Tensor]:
        pieces = self._rotated(step, back=True).split(self._sizes)
        return [
            value + piece.view_as(value)
            if len(piece) == value.numel()
            else value.masked_scatter(free, value[free] + piece)
            for value, free, piece in zip(self.point.values, self._free, pieces, strict=True)
        ]

    def _slopes(self, forecast: Forecast | None) -> dict[int, Tensor]:
        unknowns = self.unknowns
        factors = {index: block for index, block in enumerate(unknowns.blocks) if block.is_factor}
        slopes: dict[int, Tensor] = {}
        for chunk in unknowns.chunks() if factors else ():
            residual = self.point.residual if unknowns.resident else unknowns.residual(chunk)
            if forecast is not None:
                residual = residual + forecast(chunk)
                unknowns.assign(self.point.values)
            for index, block in factors.items():
                slopes[index] = unknowns.slope_in_square(block, chunk, residual) + slopes.get(index, 0)
        return slopes

    def _linearise(self) -> tuple[Tensor, Tensor | None, Tensor]:
        """Return the last chunk's Jacobian, the lower triangle of JᵀJ unless in dual form, and Jᵀr."""
        unknowns, size = self.unknowns, sum(self._sizes)
        pull = self.point.residual.new_zeros(size)
        normal = None if self._dual else pull.new_zeros(size, size)
        for chunk in unknowns.chunks():
            jacobian = unknowns.jacobian(chunk, self._rotations)
            pull += (self.point.residual if unknowns.resident else unknowns.residual(chunk)) @ jacobian
            if normal is not None:
                _add_lower_gram(normal, jacobian.mT)
        return jacobian, normal, pull

    def _penalty_terms(self, index: int, pull: Tensor, diagonal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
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
        if not block.is_factor:
            # With entries held at zero, only the curvature along each column is known.
            along = (torch.zeros_like(value).masked_scatter(free, pull) * value).sum((0, 1))
            along = along.clamp_min(0) / inner.diagonal().clamp_min(1e-30) + 6 * weight * inner.diagonal()
            return slope, along.expand_as(value)[free], scale
        values = self._spectra[index].eigenvalues
        # Where the curvature is negative, half its size lets a small column triple in one step and no more.
        values = torch.maximum(values, -values / 2)
        return slope, (values[:, None] + 2 * weight * inner.diagonal()).flatten(), scale

    def _rotated(self, vector: Tensor, *, back: bool = False) -> Tensor:
        pieces = list(vector.split(self._sizes))
        for index, rotation in self._rotations.items():
            pieces[index] = (
                (rotation if back else rotation.mT) @ pieces[index].view(len(rotation), -1)
            ).flatten()
        return torch.cat(pieces)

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
        matrix = torch.eye(len(scaled)).to(scaled)
        _add_lower_gram(matrix, scaled)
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


def _square(factor: Tensor) -> Tensor:
    return factor.flatten(0, 1) @ factor.flatten(0, 1).mT


def _add_lower_gram(total: Tensor, rows: Tensor) -> None:
    """Add rows rowsᵀ on and below the diagonal, which is all that a Cholesky factorisation reads."""
    band = max(96, len(rows) // 8)
    for top in range(0, len(rows), band):
        total[top : top + band, : top + band].addmm_(rows[top : top + band], rows[: top + band].mT)


def _back_substitute(factor: Tensor, vector: Tensor) -> Tensor:
    # `cholesky_solve` copies the factor on every call, which costs more than the solve.
    half = torch.linalg.solve_triangular(factor, vector[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, 0]
