"""`Regulator`: energy shaping from an observer's estimate, as a sampled controller with integral action."""

import copy
import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchph.control.equilibrium import constant_input, jacobian, pseudo_inverse
from torchph.control.linear import energy_units
from torchph.control.passivity import Controller, closed_loop_poles, energy_shaping
from torchph.control.set_point import SetPoint, signals, targets, typical_stiffness
from torchph.data.arrays import Array
from torchph.estimation import Observer
from torchph.model import PortHamiltonian

# The trim's time constant, in those of the loop's slowest pole and in delays. It is then too slow to ring.
_POLES, _DELAYS = 2.0, 4.0


class Regulator:
    """Holds a rig at a set point, from whichever readings it has. Call `update` once a sample.

    An `Observer` estimates the state and the load on each port. The law of `energy_shaping` acts on the state
    that is forecast for when the command will arrive, and the load is subtracted, which is integral action.
    The observer is told the command after its limits, so nothing winds up. If there are more readings than
    ports, a load may act where no port explains it, and a slow integral of the remaining error trims that.

    Args:
        model: The model.
        set_point: As in `energy_shaping`, and likewise `stiffness`, `damping` and `limits`.
        dt: The time between samples. The gains allow for the command being held that long.
        observer: One with options of your own. The default is `Observer(model)`.

    Attributes:
        observer: The `Observer`.
        law: The module from `energy_shaping`.
        state: The latest estimate (n,), or None before the first row.
    """

    observer: Observer
    _model: PortHamiltonian
    _wanted: Tensor
    _given: Tensor
    _ahead: float
    _time: float

    def __init__(
        self,
        model: PortHamiltonian,
        set_point: SetPoint,
        *,
        dt: float,
        stiffness: Array = None,
        damping: Array = None,
        limits: Array = None,
        observer: Observer | None = None,
    ) -> None:
        self._trim = constant_input(model, None)
        if not isinstance(dt, Real) or not 0 < float(dt) < math.inf:
            raise ValueError(f"dt must be the time between samples, a positive number, not {dt!r}.")
        # The forecast covers the shortest delay. The design sees the rest, and half a sample for the hold.
        self._ahead = min(model.delay.tolist(), default=0.0)
        self._model = copy.deepcopy(model)
        self._model.delay = model.delay - self._ahead + float(dt) / 2
        self._gains: dict[str, Any] = {"stiffness": stiffness, "damping": damping, "limits": limits}
        self.observer = Observer(model) if observer is None else observer
        self.state: Tensor | None = None
        self._time, self._wanted, self._given = math.nan, self._trim, self._trim
        self.aim(set_point)

    @torch.no_grad()
    def aim(self, set_point: SetPoint) -> None:
        """Design the law for another set point. The observer keeps what it knows."""
        law = energy_shaping(self._model, set_point, **self._gains)
        self.law, (self._places, self._values) = law, targets(law.model, set_point)
        self._by_error, self._by_motion = _forwarding(law, self._places)
        slowest, late = -float(closed_loop_poles(law).real.max()), self._ahead + float(law.model.delay.max())
        self._rate = 1 / (_POLES / slowest + _DELAYS * late)

    @torch.no_grad()
    def update(self, t: float, *, x: Array = None, y: Array = None, z: Array = None) -> Tensor:
        """Take in the readings at the time t, as `Observer.update` does, and return the command (m,)."""
        observer, law = self.observer, self.law
        state, load = observer.update(t, x=x, y=y, z=z), observer.disturbance
        if self.state is not None and observer.signals_read > len(load):
            error = signals(law.model, state, self._given + load)[self._places] - self._values
            # What the limits withheld explains part of the error, which must not wind the trim up.
            pull = self._by_error @ error + self._wanted - self._given
            # After a pause, the error is not known to have lasted.
            share = min(self._rate * (float(t) - self._time), 1.0)
            self._trim = self._trim - share * pull + self._rate * self._by_motion @ (state - self.state)
        self.state, self._time = state, float(t)
        arriving = observer.forecast(self._ahead) if self._ahead else state
        self._wanted = law.port_input(arriving) - load + self._trim
        command = law.actuator(self._wanted)
        self._given = law.actuator.port_input(command)
        observer.send(command)
        return command


def _forwarding(law: Controller, places: Tensor) -> tuple[Tensor, Tensor]:
    """Return E (m, k) and M (m, n), for which E error - M dx/dt is the input that is added to the law's.

    That holds for small motions of the closed loop, in which the error of those k signals is C dx + D dv.
    Integrating it leaves out the error that is on its way to zero, and so moves none of the loop's poles.
    """
    model, x, v = law.model, law.set_point[None], law.feedforward[None]
    A = jacobian(lambda state: model(state, law.port_input(state)), x)[0]
    C = jacobian(lambda state: signals(model, state, law.port_input(state))[:, places], x)[0]
    D = jacobian(lambda given: signals(model, x, given)[:, places], v)[0]
    inverse, unit = pseudo_inverse(A), energy_units(typical_stiffness(model, x[0]))
    M = C @ inverse
    # Where the signals outnumber the ports, each counts by how far a unit of energy moves it.
    size = (C / unit).norm(dim=1, keepdim=True)
    size = size.where(size > 0, 1.0)
    gain = (D - M @ law.ports) / size
    # A signal that no constant input moves, such as the speed of a mass on a spring, is not integrated.
    reach = (inverse @ law.ports * unit[:, None]).norm(dim=0)
    reach = reach.where(reach > 0, 1.0)
    E = torch.linalg.pinv(gain / reach, atol=1e-4) / reach[:, None] / size.mT
    return E, E @ M
