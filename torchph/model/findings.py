"""What `identify` found out besides the parameters. The model carries it, and so does its file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor, nn


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What `identify` chose, in words. Print it.

    Attributes:
        depends_on: For each of "H", "J", "R" and "G" that was learned, the states that it varies with.
        noise: The RMS residual of each fitted signal, in its own units.
        structure: One sentence for each part.
        choices: The other decisions: features, hold, input map, offsets, windows.
        undetermined: What the data does not pin down.
        warnings: Reasons to distrust the model.
        history: The relative RMS residual after each accepted step of the search.
    """

    depends_on: Mapping[str, Sequence[str]] = field(default_factory=dict)
    noise: Mapping[str, float] = field(default_factory=dict)
    structure: Sequence[str] = ()
    choices: Sequence[str] = ()
    undetermined: Sequence[str] = ()
    warnings: Sequence[str] = ()
    history: Sequence[float] = ()

    def sections(self) -> dict[str, Sequence[str]]:
        """Return the sentences under their headings, leaving out empty sections."""
        sections = {
            "Warnings": self.warnings,
            "Structure": self.structure,
            "Choices": self.choices,
            "Not pinned down by the data": self.undetermined,
        }
        return {heading: lines for heading, lines in sections.items() if lines}

    def __str__(self) -> str:
        return "\n".join("\n  ".join([heading, *lines]) for heading, lines in self.sections().items())


class Posterior(nn.Module):
    """A Gaussian over the P free weights, whose covariance is factor factorᵀ.

    `precision` (P,) is the prior's. `x` and `u` are states and inputs typical of the data, and
    `weights` (n + m,) is one over the noise of dx and y there.
    """

    factor: Tensor
    precision: Tensor
    x: Tensor
    u: Tensor
    weights: Tensor

    def __init__(self, factor: Tensor, precision: Tensor, x: Tensor, u: Tensor, weights: Tensor) -> None:
        super().__init__()
        for name, value in {
            "factor": factor,
            "precision": precision,
            "x": x,
            "u": u,
            "weights": weights,
        }.items():
            self.register_buffer(name, value)
