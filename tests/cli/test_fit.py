import os
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import yaml

import torchph as ph
from benchmarks.plants import PLANTS
from benchmarks.training import killed
from torchph.cli import main
from torchph.cli.fit_examples import simulated
from torchph.cli.results import staging

CONFIGS = Path(__file__).parents[2] / "configs"
SMALL = "data: {example: pendulum, rows: 60, batch_size: 16}\nmodel: {count: 8}\ntrainer: {max_epochs: 1}\n"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(os.environ):
        yield


def fit(config, *more):
    if isinstance(config, str):
        Path("config.yaml").write_text(config)
        config = "config.yaml"
    return main(["fit", "--config", str(config), "--out", "run", *more])


def test_the_papers_config_reaches_the_reference_objective(capsys):
    assert fit(CONFIGS / "paper.yaml") == 0
    figures = np.genfromtxt("run/logs/version_0/metrics.csv", delimiter=",", names=True, ndmin=1)
    assert figures["objective"][-1] == pytest.approx(3.488e-6, rel=0.01)
    assert ph.load("run/model.safetensors").names.states == ("q", "phi")
    assert capsys.readouterr().err == ""


def test_the_log_config_finds_its_file_and_its_saved_config_does_too():
    assert fit(CONFIGS / "csv_log.yaml", "--trainer.max_steps=1", "--data.window=2") == 0
    model = ph.load("run/model.safetensors")
    assert (model.names.states, model.names.inputs) == (("angle", "momentum"), ("torque",))
    saved = yaml.safe_load(Path("run/logs/version_0/config.yaml").read_text())
    assert saved["data"]["files"] == [str(CONFIGS / "pendulum.csv")]


def test_the_large_config_runs_in_single_precision_and_its_model_trains_further():
    small = "--data.rows=100", "--model.count=16", "--trainer.max_epochs=1"
    assert fit(CONFIGS / "random_features.yaml", *small, "--trainer.precision=32-true") == 0
    first = ph.load("run/model.safetensors")
    assert first.parts["H"].weight.dtype == torch.float32
    further = "data: {example: chain, rows: 100}\nmodel: {file: run/model.safetensors, learning_rate: 1e-7}"
    assert fit(further, "--out=again", "--trainer.max_epochs=1") == 0
    before, after = first.parts["H"].weight.double(), ph.load("again/model.safetensors").parts["H"].weight
    assert 0 < (after - before).abs().max() < 1e-3


def test_memory_mapped_arrays_with_known_parts_and_a_sum_of_kernels():
    samples = simulated("pendulum", rows=200, noise=0.0, logs=False)
    Path("arrays").mkdir()
    for name in ("x", "dx", "u"):
        np.save(f"arrays/{name}.npy", getattr(samples, name).float().numpy())
    config = """
    data: {arrays: arrays, states: [a, b]}
    model:
      H: {class_path: Sum, init_args: {terms: [Polynomial, {class_path: Periodic, init_args: {dims: 0}}]}}
      J: [[0, 1], [-1, 0]]
      G: [0, 1]
      features: nystrom
      count: 12
      solver: GaussNewton
    """
    assert fit(config) == 0
    model = ph.load("run/model.safetensors")
    assert model.names.states == ("a", "b")
    torch.testing.assert_close(model(samples.x, samples.u), samples.dx, rtol=0, atol=1e-2)


@pytest.mark.parametrize("rig", ["pendulum", "chain"])
def test_the_examples_obey_their_equations(rig):
    samples = simulated(rig, rows=50, noise=0.0, logs=False)
    np.testing.assert_allclose(
        samples.dx, PLANTS[rig].field(samples.x.numpy(), samples.u.numpy()), atol=1e-12
    )
    np.testing.assert_allclose(samples.y, PLANTS[rig].output(samples.x.numpy()), atol=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("count", "cuont", "does not accept option 'cuont'"),
        ("count: 8", "H: {class_path: Gaussian, init_args: {sigma: 1}}", "'sigma'"),
        ("count: 8", "features: random", "'fourier', 'nystrom', 'exact'"),
        ("count: 8", "count: 1000000000", "GB of memory"),
        ("count: 8", "learning_rate: 1e200", "is NaN or infinite at step"),
        ("example: pendulum", "files: missing.csv, dt: 1, states: a", "There is no file at"),
        ("8}", "8", "Problems parsing config"),
    ],
)
def test_bad_input_is_named_and_leaves_the_last_model(capsys, old, new, message):
    with staging(Path("run")) as scratch:
        (scratch / "model.safetensors").write_text("earlier")
    assert fit(SMALL.replace(old, new)) == 1
    assert message in capsys.readouterr().err
    assert Path("run/model.safetensors").read_text() == "earlier"


