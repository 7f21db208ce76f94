"""Signs that no passive system explains the data."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchph.data import Samples, Trajectory
from torchph.errors import DataWarning
from torchph.identification.diagnostics.residuals import SMALL
from torchph.identification.selection.evidence import Fit
from torchph.model import PortHamiltonian
from torchph.solvers.differences import differences
from torchph.solvers.jacobian import predict


def not_passive(
    fit: Fit, model: PortHamiltonian, data: Samples | Sequence[Trajectory], x: Tensor
) -> Iterator[DataWarning]:
    """Yield a warning if there is such a sign. x holds states that the fit saw."""
    if _does_better_if_active(fit, model, data):
        seen = "a fit that may create energy does far better"
    elif not isinstance(data, Samples) and _gives_out_energy(data):
        seen = "the port keeps giving out energy"
    elif not isinstance(data, Samples) and fit.error > SMALL and any(map(_grows_by_itself, data)):
        seen = "the motion grows with no input"
    elif _on_a_hill(model, x, fit.assembly.library.scales.state):
        seen = "it fits only an energy that falls as the motion grows, so the system seems to be active"
    else:
        return
    knowledge = fit.assembly.library.knowledge
    checks = ["the sign of y, and that u times y is the power going in"] * knowledge.with_y
    checks += [f"the given {' and '.join(knowledge.known)}"] * bool(knowledge.known)
    advice = "".join(f"Check {check}. " for check in checks)
    yield DataWarning(
        f"No passive model explains this data: {seen}. {advice}"
        "Look for a source or a state that is not logged.",
        "not_passive",
    )


def _does_better_if_active(fit: Fit, model: PortHamiltonian, data: Samples | Sequence[Trajectory]) -> bool:
    """Compare with the leave-one-out error of an unstructured regression.

    For logs it is a linear one, since neighbouring rows would flatter a flexible one.
    """
    if fit.error < SMALL / 3 or model.n_hidden or model.delay.any():
        return False
    if isinstance(data, Samples):
        samples, flexible = data, 1.0
    elif any(log.x.diff(dim=0).isfinite().all(1).sum() > 10 for log in data):
        samples, flexible = differences(data, hold=model.hold), 0.0
        samples = samples[:: 1 + len(samples) // 1000].to(torch.float64)
    else:
        return False
    scales = fit.assembly.library.scales
    measured = samples.dx if samples.y is None else torch.cat([samples.dx, samples.y], 1)
    size = scales.signals[: measured.shape[1]]
    ours = ((predict(model, samples.x, samples.u)[:, : len(size)] - measured) / size).square().mean(0)
    z = (samples.x - scales.centre) / scales.state / samples.n_states**0.5
    u = z[:, :0] if samples.u is None else samples.u / scales.input
    gram = 1 + z @ z.mT + flexible * torch.exp(-torch.cdist(z, z).square() / 4)
    gram = gram + u @ u.mT * (gram if flexible else 1.0)
    values, vectors = torch.linalg.eigh(gram)
    along, free = vectors.mT @ (measured / size), torch.full_like(ours, torch.inf)
    for ridge in (1e-6, 1e-4, 1e-2, 1.0):
        inverse = 1 / (values.clamp_min(0) + ridge)
        left_out = vectors @ (inverse[:, None] * along) / (vectors.square() @ inverse)[:, None]
        free = torch.minimum(free, left_out.square().mean(0))
    if not flexible:
        # A fit to runs may give up a little of one derivative for another, so only the total counts.
        ours, free = ours.mean(), free.mean()
    return bool(((ours > SMALL**2) & (ours > 4 * free)).any())


def _gives_out_energy(logs: Sequence[Trajectory]) -> bool:
    """A passive port can give back what it stored, but not at a steady rate. Offsets are taken out first."""
    ports = [(log.u, log.y) for log in logs if log.u is not None and log.y is not None]
    if not ports:
        return False
    u, y = (torch.cat(signals).detach().double() for signals in zip(*ports, strict=True))
    u, y = u - u.nanmean(0), y - y.nanmean(0)
    power = (u * y).nansum(1)
    typical = (u.square().nanmean(0) * y.square().nanmean(0)).sqrt().sum()
    return all(bool(part.mean() < -0.05 * typical) for part in power.tensor_split(3))


def _grows_by_itself(log: Trajectory) -> bool:
    if len(log) < 30 or (log.u is not None and log.u.diff(dim=0).nan_to_num().any()):
        return False
    signals = torch.cat([signal for signal in (log.x, log.y, log.z) if signal is not None], 1)
    first, middle, last = ((part - part.nanmean(0)).square().nanmean(0) for part in signals.tensor_split(3))
    return bool(((middle > 2 * first) & (last > 2 * middle)).all())


def _on_a_hill(model: PortHamiltonian, x: Tensor, scale: Tensor) -> bool:
    """Return whether H curves down in two directions, or its only one, over most of the data."""
    x, step = x[:: 1 + len(x) // 200], 1e-4 * scale
    hessian = (model.effort(x[:, None] + step.diag()) - model.effort(x)[:, None]) * scale
    curvatures = torch.linalg.eigvalsh((hessian + hessian.mT).nan_to_num())
    falling = (curvatures < -0.01 * curvatures.abs().amax(1, keepdim=True)).sum(1)
    return bool((falling >= min(2, model.n_states)).double().mean() > 0.8)
