"""Starts by regression on dx/dt, for logs that measure several states or whose structure is partly known."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch

from torchph.cleaning.records import mean_and_spread, stacked
from torchph.data import Samples, Trajectory
from torchph.identification.linear.modal import Wiring
from torchph.identification.problem import Problem, Start
from torchph.identification.progress import Progress
from torchph.identification.samples.search import SEARCH_ROWS, canonical_order, first_fit, library_for, spread
from torchph.identification.selection.stepwise import Stepwise
from torchph.identification.starts.coordinates import completed, gauges
from torchph.identification.starts.realisation import Realisation, operating_point, sensor_terms, wired
from torchph.identification.terms.library import TermLibrary
from torchph.identification.terms.linear import linear_terms, patterns
from torchph.identification.terms.term import Table
from torchph.solvers.differences import differences
from torchph.solvers.jacobian import predict
from torchph.solvers.linear_start import fit_linear
from torchph.solvers.scales import measure

# The effort for choosing terms on differences.
_BUDGET = 6e6


def state_channels(problem: Problem, order: int) -> list[int]:
    """Return the channels that are taken for states: the measured states, and then as many sensors as fit."""
    channels = len(problem.size)
    return [*range(problem.n_measured), *range(channels - problem.n_sensors, channels)][:order]


def differenced_start(problem: Problem, order: int, wiring: Wiring, *, linear: bool) -> Start:
    """Return a linear start, or one with the powers that differences suggest. Every state is read.

    Differences carry the noise of x, so they only suggest terms, which the runs then judge.
    """
    channels, mean = state_channels(problem, order), mean_and_spread(stacked(problem.records))[0]
    joined, point, logs = [record.joined(mean) for record in problem.records], operating_point(problem), []
    for record, measured in zip(problem.records, joined, strict=True):
        u = record.arrived(wiring.hold, wiring.delay * problem.step) - point
        y = measured[:, problem.n_measured :][:, : problem.n_inputs] if problem.knowledge.with_y else None
        logs.append(Trajectory(t=record.t, x=measured[:, channels], u=u, y=y))
    span = max(1, min(round(0.4 / problem.pace), max(map(len, problem.records)) // 8))
    samples = differences(logs, hold="zero", span=span)
    samples, measured = spread(samples, canonical_order(samples), SEARCH_ROWS // 2), np.concatenate(joined)
    plain, x = library_for(samples, problem.knowledge), measured[:, channels]
    commands = np.concatenate([record.u for record in problem.records])
    slopes = np.linalg.lstsq(np.c_[x, np.ones(len(x))], measured, rcond=None)[0].T
    nothing, wiring = np.zeros((order, 0)), wiring._replace(direct=np.zeros_like(wiring.direct))
    model = Realisation(
        nothing,
        nothing,
        nothing,
        slopes[:, :-1],
        0.0 * wiring.direct,
        slopes[:, -1],
        x,
        commands,
        wiring,
        nothing,
    )
    if linear:
        table = linear_terms(plain, samples, patterns(plain, samples)[-1])
    else:
        search = Stepwise(problem.effort(_BUDGET), trials=3, spare=3, iterations=12, thorough=False)
        effective = min(1.0, problem.rows / span / len(samples))
        table = first_fit(
            samples, plain, search, Progress(), rounds=6, input_map=False, effective=effective, floor=0.02
        ).table()
    return _start("the readings as states", problem, plain, table, model)


def gauged_starts(problem: Problem, model: Realisation) -> Iterator[Start]:
    """Yield the linear model once in each choice of coordinates for its hidden states."""
    knowledge, n = problem.knowledge, len(model.A)
    model = model.moved(np.diag(1 / (model.x.std(0) + 1e-300)))
    channels = state_channels(problem, n)
    k, T = len(channels), completed(torch.from_numpy(model.C[channels])).numpy()
    offsets = (model.offset + model.D @ model.u.mean(0))[channels]
    model = model.moved(T, np.r_[offsets, -(model.x.mean(0) @ T.T)[k:]])
    samples = _exact(problem, model)
    passive = fit_linear(samples, {}, measure(samples, {}))
    for gauge in list(gauges(passive, samples.x, k, knowledge.with_y)) or [torch.eye(n).double()]:
        own = model.moved(gauge.numpy(), np.r_[np.zeros(k), -(gauge.numpy() @ model.x.mean(0))[k:]])
        own = _rescaled(problem, own) if knowledge.known else own
        samples = _exact(problem, own)
        plain = library_for(samples, knowledge)
        yield _start(
            "the readings as states, and more behind them",
            problem,
            plain,
            linear_terms(plain, samples, {}),
            own,
        )


def _start(name: str, problem: Problem, plain: TermLibrary, table: Table, model: Realisation) -> Start:
    """Put terms that were found without the rig's wiring to work with it."""
    first, point = len(model.C) - problem.n_sensors, operating_point(problem)
    channels: Sequence[int] = [] if problem.knowledge.known else state_channels(problem, plain.n)
    read: Mapping[int, int] = {channel - first: i for i, channel in enumerate(channels) if channel >= first}
    x = plain.matrices.x
    u = plain.commands.x + torch.from_numpy(point) if plain.m else x[:, :0]
    library, wiring = wired(problem, plain.scales, x, u, model.readouts[:, first:], model.wiring, point, read)
    return Start(
        name, library, table | wiring | sensor_terms(library, model, read), model.x, model.wiring.hold
    )


def _exact(problem: Problem, model: Realisation) -> Samples:
    y = model.readouts[:, problem.n_measured :][:, : problem.n_inputs] if problem.knowledge.with_y else None
    samples = Samples(x=model.x, dx=model.dx, u=model.u - operating_point(problem), y=y)
    return spread(samples, canonical_order(samples), SEARCH_ROWS)


def _rescaled(problem: Problem, model: Realisation) -> Realisation:
    """Known parts fix the units and the signs of the hidden states, which the linear fit cannot know."""
    n = len(model.A)
    for i in range(problem.n_measured, n):
        factors = (sign * 10.0**power for power in (0, -1, 1, -2, 2, -4, 4) for sign in (1, -1))
        options = [model.moved(np.diag(np.where(np.arange(n) == i, factor, 1.0))) for factor in factors]
        model = min(options, key=lambda option: _misfit(problem, option))
    return model


def _misfit(problem: Problem, model: Realisation) -> float:
    few, known = _exact(problem, model)[::5], problem.knowledge.known
    scales = measure(few, known)
    measured = few.dx if few.y is None else torch.cat([few.dx, few.y], 1)
    misses = predict(fit_linear(few, known, scales), few.x, few.u)[:, : measured.shape[1]] - measured
    problem.workers.pause()
    return round(
        float((misses / scales.signals[: measured.shape[1]]).square().mean().nan_to_num(torch.inf)), 4
    )
