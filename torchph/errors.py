"""What torchph raises and warns with. Bad input is a plain `ValueError`."""

# The cause of a warning that was made, or saved, without one.
UNKNOWN_CAUSE = "other"


class FitError(RuntimeError):
    """A solver failed. The model keeps the parameters that it had before the call."""


class SimulationError(RuntimeError):
    """A run diverged, or its integrator could not go on."""


class DataWarning(UserWarning):
    """The data supports less than was asked of it, or had to be repaired.

    Attributes:
        cause: A stable word to filter on, such as "misfit" or "outliers". docs/experiments.md lists them.
    """

    def __init__(self, message: object = "", cause: str = UNKNOWN_CAUSE) -> None:
        super().__init__(message)
        self.cause = cause
