"""`torchph next-experiment`: the commands that would teach the most, as a CSV file."""

import shlex
from argparse import Namespace

import numpy as np

from torchph.cli.console import progress_bar, say
from torchph.cli.reading import model_file, read_model
from torchph.cli.results import require_csv, staging, write_csv
from torchph.data.units import split_unit
from torchph.design import next_experiment


def run(options: Namespace) -> None:
    require_csv(options.out, [file := model_file(options.model)])
    model = read_model(file)
    names, limits = model.names, dict(options.limit)
    if strangers := [name for name in limits if name not in names.inputs]:
        inputs = ", ".join(names.inputs) or "none"
        raise ValueError(f"--limit names {strangers[0]!r}, but the model's inputs are: {inputs}.")
    if free := [name for name in names.inputs if name not in limits]:
        raise ValueError(f"Every input needs its limits. Add --limit '{free[0]}=LOW:HIGH'.")
    if (dt := options.dt or names.dt) is None:
        raise ValueError(f"Give --dt, the time between rows, in the units of {names.time}.")
    t, (low, high) = dt * np.arange(options.rows), np.transpose([limits[name] for name in names.inputs])
    with progress_bar() as progress:
        progress("designing", 0)
        u = next_experiment(model, t, limits=(low, high))
    rounded = np.char.mod("%.8g", u.numpy()).astype(float)
    header = [
        f"{name} ({unit})" if (unit := names.unit(name)) and not split_unit(name)[1] else name
        for name in (names.time, *names.inputs)
    ]
    with staging(options.out.parent) as scratch:
        columns = [[f"{time:.15g}" for time in t], *rounded.clip(low, high).T.tolist()]
        write_csv(scratch / options.out.name, dict(zip(header, columns, strict=True)))
    say(f"Wrote {len(t)} rows to {options.out}")
    preview = ["torchph", "simulate", str(options.model), str(options.out), "--from-rest", "--out", "run.csv"]
    say(f"Only the commands are bounded. To see the states that they bring:\n\n  {shlex.join(preview)}")
