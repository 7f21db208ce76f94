"""Pickles, state dicts and Lightning checkpoints that earlier releases wrote. See saved/README.md."""

import json
import os
import shutil
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch import nn

import torchph as ph
from tests.model.saved.keep import require_answers
from torchph.cli import main

SAVED = Path(__file__).parent / "saved"
FORMATS = {"0.1.0": "v1", "0.2.0": "v2"}
RUNS = [("0.1.0", "new"), ("0.2.0", "new"), ("0.2.0", "refined")]


@pytest.fixture(params=FORMATS)
def stored(request):
    pickled = torch.load(SAVED / request.param / "models.pt", weights_only=False)
    return pickled | {"format": FORMATS[request.param]}


def spoilt(module):
    for parameter in module.parameters():
        parameter.data += 1
    return module


@pytest.mark.parametrize("name", ["identified", "network"])
def test_a_pickled_model_answers_as_it_did_and_runs_and_saves(stored, name, tmp_path):
    file = SAVED / f"{stored['format']}-{name}.safetensors"
    model, then = stored["models"][name], json.loads(file.with_suffix(".json").read_text())
    require_answers(model, then)
    with torch.no_grad():
        runs = [ph.simulate(own, then["x"][0], [0, 0.01]).x for own in (model, ph.load(file))]
    torch.testing.assert_close(*runs)
    ph.save(model, tmp_path / "model")
    assert ph.load(tmp_path / "model").summary == model.summary


@pytest.mark.parametrize("name", ["identified", "network"])
def test_a_state_dict_loads_strictly_inside_a_parent(stored, name):
    file = SAVED / f"{stored['format']}-{name}.safetensors"
    model = spoilt(ph.load(file))
    nn.Sequential(model).load_state_dict(stored["states"][name], strict=True)
    require_answers(model, json.loads(file.with_suffix(".json").read_text()))


def test_a_pickle_keeps_a_users_module(stored):
    torch.testing.assert_close(stored["own"](stored["x"], [[1.0]]), stored["dx"])
    assert ph.simulate(stored["own"], [0, 0], [0, 0.1], [1, 1]).x.isfinite().all()


def test_a_controller_opens_from_its_pickle_and_its_state_dict(stored):
    other = ph.energy_shaping(stored["controller"].model, [-1.0, 0.0])
    other.load_state_dict(stored["controller_state"], strict=True)
    for controller in (stored["controller"], other):
        torch.testing.assert_close(controller(stored["x"]), stored["u"])
        torch.testing.assert_close(controller.energy(stored["x"]), stored["H_d"])


@pytest.mark.parametrize("release", FORMATS)
def test_a_checkpoint_gives_the_model_that_its_run_wrote(release):
    run = SAVED / release / "new"
    written, model = (ph.load(run / "model.safetensors") for _ in range(2))
    module = ph.training.PortHamiltonianModule.load_from_checkpoint(
        run / "checkpoints" / "last.ckpt", model=spoilt(model), weights_only=True
    )
    torch.testing.assert_close(module.model.state_dict(), written.state_dict(), rtol=0, atol=0)
    assert (module.loss, module.model.names) == ("rollout", written.names)


@pytest.mark.parametrize(("release", "name"), RUNS)
def test_the_command_goes_on_from_a_killed_run_with_its_config(release, name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(SAVED / release, tmp_path / "copy"))
    before = ph.load(path := Path(name, "model.safetensors"))
    path.unlink()
    # The full config that a run saved beside its logs has start: null.
    line = f"fit --config {name}.yaml --out {name} --trainer.max_epochs 2 --model.start null".split()
    with mock.patch.dict(os.environ):
        assert main(line) == 1
        said = capsys.readouterr()
        assert "--ckpt_path last" in said.err and "Identifying" not in said.out
        assert main([*line, "--ckpt_path", "last"]) == 0
    assert "Ended after step 8" in capsys.readouterr().out
    x = torch.linspace(-0.5, 0.5, 5).double()
    torch.testing.assert_close(ph.load(path)(x, [0.5]), before(x, [0.5]), rtol=0, atol=0.03)
