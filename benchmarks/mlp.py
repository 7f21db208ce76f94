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
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.plants import PLANTS, Case, case, free_run_error

SAMPLES, NOISE, SEED = 100_000, 0.01, 0
TRIAL_SECONDS = 15.0


class Setting(NamedTuple):
    width: int = 64
    rate: float = 1e-2
    batch: int = 256


# One pass of coordinate search from the default setting: eight trials a plant.
ALTERNATIVES = {"rate": (1e-3, 3e-3, 3e-2), "width": (32, 128), "batch": (128, 1024)}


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

    def train(
        self, rows: int, seconds: float, stops: Sequence[float] = (), visit: Callable[[float], None] = print
    ) -> None:
        """Train on the first `rows` samples. The rate warms up, then falls to zero along a cosine in time."""
        optimizer = torch.optim.Adam(self.network.parameters(), fused=True)
        pending, spent = list(stops), 0.0
        while spent < seconds:
            for batch in torch.randperm(rows).split(self.setting.batch):
                began = time.process_time()
                shape = min(1.0, (spent + 0.01) / 0.5) * (1 + math.cos(math.pi * spent / seconds)) / 2
                optimizer.param_groups[0]["lr"] = self.setting.rate * shape
                optimizer.zero_grad()
                self.loss(batch).backward()
                optimizer.step()
                spent += time.process_time() - began
                while pending and spent >= pending[0]:
                    pending.pop(0)
                    visit(spent)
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


def curve(plant: str, out: Path, seconds: float = 600.0) -> dict:
    """Return the free-run error against training time, from the files in `out` if they are there."""
    torch.set_num_threads(1)
    data, trial = case(PLANTS[plant], SAMPLES, NOISE, SEED), min(TRIAL_SECONDS, seconds / 10)

    def train() -> dict:
        print(f"Tuning the MLP on {plant}, then training it for {seconds:g} CPU seconds", flush=True)
        setting = Setting(
            **cached(out / f"mlp_{plant}_tuning_{trial:g}s.json", lambda: tune(data, trial))["best"]
        )
        # The best rate of a stochastic method falls as one over the root of its number of steps. At the
        # rate that suits a trial, a long run gets worse for most of its length.
        setting = setting._replace(rate=setting.rate * math.sqrt(trial / seconds))
        learner, times, errors = Learner(data, setting), [], []

        def visit(spent: float) -> None:
            times.append(spent)
            errors.append(free_run_error(learner.field, data))
            print(f"  {spent:6.1f} s: free-run error {errors[-1]:.2e}", flush=True)

        stops = np.r_[np.geomspace(seconds / 1000, seconds / 10, 14)[:-1], np.linspace(0.1, 1, 19) * seconds]
        learner.train(SAMPLES, seconds, stops.tolist(), visit)
        return {"setting": setting._asdict(), "seconds": times, "errors": errors}

    return cached(out / f"mlp_{plant}_{seconds:g}s.json", train)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    parser.add_argument("--seconds", type=float, default=600.0, help="CPU seconds of training for each plant")
    options = parser.parse_args()
    for plant in ("pendulum", "chain"):
        result = curve(plant, options.out, options.seconds)
        print(f"{plant}: {result['setting']}, final free-run error {result['errors'][-1]:.2e}")


if __name__ == "__main__":
    main()
