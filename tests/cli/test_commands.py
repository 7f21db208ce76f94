import csv
import json
import os
import subprocess
import sys
import types
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.signal import lfilter, lsim

import torchph as ph
from torchph.cli import identify as command
from torchph.cli.results import LEDGER, staging
from torchph.model.findings import Summary
from torchph.model.region import Region

J, R, G = np.array([[0, 1.0], [-1, 0]]), np.diag([0, 0.5]), np.array([[0], [1.0]])
T = np.arange(120) / 10
U = np.random.default_rng(0).normal(size=12).repeat(10)
X = lsim((J - R, G, G.T, 0), U, T, X0=[1, 0.5], interp=False)[2]
IDENTIFY = "identify log.csv --time t --state q,p --input u --out out"


def oscillator(states=("q", "p"), outputs="v"):
    names = ph.Names(states=states, inputs="u", outputs=outputs)
    return ph.PortHamiltonian(2, 1, H=np.eye(2), J=J, R=R, G=G, names=names)


def write(path, **columns):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])


def read(path):
    with open(path, newline="") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))


def numbers(columns, *names):
    return np.array([columns[name] for name in names], dtype=float).T


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def first_only(column, rows=1):
    return [*column[:rows], *(["", "junk", "1e999"] * len(column))[: len(column) - rows]]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("log.csv", t=T, u=U, q=X[:, 0], p=X[:, 1])
    ph.save(oscillator(), "model.safetensors")


@pytest.fixture
def fits(monkeypatch):
    """Put the true model in place of the long fit, and list the calls."""
    calls = []

    def identify(data, **options):
        calls.append((data, options))
        return oscillator()

    monkeypatch.setattr(command, "identify", identify)
    return calls


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("torchph.report.page._figures", lambda *_: ())


@pytest.mark.parametrize("line", ["--help", "--version", "demo -h", "identify -h", "simulate -h"])
def test_help_answers_without_torch(line):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchph", *line.split()], capture_output=True, text=True
    )
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert done.returncode == 0 and "torchph" in done.stdout
    assert "argparse" in imported and not imported & {"torch", "numpy", "numba", "matplotlib"}


def test_fit_gets_the_rest_of_the_line(torchph, monkeypatch):
    lines = []
    monkeypatch.setitem(sys.modules, "torchph.cli.fit", types.SimpleNamespace(run=lines.append))
    torchph("fit --config a.yaml --help")
    assert lines == [["--config", "a.yaml", "--help"]]


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("identify log.csv --state q --out out", 2, "give --time"),
        ("identify log.csv --dt 0 --state q --out out", 2, "positive number"),
        ("identify log.csv --time t --output q --out out", 2, "--hidden"),
        (f"{IDENTIFY} --angle u", 2, "not among the states"),
        (f"{IDENTIFY} --hidden -1", 2, "whole number"),
        (f"{IDENTIFY} --delay -1", 2, "not negative"),
        (f"{IDENTIFY} --delay nan", 2, "not negative"),
        (f"{IDENTIFY} --sensor q", 1, "both as a sensor and as a state"),
        ("identify log.csv --time t --sensor q --hidden 0 --out out", 2, "no state"),
        ("identify log.csv --time t --sensor q --delay 1 --out out", 2, "needs --input"),
        ("identify log.csv --state q --derivative p --sensor u --out out", 2, "--sensor needs a log"),
        (f"{IDENTIFY} --state ,", 2, "name is empty"),
        (f"{IDENTIFY} --state r", 1, "no column 'r'. Its columns are 't', 'u', 'q', 'p'"),
        (f"{IDENTIFY} --time clock", 1, "give --dt"),
        (f"{IDENTIFY} --test absent.csv", 1, "no file at absent.csv"),
        (f"{IDENTIFY} --test model.safetensors", 1, "model.safetensors"),
        (f"{IDENTIFY} --warmup 120", 1, "leaves none to score"),
        (f"{IDENTIFY} --out log.csv/deeper", 1, "log.csv is not a folder"),
        (f"{IDENTIFY} --test model.safetensors --out .", 1, "is an input"),
        ("simulate log.csv log.csv --out run.csv", 1, "not a safetensors model file"),
        ("simulate model.safetensors log.csv --out ./log.csv", 1, "is an input"),
        ("simulate model.safetensors log.csv --out .", 1, "not a plain file"),
        ("simulate model.safetensors log.csv --out run.xlsx", 1, "written as CSV"),
        ("simulate model.safetensors log.csv --warmup 121 --out run.csv", 1, "only 120 rows"),
    ],
)
def test_bad_input_is_refused_before_the_fit_and_changes_nothing(
    torchph, fits, tmp_path, line, status, message
):
    before = contents(tmp_path)
    assert message in torchph(line, status).err
    assert not fits and contents(tmp_path) == before


