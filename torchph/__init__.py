"""Learn passive port-Hamiltonian models, dx/dt = (J − R) ∇H + G u and y = Gᵀ ∇H, from data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchph import features as features
    from torchph import kernels as kernels
    from torchph import solvers as solvers
    from torchph import training as training
    from torchph.control import Regulator as Regulator
    from torchph.control import damping_injection as damping_injection
    from torchph.control import energy_shaping as energy_shaping
    from torchph.control import equilibria as equilibria
    from torchph.control import feedback as feedback
    from torchph.control import interconnect as interconnect
    from torchph.control import linearise as linearise
    from torchph.control import to_control as to_control
    from torchph.data import Names as Names
    from torchph.data import Samples as Samples
    from torchph.data import Trajectory as Trajectory
    from torchph.data.reading import read_log as read_log
    from torchph.data.reading import read_samples as read_samples
    from torchph.design import next_experiment as next_experiment
    from torchph.errors import DataWarning as DataWarning
    from torchph.errors import FitError as FitError
    from torchph.errors import SimulationError as SimulationError
    from torchph.estimation import Observer as Observer
    from torchph.estimation import estimate as estimate
    from torchph.estimation import initial_state as initial_state
    from torchph.estimation import predict as predict
    from torchph.export import equations as equations
    from torchph.export import to_casadi as to_casadi
    from torchph.fitting import check as check
    from torchph.fitting import fit as fit
    from torchph.fitting import posterior_band as posterior_band
    from torchph.fitting import posterior_draws as posterior_draws
    from torchph.fitting import simulation_band as simulation_band
    from torchph.identification import identify as identify
    from torchph.model import PortHamiltonian as PortHamiltonian
    from torchph.model import from_equations as from_equations
    from torchph.model import load as load
    from torchph.model import save as save
    from torchph.simulation import simulate as simulate
    from torchph.simulation import step as step
    from torchph.solvers.regression import KernelRegression as KernelRegression

__version__ = "0.3.0"

# Names are imported on first use, so that `torchph --help` answers without torch.
_MODULES = ("features", "kernels", "solvers", "training")
_EXPORTS = {
    "control": (
        "Regulator",
        "damping_injection",
        "energy_shaping",
        "equilibria",
        "feedback",
        "interconnect",
        "linearise",
        "to_control",
    ),
    "data": ("Names", "Samples", "Trajectory"),
    "data.reading": ("read_log", "read_samples"),
    "design": ("next_experiment",),
    "errors": ("DataWarning", "FitError", "SimulationError"),
    "estimation": ("initial_state", "estimate", "predict", "Observer"),
    "export": ("equations", "to_casadi"),
    "fitting": ("fit", "check", "posterior_band", "posterior_draws", "simulation_band"),
    "identification": ("identify",),
    "model": ("PortHamiltonian", "from_equations", "load", "save"),
    "simulation": ("simulate", "step"),
    "solvers.regression": ("KernelRegression",),
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = [*_MODULES, *_HOME]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"torchph.{name}")
    if name in _HOME:
        value = globals()[name] = getattr(import_module(f"torchph.{_HOME[name]}"), name)
        return value
    raise AttributeError(f"module 'torchph' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
