"""Where the energy of a free run came from, where it was stored, and by which law it was lost."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchph.cleaning.missing import resampled
from torchph.data.trajectory import Trajectory
from torchph.data.units import conversion
from torchph.model import PortHamiltonian
from torchph.model.findings import listing
from torchph.model.resistors import Resistors, conductance
from torchph.model.sums import Gated, PartSum
from torchph.report.canvas import thinned
from torchph.report.runs import all_signals, free_run
from torchph.simulation.holds import held
from torchph.simulation.inputs import Commands, elapsed

KINDS = ("supplied", "stored", "lost")
SOURCE = "by the constant source"
# The rows of a run that are accounted for, and the points that they are divided into, for the integrals.
_ROWS, _POINTS, _FINEST = 5000, 20_000, 8
# A law is named after a formula, or split by states, if that leaves out no more than this share of it.
_CLOSE = 0.02
# Up to this share, a formula is still given as a rough one.
_ROUGH = 0.25
# A line with less than this share of the largest is left out.
_NEGLIGIBLE = 1e-4
_POWER_LAWS = {-1.0: "dry friction", -0.5: "an orifice", 0.0: "a linear resistor", 1.0: "drag"}


class Scale(NamedTuple):
    """The model's energy times `factor` is in `energy`, and its power times `power_factor` in `power`."""

    energy: str
    power: str
    factor: float = 1.0
    power_factor: float = 1.0


ARBITRARY = Scale("arbitrary units", "arbitrary units")


class Formula(NamedTuple):
    """coefficient × |signal|^exponent, for the power of a loss, or for twice the energy of a store."""

    coefficient: float
    signal: str
    exponent: int
    rough: bool


class Entry(NamedTuple):
    """A line of the accounts. `kind` is "supplied", "stored" or "lost", and `energy` (T,) is since the start.

    A store has no `power` (T,), but the `most` that it held.
    """

    kind: str
    where: str
    energy: Tensor
    power: Tensor | None = None
    formula: Formula | None = None
    most: float | None = None


class Balance(NamedTuple):
    """Accounts at the times t (T,). `turnover` is all that was supplied or taken out of stores."""

    t: Tensor
    entries: list[Entry]
    turnover: float
    scale: Scale

    def total(self, kind: str, what: str = "energy") -> Tensor:
        own = [getattr(entry, what) for entry in self.entries if entry.kind == kind]
        return sum(own, torch.zeros_like(self.t))


@torch.no_grad()
def output_units(
    model: PortHamiltonian, x: Tensor, u: Tensor, signals: Mapping[str, int], units: Mapping[str, str]
) -> dict[str, str]:
    """Return the unit of each output that equals a measured signal, as a coil's does its current."""
    read = all_signals(model, x[:100], u[:100])
    return {
        output: units[name]
        for k, output in enumerate(model.names.outputs, model.n_states)
        for name, column in signals.items()
        if name in units and len(read) and torch.allclose(read[:, k], read[:, column], 1e-6, 0)
    }


def energy_scale(model: PortHamiltonian, units: Mapping[str, str], measured: bool) -> Scale:
    """Return joules and watts if the units of every port give them. `measured` says whether y was."""
    if not measured and model.summary and not model.summary.energy_scale_known:
        return ARBITRARY
    names = model.names
    ports = {(units.get(u), units.get(y)) for u, y in zip(names.inputs, names.outputs, strict=True)}
    # Pint counts radians, as in N m rad/s.
    watts = {
        (u and y and (conversion(f"({u})*({y})", "W") or conversion(f"({u})*({y})", "W*rad")))
        for u, y in ports
    }
    seconds = conversion(units[names.time], "s") if names.time in units else None
    if len(watts) == 1 and (watt := watts.pop()):
        if seconds:
            return Scale("J", "W", watt[0] * seconds[0], watt[0])
        return Scale(f"W × units of {names.time}", "W", watt[0], watt[0])
    if model.n_inputs != 1 or not measured:
        return Scale("the model's units", "the model's units")
    power = " × ".join(units.get(name, name) for name in (*names.inputs, *names.outputs))
    return Scale(f"{power} × {units.get(names.time, names.time)}", power)


@torch.no_grad()
def balance(model: PortHamiltonian, run: Trajectory, signals: Mapping[str, int], scale: Scale) -> Balance:
    """Return the accounts of a run's first rows. `signals` name the measured columns of (x, y, z)."""
    t, x, u = _finer(model, run[:_ROWS])
    # A held input keeps its value up to the end of each step.
    u_end = u[:-1] if model.hold == "zero" else u[1:]
    read = all_signals(model, x, u)
    candidates = {name: read[:, column] for name, column in signals.items()}
    entries = []
    starts, ends = dict(_powers(model, x, u, x)), dict(_powers(model, x[1:], u_end, x))
    for (kind, where), power in starts.items():
        steps = scale.factor * t.diff() * (power[:-1] + ends[kind, where]) / 2
        energy, power = torch.nn.functional.pad(steps.cumsum(0), (1, 0)), scale.power_factor * power
        formula = _formula(power, candidates, (2, 1, 3)) if kind == "lost" else None
        entries.append(Entry(kind, where, energy, power, formula))
    for where, store in _stores(model, x):
        store = scale.factor * (store - store.min())
        formula = _formula(2 * store, candidates, (2,), offset=True)
        entries.append(Entry("stored", where, store - store[0], None, formula, float(store.max())))
    largest = max(entry.energy.abs().max() for entry in entries)
    kept = [entry for entry in entries if entry.energy.abs().max() > _NEGLIGIBLE * largest]
    signs = {"supplied": 1, "stored": -1, "lost": 0}
    return Balance(t, kept, sum(max(signs[own.kind] * float(own.energy[-1]), 0.0) for own in kept), scale)


