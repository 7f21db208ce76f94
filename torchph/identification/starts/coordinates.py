"""Coordinates that keep the measured states, and give the hidden ones a physical sense."""

from collections.abc import Iterator
from itertools import combinations, islice

import torch
from torch import Tensor

from torchph.model import PortHamiltonian


def completed(rows: Tensor) -> Tensor:
    """Return a square matrix that begins with the rows, and goes on with rows orthogonal to them."""
    return (
        torch.cat([rows, _signed(torch.linalg.svd(rows)[2][len(rows) :])])
        if len(rows)
        else torch.eye(rows.shape[1]).to(rows)
    )


def gauges(model: PortHamiltonian, x: Tensor, n_measured: int, with_y: bool) -> Iterator[Tensor]:
    """Yield matrices T such that T x keeps the measured states and gives the hidden ones a physical sense.

    Any T predicts equally well with a linear `model`, but nonlinear laws are simple only in the right
    one. Tried are: separate energy stores, rates of change, and upstream stages that nothing feeds back to.
    """
    n, scale, middle = x.shape[1], x.std(0).clamp_min(1e-12), x.mean(0)
    around = middle + scale.diag()
    A = ((model(around) - model(middle)) / scale).mT
    Q = ((model.effort(around) - model.effort(middle)) * scale).mT
    eye = torch.eye(n).to(x)
    seen = torch.cat([eye[:n_measured], (model.output(around) - model.output(middle)).mT[: n * with_y]])
    rates = [seen]
    for _ in range(n):
        rates.append(rates[-1] @ A / A.norm().clamp_min(1e-300))
    rows = torch.cat([*rates, eye])
    options = [_independent(rows, torch.linalg.pinv(Q), orthogonal=True), _independent(rows, eye)]
    poles, modes = torch.linalg.eig(A.mT)
    real = [k for k in poles.real.argsort().tolist() if poles[k].imag == 0]
    for chosen in islice(combinations(real, n - n_measured), 2 if n_measured else 0):
        options.append(torch.cat([eye[:n_measured], _signed(modes.real.mT[list(chosen)])]))
    kept: list[Tensor] = []
    for T in options:
        T = torch.cat([eye[:n_measured], T[n_measured:]])
        if len(T) == n and T.isfinite().all():
            T = T / (x / scale @ T.mT).std(0).clamp_min(1e-12)[:, None]
            if torch.linalg.cond(T) < 1e4 and all((_signed(T) - other).abs().max() > 0.1 for other in kept):
                kept.append(_signed(T))
                yield torch.cat([eye[:n_measured], T[n_measured:] / scale])


def _independent(rows: Tensor, metric: Tensor, *, orthogonal: bool = False) -> Tensor:
    """Return the first rows that are independent of those before them, by Gram–Schmidt in `metric`."""
    kept: list[Tensor] = []
    units: list[Tensor] = []
    for row in rows:
        rest = row
        for unit in units:
            rest = rest - (unit @ metric @ rest) * unit
        if len(kept) < len(metric) and (size := rest @ metric @ rest) > 1e-8 * (row @ metric @ row):
            units.append(rest / size.sqrt())
            kept.append(rest if orthogonal else row)
    return torch.stack(kept) if kept else rows[:0]


def _signed(rows: Tensor) -> Tensor:
    """Fix each row's sign, which a decomposition leaves to rounding."""
    return rows * rows.gather(1, rows.abs().argmax(1, keepdim=True)).sign()
