"""Joining blocks through their ports."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, count
from numbers import Integral

import torch
from torch import Tensor

from torchph.data.arrays import Array, as_tensor
from torchph.data.names import Names
from torchph.data.units import conversion
from torchph.errors import DataWarning
from torchph.model import PortHamiltonian
from torchph.model.known import known_part
from torchph.model.network import (
    NetworkEnergy,
    NetworkInputMap,
    NetworkMatrix,
    NetworkPorts,
    NetworkRegion,
    NetworkSensor,
    NetworkSource,
)

Ports = Sequence[str | int] | str | int


def interconnect(
    blocks: Sequence[PortHamiltonian] | Mapping[str, PortHamiltonian],
    K: Array,
    *,
    external: Ports | None = None,
) -> PortHamiltonian:
    """Join blocks by u = K y + v, where u and y list every block's ports in order and v is the new input.

    Energies add, and the result is passive from v to y because K + Kᵀ ⪯ 0. Its states are the blocks' in
    order, with any hidden ones last. It shares the blocks' weights, so training it trains them. It keeps
    their sensors and delays. A port with a delay or an input map is not passive, so it cannot be coupled.

    Args:
        blocks: A list, or a dict whose keys prefix the names, as in "motor.current". The blocks of a
            list keep their names, unless any clash: then they are "block1.", "block2.", and so on.
        K: The matrix, or its non-zero entries as {(input, output): gain}, by name or number.
        external: The ports that stay open, by name or number. The default is all; the rest get v = 0.
    """
    labelled = _labelled(blocks)
    members = list(labelled.values())
    names = _joint_names(labelled, prefixed=isinstance(blocks, Mapping))
    K = _coupling(K, names, members).to(members[0].output_offset.device)
    loss = _loss(K, names)
    everything = range(len(K))
    opened = list(everything) if external is None else port_numbers(external, names, "external")
    states, counts = _places(members), [block.n_inputs for block in members]
    spans = [range(end - size, end) for size, end in zip(counts, accumulate(counts), strict=True)]
    coupled = (K != 0).any(0) | (K != 0).any(1)
    for (label, block), span in zip(labelled.items(), spans, strict=True):
        joined = [k for k, p in enumerate(span) if coupled[p] or p not in opened]
        _require_unmapped(block, joined, label)
        _require_couplable(block, [k for k, p in enumerate(span) if coupled[p]], label)

    def parts(role: str) -> list[torch.nn.Module]:
        return [block.parts[role] for block in members]

    like = members[0].output_offset
    H, G = NetworkEnergy(parts("H"), states), NetworkPorts(parts("G"), states, counts, opened)
    by_place = dict(zip((place for own in states for place in own), names.states, strict=True))
    network = PortHamiltonian(
        len(by_place),
        len(opened),
        H=H,
        J=NetworkMatrix(parts("J"), states, G, ((K - K.mT) / 2).to(like)),
        R=NetworkMatrix(parts("R"), states, G, loss.to(like)),
        G=G,
        names=replace(
            names,
            sensors=(),
            states=[name for _, name in sorted(by_place.items())],
            inputs=[names.inputs[port] for port in opened],
            outputs=[names.outputs[port] for port in opened],
        ),
    )
    network.output_offset = torch.cat([block.output_offset for block in members])[opened]
    network.delay = torch.cat([block.delay for block in members])[opened]
    if sensors := {i: block.sensor for i, block in enumerate(members) if block.sensor is not None}:
        network.sensor = NetworkSensor(list(sensors.values()), list(sensors), H, G, K.to(like).clone())
        network.names = replace(network.names, sensors=names.sensors)
    if sources := [(b.source, own) for b, own in zip(members, states, strict=True) if b.source is not None]:
        network.source = NetworkSource(*zip(*sources, strict=True))
    network.n_hidden = sum(block.n_hidden for block in members)
    feeds = [[opened.index(port) if port in opened else -1 for port in span] for span in spans]
    driven = [(block, own) for block, own in zip(members, feeds, strict=True) if max(own, default=-1) >= 0]
    network.hold = _common_hold([block for block, _ in driven])
    if maps := [(block.input_map, own) for block, own in driven if block.input_map is not None]:
        network.input_map = NetworkInputMap(*zip(*maps, strict=True))
    if regions := [(b.region, own) for b, own in zip(members, states, strict=True) if b.region is not None]:
        network.region = NetworkRegion(*zip(*regions, strict=True))
    return network


def feedback(
    plant: PortHamiltonian, controller: PortHamiltonian | Array, *, ports: Ports | None = None
) -> PortHamiltonian:
    """Close the loop u = v − y_c, u_c = y. The result has the plant's ports, and its states come first.

    Args:
        plant: The block whose ports stay open.
        controller: A block, or a gain D with D + Dᵀ ⪰ 0 for u = v − D y: a matrix, or one number.
        ports: The plant's ports that the controller is on, by name or number. The default is all.
    """
    _labelled({"plant": plant})
    m = plant.n_inputs
    chosen = list(range(m)) if ports is None else port_numbers(ports, plant.names, "ports")
    if not chosen:
        raise ValueError("The plant has no port for a controller to act on.")
    pick = torch.eye(m, dtype=torch.float64, device=plant.output_offset.device)[chosen]
    if not isinstance(controller, PortHamiltonian):
        if callable(controller):
            raise TypeError(
                f"controller must be a PortHamiltonian or a gain, not {type(controller).__name__}. "
                "To run a state feedback law, use simulate(plant, x0, t, controller=...)."
            )
        return interconnect([plant], -pick.mT @ as_gain(controller, len(chosen), "controller", pick) @ pick)
    if controller.n_inputs != len(chosen):
        raise ValueError(
            f"The controller has {controller.n_inputs} ports, but is to be joined to {len(chosen)} of the "
            "plant's. Choose as many with ports=, or use interconnect."
        )
    K = pick.new_zeros(m + len(chosen), m + len(chosen))
    K[:m, m:], K[m:, :m] = -pick.mT, pick
    loop = interconnect({"plant": plant, "controller": controller}, K, external=range(m))
    # The loop's signals are the plant's, so a log of the plant still fits it.
    states, sensors = _unprefixed(loop.names.states), _unprefixed(loop.names.sensors)
    units = {**loop.names.units, **plant.names.units}
    loop.names = replace(plant.names, states=states, sensors=sensors, units=units)
    return loop


def as_gain(given: Array, size: int, name: str, like: Tensor) -> Tensor:
    """Return a (size, size) matrix from a matrix, its diagonal, or one number for the whole diagonal."""
    gain = as_tensor(given, name).to(like)
    if gain.shape not in ((), (size,), (size, size)) or not gain.isfinite().all():
        raise ValueError(
            f"{name} must be one finite number, {size} of them or a ({size}, {size}) matrix, not {given!r}."
        )
    return gain if gain.ndim == 2 else gain.expand(size).diag()


def port_numbers(ports: Ports, names: Names, argument: str) -> list[int]:
    """Return the numbers of ports that are given by number, or by the name of their input or output."""
    numbers = []
    for port in [ports] if isinstance(ports, str | int) else ports:
        if isinstance(port, Integral) and not isinstance(port, bool) and 0 <= int(port) < len(names.inputs):
            numbers.append(int(port))
        elif group := next((group for group in (names.inputs, names.outputs) if port in group), None):
            numbers.append(group.index(port))
        else:
            raise ValueError(
                f"{argument} names the port {port!r}, but the inputs are {list(names.inputs)} and the "
                f"outputs are {list(names.outputs)}, counted from 0."
            )
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"{argument} names a port twice: {ports!r}.")
    return numbers


def _require_couplable(block: PortHamiltonian, ports: Sequence[int], label: str) -> None:
    """Raise if any of these ports steers, or has a delay. A loop through one is not passive."""
    for port in ports:
        if port in block.steering:
            raise ValueError(
                f"The input {block.names.inputs[port]!r} of {label} steers J or R, so it is a command and "
                "cannot be coupled as a port. Leave it open, or give the block a second input for the port."
            )
        if delay := float(block.delay[port]):
            raise ValueError(
                f"The input {block.names.inputs[port]!r} of {label} has a delay of {delay:.4g}. A delayed "
                "port is not passive, and a loop through it can be unstable, so it cannot be coupled. "
                "simulate(controller=) and to_control keep the delay. If the coupling is physical, and acts "
                "behind the delay, set the model's delay to 0."
            )


@torch.no_grad()
def _require_unmapped(block: PortHamiltonian, ports: Sequence[int], label: str) -> None:
    """Raise if the block's input map changes any of these ports, or passes them on to others."""
    if block.input_map is None:
        return
    noise = torch.randn(13, 32, block.n_inputs, generator=torch.Generator().manual_seed(0))
    commands = (noise * torch.logspace(-6, 6, 13)[:, None, None]).flatten(0, 1).to(block.output_offset)
    for port in ports:
        own = torch.arange(block.n_inputs, device=commands.device) == port
        expected = torch.where(own, commands, block.port_input(commands.masked_fill(own, 0.0)))
        if not torch.allclose(block.port_input(commands), expected, rtol=1e-6, atol=0):
            raise ValueError(
                f"The input {block.names.inputs[port]!r} of {label} passes through a learned map. Only the "
                "mapped input is passive, so it cannot be coupled or closed. Identify with input_map=False, "
                "or set input_map = None on the model to work with the port behind the map."
            )