def _finer(model: PortHamiltonian, run: Trajectory) -> tuple[Tensor, Tensor, Tensor]:
    """Return finer times, with each arrival of a command among them, and x and the arriving u there."""
    shares = torch.arange(parts := min(_FINEST, max(_POINTS // len(run), 1))).to(run.t) / parts
    t = torch.cat([torch.lerp(run.t[:-1, None], run.t[1:, None], shares).flatten(), run.t[-1:]]).unique()
    if run.u is None:
        return t, free_run(model, run.x[0], Trajectory(t=t, x=t[:, None])).x, t.new_zeros(len(t), 0)
    sent = resampled(run.t, run.u, t, model.hold)
    fine = free_run(model, run.x[0], Trajectory(t=t, x=t[:, None], u=sent))
    commands = Commands.of(t[None], held(t[None], sent[None], model.hold), model.delay)
    grid, _ = commands.grid(elapsed(t[None]))
    return t[0] + grid[0], resampled(elapsed(t), fine.x, grid[0], "linear"), commands.at(grid)[0]


def _powers(
    model: PortHamiltonian, x: Tensor, u: Tensor, whole: Tensor
) -> Iterator[tuple[tuple[str, str], Tensor]]:
    """Yield the power of each port and each law of loss. The states `whole` decide which laws there are."""
    v, names = model.port_input(u), model.names
    for name, power in zip(names.inputs, (model.output(x) * v).T, strict=True):
        yield ("supplied", f"through {name}"), power
    if model.source is not None:
        yield ("supplied", SOURCE), model.source_power(x)
    losses: dict[str, Any] = {}
    for where, power in _losses(model, model.parts["R"], x, v, thinned(whole, 200)):
        losses[where] = losses.get(where, 0.0) + power
    yield from ((("lost", where), power) for where, power in losses.items())


def _losses(
    model: PortHamiltonian, R: Any, x: Tensor, v: Tensor, usual: Tensor
) -> Iterator[tuple[str, Tensor]]:
    if isinstance(R, PartSum):
        for term in R.terms:
            yield from _losses(model, term, x, v, usual)
        return
    if isinstance(R, Gated):
        gate = (R.gain * R.weight).abs()
        yield from ((where, gate * power) for where, power in _losses(model, R.part, x, v, usual))
        return
    effort, spread, states = model.effort(x), model.effort(usual).square().mean(0).sqrt(), model.names.states
    if isinstance(R, Resistors):
        yield from _losses(model, R.rest, x, v, usual)
        for row, (side, power) in zip(R.coefficients(), R.table.T, strict=True):
            felt, (knot, width, size) = effort @ row[:-3], row[-3:]
            law = "a one-way resistor" if side else _POWER_LAWS.get(float(power), "a power law")
            lost = (size * felt).square() * conductance(felt, knot, side, width.exp(), power)
            yield f"by {law} on {_main(row[:-3].abs() * spread, states)}", lost
        return
    shares = effort * R.times(x, effort, *R.given(v))
    steered = f", steered by {', '.join(model.names.inputs[k] for k in R.steering)}" if R.steering else ""
    # Entries off the diagonal are losses between states, which cannot be shared out among them.
    matrix = R(usual, *R.given(v.abs().amax(0).expand(len(usual), -1)))
    sizes = (matrix.abs().mean(0) * spread * spread[:, None]).nan_to_num()
    if sizes.sum() <= (1 + _CLOSE) * sizes.trace():
        yield from ((f"on {name}{steered}", own) for name, own in zip(states, shares.T, strict=True))
    else:
        yield f"on {_main(sizes.diag().sqrt(), states)}{steered}", shares.sum(1)


def _stores(model: PortHamiltonian, x: Tensor) -> Iterator[tuple[str, Tensor]]:
    """Yield the energy of each state that holds some by itself, and that of the others together."""
    total, names = model.energy(x), model.names.states
    lowest, rest, shared = x[total.argmin()], total - total.min(), []
    for i, name in enumerate(names if len(names) > 1 else ()):
        alone, without = lowest.repeat(len(x), 1), x.clone()
        alone[:, i], without[:, i] = x[:, i], lowest[i]
        own, others = model.energy(alone) - total.min(), model.energy(without)
        if (total - others - own).std() <= _CLOSE * own.std():
            rest = rest - own
            yield f"in {name}", own
        else:
            shared.append(name)
    if shared or len(names) == 1:
        yield f"in {_listed(shared or names)}", rest


def _formula(
    values: Tensor, signals: Mapping[str, Tensor], exponents: Sequence[int], *, offset: bool = False
) -> Formula | None:
    """Return the power of one measured signal that the values are nearest to, if they are near any."""
    found = []
    for exponent, (name, signal) in product(exponents, signals.items()):
        term = signal.abs() ** exponent
        term, own = (term - term.mean(), values - values.mean()) if offset else (term, values)
        coefficient = term @ own / (term @ term)
        # Against the spread, since any law of a signal that hardly moves is nearly any other.
        miss = float((own - coefficient * term).square().mean().sqrt() / own.std())
        if miss < _ROUGH:
            found.append((max(miss, _CLOSE), Formula(float(coefficient), name, exponent, miss > _CLOSE)))
    return min(found, key=lambda pair: pair[0])[1] if found else None


def _main(sizes: Tensor, names: Sequence[str]) -> str:
    return _listed([name for name, size in zip(names, sizes, strict=True) if size >= 0.1 * sizes.max()])


def _listed(names: Sequence[str]) -> str:
    return listing([*names[:3], f"{len(names) - 3} more states"] if len(names) > 4 else names)
