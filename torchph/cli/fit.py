"""`torchph fit`: an experiment from a config file, through LightningCLI."""

import logging
import os
import signal
import sys
import warnings
from argparse import ArgumentError
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace
from jsonargparse.typing import Path_fr
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from torchph.cli.console import say
from torchph.cli.fit_checkpoints import (
    Experiment,
    LastCheckpoint,
    WholeCheckpoints,
    own_checkpoint,
    read_checkpoint,
)
from torchph.cli.fit_digest import digest
from torchph.cli.fit_sections import data_section, model_section
from torchph.cli.results import require_writable, staging
from torchph.errors import FitError
from torchph.model import save

# On resuming, what these files hold is compared in place of their paths, so that they may move.
_MOVABLE = ("data.files", "data.validation_files", "data.arrays", "model.file", "model.equations")
_TRAINER = {
    "accelerator": "cpu",
    "devices": 1,
    "precision": "64-true",
    "max_epochs": 20,
    "enable_model_summary": False,
}


def run(argv: list[str]) -> None:
    with _quiet_lightning():
        try:
            _Command(argv).train()
        except (ArgumentError, MisconfigurationException) as error:
            raise ValueError(str(error)) from None
        except SIGTERMException:
            say("Stopped. The same command resumes from the last checkpoint.", error=True)
            raise SystemExit(128 + signal.SIGTERM) from None
        except RuntimeError as error:
            if isinstance(error, FitError) or not (advice := _advice(str(error))):
                raise
            raise ValueError(f"{str(error).splitlines()[0].rstrip('.')}. {advice}") from None


class _Parser(LightningArgumentParser):
    def parse_path(self, path: Any, *args: Any, **kwargs: Any) -> Any:
        """Read a config as UTF-8. jsonargparse would take the locale's encoding."""
        config = Path_fr(path)
        text = Path(config).read_text(encoding="utf-8-sig")
        with config.relative_path_context():
            return self.parse_string(text, *args, **kwargs)


