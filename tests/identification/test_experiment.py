import numpy as np
import pytest
import torch
from scipy import signal
from scipy.integrate import solve_ivp

import torchph as ph
from benchmarks import troubled_logs
from torchph.identification.diagnostics.experiment import log_doubts, sample_doubts
from torchph.identification.diagnostics.feedback import controller_with_memory
from torchph.identification.diagnostics.rates import lagging_rates
from torchph.identification.terms.term import PriorKnowledge

T = 0.1 * np.arange(300)


def causes(data, angles=()):
    knowledge = PriorKnowledge(angles=angles)
    if isinstance(data, ph.Samples):
        return [warning.cause for warning in sample_doubts(data, knowledge)]
    return [warning.cause for warning in log_doubts(data, knowledge, list(lagging_rates(data, angles)))]


def loop(rng, reference, integral_gain=0.0, limit=np.inf):
    """Return the log of a disturbed lag under PI feedback from its noisy sensor."""
    x, total, rows = 2.0, 0.0, []
    for wanted in reference:
        z = x + 0.01 * rng.normal()
        total += 0.1 * (wanted - z)
        u = np.clip(2 * (wanted - z) + integral_gain * total, -limit, limit)
        rows.append((u, z))
        x += 0.1 * (u - x) + 0.05 * rng.normal()
    u, z = np.transpose(rows)
    return [ph.Trajectory(t=T, u=u, z=z)]


@pytest.mark.parametrize("trouble", ["step_only", "inputs_together", "closed_loop"])
def test_a_poor_experiment_is_named_in_logs_and_in_samples(trouble):
    make = getattr(troubled_logs, trouble)
    case, angles = make(), make().options.get("angles", ())
    x, u = (np.vstack([getattr(log, signal) for log in case.logs]) for signal in "xu")
    samples = ph.Samples(x=x, dx=np.gradient(x, axis=0), u=u)
    assert causes(case.logs, angles) == causes(samples, angles) == [troubled_logs.CAUSES[make]]


def test_only_the_inputs_that_nearly_move_together_are_named(rng):
    a, b, c, x = rng.normal(size=(4, 300))
    (warning,) = log_doubts(
        [ph.Trajectory(t=T, x=x, u=np.c_[a, b, 9 - 3 * a + 0.1 * c])], PriorKnowledge(), []
    )
    assert str(warning).startswith("u1 and u3 move together")
    assert causes([ph.Trajectory(t=T, x=x, u=np.c_[a, a + c / 2])]) == []


def test_an_input_may_change_between_logs_only(rng):
    assert causes([ph.Trajectory(t=T, x=rng.normal(size=300), u=np.full(300, u)) for u in (1, 2)]) == []


def test_a_reference_opens_the_loop(rng):
    still, moving = np.ones(300), rng.normal(size=10).repeat(30)
    assert causes(loop(rng, still)) == causes(loop(rng, still, limit=0.8)) == ["closed_loop"]
    assert [own.cause for own in controller_with_memory(loop(rng, still, 1.0), 0.01)] == ["closed_loop"]
    assert causes(loop(rng, moving)) == list(controller_with_memory(loop(rng, moving, 1.0), 0.01)) == []


@pytest.mark.parametrize(
    ("late", "loss", "said"),
    [(5, 0, "0.005 time units (0.5 rows) late"), (-8, 0, "(0.8 rows) early"), (0, 0, None), (0, 0.02, None)],
)
def test_a_rate_that_is_logged_late_is_told_from_a_true_loss(late, loss, said, rng):
    def flow(t, x):
        return [x[1] - loss * x[0], 3 * np.sin(1.3 * t) - 4 * np.sin(x[0]) - 0.3 * x[1]]

    t = 0.1 + 0.01 * np.arange(2000)
    run = solve_ivp(flow, (0, 21), [1, 0], rtol=1e-9, atol=1e-9, dense_output=True).sol
    x = np.c_[run(t)[0], run(t - late / 1000)[1]] + 1e-4 * rng.normal(size=(2000, 2))
    x[500:520] = np.nan
    found = [lag.warning(["q", "v"]) for lag in lagging_rates([ph.Trajectory(t=t, x=x)], ())]
    assert [(own.cause, said in str(own)) for own in found] == ([("lagging_rate", True)] if said else [])


@pytest.mark.filterwarnings("ignore:.*region")
def test_the_lag_of_a_rate_does_not_stand_in_for_friction(rng):
    """As a loss, this lag would take twice the energy that the viscous friction does."""

    def flow(t, x):
        return [x[1], -16 * x[0] - 0.03 * x[1] - 0.15 * np.tanh(x[1] / 0.05)]

    t = 0.01 + 0.005 * np.arange(6000)
    run = solve_ivp(flow, (0, 31), [1, 0], rtol=1e-9, atol=1e-9, dense_output=True).sol
    x = np.c_[run(t)[0], run(t - 0.004)[1]]
    log = ph.Trajectory(t=t, x=x + [1e-4, 4e-3] * rng.normal(size=x.shape))[:3600]
    with pytest.warns(ph.DataWarning, match="0.004 time units"):
        model = ph.identify(log)
    with torch.no_grad():
        assert not model.R(log.x)[:, 0].any()
        smaller = ph.simulate(model, x[3600], t[3600:]).x.numpy()
    assert (smaller - x[3600:])[:, 0].std() < 0.01 * x[3600:, 0].std()


@pytest.mark.parametrize("given", [{"zeros": {"R": np.zeros((2, 2))}}, {"H": np.eye(2)}])
@pytest.mark.filterwarnings("ignore:.*is the rate of")
def test_a_true_loss_in_a_position_is_kept_under_the_users_own_mask_or_energy(given, rng):
    t = 0.02 * np.arange(1500)
    x = signal.lsim(([[-0.02, 1], [-1, 0]], [[0], [0]], [[1, 0]], [[0]]), 0 * t, t, X0=[1, 0])[2]
    model = ph.identify(ph.Trajectory(t=t, x=x + 1e-4 * rng.normal(size=x.shape)), **given)
    assert model.summary.causes == ("lagging_rate",)
    assert (model.R(x[0])[0, 0] / model.J(x[0])[0, 1]).item() == pytest.approx(0.02, rel=0.05)
