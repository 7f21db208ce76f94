"""`identify` on measured rigs, told only which columns are inputs and sensors.

An error is the RMS error of one free run over a test file, after its warm-up. Each fit has its own process.
"""

import argparse
import math
import tempfile
from functools import partial
from pathlib import Path
from statistics import fmean, median

from benchmarks.measured import protocol
from benchmarks.measured.catalogue import BY_SENSORS, BY_STATES, Rig
from benchmarks.measured.protocol import BAND_LEVEL, MODEL_FILE, Errors, Trust
from benchmarks.measured.rivals import jax_errors, linear_errors
from benchmarks.processes import Failed, in_fresh_process
from benchmarks.record import record

DROPPED_SHARE = 0.05
STEADY_FACTOR = 1.5
# The range for the median share of test rows in the band, and the error that must come with a warning.
COVERED, POOR = (0.85, 0.97), 0.3
SHORT_ROWS, SHORT_SECONDS, LONG_SECONDS, GIGABYTES = 2000, 30, 180, 2


def figures(rig: Rig, errors: Errors) -> dict[str, float]:
    """Return one error for each of the rig's targets, by a label."""
    labelled = {}
    for file, targets in rig.targets.items():
        if len(targets) == 1:
            labelled[file] = fmean(errors[file])
        else:
            labelled |= {f"{file}, {name}": e for name, e in zip(rig.readings, errors[file], strict=True)}
    return labelled


def keep(name: str, rig: Rig, errors: dict[str, float], who: str, **more: object) -> None:
    """Record the errors in the column `who`, and on the rig's first row the other cells."""
    for what, error in errors.items():
        row = ", ".join(filter(None, [f"`{name}`", what.removeprefix("test").strip("_, "), rig.unit]))
        record("rigs" if rig.hidden is None else "rigs_by_states", row, {who: error} | more)
        more = {}


def folder_of(out: Path, name: str, rig: Rig) -> Path:
    return out / (name if rig.hidden is None else f"{name}_by_states")


def beside(figure: float, target: float | None, unit: str) -> str:
    verdict = "" if target is None else f" (target {target:g}: {'met' if figure <= target else 'MISSED'})"
    return f"{figure:.3g} {unit}".strip() + verdict


def fitted(name: str, rig: Rig, train: Path, options: argparse.Namespace) -> dict[str, float] | None:
    """Fit and print. Return the errors, or None if the fit or a run raised."""
    rows, tests = len(train.read_text().splitlines()) - 1, options.data / name
    label = name if train.parent == tests else f"{name}_dropped"
    try:
        fit = in_fresh_process(
            protocol.fit, rig, train, tests, folder_of(options.out, label, rig), options.command_line
        )
    except Failed as failure:
        print(f"{label}: RAISED {failure}", flush=True)
        return None
    seconds = beside(fit.time.wall, SHORT_SECONDS if rows <= SHORT_ROWS else LONG_SECONDS, "s")
    print(f"{label}: {rows:,} rows, {fit.states} states, {seconds}, {beside(fit.gigabytes, GIGABYTES, 'GB')}")
    errors = figures(rig, fit.errors)
    targets = [target for file in rig.targets.values() for target in file]
    for (what, error), target in zip(errors.items(), targets, strict=True):
        print(f"  {what}: {beside(error, target, rig.unit)}", flush=True)
    if label != name:
        keep(name, rig, errors, "Without the first 5%")
    elif not options.command_line:
        keep(name, rig, errors, "Ours", **{"CPU time, s": fit.time.cpu, "States": fit.states})
    return errors


def trusted(name: str, rig: Rig, options: argparse.Namespace) -> list[Trust]:
    """Print and return, for each test file, the band's coverage and the warnings of the saved model."""
    found = []
    for file in rig.targets:
        files = folder_of(options.out, name, rig) / MODEL_FILE, options.data / name / f"{file}.csv"
        try:
            found.append(one := in_fresh_process(protocol.trust, rig, *files))
        except Failed as failure:
            print(f"  {file}: the band RAISED {failure}", flush=True)
            found.append(Trust(0.0, math.inf, []))
            continue
        print(
            f"  {file}: {one.relative:.1%} of the spread, {one.covered:.0%} in the {BAND_LEVEL:.0%} band, "
            f"warnings: {', '.join(one.causes) or 'none'}",
            flush=True,
        )
    return found