class _Command(LightningCLI):
    def __init__(self, argv: list[str]) -> None:
        super().__init__(
            model_section,
            data_section,
            trainer_defaults=_TRAINER,
            seed_everything_default=0,
            parser_kwargs={
                "prog": "torchph fit",
                "usage": "torchph fit --config FILE.yaml [--SECTION.OPTION VALUE ...]",
                "description": "Train with Lightning from a config file.",
                "exit_on_error": False,
            },
            parser_class=_Parser,
            save_config_callback=None,
            args=argv,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for name, kind, default, text in (
            ("out", str, "runs/fit", "The folder for the model, its checkpoint and its logs."),
            ("resume", bool, True, "Go on from the last checkpoint in out, if there is one."),
            ("ckpt_path", str | None, None, "Go on from this checkpoint instead."),
            ("checkpoint_every", int | None, None, "Steps between checkpoints. By default, an epoch."),
        ):
            parser.add_argument(f"--{name}", type=kind, default=default, help=text)
        parser.link_arguments("data", "model.data", apply_on="instantiate")
        parser.link_arguments(("out", "ckpt_path"), "model.folders", compute_fn=_run_folders)

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except (TypeError, ImportError) as error:
            raise ValueError(str(error)) from None

    def before_instantiate_classes(self) -> None:
        config = self.config
        for section in ("data", "model", "trainer"):
            if not isinstance(config[section], Namespace):
                raise ValueError(f"{section} must be a section of options, not {config[section]!r}.")
        self.out = Path(config.out).expanduser().absolute()
        self.last = self.out / "checkpoints" / "last.ckpt"
        if self.out.exists() and not self.out.is_dir():
            raise ValueError(f"out must be a folder, but {config.out} is a file.")
        if config.checkpoint_every is not None and config.checkpoint_every < 1:
            raise ValueError(f"checkpoint_every must be at least 1, not {config.checkpoint_every}.")
        # The config is saved beside the logs, from where a relative path would lead elsewhere.
        for key in _MOVABLE:
            if (value := config[key]) is not None:
                config[key] = (
                    [_absolute(path) for path in value] if isinstance(value, list) else _absolute(value)
                )
        inputs = [Path(path) for key in _MOVABLE for path in _listed(config[key])]
        require_writable([self.out / "model.safetensors"], inputs)
        self.earlier = own_checkpoint(self.last) if os.path.lexists(self.last) else None

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        given = self.config_init.trainer
        dumped = yaml.safe_load(self.parser.dump(self.config))
        settings = {
            f"{part}.{name}": value for part in ("data", "model") for name, value in dumped[part].items()
        }
        settings = {name: value for name, value in settings.items() if name not in _MOVABLE}
        source = "model.equations" if self.config.model.equations else "model.file"
        source = "the identified model" if self.config.model.identify else source
        digests = {"the data": digest(self.datamodule._everything()), source: self.model.loaded_digest}
        self.experiment, self.logs = Experiment(settings, digests), CSVLogger(self.out, name="logs")
        callbacks, plugins = [*_listed(given.callbacks), self.experiment], _listed(given.plugins)
        if given.enable_checkpointing is not False:
            # An epoch of a solver is a single step.
            steps = None if self.model.solver else self.config.checkpoint_every
            callbacks.append(LastCheckpoint(self.last, steps))
        if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
            plugins.append(WholeCheckpoints())
        chosen = {
            "callbacks": callbacks,
            "plugins": plugins,
            "default_root_dir": given.default_root_dir or self.out,
        }
        if given.logger in (None, True):
            chosen["logger"] = self.logs
        if given.enable_progress_bar is None:
            chosen["enable_progress_bar"] = sys.stdout.isatty()
        return super().instantiate_trainer(**chosen | kwargs)

    def train(self) -> None:
        trainer, (path, checkpoint) = self.trainer, self._checkpoint()
        writing = trainer.is_global_zero and not self.config.trainer.fast_dev_run
        if trainer.precision == "32-true":
            # Lightning leaves a float64 module as it is.
            self.model.float()
        if writing:
            # This makes a new folder.
            folder = Path(self.logs.experiment.log_dir)
            (folder / "config.yaml").write_text(self.parser.dump(self.config, skip_none=False), "utf-8")
            if path is not None:
                say(f"Resuming from {path}")
        trainer.fit(self.model, datamodule=self.datamodule, ckpt_path=path, weights_only=True)
        if trainer.global_step == checkpoint.get("global_step") and self.experiment.changed(
            checkpoint, "the data"
        ):
            raise ValueError(
                f"{path} had finished, on other data, so nothing was learned from this data. Make the run "
                "longer, or start from its model with model.file."
            )
        if writing:
            with staging(self.out) as scratch:
                save(self.model.model, scratch / "model.safetensors")
            figures = "".join(
                f", {name} {float(value):.4g}" for name, value in trainer.callback_metrics.items()
            )
            say(f"Ended after step {trainer.global_step}{figures}")
            if self.model.refinement is not None:
                say("The model began with val_loss {:.4g}, and has {:.4g}".format(*self.model.refinement))
            say(f"Wrote {self.out / 'model.safetensors'}")

    def _checkpoint(self) -> tuple[Path | None, dict[str, Any]]:
        """Return the checkpoint to go on from, if there is one, and what it holds."""
        config = self.config
        if config.ckpt_path is not None:
            path = self.last if config.ckpt_path == "last" else Path(config.ckpt_path).expanduser()
            return path, read_checkpoint(path, self.model)
        if not config.resume or self.earlier is None or config.trainer.fast_dev_run:
            return None, {}
        if not self.experiment.comparable(self.earlier):
            raise ValueError(
                f"{config.out} holds a checkpoint of an earlier release, which cannot show that the data is "
                "the same. Go on from it with --ckpt_path last, or start afresh with --resume false."
            )
        if difference := self.experiment.difference(self.earlier):
            raise ValueError(
                f"{config.out} holds a checkpoint of another experiment: {difference}. Give another --out, "
                "or start afresh there with --resume false."
            )
        return self.last, self.earlier


def _run_folders(out: str, checkpoint: str | None) -> list[str]:
    """Return this run's folder, and that of the run whose checkpoint it goes on from."""
    earlier = (
        [] if checkpoint in (None, "last") else [Path(str(checkpoint)).expanduser().absolute().parent.parent]
    )
    return [os.fspath(folder) for folder in (Path(out).expanduser().absolute(), *earlier)]


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list) else [value]


def _absolute(path: Any) -> Any:
    return type(path)(os.fspath(path))


def _advice(message: str) -> str | None:
    """Lightning and torch raise a plain RuntimeError for a few mistakes of the user's."""
    if "can't allocate memory" in message or "out of memory" in message:
        return "Use a smaller model.count or data.batch_size."
    if message.startswith("Early stopping conditioned on metric"):
        return "val_loss is logged once the run has validated, which needs data.validation above 0."
    return None


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's tips, and those of its warnings that the user of a config cannot act on."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        # Lightning itself calls what jsonargparse has deprecated.
        warnings.simplefilter("ignore", DeprecationWarning)
        for start in (
            "LightningCLI's args",
            "Checkpoint directory",
            r"`isinstance\(treespec",
            "Be aware that when",
            "Total length of `list`",
        ):
            warnings.filterwarnings("ignore", start)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
