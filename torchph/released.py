"""Base classes that open the pickles and `state_dict`s of 0.1.0 and 0.2.0.

Each leaves today's as they are. `tests/model/test_released.py` tries them on what those releases wrote.
"""

from typing import Any

import torch
from torch import nn


class Record:
    """A dataclass that has gained fields with defaults."""

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if missing := self.__dataclass_fields__.keys() - state.keys():
            defaults = vars(type(self)())
            vars(self).update({name: defaults[name] for name in missing})
            self.__post_init__()


class Model(nn.Module):
    """0.1.0 had no delay and no sensor. 0.2.0 had no source, and its posterior was a submodule."""

    sensor: Any
    source: Any
    summary: Any

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "delay" not in self._buffers:
            self.register_buffer("delay", torch.zeros_like(self.output_offset))
            self.sensor = None
        if not hasattr(self, "source"):
            posterior, self.source = self._modules.pop("posterior", None), None
            self.summary = state["summary"]
            # A plain assignment would move the posterior's points, and so change its answers.
            object.__setattr__(self, "posterior", posterior)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        state_dict.setdefault(prefix + "delay", self.delay)
        # The model keeps its own posterior and summary, if they describe these weights.
        for key in [key for key in state_dict if key.startswith(prefix + "posterior.")]:
            del state_dict[key]
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class Law(nn.Module):
    """Up to 0.2.0 a controller had no limits, and its tilt followed from its feedforward."""

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "tilt" not in self._buffers:
            self.register_buffer("tilt", self.directions @ self.feedforward)
            self.register_buffer("ports", self.model.G(self.set_point))
            self.actuator = self._unlimited()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        directions, feedforward = (state_dict.get(prefix + name) for name in ("directions", "feedforward"))
        if prefix + "tilt" not in state_dict and directions is not None and feedforward is not None:
            state_dict[prefix + "tilt"] = directions @ feedforward
            for name in ("ports", "actuator.limits"):
                state_dict[prefix + name] = self.get_buffer(name)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
