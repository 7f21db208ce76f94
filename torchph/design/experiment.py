"""`next_experiment`: its arguments, its refusals and its search."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from torchph.data.arrays import Array, as_tensor, as_times
from torchph.data.matching import matched_columns, matched_times
from torchph.design import steps
from torchph.errors import DataWarning, SimulationError
from torchph.fitting.given import workspace
from torchph.fitting.posterior import Opened
from torchph.model import PortHamiltonian

_LEAST_ROWS = 10
_USES = 12
# The search runs about so many rows, in at least and at most so many trials. A quarter of them are fresh.
_ROWS, _TRIALS = 60_000, (24, 300)
# Commands for a model with a smooth hold are rounded off over about so many rows.
_ROUNDING = 1.5
_UNDER_CONTROL = (
    "Commands that are fixed beforehand would let the rig run away. Keep its controller on, and move the set "
    "point, or design for a model of the closed loop."
)


def next_experiment(
    model: PortHamiltonian, t: Array, limits: tuple[Array, Array], *, seed: int = 0
) -> Tensor:
    """Return the commands (T, m) whose log would do most to lower the model's error in free runs.

    They aim at what the posterior leaves open and where `model.alternatives` disagree, as far as that
    matters under steps of any size and pace within the limits. Run them on the rig, and identify again from
    the old logs and the new one. Only the commands are bounded, so simulate them before you run them.

    Args:
        model: A model from `identify` or from `fit` to logs, or from its file.
        t: The times of the rows, shaped (T,). Each command holds until the next.
        limits: (low, high), each one number or one for each input. Equal limits hold that input still.
        seed: Another seed gives another design, about as good.

    Raises:
        ValueError: The model is unstable, has no inputs, or has lost its posterior.
    """
    model = getattr(model, "_orig_mod", model)
    if not isinstance(model, PortHamiltonian):
        raise TypeError(f"next_experiment needs a PortHamiltonian first, not {type(model).__name__}.")
    if not model.n_inputs:
        raise ValueError("The model has no inputs, so there are no commands to design.")
    times = as_times(matched_times(t, model.names)).double().numpy(force=True)
    low, high = _bounds(model, limits)
    if len(times) < _LEAST_ROWS:
        raise ValueError(f"t has {len(times)} rows, but an experiment needs at least {_LEAST_ROWS}.")
    if model.summary and "unstable" in model.summary.causes:
        raise ValueError(f"The model is unstable, as its summary says. {_UNDER_CONTROL}")
    _require_stable(Opened(model), times[-1] - times[0])
    # Importing Numba takes a while, which a program that never gets here is spared.
    from torchph.design.criterion import Criterion

    def commands(shares: ndarray) -> ndarray:
        if model.hold != "zero":
            shares = gaussian_filter1d(shares, _ROUNDING, axis=-2, mode="nearest")
        return (low + (high - low) * shares).clip(low, high)

    rng = np.random.default_rng(seed)
    uses = steps.uses(rng, _USES, len(times), model.n_inputs)
    with workspace(), warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            criterion = Criterion(model, times, commands(uses), rng)
        except SimulationError as error:
            raise ValueError(
                "The model runs away under steps within these limits, so they may not be safe for the rig. "
                "Give narrower limits, or fewer rows."
            ) from error
        best = _search(lambda shares: criterion(commands(shares)), uses, rng)
    return torch.from_numpy(commands(best)).to(model.output_offset)


def _search(cost: Callable[[ndarray], float], uses: ndarray, rng: np.random.Generator) -> ndarray:
    """Take the best of many random signals, and then keep each change to a stretch of it that helps."""
    _, rows, inputs = uses.shape
    trials = int(np.clip(_ROWS // rows, *_TRIALS))
    # The uses are never too wild, so there is always an answer.
    fresh = [*uses[::3], *(steps.candidate(rng, rows, inputs) for _ in range(trials // 4))]
    costs = np.array([cost(own) for own in fresh])
    good = [fresh[k] for k in costs.argsort()[:4]]
    best, least = good[0], costs.min()
    for _ in range(trials - trials // 4):
        trial = steps.mutated(rng, best, good[rng.integers(len(good))])
        if (own := cost(trial)) < least:
            best, least = trial, own
    return best


def _bounds(model: PortHamiltonian, limits: tuple[Array, Array]) -> ndarray:
    m = model.n_inputs
    try:
        low, high = limits
    except (TypeError, ValueError):
        raise ValueError(f"limits must be a pair (low, high), not {limits!r}.") from None
    sides = [as_tensor(matched_columns(own, model.names, what="limits"), "limits") for own in (low, high)]
    if any(own.shape not in ((), (1,), (m,)) or not own.isfinite().all() for own in sides):
        raise ValueError(
            f"Each limit must be one finite number, or one for each of the {m} inputs: {limits!r}."
        )
    bounds = np.stack([own.double().expand(m).numpy(force=True) for own in sides])
    if (bounds[0] > bounds[1]).any() or (bounds[0] == bounds[1]).all():
        raise ValueError(
            f"limits are (low, high), and low must be below high, but they are {bounds.tolist()}."
        )
    return bounds


def _require_stable(opened: Opened, duration: float) -> None:
    """Raise if, in most of the data, a small deviation would double within the experiment.

    A stable rig may pass through unstable states, as a pendulum does at its top, but does not stay in them.
    """
    x, u = torch.from_numpy(opened.points).tensor_split([opened.model.n_states], 1)
    slopes = torch.func.jacrev(lambda states: opened.model(states, u).sum(0))(x).transpose(0, 1)
    rates = torch.linalg.eigvals(slopes.detach().nan_to_num(0.0, 0.0, 0.0)).real.amax(1)
    if rates.quantile(0.25) * duration > math.log(2):
        doubling = math.log(2) / rates.median()
        raise ValueError(
            f"The model is unstable: a deviation doubles every {doubling:.3g} time units. {_UNDER_CONTROL}"
        )
