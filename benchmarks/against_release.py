"""`identify` on measured rigs beside the last release, each fit in its own process with the cache warm."""

import argparse
import tempfile
from pathlib import Path
from statistics import geometric_mean

from benchmarks.long_oscillator import warm_cache
from benchmarks.measured import protocol
from benchmarks.measured.catalogue import BY_SENSORS, BY_STATES
from benchmarks.processes import in_fresh_process
from benchmarks.release import in_release
from benchmarks.rigs import figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with one folder of CSV files for each rig")
    parser.add_argument("--only", nargs="+", metavar="RIG")
    parser.add_argument("--states", action="store_true", help="the rigs whose states and order are given")
    options = parser.parse_args()
    rigs, versions = BY_STATES if options.states else BY_SENSORS, (in_release, in_fresh_process)
    times, errors = [], []
    for call in versions:
        call(warm_cache)
    for name in options.only or rigs:
        rig, data = rigs[name], options.data / name
        with tempfile.TemporaryDirectory() as out:
            old, new = (call(protocol.fit, rig, data / "train.csv", data, Path(out)) for call in versions)
        times.append(new.time.wall / old.time.wall)
        print(f"{name}: {new.time.wall:.3g} s, and the release {old.time.wall:.3g} s")
        for what, before in figures(rig, old.errors).items():
            errors.append((after := figures(rig, new.errors)[what]) / before)
            print(f"  {what}: error {after:.4g}, and the release {before:.4g}", flush=True)
    print(f"Ours over the release: time {geometric_mean(times):.3g}, error {geometric_mean(errors):.3g}")


if __name__ == "__main__":
    main()
