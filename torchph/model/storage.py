"""The model file: safetensors, with the model's description as JSON in its metadata."""

import copy
import hashlib
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchph.data.files import replacing
from torchph.data.names import Names, complete_names
from torchph.model.blueprint import Builder, Describer, MissingFunction, Parser
from torchph.model.checks import InvalidModel, check_model, check_state
from torchph.model.findings import Summary
from torchph.model.learned import Expansion
from torchph.model.port_hamiltonian import ROLES, PortHamiltonian

FORMAT_VERSION = 3
_EXTRAS = ("input_map", "source", "region", "posterior", "sensor")
_FIELDS = ("n_states", "n_inputs", "n_hidden", "hold", "names", "summary", "frozen")
# Parsed JSON takes many times the room of its text.
_DESCRIPTION_BYTES = 8 * 10**6


def save(model: PortHamiltonian, path: str | os.PathLike[str]) -> None:
    """Write the model to one safetensors file. An earlier file is replaced only once the new one is whole.

    The file holds no code. Of a part that is your own module it keeps the tensors, and `load` asks
    for the module again.
    """
    if not isinstance(model, PortHamiltonian):
        raise TypeError(f"save(model, path) needs a PortHamiltonian first, not {type(model).__name__}.")
    if pruned := [name for name, _ in model.named_parameters() if _is_pruned(name)]:
        raise ValueError(
            f"The model was not saved, because {pruned[0].removesuffix('_orig')} is pruned by a hook, and "
            "a file holds no code. Make the pruning final with torch.nn.utils.prune.remove."
        )
    # An older file or state_dict may have brought rows of its log, which assigning these leaves out.
    model = copy.copy(model)
    model._modules = dict(model._modules)
    model.region, model.posterior = model.region, model.posterior
    describe = Describer(model)
    description = json.dumps(
        {
            "n_states": model.n_states,
            "n_inputs": model.n_inputs,
            "n_hidden": model.n_hidden,
            "hold": model.hold,
            "names": asdict(model.names),
            "summary": model.summary and asdict(model.summary),
            "modules": {role: describe(model.parts[role]) for role in ROLES}
            | {name: describe(getattr(model, name)) for name in _EXTRAS},
            "frozen": [name for name, value in model.named_parameters() if not value.requires_grad],
            "fresh": [
                name for name, part in model.named_modules() if isinstance(part, Expansion) and part.fresh
            ],
        }
    )
    tensors = {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, tensor in describe.tensors.items()
    }
    for name, tensor in tensors.items():
        if tensor.isnan().any():
            raise ValueError(f"The model holds NaN in {name}, so it was not saved.")
    try:
        _checked(description, tensors)
        check_state(model, tensors)
    except ValueError as error:
        raise ValueError(f"The model was not saved, because load would refuse it: {error}") from None
    metadata = {
        "format": "torchph",
        "format_version": str(FORMAT_VERSION),
        "model": description,
        "sha256": _digest(description, tensors),
    }
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, metadata))


def load(
    path: str | os.PathLike[str], *, modules: Mapping[str, Callable[..., Tensor]] | None = None
) -> PortHamiltonian:
    """Read a model that `save` wrote, onto the CPU. No code from the file is run.

    A file that does not describe a passive model, or asks for over 128 MB more than its tensors hold, is
    refused with a ValueError before anything is built.

    Args:
        path: The file.
        modules: Your own modules by part, such as {"H": MyEnergy()} or {"sensor": my_function}, if the
            model had any. They get their saved tensors back.
    """
    text, tensors = _read(Path(path))
    try:
        return _build(text, tensors, modules or {})
    except MissingFunction as missing:
        raise ValueError(f"{path}: {missing}") from None
    except InvalidModel as error:
        raise ValueError(f"The model file {path} is damaged: {error}") from None
    except RecursionError:
        raise ValueError(f"The model file {path} is damaged: its parts are nested too deeply.") from None
    except KeyError as error:
        raise ValueError(f"The model file {path} is damaged: it lacks {error}.") from None
    except (TypeError, ValueError, RuntimeError, AttributeError, IndexError, OverflowError) as error:
        cause = "does not match the modules given" if modules else "is damaged"
        raise ValueError(f"The model file {path} {cause}: {error}") from error


