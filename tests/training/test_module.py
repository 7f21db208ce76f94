import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from torch import nn

import torchph as ph
from benchmarks.plants import free_run_error
from torchph.cli.circuit import G, J, circuit_samples
from torchph.training import PortHamiltonianDataModule as Data
from torchph.training import PortHamiltonianModule as Module
from torchph.training.optimiser import WhitenedAdam, frames, schedule
from torchph.training.preparation import move_to_start


@torch.no_grad()
def error(model, pendulum):
    short = pendulum._replace(test_u=pendulum.test_u[:100], test_x=pendulum.test_x[:100])
    return free_run_error(lambda x, u: model(x, u).numpy(), short)


class Spring(nn.Module):
    """The offset never reaches ∇H, so it is a parameter that the loss does not use."""

    def __init__(self):
        super().__init__()
        self.stiffness, self.offset = nn.Parameter(torch.tensor(1.5)), nn.Parameter(torch.tensor(0.0))

    def forward(self, x):
        return self.offset - self.stiffness * x[:, 0].cos() + x[:, 1] ** 2 / 2


def test_mini_batches_reach_the_noise_and_write_the_file_that_save_writes(
    new_model, samples, pendulum, trainer, tmp_path
):
    model, run = new_model(), trainer(max_epochs=15)
    run.fit(Module(model, path="out/model.safetensors"), Data(samples, batch_size=128, hold="linear"))
    assert run.callback_metrics["val_loss"] < 1.3 * 0.01**2
    assert error(model, pendulum) < 0.01
    loaded = ph.load(tmp_path / "out/model.safetensors")
    assert (loaded.names, loaded.hold) == (samples.names, "linear")
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert all(parameter.requires_grad for parameter in loaded.parameters())
    x = 30 * torch.randn(200, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert (loaded.effort(x) * loaded(x)).sum(-1).max() <= 1e-12


def test_the_rollout_loss_improves_on_the_linear_start(new_model, log, pendulum, trainer):
    model, data = new_model(J=J, G=G), Data(log, window=3, batch_size=36, validation=0)
    move_to_start(model, data.samples(), "linear")
    linear = error(model, pendulum)
    trainer(max_steps=50).fit(Module(model, loss="rollout"), data)
    assert error(model, pendulum) < linear / 2


def test_the_units_of_the_states_do_not_matter(new_model, samples, trainer):
    predictions = []
    for unit in (torch.ones(2).double(), torch.tensor([1e-3, 1e3]).double()):
        model = new_model(lengthscale=1.5 * unit)
        scaled = ph.Samples(x=samples.x * unit, dx=samples.dx * unit, u=samples.u, y=samples.y)
        run = trainer(max_epochs=5)
        run.fit(Module(model), Data(scaled, batch_size=128))
        predictions.append(run.callback_metrics["val_loss"])
    assert predictions[1] == pytest.approx(predictions[0], rel=0.25)


def test_the_loss_with_penalties_has_the_gradient_of_the_scaled_objective(new_model, samples, trainer):
    model, few, seen = new_model(8), samples[:50], {}
    penalties = {"alpha": 0.1, "beta": 0.2, "gamma": 0.3}
    twin = copy.deepcopy(model)
    watch = LambdaCallback(on_after_backward=lambda *_: seen.update(H=model.parts["H"].weight.grad.clone()))
    trainer(max_steps=1, callbacks=watch).fit(
        Module(model, start="current", **penalties), Data(few, validation=0)
    )
    measured = torch.cat([few.dx, few.y], 1)
    errors = (torch.cat([twin(few.x, few.u), twin.output(few.x)], 1) - measured) / measured.std(
        0, correction=0
    )
    ((errors.square().sum() + ph.solvers.penalty(twin, **penalties)) / errors.numel()).backward()
    torch.testing.assert_close(seen["H"], twin.parts["H"].weight.grad)


def test_without_a_frame_the_optimiser_is_adam():
    ours, theirs = (nn.Parameter(torch.tensor([1.0, -2.0]).double()) for _ in range(2))
    pair = WhitenedAdam([{"params": [ours]}], 0.1), torch.optim.Adam([theirs], 0.1, (0.9, 0.99), 1e-10)
    for weight, optimiser in zip((ours, theirs), pair, strict=True):
        for _ in range(20):
            optimiser.zero_grad()
            weight.pow(4).sum().backward()
            optimiser.step()
    torch.testing.assert_close(ours, theirs)


def test_a_step_is_bounded_on_the_data_whatever_the_gains(new_model, samples):
    part = (model := new_model()).parts["G"]
    part.gain *= torch.logspace(-3, 3, part.gain.numel()).view_as(part.gain)
    part.gain[::3, 0] = 0
    frame = frames(model, samples)[part.weight]["frame"]
    assert not frame[0, ::3].any()
    for entry in range(2):
        moves = (part.basis(samples.x) * part.gain[:, entry, 0]) @ frame[entry]
        gram = moves.mT @ moves / len(samples)
        torch.testing.assert_close(gram, gram.diag().diag())
        assert 0.95 < gram.max() <= 1


@pytest.mark.parametrize("steps", [1, 1000, -1, float("inf")])
def test_the_rate_is_positive_until_the_last_step(steps):
    factors = [schedule(steps)(step) for step in range(1 if steps == 1 else 1000)]
    assert 0 < min(factors) <= max(factors) <= 1
    assert factors[-1] < max(factors) or steps == 1


@pytest.mark.parametrize("train_kernels", [False, True])
def test_length_scales_move_only_when_asked(new_model, samples, trainer, train_kernels):
    model = new_model(8)
    trainer(max_steps=2).fit(Module(model, train_kernels=train_kernels), Data(samples, validation=0))
    assert (model.parts["H"].basis.kernel.lengthscale.item() != pytest.approx(1.5)) == train_kernels


def test_a_users_energy_trains_and_validates_in_inference_mode(new_model, samples, trainer):
    spring = Spring()
    module, data = Module(new_model(8, H=spring, J=J, G=G), learning_rate=0.05), Data(samples, batch_size=128)
    trainer(max_epochs=6).fit(module, data)
    assert spring.stiffness.item() == pytest.approx(2, rel=0.02)
    inside, outside = (
        trainer(inference_mode=on).validate(module, data, verbose=False) for on in (True, False)
    )
    assert inside == outside


@pytest.mark.parametrize(("precision", "dtype"), [("32-true", torch.float32), ("64-true", torch.float64)])
@pytest.mark.parametrize("loss", ["derivative", "rollout"])
def test_a_float32_model_trains(new_model, log, trainer, precision, dtype, loss):
    run = trainer(max_epochs=1, precision=precision)
    run.fit(Module(new_model(16).float(), loss=loss, path="m.safetensors"), Data(log, window=2))
    assert ph.load("m.safetensors")(log.x).dtype == dtype
    assert run.callback_metrics["val_loss"] < 0.1


def test_a_system_with_no_input_trains_by_rollouts(log, trainer):
    model = ph.PortHamiltonian(
        2, H=ph.kernels.Gaussian(2.0), J=J, R=torch.eye(2), features=ph.features.RandomFourier(8)
    )
    run = trainer(max_epochs=1)
    run.fit(Module(model, loss="rollout"), Data(ph.Trajectory(t=log.t, x=log.x), window=2))
    assert 0 < run.callback_metrics["val_loss"] < 1


def test_early_stopping_ends_the_run_with_its_best_weights(new_model, samples, trainer):
    module, data, losses = Module(new_model(8)), Data(samples[:300]), []

    def spoil(run, _):
        losses.append(run.callback_metrics["val_loss"].item())
        module.model.parts["G"].weight.data *= 2

    run = trainer(
        max_epochs=50,
        callbacks=[LambdaCallback(on_validation_end=spoil), EarlyStopping("val_loss", patience=2)],
    )
    run.fit(module, data)
    assert len(losses) == 3
    assert trainer().validate(module, data, verbose=False)[0]["val_loss"] == pytest.approx(losses[0])


def test_a_nan_loss_raises_and_loses_nothing(new_model, samples, trainer, weights, tmp_path):
    model = new_model(8, G=lambda x: torch.stack([0 * x[:, :1], 1 + 0 * (x[:, :1] + 0.6).sqrt()], 1))
    before = weights(model)
    (tmp_path / "m.safetensors").write_text("earlier")
    with pytest.raises(ph.FitError, match="NaN or infinite at step 0.*learning_rate"):
        trainer(max_epochs=1).fit(Module(model, start="current", path="m.safetensors"), Data(samples))
    assert torch.equal(weights(model), before) and all(p.requires_grad for p in model.parameters())
    assert (tmp_path / "m.safetensors").read_text() == "earlier"


def test_a_diverging_rollout_says_what_to_change(new_model, log, trainer):
    model = new_model(8, H=lambda x: -1e6 * x.pow(4).sum(1), J=J, G=G)
    with pytest.raises(ph.FitError, match="shorten the window"):
        trainer(max_epochs=1).fit(Module(model, loss="rollout", start="current"), Data(log))


def test_an_identified_model_is_refined_and_loses_its_posterior(samples, trainer):
    model = ph.identify(samples[:40])
    module, data = Module(model, learning_rate=1e-3, path="m.safetensors"), Data(samples)
    (before,) = trainer().validate(module, data, verbose=False)
    assert model.posterior is not None
    (run := trainer(max_epochs=4)).fit(module, data)
    assert run.callback_metrics["val_loss"] < before["val_loss"]
    for own in (model, ph.load("m.safetensors")):
        assert own.summary is None and own.posterior is None


def test_a_summary_does_not_outlive_steps_through_a_network(samples, trainer):
    network = ph.interconnect([block := ph.identify(samples[:40])], [[0]])
    assert block.summary is not None
    trainer(max_epochs=1).fit(module := Module(network, learning_rate=1e-3), Data(samples))
    assert module.refinement[1] < module.refinement[0]
    assert block.summary is None and block.posterior is None


def test_a_lower_loss_is_not_taken_if_free_runs_get_worse(trainer):
    """Over so coarse a step, differences make the true spring look too stiff."""
    parts = {"H": "k*q**2/2 + p**2/2", "J": [[0, 1], [-1, 0]], "R": [0, 0.3], "G": [0, 1]}
    model = ph.from_equations(states=["q", "p"], inputs=["u"], **parts, constants={"k": 2.02})
    true = ph.PortHamiltonian(2, 1, **parts | {"H": np.diag([2, 1]), "R": np.diag([0, 0.3])})
    run = ph.simulate(true, [1, 0], 0.8 * np.arange(100), np.random.default_rng(0).normal(size=20).repeat(5))
    log = ph.Trajectory(t=run.t, x=run.x, u=run.u)
    with pytest.warns(ph.DataWarning, match="error of free runs.*loss='rollout'"):
        trainer(max_steps=20).fit(Module(model), Data(log))
    assert model.constants["k"] == 2.02
    trainer(max_steps=20).fit(Module(model, loss="rollout", learning_rate=2e-3), Data(log, validation=0.2))
    assert model.constants["k"] == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("validation", [0, 0.2])
@pytest.mark.parametrize("joined", [False, True])
def test_a_fitted_model_starts_from_its_weights_and_never_ends_worse(
    new_model, samples, trainer, weights, joined, validation
):
    ph.fit(model := new_model(8), samples[:100])
    ph.save(model, "m.safetensors")
    model, seen = ph.load("m.safetensors"), []
    model = ph.interconnect([model], [[0]]) if joined else model
    before, watch = weights(model), LambdaCallback(on_train_start=lambda *_: seen.append(weights(model)))
    module = Module(model, learning_rate=3.0)
    trainer(max_steps=2, callbacks=watch).fit(module, Data(samples[:100], validation=validation))
    assert torch.equal(seen[0], before) and torch.equal(weights(model), before)
    assert module.refinement[0] == module.refinement[1]


def test_only_the_new_block_of_a_network_gets_a_linear_start(new_model, samples, weights):
    ph.fit(old := new_model(8), few := samples[:100])
    new, before = new_model(8), weights(old)
    twice = ph.Samples(**{name: getattr(few, name).repeat(1, 2) for name in ("x", "dx", "u", "y")})
    move_to_start(ph.interconnect([old, new], torch.zeros(2, 2)), twice, "auto")
    assert torch.equal(weights(old), before)
    assert (new(few.x, few.u) - few.dx).std() < 0.3 * few.dx.std()


def test_a_module_of_the_users_keeps_its_dtype(new_model, samples, trainer):
    first, second = Spring(), Spring()
    model = ph.training.extend(new_model(4, H=first), H=second, states=samples.x)
    trainer(max_steps=1).fit(Module(model), Data(samples))
    assert first.stiffness.dtype == second.stiffness.dtype == torch.float32


def test_a_block_inside_a_network_is_trained(new_model, samples, trainer):
    load = ph.PortHamiltonian(1, 1, H=[[1.0]], J=[[0.0]], R=[[1.0]], G=[[1.0]])
    zero = torch.zeros_like(samples.u)
    widened = {name: torch.cat([getattr(samples, name), zero], 1) for name in ("x", "dx", "u", "y")}
    run = trainer(max_epochs=5)
    run.fit(
        Module(ph.interconnect([new_model(), load], torch.zeros(2, 2))),
        Data(ph.Samples(**widened), batch_size=128),
    )
    assert run.callback_metrics["val_loss"] < 2e-4


def circuit_model():
    k = ph.kernels.Gaussian(1.0)
    return ph.PortHamiltonian(2, 1, H=k, J=J, R=k, G=G, features=ph.features.Exact(circuit_samples().x))


def test_a_solver_is_checkpointed_resumed_and_stopped_at_the_reference_objective(trainer, tmp_path):
    def solve(epochs, checkpoint=None):
        module = Module(circuit_model(), solver=ph.solvers.GaussNewton(max_iterations=4))
        keep = ModelCheckpoint(tmp_path, "last", enable_version_counter=False)
        run = trainer(max_epochs=epochs, callbacks=keep, enable_checkpointing=True)
        run.fit(module, Data(circuit_samples(), validation=0), ckpt_path=checkpoint, weights_only=True)
        return run

    solve(1)
    run = solve(100, tmp_path / "last.ckpt")
    assert 1 < run.global_step < 100
    assert run.callback_metrics["objective"] == pytest.approx(3.488e-6, rel=0.01)
    assert solve(100, tmp_path / "last.ckpt").global_step == run.global_step


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "simulation"}, "loss must be one of"),
        ({"learning_rate": float("nan")}, "learning_rate must be a positive number"),
        ({"alpha": -1}, "alpha must be"),
        ({"loss": "rollout", "solver": ph.solvers.GaussNewton()}, "A solver fits derivatives"),
        ({"loss": "rollout"}, "needs logs"),
        ({"path": "."}, "is a folder"),
    ],
)
def test_bad_options_are_named(new_model, samples, trainer, options, message):
    with pytest.raises(ValueError, match=message):
        trainer(max_steps=1).fit(Module(new_model(8), **options), Data(samples))


