"""`torchph fit` on measured logs with hidden states.

Errors are those of one free run over a test file. Times are CPU seconds on one thread.
"""

import argparse
import contextlib
import io
import re
import tempfile
import time
import warnings
from pathlib import Path

import torch
import yaml

import torchph as ph
from benchmarks.measured.catalogue import BY_SENSORS, BY_STATES, Rig
from benchmarks.measured.protocol import first_state, read, readings, rms
from benchmarks.record import record
from torchph.cli import main as command

CONFIGS = Path(__file__).parents[1] / "configs"
RIGS = ("ced_low", "cascaded_tanks", "hair_dryer")


def fit(config: Path, out: Path, *more: str) -> tuple[str, float]:
    """Return what the command printed, and its time."""
    began = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if status := command(["fit", "--config", str(config), "--out", str(out), *more]):
            raise SystemExit(status)
    return printed.getvalue(), time.process_time() - began


@torch.no_grad()
def error(rig: Rig, model_file: Path, test: Path) -> float:
    model, log = ph.load(model_file), read(rig, test)
    with warnings.catch_warnings(action="ignore", category=ph.DataWarning):
        run = ph.simulate(model, first_state(rig, model, log), log.t, log.u)
    return rms(rig, (readings(rig, run) - readings(rig, log))[rig.warm_up :])[0]


def silverbox(data: Path, out: Path) -> None:
    folder = data / "silverbox"
    _, seconds = fit(CONFIGS / "silverbox.yaml", out, f"--data.files={folder / 'train.csv'}")
    multisine, arrow = (
        error(BY_STATES["silverbox"], out / "model.safetensors", folder / f"test_{name}.csv")
        for name in ("multisine", "arrow")
    )
    record(
        "refining", "`silverbox`: multisine, arrow, in mV", {"After": [multisine, arrow], "Time, s": seconds}
    )


def refined(name: str, data: Path, out: Path) -> None:
    rig, config = BY_SENSORS[name], yaml.safe_load((CONFIGS / "refine.yaml").read_text(encoding="utf-8"))
    columns = {"sensors": list(rig.readings), "inputs": list(rig.inputs)}
    config["data"] |= columns | {"files": str(data.absolute() / name / "train.csv")}
    config["model"] |= {"hidden": "auto"}
    out.mkdir()
    (out / "config.yaml").write_text(yaml.safe_dump(config), encoding="utf-8")
    printed, seconds = fit(out / "config.yaml", out)
    losses = " to ".join(re.findall(r"began with val_loss (\S+), and has (\S+)", printed)[0])
    files = next(out.glob("identified-*")), out / "model.safetensors"
    before, after = (error(rig, file, data / name / "test.csv") for file in files)
    record("refining", f"`{name}`", {"Before": before, "After": after, "Time, s": seconds})
    print(f"  val_loss {losses}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="The folder with a folder for each rig.")
    parser.add_argument("--only", nargs="+", choices=("silverbox", *RIGS), default=("silverbox", *RIGS))
    options = parser.parse_args()
    torch.set_num_threads(1)
    print(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        if "silverbox" in options.only:
            silverbox(options.data, Path(folder, "silverbox"))
        for name in (name for name in options.only if name in RIGS):
            refined(name, options.data, Path(folder, name))


if __name__ == "__main__":
    main()
