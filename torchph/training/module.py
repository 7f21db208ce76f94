"""A port-Hamiltonian model as a `LightningModule`."""

import math
import os
import warnings
from contextlib import suppress
from dataclasses import asdict, replace
from numbers import Real
from pathlib import Path
from typing import Any, Literal, get_args

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor

from torchph.data import Names, Samples
from torchph.errors import DataWarning, FitError
from torchph.estimation.subspace import subspace_states
from torchph.fitting import run_error
from torchph.model import PortHamiltonian, save
from torchph.model.known import require_structure
from torchph.simulation.drive import Stalled
from torchph.solvers import penalty
from torchph.solvers.fitting import fit
from torchph.solvers.objective import Penalties, residuals
from torchph.solvers.problem import Solver, Start
from torchph.training import first_states, preparation
from torchph.training.batches import Batch, Mean, Share
from torchph.training.data_module import PortHamiltonianDataModule, Serving
from torchph.training.optimiser import WhitenedAdam, frames, schedule
from torchph.training.recovery import Recovery
from torchph.training.windows import Windows, rollout_residuals

Loss = Literal["derivative", "rollout"]
# Free runs count as worse if their error is larger by this factor.
_ROUNDING = 1.01


class PortHamiltonianModule(LightningModule):
    """Trains a model in place, on the data of a `PortHamiltonianDataModule`.

    The loss is the mean squared residual, with each signal divided by its size in the training data. It is
    logged each epoch as `train_loss` and `val_loss`. A run by mini-batches ends with the weights that had
    the lowest `val_loss`. A model that was fitted before keeps its weights unless the run improves on them,
    and on logs its free runs must not get worse either. A loss that is not finite raises `FitError`.

    Args:
        model: The model. It keeps its dtype, unless the trainer has precision="64-true".
        loss: "derivative" compares dx/dt and y. "rollout" simulates windows of logs and compares x, y and z.
            Only that can train hidden states and sensors. It then fits each window's first state too.
        solver: `GaussNewton()` or `ConvexConcave()`, in place of mini-batches. Each epoch is then one call
            of `fit` that goes on from the last, until the solver has converged.
        start: Where kernel parts that were never fitted start: "linear", "paper" or "current", as in `fit`.
            All other weights start as they are.
        learning_rate: The largest step, relative to the size of each part. It is reached after a warm-up,
            and falls to zero by the trainer's last step.
        alpha: The penalty on J and R. By default mini-batches have none, and a solver has that of `fit`.
        beta: The penalty on H.
        gamma: The penalty on G.
        train_kernels: Train the kernels' length scales too.
        substeps: Has no effect, since rollouts control their error. Configs and calls of 0.2.0 give it.
        path: The model file to write when the run ends.

    Attributes:
        refinement: The loss before and after a run that began from the model's own weights, or None. It is
            that of the validation data, if there is any.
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
        self.path = None if path is None else Path(path)
        self.automatic_optimization = solver is None
        # Plain values only, so that a checkpoint loads with weights_only=True.
        plain = ("loss", "start", "learning_rate", "train_kernels")
        self.save_hyperparameters({name: getattr(self, name) for name in plain} | self.given_penalties)
        self._converged = False
        self._best: dict[str, Any] = {}
        self._origin: dict[str, Tensor] = {}
        self.refinement: tuple[float, float] | None = None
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
        names = preparation.names_for(model, data.names)
        data = self._data = data._matched(names)
        hold = data.hold or model.hold
        self._means = {"train_loss": Mean(), "val_loss": Mean()}
        share = Share(trainer.global_rank, trainer.world_size, model.output_offset.dtype)
        rollout = self.loss == "rollout"
        channels = preparation.require_fitting(
            model, data._training.first, rollout=rollout, window=data.window
        )
        guess = self._guess(data, hold, stage) if channels.states < model.n_states else None
        self._channels, sensors = channels, preparation.sensor_sizes(data._training.data)
        self._probe = data._serve(serving, hold, share, tuple(model.delay.tolist()), guess)
        scales = preparation.model_scales(model, self._probe)
        leading = scales.state[: channels.states] if rollout else scales.flow
        self._sizes = torch.cat([leading, scales.output[: channels.outputs], sensors])
        self._state_sizes = scales.state
        if stage == "fit":
            self._begin(data, hold, replace(names, units=data.names.units, dt=names.dt or data.names.dt))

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
        checkpoint["torchph"] = {
            "best": self._best,
            "origin": self._origin,
            "converged": self._converged,
            **signals,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "torchph" not in checkpoint:
            raise ValueError("The checkpoint was not written by a PortHamiltonianModule.")
        saved = checkpoint["torchph"]
        self._best, self._converged = saved["best"], saved["converged"]
        self._origin = saved.get("origin", {})
        # In a run, these come from the data.
        if self._trainer is None:
            self.model.names, self.model.hold = Names(**saved["names"]), saved["hold"]

    def on_fit_start(self) -> None:
        self.trainer.should_stop |= self._converged and self.solver is not None

    def on_fit_end(self) -> None:
        self._keep_the_best()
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

    def _guess(self, data: PortHamiltonianDataModule, hold: str, stage: str) -> first_states.Guess:
        if stage != "fit" or preparation.start_of(self.model, self.start) == "current":
            return first_states.observed(self.model, hold)
        if self.model.region is not None:
            raise ValueError(
                "The model has both fitted and new parts, and a linear start would choose other hidden "
                "states than the fitted ones have. Use start='current', or add the new parts by extend."
            )
        return subspace_states(self.model, data._training.logs("training"))

    def _begin(self, data: PortHamiltonianDataModule, hold: str, names: Names) -> None:
        model, batches = self.model, data.train_dataloader()
        preparation.require_read_sensor(model, self._channels)
        if not (moving := preparation.moving_weights(model, self.train_kernels)):
            raise ValueError("Every part of the model is known or frozen. Give a kernel for a part to learn.")
        if self.path is not None:
            if self.path.is_dir():
                raise ValueError(f"{self.path} is a folder. Give path the name of a file.")
            self.path.parent.mkdir(parents=True, exist_ok=True)
        if self.solver is None:
            preparation.require_room(model, batches.size)
        self._residual_count = len(batches.rows) * len(self._sizes)
        recovery = self._recovery
        recovery.remember(model)
        recovery.change(model, hold=hold, names=names)
        self._best, self._origin, self._converged, self.refinement = {}, {}, False, None
        if (start := preparation.start_of(model, self.start)) == "current":
            self._origin = self._weights()
        if self.solver is None:
            preparation.move_to_start(model, self._probe, start)
            recovery.freeze(parameter for parameter in model.parameters() if parameter not in moving)

    def _solve(self, samples: Samples) -> None:
        start = preparation.start_of(self.model, self.start)
        result = fit(self.model, samples, self.solver, start=start, **self.given_penalties)  # type: ignore[arg-type]
        self._recovery.change(self, _converged=result.converged)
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
        if not isinstance(data, Samples):
            return self._rollout_errors(data).square()
        errors = residuals(self.model, data.x, data.dx, data.u, data.y)
        return (errors / self._sizes.to(errors)).square()

    def _rollout_errors(self, windows: Windows) -> Tensor:
        size = self._state_sizes.to(windows.first)

        def scaled(own: Windows) -> Tensor:
            errors = rollout_residuals(self.model, own, self._channels, size)
            return errors / self._sizes.to(errors)

        try:
            if self._channels.states == self.model.n_states:
                return scaled(windows)
            return first_states.refitted(scaled, windows, size)
        except Stalled:
            return torch.full_like(windows.measured, torch.nan)

    def _weights(self) -> dict[str, Tensor]:
        return {name: tensor.detach().cpu().clone() for name, tensor in self.model.state_dict().items()}

    def _keep_the_best(self) -> None:
        """A run may end between two validations, so its first and last weights may never have been scored."""
        candidates = [self._origin] if self._origin else []
        if self._best and self._best["step"] != self.global_step:
            candidates.append(self._best["weights"])
        if not candidates:
            return
        candidates.append(self._weights())
        batches = self._data._for_scoring()

        def score(weights: dict[str, Tensor]) -> float:
            self.model.load_state_dict(weights, strict=False)
            loss = sum(batch.rows * float(self._score(batch)) for batch in batches) / len(batches.rows)
            return math.inf if math.isnan(loss) else loss

        losses = [score(weights) for weights in candidates]
        best = losses.index(min(losses))
        if self._origin and best and self._runs_worse(candidates[best]):
            best = 0
        self.model.load_state_dict(candidates[best], strict=False)
        if self._origin:
            self.refinement = losses[0], losses[best]

    def _runs_worse(self, weights: dict[str, Tensor]) -> bool:
        """Differences are biased and short windows hide a drift, so a lower loss can be a worse model."""
        logs = [log for own in self._data._everything() if isinstance(own, list) for log in own]

        def error(own: dict[str, Tensor]) -> float:
            self.model.load_state_dict(own, strict=False)
            # Logs that are too short or too broken for a free run leave the last word to the loss.
            with suppress(ValueError), warnings.catch_warnings(action="ignore", category=DataWarning):
                return run_error(self.model, logs)
            return math.inf

        # The free runs of an unstable model miss by more than the signals' spread, and say nothing.
        before = error(self._origin) if logs else math.inf
        if before >= 1 or (after := error(weights)) <= _ROUNDING * before:
            return False
        advice = "a longer window" if self.loss == "rollout" else "loss='rollout'"
        message = (
            f"Training lowered the loss, but took the error of free runs on the logs from {before:.2%} to "
            f"{after:.2%}, so the model keeps its weights. Use {advice}, or a lower learning_rate."
        )
        warnings.warn(DataWarning(message, "not_improved"), stacklevel=2)
        return True

    def _log_mean(self, name: str) -> float | None:
        mean = self._means[name].take(self.trainer.strategy, self.model.output_offset.dtype)
        if mean is not None:
            self.log(name, mean, prog_bar=True, sync_dist=True)
        return mean

    def _not_finite(self, what: str) -> FitError:
        advice = " or shorten the window" if self.loss == "rollout" else ""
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
