"""`torchph fit` with hidden states, from `identify` or a file, and with additions."""

import os
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch import nn

import torchph as ph
from torchph.cli import main

CONFIGS = Path(__file__).parents[2] / "configs"
DATA = f"data: {{files: {CONFIGS / 'pendulum.csv'}, time: t, sensors: angle, inputs: torque, window: 4}}\n"
EQUATIONS = CONFIGS / "pendulum_equations.yaml"
BRIEF = "--trainer.max_steps=2", "--data.window=4", "--data.batch_size=16", "--model.count=4"


class Quartic(nn.Module):
    def __init__(self, size: float = 1.0):
        super().__init__()
        self.size = nn.Parameter(torch.tensor(size))

    def forward(self, x):
        return self.size.square() * x[:, 0] ** 4


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture
def linear():
    """The pendulum near rest, also saved as linear.safetensors."""
    parts = {"H": [[2, 0], [0, 1]], "J": [[0, 1], [-1, 0]], "R": [[0, 0], [0, 0.3]], "G": [0, 1]}
    model = ph.PortHamiltonian(2, 1, **parts, sensor=[1, 0])
    model.n_hidden = 2
    ph.save(model, "linear.safetensors")
    return model


def fit(config, *more):
    if isinstance(config, str):
        Path("config.yaml").write_text(config, encoding="utf-8")
        config = "config.yaml"
    return main(["fit", "--config", str(config), "--out", "run", *BRIEF, *more])


def test_identify_runs_once_and_sees_no_validation_row(linear, monkeypatch, capsys):
    monkeypatch.setattr("torchph.cli.fit_identified.identify", spy := mock.Mock(return_value=linear))
    assert fit(CONFIGS / "refine.yaml") == 0
    assert fit(CONFIGS / "refine.yaml", "--trainer.max_steps=3") == 0
    assert "Resuming from" in capsys.readouterr().out
    assert fit(CONFIGS / "refine.yaml", "--out=next", "--ckpt_path=run/checkpoints/last.ckpt") == 0
    assert fit(Path("next/logs/version_0/config.yaml"), "--out=next") == 0
    assert spy.call_count == 1
    assert ([len(log) for log in spy.call_args.args[0]], spy.call_args.kwargs["hidden"]) == ([1200], 2)
    assert fit(CONFIGS / "refine.yaml", "--model.delay=0", "--resume=false") == 0
    assert spy.call_count == 2


def test_another_process_waits_for_the_first_to_identify(linear, monkeypatch):
    def first_process(_):
        with mock.patch("torchph.cli.fit_identified.rank_zero_only.rank", 0):
            identified([], {}, [Path("run")])

    from torchph.cli.fit_identified import identified

    monkeypatch.setattr("torchph.cli.fit_identified.identify", spy := mock.Mock(return_value=linear))
    monkeypatch.setattr("torchph.cli.fit_identified.rank_zero_only.rank", 1)
    monkeypatch.setattr(
        "torchph.cli.fit_identified.time", clock := mock.Mock(**{"sleep.side_effect": first_process})
    )
    assert identified([], {}, [Path("run")]).n_hidden == 2
    assert (spy.call_count, clock.sleep.call_count) == (1, 1)


def test_a_saved_model_gains_kernels_and_a_module(linear, monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    model = """model:
      file: linear.safetensors
      loss: rollout
      add:
        H: {class_path: test_fit_refining.Quartic, init_args: {size: 0.5}}
        R: {class_path: Matern, init_args: {lengthscale: 2.0}}
        G: [1, 0]
        sensor: true
    """
    assert fit(DATA + model) == 0
    assert "The model began with val_loss" in capsys.readouterr().out
    loaded = ph.load("run/model.safetensors", modules={"H": Quartic()})
    assert loaded.names.sensors == ("angle",)
    assert [len(part.terms) for part in (*(loaded.parts[role] for role in "HRG"), loaded.sensor)] == [2] * 4


@pytest.mark.parametrize("features", ["fourier", "nystrom"])
def test_a_new_model_has_hidden_states_a_sensor_and_a_delay(features):
    assert fit(DATA + f"model: {{hidden: 2, delay: 0.05, loss: rollout, features: {features}}}") == 0
    model = ph.load("run/model.safetensors")
    assert (model.n_hidden, model.names.states, model.delay.item()) == (2, ("hidden1", "hidden2"), 0.05)
    assert model.reading([3.0, 5.0]).item() == 3


def test_the_constants_of_equations_are_trained_and_another_formula_is_not_resumed(capsys):
    longer = "--trainer.max_steps=80", "--data.window=20", "--data.batch_size=32"
    assert fit(CONFIGS / "equations.yaml", *longer) == 0
    log = ph.read_log(CONFIGS / "pendulum.csv", time="t", inputs="torque", sensors="angle")
    ph.fit(by_least_squares := ph.from_equations(EQUATIONS), log)
    constants = ph.load("run/model.safetensors").constants
    assert dict(constants) == pytest.approx(dict(by_least_squares.constants), rel=0.1)

    config, text = DATA + "model: {equations: own.yaml, loss: rollout, add: {R: true}}", EQUATIONS.read_text()
    Path("own.yaml").write_text(text)
    assert fit(config, "--resume=false") == 0
    Path("own.yaml").write_text(text.replace("cos(", "cos(2*"))
    assert fit(config) == 1
    assert "model.equations has changed" in capsys.readouterr().err


def test_identify_starts_from_equations(monkeypatch):
    spy = mock.Mock(side_effect=lambda logs, start: start)
    monkeypatch.setattr("torchph.cli.fit_identified.identify", spy)
    for _ in range(2):
        assert fit(CONFIGS / "equations.yaml", "--model.identify=true") == 0
    assert spy.call_count == 1 and "k" in ph.load("run/model.safetensors").constants


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("loss: rollout", "Set model.hidden"),
        ("hidden: auto", "Only identify can choose"),
        ("hidden: 2", "only the rollout loss"),
        ("identify: true", "Set model.loss to rollout"),
        ("identify: {order: 2}, loss: rollout", "model.identify takes angles"),
        ("identify: true, file: linear.safetensors", "not both"),
        (f"equations: {EQUATIONS}", "Set model.loss to rollout"),
        (f"equations: {EQUATIONS}, G: [0, 1]", "brings its own model.G"),
        ("equations: absent.yaml", "absent.yaml"),
        ("add: {H: true}", "needs a model to add to"),
        ("file: linear.safetensors, add: {K: true}", "model.add takes H"),
        ("file: linear.safetensors, hidden: 1", "brings its own model.hidden"),
    ],
)
def test_bad_input_gets_one_line(linear, capsys, model, message):
    assert fit(DATA + f"model: {{{model}}}") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
