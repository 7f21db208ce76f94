"""A part of a model that is written as formulas."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchph.model.equations.duals import DUALS, Dual
from torchph.model.equations.parsing import Scope
from torchph.model.equations.trees import Evaluation
from torchph.model.operations import TORCH, Operations
from torchph.model.part import Part
from torchph.model.semidefinite import lifted

# Far below any physical quantity, while its square and the inverse of that are still finite.
TINY, TINY_SINGLE = 1e-30, 1e-18


class Formulas(Part):
    """H, J, R, G, the source or the sensors, as a table of formulas.

    Of J and R only the upper triangle is used, and R's diagonal is raised wherever R would not be
    semidefinite. So the structure holds whatever the formulas, the constants and the commands are.

    Constant k has the value guessₖ · exp(weightₖ), which keeps its sign, or weightₖ itself if the guess is 0.
    Each weight is a parameter of its own, `raw_<name>`, and is shared by the parts that use the constant.

    Args:
        role: "H", "J", "R", "G", "source" or "sensor".
        formulas: The text of each entry, row by row. H, a source and sensors have one column.
        states, inputs: The names that the formulas have for x and for the port's input v.
        definitions: Each (name, formula) for which a name stands.
        constants, guesses, weights: The name, the first guess and the parameter of each constant.
        angles: The numbers of the states that are angles.

    Attributes:
        trees: The formulas as they were parsed, with the definitions written out.
    """

    guesses: Tensor

    def __init__(
        self,
        role: str,
        formulas: Sequence[Sequence[str]],
        states: Sequence[str],
        inputs: Sequence[str],
        definitions: Sequence[Sequence[str]],
        constants: Sequence[str],
        guesses: Tensor,
        weights: Sequence[nn.Parameter],
        angles: Sequence[int],
    ) -> None:
        super().__init__()
        self.role, self.formulas = role, [list(row) for row in formulas]
        self.states, self.inputs, self.angles = list(states), list(inputs), list(angles)
        self.definitions, self.constants = [list(pair) for pair in definitions], list(constants)
        self.register_buffer("guesses", guesses)
        for name, weight in zip(constants, weights, strict=True):
            self.register_parameter(f"raw_{name}", weight)
        scope = Scope([*states, *inputs, *constants], definitions)
        self.trees = [[scope.parse(text, role) for text in row] for row in formulas]
        trees = [tree for row in self.trees for tree in row]
        self._inputs_used = tuple(k for k, name in enumerate(inputs) if any(name in t.names for t in trees))
        divided = {name for tree in trees for divisor in tree.divisors() for name in divisor.names}
        self._nudged = [role == "R" and name in divided for name in states]

    @property
    def weights(self) -> list[Any]:
        return [getattr(self, f"raw_{name}") for name in self.constants]

    @property
    def steering(self) -> tuple[int, ...]:
        return self._inputs_used if self.role in ("J", "R") else ()

    def forward(self, x: Tensor, *v: Tensor) -> Tensor:
        entries = self._in_torch(x, x.unbind(-1), v[0].unbind(-1) if v else (), TORCH)
        zero = torch.zeros_like(x[..., 0])
        flat = torch.stack(
            [zero if isinstance(own, float) and not own else zero + own for own in entries], -1
        )
        return flat.reshape(x.shape[:-1] + self.shape)

    def gradient(self, x: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return super().gradient(x)
        axes = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        (H,) = self._in_torch(x, list(map(Dual, x.split(1, -1), axes)), (), DUALS)
        return torch.zeros_like(x) + (H.slope if isinstance(H, Dual) else 0.0)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the value at one point."""
        return (len(self.trees), len(self.trees[0]))[: {"H": 0, "sensor": 1}.get(self.role, 2)]

    @staticmethod
    def values(weights: Any, guesses: Any, do: Operations) -> Any:
        """Return the constants for these weights."""
        return do["exp"](weights * (guesses != 0)) * guesses + weights * (guesses == 0)

    def entries(
        self, x: Sequence[Any], v: Sequence[Any], constants: Sequence[Any], do: Operations, tiny: float
    ) -> list[Any]:
        """Return the entries row by row, in any arithmetic. Those that are mere numbers are floats."""
        # A law such as tanh(v/w)/v has a limit at rest, but no value. So R is taken a hair away from zero.
        x = [own + tiny * (1 + i) if self._nudged[i] else own for i, own in enumerate(x)]
        named = zip([*self.states, *self.constants, *self.inputs], [*x, *constants, *v], strict=False)
        value, rows = Evaluation(dict(named), do, tiny), range(len(self.trees))
        if self.role not in ("J", "R"):
            return [value(tree) for row in self.trees for tree in row]
        first = 1 if self.role == "J" else 0
        places = [(i, j) for i in rows for j in rows[i + first :] if not self.trees[i][j].is_zero]
        upper = {(i, j): value(self.trees[i][j]) for i, j in places}
        if self.role == "R":
            # Mere numbers join the arithmetic, which `lifted` needs of every entry.
            upper = {
                place: x[0] * 0.0 + own if isinstance(own, float) else own for place, own in upper.items()
            }
            upper = lifted(upper, sorted({k for place in places for k in place}), do, gain=1.0)
        lower = {(j, i): -own if self.role == "J" else own for (i, j), own in upper.items()}
        return [upper.get((i, j), lower.get((i, j), 0.0)) for i in rows for j in rows]

    def _in_torch(self, like: Tensor, x: Sequence[Any], v: Sequence[Tensor], do: Operations) -> list[Any]:
        constants = (
            self.values(torch.stack(self.weights), self.guesses, TORCH).unbind() if self.constants else ()
        )
        return self.entries(x, v, constants, do, TINY if like.dtype == torch.float64 else TINY_SINGLE)

    def extra_repr(self) -> str:
        return repr(self.formulas[0][0] if self.role == "H" else self.formulas)
