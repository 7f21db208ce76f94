"""Your own equations: their constants beside SciPy's, their error bars, missing terms, and `check`.

python -m benchmarks.equations [PART ...] [--seeds N]
"""

import argparse
import copy
import math
import warnings

import numpy as np
import torch
from numpy import ndarray
from scipy.stats import norm

import torchph as ph
from benchmarks import composition, plants
from benchmarks.processes import timed
from benchmarks.record import record
from benchmarks.textbook import BOOST, MOTOR, PENDULUM, RIGS, Rig

# The share of its last value that coloured noise keeps from row to row.
MEMORY = 0.9


def fitted(rig: Rig, seed: int, log: ph.Trajectory) -> ph.PortHamiltonian:
    ph.fit(model := rig.model(rig.guesses(seed)), log)
    return model


def misses(rig: Rig, found: dict[str, float]) -> ndarray:
    """Return how far each constant is off, in percent."""
    return 100 * abs(np.array([found[name] / true for name, true in rig.true.items()]) - 1)


def constants(seeds: int = 8) -> None:
    for name, rig in RIGS.items():
        fitted(rig, 0, rig.log(0))
        rows = []
        for seed in range(seeds):
            log = rig.log(seed)
            model, ours = timed(lambda: fitted(rig, seed, log))  # noqa: B023
            found, theirs = timed(lambda: rig.scipy_fit(rig.guesses(seed), log))  # noqa: B023
            _, slower = timed(lambda: rig.scipy_fit(rig.guesses(seed), log, ivp=True))  # noqa: B023
            both = model.constants, dict(zip(rig.true, found, strict=True))
            errors = [100 * rig.error([own[key] for key in rig.true], seed) for own in both]
            rows.append(
                [*(misses(rig, own).max() for own in both), *errors, ours.cpu, theirs.cpu, slower.cpu]
            )
        median, worst = np.median(rows, 0), np.max(rows, 0)
        cells = {
            "Worst constant, %: median, worst": [median[0], worst[0]],
            "SciPy's": [median[1], worst[1]],
            "Run error, %": median[2],
            "SciPy's, %": median[3],
            "Seconds": median[4],
            "With `odeint`": median[5],
            "With `solve_ivp`": median[6],
        }
        record("equations", name, cells)


def intervals(seeds: int = 100) -> None:
    for name, rig in RIGS.items():
        for noise, memory in {"White noise": 0.0, "Coloured noise": MEMORY}.items():
            held = []
            for seed in range(seeds):
                found = fitted(rig, seed, rig.log(seed, memory=memory)).summary.constants
                held.append(
                    [abs(found[k].value - v) < norm.ppf(0.95) * found[k].std for k, v in rig.true.items()]
                )
            shares = [round(100 * share) for share in np.mean(held, 0)]
            record("equations_intervals", f"{name}: {', '.join(rig.true)}", {f"{noise}, %": shares})


def _sticky_pendulum(x: ndarray, t: float, torque: float, *constants: float) -> list[float]:
    return PENDULUM.law(x, t, torque - constants[-1] * math.tanh(x[1] / 0.02), *constants[:-1])


def _sticky_motor(x: ndarray, t: float, voltage: float, *constants: float) -> list[float]:
    current, speed = MOTOR.law(x, t, voltage, *constants[:-1])
    return [current, speed - constants[-1] * math.tanh(x[1]) / constants[3]]


def _loaded_motor(x: ndarray, t: float, voltage: float, *constants: float) -> list[float]:
    current, speed = MOTOR.law(x, t, voltage, *constants[:-1])
    return [current, speed - constants[-1] / constants[3]]


def missing(seeds: int = 10) -> None:
    for name, rig, law, size, term in [
        ("pendulum", PENDULUM, _sticky_pendulum, 0.08, "dry friction"),
        ("DC motor", MOTOR._replace(span=(-12.0, 12.0)), _sticky_motor, 0.02, "dry friction"),
        ("DC motor", MOTOR, _loaded_motor, 0.02, "a constant source"),
        *((name, rig, None, 0.0, "nothing") for name, rig in RIGS.items()),
    ]:
        true, rows = rig._replace(law=law, true=rig.true | {term: size}) if law else rig, []
        for seed in range(seeds):
            log = true.log(seed)
            model, time = timed(lambda: ph.identify(log, start=rig.model(rig.guesses(seed))))  # noqa: B023
            added = [line for line in model.summary.structure if line.startswith("Added")]
            right = [f"{term} in momentum" in line for line in added] == [True] * bool(law)
            worst = (misses(rig, own.constants).max() for own in (model, fitted(rig, seed, log)))
            rows.append([right, *worst, time.cpu])
        cells = {
            "Just that is added": f"{sum(row[0] for row in rows)} of {seeds}",
            "Worst constant, %": np.max(rows, 0)[1],
            "The same by `fit`": np.max(rows, 0)[2],
            "Seconds": np.median(rows, 0)[3],
        }
        record("equations_missing", f"{name}, lacking {term}", cells)


