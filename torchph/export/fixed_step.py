"""A step of fixed cost: its method, the number of its parts, and when each delayed command arrives in it."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.integrate import DOP853, RK45

from torchph.compiled import Lowered
from torchph.errors import DataWarning, SimulationError
from torchph.estimation.disturbances import disturbances
from torchph.export.evaluation import Evaluator, in_double, in_single, trial_points
from torchph.model import PortHamiltonian
from torchph.simulation import simulate

# Errors, over each state's spread, with the most parts that each is worth. The first in reach is taken.
_AIMS = {1e-7: 8, 1e-6: 32, 1e-5: 32, 1e-4: 64, 1e-3: 64}
# Float holds seven digits at best, and is chosen where time is short.
_SINGLE_AIMS = {1e-5: 4, 1e-4: 32, 1e-3: 64}
_PARTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
# The runs from each typical state, and their length.
_TRIAL_RUNS, _TRIAL_STEPS = 3, 4
_LONGEST_DELAY = 100_000


class Method(NamedTuple):
    """A Rosenbrock method in Hairer and Wanner's form, or with a `diagonal` of 0 a Runge-Kutta method."""

    title: str
    node: ndarray
    reach: ndarray
    weight: ndarray
    diagonal: float = 0.0
    carry: ndarray = np.zeros((6, 5))
    lead: ndarray = np.zeros(6)


def _triangle(*rows: Sequence[float]) -> ndarray:
    return np.array([[*row, *[0.0] * (5 - len(row))] for row in ((), *rows)])


_LAST = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895]
RODAS = Method(
    "RODAS, the L-stable Rosenbrock method of order 4",
    node=np.array([0.0, 0.386, 0.21, 0.63, 1.0, 1.0]),
    reach=_triangle(
        [1.544],
        [0.9466785280815826, 0.2557011698983284],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817],
        _LAST,
        [*_LAST, 1.0],
    ),
    weight=np.array([*_LAST, 1.0, 1.0]),
    diagonal=0.25,
    carry=_triangle(
        [-5.6688],
        [-2.430093356833875, -0.2063599157091915],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616],
        [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
    ),
    lead=np.array([0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0]),
)
_EXPLICIT = "Dormand and Prince's explicit method of order %d"
# Each method with the cost of one part.
_COSTS = [
    (Method(_EXPLICIT % 5, RK45.C, RK45.A, RK45.B), 1.0),
    (Method(_EXPLICIT % 8, DOP853.C, DOP853.A[:, :-1], DOP853.B), 2.4),
    (RODAS, 2.5),
]


class Stretch(NamedTuple):
    """A `share` of the step in which no new command arrives, taken in so many `parts`.

    Each input has the command that was sent `age` (m,) steps ago, from `phase` (m,) of that step on.
    """

    share: float
    parts: int
    age: ndarray
    phase: ndarray


class FixedStep(NamedTuple):
    """`error` is the largest of one step from typical states, over each state's spread."""

    dt: float
    method: Method
    stretches: list[Stretch]
    error: float

    @property
    def oldest(self) -> ndarray:
        """How many past commands each input needs, shaped (m,)."""
        return self.stretches[0].age


def fixed_step(model: PortHamiltonian, source: Lowered, dt: float, *, single: bool = False) -> FixedStep:
    """Return the cheapest step that is accurate, or raise a `ValueError` that names a dt that has one."""
    if not 0 < (dt := float(dt)) < math.inf:
        raise ValueError(f"dt must be a positive number, not {dt}.")
    if (lag := source.delay.max(initial=0.0) / dt) > _LONGEST_DELAY:
        raise ValueError(
            f"The delay is {lag:.3g} steps of {dt:g}, and at most {_LONGEST_DELAY:,} commands are kept. "
            "Give a longer step."
        )
    trial = _Trial(model, source)
    if found := trial.cheapest(dt, _SINGLE_AIMS if single else _AIMS):
        method, parts, error = found
        error = max(error, trial.error(method, parts, in_single)) if single else error
        return FixedStep(dt, method, list(_stretches(source.delay / dt, parts)), error)
    finer = next((finer for finer in _round_steps(min(dt, trial.longest)) if trial.cheapest(finer)), None)
    raise ValueError(
        f"A step of {dt:g} is too coarse for this model: even in {_PARTS[-1]} parts, its error is over "
        f"{max(_AIMS):.1%} of a state's spread. "
        + (f"A step of {finer:g} would do." if finer else "No step that was tried would do.")
    )


def advanced(
    method: Method, field: Callable, linearised: Callable, x: Any, u: Any, rate: Any, span: float, parts: int
) -> Any:
    """Return the state a time `span` after x, under the command u + t rate, in arrays or CasADi's symbols.

    `linearised(x, u, rate, c)` gives a function that solves (c I - A) k = b for k, and B rate.
    """
    h = span / parts
    for _ in range(parts):
        if method.diagonal:
            solve, push = linearised(x, u, rate, 1 / (method.diagonal * h))
        stages: list[Any] = []
        for s, node in enumerate(method.node.tolist()):
            slope = field(x + _mixed(method.reach[s], stages), u + node * h * rate)
            if method.diagonal:
                slope = solve(slope + _mixed(method.carry[s], stages) / h + float(method.lead[s]) * h * push)
            stages.append(slope if method.diagonal else h * slope)
        x, u = x + _mixed(method.weight, stages), u + h * rate
    return x


