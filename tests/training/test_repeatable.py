"""Neither the number of processes nor a break changes the result."""

import socket

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy
from torch import nn

import torchph as ph
from torchph.training import PortHamiltonianDataModule as Data
from torchph.training import PortHamiltonianModule as Module

ROUNDING = {"rtol": 1e-8, "atol": 1e-9}


class Port(nn.Module):
    def __init__(self):
        super().__init__()
        self.column, self.unused = nn.Parameter(torch.tensor([[0.1], [0.9]])), nn.Parameter(torch.zeros(1))

    def forward(self, x):
        return self.column.expand(len(x), -1, -1)


@pytest.fixture
def two_processes(monkeypatch):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback)
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    # Forking spares each process the seconds that importing Lightning takes.
    return {"devices": 2, "strategy": DDPStrategy(process_group_backend="gloo", start_method="fork")}


@pytest.mark.parametrize("loss", ["derivative", "rollout"])
def test_two_processes_give_the_parameters_of_one(
    new_model, samples, log, trainer, weights, two_processes, loss
):
    results = []
    for options in ({}, two_processes):
        # 67 samples, or windows, in batches of 33: shares are uneven, and one of the last is empty.
        data = Data(
            samples[:67] if loss == "derivative" else log[:69],
            validation=log[300:316],
            batch_size=33,
            window=2,
        )
        model, run = new_model(16, G=Port()), trainer(max_epochs=3, **options)
        run.fit(Module(model, loss=loss, beta=1e-3, train_kernels=True, path="m.safetensors"), data)
        written = ph.load("m.safetensors", modules={"G": Port()})
        results.append((weights(model), weights(written), dict(run.callback_metrics)))
    torch.testing.assert_close(results[1][:2], results[0][:2], **ROUNDING)
    torch.testing.assert_close(results[1][2], results[0][2])


def test_a_solver_refuses_two_processes(new_model, samples, trainer, two_processes):
    with pytest.raises(Exception, match="one process"):
        trainer(**two_processes).fit(Module(new_model(8), solver=ph.solvers.GaussNewton()), Data(samples))


@pytest.mark.parametrize(
    ("cadence", "steps"),
    [({"every_n_epochs": 1}, [4, 8, 12]), ({"every_n_train_steps": 1}, [1, 4, 7, 11, 12])],
)
def test_a_resumed_run_ends_as_the_unbroken_one(
    new_model, samples, trainer, weights, tmp_path, cadence, steps
):
    def train(folder, checkpoint=None):
        model = new_model(16)
        keep = ModelCheckpoint(tmp_path / folder, "{step}", save_top_k=-1, **cadence)
        run = trainer(max_epochs=3, callbacks=keep, enable_checkpointing=True)
        run.fit(Module(model), Data(samples[:110], batch_size=30), ckpt_path=checkpoint, weights_only=True)
        return run.global_step, weights(model)

    unbroken = train("unbroken")
    for step in steps:
        torch.testing.assert_close(
            train("resumed", tmp_path / f"unbroken/step={step}.ckpt"), unbroken, rtol=0, atol=0
        )


def test_a_checkpoint_holds_no_code_and_comes_back_in_float64(new_model, samples, trainer, weights):
    model, run = new_model(8), trainer(max_steps=2)
    run.fit(Module(model, learning_rate=0.02), Data(samples, validation=0))
    run.save_checkpoint("a.ckpt")
    loaded = Module.load_from_checkpoint("a.ckpt", model=new_model(8), weights_only=True)
    torch.testing.assert_close(weights(loaded.model), weights(model), rtol=0, atol=0)
    assert (loaded.learning_rate, loaded.model.names) == (0.02, samples.names)


@pytest.mark.parametrize("start", ["linear", "current"])
def test_hidden_states_depend_neither_on_processes_nor_on_a_break(
    new_model, log, trainer, weights, two_processes, tmp_path, start
):
    def train(checkpoint=None, **options):
        model = new_model(8)
        if start == "current":
            known = new_model(H=[[2, 0], [0, 1]], J=[[0, 1], [-1, 0]], R=[[0, 0], [0, 0.3]], G=[0, 1])
            model = ph.training.extend(known, H=True, R=True, G=Port(), states=log.x)
        model.n_hidden = 1
        data = Data(
            ph.Trajectory(t=log.t, x=log.x[:, 0], u=log.u)[:120], validation=0.2, batch_size=33, window=3
        )
        module = Module(model, loss="rollout", start=start, learning_rate=1e-3)
        trainer(max_epochs=2, **options).fit(module, data, ckpt_path=checkpoint, weights_only=True)
        return weights(model)

    keep = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, every_n_train_steps=3)
    unbroken = train(callbacks=keep, enable_checkpointing=True)
    torch.testing.assert_close(train(tmp_path / "step=3.ckpt"), unbroken, rtol=0, atol=0)
    torch.testing.assert_close(train(**two_processes), unbroken, rtol=1e-5, atol=1e-7)
