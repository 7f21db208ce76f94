"""Write a model's file into this folder, with its answers at three seeded points, and check those."""

import json
from pathlib import Path

import torch

import torchph as ph


@torch.no_grad()
def keep(model: ph.PortHamiltonian, name: str, folder: Path = Path(__file__).parent) -> Path:
    n, generator = model.n_states, torch.Generator().manual_seed(0)
    points = torch.randn(3, n + model.n_inputs, dtype=torch.float64, generator=generator).round(decimals=2)
    x, u = points.tensor_split([n], 1)
    answers = {"x": x, "u": u, "dx": model(x, u), "H": model.energy(x), "y": model.output(x)}
    if model.n_sensors:
        answers |= {"z": model.reading(x, u), "delay": model.delay}
    if model.posterior is not None:
        answers["band"] = torch.stack(ph.posterior_band(model, x, u))
    if model.alternatives:
        answers["alternatives"] = torch.stack(
            [own.energy([1.0] * own.n_states) for own in model.alternatives]
        )
    words = {"labels": [model.names.states, model.hold, model.n_hidden], "summary": str(model.summary)}
    with (folder / f"{name}.json").open("x") as file:
        json.dump({key: value.tolist() for key, value in answers.items()} | words, file)
    ph.save(model, path := folder / f"{name}.safetensors")
    return path


def require_answers(model: ph.PortHamiltonian, then: dict) -> None:
    answers = {"dx": model(then["x"], then["u"]), "H": model.energy(then["x"]), "y": model.output(then["x"])}
    if "z" in then:
        answers |= {"z": model.reading(then["x"], then["u"]), "delay": model.delay}
    if "alternatives" in then:
        answers["alternatives"] = torch.stack(
            [own.energy([1.0] * own.n_states) for own in model.alternatives]
        )
    for name, now in answers.items():
        torch.testing.assert_close(now, torch.tensor(then[name], dtype=torch.float64))
    assert [list(model.names.states), model.hold, model.n_hidden] == then["labels"]
    assert str(model.summary) == then["summary"]
    if "band" in then:
        band = torch.stack(ph.posterior_band(model, then["x"], then["u"]))
        torch.testing.assert_close(band, torch.tensor(then["band"], dtype=torch.float64))