def _labelled(
    blocks: Sequence[PortHamiltonian] | Mapping[str, PortHamiltonian],
) -> dict[str, PortHamiltonian]:
    if isinstance(blocks, PortHamiltonian):
        raise TypeError("blocks must be a list or a dict of models. For one model, write [model].")
    pairs = (
        blocks.items()
        if isinstance(blocks, Mapping)
        else ((f"block{i + 1}", b) for i, b in enumerate(blocks))
    )
    labelled = {str(label): block for label, block in pairs}
    if not labelled:
        raise ValueError("blocks is empty. Give at least one model.")
    for label, block in labelled.items():
        if not isinstance(block, PortHamiltonian):
            raise TypeError(f"{label} must be a PortHamiltonian, not {type(block).__name__}.")
    kinds = {label: f"{b.output_offset.dtype} on {b.output_offset.device}" for label, b in labelled.items()}
    if len(set(kinds.values())) > 1:
        raise ValueError(
            f"The blocks must share one dtype and device, but are {kinds}. Move them with .to()."
        )
    return labelled


def _joint_names(labelled: Mapping[str, PortHamiltonian], *, prefixed: bool) -> Names:
    def listed(group: str, prefix: bool) -> list[str]:
        pairs = ((label, name) for label, block in labelled.items() for name in getattr(block.names, group))
        return [f"{label}.{name}" if prefix else name for label, name in pairs]

    plain = [listed(group, False) for group in ("states", "inputs", "outputs", "sensors")]
    prefixed = prefixed or any(len(set(group)) < len(group) for group in plain)
    clock = _clock(labelled)
    units = {
        f"{label}.{name}" if prefixed else name: unit
        for label, block in labelled.items()
        for name, unit in block.names.units.items()
        if name != block.names.time
    }
    return Names(
        time=clock.time,
        states=listed("states", prefixed),
        inputs=listed("inputs", prefixed),
        outputs=listed("outputs", prefixed),
        sensors=listed("sensors", prefixed),
        units=units | {clock.time: clock.units.get(clock.time, "")},
    )


