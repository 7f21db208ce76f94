"""What the model asks of each of H, J, R and G."""

from torch import Tensor, nn


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """Shapes: (..., a, b), (..., b) -> (..., a)."""
    if matrix.ndim == 2:
        return vector @ matrix.mT
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


class Part(nn.Module):
    """A function of the state, in the user's units.

    An energy maps (..., n) to (...) and has `gradient`. J, R and G map (..., n) to (..., n, k) and
    have `times`. To be saved, a part keeps each constructor argument in an attribute of the same name.
    """

    def gradient(self, x: Tensor) -> Tensor:
        """Return ∇H(x). Shapes: (..., n) -> (..., n)."""
        raise NotImplementedError

    def times(self, x: Tensor, vector: Tensor) -> Tensor:
        """Return M(x) v. Shapes: (..., n), (..., k) -> (..., n)."""
        return matvec(self(x), vector)
