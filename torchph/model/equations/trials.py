"""Searching the user's formulas for a point at which they are not those of a passive model.

`Formulas` keeps J skew and R semidefinite in any case. These trials make sure that doing so does not change
what the user wrote, and that H has a lower bound. They span many decades, since the units are unknown.
"""

from collections.abc import Collection, Mapping, Sequence
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torchph.model.equations.parts import TINY
from torchph.model.equations.trees import Evaluation, Tree
from torchph.model.operations import TORCH

_POINTS = 2000
# States are tried over so many decades to either side of 1, and constants to either side of their guess.
_STATE_DECADES, _CONSTANT_DECADES = 6, 3
# A bounded H does not keep falling at each of so many points of a ray, which are a hundredfold apart.
_RAY = torch.logspace(12, 38, 14, dtype=torch.float64)[:, None]

Table = Sequence[Sequence[Tree]]


class Trials:
    """Seeded points: states of any size and sign, commands from 0 to 1, and constants with their signs."""

    def __init__(
        self,
        states: Sequence[str],
        inputs: Sequence[str],
        guesses: Mapping[str, float],
        fixed: Collection[str],
    ) -> None:
        self._generator, self._states = torch.Generator().manual_seed(0), states
        self._signals = {name: self._anywhere() for name in states} | {
            name: self._uniform() for name in inputs
        }
        self._guessed = {name: torch.full_like(self._uniform(), guess) for name, guess in guesses.items()}
        # The first points keep the guesses, so that a fault which they have too is shown with them.
        drawn = torch.arange(_POINTS) >= _POINTS // 4
        self._drawn = {
            name: own.where(
                ~drawn | (name in fixed),
                own * self._sizes(_CONSTANT_DECADES) if own.any() else self._anywhere(),
            )
            for name, own in self._guessed.items()
        }

    def require_finite(self, tree: Tree, label: str) -> None:
        value = Evaluation(self._signals | self._guessed, TORCH)(tree)
        if not torch.as_tensor(value).isfinite().any():
            raise ValueError(
                f"{label} = {tree.text} is NaN or infinite with the guesses, whatever the state."
            )

    def require_mirrored(self, table: Table, role: str) -> None:
        """Raise unless J is skew, or R symmetric, for all values of the constants and for all commands."""
        point = {name: self._anywhere() for name in self._signals} | self._drawn
        matrices = _matrices(table, Evaluation(point, TORCH, TINY))
        mirror = -matrices.mT if role == "J" else matrices.mT
        wrong = (matrices - mirror).abs() > 1e-6 * (matrices.abs() + mirror.abs())
        # Two ways to write one formula may round apart at the odd point.
        for i, j in combinations_with_replacement(range(len(table)), 2):
            if wrong[:, i, j].sum() > _POINTS // 100:
                kind, rule = (
                    ("skew-symmetric", "the negative of") if role == "J" else ("symmetric", "equal to")
                )
                raise ValueError(
                    f"{role} must be {kind}, but {role}[{i}, {j}] = {table[i][j].text} is not "
                    + (
                        f"always {rule} {role}[{j}, {i}] = {table[j][i].text}."
                        if i != j
                        else "0. A loss goes in R."
                    )
                )

    def require_semidefinite(self, table: Table) -> None:
        """Raise unless R is semidefinite with the guesses, wherever its formulas are defined."""
        point = self._signals | self._guessed
        R = _matrices(table, Evaluation(point, TORCH))
        R = torch.where(R.isfinite().all(-1).all(-1)[:, None, None], R, 0.0)
        unit = R.diagonal(dim1=-2, dim2=-1).abs().sqrt().clamp_min(TINY)
        values, vectors = torch.linalg.eigh(R / unit[:, :, None] / unit[:, None, :])
        if (bad := values[:, 0] < -1e-6).any():
            k = int(bad.nonzero()[0])
            rows = (vectors[k, :, 0].abs() > 0.1).nonzero()[:, 0].tolist()
            trees = [table[i][j] for i in rows for j in rows]
            where = _shown(point, k, frozenset().union(*(tree.names for tree in trees)))
            if len(rows) == 1:
                i, text = rows[0], trees[0].text
                fault = f"R[{i}, {i}] = {text} is {R[k, i, i]:.3g}{where}"
                advice = f"If the rig never gets there, write max({text}, 0). Drag is c*abs(v), not c*v."
            else:
                fault = f"its rows {rows} have a negative eigenvalue{where}"
                advice = "A damper b between two states adds [[b, -b], [-b, b]] to their rows."
            raise ValueError(
                f"R must be positive semidefinite, or it would create energy, but {fault}. {advice}"
            )

    def fall(self, H: Tree) -> str | None:
        """Say where H falls without bound for some values of the constants, or return None."""
        return self._pole(H) or self._descent(H, _RAY) or self._descent(H, 1 / _RAY)

    def _pole(self, H: Tree) -> str | None:
        points = [self._drawn | {name: self._anywhere() for name in self._states} for _ in range(2)]
        ends = [Evaluation(point, TORCH, TINY) for point in points]
        for tree in H.walk():
            divisor = tree.operands[1] if tree.operation == "/" else None
            if tree.operation == "**" and not tree.operands[1].names and tree.operands[1].value < 0:
                divisor = tree
            if divisor and divisor.names and (crossed := ends[0](divisor) * ends[1](divisor) < 0).any():
                where = _shown(self._drawn, int(crossed.nonzero()[0]), divisor.names, " with")
                return f"where {divisor.text} changes its sign{where}"
        return None

    def _descent(self, H: Tree, ray: Tensor) -> str | None:
        """Move some of the states outwards or towards zero, and keep the others where they are."""
        moved = {name: self._uniform() < 0.5 for name in self._states}
        start = {name: self._anywhere() * (self._uniform() < 0.8) for name in self._states}
        point = {name: torch.where(moved[name], self._anywhere() * ray, start[name]) for name in self._states}
        values = Evaluation(point | self._drawn, TORCH, TINY)(H) + 0 * ray
        steps = values.diff(dim=0)
        # Steps that shrink, however slowly, have a limit. Those of a logarithm are equal.
        falls = (steps < 0).all(0) & (steps[-1] <= 0.9999 * steps[0])
        # Overflow is a fall too, unless a logarithm would have undone it.
        if all(tree.operation != "log" for tree in H.walk()):
            falls |= (values == -torch.inf).all(0)
        if not falls.any():
            return None
        # The plainest case is one in which few states move.
        counts = sum(own.double() for name, own in moved.items() if name in H.names)
        k = int(
            (counts + torch.arange(_POINTS) // (_POINTS // 4) * len(moved)).where(falls, torch.inf).argmin()
        )
        ends = {
            name: "0" if ray[0] < 1 else f"{float(own[0, k]) * torch.inf:+}" for name, own in point.items()
        }
        ways = ", ".join(
            f"{name} goes to {ends[name]}" for name in moved if moved[name][k] and name in H.names
        )
        return f"as {ways}" + (_shown(self._drawn, k, H.names, ", with") if k >= _POINTS // 4 else "")

    def _uniform(self) -> Tensor:
        return torch.rand(_POINTS, dtype=torch.float64, generator=self._generator)

    def _sizes(self, decades: float) -> Tensor:
        """Every other one is within a decade of 1."""
        return 10 ** ((2 * self._uniform() - 1) * torch.where(torch.arange(_POINTS) % 2 == 0, 1.0, decades))

    def _anywhere(self) -> Tensor:
        return self._sizes(_STATE_DECADES) * (self._uniform() - 0.5).sign()


def _matrices(table: Table, value: Evaluation) -> Tensor:
    zero = torch.zeros(_POINTS, dtype=torch.float64)
    return torch.stack([torch.stack([zero + value(tree) for tree in row], -1) for row in table], -2)


def _shown(point: Mapping[str, Tensor], k: int, names: Collection[str], lead: str = " at") -> str:
    values = ", ".join(f"{name} = {float(own[k]):.3g}" for name, own in point.items() if name in names)
    return f"{lead} {values}" if values else ""
