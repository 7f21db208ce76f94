"""The neural baseline: a port-Hamiltonian MLP, tuned on a validation split and trained with Adam.

It has our guarantees: J is skew, R is positive semidefinite, and H grows without bound. It is given
what makes such a network fast: float32, scaled data, a closed-form gradient of H and fused Adam.
All times are CPU seconds on one thread, and leave out the scoring of the test runs.
"""

import argparse
import json
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.plants import PLANTS, Case, case, free_run_error

SAMPLES, NOISE, SEED = 100_000, 0.01, 0
TRIAL_SECONDS = 6.0
# The network is trained afresh for each of these seconds, with a schedule of that length.
BUDGETS = (2.0, 6.0, 20.0, 60.0, 180.0)


class Setting(NamedTuple):
    width: int = 64
    rate: float = 1e-2
    batch: int = 256


# One pass of coordinate search from the default setting: nine trials a plant.
ALTERNATIVES = {"rate": (1e-3, 3e-3, 3e-2, 1e-1), "width": (32, 128), "batch": (128, 1024)}


class Network(nn.Module):
    """H is a positive quadratic plus a bounded MLP, and a second MLP gives J, the factor of R, and G."""

    def __init__(self, n: int, m: int, width: int) -> None:
        super().__init__()
        self.n, self.m = n, m
        self.bowl = nn.Linear(n, n)
        self.first, self.second = nn.Linear(n, width), nn.Linear(width, width)
        self.last = nn.Parameter(torch.zeros(width))
        self.matrices = nn.Sequential(
            nn.Linear(n, width),
            nn.Tanh(),
            nn.Linear(width, width),
            nn.Tanh(),
            nn.Linear(width, n * (2 * n + m)),
        )
        nn.init.eye_(self.bowl.weight)
        nn.init.zeros_(self.bowl.bias)

    def effort(self, x: Tensor) -> Tensor:
        a = self.first(x).tanh()
        b = self.second(a).tanh()
        bounded = (((1 - b * b) * self.last) @ self.second.weight * (1 - a * a)) @ self.first.weight
        return self.bowl(x) @ self.bowl.weight + 1e-4 * x + bounded

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """Return dx and y side by side."""
        n, e = self.n, self.effort(x)
        U, L, G = self.matrices(x).unflatten(-1, (n, -1)).split([n, n, self.m], -1)
        column = e[:, :, None]
        flow = ((U - U.mT) * e[:, None] - L * (L * column).sum(1, keepdim=True)).sum(-1)
        return torch.cat([flow + (G * u[:, None]).sum(-1), (G * column).sum(1)], 1)


class Learner:
    """The network in scaled coordinates. u and y are scaled inversely, so that yᵀu stays a power."""

    def __init__(self, data: Case, setting: Setting) -> None:
        self.setting = setting
        self.mean, self.spread = data.x.mean(0), data.x.std(0)
        self.port = np.sqrt(data.u.std(0) / data.y.std(0))
        target = np.c_[data.dx / self.spread, data.y * self.port]
        self.x, self.u = self.scaled(data.x, data.u)
        self.target = torch.tensor(target, dtype=torch.float32)
        self.weight = 1 / self.target.std(0)
        torch.manual_seed(SEED)
        self.network = Network(data.x.shape[1], data.u.shape[1], setting.width)

    def scaled(self, x: np.ndarray, u: np.ndarray) -> tuple[Tensor, Tensor]:
        return torch.tensor((x - self.mean) / self.spread).float(), torch.tensor(u / self.port).float()

    def loss(self, rows: Tensor | slice) -> Tensor:
        return ((self.network(self.x[rows], self.u[rows]) - self.target[rows]) * self.weight).square().mean()

    @torch.no_grad()
    def field(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.network(*self.scaled(x, u))[:, : x.shape[1]].numpy() * self.spread

    def train(self, rows: int, seconds: float) -> None:
        """Train on the first `rows` samples. The rate warms up, then falls to zero along a cosine in time."""
        optimizer = torch.optim.Adam(self.network.parameters(), fused=True)
        spent = 0.0
        while spent < seconds:
            for batch in torch.randperm(rows).split(self.setting.batch):
                began = time.process_time()
                shape = (
                    min(1.0, (spent + 0.01) / min(0.5, seconds / 10))
                    * (1 + math.cos(math.pi * spent / seconds))
                    / 2
                )
                optimizer.param_groups[0]["lr"] = self.setting.rate * shape
                optimizer.zero_grad()
                self.loss(batch).backward()
                optimizer.step()
                spent += time.process_time() - began
                if spent >= seconds:
                    break


def tune(data: Case, seconds: float) -> dict:
    """Choose by the loss on the last tenth of the samples, which the trials do not train on."""
    split, scores = len(data.x) * 9 // 10, {}

    def score(setting: Setting) -> float:
        if setting not in scores:
            learner = Learner(data, setting)
            learner.train(split, seconds)
            loss = learner.loss(slice(split, None)).item()
            scores[setting] = loss if math.isfinite(loss) else math.inf
            print(f"  {setting}: validation loss {loss:.4e}", flush=True)
        return scores[setting]

    best = Setting()
    for name, values in ALTERNATIVES.items():
        best = min([best, *(best._replace(**{name: value}) for value in values)], key=score)
    trials = [{**setting._asdict(), "validation_loss": loss} for setting, loss in scores.items()]
    return {"best": best._asdict(), "trials": trials}


def cached(file: Path, compute: Callable[[], dict]) -> dict:
    if not file.exists():
        result = compute()
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(result, indent=1))
    return json.loads(file.read_text())


def curve(plant: str, out: Path, budgets: Sequence[float] = BUDGETS) -> dict[float, float]:
    """Return the free-run error for each budget, from the files in `out` if they are there."""
    torch.set_num_threads(1)
    data = case(PLANTS[plant], SAMPLES, NOISE, SEED)
    tuned = Setting(**cached(out / f"mlp_{plant}_tuning.json", lambda: tune(data, TRIAL_SECONDS))["best"])

    def train(seconds: float) -> dict:
        # The best rate of a stochastic method falls as one over the root of its number of steps.
        setting = tuned._replace(rate=tuned.rate * min(math.sqrt(TRIAL_SECONDS / seconds), 1))
        learner = Learner(data, setting)
        learner.train(SAMPLES, seconds)
        return {"setting": setting._asdict(), "error": free_run_error(learner.field, data)}

    errors = {}
    for seconds in budgets:
        result = cached(out / f"mlp_{plant}_afresh_{seconds:g}s.json", partial(train, seconds))
        errors[seconds] = result["error"]
        print(f"{plant}, MLP for {seconds:g} s: error {result['error']:.2e}, {result['setting']}", flush=True)
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=["pendulum", "chain"])
    parser.add_argument(
        "--seconds", nargs="+", type=float, default=BUDGETS, help="CPU seconds of each training"
    )
    options = parser.parse_args()
    for plant in options.plants:
        curve(plant, options.out, options.seconds)


if __name__ == "__main__":
    main()