def _mixed(weights: ndarray, stages: list[Any]) -> Any:
    return sum(weight * stage for weight, stage in zip(weights.tolist(), stages, strict=False) if weight)


def _stretches(lag: ndarray, parts: int) -> Iterator[Stretch]:
    # A delay of 0.3 is three steps of 0.1, whatever the rounding.
    lag = lag.round(7)
    for start, end in pairwise(np.unique([0.0, *(lag % 1).round(7), 1.0]).tolist()):
        age = np.ceil(lag - (start + end) / 2).astype(int)
        yield Stretch(end - start, math.ceil(parts * (end - start)), age, (start - lag + age).round(7) + 0.0)


def _round_steps(below: float) -> Iterator[float]:
    top = math.floor(math.log10(below))
    steps = (float(f"{digit}e{power}") for power in range(top, top - 9, -1) for digit in (5, 2, 1))
    return (step for step in steps if step < below)


class _Trial:
    """Holds fixed steps to `simulate`, from typical states and under commands that jump at each step.

    No step beyond `longest` could follow the model's lasting oscillations.
    """

    def __init__(self, model: PortHamiltonian, source: Lowered) -> None:
        self._source, self._model = source, copy.deepcopy(model).cpu().double()
        self._decay = disturbances(model).decay
        self._model.delay, self._model.region = 0 * self._model.delay, None
        self._first, commands = (np.tile(each, (_TRIAL_RUNS, 1)) for each in trial_points(model, source))
        generator = np.random.default_rng(0)
        self._commands = np.stack([generator.permutation(commands) for _ in range(_TRIAL_STEPS + 1)], 1)
        self._slopes = source.dx.jacobian(source.graph.join([source.x, source.u]))
        slopes = in_double(source, self._slopes)(self._first, commands)[..., : model.n_states]
        poles = np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))
        lasting = abs(poles.imag)[abs(poles.imag) > -10 * poles.real]
        self.longest = 2 * _PARTS[-1] / lasting.max() if lasting.any() else math.inf

    @torch.no_grad()
    def cheapest(self, dt: float, aims: Mapping[float, int] = _AIMS) -> tuple[Method, int, float] | None:
        """Return the method, its parts and its error, or None if the step is too coarse."""
        if dt > self.longest:
            return None
        u, hold = self._commands, "zero" if self._model.hold == "zero" else "linear"
        t, atol = dt * np.arange(_TRIAL_STEPS + 1), 1e-11 * self._first.std(0)
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                run = simulate(
                    self._model, self._first, t, u if u.size else None, hold=hold, rtol=1e-11, atol=atol
                )
        except SimulationError:
            return None
        x, rate = run.x.numpy(), np.diff(u, axis=1) / dt * (hold == "linear")
        self._dt, self._steps = dt, [np.concatenate(each) for each in (x[:, :-1], u[:, :-1], rate, x[:, 1:])]
        error = cache(lambda k, parts: self.error(_COSTS[k][0], parts, in_double))
        methods = range(len(_COSTS))
        # The finest parts show at once whether any will do, which spares a refusal all the others.
        if not any(error(k, parts) <= max(_AIMS) for parts in (4, _PARTS[-1]) for k in methods):
            return None
        candidates = sorted((_COSTS[k][1] * parts, k, parts) for k in methods for parts in _PARTS)
        return next(
            (_COSTS[k][0], parts, error(k, parts))
            for aim, most in aims.items()
            for _, k, parts in candidates
            if parts <= most and error(k, parts) <= aim
        )

    @np.errstate(all="ignore")
    def error(self, method: Method, parts: int, evaluator: Evaluator) -> float:
        """Return the largest error over the steps that `cheapest` last ran."""
        field, slopes = (evaluator(self._source, symbols) for symbols in (self._source.dx, self._slopes))
        x, u, rate, true = self._steps

        def linearised(x: ndarray, u: ndarray, rate: ndarray, c: float) -> tuple[Callable, ndarray]:
            A, B = np.split(slopes(x, u), [x.shape[1]], -1)
            inverse = np.linalg.inv(c * np.eye(x.shape[1], dtype=A.dtype) - A)
            return lambda b: np.einsum("kij,kj->ki", inverse, b), np.einsum("kij,kj->ki", B, rate)

        try:
            found = advanced(method, field, linearised, x, u, rate, self._dt, parts)
        except np.linalg.LinAlgError:
            return math.inf
        found = found.astype(np.float32) if evaluator is in_single else found
        size = np.maximum(self._first.std(0), abs(true - self._first.mean(0)) / 3)
        misses = np.r_[(abs(found - true) / size).ravel(), self._drift_errors(method, parts)]
        return float(np.nan_to_num(misses, nan=math.inf, posinf=math.inf).max())

    def _drift_errors(self, method: Method, parts: int) -> ndarray:
        """The observer's disturbances take the same step, and some may fade quickly."""
        decay = self._decay

        def linearised(w: ndarray, u: float, rate: float, c: float) -> tuple[Callable, float]:
            return lambda side: side / (c + decay), 0.0

        found = advanced(method, lambda w, _: -decay * w, linearised, 1.0, 0.0, 0.0, self._dt, parts)
        return abs(found - np.exp(-decay * self._dt))
