"""Given models on measured rigs: textbook equations, the same with learned terms, and Fourier features.

python -m benchmarks.grey_box FOLDER [RIG ...]
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torchph as ph
from benchmarks.measured import protocol
from benchmarks.measured.catalogue import BY_SENSORS, BY_STATES, Rig
from benchmarks.processes import timed
from benchmarks.record import record
from benchmarks.textbook import PENDULUM


def drive(log: ph.Trajectory) -> ph.PortHamiltonian:
    """A mass with viscous and dry friction and an offset. The force is 35.15 N for each volt."""
    return ph.from_equations(
        states=["position", "p"],
        inputs=["u"],
        definitions={"v": "p/m"},
        H="m*v**2/2",
        J=[[0, 1], [-1, 0]],
        R=[0, "viscous + dry*tanh(v/0.001)/v"],
        G=[0, 35.15],
        source=[0, "offset"],
        sensors={"q": "position"},
        constants={"m": 50, "viscous": 100, "dry": 10, "offset": 0},
    )


def tanks(log: ph.Trajectory) -> ph.PortHamiltonian:
    """Bernoulli's law for both outlets, and no overflow. The upper tank stands 100 units higher."""
    return ph.from_equations(
        states=["h1", "h2"],
        inputs=["u"],
        definitions={"fall": "k1*sqrt(max(h1, 0))/abs(h1 + 100 - h2)"},
        H="(h1 + 100)**2/2 + h2**2/2",
        R=[["fall", "-fall"], ["-fall", "fall + k2/sqrt(h2)"]],
        G=["gain", 0],
        sensors={"level": "h2"},
        constants={"k1": 0.05, "k2": 0.05, "gain": 0.05},
    )


def fourier(log: ph.Trajectory) -> ph.PortHamiltonian:
    """Every part is a Gaussian kernel, whose length scale starts at three spreads of the reading."""
    kernel = ph.kernels.Gaussian(3 * float(log.x.std()))
    return ph.PortHamiltonian(
        2, 1, H=kernel, J=kernel, R=kernel, G=kernel, features=ph.features.RandomFourier(32)
    )


def by_fit(build: Callable, log: ph.Trajectory) -> ph.PortHamiltonian:
    ph.fit(model := build(log), log)
    return model


def by_identify(build: Callable, log: ph.Trajectory) -> ph.PortHamiltonian:
    return ph.identify(log, start=build(log))


def measure(name: str, rig: Rig, folder: Path, what: str, work: Callable) -> None:
    model, time = timed(partial(work, protocol.read(rig, folder / "train.csv")))
    print(model.summary)
    file = next(iter(rig.targets))
    (error,) = protocol.file_errors(rig, model, protocol.read(rig, folder / f"{file}.csv"))
    added = sum(line.startswith("Added") for line in model.summary.structure)
    cells = {"Test error": error, "Terms added": added or None, "CPU seconds": time.cpu}
    record("grey_box", f"`{name}`, {rig.unit}: {what}", cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("rigs", nargs="*", default=["emps", "cascaded_tanks", "silverbox"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", ph.DataWarning)
    ph.fit(PENDULUM.model(PENDULUM.true), PENDULUM.log(0))
    for name in options.rigs:
        if name == "silverbox":
            measure(name, BY_STATES[name], options.data / name, "Fourier features", partial(by_fit, fourier))
            continue
        build = {"emps": drive, "cascaded_tanks": tanks}[name]
        for what, work in {"textbook equations": by_fit, "with learned terms": by_identify}.items():
            measure(name, BY_SENSORS[name], options.data / name, what, partial(work, build))


if __name__ == "__main__":
    main()
