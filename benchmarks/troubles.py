"""`identify` on troubled logs, which it must repair or warn of. `simulated_rigs` has the clean ones.

An error is that of a free run over a fresh test, as a share of the spread, for the worst state.
"""

import argparse
import math
import warnings

import torch

import torchph as ph
from benchmarks.record import record
from benchmarks.troubled_logs import CAUSES, REPAIRABLE, Case, clean


@torch.no_grad()
def outcome(case: Case) -> tuple[float, tuple[str, ...]]:
    """Return the error and the causes of the fit's warnings."""
    model, test = ph.identify(case.logs, **case.options), case.test
    try:
        misses = ph.simulate(model, test.x[0], test.t, test.u).x - test.x
    except ph.SimulationError:
        return math.inf, model.summary.causes
    return float((misses.square().mean(0).sqrt() / test.x.std(0, correction=0)).max()), model.summary.causes


def troubled(seed: int) -> None:
    usual, _ = outcome(clean(seed))
    record("troubles", "`clean`", {"Error, %": 100 * usual})
    for trouble in REPAIRABLE:
        error, causes = outcome(trouble(seed))
        record("troubles", f"`{trouble.__name__}`", {"Error over the clean one": error / usual})
        print(f"  warnings: {list(causes)}")
    for trouble, cause in CAUSES.items():
        error, causes = outcome(trouble(seed))
        print(f"  {trouble.__name__} {list(causes)}, error {error:.3g}; target {cause}: ", end="")
        print("met" if cause in causes else "MISSED")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the troubled logs")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ph.DataWarning)
    troubled(options.seed)


if __name__ == "__main__":
    main()
