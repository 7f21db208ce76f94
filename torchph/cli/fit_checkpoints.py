"""Checkpoints that survive a kill, and that are resumed only by the experiment which wrote them."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchph.data.files import replacing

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
    """Marks checkpoints with the settings, by their dotted names, and checksums of what a run began with."""

    def __init__(self, settings: dict[str, Any], digests: dict[str, str]) -> None:
        self.settings, self.digests = settings, digests

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[_KEY] = {"settings": self.settings, "digests": self.digests}

    def difference(self, checkpoint: dict[str, Any]) -> str | None:
        """Say how the experiment that wrote the checkpoint differs from this one, if it does."""
        settings = checkpoint[_KEY]["settings"]
        for name in self.settings | settings:
            if settings.get(name) != self.settings.get(name):
                return f"{name} was {settings.get(name)}, and is now {self.settings.get(name)}"
        return next((f"{name} has changed" for name in self.digests if self.changed(checkpoint, name)), None)

    @staticmethod
    def comparable(checkpoint: dict[str, Any]) -> bool:
        """Up to 0.2.0, a checkpoint had no checksums."""
        return "digests" in checkpoint[_KEY]

    def changed(self, checkpoint: dict[str, Any], name: str) -> bool:
        """Return whether the checkpoint has another checksum under this name."""
        return checkpoint.get(_KEY, {}).get("digests", self.digests).get(name) != self.digests[name]


def own_checkpoint(path: Path) -> dict[str, Any]:
    """Read a checkpoint that a run is about to replace, which it may only if `torchph fit` wrote it."""
    try:
        if not path.is_symlink() and _KEY in (checkpoint := read_checkpoint(path)):
            return checkpoint
    except ValueError:
        pass
    raise ValueError(
        f"{path} would be overwritten, but is damaged or was not written by torchph fit. Move or delete it, "
        "or give --out another path."
    )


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
        raise ValueError(f"{path} is damaged, or is not a checkpoint. Give another --ckpt_path.") from None
    if module is not None:
        # A solver changes the rank of R, which is the last axis of its weights. 0.1.0 kept no delay.
        shapes = [
            {name: value.shape[:2] for name, value in state.items()}
            for state in (module.state_dict(), {"model.delay": module.get_buffer("model.delay")} | stored)
        ]
        if shapes[0] != shapes[1]:
            raise ValueError(f"{path} holds another model than the config describes.")
    return checkpoint
