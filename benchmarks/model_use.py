"""From a model to its use: printed equations, exports, the observer and predictive control.

python -m benchmarks.model_use [equations] [exports] [observer] [control] [--models FILE...]

`exports` takes saved models, such as those of the measured rigs. Without any it takes the spring's.
"""

import argparse
import contextlib
import functools
import io
import runpy
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch

import torchph as ph
from benchmarks import exported, spring
from benchmarks.processes import ROOT, timed
from benchmarks.record import record
from torchph.model.typical import typical

_SEEDS = range(5)
# The model is compiled apart, so that the loop cannot be optimised away.
_STOPWATCH = """
#include <stdio.h>
#include <time.h>
#include "model.h"
static const double points[][MODEL_N_STATES + MODEL_N_INPUTS] = {%s};
int main(void)
{
    const long count = sizeof points / sizeof *points, calls = 1000000;
    double dx[MODEL_N_STATES];
    const clock_t start = clock();
    for (long i = 0; i < calls; i++) model_dx(points[i %% count], points[i %% count] + MODEL_N_STATES, dx);
    printf("%%g", (double)(clock() - start) / CLOCKS_PER_SEC / (double)calls);
    return 0;
}
"""


@functools.cache
def spring_model(seed: int) -> ph.PortHamiltonian:
    return ph.identify(spring.measured(spring.true_run(seed), seed))


def show(what: str, figure: float) -> None:
    record("model_use", what, {"Figure": figure})


def equations() -> None:
    extra, errors = 0, []
    for seed in _SEEDS:
        found = spring.printed_terms(spring_model(seed))
        extra += len(found.keys() - spring.TERMS.keys())
        errors += [abs(found.get(term, 0) / true - 1) for term, true in spring.TERMS.items()]
    show("Printed terms that the plant lacks", extra)
    show("Worst printed coefficient, % off", 100 * max(errors))


def exports(files: list[Path]) -> None:
    costs = []
    for label, model in {file: ph.load(file) for file in files}.items() or [("spring", spring_model(0))]:
        x, u = map(np.nan_to_num, typical(model)[:2])
        true = exported.in_torch(model)(x, u)
        printing = timed(lambda model=model: str(ph.equations(model)))[1].cpu
        with tempfile.TemporaryDirectory() as folder:
            forms = {"SymPy": exported.in_sympy(model), "CasADi": exported.in_casadi(model)}
            forms["C"] = exported.Compiled(model, Path(folder), ["-O2"])
            gap = max(exported.disagreement(form(x, u), true) for form in forms.values())
            costs.append([gap, 1e6 * call_time(Path(folder), np.hstack([x, u])), printing])
        print(label, costs[-1])
    titles = "SymPy, CasADi and C against the module", "One call of `model_dx`, µs", "Printing a model, s"
    for what, worst in zip(titles, np.max(costs, 0), strict=True):
        show(f"{what}: worst model", worst)


def call_time(folder: Path, points: np.ndarray) -> float:
    """Return the seconds of one evaluation of the C code in the folder."""
    rows = ", ".join("{" + ", ".join(map(repr, row)) + "}" for row in points.tolist())
    (folder / "main.c").write_text(_STOPWATCH % rows)
    subprocess.run(
        [exported.COMPILER, "-O2", "main.c", "model.c", "-o", "main", "-lm"], cwd=folder, check=True
    )
    return float(subprocess.check_output([folder / "main"]))


def observer() -> None:
    # The log begins in mid-motion, so that the first speed is far from the observer's guess.
    model, run = spring_model(0), spring.true_run(99, 1.2)[40:]
    logs = [spring.measured(run, 50 + seed, states=1) for seed in _SEEDS]
    misses = torch.stack([ph.estimate(model, log).x[:, 1] - run.x[:, 1] for log in logs]) / run.x[:, 1].std()
    worst = max(misses[:, rows:].square().mean(1).sqrt().max() for rows in (2, 10))
    show("Error of the observer's speed, % of its spread, worst seed", 100 * float(worst))

    live, log = ph.Observer(model), logs[0]
    rows = list(zip(log.x[:, 0].tolist(), log.u[:, 0].tolist(), strict=True)) * 50
    step = float(log.t[1] - log.t[0])
    _, time = timed(lambda: [live.update(step * i, x=x, u=u) for i, (x, u) in enumerate(rows)])
    show("One live step, µs", 1e6 * time.cpu / len(rows))

    changed = log[:]
    changed.x = torch.cat([log.x[:100], log.x[100:] + 1])
    differs = (ph.predict(model, log, 5).x != ph.predict(model, changed, 5).x).any(1)
    show("Forecasts that a later reading changes", int(differs[:105].sum()))


def control() -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        example = runpy.run_path(str(ROOT / "examples" / "predictive_control.py"))
    show("Distance from the set point, %", 100 * max(example["errors"]))
    show("Largest force over the limit", np.abs(example["sent"]).max() / example["LIMIT"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--models", nargs="+", type=Path, default=[], metavar="FILE")
    options = parser.parse_args()
    parts = {
        "equations": equations,
        "exports": lambda: exports(options.models),
        "observer": observer,
        "control": control,
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    torch.set_num_threads(1)
    for name in options.parts or parts:
        print(f"\n{name}")
        parts[name]()


if __name__ == "__main__":
    main()
