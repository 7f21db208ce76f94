import json
import math

import numpy as np
import pytest
import torch
from scipy.signal import lsim

import torchph as ph
from torchph.model import from_equations
from torchph.model.findings import Constant, Posterior, Summary
from torchph.model.known import ConstantMatrix, QuadraticEnergy
from torchph.model.resistors import Resistors
from torchph.report.balance import ARBITRARY, balance, energy_scale
from torchph.report.numbers import dynamics
from torchph.report.page import write_report
from torchph.report.runs import free_run
from torchph.report.scores import compare
from torchph.report.tables import balance_table, constants_table, dynamics_tables

OHMS, HENRIES, FARADS = 1.2, 0.012, 0.001
T = 0.002 * np.arange(300)
U = np.random.default_rng(0).normal(size=30).repeat(10)
UNITS = {"t": "s", "u": "V", "i": "A", "v": "V"}
CLOUD = torch.tensor(np.random.default_rng(1).normal(size=(50, 3)))


def circuit(**options):
    """A resistor, an inductor and a capacitor in series, whose states are the current and a voltage."""
    names = ph.Names(states=["i", "v"], inputs="u", outputs="i", units=UNITS)
    J, R = np.array([[0, -1], [1, 0]]) / (HENRIES * FARADS), np.diag([OHMS / HENRIES**2, 0])
    H = np.diag([HENRIES, FARADS])
    return ph.PortHamiltonian(2, 1, H=H, J=J, R=R, G=[1 / HENRIES, 0], names=names, **options)


def accounts(model, x0=(0.0, 0.0), t=T, u=U, signals=None):
    run = free_run(model, torch.tensor(x0, dtype=torch.float64), ph.Trajectory(t=t, x=t, u=u))
    scale = energy_scale(model, model.names.units, measured=True)
    found = balance(model, run, signals or {"i": 0, "v": 1}, scale)
    closing = found.total("supplied") - found.total("lost") - found.total("stored")
    assert closing.abs().max() < 2e-3 * found.turnover
    return found, {f"{entry.kind} {entry.where}": entry for entry in found.entries}


def test_the_report_of_a_circuit_has_its_ohms_joules_poles_and_gain(tmp_path, monkeypatch):
    monkeypatch.setattr("torchph.report.page._figures", lambda *_: ())
    system = ([[-OHMS / HENRIES, -1 / HENRIES], [1 / FARADS, 0]], [[1 / HENRIES], [0]], [[1, 0]], 0)
    _, current, x = lsim(system, U.repeat(20), 1e-4 * np.arange(6000), interp=False)
    log = ph.Trajectory(t=T, u=U, x=x[::20], y=current[::20], names=circuit().names)
    write_report(tmp_path, circuit(), [compare(circuit(), log, source="log.csv", role="train")])
    page, scores = (
        (tmp_path / "report.html").read_text("utf-8"),
        json.loads((tmp_path / "scores.json").read_text()),
    )
    for words in (
        "1.2 Ω × i²",
        "½ × 0.012 H × i²",
        "½ × 0.001 F × v²",
        "Energy (J)",
        "1 V per V",
        "= 1.2*i^2",
    ):
        assert words in page
    assert "8333" not in page and "i = i" not in page and page.count("<td>u</td>") == 2
    (pole,) = scores["poles"]
    assert pole["time_constant"] == {"value": pytest.approx(2 * HENRIES / OHMS), "margin": None}
    assert pole["frequency"]["value"] == pytest.approx(1 / (2 * math.pi * math.sqrt(HENRIES * FARADS)))
    assert pole["damping"]["value"] == pytest.approx(OHMS / 2 * math.sqrt(FARADS / HENRIES))
    assert scores["energy"]["lost"] == {
        "on i": pytest.approx(OHMS * 1e-4 * (current[:5981] ** 2).sum(), rel=2e-3)
    }


def test_other_units_become_joules_and_unknown_ones_do_not():
    model = circuit()
    assert energy_scale(model, {"t": "ms", "u": "kV", "i": "mA"}, measured=True)[::2] == ("J", 1e-3)
    assert energy_scale(model, {"t": "min", "u": "Nm", "i": "rpm"}, measured=True)[2] == pytest.approx(
        2 * math.pi
    )
    assert energy_scale(model, {"t": "s", "u": "%", "i": "A"}, measured=True).energy == "% × A × s"
    model.summary = Summary(energy_scale_known=False)
    assert energy_scale(model, UNITS, measured=False) == ARBITRARY


