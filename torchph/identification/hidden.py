"""First guesses at states that were not measured."""

from collections.abc import Iterator, Sequence
from itertools import combinations, islice

import torch
from torch import Tensor

from torchph.identification.records import Record, filled
from torchph.model import PortHamiltonian


def subspace_states(records: Sequence[Record], n_measured: int, hidden: int, pace: float) -> list[Tensor]:
    """Return states (T, n) for each record: the measured ones, then what else the past says of the future.

    This is the first step of linear subspace identification. Hidden states get unit variance.
    """
    signals = torch.cat([torch.cat([record.measured, record.u], 1) for record in records])
    mean, size = (
        signals.nanmean(0),
        (signals - signals.nanmean(0)).square().nanmean(0).sqrt().clamp_min(1e-300),
    )
    channels, longest = records[0].measured.shape[1], max(map(len, records))
    lags = max(1, min(2 * (n_measured + hidden) + 4, longest // 8))
    stride = max(1, min(round(0.3 / pace), longest // (8 * lags)))
    pasts, futures, usable, measured = [], [], [], []
    for record in records:
        whole = filled(record.t, torch.cat([record.measured, record.u], 1), mean)
        z, reach = (whole - mean) / size, lags * stride
        padded = torch.cat([z[:1].expand(reach, -1), z, z[-1:].expand(reach, -1)])
        # Row j of `means` averages the rows j + 1 to j + stride; a command acts on the rows after its own.
        lagged = torch.cat([padded[1:, :channels], padded[:-1, channels:]], 1)
        means = lagged.unfold(0, stride, 1).mean(-1)
        around = torch.stack([means[k * stride :][: len(z)] for k in range(2 * lags)], 1)
        pasts.append(torch.cat([z[:, :channels], around[:, :lags].flatten(1)], 1))
        futures.append(around[:, lags:])
        row = torch.arange(len(z), device=z.device)
        usable.append((row >= reach) & (row < len(z) - reach))
        measured.append(whole[:, :n_measured])
    past, future, use = torch.cat(pasts), torch.cat(futures), torch.cat(usable)
    design = torch.cat([past, future[..., channels:].flatten(1), torch.ones_like(past[:, :1])], 1)
    foreseen = past @ _ridge(design[use], future[use, :, :channels].flatten(1))[: past.shape[1]]
    given = torch.cat([past[:, :n_measured], torch.ones_like(past[:, :1])], 1)
    rest = foreseen - given @ _ridge(given[use], foreseen[use])
    directions = torch.linalg.svd(rest[use], full_matrices=False)[2][:hidden]
    states = torch.nn.functional.pad(rest @ _signed(directions).mT, (0, hidden - len(directions)))
    states = states / states[use].std(0).clamp_min(1e-12)
    return [torch.cat(pair, 1) for pair in zip(measured, states.split(list(map(len, records))), strict=True)]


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


def _ridge(design: Tensor, target: Tensor) -> Tensor:
    gram = design.mT @ design + 1e-6 * max(len(design), 1) * torch.eye(design.shape[1]).to(design)
    return torch.linalg.solve(gram, design.mT @ target)
