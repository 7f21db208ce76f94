import copy
import math

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

import torchph as ph
from benchmarks import plants, reference
from torchph.features import Nystrom, RandomFourier, limits
from torchph.kernels import Constant, Gaussian, Polynomial
from torchph.solvers import ConvexConcave, GaussNewton, misfit, penalty, unknowns

DATA = reference.samples()
FEW = DATA[:5]
MILD = {"alpha": 1e-3, "beta": 2e-3, "gamma": 3e-3}
SOLVERS = pytest.mark.parametrize("solver", [GaussNewton(), ConvexConcave()], ids=lambda s: type(s).__name__)


def plant(name, size, noise=0.0):
    case = plants.case(plants.PLANTS[name], size, noise, 0)
    return ph.Samples(x=case.x, dx=case.dx, u=case.u, y=case.y)


@SOLVERS
@pytest.mark.parametrize(("known", "best"), reference.PROBLEMS.values(), ids=reference.PROBLEMS)
def test_solvers_reach_the_reference_objectives(solver, known, best):
    model = reference.model(DATA, **known)
    result = ph.fit(model, DATA, solver)
    assert result.converged
    assert result.objective == pytest.approx(best, rel=0.01)
    assert result.history == sorted(result.history, reverse=True)
    assert result.history[-1] == pytest.approx(result.objective, rel=1e-6)
    errors = torch.cat([model(DATA.x, DATA.u) - DATA.dx, model.output(DATA.x) - DATA.y], 1)
    assert result.misfit == pytest.approx(errors.square().sum().item())
    assert max(reference.violations(model).values()) < 1e-14


def test_the_papers_start_gives_the_known_subproblem_values():
    result = ph.fit(reference.model(DATA), DATA, ConvexConcave(max_iterations=3), start="paper")
    assert result.bounds == pytest.approx([0.246, 0.240, 0.234], rel=0.005)
    assert all(0.98 * b < h < b for h, b in zip(result.history, result.bounds, strict=True))
    assert not result.converged


def test_gauss_newton_leaves_the_papers_start():
    known, best = reference.PROBLEMS["J and G known"]
    result = ph.fit(reference.model(DATA, **known), DATA, start="paper")
    assert result.history[0] > 0.1
    assert result.objective == pytest.approx(best, rel=0.01)


def test_the_factor_of_r_grows_from_nothing():
    known, best = reference.PROBLEMS["J and G known"]
    model = reference.model(DATA, **known)
    ph.fit(model, DATA, GaussNewton(max_iterations=1))
    model.parts["R"].resize(1)
    model.parts["R"].weight.data.zero_()
    assert ph.fit(model, DATA, start="current").objective == pytest.approx(best, rel=1e-3)
    assert model.parts["R"].weight.shape[-1] >= 3


CASES = {
    "no y": lambda: (ph.Samples(x=FEW.x, dx=FEW.dx, u=FEW.u), {}),
    "no inputs": lambda: (ph.Samples(x=FEW.x, dx=FEW.dx), {"J": reference.CIRCUIT["J"]}),
    "one state": lambda: (ph.Samples(x=FEW.x[:, 1], dx=FEW.u - FEW.y, u=FEW.u, y=FEW.y), {}),
    "three inputs": lambda: (plant("rigid_body", 4), {"J": Constant(), "R": Constant(), "H": Polynomial(2)}),
    "H known": lambda: (FEW, {"H": np.eye(2)}),
    "R known": lambda: (FEW, {"R": [[0, 0], [0, 0.1]]}),
    "only H learned": lambda: (FEW, {"R": [[0, 0], [0, 0.1]], **reference.CIRCUIT}),
    "repeated samples": lambda: (FEW[[0, 1, 2, 2, 2, 3]], reference.CIRCUIT),
    "nystrom": lambda: (DATA, {"features": Nystrom(DATA.x, 4), **reference.CIRCUIT}),
    "fourier": lambda: (FEW, {"features": RandomFourier(64), **reference.CIRCUIT}),
}


