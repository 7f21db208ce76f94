"""`torchph identify`: logs become a model and a report."""

import os
import shutil
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from textwrap import indent

from torchph.cli.console import Progress, plain_warnings, progress_bar, say, say_table, warn
from torchph.cli.reading import MODEL_FILE, in_model_terms, model_file, read_log_for, read_model
from torchph.cli.results import require_writable, staging
from torchph.data.headers import MissingColumn
from torchph.data.matching import matched
from torchph.data.reading import read_log, read_samples, split_sheet
from torchph.data.samples import Samples, joined
from torchph.data.trajectory import Trajectory
from torchph.errors import SimulationError
from torchph.identification import identify
from torchph.model import PortHamiltonian, save
from torchph.model.findings import Repair
from torchph.report.equations import printed_equations
from torchph.report.page import REPORT_FILES, report_files, write_report
from torchph.report.scores import Comparison, compare, score_rows
from torchph.simulation.threads import one_thread

# A file as the user named it, "train" or "test", and what it holds.
_File = tuple[str, str, Samples | Trajectory]


@one_thread()
def run(options: Namespace) -> None:
    roles = [(path, "train") for path in options.logs] + [(options.test, "test")] * (options.test is not None)
    written = [MODEL_FILE, *report_files(len(options.logs), tested=options.test is not None)]
    inputs = [split_sheet(path)[0] for path, _ in roles]
    if start := options.start and read_model(options.start):
        inputs.append(model_file(options.start))
    require_writable([options.out / name for name in written], inputs)
    with plain_warnings() as doubts, progress_bar() as progress:
        progress("reading", 0)
        files = _in_the_same_units([(path, role, _read(path, role, options, start)) for path, role in roles])
        _check(files, options.warmup)
        given = {"hidden": options.hidden, "delay": options.delay, "start": start}
        model = identify(
            _joined([data for _, role, data in files if role == "train"]),
            angles=options.angle,
            hold=None if options.hold == "auto" else options.hold,
            input_map={"auto": None, "on": True, "off": False}[options.input_map],
            progress=progress,
            **{key: value for key, value in given.items() if value is not None},
        )
        comparisons, verdict = _write(model, files, options, doubts, progress)
        for comparison in comparisons:
            for note in comparison.notes:
                warn(f"{comparison.source}: {note}", "scoring")
    if model.summary and (summary := str(replace(model.summary, warnings=()))):
        say(f"{summary}\n")
    say(f"Equations\n{indent(printed_equations(model), '  ')}\n")
    say_table(score_rows(comparisons))
    say("\n  ".join(["\nVerdict", *verdict]))
    say(f"\nModel:  {options.out / MODEL_FILE}\nReport: {options.out / 'report.html'}")
    if failed := next((comparison for comparison in comparisons if comparison.failure), None):
        raise SimulationError(
            f"{failed.source}: {failed.failure} The model and the report were still written."
        )


def _read(path: str, role: str, options: Namespace, start: PortHamiltonian | None) -> Samples | Trajectory:
    if start is not None:
        if not (options.state or options.sensor or options.output):
            return read_log_for(start, path, options.time, options.dt)
        if not (options.time or options.dt):
            clock = {"dt": start.names.dt} if start.names.dt else {"time": start.names.time}
            options = Namespace(**vars(options) | clock)
        options.input = options.input or start.names.inputs
        return in_model_terms(_read_log(path, options), start, path)
    if not options.derivative:
        return _read_log(path, options)
    if role == "test" and (options.time or options.dt):
        # A free run is the harder test, wherever the rows allow one.
        with suppress(ValueError):
            return _read_log(path, options)
    samples = read_samples(path, derivatives=options.derivative, **_columns(options))
    samples.names = replace(samples.names, time=options.time or samples.names.time)
    return samples


def _columns(options: Namespace) -> dict[str, list[str]]:
    return {"states": options.state, "inputs": options.input, "outputs": options.output}


def _read_log(path: str, options: Namespace) -> Trajectory:
    try:
        return read_log(path, time=options.time, dt=options.dt, sensors=options.sensor, **_columns(options))
    except MissingColumn as error:
        hint = " If it has no column of times, give --dt." if error.name == options.time else ""
        raise ValueError(f"{error}{hint}") from None


def _in_the_same_units(files: list[_File]) -> list[_File]:
    """Convert each signal to the unit of the first file that states one."""
    names, converted = files[0][2].names, []
    for path, role, data in files:
        converted.append((path, role, matched(data, names, what=path, owner="an earlier file")))
        names = replace(names, units=converted[-1][2].names.units)
    return converted


