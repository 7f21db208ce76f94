"""The `data` and `model` sections of a config. Signatures and docstrings are the schema and the help."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jsonargparse.typing import path_type
from torch import nn

from torchph.cli.circuit import circuit_samples
from torchph.cli.fit_digest import digest
from torchph.cli.fit_examples import simulated
from torchph.cli.fit_identified import identified
from torchph.cli.fit_models import feature_choice, new_model, with_additions
from torchph.data import Names, Samples, Trajectory
from torchph.data.reading import read_log, read_samples
from torchph.data.samples import joined
from torchph.kernels import Kernel
from torchph.model import from_equations, load
from torchph.solvers.problem import Start
from torchph.training import PortHamiltonianDataModule, PortHamiltonianModule

if TYPE_CHECKING:
    Located = os.PathLike[str]
else:
    # Relative to the config file that holds it. The readers say what is wrong with a path.
    Located = path_type("", "path, relative to the config file")

Columns = str | list[str] | None
Part = Kernel | list[list[float]] | list[float] | nn.Module | None
_IDENTIFY_OPTIONS = ("angles", "zeros", "input_map")
_NEEDS_ROLLOUTS = "Hidden states and sensors are trained by rollouts. Set model.loss to rollout."


def data_section(
    *,
    files: list[Located] | Located | None = None,
    time: str | None = None,
    dt: float | None = None,
    states: Columns = None,
    derivatives: Columns = None,
    inputs: Columns = None,
    outputs: Columns = None,
    sensors: Columns = None,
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
        sensors: The columns of z, which are any other readings of a log.
        arrays: A folder with x.npy and dx.npy, or t.npy and x.npy or z.npy; and optionally u.npy and y.npy.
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
            return [read_log(path, time=time, dt=dt, sensors=sensors or (), **roles) for path in paths]
        if sensors:
            raise ValueError("Samples have no sensors. Leave out data.sensors or data.derivatives.")
        return joined([read_samples(path, derivatives=derivatives, **roles) for path in paths])

    data: Samples | Trajectory | list[Trajectory]
    if arrays is not None:
        data = _mapped(Path(arrays), Names(time=time or "t", sensors=sensors or (), **roles))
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
    folders: list[str],
    H: Part = None,
    J: Part = None,
    R: Part = None,
    G: Part = None,
    sensor: list[list[float]] | list[float] | nn.Module | None = None,
    hidden: int | Literal["auto"] | None = None,
    delay: float | list[float] | None = None,
    features: Literal["fourier", "nystrom", "exact"] = "fourier",
    count: int = 128,
    seed: int = 0,
    file: Located | None = None,
    equations: Located | None = None,
    identify: bool | dict[str, Any] | None = None,
    add: dict[str, bool | Part] | None = None,
    start: Start | None = None,
    **options: Any,
) -> PortHamiltonianModule:
    """The model, and how it is trained.

    Args:
        folders: Where an identified model is kept.
        H: A kernel to learn the energy from, the matrix Q of a known ½ xᵀQx, or a module of your own. A part
            that is left out is learned from a Gaussian kernel three standard deviations of each state wide.
        J: A kernel, a known matrix or a module.
        R: A kernel, a known matrix or a module.
        G: A kernel, a known matrix or a module.
        sensor: The matrix C or [C D], or a module of (x, v). By default each sensor reads one hidden state.
        hidden: How many states the logs do not measure. With identify it may be auto.
        delay: The dead time of the inputs. By default there is none, or identify finds it.
        features: How kernels become finite bases.
        count: The number of Fourier features, or of Nyström landmarks.
        seed: Seeds the Fourier features.
        file: A model file to train further, in place of the parts and features.
        equations: A YAML file with the arguments of from_equations, in place of the parts. Its constants are
            trained. With identify, they are fitted first, and it adds what the equations lack.
        identify: Start from what identify finds in the training data: true, or its options angles, zeros
            and input_map. H, J, R and G are then parts that it is given.
        add: For any of H, J, R, G and sensor, what to add to such a model: true for the default kernel,
            a kernel, a matrix or a module.
        start: Where kernel parts that were never fitted start. The default is linear.
    """
    parts: dict[str, Any] = {"H": H, "J": J, "R": R, "G": G}
    choice, found = feature_choice(features, count, seed), identify not in (None, False)
    if file is not None and (found or equations is not None):
        raise ValueError(f"Give model.file or model.{'identify' if found else 'equations'}, not both.")
    if equations is not None:
        _require_left_out("model.equations", **parts, sensor=sensor, hidden=hidden, delay=delay)
        model = from_equations(equations)
        if options.get("loss") != "rollout" and (model.n_hidden or data.names.sensors):
            raise ValueError(_NEEDS_ROLLOUTS)
        if found:
            if _identify_options(identify or {}):
                raise ValueError("With model.equations, model.identify takes no options. Set it to true.")
            model.hold = data.hold or model.hold
            model = identified(data.training_data(), {"start": model}, folders)
    elif found:
        _require_left_out("model.identify", sensor=sensor)
        if options.get("loss") != "rollout" and (hidden or data.names.sensors):
            raise ValueError(_NEEDS_ROLLOUTS)
        known = (
            parts | {"hidden": hidden, "delay": delay, "hold": data.hold} | _identify_options(identify or {})
        )
        model = identified(data.training_data(), known, folders)
    elif file is not None:
        _require_left_out("model.file", hidden=hidden, delay=delay)
        modules = {role: part for role, part in (parts | {"sensor": sensor}).items() if part is not None}
        if any(isinstance(part, Kernel | list) for part in modules.values()):
            raise ValueError("model.file brings its own kernels and matrices. Leave out model.H, J, R and G.")
        model = load(file, modules=modules)  # type: ignore[arg-type]
    elif add:
        raise ValueError("model.add needs a model to add to. Give model.identify, equations or file.")
    else:
        model = new_model(data, parts, choice, hidden=hidden, sensor=sensor, delay=delay)
    loaded = digest(model) if found or file or equations else ""
    if add:
        model = with_additions(model, data, add, choice)
    module = PortHamiltonianModule(model, start=start or "linear", path=None, **options)
    # Additions are sized by sums, whose rounding may differ in a resumed run. What was loaded may not.
    vars(module)["loaded_digest"] = loaded
    return module


def _identify_options(given: bool | dict[str, Any]) -> dict[str, Any]:
    options = given if isinstance(given, dict) else {}
    if strangers := [name for name in options if name not in _IDENTIFY_OPTIONS]:
        raise ValueError(
            f"model.identify takes {', '.join(_IDENTIFY_OPTIONS)}, not {strangers[0]!r}. The rest comes from "
            "data.hold, model.hidden, model.delay and model.H, J, R and G."
        )
    return options


def _require_left_out(source: str, **keys: Any) -> None:
    if given := [name for name, value in keys.items() if value is not None]:
        raise ValueError(f"{source} brings its own model.{given[0]}. Leave that out.")


def _mapped(folder: Path, names: Names) -> Samples | Trajectory:
    if not folder.is_dir():
        raise ValueError(f"data.arrays must be a folder of .npy files, but there is no folder at {folder}.")
    found = {}
    for name in ("t", "x", "dx", "u", "y", "z"):
        if (file := folder / f"{name}.npy").exists():
            try:
                found[name] = np.lib.format.open_memmap(file, mode="r")
            except (ValueError, EOFError) as error:
                raise ValueError(f"{file} is damaged, or is not a NumPy array of numbers: {error}") from None
    if not any(pair <= set(found) for pair in ({"x", "dx"}, {"x", "t"}, {"z", "t"})):
        raise ValueError(
            f"{folder} must hold x.npy and dx.npy for samples, or t.npy and x.npy or z.npy for a log."
        )
    if {"x", "dx"} <= set(found):
        found = {name: array for name, array in found.items() if name not in ("t", "z")}
        return Samples(**found, names=names)
    found.pop("dx", None)
    return Trajectory(**found, names=names)
