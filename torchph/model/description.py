"""A whole model as JSON and tensors, and back. Its alternatives are described as it is, after it."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchph.data.names import Names, complete_names
from torchph.model.blueprint import Builder, Describer, Parser
from torchph.model.checks import InvalidModel, check_model, check_state
from torchph.model.checks.entry import Budget
from torchph.model.findings import Summary
from torchph.model.learned import Expansion
from torchph.model.port_hamiltonian import ROLES, PortHamiltonian

Functions = Mapping[str, Callable[..., Tensor]]

_EXTRAS = ("input_map", "source", "region", "posterior", "sensor")
_FIELDS = ("n_states", "n_inputs", "n_hidden", "hold", "names", "summary", "frozen")
# The names of the tensors of alternative k start with this, k and a slash.
_ALTERNATIVE = "#alternative"
_MOST_ALTERNATIVES = 64


class Checked(NamedTuple):
    """One model's description with a node for each module, its tensors, and its sensors' number if known."""

    fields: dict[str, Any]
    tensors: dict[str, Tensor]
    n_sensors: int | None


def describe(model: PortHamiltonian) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return the description of a model, and copies of the tensors that it refers to."""
    (description, tensors), *others = map(_described, (model, *model.alternatives))
    description["alternatives"] = [own for own, _ in others]
    for k, (_, own) in enumerate(others):
        tensors |= {f"{_ALTERNATIVE}{k}/{name}": tensor for name, tensor in own.items()}
    return description, tensors


def check(description: dict[str, Any], tensors: dict[str, Tensor]) -> list[Checked]:
    """Return the model and its alternatives, if all are passive and together within the limit of memory."""
    others = dict(description).get("alternatives", [])
    if not isinstance(others, list) or len(others) > _MOST_ALTERNATIVES:
        raise InvalidModel(f"alternatives must list at most {_MOST_ALTERNATIVES} models.")
    shares: dict[str, dict[str, Tensor]] = {}
    for name, tensor in tensors.items():
        owner, _, own = name.partition("/") if name.startswith(_ALTERNATIVE) else ("", "", name)
        shares.setdefault(owner, {})[own] = tensor
    owners, budget = ["", *(f"{_ALTERNATIVE}{k}" for k in range(len(others)))], Budget.beside(tensors)
    return [
        _checked(own, shares.get(owner, {}), budget)
        for own, owner in zip([description, *others], owners, strict=True)
    ]


def build(checked: list[Checked], functions: Functions) -> PortHamiltonian:
    # Each alternative has weights of its own in the user's modules.
    model, *others = (
        _built(own, copy.deepcopy(dict(functions)) if k else functions) for k, own in enumerate(checked)
    )
    model.alternatives = others
    return model


def _described(model: PortHamiltonian) -> tuple[dict[str, Any], dict[str, Tensor]]:
    for name, _ in model.named_parameters():
        if name.endswith(".weight_orig") and ".function." not in name:
            raise InvalidModel(
                f"{name.removesuffix('_orig')} is pruned by a hook, and a file holds no code. Make the "
                "pruning final with torch.nn.utils.prune.remove."
            )
    # An older file or state_dict may have brought rows of its log, which assigning these leaves out.
    model = copy.copy(model)
    model._modules = dict(model._modules)
    model.region, model.posterior = model.region, model.posterior
    describer, summary = Describer(model), model.summary
    modules = {role: model.parts[role] for role in ROLES} | {name: getattr(model, name) for name in _EXTRAS}
    description = {
        "n_states": model.n_states,
        "n_inputs": model.n_inputs,
        "n_hidden": model.n_hidden,
        "hold": model.hold,
        "names": asdict(model.names),
        "summary": summary and asdict(summary),
        "modules": {name: describer(module) for name, module in modules.items()},
        "frozen": [name for name, value in model.named_parameters() if not value.requires_grad],
        "fresh": [name for name, part in model.named_modules() if isinstance(part, Expansion) and part.fresh],
    }
    tensors = {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, tensor in describer.tensors.items()
    }
    for name, tensor in tensors.items():
        if tensor.isnan().any():
            raise InvalidModel(f"it holds NaN in {name}.")
    check_state(model, tensors)
    return description, tensors


def _checked(description: dict[str, Any], tensors: dict[str, Tensor], budget: Budget) -> Checked:
    # Formats 1 and 2 do not tell which weights are fresh, and have no source. Format 1 has no sensor.
    fields = {"fresh": description.get("fresh", []), "source": None, "sensor": None}
    fields |= {name: description[name] for name in _FIELDS}
    parse = Parser(tensors)
    for name, value in description["modules"].items():
        if name not in (*ROLES, *_EXTRAS):
            raise InvalidModel(f"a model has no part {name[:40]!r}.")
        fields[name] = parse(value)
    return Checked(fields, tensors, check_model(fields, tensors, budget))


def _built(checked: Checked, functions: Functions) -> PortHamiltonian:
    (fields, tensors, n_sensors), builder = checked, Builder(functions)
    names, dtype = Names(**fields["names"]), tensors["output_offset"].dtype
    parts = {role: builder(fields[role]) for role in ROLES}
    model = PortHamiltonian(fields["n_states"], fields["n_inputs"], names=names, **parts)
    model.input_map, model.source = builder(fields["input_map"]), builder(fields["source"])
    # Assigning a region or a posterior would move the points of formats 1 and 2, and so change answers.
    nn.Module.__setattr__(model, "region", builder(fields["region"]))
    model.hold, model.n_hidden = fields["hold"], fields["n_hidden"]
    model.to(dtype)
    if (sensor := builder(fields["sensor"])) is not None:
        if n_sensors is None:
            model.sensor = sensor.to(dtype)
        else:
            # Assigning it would try it on a batch of states, in memory that no limit covers.
            del model.sensor
            model.add_module("sensor", sensor.to(dtype))
            model.n_sensors = n_sensors
        model.names = complete_names(names, model.n_states, model.n_inputs, model.n_sensors)
    # Format 1 has no delay, and formats 1 and 2 count the posterior among the weights.
    state = {name: tensor for name, tensor in tensors.items() if not name.startswith(("#", "posterior."))}
    _fill(model, {"delay": model.delay} | state)
    for name in fields["frozen"]:
        model.get_parameter(name).requires_grad_(False)
    for name in fields["fresh"]:
        cast(Expansion, model.get_submodule(name)).mark_fresh()
    model.summary = None if fields["summary"] is None else Summary(**fields["summary"])
    object.__setattr__(model, "posterior", builder(fields["posterior"]))
    return model


def _fill(model: PortHamiltonian, state: dict[str, Tensor]) -> None:
    check_state(model, state)
    for name, own in model.state_dict(keep_vars=True).items():
        # The user's own modules and parameters may have had another dtype than the model.
        users = ".function." in name or (name.endswith(".matrix") and isinstance(own, nn.Parameter))
        if users and own.is_floating_point() and state.get(name, own).is_floating_point():
            own.data = own.data.to(state.get(name, own).dtype)
    model.load_state_dict(state)
