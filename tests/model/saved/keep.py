"""Write a model's file into this folder, with its answers at three seeded points."""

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
