"""The compiled core: a model's built-in parts become a flat table, which Numba loops read.

    modules --lowering--> graph of scalar operations --tape--> table --loops--> runs and their sensitivities

A shape is written here once, as its value. Gradients and Jacobians are derived on the graph.
"""

from torchph.compiled.forms import NotBuiltIn
from torchph.compiled.integration import Schedule, integrate
from torchph.compiled.lowered import Lowered

__all__ = ["Lowered", "NotBuiltIn", "Schedule", "integrate"]
