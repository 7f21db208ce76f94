"""What every kernel provides."""

from torch import nn


class Kernel(nn.Module):
    """A positive definite function k(x, x′) of two states."""