def judge_trust(rigs: dict[str, list[Trust]]) -> None:
    share = median(fmean(one.covered for one in files) for files in rigs.values())
    verdict = "met" if COVERED[0] <= share <= COVERED[1] else "MISSED"
    print(f"Median share in the band: {share:.1%} (target {COVERED[0]:.0%} to {COVERED[1]:.0%}: {verdict})")
    record("trust", "Test rows in the 90% band, %: median over the rigs", {"Figure": 100 * share})
    every = [one for files in rigs.values() for one in files]
    record("trust", "The same, on the worst test file", {"Figure": 100 * min(f.covered for f in every)})
    poor = [name for name, files in rigs.items() if min(f.covered for f in files) < 0.6]
    record("trust", "Rigs on which the band holds under 60%", {"Figure": poor or "none"})
    silent = [name for name, files in rigs.items() if any(f.relative > POOR and not f.causes for f in files)]
    verdict = f"{', '.join(silent)} (target none: MISSED)" if silent else "none (target none: met)"
    print(f"Rigs with an error over {POOR:.0%} of the spread and no warning: {verdict}")


def change_on_dropping(
    name: str, rig: Rig, whole: dict[str, float] | None, options: argparse.Namespace
) -> float:
    """Fit again without the first rows, and return the largest factor by which an error moves."""
    header, *rows = (options.data / name / "train.csv").read_text().splitlines(keepends=True)
    with tempfile.TemporaryDirectory() as folder:
        train = Path(folder) / "train.csv"
        train.write_text("".join([header, *rows[round(DROPPED_SHARE * len(rows)) :]]))
        dropped = fitted(name, rig, train, options)
    if not whole or not dropped:
        return math.inf
    factor = max(max(whole[what] / dropped[what], dropped[what] / whole[what]) for what in whole)
    print(f"  changed by a factor of {beside(factor, STEADY_FACTOR, '')}", flush=True)
    return factor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with one folder of CSV files for each rig")
    parser.add_argument("--only", nargs="+", metavar="RIG")
    parser.add_argument(
        "--states", action="store_true", help="the five rigs whose states and order are given"
    )
    parser.add_argument("--drop", action="store_true", help="fit again without the first 5%% of the log")
    parser.add_argument("--command-line", action="store_true", help="run `torchph identify`, with its report")
    parser.add_argument("--linear", action="store_true", help="fit the linear baseline instead")
    parser.add_argument(
        "--jax", type=Path, metavar="PYTHON", help="fit jax-sysid instead, with this interpreter"
    )
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"), help="a folder for the models")
    options = parser.parse_args()
    rigs = BY_STATES if options.states else BY_SENSORS
    for name in (names := options.only or list(rigs)):
        if name not in rigs:
            parser.error(
                f"{name} is not among {', '.join(rigs)}. --states switches between two sets of rigs."
            )
        if not (options.data / name / "train.csv").exists():
            parser.error(f"{options.data} has no {name}/train.csv. Choose other rigs with --only.")
    changes: dict[str, float] = {}
    trust: dict[str, list[Trust]] = {}
    for name in names:
        rig, folder = rigs[name], options.data / name
        if options.linear or options.jax:
            rival = partial(jax_errors, python=options.jax) if options.jax else linear_errors
            errors, seconds = rival(rig, folder / "train.csv", folder)
            who = "jax-sysid" if options.jax else "Linear"
            keep(name, rig, figures(rig, errors), who, **{f"{who}, s": seconds})
            continue
        whole = fitted(name, rig, folder / "train.csv", options)
        # The belt drive's two records are one rig.
        key = "ced" if name.startswith("ced_") else name
        if whole and rig.horizon is None:
            trust.setdefault(key, []).extend(trusted(name, rig, options))
        if options.drop:
            changes[key] = max(changes.get(key, 1.0), change_on_dropping(name, rig, whole, options))
    if trust and not options.states:
        judge_trust(trust)
    if changes:
        steady = sum(factor < STEADY_FACTOR for factor in changes.values())
        print(f"{steady} of {len(changes)} rigs change by under a factor of {STEADY_FACTOR} (target 8 of 10)")


if __name__ == "__main__":
    main()
