"""When `simulate` takes the compiled path, and that it always runs the model as it is now."""

import gc
import signal
import threading
import weakref

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

import torchph as ph
from torchph.compiled import integration, kept
from torchph.compiled.loops import runs
from torchph.kernels import Gaussian, Matern
from torchph.model.known import ConstantMatrix
from torchph.model.region import Region
from torchph.simulation import compiled

T, U, X0 = np.arange(4) / 4, np.ones(4), [1.0, 0.0]


@pytest.fixture
def model(draw):
    features = ph.features.Exact(draw(4, 2))
    return ph.PortHamiltonian(
        2, 1, H=np.eye(2), J=[[0, 1], [-1, 0]], R=Matern(), G=Gaussian(dims=0), features=features
    )


@pytest.fixture
def calls(monkeypatch):
    """The effort that each call of the compiled loop was allowed."""
    seen, advance = [], runs.advance
    monkeypatch.setattr(runs, "advance", lambda *given: seen.append(given[8]) or advance(*given))
    return seen


CHANGES = {
    "in place": lambda model: model.parts["G"].weight.mul_(2),
    "through data": lambda model: model.parts["R"].weight.data.mul_(3),
    "through NumPy": lambda model: model.parts["H"].matrix.numpy().__setitem__((0, 0), 2),
    "new data": lambda model: setattr(model.parts["G"].weight, "data", 2 * model.parts["G"].weight.data),
    "new parameter": lambda model: setattr(
        model.parts["G"], "weight", torch.nn.Parameter(2 * model.parts["G"].weight)
    ),
    "new state": lambda model: model.load_state_dict(
        {"parts.G.weight": 2 * model.parts["G"].weight}, strict=False
    ),
    "length scale": lambda model: setattr(model.parts["G"].basis.kernel, "lengthscale", 0.3),
    "setting": lambda model: setattr(model.parts["G"].basis.kernel, "dims", (1,)),
    "part": lambda model: model.parts.update({"J": ConstantMatrix(-model.parts["J"].matrix)}),
    "delay": lambda model: setattr(model, "delay", 0.3),
}


@torch.no_grad()
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_seen(change, model, calls):
    before = ph.simulate(model, X0, T, T).x
    CHANGES[change](model)
    after = ph.simulate(model, X0, T, T).x
    assert len(calls) == 2 and not torch.allclose(before, after, atol=1e-4)
    torch.testing.assert_close(after, ph.simulate(model, X0, T, T, method="dopri5").x, atol=1e-6, rtol=0)


@torch.no_grad()
def test_a_setting_that_changes_in_place_is_seen(model):
    dims = model.parts["G"].basis.kernel.dims = [0]
    before = ph.simulate(model, X0, T, T).x
    dims[0] = 1
    after = ph.simulate(model, X0, T, T).x
    assert not torch.allclose(before, after, atol=1e-4)
    torch.testing.assert_close(after, ph.simulate(model, X0, T, T, method="dopri5").x, atol=1e-6, rtol=0)


@torch.no_grad()
def test_a_kept_model_follows_a_cast_and_the_loss_of_its_input(model):
    for cast, u in [(model.double, U), (model.float, U), (model.double, U), (model.double, None)]:
        ours, theirs = (ph.simulate(cast(), X0, T, u, method=method) for method in (None, "dopri5"))
        torch.testing.assert_close(ours.x, theirs.x, atol=1e-5, rtol=0)
        assert torch.equal(ours.u, theirs.u) and ours.names == theirs.names


@torch.no_grad()
def test_an_unchanged_model_is_lowered_once_and_not_kept_alive(monkeypatch):
    model = ph.PortHamiltonian(1, H=[[1]], J=[[0]], R=[[1]])
    ph.simulate(model, 1, T)
    monkeypatch.delattr(kept, "Program")
    ph.simulate(model, 2, T)
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


class Doubled(ConstantMatrix):
    def times(self, x, vector, *v):
        return 2 * super().times(x, vector)


class Hurried(ph.PortHamiltonian):
    def forward(self, x, u=None):
        return 2 * super().forward(x, u)


