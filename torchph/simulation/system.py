"""What is integrated: a model, with its controller and with any function that gives its input."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchph.model import PortHamiltonian
from torchph.model.known import needs_two_arguments
from torchph.simulation.function_input import FunctionInput

if TYPE_CHECKING:
    from torchph.compiled.graph import Symbols
    from torchph.compiled.parts import Lowering

# Rows that go through the model in one call. Many more spill its features out of the processor's cache.
_ROWS = 2048
# The order of the Padé approximant that delays a controller's command.
_ORDER = 8


def by_rows(function: Callable[..., Tensor], *signals: Tensor) -> Tensor:
    """Apply a function of tables (N, ·) to signals (..., ·), whose leading axes broadcast to the first's."""
    shape = signals[0].shape[:-1]
    tables = [signal.expand(*shape, -1).flatten(0, -2) for signal in signals]
    if len(tables[0]) <= _ROWS:
        value = function(*tables)
    else:
        value = torch.cat([function(*rows) for rows in zip(*(t.split(_ROWS) for t in tables), strict=True)])
    return value.unflatten(0, shape)


class System:
    """ds/dt = field(s, u), for the m inputs u as they arrive from outside.

    The state s is the model's n states, and then those of a filter for each input whose feedback is delayed.
    The signals are y without its offset, z, and the controller's command as it is sent.

    Attributes:
        ported: Whether the model is a `PortHamiltonian`, and not just any field.
        widths: The number of columns of each of the three signals.
    """

    def __init__(
        self,
        model: Any,
        like: Tensor,
        n: int,
        m: int,
        controller: Callable[[Tensor], Tensor] | None = None,
        function: FunctionInput | None = None,
    ) -> None:
        self.model, self.like, self.n, self.m = model, like, n, m
        self.controller, self.function = controller, function
        ported = self.ported = isinstance(model, PortHamiltonian)
        self.widths = [m * ported, model.n_sensors if ported else 0, m * (controller is not None)]
        self._late = model.delay.nonzero()[:, 0].tolist() if ported and controller is not None else []
        self.size = n + _ORDER * len(self._late)

    def first_states(self, x0: Tensor, *, commanded: bool) -> Tensor:
        """Return s (B, ·). If the controller has `commanded` before, it sent its first value all along."""
        if not self._late:
            return x0
        sent = self.loop(pad(x0, (0, self.size - self.n)))[:, self._late] * commanded
        return torch.cat([x0, pad(sent[..., None], (0, _ORDER - 1)).flatten(1)], 1)

    def loop(self, s: Tensor) -> Tensor:
        """Return the controller's command as sent (N, m), as it arrives (N, m), and the filters' rates."""
        assert self.controller is not None
        sent = self.controller(x := s[:, : self.n])
        sent = (sent.unsqueeze(-1) if sent.ndim == 1 else sent).to(s)
        if sent.shape != (len(s), self.m):
            raise ValueError(
                f"controller must map states {tuple(x.shape)} to inputs ({len(s)}, {self.m}), "
                f"not to {tuple(sent.shape)}."
            )
        arriving, rates = list(sent.unbind(1)), []
        for port, memory in zip(self._late, s[:, self.n :].split(_ORDER, 1), strict=False):
            A, B = self._filter
            rates.append((memory @ A.mT + sent[:, port, None] * B) / self.model.delay[port])
            arriving[port] = memory.sum(1)
        return torch.cat([sent, torch.stack(arriving, 1), *rates], 1)

    def arriving(self, s: Tensor, u: Tensor) -> Tensor:
        """Return all that the model is given. Shapes: (N, ·), (N, m) -> (N, m)."""
        return u if self.controller is None else u + self.loop(s)[:, self.m : 2 * self.m]

    def field(self, s: Tensor, u: Tensor) -> Tensor:
        if self.controller is None:
            return self.flow(s, u)
        loop = self.loop(s)
        return torch.cat(
            [self.flow(s[:, : self.n], u + loop[:, self.m : 2 * self.m]), loop[:, 2 * self.m :]], 1
        )

    def flow(self, x: Tensor, u: Tensor) -> Tensor:
        flow = self.model(x, u) if self.m else self.model(x, *self._no_input)
        flow = flow if isinstance(flow, Tensor) else torch.as_tensor(flow)
        if flow.shape != x.shape:
            raise ValueError(
                f"The model must map states {tuple(x.shape)} to dx/dt of that shape, not {tuple(flow.shape)}."
            )
        return flow.to(x)

    def readings(self, x: Tensor, u: Tensor) -> Tensor:
        """Return y and z."""
        y = [self.model.output(x)] if self.widths[0] else []
        return torch.cat([x[:, :0], *y, *([self.model.reading(x, u)] if self.widths[1] else [])], 1)

    def signals(self, s: Tensor, u: Tensor) -> Tensor:
        if self.controller is None:
            return self.readings(s, u)
        sent, arriving = self.loop(s)[:, : 2 * self.m].tensor_split(2, 1)
        return torch.cat([self.readings(s[:, : self.n], u + arriving), sent], 1)

    def in_symbols(self, lower: "Lowering", s: "Symbols", columns: "Symbols") -> tuple["Symbols", "Symbols"]:
        """Return `field` and `signals`, given the columns of the commands."""
        from torchph.compiled.lowered import Equations

        join, x, m, loop = lower.graph.join, s[: self.n], self.m, s[:0]
        u = columns if self.function is None else lower.traced(self.driven, columns)
        if self.controller is not None:
            loop = lower.traced(self.loop, s)
            u = u + loop[m : 2 * m]
        if type(self.model) is PortHamiltonian:
            model = Equations(lower, self.model, x, u)
            dx, readings = model.dx, join([model.y, model.z])
        else:
            dx, readings = lower.traced(self.flow, x, u), lower.traced(self.readings, x, u)
        return join([dx, loop[2 * m :]]), join([readings, loop[:m]])

    def driven(self, columns: Tensor) -> Tensor:
        """Return u for rows that each have a time of their own."""
        assert self.function is not None
        return torch.cat([self.function(row) for row in columns.split(1)])

    @cached_property
    def _no_input(self) -> tuple[None, ...]:
        return (None,) if needs_two_arguments(self.model) else ()

    @property
    def _filter(self) -> tuple[Tensor, Tensor]:
        """A and B for a delay of 1. The states are the Legendre coefficients of the command's recent past."""
        i = torch.arange(_ORDER, device=self.like.device)
        signs = (1 - 2 * (i % 2)).to(self.like)
        return -(2 * i + 1)[:, None] * torch.outer(signs, signs).where(i[:, None] >= i, 1.0), (
            2 * i + 1
        ) * signs