def _plant_log(field: plants.Field, n: int, m: int, rng: np.random.Generator) -> ph.Trajectory:
    u = rng.uniform(-1, 1, (100, 1, m)).repeat(10, 0)
    x = plants.rollout(field, n, u)[:, 0]
    x += 0.01 * x.std(0) * rng.normal(size=x.shape)
    y = x[:, 1::2] if n == 2 else None
    return ph.Trajectory(t=plants.STEP * np.arange(len(x)), x=x, u=u[:, 0], y=y)


def _refits(seed: int) -> dict[str, tuple[float, float]]:
    left, right, K = composition.LEFT, composition.RIGHT, composition.COUPLINGS["gyrator"]
    worn = right._replace(F=lambda x: right.F(x) * [[1, 1], [1, 2]])

    def field(x: ndarray, v: ndarray) -> ndarray:
        u = np.c_[left.output(x[:, :2]), worn.output(x[:, 2:])] @ K.T + v
        return np.c_[left.field(x[:, :2], u[:, :1]), worn.field(x[:, 2:], u[:, 1:])]

    def refitted(frozen: bool) -> ph.PortHamiltonian:
        first, second = copy.deepcopy(blocks)
        ph.fit(model := ph.interconnect([first.requires_grad_(not frozen), second], K), log)
        assert frozen == all(map(torch.equal, first.parameters(), blocks[0].parameters()))
        return model

    rng = np.random.default_rng(seed)
    blocks = [ph.identify(_plant_log(plant.field, 2, 1, rng)) for plant in (left, right)]
    log, fresh = _plant_log(field, 4, 2, rng), rng.uniform(-1, 1, (30, 4, 2)).repeat(10, 0)
    test, found = plants.Case(None, None, None, None, fresh, plants.rollout(field, 4, fresh)), {}
    for name, work in {
        "As it was": lambda: ph.interconnect(blocks, K),
        "`fit`": lambda: refitted(False),
        "`fit`, with the other block frozen": lambda: refitted(True),
        "`identify` afresh": lambda: ph.identify(log),
    }.items():
        model, time = timed(work)
        with torch.no_grad():
            found[name] = 100 * plants.free_run_error(composition.as_field(model), test), round(time.cpu, 1)
    return found


def network(seeds: int = 4) -> None:
    found = [_refits(seed) for seed in range(seeds)]
    for name in found[0]:
        errors, seconds = np.transpose([own[name] for own in found])
        record(
            "equations_network", name, {"Run error for each seed, %": errors, "Seconds": np.median(seconds)}
        )


def check(seeds: int = 40) -> None:
    for name, rig, loss in [
        ("DC motor", MOTOR, "r"),
        ("boost converter", BOOST, "r"),
        ("pendulum", PENDULUM, "b"),
    ]:
        rows = []
        for seed in range(seeds):
            model = fitted(rig, seed, rig.log(seed))
            worn = ph.check(model, rig.log(seed + 1000, **{loss: 1.1 * rig.true[loss]}))
            same = (ph.check(model, rig.log(seed + 1000, memory=own)).changed for own in (0.0, MEMORY))
            rows.append([worn.moved[:1] == (loss,), *same])
        titles = "Up by 10%: named first, %", "Unchanged: alarms, %", "The same with coloured noise"
        record("equations_check", f"{name}: {loss}", dict(zip(titles, 100 * np.mean(rows, 0), strict=True)))


def main() -> None:
    parts = {part.__name__: part for part in (constants, intervals, missing, check, network)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--seeds", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ph.DataWarning)
    for name in options.parts or parts:
        parts[name](*filter(None, [options.seeds]))


if __name__ == "__main__":
    main()
