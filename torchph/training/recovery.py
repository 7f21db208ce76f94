"""Putting a model right when a run ends, however it ends."""

from collections.abc import Iterable
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from torchph.errors import FitError
from torchph.model import PortHamiltonian


class Recovery(Callback):
    """A callback, since only those hear of exceptions.

    A failed fit is undone. After an interruption or a full disk, the model keeps what it has learned.
    """

    def __init__(self) -> None:
        self._attributes: list[tuple[Any, str, Any]] = []
        self._state: tuple[PortHamiltonian, dict[str, Tensor]] | None = None
        self._frozen: list[Tensor] = []

    def remember(self, model: PortHamiltonian) -> None:
        self._state = model, {name: tensor.clone() for name, tensor in model.state_dict().items()}

    def change(self, owner: Any, **values: Any) -> None:
        """Set attributes in a way that can be undone."""
        for name, value in values.items():
            self._attributes.append((owner, name, getattr(owner, name)))
            setattr(owner, name, value)

    def freeze(self, parameters: Iterable[Tensor]) -> None:
        """Freeze parameters until the run ends."""
        self._frozen = [
            parameter.requires_grad_(False) for parameter in parameters if parameter.requires_grad
        ]

    def release(self) -> None:
        for parameter in self._frozen:
            parameter.requires_grad_(True)
        if self._state is not None:
            self._state[0].zero_grad()
        self._attributes, self._state, self._frozen = [], None, []

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        if self._state is not None and (isinstance(exception, FitError) or trainer.global_step == 0):
            for owner, name, value in reversed(self._attributes):
                setattr(owner, name, value)
            model, state = self._state
            model.load_state_dict(state)
        self.release()
