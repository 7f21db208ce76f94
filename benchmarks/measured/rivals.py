"""The linear model's errors on a measured rig."""

from pathlib import Path

import numpy as np

from benchmarks.baselines.linear import fit_linear
from benchmarks.measured.catalogue import Rig
from benchmarks.measured.protocol import STRIDE, Errors, read, readings, rms, rows_ahead

# Up to eight states are tried for one reading. A rig with more readings is also given these for each.
_ORDERS_A_READING = (6, 10)


def linear_errors(rig: Rig, train: Path, tests: Path) -> Errors:
    log = read(rig, train)
    z, files = readings(rig, log).numpy(), {name: read(rig, tests / f"{name}.csv") for name in rig.targets}
    if not rig.inputs:
        return {
            name: _unforced(rig, z, test.x.numpy(), rig.horizon and rows_ahead(rig, test))
            for name, test in files.items()
        }
    orders = {*range(1, 9), *(order * z.shape[1] for order in _ORDERS_A_READING if z.shape[1] > 1)}
    model, errors = fit_linear(log.u.numpy(), z, orders=orders), {}
    for name, test in files.items():
        z = readings(rig, test).numpy()
        errors[name] = rms(rig, (model.predict(test.u.numpy(), z[: rig.warm_up]) - z)[rig.warm_up :])
    return errors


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
