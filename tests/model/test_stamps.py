"""A summary and a posterior last exactly as long as the weights that they describe."""

import copy
import pickle
from pathlib import Path

import pytest
import torch

import torchph as ph

SAVED = Path(__file__).parent / "saved"


@pytest.fixture
def model():
    return ph.load(SAVED / "v2-identified.safetensors")


def by_adam(model):
    optimiser = torch.optim.Adam(model.parameters(), 1e-9)
    model.energy(torch.ones(model.n_states)).backward()
    optimiser.step()


def by_a_network(model):
    by_adam(ph.interconnect([model], torch.zeros(model.n_inputs, model.n_inputs)))


def by_loading(model):
    model.load_state_dict({k: v * 1.01 if k.endswith("weight") else v for k, v in model.state_dict().items()})


def by_data(model):
    next(model.parameters()).data.mul_(1 + 1e-12)


def by_another_part(model):
    n = model.n_states
    model.parts["R"] = ph.PortHamiltonian(n, H=torch.eye(n), J=torch.zeros(n, n), R=torch.eye(n)).parts["R"]


def by_a_source(model):
    model.source = torch.ones(model.n_states)


@pytest.mark.parametrize("change", [by_adam, by_a_network, by_loading, by_data, by_another_part, by_a_source])
def test_findings_do_not_outlive_the_weights(model, change, tmp_path):
    change(model)
    ph.save(model, tmp_path / "model")
    for own in (model, copy.deepcopy(model), ph.load(tmp_path / "model")):
        assert own.summary is None and own.posterior is None


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_findings_survive_what_keeps_the_weights(model, dtype, tmp_path):
    summary = model.summary
    model.load_state_dict(model.state_dict())
    model.delay = 0
    model = pickle.loads(pickle.dumps(copy.deepcopy(model).to("cpu", dtype)))
    assert model.summary == summary and model.posterior.factor.dtype == dtype
    ph.save(model.double(), tmp_path / "model")
    assert ph.load(tmp_path / "model").summary == summary


def test_fresh_weights_are_told_from_fitted_ones(model, tmp_path):
    def block():
        kernel, features = ph.kernels.Gaussian(1.0), ph.features.RandomFourier(4)
        return ph.PortHamiltonian(1, 1, H=kernel, J=[[0]], R=kernel, G=[1], features=features)

    trained, untouched = block(), block()
    by_adam(trained)
    ph.save(ph.feedback(trained, untouched).float(), tmp_path / "network")
    network = copy.deepcopy(ph.load(tmp_path / "network"))
    assert [part.fresh for part in network.parts["H"].parts] == [False, True]
    assert network.fresh and not model.fresh
