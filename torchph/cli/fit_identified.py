"""The model that `identify` finds for a config. It is found once, and kept in the run's folder."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities import rank_zero_only
from torch import nn

from torchph.cli.console import say
from torchph.cli.fit_digest import digest
from torchph.data import Samples, Trajectory
from torchph.identification import identify
from torchph.model import PortHamiltonian, load, save

_POLL_SECONDS = 0.5


def identified(
    data: Samples | list[Trajectory], options: dict[str, Any], folders: Sequence[str]
) -> PortHamiltonian:
    """Return `identify(data, **options)`, which is kept in the first folder, and sought in all of them.

    The file is named after all that it was found from, so no other experiment takes or replaces it.
    """
    # 0.2.0 knew no units and no dt, and its checkpoints fit only the model that it found.
    hashes = [digest([data, options], without=fields)[:12] for fields in ((), ("units", "dt"))]
    path, *others = (Path(folder) / f"identified-{own}.safetensors" for folder in folders for own in hashes)
    modules = {role: own for role, own in options.items() if role != "start" and isinstance(own, nn.Module)}
    if not path.exists() and rank_zero_only.rank == 0:  # type: ignore[attr-defined]
        path.parent.mkdir(parents=True, exist_ok=True)
        if (earlier := next(filter(Path.exists, others), None)) is None:
            say("Identifying a model from the training data")
        save(identify(data, **options) if earlier is None else load(earlier, modules=modules), path)
        say(f"Wrote {path}")
    elif not path.exists():
        # A launcher such as torchrun starts all processes at once.
        say(f"Waiting for the first process to write {path}")
        while not path.exists():
            time.sleep(_POLL_SECONDS)
    return load(path, modules=modules)