def _clock(labelled: Mapping[str, PortHamiltonian]) -> Names:
    """Return the names of a block that states its unit of time, if any does. All must agree on it."""
    stated = {label: unit for label, b in labelled.items() if (unit := b.names.unit(b.names.time))}
    first = next(iter(stated or labelled))
    for label, unit in stated.items():
        if unit != stated[first] and conversion(unit, stated[first]) != (1.0, 0.0):
            raise ValueError(
                f"{first} counts time in {stated[first]!r}, but {label} in {unit!r}. Fit both to logs with "
                "the same unit of time."
            )
    return labelled[first].names


def _unprefixed(names: Sequence[str]) -> Sequence[str]:
    plain = [name.removeprefix("plant.") for name in names]
    return plain if len(set(plain)) == len(plain) else names


def _coupling(K: Array, names: Names, blocks: Sequence[PortHamiltonian]) -> Tensor:
    m = len(names.inputs)
    if isinstance(K, Mapping):
        matrix = torch.zeros(m, m, dtype=torch.float64)
        for pair, gain in K.items():
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise ValueError(f"Each key of K must be a pair (input, output), not {pair!r}.")
            row, column = (port_numbers([port], names, "K")[0] for port in pair)
            matrix[row, column] += as_gain(gain, 1, f"K[{pair!r}]", matrix)[0, 0]
        return matrix
    matrix = as_tensor(K, "K").double()
    if matrix.numel() == m * m and m <= 1:
        matrix = matrix.reshape(m, m)
    if matrix.shape != (m, m):
        raise ValueError(
            f"K has shape {tuple(matrix.shape)}, but the blocks have "
            f"{' + '.join(str(block.n_inputs) for block in blocks)} ports, so it must be ({m}, {m})."
        )
    if not matrix.isfinite().all():
        raise ValueError("K holds NaN or an infinite value.")
    return matrix


