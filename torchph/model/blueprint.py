"""A tree of modules as JSON, and back, without pickle.

A module is written as its class name and its constructor's arguments, which are read from the
attributes of the same names. Class and argument names are therefore part of the file format.
"""

import inspect
import reprlib
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from torchph.features.base import Basis
from torchph.kernels import Kernel
from torchph.model.findings import Posterior
from torchph.model.known import UserPart
from torchph.model.part import Part
from torchph.model.region import Region
from torchph.model.sensor import UserSensor

_HOMES = ("torchph.kernels", "torchph.features", "torchph.model")
# Arguments that a class has gained, with the values that an older file implies.
_ADDED: dict[str, dict[str, Any]] = {
    "Posterior": {"owners": None, "places": None},
    "UserPart": {"n_inputs": 0, "zeros": []},
}


class MissingFunction(Exception):
    """The file names a function of the user's, and the caller did not supply it."""


@dataclass(frozen=True, eq=False)
class Node:
    """A module as a file describes it. Its arguments are JSON values, tensors, nodes and `UserFunction`s."""

    kind: str
    arguments: dict[str, Any] = field(repr=False)


@dataclass(frozen=True)
class UserFunction:
    """A function that the file leaves out: the name under which `load` asks for it, and its class."""

    name: str
    was: str


def _storable() -> dict[str, type]:
    """The only classes that a file can ask for."""

    def family(root: type) -> Iterator[type]:
        yield root
        children: list[type] = root.__subclasses__()
        for child in children:
            yield from family(child)

    roots = (Kernel, Basis, Part, Region, Posterior)
    own = (cls for root in roots for cls in family(root) if cls.__module__.startswith(_HOMES))
    # torch.export leaves behind proxy subclasses that carry the name and module of the real class.
    return {
        cls.__name__: cls for cls in own if getattr(sys.modules[cls.__module__], cls.__name__, None) is cls
    }


class Describer:
    """Turns a model's modules into JSON values, and collects the `tensors` that those refer to."""

    def __init__(self, model: nn.Module) -> None:
        self.tensors: dict[str, Tensor] = dict(model.state_dict(keep_vars=True))
        self._keys = {id(tensor): key for key, tensor in self.tensors.items()}
        self._classes = _storable()
        self._numbers: dict[Any, int] = {}
        self._functions: list[str] = []

    def __call__(self, value: Any) -> Any:
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, Tensor):
            key = self._keys.get(id(value), f"#{len(self.tensors)}")
            self.tensors[key] = value
            return {"parameter" if isinstance(value, nn.Parameter) else "tensor": key}
        if isinstance(value, list | tuple | nn.ModuleList):
            return [self(item) for item in value]
        if self._classes.get(type(value).__name__) is not type(value):
            raise ValueError(f"A {type(value).__name__} cannot go into a model file. Use state_dict instead.")
        if value in self._numbers:
            return {"same": self._numbers[value]}
        node: dict[str, Any] = {"class": type(value).__name__, "number": len(self._numbers)}
        self._numbers[value] = node["number"]
        arguments = {name: getattr(value, name) for name in _argument_names(type(value))}
        if isinstance(value, UserPart | UserSensor):
            # A network can hold several functions in one role: "H", then "H2", and so on.
            self._functions.append(value.role)
            count = self._functions.count(value.role)
            name = value.role + (str(count) if count > 1 else "")
            arguments["function"] = {"function": name, "was": type(value.function).__name__}
            return node | {"arguments": arguments}
        return node | {"arguments": {name: self(own) for name, own in arguments.items()}}


class Parser:
    """Turns what a `Describer` wrote into nodes, which take no more room than the text did."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self._tensors = tensors
        self._classes = _storable()
        self._nodes: dict[int, Node] = {}
        self._parameters: dict[str, nn.Parameter] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "tensor" in value:
            return _found(self._tensors, value["tensor"], "tensor")
        if "parameter" in value:
            tensor = _found(self._tensors, value["parameter"], "tensor")
            return self._parameters.setdefault(value["parameter"], nn.Parameter(tensor, requires_grad=False))
        if "same" in value:
            return _found(self._nodes, value["same"], "earlier module")
        if "function" in value:
            return UserFunction(str(value["function"]), str(value["was"]))
        kind, arguments = value["class"], value["arguments"]
        names = _argument_names(_found(self._classes, kind, "class"))
        if isinstance(arguments, dict):
            arguments = _ADDED.get(kind, {}) | arguments
        if not isinstance(arguments, dict) or set(arguments) != set(names):
            raise ValueError(f"the arguments of {kind} must be ({', '.join(names)}).")
        node = self._nodes[value["number"]] = Node(kind, {name: self(own) for name, own in arguments.items()})
        return node


class Builder:
    """Turns nodes into modules."""

    def __init__(self, functions: Mapping[str, Callable[..., Tensor]]) -> None:
        self._functions = functions
        self._classes = _storable()
        self._built: dict[Node, nn.Module] = {}

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self(item) for item in node]
        if isinstance(node, nn.Parameter):
            # Parts that share a parameter name the same one.
            return node.requires_grad_()
        if isinstance(node, Tensor):
            return node.clone()
        if isinstance(node, UserFunction):
            if node.name not in self._functions:
                raise MissingFunction(
                    f"the model's {node.name} is your own {node.was}, and a model file holds no "
                    f"code. Pass it again: load(path, modules={{{node.name!r}: {node.was}(...)}})."
                )
            return self._functions[node.name]
        if not isinstance(node, Node):
            return node
        if node not in self._built:
            arguments = {name: self(value) for name, value in node.arguments.items()}
            self._built[node] = self._classes[node.kind](**arguments)
        return self._built[node]


def _argument_names(cls: type) -> tuple[str, ...]:
    return tuple(inspect.signature(cls).parameters)


def _found(known: Mapping[Any, Any], key: Any, what: str) -> Any:
    if not isinstance(key, str | int) or key not in known:
        raise ValueError(f"there is no {what} {reprlib.repr(key)}.")
    return known[key]