def test_a_crawl_in_poor_units_is_not_called_convergence():
    data = ph.Samples(x=1e3 * FEW.x, dx=1e3 * FEW.dx, u=FEW.u, y=FEW.y)
    solvers = GaussNewton(), ConvexConcave(max_iterations=12)
    newton, convex = (ph.fit(reference.model(data, kernel=Gaussian(1e3)), data, solver) for solver in solvers)
    assert convex.objective > 2 * newton.objective
    assert not convex.converged


@SOLVERS
def test_no_penalty_gives_an_exact_match(solver):
    result = ph.fit(reference.model(FEW), FEW, solver, alpha=0, beta=0, gamma=0)
    assert result.converged and result.objective < 1e-12


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_solvers_agree(case):
    data, options = case()
    models = [reference.model(data, **options) for _ in range(2)]
    newton = ph.fit(models[0], data, **MILD)
    convex = ph.fit(models[1], data, ConvexConcave(), **MILD)
    assert newton.converged and convex.converged
    assert convex.objective == pytest.approx(newton.objective, rel=2e-3)
    assert max(max(reference.violations(model).values()) for model in models) < 1e-14


def test_scipy_cannot_improve_on_a_fit_in_truncated_fourier_features():
    model = reference.model(FEW, features=RandomFourier(24))
    result = ph.fit(model, FEW, **MILD)
    model.parts["R"].resize(model.parts["R"].weight.shape[-1] + 1)
    weights = [part.weight for part in model.parts.values()]

    def objective(vector):
        nn.utils.vector_to_parameters(torch.tensor(vector), weights)
        value = misfit(model, FEW) + penalty(model, **MILD)
        return value.item(), torch.cat([g.flatten() for g in torch.autograd.grad(value, weights)]).numpy()

    start = nn.utils.parameters_to_vector(weights).detach().numpy()
    start = start + 1e-3 * np.random.default_rng(0).normal(size=len(start))
    polished = scipy.optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", options={"maxiter": 150}
    )
    assert result.objective * (1 - 1e-4) < polished.fun < result.objective * 1.01


def test_chunks_give_the_same_fit_as_one_batch(monkeypatch):
    data = plant("pendulum", 600, 0.01)
    models = [reference.model(data, features=Nystrom(data.x, 8), kernel=Gaussian(3.0)) for _ in range(2)]
    whole = ph.fit(models[0], data, GaussNewton(max_iterations=6), **MILD)
    monkeypatch.setattr(unknowns, "_RESIDENT", 0)
    monkeypatch.setattr(unknowns, "_CHUNK", 0)
    monkeypatch.setattr(unknowns, "_TABULATED", 20_000)
    chunked = ph.fit(models[1], data, GaussNewton(max_iterations=6), **MILD)
    assert chunked.history == pytest.approx(whole.history, rel=1e-4)


def test_the_papers_coefficients_give_the_model_and_its_objective():
    features = ph.features.Exact(FEW.x)
    model = reference.model(FEW, features=features, kernel=Gaussian(0.3))
    result = ph.fit(model, FEW, **MILD)
    found = ph.solvers.coefficients(model)
    M, c, v, F, H, G = found.M, found.c, found.v[:, 0], features.F, features.H, features.G
    total = 1e-3 * torch.trace(F @ M @ F @ M.mT) + 2e-3 * c @ H @ c + 3e-3 * v @ G @ v
    for i, (Fi, Hi, Gi) in enumerate(zip(F.split(2), H.split(2), G.split(2), strict=True)):
        total += (FEW.dx[i] + Fi @ M @ Fi.mT @ Hi @ c - FEW.u[i] * Gi @ v).square().sum()
        total += (FEW.y[i, 0] - v @ Gi.mT @ Hi @ c) ** 2
    assert total.item() == pytest.approx(result.objective, rel=1e-8)
    assert torch.linalg.eigvalsh(M + M.mT)[0] > -1e-12 * M.norm()
    with pytest.raises(ValueError, match="same kernel"):
        ph.solvers.coefficients(reference.model(FEW, J=Gaussian(2.0)))


