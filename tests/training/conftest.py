import os
from unittest import mock

import numpy as np
import pytest
import torch

import torchph as ph
from benchmarks.plants import PLANTS, STEP, case, rollout


@pytest.fixture(autouse=True)
def own_environment(tmp_path, monkeypatch):
    """Lightning leaves seeds and ranks in the environment, and logs in the working folder."""
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture(scope="session")
def pendulum():
    return case(PLANTS["pendulum"], 2400, 0.01, 0)


@pytest.fixture(scope="session")
def samples(pendulum):
    names = ph.Names(states=["angle", "momentum"], inputs=["torque"], outputs=["speed"])
    return ph.Samples(x=pendulum.x, dx=pendulum.dx, u=pendulum.u, y=pendulum.y, names=names)


@pytest.fixture(scope="session")
def log():
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, (40, 1, 1)), 10, 0)
    x = rollout(PLANTS["pendulum"].field, 2, u)[:, 0]
    return ph.Trajectory(t=STEP * np.arange(len(x)), x=x, u=u[:, 0], y=x[:, 1])


@pytest.fixture
def new_model():
    def build(count=32, lengthscale=1.5, **known):
        parts = dict.fromkeys("HJRG", ph.kernels.Gaussian(lengthscale)) | known
        return ph.PortHamiltonian(2, 1, **parts, features=ph.features.RandomFourier(count))

    return build


@pytest.fixture
def trainer():
    from lightning.pytorch import Trainer

    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    plain = {"accelerator": "cpu", "enable_checkpointing": False, "num_sanity_val_steps": 0}
    return lambda **options: Trainer(**quiet | plain | options)


@pytest.fixture
def weights():
    return lambda model: torch.cat([parameter.detach().flatten() for parameter in model.parameters()])