OWN = {
    "hook": lambda model: model.register_forward_hook(lambda module, given, dx: 2 * dx),
    "deep hook": lambda model: model.parts["G"].basis.register_forward_pre_hook(lambda module, given: None),
    "class of a part": lambda model: setattr(model.parts["J"], "__class__", Doubled),
    "method": lambda model: setattr(model.parts["H"], "gradient", lambda x: 2 * x),
    "subclass of a part": lambda model: model.parts.update({"J": Doubled(model.parts["J"].matrix)}),
    "branch": lambda model: setattr(model, "sensor", lambda x, v: x if x.sum() > 0 else -x),
    "global hook": lambda model: torch.nn.modules.module.register_module_forward_hook(lambda *given: None),
}


@torch.no_grad()
@pytest.mark.parametrize("own", OWN)
def test_code_that_cannot_be_traced_keeps_the_torch_path(own, model, calls):
    ph.simulate(model, X0, T, U)
    handle = OWN[own](model)
    try:
        ph.simulate(model, X0, T, U)
    finally:
        if handle:
            handle.remove()
    assert len(calls) == 1


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "radau"},
        {"controller": lambda x: -x[:, 1]},
        {"policy": lambda t, x, z: -x[1]},
        {"u": torch.sin},
        {"model": lambda x, u: u - x**3},
        {"model": Hurried(2, 1, H=np.eye(2), J=np.zeros((2, 2)), R=np.eye(2), G=[0, 1])},
    ],
    ids=" ".join,
)
def test_gradients_controllers_and_functions_take_the_loops(options, model, calls):
    given = {"model": model, "x0": torch.tensor(X0, requires_grad=True).double(), "t": T, "u": U} | options
    run = ph.simulate(**given)
    assert calls and run.x.requires_grad
    torch.testing.assert_close(run.x, ph.simulate(**given | {"method": "dopri5"}).x, atol=1e-6, rtol=0)


def test_training_lowers_a_model_once(model, monkeypatch):
    optimiser, before = torch.optim.SGD(model.parameters(), 0.1), None
    for _ in range(3):
        run = ph.simulate(model, X0, T, U)
        assert before is None or not torch.allclose(run.x, before)
        torch.testing.assert_close(run.x, ph.simulate(model, X0, T, U, method="dopri5").x, atol=1e-6, rtol=0)
        run.x.sum().backward()
        optimiser.step()
        before = run.x
        monkeypatch.setattr(kept, "Program", None)


def test_a_tensor_that_is_no_weight_still_gets_its_gradient(model, calls):
    centres = model.parts["G"].basis.centres.requires_grad_()
    ph.simulate(model, X0, T, U).x.sum().backward()
    assert centres.grad.any() and not calls


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_tangent_keeps_the_torch_path(model, calls):
    x0 = torch.tensor(X0, dtype=torch.float64)
    with forward_ad.dual_level():
        run = ph.simulate(model, forward_ad.make_dual(x0, x0), T, U, method="radau")
        tangent = forward_ad.unpack_dual(run.x).tangent
    assert not calls
    ends = [ph.simulate(model, x0 * (1 + side * 1e-4), T, U).x for side in (1, -1)]
    torch.testing.assert_close(tangent, (ends[0] - ends[1]) / 2e-4, atol=1e-5, rtol=0)


@torch.no_grad()
def test_torch_takes_over_where_numba_is_switched_off(model, calls, monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    ph.simulate(model, X0, T, U)
    assert not calls


@torch.no_grad()
def test_the_rows_outside_are_those_of_the_region(model, draw):
    model.region = Region(draw(2) / 4, torch.tensor([1.0, 3.0]), torch.tensor([False, True]), draw(6, 2), 0.4)
    with pytest.warns(ph.DataWarning, match="leaves the region"):
        result = ph.simulate(model, draw(20, 2) * torch.tensor([0.5, 6]), np.arange(9.0))
    assert torch.equal(result.outside, model.region(result.x)) and not result.outside.all()


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_run_that_would_take_minutes(threads, calls, monkeypatch, interruptible):
    model = ph.PortHamiltonian(2, H=np.eye(2), J=[[0, 1], [-1, 0]], R=np.zeros((2, 2)))
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr(compiled, "_WORTH_THREADS", 0)
    ph.simulate(model, X0, T)
    timer = threading.Timer(0.2, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        ph.simulate(model, [X0, X0], [0, 1e8])
    timer.join()
    assert max(calls) < integration._OPERATIONS / 10
