"""Blocks identified apart and then joined, and a controller designed on an identified pendulum.

python -m benchmarks.composition [--seeds 5]
"""

import argparse
import warnings

import numpy as np
import torch

import torchph as ph
from benchmarks import plants
from benchmarks.blocks import spring
from benchmarks.plants import Array, Plant
from benchmarks.record import record

LEFT, RIGHT = plants.PLANTS["pendulum"], plants.PLANTS["duffing"]
SPRING = Plant(
    1, 1, 0.0, lambda x: 0.5 * x, lambda x: plants.matrix([[0]], x), lambda x: plants.matrix([[1]], x)
)
COUPLINGS = {
    "gyrator": np.array([[0, -0.5], [0.5, 0]]),
    "damper": np.array([[-0.5, 0.5], [0.5, -0.5]]),
    "spring": np.array([[0, 0, -1.0], [0, 0, 1], [1, -1, 0]]),
}
# The protocol's runs stay within about 1.2 rad of rest. The wide samples cover the whole circle.
SET_POINTS = (0.5, 1.0, -1.0, 2.0)
WIDE_SET_POINTS = (2.0, np.pi)


def identified(plant: Plant, size: int, seed: int) -> tuple[ph.PortHamiltonian, plants.Case]:
    case = plants.case(plant, size, 0.01, seed)
    return ph.identify(ph.Samples(x=case.x, dx=case.dx, u=case.u, y=case.y)), case


def identified_widely(seed: int) -> ph.PortHamiltonian:
    """The pendulum from 200 samples with 1% noise, spread over a little more than a full turn."""
    rng = np.random.default_rng(seed)
    x, u = rng.uniform(-1, 1, (200, 2)) * [3.5, 2.5], rng.uniform(-2, 2, (200, 1))
    dx, y = (a + 0.01 * a.std(0) * rng.normal(size=a.shape) for a in (LEFT.field(x, u), LEFT.output(x)))
    return ph.identify(ph.Samples(x=x, dx=dx, u=u, y=y))


def as_field(model: ph.PortHamiltonian) -> plants.Field:
    return lambda x, u: model(x, u).detach().numpy()


def coupled_error(left: ph.PortHamiltonian, right: ph.PortHamiltonian, K: Array, v: Array) -> float:
    """The free-run error of the joined models against the true plants, joined here in NumPy."""
    truth = [LEFT, RIGHT, SPRING][: len(K)]

    def field(x: Array, v: Array) -> Array:
        states = np.split(x, [2, 4], axis=1)
        y = np.hstack([plant.output(own) for plant, own in zip(truth, states, strict=False)])
        u = y @ K.T + np.pad(v, ((0, 0), (0, len(K) - 2)))
        return np.hstack([plant.field(states[i], u[:, [i]]) for i, plant in enumerate(truth)])

    network = ph.interconnect([left, right, spring(0.5)][: len(K)], K, external=[0, 1])
    runs = plants.rollout(field, network.n_states, v)
    return plants.free_run_error(as_field(network), plants.Case(None, None, None, None, v, runs))


def settling_error(model: ph.PortHamiltonian, angle: float) -> float:
    """How far from the set point the true pendulum is after 30 s from rest, relative to the set point."""
    controller = ph.energy_shaping(model, {"x1": angle})

    def loop(x: Array, _: Array) -> Array:
        return LEFT.field(x, controller(x).numpy())

    end = plants.rollout(loop, 2, np.zeros((300, 1, 1)))[-1, 0]
    return float(np.abs(end - [angle, 0]).max() / abs(angle))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore", ph.DataWarning)
    own, ratios, settled = [], [], []
    for seed in seeds:
        (left, a), (right, b) = identified(LEFT, 200, seed), identified(RIGHT, 200, seed + 100)
        with torch.no_grad():
            own.append(
                max(plants.free_run_error(as_field(left), a), plants.free_run_error(as_field(right), b))
            )
            v = np.concatenate([a.test_u, b.test_u], -1)
            ratios.append([coupled_error(left, right, K, v) / own[-1] for K in COUPLINGS.values()])
        wide = identified_widely(seed)
        designs = [(left, angle) for angle in SET_POINTS] + [(wide, angle) for angle in WIDE_SET_POINTS]
        settled.append([settling_error(*design) for design in designs])
    print(f"200 samples a block, 1% noise, {len(seeds)} seeds. The larger own error: {np.median(own):.2g}")
    inside = np.delete(np.median(settled, 0), SET_POINTS.index(2.0))
    for what, figure in {
        "Joined error over the larger own: each coupling's median": np.median(ratios, 0),
        "The same, at worst": np.max(ratios),
        "Miss of a set point inside the data, %": 100 * inside.max(),
        "Miss at 2 rad, beyond the data, %": 100 * np.median(settled, 0)[SET_POINTS.index(2.0)],
    }.items():
        record("composition", what, {"Figure": figure})


if __name__ == "__main__":
    main()
