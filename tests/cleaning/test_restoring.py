"""Clocks, wraps, degrees and holes, each against the signal as it was before the trouble."""

import numpy as np
import pytest
from scipy import signal

import torchph as ph
from torchph.cleaning.degrees import require_radians
from torchph.cleaning.logs import cleaned, restored
from torchph.cleaning.records import after_delay, unbroken

K = np.arange(300)
T = 0.1 * K


@pytest.fixture
def u(rng):
    return rng.uniform(-1, 1, 30).repeat(10)


@pytest.fixture
def z(u, rng):
    return signal.lsim(([4], [1, 1, 4]), u, T, interp=False)[1] + 0.005 * rng.normal(size=300)


def late_rows(kind, rng):
    ends = np.cumsum(rng.integers(1, 7, 300)) - 1
    ends = ends[np.searchsorted(ends, K)]
    return {
        "bursts": K // 3 * 3 + 0.05 * (K % 3) + rng.uniform(0, 0.1, 300)[K // 3],
        "long bursts": K // 20 * 20 + 0.01 * (K % 20),
        "bursts of any size": ends + 0.01 * (K - ends),
        "jitter": K + rng.uniform(0, 0.8, 300),
        "a coarse clock": np.round(K / 0.6) * 0.6,
    }[kind]


@pytest.mark.parametrize("kind", ["bursts", "long bursts", "bursts of any size", "jitter", "a coarse clock"])
def test_late_stamps_give_way_to_the_even_clock_but_true_ones_stay(kind, z, rng):
    t = 0.1 * late_rows(kind, rng)
    found = restored([ph.Trajectory(t=t, z=z)])
    assert [warning.cause for warning in found.warnings] == ["late_stamps"]
    np.testing.assert_allclose(found.logs[0].t - t[0], T, atol=0.015)
    for noise in (0, 0.01, 10):
        found = restored([ph.Trajectory(t=t, z=np.sin(t) + noise * rng.normal(size=300))])
        assert not found.warnings and (found.logs[0].t.numpy() == t).all()


