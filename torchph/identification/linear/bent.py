"""Linear models whose sensors level off or fold. A plain linear fit misjudges the order of such a rig."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from numpy import ndarray

from torchph.identification.linear.modal import Modal
from torchph.identification.linear.search import LinearSearch

# A reading may fold if a linear model leaves this much of it unexplained.
_MAY_FOLD = 0.25
_FOLD_STARTS = 16
# A bend is kept if it leaves at most this share of the error.
_HELPS = 0.7
_WIDTH = np.log(0.1)
# Readings pile up if this share of them lies within this share of their range from one end.
_PILED, _FLAT = 0.02, 0.002


def bent_models(search: LinearSearch, orders: Iterable[int], judge: LinearSearch) -> dict[int, Modal]:
    """Return the best model with bent sensors of each order, or none if bends do not help.

    The starts come from the models that `search` found, and `judge` has the last word.
    """
    grid, best, rng = search.grid, search.best, np.random.default_rng(0)
    if not search.sensed.any() or not grid.m:
        return {}
    z = np.concatenate(grid.z)
    poor = search.sensed & ((best.residual**2).sum(0) > _MAY_FOLD**2 * np.isfinite(z).sum(0))
    sides = _fold_sides(z) * poor
    found: dict[int, Modal] = {}
    for order in orders:
        plain = judge.found.get(order, search.found.get(order))
        starts = [*_levelling(search, plain.on(grid))] if plain else []
        starts += [
            _folding(search, rng, order, sides[k // 2 % 2], k) for k in range(_FOLD_STARTS * poor.any())
        ]
        starts += [_grown(search, rng, found[order - 1].on(grid)) for _ in range(3 * (order - 1 in found))]
        if not starts:
            break
        found[order] = model = search.race(starts, first=10, finalists=2)
        if model.error < (_HELPS + 0.2) * best.error:
            found[order] = judge.rewired(judge.race([model.on(judge.grid)]))
        elif order >= best.order and not poor.any():
            break
    found = {order: model for order, model in found.items() if model.grid is judge.grid}
    rivals = [
        model.unfiltered.error for order, model in judge.found.items() if order <= max(found, default=0)
    ]
    least = min((model.unfiltered.error for model in found.values()), default=np.inf)
    return found if least < _HELPS * min(rivals, default=best.error) else {}


def clipped(model: Modal, sensed: ndarray) -> Modal:
    """Return the model with a sharp limit for each straight sensor whose readings pile up at an end."""
    z, bends, sides = np.concatenate(model.grid.z), model.values.bends.copy(), model.wiring.folds.copy()
    ends = np.array([np.nanmin(z, 0), np.nanmax(z, 0)])
    piled = (abs(z[:, None] - ends) <= _FLAT * (ends[1] - ends[0])).sum(0)
    for channel in np.flatnonzero(sensed & (sides == 0) & (piled.max(0) > max(_PILED * len(z), 8))):
        end = piled[:, channel].argmax()
        bends[channel], sides[channel] = (ends[end, channel], _WIDTH - 1, 1.0), 1 - 2 * end
    if (sides == model.wiring.folds).all():
        return model
    return Modal(
        model.grid, model.paired, model.values._replace(bends=bends), model.wiring._replace(folds=sides)
    )


def _fold_sides(z: ndarray) -> ndarray:
    """Return two guesses (2, c) at whether each reading folds at its least value, 1, or at its greatest, −1.

    Readings pile up against their fold. And they pass it at speed, whereas they slow down at a true extreme.
    """
    speed, (low, high) = np.nan_to_num(abs(np.gradient(z, axis=0))), np.nanquantile(z, [0.1, 0.9], axis=0)
    turning = (speed * (z <= low)).sum(0) / (z <= low).sum(0) - (speed * (z >= high)).sum(0) / (
        z >= high
    ).sum(0)
    return np.where([np.nansum(z**3, 0) >= 0, turning >= 0], 1, -1)


def _levelling(search: LinearSearch, model: Modal) -> Iterator[Modal]:
    """Yield the model with each sensor levelling off at either end of its range."""
    z = np.concatenate(search.grid.z)
    for channel in np.flatnonzero(search.sensed)[:3]:
        for side in (1, -1):
            bends, sides = model.values.bends.copy(), side * (np.arange(search.grid.c) == channel)
            bends[:] = np.nanquantile(z[:, channel], 0.5 - 0.45 * side), _WIDTH, 1.0
            yield Modal(
                model.grid,
                model.paired,
                model.values._replace(bends=bends),
                model.wiring._replace(folds=sides),
            )


def _folding(
    search: LinearSearch, rng: np.random.Generator, order: int, sides: ndarray, number: int
) -> Modal:
    """Return a random start, since the best linear model is no start for a sensor that has lost its sign."""
    grid = search.grid
    wiring = (search.best.wiring if number % 2 else search.plain())._replace(direct=search.plain().direct)
    model = Modal.random(grid, rng, order, search.pace, wiring).driven()
    z = np.concatenate(grid.z)
    knots = np.where(sides > 0, np.nanmin(z, 0), np.nanmax(z, 0)) - sides * np.exp(_WIDTH)
    values = model.values._replace(bends=np.c_[knots, np.full((grid.c, 2), [_WIDTH, 2.0])])
    if number >= _FOLD_STARTS // 4:
        # The unfolded signal is given the size that the readings ask for, and a random mean.
        B = rng.normal(size=values.B.shape) * model.used[..., None] * np.exp(values.rates[:, 1:, None] / 2)
        B[..., -1] = 0
        rest = replace(model, values=values._replace(B=B, firsts=0 * values.firsts, D=0 * values.D))
        swing = np.concatenate(rest.readouts).std(0)[sides != 0].mean() + 1e-12
        size, share, D = np.hypot(1, knots[sides != 0].mean()), rng.uniform(0, 0.8), 0 * values.D
        D[:, -1] = abs(sides) * knots + sides * share * size
        values = rest.values._replace(B=B * size * (1 - share**2) ** 0.5 / swing, D=D)
    return Modal(grid, model.paired, values, model.wiring._replace(folds=sides))


def _grown(search: LinearSearch, rng: np.random.Generator, model: Modal) -> Modal:
    """Return a model with one more state, which as yet does nothing."""
    values, rate = model.values, np.log(search.pace) + rng.uniform(-3, 1.5)
    more = values._replace(
        rates=np.r_[values.rates, [[rate, rate]]],
        firsts=np.pad(values.firsts, ((0, 0), (0, 1), (0, 0))),
        B=np.pad(values.B, ((0, 1), (0, 0), (0, 0))),
        C=np.concatenate([values.C, np.ones((1, model.grid.c, 1)) * [1, 0]]),
    )
    return Modal(model.grid, np.append(model.paired, False), more, model.wiring)
