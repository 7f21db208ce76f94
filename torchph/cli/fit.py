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
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from torchph.cli.console import say
from torchph.cli.fit_checkpoints import Experiment, LastCheckpoint, WholeCheckpoints, read_checkpoint
from torchph.cli.fit_encoding import Utf8Parser
from torchph.cli.fit_messages import ShortHelp, plain_message
from torchph.cli.fit_sections import data_section, model_section
from torchph.errors import FitError

# On resuming, what these files hold is compared in place of their paths, so that they may move.
_MOVABLE = ("data.files", "data.arrays", "model.file")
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
        except MisconfigurationException as error:
            raise ValueError(str(error)) from None
        except SIGTERMException:
            say("Stopped. The same command resumes from the last checkpoint.", error=True)
            raise SystemExit(128 + signal.SIGTERM) from None
        except RuntimeError as error:
            if isinstance(error, FitError) or not (advice := _advice(str(error))):
                raise
            raise ValueError(f"{str(error).splitlines()[0].rstrip('.')}. {advice}") from None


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
                "formatter_class": ShortHelp,
                "exit_on_error": False,
            },
            parser_class=Utf8Parser,
            save_config_kwargs={"overwrite": True},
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

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        with self._plain_errors():
            super().parse_arguments(parser, args)

    def instantiate_classes(self) -> None:
        with self._plain_errors():
            super().instantiate_classes()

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
        for key in (*_MOVABLE, "data.validation_files"):
            if (value := config[key]) is not None:
                config[key] = (
                    [_absolute(path) for path in value] if isinstance(value, list) else _absolute(value)
                )

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        given = self.config_init.trainer
        dumped = yaml.safe_load(self.parser.dump(self.config))
        settings = {
            f"{part}.{name}": value for part in ("data", "model") for name, value in dumped[part].items()
        }
        settings = {name: value for name, value in settings.items() if name not in _MOVABLE}
        loaded = self.model.parameters() if self.config.model.file or self.config.model.identify else ()
        self.experiment = Experiment(settings, self.datamodule, loaded)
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
            chosen["logger"] = CSVLogger(self.out, name="logs")
        if given.enable_progress_bar is None:
            chosen["enable_progress_bar"] = sys.stdout.isatty()
        return super().instantiate_trainer(**chosen | kwargs)

    def train(self) -> None:
        trainer, checkpoint = self.trainer, self._checkpoint()
        if trainer.precision == "32-true":
            # Lightning leaves a float64 module as it is.
            self.model.float()
        self.model.path = self.out / "model.safetensors"
        if checkpoint is not None and trainer.is_global_zero:
            say(f"Resuming from {checkpoint}")
        trainer.fit(self.model, datamodule=self.datamodule, ckpt_path=checkpoint, weights_only=True)
        if trainer.is_global_zero and not self.config.trainer.fast_dev_run:
            figures = "".join(
                f", {name} {float(value):.4g}" for name, value in trainer.callback_metrics.items()
            )
            say(f"Ended after step {trainer.global_step}{figures}")
            if self.model.refinement is not None:
                say("The model began with val_loss {:.4g}, and has {:.4g}".format(*self.model.refinement))
            say(f"Wrote {self.model.path}")

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            yield
        except (ArgumentError, TypeError, ValueError, ImportError) as error:
            if type(error) is ValueError and "Union subtypes" not in str(error):
                raise
            keys = [action.dest for action in self.parser._actions]
            raise ValueError(plain_message(str(error), keys)) from None

    def _checkpoint(self) -> Path | None:
        config = self.config
        if config.ckpt_path is not None:
            path = self.last if config.ckpt_path == "last" else Path(config.ckpt_path).expanduser()
            read_checkpoint(path, self.model)
            return path
        if not config.resume or not self.last.exists() or config.trainer.fast_dev_run:
            return None
        if difference := self.experiment.difference(read_checkpoint(self.last)):
            raise ValueError(
                f"{config.out} holds a checkpoint of another experiment: {difference}. Give another --out, "
                "or start afresh there with --resume false."
            )
        return self.last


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