def _loss(K: Tensor, names: Names) -> Tensor:
    """Return −½(K + Kᵀ), or raise with the outputs that would make the coupling a source of power."""
    loss = -(K + K.mT) / 2
    # A ratio that was typed twice, or worked out in two ways, is meant to cancel.
    loss = loss - (loss * (loss.abs() <= 1e-7 * (K.abs() + K.mT.abs()))).detach()
    if not loss.any():
        return loss
    try:
        return known_part(loss, "R", len(K), len(K)).get_buffer("matrix")
    except ValueError:
        values, vectors = torch.linalg.eigh(-2 * loss.detach())
        weights = vectors[:, -1].abs()
        culprits = [
            name for name, weight in zip(names.outputs, weights, strict=True) if weight > 0.1 * weights.max()
        ]
        raise ValueError(
            f"The coupling could create energy: K + Kᵀ must be negative semidefinite, but has the eigenvalue "
            f"{values[-1]:g}, through {', '.join(culprits)}. A lossless link has K[i, j] = −K[j, i], and a "
            "lossy one has negative entries on the diagonal."
        ) from None


def _places(blocks: Sequence[PortHamiltonian]) -> list[list[int]]:
    """Return where each block's states go, so that hidden states come last as they do in any model."""
    measured = sum(block.n_states - block.n_hidden for block in blocks)
    early, late = count(), count(measured)
    return [[next(early if k < b.n_states - b.n_hidden else late) for k in range(b.n_states)] for b in blocks]


def _common_hold(driven: Sequence[PortHamiltonian]) -> str:
    # A block built by hand has the default hold, which says nothing about any rig.
    holds = [block.hold for block in driven if block.summary is not None or block.hold != "zero"]
    if len(set(holds)) > 1:
        warnings.warn(
            DataWarning(
                f"The blocks hold their inputs in different ways ({', '.join(holds)}), and the network takes "
                f"{holds[0]!r} for all. Set its hold, or pass hold= to simulate, to choose another.",
                "holds_differ",
            ),
            stacklevel=3,
        )
    return holds[0] if holds else "zero"
