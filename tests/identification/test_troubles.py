import numpy as np
import pytest
import torch

import torchph as ph
from benchmarks import situations, troubled_logs
from benchmarks.troubles import outcome

pytestmark = pytest.mark.filterwarnings("ignore::torchph.DataWarning")


@pytest.fixture(scope="module")
def clean_error():
    error, causes = outcome(troubled_logs.clean())
    assert causes == ()
    return error


@pytest.fixture
def log():
    return troubled_logs.clean().logs[0]


@pytest.mark.parametrize(
    ("trouble", "causes"),
    [
        ("dead_time", ()),
        ("spikes", ("outliers",)),
        ("slow_sensor", ("held_readings",)),
        ("operating_point", ()),
    ],
)
def test_a_repairable_trouble_costs_little(clean_error, trouble, causes):
    error, found = outcome(getattr(troubled_logs, trouble)())
    assert error < 3 * clean_error and found == causes


def test_logs_that_disagree_are_named():
    assert outcome(troubled_logs.logs_disagree())[1] == ("logs_disagree",)


def test_spikes_that_only_the_residual_shows_bring_a_second_search(log):
    log.x[[30, 100, 177], 1] += 0.8 * log.x[:, 1].std()
    log.u[:10] = np.nan
    shares = []
    summary = ph.identify(log, progress=lambda _, share: shares.append(share)).summary
    assert summary.repairs == ((0, "x2", "outliers", ((30, 31), (100, 101), (177, 178))),)
    assert summary.noise["x2"] == pytest.approx(0.01 * log.x[:, 1].std().item(), rel=0.3)
    assert shares == sorted(shares) and shares[-1] == 1


def test_a_missing_state_is_a_misfit_and_not_noise_if_none_may_be_hidden(log):
    with pytest.warns(ph.DataWarning, match="past of the input.*hidden") as caught:
        summary = ph.identify(ph.Trajectory(t=log.t, x=log.x[:, 0], u=log.u), hidden=0).summary
    assert caught[0].message.cause == "misfit" and " y" not in summary.warnings[0]
    assert "model error" in str(summary)


def test_a_position_given_as_a_state_gets_its_speed_despite_bursts_and_wraps():
    log, test = situations.bursts(0, situations.SPRING._replace(rows=180))
    model = ph.identify(ph.Trajectory(t=log.t, u=log.u, x=log.z % 4096))
    assert model.n_hidden == 1 and model.summary.causes == ("late_stamps", "wrapped")
    assert model.summary.wraps == {"x1": 4096}
    # This warm-up starts just below zero, a whole range away from the states of the fit.
    start = int(np.flatnonzero(test.z < -0.1)[0])
    log = ph.Trajectory(t=test.t, u=test.u, x=test.z % 4096)[start:]
    run = ph.simulate(model, ph.initial_state(model, log[:30]), log.t, log.u)
    np.testing.assert_allclose(run.x[:, 0].detach(), test.true[start:], atol=0.01)


def test_an_empty_cell_where_the_command_steps_costs_little(clean_error):
    case = troubled_logs.clean()
    u = case.logs[0].u
    u[1 + u[:, 0].diff().abs().argmax()] = np.nan
    assert outcome(case)[0] < 1.5 * clean_error


def test_a_reading_that_jumps_with_the_input_should_be_a_sensor(log):
    log.x[:, 1] += log.u[:, 0] / 2
    with pytest.warns(ph.DataWarning, match="follows the input at once.*x2.*--sensor"):
        ph.identify(log, hidden=0)


def test_heavy_white_noise_is_no_misfit(log, rng):
    log.x += 0.4 * log.x.std(0) * log.x.new_tensor(rng.normal(size=(240, 2)))
    assert ph.identify(log).summary.causes == ("noisy",)


def test_samples_far_from_zero_with_outliers_give_the_true_law(rng):
    x, u = rng.uniform(-1, 1, (150, 2)), rng.uniform(-1, 1, (150, 1))
    true = np.c_[x[:, 1], u[:, 0] - 2 * x[:, 0] - x[:, 0] ** 3 - x[:, 1] / 2]
    dx, x, u = true + 0.01 * rng.normal(size=x.shape), x + np.array([1000, 50]), u + 300
    dx[[3, 70], 1] += 10
    model = ph.identify(ph.Samples(x=x, dx=dx, u=u))
    assert model.summary.repairs == ((0, "dx2/dt", "outliers", ((3, 4), (70, 71))),)
    np.testing.assert_allclose(model(x, u).detach(), true, atol=0.02)
    assert not any("uncertain" in line for line in model.summary.undetermined)


def test_a_users_float32_module_is_not_cast_in_place(rng):
    class Energy(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.stiffness = torch.nn.Parameter(torch.tensor(2.0, dtype=torch.float32))

        def forward(self, x):
            return self.stiffness * x.square().sum(-1) / 2

    H, x = Energy(), rng.uniform(-1, 1, 30)
    model = ph.identify(ph.Samples(x=x, dx=-3 * x), H=H)
    assert H.stiffness.dtype == torch.float32 and model.R([0.5]).item() == pytest.approx(1.5, rel=1e-3)
