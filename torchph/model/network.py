"""The parts of a network of blocks under u = K y + v.

    H = Σ Hᵢ     J = diag(Jᵢ) + G ½(K − Kᵀ) Gᵀ     R = diag(Rᵢ) − G ½(K + Kᵀ) Gᵀ     G = diag(Gᵢ)

They hold the blocks' own parts, not copies, so that training the network trains the blocks.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate, chain
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchph.model.part import Part, matvec


class Blockwise(Part):
    """One part for each block. `states[i]` lists where block i's states stand in the network's."""

    def __init__(self, parts: Sequence[nn.Module], states: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.parts: Any = nn.ModuleList(parts)
        self.states = [list(own) for own in states]
        self._sizes, self._order = [len(own) for own in self.states], list(chain(*self.states))
        self._back = sorted(range(len(self._order)), key=self._order.__getitem__)
        self._in_order = self._order == list(range(len(self._order)))

    def split(self, x: Tensor) -> Sequence[Tensor]:
        """Return each block's entries of a vector (..., n)."""
        return (x if self._in_order else x[..., self._order]).split(self._sizes, -1)

    def merge(self, pieces: Sequence[Tensor], dim: int = -1) -> Tensor:
        """Undo `split`, along any axis."""
        whole = torch.cat(list(pieces), dim)
        return whole if self._in_order else whole.movedim(dim, -1)[..., self._back].movedim(-1, dim)

    def each(self, x: Tensor) -> Iterator[tuple[Any, Tensor]]:
        return zip(self.parts, self.split(x), strict=True)

    def diagonal(self, x: Tensor) -> Tensor:
        """Return the blocks' matrices down a diagonal. Rows follow the states, columns the blocks."""
        return self._down_diagonal([part(own) for part, own in self.each(x)])

    def _down_diagonal(self, matrices: Sequence[Tensor]) -> Tensor:
        widths = [matrix.shape[-1] for matrix in matrices]
        pads = [(sum(widths[:i]), sum(widths[i + 1 :])) for i in range(len(widths))]
        return self.merge([nn.functional.pad(m, pad) for m, pad in zip(matrices, pads, strict=True)], -2)


class NetworkEnergy(Blockwise):
    """H(x) = Σ Hᵢ(xᵢ)."""

    def forward(self, x: Tensor) -> Tensor:
        first, *rest = (part(own) for part, own in self.each(x))
        return sum(rest, first)

    def gradient(self, x: Tensor) -> Tensor:
        return self.merge([part.gradient(own) for part, own in self.each(x)])


class NetworkPorts(Blockwise):
    """The columns `external` of diag(Gᵢ), where block i has `counts[i]` ports."""

    def __init__(
        self,
        parts: Sequence[nn.Module],
        states: Sequence[Sequence[int]],
        counts: Sequence[int],
        external: Sequence[int],
    ) -> None:
        super().__init__(parts, states)
        self.counts, self.external = list(counts), list(external)

    def forward(self, x: Tensor) -> Tensor:
        return self.diagonal(x)[..., self.external]

    def feeds(self) -> list[list[int]]:
        """Return, for each block, the network's input at each of its ports, or −1 where that is closed."""
        inputs = [self.external.index(k) if k in self.external else -1 for k in range(sum(self.counts))]
        return [
            inputs[end - count : end] for count, end in zip(self.counts, accumulate(self.counts), strict=True)
        ]


class NetworkMatrix(Blockwise):
    """diag(Mᵢ) + G coupling Gᵀ, which is the network's J or R. G has a column for every port.

    A block is steered by the network's inputs alone, so no coupled port may steer.
    """

    coupling: Tensor
    ports: NetworkPorts

    def __init__(
        self,
        parts: Sequence[nn.Module],
        states: Sequence[Sequence[int]],
        ports: NetworkPorts,
        coupling: Tensor,
    ) -> None:
        super().__init__(parts, states)
        # The network's G owns it. `functional_call` does not restore a module that is registered twice.
        object.__setattr__(self, "ports", ports)
        self.register_buffer("coupling", coupling)

    @property
    def steering(self) -> tuple[int, ...]:
        if not any(part.steering for part in self.parts):
            return ()
        fed = zip(self.parts, self.ports.feeds(), strict=True)
        return tuple(sorted({inputs[k] for part, inputs in fed for k in part.steering} - {-1}))

    def forward(self, x: Tensor, *v: Tensor) -> Tensor:
        G = self.ports.diagonal(x)
        own = [part(state, *inputs) for part, state, inputs in self._blocks(x, *v)]
        return self.merge([self._down_diagonal(own)]) + G @ self.coupling @ G.mT

    def times(self, x: Tensor, vector: Tensor, *v: Tensor) -> Tensor:
        G, blocks = self.ports.diagonal(x), zip(self._blocks(x, *v), self.split(vector), strict=True)
        own = [part.times(state, share, *inputs) for (part, state, inputs), share in blocks]
        return self.merge(own) + matvec(G, matvec(G.mT, vector) @ self.coupling.mT)

    def _blocks(self, x: Tensor, *v: Tensor) -> Iterator[tuple[Any, Tensor, tuple[Tensor, ...]]]:
        """Yield each block's part, its states, and its inputs if it takes them."""
        for i, (part, state) in enumerate(self.each(x)):
            if part.steering:
                padded = torch.cat([*v, torch.zeros_like(x[..., :1])], -1)
                yield part, state, (padded[..., self.ports.feeds()[i] if v else [-1] * self.ports.counts[i]],)
            else:
                yield part, state, ()


