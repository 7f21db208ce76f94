"""`identify` on simulated rigs, told only the commands and readings, beside two baselines.

A score is the RMS error of a free run over a fresh test log, as a share of the readings' spread. The floor
is the score of the true plant, which only noise and disturbances keep above zero.
"""

import argparse
import hashlib
import json
import math
import time
import warnings
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import NamedTuple
from unittest import mock

from benchmarks.baselines import true_equations
from benchmarks.baselines.linear import fit_linear
from benchmarks.record import record
from benchmarks.simulated import FAMILIES, WARMUP, Rig, family_of, rig

HERE = Path(__file__).parent
WORSE = 1.1
REPAIRS = "torchph.cleaning.logs.log_faults", "torchph.identification.from_logs.missed_readings"


class Baselines(NamedTuple):
    linear: float
    true: float


class Ours(NamedTuple):
    """A fit or a run that raised has an infinite score, and its error as the `finding`."""

    score: float
    seconds: float
    finding: str
    causes: tuple[str, ...] = ()
    # The error with the repairs, over that without.
    repair_cost: float = 1.0


def baselines(drawn: Rig, cache: Path) -> Baselines:
    """Return both scores, from the cache unless the generator or a baseline has changed."""
    sources = sorted(file for folder in ("simulated", "baselines") for file in (HERE / folder).glob("*.py"))
    key = hashlib.sha256(b"".join(file.read_bytes() for file in sources)).hexdigest()[:12]
    file = cache / key / f"{drawn.seed}-{len(drawn.train.t)}.json"
    if not file.exists():
        linear = fit_linear(drawn.train.u, drawn.train.z).predict(drawn.test.u, drawn.test.z[:WARMUP])
        scores = [drawn.score(linear), drawn.score(true_equations.predict(drawn))]
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(scores))
    return Baselines(*json.loads(file.read_text()))


def ours(drawn: Rig, *, repairs: bool = True) -> Ours:
    # Imported here, so that the rigs and the baselines load without torch.
    import torch

    import torchph as ph

    train, test = drawn.train, drawn.test
    identify, start = ph.identify, time.perf_counter()
    try:
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings(action="ignore", category=ph.DataWarning))
            for name in () if repairs else REPAIRS:
                stack.enter_context(mock.patch(name, return_value=[]))
            model = identify(ph.Trajectory(t=train.t, u=train.u, z=train.z))
            seconds = time.perf_counter() - start
            warm_up = ph.Trajectory(t=test.t[:WARMUP], u=test.u[:WARMUP], z=test.z[:WARMUP])
            with torch.no_grad():
                run = ph.simulate(model, ph.initial_state(model, warm_up), test.t, test.u)
    except Exception as error:
        return Ours(math.inf, time.perf_counter() - start, f"{type(error).__name__}: {error}".splitlines()[0])
    delays = "/".join(f"{delay / (train.t[1] - train.t[0]):.1f}" for delay in model.delay.tolist())
    finding = f"{model.n_states} of {drawn.plant.family.states} states, delay {delays}"
    score = drawn.score(run.z.numpy())
    cost = score / ours(drawn, repairs=False).score if model.summary.repairs else 1.0
    return Ours(score if math.isfinite(score) else math.inf, seconds, finding, model.summary.causes, cost)


def summary(results: dict[int, tuple[Ours, Baselines]]) -> None:
    pairs = list(results.values())
    counted = {
        "Fits that raised": lambda own, _: math.isinf(own.score),
        "Over 10% worse than the linear model": lambda own, other: own.score > WORSE * other.linear,
        "Over twice the error of the true equations": lambda own, other: own.score > 2 * other.true,
        "Warned of or repaired": lambda own, _: own.causes,
    }
    column = f"Seeds {min(results)} to {max(results)}"
    for what, holds in counted.items():
        seeds = [seed for seed, pair in results.items() if holds(*pair)]
        record("simulated_rigs", what, {column: len(seeds)})
        print(f"  {seeds}")
    to_true, seconds = [own.score / other.true for own, other in pairs], [own.seconds for own, _ in pairs]
    figures = {
        "Error over that of the true equations: median, worst": [median(to_true), max(to_true)],
        "Error over the linear model's: median": median(own.score / other.linear for own, other in pairs),
        "Time, s: median, longest": [median(seconds), max(seconds)],
    }
    for what, figure in figures.items():
        record("simulated_rigs", what, {column: figure})
    print(f"Repairs multiplied an error by at most {max(own.repair_cost for own, _ in pairs):.2f}")


def seed_range(word: str) -> range:
    first, _, last = word.partition("-")
    return range(int(first), int(last or first) + 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=seed_range, default=[range(50)], help="such as 0-49 57 60")
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=FAMILIES, help="skip other families")
    parser.add_argument(
        "--cache", type=Path, default=Path("out/simulated_rigs"), help="a folder for the baselines' scores"
    )
    parser.add_argument("--baselines-only", action="store_true")
    options = parser.parse_args()
    seeds = [seed for stretch in options.seeds for seed in stretch if family_of(seed) in options.only]
    if not seeds:
        parser.error(f"No seed is left to run. Each family comes once in {len(FAMILIES)} seeds.")
    scores = " ".join(f"{name:>8}" for name in ("ours", "linear", "true", "floor"))
    print(f"seed {'family':20} {'rows':>5} {scores} {'time':>7}  found | wiring")
    results, gaps = {}, []
    for seed in seeds:
        drawn = rig(seed)
        other = baselines(drawn, options.cache)
        gaps.append((other.linear / other.true, other.true / drawn.floor))
        score, seconds, finding = "", "", ""
        if not options.baselines_only:
            own = ours(drawn)
            results[seed] = own, other
            score, seconds, finding = (
                f"{own.score:.4f}",
                f"{own.seconds:.1f} s",
                " ".join([own.finding, *own.causes]),
            )
        print(
            f"{seed:4} {drawn.family:20} {len(drawn.train.t):5} {score:>8} {other.linear:8.4f} "
            f"{other.true:8.4f} {drawn.floor:8.4f} {seconds:>7}  {finding} | {', '.join(drawn.traits)}",
            flush=True,
        )
    to_true, to_floor = map(median, zip(*gaps, strict=True))
    print(f"\nMedians: linear / true equations {to_true:.1f}, true equations / floor {to_floor:.2f}")
    if results:
        summary(results)


if __name__ == "__main__":
    main()
