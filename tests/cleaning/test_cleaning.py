import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torchph as ph
from benchmarks import troubled_logs
from benchmarks.simulated import rig
from torchph.cleaning.faults import Fault, fault_warnings
from torchph.cleaning.logs import cleaned, log_faults, reading_names, without
from torchph.identification.samples.cleaning import wild_samples

ROWS = np.arange(400)


@pytest.fixture
def u(rng):
    return rng.uniform(-1, 1, 40).repeat(10)


@pytest.fixture
def x(u, rng):
    return 5 + lfilter([0, 0.04], [1, -1.8, 0.84], u) + 0.003 * rng.normal(size=400)


def found(**signals):
    faults = log_faults([ph.Trajectory(t=ROWS, **signals)])
    return {(fault.column, fault.kind): fault.rows.tolist() for fault in faults}


@pytest.mark.parametrize("signal", ["x", "y", "z"])
@pytest.mark.parametrize("rows", [[0, 77, 399], [105, 106, 107], [203, 205]])
def test_spikes_are_found(u, x, signal, rows):
    x[rows] += 8 * x.std()
    assert found(u=u, **{signal: x}) == {(f"{signal}1", "outlier"): rows}


@pytest.mark.parametrize("value", [-9999, 0])
def test_an_error_value_is_found_however_long_it_lasts(u, x, value):
    rows = [15, *range(100, 170), 333]
    x[rows] = value
    assert found(u=u, x=x) == {("x1", "outlier"): rows}


@pytest.mark.parametrize(("period", "quantum"), [(4, 1e-9), (2.5, 1e-9), (3, 0.1)])
def test_a_slow_sensor_keeps_only_its_updates(u, x, period, quantum):
    updated = np.ceil(ROWS // period * period).astype(int)
    x = (x / quantum).round() * quantum
    assert found(u=u, x=x[updated]) == {("x1", "slow"): ROWS[updated != ROWS].tolist()}


@pytest.mark.parametrize("stop", [160, 400])
def test_a_stuck_sensor_is_found(u, x, stop):
    x[125:stop] = x[124]
    assert found(u=u, x=x) == {("x1", "stuck"): list(range(125, stop))}


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_sensor_that_freezes_for_a_whole_swing_is_found_wherever_it_does(noise, rng):
    swing = np.exp(-ROWS / 400) * np.cos(2 * np.pi * ROWS / 25.3) + noise * rng.normal(size=400)
    for start in range(100, 126) if noise else (104, 107, 119):
        x = swing.copy()
        x[start : start + 25] = x[start]
        assert found(x=x) == {("x1", "stuck"): list(range(start + 1, start + 25))}


def test_a_fault_leaves_a_column_that_is_both_state_and_output(u, x):
    x[77] = -9999
    log = ph.Trajectory(t=ROWS, u=u, x=x, y=x, names=ph.Names(states="v", outputs="v"))
    (mended,) = cleaned([log]).logs
    assert mended.x[77].isnan() and mended.y[77].isnan() and reading_names(log) == ["v", "v (output)"]


def test_the_end_of_a_range_is_no_state_but_is_left_to_a_sensor(u, x):
    top = np.quantile(x, 0.85)
    assert found(u=u, x=x.clip(max=top)) == {("x1", "clipped"): ROWS[x >= top].tolist()}
    assert found(u=u, z=x.clip(max=top)) == {}


def test_what_a_rig_really_does_is_left_alone(u, x):
    pulses, steps = np.isin(ROWS, [50, 170, 290]) * 20.0, (ROWS // 100 % 2) * 1.0
    sound = {
        "a jump": (u, x + 10 * (ROWS > 203)),
        "corners": (u, abs(np.sin(ROWS / 20))),
        "quantisation": (u, (4 * x).round()),
        "rest at zero": (u, (x - 5).clip(0)),
        "settling": (steps, (1 + lfilter([0, 0.3], [1, -0.7], steps)).round(3)),
        "late pulses": (u + pulses, x + np.roll(pulses, 3)),
        "a held input": (u, 3 * u + 1),
        "a quick decay": (steps, lfilter([1, -1], [1, -0.1], steps)),
    }
    assert {name: own for name, (u, x) in sound.items() if (own := found(u=u, x=x))} == {}


def test_a_wrapping_angle_has_no_spikes(rng):
    angle = (0.1 * rng.normal(size=400) + 0.3) % (2 * np.pi)
    angle[200] = 6.2
    assert log_faults([ph.Trajectory(t=ROWS, x=angle)], [0]) == []


def test_an_input_cell_is_bad_only_if_the_rig_did_not_feel_it(u, x):
    pulses = np.isin(ROWS, [55, 175, 295]) * 500.0
    assert found(u=u + pulses, x=x) == {("u1", "command"): [55, 175, 295]}
    assert found(u=u + pulses, x=x + lfilter([0, 0.04], [1, -1.8, 0.84], pulses)) == {}


def test_simulated_rigs_need_no_repair():
    logs = [rig(seed, rows=400).train for seed in range(6)]
    assert [log_faults([ph.Trajectory(t=log.t, u=log.u, z=log.z)]) for log in logs] == [[]] * 6


def test_a_repair_names_its_column_and_rows_and_spares_the_given_log():
    (log,) = troubled_logs.clean().logs
    fault = Fault(1, "x2", "outlier", np.array([3, 7, 8, 9]))
    first, second = without([log, log], [fault])
    assert second.x.isnan().nonzero().tolist() == [[3, 1], [7, 1], [8, 1], [9, 1]]
    assert log.x.isfinite().all() and torch.equal(first.x, log.x)
    assert fault.repair == (1, "x2", "outliers", ((3, 4), (7, 10)))
    (warning,) = fault_warnings([fault], several_logs=True)
    assert str(warning).startswith("x2 ") and "rows 3, 7-9 of log 1" in str(warning)


def test_a_far_sample_is_bad_only_if_its_derivative_does_not_follow(rng):
    x = rng.uniform(-1, 1, 50)
    x[7] = 30
    dx = -x.copy()
    x[20], dx[33] = 25, -9999
    faults = wild_samples(ph.Samples(x=x, dx=dx))
    assert {fault.column: fault.rows.tolist() for fault in faults} == {"x1": [20], "dx1/dt": [33]}


def test_a_warm_up_leaves_out_a_spike():
    model = ph.PortHamiltonian(1, H=[[1.0]], J=[[0.0]], R=[[1.0]])
    t = np.linspace(0, 2, 40)
    with pytest.warns(ph.DataWarning, match="warm-up, x1 .* row 5 "):
        first = ph.initial_state(model, ph.Trajectory(t=t, x=np.exp(-t) + 9 * (np.arange(40) == 5)))
    assert first.item() == pytest.approx(1, abs=1e-3)
