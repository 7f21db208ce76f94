"""A port-Hamiltonian model as a `LightningModule`."""

import math
import os
from dataclasses import asdict
from numbers import Real
from pathlib import Path
from typing import Any, Literal, get_args

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor

from torchph.data import Names, Samples
from torchph.errors import FitError, SimulationError
from torchph.features.limits import checked_count
from torchph.model import PortHamiltonian, save
from torchph.model.known import require_structure
from torchph.solvers import penalty
from torchph.solvers.fitting import fit
from torchph.solvers.objective import Penalties, require_frozen_sensor, residuals
from torchph.solvers.problem import Solver, Start
from torchph.solvers.unknowns import trainable
from torchph.training import preparation
from torchph.training.batches import Batch, Mean, Share
from torchph.training.data_module import PortHamiltonianDataModule, Serving
from torchph.training.optimiser import WhitenedAdam, frames, schedule
from torchph.training.recovery import Recovery
from torchph.training.windows import WindowTable, rollout_residuals

Loss = Literal["derivative", "rollout"]


class PortHamiltonianModule(LightningModule):
    """Trains a model in place, on the data of a `PortHamiltonianDataModule`.

    The loss is the mean squared residual, with each signal divided by its size in the training data. It is
    logged each epoch as `train_loss` and `val_loss`. A run by mini-batches ends with the weights that had
    the lowest `val_loss`. A loss that is not finite raises `FitError`.

    Args:
        model: The model. It keeps its dtype, unless the trainer has precision="64-true".
        loss: "derivative" compares dx/dt and y. "rollout" simulates windows of logs and compares x and y.
        solver: `GaussNewton()` or `ConvexConcave()`, in place of mini-batches. Each epoch is then one call
            of `fit` that goes on from the last, until the solver has converged.
        start: "linear", "paper" or "current", as in `fit`.
        learning_rate: The largest step, relative to the size of each part. It is reached after a warm-up,
            and falls to zero by the trainer's last step.
        alpha: The penalty on J and R. By default mini-batches have none, and a solver has that of `fit`.
        beta: The penalty on H.
        gamma: The penalty on G.
        train_kernels: Train the kernels' length scales too.
        substeps: Runge–Kutta steps from one row of a window to the next.
        path: The model file to write when the run ends.
    """

    def __init__(
        self,
        model: PortHamiltonian,
        *,
        loss: Loss = "derivative",
        solver: Solver | None = None,
        start: Start = "linear",
        learning_rate: float = 1e-2,
        alpha: float | None = None,
        beta: float | None = None,
        gamma: float | None = None,
        train_kernels: bool = False,
        substeps: int = 1,
        path: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__()
        _check_options(model, loss, solver, start, learning_rate, train_kernels)
        given = {"alpha": alpha, "beta": beta, "gamma": gamma}
        self.penalties = Penalties(**{name: 0.0 if v is None else v for name, v in given.items()})
        self.given_penalties = {name: float(v) for name, v in given.items() if v is not None}
        self.model, self.loss, self.solver, self.start = model, loss, solver, start
        self.learning_rate, self.train_kernels = float(learning_rate), bool(train_kernels)
        self.substeps = checked_count(substeps, "substeps")
        self.path = None if path is None else Path(path)
        self.automatic_optimization = solver is None
        # Plain values only, so that a checkpoint loads with weights_only=True.
        plain = ("loss", "start", "learning_rate", "train_kernels", "substeps")
        self.save_hyperparameters({name: getattr(self, name) for name in plain} | self.given_penalties)
        self.to(model.output_offset.dtype)
        self._started = self._converged = False
        self._best: dict[str, Any] = {}
        self._recovery = Recovery()

    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """Return dx/dt."""
        return self.model(x, u)

    def setup(self, stage: str) -> None:
        trainer, model = self.trainer, self.model
        data = getattr(trainer, "datamodule", None)
        if not isinstance(data, PortHamiltonianDataModule):
            raise TypeError(
                "Give the trainer a PortHamiltonianDataModule: trainer.fit(module, datamodule=data)."
            )
        if trainer.precision not in ("32-true", "64-true"):
            raise ValueError(f"precision must be '32-true' or '64-true', not {trainer.precision!r}.")
        if self.solver is not None and trainer.world_size > 1:
            raise ValueError("A solver works on all the data in one process. Use devices=1, or no solver.")
        if trainer.precision == "64-true":
            # Lightning casts only after this hook, by when the start would have been rounded.
            self.double()
        serving: Serving = "windows" if self.loss == "rollout" else "everything" if self.solver else "samples"
        self._data, hold = data, data.hold or model.hold
        self._means = {"train_loss": Mean(), "val_loss": Mean()}
        share = Share(trainer.global_rank, trainer.world_size, model.output_offset.dtype)
        self._probe = data._serve(serving, hold, share, tuple(model.delay.tolist()))
        preparation.require_fitting(model, self._probe)
        scales = preparation.model_scales(model, self._probe)
        self._sizes = torch.cat([scales.state if self.loss == "rollout" else scales.flow, scales.output])
        if stage == "fit":
            self._begin(data, hold)

    def configure_callbacks(self) -> Callback:
        return self._recovery

    def configure_optimizers(self) -> Any:
        if self.solver is not None:
            # Lightning counts steps by an optimiser, and writes no checkpoint until it has counted one.
            return torch.optim.SGD([torch.zeros((), requires_grad=True)])
        moving, found = [p for p in self.parameters() if p.requires_grad], frames(self.model, self._probe)
        # Processes whose frames differed by rounding would drift apart.
        options = self.trainer.strategy.broadcast([found.get(p, {}) for p in moving])
        groups = [{"params": [p], **option} for p, option in zip(moving, options, strict=True)]
        optimiser = WhitenedAdam(groups, self.learning_rate)
        rates = torch.optim.lr_scheduler.LambdaLR(
            optimiser, schedule(self.trainer.estimated_stepping_batches)
        )
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": rates, "interval": "step"}}

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        if isinstance(batch.data, Samples) and self.solver is not None:
            self._solve(batch.data)
            return None
        error = self._squares(batch).mean()
        self._means["train_loss"].add(error, batch.rows)
        loss = error * batch.weight
        if self.given_penalties:
            loss = loss + penalty(self.model, **vars(self.penalties)) / self._residual_count
        # This zero gives every parameter a gradient, which DDP insists on. It is NaN if the loss is not
        # finite, so that all processes see the failure in the averaged gradient and stop together.
        total = torch.cat([p.flatten() for p in self.parameters() if p.requires_grad]).sum()
        return loss + 0 * loss.detach() * total

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [p.grad.sum() for p in self.parameters() if p.grad is not None]
        if gradients and not torch.stack(gradients).isfinite().all():
            raise self._not_finite("The loss or its gradient")

    def on_train_epoch_end(self) -> None:
        self._log_mean("train_loss")

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._means["val_loss"].add(self._score(batch), batch.rows)

    def on_validation_epoch_end(self) -> None:
        if (loss := self._log_mean("val_loss")) is None:
            return
        if not math.isfinite(loss):
            raise self._not_finite("The validation loss")
        learning = self.trainer.state.fn == "fit" and not self.trainer.sanity_checking
        if learning and self.solver is None and loss < self._best.get("loss", math.inf):
            self._best = {"loss": loss, "step": self.global_step, "weights": self._weights()}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        signals = {"names": asdict(self.model.names), "hold": self.model.hold}
        checkpoint["torchph"] = {"best": self._best, "converged": self._converged, **signals}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "torchph" not in checkpoint:
            raise ValueError("The checkpoint was not written by a PortHamiltonianModule.")
        self.model.summary = self.model.posterior = None
        self._started = True
        saved = checkpoint["torchph"]
        self._best, self._converged = saved["best"], saved["converged"]
        # In a run, these come from the data.
        if self._trainer is None:
            self.model.names, self.model.hold = Names(**saved["names"]), saved["hold"]

    def on_fit_start(self) -> None:
        self.trainer.should_stop |= self._converged and self.solver is not None

    def on_fit_end(self) -> None:
        if self._best and self._best["step"] != self.global_step:
            self._keep_the_better(self._best["weights"], self._weights())
        try:
            with torch.no_grad():
                require_structure(self.model.R(self._probe.x), "R")
        except ValueError as error:
            raise FitError(f"Training broke your own R: {error} Write it as a product A Aᵀ.") from None
        self._recovery.release()
        if self.path is not None and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
            if self.trainer.is_global_zero:
                save(self.model, self.path)
            self.trainer.strategy.barrier()

    def _begin(self, data: PortHamiltonianDataModule, hold: str) -> None:
        model, batches = self.model, data.train_dataloader()
        require_frozen_sensor(model)
        moving = dict(model.named_parameters()) if self.train_kernels else trainable(model)
        if not any(parameter.requires_grad for parameter in moving.values()):
            raise ValueError("Every part of the model is known or frozen. Give a kernel for a part to learn.")
        if self.path is not None:
            if self.path.is_dir():
                raise ValueError(f"{self.path} is a folder. Give path the name of a file.")
            self.path.parent.mkdir(parents=True, exist_ok=True)
        table = batches.table
        stages = 4 * table.length * table.pieces * self.substeps if isinstance(table, WindowTable) else 1
        if self.solver is None:
            preparation.require_room(model, stages * batches.size)
        width = model.n_states + (0 if self._probe.y is None else model.n_inputs)
        self._residual_count = len(batches.rows) * width
        recovery = self._recovery
        recovery.remember(model)
        # The summary and the posterior describe parameters that are about to be replaced.
        recovery.change(
            model, summary=None, posterior=None, hold=hold, names=preparation.names_for(model, self._probe)
        )
        self._best, self._converged = {}, False
        if self.solver is None:
            preparation.move_to_start(model, self._probe, "current" if self._started else self.start)
            recovery.change(self, _started=True)
            recovery.freeze(parameter for name, parameter in model.named_parameters() if name not in moving)

    def _solve(self, samples: Samples) -> None:
        start = "current" if self._started else self.start
        result = fit(self.model, samples, self.solver, start=start, **self.given_penalties)  # type: ignore[arg-type]
        self._recovery.change(self, _started=True, _converged=result.converged)
        self.trainer.should_stop |= result.converged
        self.optimizers().step()  # type: ignore[union-attr]
        figures = {"objective": result.objective, "misfit": result.misfit}
        self.log_dict(figures, on_step=False, on_epoch=True, prog_bar=True, batch_size=1)

    def _score(self, batch: Batch) -> Tensor:
        # A user's H is differentiated in the state, which inference mode does not allow.
        with torch.inference_mode(False), torch.no_grad():
            return self._squares(batch).mean()

    def _squares(self, batch: Batch) -> Tensor:
        data = batch.data
        if isinstance(data, Samples):
            errors = residuals(self.model, data.x, data.dx, data.u, data.y)
        else:
            try:
                errors = rollout_residuals(self.model, data, substeps=self.substeps)
            except SimulationError:
                errors = torch.full_like(data.measured, torch.nan)
        return (errors / self._sizes[: errors.shape[-1]].to(errors)).square()

    def _weights(self) -> dict[str, Tensor]:
        return {name: parameter.detach().cpu().clone() for name, parameter in self.model.named_parameters()}

    def _keep_the_better(self, *candidates: dict[str, Tensor]) -> None:
        """A run may end between two validations, so its last weights may never have been scored."""

        def score(weights: dict[str, Tensor]) -> float:
            self.model.load_state_dict(weights, strict=False)
            batches = (batch for loader in self._data.val_dataloader() for batch in loader.unshared())
            return sum(batch.rows * float(self._score(batch)) for batch in batches)

        if self._data.val_dataloader():
            self.model.load_state_dict(min(candidates, key=score), strict=False)

    def _log_mean(self, name: str) -> float | None:
        mean = self._means[name].take(self.trainer.strategy, self.model.output_offset.dtype)
        if mean is not None:
            self.log(name, mean, prog_bar=True, sync_dist=True)
        return mean

    def _not_finite(self, what: str) -> FitError:
        advice = ", raise substeps or shorten the window" if self.loss == "rollout" else ""
        return FitError(
            f"{what} is NaN or infinite at step {self.global_step}, in epoch {self.current_epoch}. Lower the "
            f"learning_rate (now {self.learning_rate:g}){advice}, and check that any part of your own is "
            "finite at every state."
        )


def _check_options(model: Any, loss: str, solver: Any, start: str, rate: Any, train_kernels: bool) -> None:
    if not isinstance(model, PortHamiltonian):
        raise TypeError(f"model must be a PortHamiltonian, not {type(model).__name__}.")
    for name, value, allowed in (("loss", loss, get_args(Loss)), ("start", start, get_args(Start))):
        if value not in allowed:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    if not isinstance(rate, Real) or not 0 < float(rate) < math.inf:
        raise ValueError(f"learning_rate must be a positive number, not {rate!r}.")
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"solver must be GaussNewton(), ConvexConcave() or None, not {solver!r}.")
    if solver is not None and (loss == "rollout" or train_kernels):
        raise ValueError(
            "A solver fits derivatives with fixed kernels. Drop it for rollout or train_kernels."
        )
