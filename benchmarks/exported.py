"""A model's exports, loaded back as NumPy functions, so that they can be held to the module."""

import ctypes
import shutil
import subprocess
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
import torch

import torchph as ph
from torchph.export.c_code import c_files

COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-Wvla", "-Werror"]

# From states (N, n) and inputs (N, m) to dx, y and z.
Form = Callable[[np.ndarray, np.ndarray], list[np.ndarray]]


class Compiled:
    """The model's C code, built in a folder with warnings as errors."""

    def __init__(self, model: ph.PortHamiltonian, folder: Path, options: Sequence[str] = ()) -> None:
        for name, text in c_files(model).items():
            (folder / name).write_text(text, "ascii")
        # Linked with -ffast-math, a library would change the arithmetic of the whole process.
        subprocess.run([COMPILER, *STRICT, *options, "-fPIC", "-c", "model.c"], cwd=folder, check=True)
        subprocess.run([COMPILER, "-shared", "model.o", "-o", "model.so", "-lm"], cwd=folder, check=True)
        self.library, self._model = ctypes.CDLL(str(folder / "model.so")), model

    def call(self, name: str, *arguments: np.ndarray | float) -> int:
        """Pass numbers by value, and contiguous float64 arrays by address."""
        given = (ctypes.c_double(a) if isinstance(a, float) else a.ctypes for a in arguments)
        return getattr(self.library, f"model_{name}")(*given)

    def __call__(self, x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        dx, y, z = (np.empty((len(x), width)) for width in (x.shape[1], u.shape[1], self._model.n_sensors))
        for i, (state, command) in enumerate(zip(x.copy(), u.copy(), strict=True)):
            self.call("dx", state, command, dx[i])
            self.call("output", state, y[i])
            self.call("reading", state, command, z[i])
        return [dx, y, z]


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


def disagreement(ours: list[np.ndarray], theirs: list[np.ndarray]) -> float:
    """Return the largest error in any signal, over that signal's largest value."""
    found, true = np.hstack(ours), np.hstack(theirs)
    return float((abs(found - true).max(0) / np.maximum(abs(true).max(0), 1e-300)).max())
