import copy

import numpy as np
import pytest
import torch
from torch import nn

import torchph as ph
from benchmarks.isolated import model_error
from benchmarks.plants import CIRCUIT, PLANTS, case, free_run_error, gaussian_process

pytestmark = pytest.mark.filterwarnings("error::torchph.DataWarning")
SKEW, PUSH = [[0, 1], [-1, 0]], [0, 1]


def samples(data, **changes):
    return ph.Samples(**{"x": data.x, "dx": data.dx, "u": data.u, "y": data.y} | changes)


def linear(rng, A, rows=60, sign=1):
    x, u = rng.normal(size=(rows, 2)), rng.normal(size=(rows, 1))
    dx = x @ np.transpose(A) + u * PUSH + 0.01 * rng.normal(size=x.shape)
    return ph.Samples(x=x, dx=dx, u=u, y=sign * x[:, 1] + 0.01 * rng.normal(size=rows))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_it_beats_the_gaussian_process(duffing, duffing_model):
    assert model_error(duffing_model, duffing) < free_run_error(gaussian_process(duffing), duffing)


def test_the_summary_names_the_true_dependencies(duffing_model):
    assert duffing_model.summary.depends_on == {"H": ["x1", "x2"], "J": [], "R": ["x1"], "G": []}
    assert "x1^4" in str(duffing_model.summary)


def test_the_noise_is_estimated(duffing, duffing_model):
    true = 0.01 * np.r_[duffing.dx.std(0), duffing.y.std(0)]
    np.testing.assert_allclose(list(duffing_model.summary.noise.values()), true, rtol=0.25)


def test_sixteen_clean_samples_give_the_circuits_effort():
    data = case(CIRCUIT, 16, 0.0, 7)
    x = data.test_x.reshape(-1, 2)
    effort = ph.identify(samples(data)).effort(x).detach().numpy()
    assert np.linalg.norm(effort - CIRCUIT.effort(x)) < 0.005 * np.linalg.norm(CIRCUIT.effort(x))


def test_neither_units_nor_the_order_of_rows_matter(duffing, duffing_model, rng):
    unit, rate, rows = np.array([1e-3, 1e3]), 50.0, rng.permutation(100)
    other = ph.identify(
        ph.Samples(x=duffing.x * unit, dx=duffing.dx * unit * rate, u=duffing.u * 7, y=duffing.y / 300)[rows]
    )
    with torch.no_grad():
        flow = other(duffing.x * unit, duffing.u * 7).numpy() / unit / rate
        np.testing.assert_allclose(flow, duffing_model(duffing.x, duffing.u), atol=1e-4)


def test_the_same_call_gives_the_same_model_and_draws_no_global_random_number(duffing, duffing_model):
    before = torch.get_rng_state()
    with torch.inference_mode():
        again = ph.identify(samples(duffing))
    assert torch.equal(torch.get_rng_state(), before)
    torch.testing.assert_close(again.state_dict(), duffing_model.state_dict(), rtol=0, atol=0)
    again(duffing.x, duffing.u).sum().backward()


def test_a_softening_spring_still_gets_an_energy_that_grows(rng):
    data = case(PLANTS["pendulum"], 60, 0.01, 11)
    model = ph.identify(samples(data))
    directions = nn.functional.normalize(torch.tensor(rng.normal(size=(200, 2))), dim=1)
    with torch.no_grad():
        lowest = [float(model.energy(radius * directions).min()) for radius in (1e2, 1e4, 1e6)]
        assert float(model.energy(data.x).max()) < lowest[0] < lowest[1] / 1e3 < lowest[2] / 1e6
        x, u = 30 * directions, torch.tensor(rng.normal(size=(200, 1)))
        supplied, stored = (model.output(x) * u).sum(1), (model.effort(x) * model(x, u)).sum(1)
        assert (stored <= supplied + 1e-9).all()


def test_an_angle_is_periodic_and_learned_through_full_turns(rng):
    plant = PLANTS["pendulum"]
    x, u = rng.uniform([-9, -3], [9, 3], (80, 2)), rng.normal(size=(80, 1))
    dx = plant.field(x, u) + 0.01 * rng.normal(size=x.shape)
    data = ph.Samples(x=x, dx=dx, u=u, y=x[:, 1], names=ph.Names(states=["theta", "p"]))
    model = ph.identify(data, angles=["theta"])
    far = x + np.array([20 * np.pi, 0])
    with torch.no_grad():
        torch.testing.assert_close(model.energy(far), model.energy(x))
        np.testing.assert_allclose(model(far, u), plant.field(x, u), atol=0.03)
    assert not model.region(torch.tensor(far)).any()


def test_known_parts_are_kept_and_set_the_scale_of_the_energy(duffing):
    model = ph.identify(samples(duffing, y=None), J=SKEW, G=PUSH)
    with torch.no_grad():
        np.testing.assert_array_equal(model.J(duffing.x[0]), SKEW)
        np.testing.assert_allclose(model.effort(duffing.x), PLANTS["duffing"].effort(duffing.x), atol=0.03)
    assert not any("scale of the energy" in line for line in model.summary.undetermined)


def test_without_y_the_summary_says_that_the_energy_has_no_scale(rng):
    data = linear(rng, [[0, 1], [-1, -0.3]])
    model = ph.identify(ph.Samples(x=data.x, dx=data.dx, u=data.u))
    assert any("scale of the energy" in line for line in model.summary.undetermined)