def test_a_changed_length_scale_is_fitted_with_its_own_norm():
    changed = reference.model(FEW, kernel=Gaussian(0.5), **reference.CIRCUIT)
    for role in "HR":
        changed.parts[role].basis.kernel.lengthscale = 1.0
    fresh = reference.model(FEW, **reference.CIRCUIT)
    assert ph.fit(changed, FEW).objective == pytest.approx(ph.fit(fresh, FEW).objective, rel=1e-3)


class Spring(nn.Module):
    def __init__(self, branches=False):
        super().__init__()
        self.stiffness, self.branches = nn.Parameter(torch.tensor(0.5)), branches

    def forward(self, x):
        if self.branches and x.abs().max() > 1e3:
            raise OverflowError
        return self.stiffness * (1 - x[:, 0].cos()) + x[:, 1] ** 2 / 2


@pytest.mark.parametrize("branches", [False, True])
def test_parameters_of_a_users_module_are_fitted(branches):
    data, spring = plant("pendulum", 20), Spring(branches)
    model = reference.model(data, H=spring, R=Polynomial(1), **reference.CIRCUIT)
    assert ph.fit(model, data).misfit < 1e-8
    assert spring.stiffness.item() == pytest.approx(2.0, rel=1e-4)
    with pytest.raises(ValueError, match="stiffness.*GaussNewton"):
        ph.fit(model, data, ConvexConcave())


def test_a_users_r_that_turns_indefinite_fails_the_fit():
    class Friction(nn.Module):
        def __init__(self):
            super().__init__()
            self.value = nn.Parameter(torch.tensor(1.0))

        def forward(self, x):
            return self.value.expand(len(x), 1, 1)

    model = ph.PortHamiltonian(1, H=[[1.0]], J=[[0.0]], R=Friction())
    with pytest.raises(ph.FitError, match="semidefinite"):
        ph.fit(model, ph.Samples(x=[1.0, 2.0], dx=[1.0, 2.0]))
    assert model.R([1.0]).item() == 1


def test_an_unknown_block_is_fitted_inside_a_known_network():
    load = ph.PortHamiltonian(1, 1, H=[[2.0]], J=[[0.0]], R=[[0.5]], G=[[1.0]])
    block = reference.model(DATA, features=RandomFourier(64))
    alone = copy.deepcopy(block)
    best = ph.fit(alone, DATA).objective
    # The load's state is chosen freely, and the outer input makes up the rest of the block's.
    state = torch.linspace(-0.1, 0.1, 16, dtype=torch.float64)[:, None]
    data = ph.Samples(
        x=torch.cat([DATA.x, state], 1),
        dx=torch.cat([DATA.dx, load(state, DATA.y)], 1),
        u=DATA.u + load.output(state),
    )
    network = ph.interconnect([block, load], [[0, -1], [1, 0]], external=[0])
    assert ph.fit(network, data).objective == pytest.approx(best, rel=1e-3)
    torch.testing.assert_close(block(DATA.x, DATA.u), alone(DATA.x, DATA.u), atol=2e-5, rtol=0)


@SOLVERS
def test_a_frozen_part_is_known(solver):
    model = reference.model(FEW)
    ph.fit(model, FEW, **MILD)
    model.parts["H"].requires_grad_(False)
    before, expected = model.effort(DATA.x), (misfit(model, FEW) + penalty(model, **MILD)).item()
    assert ph.fit(model, FEW, solver, **MILD).objective == pytest.approx(expected, rel=1e-3)
    assert torch.equal(model.effort(DATA.x), before)