def _check(files: list[_File], warmup: int | None) -> None:
    for path, role, data in files:
        if isinstance(data, Trajectory) and len(data) <= max(warmup or 0, 1):
            need = f"--warmup {warmup} leaves none to score" if warmup else "a log needs at least two"
            raise ValueError(f"{path} has too few rows ({len(data)}): {need}.")
        if role == "test" and any(_same_readings(data, other) for _, _, other in files[:-1]):
            warn(
                f"{path} is also a training file, so its score says nothing of new data.", "test_is_training"
            )


def _same_readings(one: Samples | Trajectory, other: Samples | Trajectory) -> bool:
    pairs = ((getattr(one, name, None), getattr(other, name, None)) for name in ("x", "z"))
    return any(a is not None and b is not None and a.numel() and a.equal(b) for a, b in pairs)


def _joined(files: list[Samples | Trajectory]) -> Samples | list[Trajectory]:
    if logs := [data for data in files if isinstance(data, Trajectory)]:
        return logs
    return joined([data for data in files if isinstance(data, Samples)])


def _write(
    model: PortHamiltonian, files: list[_File], options: Namespace, doubts: list[str], progress: Progress
) -> tuple[list[Comparison], list[str]]:
    """Write the model and its report, and return the scores and the verdict."""
    folder: Path = options.out
    # The fit was the long part, so its model is put in plain sight first, in case the process is killed.
    spare = _spare_file(folder)
    save(model, spare)
    try:
        labels, comparisons, ahead = _labels([path for path, _, _ in files]), [], options.ahead
        for i, (path, role, data) in enumerate(files):
            progress(f"scoring {labels[path]}", i / len(files))
            scored = partial(compare, source=labels[path], role=role, repairs=_repairs(model, files, i))
            comparisons.append(scored(model, data, warmup=options.warmup, ahead=ahead))
            # Scores compare only if they look equally far ahead.
            ahead = comparisons[-1].ahead or ahead
        doubts = [_relabelled(doubt, labels) for doubt in doubts]
        with staging(folder, REPORT_FILES) as scratch:
            verdict = write_report(scratch, model, comparisons, warnings=doubts, progress=progress)
            shutil.copyfile(spare, scratch / MODEL_FILE)
    except BaseException:
        say(f"The report was not finished, but the new model is in {spare}.", error=True)
        # An earlier model stays, since the earlier report describes it.
        if not os.path.lexists(folder / MODEL_FILE):
            with staging(folder) as scratch:
                shutil.copyfile(spare, scratch / MODEL_FILE)
        raise
    spare.unlink()
    return comparisons, verdict


def _spare_file(folder: Path) -> Path:
    """Return a name that is free, and that no command will ever replace or remove."""
    names = (f"model-without-report{f'-{k}' * (k > 1)}.safetensors" for k in count(1))
    return next(folder / name for name in names if not os.path.lexists(folder / name))


def _labels(paths: list[str]) -> dict[str, str]:
    """Return what the report calls each file. It may be mailed, so it shows no folder outside this one."""
    labels: dict[str, str] = {}
    for path in dict.fromkeys(paths):
        file, sheet = split_sheet(path)
        name = file.name + (f"#{sheet}" if sheet else "") if file.anchor or ".." in file.parts else path
        numbered = (name + f" ({k})" * (k > 1) for k in count(1))
        labels[path] = next(label for label in numbered if label not in labels.values())
    return labels


def _relabelled(text: str, labels: dict[str, str]) -> str:
    for path in sorted(labels, key=len, reverse=True):
        if labels[path] != path:
            file = split_sheet(path)[0]
            text = text.replace(path, labels[path]).replace(str(file), file.name)
    return text


def _repairs(model: PortHamiltonian, files: list[_File], number: int) -> list[Repair]:
    """Return what the fit left out of one file, in that file's own rows."""
    _, role, data = files[number]
    if role != "train" or model.summary is None:
        return []
    if isinstance(data, Trajectory):
        return [repair for repair in model.summary.repairs if repair.log == number]
    # The files of samples were fitted as one table.
    before = sum(len(other) for _, _, other in files[:number])
    return [
        repair._replace(rows=[(max(a - before, 0), b - before) for a, b in repair.rows if b > before])
        for repair in model.summary.repairs
    ]
