import numpy as np
import pytest
from scipy.integrate import solve_ivp

import torchph as ph
from benchmarks import troubled_logs
from torchph.identification.diagnostics.experiment import log_doubts, sample_doubts
from torchph.identification.diagnostics.feedback import controller_with_memory
from torchph.identification.terms.term import PriorKnowledge

T = 0.1 * np.arange(300)


def causes(data, angles=()):
    doubts = sample_doubts if isinstance(data, ph.Samples) else log_doubts
    return [warning.cause for warning in doubts(data, PriorKnowledge(angles=angles))]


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


@pytest.mark.parametrize("trouble", ["step_only", "inputs_together", "closed_loop", "degrees"])
def test_a_poor_experiment_is_named_in_logs_and_in_samples(trouble):
    make = getattr(troubled_logs, trouble)
    case, angles = make(), make().options.get("angles", ())
    x, u = (np.vstack([getattr(log, signal) for log in case.logs]) for signal in "xu")
    samples = ph.Samples(x=x, dx=np.gradient(x, axis=0), u=u)
    assert causes(case.logs, angles) == causes(samples, angles) == [troubled_logs.CAUSES[make]]


def test_only_the_inputs_that_nearly_move_together_are_named(rng):
    a, b, c, x = rng.normal(size=(4, 300))
    (warning,) = log_doubts([ph.Trajectory(t=T, x=x, u=np.c_[a, b, 9 - 3 * a + 0.1 * c])], PriorKnowledge())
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
    found = log_doubts([ph.Trajectory(t=t, x=x)], PriorKnowledge())
    assert [(own.cause, said in str(own)) for own in found] == ([("lagging_rate", True)] if said else [])


def test_many_turns_in_radians_are_not_degrees(rng):
    angle = rng.uniform(-20, 20, 300)
    assert causes([ph.Trajectory(t=T, x=5 * T)], [0]) == []
    assert causes([ph.Trajectory(t=T, x=50 * T % 360)], [0]) == ["degrees"]
    assert causes(ph.Samples(x=angle, dx=np.sin(angle)), [0]) == []


@pytest.mark.filterwarnings("error")
def test_degrees_are_warned_of_before_the_search():
    case, stages = troubled_logs.degrees(), []
    with pytest.raises(ph.DataWarning, match="degrees"):
        ph.identify(case.logs, **case.options, progress=lambda *stage: stages.append(stage))
    assert stages == []