def _is_pruned(name: str) -> bool:
    return name.endswith("weight_orig") and ".function." not in name


def _read(path: Path) -> tuple[str, dict[str, Tensor]]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no model file at {path}.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged, or is not a safetensors model file: {error}") from None
    version = metadata.get("format_version", "")
    if metadata.get("format") != "torchph" or not version.isdecimal():
        raise ValueError(f"{path} is a safetensors file, but not a torchph model.")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this torchph reads "
            f"({FORMAT_VERSION}). Upgrade torchph."
        )
    text = metadata.get("model", "")
    if metadata.get("sha256") != _digest(text, tensors):
        raise ValueError(f"The model file {path} is damaged: its contents do not match its checksum.")
    return text, tensors


def _checked(text: str, tensors: dict[str, Tensor]) -> tuple[dict[str, Any], int | None]:
    """Return the description, with a node for each module, and the number of sensors if that is known."""
    if len(text) > _DESCRIPTION_BYTES:
        raise InvalidModel(f"its description is over {_DESCRIPTION_BYTES // 10**6} MB, which is the limit.")
    description, parse = json.loads(text), Parser(tensors)
    # Formats 1 and 2 do not tell which weights are fresh, and have no source. Format 1 has no sensor.
    fields = {"fresh": description.get("fresh", []), "source": None, "sensor": None}
    fields |= {name: description[name] for name in _FIELDS}
    for name, value in description["modules"].items():
        if name not in (*ROLES, *_EXTRAS):
            raise InvalidModel(f"a model has no part {name[:40]!r}.")
        fields[name] = parse(value)
    return fields, check_model(fields, tensors)


def _build(
    text: str, tensors: dict[str, Tensor], functions: Mapping[str, Callable[..., Tensor]]
) -> PortHamiltonian:
    fields, n_sensors = _checked(text, tensors)
    build = Builder(functions)
    names, dtype = Names(**fields["names"]), tensors["output_offset"].dtype
    parts = {role: build(fields[role]) for role in ROLES}
    model = PortHamiltonian(fields["n_states"], fields["n_inputs"], names=names, **parts)
    model.input_map, model.source = build(fields["input_map"]), build(fields["source"])
    # Assigning a region or a posterior would move the points of formats 1 and 2, and so change answers.
    nn.Module.__setattr__(model, "region", build(fields["region"]))
    model.hold, model.n_hidden = fields["hold"], fields["n_hidden"]
    model.to(dtype)
    if (sensor := build(fields["sensor"])) is not None:
        if n_sensors is None:
            model.sensor = sensor.to(dtype)
        else:
            # Assigning it would try it on a batch of states, in memory that no limit covers.
            del model.sensor
            model.add_module("sensor", sensor.to(dtype))
            model.n_sensors = n_sensors
        model.names = complete_names(names, model.n_states, model.n_inputs, model.n_sensors)
    state = {name: tensor for name, tensor in tensors.items() if not name.startswith("#")}
    check_state(model, state)
    for name, own in model.state_dict(keep_vars=True).items():
        # The user's own modules and parameters may have had another dtype than the model.
        users = ".function." in name or (name.endswith(".matrix") and isinstance(own, nn.Parameter))
        if users and own.is_floating_point() and state.get(name, own).is_floating_point():
            own.data = own.data.to(state.get(name, own).dtype)
    model.load_state_dict(state)
    for name in fields["frozen"]:
        model.get_parameter(name).requires_grad_(False)
    for name in fields["fresh"]:
        cast(Expansion, model.get_submodule(name)).mark_fresh()
    model.summary = None if fields["summary"] is None else Summary(**fields["summary"])
    object.__setattr__(model, "posterior", build(fields["posterior"]))
    return model


def _digest(description: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(name.encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
