"""Free runs and `identify` beside the released commit, each in its own process with the cache warm.

The release works on one thread. Its time is the lesser of its wall and CPU times, so that a busy machine
does not count against it. Our times are wall times.
"""

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import torch

import torchph as ph
from benchmarks import hand_written, release, stiff_motor
from benchmarks.long_oscillator import warm_cache
from benchmarks.measured import protocol
from benchmarks.measured.catalogue import BY_STATES, Rig
from benchmarks.measured.protocol import MODEL_FILE
from benchmarks.processes import in_fresh_process, timed
from benchmarks.targets import judge

STIFF = "stiff_motor"
_TURNS = 50


def free_runs(name: str, data: Path, kept: Path, release_only: bool) -> None:
    """Both versions run the model that the release identified."""
    if name == STIFF:
        rig, data = stiff_motor.RIG, kept
        release.stiff_model(kept)
    else:
        rig = BY_STATES[name]
        release.fit(rig, data, kept)
    for file in rig.targets:
        test = data / f"{file}.csv"
        old = release.free_run(rig, test, kept)
        print(f"{name}, {file}\n  release: {min(old.time):.3g} s, error {shown(old.errors)}", flush=True)
        if release_only:
            continue
        new = in_fresh_process(protocol.timed_free_run, rig, kept / MODEL_FILE, test)
        print(f"  ours: {new.time.wall:.3g} s, error {shown(new.errors)}")
        ours, seconds, substeps = by_turns(name, rig, kept / MODEL_FILE, test)
        print(f"  by hand: {seconds:.3g} s with {substeps} steps a row, beside our {ours:.3g} s")
        judge("times sooner than the release", min(old.time) / new.time.wall, 30, least=True)
        judge("change of the error in %", 100 * np.abs(np.divide(new.errors, old.errors) - 1).max(), 1)
        judge("times the hand-written loop", ours / seconds, 10)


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


def fits(names: list[str], data: Path, kept: Path, release_only: bool) -> None:
    gains = []
    for name in names:
        rig, folder = BY_STATES[name], data / name
        old = release.fit(rig, folder, kept / name)
        before = np.concatenate(list(old.errors.values()))
        print(f"{name}\n  release: {min(old.time):.3g} s, error {shown(before)}", flush=True)
        if release_only:
            continue
        with tempfile.TemporaryDirectory() as out:
            if not gains:
                in_fresh_process(warm_cache)
            new = in_fresh_process(protocol.fit, rig, folder / "train.csv", folder, Path(out))
        after = np.concatenate(list(new.errors.values()))
        gains.append(min(old.time) / new.time.wall)
        print(f"  ours: {new.time.wall:.3g} s, error {shown(after)}; {gains[-1]:.3g} times sooner")
        judge("largest growth of an error in %", 100 * (after / before - 1).max(), 15)
    if gains:
        print(f"Over {len(gains)} rigs")
        judge("times sooner, as a geometric mean", geometric_mean(gains), 4, least=True)


def shown(errors: list[float] | np.ndarray) -> str:
    return ", ".join(f"{error:.4g}" for error in errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with one folder of CSV files for each rig")
    parser.add_argument(
        "--parts", nargs="+", choices=["simulate", "identify"], default=["simulate", "identify"]
    )
    parser.add_argument("--only", nargs="+", choices=[*BY_STATES, STIFF], default=[*BY_STATES, STIFF])
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep and reuse the release's results")
    parser.add_argument("--release-only", action="store_true", help="only fill the folder of --keep")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ph.DataWarning)
    with tempfile.TemporaryDirectory() as scratch:
        kept = options.keep or Path(scratch)
        if "simulate" in options.parts:
            print("Free runs of the same saved model")
            for name in (name for name in options.only if name in hand_written.LAWS):
                free_runs(name, options.data / name, kept / name, options.release_only)
        if "identify" in options.parts:
            print("identify with the same arguments")
            fits(
                [name for name in options.only if name in BY_STATES], options.data, kept, options.release_only
            )


if __name__ == "__main__":
    main()
