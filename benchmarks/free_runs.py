"""Free runs of identified models beside the compiled loop that one would write by hand for each rig."""

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchph as ph
from benchmarks import hand_written, stiff_motor
from benchmarks.measured import protocol
from benchmarks.measured.catalogue import BY_STATES, Rig
from benchmarks.measured.protocol import MODEL_FILE
from benchmarks.processes import timed
from benchmarks.record import record

_TURNS = 50


@torch.no_grad()
def by_turns(name: str, rig: Rig, model_file: Path, test: Path) -> tuple[float, float, int]:
    """Return our best time, the hand-written loop's, and its steps a row. Both meet the same busy spells."""
    model, log = ph.load(model_file), protocol.read(rig, test)
    ours = partial(ph.simulate, model, protocol.first_state(rig, model, log), log.t, log.u)
    x, u = ours().x, log.u[:, 0].numpy().copy() if rig.inputs else np.zeros(len(log))
    dx, step = model(x, log.u).numpy(), float(log.t.diff().median())
    theirs, substeps = hand_written.hand_run(hand_written.LAWS[name], x.numpy(), u, dx, step)
    times = [[timed(run)[1].wall for run in (ours, theirs)] for _ in range(_TURNS)]
    return *np.min(times, 0).tolist(), substeps


def free_runs(name: str, data: Path, folder: Path) -> None:
    if name in BY_STATES:
        protocol.fit(rig := BY_STATES[name], data / "train.csv", data, folder)
    else:
        rig, data = stiff_motor.RIG, folder
        stiff_motor.write_test_log(folder / "test.csv")
        stiff_motor.identify_into(folder / MODEL_FILE)
    for file in rig.targets:
        ours, theirs, substeps = by_turns(name, rig, folder / MODEL_FILE, data / f"{file}.csv")
        row = f"`{name}`" + file.removeprefix("test").replace("_", ", ")
        record("free_runs", row, {"Ours, ms": 1e3 * ours, "Times the hand-written loop": ours / theirs})
        print(f"  which takes {substeps} steps a row")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with one folder of CSV files for each rig")
    parser.add_argument("--only", nargs="+", choices=hand_written.LAWS, default=list(hand_written.LAWS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", ph.DataWarning)
    for name in options.only:
        with tempfile.TemporaryDirectory() as folder:
            free_runs(name, options.data / name, Path(folder))


if __name__ == "__main__":
    main()
