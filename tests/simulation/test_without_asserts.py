"""torchdiffeq reports failure by `assert`, and python -O drops those."""

import inspect
import sys

import pytest
import torch
from torchdiffeq._impl.rk_common import RKAdaptiveStepsizeODESolver as Solver

import torchph as ph
from torchph.simulation.explicit import Explicit


@pytest.fixture(autouse=True)
def optimised(monkeypatch):
    """Compile the solver as -O does. A whole process under -O would first compile all of torch again."""
    module = sys.modules[Solver.__module__]
    names = dict(vars(module))
    exec(compile(inspect.getsource(Solver), module.__file__, "exec", optimize=1), names)
    for method in ("_advance", "_adaptive_step"):
        monkeypatch.setattr(Solver, method, getattr(names[Solver.__name__], method))


def limited(field):
    """Fail the test where the run would never have stopped."""
    calls = iter(range(20_000))
    return lambda x: field(x) if next(calls, None) is not None else pytest.fail("The run did not stop.")


@pytest.mark.parametrize("method", ["dopri5", "bosh3"])
def test_a_diverging_run_stops(method):
    with pytest.raises(ph.SimulationError, match=r"cannot go on past t = (6|5\.9|6\.0)"):
        ph.simulate(limited(lambda x: x**2), [1.0], [5, 7], method=method, rtol=1e-3)


def test_a_stiff_run_hands_over_to_radau():
    run = ph.simulate(limited(lambda x: 1e9 * (2 - x)), [1.0], [0, 1])
    assert run.x[-1].item() == pytest.approx(2)


def test_a_diverging_adjoint_stops():
    x0 = torch.ones(1, dtype=torch.float64, requires_grad=True)
    run = ph.simulate(limited(lambda x: -x), x0, [0, 1], adjoint=True)
    with pytest.raises(ph.SimulationError, match="stops 1 time units into"):
        run.x[-1].backward(torch.full_like(x0, torch.inf))


def test_the_budget_is_for_each_interval_and_each_backward_pass(monkeypatch):
    build = Explicit.__init__
    monkeypatch.setattr(Explicit, "__init__", lambda *args, **given: build(*args, **given | {"budget": 6}))
    x0 = torch.ones(1, dtype=torch.float64, requires_grad=True)
    for rows in (2, 12):
        end = ph.simulate(lambda x: -x, x0, 0.05 * torch.arange(rows).double(), adjoint=True).x[-1]
        for _ in range(8):
            torch.testing.assert_close(torch.autograd.grad(end, x0, retain_graph=True)[0], end.detach())
