"""`identify` on measured rigs beside the last release, each fit in its own process with the cache warm.

Ours is the fit that `rigs` left in the same folder. The release's is kept there too, and made if it is not.
"""

import argparse
import pickle
from pathlib import Path
from statistics import geometric_mean

from benchmarks.long_oscillator import warm_cache
from benchmarks.measured import protocol
from benchmarks.measured.catalogue import BY_SENSORS, BY_STATES, SCALED
from benchmarks.measured.protocol import FIT_FILE
from benchmarks.record import record
from benchmarks.release import COMMIT, in_release
from benchmarks.rigs import figures, folder_of


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with one folder of CSV files for each rig")
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    options = parser.parse_args()
    groups = {
        "Rigs that it was developed on": {
            n: r for n, r in BY_SENSORS.items() if n not in SCALED and not r.horizon
        },
        "The same, with states given": BY_STATES,
        "Rigs that were new to it": SCALED,
    }
    in_release(warm_cache)
    for title, rigs in groups.items():
        times, errors = [], []
        for name, rig in rigs.items():
            data, theirs = options.data / name, folder_of(options.out / COMMIT, name, rig)
            if not (theirs / FIT_FILE).exists():
                in_release(protocol.fit, rig, data / "train.csv", data, theirs)
            if (ours := folder_of(options.out, name, rig) / FIT_FILE).exists():
                old, new = (pickle.loads(file.read_bytes()) for file in (theirs / FIT_FILE, ours))
                before, after = (list(figures(rig, fit.errors).values()) for fit in (old, new))
                times.append(new.time.cpu / old.time.cpu)
                errors.append(geometric_mean(after) / geometric_mean(before))
                print(
                    f"{name}: error {errors[-1]:.2f}, CPU time {times[-1]:.2f} of {old.time.cpu:.0f} s",
                    flush=True,
                )
        if times:
            cells = {"Rigs": len(times), "Error": geometric_mean(errors), "Worst error": max(errors)}
            record("against_release", title, cells | {"CPU time": geometric_mean(times)})


if __name__ == "__main__":
    main()
