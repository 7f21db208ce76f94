"""A start for a rig whose readings follow a store that only integrates, such as a charge or a volume.

In a log that runs the store down once, the time and the charge rise together. A linear model then takes
slow leaks for the sensor's curve, and a search that starts from it keeps them.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy import ndarray

from torchph.fitting.correlation import lagged
from torchph.identification.linear.modal import Modal
from torchph.identification.linear.models import PATTERN_ORDER
from torchph.identification.problem import Problem, Start
from torchph.identification.starts.realisation import Realisation, diagonal_start, operating_point
from torchph.identification.terms.shapes import Shape, ramps
from torchph.identification.terms.term import Term

# The store must explain this share of some reading's variance.
_SHARE = 0.5
# Its regression may leave this many times the error of the best linear model.
_SLACK = 1.1
# Lags beside the store last at most this share of a record, and each must leave at most this of the error.
_SLOWEST, _GAIN, _MOST_LAGS = 0.15, 0.9, 3
# A load is tried as these trends, over the store's own swings. It is there if it leaves this of the error.
_TRENDS, _LOADED = np.sinh(np.linspace(-4, 4, 25)), 0.9
# Where the sensor's bends start, in the store's range: those of the store alone, and those that may turn.
_ENDS, _KNEES = (0.03, 0.97), (0.1, 0.9)
# A regression's knots lie closer toward the ends of the store's range, where its curve bends most.
_KNOTS = (1 - np.cos(np.pi * np.arange(1, 14) / 14)) / 2


def integrator_starts(problem: Problem, linear: Modal) -> Iterator[Start]:
    """Yield an integrator with a curved sensor and a few lags, if that fits as well as the linear model."""
    if not (problem.abstract and problem.n_inputs) or (problem.order or 0) > PATTERN_ORDER:
        return
    records, wiring, point = problem.records, linear.wiring, operating_point(problem)
    inputs = [record.arrived(wiring.hold, wiring.delay * problem.step) - point for record in records]
    u, size = np.concatenate(inputs), problem.size
    z = np.concatenate([record.joined(linear.grid.mean) for record in records]) / size
    times = np.geomspace(1, max(_SLOWEST * max(map(len, records)), 2), 12)
    lags = [np.concatenate([lagged(own, time) for own in inputs]) for time in times]
    quick = np.hstack([u, *lags[::2]])
    charge, gains = _charge(problem, inputs, z, quick)
    shares = (charge @ z / len(z)) ** 2 / charge.var()
    if not shares.max() > _SHARE or _has_load(problem, charge, z, quick):
        return
    curve = _spline(charge)
    base = np.c_[u, curve]
    # A resistance that changes with the store would hide a lag.
    chosen = _best_lags(np.hstack([base, *(own[:, None] * u for own in curve.T[1:])]), lags, z, problem.order)
    design = np.hstack([*(lags[k] for k in chosen), base])
    weights = _regressed(design, z)
    if not (z - design @ weights).std() < _SLACK * linear.unfiltered.error:
        return

    # Each lag is one state, which takes one mix of the commands.
    m, rates = u.shape[1], 1 / (times[chosen] * problem.step)
    blocks = (weights[k * m : (k + 1) * m] * u.std(0)[:, None] for k in range(len(chosen)))
    mixes = [np.linalg.svd(block)[0][:, 0] / (u.std(0) + 1e-300) * (u.std(0) > 0) for block in blocks]
    x = np.column_stack([charge, *(lags[k] @ mix for k, mix in zip(chosen, mixes, strict=True))])
    B, n = np.array([gains, *(rate * mix for rate, mix in zip(rates, mixes, strict=True))]), x.shape[1]
    # The search fits the curve. The lags keep the gains that they have beside it.
    beside = _regressed(np.c_[x[:, 1:], base], z)[: n - 1 + m]
    slope, offset = _regressed(base[:, [m + 1, m]], z - np.c_[x[:, 1:], u] @ beside) * size
    C, D = np.c_[slope, (beside[: n - 1] * size).T], (beside[n - 1 :] * size).T
    plain = wiring._replace(folds=0 * wiring.folds, direct=np.ones_like(wiring.direct))
    A, bends = np.diag(np.r_[0.0, -rates]), np.zeros((len(C), 3))
    model = Realisation(A, B, -B @ point, C, D, offset - D @ point, x, u + point, plain, bends)
    name = "a store that only integrates, beside some lags"
    yield _curved(
        diagonal_start(name, problem, model, 1 / x.var(0), couplings=[], losses=range(1, n), integrator=0)
    )


def _regressed(design: ndarray, z: ndarray) -> ndarray:
    size = abs(design).max(0) + 1e-300
    return np.linalg.lstsq(design / size, z, rcond=1e-9)[0] / size[:, None]


def _charge(
    problem: Problem, inputs: Sequence[ndarray], z: ndarray, quick: ndarray
) -> tuple[ndarray, ndarray]:
    """Return the integral of the commands (R,) that shows most in a reading, and its gains (m,).

    Each record starts from a level of its own, and the `quick` signals explain what they can.
    """
    flows = [
        own * np.diff(r.t, append=r.t[-1])[:, None] for r, own in zip(problem.records, inputs, strict=True)
    ]
    totals = np.concatenate([flow.cumsum(0) - flow for flow in flows])
    slow = np.c_[totals, np.repeat(np.eye(len(flows)), [len(flow) for flow in flows], 0)]
    weights = _regressed(np.c_[slow, quick], z)[: slow.shape[1]]
    own = weights[:, (slow @ weights).var(0).argmax()]
    charge = slow @ own
    return charge - charge.mean(), own[: totals.shape[1]]


def _spline(charge: ndarray) -> ndarray:
    """Return a constant, the charge, and ramps across its range."""
    knots = charge.min() + np.ptp(charge) * _KNOTS
    return np.c_[np.ones(len(charge)), charge, np.maximum(charge[:, None] - knots, 0)]


def _has_load(problem: Problem, charge: ndarray, z: ndarray, quick: ndarray) -> bool:
    """Whether the readings follow the charge clearly better once it has a steady drain or supply.

    The integral of a command with an offset is little more than a clock, and a curve of that fits any drift.
    """
    clock = np.concatenate([record.t - record.t.mean() for record in problem.records])
    clock, trend = clock / clock.std(), charge @ clock / clock.std() / len(clock)
    swings = charge - trend * clock

    def error(store: ndarray) -> float:
        design = np.c_[quick, _spline(store)]
        return float((z - design @ _regressed(design, z)).std())

    others = [error(swings + share * swings.std() * clock) for share in _TRENDS]
    return min(others) < _LOADED * error(charge)


def _best_lags(base: ndarray, lags: Sequence[ndarray], z: ndarray, order: int | None) -> list[int]:
    """Return the lags that explain most beside the base: as many as pay, unless the order is given."""
    both = np.hstack([*lags, z])
    left = both - base @ _regressed(base, both)
    # A triangular factor stands for all the rows.
    *lags, z = np.split(np.linalg.qr(left, "r"), lags[0].shape[1] * np.arange(1, len(lags) + 1), 1)

    def error(chosen: list[int]) -> float:
        design = np.hstack([lags[k] for k in chosen] or [0 * z])
        return float(np.linalg.norm(z - design @ _regressed(design, z)))

    def one_more(chosen: list[int]) -> list[int]:
        return min(([*chosen, k] for k in range(len(lags)) if k not in chosen), key=error)

    chosen: list[int] = []
    for count in range(1, order or 1 + _MOST_LAGS):
        more = one_more(chosen)
        for _ in range(2 * count):
            more = one_more(more[1:])
        # Two neighbours stand for one lag between them, to which the fit will move either.
        if not order and (error(more) > _GAIN * error(chosen) or 1 in np.diff(sorted(more))):
            break
        chosen = more
    return chosen


def _curved(start: Start) -> Start:
    """Give each sensor a cubic in the store, and two bends near each of its ends.

    A draw empties the near side of a store first, so one of them may turn toward the lags and the commands.
    """
    shapes = start.library.sensed
    powers = [shape for degree in (2, 3) for shape in shapes.powers(degree, 1) if shape.states == (0,)]
    least, most = float(shapes.least[0]), float(shapes.most[0])
    every, along = tuple(range(shapes.n)), (1.0, *[0.0] * (shapes.n - 1))
    # Of the ramps at two knots, the first and the last point outward.
    curve = [*powers, *(Shape("bend", (0,), (*ramp, 1.0, ())) for ramp in ramps(least, most, _ENDS)[::3])]
    curve += [Shape("bend", every, (*ramp, 1.0, along)) for ramp in ramps(least, most, _KNEES)[::3]]
    terms = [Term("sensor", row, 0, shape) for row in range(start.library.c) for shape in curve]
    # A prefilter plays the slow curve down, and would drop it before it is judged by plain errors.
    start.library.keep(terms)
    return start._replace(
        table=start.table | dict.fromkeys(terms, (torch.zeros(1, dtype=torch.float64), 1.0))
    )
