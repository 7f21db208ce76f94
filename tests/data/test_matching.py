import math
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torchph as ph
from torchph.data.matching import matched, matched_columns, matched_times
from torchph.data.samples import joined
from torchph.data.trajectory import as_logs
from torchph.data.units import conversion

RIG = ph.Names(
    time="t (s)",
    states=["level", "heat", "hidden1"],
    inputs=["pump", "valve"],
    outputs=["head", "drop"],
    sensors=["left", "right"],
    units={"level": "m", "heat": "K", "pump": "V"},
)
ROW = np.array([[1.0, 2.0]])


def log(**names):
    signals = {"x": "states", "u": "inputs", "y": "outputs", "z": "sensors"}
    given = {key: ROW[:, : len(names[group])] for key, group in signals.items() if group in names}
    return ph.Trajectory(t=[9.0], **{"x": ROW, "u": ROW} | given, names=ph.Names(**names))


def test_signals_go_by_name_and_take_the_units_of_the_model():
    given = log(time="clock [ms]", states=["heat (°C)", "Level (cm)"], inputs=["valve", "pump / mV"], dt=20)
    found = matched(given, RIG)
    assert (found.t.tolist(), found.x.tolist(), found.u.tolist()) == ([0.009], [[0.02, 274.15]], [[0.002, 1]])
    assert (found.names.states, found.names.unit("level"), found.names.dt) == (("level", "heat"), "m", 0.02)
    assert given.x.tolist() == ROW.tolist()


def test_only_signals_without_names_go_by_position():
    assert matched(log(), RIG).u.tolist() == matched(log(inputs=["col3", "col2"]), RIG).u.tolist() == [[1, 2]]
    assert matched(log(inputs=["b", "a"]), log().names).u.tolist() == [[1, 2]]
    assert matched(log(states=["x2", "x1"]), log().names).x.tolist() == [[2, 1]]


def test_an_output_without_a_name_follows_its_input_and_an_input_its_output():
    for names in ({"inputs": ["valve", "pump"], "outputs": ["y1", "y2"]}, {"outputs": ["drop", "head"]}):
        found = matched(log(**names), RIG)
        assert found.u.tolist() == found.y.tolist() == [[2, 1]]


def test_what_was_not_measured_is_nan():
    found = matched(log(states=["heat"], sensors=["right"]), RIG)
    np.testing.assert_array_equal(np.c_[found.x, found.z], [[np.nan, 1, np.nan, 1]])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (log(inputs=["pump"]), "lacks the input 'valve'"),
        (log(inputs=["pump", "fan"]), "lacks the input 'valve'"),
        (ph.Trajectory(t=[0], x=ROW), "lacks the input 'pump'"),
        (ph.Trajectory(t=[0], x=ROW, u=[1]), "lacks the input|has 1 inputs"),
        (log(states=["level", "heet"]), "has the state 'heet'"),
        (log(states=["level (counts)"]), "in 'counts', but the model has it in 'm'"),
        (log(time="t (ticks)"), "in 'ticks'"),
    ],
)
def test_what_cannot_be_matched_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        matched(given, RIG)


@pytest.mark.parametrize("pair", [("T (inlet)", "T (outlet)"), ("q[0]", "q[1]"), ("motor (A)", "motor (B)")])
def test_brackets_that_hold_no_unit_tell_signals_apart(pair):
    with pytest.raises(ValueError, match="has the state"):
        matched(log(states=pair[:1]), log(states=pair[1:]).names)
    assert matched(log(states=pair), log(states=pair[::-1]).names).x.tolist() == [[2, 1]]


@pytest.mark.parametrize(
    ("old", "new", "factors"),
    [
        ("°F", "deg C", (5 / 9, -160 / 9)),
        ("RPM", "rad/s", (math.pi / 30, 0)),
        ("mNm", "N.m", (1e-3, 0)),
        ("m3/h", "L/min", (1000 / 60, 0)),
        ("Volts", "mV", (1000, 0)),
        ("%", "-", (0.01, 0)),
        *((old, "rad/s", None) for old in ("Hz", "1/min", "steps", "9**9**9**9", "((")),
        ("counts", "deg", None),
        ("dBm", "mW", None),
        ("mS", "s", None),
    ],
)
def test_a_unit_is_converted_only_where_that_is_sure(old, new, factors):
    assert conversion(old, new) == (factors and pytest.approx(factors, rel=1e-12))


