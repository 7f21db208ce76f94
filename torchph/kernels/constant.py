"""Where the pickles of 0.1.0 look for `Constant`."""

from torchph.kernels.base import Constant as Constant
