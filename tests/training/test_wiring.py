"""What `fit` and Lightning do with sensors and delays."""

import pytest
import torch

import torchph as ph


@pytest.fixture(params=["fit", "lightning"])
def train(request, trainer):
    def by_lightning(model, data):
        module, served = ph.training.PortHamiltonianModule(model), ph.training.PortHamiltonianDataModule(data)
        trainer(max_steps=1).fit(module, datamodule=served)

    return ph.fit if request.param == "fit" else by_lightning


def test_what_only_identify_can_fit_is_refused(train, new_model, log):
    with pytest.raises(ValueError, match=r"sensors \(z1\), which only identify"):
        train(new_model(), ph.Trajectory(t=log.t, x=log.x, u=log.u, z=log.y))
    with pytest.raises(ValueError, match=r"delay \[0.1\], which only identify"):
        train(new_model(delay=0.1), log)
    with pytest.raises(ValueError, match="sensor has weights"):
        train(new_model(sensor=torch.nn.Bilinear(2, 1, 1)), log)


def test_samples_train_a_model_and_leave_its_wiring_alone(train, new_model, samples):
    model = new_model(4, sensor=torch.nn.Bilinear(2, 1, 1).requires_grad_(False), delay=0.1)
    before = model.reading(samples.x, samples.u)
    train(model, samples[:30])
    assert torch.equal(model.reading(samples.x, samples.u), before)
    assert (model.delay.tolist(), model.names.sensors) == ([0.1], ("z1",))
