"""Time and peak memory on long logs of a Duffing oscillator, each figure from its own process.

The report and the free runs use the model that was identified from the shortest log.
"""

import argparse
import tempfile
from pathlib import Path
from statistics import median_low

from benchmarks.long_oscillator import identify_cost, report_cost, simulate_cost, warm_cache
from benchmarks.measured.protocol import MODEL_FILE
from benchmarks.processes import in_fresh_process
from benchmarks.record import record

REPORT_ROWS = 30_000
# A run takes milliseconds, so the median of so many processes counts.
SIMULATIONS = 5
PARTS = {"identify": identify_cost, "simulate": simulate_cost, "report": report_cost}


def measured(part: str, rows: int, states: bool, model_file: Path) -> None:
    repeats = SIMULATIONS if part == "simulate" else 1
    cost = median_low(in_fresh_process(PARTS[part], rows, states, model_file) for _ in range(repeats))
    row = f"{rows:,}" + ", both states measured" * states
    record("long_logs", row, {f"{part}, s": cost.seconds, f"{part}, GB": cost.gigabytes})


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
        measured("identify", sizes[0], states, model_file)
        for part in options.only:
            for rows in {"identify": sizes[1:], "simulate": sizes, "report": [REPORT_ROWS]}[part]:
                measured(part, rows, states, spare if part == "identify" else model_file)


if __name__ == "__main__":
    main()
