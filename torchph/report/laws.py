"""The learned laws of one signal, as curves: springs, losses, input maps and sensors."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchph.features.ridges import Ridges
from torchph.features.terms import Stack
from torchph.model import PortHamiltonian
from torchph.model.equations.parts import Formulas
from torchph.model.known import UserPart
from torchph.model.learned import Energy, Expansion
from torchph.model.resistors import Resistors, conductance
from torchph.model.sensor import Sensor
from torchph.report.balance import ARBITRARY, Scale
from torchph.report.canvas import BLUE, GREY, array, hide_spare, label, legend_below, panels

_POINTS = 401
_MOST_LAWS = 9
# A curve that keeps within this share of its height of a straight line is not worth a panel.
_STRAIGHT = 1e-3
# Signals whose correlation on the data is above this are one signal.
_SAME = 0.999


class Law(NamedTuple):
    """`values` against `signal`, both (P,). `seen` (N,) is the signal in the data."""

    title: str
    across: str
    up: str
    signal: Tensor
    values: Tensor
    seen: Tensor


@torch.no_grad()
def laws(
    model: PortHamiltonian, x: Tensor, u: Tensor, units: Mapping[str, str], scale: Scale = ARBITRARY
) -> list[Law]:
    """Return the laws that bend over the states x (N, n) and the commands u (N, m).

    Terms of one signal may all but cancel each other, so a curve is their sum, with the linear part.
    """
    names = [label(name, units.get(name, ""), width=22) for name in model.names.states]
    found = chain(
        _input_maps(model, u, units),
        _sensors(model, x, u, names, units),
        _losses(model, x, u.median(0).values, units, scale),
        _springs(model, x, names),
    )
    return list(islice(filter(_bends, found), _MOST_LAWS))


def law_figure(found: Sequence[Law]) -> Figure:
    columns = 2 if len(found) == 4 else min(len(found), 3)
    rows = -(-len(found) // columns)
    figure, grid = panels(rows, columns, size=(max(3.4 * columns, 5), 2.7 * rows + 0.8), title="Learned laws")
    for axes, law in zip(hide_spare(grid, len(found)), found, strict=True):
        axes.plot(array(law.signal), array(law.values), color=BLUE, label="model")
        marks = array(law.seen.quantile(torch.linspace(0, 1, 41).to(law.seen)))
        bottom, text = axes.get_xaxis_transform(), "where the data lies"
        axes.plot(marks, 0 * marks + 0.025, "|", color=GREY, alpha=0.6, transform=bottom, label=text)
        axes.set(xlabel=law.across, ylabel=law.up)
        axes.set_title(law.title, loc="right", fontsize=10)
        axes.locator_params(nbins=4)
    legend_below(figure)
    return figure


def _input_maps(model: PortHamiltonian, u: Tensor, units: Mapping[str, str]) -> Iterator[Law]:
    for i, name in enumerate(model.names.inputs if model.input_map is not None else ()):
        swept, across = _sweep(u, i), label(name, units.get(name, ""))
        yield Law(
            "input map", across, "the port's input", swept[:, i], model.port_input(swept)[:, i], u[:, i]
        )


def _sensors(
    model: PortHamiltonian, x: Tensor, u: Tensor, names: Sequence[str], units: Mapping[str, str]
) -> Iterator[Law]:
    if not isinstance(sensor := model.sensor, Sensor):
        return
    xv = torch.cat([x, model.port_input(u)], 1)
    read, signals = sensor.readout(xv), [*names, *map(label, model.names.inputs)]
    for i, name in enumerate(model.names.sensors):
        if sensor.curve is not None:
            swept, up = _sweep(read, i), label(name, units.get(name, ""))
            yield Law(
                "sensor curve", "what it senses", up, swept[:, i], sensor.curve(swept)[:, i], read[:, i]
            )
        for k, across in enumerate(signals):
            swept, up = _sweep(xv, k), f"what {label(name, width=14)} senses"
            yield Law("sensor", across, up, swept[:, k], sensor.readout(swept)[:, i], xv[:, k])


def _losses(
    model: PortHamiltonian, x: Tensor, usual: Tensor, units: Mapping[str, str], scale: Scale
) -> Iterator[Law]:
    effort, terms = model.effort(x), list(model.parts["R"].modules())
    # A steered term's basis takes the inputs too.
    plain = [term for term in terms if isinstance(term, Expansion) and not model.parts["R"].steering]
    states, mixed = {i for term in plain for i in _varying(term.basis, x)}, []
    if model.parts["R"].steering or any(isinstance(term, UserPart | Formulas) for term in terms):
        states = set(range(model.n_states))
    for R in (term for term in terms if isinstance(term, Resistors)):
        rows, (side, power) = R.coefficients(), R.table
        w, (knot, width, size) = rows[:, :-3], rows[:, -3:].mT
        felt = effort @ w.mT
        for group in _groups(felt):
            if (state := _only(w[group[0]], effort)) is not None:
                states.add(state)
                continue
            first = felt[:, group[0]]
            ratio, signal = first @ felt[:, group] / (first @ first), _sweep(first[:, None], 0)
            own = conductance(signal * ratio, knot[group], side[group], width[group].exp(), power[group])
            flow = signal[:, 0] * (own @ (size[group] * ratio).square())
            across = f"effort of {_mix(w[group[0]], effort, model.names.states)}"
            mixed.append(Law("resistor", across, "flow", signal[:, 0], flow, first))
    for i in sorted(states):
        swept, name = _sweep(x, i), model.names.states[i]
        signal = model.effort(swept)[:, i]
        flow = model.R(swept, usual.expand(len(swept), -1))[:, i, i] * signal
        law = Law("loss", f"effort of {label(name, width=20)}", "flow", signal, flow, effort[:, i])
        if i < model.n_states - model.n_hidden and not _bends(
            law._replace(signal=swept[:, i], values=signal)
        ):
            # A measured speed stands for its effort. The power lost, over it, is a force or the like.
            slope = scale.power_factor * (signal[-1] - signal[0]) / (swept[-1, i] - swept[0, i])
            unit = units.get(name, "")
            up = label("opposing force", f"W per {unit}" * bool(unit and scale.power == "W"), width=34)
            law = Law("loss", label(name, unit), up, swept[:, i], slope * flow, x[:, i])
        yield law
    yield from mixed


def _springs(model: PortHamiltonian, x: Tensor, names: Sequence[str]) -> Iterator[Law]:
    own_law = any(isinstance(part, UserPart | Formulas) for part in model.parts["H"].modules())
    states, directions = set(range(model.n_states) if own_law else ()), []
    for part in (module for module in model.parts["H"].modules() if isinstance(module, Energy)):
        for basis in part.basis.bases if isinstance(part.basis, Stack) else [part.basis]:
            if not isinstance(basis, Ridges):
                states.update(_varying(basis, x))
                continue
            own = basis.coefficients()[:, :-2]
            for group in _groups(x @ own.mT):
                if (state := _only(own[group[0]], x)) is None:
                    directions.append(own[group[0]])
                else:
                    states.add(state)
    for i in sorted(states):
        swept = _sweep(x, i)
        yield Law("spring", names[i], "effort", swept[:, i], model.effort(swept)[:, i], x[:, i])
    middle = x.median(0).values
    for a in directions:
        # The shortest move, in standard deviations, that adds 1 to the signal.
        seen, move = (x - middle) @ a, x.var(0) * a / (x.var(0) @ a.square())
        signal = _sweep(seen[:, None], 0)
        force = model.effort(middle + signal * move) @ move
        yield Law("spring", _mix(a, x, model.names.states), "effort", signal[:, 0], force, seen)


def _sweep(points: Tensor, i: int) -> Tensor:
    """Return points that cross the range of column i, with the other columns at their medians."""
    swept = points.median(0).values.repeat(_POINTS, 1)
    swept[:, i] = torch.lerp(*points[:, i].aminmax(), torch.linspace(0, 1, _POINTS).to(points))
    return swept


def _varying(basis: Any, x: Tensor) -> list[int]:
    return basis.gradient(x[:: 1 + len(x) // 20]).abs().sum((0, 2)).nonzero()[:, 0].tolist()


def _groups(signals: Tensor) -> list[list[int]]:
    """Return the columns of (N, K) that are one signal, but for scale and sign."""
    alike = torch.atleast_2d(signals.mT.corrcoef()).abs().nan_to_num().fill_diagonal_(1.0) > _SAME
    leaders = alike.int().argmax(1)
    return [(leaders == leader).nonzero()[:, 0].tolist() for leader in leaders.unique()]


def _only(direction: Tensor, signals: Tensor) -> int | None:
    """Return the column that all but makes up the mix `signals @ direction`, if one does."""
    parts = direction.abs() * signals.std(0)
    return int(parts.argmax()) if parts.max() > _SAME * parts.norm() else None


def _mix(direction: Tensor, signals: Tensor, names: Sequence[str]) -> str:
    parts = direction.abs() * signals.std(0)
    main = [label(names[i], width=9) for i in parts.argsort(descending=True)[: int((parts > 0).sum())]]
    return "a mix of " + ", ".join([*main[:2], *["…"] * (len(main) > 2)])


def _bends(law: Law) -> bool:
    signal, values = law.signal - law.signal.mean(), law.values - law.values.mean()
    off = values - signal * (signal @ values) / (signal @ signal)
    # A constant is off its mean by rounding alone.
    rounding = 100 * torch.finfo(values.dtype).eps * law.values.abs().max()
    return bool(off.abs().max() > _STRAIGHT * (values.max() - values.min()) + rounding)