def test_a_users_energy_and_another_models_part_count_as_known(duffing, duffing_model):
    class Spring(nn.Module):
        def forward(self, x):
            return x.square().sum(-1) / 2 + x[:, 0] ** 4 / 4

    before = copy.deepcopy(duffing_model.state_dict())
    model = ph.identify(samples(duffing), H=Spring(), R=duffing_model.parts["R"])
    torch.testing.assert_close(duffing_model.state_dict(), before, rtol=0, atol=0)
    np.testing.assert_allclose(model.J(duffing.x[0]).detach(), SKEW, atol=0.01)


def test_masked_entries_are_exactly_zero():
    data = case(PLANTS["chain"], 60, 0.01, 11)
    zeros = {
        "J": np.kron([[0, 1], [1, 0]], np.eye(2)) == 0,
        "R": np.diag([0, 0, 1, 1]) == 0,
        "G": [1, 1, 1, 0],
    }
    model = ph.identify(samples(data), zeros=zeros)
    x = 3 * torch.tensor(data.x)
    for role, mask in zeros.items():
        assert not getattr(model, role)(x)[:, np.array(mask, bool)].any()
    assert model_error(model, data) < 0.03


def test_a_law_that_is_no_polynomial_is_learned_on_the_given_features(rng):
    x = rng.uniform(-3, 3, (150, 1))
    u = rng.normal(size=x.shape)
    gain = 1 + 0.5 * np.sin(4 * x)
    data = ph.Samples(x=x, dx=-x + gain * u + 0.005 * rng.normal(size=x.shape), u=u)
    model = ph.identify(data, features=ph.features.RandomFourier(64, seed=0))
    np.testing.assert_allclose(model.G(x)[:, 0].detach(), gain, atol=0.03)
    assert "RandomFourier" in str(model.summary)


def test_many_memory_mapped_samples_all_count(tmp_path, rng, monkeypatch):
    monkeypatch.setattr("torchph.identification.samples.search._REVIEW_VALUES", 0)
    x = rng.normal(size=(40_000, 1)).astype(np.float32)
    dx = (-2 * x + 0.1 * rng.normal(size=x.shape)).astype(np.float32)
    np.save(tmp_path / "both.npy", np.c_[x, dx])
    both = np.load(tmp_path / "both.npy", mmap_mode="r")
    model = ph.identify(ph.Samples(x=both[:, :1], dx=both[:, 1:]))
    least_squares = float((x.T @ dx / (x.T @ x)).item())
    assert model([1.0]).item() == pytest.approx(least_squares, abs=2e-5)


def test_signals_of_unlike_noise_are_weighed_apart(duffing, rng):
    dx = PLANTS["duffing"].field(duffing.x, duffing.u) + [1e-5, 0.05] * rng.normal(size=(100, 2))
    model = ph.identify(samples(duffing, dx=dx, y=None))
    np.testing.assert_allclose(list(model.summary.noise.values()), [1e-5, 0.05], rtol=0.3)


@pytest.mark.parametrize(("A", "sign"), [([[0, 1], [-1, 0.5]], 1), ([[0, 1], [-1, -0.5]], -1)])
def test_data_that_is_not_passive_is_warned_about(rng, A, sign):
    with pytest.warns(ph.DataWarning, match="passive"):
        model = ph.identify(linear(rng, A, 30, sign))
    assert model.summary.warnings


@pytest.mark.parametrize("rows", [1, 4])
def test_too_little_data_is_warned_about(rng, rows):
    with pytest.warns(ph.DataWarning, match="too little data"):
        ph.identify(linear(rng, [[0, 1], [-1, -0.5]], rows))


def test_an_input_that_never_changed_is_named(rng):
    x = rng.normal(size=(30, 1))
    with pytest.warns(ph.DataWarning, match="u1 never changes from 1.5"):
        model = ph.identify(ph.Samples(x=x, dx=1.5 - x, u=np.full(30, 1.5)))
    assert any("u1, which never changed" in line for line in model.summary.undetermined)


def test_the_thread_count_is_restored_even_after_an_interruption(rng):
    def interrupt(stage, share):
        raise KeyboardInterrupt

    before = torch.get_num_threads()
    torch.set_num_threads(3)
    with pytest.raises(KeyboardInterrupt):
        ph.identify(linear(rng, -np.eye(2)), progress=interrupt)
    after = torch.get_num_threads()
    torch.set_num_threads(before)
    assert after == 3


def test_progress_runs_from_nothing_to_all(rng):
    shares = []
    ph.identify(linear(rng, [[0, 1], [-1, -0.5]]), progress=lambda stage, share: shares.append(share))
    assert shares == sorted(shares) and (shares[0], shares[-1]) == (0, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hidden": 1}, "needs a Trajectory"),
        ({"hidden": -1}, "hidden must be"),
        ({"hold": "spline"}, "hold must be"),
        ({"angles": ["phi"]}, "no state"),
        ({"angles": [2]}, "no state"),
        ({"zeros": {"H": np.eye(2)}}, "not for 'H'"),
        ({"zeros": {"J": np.eye(3)}}, r"\(2, 2\) array"),
        ({"zeros": {"J": np.eye(2)}, "J": SKEW}, "given in full"),
        ({"J": np.ones((2, 2))}, "skew"),
        ({"R": -np.eye(2)}, "positive semidefinite"),
        ({"H": ph.kernels.Gaussian(1.0)}, "chooses its own kernels"),
        ({"R": lambda x: (0.6 - x[:, :1, None].abs()) * torch.eye(2)}, "positive semidefinite"),
    ],
)
def test_bad_options_are_named(duffing, options, message):
    with pytest.raises(ValueError, match=message):
        ph.identify(samples(duffing), **options)