def test_options_reach_identify_and_the_test_file_does_not(torchph, fits, no_figures, tmp_path):
    write("test.csv", T=T, U=U, Q=X[:, 0] + 0.5 * (T > 0), P=X[:, 1])
    line = IDENTIFY.replace("log.csv", "log.csv log.csv")
    printed = torchph(f"{line} --test test.csv --angle q --hold cubic --input-map off")
    ((logs, options),) = fits
    assert [log.x.tolist() for log in logs] == [X.tolist()] * 2
    assert [options[key] for key in ("angles", "hold", "input_map")] == [["q"], "cubic", False]
    assert not {"hidden", "delay"} & set(options)
    scores = json.loads((tmp_path / "out/scores.json").read_text())["files"]
    assert [entry["role"] for entry in scores] == ["train", "train", "test"]
    assert scores[2]["errors"]["q"]["rms"] == pytest.approx(0.5 * (119 / 120) ** 0.5, rel=1e-5)
    assert "0.4979" in printed.out and printed.err == ""


def test_files_of_samples_are_joined(torchph, fits, tmp_path):
    dx = X @ (J - R).T + U[:, None] @ G.T
    write("samples.csv", u=U, q=X[:, 0], p=X[:, 1], dq=dx[:, 0], dp=dx[:, 1])
    torchph("identify samples.csv samples.csv --state q,p --derivative dq,dp --input u --out out")
    assert fits[0][0].dx.tolist() == dx.tolist() * 2
    assert (
        json.loads((tmp_path / "out/scores.json").read_text())["files"][0]["errors"]["dp/dt"]["rms"] < 1e-12
    )


def test_logs_are_converted_to_the_first_ones_units_or_refused(torchph, fits, no_figures, tmp_path):
    write("log.csv", **{"t (s)": T, "q (m)": X[:, 0]}, u=U, p=X[:, 1])
    write("test.csv", p=X[:, 1], u=U, **{"q (cm)": 100 * X[:, 0], "t (ms)": 1000 * T})
    assert torchph(f"{IDENTIFY} --test test.csv").err == ""
    assert json.loads((tmp_path / "out/scores.json").read_text())["files"][1]["errors"]["q"]["rms"] < 1e-5
    write("test.csv", t=T, p=X[:, 1], u=U, **{"q (V)": X[:, 0]})
    assert "test.csv has 'q' in 'V'" in torchph(f"{IDENTIFY} --test test.csv", 1).err


def test_simulate_converts_units_and_remembers_the_step(torchph):
    model = oscillator()
    model.names = replace(model.names, units={"t": "s", "u": "N"}, dt=0.1)
    ph.save(model, "model.safetensors")
    states, force = {"p": X[:, 1], "q": X[:, 0]}, {"u (kN)": U / 1000}
    for clock, flags in [({}, ""), ({"t (ms)": 1000 * T}, ""), ({"ticks (ms)": 1000 * T}, "--time ticks")]:
        write("log.csv", **states, **force, **clock)
        torchph(f"simulate . log.csv {flags} --out run.csv")
        np.testing.assert_allclose(numbers(run := read("run.csv"), *run)[:, :4], np.c_[T, U, X], atol=1e-5)
    write("log.csv", t=2 * T, **states, **force)
    assert "has steps of 0.2" in torchph("simulate . log.csv --out run.csv", 1).err


