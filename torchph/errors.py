"""What torchph raises and warns with. Bad input is a plain `ValueError`."""


class FitError(RuntimeError):
    """A solver failed. The model keeps the parameters that it had before the call."""


class SimulationError(RuntimeError):
    """A run diverged, or its integrator could not go on."""


class DataWarning(UserWarning):
    """The data supports less than was asked of it: too little, not passive, or left behind by a run."""