@pytest.mark.parametrize("name", ["model.safetensors", "checkpoints/last.ckpt"])
def test_a_file_of_the_users_is_never_replaced(capsys, name):
    Path("run/checkpoints").mkdir(parents=True)
    torch.save({"state_dict": {}}, own := Path("run", name))
    before = own.read_bytes()
    assert fit(SMALL, "--resume=false") == 1
    assert "would be overwritten" in capsys.readouterr().err and own.read_bytes() == before


def test_the_saved_config_replaces_nothing():
    assert fit(SMALL, "--out=.", "--trainer.logger=false") == 0
    assert Path("config.yaml").read_text() == SMALL and Path("logs/version_0/config.yaml").exists()


def test_a_checkpoint_is_resumed_only_by_its_own_experiment(capsys):
    def write(rows, name="a.csv"):
        np.savetxt(name, rows, delimiter=",", header="x,dx,u", comments="")

    rows = np.random.default_rng(0).choice([-1.0, 1.0], size=(20, 3))
    config = """
    data: {files: a.csv, validation_files: b.csv, states: x, derivatives: dx, inputs: u}
    model: {count: 8}
    trainer: {max_epochs: 1}
    """
    write(rows), write(rows, "b.csv")
    assert fit(config) == 0
    assert fit(config, "--model.learning_rate=0.1") == 1
    assert "model.learning_rate was 0.01, and is now 0.1" in capsys.readouterr().err
    reordered = np.c_[rows[:, :2], rows[::-1, 2]]
    for changed, name in [(rows * [1, 1, -1], "a"), (rows[:, ::-1], "a"), (reordered, "a"), (-rows, "b")]:
        write(rows), write(changed, f"{name}.csv")
        assert fit(config) == 1
        assert "the data has changed" in capsys.readouterr().err
    assert fit(config, "--ckpt_path=last") == 1
    assert "had finished, on other data" in capsys.readouterr().err
    assert fit(config, "--resume=false") == 0


def test_two_killed_processes_under_an_ascii_locale_are_resumed_to_the_unbroken_result(capsys):
    """Starting a process takes long, so this one also shows that a config is UTF-8 in any locale."""
    rows = np.random.default_rng(0).normal(size=(250, 2)) @ [[1, -1], [0, 0.1]]
    np.savetxt("a.csv", rows, delimiter=",", header="θ,dθ", comments="", encoding="utf-8")
    Path("data.yaml").write_text(
        "data: {example: null, files: a.csv, states: θ, derivatives: dθ}", "utf-8-sig"
    )
    small = ["--config=data.yaml", "--data.batch_size=25", "--model.count=8", "--trainer.max_epochs=8"]
    config, alone = CONFIGS / "two_processes.yaml", ["--trainer.devices=1", "--trainer.strategy=auto"]
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONPATH": str(CONFIGS.parent)}
    with mock.patch.dict(os.environ, plain):
        assert 0 < killed(Path("run"), "--checkpoint_every=7", *small) < 72
    assert yaml.safe_load(Path("run/logs/version_0/config.yaml").read_text("utf-8"))["data"]["states"] == "θ"
    assert not Path("run/model.safetensors").exists()

    assert fit(config, *small, *alone) == 0
    assert "Resuming from" in capsys.readouterr().out
    assert fit(config, *small, *alone, "--out=unbroken") == 0
    resumed, unbroken = (ph.load(f"{out}/model.safetensors").state_dict() for out in ("run", "unbroken"))
    torch.testing.assert_close(resumed, unbroken, rtol=1e-7, atol=1e-8)
    assert ph.load("run/model.safetensors").names.states == ("θ",)