def test_lost_bursts_and_pauses_keep_their_length(z, rng):
    kept, t = ~np.isin(K // 3, [20, 41, *range(60, 75)]), 0.1 * late_rows("bursts", rng)
    (log,) = restored([ph.Trajectory(t=t[kept], z=z[kept])]).logs
    np.testing.assert_allclose(log.t - t[0], T[kept], atol=0.01)


@pytest.mark.parametrize("period", [2 * np.pi, 360.0, 4096.0, 1000.0, 3.71])
@pytest.mark.parametrize("turns", [0.8 * T, np.sin(T / 3) + T / 20, 0.2 * np.sin(T)], ids=["on", "to", "fro"])
def test_a_reading_that_wraps_is_unwrapped_unless_it_is_a_declared_angle(turns, period, rng):
    true = period * (turns + 1e-3 * rng.normal(size=300))
    found = cleaned([ph.Trajectory(t=T, z=true % period)])
    assert found.wraps == pytest.approx({"z1": period}, rel=1e-3) and not found.faults
    np.testing.assert_allclose(found.logs[0].z[:, 0], true, atol=2e-3 * np.ptp(true))
    assert not cleaned([ph.Trajectory(t=T, z=true)]).wraps
    assert not cleaned([ph.Trajectory(t=T, x=2 * np.pi * (turns % 1))], [0]).wraps


def test_a_quick_counter_is_unwrapped_across_lost_rows_and_error_values():
    true, kept = np.round(3000 * (1 - np.cos(T / 2))), ~np.isin(K, [33, 34, 100, 101, 102])
    read = np.where(K == 200, -99999, true % 256)
    found = cleaned([ph.Trajectory(t=T[kept], z=read[kept])])
    assert found.wraps == {"z1": 256}
    np.testing.assert_array_equal(found.logs[0].z[:, 0], np.where(K == 200, np.nan, true)[kept])


def test_logs_that_start_on_either_side_of_a_wrap_end_up_side_by_side():
    logs = cleaned([ph.Trajectory(t=T, z=20 * np.sin(T + phase) % 360) for phase in (-1, 1)]).logs
    np.testing.assert_allclose([log.z[:, 0] for log in logs], 20 * np.sin(T + np.c_[[-1, 1]]), atol=1e-9)


def test_turns_that_cannot_be_counted_are_refused(rng):
    with pytest.raises(ValueError, match="z1 wraps.*rows 100 to 149"):
        cleaned([ph.Trajectory(t=T, z=np.where(K // 50 == 2, np.nan, 0.83 * T % 1))])
    with pytest.raises(ValueError, match="z1 seems to wrap.*too noisy"):
        cleaned([ph.Trajectory(t=T, z=(2.1 * T + 0.06 * rng.normal(size=300)) % 1)])


@pytest.mark.parametrize("noise", [0.0, 0.01, 0.1])
@pytest.mark.parametrize(
    ("jump", "lag", "rate"), [(1, 0, 1), (1, 0.1, 1), (1, -1, 1), (1, -1, 8), (0, 1, 30)]
)
def test_a_reading_that_jumps_with_a_switch_does_not_wrap(jump, lag, rate, noise, rng):
    u = np.sign(rng.normal(size=20)).repeat(15)
    z = jump * u + lag * signal.lsim(([rate], [1, rate]), u, T, interp=False)[1]
    assert not restored([ph.Trajectory(t=T, z=z + noise * rng.normal(size=300))]).wraps


def test_an_angle_in_degrees_is_refused_before_the_search(u, z):
    x, stages = np.c_[z, np.gradient(z, T)], []
    for data in (
        ph.Trajectory(t=T, u=u, x=np.degrees(x)),
        ph.Trajectory(t=T, u=u, x=5 * x),
        ph.Trajectory(t=T, x=50 * T % 360),
        ph.Trajectory(t=T, u=u, x=x, names=ph.Names(states=("angle (deg)", "speed"))),
        ph.Samples(x=np.degrees(x), dx=np.degrees(np.gradient(x, T, axis=0)), u=u),
    ):
        with pytest.raises(ValueError, match="in degrees"):
            ph.identify(data, angles=[0], progress=lambda *stage: stages.append(stage))
    assert stages == []


def test_many_turns_in_radians_are_not_degrees(u, rng):
    angle, rotor = rng.uniform(-20, 20, 300), signal.lsim(([30], [1, 2, 0]), u, T, interp=False)[1]
    require_radians(ph.Samples(x=angle, dx=np.sin(angle)), [0])
    for x in (5 * T, rotor, rotor % (2 * np.pi), 3 * T + 0.5 * np.sin(3 * T)):
        require_radians([ph.Trajectory(t=T, u=u, x=x + 0.01 * rng.normal(size=300))], [0])


def with_holes(u, z, rows, lost):
    missing = np.isin(K, rows)
    kept = ~missing if lost else K >= 0
    return unbroken([ph.Trajectory(t=T[kept], u=np.where(missing, np.nan, u)[kept], z=z[kept])], ())


@pytest.mark.parametrize("lost", [False, True], ids=["empty cells", "lost rows"])
def test_a_log_is_cut_only_where_a_held_command_changed_unseen(u, z, lost):
    first, second = with_holes(u, z, [23, 24, 99, 100, 205], lost)
    np.testing.assert_allclose(np.r_[first.t, second.t], np.delete(T, [99, 100]), atol=1e-12)
    np.testing.assert_array_equal(np.r_[first.u, second.u][:, 0], np.delete(u, [99, 100]))
    assert np.isnan(first.measured[:, 0]).sum() == 2 * lost and second.rows[0] == 101 - 4 * lost
    assert np.isnan(after_delay([second], 0.25)[0].measured[:5, 0]).tolist() == [True] * 3 + [False] * 2


@pytest.mark.parametrize("lost", [False, True], ids=["empty cells", "lost rows"])
def test_a_smooth_command_is_filled_in_and_a_rough_one_is_not(z, lost, rng):
    (whole,) = with_holes(np.sin(T / 2), z, [50, 51, 200], lost)
    np.testing.assert_allclose(whole.u[:, 0], np.sin(T / 2), atol=1e-3)
    # A pulse may hide between two equal commands.
    switch = np.where(np.isin(K, [49, 52, 199, 201]), 1.0, rng.choice([-1.0, 1.0], 300))
    assert len(with_holes(switch, z, [50, 51, 200], lost)) == 3


def test_a_command_that_is_logged_on_change_or_on_an_uneven_clock_is_held(u, z, rng):
    (whole,) = with_holes(u, z, K[K % 10 > 0], lost=False)
    np.testing.assert_array_equal(whole.u[:, 0], u)
    (whole,) = with_holes(rng.normal(size=300), z, K[rng.random(300) < 0.35], lost=True)
    assert np.isfinite(whole.measured).all()
