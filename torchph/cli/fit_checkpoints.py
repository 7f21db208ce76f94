"""Checkpoints that survive a kill, and that are resumed only by the experiment which wrote them."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from torchph.data.files import replacing
from torchph.training import PortHamiltonianDataModule

_KEY = "torchph_experiment"


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own writer moves a file in from the temporary folder, which across disks is a copy."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        with replacing(path) as scratch:
            torch.save(checkpoint, scratch)


class LastCheckpoint(ModelCheckpoint):
    """A class of its own, so that its state never clashes with a `ModelCheckpoint` in the config."""

    def __init__(self, path: Path, steps: int | None) -> None:
        options: dict[str, Any] = {"every_n_train_steps": steps, "save_on_train_epoch_end": True}
        super().__init__(path.parent, path.stem, enable_version_counter=False, **options)

    @property
    def state_key(self) -> str:
        return type(self).__name__

    def state_dict(self) -> dict[str, Any]:
        # With the path of an earlier run's checkpoint, Lightning might delete that file as superseded.
        return {}

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if not self._should_skip_saving_checkpoint(trainer):
            self._save_topk_checkpoint(trainer, self._monitor_candidates(trainer))


class Experiment(Callback):
    """Marks checkpoints with the settings, by their dotted names, and the values that a run began with."""

    def __init__(
        self, settings: dict[str, Any], data: PortHamiltonianDataModule, loaded: Iterable[Tensor]
    ) -> None:
        self.settings = settings
        # Sums, unlike a hash, forgive the rounding of another machine.
        self.sums = {
            "the data": _sums(data),
            "model.file": [float(weight.detach().double().square().sum()) for weight in loaded],
        }

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[_KEY] = {"settings": self.settings, "sums": self.sums}

    def difference(self, checkpoint: dict[str, Any]) -> str | None:
        """Say how the experiment that wrote the checkpoint differs from this one, if it does."""
        if _KEY not in checkpoint:
            return "it was not written by torchph fit"
        settings, sums = checkpoint[_KEY]["settings"], checkpoint[_KEY]["sums"]
        for name in self.settings | settings:
            if settings.get(name) != self.settings.get(name):
                return f"{name} was {settings.get(name)}, and is now {self.settings.get(name)}"
        for name, own in self.sums.items():
            if len(sums[name]) != len(own) or not all(map(math.isclose, sums[name], own)):
                found = name == "model.file" and self.settings.get("model.identify")
                return f"{'the identified model' if found else name} has changed"
        return None


def _sums(data: PortHamiltonianDataModule) -> list[float]:
    signals: list[Tensor | None]
    if (data.names.sensors or not data.names.states) and isinstance(logs := data.training_data(), list):
        columns = [[log.t[:, None] - log.t[0], log.x, log.u, log.y, log.z] for log in logs if len(log)]
        signals = [None if own[0] is None else torch.cat(own) for own in zip(*columns, strict=True)]
    else:
        samples = data.samples(100_000)
        signals = [samples.x, samples.dx, samples.u, samples.y]
    table = torch.cat([signal.double() for signal in signals if signal is not None], 1)
    return [len(table), *table.square().nansum(0).tolist()]


def read_checkpoint(path: Path, module: LightningModule | None = None) -> dict[str, Any]:
    """Read a checkpoint without running code from it. If a module is given, it must fit that."""
    if not path.is_file():
        raise ValueError(f"There is no checkpoint at {path}.")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        stored = dict(checkpoint["state_dict"])
    except OSError:
        raise
    except Exception:
        # torch.load has no error of its own for a file that it cannot make sense of.
        raise ValueError(
            f"{path} is damaged, or is not a checkpoint. Give another --ckpt_path, or start afresh with "
            "--resume false."
        ) from None
    if module is not None:
        own = {name: value for name, value in module.state_dict().items() if ".posterior." not in name}
        # A solver changes the rank of R, which is the last axis of its weights.
        shapes = [{name: value.shape[:2] for name, value in state.items()} for state in (own, stored)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"{path} holds another model than the config describes.")
    return checkpoint
