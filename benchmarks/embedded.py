"""The C observer and the FMU, held to `Observer` and `simulate` on the start of a log.

python -m benchmarks.embedded [--parts observer fmu] [--rigs DATA MODEL...]

Without --rigs it takes the textbook rigs. DATA has a folder with train.csv for each measured rig, and a MODEL
is RIG.safetensors or RIG/model.safetensors.
"""

import argparse
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import torchph as ph
from benchmarks import exported, textbook
from benchmarks.measured.catalogue import BY_STATES
from benchmarks.measured.protocol import rows_ahead
from benchmarks.record import record
from torchph.cli.reading import read_log_for
from torchph.export.fmu import fmu_archive
from torchph.export.signals import column_names

ROWS = 400
# The model is compiled apart, so that the loop cannot be optimised away. The best of many passes counts.
_STOPWATCH = """
#include <stdio.h>
#include <time.h>
#include "model.h"
static const %s rows[][%d] = {%s};
int main(void)
{
    static model_observer observer;
    const int count = sizeof rows / sizeof *rows, u = MODEL_N_MEASURED, z = u + MODEL_N_INPUTS;
    double best = 1e9;
    for (int pass = 0; pass < 30; pass++) {
        const clock_t start = clock();
        model_observer_start(&observer);
        for (int k = 0; k < count; k++) model_observe(&observer, rows[k], rows[k] + u, NULL, rows[k] + z);
        const double seconds = (double)(clock() - start) / CLOCKS_PER_SEC / count;
        best = seconds < best ? seconds : best;
    }
    printf("%%g", best);
    return 0;
}
"""


def step_time(folder: Path, log: ph.Trajectory, real: str) -> float:
    """Return the seconds that the C observer in the folder takes for a row."""
    table = torch.cat([own for own in (log.x, log.u, log.z) if own is not None], 1)
    rows = ", ".join("{" + ", ".join(map(repr, row)) + "}" for row in table.tolist())
    (folder / "main.c").write_text(_STOPWATCH % (real, table.shape[1], rows))
    subprocess.run([exported.COMPILER, "main.c", "model.o", "-o", "main", "-lm"], cwd=folder, check=True)
    return float(subprocess.check_output([folder / "main"]))


def observer(model: ph.PortHamiltonian, log: ph.Trajectory, dt: float) -> dict[str, object]:
    true, cells = exported.observed(model, log, dt)[:, : model.n_states], dict[str, object]()
    for real in ("double", "float"):
        with tempfile.TemporaryDirectory() as name:
            try:
                code = exported.Compiled(model, folder := Path(name), ["-O2"], dt=dt, single=real == "float")
            except ValueError as refusal:
                print(refusal)
                cells[f"Error in {real}"] = "refused"
                continue
            cells[f"Evaluations in {real}"] = int(re.search(r"(\d+) evaluations", code.header)[1])
            cells[f"Error in {real}"] = exported.gap(code.observe(log)[:, : model.n_states], true)
            cells[f"µs in {real}"] = 1e6 * step_time(folder, log, real)
            sizes = subprocess.check_output(["size", "model.o"], cwd=folder, text=True)
            cells[f"kB in {real}"] = int(sizes.splitlines()[1].split()[0]) / 1000
    return cells


def fmu(model: ph.PortHamiltonian, log: ph.Trajectory, dt: float) -> dict[str, object]:
    from fmpy.validation import validate_fmu

    t, u = dt * np.arange(len(log)), np.zeros((len(log), 0)) if log.u is None else log.u.numpy()
    x0, hold = ph.initial_state(model, log[:50]).detach().numpy(), model.hold.replace("cubic", "linear")
    starts = {f"start_{name}": value for name, value in zip(model.names.states, x0.tolist(), strict=True)}
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "model.fmu")).write_bytes(fmu_archive(model))
        problems = validate_fmu(str(file))
        run = exported.in_fmu(file, t, u, ramps=hold == "linear", start_at_rest=False, **starts)
    _, *groups = column_names(model.names).values()
    found = np.transpose([run[name] for group in groups for name in group])
    return {"Valid": not problems, "Error": exported.gap(found, exported.simulated(model, x0, t, u, hold))}


def rigs(paths: list[Path]) -> Iterator[tuple[str, ph.PortHamiltonian, ph.Trajectory]]:
    for file in paths[1:]:
        name, model = file.parent.name if file.stem == "model" else file.stem, ph.load(file)
        log = read_log_for(model, str(paths[0] / name / "train.csv"), None, None)
        # No two integrators agree on a chaotic rig for long.
        chaotic = name in BY_STATES and BY_STATES[name].horizon
        yield f"`{name}`", model, log[: rows_ahead(BY_STATES[name], log)] if chaotic else log
    for name, rig in () if paths else textbook.RIGS.items():
        ph.fit(model := rig.model(rig.true), log := rig.log(0))
        yield name, model, log


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rigs", nargs="+", type=Path, default=[], metavar="PATH")
    parts = {"observer": observer, "fmu": fmu}
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    torch.set_num_threads(1)
    for name, model, log in rigs(options.rigs):
        for part in options.parts:
            cells = parts[part](model, log[:ROWS], float(log.t.diff().median()))
            record(f"embedded_{part}", name, {"States": model.n_states} | cells)


if __name__ == "__main__":
    main()
