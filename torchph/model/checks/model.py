"""What a file must say of the model as a whole, and of the tensors that fill it."""

from collections.abc import Mapping, Sequence
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import torch
from torch import Tensor, nn

from torchph.data.names import Names
from torchph.model.blueprint import Node
from torchph.model.checks import wiring
from torchph.model.checks.core import Block, check_energy, check_matrix, check_source
from torchph.model.checks.entry import FLOATS, Budget, Entry, InvalidModel, shown
from torchph.model.findings import Summary

# What Python spends on the name of a signal.
_NAME_BYTES = 200


def check_model(fields: dict[str, Any], tensors: Mapping[str, Tensor], budget: Budget) -> int | None:
    """Raise unless the fields, with nodes for modules, describe a passive model within the limit.

    Returns:
        The number of sensors, or None if only a function of the user's can tell.
    """
    offset = tensors["output_offset"]
    if offset.dtype not in FLOATS:
        raise InvalidModel(f"output_offset cannot be of type {offset.dtype}.")
    # Format 1 has no delay.
    given = fields | {"output_offset": offset, "delay": tensors.get("delay")}
    model = Entry(Node("PortHamiltonian", given), "the model", budget, offset.dtype)
    n, m = model.count("n_states", 1), model.count("n_inputs")
    model.spend(_NAME_BYTES * (n + 2 * m))
    model.tensor("output_offset", m)
    if model["delay"] is not None:
        model.require(model.tensor("delay", m) >= 0, "delay must not be negative")
    check_energy(model.child("H"), n)
    check_matrix(model.child("G"), "G", Block(n), m)
    if model["source"] is not None:
        check_source(model.child("source"), n)
    block = Block(n, model["H"], model["G"], m)
    for role in "JR":
        check_matrix(model.child(role), role, block, n)
    if model["input_map"] is not None:
        wiring.check_input_map(model.child("input_map"), m)
    if model["region"] is not None:
        wiring.check_region(model.child("region"), n)
    if model["posterior"] is not None:
        model.child("posterior").apply(wiring.POSTERIORS, "a posterior", n, m)
    sensors = 0 if model["sensor"] is None else wiring.check_sensor(model.child("sensor"), block, m)
    model.spend(_NAME_BYTES * (sensors or 0))
    _check_labels(model, n)
    return sensors


def check_state(model: nn.Module, state: Mapping[str, Tensor]) -> None:
    """Raise unless loading `state` would change only the weights of a model built from checked nodes.

    The tensors of the user's own modules are theirs to judge.
    """
    for name, own in model.state_dict(keep_vars=True).items():
        if ".function." in name or name in ("output_offset", "delay"):
            continue
        if name not in state:
            raise InvalidModel(f"the tensor {name} is missing.")
        if state[name].shape != own.shape or (state[name].dtype in FLOATS) != own.is_floating_point():
            raise InvalidModel(
                f"the tensor {name} must have the shape {tuple(own.shape)} and hold {own.dtype}."
            )
        value = state[name].to(own)
        if not isinstance(own, nn.Parameter):
            if not torch.equal(value, own):
                raise InvalidModel(f"the tensor {name} is not the one that its module is described with.")
        elif not value.isfinite().all() or (".kernel." in name and not value.exp().log().isfinite().all()):
            raise InvalidModel(f"the tensor {name} holds NaN, or a value that is too large.")


def _check_labels(model: Entry, n: int) -> None:
    model.count("n_hidden", 0, n)
    hold = model["hold"]
    model.require(hold in ("zero", "linear", "cubic"), f"hold cannot be {shown(hold)}")
    for name in ("frozen", "fresh"):
        model.require(_conforms(model[name], Sequence[str]), f"{name} must list names")
    for name, kind in (("names", Names), ("summary", Summary)):
        if name == "summary" and model[name] is None:
            continue
        model.require(isinstance(model[name], dict), f"{name} must be a mapping")
        hints = get_type_hints(kind)
        for key, value in model[name].items():
            valid = key in hints and _conforms(value, hints[key])
            model.require(valid, f"{name} cannot have {shown(value)} for {shown(key)}")
    _check_findings(model, model["summary"] or {})


def _check_findings(model: Entry, summary: Mapping[str, Any]) -> None:
    causes, warnings = (len(summary.get(key, ())) for key in ("causes", "warnings"))
    model.require(causes in (0, warnings), f"summary has {causes} causes for {warnings} warnings")
    for log, _, _, rows in summary.get("repairs", ()):
        valid = log >= 0 and all(0 <= start < stop for start, stop in rows)
        model.require(valid, f"summary cannot have a repair of the rows {shown(rows)} in log {shown(log)}")


def _conforms(value: Any, hint: Any) -> bool:
    """Tell whether a value from JSON suits a type hint."""
    origin, inner = get_origin(hint), get_args(hint)
    if hasattr(hint, "_fields"):
        origin, inner = tuple, tuple(get_type_hints(hint).values())
    if origin is Mapping:
        return isinstance(value, dict) and all(_conforms(item, inner[1]) for item in value.values())
    if origin is Sequence:
        return isinstance(value, list) and all(_conforms(item, inner[0]) for item in value)
    if origin is tuple:
        return isinstance(value, list) and len(value) == len(inner) and all(map(_conforms, value, inner))
    if origin is UnionType:
        return any(_conforms(value, option) for option in inner)
    return isinstance(value, int | float if hint is float else hint)
