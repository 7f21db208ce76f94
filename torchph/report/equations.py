"""The equations as the command and the report show them."""

from torchph.export import equations
from torchph.model import PortHamiltonian

# Beyond this many weights, the equations could take seconds, and would be too long to read.
_MOST_WEIGHTS = 40_000


def printed_equations(model: PortHamiltonian) -> str:
    """Return the short form, or why there is none."""
    if (count := sum(weight.numel() for weight in model.parameters())) > _MOST_WEIGHTS:
        return (
            f"With {count:,} weights, the model is too large to print. ph.equations(model) has the equations."
        )
    try:
        return equations(model).text(matrices=False)
    except Exception as error:
        # Whatever stands in the way, it must not cost the user a finished fit.
        return f"There are no equations to show. {error}"