class NetworkSource(Part):
    """The sources of those blocks that have one. `states[i]` are the states that `sources[i]` acts on."""

    def __init__(self, sources: Sequence[nn.Module], states: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.sources: Any = nn.ModuleList(sources)
        self.states = [list(own) for own in states]

    def forward(self, x: Tensor) -> Tensor:
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        pairs = zip(self.sources, self.states, strict=True)
        first, *rest = (identity[:, own] @ source(x[..., own]) for source, own in pairs)
        return sum(rest, first)


class NetworkRegion(Part):
    """A network is outside its data wherever any block is. `states[i]` are the states of `regions[i]`."""

    def __init__(self, regions: Sequence[nn.Module], states: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.regions: Any = nn.ModuleList(regions)
        self.states = [list(own) for own in states]

    def forward(self, x: Tensor) -> Tensor:
        flags = [region(x[..., own]) for region, own in zip(self.regions, self.states, strict=True)]
        return torch.stack(flags).any(0)


class NetworkInputMap(Part):
    """Each block's input map on its own ports.

    `ports[i][k]` is the network's input that feeds port k of `maps[i]`, or −1 if that port is closed.
    """

    def __init__(self, maps: Sequence[nn.Module], ports: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.maps: Any = nn.ModuleList(maps)
        self.ports = [list(own) for own in ports]

    def forward(self, u: Tensor) -> Tensor:
        padded = nn.functional.pad(u, (0, 1))
        columns = list(padded.unbind(-1))
        for function, own in zip(self.maps, self.ports, strict=True):
            for port, column in zip(own, function(padded[..., own]).unbind(-1), strict=True):
                columns[port] = column
        return torch.stack(columns, -1)[..., :-1]


class NetworkSensor(Part):
    """The blocks' sensors side by side. Each sees its block's states, and its block's share of K y + v.

    `sensors[i]` belongs to the block with the number `blocks[i]`, and `coupling` is K.
    """

    coupling: Tensor
    energy: NetworkEnergy
    ports: NetworkPorts

    def __init__(
        self,
        sensors: Sequence[nn.Module],
        blocks: Sequence[int],
        energy: NetworkEnergy,
        ports: NetworkPorts,
        coupling: Tensor,
    ) -> None:
        super().__init__()
        self.sensors: Any = nn.ModuleList(sensors)
        self.blocks = list(blocks)
        # The network's H and G own these, as for a `NetworkMatrix`.
        vars(self).update(energy=energy, ports=ports)
        self.register_buffer("coupling", coupling)

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        y = matvec(self.ports.diagonal(x).mT, self.energy.gradient(x))
        opened = torch.eye(len(self.coupling), dtype=v.dtype, device=v.device)[self.ports.external]
        states, inputs = self.ports.split(x), (y @ self.coupling.mT + v @ opened).split(self.ports.counts, -1)
        readings = (sensor(states[i], inputs[i]) for sensor, i in zip(self.sensors, self.blocks, strict=True))
        return torch.cat(list(readings), -1)


def placed(module: nn.Module, states: Sequence[int]) -> Iterator[tuple[nn.Module, Sequence[int]]]:
    """Yield a module and all those inside it, each with the places among `states` of its block's states."""
    yield module, states
    if isinstance(module, Blockwise | NetworkRegion | NetworkSource | NetworkSensor):
        (inner,) = module.children()
        blocks = (
            [module.ports.states[i] for i in module.blocks]
            if isinstance(module, NetworkSensor)
            else module.states
        )
        for part, own in zip(cast(nn.ModuleList, inner), blocks, strict=True):
            yield from placed(part, [states[k] for k in own])
    else:
        for part in module.children():
            yield from placed(part, states)
