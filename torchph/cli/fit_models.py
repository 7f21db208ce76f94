"""The models that a config builds: a new one from kernels, and additions to one that exists."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchph.data import Samples
from torchph.data.arrays import checked_delay
from torchph.estimation.subspace import subspace_states
from torchph.features import Exact, Nystrom, RandomFourier
from torchph.features.base import Features
from torchph.features.limits import checked_count
from torchph.model import PortHamiltonian
from torchph.model.typical import typical
from torchph.training import PortHamiltonianDataModule, extend, first_states
from torchph.training.extension import default_kernel
from torchph.training.preparation import names_for, require_fitting, with_hidden

_LANDMARK_ROWS = 65536
_ADDABLE = ("H", "J", "R", "G", "sensor")
# From a function that gives at most so many training states, or all for None, to the features.
FeatureChoice = Callable[[Callable[[int | None], Tensor]], Features]


def feature_choice(kind: str, count: int, seed: int) -> FeatureChoice:
    def features(states: Callable[[int | None], Tensor]) -> Features:
        if kind == "fourier":
            return RandomFourier(count, seed=seed)
        return Exact(states(None)) if kind == "exact" else Nystrom(states(_LANDMARK_ROWS), count)

    return features


def new_model(
    data: PortHamiltonianDataModule,
    parts: dict[str, Any],
    features: FeatureChoice,
    *,
    hidden: Any,
    sensor: Any,
    delay: Any,
) -> PortHamiltonian:
    """Return a model with the data's signals. Unless a sensor is given, each reads one hidden state."""
    names = data.names
    k, m, c = len(names.states), len(names.inputs), len(names.sensors)
    if hidden == "auto":
        raise ValueError("Only identify can choose the hidden states. Set model.identify, or give a number.")
    hidden = checked_count(0 if hidden is None else hidden, "model.hidden", least=0)
    n = k + hidden
    if not n or (sensor is None and hidden < c):
        raise ValueError(
            f"The data measures {k} states and has {c} sensors. Set model.hidden to the number of states "
            f"that it does not measure, at least {max(c, 1)}, or set model.identify."
        )
    if sensor is None and c:
        sensor = torch.eye(n)[k : k + c]
    wiring = {"sensor": sensor, "delay": checked_delay(0.0 if delay is None else delay, m)}
    guess = None
    if hidden:
        zeros = torch.zeros(n, n)
        bare = PortHamiltonian(n, m, H=zeros, J=zeros, R=zeros, G=torch.zeros(n, m), **wiring)
        bare.n_hidden = hidden
        guess = subspace_states(bare, _logs(data, bare))
    states = _states(data, guess)
    default = default_kernel(states(_LANDMARK_ROWS).to(torch.float64))
    parts = {role: default if part is None else part for role, part in parts.items()}
    model = PortHamiltonian(
        n, m, **parts, **wiring, features=features(states), names=with_hidden(names, hidden)
    )
    model.n_hidden = hidden
    return model


def with_additions(
    model: PortHamiltonian, data: PortHamiltonianDataModule, add: dict[str, Any], features: FeatureChoice
) -> PortHamiltonian:
    if strangers := [role for role in add if role not in _ADDABLE]:
        raise ValueError(f"model.add takes {', '.join(_ADDABLE)}, not {strangers[0]!r}.")
    x, data = torch.from_numpy(typical(model).x), data._matched(names_for(model, data.names))
    if np.isnan(x.numpy()).any():
        guess = None
        if len(data.names.states) != model.n_states:
            _logs(data, model)
            guess = first_states.observed(model, data.hold or model.hold)
        x = _states(data, guess)(_LANDMARK_ROWS)
    chosen = features(lambda most: x)
    if not isinstance(chosen, RandomFourier) and add.get("sensor") is True and model.n_inputs:
        raise ValueError("A kernel is added to the sensor with model.features: fourier only.")
    return extend(model, **add, features=chosen, states=x)


def _logs(data: PortHamiltonianDataModule, model: PortHamiltonian) -> Any:
    logs = data.training_data()
    first = logs if isinstance(logs, Samples) else logs[0]
    require_fitting(model, first, rollout=not isinstance(logs, Samples), window=data.window)
    return logs


def _states(
    data: PortHamiltonianDataModule, guess: first_states.Guess | None
) -> Callable[[int | None], Tensor]:
    logs = None if guess is None else data.training_data()
    if guess is None or not isinstance(logs, list):
        return lambda most: data.samples(most).x
    x = torch.cat([guess(log) for log in logs])
    x = x[x.isfinite().all(1)]
    return lambda most: x[:: 1 + len(x) // most] if most else x
