"""Logs of a mass on a stiffening spring: dx1/dt = x2 and dx2/dt = u1 − 2 x1 − x1³ − x2 / 2."""

import re

import numpy as np
from scipy.integrate import solve_ivp

import torchph as ph

STEP, ROWS, HELD, _NOISE = 0.2, 240, 5, 0.01
TERMS = {("x1", "x2"): 1.0, ("x2", "u1"): 1.0, ("x2", "x1"): -2.0, ("x2", "x1^3"): -1.0, ("x2", "x2"): -0.5}


def true_run(seed: int, size: float = 1.5) -> ph.Trajectory:
    """Return a run from rest under random steps of up to that size."""
    levels = size * np.random.default_rng(seed).uniform(-1, 1, ROWS // HELD)
    x, times = [np.zeros(2)], STEP * np.arange(1, HELD + 1)

    def law(t: float, x: np.ndarray, u: float) -> list[float]:
        return [x[1], u - 2 * x[0] - x[0] ** 3 - x[1] / 2]

    for u in levels:
        x += list(solve_ivp(law, (0, times[-1]), x[-1], t_eval=times, args=(u,), rtol=1e-9, atol=1e-11).y.T)
    return ph.Trajectory(t=STEP * np.arange(ROWS), x=np.array(x[:ROWS]), u=levels.repeat(HELD))


def measured(run: ph.Trajectory, seed: int, states: int = 2) -> ph.Trajectory:
    """Return the log of the first states, with 1% noise."""
    x = run.x.numpy()
    x = x + _NOISE * x.std(0) * np.random.default_rng(100 + seed).normal(size=x.shape)
    return ph.Trajectory(t=run.t, x=x[:, :states], u=run.u)


def printed_terms(model: ph.PortHamiltonian) -> dict[tuple[str, str], float]:
    """Return the coefficients of the printed dx/dt, by the state and the term."""
    terms = {}
    for state, right in re.findall(r"^d(\w+)/dt = (.*(?:\n .*)*)", str(ph.equations(model)), re.MULTILINE):
        for term in " ".join(right.split()).replace(" - ", " + -").split(" + "):
            sign, number, rest = re.fullmatch(r"(-?)(\d[\d.]*(?:e-?\d+)?)?\*?(.*)", term).groups()
            terms[state, rest] = float(sign + (number or "1"))
    return terms
