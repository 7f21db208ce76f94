"""The errors of a linear model and of jax-sysid on a measured rig, with the seconds that each fit took."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.baselines.linear import fit_linear
from benchmarks.measured.catalogue import Rig
from benchmarks.measured.protocol import STRIDE, Errors, read, readings, rms, rows_ahead
from benchmarks.processes import timed

# Up to eight states are tried for one reading. A rig with more readings is also given these for each.
_ORDERS_A_READING = (6, 10)


def linear_errors(rig: Rig, train: Path, tests: Path) -> tuple[Errors, float]:
    log = read(rig, train)
    z, files = readings(rig, log).numpy(), {name: read(rig, tests / f"{name}.csv") for name in rig.targets}
    if not rig.inputs:
        errors, time = timed(
            lambda: {
                name: _unforced(rig, z, test.x.numpy(), rig.horizon and rows_ahead(rig, test))
                for name, test in files.items()
            }
        )
        return errors, time.wall
    orders = {*range(1, 9), *(order * z.shape[1] for order in _ORDERS_A_READING if z.shape[1] > 1)}
    (model, time), errors = timed(lambda: fit_linear(log.u.numpy(), z, orders=orders)), {}
    for name, test in files.items():
        z = readings(rig, test).numpy()
        errors[name] = rms(rig, (model.predict(test.u.numpy(), z[: rig.warm_up]) - z)[rig.warm_up :])
    return errors, time.wall


def jax_errors(rig: Rig, train: Path, tests: Path, python: Path) -> tuple[Errors, float]:
    """`python` has jax-sysid. Unlike us, it is told the order."""

    def signals(file: Path) -> tuple[np.ndarray, np.ndarray, int | None]:
        z = readings(rig, log := read(rig, file)).numpy()
        return log.u.numpy() if rig.inputs else np.zeros((len(z), 1)), z, rig.horizon and rows_ahead(rig, log)

    u, z, _ = signals(train)
    given, wanted = (
        {"u": u, "z": z, "order": rig.order, "warm_up": rig.warm_up, "states": rig.hidden == 0},
        {},
    )
    for name in rig.targets:
        u, z, ahead = signals(tests / f"{name}.csv")
        runs = [slice(k, k + ahead + 1) for k in range(0, len(z) - ahead, STRIDE)] if ahead else [slice(None)]
        given[f"{name}_u"] = [u[rows] for rows in runs]
        given[f"{name}_z"] = [z[rows][: rig.warm_up] for rows in runs]
        wanted[name] = np.array([z[rows] for rows in runs]), ahead or rig.warm_up
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder) / "logs.npz", Path(folder) / "runs.npz"
        np.savez(source, tests=list(rig.targets), **given)
        script = Path(__file__).with_name("jax_rival.py")
        subprocess.run([python, "-P", script, source, target], check=True, stdout=subprocess.DEVNULL)
        with np.load(target) as found:
            misses = {name: (found[name] - z)[:, first:] for name, (z, first) in wanted.items()}
            return {name: rms(rig, np.concatenate(own)) for name, own in misses.items()}, float(
                found["seconds"]
            )


def _unforced(rig: Rig, train: np.ndarray, test: np.ndarray, ahead: int | None) -> list[float]:
    """With no input, the model is the least-squares map from one row of states to the next."""
    train, test = (np.column_stack([x, np.ones(len(x))]) for x in (train, test))
    step = np.linalg.lstsq(train[:-1], train[1:])[0]
    if ahead:
        misses = test[:-ahead:STRIDE] @ np.linalg.matrix_power(step, ahead) - test[ahead::STRIDE]
        return rms(rig, misses[:, :-1])
    run = [test[0]]
    for _ in test[1:]:
        run.append(run[-1] @ step)
    return rms(rig, (run - test)[rig.warm_up :, :-1])
