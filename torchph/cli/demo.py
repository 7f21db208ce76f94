"""`torchph demo`: the paper's example and its three figures."""

import shlex
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchph.cli import circuit
from torchph.cli.console import Progress, progress_bar, say, say_table
from torchph.cli.results import require_writable, staging, write_csv
from torchph.data.samples import Samples
from torchph.data.trajectory import Trajectory
from torchph.features import Exact
from torchph.identification import identify
from torchph.kernels import Gaussian
from torchph.model import PortHamiltonian
from torchph.report import canvas
from torchph.report.canvas import BLUE, GREEN, GREY, ORANGE, PALE, PURPLE, array, legend_below, panels
from torchph.report.runs import free_run
from torchph.simulation import simulate
from torchph.solvers import ConvexConcave, misfit
from torchph.solvers.fitting import fit
from torchph.solvers.regression import KernelRegression

_FIGURES = ("samples.png", "outputs.png", "energy.png")
_LOGS = ("log.csv", "test.csv")
_TRUTH = {"color": PALE, "linewidth": 4, "label": "true circuit"}


@dataclass(frozen=True)
class _Fit:
    name: str
    model: PortHamiltonian | KernelRegression
    colour: str
    dashes: str

    @property
    def style(self) -> dict[str, object]:
        return {"color": self.colour, "linestyle": self.dashes, "linewidth": 1.3, "label": self.name}


def run(options: Namespace) -> None:
    folder: Path = options.out
    require_writable(folder / name for name in (*_FIGURES, *_LOGS))
    say("Learning a nonlinear circuit from 16 samples, then predicting its current under a new voltage.\n")
    samples, test = circuit.circuit_samples(), circuit.experiment(20, seed=1)
    truth = circuit.true_circuit().output(test.x).detach()
    rows = [["Model", "Passive", "Misfit", "Free-run error"]]
    with progress_bar() as progress:
        fits = list(_fits(samples, progress))
        progress("drawing figures", 1)
        outputs = [_output(each.model, test) for each in fits]
        for each, y in zip(fits, outputs, strict=True):
            passive = "yes" if isinstance(each.model, PortHamiltonian) else "not guaranteed"
            error = (y - truth).norm() / truth.norm()
            rows.append([each.name, passive, f"{_misfit(each.model, samples):.1e}", f"{100 * error:.2g}%"])
        figures = (
            _samples_figure(samples),
            _outputs_figure(test.t, truth, fits, outputs),
            _energy_figure(fits),
        )
        with staging(folder) as scratch:
            for name, figure in zip(_FIGURES, figures, strict=True):
                canvas.save_figure(figure, scratch / name)
            for name, seconds, seed in zip(_LOGS, (60, 30), (2, 3), strict=True):
                _write_log(scratch / name, seconds, seed)
    say_table(rows)
    say(f"\nFigures: {', '.join(str(folder / name) for name in _FIGURES)}")
    log, unseen, out = (shlex.quote(str(folder / name)) for name in (*_LOGS, "model"))
    say("\nThe demo also wrote two noisy logs of the circuit. To turn them into a model and a report:\n")
    say(f"  torchph identify {log} --time t --state q,phi --input u --output y --test {unseen} --out {out}")


def _fits(samples: Samples, progress: Progress) -> Iterator[_Fit]:
    """Yield the paper's three fits, with its kernels and penalties, and then the one with nothing to tune."""
    k = Gaussian(1.0)
    yield _Fit("unstructured kernel regression", KernelRegression(samples, k), BLUE, "--")
    for stage, (name, J, G, colour, dashes) in enumerate(
        [
            ("Algorithm 1, nothing known", k, k, GREEN, "-."),
            ("Algorithm 1, J and G known", circuit.J, circuit.G, ORANGE, ":"),
        ]
    ):
        model = PortHamiltonian(2, 1, H=k, J=J, R=k, G=G, features=Exact(samples.x))
        fit(model, samples, ConvexConcave(), progress=_share(progress, name, stage))
        yield _Fit(name, model, colour, dashes)
    name = "identify, nothing known or tuned"
    yield _Fit(name, identify(samples, progress=_share(progress, name, 2)), PURPLE, "-")