@pytest.mark.parametrize(
    ("file", "time", "command", "reading"),
    [
        ("row_count.csv", "X", "CH1", "CH2"),
        ("struct_array.mat", "X", "drive", "level"),
        ("long_form.csv", "last_changed", "number.valve", "sensor.room"),
        ("long_form.csv", "last_changed", (), "sensor.room"),
        ("labelled.txt", "t", "pwm", "speed"),
        ("segments.lvm", "X_Value", "Drive", "Level"),
        ("shared_stamps.csv", "__time", "/cmd/data", "/joint/position"),
    ],
)
def test_simulate_reads_files_as_instruments_save_them(torchph, file, time, command, reading):
    # The files hold a lag that goes a fifth of the way in each step of 0.02 s, and starts at 0.25.
    rate, m = -np.log(0.8) / 0.02, len(command[:1])
    names = ph.Names(time=time, states=reading, inputs=command)
    parts = {"G": [[rate]], "source": [rate / 4]} if m else {"source": [rate / 4]}
    ph.save(ph.PortHamiltonian(1, m, H=[[1]], J=[[0]], R=[[rate]], names=names, **parts), "model.safetensors")
    torchph(f"simulate . {Path(__file__).parents[1] / 'data/layouts' / file} --out run.csv")
    true = 0.25 + m * lfilter([0, 0.2], [1, -0.8], np.repeat([0, 1.5, 0.5, 2], 10))
    run = numbers(read("run.csv"), reading)[:, 0]
    assert len(run) >= 24 and run == pytest.approx(true[: len(run)], abs=1e-5)


def test_a_counter_that_wraps_is_scored_on_its_own_turn(torchph, monkeypatch, no_figures, tmp_path):
    model = oscillator()
    model.summary = Summary(wraps={"q": 2.0})
    monkeypatch.setattr(command, "identify", lambda *_, **__: model)
    write("log.csv", t=T, u=U, q=(X[:, 0] + 0.5) % 2 - 0.5, p=X[:, 1])
    assert np.ptp(X[:, 0]) > 2
    torchph(IDENTIFY)
    assert json.loads((tmp_path / "out/scores.json").read_text())["files"][0]["errors"]["q"]["rms"] < 1e-5
    assert float(torchph("simulate out log.csv --out run.csv").out.split("of q: ")[1].split(",")[0]) < 1e-5


@pytest.mark.parametrize("stage", ["identify", "write_report"])
@pytest.mark.parametrize(("failure", "status"), [(ph.FitError("no"), 1), (KeyboardInterrupt(), 130)])
def test_earlier_results_stay_whole(torchph, fits, no_figures, monkeypatch, tmp_path, stage, failure, status):
    torchph(IDENTIFY)
    before = contents(tmp_path / "out")

    def fail(*_, **__):
        raise failure

    with monkeypatch.context() as broken:
        broken.setattr(command, stage, fail)
        said = torchph(IDENTIFY, status).err + torchph(IDENTIFY, status).err
    rescued = ["model-without-report.safetensors", "model-without-report-2.safetensors"] * (
        stage != "identify"
    )
    after = contents(tmp_path / "out")
    assert {name: after[name] for name in before} == before and set(after) == {*before, *rescued}
    torchph(IDENTIFY)
    for name in rescued:
        assert name in said and ph.load(tmp_path / "out" / name).names.states == ("q", "p")


def test_a_new_report_replaces_the_old_one_and_nothing_else(torchph, fits, no_figures, tmp_path):
    with staging(out := tmp_path / "out") as scratch:
        for name in ("train-2.png", "train-3.png"):
            (scratch / name).write_text("earlier")
    own = ("test.png", "train-3.png", "notes.txt")
    for name in own:
        (out / name).write_text("mine")
    torchph(IDENTIFY)
    assert set(contents(out)) == {"model.safetensors", "report.html", "scores.json", LEDGER, *own}
    assert all((out / name).read_text() == "mine" for name in own)


