"""A model outside torch: as equations, as C and in CasADi. All three are read from its lowered graph."""

from torchph.export.casadi_function import to_casadi
from torchph.export.formulas import equations

__all__ = ["equations", "to_casadi"]
