"""The commands' options, and the checks that need no file."""

import csv
import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path

from torchph import __version__

_FORMATS = "a text table, or an xlsx, mat, NumPy, HDF5 or Parquet file; 'BOOK.xlsx#SHEET' picks a sheet"


def parse(words: list[str]) -> Namespace:
    """Return the options, or exit with status 2 and the usage."""
    parser = ArgumentParser(
        prog="torchph",
        description="Learn passive port-Hamiltonian models from measured logs.",
        epilog="Start with 'torchph demo'. Each command has its own --help.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchph {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> ArgumentParser:
        description = f"{purpose[0].upper()}{purpose[1:]}."
        return commands.add_parser(name, help=purpose, description=description, allow_abbrev=False)

    demo = command("demo", "identify the paper's nonlinear circuit and draw its figures")
    demo.add_argument("--out", type=_path, default="out/demo", metavar="DIR", help="default: %(default)s")
    identify = command("identify", "fit a model to logs, and write it with a report")
    _identify_options(identify)
    _simulate_options(simulate := command("simulate", "run a model under the inputs of a log"))
    _check_options(command("check", "say whether the rig has changed since the model was made"))
    _experiment_options(command("next-experiment", "design the commands that would teach the most"))
    export = command("export", "write a model as C code, as an FMU or as LaTeX equations")
    _export_options(export)
    command("fit", "train with Lightning from a config file")
    options = parser.parse_args(words)
    if options.command == "identify" and (problem := _conflict(options)):
        identify.error(problem)
    if options.command == "export" and options.to != "c" and (options.dt or options.single):
        export.error("--dt and --single need --to c")
    if options.command == "simulate" and options.from_rest and options.ahead:
        simulate.error("forecasts need readings, so leave --ahead or --from-rest out")
    return options


def _identify_options(parser: ArgumentParser) -> None:
    parser.add_argument("logs", nargs="+", metavar="LOG", help=_FORMATS)
    parser.add_argument(
        "--out", type=_path, required=True, metavar="DIR", help="where model.safetensors and report.html go"
    )
    parser.add_argument(
        "--start",
        type=_path,
        metavar="MODEL|EQUATIONS.yaml",
        help="fit this model's constants and add what it lacks; the columns then default to its names",
    )
    _clock_options(parser, "the column of times: numbers, Unix time or date stamps")
    for flag, purpose in {
        "--sensor": "readings of any kind, which need be neither states nor outputs",
        "--state": "the measured states",
        "--input": "the inputs",
        "--output": "the ports' outputs, one for each input: their product is a power",
        "--derivative": "dx/dt of each state, if it was measured; rows are then samples and need no time",
        "--angle": "the states that are angles in radians; the model is periodic in them",
    }.items():
        parser.add_argument(flag, type=_names, action="extend", default=[], metavar="A,B", help=purpose)
    parser.add_argument(
        "--hidden",
        type=_order,
        metavar="K|auto",
        help="add K unmeasured states, or find their number (default: auto with --sensor, else if needed)",
    )
    parser.add_argument(
        "--delay",
        type=_delay,
        metavar="T|auto",
        help="the dead time of the inputs, in the units of time (default: found from the data)",
    )
    parser.add_argument(
        "--hold",
        choices=("auto", "zero", "linear", "cubic"),
        default="auto",
        help="how the input moves between rows (default: chosen from the data)",
    )
    parser.add_argument(
        "--input-map",
        choices=("auto", "on", "off"),
        default="auto",
        help="learn a map from the command to the port's input (default: if it helps)",
    )
    parser.add_argument(
        "--test", metavar="FILE", help="a file to score the model on; it has no part in the fit"
    )
    parser.add_argument(
        "--warmup",
        type=_count,
        metavar="ROWS",
        help="when scoring, the rows that set the first state and are not scored "
        "(default: 0 without hidden states, else 50, or more for many)",
    )
    _ahead_option(parser, "score")


def _simulate_options(parser: ArgumentParser) -> None:
    _model_option(parser)
    parser.add_argument("log", metavar="LOG", help=_FORMATS)
    parser.add_argument("--out", type=_path, required=True, metavar="RUN.csv", help="the CSV file to write")
    _clock_options(parser)
    start = parser.add_mutually_exclusive_group()
    start.add_argument(
        "--from-rest", action="store_true", help="start at rest under no command; the log needs no readings"
    )
    start.add_argument(
        "--warmup",
        type=_count,
        metavar="ROWS",
        help="estimate the first state from this many rows (default: 1 without hidden states, else 50, or "
        "more for many)",
    )
    _ahead_option(parser, "write")


def _ahead_option(parser: ArgumentParser, verb: str) -> None:
    purpose = f"{verb} forecasts so many rows ahead, or with 0 a free run (default: 0, unless it is unstable)"
    parser.add_argument("--ahead", type=_count, metavar="ROWS", help=purpose)


def _check_options(parser: ArgumentParser) -> None:
    parser.epilog = "The exit status is 3 if the rig has changed."
    _model_option(parser)
    parser.add_argument("logs", nargs="+", metavar="LOG", help=_FORMATS)
    _clock_options(parser)


def _experiment_options(parser: ArgumentParser) -> None:
    _model_option(parser)
    parser.add_argument("--out", type=_path, required=True, metavar="COMMANDS.csv", help="the file to write")
    parser.add_argument("--rows", type=_count, required=True, help="the length of the experiment")
    parser.add_argument(
        "--dt", type=_step, metavar="STEP", help="the time between rows (default: the model's)"
    )
    parser.add_argument(
        "--limit",
        type=_limit,
        action="append",
        required=True,
        metavar="INPUT=LOW:HIGH",
        help="the range of a command, in the model's units; give one for each input",
    )


def _export_options(parser: ArgumentParser) -> None:
    _model_option(parser)
    parser.add_argument(
        "--to",
        choices=("c", "fmu", "latex"),
        required=True,
        help="write NAME.c and NAME.h, NAME.fmu or NAME.tex",
    )
    parser.add_argument(
        "--dt",
        type=_step,
        metavar="STEP",
        help="C with a step of this length and of fixed cost, the delay's buffer and an observer",
    )
    parser.add_argument("--single", action="store_true", help="C that uses float only")
    parser.add_argument("--out", type=_path, required=True, metavar="DIR", help="where the files go")
    parser.add_argument(
        "--name",
        type=_identifier,
        default="model",
        help="the name of the files, and the prefix of the C functions (default: %(default)s)",
    )


def _model_option(parser: ArgumentParser) -> None:
    purpose = "a model.safetensors file, its folder, or a YAML file of equations"
    parser.add_argument("model", type=_path, metavar="MODEL", help=purpose)


def _clock_options(
    parser: ArgumentParser, purpose: str = "the column of times (default: the model's)"
) -> None:
    clock = parser.add_mutually_exclusive_group()
    clock.add_argument("--time", type=_name, metavar="NAME", help=purpose)
    clock.add_argument("--dt", type=_step, metavar="STEP", help="the time between rows, if no column has it")


def _conflict(options: Namespace) -> str | None:
    if options.start:
        fixed = [flag for flag in ("derivative", "hidden", "angle") if getattr(options, flag)]
        return (
            f"--start fixes the states and needs a log over time, so leave --{fixed[0]} out"
            if fixed
            else None
        )
    if not (options.derivative or options.time or options.dt):
        return "give --time, the column of times, or --dt, the time between rows"
    if options.sensor and not options.state and options.hidden == 0:
        return "--hidden 0 leaves the model no state, so leave it out or give --state"
    if not options.state and not options.sensor and not (options.output and options.hidden):
        return "give --sensor or --state, or else --output with --hidden K for a log that measures no state"
    for flag in ("hidden", "sensor", "delay"):
        if options.derivative and getattr(options, flag):
            return f"--{flag} needs a log over time, so leave --derivative out"
    if options.delay and not options.input:
        return "--delay needs --input"
    if strangers := [name for name in options.angle if name not in options.state]:
        return f"--angle {strangers[0]} is not among the states: {', '.join(options.state)}"
    if options.input_map == "on" and not options.input:
        return "--input-map on needs --input"
    return None


def _name(text: str) -> str:
    # Under an ASCII locale, Python hands over the bytes of other letters undecoded.
    name = text.encode(errors="surrogateescape").decode(errors="replace").strip()
    if not name:
        raise ArgumentTypeError("a column's name is empty")
    return name


def _names(text: str) -> list[str]:
    return [_name(name) for name in next(csv.reader([text], skipinitialspace=True)) or [""]]


def _identifier(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", text):
        raise ArgumentTypeError(f"expected a letter, then ASCII letters, digits or underscores, not {text!r}")
    return text


def _path(text: str) -> Path:
    if not text:
        raise ArgumentTypeError("the path is empty")
    return Path(text)


def _count(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"expected a whole number that is not negative, not {text!r}")
    return int(text)


def _order(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise ArgumentTypeError(f"expected auto or a whole number that is not negative, not {text!r}")
    return text if text == "auto" else int(text)


def _delay(text: str) -> float | None:
    if text == "auto":
        return None
    if not 0 <= (delay := _number(text)) < math.inf:
        raise ArgumentTypeError(f"expected auto or a time that is not negative, not {text!r}")
    return delay


def _step(text: str) -> float:
    if not 0 < (step := _number(text)) < math.inf:
        raise ArgumentTypeError(f"expected a positive number such as 0.01, not {text!r}")
    return step


def _limit(text: str) -> tuple[str, tuple[float, float]]:
    name, _, bounds = text.rpartition("=")
    low, _, high = map(_number, bounds.partition(":"))
    if not name or not -math.inf < low <= high < math.inf:
        raise ArgumentTypeError(f"expected INPUT=LOW:HIGH, such as voltage=-6:12, not {text!r}")
    return _name(name), (low, high)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
