import json
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy.signal import cont2discrete

import torchph as ph
from torchph.cli import identify as command
from torchph.cli import main

DT, NOISE = 0.02, 2e-4
# An upright pendulum at small angles, whose unstable pole is 4.
A, B = np.array([[0, 1], [18, -0.5]]), np.array([[0], [1.0]])


@pytest.fixture(autouse=True)
def upright(tmp_path, monkeypatch):
    """Write the true model, and a log of it under state feedback."""
    monkeypatch.chdir(tmp_path)
    rng, (F, G, *_) = np.random.default_rng(0), cont2discrete((A, B, A, B), DT)
    x, rows = np.zeros(2), []
    for k, push in enumerate(0.5 * rng.normal(size=40).repeat(10)):
        u = push - [40, 8] @ x
        rows.append([k * DT, u, x[0] + NOISE * rng.normal(), x[0]])
        x = F @ x + G[:, 0] * u
    log = pd.DataFrame(rows, columns=["t (s)", "torque", "encoder", "true"])
    log.to_csv("log.csv", index=False)
    model = ph.from_equations(
        states=["q", "p"],
        inputs=["torque"],
        H="p**2/2 + 18*cos(q)",
        J=[[0, 1], [-1, 0]],
        R=[0, 0.5],
        G=[0, 1],
        sensors={"encoder": "q"},
        units={"t": "s"},
    )
    ph.save(model, "model.safetensors")
    monkeypatch.setattr(command, "identify", lambda *_, **__: model)
    return log


def test_simulate_writes_forecasts_unless_told_not_to(upright, capsys):
    assert main(["simulate", ".", "log.csv", "--out", "run.csv"]) == 0
    # An error doubles in ln 2 / 4 seconds, and grows tenfold in 29 rows.
    assert "doubles every 0.17 s. So each row is a forecast from 29 rows" in capsys.readouterr().err
    assert (pd.read_csv("run.csv").encoder - upright.true)[100:].std() < 0.2 * upright.true.std()
    assert main(["simulate", ".", "log.csv", "--ahead", "0", "--out", "run.csv"]) == 0
    assert pd.read_csv("run.csv").encoder.abs().max() > 3


def test_a_forecast_uses_no_later_reading(upright):
    runs = []
    for jump in (0, 0.0005):
        upright.assign(encoder=upright.encoder + jump * (upright.index >= 200)).to_csv("log.csv", index=False)
        assert main(["simulate", ".", "log.csv", "--ahead", "7", "--out", "run.csv"]) == 0
        runs.append(pd.read_csv("run.csv").encoder)
    assert np.flatnonzero(runs[0] != runs[1])[0] == 207


def test_the_report_scores_by_forecasts_and_says_why(tmp_path, monkeypatch):
    monkeypatch.setattr("torchph.report.page.save_figure", lambda _, path: path.write_bytes(bytes(24)))
    assert main(shlex.split("identify log.csv --time t --input torque --sensor encoder --out out")) == 0
    scores = json.loads((tmp_path / "out/scores.json").read_text())
    [file] = scores["files"]
    assert file["rows_ahead"] == 29 and file["growth_rate"] == pytest.approx(4, rel=0.01)
    assert file["errors"]["encoder"]["relative"] < 0.2 and file["rows_scored"] == 400 - 50 - 29
    assert "It is unstable" in scores["verdict"][0] and scores["energy"] is None
    assert scores["poles"][0]["real"]["value"] == pytest.approx(4, rel=0.01)
