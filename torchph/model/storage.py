"""The model file: safetensors, with the model's description as JSON in its metadata."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchph.data.files import replacing
from torchph.model.blueprint import MissingFunction
from torchph.model.checks import InvalidModel
from torchph.model.description import Checked, build, check, describe
from torchph.model.port_hamiltonian import PortHamiltonian

FORMAT_VERSION = 3
# Parsed JSON takes many times the room of its text.
_DESCRIPTION_BYTES = 8 * 10**6


def save(model: PortHamiltonian, path: str | os.PathLike[str]) -> None:
    """Write the model to one safetensors file. An earlier file is replaced only once the new one is whole.

    The file holds no code. Of a part that is your own module it keeps the tensors, and `load` asks
    for the module again. Nor does it hold rows of the data, but for the centres of exact and Nyström kernels.
    """
    model = getattr(model, "_orig_mod", model)
    if not isinstance(model, PortHamiltonian):
        raise TypeError(f"save(model, path) needs a PortHamiltonian first, not {type(model).__name__}.")
    try:
        described, tensors = describe(model)
        description = json.dumps(described)
        _checked(description, tensors)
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
        return build(_checked(text, tensors), modules or {})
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


def _checked(text: str, tensors: dict[str, Tensor]) -> list[Checked]:
    if len(text) > _DESCRIPTION_BYTES:
        raise InvalidModel(f"its description is over {_DESCRIPTION_BYTES // 10**6} MB, which is the limit.")
    return check(json.loads(text), tensors)


def _digest(description: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(name.encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
