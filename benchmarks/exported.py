"""A model's exports, loaded back as NumPy functions, so that they can be held to the module."""

import ctypes
import re
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchph as ph
from torchph.export.c_code import c_files

COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-Wvla", "-Werror"]
STRICT += ["-Wdouble-promotion"]

# From states (N, n) and inputs (N, m) to dx, y and z.
Form = Callable[[np.ndarray, np.ndarray], list[np.ndarray]]


class Compiled:
    """The model's C code, built in a folder with warnings as errors."""

    def __init__(
        self, model: ph.PortHamiltonian, folder: Path, options: Sequence[str] = (), **export: Any
    ) -> None:
        self.real = np.float32 if export.get("single") else np.float64
        for name, text in c_files(model, **export).items():
            (folder / name).write_text(text, "ascii")
        # Linked with -ffast-math, a library would change the arithmetic of the whole process.
        subprocess.run([COMPILER, *STRICT, *options, "-fPIC", "-c", "model.c"], cwd=folder, check=True)
        subprocess.run([COMPILER, "-shared", "model.o", "-o", "model.so", "-lm"], cwd=folder, check=True)
        self.library, self._model = ctypes.CDLL(str(folder / "model.so")), model
        self.header = (folder / "model.h").read_text().replace("\n *", "")

    def call(self, name: str, *arguments: np.ndarray | float | None) -> int:
        """Pass numbers by value, and contiguous arrays of the type `real` by address."""
        number = np.ctypeslib.as_ctypes_type(self.real)
        given = (number(a) if isinstance(a, float) else getattr(a, "ctypes", None) for a in arguments)
        return getattr(self.library, f"model_{name}")(*given)

    def run(self, x0: np.ndarray, u: np.ndarray, *, ramps: bool = False) -> np.ndarray:
        """Return x, y and z side by side, from fixed steps under the commands (T, m)."""
        model, u, run = self._model, np.ascontiguousarray(u, self.real), np.zeros(100_000, self.real)
        n, m = model.n_states, model.n_inputs
        rows = np.zeros((len(u), n + m + model.n_sensors), self.real)
        self.call("start", run, np.array(x0, self.real), u[0])
        for k, row in enumerate(rows):
            if k and self.call("advance", run, u[k - 1], u[k] if ramps else None):
                raise ph.SimulationError(f"The step to row {k} failed.")
            row[:n] = run[:n]
            self.call("read", run, u[k], row[n:], row[n + m :])
        return rows

    def observe(self, log: ph.Trajectory) -> np.ndarray:
        """Return the observer's states and disturbances side by side, for each row of the log."""
        model, observer = self._model, np.zeros(100_000, self.real)
        x, u, y, z = (
            [None] * len(log) if own is None else np.ascontiguousarray(own, self.real)
            for own in (log.x, log.u, log.y, log.z)
        )
        sizes = re.search(r"(\d+) bytes, and a model_observer", self.header)
        after, n, rows = int(sizes[1]) // observer.itemsize, model.n_states, []
        self.call("observer_start", observer)
        for k in range(len(log)):
            if self.call("observe", observer, x[k] if log.n_states else None, u[k], y[k], z[k]):
                raise ph.SimulationError(f"The observer failed at row {k}.")
            rows.append(np.r_[observer[:n], observer[after : after + model.n_inputs]])
        return np.array(rows, float)

    def __call__(self, x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        dx, y, z = (np.empty((len(x), width)) for width in (x.shape[1], u.shape[1], self._model.n_sensors))
        for i, (state, command) in enumerate(zip(x.copy(), u.copy(), strict=True)):
            self.call("dx", state, command, dx[i])
            self.call("output", state, y[i])
            self.call("reading", state, command, z[i])
        return [dx, y, z]


def observed(model: ph.PortHamiltonian, log: ph.Trajectory, dt: float) -> np.ndarray:
    """Return what `Compiled.observe` does, from `Observer`."""
    observer, rows = ph.Observer(model), []
    for k in range(len(log)):
        row = {name: own[k] for name in "xuyz" if (own := getattr(log, name)) is not None}
        rows.append(torch.cat([observer.update(k * dt, **row), observer.disturbance]))
    return torch.stack(rows).numpy()


def in_torch(model: ph.PortHamiltonian) -> Form:
    @torch.no_grad()
    def form(x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        z = model.reading(x, u).numpy() if model.n_sensors else x[:, :0]
        return [model(x, u).numpy(), model.output(x).numpy(), z]

    return form


def in_sympy(model: ph.PortHamiltonian, names: tuple[str, ...] = ("dx", "y", "z")) -> Form:
    import sympy

    found = ph.equations(model)
    parts = [[found.H] if name == "H" else list(getattr(found, name)) for name in names]
    function = sympy.lambdify(
        [found.states, found.inputs], list(chain(*parts)), "math", cse=True, docstring_limit=0
    )

    def form(x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        values = np.array([function(*point) for point in zip(x, u, strict=True)], float)
        return np.split(values, np.cumsum([len(part) for part in parts[:-1]]), 1)

    return form


def in_casadi(model: ph.PortHamiltonian) -> Form:
    function = ph.to_casadi(model)
    return lambda x, u: [np.array(value).T for value in function.map(len(x))(x.T, u.T)]


def in_fmu(
    file: Path, t: np.ndarray, u: np.ndarray, *, ramps: bool = False, **start_values: Any
) -> dict[str, np.ndarray]:
    """Return every signal of an FMU by name, from a step to each time, under held commands or ramps."""
    import fmpy
    from fmpy.simulation import apply_start_values

    description = fmpy.read_model_description(file)
    inputs = [each.valueReference for each in description.modelVariables if each.causality == "input"]
    signals = {v.name: v.valueReference for v in description.modelVariables if v.causality != "parameter"}
    with tempfile.TemporaryDirectory() as folder:
        unit = fmpy.instantiate_fmu(fmpy.extract(file, folder), description)
        unit.setupExperiment(startTime=t[0])
        apply_start_values(unit, description, start_values)
        unit.enterInitializationMode()
        unit.setReal(inputs, u[0])
        unit.exitInitializationMode()
        rows = []
        for k, command in enumerate(u):
            if k and ramps:
                unit.setRealInputDerivatives(
                    inputs, [1] * len(inputs), (command - u[k - 1]) / (t[k] - t[k - 1])
                )
            if k:
                unit.doStep(t[k - 1], t[k] - t[k - 1])
            unit.setReal(inputs, command)
            rows.append(unit.getReal(list(signals.values())))
        unit.terminate()
        unit.freeInstance()
    return dict(zip(signals, np.transpose(rows), strict=True))


@torch.no_grad()
def simulated(
    model: ph.PortHamiltonian, x0: np.ndarray, t: np.ndarray, u: np.ndarray, hold: str
) -> np.ndarray:
    """Return x, y and z side by side, from `simulate` at a tight tolerance."""
    with warnings.catch_warnings(action="ignore", category=ph.DataWarning):
        run = ph.simulate(model, x0, t, u if u.size else None, hold=hold, rtol=1e-11)
    return torch.cat([signal for signal in (run.x, run.y, run.z) if signal is not None], 1).numpy()


def disagreement(ours: list[np.ndarray], theirs: list[np.ndarray]) -> float:
    """Return the largest error in any signal, over that signal's largest value."""
    found, true = np.hstack(ours), np.hstack(theirs)
    return float((abs(found - true).max(0) / np.maximum(abs(true).max(0), 1e-300)).max())


def gap(found: np.ndarray, true: np.ndarray) -> float:
    """Return the largest error in any column, over that column's spread."""
    return float((abs(found - true).max(0) / np.maximum(true.std(0), 1e-300)).max())
