import json
from dataclasses import replace
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch
from torch import nn

import torchph as ph
from tests.model.saved.keep import keep, require_answers
from torchph.model.blueprint import _storable

# Files that a release wrote, each with what its model then answered. They are never regenerated.
SAVED = sorted((Path(__file__).parent / "saved").glob("*.safetensors"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


def rewrite(path, **changes):
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    path.write_bytes(safetensors.torch.save(safetensors.torch.load(path.read_bytes()), metadata | changes))


@pytest.mark.parametrize("file", SAVED, ids=lambda file: file.stem)
def test_a_released_file_opens_and_answers_as_it_did(file):
    require_answers(ph.load(file), json.loads(file.with_suffix(".json").read_text()))


def test_a_file_of_the_present_format_can_be_kept_beside_them(tmp_path):
    model = ph.load(next(file for file in SAVED if file.stem == "v2-identified"))
    test_a_released_file_opens_and_answers_as_it_did(keep(model, "new", tmp_path))
    with pytest.raises(FileExistsError):
        keep(model, "new", tmp_path)


def test_the_released_files_hold_every_class_that_a_file_can():
    models = [ph.load(file) for file in SAVED]
    held = {type(module).__name__ for model in models for module in (*model.modules(), model.posterior)}
    concrete = {name for name, cls in _storable().items() if not cls.__subclasses__()}
    assert concrete - held <= {"UserPart", "UserSensor"}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_model_comes_back_whole(learned, points, path, dtype):
    model = learned.to(dtype)
    ph.save(model, path)
    loaded = ph.load(path)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert torch.equal(loaded(*points), model(*points))


def test_alternatives_go_with_the_weights_and_keep_their_own(learned, points, path):
    def own(energy):
        return ph.PortHamiltonian(3, 2, H=energy, J=torch.zeros(3, 3), R=torch.eye(3), G=torch.ones(3, 2))

    model = own(nn.Linear(3, 1))
    model.alternatives = [learned, own(nn.Linear(3, 1))]
    ph.save(model, path)
    loaded = ph.load(path, modules={"H": nn.Linear(3, 1)})
    for now, then in zip((loaded, *loaded.alternatives), (model, *model.alternatives), strict=True):
        assert torch.equal(now(*points), then(*points))
    assert (
        len(list(loaded.parameters())) == 2 and loaded.float().alternatives[0](*points).dtype == torch.float32
    )
    next(model.parameters()).data += 1
    assert model.alternatives == ()


def test_units_and_the_step_come_back(learned, path):
    learned.names = replace(learned.names, units={"t": "ms", "x2": "m/s"}, dt=0.25)
    ph.save(learned, path)
    assert (ph.load(path).names.units, ph.load(path).names.dt) == ({"t": "ms", "x2": "m/s"}, 0.25)


def test_a_users_module_is_asked_for_and_gets_its_tensors_back(path):
    model = ph.PortHamiltonian(2, H=nn.Linear(2, 1), J=[[0, 1], [-1, 0]], R=torch.eye(2))
    ph.save(model, path)
    with pytest.raises(ValueError, match="modules="):
        ph.load(path)
    assert torch.equal(ph.load(path, modules={"H": nn.Linear(2, 1)})([1, 2]), model([1, 2]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-8] + b"\x01" * 8), "checksum"),
        (lambda path: path.write_text("t,x\n0,1\n"), "not a safetensors"),
        (lambda path: rewrite(path, format_version="99"), "newer"),
        (lambda path: rewrite(path, format="other"), "not a torchph model"),
    ],
)
def test_a_spoilt_file_says_what_is_wrong(learned, path, spoil, message):
    ph.save(learned, path)
    spoil(path)
    with pytest.raises(ValueError, match=message):
        ph.load(path)


def test_a_model_that_holds_nan_does_not_replace_a_good_file(learned, path):
    ph.save(learned, path)
    before = path.read_bytes()
    learned.parts["G"].weight.data *= torch.nan
    with pytest.raises(ValueError, match="NaN"):
        ph.save(learned, path)
    assert path.read_bytes() == before
