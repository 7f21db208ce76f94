"""Static curves of the commands, found by regression before any dynamics are known.

A current of either sign heats a resistor, so no linear model sees it at all. The readings are regressed on
lags of a few functions of each command. One mix of the functions serves all lags: a Hammerstein model.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from torchph.cleaning.records import Command, Record, mean_and_spread, pace, stacked
from torchph.estimation.subspace import ridge, unexplained
from torchph.fitting.correlation import lagged
from torchph.identification.terms.shapes import Shapes, typical_rows
from torchph.identification.terms.term import Term
from torchph.simulation.holds import held

# Curves, and ramps in place of powers, must leave at most this share of the error.
_HELPS = 0.9


class Curves(NamedTuple):
    """v = u + Σ coefficients · functions(u), where the terms' functions are those of `shapes`."""

    shapes: Shapes
    coefficients: dict[Term, ndarray]

    def __call__(self, u: ndarray) -> ndarray:
        v = u.copy()
        for term, own in self.coefficients.items():
            v[:, term.row] += _functions(self.shapes, [term], u) @ own
        return v

    def mapped(self, record: Record) -> Record:
        """Return the record with v in place of u."""

        @cache
        def command(hold: str) -> Command:
            knots, pieces = record.command("zero")
            values = torch.from_numpy(self(pieces[:, 0]))
            return Command(knots, held(torch.from_numpy(knots), values, hold).numpy())

        other = replace(record, command=command)
        return replace(other, u=other.arrived("zero", np.zeros(record.u.shape[1])))


def input_curves(records: Sequence[Record]) -> Curves | None:
    """Return curves that explain the readings clearly better than the commands themselves do, if any."""
    u = np.concatenate([record.u for record in records])
    # Two levels show no curve.
    ports = [j for j, own in enumerate(u.T) if len(np.unique(own)) > 2]
    if not ports or len(u) < 100 * len(ports):
        return None
    shapes = Shapes(torch.from_numpy(u[typical_rows(u)]), tuned=True, open_ended=True)
    linear = [Term("map", shape.states[0], 0, shape) for shape in shapes.powers(1, 1)]
    powers = [shape for degree in (2, 3) for shape in shapes.powers(degree, 1) if shape.states[0] in ports]
    best, (least, _) = None, _hammerstein(records, shapes, linear)
    # Of the ramps at each knot, the one that points away from the middle.
    ramps = [
        s
        for j in ports
        for s in shapes.bends(j)
        if s.detail[1] * (2 * s.detail[0] - shapes.least[j] - shapes.most[j]) > 0
    ]
    for more in (powers, ramps):
        terms = linear + [Term("map", shape.states[0], 0, shape) for shape in more]
        error, mixes = _hammerstein(records, shapes, terms)
        if error < _HELPS * least:
            best, least = _as_curves(shapes, terms, mixes, u), error
    return best


def _functions(shapes: Shapes, terms: Sequence[Term], u: ndarray) -> ndarray:
    basis, places = shapes.basis(term.shape for term in terms)
    values, norms = basis(torch.from_numpy(u)).numpy(), shapes.norms(places)
    return np.hstack([values[:, places[term.shape]] * norms[term.shape] for term in terms])


def _hammerstein(records: Sequence[Record], shapes: Shapes, terms: Sequence[Term]) -> tuple[float, ndarray]:
    """Return the error, with a price on its weights, and the weight of each of the terms' functions."""
    (mean, spread), span = mean_and_spread(stacked(records)), max(round(0.5 / pace(records)), 1)
    times, designs, readings = np.geomspace(0.3, max(map(len, records)) / 4, 8), [], []
    for record in records:
        functions, z = _functions(shapes, terms, record.u), (record.joined(mean) - mean) / spread
        designs.append(np.stack([functions, *(lagged(functions, time) for time in times)], -1))
        # Readings from half a radian earlier stand for the first state, for resonances and for drift.
        earlier = [z[(np.arange(len(z)) - k * span).clip(0)] for k in (1, 2, 3)]
        readings.append(np.hstack([z, *earlier, np.ones((len(z), 1))]))
    design, (z, past) = np.concatenate(designs), np.split(np.concatenate(readings), [len(mean)], 1)
    # A triangular factor stands for all the rows.
    factor = np.asarray(np.linalg.qr(np.c_[unexplained(design, past), unexplained(z, past)], "r"))
    design, target = factor[:, : -len(mean)].reshape(-1, *design.shape[1:]), factor[:, -len(mean) :]
    port = np.repeat([term.row for term in terms], [shapes.size(term.shape) for term in terms])
    member = np.unique(port)[:, None] == port

    def alternated(mixes: ndarray) -> tuple[float, ndarray]:
        for _ in range(20):
            dynamics = ridge(((member * mixes) @ design).reshape(len(design), -1), target)
            dynamics = dynamics.reshape(len(member), -1, len(mean))[member.argmax(0)]
            columns = np.einsum("rkl,klc->rck", design, dynamics).reshape(target.size, -1)
            mixes = ridge(columns, target.ravel())
        error = float(np.linalg.norm(columns @ mixes - target.ravel()))
        return error * z.size ** (len(mixes) / z.size / 2), mixes

    # The commands themselves are a poor start for an even curve, and all functions alike for an odd one.
    starts = np.arange(len(port)) < len(member), np.ones(len(port))
    return min(map(alternated, starts), key=lambda pair: pair[0])


def _as_curves(shapes: Shapes, terms: Sequence[Term], mixes: ndarray, u: ndarray) -> Curves:
    """Give each port's mix the spread of its command. The first term of a port takes out u itself."""
    parts = np.split(mixes, np.cumsum([shapes.size(term.shape) for term in terms])[:-1])
    coefficients: dict[Term, ndarray] = {}
    for j, command in enumerate(u.T):
        if len(own := {t: part for t, part in zip(terms, parts, strict=True) if t.row == j}) > 1:
            v = (functions := _functions(shapes, list(own), u)) @ np.concatenate(list(own.values()))
            gain = np.copysign(command.std() / (v.std() + 1e-300), np.cov(v, command)[0, 1])
            coefficients |= {term: gain * part for term, part in own.items()}
            coefficients[next(iter(own))] -= command.std() / functions[:, 0].std()
    return Curves(shapes, coefficients)
