"""The `data` and `model` sections of a config. Signatures and docstrings are the schema and the help."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from jsonargparse.typing import path_type
from torch import nn

from torchph.cli.circuit import circuit_samples
from torchph.cli.fit_examples import simulated
from torchph.data import Names, Samples, Trajectory
from torchph.data.reading import read_log, read_samples
from torchph.data.samples import joined
from torchph.features import Exact, Nystrom, RandomFourier
from torchph.features.base import Features
from torchph.kernels import Gaussian, Kernel
from torchph.model import PortHamiltonian, load
from torchph.solvers.problem import Start
from torchph.solvers.scales import typical_size
from torchph.training import PortHamiltonianDataModule, PortHamiltonianModule

if TYPE_CHECKING:
    Located = os.PathLike[str]
else:
    # Relative to the config file that holds it. The readers say what is wrong with a path.
    Located = path_type("", "path, relative to the config file")

Columns = str | list[str] | None
Part = Kernel | list[list[float]] | list[float] | nn.Module | None
# The default length scale, in standard deviations of each state.
_WIDTH = 3.0
_LANDMARK_ROWS = 65536


def data_section(
    *,
    files: list[Located] | Located | None = None,
    time: str | None = None,
    dt: float | None = None,
    states: Columns = None,
    derivatives: Columns = None,
    inputs: Columns = None,
    outputs: Columns = None,
    arrays: Located | None = None,
    example: Literal["circuit", "pendulum", "chain"] | None = None,
    rows: int = 10_000,
    noise: float = 0.01,
    logs: bool = False,
    validation: float = 0.1,
    validation_files: list[Located] | Located | None = None,
    **options: Any,
) -> PortHamiltonianDataModule:
    """Where the data comes from, and how it is served. Give one of files, arrays and example.

    Args:
        files: Logs, or tables of samples, in any format that `torchph identify` reads.
        time: The column of times.
        dt: The time between rows, in place of time.
        states: The columns of x. With arrays, their names.
        derivatives: The columns of dx/dt. With them, the files hold samples and need no time.
        inputs: The columns of u.
        outputs: The columns of y, one for each input.
        arrays: A folder with x.npy and either dx.npy or t.npy, and optionally u.npy and y.npy.
        example: Built-in data: the paper's sixteen samples, or a simulated rig.
        rows: How many rows of the rig to simulate.
        noise: The rig's measurement noise, as a share of each signal's spread.
        logs: Take logs of the rig, in place of samples.
        validation: The share of the data to hold out.
        validation_files: Files to validate on, in place of that share.
    """
    sources = {"files": files or None, "arrays": arrays, "example": example}
    if len(given := [f"data.{name}" for name, value in sources.items() if value is not None]) != 1:
        raise ValueError(
            "Give one of data.files, data.arrays and data.example"
            + (f", not {' and '.join(given)}." if given else ". A config goes after --config.")
        )
    roles: dict[str, Any] = {"states": states or (), "inputs": inputs or (), "outputs": outputs or ()}

    def read(paths: Any) -> Samples | list[Trajectory]:
        paths = paths if isinstance(paths, list) else [paths]
        if not derivatives:
            return [read_log(path, time=time, dt=dt, **roles) for path in paths]
        return joined([read_samples(path, derivatives=derivatives, **roles) for path in paths])

    data: Samples | Trajectory | list[Trajectory]
    if arrays is not None:
        data = _mapped(Path(arrays), Names(time=time or "t", **roles))
    elif example is not None:
        data = (
            circuit_samples()
            if example == "circuit"
            else simulated(example, rows=rows, noise=noise, logs=logs)
        )
    else:
        data = read(files)
    held_out = read(validation_files) if validation_files else validation
    return PortHamiltonianDataModule(data, validation=held_out, **options)


def model_section(
    data: PortHamiltonianDataModule,
    *,
    H: Part = None,
    J: Part = None,
    R: Part = None,
    G: Part = None,
    features: Literal["fourier", "nystrom", "exact"] = "fourier",
    count: int = 128,
    seed: int = 0,
    file: Located | None = None,
    start: Start | None = None,
    **options: Any,
) -> PortHamiltonianModule:
    """The model, and how it is trained.

    Args:
        H: A kernel to learn the energy from, the matrix Q of a known ½ xᵀQx, or a module of your own. A part
            that is left out is learned from a Gaussian kernel three standard deviations of each state wide.
        J: A kernel, a known matrix or a module.
        R: A kernel, a known matrix or a module.
        G: A kernel, a known matrix or a module.
        features: How kernels become finite bases.
        count: The number of Fourier features, or of Nyström landmarks.
        seed: Seeds the Fourier features.
        file: A model file to train further, in place of the parts and features.
        start: Where training starts. By default the linear fit, or the current weights of a model file.
    """
    parts = {"H": H, "J": J, "R": R, "G": G}
    if file is None:
        model = _new_model(data, parts, _features(data, features, count, seed))
    else:
        modules = {role: part for role, part in parts.items() if part is not None}
        if any(isinstance(part, Kernel | list) for part in modules.values()):
            raise ValueError("model.file brings its own kernels and matrices. Leave out model.H, J, R and G.")
        model = load(file, modules=modules)  # type: ignore[arg-type]
    start = start or ("linear" if file is None else "current")
    return PortHamiltonianModule(model, start=start, path=None, **options)


def _new_model(data: PortHamiltonianDataModule, parts: dict[str, Any], features: Features) -> PortHamiltonian:
    samples = data.samples(_LANDMARK_ROWS)
    x = samples.x.to(torch.float64)
    default = Gaussian(_WIDTH * typical_size(x - x.mean(0), fallback=x.abs().mean(0)))
    parts = {role: default if part is None else part for role, part in parts.items()}
    return PortHamiltonian(samples.n_states, samples.n_inputs, **parts, features=features)


def _features(data: PortHamiltonianDataModule, kind: str, count: int, seed: int) -> Features:
    if kind == "fourier":
        return RandomFourier(count, seed=seed)
    return Exact(data.samples().x) if kind == "exact" else Nystrom(data.samples(_LANDMARK_ROWS).x, count)


def _mapped(folder: Path, names: Names) -> Samples | Trajectory:
    if not folder.is_dir():
        raise ValueError(f"data.arrays must be a folder of .npy files, but there is no folder at {folder}.")
    found = {}
    for name in ("t", "x", "dx", "u", "y"):
        if (file := folder / f"{name}.npy").exists():
            try:
                found[name] = np.lib.format.open_memmap(file, mode="r")
            except (ValueError, EOFError) as error:
                raise ValueError(f"{file} is damaged, or is not a NumPy array of numbers: {error}") from None
    if "x" not in found or not {"dx", "t"} & set(found):
        raise ValueError(f"{folder} must hold x.npy, and dx.npy for samples or t.npy for a log.")
    if "dx" in found:
        found.pop("t", None)
        return Samples(**found, names=names)
    return Trajectory(**found, names=names)