def _share(progress: Progress, name: str, stage: int) -> Progress:
    progress(name, stage / 3)
    return lambda text, fraction: progress(f"{name}: {text}", (stage + fraction) / 3)


@torch.no_grad()
def _output(model: PortHamiltonian | KernelRegression, test: Trajectory) -> Tensor:
    if isinstance(model, PortHamiltonian):
        return model.output(free_run(model, test.x[0], test).x) + model.output_offset
    return model.output(simulate(model, test.x[0], test.t, test.u).x, test.u)


@torch.no_grad()
def _misfit(model: PortHamiltonian | KernelRegression, samples: Samples) -> float:
    if isinstance(model, PortHamiltonian):
        return float(misfit(model, samples))
    assert samples.y is not None
    misses = model(samples.x, samples.u) - samples.dx, model.output(samples.x, samples.u) - samples.y
    return float(torch.cat(misses, 1).square().sum())


def _samples_figure(samples: Samples) -> Figure:
    figure, grid = panels(1, 1, size=(5.5, 5.5), title="The 16 samples, from a run of 30 s")
    axes, path = grid[0, 0], array(circuit.experiment(30, seed=circuit.SAMPLED_SEED).x)
    axes.plot(*path.T, color=GREY, linewidth=1, label="state of the true circuit")
    axes.plot(*array(samples.x).T, "x", color=ORANGE, markersize=8, markeredgewidth=2, label="samples")
    axes.set(xlabel="charge q", ylabel="flux φ")
    axes.set_aspect("equal", adjustable="datalim")
    legend_below(figure)
    return figure


def _outputs_figure(t: Tensor, truth: Tensor, fits: list[_Fit], outputs: list[Tensor]) -> Figure:
    title = "A nonlinear circuit, learned from 16 samples and run under a new input"
    figure, grid = panels(2, 1, size=(9, 5.8), title=title)
    current, error = grid[:, 0]
    current.plot(array(t), array(truth), **_TRUTH)
    for each, y in zip(fits, outputs, strict=True):
        current.plot(array(t), array(y), **each.style)
        error.plot(array(t), array(y - truth), **each.style)
    current.set(xlabel="time t (s)", ylabel="current y")
    error.set(xlabel="time t (s)", ylabel="error in y")
    figure.align_ylabels()
    legend_below(figure, columns=3)
    return figure


@torch.no_grad()
def _energy_figure(fits: list[_Fit]) -> Figure:
    figure, grid = panels(2, 2, size=(9, 6.5), title="Sections of the energy, measured from rest")
    q = torch.linspace(-0.3, 0.3, 121, dtype=torch.float64)

    def section(model: PortHamiltonian, flux: float) -> np.ndarray:
        return array(model.energy(torch.stack([q, torch.full_like(q, flux)], 1)) - model.energy([0.0, 0.0]))

    for (energy, error), flux in zip(grid.T, (0.0, 0.2), strict=True):
        truth = section(circuit.true_circuit(), flux)
        energy.plot(array(q), truth, **_TRUTH)
        for each in fits:
            if isinstance(each.model, PortHamiltonian):
                energy.plot(array(q), section(each.model, flux), **each.style)
                error.plot(array(q), section(each.model, flux) - truth, **each.style)
        energy.set(
            xlabel="charge q", ylabel="H(q, φ) − H(0, 0)", title=f"flux φ = {flux:g}", ylim=(-0.005, 0.07)
        )
        error.set(xlabel="charge q", ylabel="error in H")
    figure.align_ylabels()
    legend_below(figure, columns=2)
    return figure


def _write_log(path: Path, seconds: int, seed: int) -> None:
    """Write a run as a rig would log it: no derivatives, and 1% noise on what is measured."""
    run, noise = circuit.experiment(seconds, seed=seed, amplitude=0.3), np.random.default_rng([seed, 1])
    assert run.u is not None and run.y is not None
    measured = array(torch.cat([run.x, run.y], 1))
    measured = measured + 0.01 * measured.std(0) * noise.normal(size=measured.shape)
    table = np.c_[array(run.t), array(run.u), measured].round(6)
    write_csv(path, dict(zip(("t", "u", "q", "phi", "y"), table.T.tolist(), strict=True)))