def test_logs_take_the_first_names_and_units_that_are_stated():
    logs = as_logs([log(), log(time="t (s)", inputs=["a", "b"]), log(time="t (min)", inputs=["b", "a"])])
    assert [(own.t.item(), *own.u[0].tolist()) for own in logs] == [(9, 1, 2), (9, 1, 2), (540, 2, 1)]
    assert {(own.names.inputs, own.names.unit(own.names.time)) for own in logs} == {(("a", "b"), "s")}


def test_derivatives_are_scaled_but_not_offset():
    def table(time, unit):
        return ph.Samples(x=[1.0], dx=[6.0], names=ph.Names(time=time, states="T", units={"T": unit}))

    both = joined([table("t (s)", "K"), table("t (min)", "degC")])
    assert (both.x[:, 0].tolist(), both.dx[:, 0].tolist()) == ([1, 274.15], [6, 0.1])


def test_pandas_tables_columns_and_rows_go_by_name():
    table = pd.DataFrame({"note": "text", "valve": [1, 2], "pump (mV)": [500, pd.NA], "t (ms)": [0, 5]})
    np.testing.assert_array_equal(matched_columns(table, RIG), [[0.5, 1], [np.nan, 2]])
    assert matched_columns(table.iloc[0], RIG).tolist() == [0.5, 1]
    assert matched_columns(table["valve"], ph.Names(inputs="valve")).tolist() == [[1], [2]]
    assert matched_columns(ROW, RIG) is ROW
    assert matched_times(table["t (ms)"], RIG).tolist() == [0, 0.005]
    assert matched_times(pd.to_timedelta([0, 90], "s"), ph.Names(time="t (min)")).tolist() == [0, 1.5]
    with pytest.raises(ValueError, match="u lacks the input 'pump'"):
        matched_columns(table[["valve", "t (ms)"]], RIG)


def test_a_model_and_its_runs_take_tables_and_logs_by_name():
    """dx/dt = pump − 2 valve − x, which from rest is a plain exponential."""
    names = ph.Names(time="t (s)", states="level (m)", inputs=["pump (V)", "valve"])
    model = ph.PortHamiltonian(1, 2, H=[[1]], J=[[0]], R=[[1]], G=[[1, -2]], names=names)
    table = pd.DataFrame({"t (ms)": [0, 500], "valve": 1, "pump (mV)": 5000, "level (cm)": [0, 100]})
    assert model(table, table).tolist() == [[3], [2]] and model.energy(table).tolist() == [0, 0.5]
    given = ph.Trajectory(t=table["t (ms)"], u=table[["valve", "pump (mV)"]], x=table["level (cm)"])
    assert ph.simulate(model, [0.0], given).x[1].item() == pytest.approx(3 * (1 - math.exp(-0.5)))
    with pytest.raises(ValueError, match="brings its own inputs"):
        ph.simulate(model, [0.0], given, given.u)


def test_a_file_gives_its_units_and_is_read_in_those_asked_for(tmp_path):
    (tmp_path / "a.csv").write_text("t (ms),pump,level\n,V,cm\n0,1,50\n250,2,75\n")
    plain = ph.read_log(tmp_path / "a.csv", time="t", inputs="pump", states="level")
    assert plain.t.tolist() == [0, 250] and plain.names.units == {"t": "ms", "pump": "V", "level": "cm"}
    asked = ph.read_log(tmp_path / "a.csv", time="t (s)", states="level (m)")
    assert (asked.t.tolist(), asked.x[:, 0].tolist()) == ([0, 0.25], [0.5, 0.75])
    assert pickle.loads(pickle.dumps(ph.read_log(tmp_path / "a.csv", dt=2, states="level"))).names.dt == 2


def test_gradients_pass_through_a_conversion():
    u = torch.ones(1, 2, requires_grad=True)
    given = ph.Trajectory(t=[0], x=ROW, u=u, names=ph.Names(inputs=["valve", "pump (kV)"]))
    matched(given, RIG).u.sum().backward()
    assert u.grad.tolist() == [[1, 1000]]


def test_pint_is_not_loaded_while_units_agree():
    code = (
        "import runpy, sys; units = runpy.run_path(sys.argv[1]); "
        "assert units['same_signal']('t (s)', ['u', 'T (s)']) == [1] and 'pint' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, sys.modules[conversion.__module__].__file__], check=True)