@pytest.mark.parametrize(
    ("line", "name"),
    [
        (IDENTIFY, "report.html"),
        (IDENTIFY, "model.safetensors"),
        (f"{IDENTIFY} --test log.csv", "test.png"),
        ("simulate . log.csv --out out/run.csv", "run.csv"),
        ("demo --out out", "log.csv"),
    ],
)
def test_a_users_own_file_stops_the_command_before_its_work(torchph, fits, tmp_path, line, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("mine")
    assert f"{name} would be overwritten" in torchph(line, 1).err
    assert not fits and contents(tmp_path / "out") == {name: b"mine"}


def test_a_file_that_appears_during_the_fit_is_kept_and_so_is_the_model(torchph, no_figures, monkeypatch):
    def identify(*_, **__):
        write("report.html", mine=[1])
        return oscillator()

    monkeypatch.setattr(command, "identify", identify)
    os.remove("model.safetensors")
    assert "model-without-report" in torchph(f"{IDENTIFY} --out .", 1).err
    assert read("report.html") == {"mine": ["1"]} and ph.load("model.safetensors").n_states == 2


def test_the_results_hold_no_absolute_path(torchph, fits, no_figures, tmp_path):
    (tmp_path / "other").mkdir()
    write("other/log.csv", t=T, u=["", *U[1:]], q=X[:, 0], p=X[:, 1])
    torchph(
        IDENTIFY.replace(
            "log.csv", f"{tmp_path}/log.csv ../{tmp_path.name}/other/log.csv --test {tmp_path}/log.csv"
        )
    )
    assert not any(tmp_path.name.encode() in data for data in contents(tmp_path / "out").values())
    scores = json.loads((tmp_path / "out/scores.json").read_text())
    assert [entry["file"] for entry in scores["files"]] == ["log.csv", "log.csv (2)", "log.csv"]
    assert any(warning.startswith("log.csv is also a training file") for warning in scores["warnings"])


def test_a_diverged_run_fails_the_command_but_loses_no_model(
    torchph, fits, no_figures, monkeypatch, tmp_path
):
    def diverge(*_, **__):
        raise ph.SimulationError("It diverges.")

    monkeypatch.setattr("torchph.report.runs.simulate", diverge)
    assert "It diverges." in torchph(IDENTIFY, 1).err
    assert ph.load("out/model.safetensors").n_states == 2
    assert "It diverges." in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    torchph("simulate out log.csv --out run.csv", 1)
    assert not (tmp_path / "run.csv").exists()


def test_simulate_reads_states_in_the_first_row_only_and_keeps_the_clock(torchph):
    model = oscillator()
    model.output_offset += 3
    ph.save(model, "model.safetensors")
    stamps = [f"2024-05-06 07:08:{t:06.3f}" for t in T]
    u = ["" if i == 15 else value for i, value in enumerate(U)]
    write("log.csv", p=first_only(X[:, 1]), q=first_only(X[:, 0]), t=stamps, u=u)
    assert "Missing input cells (1)" in torchph("simulate model.safetensors log.csv --out new/run.csv").err
    run = read("new/run.csv")
    assert list(run) == ["t", "u", "q", "p", "v"] and run["t"] == stamps
    np.testing.assert_allclose(numbers(run, "u", "q", "p", "v"), np.c_[U, X, X[:, 1] + 3], atol=1e-5)


@pytest.mark.parametrize("hidden", [1, 2])
def test_simulate_finds_hidden_states_from_the_warmup(torchph, hidden):
    model = oscillator()
    model.n_hidden = hidden
    ph.save(model, "model.safetensors")
    measured = {"q": first_only(X[:, 0], 30)} if hidden == 1 else {"v": first_only(X[:, 1], 30)}
    write("log.csv", u=U, **measured)
    assert torchph("simulate . log.csv --dt 0.1 --warmup 30 --out run.csv").err == ""
    np.testing.assert_allclose(numbers(read("run.csv"), "t", "q", "p"), np.c_[T, X], atol=1e-3)
    assert "One row does not fix" in torchph("simulate . log.csv --dt 0.1 --out run.csv").err


def test_simulate_warms_up_by_default_and_scores_measured_states(torchph):
    model = oscillator()
    model.n_hidden = 1
    ph.save(model, "model.safetensors")
    write("log.csv", t=T, u=U, q=X[:, 0] + 0.25 * (T > 4.95))
    printed = torchph("simulate . log.csv --out run.csv")
    assert printed.out.splitlines()[1:] == ["RMS error of q: 0.25, over 70 rows"] and printed.err == ""
    np.testing.assert_allclose(numbers(read("run.csv"), "q", "p"), X, atol=1e-3)


def test_a_column_that_is_state_and_output_is_written_and_scored_as_both(torchph):
    model = oscillator(outputs="p")
    model.output_offset += 0.5
    ph.save(model, "model.safetensors")
    assert "RMS error of p (output): 0.5," in torchph("simulate . log.csv --out run.csv").out
    np.testing.assert_allclose(
        numbers(read("run.csv"), "p", "p (output)"), X[:, [1, 1]] + [0, 0.5], atol=1e-5
    )


def test_from_rest_nothing_arrives_before_the_delay(torchph):
    (model := oscillator()).delay = 0.5
    ph.save(model, "model.safetensors")
    write("commands.csv", t=T, u=U)
    assert "holds no reading" in torchph("simulate . commands.csv --out run.csv", 1).err
    torchph("simulate . commands.csv --from-rest --out run.csv")
    true = lsim((J - R, G, G.T, 0), np.r_[np.zeros(5), U[:-5]], T, interp=False)[2]
    np.testing.assert_allclose(numbers(read("run.csv"), "q", "p"), true, atol=1e-5)


def test_simulate_needs_a_first_state_and_every_input(torchph):
    write("log.csv", t=T, u=U, q=["", *X[1:, 0]], p=X[:, 1])
    assert "line 2, column 'q' has no value" in torchph("simulate . log.csv --out run.csv", 1).err
    write("log.csv", t=T, q=X[:, 0], p=X[:, 1])
    assert "no column 'u'" in torchph("simulate . log.csv --out run.csv", 1).err


def test_a_state_called_y1_is_not_taken_for_the_output(torchph):
    ph.save(oscillator(states=("y1", "y2"), outputs=()), "model.safetensors")
    write("log.csv", t=T, u=U, y1=X[:, 0], y2=X[:, 1])
    torchph("simulate . log.csv --warmup 10 --out run.csv")
    np.testing.assert_allclose(numbers(read("run.csv"), "y1", "y2"), X, atol=1e-4)


def test_simulate_warns_where_the_run_leaves_the_data(torchph):
    model, zero = oscillator(), torch.zeros(2, dtype=torch.float64)
    model.region = Region(zero, zero + 1.05, zero.bool(), zero[None], 10.0)
    ph.save(model, "model.safetensors")
    line = 2 + (np.abs(X) > 1.05).any(1).argmax()
    warned = torchph("simulate . log.csv --out run.csv").err
    assert f"leaves the region of the data at line {line} of log.csv" in warned and warned.count("\n") == 1


def test_a_name_is_never_written_as_a_formula(torchph):
    ph.save(oscillator(states=("=q", "p")), "model.safetensors")
    write("log.csv", t=T, u=U, **{"=q": X[:, 0]}, p=X[:, 1])
    torchph("simulate . log.csv --out run.csv")
    assert "'=q" in read("run.csv")
    np.testing.assert_allclose(ph.read_log("run.csv", time="t", states="=q").x[:, 0], X[:, 0], atol=1e-5)


def test_a_log_becomes_a_model_that_simulates_it(torchph, tmp_path):
    assert "out/report.html" in torchph(IDENTIFY).out.replace("\\", "/")
    assert {"train-1.png", "energy.png", "power.png", "convergence.png"} < set(contents(tmp_path / "out"))
    torchph("simulate out/model.safetensors log.csv --out run.csv")
    misses = numbers(read("run.csv"), "q", "p") - X
    errors = json.loads((tmp_path / "out/scores.json").read_text())["files"][0]["errors"]
    np.testing.assert_allclose(
        [errors["q"]["rms"], errors["p"]["rms"]], np.sqrt((misses**2).mean(0)), rtol=1e-6
    )
    assert np.abs(misses).max() < 0.01


@pytest.fixture
def wired(monkeypatch):
    """Return a model seen only by sensors, named as its own signals are, and their readings.

    It answers for the fit and for the first state, and keeps what each was given.
    """
    model = ph.PortHamiltonian(2, 1, H=np.eye(2), J=J, R=R, G=G, sensor=[[1, 0, 2], [1, 1, 0]], delay=0.3)
    model.names, model.n_hidden = replace(model.names, inputs="u", sensors=["y1", "x2"]), 2
    late = np.r_[[U[0]] * 3, U[:-3]]
    x = lsim((J - R, G, G.T, 0), late, T, X0=[1, 0.5], interp=False)[2]
    rig = types.SimpleNamespace(model=model, x=x, z=np.c_[x[:, 0] + 2 * late, x.sum(1)])

    def identify(logs, **options):
        rig.logs, rig.options = logs, options
        return model

    def initial_state(model, log):
        rig.warmup = log
        return torch.tensor(x[0])

    monkeypatch.setattr(command, "identify", identify)
    monkeypatch.setattr("torchph.report.runs.initial_state", initial_state)
    ph.save(model, "model.safetensors")
    return rig


@pytest.mark.parametrize(
    ("flags", "given"),
    [
        ("--delay auto", {}),
        ("--hidden auto --delay 0", {"hidden": "auto", "delay": 0}),
        ("--hidden 2 --delay 0.3", {"hidden": 2, "delay": 0.3}),
    ],
)
def test_identify_reads_and_scores_sensors(torchph, wired, no_figures, tmp_path, flags, given):
    write("log.csv", t=T, u=U, y1=wired.z[:, 0] + 0.25, x2=wired.z[:, 1])
    printed = torchph(f"identify log.csv --time t --input u --sensor y1,x2 {flags} --test log.csv --out out")
    assert {key: wired.options[key] for key in {"hidden", "delay"} & set(wired.options)} == given
    assert wired.logs[0].names.sensors == ("y1", "x2") and "also a training file" in printed.err
    scores = json.loads((tmp_path / "out/scores.json").read_text())
    errors = {name: error["rms"] for name, error in scores["files"][0]["errors"].items()}
    assert errors == pytest.approx({"y1": 0.25, "x2": 0}, abs=1e-5) and scores["delay"] == [0.3]


def test_simulate_writes_and_scores_sensors_under_their_own_names(torchph, wired):
    write("log.csv", t=T, u=U, y1=wired.z[:, 0] + 0.25 * (T > 2.95), x2=first_only(wired.z[:, 1], 30))
    printed = torchph("simulate . log.csv --warmup 30 --out run.csv")
    assert printed.out.splitlines()[1:] == ["RMS error of y1: 0.25, over 90 rows"] and printed.err == ""
    run = read("run.csv")
    assert list(run) == ["t", "u", "x1", "x2 (state)", "y1 (output)", "y1", "x2"]
    np.testing.assert_allclose(numbers(run, "u", "y1", "x2"), np.c_[U, wired.z], atol=1e-5)
    assert wired.warmup.y is None and wired.warmup.z.tolist() == wired.z[:30].tolist()


def test_simulate_needs_sensors_only_where_no_state_is_measured(torchph, wired):
    assert "no column 'y1'" in torchph("simulate . log.csv --out run.csv", 1).err
    write("log.csv", t=T, u=U, y1=[""] * 120, x2=[""] * 120)
    assert "no value to start" in torchph("simulate . log.csv --out run.csv", 1).err
    wired.model.n_hidden, wired.model.names = 0, oscillator().names
    ph.save(wired.model, "model.safetensors")
    write("log.csv", t=T, u=U, q=X[:, 0], p=X[:, 1])
    torchph("simulate . log.csv --out run.csv")
    np.testing.assert_allclose(numbers(read("run.csv"), "y1", "x2"), wired.z, atol=1e-5)


def test_the_verdict_is_printed_and_repairs_stay_with_their_log(torchph, monkeypatch, no_figures, tmp_path):
    model, held_out = oscillator(), {"model": {"q": 0.01, "p": 0.01}}
    model.summary = Summary(validation=held_out, repairs=[(1, "q", "outliers", [(30, 31)])])
    monkeypatch.setattr(command, "identify", lambda *_, **__: model)
    write("spiked.csv", t=T, u=U, q=np.where(T == 3, -999, X[:, 0]), p=X[:, 1])
    printed = torchph(IDENTIFY.replace("log.csv", "log.csv spiked.csv")).out
    scores = json.loads((tmp_path / "out/scores.json").read_text(encoding="utf-8"))
    assert scores["verdict"][0] == "This model predicts new data well."
    assert all(line in printed for line in scores["verdict"])
    assert all(file["errors"]["q"]["rms"] < 1e-5 for file in scores["files"])
