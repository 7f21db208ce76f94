"""Time and peak memory on long logs of a Duffing oscillator, each figure from its own process.

The report and the free runs use the model that was identified from the shortest log.
"""

import argparse
import tempfile
from itertools import pairwise
from pathlib import Path
from statistics import median_low

from benchmarks.long_oscillator import Cost, identify_cost, report_cost, simulate_cost, warm_cache
from benchmarks.measured.protocol import MODEL_FILE
from benchmarks.processes import in_fresh_process
from benchmarks.targets import judge

REPORT_ROWS = 30_000
# A run takes milliseconds, so the median of so many processes counts.
SIMULATIONS = 5
PARTS = {"identify": identify_cost, "simulate": simulate_cost, "report": report_cost}


def measured(part: str, rows: int, states: bool, model_file: Path) -> Cost:
    repeats = SIMULATIONS if part == "simulate" else 1
    cost = median_low(in_fresh_process(PARTS[part], rows, states, model_file) for _ in range(repeats))
    print(f"{part}, {rows:,} rows: {cost.seconds:.3g} s and {cost.gigabytes:.2f} GB", flush=True)
    return cost


def judge_growth(costs: dict[int, Cost]) -> None:
    for (few, small), (many, large) in pairwise(costs.items()):
        for what, before, after in zip(("time", "memory"), small, large, strict=True):
            judge(f"{what} for {many:,} rows over that for {few:,}", after / before, 1.1 * many / few)
    judge("peak GB", max(cost.gigabytes for cost in costs.values()), 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rows", nargs="+", type=int, default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--states", action="store_true", help="measure both states, in place of one sensor")
    options = parser.parse_args()
    sizes, states = sorted(set(options.rows)), options.states
    in_fresh_process(warm_cache)
    with tempfile.TemporaryDirectory() as folder:
        model_file, spare = Path(folder) / MODEL_FILE, Path(folder) / "spare.safetensors"
        first = {sizes[0]: measured("identify", sizes[0], states, model_file)}
        if "identify" in options.only:
            judge_growth(first | {rows: measured("identify", rows, states, spare) for rows in sizes[1:]})
        if "simulate" in options.only:
            judge_growth({rows: measured("simulate", rows, states, model_file) for rows in sizes})
        if "report" in options.only:
            judge("seconds", measured("report", REPORT_ROWS, states, model_file).seconds, 10)


if __name__ == "__main__":
    main()