def test_a_single_precision_model_is_fitted_to_a_log_in_inference_mode():
    truth = ph.PortHamiltonian(2, 1, H=np.eye(2), R=np.diag([0, 0.4]), **reference.CIRCUIT)
    t = np.arange(200) * 0.02
    log = ph.simulate(truth, [0.3, 0.0], t, 0.2 * np.sin(3 * t))
    model = ph.PortHamiltonian(
        2, 1, H=Polynomial(2), R=Constant(), **reference.CIRCUIT, features=Nystrom(log.x, 9)
    ).float()
    shares = []
    with torch.inference_mode():
        ph.fit(model, log, progress=lambda text, share: shares.append(share))
    torch.testing.assert_close(model.R([0.0, 0.0]), truth.R([0.0, 0.0]).float(), atol=2e-3, rtol=0)
    assert shares == sorted(shares) and shares[-1] == 1
    model(log.x).sum().backward()
    assert model.parts["R"].weight.grad.shape == model.parts["R"].weight.shape


@SOLVERS
def test_a_failed_or_interrupted_fit_changes_nothing(solver):
    def interrupt(text, share):
        raise KeyboardInterrupt

    model = reference.model(FEW)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(KeyboardInterrupt):
        ph.fit(model, FEW, solver, progress=interrupt)
    for start in ("linear", "current"):
        with pytest.raises(ph.FitError):
            ph.fit(model, ph.Samples(x=FEW.x, dx=1e200 * FEW.dx, u=FEW.u), solver, start=start)
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda solution: solution | {"dx": 0 * solution["dx"]}, "infeasible"),
        (lambda solution: solution | {"dx": 100 + solution["dx"]}, "raised the objective"),
        (lambda solution: solution | {"H": math.nan * solution["H"]}, "not finite"),
    ],
)
def test_a_wrong_answer_of_the_semidefinite_solver_is_caught(damage, message, monkeypatch):
    from torchph.solvers.subproblem import Subproblem

    solve = Subproblem.__call__
    monkeypatch.setattr(Subproblem, "__call__", lambda *args, **kwargs: damage(solve(*args, **kwargs)))
    with pytest.raises(ph.FitError, match=message):
        ph.fit(reference.model(FEW), FEW, ConvexConcave())


def test_one_layer_serves_every_step(monkeypatch):
    from torchph.solvers import subproblem

    layers, build = [], subproblem.CvxpyLayer
    monkeypatch.setattr(subproblem, "CvxpyLayer", lambda *a, **k: layers.append(build(*a, **k)) or layers[-1])
    result = ph.fit(reference.model(FEW), FEW, ConvexConcave(max_iterations=3))
    assert (len(layers), len(result.history)) == (1, 3)


def test_problems_too_large_are_refused(monkeypatch):
    data = plant("pendulum", 200)
    with pytest.raises(ValueError, match="too large to finish. Use GaussNewton"):
        ph.fit(reference.model(data), data, ConvexConcave())
    model = reference.model(data)
    monkeypatch.setattr(limits, "installed_memory", lambda: 2**20)
    with pytest.raises(ValueError, match="smaller count"):
        ph.fit(model, data)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: ph.fit(model, FEW, alpha=-1.0), "alpha must be"),
        (lambda model: ph.fit(model, FEW, beta=math.nan), "beta must be"),
        (lambda model: ph.fit(model, FEW, gamma="small"), "gamma must be"),
        (lambda model: ph.fit(model, FEW, start="random"), "start must be"),
        (lambda model: ph.fit(model, FEW, GaussNewton(max_iterations=0)), "max_iterations must be"),
        (lambda model: ph.fit(model, FEW, ConvexConcave(tolerance=-1)), "tolerance must be"),
        (lambda model: ph.fit(model, ph.Samples(x=FEW.x, dx=FEW.dx)), "0 inputs, but the model has 1"),
        (lambda model: ph.fit(model, ph.Samples(x=FEW.u, dx=FEW.u)), "1 states, but the model has 2"),
        (lambda model: ph.fit(model.requires_grad_(False), FEW), "known or frozen"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(reference.model(FEW))