@pytest.mark.parametrize("loss", ["derivative", "rollout"])
def test_data_goes_by_name_and_unit(new_model, log, trainer, loss):
    model = new_model(8)
    model.names = ph.Names(time="t (s)", states=["angle (rad)", "momentum"], inputs="torque", outputs="speed")
    other = ph.Names(time="t (ms)", states=["momentum", "angle (deg)"], inputs="torque", outputs="speed")
    x = torch.stack([log.x[:, 1], log.x[:, 0].rad2deg()], 1)
    turned = ph.Trajectory(t=1e3 * log.t, x=x, u=log.u, y=log.y, names=other)
    plain, *others = (
        trainer().validate(Module(model, loss=loss), data, verbose=False)[0]["val_loss"]
        for data in (Data(log, validation=log[:30]), Data(turned, validation=turned[:30]))
    )
    assert others == pytest.approx([plain])


def test_data_that_does_not_suit_the_model_is_refused(new_model, samples, log, trainer):
    other, hidden = new_model(8), new_model(8)
    other.names, hidden.n_hidden = replace(samples.names, inputs="voltage"), 1
    for module, data, message in [
        (Module(other), Data(samples), "lacks the input 'voltage'"),
        (Module(hidden), Data(samples), "hidden states"),
        (Module(new_model(8)), Data(ph.Samples(x=samples.x, dx=samples.dx)), "lacks the input"),
        (Module(new_model(8), loss="rollout"), Data(log, window=50), "validation data holds no window of 50"),
    ]:
        with pytest.raises(ValueError, match=message):
            trainer(max_steps=1).fit(module, data)


def test_too_many_features_are_refused_before_any_work(new_model, samples, trainer, monkeypatch):
    monkeypatch.setattr("torchph.features.limits.installed_memory", lambda: 8 * 2**30)
    with pytest.raises(ValueError, match="feature count of 20,000 would need about 13 GB"):
        trainer(max_steps=1).fit(Module(new_model(20_000)), Data(samples))