def test_the_balance_closes_under_a_delay_with_a_source_as_its_own_line():
    model = circuit(delay=0.0031, source=[-0.5 / HENRIES, 0])
    found, entries = accounts(model)
    voltage = free_run(model, torch.zeros(2), ph.Trajectory(t=T, x=T, u=U)).x[-1, 1].item()
    # The source is half a volt against the current, which has carried the capacitor's charge.
    assert entries["supplied by the constant source"].energy[-1] == pytest.approx(
        -0.5 * FARADS * voltage, rel=0.01
    )
    assert balance_table(found, UNITS, "a run").rows[2][0] == "Supplied by the constant source"


def test_each_law_of_loss_has_its_line():
    H, rows = QuadraticEnergy(torch.eye(2).double()), torch.tensor([[0, 1, 0, math.log(1e-3), 0.5]]).double()
    viscous = ConstantMatrix(torch.diag(torch.tensor([0, 0.125]).double()))
    R = Resistors(viscous, H, rows, 0 * rows, torch.tensor([[0], [-1]]).double())
    model = ph.PortHamiltonian(2, 1, H=H, J=[[0, 1], [-1, 0]], R=R, G=[0, 1])
    _, entries = accounts(model, t=100 * T, signals={"q": 0, "speed": 1})
    assert entries["lost on x2"].formula == (pytest.approx(0.125), "speed", 2, False)
    assert entries["lost by dry friction on x2"].formula == (pytest.approx(0.25, rel=1e-3), "speed", 1, False)


def test_a_valve_steers_a_loss_and_supplies_nothing():
    tank = from_equations(
        states=["level"], inputs=["valve"], H="level**2 / 2", J=[[0]], R=[["2 * valve**2"]], G=[0]
    )
    _, entries = accounts(tank, [3.0], signals={"level": 0})
    assert list(entries) == ["lost on level, steered by valve", "stored in level"]
    assert entries["lost on level, steered by valve"].energy[-1] == pytest.approx(
        4.5 * (1 - math.exp(-4 * 0.002 * (U[:-1] ** 2).sum())), rel=1e-4
    )


@pytest.mark.parametrize(
    ("value", "std", "shown"),
    [
        (0.0202391, 3e-5, "0.020239 ± 0.000049"),
        (-1234.5, 200.0, "−1230 ± 330"),
        (4.7e-9, 1e-10, "(4.70 ± 0.16)e−9"),
        (0.0, 1.0, "0.0 ± 1.6"),
        (2.5, math.inf, "2.5"),
    ],
)
def test_a_constant_is_given_to_the_second_digit_of_its_interval(value, std, shown):
    row = constants_table({"r": Constant(value, std)}, ph.Names(units={"r": "ohm"})).rows[1]
    assert row == ["r", shown, "ohm", *["not determined by the log"] * (std == math.inf)]


def test_a_position_integrates_and_its_speed_has_a_gain():
    mass = ph.PortHamiltonian(2, 1, H=np.diag([1e-9, 1]), J=[[0, 1], [-1, 0]], R=np.diag([0, 4.0]), G=[0, 1])
    found = dynamics(mass, CLOUD[:, :2], CLOUD[:, 2:], {"q": 0, "speed": 1}, 10.0)
    poles, gains = dynamics_tables(found, {}, "t")
    assert "integrator" in poles.rows[1][1] and poles.rows[2][:2] == ["−4", "0.25"]
    assert [row[2] for row in gains.rows[1:]] == ["none: it integrates", "0.25"]


def test_intervals_are_those_of_the_posterior():
    k, features = ph.kernels.Constant(1.0), ph.features.Exact(CLOUD[:1, :1])
    model = ph.PortHamiltonian(1, 1, H=[[1.0]], J=[[0.0]], R=[[2.0]], G=k, features=features)
    weight, one = model.parts["G"].weight, torch.ones(1).double()
    gain = model.G([0.0]).item() / 2
    model.posterior = Posterior(
        0.1 * weight.detach().reshape(1, 1), one, CLOUD[:, :1], CLOUD[:, 2:], one.repeat(2)
    )
    found = dynamics(model, CLOUD[:, :1], CLOUD[:, 2:], {"x": 0}, 10.0)
    assert found.gains["x", "u1"] == pytest.approx((gain, 1.6449 * 0.1 * abs(gain)), rel=1e-4)
    assert found.modes[0].time_constant == pytest.approx((0.5, 0), abs=1e-6)
