"""What a network's samples say about each block in it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchph.data import Samples
from torchph.model import PortHamiltonian
from torchph.model.learned import Expansion
from torchph.model.network import NetworkEnergy
from torchph.model.part import matvec
from torchph.solvers.objective import learned_parts


@torch.no_grad()
def unknown_blocks(
    network: PortHamiltonian, samples: Samples, unknown: Sequence[Expansion] | None = None
) -> list[tuple[PortHamiltonian, Samples]]:
    """Return each block that has one of the `unknown` parts, with samples of its own states and ports.

    By default those are all that are learned and not frozen.
    The blocks share the network's parts. A model that is no network has no blocks.
    """
    H, J, R, G = (network.parts[role] for role in "HJRG")
    if not isinstance(H, NetworkEnergy):
        return []
    samples = samples.to(network.output_offset)
    unknown = list(learned_parts(network)) if unknown is None else unknown
    blocks = [
        PortHamiltonian(len(states), m, H=own_H, J=own_J, R=own_R, G=own_G).to(network.output_offset)
        for states, m, own_H, own_J, own_R, own_G in zip(
            H.states, G.counts, H.parts, J.parts, R.parts, G.parts, strict=True
        )
    ]
    K = J.coupling - R.coupling
    v = samples.x.new_zeros(len(samples), len(K))
    if samples.u is not None:
        v[:, G.external] = network.port_input(samples.u)
    y, determined = _outputs(network, blocks, samples, K, v, unknown)
    signals = (signal.split(G.counts, -1) for signal in (y @ K.mT + v, y, determined))
    return [
        (block, Samples(x=x, dx=dx, u=u, y=own_y if sure.all() else None))
        for block, x, dx, u, own_y, sure in zip(
            blocks, H.split(samples.x), H.split(samples.dx), *signals, strict=True
        )
        if _learns(unknown, block)
    ]


def _learns(unknown: Sequence[Expansion], *modules: torch.nn.Module) -> bool:
    return any(part in unknown for module in modules for part in module.modules())


def _outputs(
    network: PortHamiltonian,
    blocks: list[PortHamiltonian],
    samples: Samples,
    K: Tensor,
    v: Tensor,
    unknown: Sequence[Expansion],
) -> tuple[Tensor, Tensor]:
    """Return every port's y (N, M) by least squares, and which of them the data determines (M,).

    An unknown block's y is measured, or shows in how it drives a known block: dx = f(x) + G (K y + v).
    """
    H, G = network.parts["H"], network.parts["G"]
    identity = torch.eye(len(K)).to(K)
    rows, sides = [K[:0].expand(len(v), -1, -1)], [v[:, :0]]

    def equate(matrix: Tensor, side: Tensor) -> None:
        matrix = matrix.expand(len(v), -1, -1)
        size = matrix.square().sum(-1).mean(0).sqrt().clamp_min(1e-30)
        rows.append(matrix / size[:, None])
        sides.append(side / size)

    if samples.y is not None:
        equate(identity[G.external], samples.y - network.output_offset)
    for block, x, dx, own in zip(
        blocks, H.split(samples.x), H.split(samples.dx), identity.split(G.counts), strict=True
    ):
        if not _learns(unknown, block.parts["H"], block.parts["G"]):
            equate(own, block.output(x))
        if not _learns(unknown, block):
            equate(block.G(x) @ own @ K, dx - block(x, v @ own.mT))
    matrix = torch.cat(rows, 1)
    inverse = torch.linalg.pinv(matrix)
    return matvec(inverse, torch.cat(sides, 1)), (inverse @ matrix).mean(0).diagonal() > 0.99
